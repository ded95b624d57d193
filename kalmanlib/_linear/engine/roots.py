"""Covariances as sums of outer products of rows, whose rank survives rounding.

A difference that cancels to rounding is set to 0. That judges each number by its own terms, and
so does not depend on units.
"""

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine.lowering import inline
from kalmanlib._linear.engine.primitives import combine, vector

# This allows for the rounding of many steps.
CANCELLED = 1e-11


@inline
def flushed(total: float, size: float) -> float:
    """A sum whose terms had this size, or 0 if they cancelled."""
    return 0.0 if abs(total) < CANCELLED * size else total


@inline
def seen(sensor: Array, row: Array) -> float:
    """The inner product, or 0 if it cancels."""
    total = size = 0.0
    for i in range(len(sensor)):
        if sensor[i] != 0:
            total += sensor[i] * row[i]
            size += abs(sensor[i] * row[i])
    return flushed(total, size)


@inline
def rotate(part: float, row: Array, cross: Array, deviation: float) -> float:
    """Condition one more row on a scalar observation that sees `part` of it: a Givens rotation.

    The rows so far give the observation this standard `deviation`, and the gain
    cross / deviation. It updates `row` and `cross`, and returns the new deviation.
    """
    if part == 0:
        return deviation
    total = np.hypot(deviation, part)
    cos, sin = deviation / total, part / total
    for i in range(len(cross)):
        own, other = row[i], cross[i]
        row[i] = flushed(cos * own - sin * other, abs(cos * own))
        cross[i] = flushed(cos * other + sin * own, abs(sin * own))
    return total


@inline
def add_square(cov: Array, row: Array) -> None:
    """cov += row' row."""
    for i in range(len(cov)):
        combine(cov[i], cov[i], 1.0, vector(row, i, 1)[0], row)
