"""The built-in functions that summarise columns."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from kalmanlib._errors import InputError, warn
from kalmanlib._input.checks import Array
from quantlets.xpl import _limits as limits
from quantlets.xpl._layers import by_layer
from quantlets.xpl._printing import spelled
from quantlets.xpl._values import (
    Value,
    array,
    check_size,
    count,
    describe,
    from_python,
    is_text,
    matrix,
    numbers,
    text_column,
    trimmed,
    with_axes,
)


def _filled(data: Array, axis: int = 0) -> Array:
    if not data.shape[axis]:
        raise InputError("the array is empty")
    return data


def _along_axis(
    function: Callable[..., Any], *, may_be_empty: bool = False
) -> Callable[..., Array]:
    def apply(x: Value, axis: Value | None = None) -> Array:
        along = 0 if axis is None else count(axis, "the axis", limits.AXES) - 1
        data = with_axes(numbers(x), along + 1)
        result = function(data if may_be_empty else _filled(data, along), axis=along)
        return trimmed(result if result.ndim == data.ndim else np.expand_dims(result, along))

    return apply


def _central_moment(order: int, data: Array, axis: int) -> Array:
    return np.mean((data - data.mean(axis, keepdims=True)) ** order, axis)


def _variance(data: Array, axis: int) -> Array:
    return _central_moment(2, data, axis) * data.shape[axis] / (data.shape[axis] - 1)


def _standardised_moment(order: int, data: Array, axis: int) -> Array:
    return _central_moment(order, data, axis) / _central_moment(2, data, axis) ** (order / 2)


def _mad(data: Array, axis: int) -> Array:
    """The median absolute deviation, scaled to estimate a normal's standard deviation."""
    distances = np.abs(data - np.median(data, axis, keepdims=True))
    return np.median(distances, axis) / special.ndtri(0.75)


def _position(find: Callable[..., Any], data: Array, axis: int) -> Array:
    return np.where(np.isnan(data).any(axis), np.nan, find(data, axis) + 1)


def _quantile(x: Value, alpha: Value) -> Array:
    data, levels = _filled(matrix(x)), numbers(alpha).ravel(order="F")
    if not ((levels >= 0) & (levels <= 1)).all():
        raise InputError("alpha must lie between 0 and 1")
    check_size((len(levels), data.shape[1]))
    # NumPy's own interpolation turns an infinite neighbour into NaN.
    ordered, places = np.sort(data, axis=0), levels * (len(data) - 1)
    low, high = ordered[np.floor(places).astype(int)], ordered[np.ceil(places).astype(int)]
    share = (places % 1)[:, None]
    between = np.where(low == high, low, (1 - share) * low + share * high)
    return np.where(np.isnan(data).any(axis=0), np.nan, between)


def _rank(name: str, ties: str, x: Value) -> Array:
    from scipy.stats import rankdata  # slow to load

    data = numbers(x)
    if np.isnan(data).any():
        warn(f"{name} meets NaN, and ranks the other values without it")
    return rankdata(data, ties, axis=0, nan_policy="omit").astype(float) if data.size else data


def _between_columns(function: Callable[..., Any]) -> Callable[[Value], Array]:
    def apply(x: Value) -> Array:
        data = matrix(x)
        if len(data) < 2 or not data.size:
            raise InputError(f"expected two rows or more, got {describe(data)}")
        check_size((data.shape[1], data.shape[1]))
        return from_python(function(data, rowvar=False))

    return apply


def _summarize(x: Value, names: Value | None = None) -> np.ndarray:
    data = _filled(matrix(x))
    check_size((data.shape[1] + 1, 1), from_python(""))
    labels = [f"X{number + 1}" for number in range(data.shape[1])]
    if names is not None and is_text(names) and array(names).size == len(labels):
        labels = array(names).ravel(order="F").tolist()
    elif names is not None:
        warn(f"summarize ignores the names: expected {len(labels)} text(s), got {describe(names)}")
    columns = {
        "Minimum": data.min(axis=0),
        "Maximum": data.max(axis=0),
        "Mean": data.mean(axis=0),
        "Median": np.median(data, axis=0),
        "Std.Dev.": np.sqrt(_variance(data, 0)),
    }
    width = max(map(len, labels), default=0)
    lines = [" " * width + "".join(f"{title:>13}" for title in columns)]
    for name, *row in zip(labels, *columns.values(), strict=True):
        lines.append(name.ljust(width) + spelled("".join(f"{value:13.5g}" for value in row)))
    return text_column(lines)


FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{
        name: _along_axis(getattr(np, name), may_be_empty=True)
        for name in ("sum", "prod", "cumsum", "cumprod")
    },
    **{name: _along_axis(getattr(np, name)) for name in ("max", "min", "mean", "median")},
    "var": _along_axis(_variance),
    "mad": _along_axis(_mad),
    "skewness": _along_axis(partial(_standardised_moment, 3)),
    "kurtosis": _along_axis(partial(_standardised_moment, 4)),
    "maxind": _along_axis(partial(_position, np.argmax)),
    "minind": _along_axis(partial(_position, np.argmin)),
    "quantile": by_layer(_quantile),
    "rank": partial(_rank, "rank", "average"),
    "maxrank": partial(_rank, "maxrank", "max"),
    "cov": by_layer(_between_columns(np.cov)),
    "corr": by_layer(_between_columns(np.corrcoef)),
    "summarize": _summarize,
}
