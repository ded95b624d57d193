"""Find the times of fixes among the columns of a table, and turn them into seconds."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from kalmanlib._files.cells import Column, names_time, shown
from kalmanlib._files.index_column import named_time, read_index
from kalmanlib._files.numbers import NumberReader
from kalmanlib._files.options import Reading
from kalmanlib._files.roles import pick
from kalmanlib._input.calendar import canonical, unix_scale
from kalmanlib._input.calendar.clocks import in_zone
from kalmanlib._input.checks import Array
from kalmanlib._tracks.coordinates import has_word, usual_step

_MINUTE, _HOUR, _DAY = 60, 3600, 86400
# The words for each unit in a column's name, and the unit in seconds.
_UNITS = {
    "ns|nsecs?|nanos|nanoseconds?": 1e-9,
    "[uµμ]s|[uµμ]secs?|micros|microseconds?": 1e-6,
    "ms|msecs?|millis|milliseconds?": 1e-3,
    "s|secs?|seconds?": 1,
    "mins?|minutes?": _MINUTE,
    "h|hrs?|hours?": _HOUR,
    "d|days?": _DAY,
}
_TIME_WORDS = "time|timestamp|t|ts|utc|elapsed|seconds|secs?|millis|micros|hhmmss"
_PACKED_CLOCKS = re.compile(r"(?:\d{1,6}(?:[.,]\d+)?\n)++")
# Numbers without a unit are taken as seconds. A usual step outside these limits gets a caution.
_USUAL_SECONDS = 0.05, 99


class Times(NamedTuple):
    """The times of a table's rows."""

    shown: pd.Index
    seconds: Array
    columns: list[Column]
    cautions: list[str]


def read_times(
    table: list[Column], free: list[Column], numbers: NumberReader, options: Reading
) -> Times:
    """From the columns of `--index`, or else from those of the `free` ones that look like times."""
    parts = [] if options.index == ["none"] else pick("--index", options.index, table)
    originals = {_unpacked(c, numbers): c for c in (parts if options.index else free)}
    parts = list(originals)
    if not options.index:
        free = [column for column in parts if column.kind != "empty"]
        hinted = [c for c in free if c.kind == "number" and has_word(c.name, _TIME_WORDS)]
        parts = named_time(free) or hinted[:1]
    if not parts:
        unknown = np.full(len(table[0].rows), np.nan)
        return Times(pd.Index(unknown), unknown, [], [])

    columns, first = [originals[part] for part in parts], parts[0]
    times = read_index(parts, options.date_order, numbers)
    if len(parts) == 1 and first.kind == "clock":
        seconds, cautions = _clock_seconds(first, numbers)
        return Times(
            times if first is columns[0] else _as_given(columns[0]), seconds, columns, cautions
        )
    if unix_scale(times := times.rename("time")):
        times = canonical(times).tz_localize("UTC")
    times = canonical(times)
    if times.dtype.kind in "iuf":
        seconds, cautions = _counted_seconds(np.asarray(times - times[0], float), first.name)
        return Times(times, seconds, columns, cautions)
    if times.dtype.kind != "M":
        first.refuse(0, "is not a time; choose another --index")
    if options.timezone and (times := in_zone(times, options.timezone)).hasnans:
        first.refuse(times.isna().argmax(), f"was skipped by the clocks of {options.timezone}")
    return Times(times, in_seconds(times), columns, [])


def _as_given(column: Column) -> pd.Index:
    return pd.Index(pd.to_numeric([cell.replace(",", ".") for cell in column.cells()]))


def in_seconds(dates: pd.Index) -> Array:
    """The time since the earliest."""
    return np.asarray((dates - dates.min()).total_seconds())


def _counted_seconds(counts: Array, name: str) -> tuple[Array, list[str]]:
    """Numbers in the unit that their column's name states."""
    for pattern, unit in _UNITS.items():
        if has_word(name, pattern):
            return counts * unit, []
    step = usual_step(counts[:, None])
    if step < _USUAL_SECONDS[0] or step > _USUAL_SECONDS[1]:
        return counts, ["the times were taken as seconds; name a unit as in 'time (ms)'"]
    return counts, []


def _unpacked(column: Column, numbers: NumberReader) -> Column:
    """Times of day like 105959 as a column of 10:59:59. Any other column is returned as it is."""
    name = column.name
    is_timely = names_time(name) or has_word(name, _TIME_WORDS)
    if not is_timely or column.kind != "number" or has_word(name, "|".join([*_UNITS, "date"])):
        return column
    if not _PACKED_CLOCKS.fullmatch(column.text):
        return column
    packed = numbers(column)
    hours, minutes, seconds = packed // 10**4, packed // 100 % 100, packed % 100
    if not ((hours < 24) & (minutes < 60) & (seconds < _MINUTE)).all():
        return column
    # A count of seconds would not skip from 59 to 100, time and again.
    steps = np.diff(_HOUR * hours + _MINUTE * minutes + seconds) % _DAY
    new_minute = np.diff(packed // 100) != 0
    within, across = steps[~new_minute], steps[new_minute]
    skips = len(within) > 0 and len(across) > 0 and np.median(across) <= within.max()
    if not (skips or (has_word(name, "utc|hhmmss") and 2 * np.count_nonzero(steps) > len(steps))):
        return column
    clocks = zip(hours, minutes, seconds, strict=True)
    return replace(column, text="".join(f"{h:02.0f}:{m:02.0f}:{s:09.6f}\n" for h, m, s in clocks))


def _clock_seconds(clock: Column, numbers: NumberReader) -> tuple[Array, list[str]]:
    """Times of day follow each other in the order of the rows, save for slips of under an hour."""
    text = "".join(f"2000-01-01 {cell}\n" for cell in clock.cells())
    steps = np.diff(in_seconds(read_index([replace(clock, text=text)], None, numbers)))
    is_newest_first = np.sum(steps < 0) > 3 * np.sum(steps > 0) + 1
    direction = -1 if is_newest_first else 1
    onward = (direction * steps + _HOUR) % _DAY - _HOUR
    cautions = []
    if guessed := np.sum((direction * steps < 0) & (onward > _HOUR)):
        cautions.append(f"{shown(clock.name)} has no dates, and {guessed} new day(s) were assumed")
    return np.r_[0, np.cumsum(direction * onward)], cautions
