"""Convert an index of any type to one canonical form, and results back to the caller's type.

The canonical form is a DatetimeIndex, a TimedeltaIndex, or NumPy's numbers. The other types are
periods, Python's dates, Arrow, categories, ISO text and Unix times.
"""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

ISO_DATE = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d[\d:.]*(?:Z|[-+][\d:]+)?)?"
_ISO_PERIODS = {"M": r"\d{4}-(?:0[1-9]|1[0-2])", "Q": r"\d{4}Q[1-4]"}
_FISCAL_YEAR = re.compile(
    r"(?:FY ?)?(?P<start>[12]\d{3}) ?[-/\u2013] ?(?P<end>\d\d|\d{4})", re.IGNORECASE
)
_UNIX_NAME = re.compile(r"time|date|unix|epoch|zeit|^(t|ts|ds|dt)$", re.IGNORECASE)
_UNIX_UNITS = {1: "s", 10**3: "ms", 10**6: "us", 10**9: "ns"}
_YEAR_1980, _YEAR_2100 = 315_532_800, 4_102_444_800
# A date and an hour in digits, such as 2024013123, lies in the range of Unix times too.
_PACKED_HOUR = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d[0-2]\d(\.0)?")
# The first rows that are examined, for packed hours and for steps of whole minutes.
_PACKED_SAMPLE, _STEP_SAMPLE = 200, 1000
# Fractional times such as 1990.083 are equal if they differ by this share of the shortest step,
# which allows for three printed decimals of a month; or, for a single time, of its own size.
_STEP_TOLERANCE, _RELATIVE_TOLERANCE = 0.02, 1e-12


def canonical(index: pd.Index, *, unix: bool = True) -> pd.Index:
    """The same times in canonical form, with periods at their start. Other labels stay.

    Examples
    --------
    >>> canonical(pd.Index([1704067200, 1704070800])).strftime("%Y-%m-%d %H:%M").tolist()
    ['2024-01-01 00:00', '2024-01-01 01:00']
    """
    times = _typed(index)
    if isinstance(times, pd.PeriodIndex):
        # pandas 2 has no timestamps of periods before 1677.
        unit = times.freqstr[-2:] if times.freqstr[-2:] in ("ms", "us", "ns") else "s"
        return pd.Index(times.asfreq(unit, "start").asi8.view(f"M8[{unit}]"), name=index.name)
    if unix and (scale := unix_scale(times)):
        ticks, unit = times.to_numpy(), _UNIX_UNITS[scale]
        if ticks.dtype.kind == "f":
            ticks, unit = np.rint(ticks * (10**6 / scale)), "us"
        return pd.Index(ticks.astype(np.int64).view(f"M8[{unit}]"), name=index.name)
    return times


def _typed(index: pd.Index) -> pd.Index:
    """The index with a NumPy dtype or one of pandas' for times, if its labels allow that."""
    if isinstance(index, pd.MultiIndex):
        return _typed(index.get_level_values(0)) if index.nlevels == 1 else index
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex) or not len(index):
        return index
    if index.dtype.kind in "iuf":
        if isinstance(index.dtype, np.dtype):
            return index
        numbers = index.to_numpy(float, na_value=np.nan) if index.hasnans else index.to_numpy()
        return pd.Index(numbers, name=index.name)
    first = index[index.notna().argmax()]
    try:
        if isinstance(first, str):
            return _from_text(index, first)
        values = index.to_numpy(dtype=object, na_value=None)
        times = pd.Index(values, name=index.name, tupleize_cols=False).infer_objects()
        if times.dtype == object and hasattr(first, "toordinal"):
            # Either Python's dates, or times whose offsets differ.
            return pd.to_datetime(times, utc=getattr(first, "tzinfo", None) is not None)
    except (TypeError, ValueError, OverflowError):  # among labels of another kind
        return index
    return index if times.dtype == object else times


def fiscal_year_start(label: str) -> int | None:
    """The first of two consecutive years, as in 2008/09, 2008-2009 or FY 2008/09; else None."""
    match = _FISCAL_YEAR.fullmatch(label)
    if match and str(int(match["start"]) + 1).endswith(match["end"]):
        return int(match["start"])
    return None


def are_fiscal_years(labels: Iterable[str]) -> bool:
    """Whether most of the distinct labels, and more than one, are fiscal years.

    2008-09 alone may be a month, but in a series of months at most one a year has that form.
    """
    distinct = set(labels)
    count = sum(fiscal_year_start(label) is not None for label in distinct)
    return count > max(len(distinct) / 2, 1)


