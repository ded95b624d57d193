"""Choose the calendar that most of an index's times follow."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from kalmanlib._calendar import grids
from kalmanlib._calendar.grids import Grid, Ticks

# A stray row counts against a calendar as much as two runs of missing rows.
_STRAY_COST = 2
_DRIFT_PENALTY = 3


class Calendar(NamedTuple):
    """Where the rows of an increasing index fall among evenly spaced slots."""

    slots: Ticks
    """The slot of each row. A row between two slots shares one with a neighbour."""
    labels: Callable[[Ticks], pd.Index]
    """The time of any slot."""
    errors: NDArray[np.float64]
    """How far each row is from its slot, in steps."""
    strays: NDArray[np.bool_]
    """The rows that are too far from a slot, or in a slot that is taken."""
    penalty: float
    jitters: bool = False
    """Whether the rows are stamps of a clock that should have shown their slots' times."""
    week: int = 0
    """The slots in a week, if the series has a working week of its own."""

    @property
    def skipped(self) -> Ticks:
        """The number of empty slots after each row but the last."""
        return np.maximum(np.diff(self.slots) - 1, 0)

    @property
    def misfit(self) -> float:
        """The runs of missing rows and the strays, weighted: 0 for plain, even steps."""
        return np.count_nonzero(self.skipped) + _STRAY_COST * self.strays.sum() + self.penalty

    @property
    def is_even(self) -> bool:
        """Whether the rows fill the slots one by one."""
        return not (self.skipped.any() or self.strays.any())

    def gaps(self) -> pd.Index:
        """The times of the empty slots."""
        every = np.arange(self.slots[0], self.slots[-1])
        return self.labels(every[~np.isin(every, self.slots, kind="table")])


def find_calendar(index: pd.Index, *, breaks: bool = True) -> Calendar | None:
    """The calendar of increasing times or numbers; None if they are uneven, or something else.

    Without `breaks`, nights and days off are missing rows, save the weekends of daily data.

    Examples
    --------
    >>> days = pd.to_datetime(["2024-01-04", "2024-01-05", "2024-01-08", "2024-01-10"])
    >>> find_calendar(days).gaps().strftime("%a %d").tolist()
    ['Tue 09']
    """
    if len(index) < 2 or not (is_time(index) and index.is_monotonic_increasing and index.is_unique):
        return None
    if index.dtype.kind == "f":
        return _drifting(index.to_numpy(dtype=float), pd.Index)
    ticks, _, as_index = _as_ticks(index)
    if max(-int(ticks[0]), int(ticks[-1])) > 2**62 - 2**60:
        return _drifting(ticks.astype(float), lambda times: as_index(times.astype(np.int64)))
    best, least = None, np.inf
    for calendar in _candidates(index, breaks):
        if calendar and (cost := calendar.misfit + 4 * calendar.errors.sum()) < least:
            best, least = calendar, cost
            if cost < 0.003:
                break
    if len(index) >= 8 and (best is None or best.strays.sum() > 2):
        drifting = _drifting(ticks, as_index)
        if drifting and (best is None or drifting.misfit < best.misfit):
            return drifting
    return best


def is_time(index: pd.Index) -> bool:
    """Whether the labels are numbers, dates, periods or durations."""
    return index.dtype.kind in "iufmM" or isinstance(index, pd.PeriodIndex)


def _as_ticks(index: pd.Index, zone: Any = None) -> tuple[Ticks, int | None, Callable[..., Any]]:
    """Whole numbers, the number in a day if they are times, and the way back to labels.

    `zone` is the one whose wall clock a naive index shows.
    """
    if isinstance(index, pd.PeriodIndex):
        freq = index.freq
        return index.asi8, None, lambda ticks: pd.PeriodIndex.from_ordinals(ticks, freq=freq)
    if index.dtype.kind in "iu":
        return index.to_numpy(dtype=np.int64), None, pd.Index
    if not isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):  # backed by Arrow
        index = pd.Index(index.to_list())
    # Nanoseconds overflow in a span of 292 years.
    unit: Any = "us" if index.unit == "ns" and not (index.asi8 % 1000).any() else index.unit

    def as_index(ticks: Ticks) -> pd.Index:
        times = pd.Index(ticks.astype(f"{index.dtype.kind}8[{unit}]")).as_unit(index.unit)
        if zone:
            summer = np.ones(len(times), dtype=bool)
            return times.tz_localize(zone, ambiguous=summer, nonexistent="shift_forward")
        return times.tz_localize("UTC").tz_convert(own) if own else times

    own, day = getattr(index, "tz", None), np.timedelta64(1, "D") // np.timedelta64(1, unit)
    return (index if unit == index.unit else index.as_unit(unit)).asi8, int(day), as_index


