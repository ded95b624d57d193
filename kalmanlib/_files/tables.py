"""Read a user's table of observations, whatever program wrote it."""

import os
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from kalmanlib._errors import InputError, warn
from kalmanlib._files.cells import Column
from kalmanlib._files.index_column import read_index
from kalmanlib._files.markers import warn_of_sentinels, without_markers
from kalmanlib._files.numbers import NumberReader
from kalmanlib._files.options import Reading
from kalmanlib._files.repeats import suggest_by
from kalmanlib._files.roles import Roles, assign_roles
from kalmanlib._files.series import Series
from kalmanlib._files.sources import read_columns
from kalmanlib._input.calendar import canonical, unix_scale


def read_table(
    source: str | os.PathLike[str],
    *,
    columns: str | int | Iterable[str | int] | None = None,
    index: str | int | Iterable[str | int] | None = None,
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
    by: str | int | Iterable[str | int] | None = None,
    stack: bool = False,
    timezone: str | None = None,
    duplicates: str | None = None,
) -> pd.DataFrame:
    """Read observations from CSV, TSV, blank-separated text, a workbook, Parquet or R's files.

    Whatever is left at None is worked out from the file. A repair or a doubtful reading gives a
    `KalmanlibWarning`, and an ambiguous file an `InputError`. Messages spell an option as the
    command line does: ``--date-order`` is `date_order`.

    Parameters
    ----------
    source : str or path
        The file, or ``"-"`` for standard input.
    columns : str, int or a list of them, optional
        Names, or positions from 1. By default, every column of numbers but the time. If the
        periods run along the header, each row becomes a column, and its labels name it.
    index : str, int or a list of them, optional
        The time column, its parts (year, month, day, hour and so on), or ``"none"``.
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
    spacing : {"check", "fill", "uneven", "ignore"}
        "check" sorts by time and inserts skipped times as gaps, unless they would number over 100
        and over twice the rows. "fill" inserts those too. "uneven" only sorts, for a fit with
        `times`. "ignore" takes the rows as they stand.
    blank_rows : {"gap", "skip"}, optional
        What a blank row means in a table without times.
    sheet : str, optional
        The sheet of a workbook, or the object in an .RData file.
    by : str, int or a list of them, optional
        The columns that tell the series of a long table apart. Each is read on its own calendar.
    stack : bool
        Read a table of years by months, or by quarters, as one series.
    timezone : str, optional
        The zone of the times, such as ``"Europe/Berlin"``.
    duplicates : {"first", "last", "mean"}, optional
        What to keep of rows that have the same time.

    Returns
    -------
    pandas.DataFrame
        Floats, with NaN for gaps. The index holds the times, or else counts from 1 as ``t``.
        With `by`, its first levels hold the group, as text.

    Examples
    --------
    >>> from kalmanlib._files.datasets import dataset_folder
    >>> float(read_table(dataset_folder() / "nile.csv").loc[1913, "flow"])
    456.0
    """
    options = Reading(**{key: value for key, value in locals().items() if key != "source"})
    all_series = read_series(source, options, as_groups=False)
    first = all_series[0]
    if not first.group:
        return _with_dates(first.table(), first)
    tables = {tuple(series.group.values()): series.table() for series in all_series}
    return _with_dates(pd.concat(tables, names=list(first.group)), first)


def _with_dates(table: pd.DataFrame, series: Series) -> pd.DataFrame:
    """Convert an index of Unix times to dates, except with --spacing uneven or ignore."""
    times = table.index.levels[-1] if series.group else table.index
    if series.options.spacing in ("uneven", "ignore") or not unix_scale(times):
        return table
    dates = canonical(times)
    warn(f"{series.source}: {times.name} {times[0]} was read as a Unix time, {dates[0]} UTC")
    return table.set_axis(table.index.set_levels(dates, level=-1) if series.group else dates)


def read_series(
    source: str | os.PathLike[str], options: Reading, *, as_groups: bool = True
) -> list[Series]:
    """The table's series in order of appearance: one, or one for each group of `options.by`.

    With `as_groups`, rows that hold a series each are groups without being asked.
    """
    table, numbers, options = read_columns(source, options, as_groups)
    roles = assign_roles(table, options, numbers)
    groups, parts = _groups(roles.by)
    try:
        whole = _series(roles, options, numbers)
    except InputError:
        if len(groups) < 2:
            raise
        return _each_alone(roles, groups, parts, options, numbers)
    warn_of_sentinels(whole.frame, roles.data)
    if roles.time and options.spacing != "ignore" and not options.duplicates:
        whole.suggested_by = suggest_by(whole.frame.index, roles, table)
    if not groups:
        return [whole]
    return [
        replace(whole, group=group, frame=whole.frame.iloc[at], rows=whole.rows[at])
        for group, at in zip(groups, parts, strict=True)
    ]


def _groups(by: list[Column]) -> tuple[list[dict[str, str]], list[np.ndarray]]:
    """Each group's labels, and the positions of its rows."""
    if not by:
        return [], []
    codes, keys = pd.MultiIndex.from_arrays([column.cells() for column in by]).factorize()
    parts = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return [{c.name: label for c, label in zip(by, key, strict=True)} for key in keys], parts


def _series(roles: Roles, options: Reading, numbers: NumberReader) -> Series:
    """Convert the cells of the data and time columns."""
    values = without_markers(np.stack([numbers(c) for c in roles.data]).T, options.missing)
    frame = pd.DataFrame(values, columns=roles.names, copy=False)
    if roles.time:
        times = read_index(roles.time, options.date_order, numbers)
        frame.index = times.rename(times.name if roles.has_header and times.name else "t")
    first = roles.data[0]
    return Series(
        first.source,
        options,
        frame,
        first.rows,
        is_timed=bool(roles.time),
        regressors=roles.regressors,
    )


def _each_alone(
    roles: Roles,
    groups: list[dict[str, str]],
    parts: list[np.ndarray],
    options: Reading,
    numbers: NumberReader,
) -> list[Series]:
    """Convert group by group, so that a bad cell spoils its own group only."""
    all_series = []
    time_count = len(roles.time)
    pieces = zip(*(column.split(parts) for column in roles.time + roles.data), strict=True)
    for group, columns in zip(groups, map(list, pieces), strict=True):
        own = roles._replace(time=columns[:time_count], data=columns[time_count:])
        try:
            series = _series(own, options, numbers)
            warn_of_sentinels(series.frame, own.data)
        except InputError as error:
            first = columns[0]
            series = Series(
                first.source, options, pd.DataFrame(), first.rows, is_timed=False, error=str(error)
            )
        all_series.append(replace(series, group=group))
    return all_series
