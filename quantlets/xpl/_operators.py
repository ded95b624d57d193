"""Operators and indexing. Axes are matched from the first on, unlike NumPy's."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array
from quantlets.xpl._values import (
    Masked,
    Value,
    array,
    check_alike,
    check_size,
    is_text,
    numbers,
    scalar,
    short,
    size_text,
    snapped,
    trimmed,
    with_axes,
)

_ELEMENTWISE: dict[str, Callable[[Any, Any], Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "==": np.equal,
    "!=": np.not_equal,
    "<>": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "&&": np.logical_and,
    "||": np.logical_or,
}
_JOIN_TEXTS = np.frompyfunc(lambda first, second: short(first + second), 2, 1)
# These turn NaN into an ordinary 0 or 1.
TESTS = {
    dot + operator
    for operator in ("==", "!=", "<>", "<", "<=", ">", ">=", "&&", "||", "!")
    for dot in ("", ".")
}


def _misfit(operator: str, *operands: np.ndarray) -> InputError:
    sizes = " and ".join(size_text(operand.shape) for operand in operands)
    return InputError(f"sizes {sizes} do not fit {operator!r}")


def expanded(first: Sequence[int], second: Sequence[int]) -> tuple[int, ...] | None:
    """The sizes once axes of length 1 are expanded; None if they do not fit."""
    pairs = list(zip(first, second, strict=True))
    if any(a != b and 1 not in (a, b) for a, b in pairs):
        return None
    return tuple(b if a == 1 else a for a, b in pairs)


def _elementwise(operator: str, left: np.ndarray, right: np.ndarray) -> Array:
    if left.shape != right.shape:
        left, right = with_axes(left, right.ndim), with_axes(right, left.ndim)
        shape = expanded(left.shape, right.shape)
        if shape is None:
            raise _misfit(operator, left, right)
        check_size(shape, left)
    if operator == "+" and is_text(left):
        return _JOIN_TEXTS(left, right)
    return _ELEMENTWISE[operator.lstrip(".")](left, right).astype(float, copy=False)


def layers_first(data: Array) -> Array:
    """Move rows and columns to the end, where NumPy's linear algebra wants them."""
    return data if data.ndim == 2 else np.moveaxis(data, (0, 1), (-2, -1))


def layers_last(data: np.ndarray) -> Array:
    return data if data.ndim == 2 else np.moveaxis(data, (-2, -1), (0, 1))


def _product(left: Array, right: Array) -> Array:
    if (1, 1) in (left.shape[:2], right.shape[:2]):
        return _elementwise("*", left, right)
    left, right = with_axes(left, right.ndim), with_axes(right, left.ndim)
    layers = expanded(left.shape[2:], right.shape[2:])
    if layers is None or left.shape[1] != right.shape[0]:
        error = _misfit("*", left, right)
        if layers is not None and left.shape[1] == right.shape[1]:
            raise InputError(f"{error}; is a transpose (') missing?")
        raise error
    check_size((left.shape[0], right.shape[1], *layers))
    return layers_last(layers_first(left) @ layers_first(right))


def concatenate(operator: str, *values: Value) -> np.ndarray:
    """Join columns for "~", and stack rows otherwise."""
    axis = int(operator == "~")
    axes = max(array(value).ndim for value in values)
    parts = [with_axes(array(value), axes) for value in values]
    shape = list(parts[0].shape)
    for part in parts[1:]:
        check_alike(parts[0], part)
        if any(part.shape[i] != shape[i] for i in range(axes) if i != axis):
            raise _misfit(operator, parts[0], part)
        shape[axis] += part.shape[axis]
    check_size(tuple(shape), parts[0])
    return np.concatenate(parts, axis)


def _range(left: Value, right: Value) -> Array:
    first, last = scalar(left, "the start of ':'"), scalar(right, "the end of ':'")
    if not math.isfinite(last - first):
        raise InputError("the ends of ':' must be finite")
    length = math.floor(abs(last - first) + 1e-10) + 1
    check_size((length, 1))
    return (first + math.copysign(1, last - first) * np.arange(length, dtype=float))[:, None]


