"""Read a user's table of observations, whatever program wrote it."""

import os
import re
from collections.abc import Iterable
from difflib import get_close_matches
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from kalmanlib._checks import Array, as_choice, as_count
from kalmanlib._errors import InputError, warn
from kalmanlib._files.cells import Column, kind_of, shown
from kalmanlib._files.decoding import decode, read_bytes
from kalmanlib._files.delimited import split_text
from kalmanlib._files.grid import collect_columns
from kalmanlib._files.numbers import mark_missing, read_numbers
from kalmanlib._files.workbooks import sheet_rows

if TYPE_CHECKING:
    import pandas as pd

DATE_ORDERS = ("dmy", "mdy", "ymd")
SPACINGS = ("check", "fill", "ignore")
BLANK_ROWS = ("gap", "skip")

_R_SUFFIXES = (".rds", ".rdata", ".rda")
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an xls or password-protected workbook; save it as xlsx or CSV",
    b"\x1f\x8b": "compressed; unpack it first",
    b"PAR1": "a Parquet file; save it as CSV",
}


def _listed(columns: list[Column]) -> str:
    return ", ".join(shown(c.name) for c in columns[:20]) + (", ..." if len(columns) > 20 else "")


def _pick(option: str, key: str | int, columns: list[Column]) -> list[Column]:
    """Find columns by name, by position from 1, or by a comma-separated list of either."""
    name, source = str(key).strip(), columns[0].source
    found = [c for c in columns if c.name == name and isinstance(key, str)]
    found = found or [c for c in columns if c.name.lower() == name.lower() and not name.isdecimal()]
    if len(found) > 1:
        raise InputError(f"{source} has {len(found)} columns {name!r}; give {option} a position")
    if found:
        return found
    if re.fullmatch(r"\d{1,9}", name) and 1 <= int(name) <= len(columns):
        return [columns[int(name) - 1]]
    if "," in name and option == "--columns":
        return [c for part in name.split(",") for c in _pick(option, part, columns)]
    near = get_close_matches(name, [c.name for c in columns], n=1)
    hint = f"did you mean {near[0]!r}?" if near else f"it has {_listed(columns)}"
    raise InputError(f"{option}: {source} has no column {name!r}; {hint}")


def _as_list(value: str | float | Iterable[str | float] | None) -> list:
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _drop_blank_rows(columns: list[Column], time: list[Column], blank_rows: str | None) -> None:
    """A blank row means nothing between timed rows; without times it may stand for a gap."""
    blank = np.logical_and.reduce([column.empty() for column in time or columns])
    if not blank.any():
        return
    for column in columns if time else ():
        cells = compress(column.cells(), blank.tolist())
        blank[blank] = [kind_of(cell) in ("empty", "missing") for cell in cells]
    rows = columns[0].rows
    double_spaced = len(blank) > 6 and blank[-2::-2].all()
    if time or blank_rows == "skip" or (blank_rows is None and double_spaced):
        kept, kept_rows = (~blank).tolist(), rows[~blank]
        for column in columns:
            column.text = "\n".join(compress(column.cells(), kept)) + "\n"
            column.rows = kept_rows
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
        warn(f"{source}: left out {_listed(others)}: not a column of numbers")
    return data


