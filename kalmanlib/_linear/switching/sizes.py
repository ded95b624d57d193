"""What is assumed of the size of an outlier or a jump, which is next to nothing.

In units of the ordinary noise, it is an even mixture of three normal variances with a heavy
tail beyond them. That tail falls like 1/z^2 for an outlier and like 1/z^4 for a jump, so an absurd
value moves nothing, while a jump of any size is believed once a few rows agree on it.
"""

import math

import numpy as np

from kalmanlib._linear.engine.lowering import inline
from kalmanlib._linear.engine.primitives import exp

VARIANCES = (9.0, 100.0, 1e4)
TAIL_SHARE = 0.04
_EACH = (1 - TAIL_SHARE) / len(VARIANCES)
_ROOT = math.sqrt(2 * math.pi)


@inline
def normal(square: float, variance: float) -> float:
    """The normal density, given the square of its argument."""
    precision = 1 / variance
    exponent = -0.5 * square * precision
    return exp(exponent) * np.sqrt(precision) / _ROOT if exponent > -700 else 0.0


@inline
def explain(
    square: float, variance: float
) -> tuple[tuple[float, float, float], tuple[float, float, float]]:
    """Take an innovation e for an ordinary one of this `variance` plus a disturbance z.

    Returns for an outlier, and then for a jump: the density of e, the expected share of e that
    is ordinary, and the variance of z given e.
    """
    mass = first = second = 0.0
    for size in VARIANCES:
        density, ordinary = _EACH * normal(square, variance + size), variance / (variance + size)
        mass, first = mass + density, first + density * ordinary
        second += density * ordinary * ordinary
    width = variance + VARIANCES[-1]
    ordinary, fall = variance / (width + square), width / (width + square)
    cauchy = TAIL_SHARE / math.pi * fall / np.sqrt(width)
    return (
        _with_tail(mass, first, second, cauchy, ordinary, square, variance),
        _with_tail(mass, first, second, 2 * cauchy * fall, ordinary, square, variance),
    )


@inline
def _with_tail(
    mass: float,
    first: float,
    second: float,
    tail: float,
    ordinary: float,
    square: float,
    variance: float,
) -> tuple[float, float, float]:
    share = (first + tail * ordinary) / (mass + tail)
    unsure = max((second + tail * ordinary * ordinary) / (mass + tail) - share * share, 0.0)
    return mass + tail, share, variance * (1 - share) + square * unsure
