"""Tables with periods along the header, and a series in each row."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, compress, islice, zip_longest
from typing import NamedTuple

import numpy as np

from kalmanlib._errors import InputError, warn
from kalmanlib._files.cells import Column, is_value, kind_of, listed, name_hint, names_time, shown
from kalmanlib._files.grid import TOTAL, Row, trimmed
from kalmanlib._files.options import Reading
from kalmanlib._files.periods import (
    MIN_HEADER_PERIODS,
    YEAR,
    as_period,
    decimal_periods,
    finest,
    part_of_year,
)

# The header is sought in this many rows, and the first numbers in as many below it.
_TITLE_ROWS = 100
# The first cells of a row, which tell whether it holds numbers.
_CELLS_EXAMINED = 50
# Of a header's cells beside the labels, there are at least this many periods to each other one.
_PERIODS_PER_OTHER_CELL = 2
# Eurostat's and others' letters for provisional, estimated and so on.
_FLAG = re.compile(r"(?<=[\d:])(?: [bcdefinprsuvz]{1,3}| ?[(\[][a-z]{1,2}[)\]])$", re.M | re.I)


class Header(NamedTuple):
    """A row of periods. Columns are counted from 0."""

    number: int
    """Its row number in the file."""
    labels: dict[int, str]
    """The name of each column that labels the rows."""
    periods: dict[int, str]
    """The period of each column of values."""
    others: list[str]
    """The names of the remaining columns, which are left out."""


def find_header(rows: Iterator[Row], options: Reading) -> tuple[Header | None, Iterator[Row]]:
    """The header of periods and the rows below it; or None, and all the rows."""
    if options.index or options.header is False:
        return None, rows
    head: list[Row] = []
    above: list[list[str]] = []
    for number, cells in islice(rows, _TITLE_ROWS):
        head.append((number, cells))
        if not any(cells := trimmed(cells)):
            continue
        # Below a row with numbers only the parts of those years can be a header.
        previous = above[-1] if above else []
        kinds_above = [kind_of(cell) for cell in previous[:_CELLS_EXAMINED]]
        is_below_numbers = kinds_above.count("number") > 1
        periods = _parts_under_years(cells, previous)
        header = _as_header(
            number, cells, periods or ({} if is_below_numbers else _periods(cells, above))
        )
        if header:
            below = list(islice(rows, _TITLE_ROWS))
            if _has_series(header, [trimmed(row) for _, row in below], options):
                return header, chain(below, rows)
            head += below
        if header or is_below_numbers:
            break
        above.append(cells)
    return None, chain(head, rows)


def _periods(cells: list[str], above: list[list[str]]) -> dict[int, str]:
    """The periods or dates in a row, by column. Years below a row of names are data instead."""
    periods = {at: period for at, cell in enumerate(cells) if (period := as_period(cell))}
    dates = {at: cell for at, cell in enumerate(cells) if kind_of(cell) == "date"}
    if not periods and not dates:
        numbers = {at: cell for at, cell in enumerate(cells) if kind_of(cell) == "number"}
        periods = dict(zip(numbers, decimal_periods([*numbers.values()]) or (), strict=False))
    for row in above if periods and not dates else ():
        names = {row[at] for at in periods if at < len(row) and kind_of(row[at]) == "word"}
        if len(names) == len(periods):
            return {}
    return dates if len(dates) > len(periods) else periods


def _parts_under_years(cells: list[str], above: list[str]) -> dict[int, str]:
    """The periods of a two-row header, where a year stands over its months or the first of them."""
    periods, year = {}, ""
    for at, (top, cell) in enumerate(zip_longest(above, cells, fillvalue="")):
        if top and not re.fullmatch(YEAR, top):
            if year:
                return {}
        elif (year := top or year) and cell:
            periods[at] = as_period(f"{year} {cell}") or year
    parts = [period for period in periods.values() if not re.fullmatch(YEAR, period)]
    years = {part[: len("2020")] for part in parts}
    do_years_recur = len(years) < len(parts)
    return periods if do_years_recur and len(parts) > len(periods) / 2 else {}


def _as_header(number: int, cells: list[str], periods: dict[int, str]) -> Header | None:
    """The row as a header; None unless it has labels, and is mostly distinct periods in order."""
    if not periods:
        return None
    start, end = min(periods), max(periods)
    count_with_totals = len(periods)
    # The labels stand before the periods, or else after them.
    are_last = start == 0
    labels = {at: cell for at, cell in enumerate(cells) if (at > end if are_last else at < start)}
    if all(map(as_period, periods.values())):
        periods = dict(compress(periods.items(), finest([*periods.values()])))
        times = [*periods.values()]
        if sorted(times) not in (times, times[::-1]) or len(set(times)) < len(times):
            return None
    taken = periods | labels
    others = [cell for at, cell in enumerate(cells) if cell and at not in taken]
    other_count = len(periods) + len(others) - count_with_totals
    is_mostly_periods = count_with_totals >= _PERIODS_PER_OTHER_CELL * other_count
    if not labels or len(periods) < MIN_HEADER_PERIODS or not is_mostly_periods:
        return None
    return Header(number, labels, periods, others)


def _has_series(header: Header, below: list[list[str]], options: Reading) -> bool:
    """Whether each row below is a series: it has a name and no time, and no period is asked for."""
    for cells in below:
        kinds = [kind_of(_FLAG.sub("", cells[at])) for at in header.periods if at < len(cells)]
        if "date" in kinds:
            return False
        if "number" in kinds:
            labels = [(name, cells[at]) for at, name in header.labels.items() if at < len(cells)]
            break
    else:
        return False
    if options.stack:
        return any(part_of_year(cell) for _, cell in labels[-1:])
    is_timed = any(
        kind_of(cell) == "date" or (is_value(cell) and names_time(name)) for name, cell in labels
    )
    is_named = any(
        (kind_of(cell) == "word" and not part_of_year(cell))
        or (kind_of(name) == "word" and kind_of(cell) != "word")
        for name, cell in labels
    )
    asked = [key.strip() for keys in options.columns for key in str(keys).split(",")]
    asks_for_columns = bool(asked) and all(
        re.fullmatch(r"y?\d{1,3}", k) or as_period(k) for k in asked
    )
    return is_named and not is_timed and not asks_for_columns


def transposed_table(
    header: Header, rows: Iterator[Row], source: str, options: Reading, as_groups: bool
) -> tuple[list[Column], Reading]:
    """The table with its times running down, and the options that read it.

    Each row becomes a column; or a group, with `--by`, or if `as_groups` and none is chosen.
    """
    titles, labels, series = _series_rows(header, rows, source)
    times = "".join(f"{period}\n" for period in header.periods.values())
    length = len(header.periods)
    is_yearly = times.replace("\n", "").isdecimal()
    time = Column("year" if is_yearly else "date", times, np.full(length, header.number), source)
    keys = _named_labels(options.by, titles, source) or _distinguishing_labels(labels)
    names = [" / ".join(label[k] for k in keys) for label in labels]
    for row, name in zip(series, names, strict=True):
        row.name = name
    if options.stack:
        return [time, *series], replace(options, index=[1])
    warn(
        f"{source}: read row {header.number} as the times, and each row below it as a series; "
        "--columns chooses by name, and --index none reads down the columns"
    )
    chosen, exog = (_chosen_rows(keys, series, labels) for keys in (options.columns, options.exog))
    is_grouped = bool(options.by) or (as_groups and not chosen and not exog and len(series) > 1)
    chosen = chosen or _without_totals(series, [at for at in range(len(series)) if at not in exog])
    if not is_grouped:
        table = [time, *(series[at] for at in chosen + exog)]
        places: list[str | int] = list(range(2, len(table) + 1))
        data, regressors = places[: len(chosen)], places[len(chosen) :]
        return table, replace(options, is_transposed=True, index=[1], columns=data, exog=regressors)
    if exog:
        raise InputError("--exog does not apply with --by when each row is a series")
    numbers = np.concatenate([series[at].rows for at in chosen])
    texts = [(titles[k], "".join(f"{labels[at][k]}\n" * length for at in chosen)) for k in keys]
    texts += [(time.name, times * len(chosen)), ("y", "".join(series[at].text for at in chosen))]
    table = [Column(name, text, numbers, source) for name, text in texts]
    *by, when, values = range(1, len(table) + 1)
    return table, replace(options, is_transposed=True, by=[*by], index=[when], columns=[values])


def _without_totals(series: list[Column], positions: list[int]) -> list[int]:
    """The positions less those of rows named Total or the like, unless all are.

    A row with further labels, such as "Chile / Total", is a series of its own, and is only named.
    """
    totals: list[int] = []
    subtotals: list[int] = []
    for at in positions:
        is_total = [bool(TOTAL.fullmatch(label)) for label in series[at].name.split(" / ") if label]
        if any(is_total):
            (totals if all(is_total) else subtotals).append(at)
    if len(totals) + len(subtotals) == len(positions):
        return positions
    if subtotals:
        names = listed([series[at].name for at in subtotals])
        warn(f"{series[0].source}: read {names} as series, though they may sum up other rows")
    if totals:
        names = listed([series[at].name for at in totals])
        warn(f"{series[0].source}: left out {names}, a summary of other rows; --columns reads it")
    return [at for at in positions if at not in totals]


def _further_periods(header: Header, cells: list[str], follows_break: bool) -> list[str]:
    """The periods in a row below the header, if it is the header of another block.

    Data may look like years too. Bare years therefore count only with the header's own labels or
    none, or in its step: after a row without numbers, or carrying on from either of its ends.
    """
    values = [cell for at, cell in enumerate(cells) if cell and at not in header.labels]
    if not values:
        return []
    first = values[0]
    if not (as_period(first) or kind_of(first) == "date" or decimal_periods(values)):
        return []
    found = _periods(cells, [])
    periods = [period for at, period in found.items() if at not in header.labels]
    if len(periods) < sum(map(is_value, values)):
        return []
    labels = [cells[at] for at in header.labels]
    has_same_labels = not any(labels) or labels == [*header.labels.values()]
    if has_same_labels or not all(map(str.isdecimal, periods)):
        return periods
    above = [int(period) for period in header.periods.values() if period.isdecimal()]
    if len(above) < 2 or len(periods) < 2:
        return []
    years, step = list(map(int, periods)), above[1] - above[0]
    carries_on = years[0] == above[-1] + step or years[-1] == above[0] - step
    is_in_step = set(np.diff(years)) == {step}
    return periods if is_in_step and (follows_break or carries_on) else []


def _series_rows(
    header: Header, rows: Iterator[Row], source: str
) -> tuple[list[str], list[list[str]], list[Column]]:
    """The names of the labels, each row's labels, and its values."""
    titles = [*header.labels.values()]
    labels: list[list[str]] = []
    series: list[Column] = []
    left_out = []
    flags = 0
    # Eurostat packs its labels into one cell, under a name such as unit,geo\TIME_PERIOD.
    if is_packed := len(titles) == 1 and "\\" in titles[0]:
        titles = titles[0].partition("\\")[0].split(",")
    width = max(header.periods | header.labels) + 1
    last = [""] * len(titles)
    last_series_row = header.number
    for number, cells in rows:
        cells = trimmed(cells) + [""] * (width - len(cells))
        follows_break = bool(series) and number > last_series_row + 1
        if periods := _further_periods(header, cells, follows_break):
            if periods == [*header.periods.values()]:  # repeated, as at the top of a page
                left_out.append(number)
                continue
            raise InputError(
                f"{source}, row {number}: a second header starts at {periods[0]}, below that of "
                f"row {header.number}; put the blocks side by side, or each in a file of its own"
            )
        text, flagged = _FLAG.subn("", "".join(f"{cells[at]}\n" for at in header.periods))
        row = Column("", text, np.full(len(header.periods), number), source)
        if not re.search(r"(?m)^\W{0,3}\d", text):
            if any(cells):
                left_out.append(number)
            continue
        own = [cells[at] for at in header.labels]
        own = own[0].split(",", len(titles) - 1) if is_packed else own
        own += [""] * (len(titles) - len(own))
        # Blank leading labels repeat those above, as merged cells do.
        blank = next((k for k, label in enumerate(own) if label), 0)
        last = last[:blank] + own[blank:]
        labels.append(last)
        series.append(row)
        last_series_row = number
        flags += flagged
    if header.others:
        warn(f"{source}: left out {listed(header.others)}: not a period like the other columns")
    if left_out:
        warn(f"{source}: left out {len(left_out)} row(s) without numbers, first row {left_out[0]}")
    if flags:
        warn(f"{source}: dropped the flags, such as p for provisional, beside {flags} value(s)")
    titles = ["series" if not title or names_time(title) else title for title in titles]
    if len(set(map(tuple, labels))) < len(labels) or not all(map(any, labels)):
        titles = [*titles, "row"]
        labels = [[*label, str(row.rows[0])] for label, row in zip(labels, series, strict=True)]
    titles = [t if titles.count(t) == 1 else f"{t} {k}" for k, t in enumerate(titles, 1)]
    return titles, labels, series


