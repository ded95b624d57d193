"""Peaks and dips that recur by the calendar: on a date, a day of the month, a week of the year."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from dateutil.easter import easter
from scipy import ndimage, special

from kalmanlib._estimation.scales import local_scale
from kalmanlib._input.calendar import canonical
from kalmanlib._input.checks import Array

_MAX_PEAKS, _LEVEL, _LEAST_SIZE = 40, 0.01, 1.5
_ORDINALS = "first", "second", "third", "fourth", "fifth", "last"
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


class Peak(NamedTuple):
    """The days to which a rule of the calendar gives one code."""

    rule: str
    code: int
    effect: float = 0.0
    damping: float = 0.0
    """The share of the shorter seasons that is added too: a holiday takes more from a weekday."""

    @property
    def name(self) -> str:
        """In words."""
        return _rules()[self.rule][1](self.code)

    def falls_on(self, days: "Days") -> Array:
        """For each day, whether it is one of these."""
        return days.codes(self.rule) == self.code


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
            self._codes[rule] = _rules()[rule][0](self)
        return self._codes[rule]


def dates_of(index: pd.Index) -> Array | None:
    """The day of each label, if they are dates."""
    times = canonical(index)
    return times.tz_localize(None).to_numpy().astype("M8[D]") if times.dtype.kind == "M" else None


def _date(day: int) -> str:
    date = pd.Timestamp("2001") + pd.Timedelta(days=day % 365)
    return f"{date.day} {date.month_name()}"


def _weekday(code: int) -> str:
    weekday = pd.Timestamp(2001, 1, 1 + code % 7).day_name()
    return f"the {_ORDINALS[code // 84]} {weekday} of {_month(code // 7 % 12)}"


def _month(number: int) -> str:
    return pd.Timestamp(2001, number + 1, 1).month_name()


def _working_day(days: Days) -> Array:
    is_first = np.busday_count(days.first, days.dates) == 0
    is_last = np.busday_count(days.dates, days.next) == 1
    return np.where((days.weekday < 5) & (is_first | is_last), 5 * is_last, _NONE)


_Rule = tuple[Callable[[Days], Array], Callable[[int], str]]


@functools.cache
def _rules() -> dict[str, _Rule]:
    """How each rule codes the days, and names a code. Those for weekly rows begin with "week"."""

    def only(codes: Array, wanted: Array) -> Array:
        return np.where(wanted, codes, _NONE)

    def week_from(start: int) -> _Rule:
        return (
            lambda d: only((d.of_year - start) % 365 // 7, (d.of_year - start) % 365 < 364),
            lambda k: f"the week dated {_date(start + 7 * k)} to {_date(start + 7 * k + 6)}",
        )

    def easter_week(start: int) -> _Rule:
        return (
            lambda d: only(0 * d.day, (d.after_easter - start) // 7 == 0),
            lambda _: "the week of Easter" if start > -7 else "the week before Easter",
        )

    return {
        "day of the month": (lambda d: d.day, lambda k: f"day {k + 1} of each month"),
        "end of the month": (
            lambda d: only(d.left, d.left < 2),
            lambda k: f"the last day {'but one ' * k}of each month",
        ),
        "working day": (_working_day, lambda k: f"the {_ORDINALS[k]} working day of each month"),
        "date": (lambda d: 31 * d.month + d.day, lambda k: f"{k % 31 + 1} {_month(k // 31)}"),
        "Easter": (
            lambda d: only(d.after_easter, np.isin(d.after_easter, list(_FEASTS))),
            _FEASTS.__getitem__,
        ),
        "nth weekday": (lambda d: 84 * (d.day // 7) + 7 * d.month + d.weekday, _weekday),
        "last weekday": (lambda d: only(420 + 7 * d.month + d.weekday, d.left < 7), _weekday),
        "week of the month": (
            lambda d: only(5 * (d.left < 7), (d.day < 7) | (d.left < 7)),
            lambda k: f"the {_ORDINALS[k]} week of each month",
        ),
        **{f"week from {start}": week_from(start) for start in (*range(7), *range(182, 189))},
        **{f"week at Easter {start}": easter_week(start) for start in (0, -7)},
    }


def find_peaks(dates: Array, rest: Array, least: float) -> list[Peak]:
    """The rules whose days are off their neighbours in one direction too often for chance.

    `rest` is the series without its shorter seasons, and `least` the least size of its noise.
    """
    seen = ~np.isnan(rest)
    distinct, which, counts = np.unique(dates[seen], return_inverse=True, return_counts=True)
    spacing = np.median(np.diff(distinct).astype(int)) if len(distinct) >= 50 else 0
    if spacing not in (1, 7):
        return []
    daily = np.bincount(which, rest[seen]) / counts
    off = daily - ndimage.median_filter(daily, 21 if spacing == 1 else 9, mode="mirror")
    scores = off / max(float(np.median(local_scale(off, 201))), least)
    days, found = Days(distinct), list[Peak]()
    rules = [rule for rule in _rules() if rule.startswith("week") == (spacing == 7)]
    groups = [
        (rule, code) for rule in rules for code in np.unique(days.codes(rule)) if code != _NONE
    ]
    chances = np.concatenate([_chances(days.codes(rule), scores) for rule in rules])
    taken = np.zeros(len(distinct), dtype=bool)
    needed = _LEVEL / (2 * min(len(groups), 400))

    def explained(peak: Peak) -> float:
        own = scores[peak.falls_on(days)]
        # A rule of weekdays also fits a stretch of dates, such as that after Christmas.
        return (own @ own - ((own - np.median(own)) ** 2).sum()) / (1 + ("weekday" in peak.rule))

    likely = [Peak(groups[k][0], int(groups[k][1])) for k in np.flatnonzero(chances < needed)]
    for peak in sorted(likely, key=explained, reverse=True):
        own = peak.falls_on(days) & ~taken
        # Most of a rival rule's days are explained by then.
        is_new = own.sum() > peak.falls_on(days).sum() / 2
        if (
            is_new
            and len(found) < _MAX_PEAKS
            and _chances(np.where(own, 0, _NONE), scores) < needed
        ):
            found.append(peak._replace(effect=float(np.median(off[own]))))
            taken |= own
    return found


def _chances(codes: Array, scores: Array) -> Array:
    """For each code, the chance that all its days, or two thirds, are as far off on one side.

    A score is taken as Student's t with 4 degrees of freedom. For two days to agree is so easy
    that they go by their ranks, whatever the tails.
    """
    used = codes != _NONE
    _, group, counts = np.unique(codes[used], return_inverse=True, return_counts=True)
    starts, best = counts.cumsum() - counts, np.ones(len(counts))
    for signed in (scores, -scores):
        ordered = signed[used][np.lexsort((-signed[used], group))]
        for many in (counts, np.maximum(np.ceil(2 * counts / 3), counts.clip(0, 3)).astype(int)):
            least = ordered[starts + many - 1]
            rank = 1 - np.searchsorted(np.sort(signed), least) / len(signed)
            tail = np.where(many > 2, special.stdtr(4, -least), rank)
            chance = special.betainc(many, counts - many + 1, tail)
            best = np.minimum(best, np.where((least > _LEAST_SIZE) & (many > 1), chance, 1))
    return best
