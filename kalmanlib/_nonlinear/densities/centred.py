"""Densities of a scalar observation with mean 0, from log variances: the fast path of (4.14)."""

import math

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._nonlinear.vector_math import elementwise, exp, log
from kalmanlib._runtime.jit import kernel

GAUSSIAN, ROBUST, STUDENT = range(3)


@elementwise
def centred_log_density(
    family: int, shape: float, constant: float, y: float, log_variances: Array, out: Array
) -> None:
    """A scalar y whose mean is the center, 0: the Gaussian, (3.12) or (3.13).

    `shape` is c, or df + 1. Given log variances, the Gaussian's tails need no logarithm.
    """
    log_square = 2 * math.log(abs(y)) if y else -np.inf
    if family == STUDENT:
        log_square -= math.log(shape)
        for i in range(len(out)):
            power = log_square - log_variances[i]
            softplus = power if power > 700 else log(1 + exp(power))
            out[i] = constant - 0.5 * (log_variances[i] + shape * softplus)
        return
    # Where the Gaussian's square overflows, an infinite c makes the tail's density zero.
    knot = math.log(shape) if family == ROBUST else 709.0
    for i in range(len(out)):
        power = log_square - log_variances[i]
        square = shape * (1 + (power - knot)) if power > knot else exp(power)
        out[i] = constant - 0.5 * (log_variances[i] + square)


@kernel
def centred_log_densities(
    family: int, shape: float, constant: float, y: Array, log_variances: Array, out: Array
) -> None:
    """A row of `centred_log_density` for each y; zeros where it is missing."""
    for t in range(len(y)):
        if math.isnan(y[t]):
            out[t] = 0.0
        else:
            centred_log_density(family, shape, constant, y[t], log_variances, out[t])
