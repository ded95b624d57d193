"""The table of everything that a script can call."""

import inspect
import math
import re
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any

import quantlets
from kalmanlib._errors import InputError
from quantlets.gkallag import WHY_MISSING
from quantlets.xpl import _algebra, _arrays, _draws, _effects, _graphics, _series, _statistics
from quantlets.xpl._masks import IN_PLACE, setmask
from quantlets.xpl._python import call_quantlet, call_supplied
from quantlets.xpl._runtime import Builtin, Procedure, Runtime
from quantlets.xpl._source import Node, unknown, walk_all
from quantlets.xpl._texts import string

CONSTANTS = {"pi": math.pi, "Inf": math.inf, "NaN": math.nan}
_HOW_TO_SUPPLY = 'to supply it, use func("file") in the script or run(..., functions={...})'
_MOMENTS = ("ewinn", "ew2inn", "nmomnorm", "betnormF", "betnormE", "betnormV")
# What XploRe's help pages call the output of a quantlet that has only one.
_SINGLE_OUTPUTS = {
    **dict.fromkeys(("kfilter", "ksmoother"), ("fy",)),
    **dict.fromkeys(("kemitor", *_MOMENTS), ("y",)),
}


def _positional(signature: inspect.Signature) -> list[inspect.Parameter]:
    parameters = signature.parameters.values()
    return [p for p in parameters if p.kind not in (p.KEYWORD_ONLY, p.VAR_KEYWORD)]


def _described(function: Callable[..., Any], *, is_safe: bool = False) -> Builtin:
    """What a function's signature tells."""
    signature = inspect.signature(function)
    takes_runtime = "runtime" in signature.parameters
    result = signature.return_annotation
    outputs = () if result is None else getattr(result, "_fields", None)
    return Builtin(
        function, _positional(signature)[takes_runtime:], outputs, takes_runtime, is_safe
    )


@cache
def builtins() -> dict[str, Builtin]:
    """Every name that any script can call."""
    table = {}
    for name in (name for name in quantlets.__all__ if name != "gkallag"):
        quantlet = getattr(quantlets, name)
        entry = _described(quantlet, is_safe=quantlet.__name__ in ("gkalarray", *_MOMENTS))
        names = [parameter.name for parameter in entry.parameters]
        table[name] = entry._replace(
            function=partial(call_quantlet, quantlet, names),
            headings=entry.outputs or _SINGLE_OUTPUTS.get(quantlet.__name__, ()),
        )
    table |= {name: _described(function) for name, function in _draws.FUNCTIONS.items()}
    safe: dict[str, Callable[..., Any]] = {"string": string, "setmask": setmask, **IN_PLACE}
    for module in (_arrays, _algebra, _statistics, _series, _graphics, _effects):
        safe |= module.FUNCTIONS
    return table | {name: _described(f, is_safe=name != "write") for name, f in safe.items()}


def supplied(functions: Mapping[str, Callable[..., Any]] | None) -> dict[str, Builtin]:
    """The user's own functions."""
    if not isinstance(functions, Mapping | None):
        raise InputError(f"functions must map names to functions, got {type(functions).__name__}")
    table = {}
    for name, function in (functions or {}).items():
        if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII):
            raise InputError(f"functions: {name!r} is not a name that a script can call")
        if not callable(function):
            raise InputError(f"functions[{name!r}] must be callable, got {type(function).__name__}")
        try:
            signature = inspect.signature(function)
        except (TypeError, ValueError):  # some compiled functions have no signature
            signature = inspect.signature(lambda *_: None)
        table[name] = Builtin(partial(call_supplied, function), _positional(signature))
    return table


def _counts(function: Builtin | Procedure, given: int) -> tuple[list[str], int, float]:
    """The names of the arguments, and how few and how many a call may pass."""
    if isinstance(function, Builtin):
        parameters = function.parameters
        names = ["..." if p.kind == p.VAR_POSITIONAL else p.name for p in parameters]
        least = sum(p.default is p.empty for p in parameters) - ("..." in names)
        return names, least, math.inf if "..." in names else len(names)
    _, inputs, body = function.node.parts
    names = [name.text for name in inputs.parts]
    least = len(names)
    if given != least:  # the last inputs are optional if the procedure asks whether they exist
        tests = (call for call in walk_all([body], "call") if call.text == "exist")
        optional = {part.text.strip('"') for call in tests for part in call.parts}
        while least and names[least - 1] in optional:
            least -= 1
    return names, least, len(names)


def find(runtime: Runtime, call: Node) -> Builtin | Procedure:
    """The function that a call means, if it takes that many arguments."""
    name, given = call.text, len(call.parts)
    function = runtime.procedures.get(name) or runtime.supplied.get(name) or builtins().get(name)
    if function is None:
        if name in runtime.scope.variables:
            raise InputError(f"{name!r} is a variable; index it as {name}[...]")
        message = unknown("function", name, [*builtins(), *runtime.supplied, *runtime.procedures])
        if name == "gkallag":
            message = f"unknown function {name!r}: {WHY_MISSING}"
        raise InputError(f"{message} ({_HOW_TO_SUPPLY})")
    if isinstance(function, Builtin) and given == len(function.parameters):
        return function
    names, least, most = _counts(function, given)
    if least <= given <= most:
        return function
    wanted = f"{least} or more" if most == math.inf else f"{least} to {most:g}"
    wanted = str(least) if least == most else wanted
    raise InputError(f"{name}({', '.join(names)}) takes {wanted} argument(s), got {given}")