def _candidates(index: pd.Index, breaks: bool) -> Iterator[Calendar | None]:
    """Each grid tried on the index, those first that win a tie."""
    ticks, day, as_index = _as_ticks(index)
    is_dated = day is not None and index.dtype.kind == "M"

    def versions() -> Iterator[Ticks]:
        yield ticks
        moved = grids.without_jitter(ticks, day)
        if moved is not None and (moved != ticks).any():
            yield moved

    def place(grid: Grid) -> Calendar | None:
        return _place(ticks, grid, as_index, is_clock=day is not None and grid.step < day)

    if day and (zone := getattr(index, "tz", None)):
        # Hours go on through a change of the clocks, whereas days and habits follow it.
        is_hourly = grids.usual_steps(ticks)[0] < 0.9 * day
        elapsed = (place(grid) for times in versions() for grid in grids.fixed_steps(times))
        yield from (c and c._replace(penalty=0 if is_hourly else 0.01) for c in list(elapsed))
        ticks, day, as_index = _as_ticks(index.tz_localize(None), zone)
        if np.diff(ticks).min() <= 0:
            return
    if day and is_dated:
        yield from map(place, grids.month_days(ticks, day))
    for times in versions():
        yield from map(place, grids.fixed_steps(times))
        if day and is_dated:
            yield from map(place, grids.opening_times(times, day, breaks=breaks))


def _place(
    ticks: Ticks, grid: Grid, as_index: Callable[[Ticks], pd.Index], *, is_clock: bool
) -> Calendar | None:
    """The rows in the grid's slots, unless a fifth are strays or few are neighbours."""
    slots = grid.nearest(ticks)
    late = ticks - grid.times(slots)
    errors = np.abs(late) / grid.step
    strays = errors > max(grids.tolerance(len(ticks)), grid.leeway / grid.step)
    # A Sunday among business days must not take Monday's place.
    slots = slots - (-late > 0.6 * grid.step)
    shared = np.flatnonzero(np.diff(slots) == 0)
    strays[shared + (errors[shared] <= errors[shared + 1])] = True
    # Beside an empty slot, a stray is that slot's row, misdated.
    slots[1:] -= (strays & (late < 0))[1:] & (late[1:] >= -0.6 * grid.step) & (np.diff(slots) > 1)
    slots[1:-1] += strays[1:-1] & (np.diff(slots)[:-1] == 0) & (np.diff(slots)[1:] > 1)
    if strays.mean() >= 0.2 or np.mean(np.diff(slots) == 1) < 0.25:
        return None
    errors[strays] = 0
    jitters = is_clock and bool(np.mean(errors > 0) >= 0.2)
    return Calendar(
        slots, lambda at: as_index(grid.times(at)), errors, strays, grid.penalty, jitters, grid.week
    )


def _drifting(times: NDArray[Any], as_index: Callable[..., pd.Index]) -> Calendar | None:
    """Count steps from row to row: for rounded fractions, and clocks that drift or restart."""
    with np.errstate(all="ignore"):
        differences = np.diff(times)
        if not np.isfinite(differences.sum()):
            return None
        step = grids.mean_step(times)
        if np.mean(differences == (usual := grids.usual_steps(times)[1])) > 0.9:
            step = usual
        ratios = differences / step
        counts = np.rint(ratios)
        errors = np.append(0, np.abs(ratios - counts) / np.clip(counts, 1, 5))
    strays = ~(errors <= np.clip(0.005 * len(times), 0.03, 0.1)) | np.append(False, counts == 0)
    if strays.mean() > 0.1 or np.mean(counts == 1) < 0.25:
        return None
    slots = np.append(0, np.cumsum(np.minimum(counts, 1e10))).astype(np.int64)
    digits = 9 - int(np.floor(np.log10(step)))

    def labels(at: Ticks) -> pd.Index:
        row = np.searchsorted(slots, at, side="right") - 1
        since = step * (at - slots[row])
        if times.dtype.kind == "i":
            return as_index(times[row] + np.rint(since).astype(np.int64))
        values = times[row] + since
        return as_index(np.round(values, digits) if abs(digits) < 20 else values)

    return Calendar(slots, labels, errors, strays, _DRIFT_PENALTY)
