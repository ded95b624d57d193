"""rLS heights by simulation: of whole paths as in Ruckdeschel (2000), or of one step as in R."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from kalmanlib._errors import CalibrationError
from kalmanlib._input.checks import Array
from kalmanlib._linear.calibration.attainability import FALLBACK_HEIGHT, Attainability
from kalmanlib._linear.calibration.rls import observation_inverse
from kalmanlib._linear.covariances import Covariances
from kalmanlib._linear.model import LinearModel
from kalmanlib._statespace.matrices import covariance_root

# The search for one step's height starts here, or lower if the errors are smaller than 1.
_MIN_HEIGHT = 1e-6
# Heights are found to these shares of the lowest height and of the longest correction. Both are far
# below the error of simulation.
_SAMPLE_TOLERANCE, _BUNDLE_TOLERANCE = 1e-6, 1e-9


def bundle_heights(
    model: LinearModel,
    covariances: Covariances,
    loss: float,
    steps: int,
    paths: int,
    rng: np.random.Generator,
) -> tuple[Array, Attainability]:
    """b for t = 1..steps, such that the whole loss at each time is `loss`: section 3.4.

    Earlier clipping makes the prediction error larger than the classical one, and not normal. A
    bundle of paths carries that along. The classical error is independent of the data, so the mean
    squared error of rLS is tr P[t|t] plus the mean square of its lag behind the classical filter.
    """
    lag = np.zeros((paths, model.state_dim))
    heights = np.empty(steps)
    largest_loss = np.empty(steps)
    for t in range(steps):
        now = min(t, len(covariances.cov) - 1)
        gain = covariances.gain[now]
        lag = lag @ model._system.window(t, t + 1).transition[0].T
        noise = rng.standard_normal((paths, model.obs_dim))
        innovation = noise @ covariance_root(covariances.innovation_cov[now]).T
        correction = (innovation + lag @ covariances.observation[now].T) @ gain.T
        lag += innovation @ gain.T
        classical_error = np.trace(covariances.cov[now])
        heights[t], largest_error = _bundle_height(lag, correction, loss * classical_error)
        largest_loss[t] = largest_error / classical_error if classical_error > 0 else np.inf
        lag -= _clipped(correction, heights[t])
    return heights, Attainability(np.isfinite(heights) & (largest_loss <= loss), largest_loss)


def _clipped(vectors: Array, height: float) -> Array:
    """The rows, shortened to a length of at most `height`."""
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors * np.divide(height, lengths, out=np.ones_like(lengths), where=lengths > height)


def _bundle_height(lag: Array, correction: Array, target: float) -> tuple[float, float]:
    """The height at which the mean squared lag is `target`, and that lag for a height of 0."""

    def error(height: float) -> float:
        return float(((lag - _clipped(correction, height)) ** 2).sum(axis=1).mean())

    lengths = np.linalg.norm(correction, axis=1)
    largest_error = error(0.0)
    if lengths.max() == 0 or error(np.inf) >= target:
        return np.inf, largest_error
    if largest_error <= target:
        return FALLBACK_HEIGHT * float(np.sqrt(np.mean(lengths**2))), largest_error
    longest = lengths.max()
    return brentq(
        lambda b: error(b) - target, 0, longest, xtol=_BUNDLE_TOLERANCE * longest
    ), largest_error


class ClippingSample:
    """Prediction errors (draws, n) and observation noise (draws, m) for one correction step."""

    def __init__(
        self, step: Covariances, errors: Array, noise: Array, innovation_outliers: bool, upto: float
    ) -> None:
        """Heights are sought up to `upto` times the root of the classical mean squared error."""
        observation = step.observation[0]
        innovation = errors @ observation.T + noise
        clipped = innovation @ step.gain[0].T
        # The error of the filter is `_base_errors` minus the clipping factor times `_clipped_part`.
        self._base_errors, self._clipped_part = errors, clipped
        if innovation_outliers:
            clipped = innovation - clipped @ observation.T
            to_state = observation_inverse(step.predicted_cov[0], observation)
            self._base_errors, self._clipped_part = (
                errors - innovation @ to_state.T,
                -clipped @ to_state.T,
            )
        self._lengths = np.linalg.norm(clipped, axis=1)
        self._classical_error = float(np.trace(step.cov[0]))
        self._highest = upto * self._classical_error**0.5

    def efficiency(self, height: float) -> float:
        """The classical mean squared error over that with clipping."""
        is_clipped = self._lengths > height
        factor = np.divide(height, self._lengths, out=np.ones(len(is_clipped)), where=is_clipped)
        errors = self._base_errors - factor[:, None] * self._clipped_part
        return self._classical_error / float((errors**2).sum(axis=1).mean())

    def radius(self, height: float) -> float:
        """The share of outliers for which this height is minimax."""
        odds = float(np.maximum(self._lengths / height - 1, 0).mean())
        return odds / (1 + odds)

    def height_for(self, name: str, measure: Callable[[float], float], target: float) -> float:
        """The height at which `measure` takes the value `target`."""
        lowest = _MIN_HEIGHT * min(1, self._highest)
        if not lowest > 0:
            raise CalibrationError("the classical filter has no error here, so b has no scale")
        low, high = sorted((measure(lowest), measure(self._highest)))
        if not low <= target <= high:
            raise CalibrationError(
                f"{name} = {target:g} is out of reach: for b up to {self._highest:.4g} (see upto), "
                f"the reachable range is {low:.6g} to {high:.6g}"
            )
        return brentq(
            lambda b: measure(b) - target, lowest, self._highest, xtol=_SAMPLE_TOLERANCE * lowest
        )

    def height_for_radii(self, low: float, high: float) -> float:
        """The height whose worst inefficiency over a range of radii is least."""

        def risks(height: float) -> tuple[float, float]:
            """The risk without outliers, and the factor of the radius in the maximal risk."""
            excess = float((np.maximum(self._lengths - height, 0) ** 2).mean())
            return self._classical_error + excess, (self._lengths**2).mean() - excess + height**2

        best_clean, _ = risks(self.height_for("rlow", self.radius, low) if low else np.inf)
        _, best_contaminated = risks(self.height_for("rup", self.radius, high))

        def imbalance(height: float) -> float:
            clean, contaminated = risks(height)
            return clean / best_clean - contaminated / best_contaminated

        return self.height_for("the balance between rlow and rup", imbalance, 0)
