"""Check an index for skipped and uneven times, and extend it for a forecast."""

import weakref
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from kalmanlib._errors import InputError, SpacingWarning, warn
from kalmanlib._input.calendar.clocks import on_clocks_of
from kalmanlib._input.calendar.find import Calendar, find_calendar
from kalmanlib._input.calendar.spellings import canonical, spelled_like

# An index cannot change, so a loop of calls on one series pays for one check.
_FOUND_EVEN: weakref.WeakValueDictionary[int, pd.Index] = weakref.WeakValueDictionary()
# pandas infers a frequency from this many steps, which hold several weekends or month ends.
_INFERENCE_STEPS = 60


class Unevenness(NamedTuple):
    """Where the times of an index break their step."""

    position: int
    description: str
    """A predicate for a message, such as "is unevenly spaced at 2 time(s), ..."."""


def labels(index: pd.Index) -> list[str]:
    """Times as text, for messages."""
    return list(map(str, index.astype(str)))


def _steps(times: pd.Index) -> np.ndarray:
    return np.diff(times.asi8 if times.dtype.kind in "mM" else times.to_numpy())


def unevenness(index: pd.Index, calendar: Calendar | None) -> Unevenness | None:
    """A row that breaks the step of increasing times; None if there is none. Gaps do not count."""
    if calendar is None:
        steps = _steps(canonical(index))
        with np.errstate(all="ignore"):
            position = int(np.argmax(np.abs(steps - np.median(steps)))) + 1
        before, after = labels(index[position - 1 : position + 1])
        return Unevenness(position, f"is unevenly spaced, for example from {before} to {after}")
    if not calendar.irregular.any():
        return None
    position = int(calendar.irregular.argmax())
    count = np.count_nonzero(calendar.irregular)
    (first,) = labels(index[[position]])
    return Unevenness(position, f"is unevenly spaced at {count} time(s), first at {first}")


def check_index(name: str, index: pd.Index) -> bool:
    """Warn if the index skips, is uneven or is out of order. Returns whether it warned."""
    if isinstance(index, pd.MultiIndex) and index.levels[-1].dtype.kind not in "iuf":
        index = index.get_level_values(-1)  # a long table, whose series must not be joined
    if _FOUND_EVEN.get(id(index)) is index or _has_frequency(index):
        return False
    problem = None
    times = canonical(index)
    if times.dtype.kind not in "iufmM":
        return False
    if not (times.is_monotonic_increasing and times.is_unique):
        if times.dtype.kind in "mM":  # numbers in disorder are mere row names
            problem = f"the dates of {name} are not in increasing order, and are left so"
    elif len(times) > 2 and np.ptp(_steps(times)) != 0:
        problem = _spacing_problem(name, index)
    if problem:
        warn(problem, SpacingWarning)
    else:
        _FOUND_EVEN[id(index)] = index
    return bool(problem)


def _has_frequency(index: pd.Index) -> bool:
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        return index.freq is not None and index.freq.n > 0
    return isinstance(index, pd.RangeIndex)


def _spacing_problem(name: str, index: pd.Index) -> str | None:
    calendar = find_calendar(index)
    if calendar is None or not calendar.skipped.any():
        uneven = unevenness(index, calendar)
        if uneven is None:
            return None
        return f"the index of {name} {uneven.description}; each row counts as one time step"
    count = calendar.skipped.sum()
    start = calendar.slots[np.argmax(calendar.skipped > 0)]
    (first,) = labels(calendar.labels(start + np.arange(1, 2)))
    remedy = "reindex"
    if isinstance(index, pd.DatetimeIndex):
        frequency = _frequency(calendar)
        remedy = f"asfreq({frequency!r})" if frequency else "reindex or asfreq"
    elif isinstance(index, pd.PeriodIndex):
        remedy = f"resample({index.freqstr!r}).asfreq()"
    return (
        f"the index of {name} skips {first}{f' and {count - 1} more' if count > 1 else ''}, but "
        f"each row counts as one time step; insert gaps with {remedy}"
    )


def _frequency(calendar: Calendar) -> str | None:
    """pandas' name for the slots, if `asfreq` with it would lose no row."""
    first, last = calendar.slots[[0, -1]]
    times = calendar.labels(np.arange(first, min(last, first + _INFERENCE_STEPS) + 1))
    frequency = pd.DatetimeIndex(times, freq="infer").freqstr
    if not frequency or calendar.errors.any() or calendar.irregular.any():
        return None
    is_same = _following(times[0], to_offset(frequency), len(times) - 1).equals(times[1:])
    return frequency if is_same else None


def _following(last: pd.Timestamp, freq: pd.DateOffset, steps: int) -> pd.DatetimeIndex:
    """The `steps` times after `last` at a pandas frequency."""
    # pandas refuses days and longer steps at a time that the clocks skip or repeat.
    if last.tz and (isinstance(freq, pd.offsets.Day) or not isinstance(freq, pd.offsets.Tick)):
        wall = pd.date_range(last.tz_localize(None), periods=steps + 1, freq=freq)
        if wall.tz_localize(last.tz, ambiguous="NaT", nonexistent="NaT").hasnans:
            return on_clocks_of(last.tz, wall[1:])
    return pd.date_range(last, periods=steps + 1, freq=freq)[1:]


def extend_index(index: pd.Index, steps: int) -> pd.Index:
    """The labels of the `steps` rows after the last, spelled as in the index.

    Unevenly spaced times go on by their median step. Labels that show no step, such as words
    or a single date, are followed by "+1", "+2" and so on.

    Examples
    --------
    >>> month_ends = pd.to_datetime(["2023-11-30", "2023-12-31", "2024-01-31"])
    >>> extend_index(month_ends, 2).strftime("%Y-%m-%d").tolist()
    ['2024-02-29', '2024-03-31']
    """
    ahead = np.arange(1, steps + 1)
    times = canonical(index)
    try:
        if isinstance(index, pd.RangeIndex):
            start = index.start + len(index) * index.step
            future = pd.RangeIndex(start, start + steps * index.step, index.step)
        elif isinstance(index, pd.DatetimeIndex) and index.freq is not None and len(index):
            future = _following(index[-1], index.freq, steps)
        elif calendar := find_calendar(times):
            future = calendar.labels(calendar.slots[-1] + ahead)
            if not future.is_monotonic_increasing or (steps and future[0] < times[-1]):
                raise OverflowError
            future = spelled_like(index, future)
        elif isinstance(index, pd.PeriodIndex) and index[-1:].notna().any():
            future = pd.period_range(index[-1], periods=steps + 1)[1:]
        elif len(index) == 1 and index.dtype.kind in "iuf":
            future = pd.Index(index[-1] + ahead)
        elif times.dtype.kind in "iufmM" and times.is_monotonic_increasing and times.nunique() > 1:
            distinct = times.unique()
            differences = (distinct[1:] - distinct[:-1]).sort_values()
            usual = differences[[(len(differences) - 1) // 2] * steps]
            future = spelled_like(index, times[-1] + usual * ahead)
        else:
            future = pd.Index([f"+{count}" for count in ahead])
    except (OverflowError, pd.errors.OutOfBoundsDatetime):
        raise InputError(f"{steps} steps after {index[-1]} is past the last date") from None
    return future.rename(index.name)
