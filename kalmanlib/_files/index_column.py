"""Decide which column of a table holds its times, and read it."""

import re
from dataclasses import replace
from itertools import takewhile

import numpy as np
import pandas as pd

from kalmanlib._errors import InputError, warn
from kalmanlib._files.cells import GAP, Column, listed, names_time, shown
from kalmanlib._files.dates import read_dates
from kalmanlib._files.numbers import NumberReader
from kalmanlib._files.periods import YEAR, decimal_periods
from kalmanlib._input.calendar import is_even

_ROW_NUMBER_NAME = re.compile(r"|#|unnamed: 0|index|row_?names|row|id|obs|no\.?|nr\.?", re.I)
_PACKED_DATE = re.compile(r"(?:1[6-9]|2[01])\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])?")
_PARTS = ("year", "quarter", "month", "week", "doy", "day", "hour", "minute", "second")
_CLOCK_PARTS = (("hour", 3600, 24), ("minute", 60, 59), ("second", 1, 60))


def _head(column: Column) -> list[str]:
    return column.text[:20_000].split("\n")[:-1]


def _is_packed_date(column: Column) -> bool:
    """Whether the cells look like 20240131 or 202401."""
    cells = _head(column)
    packed = sum(bool(_PACKED_DATE.fullmatch(cell)) for cell in cells)
    return column.name.lower() not in ("t", "step") and packed > 0.9 * len(cells)


def _counts_rows(column: Column, at_least: int = 3) -> bool:
    """Whether the first cells are whole numbers that, nearly all, go in steps of one."""
    numbers = [int(cell) for cell in _head(column) if re.fullmatch(r"-?\d{1,18}", cell)]
    if len(numbers) < max(at_least, 0.9 * len(_head(column))):
        return False
    return bool(np.mean(np.abs(np.diff(numbers)) == 1) >= 0.8 and _mostly_one_way(numbers))


def _mostly_one_way(numbers: list[int]) -> bool:
    return abs(np.sign(np.diff(numbers)).mean()) >= 0.8


def _numbers_rows(column: Column) -> bool:
    return bool(_ROW_NUMBER_NAME.fullmatch(column.name)) and _counts_rows(column, at_least=2)


def _spread_time(columns: list[Column]) -> list[Column]:
    """The parts of a time that is spread over columns: date and clock, or year, month and so on."""
    if date := next((c for c in columns if c.kind == "date"), None):
        clock = next((c for c in columns if c.kind == "clock"), None)
        return [date, clock] if clock and ":" not in date.text else []
    named = {column.name.lower(): column for column in columns}
    names = list(takewhile(named.__contains__, ("year", "month", *_PARTS[-4:])))
    if names == ["year"] and "quarter" in named:
        names.append("quarter")
    return [named[name] for name in names] if len(names) > 1 else []


def _starts_with_year_and_month(columns: list[Column]) -> bool:
    if len(columns) < 3 or len(first := _head(columns[0])) < 6:
        return False
    dates = (f"{year}{month:0>2}" for year, month in zip(first, _head(columns[1]), strict=False))
    return all(len(date) == 6 and _PACKED_DATE.fullmatch(date) for date in dates)


def _unnamed_time(first: Column, has_header: bool, numbers: NumberReader) -> bool:
    """Whether a first column of numbers holds times, although its name does not say so."""
    name = f"{first.source}: the first column" + (f", {shown(first.name)}," if has_header else "")
    if not first.name or (_numbers_rows(first) if has_header else _counts_rows(first)):
        return True
    hinted = not has_header or any(map(names_time, re.split(r"[\W_]+", first.name)))
    if decimal_periods(_head(first)):
        is_time = True
    elif hinted and len(first.rows) >= 3:
        times = pd.Index(numbers(first))
        # Data that climb steadily could pass for times with jitter.
        is_time = _is_packed_date(first) or is_even(times, slack=0.03)
        if not is_time and len(times) >= 10 and times.is_monotonic_increasing and times.is_unique:
            warn(f"{name} only increases but was read as data; if it holds times, give --index 1")
    else:
        is_time = _counts_rows(first, at_least=10)
    if is_time:
        warn(f"{name} was taken as the time; if it holds data, give --index none")
    return is_time


def named_time(columns: list[Column]) -> list[Column]:
    """The columns that make up the time, as far as their names or their dates say so."""
    named = [c for c in columns if names_time(c.name)]
    candidates = (
        [c for c in columns if c.kind == "date"]
        + [c for c in named if c.kind == "number"]
        + [c for c in columns if c.kind == "clock"]
        + named
    )
    return _spread_time(columns) or candidates[:1]