def _from_text(index: pd.Index, first: str) -> pd.Index:
    """Parse text in ISO form. Other text, and fiscal years such as 2008-09, stay labels."""
    if fiscal_year_start(first) and are_fiscal_years(map(str, index)):
        return index
    for freq, form in _ISO_PERIODS.items():
        if re.fullmatch(form, first) and index.str.fullmatch(form, na=True).all():
            return pd.PeriodIndex(index.astype(object), freq=freq)
    if not (re.fullmatch(ISO_DATE, first) and index.str.fullmatch(ISO_DATE, na=True).all()):
        return index
    text = index.astype(object)
    offsets = text.dropna().str.extract(r":[\d.]+(Z|[-+][\d:]+)$", expand=False)
    return pd.to_datetime(text, format="ISO8601", utc=offsets.nunique() > 1)


def unix_scale(index: pd.Index) -> int:
    """The ticks in a second if the numbers are unmistakably Unix times, and else 0.

    They fall in 1980 to 2100, and are named as times or usually lie whole minutes apart.
    """
    if index.dtype.kind not in "iuf" or not len(index) or not index[:1].max() >= _YEAR_1980:
        return 0
    numbers = index.to_numpy()
    low, high = float(numbers.min()), float(numbers.max())
    scale = next((s for s in _UNIX_UNITS if low / s >= _YEAR_1980 and high / s < _YEAR_2100), 0)
    if not scale:
        return 0
    if all(_PACKED_HOUR.fullmatch(str(number)) for number in numbers[:_PACKED_SAMPLE]):
        return 0
    steps = np.diff(np.unique(numbers[:_STEP_SAMPLE]))
    in_minutes = len(steps) > 0 and np.mean(steps % (60 * scale) == 0) > 1 / 2
    return scale if in_minutes or _UNIX_NAME.search(str(index.name)) else 0


def spelled_like(index: pd.Index, times: Any) -> pd.Index:
    """Canonical `times` as `index` would spell them, so that the two can be joined."""
    typed = _typed(index)
    if isinstance(typed, pd.PeriodIndex):
        times = times.to_period(typed.freq)
    elif times.dtype.kind == "M" and (scale := unix_scale(typed)):
        unit = "us" if typed.dtype.kind == "f" else _UNIX_UNITS[scale]
        ticks = times.as_unit(unit).asi8
        times = pd.Index(ticks / (10**6 / scale) if typed.dtype.kind == "f" else ticks)
    if typed is not index and not isinstance(index, pd.MultiIndex):
        first = index[index.notna().argmax()]
        if isinstance(first, str):
            times = times.astype(str)
            times = times.str.replace(" ", "T") if "T" in first else times
        elif hasattr(first, "toordinal") and not hasattr(first, "hour"):
            times = pd.Index(times.date)
        if not isinstance(index, pd.CategoricalIndex):
            times = times.astype(index.dtype)
    return times.rename(index.name)


def appended(past: pd.Index, new: pd.Index) -> pd.Index:
    """Both in one index, and in the spelling of `past` if that can express the new times."""
    if past.dtype != new.dtype or past.dtype == object:
        old, times = canonical(past), canonical(new)
        if old.dtype.kind == times.dtype.kind == "M":
            if times.tz is None or old.tz is None:
                times = times.tz_localize(None).tz_localize(old.tz, "NaT", "NaT")
            respelled = spelled_like(past, times.tz_convert(old.tz) if old.tz else times)
            whole = past.append(respelled)
            if same_times(canonical(whole)[len(past) :], new):
                return whole
    return past.append(new)


def is_time(index: pd.Index) -> bool:
    """Whether the labels are numbers, dates, periods or durations."""
    return canonical(index, unix=False).dtype.kind in "iufmM"


def same_times(a: pd.Index, b: pd.Index) -> bool:
    """Whether two indexes label the same rows, however they spell them.

    A period stands for any date in it, and a day without a zone for that day in any zone.
    """
    if len(a) != len(b) or not len(a) or (a.dtype == b.dtype and a.equals(b)):
        return len(a) == len(b)
    a, b = _typed(a), _typed(b)
    if isinstance(b, pd.PeriodIndex):
        a, b = b, a
    if isinstance(a, pd.PeriodIndex) and isinstance(b, pd.DatetimeIndex):
        return a.equals(b.tz_localize(None).to_period(a.freq))
    if {a.dtype.kind, b.dtype.kind} in ({"f"}, {"f", "i"}):  # fractions may differ by rounding
        slack = (
            _STEP_TOLERANCE * np.abs(np.diff(a)).min()
            if len(a) > 1
            else _RELATIVE_TOLERANCE * abs(a[0])
        )
        return bool(np.allclose(a, b, rtol=0, atol=slack))
    a, b = canonical(a), canonical(b)
    if a.dtype.kind != b.dtype.kind or a.dtype.kind not in "mM":
        return a.equals(b)
    if a.dtype.kind == "M" and (a.tz is None) != (b.tz is None):
        a, b = a.tz_localize(None), b.tz_localize(None)
        return a.is_normalized and bool((a == b).all())
    return bool((a == b).all())
