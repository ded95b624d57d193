"""First guesses that an outlier does not capture: of the scale, the regression and the state."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array

MAD_TO_DEVIATION = 1.4826
ROUNDING = 1e-13
_REWEIGHTINGS = 60


def typical_size(deviations: Array, values: Array, robust: bool) -> float:
    """The scale of `deviations` around 0; it is 0 if they are only the rounding of `values`."""
    sizes = np.abs(deviations)
    real = sizes[sizes > ROUNDING * np.nanmedian(np.abs(values))]
    if not len(real):
        return 0.0
    return usable_scale(
        MAD_TO_DEVIATION * np.median(real) if robust else np.hypot.reduce(sizes) / len(sizes) ** 0.5
    )


def usable_scale(size: float) -> float:
    """Refuse a scale whose square would overflow or vanish."""
    if not 1e-120 < size < 1e120:
        raise InputError(
            f"y varies by about {size:.1e}, too far from 1 for its variance: rescale it"
        )
    return float(size)


def nominal_scale(y: Array) -> float:
    """A scale for a series without noise."""
    return usable_scale(1e-3 * (np.nanmax(np.abs(y)) or 1))


def changes(columns: Array, times: Array, trend: bool, lag: int, reach: int = 1) -> Iterator[Array]:
    """Differences of (T, k) columns that remove the season and the trend, then cruder ones.

    They are taken over 1 to `reach` rows, and left out where the first column is missing.
    """

    def differences(values: Array) -> Array:
        return np.concatenate([values[k:] - values[:-k] for k in range(1, reach + 1)])

    if 0 < lag < len(columns):
        seasonal = differences(columns[lag:] - columns[:-lag]) / math.sqrt(2)
        seasonal = seasonal[~np.isnan(seasonal[:, 0])]
        if len(seasonal) >= 3 * reach:
            yield seasonal - np.median(seasonal, axis=0) if trend else seasonal
    seen = ~np.isnan(columns[:, 0])
    plain, steps = differences(columns[seen]), differences(times[seen])[:, None]
    if trend:
        moving = steps[:, 0] > 0
        yield plain - steps * np.median(plain[moving] / steps[moving], axis=0)
    yield plain


class Regression(NamedTuple):
    """The errors are independent, plus a random walk if its variance in each step is given."""

    design: Array
    wander: Array | None = None

    def _weighted(self, columns: Array, variances: Array) -> Array:
        """V^-1 columns, for the covariance V of the errors."""
        if self.wander is None:
            return columns / variances[:, None]
        from scipy.linalg import solveh_banded

        # The errors' differences have a tridiagonal covariance.
        earlier = np.r_[0, variances[:-1]]
        bands = [-earlier, self.wander + variances + earlier]
        solved = solveh_banded(bands, np.diff(columns, axis=0, prepend=0), check_finite=False)
        return -np.diff(solved, axis=0, append=0)

    def information(self) -> Array:
        """The inverse covariance of the coefficients, for independent errors of variance 1."""
        return self.design.T @ self._weighted(self.design, np.ones(len(self.design)))

    def least_squares(self, columns: Array, variances: Array | None = None) -> Array:
        """The coefficients for each column; those that the design leaves open are near 0."""
        variances = np.ones(len(columns)) if variances is None else variances
        weighted = self._weighted(self.design, variances)
        normal = self.design.T @ weighted
        normal += np.diag(1e-12 * np.diagonal(normal) + 1e-300)
        return np.linalg.solve(normal, weighted.T @ columns)

    def solve(self, response: Array, robust: bool) -> Array:
        """Least squares, or least absolute deviations, for a response in units of its noise."""
        # Clipping keeps an absurd value from swamping the least-squares steps in rounding.
        response = np.clip(response, -1e9, 1e9)[:, None] if robust else response[:, None]
        found, variances = np.zeros((self.design.shape[1], 1)), np.ones(len(response))
        noise = response
        for turn in range(_REWEIGHTINGS if robust else 3):
            if robust:
                variances = np.maximum(np.abs(noise[:, 0]), 0.01)
            change = self.least_squares(response - self.design @ found, variances)
            found += change
            if turn > 1 and np.abs(self.design @ change).max() < 1e-5:
                break
            noise = variances[:, None] * self._weighted(response - self.design @ found, variances)
        return found[:, 0]


def despite_shifts(y: Array, path: Array, scale: float) -> tuple[float, Array]:
    """The level at time 0 and the other states, from the first rows' changes.

    A shift spoils one change, where it would pull a regression on the rows themselves apart.
    """
    y, state = y[: len(path)], np.zeros(path.shape[1])
    if len(state) > 1:
        both = np.column_stack([y / scale, path[:, 1:]])
        steps = np.concatenate([both[k:] - both[:-k] for k in (1, 2, 3)])
        state[1:] = scale * Regression(steps[:, 1:]).solve(steps[:, 0], True)
    return float(np.median((y - path @ state)[:7])), state


def rounding_variance(y: Array) -> float:
    """That of rounding to the smallest step between values, if many values repeat."""
    steps = np.abs(np.diff(y))
    return float(steps[steps > 0].min() ** 2 / 12) if 0.05 < (steps == 0).mean() < 1 else 0.0