def read_table(
    source: str | os.PathLike[str],
    *,
    columns: str | int | Iterable[str | int] | None = None,
    index: str | int | None = None,
    header: bool | None = None,
    skip: int = 0,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    date_order: str | None = None,
    spacing: str = "check",
    blank_rows: str | None = None,
    sheet: str | None = None,
) -> "pd.DataFrame":
    """Read observations from CSV, TSV, blank-separated text, xlsx, .rds or .RData.

    Whatever is left at None is worked out from the file. A repair or a doubtful reading gives a
    `KalmanlibWarning`, and an ambiguous file an `InputError`. Messages spell an option as the
    command line does: ``--date-order`` is `date_order`.

    Parameters
    ----------
    source : str or path
        The file, or ``"-"`` for standard input.
    columns : str, int or a list of them, optional
        Names, or positions from 1. By default, every column of numbers but the time.
    index : str or int, optional
        The time column, or ``"none"``.
    header : bool, optional
        Whether the first row, after `skip` and comments, holds the names.
    skip : int
        Rows to pass over at the top.
    separator : str, optional
        One character, ``"tab"``, ``"blank"``, or ``"none"`` for a single column.
    decimal : {".", ","}, optional
        The decimal mark. The other one may separate thousands.
    encoding : str, optional
        For example ``"cp1251"``.
    missing : str, number or a list of them, optional
        Further cells that mean a gap, such as -999.
    date_order : {"dmy", "mdy", "ymd"}, optional
        How to read 01/02/03.
    spacing : {"check", "fill", "ignore"}
        "check" sorts by time and inserts skipped times as gaps, unless they would be more than
        twice the data. "fill" inserts those too. "ignore" takes the rows as they stand.
    blank_rows : {"gap", "skip"}, optional
        What a blank row means in a table without times.
    sheet : str, optional
        The sheet of a workbook, or the object in an .RData file.

    Returns
    -------
    pandas.DataFrame
        Floats, with NaN for gaps. The index holds the times, or else counts from 1 as ``t``.

    Examples
    --------
    >>> from kalmanlib._files.datasets import dataset_folder
    >>> float(read_table(dataset_folder() / "nile.csv").loc[1913, "flow"])
    456.0
    """
    import pandas as pd

    from kalmanlib._calendar import regularise
    from kalmanlib._files.index_column import find_time, read_index
    from kalmanlib._files.r_data import r_columns

    if not isinstance(source, str | os.PathLike):
        raise InputError(f"source must be a path or '-', got {type(source).__name__}")
    skip = as_count("skip", skip, at_least=0, at_most=10**9)
    as_choice("spacing", spacing, SPACINGS)
    for option, value, choices in (
        ("decimal", decimal, (".", ",")),
        ("date_order", date_order, DATE_ORDERS),
        ("blank_rows", blank_rows, BLANK_ROWS),
    ):
        if value is not None:
            as_choice(option, value, choices)

    name = "standard input" if source == "-" else os.fspath(source)
    data = read_bytes(source)
    if name.lower().endswith(_R_SUFFIXES):
        table, decimal = r_columns(data, name, sheet), "."
    elif data.startswith(b"PK\x03\x04"):
        rows = sheet_rows(data, name, sheet, skip)
        table = collect_columns(rows, name, header=header, separator=None)
    else:
        for start, problem in _UNREADABLE.items():
            if data.startswith(start):
                raise InputError(f"{name} is {problem}")
        if sheet is not None:
            raise InputError(f"--sheet is for workbooks and .RData files, but {name} is text")
        rows, separator = split_text(
            decode(data, name, encoding), name, separator=separator, decimal=decimal, skip=skip
        )
        table = collect_columns(rows, name, header=header, separator=separator)
    del data

    has_header = any(column.name for column in table)
    for position, column in enumerate(table, 1):
        if not column.name and (position > 1 or not has_header):
            column.name = f"column {position}"
    wanted = [c for key in _as_list(columns) for c in _pick("--columns", key, table)]

    def numbers(column: Column) -> Array:
        return read_numbers(column, table, decimal, separator)

    if index is None:
        parts, ignored = find_time(table, wanted, has_header, numbers)
    else:
        parts, ignored = [] if index == "none" else _pick("--index", index, table), []
    _drop_blank_rows(table, parts, blank_rows)
    candidates = wanted or [column for column in table if column not in parts + ignored]
    for column in candidates:
        mark_missing(column, _as_list(missing))
    chosen = wanted or _data_columns(candidates, name)

    names = [column.name for column in chosen]
    if not has_header:
        names = ["y"] if len(chosen) == 1 else [f"y{j + 1}" for j in range(len(chosen))]
    if len(set(names)) < len(names):
        twice = next(label for label in names if names.count(label) > 1)
        raise InputError(f"{name}: two columns are named {twice!r}; choose one with --columns")
    frame = pd.DataFrame(dict(zip(names, map(numbers, chosen), strict=True)))
    if not parts:
        return frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="t"))
    times = read_index(parts, date_order, numbers)
    frame.index = times.rename(times.name if has_header and times.name else "t")
    if spacing == "ignore":
        return frame
    if parts[0].kind in ("word", "clock") and len(parts) == 1:
        warn(f"{name}: {shown(times[0])} is not a date, so order and spacing were not checked")
        return frame
    return regularise(frame, parts[0].rows, name, fill=spacing == "fill")
