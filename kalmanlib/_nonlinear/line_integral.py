"""The line integral (3.2) of a Gaussian density in closed form: (3.8), (3.9), Proposition 4.

Measure length r along the ray from the mean to y, with direction u, in units of
sqrt(c / |inv(cov) u|). The center lies `along` the ray and `across` from it. Then::

    log f~(y) = log f(mean) - c beta  integral from 0 to length of  min(r, 1 / distance(r)) dr

where distance(r) = hypot(r - along, across). The density is Gaussian where r is the smaller
term and truncated elsewhere; the two meet at the one or three positive roots of (3.11).
Positions near the center are kept as differences from it ("gaps"), which don't cancel.
"""

import math

import numpy as np

from kalmanlib._checks import Array
from kalmanlib._jit import kernel
from kalmanlib._nonlinear.vector_math import elementwise, exp, inlined, log

LOG_2PI = math.log(2 * math.pi)
GAUSSIAN, ROBUST, STUDENT = range(3)

# Beyond this length the integrand is 1 / r to the last digit, and squares would soon overflow.
_FAR = 1e100


@inlined
def _collinear_integral(length: float, along: float, gap: float) -> float:
    """The integral when across = 0, with gap = length - along. Roots as in (3.7)."""
    large = (abs(along) + math.sqrt(along * along + 4)) / 2
    small = 1 / large
    outer, outer_gap = (large, small) if along > 0 else (small, large)
    # With the center far ahead, the ray is also truncated from 1 / second to second.
    second = (along + math.sqrt(max(along * along - 4, 0.0))) / 2
    first = 1 / second
    end, end_gap = (length, gap) if gap < outer_gap else (outer, outer_gap)
    squares, ratio = end * end, 1.0 if gap < outer_gap else gap * outer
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
        length, gap = (y[i] - mean[i]) * scale, min((y[i] - center[i]) * scale, _FAR)
        out[i] = -c * _collinear_integral(length, (center[i] - mean[i]) * scale, gap)
    for i in range(len(out)):
        if (y[i] - center[i]) * (y[i] - center[i]) > _FAR * _FAR * c * variance[i] / 4:
            reach = math.log(abs(y[i] - center[i])) - (math.log(c) + math.log(variance[i])) / 2
            out[i] -= c * max(reach - math.log(_FAR), 0.0)


@inlined
def _hypot(a: float, b: float) -> float:
    return math.sqrt(a * a + b * b)


@kernel
def _root(
    origin: float, along: float, across: float, below: float, above: float, guess: float
) -> float:
    """Solve r distance(r) = 1 for r - origin; the product is under 1 at `below`, over at `above`.

    Newton's method, falling back on the appendix's bisection. The integrand is continuous at a
    root, so an error in the root enters the integral only squared.
    """
    x = guess if (guess - below) * (guess - above) < 0 else (below + above) / 2
    for _ in range(400):
        r, gap = origin + x, (origin - along) + x
        distance = _hypot(gap, across)
        excess = r * distance - 1
        below, above = (x, above) if excess < 0 else (below, x)
        moved = x - excess * distance / (distance * distance + r * gap)
        within = (moved - below) * (moved - above) <= 0
        if within and abs(excess) < 1e-5:
            return moved
        x = moved if within else (below + above) / 2
    return x


@kernel
def _truncated(start: float, stop: float, across: float) -> float:
    """The integral of 1 / distance between two gaps: (B.3) and (B.4) without cancellation."""
    near, far = abs(start) + _hypot(start, across), abs(stop) + _hypot(stop, across)
    if start >= 0:
        return log(far / near)
    return log(near / far) if stop <= 0 else log(near / across) + log(far / across)


@kernel
def _integral(length: float, along: float, across: float, gap: float) -> float:
    reach = _hypot(along, across)
    if length * max(reach, _hypot(gap, across)) <= 1:
        return length * length / 2
    ceiling, guess = max(along, 0.0) + 1, 1 / math.sqrt(reach * reach + 1)
    spread = along * along - 8 * across * across
    if along > 0 and spread > 0:
        # r distance(r) rises to a peak, falls to a trough and rises for good.
        peak = (3 * along - math.sqrt(spread)) / 4
        trough_gap = -2 * across * across / (along + math.sqrt(spread))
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


@kernel
def robust_multivariate(
    c: float, y: Array, mean: Array, precision: Array, center: Array, out: Array
) -> None:
    """log f~(y) - log f(mean) by Proposition 4. An argument with one row serves every point."""
    dim = y.shape[1]
    direction = np.empty(dim)
    for i in range(len(out)):
        at_y, at_mean = min(i, len(y) - 1), min(i, len(mean) - 1)
        at_precision, at_center = min(i, len(precision) - 1), min(i, len(center) - 1)
        size = squares = 0.0
        for j in range(dim):
            direction[j] = y[at_y, j] - mean[at_mean, j]
            size = max(size, abs(direction[j]))
        if size < 1e-300:
            out[i] = 0.0
            continue
        shrink = 1 / size
        for j in range(dim):
            direction[j] *= shrink
            squares += direction[j] * direction[j]
        norm = math.sqrt(squares)
        shrink = 1 / norm
        for j in range(dim):
            direction[j] *= shrink
        along = gap = curvature = pull = across = 0.0
        for j in range(dim):
            along += (center[at_center, j] - mean[at_mean, j]) * direction[j]
            gap += (y[at_y, j] - center[at_center, j]) * direction[j]
            slope = 0.0
            for k in range(dim):
                slope += precision[at_precision, j, k] * direction[k]
            curvature += slope * direction[j]
            pull += slope * slope
        pull = math.sqrt(pull)
        scale = math.sqrt(pull / c)
        for j in range(dim):
            # Project from whichever end of the ray is nearer to the center.
            if abs(gap) < abs(along):
                across += (y[at_y, j] - center[at_center, j] - gap * direction[j]) ** 2
            else:
                across += (center[at_center, j] - mean[at_mean, j] - along * direction[j]) ** 2
        length, across = size * scale * norm, math.sqrt(across) * scale
        total = _integral(length, along * scale, across, min(gap * scale, _FAR))
        if gap * scale > _FAR:
            total += math.log(size) + math.log(norm * scale / _FAR)
        out[i] = -c * curvature / pull * total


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
