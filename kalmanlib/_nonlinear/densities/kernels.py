"""Compiled log densities of one observation in many states: the filters' fast paths.

Those with a `start` write the log densities of the particles from `start` on into `out`.
"""

import math

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine.measures import LOG_TWO_PI
from kalmanlib._nonlinear.densities.line_integral import robust_univariate
from kalmanlib._runtime.jit import kernel
from kalmanlib._runtime.vector_math import MAX_EXP_ARGUMENT, elementwise, exp, log

# Particles at a time, so that the temporaries stay in the first-level cache.
_CHUNK = 512
# The families of `volatility_log_density`.
GAUSSIAN, ROBUST, STUDENT = range(3)
# Beyond this, log(1 + e^x) is x, and e^x would soon overflow.
_SOFTPLUS_LINEAR_FROM = 700


@elementwise
def gaussian_shared_cov(
    y: Array, means: Array, whitener: Array, log_peak: float, start: int, out: Array
) -> None:
    """The Gaussian log density, for means (p, N) and one inverse Cholesky factor, `whitener`."""
    whitened = np.empty(_CHUNK)
    for low in range(0, len(out), _CHUNK):
        chunk = out[low : low + _CHUNK]
        for j in range(len(y)):
            for k in range(j + 1):
                factor, value, mean = whitener[j, k], y[k], means[k][start + low :]
                for i in range(len(chunk)):
                    whitened[i] = (whitened[i] if k else 0.0) + factor * (value - mean[i])
            for i in range(len(chunk)):
                chunk[i] = (chunk[i] if j else log_peak) - 0.5 * whitened[i] * whitened[i]


@elementwise
def gaussian_own_variances(
    y: float, means: Array, variances: Array, start: int, out: Array
) -> None:
    """The Gaussian log density of a scalar, for 1 or N means and N variances, none subnormal."""
    shared = len(means) == 1
    shared_mean = means[0]
    own_means = means if shared else means[start:]
    variances = variances[start:]
    for i in range(len(out)):
        residual = y - (shared_mean if shared else own_means[i])
        out[i] = -0.5 * (LOG_TWO_PI + log(variances[i]) + residual * (residual / variances[i]))


@elementwise
def robust_scalar(
    c: float, y: float, means: Array, variances: Array, center: float, start: int, out: Array
) -> None:
    """The robustified Gaussian (3.8), (3.9) of a scalar, for 1 or N means and variances."""
    ys = np.full(_CHUNK, y)
    centers = np.full(_CHUNK, center)
    mean = np.full(_CHUNK, means[0])
    variance = np.full(_CHUNK, variances[0])
    shared_peak = -0.5 * (LOG_TWO_PI + log(variances[0]))
    for low in range(0, len(out), _CHUNK):
        chunk = out[low : low + _CHUNK]
        mean = means[start + low :] if len(means) > 1 else mean
        variance = variances[start + low :] if len(variances) > 1 else variance
        robust_univariate(c, ys, mean, variance, centers, chunk)
        for i in range(len(chunk)):
            chunk[i] += (
                -0.5 * (LOG_TWO_PI + log(variance[i])) if len(variances) > 1 else shared_peak
            )


@elementwise
def volatility_log_density(
    family: int, shape: float, constant: float, y: float, log_variances: Array, out: Array
) -> None:
    """The log density of y in the volatility model (4.14): Gaussian, (3.12) or (3.13).

    Its mean and center are 0. `shape` is c, or df + 1, and `constant` the log density at 0 for
    unit variance. Given log variances, the Gaussian's tails need no logarithm.
    """
    log_square = 2 * math.log(abs(y)) if y else -np.inf
    if family == STUDENT:
        log_square -= math.log(shape)
        for i in range(len(out)):
            log_z_squared = log_square - log_variances[i]
            softplus = (
                log_z_squared
                if log_z_squared > _SOFTPLUS_LINEAR_FROM
                else log(1 + exp(log_z_squared))
            )
            out[i] = constant - 0.5 * (log_variances[i] + shape * softplus)
        return
    # Where the Gaussian's square overflows, an infinite c makes the tail's density zero.
    log_threshold = math.log(shape) if family == ROBUST else MAX_EXP_ARGUMENT
    for i in range(len(out)):
        log_z_squared = log_square - log_variances[i]
        square = (
            shape * (1 + (log_z_squared - log_threshold))
            if log_z_squared > log_threshold
            else exp(log_z_squared)
        )
        out[i] = constant - 0.5 * (log_variances[i] + square)


@kernel
def volatility_log_densities(
    family: int, shape: float, constant: float, y: Array, log_variances: Array, out: Array
) -> None:
    """A row of `volatility_log_density` for each y; zeros where it is missing."""
    for t in range(len(y)):
        if math.isnan(y[t]):
            out[t] = 0.0
        else:
            volatility_log_density(family, shape, constant, y[t], log_variances, out[t])
