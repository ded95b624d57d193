"""Calls from a script into Python: the quantlets, and the functions that a user supplies."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._input.checks import as_floats
from quantlets._arguments import model_from, refuse_layers, series
from quantlets._stacks import readings, unpacked, varying_model
from quantlets.xpl._values import (
    UNKNOWN,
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
    trimmed,
    with_axes,
)


def _meant(name: str, value: Value) -> Value:
    """The paper passes epscontnorm's whole result for the errors."""
    is_whole = name in ("ErrX", "ErrY")
    return (
        readable(value["X"]) if is_whole and isinstance(value, Record) and "X" in value else value
    )


def _to_quantlet(name: str, value: Value) -> Any:
    value = _meant(name, value)
    try:
        data = trimmed(numbers(value))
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


def _check_stacks(arguments: dict[str, Any]) -> None:
    """The same for the `gkal` quantlets."""
    shapes = {name: (*np.shape(value), 1, 1, 1) for name, value in arguments.items()}
    times = shapes["Y"][1]
    if "M" in shapes:
        check_size((*shapes["M"][:2], times))
        return
    lengths = [shapes[k][0] for k in shapes if k not in ("Y", "da", "Za", "Ha")]
    states = max([1, *lengths, *(shapes[k][1] for k in ("mu", "Za") if k in shapes)])
    check_size((states, states + 1, times + 1))
    if shapes.keys() & {"da", "Za", "Ha"}:
        sensors = shapes.get("Za", shapes["Y"])[0]
        layers = times if "gkalfilOut" in shapes else shapes.get("Ha", (1, 1, 1))[2]
        check_size((sensors, max(sensors, states), layers))


def call_quantlet(quantlet: Callable[..., Any], names: list[str], *values: Value) -> Any:
    arguments = {k: _to_quantlet(k, value) for k, value in zip(names, values, strict=False)}
    if "Y" in arguments:
        _check_stacks(arguments)
    else:
        _check_work(arguments)
    if names[1:] == ["n"]:  # the moments expand their arguments, and NumPy starts at the last axis
        axes = max(map(np.ndim, arguments.values()))
        arguments = {name: with_axes(np.asarray(v), axes) for name, v in arguments.items()}
    result = quantlet(*arguments.values())
    return result if result is None or isinstance(result, tuple) else from_python(result)


def check_model(passed: dict[str, Value]) -> None:
    """Raise what a quantlet would say of the model and the series among its known arguments."""
    given = {name: value for name, value in passed.items() if _meant(name, value) is not UNKNOWN}
    arguments = {name: _to_quantlet(name, value) for name, value in given.items()}
    if "Ta" in passed:
        _check_varying_model(arguments, is_complete=len(given) == len(passed))
    elif {"Sig", "H", "F", "Q", "R"} <= given.keys():
        model = model_from(*(arguments.get(k, 0) for k in ("mu", "Sig", "H", "F", "Q", "R")))
        if "y" in arguments:
            series("y", arguments["y"], model.obs_dim)
    else:
        for name in ("Sig", "H", "F", "Q", "R"):
            refuse_layers(name, np.asarray(arguments.get(name, 0)))


def _check_varying_model(arguments: dict[str, Any], *, is_complete: bool) -> None:
    if not is_complete and np.shape(arguments.get("Za", 0))[:2] in ((), (1, 1)):
        arguments.pop("Za", None)  # a scalar fits if N = K, and what is unknown may decide those
    _check_stacks({"Y": 0} | arguments)
    table = readings(arguments.pop("Y")) if "Y" in arguments else None
    filtered = arguments.pop("gkalfilOut", None)
    states = None if filtered is None else unpacked(filtered, table)[0].shape[1]
    varying_model(table, states, **arguments)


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
