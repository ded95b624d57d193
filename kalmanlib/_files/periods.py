"""Years, quarters and months as statistics offices write them."""

import re
import unicodedata
from collections import Counter

import numpy as np

from kalmanlib._errors import warn
from kalmanlib._files.cells import MONTH_NUMBER, Column, keep_rows, names_time, shown

YEAR = r"(?:1[5-9]|2[0-2])\d\d"
_QUARTER = re.compile(
    r"(?:q|qtr|quarter|quartal|t) ?0?([1-4])"
    r"|([1-4])(?:\.|st|nd|rd|th)? ?(?:q|qtr|quarter|quartal|vj|vierteljahr)"
)
_WHOLE_YEAR = re.compile(r"m13|q05|(annual|year|jahr|total|insgesamt|average).*", re.IGNORECASE)
_MONTH_NAMES = ("month", "monat", "mois", "mes", "mese", "maand")
_QUARTER_NAMES = ("quarter", "quartal", "trimestre")
_AROUND_YEAR = re.compile(rf"({YEAR})[-/ ]*(.*)|(.*?)[-/, ]*({YEAR})")
_DECORATION = re.compile(r" ?\[YR.*\]$|^(?:YR?|X)(?=\d{4})|(?<=^\d{4})[.,]0(?= |$)", re.I)
_CODE = re.compile(r"^[mt]\d$", re.IGNORECASE | re.MULTILINE)
# A longer column is a logger's, not an office's mix of months and years, and is slow to examine.
_MAX_PERIODS = 20_000
# A year and its part are sought in the first columns, by the cells in their first characters.
_COLUMNS_EXAMINED, _HEAD_CHARACTERS = 20, 2000
# The share of a column's cells that must name months or quarters; others may be totals.
_MIN_PART_SHARE = 0.6
# One or two numbers near 2000 may well be data.
MIN_HEADER_PERIODS = 3
_MONTHS = set(range(1, 13))
# Yearly times such as 2000.04, 2001.04 have one or two distinct fractions, and are no months.
_MIN_DISTINCT_MONTHS = 3


def part_of_year(name: str) -> str | None:
    """A month as "-01", or a quarter as "Q1": what follows the year in a date."""
    name = unicodedata.normalize("NFKC", name).lower().removesuffix(".")
    if match := _QUARTER.fullmatch(name):
        return f"Q{match[1] or match[2]}"
    match = re.fullmatch(r"m?(0?[1-9]|1[0-2])", name)
    month = int(match[1]) if match else MONTH_NUMBER.get(name)
    return f"-{month:02}" if month else None


def as_period(cell: str) -> str | None:
    """A cell such as "1. Quartal 2020" in the form "2020", "2020Q1" or "2020-01"; else None."""
    cell = _DECORATION.sub("", " ".join(cell.split()))
    match = _AROUND_YEAR.fullmatch(cell)
    if match is None:
        return None
    year, rest = match[1] or match[4], match[2] or match[3]
    if not rest or _WHOLE_YEAR.fullmatch(rest):
        return year
    # Without a mark between them, digits are one number.
    part = None if cell.isdecimal() and len(cell) != len("202001") else part_of_year(rest)
    return part and year + part


def decimal_periods(cells: list[str]) -> list[str] | None:
    """Numbers that spell year.month or year.quarter, as "2020-01" or "2020Q1"; else None.

    They differ from fractions of a year in that the digits never pass 12, or 4 for quarters.
    """
    years, hundredths = {}, {}
    for cell in cells:
        if cell in years:
            continue
        try:
            # A workbook's numbers come with an exponent, and without a final zero.
            plain = f"{float(cell.replace(',', '.')):.6f}"
        except ValueError:
            return None
        match = re.fullmatch(rf"({YEAR})\.(\d\d)0000", plain)
        if match is None:
            return None
        years[cell], hundredths[cell] = match[1], int(match[2])
    distinct = set(hundredths.values())
    if len(distinct) >= _MIN_DISTINCT_MONTHS and distinct <= _MONTHS:
        return [f"{years[cell]}-{hundredths[cell]:02}" for cell in cells]
    if distinct == {10, 20, 30, 40} and len(set(years.values())) > 1:
        return [f"{years[cell]}Q{hundredths[cell] // 10}" for cell in cells]
    # Months without a leading zero: only the text tells 2020.1 from 2020.10.
    digits = {cell: re.split("[.,]", cell)[-1] for cell in years}
    if set(digits.values()) == set(map(str, _MONTHS)):
        return [f"{years[cell]}-{digits[cell]:0>2}" for cell in cells]
    return None


