"""What a calendar says about an index: whether it skips, and how it goes on."""

import weakref

import numpy as np
import pandas as pd

from kalmanlib._calendar.find import Calendar, find_calendar, is_time
from kalmanlib._errors import InputError, SpacingWarning, warn

# An index cannot change, so a loop of calls on one series pays for one check.
_FOUND_EVEN: weakref.WeakValueDictionary[int, pd.Index] = weakref.WeakValueDictionary()


def labels(index: pd.Index) -> list[str]:
    """Times as text, for messages."""
    return list(map(str, index.astype(str)))


def unevenness(index: pd.Index, calendar: Calendar | None) -> tuple[int, str] | None:
    """A row that breaks the step of increasing times, and words for it. Gaps do not count."""
    if calendar is None:
        steps = np.diff(index.asi8 if hasattr(index, "asi8") else index.to_numpy(dtype=float))
        with np.errstate(all="ignore"):
            odd = int(np.argmax(np.abs(steps - np.median(steps)))) + 1
        return odd, "is unevenly spaced, for example from {} to {}".format(
            *labels(index[odd - 1 : odd + 1])
        )
    if not calendar.strays.any():
        return None
    odd = int(calendar.strays.argmax())
    count, (first,) = calendar.strays.sum(), labels(index[[odd]])
    return odd, f"is unevenly spaced at {count} time(s), first at {first}"


def check_index(name: str, index: pd.Index) -> bool:
    """Warn if one step a row is not what the index says; return whether it did."""
    if isinstance(index, pd.MultiIndex) and index.levels[-1].dtype.kind not in "iuf":
        index = index.get_level_values(-1)  # a long table, whose series must not be joined
    if not is_time(index) or _has_frequency(index) or _FOUND_EVEN.get(id(index)) is index:
        return False
    problem = None
    if not (index.is_monotonic_increasing and index.is_unique):
        if index.dtype.kind not in "iuf":  # numbers in disorder are mere row names
            problem = f"the dates of {name} are not in increasing order, and are left so"
    elif len(index) > 2 and np.ptp(np.diff(getattr(index, "asi8", index))) != 0:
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
        return uneven and f"the index of {name} {uneven[1]}; each row counts as one time step"
    count, start = calendar.skipped.sum(), calendar.slots[np.argmax(calendar.skipped > 0)]
    (first,) = labels(calendar.labels(start + np.arange(1, 2)))
    remedy = "reindex"
    if index.dtype.kind == "M":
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
    times = calendar.labels(np.arange(first, min(last, first + 60) + 1))
    frequency = pd.DatetimeIndex(times, freq="infer").freqstr
    if not frequency or calendar.errors.any() or calendar.strays.any():
        return None
    is_same = pd.date_range(times[0], times[-1], freq=frequency).equals(times)
    return frequency if is_same else None


def extend_index(index: pd.Index, steps: int) -> pd.Index:
    """The labels of the `steps` rows after the last.

    Unevenly spaced times go on by their median step. Labels that show no step, such as words
    or a single date, are followed by "+1", "+2" and so on.

    Examples
    --------
    >>> month_ends = pd.to_datetime(["2023-11-30", "2023-12-31", "2024-01-31"])
    >>> extend_index(month_ends, 2).strftime("%Y-%m-%d").tolist()
    ['2024-02-29', '2024-03-31']
    """
    ahead = np.arange(1, steps + 1)
    try:
        if isinstance(index, pd.RangeIndex):
            start = index.start + len(index) * index.step
            future = pd.RangeIndex(start, start + steps * index.step, index.step)
        elif isinstance(index, pd.DatetimeIndex) and index.freq is not None and len(index):
            future = pd.date_range(index[-1], periods=steps + 1, freq=index.freq)[1:]
        elif calendar := find_calendar(index):
            future = calendar.labels(calendar.slots[-1] + ahead)
            if not future.is_monotonic_increasing or (steps and future[0] < index[-1]):
                raise OverflowError
        elif isinstance(index, pd.PeriodIndex) and len(index):
            future = pd.period_range(index[-1], periods=steps + 1)[1:]
        elif len(index) == 1 and index.dtype.kind in "iuf":
            future = pd.Index(index[-1] + ahead)
        elif is_time(index) and index.is_monotonic_increasing and index.nunique() > 1:
            times = index.unique()
            differences = (times[1:] - times[:-1]).sort_values()
            future = index[-1] + differences[[(len(differences) - 1) // 2] * steps] * ahead
        else:
            future = pd.Index([f"+{count}" for count in ahead])
    except (OverflowError, pd.errors.OutOfBoundsDatetime):
        raise InputError(f"{steps} steps after {index[-1]} is past the last date") from None
    return future.rename(index.name)
