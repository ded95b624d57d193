"""The exact diffuse Gaussian likelihood from differences of the series, without a filter.

Differencing removes the diffuse states. It leaves a moving average of the noises, or for ARIMA a
series that its AR polynomial turns into one (Ansley, 1979). The covariance of that is banded, and
the diagonal of its Cholesky factor holds the standard deviations of the filter's innovations. One
factor whitens all the regressors too, so their coefficients follow by generalised least squares.

A missing value is eliminated: the first difference that holds it is subtracted from the later
ones that do, and dropped. That changes no innovation, and only widens the band.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kalmanlib._estimation import polynomials
from kalmanlib._estimation.least_squares import solve_normal_equations
from kalmanlib._input.checks import Array

# With a band of more than this many times the polynomial's length, the filter is quicker.
_WIDEST = 5
# After eliminations, a smaller weight on a missing value is a rounded 0.
_ROUNDED_ZERO = 1e-9
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


class BandedCovariance(NamedTuple):
    """That of some differences, after `ar` has been applied to those that have all its lags."""

    bands: Array  # [t, lag] is the covariance of the rows t and t + lag
    ar: Array = np.ones(1)


class Differences:
    """polynomial(L) y, freed of its gaps.

    If they are a sum of moving averages of independent noises, `noises` has those polynomials.
    """

    def __init__(self, seen: Array, polynomial: Array, noises: Sequence[Array] = ()) -> None:
        self._polynomial, degree = polynomial, len(polynomial) - 1
        count = len(seen) - degree
        self._eliminations: list[tuple[int, Array, Array]] = []
        self._kept = np.arange(count) if seen.all() else self._eliminate(seen)
        self.rows = degree + self._kept
        """The row of y at which each difference ends."""
        covariances = np.zeros((len(noises), degree + 1))
        for row, noise in zip(covariances, noises, strict=True):
            row[: len(noise)] = polynomials.autocovariances(noise)
        if self._eliminations:
            unit_bands = self._bands_without_gaps(covariances, count)
        else:
            unit_bands = np.repeat(covariances[:, None], count, axis=1)
        self._band_shape = unit_bands.shape[1:]
        self._unit_bands = unit_bands.reshape(len(noises), math.prod(self._band_shape))
        self.are_narrow = 0 < unit_bands.shape[2] <= _WIDEST * len(polynomial)

    def _eliminate(self, seen: Array) -> Array:
        """Plan the eliminations. Returns the differences that are kept."""
        degree = len(self._polynomial) - 1
        lags = np.arange(degree, len(seen))[:, None] - np.flatnonzero(~seen)
        # The weight of each missing value in each difference.
        unknown = np.where(
            (lags >= 0) & (lags <= degree), self._polynomial[lags.clip(0, degree)], 0
        )
        is_kept = np.ones(len(unknown), bool)
        for row in range(len(unknown)):
            if len(held := np.flatnonzero(np.abs(unknown[row]) > _ROUNDED_ZERO)):
                column, is_kept[row] = unknown[:, held[-1]], False
                later = row + 1 + np.flatnonzero(column[row + 1 :])
                factors = column[later] / column[row]
                unknown[later] -= np.outer(factors, unknown[row])
                self._eliminations.append((row, later, factors))
        return np.flatnonzero(is_kept)

    def _without_gaps(self, differences: Array) -> Array:
        for row, later, factors in self._eliminations:
            differences[later] -= np.multiply.outer(factors, differences[row])
        return differences[self._kept]

    def _bands_without_gaps(self, autocovariances: Array, count: int) -> Array:
        from scipy.linalg import toeplitz

        covs = []
        for lags in autocovariances:
            cov = toeplitz(np.append(lags, np.zeros(count))[:count])
            covs.append(self._without_gaps(self._without_gaps(cov).T))
        rows, columns = np.nonzero(np.any(covs, axis=0))
        width, own = (rows - columns).max(initial=-1) + 1, np.arange(len(self._kept))[:, None]
        below = np.minimum(own + np.arange(width), len(own) - 1)  # LAPACK ignores the overhang
        return np.array([cov[below, own] for cov in covs])

    def bands(self, variances: Array) -> Array:
        """Those of the covariance, if the noises have these variances."""
        return (variances @ self._unit_bands).reshape(self._band_shape)

    def of(self, columns: Array) -> Array:
        """The differences of each of (T, k) columns, whose first row is not missing."""
        if len(self._polynomial) > 1:
            columns = columns - columns[0]  # a gap is then filled with a value of the right size
        return self._without_gaps(polynomials.apply(self._polynomial, np.nan_to_num(columns)))


def arma_covariance(ar: Array, ma: Array, variance: float, count: int) -> BandedCovariance:
    """For `count` values of the stationary w with ar(L) w = ma(L) e, and this variance of e."""
    p, q = len(ar) - 1, len(ma) - 1
    bands = np.zeros((count, max(p, q + 1)))
    bands[:, : q + 1] = variance * polynomials.autocovariances(ma)
    if p:
        # The covariances of w[t] with ma(L) e at t + lag, and from them w's own (Yule-Walker).
        impulse, cross = polynomials.divide(ma, ar, q + 1), np.zeros(max(p, q) + 1)
        cross[: q + 1] = variance * np.correlate(ma, impulse, "full")[q:]
        lags, equations = np.arange(p + 1), np.zeros((p + 1, p + 1))
        np.add.at(equations, (lags[:, None], np.abs(lags[:, None] - lags)), ar)
        own = np.linalg.solve(equations, cross[: p + 1])
        bands[:p] = cross[: bands.shape[1]]
        for t in range(min(p, count)):
            bands[t, : p - t] = own[: p - t]
    return BandedCovariance(bands, ar)


class DifferencedLikelihood:
    """The likelihood of y less a regression on `design`, at the coefficients that maximise it."""

    def __init__(self, differences: Differences, y: Array, design: Array) -> None:
        from scipy.linalg import lapack

        self._factor, self._solve = lapack.dpbtrf, lapack.dtbtrs
        self._length, self._rows = len(y), differences.rows
        self._columns = np.asfortranarray(differences.of(np.column_stack([y, design])))
        self.coefficients = np.zeros(design.shape[1])
        """Those of the last evaluation."""
        self.information = np.zeros((design.shape[1], design.shape[1]))
        """Their inverse covariance, for known parameters."""

    def __call__(self, covariance: BandedCovariance) -> Array:
        """Each row's term; 0 at a gap, and in the rows that reveal the diffuse states."""
        root, failed = self._factor(covariance.bands.T, lower=True, overwrite_ab=True)
        if failed:
            return np.full(self._length, -math.inf)
        columns = self._columns
        if lags := len(covariance.ar) - 1:
            columns = np.concatenate([columns[:lags], polynomials.apply(covariance.ar, columns)])
        whitened = self._solve(root, columns, uplo="L")[0]
        residuals = whitened[:, 0]
        if len(self.coefficients):
            products = whitened.T @ whitened
            self.information = products[1:, 1:]
            self.coefficients = solve_normal_equations(self.information, products[1:, 0])
            residuals = residuals - whitened[:, 1:] @ self.coefficients
        terms = np.zeros(self._length)
        terms[self._rows] = -np.log(_ROOT_TWO_PI * root[0]) - residuals**2 / 2
        return terms
