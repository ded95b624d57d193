"""Lay a series out in time, as its index asks, and suggest the seasons of its calendar."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kalmanlib._errors import InputError, silenced
from kalmanlib._estimation.data import Data, as_data
from kalmanlib._estimation.interventions import Clock
from kalmanlib._estimation.structural import usual_step
from kalmanlib._input.calendar import Calendar, SpacingWarning, find_calendar, periods_in_time
from kalmanlib._input.checks import Array, as_floats
from kalmanlib._input.labels import labels_of
from kalmanlib._linear.continuous import as_times

# With more empty slots than this many times the rows, the times are taken as uneven.
_MAX_GAPS = 2


class Timeline(NamedTuple):
    """The series in the order of time, with a row for each skipped time."""

    data: Data
    rows: Array
    """Where each of the caller's rows is in `data`."""
    index: Any
    """The caller's index, if there was one."""
    periods: dict[str, float]
    """The "day", the "week" and the "year" that its times suggest, in the unit of `clock`."""

    @property
    def clock(self) -> Clock:
        """The time of each row: its number or, on uneven times, the time since the first."""
        data = self.data
        return Clock.of(len(data.observed), data.times, usual_step(data) or 1.0)

    @property
    def longest_short_period(self) -> float:
        """That of the week, or else of the day, or else 0. A holiday can damp those seasons."""
        return self.periods.get("week", self.periods.get("day", 0.0))


def lay_out(y: Any, exog: Any, times: Any, *, reads_index: bool = True) -> Timeline:
    """Check the arguments of `analyze`, and read y's index unless `times` is given."""
    if as_floats("y", y).squeeze().ndim > 1:
        raise InputError(f"y must be a single series, got shape {np.shape(y)}")
    with silenced(SpacingWarning):
        data = as_data(y, 1, exog, times)
    index, rows = data.index, np.arange(len(data.observed))
    if index is not None and index.nlevels > 1:
        raise InputError("y has an index of several levels; analyze each of its series alone")
    if data.times is not None:
        return Timeline(data, rows, index, periods_in_time(index))
    if index is None:
        return Timeline(replace(data, index=pd.RangeIndex(len(rows), name="row")), rows, None, {})
    when = labels_of(y).times
    # Numbers in disorder are mere row names.
    counts = when.dtype.kind in "iuf" and when.is_monotonic_increasing and when.is_unique
    if not (reads_index and (counts or when.dtype.kind in "mM")):
        return Timeline(data, rows, index, {})
    if when.hasnans:
        raise InputError(f"the index of y has no time in row {when.isna().argmax()}")
    order = when.argsort(kind="stable")
    ordered = index[order]
    if (calendar := calendar_of(ordered)) is None:
        uneven = as_times("the index of y", ordered)
        parts: dict[str, Any] = {"observed": data.observed[order], "exog": data.exog[order]}
        data = replace(data, **parts, times=uneven, index=uneven)
        return Timeline(data, np.argsort(order), index, periods_in_time(data.index))
    rows[order] = calendar.slots - calendar.slots[0]
    slots = np.arange(calendar.slots[0], calendar.slots[-1] + 1)
    labels = ordered if len(slots) == len(rows) else calendar.labels(slots)
    observed = np.full((len(slots), 1), np.nan)
    observed[rows] = data.observed
    columns = np.empty((len(slots), len(data.regressors)))
    for k, column in enumerate(data.exog[order].T):
        columns[:, k] = np.interp(slots, calendar.slots, column)
    data = replace(data, observed=observed, exog=columns, index=labels)
    return Timeline(data, rows, index, calendar.periods)


def calendar_of(times: pd.Index) -> Calendar | None:
    """That of sorted times, if each has a slot of its own and the empty slots are not too many."""
    calendar = find_calendar(times)
    if calendar is None or not np.diff(calendar.slots).all():
        return None
    return calendar if calendar.skipped.sum() <= _MAX_GAPS * len(times) else None
