"""Choose the calendar that most of an index's times follow."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from kalmanlib._input.calendar import timetables
from kalmanlib._input.calendar.clocks import on_clocks_of
from kalmanlib._input.calendar.spellings import canonical, spelled_like, unix_scale
from kalmanlib._input.calendar.timetables import SECONDS_PER_DAY, YEAR, Ticks, Timetable

_DAYS = {"day": 1.0, "week": 7.0, "year": YEAR}
# A period this close to a whole number of slots, relatively, differs from it only by rounding.
_WHOLE_PERIOD_TOLERANCE = 2e-4

# Costs by which calendars are compared, in runs of missing rows: of a row that is off the
# calendar, of a timing error of one step, and of allowing the clock to drift.
_IRREGULAR_ROW_COST = 2
_TIMING_ERROR_COST = 4
_DRIFT_PENALTY = 3
# Just above the penalty of a fixed step: a calendar that costs less fits exactly.
_EXACT_FIT_COST = 0.003
# Steps of about a day or more follow the local clock, so elapsed time loses a tie with it.
_MIN_DAILY_STEP_DAYS = 0.9
_ELAPSED_TIME_PENALTY = 0.01

# A timetable is rejected if this share of the rows is off it, or if a smaller share than this is
# in adjacent slots: any times lie on a grid that is fine enough.
_MAX_IRREGULAR_SHARE = 0.2
_MIN_ADJACENT_SHARE = 0.25
# A row that is earlier than its slot by more steps than this belongs to the slot before.
_MAX_EARLY_STEPS = 0.6
# With this share of inexact times, the clock jitters; fewer are single errors.
_MIN_JITTER_SHARE = 0.2
# Arithmetic on larger ticks could overflow 64 bits.
_MAX_TICKS = 2**62 - 2**60

# A drifting clock fits short series by chance, and is not needed to explain a few rows.
_MIN_DRIFT_ROWS = 8
_FEW_IRREGULAR_ROWS = 2
# It is more flexible than a timetable, so its limits are stricter. The tolerance, in steps,
# grows with the number of rows, and with the length of a gap up to this many steps.
_DRIFT_TOLERANCE_PER_ROW, _MIN_DRIFT_TOLERANCE, _MAX_DRIFT_TOLERANCE = 0.005, 0.03, 0.1
_MAX_DRIFT_STEPS = 5
_MAX_DRIFT_IRREGULAR_SHARE = 0.1
# If this share of the differences is equal, that is the step, and the others are restarts.
_MIN_EQUAL_STEP_SHARE = 0.9
# Longer gaps are shortened to this, so that the slots fit in 64 bits.
_MAX_GAP_STEPS = 1e10
# Fractional labels are rounded to this many decimals beyond the step's first digit, to hide the
# error of floating point. Rounding to more decimals than the maximum would add errors itself.
_LABEL_DIGITS, _MAX_DECIMALS = 9, 20


class Calendar(NamedTuple):
    """Where the rows of an increasing index fall among evenly spaced slots."""

    slots: Ticks
    """The slot of each row. A row between two slots shares one with a neighbour."""
    labels: Callable[[Ticks], pd.Index]
    """The time of any slot, spelled as in the index."""
    errors: NDArray[np.float64]
    """How far each row is from its slot, in steps."""
    irregular: NDArray[np.bool_]
    """The rows that are too far from a slot, or in a slot that is taken."""
    penalty: float
    per_day: float = 0
    """The slots in an average day, days off included; 0 if the times are plain numbers."""
    jitters: bool = False
    """Whether the times scatter around their slots, as the stamps of a logger do."""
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
        """The weighted count of runs of gaps and irregular rows, plus the timetable's penalty."""
        runs = np.count_nonzero(self.skipped)
        return runs + _IRREGULAR_ROW_COST * np.count_nonzero(self.irregular) + self.penalty

    @property
    def periods(self) -> dict[str, float]:
        """The slots in a "day", a "week" and a "year", for those that hold two or more."""

        def whole_if_close(slots: float) -> float:
            is_close = abs(slots - round(slots)) < _WHOLE_PERIOD_TOLERANCE * slots
            return float(round(slots)) if is_close else slots

        periods = {name: whole_if_close(days * self.per_day) for name, days in _DAYS.items()}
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
    if not (times.is_monotonic_increasing and times.is_unique):
        return None
    found = _best(times, breaks)
    if found is None:
        return None
    return found._replace(labels=lambda at: spelled_like(index, found.labels(at)))