def find_time(
    columns: list[Column], wanted: list[Column], has_header: bool, numbers: NumberReader
) -> tuple[list[Column], list[Column]]:
    """The columns that make up the time, and others that are not data either."""
    taken = set(wanted)
    free = [c for c in columns if c not in taken and c.kind != "empty"]
    if len(columns) < 2 or not free:
        return [], []
    first = columns[0]
    row_numbers = [first] if first is free[0] and _numbers_rows(first) else []
    named = [c for c in free if names_time(c.name)]
    if time := named_time(free):
        others = [c for c in named if c not in time and c.kind == "number"]
        data = {c for c in free if c.kind == "number"} - {*time, *others, *row_numbers}
        if wanted or not (others and data):
            return time, row_numbers
        names = listed([c.name for c in others])
        warn(f"{first.source}: left out {names} as further times; --columns reads them as data")
        return time, row_numbers + others
    if first is free[0]:
        if first.kind == "word" and has_header and not first.name:
            return [first], []
        if first.kind == "number" and _unnamed_time(first, has_header, numbers):
            return [first], []
        if _starts_with_year_and_month(columns):
            warn(
                f"{first.source}: the first columns were read as data; if they hold the year and "
                "the month, give --index 1,2"
            )
    return [], []


def _read_labels(column: Column, date_order: str | None, numbers: NumberReader) -> pd.Index:
    if column.times is not None:
        return column.times
    if column.kind == "date" or _is_packed_date(column):
        return read_dates(column, date_order)
    if column.kind != "number":
        return pd.Index(column.cells())
    if re.match(YEAR, column.text) and (periods := decimal_periods(column.cells())):
        warn(f"{column.describe(0)} was read as {periods[0]}, not as a fraction of a year")
        return read_dates(replace(column, text="\n".join([*periods, ""])), date_order)
    times = numbers(column)
    if column.name.lower() in ("date", "datum") and times.min() > 25_569 and times.max() < 73_000:
        dates = pd.to_datetime(times, unit="D", origin="1899-12-30").round("s")
        warn(f"{column.describe(0)} was read as a spreadsheet's day number, {dates[0]:%Y-%m-%d}")
        return dates
    largest = np.abs(times).max()
    if largest < 2**53 and (times == np.rint(times)).all():
        return pd.Index(times.astype(np.int64))
    if largest < 2**62 and re.fullmatch(r"[0-9\n]+", column.text):
        return pd.Index(np.array(column.cells(), dtype=np.int64))  # nanoseconds since 1970
    return pd.Index(times)


def _joined(parts: list[Column], form: str) -> Column:
    text = "".join(map(f"{form}\n".format, *(part.cells() for part in parts)))
    return Column("date", text.upper().replace("QQ", "Q"), parts[0].rows, parts[0].source)


def _offsets(column: Column, numbers: NumberReader, part: str, low: int, high: int) -> np.ndarray:
    values = numbers(column)
    if (wrong := (values < low) | (values > high)).any():
        column.refuse(int(wrong.argmax()), f"is no {part}; mend it, or choose another --index")
    return values - low


def _read_spread(parts: list[Column], date_order: str | None, numbers: NumberReader) -> pd.Index:
    """A date, or year, month and day; then a time of day, or hour, minute and second."""
    if all(part.name.lower() in _PARTS for part in parts):
        parts = sorted(parts, key=lambda part: _PARTS.index(part.name.lower()))
    parts = sorted(parts, key=lambda part: (part.kind != "date", part.kind == "clock"))
    first, second, unit = parts[0], parts[1], parts[1].name.lower()
    cycle = set(_head(second))
    if first.kind == "date" or _is_packed_date(first):
        form = "{}"
    elif unit == "doy" or (unit == "day" and first.name.lower() == "year"):
        form, parts = "{}-01-01", [first, *parts[2:]]
    elif len(parts) > 2:
        form = "{}-{}-{}"
        date_order = date_order if len(_head(parts[2])[0]) == 4 else "ymd"
    elif unit == "week":
        form = "{}W{}"
    elif unit == "quarter" or cycle <= {"Q1", "Q2", "Q3", "Q4"}:
        form = "{}Q{}"
    else:
        is_quarter = unit != "month" and cycle == set("1234") and len(second.rows) > 4
        form = "{}Q{}" if is_quarter else "{}-{}"
    count = form.count("{}")
    if parts[count:] and parts[count].kind == "clock":
        form, count = form + " {}", count + 1
    times = read_dates(_joined(parts[:count], form), date_order)
    if parts[count:] and (
        len(parts) > count + 3 or parts[count - 1].kind == "clock" or times.dtype.kind != "M"
    ):
        raise InputError(f"--index: {shown(parts[-1].name)} is no further part of a date and time")
    if second not in parts:
        times += pd.to_timedelta(_offsets(second, numbers, "day of the year", 1, 366), unit="D")
    for part, (name, seconds, high) in zip(parts[count:], _CLOCK_PARTS, strict=False):
        micros = np.rint(_offsets(part, numbers, name, 0, high) * seconds * 1e6)
        times += micros.astype("m8[us]")
    return times


def read_index(parts: list[Column], date_order: str | None, numbers: NumberReader) -> pd.Index:
    """Read times as numbers or dates, and anything else as plain labels."""
    for column in parts:
        if gap := GAP.search(column.text):
            problem = "gives the row no time; mend it, or choose another --index"
            column.refuse(column.position(gap.start()), problem)
    if len(parts) > 1:
        return _read_spread(parts, date_order, numbers).rename("date")
    return _read_labels(parts[0], date_order, numbers).rename(parts[0].name)
