"""The values of a script: arrays of numbers or text, lists, and graphics."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from kalmanlib._checks import Array, as_count
from kalmanlib._errors import InputError
from quantlets.xpl import _limits as limits


class Record(dict[str, Any]):
    """An XploRe list. From Python, a member is an item or an attribute."""

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None


@dataclass(frozen=True)
class Masked:
    """An array with the look that it has in a display."""

    data: Array
    look: dict[str, Any]


@dataclass
class Panel:
    objects: list[Masked] = field(default_factory=list)
    options: dict[str, Any] = field(default_factory=dict)


@dataclass(eq=False)
class Display:
    """A grid of panels. It takes the name of the first variable that holds it."""

    panels: list[list[Panel]]
    name: str = ""


# Arrays have at least two axes and are never changed once two names may share them.
Value: TypeAlias = np.ndarray | Record | Masked | Display


def describe(value: Value) -> str:
    """A value's type and shape, for a message."""
    if isinstance(value, Record):
        return f"a list of {', '.join(value)}"
    if isinstance(value, Display):
        return "a display"
    data = array(value)
    return f"{'text' if data.dtype.kind == 'O' else 'an array'} of size {size_text(data.shape)}"


def size_text(shape: Iterable[int]) -> str:
    return " x ".join(map(str, shape))


def check_size(shape: tuple[int, ...], like: np.ndarray | None = None) -> None:
    """Refuse an array before it is made."""
    if len(shape) > limits.AXES:
        raise InputError(f"an array may have {limits.AXES} axes, not {len(shape)}")
    is_text = like is not None and like.dtype.kind == "O"
    most = limits.TEXT_ELEMENTS if is_text else limits.ELEMENTS
    if math.prod(max(length, 1) for length in shape) > most:
        raise InputError(f"an array may have {most:,} elements, not {size_text(shape)}")


def with_axes(data: np.ndarray, count: int) -> np.ndarray:
    """Add axes of length 1 at the end, up to `count`."""
    return data if data.ndim >= count else data.reshape(data.shape + (1,) * (count - data.ndim))


def trimmed(data: np.ndarray) -> np.ndarray:
    """Drop the axes of length 1 at the end, down to a matrix."""
    while data.ndim > 2 and data.shape[-1] == 1:
        data = data[..., 0]
    return data


def from_python(value: Any) -> np.ndarray:
    """A number becomes 1 x 1, and a vector a column."""
    return with_axes(np.asarray(value, dtype=object if isinstance(value, str) else float), 2)


def make_record(members: Iterable[tuple[str, Value]]) -> Record:
    """Make a list, within the limits on its size and depth."""
    record = Record(members)
    pending, count = [(record, 1)], 0
    while pending:
        inner, depth = pending.pop()
        count += len(inner)
        if count > limits.LIST_MEMBERS or depth > limits.NESTING:
            raise InputError(
                f"a list may have {limits.LIST_MEMBERS:,} members, nested {limits.NESTING} deep"
            )
        pending += [(value, depth + 1) for value in inner.values() if isinstance(value, Record)]
    return record


def array(value: Value) -> np.ndarray:
    """An array of numbers or text."""
    if isinstance(value, np.ndarray):
        return value
    if isinstance(value, Masked):
        return value.data
    raise InputError(f"expected an array, got {describe(value)}")


def numbers(value: Value) -> Array:
    """An array of numbers."""
    data = array(value)
    if data.dtype.kind == "O":
        raise InputError("expected numbers, got text")
    return data


def matrix(value: Value) -> Array:
    """An array of numbers with two axes."""
    data = trimmed(numbers(value))
    if data.ndim > 2:
        raise InputError(f"expected a matrix, got {describe(data)}")
    return data


def scalar(value: Value, role: str) -> float:
    """One number, which is not NaN."""
    data = numbers(value)
    if data.size != 1 or math.isnan(data.item()):
        got = "NaN" if data.size == 1 else describe(data)
        raise InputError(f"{role} must be one number, got {got}")
    return data.item()


def count(value: Value, role: str, at_most: int = limits.ELEMENTS) -> int:
    """One whole number from 1 on."""
    return as_count(role, scalar(value, role), at_most=at_most)


def text(value: Value, role: str) -> str:
    """One text."""
    if not isinstance(value, np.ndarray) or value.dtype.kind != "O" or value.size != 1:
        raise InputError(f"{role} must be one text in quotes, got {describe(value)}")
    return value.item()
