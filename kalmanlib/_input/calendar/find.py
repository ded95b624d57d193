"""Choose the calendar that most of an index's times follow."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from kalmanlib._input.calendar import timetables
from kalmanlib._input.calendar.clocks import on_clocks_of
from kalmanlib._input.calendar.spellings import canonical, spelled_like, unix_scale
from kalmanlib._input.calendar.timetables import YEAR, Ticks, Timetable

# A stray row counts against a calendar as much as two runs of missing rows.
_STRAY_COST = 2
_DRIFT_PENALTY = 3
_DAYS = {"day": 1.0, "week": 7.0, "year": YEAR}


class Calendar(NamedTuple):
    """Where the rows of an increasing index fall among evenly spaced slots."""

    slots: Ticks
    """The slot of each row. A row between two slots shares one with a neighbour."""
    labels: Callable[[Ticks], pd.Index]
    """The time of any slot, spelled as in the index."""
    errors: NDArray[np.float64]
    """How far each row is from its slot, in steps."""
    strays: NDArray[np.bool_]
    """The rows that are too far from a slot, or in a slot that is taken."""
    penalty: float
    per_day: float = 0
    """The slots in an average day, days off included; 0 if the times are plain numbers."""
    jitters: bool = False
    """Whether the rows are stamps of a clock that should have shown their slots' times."""
    day: int = 0
    """The slots in a working day, if the series has opening hours."""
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
    def periods(self) -> dict[str, float]:
        """The slots in a "day", a "week" and a "year", for those that hold two or more."""

        def tidy(slots: float) -> float:
            return float(round(slots)) if abs(slots - round(slots)) < 2e-4 * slots else slots

        periods = {name: tidy(days * self.per_day) for name, days in _DAYS.items()}
        periods["day"] = float(self.day or periods["day"])
        return {name: slots for name, slots in periods.items() if slots >= 2}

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
    times = canonical(index)
    if len(times) < 2 or times.dtype.kind not in "iufmM":
        return None
    found = _best(times, breaks) if times.is_monotonic_increasing and times.is_unique else None
    return found and found._replace(labels=lambda at: spelled_like(index, found.labels(at)))


def is_even(index: pd.Index, slack: float = 1) -> bool:
    """Whether the times fill a calendar's slots one by one, at most `slack` steps off."""
    calendar = find_calendar(index)
    if calendar is None or calendar.skipped.any() or calendar.strays.any():
        return False
    return bool(calendar.errors.max() <= slack)


def periods_in_time(index: pd.Index) -> dict[str, float]:
    """A day, a week and a year for uneven times: in days, or in the unit of Unix times."""
    times = canonical(index, unix=False)
    day = 1 if times.dtype.kind in "mM" else 86_400 * unix_scale(times)
    return {name: day * days for name, days in _DAYS.items() if day}


def _best(index: pd.Index, breaks: bool) -> Calendar | None:
    if index.dtype.kind == "f":
        return _drifting(index.to_numpy(dtype=float), pd.Index)
    ticks, day, as_index = _as_ticks(index)
    if max(-int(ticks[0]), int(ticks[-1])) > 2**62 - 2**60:
        return _drifting(ticks.astype(float), lambda times: as_index(times.astype(np.int64)), day)
    best, least = None, np.inf
    for calendar in _candidates(index, breaks):
        if calendar and (cost := calendar.misfit + 4 * calendar.errors.sum()) < least:
            best, least = calendar, cost
            if cost < 0.003:
                break
    if len(index) >= 8 and (best is None or best.strays.sum() > 2):
        drifting = _drifting(ticks, as_index, day)
        if drifting and (best is None or drifting.misfit < best.misfit):
            return drifting
    return best


