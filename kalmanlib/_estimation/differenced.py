"""The Gaussian likelihood of a season in dummy form, at a fraction of a filter's cost.

With D = 1 - L the difference, S = 1 + L + ... the sum over a period, and d = 1 for a level or 2
for a trend, D^d S y is a moving average of the noises, so its covariance is banded. The Cholesky
factor holds the deviations of the filter's innovations, from row n + 1 on.

A missing value is eliminated: the first difference that holds it is subtracted from the later
ones that do, and dropped. That changes no innovation, and only widens the band.
"""

import math
from collections.abc import Mapping

import numpy as np

from kalmanlib._estimation.likelihood import Likelihood
from kalmanlib._input.checks import Array
from kalmanlib._linear.model import LinearModel

# The covariance's condition number can grow like the fourth power of the length.
MAX_ROWS = 1000
# With a band of more periods than this, the filter is quicker.
_WIDEST = 5


class Differences:
    """Those of a series that are free of its level, slope and season, and of its gaps."""

    def __init__(self, seen: Array, trend: bool, period: int) -> None:
        summed, change = np.ones(period), np.array([1.0, -1.0])
        detrended = np.convolve(change, change) if trend else change
        self._weights = np.convolve(summed, detrended)
        level = [np.convolve(summed, change), summed] if trend else [summed]
        self._noises = self._weights, *level, detrended
        self._eliminations: list[tuple[int, Array, Array]] = []
        gaps, lost = np.flatnonzero(~seen), len(self._weights) - 1
        lags = np.arange(lost, len(seen))[:, None] - gaps
        unknown = np.r_[self._weights, 0][np.where((lags >= 0) & (lags <= lost), lags, -1)]
        is_kept = np.ones(len(unknown), bool)
        for row in range(len(unknown)) if len(gaps) else ():
            if len(held := np.flatnonzero(np.abs(unknown[row]) > 1e-9)):
                column, is_kept[row] = unknown[:, held[-1]], False
                later = row + 1 + np.flatnonzero(column[row + 1 :])
                factors = column[later] / column[row]
                unknown[later] -= np.outer(factors, unknown[row])
                self._eliminations.append((row, later, factors))
        self._kept = np.flatnonzero(is_kept)
        self.rows = lost + self._kept
        """The row of y at which each difference ends."""
        self.bands = self._covariances(len(unknown))
        """(variance, row, lag): the lower band for the noise, level, slope and season at 1."""
        self.are_narrow = 0 < self.bands.shape[2] <= _WIDEST * len(self._weights)

    def _without_gaps(self, differences: Array) -> Array:
        for row, later, factors in self._eliminations:
            differences[later] -= np.multiply.outer(factors, differences[row])
        return differences[self._kept]

    def _covariances(self, count: int) -> Array:
        from scipy.linalg import toeplitz

        covs = []
        for weights in self._noises:
            cov = toeplitz(np.correlate(np.r_[weights, np.zeros(count - 1)], weights))
            covs.append(self._without_gaps(self._without_gaps(cov).T))
        rows, columns = np.nonzero(np.any(covs, axis=0))
        width, own = (rows - columns).max(initial=-1) + 1, np.arange(len(self._kept))[:, None]
        below = np.minimum(own + np.arange(width), len(own) - 1)  # LAPACK ignores the overhang
        return np.array([cov[below, own] for cov in covs])

    def of(self, y: Array) -> Array:
        """The differences of these values, of which the first is not missing."""
        return self._without_gaps(np.convolve(np.nan_to_num(y - y[0]), self._weights, "valid"))


class DifferencedLikelihood(Likelihood):
    """Gives the terms of `Likelihood` under a vague prior, and needs no compiling."""

    def __init__(self, model: LinearModel, y: Array, differences: Differences) -> None:
        from scipy.linalg import lapack

        self._hold(model, y)
        self._factor, self._solve = lapack.dpbtrf, lapack.dtbtrs
        self._differences, self._series = differences, b""
        self._variances = np.empty(len(differences.bands))
        self._units = differences.bands.reshape(len(self._variances), -1)

    def __call__(self, changes: Mapping[str, Array], own: Array) -> Array:
        for key, value in changes.items():
            self._arrays[key][...] = value
        variances, rows = self._variances, self._differences.rows
        variances[0] = self._arrays["obs_cov"].item()
        variances[1:] = self._arrays["state_cov"].diagonal()[: len(variances) - 1]
        bands = (variances @ self._units).reshape(len(rows), -1)
        root, failed = self._factor(bands.T, lower=True, overwrite_ab=True)
        if failed:
            return np.full(len(self.y), -math.inf)
        if (series := self.y.tobytes()) != self._series:  # regressors change it
            self._series, self._differenced = series, self._differences.of(self.y[:, 0])
        residuals = self._solve(root, self._differenced, uplo="L")[0]
        terms = np.zeros(len(self.y))
        terms[rows] = -np.log(math.sqrt(2 * math.pi) * root[0]) - residuals**2 / 2
        return terms
