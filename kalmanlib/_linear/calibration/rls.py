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
from kalmanlib._linear.calibration.attainability import FALLBACK_HEIGHT, Attainability
from kalmanlib._linear.calibration.tails import MAX_HEIGHT, Tails
from kalmanlib._linear.covariances import Covariances
from kalmanlib._statespace.matrices import covariance_root, generalised_inverse, transposed

# Time steps are solved this many at a time, to bound the memory.
_CHUNK = 2048
# Relative to the largest, a smaller eigenvalue of H P H' is rounding error.
_RANK_TOLERANCE = 1e-13
# A target within this share of the largest possible loss would need a height of almost 0.
_ATTAINABLE_MARGIN = 1e-9
# Newton's method starts near the usual solution, at this multiple of the root mean square.
_START_HEIGHT = 1.3
# Its steps in log b are limited, the more so upwards, where the tails vanish quickly.
_MAX_STEP_DOWN, _MAX_STEP_UP = 2, 0.7
# By default it ends at a step this short, or fails after this many.
_TOLERANCE, _MAX_ITERATIONS = 1e-7, 100
# It also ends when the target is met to rounding error, or the tail is about to underflow.
_ROUNDING, _NEGLIGIBLE_TAIL = 1e-13, 1e-180

Rows = NDArray[np.intp]


def observation_inverse(predicted_cov: Array, observation: Array) -> Array:
    """P H' (H P H')^+, which carries a change of the observation back to the state."""
    cross = predicted_cov @ transposed(observation)
    return cross @ np.linalg.pinv(observation @ cross, rcond=_RANK_TOLERANCE, hermitian=True)


class ClippingProblem:
    """The normal vector that is clipped at each step, and what clipping it costs."""

    def __init__(self, covariances: Covariances, innovation_outliers: bool) -> None:
        self._covariances = covariances
        root = covariance_root(covariances.innovation_cov)
        # For innovation outliers: the state's squared error from clipping each principal axis.
        self._costs: Array | None = None
        if innovation_outliers:
            residual = covariances.obs_cov @ generalised_inverse(covariances.innovation_cov) @ root
            axes, sd, _ = np.linalg.svd(residual)
            inverse = observation_inverse(covariances.predicted_cov, covariances.observation)
            self._costs = ((inverse @ axes * sd[:, None, :]) ** 2).sum(axis=1)
        else:
            sd = np.linalg.svd(covariances.gain @ root, compute_uv=False)
        self._variances = sd**2
        self._root_mean_square = np.sqrt(self._variances.sum(axis=1))
        self._classical_error = np.einsum("tii->t", covariances.cov)

    def heights(self, *, efficiency: float | None, radius: float | None) -> Array:
        """b at each step, for whichever target is given."""
        if efficiency is None:
            return self.heights_for_radius(radius or 0.0)
        loss = 1 / efficiency - 1
        heights, attainability = self.heights_for_loss(loss)
        attainability.enforce(loss, self._covariances)
        return heights

    def heights_for_loss(
        self, loss: float, tolerance: float = _TOLERANCE, iterations: int = _MAX_ITERATIONS
    ) -> tuple[Array, Attainability]:
        """b at each step; infinite where there is nothing to clip or nothing may be lost."""
        largest_error = (self._variances if self._costs is None else self._costs).sum(axis=1)
        target = loss * self._classical_error
        clippable = (largest_error > 0) & (target > 0)
        is_unattainable = clippable & (target >= largest_error * (1 - _ATTAINABLE_MARGIN))
        solvable = clippable & ~is_unattainable
        heights = self._solve(self._added_error, target, solvable, tolerance, iterations)
        heights[is_unattainable] = FALLBACK_HEIGHT * self._root_mean_square[is_unattainable]
        return heights, Attainability(
            is_unattainable, largest_error / np.where(is_unattainable, self._classical_error, 1)
        )

    def heights_for_radius(self, radius: float) -> Array:
        """The b at each step that is minimax for this share of outliers."""
        odds = np.full(len(self._root_mean_square), radius / (1 - radius))
        clippable = (self._root_mean_square > 0) & (radius > 0)
        return self._solve(self._odds, odds, clippable, _TOLERANCE, _MAX_ITERATIONS)

    def efficiency_and_radius(self, heights: Array) -> tuple[Array, Array]:
        """The efficiency and the radius that belong to these heights."""
        added, odds = np.zeros((2, len(heights)))
        for rows in _chunks(np.isfinite(heights) & (self._root_mean_square > 0)):
            tails = Tails(self._variances[rows], heights[rows])
            added[rows], _ = self._added_error(tails, rows, heights[rows])
            odds[rows], _ = self._odds(tails, rows, heights[rows])
        total = self._classical_error + added
        lost = np.divide(added, total, out=np.zeros_like(added), where=total > 0)
        return 1 - lost, odds / (1 + odds)

    def _added_error(self, tails: Tails, rows: Rows, heights: Array) -> tuple[Array, Array]:
        """The mean squared error that clipping adds, and its derivative in log b."""
        if self._costs is None:
            return tails.squared_excess(), -2 * heights**2 * tails.relative_excess()
        first, second = ((self._costs[rows] * part).sum(axis=1) for part in tails.removed())
        return 2 * first - second, 2 * (first - second)

    def _odds(self, tails: Tails, rows: Rows, heights: Array) -> tuple[Array, Array]:
        """r / (1 - r) for the radius r at which b is minimax, and its derivative in log b."""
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
        heights = np.where(wanted, _START_HEIGHT * self._root_mean_square, np.inf)
        ceiling = MAX_HEIGHT * np.sqrt(self._variances.max(axis=1))
        for rows in _chunks(wanted):
            contour = None
            for _ in range(iterations):
                tails = Tails(self._variances[rows], heights[rows], contour)
                value, slope = function(tails, rows, heights[rows])
                step = np.clip(
                    np.log(target[rows] / value) * value / slope, -_MAX_STEP_DOWN, _MAX_STEP_UP
                )
                heights[rows] = np.minimum(heights[rows] * np.exp(step), ceiling[rows])
                is_at_ceiling = (
                    (heights[rows] == ceiling[rows]) & (step > 0) & (value < _NEGLIGIBLE_TAIL)
                )
                is_met = np.abs(value / target[rows] - 1) < _ROUNDING
                is_unfinished = ~((np.abs(step) < tolerance) | is_at_ceiling | is_met)
                rows = rows[is_unfinished]
                contour = tails.contour.of(is_unfinished)
                if not len(rows):
                    break
            else:
                time = self._covariances.start + rows[0] + 1
                raise CalibrationError(
                    f"the search for b at t = {time} did not converge in {iterations} iterations"
                )
        return heights


def _chunks(wanted: NDArray[np.bool_]) -> list[Rows]:
    """The positions of the wanted time steps, in chunks."""
    rows = np.flatnonzero(wanted)
    return [rows[start : start + _CHUNK] for start in range(0, len(rows), _CHUNK)]
