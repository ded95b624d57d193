"""The table of everything that a script can call."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

import quantlets
from kalmanlib._atomic import atomic_path
from kalmanlib._checks import Array
from kalmanlib._errors import InputError
from quantlets.xpl import _graphics as graphics
from quantlets.xpl import _limits as limits
from quantlets.xpl._arrays import ARRAY_FUNCTIONS, shape_from
from quantlets.xpl._folders import Folders
from quantlets.xpl._source import Node, unknown
from quantlets.xpl._values import (
    Display,
    Record,
    Value,
    check_size,
    from_python,
    make_record,
    matrix,
    numbers,
    text,
)

CONSTANTS = {"pi": math.pi, "Inf": math.inf, "NaN": math.nan}


@dataclass
class Runtime:
    """What the few built-ins with side effects may touch."""

    folders: Folders
    displays: list[Display] = field(default_factory=list)
    globals: dict[str, Value] = field(default_factory=dict)
    variables: dict[str, Value] = field(default_factory=dict)
    call: Node = field(default_factory=lambda: Node("call", "", 1, 1))


class Builtin(NamedTuple):
    function: Callable[..., Value | None]
    parameters: list[inspect.Parameter]
    takes_runtime: bool


def _library(name: Value) -> None:
    """Everything is loaded already."""
    text(name, "the library's name")


def _list(runtime: Runtime, first: Value, *more: Value) -> Record:
    names: list[str] = []
    for number, node in enumerate(runtime.call.parts, 1):
        is_named = node.kind in ("name", "member") and node.text not in names
        names.append(node.text if is_named else f"el{number}")
    if len(set(names)) < len(names):
        raise InputError("two members would have the same name")
    return make_record(zip(names, (first, *more), strict=True))


def _putglobal(runtime: Runtime, name: Value) -> None:
    node = runtime.call.parts[0]
    is_text = isinstance(name, np.ndarray) and name.dtype.kind == "O"
    key = node.text if node.kind == "name" and not is_text else text(name, "the name")
    if key not in runtime.variables:
        raise InputError(unknown("variable", key, runtime.variables))
    runtime.globals[key] = runtime.variables[key]


def _getglobal(runtime: Runtime, name: Value) -> Value:
    key = text(name, "the name")
    if key not in runtime.globals:
        raise InputError(unknown("global variable", key, runtime.globals))
    return runtime.globals[key]


def _read(runtime: Runtime, file: Value) -> Array:
    data = from_python(quantlets.read(runtime.folders.to_read(text(file, "the file name"))))
    check_size(data.shape)
    return data


def _write(runtime: Runtime, x: Value, file: Value) -> None:
    data = matrix(x)
    path = runtime.folders.to_write(text(file, "the file name"))
    with atomic_path(path) as scratch, open(scratch, "w", encoding="ascii") as stream:
        for row in data:
            line = " ".join(map(repr, row.tolist()))
            stream.write(line.replace("nan", "NaN").replace("inf", "Inf") + "\n")


def _createdisplay(runtime: Runtime, rows: Value, columns: Value) -> Display:
    if len(runtime.displays) == limits.DISPLAYS:
        raise InputError(f"a script may create {limits.DISPLAYS} displays")
    runtime.displays.append(graphics.new_display(rows, columns))
    return runtime.displays[-1]


def _random(draw: Callable[..., Array]) -> Callable[..., Array]:
    return lambda n, *sizes: from_python(draw(*shape_from((n, *sizes))))


def _to_quantlet(name: str, value: Value) -> Any:
    # The paper passes epscontnorm's whole result for the errors.
    if isinstance(value, Record) and name in ("ErrX", "ErrY") and "X" in value:
        value = value["X"]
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
    width = max((max(np.shape(arguments.get(k, 0))[-2:], default=1) for k in models), default=1)
    has_covariances = "Sig" in arguments
    check_size((int(steps), width, *[width] * has_covariances))
    check_size((int(sizes.get("N", 1)),))
    check_size((int(sizes.get("p", 1)),) * 2)


def _call_quantlet(quantlet: Callable[..., Any], names: list[str], *values: Value) -> Value | None:
    arguments = {k: _to_quantlet(k, value) for k, value in zip(names, values, strict=False)}
    _check_work(arguments)
    result = quantlet(*arguments.values())
    if isinstance(result, tuple) and hasattr(result, "_fields"):
        return Record(zip(result._fields, map(from_python, result), strict=True))
    return None if result is None else from_python(result)


def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    parameters = inspect.signature(function).parameters.values()
    return [p for p in parameters if p.kind not in (p.KEYWORD_ONLY, p.VAR_KEYWORD)]


@cache
def builtins() -> dict[str, Builtin]:
    """Every name that a script can call, besides its own procedures."""
    table = {}
    for name in quantlets.__all__:
        if inspect.isfunction(quantlet := getattr(quantlets, name)):
            parameters = _parameters(quantlet)
            call = partial(_call_quantlet, quantlet, [p.name for p in parameters])
            table[name] = Builtin(call, parameters, False)
    plain: dict[str, Callable[..., Any]] = {
        **ARRAY_FUNCTIONS,
        "library": _library,
        "normal": _random(quantlets.normal),
        "uniform": _random(quantlets.uniform),
        "setmask": graphics.setmask,
        "setmaskp": graphics.setmaskp,
        "show": graphics.show,
        "setgopt": graphics.setgopt,
    }
    table |= {name: Builtin(f, _parameters(f), False) for name, f in plain.items()}
    for effect in (_list, _putglobal, _getglobal, _read, _write, _createdisplay):
        table[effect.__name__[1:]] = Builtin(effect, _parameters(effect)[1:], True)
    return table


def wrong_count(call: Node, procedures: Mapping[str, Node]) -> str | None:
    """What is wrong with the number of arguments in a call of a known function, if anything."""
    given = len(call.parts)
    if call.text in procedures:
        names = [name.text for name in procedures[call.text].parts[1].parts]
        least, most = len(names), float(len(names))
    else:
        parameters = builtins()[call.text].parameters
        names = ["..." if p.kind == p.VAR_POSITIONAL else p.name for p in parameters]
        least = sum(p.default is p.empty for p in parameters) - ("..." in names)
        most = math.inf if "..." in names else len(names)
    if least <= given <= most:
        return None
    wanted = f"{least} or more" if most == math.inf else f"{least} to {most:g}"
    wanted = str(least) if least == most else wanted
    return f"{call.text}({', '.join(names)}) takes {wanted} argument(s), got {given}"
