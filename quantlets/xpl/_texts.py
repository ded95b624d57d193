"""Numbers as text, for `string` and `write`."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from kalmanlib._errors import InputError, warn
from quantlets.xpl._printing import spelled
from quantlets.xpl._values import (
    Value,
    array,
    check_size,
    is_text,
    numbers,
    short,
    text,
    text_column,
)

_CONVERSION = re.compile(r"%(?:%|[-+ 0#]{0,5}\d{0,2}(?:\.\d{0,2})?l?([dieEfgGs]))|%")


def _conversions(pattern: str) -> list[str]:
    letters = [match[1] for match in _CONVERSION.finditer(pattern) if match[0] != "%%"]
    if not all(letters):
        raise InputError("the format may hold %d, %i, %e, %f, %g and %s, with widths up to 99")
    return letters


def _formatted(pattern: str, *entries: Any) -> str:
    try:
        return pattern % entries
    except (ValueError, OverflowError):
        raise InputError("%d and %i need finite numbers") from None


def string(form: Value, *values: Value) -> np.ndarray:
    """One text for each element of the values."""
    pattern = text(form, "the format")
    letters = _conversions(pattern)
    if len(letters) != len(values):
        raise InputError(f"the format takes {len(letters)} value(s), got {len(values)}")
    columns = [
        (array(value) if letter == "s" else numbers(value)).ravel(order="F")
        for letter, value in zip(letters, values, strict=True)
    ]
    lengths = {len(column) for column in columns} - {1}
    if len(lengths) > 1:
        raise InputError(f"the values have different lengths, {sorted(lengths)}")
    length = max(lengths, default=1)
    check_size((length, 1), array(form))
    rows = ([column[i % len(column)] for column in columns] for i in range(length))
    return text_column([short(_formatted(pattern, *row)) for row in rows])


def _row_pattern(form: Value, data: np.ndarray) -> str:
    pattern = text(form, "the format").removesuffix("\\n")
    letters, width = _conversions(pattern), data.shape[1]
    if len(letters) not in (1, width) or (is_text(data) and set(letters) != {"s"}):
        raise InputError("it must suit one entry or a whole row")
    return " ".join([pattern] * width) if len(letters) == 1 else pattern


def file_lines(data: np.ndarray, form: Value | None) -> Iterator[str]:
    """The rows of a data file. Without a usable format, every digit is kept."""
    pattern = " ".join(["%s"] * data.shape[1])
    try:
        pattern = pattern if form is None else _row_pattern(form, data)
    except InputError as error:
        warn(f"write ignores the format: {error}")
    for row in data:
        line = _formatted(pattern, *row.tolist())
        yield f"{line if is_text(data) else spelled(line)}\n"
