"""The few operations that kernels are built from, each in NumPy beside its machine code.

Both round alike, so a result does not depend on which of them ran.
"""

import math

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine import lowering
from kalmanlib._linear.engine.lowering import compiled_as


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
    """out = base + sign * factors @ rows, summed in order. One factor may have a vector.

    With `picks`, only the terms at those positions are summed.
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
    return np.float64(math.exp(x)) if x < 709.78 else np.exp(x)


@compiled_as(lambda x: math.log(x))
def log(x: float) -> float:
    """The natural logarithm."""
    return np.float64(math.log(x)) if x > 0 else np.log(x)
