"""The Python end of the bridge from R; the R end is in the folder `r`. It has no mathematics.

Only plain values cross: arrays of numbers, texts, lists, and opaque boxes for any other R object.
Errors and warnings cross as values too, so that neither language unwinds the other's stack.
"""

import inspect
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kalmanlib import robkalman
from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array
from kalmanlib.robkalman import _random

PACKAGE_FOLDER = str(Path(__file__).with_name("r") / "package")

# R has these itself. RList is no function.
_NOT_BRIDGED = ("RList", "arima_sim", "rbinom", "rnorm", "runif", "set_seed")
# Python's names for the functions that begin with a dot in R.
_HIDDEN_IN_R = re.compile(r"^(get\w+|\w+step)$")
# A position in a message, such as Y[1, 2] or Q[:, :, 1].
_SUBSCRIPTS = re.compile(r"(?<=\w)\[[\d:, ]+\]")


def _r_name(name: str) -> str:
    return _HIDDEN_IN_R.sub(r".\1", name).replace("_", ".")


FUNCTIONS = {
    _r_name(name): getattr(robkalman, name)
    for name in robkalman.__all__
    if name not in _NOT_BRIDGED
}


@dataclass(frozen=True, repr=False)
class RObject:
    """An R object that Python only hands on. `box` is the R environment that holds it."""

    box: Any
    r_class: str

    def __repr__(self) -> str:
        return f"an R {self.r_class}"

    def __float__(self) -> float:
        """Gives the reason where an argument must hold numbers."""
        raise TypeError(f"it is {self!r}")


class _RError(BaseException):
    """An error in an R function. It is no `Exception`, so that nothing on its way catches it."""

    def __init__(self, condition: RObject) -> None:
        self.condition = condition


class RFunction:
    """An R function, wrapped in R to answer with its `value` or its `error`."""

    def __init__(self, guarded: Callable[..., Mapping[str, Any]]) -> None:
        self._guarded = guarded

    def __call__(self, *positional: Any, **named: Any) -> Any:
        answer = self._guarded(_to_r(positional), _to_r(named))
        if "error" in answer:
            raise _RError(answer["error"])
        return _from_r(answer["value"])

    def __repr__(self) -> str:
        return "an R function"


@dataclass(frozen=True)
class _RStream:
    """R's own generator."""

    set_seed: RFunction
    random_seed: RFunction
    runif: RFunction

    def seed(self, seed: int) -> None:
        self.set_seed(seed)

    def state(self) -> RObject:
        return self.random_seed()

    def uniforms(self, count: int) -> Array:
        return np.atleast_1d(self.runif(count))


def share_stream(set_seed: RFunction, random_seed: RFunction, runif: RFunction) -> None:
    """Make every draw come from R, so that both languages continue one stream."""
    _random.use_stream(_RStream(set_seed, random_seed, runif))


def formals(name: str) -> str:
    """A function's parameters as R code. Those after the dots must be named in full."""
    positional, named = [], []
    for parameter in inspect.signature(FUNCTIONS[name]).parameters.values():
        code = parameter.name.replace("_", ".")
        if parameter.name == "quirks":
            code += " = getOption('robKalman.quirks', FALSE)"
        elif parameter.default is not parameter.empty:
            code += f" = {_r_code(parameter.default)}"
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            positional.append(code)
        elif parameter.kind is parameter.KEYWORD_ONLY:
            named.append(code)
    return ", ".join([*positional, "...", *named])


def _r_code(default: Any) -> str:
    if default is None:
        return "NULL"
    if isinstance(default, bool):
        return str(default).upper()
    return _r_name(default.__name__) if callable(default) else repr(default)


def call(name: str, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Call a function for R. The answer has `warnings`, and a `value`, `error` or `r_error`."""
    answer: dict[str, Any] = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", DeprecationWarning)
        try:
            function = FUNCTIONS[name]
            answer["value"] = _to_r(function(**_keywords(function, arguments)))
        except _RError as error:
            answer["r_error"] = _to_r(error.condition)
        except Exception as error:
            answer["error"] = _condition(error)
    return answer | {"warnings": tuple(_condition(warning.message) for warning in caught)}


def _keywords(function: Callable[..., Any], arguments: Mapping[str, Any]) -> dict[str, Any]:
    """R's arguments under Python's names. Those that are only passed on keep their dots."""
    parameters = inspect.signature(function).parameters
    keywords = {}
    for name, value in arguments.items():
        parameter = parameters.get(name.replace(".", "_"))
        if parameter is not None and isinstance(parameter.default, bool):
            if np.size(value) != 1 or value not in (False, True):
                raise InputError(f"{name} must be TRUE or FALSE, got {value!r}")
            value = bool(value)
        keywords[parameter.name if parameter else name] = _from_r(value)
    return keywords


def _condition(problem: Any) -> dict[str, Any]:
    """An error or a warning for R: its classes that are kalmanlib's, and its text in R's terms."""

    def from_one(subscripts: re.Match[str]) -> str:
        return re.sub(r"\d+", lambda index: str(int(index[0]) + 1), subscripts[0]).replace(":", "")

    message = _SUBSCRIPTS.sub(from_one, str(problem) or type(problem).__name__)
    for python, r in {"True": "TRUE", "False": "FALSE", "None": "NULL"}.items():
        message = re.sub(rf"\b{python}\b", r, message)
    kinds = type(problem).__mro__
    ours = [kind.__name__ for kind in kinds if kind.__module__ == InputError.__module__]
    return {"message": message, "classes": ours}


def _from_r(value: Any) -> Any:
    """Arrays come as read-only views of R's memory, in R's order; the engine needs its own."""
    if isinstance(value, np.ndarray):
        return np.array(value, order="C")
    if isinstance(value, Mapping):
        return {name: _from_r(member) for name, member in value.items()}
    return value


def _to_r(value: Any) -> Any:
    """Lists become tuples, which reticulate never collapses into vectors."""
    if isinstance(value, RObject):
        return value.box
    if isinstance(value, Mapping):
        return {name: _to_r(member) for name, member in value.items()}
    if isinstance(value, list | tuple):
        return tuple(map(_to_r, value))
    return value.item() if isinstance(value, np.generic) else value
