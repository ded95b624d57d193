"""The regular timetables that increasing times might follow.

Times are whole numbers of ticks since 1970, and `day` is the number of ticks in a day. The
arithmetic is NumPy's because pandas' offsets step through business days and hours one at a time.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Ticks: TypeAlias = NDArray[np.int64]

# Mean lengths in days.
YEAR = 365.25
_MONTH_DAYS = 30.44
_DAY, _MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")
SECONDS_PER_DAY = 86_400
# Days after a Thursday, as 1 January 1970 was; and that Thursday's number, with Monday as 0.
_MONDAY_TO_FRIDAY = np.array([0, 1, 4, 5, 6])
_THURSDAY = 3

# Penalties for a timetable's complexity, in runs of missing rows that it must explain to be
# preferred. Those far below 1 only break ties: a day of the month comes first.
_FIXED_STEP_PENALTY = 0.002
_BUSINESS_DAY_OF_MONTH_PENALTY = 0.004
_WEEKDAY_OF_MONTH_PENALTY = 0.005
_WEEKEND_PENALTY = 0.5
_BREAK_PENALTY = 1.5
# A business that closes at night more often than not closes at the weekend too.
_OPEN_ALL_WEEK_PENALTY = 0.1
_LEARNED_WEEK_PENALTY = 1

# The tolerance, in steps, grows with the number of rows, since a few fit any timetable by chance.
_BASE_TOLERANCE, _TOLERANCE_PER_ROW, _MAX_TOLERANCE = 0.02, 0.01, 0.25
# With a clear majority of the times exactly on a fixed step, the others are errors.
_MIN_EXACT_SHARE = 2 / 3
# A time of day or week recurs if it is over a third as frequent as the commonest, and not unique.
_RECURRENCE_RATIO = 3
# Halfway between one step and two: a longer distance between slots is a break.
_BREAK_STEPS = 1.5

# The usual step in days must pass these for three, two and one date in a month. They lie below
# the mean steps of 10, 15 and 30 days, by as much as a weekend can shorten them.
_MIN_STEP_THRICE_MONTHLY, _MIN_STEP_TWICE_MONTHLY, _MIN_STEP_MONTHLY = 8, 11, 20
# By the dates in a month: the days by which a weekend and a holiday may move one.
_LEEWAY_DAYS = {1: 4, 2: 3, 3: 2}
# Ten thousand years. A table of the months of a longer span would fill the memory.
_MAX_SPAN_DAYS = 10**4 * 366
# Days of the month count from 0, and one past the month's end is cut back to it.
_FIRST_DAY, _LAST_DAY = 0, 30
_LAST_WEEK = -1

# Removing jitter. The steps that loggers are set to, in seconds, besides the powers of ten:
_ROUND_SECONDS = (86400, 3600, 1800, 900, 300, 60, 30, 5)
# Fewer rows lie near some round step by chance.
_MIN_JITTER_ROWS = 6
# Months are longer than this, and are no fixed step.
_MAX_JITTER_STEP_DAYS = 27
# The round step must be this close to the mean step, relatively.
_STEP_TOLERANCE = 0.05
# Phases whose mean resultant length is below this are spread over the whole step.
_MIN_RESULTANT_LENGTH = 0.4
# About this many rows suffice to estimate the phase.
_PHASE_SAMPLE = 1000
# A stamp may lag its round time by a step, or an hour if that is less, divided by this.
_LAG_DIVISOR = 10
# The share of the times that must lie within the tolerance of their round time.
_MIN_NEAR_SHARE = 0.9


class Timetable(NamedTuple):
    """A numbered sequence of times, its slots, at which rows are expected."""

    times: Callable[[Ticks], Ticks]
    """The time of each slot."""
    nearest: Callable[[Ticks], Ticks]
    """The slot that is nearest to each time."""
    step: int
    """The distance between neighbouring slots."""
    penalty: float
    """How many runs of missing rows it must explain to be preferred; tiny values break ties."""
    rate: float
    """The slots in a tick, in the long run."""
    leeway: int = 0
    """A row within this many ticks of its slot is on time, however short the series."""
    day: int = 0
    """The slots in a working day, if it has opening hours."""
    week: int = 0
    """The slots in a week, if they were learned from the data."""


class UsualSteps(NamedTuple):
    """Two estimates of the step, from the differences between consecutive times."""

    lower_quartile: Any
    """It resists gaps, which lengthen differences."""
    median: Any
    """It also resists extra rows, which shorten them."""


def tolerance(count: int) -> float:
    """The share of a step by which each of `count` times may miss its slot."""
    return min(_MAX_TOLERANCE, _BASE_TOLERANCE + _TOLERANCE_PER_ROW * count)


def usual_steps(ticks: NDArray[Any]) -> UsualSteps:
    """The lower quartile and the median of the differences, each rounded down to one of them."""
    differences = np.sort(np.diff(ticks))
    last = len(differences) - 1
    return UsualSteps(differences[last // 4].item(), differences[last // 2].item())


def _commonest(values: Ticks, count: int = 1) -> Ticks:
    """The `count` most frequent values, in increasing order."""
    distinct, counts = np.unique(values, return_counts=True)
    return np.sort(distinct[np.argsort(-counts, kind="stable")[:count]])


def _nearest(table: Ticks, ticks: Ticks) -> Ticks:
    """The position in a sorted table of the time that is nearest to each of the `ticks`."""
    return np.searchsorted(table[:-1] + np.diff(table) // 2, ticks)


def _cycle(length: int, slots: Ticks, penalty: float) -> Timetable:
    """The timetable that repeats these slots every `length` ticks."""
    padded = np.concatenate([slots[-1:] - length, slots, slots[:1] + length])
    return Timetable(
        times=lambda at: at // len(slots) * length + slots[at % len(slots)],
        nearest=lambda ticks: ticks // length * len(slots) + _nearest(padded, ticks % length) - 1,
        step=int(np.diff(padded).min()),
        penalty=penalty,
        rate=len(slots) / length,
    )


def fixed_steps(ticks: Ticks) -> Iterator[Timetable]:
    """The timetables of equal steps that most of the times follow exactly."""
    for step in dict.fromkeys(usual_steps(ticks)):
        phase = _commonest(ticks % step) if step else None
        if phase is not None and np.mean(ticks % step == phase) > _MIN_EXACT_SHARE:
            yield _cycle(step, phase, _FIXED_STEP_PENALTY)


def _recurring_slots(ticks: Ticks, length: int) -> tuple[Ticks, int]:
    """The times of day or week that recur, and the number of breaks between them."""
    slots, counts = np.unique(ticks % length, return_counts=True)
    slots = slots[counts > max(counts.max() / _RECURRENCE_RATIO, 1)]
    distances = np.diff(slots, append=slots[:1] + length)
    is_break = distances > _BREAK_STEPS * distances.min(initial=length)
    return slots, int(np.count_nonzero(is_break))


def opening_times(ticks: Ticks, day: int, *, breaks: bool) -> Iterator[Timetable]:
    """Business days; with `breaks` also office hours, and whatever else recurs every week."""
    step = usual_steps(ticks).lower_quartile
    week = 7 * day
    if step == day or (step < day and breaks):
        hours, break_count = _recurring_slots(ticks, day)
        if len(hours):
            penalty = _BREAK_PENALTY * break_count
            weekdays = np.add.outer(_MONDAY_TO_FRIDAY * day, hours).ravel()
            weekday_penalty = penalty if break_count else _WEEKEND_PENALTY
            yield _cycle(week, weekdays, weekday_penalty)._replace(day=len(hours))
            yield _cycle(day, hours, penalty + _OPEN_ALL_WEEK_PENALTY)
    if breaks and step < week < (ticks[-1] - ticks[0]) / 2:
        slots, break_count = _recurring_slots(ticks, week)
        if len(slots):
            # Days of different lengths make no season of their own.
            _, slots_by_day = np.unique(slots // day, return_counts=True)
            lengths = set(slots_by_day.tolist())
            daily = lengths.pop() if len(lengths) == 1 else 1
            penalty = _BREAK_PENALTY * break_count + _LEARNED_WEEK_PENALTY
            yield _cycle(week, slots, penalty)._replace(day=daily, week=len(slots))


def _day_of_month(numbers: Ticks, roll: Any, months: NDArray[Any]) -> NDArray[Any]:
    """The dates with these day numbers in each month; `roll` moves them off a weekend."""
    last = (months + _MONTH).astype("M8[D]") - _DAY
    days = np.minimum(months.astype("M8[D]") + numbers * _DAY, last)
    return np.busday_offset(days, 0, roll) if roll else days


def _weekday_of_month(weekday: int, week: int, months: NDArray[Any]) -> NDArray[Any]:
    """The date of a weekday in one week of each month, such as the first Friday (week 0)."""
    mask = [day == int(weekday) for day in range(7)]
    # The last week is counted back from the next month's start.
    origins = months + _MONTH if week == _LAST_WEEK else months
    return np.busday_offset(origins.astype("M8[D]"), week, "forward", mask)


def _dates_per_month(step_in_days: float) -> int:
    if step_in_days > _MIN_STEP_MONTHLY:
        return 1
    return 2 if step_in_days > _MIN_STEP_TWICE_MONTHLY else 3


def month_days(ticks: Ticks, day: int) -> Iterator[Timetable]:
    """One day in every month, quarter or year, or two or three days in every month."""
    step_in_days = usual_steps(ticks).lower_quartile / day
    if step_in_days < _MIN_STEP_THRICE_MONTHLY or ticks[-1] - ticks[0] > _MAX_SPAN_DAYS * day:
        return
    months_apart = max(round(step_in_days / _MONTH_DAYS), 1)
    per_month = _dates_per_month(step_in_days)
    days = (ticks // day).astype("M8[D]")
    months = days.astype("M8[M]")
    day_numbers = (days - months).astype(np.int64)
    (first_month,) = _commonest(months.astype(np.int64) % months_apart)
    (time_of_day,) = _commonest(ticks % day)

    def timetable(dates_in: Callable[..., NDArray[Any]], penalty: float) -> Timetable:
        def times(at: Ticks) -> Ticks:
            dates = dates_in(
                (at // per_month * months_apart + first_month).astype("M8[M]")[:, None]
            )
            return dates[np.arange(len(at)), at % per_month].astype(np.int64) * day + time_of_day

        low, high = months[[0, -1]].astype(np.int64) // months_apart * per_month
        slots = np.arange(low - 2 * per_month, high + 2 * per_month)
        return Timetable(
            times=times,
            nearest=lambda given: slots[_nearest(times(slots), given)],
            step=int(_MONTH_DAYS * months_apart / per_month) * day,
            penalty=penalty,
            rate=12 * per_month / (months_apart * YEAR * day),
            leeway=_LEEWAY_DAYS[per_month] * day,
        )

    with_ends = np.where((days + _DAY).astype("M8[M]") > months, _LAST_DAY, day_numbers)
    usual = [tuple(_commonest(numbers, per_month)) for numbers in (with_ends, day_numbers)]
    # In a short series, weekends can outvote the first or last business day.
    for numbers in dict.fromkeys([*usual, (_LAST_DAY,), (_FIRST_DAY,)]):
        if len(numbers) == per_month:
            for roll in (None, "forward", "backward"):
                penalty = _BUSINESS_DAY_OF_MONTH_PENALTY if roll else 0
                yield timetable(partial(_day_of_month, np.array(numbers), roll), penalty)
    if per_month == 1:
        (weekday,) = _commonest((ticks // day + _THURSDAY) % 7)
        for week in (*_commonest(day_numbers // 7), _LAST_WEEK):
            yield timetable(partial(_weekday_of_month, weekday, week), _WEEKDAY_OF_MONTH_PENALTY)


def mean_step(ticks: NDArray[Any]) -> float:
    """The mean of the differences that lie within half a step of one step, refined once."""
    differences = np.diff(ticks)
    step = usual_steps(ticks).lower_quartile
    for _ in range(2):
        step = differences[np.abs(differences - step) <= step / 2].mean()
    return float(step)


def without_jitter(ticks: Ticks, day: int | None) -> Ticks | None:
    """The times moved onto a grid with a round step and phase; None unless most lie near one."""
    if len(ticks) < _MIN_JITTER_ROWS:
        return None
    step = mean_step(ticks)
    units = [10**power for power in range(18, -1, -1)]  # all that fit in 64 bits
    if day:
        if step > _MAX_JITTER_STEP_DAYS * day:
            return None
        second = day // SECONDS_PER_DAY
        units = [second * count for count in _ROUND_SECONDS] + [u for u in units if u <= second]
    sample = ticks[:: 1 + len(ticks) // _PHASE_SAMPLE]
    for length in dict.fromkeys(round(step / unit) * unit for unit in units):
        if abs(length - step) > _STEP_TOLERANCE * step:
            continue
        # The circular mean and standard deviation of the phases within a step.
        resultant = np.exp(2j * np.pi * (sample % length / length)).mean()
        if abs(resultant) < _MIN_RESULTANT_LENGTH:
            continue
        mean_phase = np.angle(resultant) / (2 * np.pi) * length
        phase_sd = np.sqrt(abs(2 * np.log(abs(resultant)))) / (2 * np.pi) * length
        lag = min(length, day // 24 if day else length) / _LAG_DIVISOR
        for phase in dict.fromkeys(round(mean_phase / unit) * unit for unit in units):
            if abs(phase - mean_phase) <= 2 * phase_sd + lag:
                moved = (ticks - phase + length // 2) // length * length + phase
                is_near = np.abs(moved - ticks) <= tolerance(len(ticks)) * length
                if np.mean(is_near) >= _MIN_NEAR_SHARE:
                    return moved
    return None
