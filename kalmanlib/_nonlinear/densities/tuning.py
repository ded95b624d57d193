"""The normalising constant of the robustified Gaussian, and the choice of c (Proposition 5)."""

import functools
import math

from kalmanlib._input.checks import as_count, as_number

MAX_DIM = 10**6
# The root c - dim is bracketed from here up; the largest alpha gives about 1e-5.
_MIN_MARGIN = 1e-12
_ROOT_TOLERANCE = 1e-15


def normalizing_constant(c: float, dim: int = 1) -> float:
    """The constant B of Proposition 5, which makes the robustified Gaussian integrate to 1.

    It holds for a spherical Gaussian whose mean is the center.

    Parameters
    ----------
    c : float
        The tuning constant, above `dim`.
    dim : int
        The number of observed variables.

    Returns
    -------
    float
        B.

    Examples
    --------
    >>> round(normalizing_constant(5.1413), 4)
    0.99
    """
    dim = as_count("dim", dim, at_most=MAX_DIM)
    c = as_number("c", c, above=dim, infinite=True)
    return 1.0 if math.isinf(c) else 1 / (1 + _excess_mass(c - dim, dim))


def tuning_constant(alpha: float, dim: int = 1) -> float:
    """The c with -log B = `alpha`, which bounds the efficiency cost (Proposition 5, Table 1).

    Parameters
    ----------
    alpha : float
        The bound on the cost.
    dim : int
        The number of observed variables.

    Returns
    -------
    float
        The c of `RobustGaussian`.

    Examples
    --------
    >>> round(tuning_constant(0.01, 2), 4)
    7.2646
    """
    alpha = as_number("alpha", alpha, at_least=1e-100, at_most=10)
    return _solve(alpha, as_count("dim", dim, at_most=MAX_DIM))


def _excess_mass(margin: float, dim: int) -> float:
    """1/B - 1 at c = dim + margin: the power tail's mass less the chi-square tail it replaces."""
    from scipy.special import gammaincc

    half = dim / 2
    c = dim + margin
    power_tail = 2 / margin * math.exp(half * math.log(c / 2) - c / 2 - math.lgamma(half))
    return power_tail - float(gammaincc(half, c / 2))


@functools.lru_cache(maxsize=256)
def _solve(alpha: float, dim: int) -> float:
    """The root c of -log B(c) = alpha, by Brent's method."""
    from scipy.optimize import brentq

    def surplus(margin: float) -> float:
        return _excess_mass(margin, dim) - math.expm1(alpha)

    high = 1.0
    while surplus(high) > 0:
        high *= 2
    return dim + brentq(surplus, _MIN_MARGIN, high, xtol=_ROOT_TOLERANCE)
