"""Log densities for a swarm's particles from `start` on, as many as `out` holds."""

import math

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._nonlinear.densities.line_integral import robust_univariate
from kalmanlib._nonlinear.vector_math import elementwise, log

_LOG_2PI = math.log(2 * math.pi)
_CHUNK = 512


@elementwise
def shared_cov(
    y: Array, means: Array, whitener: Array, log_peak: float, start: int, out: Array
) -> None:
    """The Gaussian, for means (p, N) and one inverse Cholesky factor."""
    room = np.empty(_CHUNK)
    for low in range(0, len(out), _CHUNK):
        own = out[low : low + _CHUNK]
        for j in range(len(y)):
            for k in range(j + 1):
                factor, value, mean = whitener[j, k], y[k], means[k][start + low :]
                for i in range(len(own)):
                    room[i] = (room[i] if k else 0.0) + factor * (value - mean[i])
            for i in range(len(own)):
                own[i] = (own[i] if j else log_peak) - 0.5 * room[i] * room[i]


@elementwise
def own_variances(y: float, means: Array, variances: Array, start: int, out: Array) -> None:
    """The Gaussian for a scalar y, with one mean or N. The N variances must not be subnormal."""
    own, variances = means[start:] if len(means) > 1 else out, variances[start:]
    shared, first = len(means) == 1, means[0]
    for i in range(len(out)):
        residual = y - (first if shared else own[i])
        out[i] = -0.5 * (_LOG_2PI + log(variances[i]) + residual * (residual / variances[i]))


@elementwise
def robust_scalar(
    c: float, y: float, means: Array, variances: Array, center: float, start: int, out: Array
) -> None:
    """The same for (3.8) and (3.9), where one variance may also serve all."""
    room = np.empty((4, _CHUNK))
    ys, centers, mean, variance = room[0], room[1], room[2], room[3]
    for i in range(_CHUNK):
        ys[i], centers[i], mean[i], variance[i] = y, center, means[0], variances[0]
    shared_peak = -0.5 * (_LOG_2PI + log(variances[0]))
    for low in range(0, len(out), _CHUNK):
        own = out[low : low + _CHUNK]
        mean = means[start + low :] if len(means) > 1 else mean
        variance = variances[start + low :] if len(variances) > 1 else variance
        robust_univariate(c, ys, mean, variance, centers, own)
        for i in range(len(own)):
            own[i] += -0.5 * (_LOG_2PI + log(variance[i])) if len(variances) > 1 else shared_peak