def _as_ticks(index: pd.Index, zone: Any = None) -> tuple[Ticks, int | None, Callable[..., Any]]:
    """Whole numbers, the number in a day if they are times, and the way back to labels.

    `zone` is the one whose wall clock a naive index shows.
    """
    if index.dtype.kind in "iu":
        return index.to_numpy(dtype=np.int64), None, pd.Index
    # Nanoseconds overflow in a span of 292 years.
    unit: Any = "us" if index.unit == "ns" and not (index.asi8 % 1000).any() else index.unit

    def as_index(ticks: Ticks) -> pd.Index:
        times = pd.Index(ticks.astype(f"{index.dtype.kind}8[{unit}]")).as_unit(index.unit)
        if zone:
            return on_clocks_of(zone, times)
        return times.tz_localize("UTC").tz_convert(own) if own else times

    own, day = getattr(index, "tz", None), np.timedelta64(1, "D") // np.timedelta64(1, unit)
    return (index if unit == index.unit else index.as_unit(unit)).asi8, int(day), as_index


def _candidates(index: pd.Index, breaks: bool) -> Iterator[Calendar | None]:
    """Each timetable tried on the index, those first that win a tie."""
    ticks, day, as_index = _as_ticks(index)
    is_dated = day is not None and index.dtype.kind == "M"

    def versions() -> Iterator[Ticks]:
        yield ticks
        moved = timetables.without_jitter(ticks, day)
        if moved is not None and (moved != ticks).any():
            yield moved

    def place(timetable: Timetable) -> Calendar | None:
        return _place(ticks, timetable, as_index, day or 0)

    if day and (zone := getattr(index, "tz", None)):
        # Hours go on through a change of the clocks, whereas days and habits follow it.
        is_hourly = timetables.usual_steps(ticks)[0] < 0.9 * day
        elapsed = (
            place(timetable) for times in versions() for timetable in timetables.fixed_steps(times)
        )
        yield from (c and c._replace(penalty=0 if is_hourly else 0.01) for c in list(elapsed))
        ticks, day, as_index = _as_ticks(index.tz_localize(None), zone)
        if np.diff(ticks).min() <= 0:
            return
    if day and is_dated:
        yield from map(place, timetables.month_days(ticks, day))
    for times in versions():
        yield from map(place, timetables.fixed_steps(times))
        if day and is_dated:
            yield from map(place, timetables.opening_times(times, day, breaks=breaks))


def _place(
    ticks: Ticks, timetable: Timetable, as_index: Callable[[Ticks], pd.Index], day: int
) -> Calendar | None:
    """The rows in the timetable's slots, unless a fifth are strays or few are neighbours."""
    slots = timetable.nearest(ticks)
    late = ticks - timetable.times(slots)
    errors = np.abs(late) / timetable.step
    strays = errors > max(timetables.tolerance(len(ticks)), timetable.leeway / timetable.step)
    # A Sunday among business days must not take Monday's place.
    slots = slots - (-late > 0.6 * timetable.step)
    shared = np.flatnonzero(np.diff(slots) == 0)
    strays[shared + (errors[shared] <= errors[shared + 1])] = True
    # Beside an empty slot, a stray is that slot's row, misdated.
    slots[1:] -= (
        (strays & (late < 0))[1:] & (late[1:] >= -0.6 * timetable.step) & (np.diff(slots) > 1)
    )
    slots[1:-1] += strays[1:-1] & (np.diff(slots)[:-1] == 0) & (np.diff(slots)[1:] > 1)
    if strays.mean() >= 0.2 or np.mean(np.diff(slots) == 1) < 0.25:
        return None
    errors[strays] = 0
    jitters = timetable.step < day and bool(np.mean(errors > 0) >= 0.2)
    return Calendar(
        slots,
        lambda at: as_index(timetable.times(at)),
        errors,
        strays,
        timetable.penalty,
        timetable.rate * day,
        jitters,
        timetable.day,
        timetable.week,
    )


def _drifting(
    times: NDArray[Any], as_index: Callable[..., pd.Index], day: int | None = None
) -> Calendar | None:
    """Count steps from row to row: for rounded fractions, and clocks that drift or restart."""
    with np.errstate(all="ignore"):
        differences = np.diff(times)
        if not np.isfinite(differences.sum()):
            return None
        step = timetables.mean_step(times)
        if np.mean(differences == (usual := timetables.usual_steps(times)[1])) > 0.9:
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

    return Calendar(slots, labels, errors, strays, _DRIFT_PENALTY, (day or 0) / step)