def is_even(index: pd.Index, slack: float = 1) -> bool:
    """Whether the times fill a calendar's slots one by one, at most `slack` steps off."""
    calendar = find_calendar(index)
    if calendar is None or calendar.skipped.any() or calendar.irregular.any():
        return False
    return bool(calendar.errors.max() <= slack)


def periods_in_time(index: pd.Index) -> dict[str, float]:
    """A day, a week and a year for uneven times: in days, or in the unit of Unix times."""
    times = canonical(index, unix=False)
    day = 1 if times.dtype.kind in "mM" else SECONDS_PER_DAY * unix_scale(times)
    return {name: day * days for name, days in _DAYS.items() if day}


def _best(index: pd.Index, breaks: bool) -> Calendar | None:
    """The calendar of least cost for a canonical index: a timetable, or a drifting clock."""
    if index.dtype.kind == "f":
        return _drifting(index.to_numpy(dtype=float), pd.Index)
    ticks, day, as_index = _as_ticks(index)
    if max(-int(ticks[0]), int(ticks[-1])) > _MAX_TICKS:
        return _drifting(ticks.astype(float), lambda times: as_index(times.astype(np.int64)), day)
    best, least_cost = None, np.inf
    for calendar in filter(None, _candidates(index, breaks)):
        cost = calendar.misfit + _TIMING_ERROR_COST * calendar.errors.sum()
        if cost < least_cost:
            best, least_cost = calendar, cost
            if cost < _EXACT_FIT_COST:
                break
    fits_badly = best is None or np.count_nonzero(best.irregular) > _FEW_IRREGULAR_ROWS
    if fits_badly and len(index) >= _MIN_DRIFT_ROWS:
        drifting = _drifting(ticks, as_index, day)
        if drifting and (best is None or drifting.misfit < best.misfit):
            return drifting
    return best


def _as_ticks(index: pd.Index, zone: Any = None) -> tuple[Ticks, int | None, Callable[..., Any]]:
    """The index as integer ticks, the ticks in a day (None for numbers), and the inverse map.

    `zone` is the one whose wall clock a naive index shows.
    """
    if index.dtype.kind in "iu":
        return index.to_numpy(dtype=np.int64), None, pd.Index
    # Nanoseconds overflow in a span of 292 years.
    unit: Any = "us" if index.unit == "ns" and not (index.asi8 % 1000).any() else index.unit

    own_zone = getattr(index, "tz", None)

    def as_index(ticks: Ticks) -> pd.Index:
        times = pd.Index(ticks.astype(f"{index.dtype.kind}8[{unit}]")).as_unit(index.unit)
        if zone:
            return on_clocks_of(zone, times)
        return times.tz_localize("UTC").tz_convert(own_zone) if own_zone else times

    day = np.timedelta64(1, "D") // np.timedelta64(1, unit)
    return (index if unit == index.unit else index.as_unit(unit)).asi8, int(day), as_index


def _candidates(index: pd.Index, breaks: bool) -> Iterator[Calendar | None]:
    """The calendar of each timetable, or None where it does not fit. Earlier ones win a tie."""
    ticks, day, as_index = _as_ticks(index)
    is_dated = day is not None and index.dtype.kind == "M"

    def with_and_without_jitter() -> Iterator[Ticks]:
        yield ticks
        moved = timetables.without_jitter(ticks, day)
        if moved is not None and (moved != ticks).any():
            yield moved

    def place(timetable: Timetable) -> Calendar | None:
        return _place(ticks, timetable, as_index, day or 0)

    if day and (zone := getattr(index, "tz", None)):
        # Hours run on through a change of the clocks, whereas days and office hours follow it.
        is_within_day = timetables.usual_steps(ticks).lower_quartile < _MIN_DAILY_STEP_DAYS * day
        penalty = 0 if is_within_day else _ELAPSED_TIME_PENALTY
        for times in with_and_without_jitter():
            for timetable in timetables.fixed_steps(times):
                yield place(timetable._replace(penalty=penalty))
        ticks, day, as_index = _as_ticks(index.tz_localize(None), zone)
        if np.diff(ticks).min() <= 0:
            return
    if day and is_dated:
        yield from map(place, timetables.month_days(ticks, day))
    for times in with_and_without_jitter():
        yield from map(place, timetables.fixed_steps(times))
        if day and is_dated:
            yield from map(place, timetables.opening_times(times, day, breaks=breaks))


