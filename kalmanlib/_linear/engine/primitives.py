"""The vector and matrix operations that kernels are built from. None of them allocates.

Those that are `compiled_as` something else are written twice: in NumPy for the interpreter, and in
`lowering` for the compiler. Both round alike, so a result does not depend on which of them ran.
"""

import math

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine import lowering
from kalmanlib._runtime.inlining import compiled_as, inline

# A sum of squares between these has neither overflowed nor lost digits to underflow.
SMALLEST_SQUARE, LARGEST_SQUARE = 1e-280, 1e280
# `math.exp` raises an error beyond this.
_LARGEST_EXPONENT = 709.78
# About 20 units in the last place, as a share of the product of two standard deviations.
_ROUNDING_ERROR = 4e-15


@compiled_as(lowering.vector)
def vector(buffer: Array, at: int, size: int) -> tuple[Array, int]:
    """A vector at position `at` of a flat buffer, and the position after it."""
    return buffer[at : at + size], at + size


@compiled_as(lowering.matrix)
def matrix(buffer: Array, at: int, rows: int, columns: int) -> tuple[Array, int]:
    """A matrix at position `at` of a flat buffer, and the position after it."""
    return buffer[at : at + rows * columns].reshape(rows, columns), at + rows * columns


@compiled_as(lowering.squares)
def squares(buffer: Array, at: int, count: int, size: int) -> tuple[Array, int]:
    """A stack of square matrices at position `at` of a flat buffer, and the position after it."""
    end = at + count * size * size
    return buffer[at:end].reshape(count, size, size), end


@compiled_as(lowering.copy)
def copy(source: Array, start: int, target: Array, at: int, count: int) -> None:
    """Copy `count` numbers between contiguous arrays of any shape."""
    target.ravel()[at : at + count] = source.ravel()[start : start + count]


@compiled_as(lowering.assign)
def assign(target: Array, source: Array) -> None:
    """Copy between contiguous arrays of one shape."""
    target[...] = source


@compiled_as(lowering.combine)
def combine(
    out: Array,
    base: Array | None,
    sign: float,
    factors: Array,
    rows: Array,
    picks: Array | None = None,
) -> None:
    """A linear combination of rows: out = base + sign * factors @ rows, summed in order.

    A `base` of None is 0. With `picks`, only the terms at those positions are summed. If there is
    a single factor, `rows` may be a vector.
    """
    if picks is not None:
        factors, rows = factors[picks.astype(int)], rows[picks.astype(int)]
    if len(out) == 1 == len(factors):
        out[0] = (-0.0 if base is None else base.item()) + sign * factors.item() * rows.item()
        return
    total = base
    for factor, row in zip(factors.tolist(), rows if rows.ndim == 2 else (rows,), strict=False):
        total = sign * factor * row if total is None else total + sign * factor * row
    out[:] = -0.0 if total is None else total


@inline
def add_multiple(target: Array, sign: float, factors: Array, i: int, row: Array) -> None:
    """target += sign * factors[i] * row."""
    factor, _ = vector(factors, i, 1)
    combine(target, target, sign, factor, row)


@compiled_as(lowering.transpose)
def transpose(square: Array, out: Array) -> None:
    """out = square', in another place."""
    out[:] = square.T


@compiled_as(lowering.mirror)
def mirror(cov: Array) -> None:
    """Make a matrix exactly symmetric from its lower triangle."""
    for i in range(1, len(cov)):
        cov[:i, i] = cov[i, :i]


@compiled_as(lowering.blend)
def blend(target: Array, kept: float, other: Array, added: float) -> None:
    """target = kept * target + added * other, for vectors."""
    target[:] = kept * target + added * other


# Python's own raise errors where machine code gives infinity, and NumPy's round differently.


@compiled_as(lambda x: math.exp(x))
def exp(x: float) -> float:
    """e to the x."""
    return np.float64(math.exp(x)) if x < _LARGEST_EXPONENT else np.exp(x)


@compiled_as(lambda x: math.log(x))
def log(x: float) -> float:
    """The natural logarithm."""
    return np.float64(math.log(x)) if x > 0 else np.log(x)


@inline
def dot(left: Array, right: Array) -> float:
    """The inner product, over the length of `left`."""
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@inline
def norm(values: Array) -> float:
    """The Euclidean norm, also where the squares overflow or underflow."""
    total = dot(values, values)
    if SMALLEST_SQUARE < total < LARGEST_SQUARE:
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
def nonzeros(values: Array, out: Array) -> tuple[Array, int]:
    """The positions where `values` is not 0, written at the start of `out`, and their count."""
    count = 0
    for i in range(len(values)):
        if values[i] != 0:
            out[count] = i
            count += 1
    return vector(out, 0, count)


@inline
def equal(left: Array, right: Array) -> bool:
    """Are two matrices exactly the same?"""
    differs = False  # a loop without an early return is vectorised
    for i in range(len(left)):
        for j in range(left.shape[1]):
            differs |= left[i, j] != right[i, j]
    return not differs


@inline
def equal_to_rounding(cov: Array, other: Array) -> bool:
    """Do two covariances differ by rounding alone, on the scale of each pair of variables?"""
    for i in range(len(cov)):
        for j in range(i + 1):
            tolerance = _ROUNDING_ERROR * (np.sqrt(cov[i, i]) * np.sqrt(cov[j, j]))
            if not abs(cov[i, j] - other[i, j]) <= tolerance:
                return False
    return True
