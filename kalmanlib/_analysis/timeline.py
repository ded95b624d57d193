"""Lay a series out in time, as its index asks, and suggest the seasons of its calendar."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kalmanlib._calendar import Calendar, SpacingWarning, find_calendar
from kalmanlib._calendar.find import is_time
from kalmanlib._checks import Array, as_floats
from kalmanlib._errors import InputError, silenced
from kalmanlib._estimation.data import Data, as_data
from kalmanlib._linear.continuous import as_times, elapsed

_YEAR = 365.25
# With more empty slots than this many times the rows, the times are taken as uneven.
_MAX_GAPS = 2


class Timeline(NamedTuple):
    """The series in the order of time, with a row for each skipped time."""

    data: Data
    rows: Array
    """Where each of the caller's rows is in `data`."""
    index: Any
    """The caller's index, if there was one."""
    periods: list[float]
    """A day, a week and a year, where they hold two rows or more; in the unit of `clock`."""

    @property
    def clock(self) -> Array:
        """The time of each row: its number or, on uneven times, the time since the first."""
        times = self.data.times
        return np.arange(float(len(self.data.seen))) if times is None else elapsed("times", times)


def lay_out(y: Any, exog: Any, times: Any, *, reads_index: bool = True) -> Timeline:
    """Check the arguments of `analyze`, and read y's index unless `times` is given."""
    if as_floats("y", y).squeeze().ndim > 1:
        raise InputError(f"y must be a single series, got shape {np.shape(y)}")
    with silenced(SpacingWarning):
        data = as_data(y, 1, exog, times)
    index, rows = data.index, np.arange(len(data.observed))
    if isinstance(index, pd.MultiIndex):
        raise InputError("y has an index of several levels; analyze each of its series alone")
    if data.times is not None:
        return Timeline(data, rows, index, _periods_in_days(index))
    if index is None:
        return Timeline(replace(data, index=pd.RangeIndex(len(rows), name="row")), rows, None, [])
    # Numbers in disorder are mere row names.
    are_names = index.dtype.kind in "iuf" and not (
        index.is_monotonic_increasing and index.is_unique
    )
    if not reads_index or not is_time(index) or are_names:
        return Timeline(data, rows, index, [])
    if index.hasnans:
        raise InputError(f"the index of y has no time in row {index.isna().argmax()}")
    order = index.argsort(kind="stable")
    ordered = index[order]
    if (calendar := calendar_of(ordered)) is None:
        uneven = as_times("the index of y", ordered)
        parts: dict[str, Any] = {"observed": data.observed[order], "exog": data.exog[order]}
        data = replace(data, **parts, times=uneven, index=uneven)
        return Timeline(data, np.argsort(order), index, _periods_in_days(data.index))
    rows[order] = calendar.slots - calendar.slots[0]
    slots = np.arange(calendar.slots[0], calendar.slots[-1] + 1)
    labels = ordered if len(slots) == len(rows) else calendar.labels(slots).rename(index.name)
    observed = np.full((len(slots), 1), np.nan)
    observed[rows] = data.observed
    columns = np.empty((len(slots), len(data.regressors)))
    for k, column in enumerate(data.exog[order].T):
        columns[:, k] = np.interp(slots, calendar.slots, column)
    data = replace(data, observed=observed, exog=columns, index=labels)
    return Timeline(data, rows, index, _periods_in_rows(calendar, labels))


def calendar_of(times: pd.Index) -> Calendar | None:
    """That of sorted times, if each has a slot of its own and the empty slots are not too many."""
    calendar = find_calendar(times)
    if calendar is None or not np.diff(calendar.slots).all():
        return None
    return calendar if calendar.skipped.sum() <= _MAX_GAPS * len(times) else None


def _periods_in_days(times: Any) -> list[float]:
    return [1.0, 7.0, _YEAR] if times.dtype.kind in "mM" else []


def _periods_in_rows(calendar: Calendar, times: Any) -> list[float]:
    times = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    if times.dtype.kind != "M":
        return []
    step = (times[-1] - times[0]) / pd.Timedelta(days=1) / (len(times) - 1)
    # Counting the rows allows for nights and weekends that the calendar leaves out.
    days = (times.tz_localize(None).to_numpy().astype("M8[D]").astype(int) + 3)[:100_000]
    counts = (np.unique(days // span, return_counts=True)[1] for span in (1, 7))
    day, week = (float(np.median(rows)) for rows in counts)
    week, year = calendar.week or week, _YEAR / step
    year = round(year) if step > 9 else year
    return [float(rows) for rows in dict.fromkeys((round(day), round(week), year)) if rows >= 2]
