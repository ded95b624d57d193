"""Decide which columns hold the groups, the times and the data."""

import re
from collections import Counter
from itertools import compress
from typing import NamedTuple

import numpy as np

from kalmanlib._errors import InputError, KalmanlibWarning, silenced, warn
from kalmanlib._files.cells import Column, keep_rows, kind_of, listed, name_hint, shortened, shown
from kalmanlib._files.index_column import find_time
from kalmanlib._files.markers import mark_missing
from kalmanlib._files.numbers import NumberReader
from kalmanlib._files.options import Reading
from kalmanlib._files.periods import with_plain_periods
from kalmanlib._files.reshaping import stacked

# In a shorter table, gaps may fall on every other row by chance.
_MIN_DOUBLE_SPACED_ROWS = 7


class Roles(NamedTuple):
    """The columns that are read, and the names that the data get."""

    by: list[Column]
    time: list[Column]
    data: list[Column]
    names: list[str]
    has_header: bool
    regressors: int = 0
    """How many of the last columns of `data` are those of --exog."""


def assign_roles(table: list[Column], options: Reading, numbers: NumberReader) -> Roles:
    """Follow the options, and work out what they leave open. Blank rows are dropped in place."""
    has_header = any(column.name for column in table)
    for position, column in enumerate(table, 1):
        if not column.name and (position > 1 or not has_header):
            column.name = f"column {position}"
    is_named = has_header
    if not has_header and _has_default_name(
        options.columns + options.index + options.by + options.exog
    ):
        _assign_default_names(table, options, numbers)
        is_named = True

    by = list(dict.fromkeys(pick("--by", options.by, table)))
    wanted = pick("--columns", options.columns, table)
    exog = list(dict.fromkeys(pick("--exog", options.exog, table)))
    if options.stack and exog:
        raise InputError("--exog does not apply with --stack")
    if options.stack:
        index = pick("--index", options.index, table)
        drop_blank_rows(table, table, "skip")
        *by, when, values = stacked(table, by, index, wanted)
        mark_missing(values, options.missing)
        return Roles(by, time=[when], data=[values], names=["y"], has_header=True)
    index = [] if options.index == ["none"] else pick("--index", options.index, table)
    free = index or _without(table, by + exog + wanted)
    may_be_periods = free and len(table) > 1 and options.index != ["none"] and len(index) <= 2
    merged = with_plain_periods(table, free) if may_be_periods else []
    time, ignored = _without(index, merged), merged
    if not options.index:
        time, others = find_time(_without(table, by + exog + merged), wanted, has_header, numbers)
        ignored = merged + others
    if both := set(exog) & {*by, *wanted}:
        raise InputError(f"--exog {shown(both.pop().name)} is also in --by or --columns")
    if both := set(by) & {*time, *wanted}:
        raise InputError(f"--by {shown(both.pop().name)} is also in --index or --columns")
    drop_blank_rows(table, time or by, options.blank_rows)
    candidates = wanted or _without(table, time + ignored + by + exog)
    for column in candidates + exog:
        mark_missing(column, options.missing)
    data = wanted or _data_columns(candidates, table[0].source)
    names = [column.name for column in data] if is_named else _default_names(len(data))
    names += [column.name for column in exog]
    twice, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise InputError(
            f"{table[0].source}: two columns are named {twice!r}; give --columns their positions, "
            "one at a time"
        )
    return Roles(by, time, data + exog, names, has_header, regressors=len(exog))


def _without(columns: list[Column], others: list[Column]) -> list[Column]:
    taken = set(others)
    return [column for column in columns if column not in taken]


def _default_names(count: int) -> list[str]:
    return ["y"] if count == 1 else [f"y{j + 1}" for j in range(count)]


def _has_default_name(keys: list[str | int]) -> bool:
    """Whether an option names y, y1, y2 or the like, as the columns without a header are called."""
    return any(re.search(r"(?i)(^|,) *y\d* *(,|$)", str(key)) for key in keys)


def _assign_default_names(table: list[Column], options: Reading, numbers: NumberReader) -> None:
    """Name the data columns y1, y2 and so on, as messages and outputs do, for options to find."""
    by = [] if _has_default_name(options.by) else pick("--by", options.by, table)
    index = [] if _has_default_name(options.index) else options.index
    given = [] if index == ["none"] else pick("--index", index, table)
    with silenced(KalmanlibWarning):
        time, ignored = (given, []) if index else find_time(_without(table, by), [], False, numbers)
    data = [column for column in _without(table, time + ignored + by) if column.kind == "number"]
    for column, name in zip(data, _default_names(len(data)), strict=True):
        column.name = name


def pick(option: str, keys: list[str | int], columns: list[Column]) -> list[Column]:
    """Find columns by name, by position from 1, or by a comma-separated list of either."""
    source = columns[0].source
    known: dict[str, list[Column]] = {}
    for column in columns if keys else ():
        # A message may have shortened the name, or closed up its blanks.
        for spelling in {_normalised(column.name), _normalised(shortened(column.name))}:
            known.setdefault(spelling, []).append(column)

    def find(key: str | int) -> list[Column]:
        name = str(key).strip()
        found = known.get(_normalised(name), []) if isinstance(key, str) else []
        found = [column for column in found if column.name == name] or found
        if len(found) > 1:
            raise InputError(
                f"{source} has {len(found)} columns {name!r}; give {option} a position"
            )
        if found:
            return found
        position = re.fullmatch(r"(?:column )?(\d{1,9})", name)
        if position and 1 <= int(position[1]) <= len(columns):
            return [columns[int(position[1]) - 1]]
        if "," in name:
            return [column for part in name.split(",") for column in find(part)]
        names = [column.name for column in columns]
        hint = name_hint(name, names)
        raise InputError(f"{option}: {source} has no column {name!r}; {hint}")

    return [column for key in keys for column in find(key)]


def _normalised(name: str) -> str:
    return " ".join(name.lower().split())


def drop_blank_rows(columns: list[Column], keys: list[Column], blank_rows: str | None) -> None:
    """Drop blank rows in place. Without `keys` (times or groups) they may stay, as gaps."""
    blank = np.logical_and.reduce([column.empty() for column in keys or columns])
    if not blank.any():
        return
    for column in columns if keys else ():
        cells = compress(column.cells(), blank.tolist())
        blank[blank] = [kind_of(cell) in ("empty", "missing") for cell in cells]
    rows = columns[0].rows
    double_spaced = len(blank) >= _MIN_DOUBLE_SPACED_ROWS and blank[-2::-2].all()
    if blank.all():
        raise InputError(f"{columns[0].source} holds no data")
    if keys or blank_rows == "skip" or (blank_rows is None and double_spaced):
        keep_rows(columns, ~blank)
    elif blank_rows is None:
        warn(
            f"{columns[0].source}: read {blank.sum()} blank row(s) as gaps, first row "
            f"{rows[blank][0]}; --blank-rows says whether each is a gap or to skip it"
        )


def _data_columns(candidates: list[Column], source: str) -> list[Column]:
    data = [column for column in candidates if column.kind == "number"]
    others = [column for column in candidates if column.kind != "number"]
    if not data:
        if words := [column for column in others if column.kind != "empty"]:
            words[-1].refuse(
                int(words[-1].empty().argmin()),
                "is not a number, and no column holds numbers; see --separator and --skip",
            )
        raise InputError(f"{source} has no column of numbers to read")
    if others:
        warn(f"{source}: left out {listed([c.name for c in others])}: not a column of numbers")
    return data
