"""A series as the estimation sees it: on the plain or the log scale, with its rounding."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from kalmanlib._analysis.search.likelihood import Filter
from kalmanlib._analysis.search.screening import idle_value, stuck_rows
from kalmanlib._analysis.terms.calendar_effects import Days, dates_of
from kalmanlib._analysis.terms.criterion import SeasonTerm
from kalmanlib._analysis.terms.dynamics import Dynamics
from kalmanlib._analysis.terms.seasons import Harmonics, harmonic_orders
from kalmanlib._analysis.timeline import Timeline
from kalmanlib._errors import InputError
from kalmanlib._estimation.scales import ROUNDING, rounding_step, usable_scale
from kalmanlib._input.checks import Array

LEAST_VALUES = 8
# The least noise, as a share of the usual change. Without it, an exact fit would gain infinitely.
_NOMINAL_NOISE = 1e-4
# The same if more than the second share of the values repeat the one before, as the zeros of a
# night do. It keeps their perfect fit from outweighing that of all the others.
_NOMINAL_NOISE_WITH_TIES, _MANY_TIES = 0.02, 0.1
# A value is a gross error, whose square could overflow, if it lies farther from the median than the
# first number of usual changes, or than the second number.
_FARTHEST_CHANGES, _FARTHEST = 1e60, 1e140
# A change is no usual one if it is this many times their lower quartile.
_UNUSUAL = 1e6
# The smallest change is the step of the rounding if the series takes it at least this often.
_LEAST_SINGLE_STEPS = 6
# A series is long if it has more observations than the first number. The search then estimates the
# dynamics from so many stretches of so many observations.
_LONG, _STRETCHES, _STRETCH = 2500, 4, 400
# Each shift, pulse and turn is a column of T numbers. There may be this many numbers.
_MAX_EVENT_NUMBERS = 3 * 10**7


class Values(NamedTuple):
    """The observations on one scale."""

    centred: Array
    """g(y) - `centre`; NaN at a gap, at a gross error, and where the sensor sticks."""
    centre: float
    rounding: Array
    """For each row, the least standard deviation of an innovation."""


class Sample:
    """One series, with what all models of it share."""

    def __init__(self, timeline: Timeline) -> None:
        self.timeline, self.clock, self.exog = timeline, timeline.clock, timeline.data.exog
        self.observed = timeline.data.observed[:, 0].copy()
        self.gross_rows = _gross_rows(self.observed)
        self.observed[self.gross_rows] = np.nan
        self.stuck_rows = stuck_rows(self.observed)
        self.observed[self.stuck_rows] = np.nan
        self.is_seen = ~np.isnan(self.observed)
        self.rows = np.flatnonzero(self.is_seen)
        """Those that are observed."""
        self.count, self.length = len(self.rows), len(self.observed)
        if self.count < LEAST_VALUES:
            raise InputError(
                f"y must have at least {LEAST_VALUES} values to analyze, besides gross errors and "
                f"those of a sensor that sticks, got {self.count}"
            )
        self.idle_value = idle_value(self.observed[self.rows])
        self.is_intermittent = self.idle_value is not None
        self.span = float(np.ptp(self.clock.times[self.rows])) + self.clock.usual_step
        self.is_long = self.count > _LONG
        self.max_lasting = min(self.count // 4, _MAX_EVENT_NUMBERS // self.length)
        """How many shifts, pulses and turns a model may have."""
        self.waits = None
        """On uneven times, the time before each row in usual steps."""
        if timeline.data.times is not None:
            self.waits = np.diff(self.clock.times, prepend=0) / self.clock.usual_step
        self._values: dict[bool, Values] = {}
        self._filters: dict[tuple[int, int, bool], Filter] = {}
        self._harmonics: dict[tuple[SeasonTerm, bytes], Harmonics] = {}

    @cached_property
    def days(self) -> Days | None:
        """The day of each row, if the rows have dates."""
        dates = dates_of(self.timeline.data.index)
        return None if dates is None else Days(dates)

    def values(self, log: bool) -> Values:
        """The observations, or their logarithms."""
        if log not in self._values:
            values = np.log(self.observed) if log else self.observed
            centre = float(np.median(values[self.rows]))
            change = usable_scale(_usual_change(values[self.rows], centre))
            # Half the step between coarse values, carried to the log scale by its derivative.
            half_step = _resolution(self.observed[self.rows]) / 2
            coarse = half_step / np.where(self.is_seen & log, self.observed, 1)
            has_ties = np.mean(np.diff(values[self.rows]) == 0) > _MANY_TIES
            nominal = change * (_NOMINAL_NOISE_WITH_TIES if has_ties else _NOMINAL_NOISE)
            self._values[log] = Values(
                values - centre,
                centre,
                np.maximum(coarse, max(nominal, ROUNDING * abs(centre))),
            )
        return self._values[log]

    @cached_property
    def excerpt(self) -> Array:
        """The rows of some stretches that are spread evenly over a long series."""
        firsts = np.linspace(0, self.count - _STRETCH, _STRETCHES).astype(int)
        ends = zip(self.rows[firsts], self.rows[firsts + _STRETCH - 1] + 1, strict=True)
        return np.concatenate([np.arange(first, stop) for first, stop in ends])

    def filter(self, dynamics: Dynamics, of_excerpt: bool = False) -> Filter:
        """The filter for models with the blocks of these dynamics."""
        key = dynamics.trend_states, len(dynamics.partials), of_excerpt
        if key not in self._filters:
            rows = self.excerpt if of_excerpt else np.arange(self.length)
            waits = None if self.waits is None else self.waits[rows]
            self._filters[key] = Filter(dynamics, len(rows), waits)
        return self._filters[key]

    def harmonics(self, terms: tuple[SeasonTerm, ...]) -> list[Harmonics]:
        """The regressors of each of a model's seasons."""
        found = []
        for term, orders in zip(terms, harmonic_orders(terms, self.clock), strict=True):
            key = term, orders.tobytes()
            if key not in self._harmonics:
                self._harmonics[key] = Harmonics(term, orders, self.clock, self.is_seen)
            found.append(self._harmonics[key])
        return found


def _usual_change(values: Array, median: float) -> float:
    """The median of the changes that are neither 0 nor gross."""
    changes = np.abs(np.diff(values))
    magnitude = abs(median) or min(float(np.abs(values).max()), _FARTHEST_CHANGES) or 1.0
    if not len(real := changes[changes > 0]):
        return magnitude
    usual = float(np.median(real[real / _UNUSUAL <= np.quantile(real, 0.25, method="lower")]))
    # Where most values repeat, all the changes may be gross errors.
    return usual if np.median(changes) > 0 else min(usual, magnitude)


def _gross_rows(observed: Array) -> list[int]:
    values = observed[~np.isnan(observed)]
    median = float(np.median(values))
    limit = min(_FARTHEST_CHANGES * usable_scale(_usual_change(values, median)), _FARTHEST)
    return np.flatnonzero(np.abs(observed - median) > limit).tolist()


def _resolution(values: Array) -> float:
    """The step to which the values are rounded, if they are so coarse that many repeat; else 0."""
    step, changes = rounding_step(values), np.abs(np.diff(values))
    single_steps = np.count_nonzero(np.isclose(changes, step, atol=0))
    return step if single_steps >= _LEAST_SINGLE_STEPS else 0.0