def are_consecutive_years(cells: list[str]) -> bool:
    """Whether the cells are enough years in a row, rising or falling, to be taken for a header."""
    if len(cells) < MIN_HEADER_PERIODS or not all(re.fullmatch(YEAR, cell) for cell in cells):
        return False
    return set(np.diff(list(map(int, cells)))) in ({1}, {-1})


def finest(periods: list[str]) -> np.ndarray:
    """Which of the periods are of the shortest kind present: months, quarters or years."""
    lengths = np.array(list(map(len, periods)))
    return lengths == lengths.max()


def with_plain_periods(table: list[Column], free: list[Column]) -> list[Column]:
    """Make one time column of a year with its parts' names, or of years among months.

    `free` are the columns that may hold the time. The table is changed in place. Returns the
    column that went into the time, if any.
    """
    year, part = _year_and_part(free)
    time = year or next((column for column in free if column.kind == "date"), free[0])
    if year and part:
        is_quarter = part.name.lower() in _QUARTER_NAMES
        cells = []
        last = ""
        for own, name in zip(year.cells(), part.cells(), strict=True):
            last = own or last  # the year may stand only beside its first month
            name = f"Q{name}" if is_quarter and name.isdecimal() else name
            cells.append(f"{last} {name}".strip() if own or name else "")
    elif len(time.rows) <= _MAX_PERIODS and as_period(time.text.partition("\n")[0]):
        cells = time.cells()
    else:
        return []
    known = {cell: cell and as_period(cell) for cell in set(cells)}
    periods = [known[cell] for cell in cells]
    if part and None in periods:
        part.refuse(
            periods.index(None), "is no month or quarter of a year; mend it, or give --index"
        )
    # The length of the text tells the kind of period, and is 0 for a cell that is none.
    counts = Counter(len(period or "") for period in periods if period != "")
    # A lone year among months is more likely a typing error, which the reader will name.
    is_mixed = len(counts) > 1 and min(counts.values()) > 1 and not "".join(cells).isdecimal()
    if 0 in counts or not (part or is_mixed or time.kind == "word"):
        return []
    time.text = "".join(f"{period}\n" for period in periods)
    time.kind = "number" if max(counts) == len("2020") else "date"
    if part:
        time.name = "date"
    kept = finest([period or "" for period in periods]) | time.empty()
    if not kept.all():
        first = int(kept.argmin())
        warn(
            f"{time.source}: left out {np.sum(~kept)} row(s) for longer periods than the others, "
            f"first row {time.rows[first]}, {shown(cells[first])}"
        )
        keep_rows(table, kept)
    return [part] if part else []


def _year_and_part(columns: list[Column]) -> tuple[Column | None, Column | None]:
    """A column of years that recur or are left blank, and one that names their parts."""
    if any(column.kind == "date" or column.name.lower() in ("day", "tag") for column in columns):
        return None, None
    heads = {c: c.head(_HEAD_CHARACTERS) for c in columns[:_COLUMNS_EXAMINED]}
    for at, (part, names) in enumerate(heads.items()):
        # M1 or T2 may as well be a machine or a treatment.
        is_named = part.kind == "word" and (
            names_time(part.name) or not _CODE.search(part.text[:_HEAD_CHARACTERS])
        )
        is_named |= part.name.lower() in _MONTH_NAMES + _QUARTER_NAMES
        parts = list(filter(part_of_year, names))
        if not is_named or len(parts) <= _MIN_PART_SHARE * len(names):
            continue
        for place, (year, cells) in enumerate(heads.items()):
            is_year = (
                cells
                and all(re.fullmatch(f"({YEAR}([.,]0)?)?", cell) for cell in cells)
                and cells[0]
            )
            is_placed = names_time(year.name) or abs(place - at) == 1
            if is_year and is_placed and len(set(cells) - {""}) < len(cells):
                return year, part
    return None, None
