"""Compiled kernels for the line integral (3.2) of a Gaussian: (3.8), (3.9), Proposition 4.

Measure length r along the line from the mean to y, with direction u, in units of
sqrt(c / |inv(cov) u|). The center lies `along` the line and `across` from it. Then::

    log f~(y) = log f(mean) - c beta  integral from 0 to length of  min(r, 1 / distance(r)) dr

where distance(r) = hypot(r - along, across). The density is Gaussian where r is the smaller
term and truncated elsewhere; the two meet at the one or three positive roots of (3.11).
Positions near the center are kept as differences from it ("gaps"), which don't cancel.

For vectors, points are columns, and each small kernel is one pass over a row, which vectorises.
"""

import math

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._runtime.vector_math import elementwise, inlined, log

# Beyond this length the integrand is 1 / r to the last digit, and squares would soon overflow.
FAR = 1e100
# Three roots need along^2 > 16 / sqrt(27), where peak and trough merge at height 1.
_ONE_ROOT = 1.75
# An error in a root enters the integral only squared, and one more Newton step squares it again.
_ROOT_TOLERANCE = 1e-5
# Enough for bisection alone to narrow a bracket of length FAR to that tolerance.
_MAX_ROOT_STEPS = 400
# Keeps the norm of a zero vector from being a divisor of 0.
_TINY = 1e-300
# Points at a time, so that the temporaries stay in the first-level cache.
_CHUNK = 256


@inlined
def _collinear_integral(length: float, along: float, gap: float) -> float:
    """The integral when across = 0, with gap = length - along. Roots as in (3.7)."""
    large = (abs(along) + math.sqrt(along * along + 4)) / 2
    small = 1 / large
    outer, outer_gap = (large, small) if along > 0 else (small, large)
    # With the center far ahead, the line is also truncated from 1 / second to second.
    second = (along + math.sqrt(max(along * along - 4, 0.0))) / 2
    first = 1 / second
    end, end_gap = (length, gap) if gap < outer_gap else (outer, outer_gap)
    squares = end * end
    ratio = 1.0 if gap < outer_gap else gap * outer
    if along > 2 and length > first:
        inside = gap < -first
        squares = first * first + (0.0 if inside else (end_gap + first) * (end + second))
        ratio = -second / gap if inside else ratio * second * second
    return squares / 2 + log(ratio)


@elementwise
def robust_univariate(
    c: float, y: Array, mean: Array, variance: Array, center: Array, out: Array
) -> None:
    """log f~(y) - log f(mean) by (3.8) and (3.9), element by element."""
    for i in range(len(out)):
        unit = math.sqrt(c) * math.sqrt(variance[i])
        scale = (1.0 if y[i] >= mean[i] else -1.0) / unit
        length = (y[i] - mean[i]) * scale
        gap = min((y[i] - center[i]) * scale, FAR)
        out[i] = -c * _collinear_integral(length, (center[i] - mean[i]) * scale, gap)
    for i in range(len(out)):
        if (y[i] - center[i]) * (y[i] - center[i]) > FAR * FAR * c * variance[i] / 4:
            log_gap = math.log(abs(y[i] - center[i])) - (math.log(c) + math.log(variance[i])) / 2
            out[i] -= c * max(log_gap - math.log(FAR), 0.0)


@inlined
def _hypot(a: float, b: float) -> float:
    return math.sqrt(a * a + b * b)


@elementwise
def _root(
    origin: float, along: float, across: float, below: float, above: float, guess: float
) -> float:
    """Solve r distance(r) = 1 for r - origin; the product is under 1 at `below`, over at `above`.

    Newton's method, falling back on the appendix's bisection. The integrand is continuous at a
    root, so an error in the root enters the integral only squared.
    """
    x = guess if (guess - below) * (guess - above) < 0 else (below + above) / 2
    for _ in range(_MAX_ROOT_STEPS):
        r = origin + x
        gap = (origin - along) + x
        distance = _hypot(gap, across)
        excess = r * distance - 1
        below, above = (x, above) if excess < 0 else (below, x)
        moved = x - excess * distance / (distance * distance + r * gap)
        within = (moved - below) * (moved - above) <= 0
        if within and abs(excess) < _ROOT_TOLERANCE:
            return moved
        x = moved if within else (below + above) / 2
    return x


