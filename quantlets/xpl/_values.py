"""The values of a script: arrays of numbers or text, lists, and graphics."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, as_count
from quantlets.xpl import _limits as limits
from quantlets.xpl._source import unknown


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
    texts: list[str] = field(default_factory=list)
    options: dict[str, Any] = field(default_factory=dict)


@dataclass(eq=False)
class Display:
    """A grid of panels. It takes the name of the first variable that holds it."""

    panels: list[list[Panel]]
    name: str = ""


@dataclass(frozen=True)
class Unset:
    """An output that its procedure never set. It may be assigned, but not read."""

    procedure: str
    output: str


class Unknown:
    """A value that only a run can tell. It occurs only while a script is checked."""


UNKNOWN = Unknown()

# Arrays have at least two axes and are never changed once two names may share them.
Value: TypeAlias = np.ndarray | Record | Masked | Display | Unset | Unknown


def describe(value: Value) -> str:
    """A value's type and shape, for a message."""
    if isinstance(value, Record):
        return f"a list of {', '.join(value)}"
    if isinstance(value, Display):
        return "a display"
    data = array(value)
    return f"{'text' if is_text(data) else 'an array'} of size {size_text(data.shape)}"


def is_text(value: Value | None) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind == "O"


def is_one_text(value: Value) -> bool:
    return is_text(value) and array(value).size == 1


def size_text(shape: Iterable[int]) -> str:
    return " x ".join(map(str, shape))


def check_size(shape: tuple[int, ...], like: np.ndarray | None = None) -> None:
    """Refuse an array before it is made."""
    if len(shape) > limits.AXES:
        raise InputError(f"an array may have {limits.AXES} axes, not {len(shape)}")
    most = limits.TEXT_ELEMENTS if is_text(like) else limits.ELEMENTS
    if math.prod(max(length, 1) for length in shape) > most:
        raise InputError(f"an array may have {most:,} elements, not {size_text(shape)}")


def shape_from(*sizes: Value) -> tuple[int, ...]:
    """The shape that a function's arguments ask for."""
    shape = tuple(count(size, "a size") for size in sizes)
    check_size(shape)
    return shape


def short(line: str) -> str:
    """A text, within the limit on its length."""
    if len(line) > limits.TEXT_LENGTH:
        raise InputError(f"a text may have {limits.TEXT_LENGTH:,} characters")
    return line


def check_alike(first: np.ndarray, second: np.ndarray) -> None:
    if first.dtype != second.dtype:
        raise InputError("cannot put text and numbers into one array")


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


def text_column(lines: Sequence[str]) -> np.ndarray:
    column = np.array([short(line) for line in lines], dtype=object)[:, None]
    check_size(column.shape, column)
    return column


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


def readable(value: Value) -> Value:
    """The value, unless it is an output that was never set."""
    if isinstance(value, Unset):
        raise InputError(f"{value.procedure} ended without setting its output {value.output!r}")
    return value


def _record(value: Value) -> Record:
    if not isinstance(value, Record):
        raise InputError(f"only a list has members, but this is {describe(value)}")
    return value


def member(value: Value, name: str) -> Value:
    record = _record(value)
    if name not in record:
        raise InputError(f"{unknown('member', name, record)} (the list has {', '.join(record)})")
    return readable(record[name])


def member_name(value: Value, position: Value) -> str:
    """The name of the member ``L{position}``, counting from 1."""
    names = list(_record(value))
    index = count(position, "a member's position")
    if index > len(names):
        raise InputError(f"there is no member {index} (the list has {', '.join(names)})")
    return names[index - 1]


def with_member(value: Value, name: str, new: Value) -> Record:
    return make_record({**_record(value), name: new}.items())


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
    if is_text(data):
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


def snapped(data: Any) -> Array:
    """Whole numbers freed of rounding errors: 0.07 * 100 is meant as 7."""
    whole = np.rint(data)
    return np.where(np.abs(data - whole) <= 1e-12 * whole, whole, data)


def count(value: Value, role: str, at_most: int = limits.ELEMENTS) -> int:
    """One whole number from 1 on."""
    number = scalar(value, role)
    if number.is_integer() and 1 <= number <= at_most:  # the usual case, kept quick for loops
        return int(number)
    return as_count(role, snapped(number), at_most=at_most)


def text(value: Value, role: str) -> str:
    """One text."""
    if not is_one_text(value):
        raise InputError(f"{role} must be one text in quotes, got {describe(value)}")
    return array(value).item()
