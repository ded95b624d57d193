"""Vector and matrix operations that work in place, for kernels."""

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine.lowering import inline
from kalmanlib._linear.engine.primitives import vector


@inline
def dot(left: Array, right: Array) -> float:
    """The inner product."""
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@inline
def norm(values: Array) -> float:
    """The Euclidean norm, also where the squares overflow or underflow."""
    total = dot(values, values)
    if 1e-280 < total < 1e280:
        return np.sqrt(total)
    total = 0.0
    for value in values:
        total = np.hypot(total, value)
    return total


@inline
def multiply(left: Array, values: Array, out: Array) -> None:
    """out = left @ values."""
    for i in range(len(out)):
        out[i] = dot(values, left[i])


@inline
def scale(values: Array, factor: float) -> None:
    """values *= factor, where a factor of 0 also clears an overflow."""
    for i in range(len(values)):
        values[i] = values[i] * factor if factor else 0.0


@inline
def clip_factor(length: float, height: float) -> float:
    """min(1, height / length): Ruckdeschel's (4)."""
    return height / length if length > height else 1.0


@inline
def nonzeros(values: Array, room: Array) -> tuple[Array, int]:
    """The positions where `values` is not 0, written at the start of `room`, and their count."""
    count = 0
    for i in range(len(values)):
        if values[i] != 0:
            room[count] = i
            count += 1
    return vector(room, 0, count)


@inline
def equal(left: Array, right: Array) -> bool:
    """Are two matrices exactly the same?"""
    differences = 0
    for i in range(len(left)):
        for j in range(left.shape[1]):
            differences += left[i, j] != right[i, j]
    return differences == 0


@inline
def unchanged(cov: Array, earlier: Array) -> bool:
    """Do two covariances differ by rounding alone?"""
    for i in range(len(cov)):
        for j in range(i + 1):
            if not abs(cov[i, j] - earlier[i, j]) <= 4e-15 * (
                np.sqrt(cov[i, i]) * np.sqrt(cov[j, j])
            ):
                return False
    return True
