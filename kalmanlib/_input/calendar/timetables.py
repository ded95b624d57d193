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

YEAR, _MONTH_DAYS = 365.25, 30.44
_DAY, _MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")
_ROUND_SECONDS = (86400, 3600, 1800, 900, 300, 60, 30, 5)
# Days after a Thursday, as 1 January 1970 was.
_MONDAY_TO_FRIDAY = np.array([0, 1, 4, 5, 6])


class Timetable(NamedTuple):
    """Numbered slots in time."""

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
    """So many ticks off its slot, a row is on time however short the series."""
    day: int = 0
    """The slots in a working day, if it has opening hours."""
    week: int = 0
    """The slots in a week, if they were learned from the data."""


def tolerance(count: int) -> float:
    """The share of a step that times may be off by. A few rows fit a loose timetable by chance."""
    return min(0.25, 0.02 + 0.01 * count)


def usual_steps(ticks: NDArray[Any]) -> list[Any]:
    """The lower quartile and the median of the differences: gaps raise one, strays lower one."""
    differences = np.sort(np.diff(ticks))
    return differences[[(len(ticks) - 2) // 4, (len(ticks) - 2) // 2]].tolist()


def _commonest(values: Ticks, count: int = 1) -> Ticks:
    distinct, counts = np.unique(values, return_counts=True)
    return np.sort(distinct[np.argsort(-counts, kind="stable")[:count]])


def _nearest(table: Ticks, ticks: Ticks) -> Ticks:
    return np.searchsorted(table[:-1] + np.diff(table) // 2, ticks)


def _cycle(length: int, slots: Ticks, penalty: float) -> Timetable:
    """The same slots in every stretch of `length` ticks."""
    around = np.concatenate([slots[-1:] - length, slots, slots[:1] + length])
    return Timetable(
        lambda at: at // len(slots) * length + slots[at % len(slots)],
        lambda ticks: ticks // length * len(slots) + _nearest(around, ticks % length) - 1,
        int(np.diff(around).min()),
        penalty,
        len(slots) / length,
    )


def fixed_steps(ticks: Ticks) -> Iterator[Timetable]:
    """Equal steps that two thirds of the times keep exactly."""
    for step in dict.fromkeys(usual_steps(ticks)):
        phase = _commonest(ticks % step) if step else None
        if phase is not None and np.mean(ticks % step == phase) > 2 / 3:
            yield _cycle(step, phase, 0.002)


def _habits(ticks: Ticks, length: int) -> tuple[Ticks, int]:
    """The times of day or week that recur, and the number of breaks between them."""
    slots, counts = np.unique(ticks % length, return_counts=True)
    slots = slots[counts > max(counts.max() / 3, 1)]
    distances = np.diff(slots, append=slots[:1] + length)
    return slots, int(np.sum(distances > 1.5 * distances.min(initial=length)))


def opening_times(ticks: Ticks, day: int, *, breaks: bool) -> Iterator[Timetable]:
    """Business days; with `breaks` also office hours, and whatever else recurs every week."""
    step, week = usual_steps(ticks)[0], 7 * day
    if step == day or (step < day and breaks):
        hours, pauses = _habits(ticks, day)
        if len(hours):
            # Who closes at night is more likely than not to close at the weekend.
            weekdays = np.add.outer(_MONDAY_TO_FRIDAY * day, hours).ravel()
            yield _cycle(week, weekdays, 1.5 * pauses if pauses else 0.5)._replace(day=len(hours))
            yield _cycle(day, hours, 1.5 * pauses + 0.1)
    if breaks and step < week < (ticks[-1] - ticks[0]) / 2:
        slots, pauses = _habits(ticks, week)
        if len(slots):
            # Days of different lengths make no season of their own.
            lengths = set(np.unique(slots // day, return_counts=True)[1].tolist())
            daily = lengths.pop() if len(lengths) == 1 else 1
            yield _cycle(week, slots, 1.5 * pauses + 1)._replace(day=daily, week=len(slots))


def _day_of_month(numbers: Ticks, roll: Any, months: NDArray[Any]) -> NDArray[Any]:
    """Counted from 0 and cut off at the month's end; `roll` moves it off a weekend."""
    last = (months + _MONTH).astype("M8[D]") - _DAY
    days = np.minimum(months.astype("M8[D]") + numbers * _DAY, last)
    return np.busday_offset(days, 0, roll) if roll else days


def _weekday_of_month(weekday: int, week: int, months: NDArray[Any]) -> NDArray[Any]:
    """Such as the first Friday; week -1 is the last."""
    mask = [int(day == weekday) for day in range(7)]
    return np.busday_offset(
        (months + int(week < 0) * _MONTH).astype("M8[D]"), week, "forward", mask
    )


def month_days(ticks: Ticks, day: int) -> Iterator[Timetable]:
    """One day in every month, quarter or year, or two or three days in every month."""
    step = usual_steps(ticks)[0] / day
    if step < 8 or ticks[-1] - ticks[0] > 10**4 * 366 * day:
        return
    stride, count = max(round(step / _MONTH_DAYS), 1), 1 if step > 20 else 2 if step > 11 else 3
    days = (ticks // day).astype("M8[D]")
    months = days.astype("M8[M]")
    into = (days - months).astype(np.int64)
    first = int(_commonest(months.astype(np.int64) % stride)[0])
    clock = _commonest(ticks % day)[0]

    def timetable(rule: Callable[..., NDArray[Any]], penalty: float) -> Timetable:
        def times(at: Ticks) -> Ticks:
            table = rule((at // count * stride + first).astype("M8[M]")[:, None])
            return table[np.arange(len(at)), at % count].astype(np.int64) * day + clock

        low, high = months[[0, -1]].astype(np.int64) // stride * count
        at = np.arange(low - 2 * count, high + 2 * count)
        spacing = int(_MONTH_DAYS * stride / count) * day
        rate = 12 * count / (stride * YEAR * day)
        return Timetable(
            times, lambda t: at[_nearest(times(at), t)], spacing, penalty, rate, (5 - count) * day
        )

    with_ends = np.where((days + _DAY).astype("M8[M]") > months, 30, into)
    usual = [tuple(_commonest(numbers, count)) for numbers in (with_ends, into)]
    # In a short series, weekends can outvote the first or last business day.
    for numbers in dict.fromkeys([*usual, (30,), (0,)]):
        if len(numbers) == count:
            for roll, penalty in ((None, 0), ("forward", 0.004), ("backward", 0.004)):
                yield timetable(partial(_day_of_month, np.array(numbers), roll), penalty)
    if count == 1:
        weekday = _commonest((ticks // day + 3) % 7)[0]
        for week in (_commonest(into // 7)[0], -1):
            yield timetable(partial(_weekday_of_month, weekday, week), 0.005)


def mean_step(ticks: NDArray[Any]) -> float:
    """The mean of the differences that are about one step."""
    differences, step = np.diff(ticks), usual_steps(ticks)[0]
    for _ in range(2):
        step = differences[np.abs(differences - step) <= step / 2].mean()
    return float(step)


def without_jitter(ticks: Ticks, day: int | None) -> Ticks | None:
    """Each time moved to a round multiple of a round step, if nine in ten are near one."""
    if len(ticks) < 6:
        return None
    step = mean_step(ticks)
    units = [10**power for power in range(18, -1, -1)]
    if day:
        if step > 27 * day:  # months are no fixed step
            return None
        second = day // 86400
        units = [second * count for count in _ROUND_SECONDS] + [u for u in units if u <= second]
    for length in dict.fromkeys(round(step / unit) * unit for unit in units):
        if abs(length - step) > 0.05 * step:
            continue
        # The mean and the spread of the times within a step, as angles.
        turn = np.exp(2j * np.pi * (ticks[:: 1 + len(ticks) // 1000] % length / length)).mean()
        if abs(turn) < 0.4:
            continue
        centre = np.angle(turn) / (2 * np.pi) * length
        spread = np.sqrt(abs(2 * np.log(abs(turn)))) / (2 * np.pi) * length
        delay = min(length, day // 24 if day else length) / 10
        for phase in dict.fromkeys(round(centre / unit) * unit for unit in units):
            if abs(phase - centre) <= 2 * spread + delay:
                moved = (ticks - phase + length // 2) // length * length + phase
                if np.mean(np.abs(moved - ticks) <= tolerance(len(ticks)) * length) >= 0.9:
                    return moved
    return None
