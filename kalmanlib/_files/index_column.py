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
_TIME_OF_DAY_PARTS = ("hour", "minute", "second")
_SECONDS_IN = {"hour": 3600, "minute": 60, "second": 1}
# Midnight may be written as hour 24, and there are leap seconds.
_LARGEST = {"hour": 24, "minute": 59, "second": 60}

# A column is judged by the cells in its first characters. This share of them must have the
# expected form, and this share of the steps the expected size: files have typing errors and gaps.
_HEAD_CHARACTERS = 20_000
_MIN_CELL_SHARE, _MIN_STEP_SHARE = 0.9, 0.8
# The rows that it takes to show a pattern. The less a column's name suggests a time, the more.
_MIN_ROWS_NAMED, _MIN_ROWS_HINTED, _MIN_ROWS_UNHINTED = 2, 3, 10
_MIN_ROWS_YEAR_AND_MONTH = 6
# In steps. Any looser, and steadily rising data would pass for times with jitter.
_MAX_TIMING_ERROR = 0.03
# A spreadsheet's day numbers of the years 1970 and 2099.
_FIRST_DAY_NUMBER, _LAST_DAY_NUMBER = 25_569, 73_000
# Whole numbers below these are exact in a double, and safe in 64 bits.
_MAX_EXACT_FLOAT, _MAX_SAFE_INTEGER = 2**53, 2**62


def _head(column: Column) -> list[str]:
    return column.head(_HEAD_CHARACTERS)


def _is_packed_date(column: Column) -> bool:
    """Whether the cells look like 20240131 or 202401."""
    cells = _head(column)
    packed = sum(bool(_PACKED_DATE.fullmatch(cell)) for cell in cells)
    return column.name.lower() not in ("t", "step") and packed > _MIN_CELL_SHARE * len(cells)


def _counts_rows(column: Column, at_least: int = _MIN_ROWS_HINTED) -> bool:
    """Whether the first cells are whole numbers that, nearly all, go in steps of one."""
    numbers = [int(cell) for cell in _head(column) if re.fullmatch(r"-?\d{1,18}", cell)]
    if len(numbers) < max(at_least, _MIN_CELL_SHARE * len(_head(column))):
        return False
    steps = np.diff(numbers)
    is_one_way = abs(np.sign(steps).mean()) >= _MIN_STEP_SHARE
    return bool(is_one_way and np.mean(np.abs(steps) == 1) >= _MIN_STEP_SHARE)


def _is_row_number(column: Column) -> bool:
    return bool(_ROW_NUMBER_NAME.fullmatch(column.name)) and _counts_rows(column, _MIN_ROWS_NAMED)


def _spread_time(columns: list[Column]) -> list[Column]:
    """The parts of a time that is spread over columns: date and clock, or year, month and so on."""
    if date := next((c for c in columns if c.kind == "date"), None):
        clock = next((c for c in columns if c.kind == "clock"), None)
        return [date, clock] if clock and ":" not in date.text else []
    named = {column.name.lower(): column for column in columns}
    names = list(takewhile(named.__contains__, ("year", "month", "day", *_TIME_OF_DAY_PARTS)))
    if names == ["year"] and "quarter" in named:
        names.append("quarter")
    return [named[name] for name in names] if len(names) > 1 else []


def _starts_with_year_and_month(columns: list[Column]) -> bool:
    """Whether the first two of several columns look like years and months."""
    if len(columns) <= 2 or len(first := _head(columns[0])) < _MIN_ROWS_YEAR_AND_MONTH:
        return False
    dates = (f"{year}{month:0>2}" for year, month in zip(first, _head(columns[1]), strict=False))
    return all(len(date) == len("202401") and _PACKED_DATE.fullmatch(date) for date in dates)


