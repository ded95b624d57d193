"""Weighted Gaussians, and how many of them are merged into few.

A hypothesis is a row of numbers: its weight, its mean, its covariance, and marks. A mark is the
probability of some past event given the hypothesis, so marks merge as averages. The mean is a
deviation from the filter's own mean or prediction, which lets the engine handle the offsets.
"""

import math
from typing import NamedTuple

from kalmanlib._checks import Array
from kalmanlib._linear.engine.lowering import inline
from kalmanlib._linear.engine.primitives import assign, blend, combine, matrix, mirror, vector

# A far hypothesis must be kept down to this weight for a huge jump to be confirmed.
NEGLIGIBLE = 1e-30


class Parts(NamedTuple):
    """Views of what follows a hypothesis' weight."""

    mean: Array
    cov: Array
    marks: Array


@inline
def parts(row: Array, n: int) -> Parts:
    """Divide a row."""
    mean, at = vector(row, 1, n)
    cov, at = matrix(row, at, n, n)
    return Parts(mean, cov, vector(row, at, len(row) - at)[0])


@inline
def add_spread(cov: Array, variance: float, direction: Array) -> None:
    """cov += variance * direction direction', which is symmetric only up to rounding."""
    for i in range(len(direction)):
        if len(direction) > 3:
            combine(cov[i], cov[i], variance, vector(direction, i, 1)[0], direction)
        else:
            for j in range(len(direction)):
                cov[i, j] += variance * direction[i] * direction[j]


@inline
def absorb(target: Array, other: Array, scratch: Array) -> None:
    """Merge `other` into `target`, keeping their joint mean and covariance."""
    if target[0] == 0:
        assign(target, other)
        return
    n, total = len(scratch), target[0] + other[0]
    kept, added = target[0] / total, other[0] / total
    for i in range(n):
        scratch[i] = other[1 + i] - target[1 + i]
    blend(target, kept, other, added)
    target[0] = total
    add_spread(parts(target, n).cov, kept * added, scratch)


@inline
def loss(left: Array, right: Array, n: int) -> float:
    """About the information lost by merging two: Runnalls' bound, from the variances alone."""
    total = 0.0
    for i in range(n):
        a, b = left[1 + n + i * (n + 1)], right[1 + n + i * (n + 1)]
        apart = left[1 + i] - right[1 + i]
        if a + b > 0:
            unlike = apart * apart + (a - b) * ((a - b) / (a + b))
            total += unlike / (left[0] * a + right[0] * b)
        elif apart != 0:
            total += 1e200
    return left[0] * right[0] * total


@inline
def reduce(rows: Array, room: int, merged_into: Array, losses: Array, scratch: Array) -> None:
    """Merge the cheapest pair until `room` rows have weight.

    Each row notes the earlier one that it went into, or else itself.
    """
    count, n, alive = len(rows), len(scratch), 0
    for i in range(count):
        merged_into[i] = i
        alive += rows[i, 0] > 0
    changed = -1
    for _ in range(alive - room):
        least, source, target = math.inf, 0, 0
        for i in range(count):
            for j in range(i if rows[i, 0] > 0 else 0):
                if rows[j, 0] > 0:
                    if changed < 0 or changed in (i, j):
                        losses[i, j] = loss(rows[i], rows[j], n)
                    if losses[i, j] < least or source == 0:
                        least, source, target = losses[i, j], i, j
        absorb(rows[target], rows[source], scratch)
        rows[source, 0], merged_into[source], changed = 0.0, target, target


@inline
def collapse(rows: Array, out: Array, scratch: Array) -> None:
    """Merge all rows that have weight into `out`."""
    out[0] = 0.0
    for row in range(len(rows)):
        if rows[row, 0] > 0:
            absorb(out, rows[row], scratch)
    mirror(parts(out, len(scratch)).cov)
