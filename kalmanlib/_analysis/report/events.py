"""The events as the user sees them: in the units of y, with neighbours joined into one.

The text, the tables, the JSON and the picture all read this one list.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from kalmanlib._analysis.model import Model
from kalmanlib._analysis.terms.scale import LEAST_SCALE
from kalmanlib._analysis.timeline import Timeline
from kalmanlib._input.checks import Array

_Z = NormalDist().inv_cdf(0.975)
# So many steps in successive rows are one shift, and so many turns one way are a gradual bend.
_LEAST_RAMP = 3
# So many shifts are wandering, if each is within so many observations of the one before.
_LEAST_WANDERING, _CLOSE = 5, 10
# A shift is still listed by itself if it is this many times the median one among them.
_PROMINENT = 3.0


class ListedEvent(NamedTuple):
    """Something that happened from `row` to `last`. `margin` is half its size's 95% interval."""

    row: int
    kind: str
    probability: float
    expected: float
    size: float
    margin: float
    last: int
    slope_change: float = math.nan
    is_turn: bool = False
    """Does only the slope change?"""
    is_stuck: bool = False
    """Is it a burst of values that repeat the one before?"""


class Coefficient(NamedTuple):
    """That of a shift or a pulse, on the model's scale. A turn is a shift of the slope."""

    row: int
    kind: str
    probability: float
    size: float
    error: float
    last: int
    slope_change: float = math.nan
    is_turn: bool = False


