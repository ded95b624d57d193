"""The built-in functions on arrays."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from kalmanlib._checks import Array
from kalmanlib._errors import InputError
from quantlets.xpl import _limits as limits
from quantlets.xpl._operators import layers_first, layers_last
from quantlets.xpl._values import (
    Value,
    array,
    check_size,
    count,
    describe,
    from_python,
    matrix,
    numbers,
    size_text,
    text,
    trimmed,
    with_axes,
)

_CONVERSION = re.compile(r"%(?:%|[-+ 0#]{0,5}\d{0,2}(?:\.\d{0,2})?l?([dieEfgGs]))|%")


def _elementwise(function: Callable[[Array], Array]) -> Callable[[Value], Array]:
    return lambda x: function(numbers(x))


def _along_axis(function: Callable[..., Array], *, reduces: bool) -> Callable[..., Array]:
    def apply(x: Value, axis: Value | None = None) -> Array:
        along = 0 if axis is None else count(axis, "the axis", limits.AXES) - 1
        data = with_axes(numbers(x), along + 1)
        if not data.shape[along] and function in (np.max, np.min, np.mean):
            raise InputError("the array is empty")
        return trimmed(function(data, axis=along, **({"keepdims": True} if reduces else {})))

    return apply


def shape_from(sizes: tuple[Value, ...]) -> tuple[int, ...]:
    """The shape that a function's arguments ask for."""
    shape = tuple(count(size, "a size") for size in sizes)
    check_size(shape)
    return shape


def _matrix(n: Value, *sizes: Value) -> Array:
    return from_python(np.ones(shape_from((n, *sizes))))


def _unit(p: Value) -> Array:
    return np.eye(shape_from((p, p))[0])


def _vec(x: Value, *more: Value) -> np.ndarray:
    parts = [array(value) for value in (x, *more)]
    if any(part.dtype != parts[0].dtype for part in parts):
        raise InputError("cannot put text and numbers into one array")
    check_size((sum(part.size for part in parts), 1), parts[0])
    return np.concatenate([part.ravel(order="F") for part in parts])[:, None]


def _dim(x: Value) -> Array:
    shape = trimmed(array(x)).shape
    return from_python(shape[:1] if shape[1:] == (1,) else shape)


def _reshape(x: Value, sizes: Value) -> np.ndarray:
    data, lengths = array(x), numbers(sizes).ravel(order="F")
    check_size((1,) * len(lengths))
    shape = shape_from(tuple(map(from_python, lengths)))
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
    positions = [count(from_python(abs(c)), "the column", data.shape[1]) - 1 for c in wanted]
    return data[np.lexsort((data[:, positions] * np.sign(wanted)).T[::-1])]


def _finite(x: Value) -> Array:
    data = numbers(x)
    if not data.size or not np.isfinite(data).all():
        raise InputError("the matrix must be finite and not empty")
    return data


def _square(data: Array) -> Array:
    if data.shape[0] != data.shape[1]:
        raise InputError(f"expected a square matrix, got {describe(data)}")
    return layers_first(data)


def _inv(x: Value) -> Array:
    layers = _square(_finite(x))
    try:
        inverse = np.linalg.inv(layers)
    except np.linalg.LinAlgError:
        inverse = np.full_like(layers, np.inf)
    # Rounding hides most singular matrices from the solver. This measure of the condition does
    # not change with the units of the rows and columns.
    condition = np.abs(inverse * np.swapaxes(layers, -1, -2)).sum(axis=-1).max()
    if not condition < 0.1 / np.finfo(float).eps:
        raise InputError("the matrix is singular; ginv gives a generalised inverse")
    return layers_last(inverse)


def _diag(x: Value) -> Array:
    data = matrix(x)
    if 1 not in data.shape:
        raise InputError(f"expected a vector, got {describe(data)}; xdiag extracts a diagonal")
    check_size((data.size, data.size))
    return np.diag(data.ravel())


def _xdiag(x: Value) -> Array:
    return layers_last(np.diagonal(_square(numbers(x)), axis1=-2, axis2=-1)[..., None])


def _kron(x: Value, y: Value) -> Array:
    left, right = matrix(x), matrix(y)
    check_size((left.shape[0] * right.shape[0], left.shape[1] * right.shape[1]))
    return from_python(np.kron(left, right))


def _corr(x: Value) -> Array:
    data = matrix(x)
    if len(data) < 2 or not data.size:
        raise InputError(f"expected two rows or more, got {describe(data)}")
    check_size((data.shape[1], data.shape[1]))
    return from_python(np.corrcoef(data, rowvar=False))


def _special(name: str) -> Callable[[Value], Array]:
    def apply(x: Value) -> Array:
        from scipy import special  # slow to load, and seldom needed

        return getattr(special, name)(numbers(x))

    return apply


def _string(form: Value, *values: Value) -> np.ndarray:
    pattern = text(form, "the format")
    conversions = [match for match in _CONVERSION.finditer(pattern) if match[0] != "%%"]
    if not all(match[1] for match in conversions):
        raise InputError("the format may hold %d, %i, %e, %f, %g and %s, with widths up to 99")
    if len(conversions) != len(values):
        raise InputError(f"the format takes {len(conversions)} value(s), got {len(values)}")
    columns = [
        (array(value) if match[1] == "s" else numbers(value)).ravel(order="F")
        for match, value in zip(conversions, values, strict=True)
    ]
    lengths = {len(column) for column in columns} - {1}
    if len(lengths) > 1:
        raise InputError(f"the values have different lengths, {sorted(lengths)}")
    length = max(lengths, default=1)
    check_size((length, 1), array(form))
    result = np.empty((length, 1), dtype=object)
    for i in range(length):
        try:
            result[i] = line = pattern % tuple(column[i % len(column)] for column in columns)
        except (ValueError, OverflowError):
            raise InputError("%d and %i need finite numbers") from None
        if len(line) > limits.TEXT_LENGTH:
            raise InputError(f"a text may have {limits.TEXT_LENGTH:,} characters")
    return result


ARRAY_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{
        name: _elementwise(getattr(np, name))
        for name in ("abs", "sqrt", "log", "exp", "floor", "ceil", "sin", "cos")
    },
    **{
        name: _along_axis(getattr(np, name), reduces=not name.startswith("cum"))
        for name in ("sum", "prod", "max", "min", "mean", "cumsum", "cumprod")
    },
    "qfn": _special("ndtri"),
    "cdfn": _special("ndtr"),
    "rows": lambda x: from_python(array(x).shape[0]),
    "cols": lambda x: from_python(array(x).shape[1]),
    "dim": _dim,
    "matrix": _matrix,
    "unit": _unit,
    "vec": _vec,
    "reshape": _reshape,
    "paf": _paf,
    "sort": _sort,
    "inv": _inv,
    "ginv": lambda x: layers_last(np.linalg.pinv(layers_first(_finite(x)))),
    "diag": _diag,
    "xdiag": _xdiag,
    "kron": _kron,
    "corr": _corr,
    "string": _string,
}
