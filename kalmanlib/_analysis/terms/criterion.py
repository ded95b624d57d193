"""The terms of a model, and the one table of penalties by which `analyze` chooses among them.

The criterion is -2 log-likelihood plus these penalties. docs/methods/analyze.md states it.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from kalmanlib._analysis.terms.calendar_effects import CalendarEffect
from kalmanlib._analysis.terms.scale import Scale
from kalmanlib._estimation.detection.stepwise import RARE_OUTLIERS, Events, Penalty
from kalmanlib._estimation.interventions import KINDS, Event


class Price(NamedTuple):
    """A penalty of `logs` log n + `constant` + `share` n, for n observations."""

    logs: float
    constant: float
    share: float = 0.0

    def __call__(self, count: int) -> float:
        return self.logs * math.log(count) + self.constant + self.share * count


# A parameter costs log n, as in BIC. A date or a period that was searched for costs 2 log n. The
# constants are set so that a series without the term seldom gets it; benchmarks/analyze_quality.py
# measures how seldom. Outliers have the penalties of `fit(interventions=True)`.
PENALTIES = {
    "log scale": Price(0, 4),
    "trend": Price(0, 6),
    "autoregression": Price(1, 2),
    "lag": Price(1, 0),
    "named period": Price(0, 8),  # by the user or the calendar
    "searched period": Price(2, 3),
    "fractional period": Price(1, 0),
    # A season that changes has echoes at nearby periods, and a few large values fit some period.
    "doubtful period": Price(0, 0, 0.05),
    # A few swings of any smooth series are easily alike.
    "period seen under five times": Price(2, 0),
    "octave": Price(0, 2),
    "drifting octave": Price(1, 0),
    "change of pattern": Price(2, 5),
    "calendar effect": Price(0, 20),
    "calendar interaction": Price(1, 0),
    "step of the scale": Price(2, 5),
    "shift": Price(2, 4.5),
    "slope": Price(2, 6),
    "pulse": Price(2, 10),
}


class SeasonTerm(NamedTuple):
    """A seasonal component, which applies to the times from `start` up to `stop`."""

    period: float
    source: str
    """What suggested it: "the calendar" or "the data". Empty if the user gave the period."""
    drifts: bool = False
    start: float = -math.inf
    stop: float = math.inf
    must_matter: bool = False
    """Does the periodogram suggest it beside another season, or in an intermittent series?"""
    is_derived: bool = False
    """Did a shorter season suggest it, as a day does a week or a year?"""


@dataclass(frozen=True)
class Terms:
    """Which terms a model has, without their coefficients."""

    log: bool
    trend: bool
    order: int = 0
    """That of the autoregression."""
    seasons: tuple[SeasonTerm, ...] = ()
    calendar: tuple[CalendarEffect, ...] = ()
    scale: Scale = field(default_factory=Scale)
    events: Events = frozenset()
    """An event of the kind "slope" is called a turn."""
    decays: tuple[tuple[int, float], ...] = ()
    """The row and the decay of each pulse that has not the usual one."""

    @property
    def lasting(self) -> list[Event]:
        """The shifts, pulses and turns, in the order of time."""
        return sorted(event for event in self.events if event.is_lasting)

    @property
    def outlier_rows(self) -> list[int]:
        """In the order of time."""
        return sorted(event.position for event in self.events if not event.is_lasting)


@dataclass(frozen=True)
class EventPenalty(Penalty):
    """The penalties of the events, in the form that the stepwise selection needs."""

    kinds: tuple[str, ...] = KINDS
    outliers_elsewhere: int = 0
    """Those outside the stretch of rows that is being searched."""

    def of_next(self, kind: str, count: int = 0) -> float:
        if kind == "outlier":
            return super().of_next(kind, count + self.outliers_elsewhere)
        return PENALTIES[kind](self.values)


def season_penalty(season: SeasonTerm, step: float, count: int) -> float:
    """That of one term, without its octaves. `step` is the usual time between observations."""
    if season.start > -math.inf:
        return PENALTIES["change of pattern"](count)
    if season.source != "the data":
        return PENALTIES["named period"](count)
    names = ["searched period"]
    if season.must_matter:
        names.append("doubtful period")
    if count * step < 5 * season.period and not season.is_derived:
        names.append("period seen under five times")
    if season.period % step and not season.is_derived:
        names.append("fractional period")
    return sum(PENALTIES[name](count) for name in names)


def structure_penalty(terms: Terms, step: float, count: int) -> float:
    """That of all terms but the events and the seasons' octaves, for `count` observations."""
    numbers = {
        "log scale": int(terms.log),
        "trend": int(terms.trend),
        "autoregression": min(terms.order, 1),
        "lag": terms.order,
        "calendar effect": len(terms.calendar),
        "calendar interaction": sum(effect.interacts for effect in terms.calendar),
        "step of the scale": terms.scale.step_count,
    }
    of_seasons = sum(season_penalty(season, step, count) for season in terms.seasons)
    return of_seasons + sum(PENALTIES[name](count) * number for name, number in numbers.items())


def event_penalty(terms: Terms, count: int, other_coefficients: int) -> float:
    """That of the events, with a factor for short series.

    An estimated variance inflates the likelihood ratio of one more event by the observations over
    the degrees of freedom. Those are taken halfway through the events, with at most three outliers.
    """
    if not terms.events:
        return 0.0
    if len(terms.events) + other_coefficients + 1 >= count:
        return math.inf
    counted = len(terms.lasting) + min(len(terms.outlier_rows), RARE_OUTLIERS)
    freedom = count - other_coefficients - (counted + 1) / 2
    return EventPenalty(count)(terms.events) * count / freedom