def _distinguishing_labels(labels: list[list[str]]) -> list[int]:
    """The first labels that together tell the rows apart."""
    keys: list[int] = []
    distinct = 1
    for k in range(len(labels[0])):
        if (more := len({tuple(label[j] for j in [*keys, k]) for label in labels})) > distinct:
            keys, distinct = [*keys, k], more
    return keys or [0]


def _named_labels(keys: list[str | int], titles: list[str], source: str) -> list[int]:
    """The positions of the labels that --by names."""
    known = {str(k + 1): k for k in range(len(titles))}
    known |= {title.lower(): k for k, title in enumerate(titles)}
    wanted = [name.strip() for key in keys for name in str(key).split(",")]
    if unknown := [name for name in wanted if name.lower() not in known]:
        raise InputError(
            f"--by: {source} has no label {shown(unknown[0])}; it has {listed(titles)}"
        )
    return list(dict.fromkeys(known[name.lower()] for name in wanted))


def _chosen_rows(keys: list[str | int], series: list[Column], labels: list[list[str]]) -> list[int]:
    """The rows with these names, or with any such label."""

    def find(key: str) -> list[int]:
        parts = set(key.lower().split(" / "))
        found = [at for at, row in enumerate(series) if row.name == key]
        found = found or [at for at, own in enumerate(labels) if parts <= set(map(str.lower, own))]
        if found or "," in key:
            return found or [at for part in key.split(",") for at in find(part.strip())]
        names = [row.name for row in series]
        hint = name_hint(key, names)
        raise InputError(f"{series[0].source} has no row {key!r} with numbers; {hint}")

    return list(dict.fromkeys(at for key in keys for at in find(str(key).strip())))
