"""The Gaussian likelihood of a season in dummy form without gaps, at a fraction of a filter's cost.

With D = 1 - L the difference, S = 1 + L + ... the sum over a period, and d = 1 for a level or 2
for a trend, D^d S y is a moving average of the noises, so its covariance is banded. The Cholesky
factor holds the deviations of the filter's innovations, from row n + 1 on.
"""

import math
from collections.abc import Mapping

import numpy as np

from kalmanlib._checks import Array
from kalmanlib._estimation.likelihood import Likelihood
from kalmanlib._linear.model import LinearModel

# The covariance's condition number can grow like the fourth power of the length.
MAX_ROWS = 1000


class DifferencedLikelihood(Likelihood):
    """Gives the terms of `Likelihood` under a vague prior, and needs no compiling."""

    def __init__(self, model: LinearModel, y: Array, trend: bool, period: int) -> None:
        from scipy.linalg import lapack

        self._hold(model, y)
        self._factor, self._solve = lapack.dpbtrf, lapack.dtbtrs
        summed, change = np.ones(period), np.array([1.0, -1.0])
        detrended = np.convolve(change, change) if trend else change
        self._weights = np.convolve(summed, detrended)
        # How the noise, the level, the slope and the season enter.
        level = [np.convolve(summed, change), summed] if trend else [summed]
        lags = len(self._weights)
        self._autocovariances = np.array(
            [
                np.correlate(np.r_[weights, np.zeros(lags - 1)], weights)
                for weights in (self._weights, *level, detrended)
            ]
        )
        self._bands, self._series = np.empty((len(y) - lags + 1, lags)), b""

    def __call__(self, changes: Mapping[str, Array], own: Array) -> Array:
        for key, value in changes.items():
            self._arrays[key][...] = value
        noise, others = self._autocovariances[0], self._autocovariances[1:]
        variances = self._arrays["state_cov"].diagonal()[: len(others)]
        self._bands[:] = self._arrays["obs_cov"].item() * noise + variances @ others
        root, failed = self._factor(self._bands.T, lower=True, overwrite_ab=True)
        if failed:
            return np.full(len(self.y), -math.inf)
        if (series := self.y.tobytes()) != self._series:  # regressors change it
            self._series = series
            self._differenced = np.convolve(self.y[:, 0] - self.y[0, 0], self._weights, "valid")
        residuals = self._solve(root, self._differenced, uplo="L")[0]
        terms = np.zeros(len(self.y))
        terms[-len(residuals) :] = -np.log(math.sqrt(2 * math.pi) * root[0]) - residuals**2 / 2
        return terms
