"""Clipping heights for rLS: Ruckdeschel's (8), with a normal prediction error.

The classical error is independent of the innovation, so clipping adds its own mean square to
tr P[t|t]. For rLS, (8) becomes E (|K dy| - b)+^2 = loss * tr P[t|t]. The height that is minimax
for a share r of outliers solves E (|K dy| / b - 1)+ = r / (1 - r).
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from kalmanlib._errors import CalibrationError
from kalmanlib._input.checks import Array
from kalmanlib._linear.calibration.reach import FALLBACK_HEIGHT, Reach
from kalmanlib._linear.calibration.tails import MAX_HEIGHT, Tails
from kalmanlib._linear.covariances import Covariances
from kalmanlib._statespace.matrices import covariance_root, generalised_inverse, transposed

_CHUNK = 2048
Rows = NDArray[np.intp]


def observation_inverse(predicted_cov: Array, observation: Array) -> Array:
    """P H' (H P H')^+, which carries a change of the observation back to the state."""
    cross = predicted_cov @ transposed(observation)
    return cross @ np.linalg.pinv(observation @ cross, rcond=1e-13, hermitian=True)


class ClippingProblem:
    """The normal vector that is clipped at each step, and what clipping it costs."""

    def __init__(self, covariances: Covariances, innovation_outliers: bool) -> None:
        self._covariances = covariances
        root = covariance_root(covariances.innovation_cov)
        self._costs: Array | None = None
        if innovation_outliers:
            residual = covariances.obs_cov @ generalised_inverse(covariances.innovation_cov) @ root
            axes, deviations, _ = np.linalg.svd(residual)
            inverse = observation_inverse(covariances.predicted_cov, covariances.observation)
            self._costs = ((inverse @ axes * deviations[:, None, :]) ** 2).sum(axis=1)
        else:
            deviations = np.linalg.svd(covariances.gain @ root, compute_uv=False)
        self._variances = deviations**2
        self._size = np.sqrt(self._variances.sum(axis=1))
        self._classical_error = np.einsum("tii->t", covariances.cov)

    def heights(self, *, efficiency: float | None, radius: float | None) -> Array:
        """b at each step, for whichever target is given."""
        if efficiency is None:
            return self.heights_for_radius(radius or 0.0)
        loss = 1 / efficiency - 1
        heights, reach = self.heights_for_loss(loss)
        reach.enforce(loss, self._covariances)
        return heights

    def heights_for_loss(
        self, loss: float, tolerance: float = 1e-7, iterations: int = 100
    ) -> tuple[Array, Reach]:
        """b at each step; infinite where there is nothing to clip or nothing may be lost."""
        most = (self._variances if self._costs is None else self._costs).sum(axis=1)
        target = loss * self._classical_error
        clippable = (most > 0) & (target > 0)
        missed = clippable & (target >= most * (1 - 1e-9))
        solvable = clippable & ~missed
        heights = self._solve(self._added_error, target, solvable, tolerance, iterations)
        heights[missed] = FALLBACK_HEIGHT * self._size[missed]
        return heights, Reach(missed, most / np.where(missed, self._classical_error, 1))

    def heights_for_radius(self, radius: float) -> Array:
        """b at each step."""
        odds = np.full(len(self._size), radius / (1 - radius))
        return self._solve(self._odds, odds, (self._size > 0) & (radius > 0), 1e-7, 100)

    def price(self, heights: Array) -> tuple[Array, Array]:
        """The efficiency and the radius that belong to these heights."""
        added, odds = np.zeros((2, len(heights)))
        for rows in _chunks(np.isfinite(heights) & (self._size > 0)):
            tails = Tails(self._variances[rows], heights[rows])
            added[rows] = self._added_error(tails, rows, heights[rows])[0]
            odds[rows] = self._odds(tails, rows, heights[rows])[0]
        total = self._classical_error + added
        lost = np.divide(added, total, out=np.zeros_like(added), where=total > 0)
        return 1 - lost, odds / (1 + odds)

    def _added_error(self, tails: Tails, rows: Rows, heights: Array) -> tuple[Array, Array]:
        """The value and its derivative in log b, like `_odds`."""
        if self._costs is None:
            return tails.squared_excess(), -2 * heights**2 * tails.relative_excess()
        first, second = ((self._costs[rows] * part).sum(axis=1) for part in tails.removed())
        return 2 * first - second, 2 * (first - second)

    def _odds(self, tails: Tails, rows: Rows, heights: Array) -> tuple[Array, Array]:
        excess = tails.relative_excess()
        return excess, -excess - tails.probability()

    def _solve(
        self,
        function: Callable[[Tails, Rows, Array], tuple[Array, Array]],
        target: Array,
        wanted: NDArray[np.bool_],
        tolerance: float,
        iterations: int,
    ) -> Array:
        """Newton's method for log function(b) = log target, in log b."""
        heights = np.where(wanted, 1.3 * self._size, np.inf)
        ceiling = MAX_HEIGHT * np.sqrt(self._variances.max(axis=1))
        for rows in _chunks(wanted):
            contour = None
            for _ in range(iterations):
                tails = Tails(self._variances[rows], heights[rows], contour)
                value, slope = function(tails, rows, heights[rows])
                step = np.clip(np.log(target[rows] / value) * value / slope, -2, 0.7)
                heights[rows] = np.minimum(heights[rows] * np.exp(step), ceiling[rows])
                pinned = (heights[rows] == ceiling[rows]) & (step > 0) & (value < 1e-180)
                met = np.abs(value / target[rows] - 1) < 1e-13
                going = ~((np.abs(step) < tolerance) | pinned | met)
                rows, contour = rows[going], tails.contour.of(going)
                if not len(rows):
                    break
            else:
                time = self._covariances.start + rows[0] + 1
                raise CalibrationError(
                    f"the search for b at t = {time} did not converge in {iterations} iterations"
                )
        return heights


def _chunks(wanted: NDArray[np.bool_]) -> list[Rows]:
    rows = np.flatnonzero(wanted)
    return [rows[start : start + _CHUNK] for start in range(0, len(rows), _CHUNK)]