def _unnamed_time(first: Column, has_header: bool, numbers: NumberReader) -> bool:
    """Whether a first column of numbers holds times, although its name does not say so."""
    name = f"{first.source}: the first column" + (f", {shown(first.name)}," if has_header else "")
    if not first.name or (_is_row_number(first) if has_header else _counts_rows(first)):
        return True
    hinted = not has_header or any(map(names_time, re.split(r"[\W_]+", first.name)))
    if decimal_periods(_head(first)):
        is_time = True
    elif hinted and len(first.rows) >= _MIN_ROWS_HINTED:
        times = pd.Index(numbers(first))
        is_time = _is_packed_date(first) or is_even(times, slack=_MAX_TIMING_ERROR)
        is_rising = times.is_monotonic_increasing and times.is_unique
        if not is_time and is_rising and len(times) >= _MIN_ROWS_UNHINTED:
            warn(f"{name} only increases but was read as data; if it holds times, give --index 1")
    else:
        is_time = _counts_rows(first, _MIN_ROWS_UNHINTED)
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
    row_numbers = [first] if first is free[0] and _is_row_number(first) else []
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
    """One column as dates, periods, numbers or plain labels."""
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
    are_day_numbers = times.min() > _FIRST_DAY_NUMBER and times.max() < _LAST_DAY_NUMBER
    if column.name.lower() in ("date", "datum") and are_day_numbers:
        dates = pd.to_datetime(times, unit="D", origin="1899-12-30").round("s")
        warn(f"{column.describe(0)} was read as a spreadsheet's day number, {dates[0]:%Y-%m-%d}")
        return dates
    largest = np.abs(times).max()
    if largest < _MAX_EXACT_FLOAT and (times == np.rint(times)).all():
        return pd.Index(times.astype(np.int64))
    if largest < _MAX_SAFE_INTEGER and re.fullmatch(r"[0-9\n]+", column.text):
        return pd.Index(np.array(column.cells(), dtype=np.int64))  # nanoseconds since 1970
    return pd.Index(times)


def _joined(parts: list[Column], form: str) -> Column:
    """One column of dates, with the cells of the parts put into a format string."""
    text = "".join(map(f"{form}\n".format, *(part.cells() for part in parts)))
    return Column("date", text.upper().replace("QQ", "Q"), parts[0].rows, parts[0].source)


def _part_values(
    column: Column, numbers: NumberReader, part: str, low: int, high: int
) -> np.ndarray:
    """A part of a time, checked against its range and counted from 0."""
    values = numbers(column)
    if (wrong := (values < low) | (values > high)).any():
        column.refuse(int(wrong.argmax()), f"is no {part}; mend it, or choose another --index")
    return values - low


def _read_spread(parts: list[Column], date_order: str | None, numbers: NumberReader) -> pd.Index:
    """Join the parts of a time: a date or year, month and day, then a clock or hour to second."""
    if all(part.name.lower() in _PARTS for part in parts):
        parts = sorted(parts, key=lambda part: _PARTS.index(part.name.lower()))
    parts = sorted(parts, key=lambda part: (part.kind != "date", part.kind == "clock"))
    first, second = parts[:2]
    unit = second.name.lower()
    cycle = set(_head(second))
    if first.kind == "date" or _is_packed_date(first):
        form = "{}"
    elif unit == "doy" or (unit == "day" and first.name.lower() == "year"):
        form = "{}-01-01"
        parts = [first, *parts[2:]]
    elif len(parts) > 2:
        form = "{}-{}-{}"
        is_year_last = len(_head(parts[2])[0]) == len("2024")
        date_order = date_order if is_year_last else "ymd"
    elif unit == "week":
        form = "{}W{}"
    elif unit == "quarter" or cycle <= {"Q1", "Q2", "Q3", "Q4"}:
        form = "{}Q{}"
    else:
        is_quarter = unit != "month" and cycle == set("1234") and len(second.rows) > 4
        form = "{}Q{}" if is_quarter else "{}-{}"
    count = form.count("{}")
    if parts[count:] and parts[count].kind == "clock":
        form += " {}"
        count += 1
    times = read_dates(_joined(parts[:count], form), date_order)
    if parts[count:] and (
        len(parts) > count + len(_TIME_OF_DAY_PARTS)
        or parts[count - 1].kind == "clock"
        or times.dtype.kind != "M"
    ):
        raise InputError(f"--index: {shown(parts[-1].name)} is no further part of a date and time")
    if second not in parts:
        times += pd.to_timedelta(_part_values(second, numbers, "day of the year", 1, 366), unit="D")
    for part, name in zip(parts[count:], _TIME_OF_DAY_PARTS, strict=False):
        micros = np.rint(
            _part_values(part, numbers, name, 0, _LARGEST[name]) * _SECONDS_IN[name] * 1e6
        )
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