def binary(operator: str, left: Value, right: Value) -> np.ndarray:
    """Apply a binary operator."""
    if operator in ("|", "~"):
        return concatenate(operator, left, right)
    if operator == ":":
        return _range(left, right)
    if operator == "*":
        return _product(numbers(left), numbers(right))
    left, right = array(left), array(right)
    if left.dtype == right.dtype and operator.lstrip(".") in ("==", "!=", "<>", "+"):
        return _elementwise(operator, left, right)
    return _elementwise(operator, numbers(left), numbers(right))


def unary(operator: str, value: Value) -> Array:
    """Apply a prefix operator."""
    data = numbers(value)
    if operator == "!":
        return (data == 0).astype(float)
    return -data if operator == "-" else data


def transpose(value: Value) -> np.ndarray:
    return np.swapaxes(array(value), 0, 1)


def has_nan(value: Value) -> bool:
    data = value.data if isinstance(value, Masked) else value
    if not isinstance(data, np.ndarray) or is_text(data):
        return False
    return math.isnan(data.item()) if data.size == 1 else bool(np.isnan(data).any())


def _positions(subscript: Value | None, length: int, axis: int) -> slice | np.ndarray:
    if subscript is None:
        return slice(None)
    wanted = numbers(subscript).ravel(order="F")
    if wanted.size == 1 and (one := wanted.item()).is_integer() and 1 <= one <= length:
        return slice(int(one) - 1, int(one))
    wanted = snapped(wanted)
    valid = (wanted >= 1) & (wanted <= length) & (wanted == np.floor(wanted))
    if not valid.all():
        name = ("row", "column")[axis] if axis < 2 else f"axis {axis + 1}"
        raise InputError(
            f"{name} index {wanted[~valid][0]:.15g} is not a whole number from 1 to {length}"
        )
    return wanted.astype(np.intp) - 1


def _selection(
    data: np.ndarray, subscripts: Sequence[Value | None]
) -> tuple[np.ndarray, tuple[Any, ...], tuple[int, ...]]:
    """A view of `data` with enough axes, NumPy's index into it, and the shape that it selects."""
    check_size((1,) * len(subscripts))
    data = with_axes(data, len(subscripts))
    padded = [*subscripts, *[None] * (data.ndim - len(subscripts))]
    key = [_positions(s, data.shape[axis], axis) for axis, s in enumerate(padded)]
    if all(isinstance(part, slice) for part in key):
        return data, tuple(key), data[tuple(key)].shape
    lists = [
        np.arange(length)[part] if isinstance(part, slice) else part
        for length, part in zip(data.shape, key, strict=True)
    ]
    shape = tuple(map(len, lists))
    check_size(shape, data)
    return data, np.ix_(*lists), shape


def select(value: Value, *subscripts: Value | None) -> np.ndarray:
    """``x[i, j]`` as a new array. A subscript that is None, or left off, takes the whole axis."""
    data, key, _ = _selection(array(value), subscripts)
    return trimmed(data[key].copy())


def store(target: Value, value: Value, *subscripts: Value | None) -> None:
    """``x[i, j] = value``, in place."""
    data, key, shape = _selection(array(target), subscripts)
    new = with_axes(trimmed(array(value)), len(shape))
    check_alike(data, new)
    if new.ndim > len(shape) or expanded(new.shape, shape) != shape:
        raise InputError(f"size {size_text(new.shape)} does not fit into {size_text(shape)}")
    data[key] = new


def replaced(target: Value, value: Value, *subscripts: Value | None) -> Value:
    """``x[i, j] = value``, in a copy that keeps its look."""
    data = array(target).copy()
    store(data, value, *subscripts)
    return Masked(data, target.look) if isinstance(target, Masked) else data
