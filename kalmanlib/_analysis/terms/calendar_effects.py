"""Effects that recur by the calendar: on a date, a day of the month, a week of the year."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from dateutil.easter import easter
from scipy import ndimage

from kalmanlib._estimation.scales import median_scale
from kalmanlib._input.calendar import canonical
from kalmanlib._input.checks import Array

MAX_EFFECTS = 40
# Two days agree by chance too easily, among several hundred rules.
_LEAST_OCCURRENCES = 3
# By the days between observations: the width of the running median that a day is compared with.
_MEDIAN_WIDTHS = {1: 21, 7: 9}
_ORDINALS = "first", "second", "third", "fourth", "fifth", "last"
_LAST = _ORDINALS.index("last")
# By the days after Easter Sunday.
_FEASTS = {
    -48: "the Monday before Lent",
    -47: "Shrove Tuesday",
    -3: "the Thursday before Easter",
    -2: "Good Friday",
    -1: "the day before Easter",
    0: "Easter Sunday",
    1: "Easter Monday",
    39: "Ascension Day",
    40: "the day after Ascension",
    49: "Whit Sunday",
    50: "Whit Monday",
    60: "Corpus Christi",
}
_NONE = -999


class CalendarEffect(NamedTuple):
    """An effect on the days to which a rule of the calendar gives one code."""

    rule: str
    code: int
    interacts: bool = False
    """Does it also change the daily and weekly seasons? A holiday takes more from a weekday."""

    @property
    def name(self) -> str:
        """In words."""
        return _rules()[self.rule].name(self.code)

    def falls_on(self, days: "Days") -> Array:
        """For each day, whether it is one of these."""
        return days.codes(self.rule) == self.code


def calendar_columns(effects: Sequence[CalendarEffect], days: "Days", short: Array) -> Array:
    """(k, T): an indicator for each effect, then its product with `short` for each that interacts.

    `short` is the sum of the daily and weekly seasons.
    """
    indicators = np.array([effect.falls_on(days) for effect in effects], dtype=float)
    return np.vstack([indicators, indicators[[effect.interacts for effect in effects]] * short])


class Days:
    """The dates of some rows, on their own clocks."""

    def __init__(self, dates: Array) -> None:
        self.dates, self._codes = dates, dict[str, Array]()
        months = dates.astype("M8[M]")
        self.first = months.astype("M8[D]")
        self.next = (months + np.timedelta64(1, "M")).astype("M8[D]")
        self.month, self.day = months.astype(int) % 12, (dates - self.first).astype(int)
        self.left = (self.next - dates).astype(int) - 1
        self.weekday = (dates.astype(int) + 3) % 7
        # As in a year without 29 February.
        self.of_year = (
            np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30])[self.month] + self.day
        )
        years, which = np.unique(months.astype(int) // 12 + 1970, return_inverse=True)
        easters = np.array([easter(int(year)) for year in years.clip(1, 9999)], dtype="M8[D]")
        self.after_easter = (dates - easters[which]).astype(int)

    def codes(self, rule: str) -> Array:
        """Each day's code under a rule."""
        if rule not in self._codes:
            self._codes[rule] = _rules()[rule].codes(self)
        return self._codes[rule]


def dates_of(index: pd.Index) -> Array | None:
    """The day of each label, if they are dates."""
    times = canonical(index)
    return times.tz_localize(None).to_numpy().astype("M8[D]") if times.dtype.kind == "M" else None


def _date(day: int) -> str:
    date = pd.Timestamp("2001") + pd.Timedelta(days=day % 365)
    return f"{date.day} {date.month_name()}"


def _weekday_code(ordinal: Array | int, days: Days) -> Array:
    """One number for a position in `_ORDINALS`, a month and a weekday."""
    return (12 * ordinal + days.month) * 7 + days.weekday


def _weekday_name(code: int) -> str:
    ordinal, month, weekday = map(int, np.unravel_index(code, (len(_ORDINALS), 12, 7)))
    day_name = pd.Timestamp(2001, 1, 1 + weekday).day_name()  # that year began on a Monday
    return f"the {_ORDINALS[ordinal]} {day_name} of {_month(month)}"


def _month(number: int) -> str:
    return pd.Timestamp(2001, number + 1, 1).month_name()


def _working_day(days: Days) -> Array:
    is_first = np.busday_count(days.first, days.dates) == 0
    is_last = np.busday_count(days.dates, days.next) == 1
    return np.where((days.weekday < 5) & (is_first | is_last), _LAST * is_last, _NONE)


class _Rule(NamedTuple):
    codes: Callable[[Days], Array]  # of each day; `_NONE` for one that the rule does not cover
    name: Callable[[int], str]  # of a code