class EventWriter:
    """Turns coefficients and rows into events.

    On the model's scale, `signal` has the smoothed value of each row, `baseline` the same without
    the autoregression, and `deviation` the standard deviation of an ordinary value around `signal`.
    """

    def __init__(
        self, timeline: Timeline, model: Model, signal: Array, baseline: Array, deviation: Array
    ) -> None:
        self._model, self._times, self._deviation = model, timeline.clock.times, deviation
        self._y, self._seen = timeline.data.observed[:, 0], np.flatnonzero(timeline.data.seen)
        self._signal, self._baseline = signal, baseline
        self._rank = np.cumsum(timeline.data.seen)

    def events(
        self,
        coefficients: list[Coefficient],
        outliers: list[ListedEvent],
        undecided: list[ListedEvent],
    ) -> list[ListedEvent]:
        """All events in the order of time. No two begin at one row."""
        shifts = [self._moved(each) for each in coefficients if each.kind == "shift"]
        pulses = [self._moved(each) for each in coefficients if each.kind == "pulse"]
        events = [*self._grouped(shifts), *self._bursts(outliers), *undecided]
        taken = {event.row for event in events}
        noise_changes = self._noise_changes({each.row for each in shifts})
        for event in (*pulses, *noise_changes, *self._pattern_changes()):
            # What begins with another event shows from the next row.
            later = self._seen[np.searchsorted(self._seen, event.row) :]
            if (row := next((int(k) for k in later if k not in taken), None)) is not None:
                events.append(event._replace(row=row, last=max(row, event.last)))
                taken.add(row)
        return sorted(events)

    def off_course(self, kind: str, rows: Sequence[int], probability: float) -> ListedEvent:
        """An event of these rows, with the size of the one that is farthest from the signal."""
        expected = self._in_units(self._signal[list(rows)])
        sizes = self._y[list(rows)] - expected
        at = int(np.abs(sizes).argmax())
        margin = _Z * self._deviation[rows[at]] * (expected[at] if self._model.log else 1)
        return ListedEvent(rows[0], kind, probability, expected[at], sizes[at], margin, rows[-1])

    def _in_units(self, values: Array) -> Array:
        return np.exp(values) if self._model.log else values

    def _unit(self, row: int) -> float:
        """The change of y for a change of 1 on the model's scale."""
        return math.exp(self._baseline[row]) if self._model.log else 1.0

    def _moved(self, coefficient: Coefficient) -> ListedEvent:
        """The event by which the baseline has moved to its value at that row."""
        row, kind, probability, size, error, last, slope_change, is_turn = coefficient
        unit, after = self._unit(row), float(self._in_units(self._baseline[row]))
        if self._model.log:
            size = -after * math.expm1(-size)
        margin, slope_change = _Z * error * unit, slope_change * unit
        return ListedEvent(
            row, kind, probability, after - size, size, margin, last, slope_change, is_turn
        )

    def _runs(self, events: list[ListedEvent], reach: int) -> list[list[ListedEvent]]:
        """The events in groups, parted where one is over `reach` observations after the last."""
        breaks = np.flatnonzero(np.diff(self._rank[[event.row for event in events]]) > reach) + 1
        ends = [0, *breaks.tolist(), len(events)] if events else []
        return [events[first:stop] for first, stop in itertools.pairwise(ends)]

    def _grouped(self, shifts: list[ListedEvent]) -> Iterator[ListedEvent]:
        """A ramp over a few rows is one shift. A curve, or a cluster of shifts, is wandering."""
        with_ramps: list[ListedEvent] = []
        for run in self._runs(shifts, 1):
            for _, group in itertools.groupby(run, lambda event: event.size > 0):
                ramp = list(group)
                with_ramps += [_joined(ramp, "shift")] if len(ramp) >= _LEAST_RAMP else ramp
        rest: list[ListedEvent] = []
        for way, group in itertools.groupby(with_ramps, _direction_of_turn):
            if len(turns := list(group)) >= _LEAST_RAMP and way:
                yield _joined(turns, "wandering")._replace(is_turn=True)
            else:
                rest += turns
        for run in self._runs(rest, _CLOSE):
            usual = self._usual(run)
            if len(usual) >= _LEAST_WANDERING:
                yield _joined(usual, "wandering")
                run = [event for event in run if event not in usual]
            yield from run

    def _size(self, event: ListedEvent) -> float:
        """About that of the coefficient."""
        return abs(event.size) / self._unit(event.row)

    def _usual(self, shifts: list[ListedEvent]) -> list[ListedEvent]:
        """Those that are not prominent among them."""
        limit = _PROMINENT * np.median([*map(self._size, shifts)]) if shifts else 0.0
        return [event for event in shifts if self._size(event) <= limit]

    def _bursts(self, outliers: list[ListedEvent]) -> Iterator[ListedEvent]:
        """Outliers in successive observations are one burst."""
        for run in self._runs(outliers, 1):
            probability = float(np.mean([event.probability for event in run]))
            kind, rows = "burst" if len(run) > 1 else "outlier", [event.row for event in run]
            is_stuck = all(event.is_stuck for event in run)
            yield self.off_course(kind, rows, probability)._replace(is_stuck=is_stuck)

    def _noise_changes(self, shift_rows: set[int]) -> Iterator[ListedEvent]:
        """The steps of the scale over time."""
        scale = self._model.scale
        usual = self._model.noise_deviation() * scale.without(None).at(self._times).mean()
        for _, edges, factors, _ in scale.only(None).functions:
            ends = [0, *np.searchsorted(self._times, edges).tolist(), len(self._times)]
            for k, row in enumerate(ends[1:-1]):
                sides = self._y[ends[k] : row], self._y[row : ends[k + 2]]
                # A series that starts or stops has shifted: it had no noise that could change.
                if row in shift_rows and any(np.nanmax(y) == np.nanmin(y) for y in sides):
                    continue
                pair = usual * np.maximum(factors[k : k + 2], LEAST_SCALE) * self._unit(row)
                margin = _Z * math.sqrt(sum(pair**2 / [len(y) for y in sides]))
                yield ListedEvent(row, "noise", math.nan, pair[0], pair[1] - pair[0], margin, row)

    def _pattern_changes(self) -> Iterator[ListedEvent]:
        """Each is measured at the phase where it is largest, in the first period of the new one."""
        for old, new in itertools.pairwise(self._model.seasons):
            if old.term.period == new.term.period:
                row = int(np.searchsorted(self._times, new.term.start))
                times = self._times[row:][: math.ceil(new.term.period / self._model.usual_step)]
                changes = new.at(times) - old._replace(term=new.term).at(times)
                at, error = int(np.abs(changes).argmax()), math.sqrt(old.variance + new.variance)
                change = Coefficient(row + at, "pattern", math.nan, changes[at], error, row)
                yield self._moved(change)._replace(row=row)


def _direction_of_turn(event: ListedEvent) -> float:
    """1 for a turn upwards, -1 for one downwards, and 0 for a shift of the level."""
    return math.copysign(1, event.slope_change) if event.is_turn else 0


def _joined(events: list[ListedEvent], kind: str) -> ListedEvent:
    """One event for several shifts, with the sum of their sizes."""
    sizes = [event.size for event in events]
    # Within a ramp the errors cancel, since each row ends one step and begins the next.
    uncertain = [events[0], events[-1]] if kind == "shift" else events
    turns = [event.slope_change for event in events if not math.isnan(event.slope_change)]
    return ListedEvent(
        row=events[0].row,
        kind=kind,
        probability=max(event.probability for event in events),
        # A season goes on meanwhile, so this refers to the last row.
        expected=events[-1].expected - sum(sizes[:-1]),
        size=sum(sizes),
        margin=math.hypot(*(event.margin for event in uncertain)),
        last=events[-1].last,
        slope_change=sum(turns) if turns else math.nan,
    )