@elementwise
def _truncated(start: float, stop: float, across: float) -> float:
    """The integral of 1 / distance between two gaps: (B.3) and (B.4) without cancellation."""
    near, far = abs(start) + _hypot(start, across), abs(stop) + _hypot(stop, across)
    if start >= 0:
        return log(far / near)
    return log(near / far) if stop <= 0 else log(near / across) + log(far / across)


@elementwise
def _integral(length: float, along: float, across: float, gap: float) -> float:
    """The integral for any position of the center, piece by piece between the roots of (3.11)."""
    center_distance = _hypot(along, across)
    if length * max(center_distance, _hypot(gap, across)) <= 1:
        return length * length / 2
    ceiling = max(along, 0.0) + 1
    guess = 1 / math.sqrt(center_distance * center_distance + 1)
    discriminant = along * along - 8 * across * across
    if along > 0 and discriminant > 0:
        # r distance(r) rises to a peak, falls to a trough and rises for good.
        peak = (3 * along - math.sqrt(discriminant)) / 4
        trough_gap = -2 * across * across / (along + math.sqrt(discriminant))
        if peak * _hypot(peak - along, across) <= 1:
            guess = along + guess
        elif (along + trough_gap) * _hypot(trough_gap, across) >= 1:
            ceiling = peak
        else:
            first = _root(0.0, along, across, 0.0, peak, guess)
            if length <= first:
                return length * length / 2
            second = _root(along, along, across, trough_gap, peak - along, -guess)
            total = first * first / 2 + _truncated(first - along, min(gap, second), across)
            if gap <= second:
                return total
            third = min(gap, _root(along, along, across, trough_gap, 1.0, guess))
            total += (third - second) * (along + (third + second) / 2)
            return total + _truncated(third, gap, across) if gap > third else total
    only = _root(0.0, along, across, 0.0, ceiling, guess)
    if length <= only:
        return length * length / 2
    return only * only / 2 + _truncated(only - along, gap, across)


@inlined
def _newton(r: float, along: float, across: float) -> float:
    """One Newton step towards a root of r distance(r) = 1."""
    distance = _hypot(r - along, across)
    return r - (r * distance - 1) * distance / (distance * distance + r * (r - along))


@inlined
def _one_root_integral(length: float, along: float, across: float, gap: float) -> float:
    """`_integral` without branches, for the usual case of one root; NaN if that is in doubt."""
    root = max(along, 0.0) + 1 / math.sqrt(along * along + across * across + 1)
    # Written out, because a loop here would keep the caller's loop from vectorising.
    root = _newton(_newton(root, along, across), along, across)
    previous = _newton(_newton(root, along, across), along, across)
    root = _newton(previous, along, across)
    start = root - along
    near, far = abs(start) + _hypot(start, across), abs(gap) + _hypot(gap, across)
    ratio = far / near if start >= 0 else near / far if gap <= 0 else near * far / across**2
    total = length * length / 2 if length <= root else root * root / 2 + log(ratio)
    single = (along < _ONE_ROOT) | (along * along < 8 * across * across)
    return total if single & (abs(root - previous) < _ROOT_TOLERANCE * root) else np.nan


@elementwise
def _line_integrals(length: Array, along: Array, across: Array, gap: Array, out: Array) -> None:
    """The integral for each line. Gaps must not exceed `FAR`."""
    for i in range(len(out)):
        out[i] = _one_root_integral(length[i], along[i], across[i], gap[i])
    for i in range(len(out)):
        if math.isnan(out[i]):
            out[i] = _integral(length[i], along[i], across[i], gap[i])