@functools.cache
def _rules() -> dict[str, _Rule]:
    """How each rule codes the days, and names a code. Those for weekly rows begin with "week"."""

    def only(codes: Array, wanted: Array) -> Array:
        return np.where(wanted, codes, _NONE)

    def week_from(start: int) -> _Rule:
        return _Rule(
            lambda d: only((d.of_year - start) % 365 // 7, (d.of_year - start) % 365 < 364),
            lambda k: f"the week dated {_date(start + 7 * k)} to {_date(start + 7 * k + 6)}",
        )

    def easter_week(start: int) -> _Rule:
        return _Rule(
            lambda d: only(0 * d.day, (d.after_easter - start) // 7 == 0),
            lambda _: "the week of Easter" if start > -7 else "the week before Easter",
        )

    return {
        "day of the month": _Rule(lambda d: d.day, lambda k: f"day {k + 1} of each month"),
        "end of the month": _Rule(
            lambda d: only(d.left, d.left < 2),
            lambda k: f"the last day {'but one ' * k}of each month",
        ),
        "working day": _Rule(
            _working_day, lambda k: f"the {_ORDINALS[k]} working day of each month"
        ),
        "date": _Rule(lambda d: 31 * d.month + d.day, lambda k: f"{k % 31 + 1} {_month(k // 31)}"),
        "Easter": _Rule(
            lambda d: only(d.after_easter, np.isin(d.after_easter, list(_FEASTS))),
            _FEASTS.__getitem__,
        ),
        "nth weekday": _Rule(lambda d: _weekday_code(d.day // 7, d), _weekday_name),
        "last weekday": _Rule(lambda d: only(_weekday_code(_LAST, d), d.left < 7), _weekday_name),
        "week of the month": _Rule(
            lambda d: only(_LAST * (d.left < 7), (d.day < 7) | (d.left < 7)),
            lambda k: f"the {_ORDINALS[k]} week of each month",
        ),
        # A year has one day over its 52 weeks. These rules put it near New Year, or in July.
        **{f"week from {start}": week_from(start) for start in (*range(7), *range(182, 189))},
        **{f"week at Easter {start}": easter_week(start) for start in (0, -7)},
    }


def propose_effects(
    dates: Array, series: Array, least: float, penalty: float
) -> list[CalendarEffect]:
    """The rules on whose days the series is consistently above, or below, its running median.

    The `series` has no daily or weekly season left, and its noise is at least `least`. With z the
    deviation that three quarters of a rule's c days exceed, it is proposed if c z^2 > `penalty`.
    """
    is_seen = ~np.isnan(series)
    distinct, day, counts = np.unique(dates[is_seen], return_inverse=True, return_counts=True)
    spacing = int(np.median(np.diff(distinct).astype(int))) if len(distinct) > 1 else 0
    if spacing not in _MEDIAN_WIDTHS:
        return []
    means = np.bincount(day, series[is_seen]) / counts
    deviations = means - ndimage.median_filter(means, _MEDIAN_WIDTHS[spacing], mode="mirror")
    # On a smooth stretch a value is its own median, so the changes give a second scale.
    scores = deviations / max(
        median_scale(deviations), median_scale(np.diff(means)) / 2**0.5, least
    )
    days = Days(distinct)
    candidates = [
        CalendarEffect(rule, code)
        for rule in _rules()
        if rule.startswith("week") == (spacing == 7)
        for code, promise in _promises(days.codes(rule), scores).items()
        if promise > penalty
    ]

    def explained(effect: CalendarEffect) -> float:
        own = scores[effect.falls_on(days)]
        fall = own @ own - np.sum((own - np.median(own)) ** 2)
        # A rule of weekdays also fits a stretch of dates, such as the one after Christmas.
        return float(fall / 2 if "weekday" in effect.rule else fall)

    effects: list[CalendarEffect] = []
    for effect in sorted(candidates, key=explained, reverse=True):
        is_own = effect.falls_on(days)
        if _promises(np.where(is_own, effect.code, _NONE), scores)[effect.code] > penalty:
            effects.append(effect)
            scores = np.where(is_own, 0.0, scores)  # no competing rule may count these days again
    return effects[:MAX_EFFECTS]


def _promises(codes: Array, scores: Array) -> dict[int, float]:
    """For each code, the c z^2 of `propose_effects`."""
    scores, codes = scores[codes != _NONE], codes[codes != _NONE]
    distinct, counts = np.unique(codes, return_counts=True)
    ordered, starts = scores[np.lexsort((scores, codes))], counts.cumsum() - counts
    exceptions = (counts - 1) // 4
    lower, upper = ordered[starts + exceptions], ordered[starts + counts - 1 - exceptions]
    promises = counts * np.maximum(np.maximum(lower, -upper), 0) ** 2
    return dict(zip(distinct.tolist(), promises * (counts >= _LEAST_OCCURRENCES), strict=True))
