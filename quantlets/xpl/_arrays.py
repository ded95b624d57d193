"""The built-in functions that build and rearrange arrays, or work on each element."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from kalmanlib._errors import InputError, warn
from kalmanlib._input.checks import Array, as_count
from quantlets.xpl._layers import by_layer
from quantlets.xpl._operators import concatenate, transpose
from quantlets.xpl._values import (
    Value,
    array,
    check_size,
    count,
    describe,
    from_python,
    matrix,
    numbers,
    scalar,
    shape_from,
    size_text,
    trimmed,
    with_axes,
)

_ELEMENTWISE: dict[str, Callable[[Array], Array]] = {
    **{name: getattr(np, name) for name in ("abs", "sign", "floor", "ceil", "sqrt", "exp")},
    **{name: getattr(np, name) for name in ("log", "log10", "sin", "cos", "tan", "atan")},
    "isNaN": lambda x: np.isnan(x).astype(float),
    "pdfn": lambda x: np.exp(-0.5 * x * x) / math.sqrt(2 * math.pi),
    "cdfn": special.ndtr,
    "qfn": special.ndtri,
}


def _elementwise(function: Callable[[Array], Array]) -> Callable[[Value], Array]:
    return lambda x: function(numbers(x))


def _round(x: Value, digits: Value | None = None) -> Array:
    """Halves go away from zero, as in C."""
    places = 0 if digits is None else scalar(digits, "digits")
    scale = 10.0 ** as_count("digits", places, at_least=-300, at_most=300)
    data = numbers(x)
    fraction, whole = np.modf(data * scale)
    return np.where(np.abs(whole) < 2**52, (whole + np.trunc(2 * fraction)) / scale, data)


def _aseq(start: Value, length: Value, step: Value | None = None) -> Array:
    stride = 1.0 if step is None else scalar(step, "the step")
    return from_python(scalar(start, "the start") + stride * np.arange(count(length, "the length")))


def _vec(x: Value, *more: Value) -> np.ndarray:
    return concatenate("|", *(array(value).reshape((-1, 1), order="F") for value in (x, *more)))


def _dim(x: Value) -> Array:
    shape = trimmed(array(x)).shape
    return from_python(shape[:1] if shape[1:] == (1,) else shape)


def _reshape(x: Value, sizes: Value) -> np.ndarray:
    data, lengths = array(x), numbers(sizes).ravel(order="F")
    check_size((1,) * len(lengths))
    shape = shape_from(*map(from_python, lengths))
    if np.prod(shape) != data.size:
        raise InputError(f"{data.size} elements do not fill size {size_text(shape)}")
    return with_axes(data.reshape(shape, order="F"), 2)


def _paf(x: Value, condition: Value) -> np.ndarray:
    data, keep = array(x), matrix(condition)
    if keep.shape != (len(data), 1):
        raise InputError(f"the condition must be a column of {len(data)}, got {describe(keep)}")
    if np.isnan(keep).any():
        raise InputError("the condition holds NaN")
    return data[keep[:, 0] != 0]


def _sort(x: Value, columns: Value | None = None) -> Array:
    data = matrix(x)
    wanted = [1.0] if columns is None else numbers(columns).ravel(order="F").tolist()
    if not 0 < len(wanted) <= data.shape[1]:
        raise InputError(f"expected 1 to {data.shape[1]} columns to sort by, got {len(wanted)}")
    if wanted == [0]:
        keys, ordered = data, np.sort(data, axis=0)
    else:
        positions = [count(from_python(abs(c)), "the column", data.shape[1]) - 1 for c in wanted]
        keys = data[:, positions] * np.sign(wanted)
        ordered = data[np.lexsort(keys.T[::-1])]
    if np.isnan(keys).any():
        warn("sort meets NaN, and puts it last")
    return ordered


FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _elementwise(function) for name, function in _ELEMENTWISE.items()},
    "round": _round,
    "rows": lambda x: from_python(array(x).shape[0]),
    "cols": lambda x: from_python(array(x).shape[1]),
    "dim": _dim,
    "matrix": lambda n, *sizes: from_python(np.ones(shape_from(n, *sizes))),
    "unit": lambda p: np.eye(shape_from(p, p)[0]),
    "aseq": _aseq,
    "trans": transpose,
    "vec": _vec,
    "reshape": _reshape,
    "paf": _paf,
    "sort": by_layer(_sort),
}
