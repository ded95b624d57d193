"""Calls from a script into Python: the quantlets, and the functions that a user supplies."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from kalmanlib._checks import as_floats
from kalmanlib._errors import InputError
from quantlets._arguments import model_from, series
from quantlets.xpl._values import (
    Display,
    Record,
    Unset,
    Value,
    array,
    check_size,
    from_python,
    make_record,
    numbers,
    readable,
    text_column,
    with_axes,
)


def _to_quantlet(name: str, value: Value) -> Any:
    # The paper passes epscontnorm's whole result for the errors.
    if isinstance(value, Record) and name in ("ErrX", "ErrY") and "X" in value:
        value = readable(value["X"])
    try:
        data = numbers(value)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    if data.size != 1:
        return data
    number = data.item()
    return int(number) if number.is_integer() and abs(number) < 2**53 else number


def _check_work(arguments: dict[str, Any]) -> None:
    """Refuse a call whose results would be too large, before they are made."""
    sizes = {k: v for k, v in arguments.items() if np.ndim(v) == 0 and 1 <= v < math.inf}
    steps = len(arguments["y"]) if np.ndim(arguments.get("y", 0)) else sizes.get("T", 1)
    models = ("H", "F", "Cid", "mid")
    width = max(max(np.shape(arguments.get(k, 0))[-2:], default=1) for k in models)
    has_covariances = "Sig" in arguments
    check_size((int(steps), width, *[width] * has_covariances))
    check_size((int(sizes.get("N", 1)),))
    check_size((int(sizes.get("p", 1)),) * 2)


def call_quantlet(quantlet: Callable[..., Any], names: list[str], *values: Value) -> Any:
    arguments = {k: _to_quantlet(k, value) for k, value in zip(names, values, strict=False)}
    _check_work(arguments)
    result = quantlet(*arguments.values())
    return result if result is None or isinstance(result, tuple) else from_python(result)


def check_model(given: dict[str, Value]) -> None:
    """Raise what a quantlet would say of the model and the series among its arguments."""
    if {"Sig", "H", "F", "Q", "R"} <= given.keys():
        arguments = {name: _to_quantlet(name, value) for name, value in given.items()}
        model = model_from(*(arguments.get(k, 0) for k in ("mu", "Sig", "H", "F", "Q", "R")))
        if "y" in arguments:
            series("y", arguments["y"], model.obs_dim)


def to_python(value: Value, convert: Callable[[np.ndarray | Display], Any]) -> Any:
    """A value without its look and its unset members, and with `convert` applied to the rest."""
    if isinstance(value, Record):
        members = ((k, v) for k, v in value.items() if not isinstance(v, Unset))
        return Record({name: to_python(member, convert) for name, member in members})
    return convert(value if isinstance(value, Display) else array(value))


def _as_argument(value: np.ndarray | Display) -> Any:
    data = array(value)
    return data.flat[0] if data.size == 1 else data.copy()


def _to_value(result: Any) -> Value:
    """What Python returned, as a value of the script's own."""
    if isinstance(result, tuple):
        names = getattr(result, "_fields", [f"el{i + 1}" for i in range(len(result))])
        result = dict(zip(names, result, strict=True))
    if isinstance(result, Mapping):
        return make_record((str(name), _to_value(member)) for name, member in result.items())
    if isinstance(result, str | list) or np.asarray(result).dtype.kind in "UO":
        entries = np.asarray(result, dtype=object)
        if entries.size and all(isinstance(entry, str) for entry in entries.flat):
            check_size(entries.shape, entries)
            return with_axes(text_column(list(map(str, entries.flat))).reshape(entries.shape), 2)
    check_size(np.shape(result))
    return from_python(np.array(as_floats("the result", result)))


def call_supplied(function: Callable[..., Any], *values: Value) -> Value | None:
    arguments = [to_python(value, _as_argument) for value in values]
    try:
        result = function(*arguments)
        return None if result is None else _to_value(result)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{type(error).__name__}: {error}") from error
