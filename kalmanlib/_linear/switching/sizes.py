"""What is assumed of the size z of an event, which is next to nothing.

In units of the ordinary noise, it is an even mixture of three normal variances with a heavy
tail beyond them. It is the same for all events, so that rival explanations of a surprise have
weights of one order, however large it is.
"""

import math

import numpy as np

from kalmanlib._linear.engine.primitives import exp
from kalmanlib._runtime.inlining import inline, outlined

VARIANCES = (9.0, 100.0, 1e4)
TAIL_SHARE = 0.04
# Innovations are clipped at FAR deviations, beyond which rounding would show in the state. Only an
# outlier has a squared size above ABSURD.
FAR, ABSURD = 1e12, 1e22
_EACH = (1 - TAIL_SHARE) / len(VARIANCES)
_ROOT = math.sqrt(2 * math.pi)


@outlined
def explain(square: float, variance: float) -> tuple[float, float, float]:
    """Take an estimate of z, given as its square, for z plus ordinary noise of this `variance`.

    Returns its density, the expected share of it that is ordinary, and the variance of z.
    """
    width = variance + VARIANCES[-1]
    ordinary, fall = variance / (width + square), width / (width + square)
    mass = TAIL_SHARE / math.pi * fall / np.sqrt(width)
    first, second = mass * ordinary, mass * ordinary * ordinary
    for size in VARIANCES:
        precision = 1 / (variance + size)
        if square * precision < 1400:
            density = _EACH / _ROOT * np.sqrt(precision) * exp(-0.5 * square * precision)
            ordinary = variance * precision
            mass, first = mass + density, first + density * ordinary
            second += density * ordinary * ordinary
    share = first / mass
    return mass, share, variance * (1 - share) + square * max(second / mass - share * share, 0.0)


@inline
def bayes_factor(score: float, variance: float) -> tuple[float, float, float]:
    """For an estimate of z whose square is `score` times its `variance`: the evidence, and E z^2.

    The evidence goes on rising with the score where it would overflow. The third result is the
    evidence over exp(score / 2), which never does.
    """
    density, ordinary, unsure = explain(score * variance, variance)
    size = (1 - ordinary) * (1 - ordinary) * score * variance + unsure
    most = density * _ROOT * np.sqrt(variance)
    return most * exp(0.5 * score) if score <= 400 else 1e100 * score, size, most


@inline
def trust(square: float, variance: float) -> float:
    """How far to believe a jump that no later row has confirmed: a wild value must move nothing."""
    return min(1.0, 2 * (variance + VARIANCES[-1]) / square)
