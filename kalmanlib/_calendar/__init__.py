"""The spacing of a time index: its order, the rows it lacks, and the rows that follow it."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from kalmanlib._checks import as_count
from kalmanlib._errors import InputError, warn

Steps: TypeAlias = NDArray[np.int64]

MAX_ROWS = 10**8
# Times such as 1990.083 are rounded, so a step may be off by this share.
_ROUNDING = 0.03
_IGNORE = "--spacing ignore takes the rows as they stand"


class _Ruler(NamedTuple):
    """Each row's count of steps from the first, and the label at any count."""

    positions: Steps
    labels: Callable[[Steps], pd.Index]


def _whole_steps(ticks: Steps) -> tuple[Steps, int] | None:
    """Positions and step, if the smallest difference is common and divides all others."""
    differences = np.diff(ticks)
    step = int(differences.min())
    if step <= 0 or (differences % step).any() or np.mean(differences == step) < 0.25:
        return None
    return (ticks - ticks[0]) // step, step


def _tick_ruler(ticks: Steps, label: Callable[[Steps], pd.Index]) -> _Ruler | None:
    found = _whole_steps(ticks)
    if found is None:
        return None
    positions, step = found
    return _Ruler(positions, lambda at: label(ticks[0] + step * at))


def _float_ruler(times: NDArray[np.float64]) -> _Ruler | None:
    with np.errstate(all="ignore"):
        differences = np.diff(times)
        single = differences < 1.5 * differences.min()
        if single.mean() < 0.25:
            return None
        ratios = differences / differences[single].mean()
        counts = np.rint(ratios)
        if not (np.abs(ratios - counts) <= _ROUNDING * np.minimum(counts, 5)).all():
            return None
    positions = np.append(0, np.cumsum(np.minimum(counts, 10 * MAX_ROWS))).astype(np.int64)
    step = (times[-1] - times[0]) / positions[-1]
    digits = 9 - int(np.floor(np.log10(step)))

    def labels(at: Steps) -> pd.Index:
        values = np.interp(at, positions, times) + step * np.maximum(at - positions[-1], 0)
        return pd.Index(np.round(values, digits) if abs(digits) < 20 else values)

    return _Ruler(positions, labels)


def _calendar_ruler(index: pd.DatetimeIndex) -> _Ruler | None:
    """Months, working days or days, for dates that share their time of day."""
    local = index.tz_localize(None).to_numpy()
    days = local.astype("datetime64[D]")
    time_of_day = local[0] - days[0]
    if (local - days != time_of_day).any():
        return None

    def label(dates: Any) -> pd.Index:
        naive = pd.DatetimeIndex(dates + time_of_day)
        summer = np.ones(len(naive), dtype=bool)
        return naive.tz_localize(index.tz, ambiguous=summer, nonexistent="shift_forward")

    months = days.astype("datetime64[M]")
    into_month = days - months
    to_next_month = (months + 1) - days

    def month_days(ticks: Steps) -> pd.Index:
        month = ticks.astype("datetime64[M]")
        first, last = month.astype("datetime64[D]"), (month + 1).astype("datetime64[D]") - 1
        if to_next_month.max().astype(int) == 1:
            return label(last)
        if into_month.min() < into_month.max():
            if (np.busday_offset(months, 0, "forward") == days).all():
                return label(np.busday_offset(first, 0, "forward"))
            if (np.busday_offset(days + to_next_month - 1, 0, "backward") == days).all():
                return label(np.busday_offset(last, 0, "backward"))
        return label(np.minimum(first + into_month.max(), last))

    ticks = days.astype(np.int64)
    differences = np.diff(ticks)
    near_one_day = min(np.ptp(into_month), np.ptp(to_next_month)).astype(int) <= 4
    is_weekly = len(days) > 2 and not (differences % 7).any() and np.ptp(into_month).astype(int)
    if near_one_day and not is_weekly and differences.min() >= 25:
        return _tick_ruler(months.astype(np.int64), month_days)
    working = np.busday_count(days[0], days)
    if differences.min() == 1 and np.is_busday(days).all() and working[-1] < ticks[-1] - ticks[0]:
        return _tick_ruler(working, lambda at: label(np.busday_offset(days[0], at)))
    return _tick_ruler(ticks, lambda at: label(at.astype("datetime64[D]")))


def _find_ruler(index: pd.Index) -> _Ruler | None:
    """The even spacing that an increasing index follows, apart from rows that it lacks."""
    if len(index) < 2 or not (index.is_monotonic_increasing and index.is_unique):
        return None
    if isinstance(index, pd.PeriodIndex):
        return _tick_ruler(index.asi8, lambda at: pd.PeriodIndex.from_ordinals(at, freq=index.freq))
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        ruler = _calendar_ruler(index) if isinstance(index, pd.DatetimeIndex) else None
        ticks = index.asi8 - index.asi8[0]
        return ruler or _tick_ruler(
            ticks, lambda at: index[0] + pd.TimedeltaIndex(at.astype(f"timedelta64[{index.unit}]"))
        )
    if index.dtype.kind in "iu":
        return _tick_ruler(index.to_numpy(dtype=np.int64), pd.Index)
    return _float_ruler(index.to_numpy(dtype=float)) if index.dtype.kind == "f" else None


