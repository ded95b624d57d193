"""Reduce Proposition 4 to the integral along one ray, for many points at once.

Points are columns, and each kernel here is one pass over a row, which the compiler vectorises.
"""

import math

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._nonlinear.densities.line_integral import FAR, ray_integrals
from kalmanlib._nonlinear.vector_math import elementwise

_CHUNK = 256


@elementwise
def _load(source: Array, start: int, out: Array) -> None:
    """The next stretch of `source`; a single entry serves every point."""
    if len(source) == 1:
        out[:] = source[0]
    else:
        stretch = source[start:]
        for i in range(len(out)):
            out[i] = stretch[i]


@elementwise
def _subtract(left: Array, right: Array, out: Array) -> None:
    for i in range(len(out)):
        out[i] = left[i] - right[i]


@elementwise
def _add_product(left: Array, right: Array, out: Array) -> None:
    for i in range(len(out)):
        out[i] += left[i] * right[i]


@elementwise
def _normalise(vectors: Array, size: Array, norm: Array) -> None:
    """Make unit vectors. Their lengths were size * norm, in two factors lest they overflow."""
    size[:], norm[:] = 1e-300, 1e-300
    for j in range(len(vectors)):
        for i in range(len(size)):
            size[i] = max(size[i], abs(vectors[j, i]))
    for j in range(len(vectors)):
        for i in range(len(size)):
            vectors[j, i] /= size[i]
            norm[i] += vectors[j, i] * vectors[j, i]
    for i in range(len(size)):
        norm[i] = math.sqrt(norm[i])
    for j in range(len(vectors)):
        for i in range(len(size)):
            vectors[j, i] /= norm[i]


@elementwise
def _add_rejection(
    direction: Array, offset: Array, along: Array, beyond: Array, gap: Array, out: Array
) -> None:
    """Add the square of the center's distance from the ray, measured from the nearer end."""
    for i in range(len(out)):
        from_y, from_mean = beyond[i] - gap[i] * direction[i], offset[i] - along[i] * direction[i]
        out[i] += (from_y if abs(gap[i]) < abs(along[i]) else from_mean) ** 2


@elementwise
def robust_multivariate(
    c: float, y: Array, mean: Array, precision: Array, center: Array, out: Array
) -> None:
    """log f~(y) - log f(mean). Arguments have shape (p or p * p, points or 1)."""
    dim, width = len(y), min(_CHUNK, len(out))
    direction, offset = np.empty((dim, width)), np.empty((dim, width))
    beyond, slope, work = np.empty((dim, width)), np.empty((dim, width)), np.empty((10, width))
    size, norm, along, gap, across = work[0], work[1], work[2], work[3], work[4]
    beta, pull, first, second, third = work[5], work[6], work[7], work[8], work[9]
    for chunk in range(0, len(out), _CHUNK):
        # The last chunk overlaps the one before, so that all have the same width.
        start = min(chunk, len(out) - width)
        for j in range(dim):
            _load(y[j], start, first)
            _load(mean[j], start, second)
            _load(center[j], start, third)
            _subtract(first, second, direction[j])
            _subtract(third, second, offset[j])
            _subtract(first, third, beyond[j])
        _normalise(direction, size, norm)
        along[:], gap[:], across[:], beta[:], slope[:] = 0.0, 0.0, 0.0, 0.0, 0.0
        for j in range(dim):
            _add_product(offset[j], direction[j], along)
            _add_product(beyond[j], direction[j], gap)
            for k in range(dim):
                _load(precision[j * dim + k], start, first)
                _add_product(first, direction[k], slope[j])
        _normalise(slope, pull, third)
        for j in range(dim):
            _add_product(slope[j], direction[j], beta)
            _add_rejection(direction[j], offset[j], along, beyond[j], gap, across)

        scale, length, own = first, second, out[start : start + width]
        for i in range(width):
            scale[i] = math.sqrt(pull[i] * third[i] / c)
        for i in range(width):
            length[i] = size[i] * scale[i] * norm[i]
        for i in range(width):
            along[i], gap[i] = along[i] * scale[i], min(gap[i] * scale[i], FAR)
        for i in range(width):
            across[i] = math.sqrt(across[i]) * scale[i]
        ray_integrals(length, along, across, gap, own)
        for i in range(width):
            if gap[i] == FAR:
                own[i] += math.log(size[i]) + math.log(norm[i] * scale[i] / FAR)
        for i in range(width):
            own[i] *= -c * beta[i]
