"""Tests of standardised residuals, which are NaN where missing (Durbin and Koopman, 2.12)."""

from typing import NamedTuple

import numpy as np

from kalmanlib._input.checks import Array

# With fewer residuals, none of the limiting distributions means anything.
MIN_RESIDUALS = 8
# By default the Ljung-Box test takes a lag for every five residuals, and at most ten.
_RESIDUALS_PER_LAG, _MAX_DEFAULT_LAGS = 5, 10


class ResidualTest(NamedTuple):
    """A statistic, its degrees of freedom, and the probability of one as extreme."""

    statistic: float
    df: int
    p_value: float


def residual_tests(residuals: Array, lags: int | None) -> dict[str, ResidualTest]:
    """The three tests of one variable, by name; none if its residuals are too few or all equal."""
    values = residuals[~np.isnan(residuals)]
    if len(values) < MIN_RESIDUALS or not np.ptp(values):
        return {}
    if lags is None:
        lags = default_lags(len(values))
    largest = np.abs(values).max()  # fourth powers could overflow, and no statistic has a scale
    return {
        "Ljung-Box": ljung_box(residuals / largest, lags),
        "Jarque-Bera": jarque_bera(values / largest),
        "variance ratio": variance_ratio(values / largest),
    }


def default_lags(count: int) -> int:
    """Those of the Ljung-Box test of so many residuals."""
    return min(count // _RESIDUALS_PER_LAG, _MAX_DEFAULT_LAGS)


def autocorrelations(residuals: Array, lags: int) -> Array:
    """At lags of 1 to `lags` rows. A pair with a missing value adds nothing."""
    centred = np.nan_to_num(residuals - np.nanmean(residuals))
    return _lagged_products(centred, lags) / (centred @ centred or 1)


def _lagged_products(values: Array, lags: int) -> Array:
    return np.array([values[lag:] @ values[:-lag] for lag in range(1, lags + 1)])


def ljung_box(residuals: Array, lags: int) -> ResidualTest:
    """n (n + 2) times the sum of each squared autocorrelation over its number of pairs."""
    from scipy.special import chdtrc

    is_known = ~np.isnan(residuals)
    n, pairs = np.count_nonzero(is_known), _lagged_products(is_known.astype(float), lags)
    terms = autocorrelations(residuals, lags)[pairs > 0] ** 2 / pairs[pairs > 0]
    statistic = float(n * (n + 2) * terms.sum())
    p_value = float(chdtrc(len(terms), statistic)) if len(terms) else np.nan
    return ResidualTest(statistic, len(terms), p_value)


def jarque_bera(values: Array) -> ResidualTest:
    """n (skewness^2 / 6 + (kurtosis - 3)^2 / 24)."""
    from scipy.special import chdtrc

    standardised = (values - values.mean()) / values.std()
    skewness, kurtosis = np.mean(standardised**3), np.mean(standardised**4)
    statistic = float(len(values) * (skewness**2 / 6 + (kurtosis - 3) ** 2 / 24))
    return ResidualTest(statistic, 2, float(chdtrc(2, statistic)))


def variance_ratio(values: Array) -> ResidualTest:
    """The sum of squares of the last third over that of the first, in a two-sided F test."""
    from scipy.special import fdtr, fdtrc

    third = round(len(values) / 3)
    with np.errstate(all="ignore"):
        ratio = float(np.sum(values[-third:] ** 2) / np.sum(values[:third] ** 2))
    smaller_tail = min(fdtr(third, third, ratio), fdtrc(third, third, ratio))
    return ResidualTest(ratio, third, 2 * float(smaller_tail))
