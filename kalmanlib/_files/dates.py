"""Read a column of text as dates, months or quarters."""

import datetime
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from kalmanlib._errors import warn
from kalmanlib._files.cells import MONTH_NUMBER, Column
from kalmanlib._input.calendar import find_calendar, is_even
from kalmanlib._input.calendar.spellings import ISO_DATE, are_fiscal_years, fiscal_year_start

_ISO = re.compile(ISO_DATE + r"|\d{8}(?:T\d+Z?)?")
_CLOCK = re.compile(
    r"(?:T|,? +)(\d\d?)(?=:| ?[ap]m)(:\d\d)?(:\d\d(?:[.,]\d+)?)? ?([ap]m)?"
    r" ?(?:Z|UTC|GMT)?([-+]\d\d:?(?:\d\d)?)?$",
    re.IGNORECASE,
)
_OFFSET = re.compile(r"(?:Z|[-+]\d\d:?(?:\d\d)?)$")
_FILLER = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th)\b")
_FIELD = re.compile(r"\d+|[^\W\d年月日]+")
_PERIODS = (
    ("Q", r"(?P<year>\d{4})[- ]?q(?P<part>[1-4])"),
    ("Q", r"q(?P<part>[1-4])[-/ ]?(?P<year>\d{4})"),
    ("M", r"(?P<year>\d{4})(?:[-/]|[- ]?m|(?=\d\d$))(?P<part>\d\d?)"),
    ("M", r"(?P<part>\d\d?)[-/](?P<year>\d{4})"),
    ("M", r"(?P<year>\d{4})[-/ ]?(?P<part>[^\W\d]{3,10})\.?"),
    ("M", r"(?P<part>[^\W\d]{3,10})\.?,?[-/ ]?(?P<year>\d{4}|\d\d)"),
    ("W", r"(?P<year>\d{4})[- ]?w(?P<part>\d\d?)"),
)
_NOT_A_DATE = "is not a date like the others; mend it, or choose another --index"
# Two-digit years stand for this one and the 99 after it, as in POSIX.
_PIVOT_YEAR = 1969
_PARTS_PER_YEAR = {"Q": 4, "M": 12, "W": 53}
# No part of a date is longer than "september" or its translations.
_LONGEST_FIELD = 9
_NO_DATE = (0, 0, 0)


def _with_century(years: Sequence[int]) -> list[int]:
    """Two-digit years run on across a century's end, and the latest falls in 1969 to 2068."""
    if max(years) >= 100:
        return [y if y >= 100 else _PIVOT_YEAR + (y - _PIVOT_YEAR) % 100 for y in years]
    running = np.unwrap(years, period=100).astype(int)
    latest = running.max()
    return (running - latest + _PIVOT_YEAR + (latest - _PIVOT_YEAR) % 100).tolist()


def _read_periods(column: Column, cells: list[str]) -> pd.Index | None:
    """Months, quarters, or ISO weeks as their Mondays; None if the first cell is none of these."""
    unit = next((u for u, form in _PERIODS if re.fullmatch(form, cells[0].lower())), None)
    if unit is None:
        return None
    forms = [re.compile(form) for u, form in _PERIODS if u == unit]
    years, parts = [], []
    for position, cell in enumerate(cells):
        match = next(filter(None, (form.fullmatch(cell.lower()) for form in forms)), None)
        if match is None:
            column.refuse(position, _NOT_A_DATE)
        part = int(match["part"]) if match["part"].isdecimal() else MONTH_NUMBER.get(match["part"])
        if not part or part > _PARTS_PER_YEAR[unit]:
            column.refuse(position, _NOT_A_DATE)
        years.append(int(match["year"]))
        parts.append(part)
    if unit != "W":
        ordinals = (np.array(_with_century(years)) - 1970) * _PARTS_PER_YEAR[unit] + parts - 1
        return pd.PeriodIndex.from_ordinals(ordinals, freq=unit)
    mondays = []
    for position, (year, week) in enumerate(zip(years, parts, strict=True)):
        try:
            mondays.append(datetime.date.fromisocalendar(year, week, 1))
        except ValueError:
            column.refuse(position, _NOT_A_DATE)
    return pd.DatetimeIndex(np.array(mondays, dtype="datetime64[s]"))


def _split_clock(cell: str) -> tuple[str, str]:
    """The date as written, and the time of day in ISO form."""
    match = _CLOCK.search(cell)
    if match is None:
        return cell, ""
    hour, minute, second, half, offset = match.groups("")
    hours = int(hour)
    if half:
        hours = hours % 12 + (12 if half.lower() == "pm" else 0)
    clock = f"T{hours:02}{minute or ':00'}{second.replace(',', '.')}{offset}"
    return cell[: match.start()], clock


