"""The penalty of a set of interventions, and their stepwise selection at fixed parameters."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kalmanlib._estimation.detection.statistics import (
    OUTLIER,
    PULSE,
    SHIFT,
    SLOPE,
    Statistics,
)
from kalmanlib._estimation.interventions import KINDS, Event
from kalmanlib._input.checks import Array

# What the size of an intervention costs, in -2 log-likelihood. They are set so that a clean series
# seldom gets one: benchmarks/interventions.py measures how seldom.
SIZE_PENALTIES = {"outlier": 5.0, "shift": 5.0, "pulse": 5.0, "slope": 7.0}
# More outliers than this are taken to be frequent, and their rate makes each one cheaper.
# At a lower price, a smooth ARIMA model with a quarter of outliers can beat the true one. At a
# higher price, a fifth of moderate outliers does not pay, and masks the other events.
RARE_OUTLIERS, FREQUENT_OUTLIER_PENALTY = 3, 4.0
# The likelihood grows without bound as the interventions use up the observations.
MAX_SHARE = 0.3
# Each shift, pulse and slope is a column of every pass and a parameter of every estimate.
MAX_LASTING = 50
# Outliers are added together if each is the strongest within this many rows, and gains at least
# this share of what any other kind would gain there. A shift lends an outlier at most half its own.
_NEIGHBOURHOOD, _OUTLIER_DOMINANCE = 2, 0.6
# Gains that agree to this many decimals are equal, so that rounding does not choose among them.
DECIMALS = 4
TOLERANCE = 10.0**-DECIMALS

Events = frozenset[Event]


@dataclass(frozen=True)
class Penalty:
    """2 log n + c for each intervention among n values, and less for frequent outliers."""

    values: int  # n
    kinds: tuple[str, ...]  # those that may be chosen
    discount: float = 0.0  # off each shift, pulse and slope
    max_lasting: int = MAX_LASTING

    @property
    def max_events(self) -> int:
        """How many interventions there may be in all."""
        return int(MAX_SHARE * self.values)

    def of_next(self, kind: str, count: int) -> float:
        """The cost of one more, beside `count` of its kind."""
        if kind != "outlier":
            return 2 * math.log(self.values) + SIZE_PENALTIES[kind] - self.discount
        if count < RARE_OUTLIERS:
            return 2 * math.log(self.values) + SIZE_PENALTIES[kind]
        return 2 * math.log(self.values / (count + 1)) + FREQUENT_OUTLIER_PENALTY

    def of_each_next(self, counts: Counter[str]) -> Array:
        """(4,): the cost of one more of each kind; infinite for one that cannot be added."""
        costs = np.full(len(KINDS), math.inf)
        if counts.total() >= self.max_events:
            return costs
        has_room_for_lasting = counts.total() - counts["outlier"] < self.max_lasting
        for kind in self.kinds:
            if kind == "outlier" or has_room_for_lasting:
                costs[KINDS.index(kind)] = self.of_next(kind, counts[kind])
        return costs

    def __call__(self, events: Events) -> float:
        counts = kind_counts(events)
        return sum(self.of_next(kind, k) for kind in KINDS for k in range(counts[kind]))


def kind_counts(events: Events) -> Counter[str]:
    """How many there are of each kind."""
    return Counter(event.kind for event in events)


def select(current: Statistics, penalty: Penalty) -> Statistics:
    """Take steps that lower the penalised sum of squares, until there is none."""
    while True:
        to_beat = current.sum_of_squares + penalty(current.events) - TOLERANCE
        for proposal in _proposals(current, penalty):
            trial = Statistics(current.series, proposal)
            is_determined = trial.undetermined <= current.undetermined
            if is_determined and trial.sum_of_squares + penalty(proposal) < to_beat:
                current = trial
                break
        else:
            return current


def strongest(current: Statistics, penalty: Penalty, kind: str) -> tuple[float, int]:
    """The gain and the row of the best further event of this kind, even if it does not pay.

    The gain is 0 if none can be added.
    """
    column = KINDS.index(kind)
    has_room = np.isfinite(penalty.of_each_next(kind_counts(current.events))[column])
    gains = np.where(_is_possible(current, penalty), current.gains, 0.0)[:, column].round(DECIMALS)
    return float(gains.max()) if has_room else 0.0, int(gains.argmax())


def _proposals(current: Statistics, penalty: Penalty) -> Iterator[Events]:
    """Sets that promise to be better, with the steps that change most at once first."""
    if weak := _weak_outliers(current, penalty):
        yield current.events - weak
    if separate := _separate_outliers(current, penalty):
        yield current.events | separate
    steps = sorted(_single_steps(current, penalty), key=lambda step: -round(step.gain, DECIMALS))
    for step in steps:
        if step.gain > TOLERANCE:
            yield (current.events - step.removed) | step.added
    # An outlier just before a lasting event may be its true beginning.
    observed_rows = np.flatnonzero(~np.isnan(current.series.y))
    for event in current.lasting:
        earlier = observed_rows[observed_rows < event.position]
        if len(earlier) > 1 and (outlier := Event(int(earlier[-1]), "outlier")) in current.events:
            yield (current.events - {outlier, event}) | {Event(outlier.position, event.kind)}


def _weak_outliers(current: Statistics, penalty: Penalty) -> set[Event]:
    """The outliers that do not pay."""
    if not current.outliers:
        return set()
    cost = penalty.of_next("outlier", len(current.outliers) - 1)
    return {current.outliers[k] for k in np.flatnonzero(current.outlier_sizes.squared_t < cost)}


def _separate_outliers(current: Statistics, penalty: Penalty) -> set[Event]:
    """The further outliers that pay best together, if their gains add up."""
    gains = np.where(_is_possible(current, penalty), current.gains, 0.0).round(DECIMALS)
    own = gains[:, OUTLIER]
    is_separate = (own > 0) & (own == _neighbourhood_maximum(own))
    is_separate &= own >= _OUTLIER_DOMINANCE * _neighbourhood_maximum(gains.max(axis=1))
    rows = np.flatnonzero(is_separate)
    rows = rows[np.argsort(-own[rows], kind="stable")][: penalty.max_events - len(current.events)]
    costs = [penalty.of_next("outlier", len(current.outliers) + k) for k in range(len(rows))]
    best_count = np.r_[0, np.cumsum(own[rows] - costs)].argmax()
    return {Event(int(row), "outlier") for row in rows[:best_count]}


def _neighbourhood_maximum(values: Array) -> Array:
    padded = np.concatenate([np.zeros(_NEIGHBOURHOOD), values, np.zeros(_NEIGHBOURHOOD)])
    return np.max([padded[k : k + len(values)] for k in range(2 * _NEIGHBOURHOOD + 1)], axis=0)


def _is_possible(current: Statistics, penalty: Penalty) -> Array:
    """(T, 4): where each kind may begin.

    A shift or a slope needs an observation before it. In the last one, all kinds fit equally well,
    and only an outlier leaves the forecast alone.
    """
    first, last = np.flatnonzero(current.is_kept)[[0, -1]]
    is_possible = current.is_kept[:, None] & [kind in penalty.kinds for kind in KINDS]
    is_possible[first, [SHIFT, SLOPE]] = False
    is_possible[last, [SHIFT, PULSE, SLOPE]] = False
    return is_possible


class _Step(NamedTuple):
    gain: float  # the fall in the criterion, at fixed parameters
    removed: set[Event]
    added: set[Event]


def _single_steps(current: Statistics, penalty: Penalty) -> Iterator[_Step]:
    """The best addition, and the removal and best exchange of each lasting event and an outlier."""
    counts, is_possible = kind_counts(current.events), _is_possible(current, penalty)

    def best(gains: Array, is_allowed: Array) -> tuple[float, int, str]:
        gains = np.where(is_allowed, gains, -math.inf).round(DECIMALS)
        row, column = np.unravel_index(gains.argmax(), gains.shape)
        return float(gains[row, column]), int(row), KINDS[column]

    def refund_and_costs(kind: str) -> tuple[float, Array]:
        """The penalty that removing one of this kind saves, and that of each replacement."""
        others = counts - Counter([kind])
        return penalty.of_next(kind, others[kind]), penalty.of_each_next(others)

    gain, row, kind = best(current.gains - penalty.of_each_next(counts), is_possible)
    yield _Step(gain, set(), {Event(row, kind)})

    for number, event in enumerate(current.lasting):
        refund, costs = refund_and_costs(event.kind)
        yield _Step(refund - current.lasting_sizes.squared_t[number], {event}, set())
        gain, row, kind = best(current.gains_in_place_of(number) + refund - costs, is_possible)
        yield _Step(gain, {event}, {Event(row, kind)})

    if current.outliers:
        refund, costs = refund_and_costs("outlier")
        losses = current.outlier_sizes.squared_t
        yield _Step(refund - losses.min(), {current.outliers[losses.argmin()]}, set())
        first, last = np.flatnonzero(current.is_kept)[[0, -1]]
        is_allowed = ((first < current.outlier_rows) & (current.outlier_rows < last))[:, None]
        gain, number, kind = best(current.gains_in_place_of_outliers() + refund - costs, is_allowed)
        outlier = current.outliers[number]
        yield _Step(gain, {outlier}, {Event(outlier.position, kind)})