def _place(
    ticks: Ticks, timetable: Timetable, as_index: Callable[[Ticks], pd.Index], day: int
) -> Calendar | None:
    """Assign each row to a slot of the timetable; None if too many rows do not fit it."""
    slots = timetable.nearest(ticks)
    delays = ticks - timetable.times(slots)
    errors = np.abs(delays) / timetable.step
    irregular = errors > max(timetables.tolerance(len(ticks)), timetable.leeway / timetable.step)

    # A Sunday among business days must not take Monday's place.
    is_far_too_early = -delays > _MAX_EARLY_STEPS * timetable.step
    slots = np.where(is_far_too_early, slots - 1, slots)
    # Of two rows in one slot, the one that is further from it is irregular.
    shared = np.flatnonzero(np.diff(slots) == 0)
    irregular[np.where(errors[shared] <= errors[shared + 1], shared + 1, shared)] = True
    # An irregular row beside an empty slot is taken for that slot's row, misdated.
    is_slightly_early = irregular & (delays < 0) & ~is_far_too_early
    moves_back = is_slightly_early[1:] & (np.diff(slots) > 1)
    slots[1:][moves_back] -= 1
    distances = np.diff(slots)
    moves_forward = irregular[1:-1] & (distances[:-1] == 0) & (distances[1:] > 1)
    slots[1:-1][moves_forward] += 1

    adjacent_share = np.mean(np.diff(slots) == 1)
    if irregular.mean() >= _MAX_IRREGULAR_SHARE or adjacent_share < _MIN_ADJACENT_SHARE:
        return None
    errors[irregular] = 0
    return Calendar(
        slots=slots,
        labels=lambda at: as_index(timetable.times(at)),
        errors=errors,
        irregular=irregular,
        penalty=timetable.penalty,
        per_day=timetable.rate * day,
        jitters=timetable.step < day and bool(np.mean(errors > 0) >= _MIN_JITTER_SHARE),
        day=timetable.day,
        week=timetable.week,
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
        median = timetables.usual_steps(times).median
        if np.mean(differences == median) > _MIN_EQUAL_STEP_SHARE:
            step = median
        ratios = differences / step
        counts = np.rint(ratios)
        errors = np.append(0, np.abs(ratios - counts) / np.clip(counts, 1, _MAX_DRIFT_STEPS))
    tolerance = np.clip(
        _DRIFT_TOLERANCE_PER_ROW * len(times), _MIN_DRIFT_TOLERANCE, _MAX_DRIFT_TOLERANCE
    )
    irregular = ~(errors <= tolerance) | np.append(False, counts == 0)
    if irregular.mean() > _MAX_DRIFT_IRREGULAR_SHARE or np.mean(counts == 1) < _MIN_ADJACENT_SHARE:
        return None
    slots = np.append(0, np.cumsum(np.minimum(counts, _MAX_GAP_STEPS))).astype(np.int64)
    decimals = _LABEL_DIGITS - int(np.floor(np.log10(step)))

    def labels(at: Ticks) -> pd.Index:
        row = np.searchsorted(slots, at, side="right") - 1
        since = step * (at - slots[row])
        if times.dtype.kind == "i":
            return as_index(times[row] + np.rint(since).astype(np.int64))
        values = times[row] + since
        return as_index(np.round(values, decimals) if abs(decimals) < _MAX_DECIMALS else values)

    return Calendar(slots, labels, errors, irregular, _DRIFT_PENALTY, per_day=(day or 0) / step)
