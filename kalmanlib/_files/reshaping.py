"""Series that do not run down a column: a single row, and a table of years by months."""

import re
from collections.abc import Iterator
from itertools import chain, pairwise

import numpy as np

from kalmanlib._errors import InputError, warn
from kalmanlib._files.cells import SAMPLE_CELLS, Column, is_value, kind_of, listed, names_time
from kalmanlib._files.grid import Row
from kalmanlib._files.periods import are_consecutive_years, part_of_year

# Lone words in this many first rows are a title.
_TITLE_ROWS = 10
# Fewer numbers in a row are one observation of several variables.
_MIN_SERIES_LENGTH = 3
# A row of numbers may have a mistyped cell among this many, which the reader will then name.
_CELLS_PER_TYPO = 20
# Fewer consecutive whole numbers may be data.
_MIN_COUNTED_TIMES = 10


def transpose_single_row(rows: Iterator[Row], source: str) -> Iterator[Row]:
    """Turn a lone row of numbers, perhaps below a row of times, into a column."""
    head: list[Row] = []
    filled: list[Row] = []
    for number, cells in rows:
        head.append((number, cells))
        count = len(cells) - cells.count("")
        is_title = count == 1 and not filled and not any(is_value(c.strip()) for c in cells)
        if count and not (is_title and len(head) <= _TITLE_ROWS):
            filled.append((number, cells))
            if len(filled) > 2:
                return chain(head, rows)
    if not filled:
        return iter(head)
    *above, (number, last_row) = filled
    values = [cell.strip() for cell in last_row]
    times = [cell.strip() for _, cells in above for cell in cells]
    while values and not values[-1]:
        values.pop()
    start = 1 if values and kind_of(values[0]) in ("word", "empty") else 0
    if len(values) - start < _MIN_SERIES_LENGTH or not _are_numbers(values[start:]):
        return iter(head)
    if times and not (len(times) >= len(values) and _are_times(times[start : len(values)])):
        return iter(head)
    if start and not times and are_consecutive_years(values[start:]):
        raise InputError(f"{source} holds no rows of numbers below the years in row {number}")
    warn(
        f"{source}: read the {len(values) - start:,} numbers across row {number} as one series; "
        "if they are variables, name them by position with --columns"
    )
    name = values[0] if start and values[0] else "y"
    cells = [cell or "NA" for cell in values[start:]]
    if times:
        lines = [["t", name], *map(list, zip(times[start:], cells, strict=False))]
        return ((number, line) for line in lines)
    return ((number, [cell]) for cell in [name, *cells])


def _are_numbers(cells: list[str]) -> bool:
    """Whether the first cells are numbers or gaps, but for a few typing errors."""
    kinds = [kind_of(cell) for cell in cells[:SAMPLE_CELLS]]
    others = kinds.count("word") + kinds.count("clock")
    return "number" in kinds and "date" not in kinds and others <= len(kinds) / _CELLS_PER_TYPO


def _are_times(cells: list[str]) -> bool:
    """Whether the first cells are dates, or consecutive whole numbers."""
    sample = cells[:SAMPLE_CELLS]
    if all(kind_of(cell) == "date" for cell in sample):
        return True
    counts = [int(cell) for cell in sample if re.fullmatch(r"\d{1,18}", cell)]
    is_whole = len(counts) == len(sample) >= _MIN_COUNTED_TIMES
    return is_whole and all(b == a + 1 for a, b in pairwise(counts))


def stacked(
    table: list[Column], by: list[Column], index: list[Column], wanted: list[Column]
) -> list[Column]:
    """Years by months or quarters in long form: the columns `by`, the dates, and the values."""
    source = table[0].source
    taken = {*by, *wanted}
    free = [column for column in table if column not in taken]
    numeric = [column for column in free if column.kind == "number"]
    years = (index or [c for c in free if names_time(c.name)] or numeric or free or table)[0]
    cells = years.cells()
    for position, cell in enumerate(cells):
        if not re.fullmatch(r"[0-9]{4}", cell):
            years.refuse(position, "is not a year, which --stack needs; --index names their column")
    others = wanted or [column for column in free if column is not years]
    parts = _parts_of_year(others, source)
    if left := [column.name for column in others if column not in parts]:
        warn(f"{source}: left out {listed(left)}: not a month or quarter")
    # A year from July to June runs on into the next.
    years_later = [0]
    for before, after in pairwise(parts.values()):
        years_later.append(years_later[-1] + 1 if after < before else years_later[-1])
    if years_later[-1]:
        warn(f"{source}: each row was taken to start in its year, and to end in the next")
    ends = list(zip(years_later, parts.values(), strict=True))
    dates = "".join(f"{int(year) + add:04}{end}\n" for year in cells for add, end in ends)
    rows = np.repeat(years.rows, len(parts))

    def interleaved(name: str, columns: list[Column]) -> Column:
        lines = chain.from_iterable(zip(*(column.cells() for column in columns), strict=True))
        return Column(name, "\n".join([*lines, ""]), rows, source)

    groups = [interleaved(column.name, [column] * len(parts)) for column in by]
    return [*groups, Column("date", dates, rows, source), interleaved("y", list(parts))]


def _parts_of_year(columns: list[Column], source: str) -> dict[Column, str]:
    """The columns that are months or quarters, each with its suffix such as "-01" or "Q1"."""
    named = {column: part for column in columns if (part := part_of_year(column.name))}
    months = {column: part for column, part in named.items() if part.startswith("-")}
    values = [column for column in columns if column.kind in ("number", "empty")]
    if len(months) == 4 and {column.name for column in months} == set("1234"):
        return {column: f"Q{column.name}" for column in months}
    # Some names are English by chance, as Jan and Feb are in German.
    if len(months) < 12 and len(values) == 12:
        return {column: f"-{month:02}" for month, column in enumerate(values, 1)}
    is_whole = len(months) == 12 or len(months or named) >= len(values) - 1
    if (months or named) and (is_whole or (len(named) == 4 and not months)):
        return months or named
    if len(values) == 4 and not months:
        return {column: f"Q{quarter}" for quarter, column in enumerate(values, 1)}
    raise InputError(
        f"{source}: --stack needs 12 months or 4 quarters beside the year, but found "
        f"{len(values)} columns of numbers; choose them with --columns"
    )