@elementwise
def _load(source: Array, start: int, out: Array) -> None:
    """Copy `source` from `start` on; a single entry serves every point."""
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
    size[:], norm[:] = _TINY, _TINY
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
def _add_squared_distance(
    direction: Array, offset: Array, along: Array, beyond: Array, gap: Array, out: Array
) -> None:
    """Add the square of the center's distance from the line, measured from the nearer end."""
    for i in range(len(out)):
        from_y, from_mean = beyond[i] - gap[i] * direction[i], offset[i] - along[i] * direction[i]
        out[i] += (from_y if abs(gap[i]) < abs(along[i]) else from_mean) ** 2


@elementwise
def robust_multivariate(
    c: float, y: Array, mean: Array, precision: Array, center: Array, out: Array
) -> None:
    """log f~(y) - log f(mean) by Proposition 4. Arguments have shape (p or p * p, points or 1)."""
    dim = len(y)
    width = min(_CHUNK, len(out))
    direction = np.empty((dim, width))  # u, the unit vector from the mean to y
    offset = np.empty((dim, width))  # center - mean
    beyond = np.empty((dim, width))  # y - center
    gradient = np.empty((dim, width))  # inv(cov) u, and then its unit vector
    size, norm = np.empty(width), np.empty(width)  # |y - mean|, in two factors
    gradient_size, gradient_norm = np.empty(width), np.empty(width)  # likewise |inv(cov) u|
    along, gap, across = np.empty(width), np.empty(width), np.empty(width)
    beta = np.empty(width)  # the cosine between u and inv(cov) u
    scale, length = np.empty(width), np.empty(width)
    y_j, mean_j, center_j = np.empty(width), np.empty(width), np.empty(width)
    precision_jk = np.empty(width)
    for chunk in range(0, len(out), _CHUNK):
        # The last chunk overlaps the one before, so that all have the same width.
        start = min(chunk, len(out) - width)
        for j in range(dim):
            _load(y[j], start, y_j)
            _load(mean[j], start, mean_j)
            _load(center[j], start, center_j)
            _subtract(y_j, mean_j, direction[j])
            _subtract(center_j, mean_j, offset[j])
            _subtract(y_j, center_j, beyond[j])
        _normalise(direction, size, norm)
        along[:], gap[:], across[:], beta[:], gradient[:] = 0.0, 0.0, 0.0, 0.0, 0.0
        for j in range(dim):
            _add_product(offset[j], direction[j], along)
            _add_product(beyond[j], direction[j], gap)
            for k in range(dim):
                _load(precision[j * dim + k], start, precision_jk)
                _add_product(precision_jk, direction[k], gradient[j])
        _normalise(gradient, gradient_size, gradient_norm)
        for j in range(dim):
            _add_product(gradient[j], direction[j], beta)
            _add_squared_distance(direction[j], offset[j], along, beyond[j], gap, across)
        for i in range(width):
            scale[i] = math.sqrt(gradient_size[i] * gradient_norm[i] / c)
        integrals = out[start : start + width]
        _scaled_integrals(scale, size, norm, along, across, gap, length, integrals)
        for i in range(width):
            integrals[i] *= -c * beta[i]


@elementwise
def _scaled_integrals(
    scale: Array,
    size: Array,
    norm: Array,
    along: Array,
    across: Array,
    gap: Array,
    length: Array,
    out: Array,
) -> None:
    """Multiply the lengths by `scale`, in place, and integrate. `across` comes in squared."""
    for i in range(len(out)):
        length[i] = size[i] * scale[i] * norm[i]
    for i in range(len(out)):
        along[i], gap[i] = along[i] * scale[i], min(gap[i] * scale[i], FAR)
    for i in range(len(out)):
        across[i] = math.sqrt(across[i]) * scale[i]
    _line_integrals(length, along, across, gap, out)
    for i in range(len(out)):
        if gap[i] == FAR:
            out[i] += math.log(size[i]) + math.log(norm[i] * scale[i] / FAR)