def is_evenly_spaced(index: pd.Index) -> bool:
    """Whether the labels increase in equal steps of number, time or calendar."""
    ruler = _find_ruler(index)
    return ruler is not None and ruler.positions[-1] == len(index) - 1


def _label(index: pd.Index, position: int) -> str:
    return str(index[position]).removesuffix(" 00:00:00")


def regularise(frame: pd.DataFrame, rows: Steps, source: str, *, fill: bool) -> pd.DataFrame:
    """Sort the rows by time and insert the missing ones as gaps, saying so.

    `rows` are the row numbers in the file. Without `fill`, gaps that would dwarf the data are
    taken for a mistyped time and refused.
    """
    index = frame.index
    if not index.is_unique:
        second = int(index.duplicated().argmax())
        first = int(np.argmax(index == index[second]))
        raise InputError(
            f"{source}: rows {rows[first]} and {rows[second]} have the same {index.name}, "
            f"{_label(index, second)}; remove one, or choose another --index; {_IGNORE}"
        )
    if not index.is_monotonic_increasing:
        early = int(np.argmax(index[1:] < index[:-1])) + 1
        problem = f"row {rows[early]} ({_label(index, early)}) is out of order"
        if index.is_monotonic_decreasing:
            problem = "the latest row comes first"
        warn(f"{source}: {problem}, so the rows were sorted by {index.name}")
        order = index.argsort()
        frame, rows = frame.iloc[order], rows[order]
        index = frame.index
    if len(index) < 3:
        return frame

    ruler = _find_ruler(index)
    if ruler is None:
        with np.errstate(all="ignore"):
            steps = np.diff(index.asi8 if hasattr(index, "asi8") else index.to_numpy(dtype=float))
            odd = int(np.argmax(np.abs(steps - np.median(steps)))) + 1
        warn(
            f"{source}: {index.name} is unevenly spaced, for example from {_label(index, odd - 1)} "
            f"to {_label(index, odd)} (row {rows[odd]}); each row counts as one time step"
        )
        return frame
    total = int(ruler.positions[-1]) + 1
    lacking = total - len(index)
    if not lacking:
        return frame
    jump = int(np.diff(ruler.positions).argmax()) + 1
    longest = f"between {_label(index, jump - 1)} and {_label(index, jump)} (row {rows[jump]})"
    if total > MAX_ROWS or (not fill and lacking > max(2 * len(index), 100)):
        remedy = "--spacing fill inserts them as gaps" if total <= MAX_ROWS else "that is too many"
        raise InputError(
            f"{source}: {index.name} skips {lacking} steps in {len(index)} rows, most of all "
            f"{longest}; mend it if it is mistyped; {remedy}, and {_IGNORE}"
        )
    warn(f"{source}: inserted {lacking} missing row(s) as gaps, the longest run {longest}")
    values = np.full((total, frame.shape[1]), np.nan)
    values[ruler.positions] = frame.to_numpy()
    inserted = np.ones(total, dtype=bool)
    inserted[ruler.positions] = False
    labels = index.append(ruler.labels(np.flatnonzero(inserted))).sort_values()
    return pd.DataFrame(values, index=labels.rename(index.name), columns=frame.columns)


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
    ahead = np.arange(1, as_count("steps", steps, at_least=0, at_most=MAX_ROWS) + 1)
    is_time = index.dtype.kind in "iufmM" or isinstance(index, pd.PeriodIndex)
    try:
        if isinstance(index, pd.RangeIndex):
            start = index.start + len(index) * index.step
            labels = pd.RangeIndex(start, start + len(ahead) * index.step, index.step)
        elif isinstance(index, pd.DatetimeIndex) and index.freq is not None and len(index):
            labels = pd.date_range(index[-1], periods=len(ahead) + 1, freq=index.freq)[1:]
        elif ruler := _find_ruler(index):
            labels = ruler.labels(ruler.positions[-1] + ahead)
        elif isinstance(index, pd.PeriodIndex) and len(index):
            labels = pd.period_range(index[-1], periods=len(ahead) + 1)[1:]
        elif len(index) == 1 and index.dtype.kind in "iuf":
            labels = pd.Index(index[-1] + ahead)
        elif is_time and index.is_monotonic_increasing and index.nunique() > 1:
            times = index.unique()
            differences = (times[1:] - times[:-1]).sort_values()
            labels = index[-1] + differences[[(len(differences) - 1) // 2] * len(ahead)] * ahead
        else:
            labels = pd.Index([f"+{count}" for count in ahead])
    except (OverflowError, pd.errors.OutOfBoundsDatetime):
        raise InputError(f"{steps} steps after {index[-1]} is past the last date") from None
    return labels.rename(index.name)
