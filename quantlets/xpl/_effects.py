"""The built-in functions that reach variables, files and other scripts."""

import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from kalmanlib._errors import InputError, warn
from kalmanlib._input.checks import Array
from kalmanlib._output.atomic import atomic_path
from quantlets import read
from quantlets.xpl import _limits as limits
from quantlets.xpl._parser import load
from quantlets.xpl._precedence import precedence_warnings
from quantlets.xpl._runtime import Runtime, Scope
from quantlets.xpl._source import unknown
from quantlets.xpl._texts import file_lines
from quantlets.xpl._values import (
    Record,
    Unset,
    Value,
    array,
    check_size,
    describe,
    from_python,
    is_one_text,
    make_record,
    numbers,
    readable,
    text,
    trimmed,
)

# These take a variable's name, which may also be written without its quotes.
TAKE_A_NAME = ("putglobal", "getglobal", "exist", "existglobal")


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


def _share(scope: Scope, kind: str, key: str) -> Value:
    if key not in scope.variables:
        raise InputError(unknown(kind, key, scope.variables))
    scope.unshared.discard(key)
    return readable(scope.variables[key])


def _putglobal(runtime: Runtime, name: Value) -> None:
    key = text(name, "the name")
    runtime.globals.variables[key] = _share(runtime.scope, "variable", key)
    runtime.globals.unshared.discard(key)


def _getglobal(runtime: Runtime, name: Value) -> Value:
    return _share(runtime.globals, "global variable", text(name, "the name"))


def _is_set(scope: Scope, name: Value) -> Array:
    value = scope.variables.get(text(name, "the name"))
    return from_python(value is not None and not isinstance(value, Unset))


def _complaint(condition: Value, message: Value) -> str | None:
    data = numbers(condition)
    if np.isnan(data).any():
        raise InputError("the condition holds NaN")
    return " ".join(map(str, array(message).ravel(order="F")[:20])) if data.any() else None


def _error(condition: Value, message: Value) -> None:
    if (complaint := _complaint(condition, message)) is not None:
        raise InputError(complaint)


def _warning(condition: Value, message: Value) -> None:
    if (complaint := _complaint(condition, message)) is not None:
        warn(complaint)


def _read(runtime: Runtime, file: Value) -> Array:
    data = from_python(read(runtime.folders.to_read(text(file, "the file name"))))
    check_size(data.shape)
    return data


def _appends(mode: Value | None) -> bool:
    word = "w" if mode is None else array(mode).item().lower() if is_one_text(mode) else None
    if word not in ("", "w", "write", "a", "append"):
        warn('write ignores the mode, and replaces the file; the modes are "w" and "a"')
    return word in ("a", "append")


def _write(
    runtime: Runtime, x: Value, file: Value, mode: Value | None = None, format: Value | None = None
) -> None:
    data, appends = trimmed(array(x)), _appends(mode)
    if data.ndim > 2:
        raise InputError(f"expected a matrix, got {describe(data)}")
    path = runtime.folders.to_write(text(file, "the file name"))
    with atomic_path(path) as scratch:
        if appends and path.exists():
            shutil.copyfile(path, scratch)
        with open(scratch, "a", encoding="utf-8", errors="replace") as stream:
            size = stream.tell()
            for line in file_lines(data, format):
                size += stream.write(line)
                if size > limits.WRITTEN_BYTES:
                    raise InputError(f"a written file may have {limits.WRITTEN_BYTES:,} bytes")


def _load_procedures(runtime: Runtime, name: str, beside: Path | None = None) -> None:
    """Of the other statements in the file, only its own calls of func are followed."""
    path = runtime.folders.to_read(name, ".xpl", beside)
    if (key := path.resolve()) not in runtime.loaded:
        script = runtime.loaded[key] = load(path)
        for message in precedence_warnings(script):
            warn(message)
        for call in (node.parts[0] for node in script.body if node.kind == "print"):
            if call.text == "func" and [part.kind for part in call.parts] == ["string"]:
                _load_procedures(runtime, call.parts[0].text[1:-1], path.parent)
    runtime.define(runtime.loaded[key])
    if runtime.loaded[key].mistakes:
        raise runtime.loaded[key].mistakes[0]


def _func(runtime: Runtime, file: Value) -> None:
    _load_procedures(runtime, text(file, "the file name"))


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "library": _library,
    "list": _list,
    "putglobal": _putglobal,
    "getglobal": _getglobal,
    "exist": lambda runtime, name: _is_set(runtime.scope, name),
    "existglobal": lambda runtime, name: _is_set(runtime.globals, name),
    "error": _error,
    "warning": _warning,
    "read": _read,
    "write": _write,
    "func": _func,
}
