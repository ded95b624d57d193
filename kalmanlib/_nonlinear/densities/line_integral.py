"""Compiled kernels for the line integral (3.2) of a Gaussian: (3.8), (3.9), Proposition 4.

Measure length r along the ray from the mean to y, with direction u, in units of
sqrt(c / |inv(cov) u|). The center lies `along` the ray and `across` from it. Then::

    log f~(y) = log f(mean) - c beta  integral from 0 to length of  min(r, 1 / distance(r)) dr

where distance(r) = hypot(r - along, across). The density is Gaussian where r is the smaller
term and truncated elsewhere; the two meet at the one or three positive roots of (3.11).
Positions near the center are kept as differences from it ("gaps"), which don't cancel.
"""

import math

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._nonlinear.vector_math import elementwise, inlined, log

# Beyond this length the integrand is 1 / r to the last digit, and squares would soon overflow.
FAR = 1e100
# Three roots need along^2 > 16 / sqrt(27), where peak and trough merge at height 1.
_ONE_ROOT = 1.75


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
        length, gap = (y[i] - mean[i]) * scale, min((y[i] - center[i]) * scale, FAR)
        out[i] = -c * _collinear_integral(length, (center[i] - mean[i]) * scale, gap)
    for i in range(len(out)):
        if (y[i] - center[i]) * (y[i] - center[i]) > FAR * FAR * c * variance[i] / 4:
            reach = math.log(abs(y[i] - center[i])) - (math.log(c) + math.log(variance[i])) / 2
            out[i] -= c * max(reach - math.log(FAR), 0.0)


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


@elementwise
def _truncated(start: float, stop: float, across: float) -> float:
    """The integral of 1 / distance between two gaps: (B.3) and (B.4) without cancellation."""
    near, far = abs(start) + _hypot(start, across), abs(stop) + _hypot(stop, across)
    if start >= 0:
        return log(far / near)
    return log(near / far) if stop <= 0 else log(near / across) + log(far / across)


@elementwise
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


@inlined
def _newton(r: float, along: float, across: float) -> float:
    distance = _hypot(r - along, across)
    return r - (r * distance - 1) * distance / (distance * distance + r * (r - along))


@inlined
def _quick_integral(length: float, along: float, across: float, gap: float) -> float:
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
    return total if single & (abs(root - previous) < 1e-5 * root) else np.nan


@elementwise
def ray_integrals(length: Array, along: Array, across: Array, gap: Array, out: Array) -> None:
    """The integral for each ray. Gaps must not exceed `FAR`."""
    for i in range(len(out)):
        out[i] = _quick_integral(length[i], along[i], across[i], gap[i])
    for i in range(len(out)):
        if math.isnan(out[i]):
            out[i] = _integral(length[i], along[i], across[i], gap[i])
