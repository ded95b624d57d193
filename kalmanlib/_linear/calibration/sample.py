"""rLS calibration on one simulated sample of errors, which is how robKalman does it."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from kalmanlib._errors import CalibrationError
from kalmanlib._input.checks import Array
from kalmanlib._linear.calibration.rls import observation_inverse
from kalmanlib._linear.covariances import Covariances

_LOWEST = 1e-6


class ClippingSample:
    """Prediction errors (draws, n) and observation noise (draws, m) for one correction step."""

    def __init__(
        self, step: Covariances, errors: Array, noise: Array, innovation_outliers: bool, upto: float
    ) -> None:
        """Heights are sought up to `upto` times the root of the classical mean squared error."""
        observation = step.observation[0]
        innovation = errors @ observation.T + noise
        clipped = innovation @ step.gain[0].T
        # The error of the filter is `_base` minus the clipping factor times `_effect`.
        self._base, self._effect = errors, clipped
        if innovation_outliers:
            clipped = innovation - clipped @ observation.T
            back = observation_inverse(step.predicted_cov[0], observation)
            self._base, self._effect = errors - innovation @ back.T, -clipped @ back.T
        self._lengths = np.linalg.norm(clipped, axis=1)
        self._classical_error = float(np.trace(step.cov[0]))
        self._highest = upto * self._classical_error**0.5

    def efficiency(self, height: float) -> float:
        """The classical mean squared error over that with clipping."""
        over = self._lengths > height
        factor = np.divide(height, self._lengths, out=np.ones(len(over)), where=over)
        errors = self._base - factor[:, None] * self._effect
        return self._classical_error / float((errors**2).sum(axis=1).mean())

    def radius(self, height: float) -> float:
        """The share of outliers for which this height is minimax."""
        odds = float(np.maximum(self._lengths / height - 1, 0).mean())
        return odds / (1 + odds)

    def height_for(self, name: str, measure: Callable[[float], float], target: float) -> float:
        """The height at which `measure` takes the value `target`."""
        lowest = _LOWEST * min(1, self._highest)
        if not lowest > 0:
            raise CalibrationError("the classical filter has no error here, so b has no scale")
        low, high = sorted((measure(lowest), measure(self._highest)))
        if not low <= target <= high:
            raise CalibrationError(
                f"{name} = {target:g} is out of reach: for b up to {self._highest:.4g} (see upto), "
                f"the reachable range is {low:.6g} to {high:.6g}"
            )
        return brentq(lambda b: measure(b) - target, lowest, self._highest, xtol=1e-6 * lowest)

    def height_for_radii(self, low: float, high: float) -> float:
        """The height whose worst inefficiency over a range of radii is least."""

        def risks(height: float) -> tuple[float, float]:
            excess = float((np.maximum(self._lengths - height, 0) ** 2).mean())
            return self._classical_error + excess, (self._lengths**2).mean() - excess + height**2

        ideal = risks(self.height_for("rlow", self.radius, low) if low else np.inf)[0]
        worst = risks(self.height_for("rup", self.radius, high))[1]

        def imbalance(height: float) -> float:
            first, second = risks(height)
            return first / ideal - second / worst

        return self.height_for("the balance between rlow and rup", imbalance, 0)