def _day_fields(day: str, order: str) -> tuple[int, int, int]:
    """Year, month and day; zeros if it is no date. `order` settles what the text leaves open."""
    fields = _FIELD.findall(_FILLER.sub("", day.lower()))
    if len(fields) == 1 and len(fields[0]) == len("20240131"):
        fields = [fields[0][:4], fields[0][4:6], fields[0][6:]]
    if len(fields) != 3 or any(len(field) > _LONGEST_FIELD for field in fields):
        return _NO_DATE
    if len(fields[0]) == 4 and fields[0].isdecimal():
        order = "ymd"
    elif fields[0] in MONTH_NUMBER:
        order = "mdy"
    elif fields[1] in MONTH_NUMBER and order == "mdy":
        order = "dmy"
    if not all(field.isdecimal() or field in MONTH_NUMBER for field in fields):
        return _NO_DATE
    year, month, number = (fields[order.index(letter)] for letter in "ymd")
    if not year.isdecimal() or not number.isdecimal() or len(year) not in (2, 4):
        return _NO_DATE
    return int(year), MONTH_NUMBER.get(month) or int(month), int(number)


def _from_iso(column: Column, cells: list[str]) -> pd.DatetimeIndex:
    """Parse ISO text, with NaT for an invalid date. Differing offsets give UTC or local times."""

    def parse(texts: list[str], utc: bool = False) -> pd.DatetimeIndex:
        return pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=utc, cache=False)

    text = "\n".join(cells)
    if "Z" not in text and "+" not in text and not re.search(r":[\d.]+-", text):
        return parse(cells)
    offsets = [
        match[0] if (match := _OFFSET.search(cell, len("2024-01-31T"))) else "" for cell in cells
    ]
    if "" in offsets:
        column.refuse(offsets.index(""), "has no time zone, unlike other cells of its column")
    if len(set(offsets)) == 1:
        return parse(cells)
    local = parse([c.removesuffix(offset) for c, offset in zip(cells, offsets, strict=True)])
    utc = parse(cells, utc=True)
    # Days and office hours keep their local time when summer time starts.
    is_daily = (local - local.normalize()).nunique() == 1
    is_local = local.nunique() == utc.nunique() and (is_daily or _misfit(local) < _misfit(utc))
    return local if is_local else utc


def _misfit(dates: pd.DatetimeIndex) -> float:
    calendar = find_calendar(dates.unique().sort_values())
    return calendar.misfit if calendar else np.inf


def _read_in_order(column: Column, split: list[tuple[str, str]], order: str) -> pd.DatetimeIndex:
    fields = {day: _day_fields(day, order) for day in dict.fromkeys(day for day, _ in split)}
    years = _with_century([year for year, _, _ in fields.values()])
    iso = {
        day: f"{year:04}-{month:02}-{number:02}"
        for year, (day, (_, month, number)) in zip(years, fields.items(), strict=True)
    }
    return _from_iso(column, [iso[day] + clock for day, clock in split])


def _read_spelled(column: Column, cells: list[str], date_order: str | None) -> pd.DatetimeIndex:
    """Read dates in the order of day, month and year that is given, or that the cells allow."""
    split = [_split_clock(cell) for cell in cells]
    first_date, _ = split[0]
    orders = ["dmy", "mdy"]
    if date_order:
        orders = [date_order]
    elif "." in first_date:
        orders = ["dmy"]
    if not date_order and re.fullmatch(r"\d\d\D+\d\d?\D+\d\d", first_date):
        orders.append("ymd")
    readings = {order: _read_in_order(column, split, order) for order in orders}
    fewest_invalid = min(dates.isna().sum() for dates in readings.values())
    readings = {o: dates for o, dates in readings.items() if dates.isna().sum() == fewest_invalid}
    first, *others = readings.values()
    differing = next((dates for dates in others if not dates.equals(first)), None)
    if fewest_invalid or differing is None:
        return first
    position = int(np.argmax(first != differing))
    choice = f"give --date-order {' or '.join(readings)}"
    even = [o for o, dates in readings.items() if is_even(dates.unique().sort_values())]
    if len(even) != 1:
        column.refuse(position, f"is ambiguous: {choice}")
    warn(
        f"{column.describe(position)} was read as {readings[even[0]][position]:%Y-%m-%d}, which "
        f"spaces the dates evenly; to be sure, {choice}"
    )
    return readings[even[0]]


def _read_fiscal_years(column: Column, cells: list[str]) -> pd.Index:
    years = [fiscal_year_start(cell) for cell in cells]
    if None in years:
        column.refuse(years.index(None), "is not a fiscal year like the others; mend it")
    warn(f"{column.describe(0)} was read as the fiscal year that starts in {years[0]}")
    return pd.Index(years)


def read_dates(column: Column, date_order: str | None) -> pd.Index:
    """Fiscal years as integers, months and quarters as periods, and anything finer as dates."""
    cells = column.cells()
    if any(map(fiscal_year_start, cells[:2])) and are_fiscal_years(cells):
        return _read_fiscal_years(column, cells)
    periods = _read_periods(column, cells)
    if periods is not None:
        return periods
    if all(map(_ISO.fullmatch, cells)):
        dates = _from_iso(column, cells)
    else:
        dates = _read_spelled(column, cells, date_order)
    if dates.hasnans:
        column.refuse(int(dates.isna().argmax()), _NOT_A_DATE)
    return dates
