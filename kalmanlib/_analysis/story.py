"""The verdicts as a list of events in the units of y. Text, table, JSON and picture all read it."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from kalmanlib._analysis.events import Jump, Verdicts
from kalmanlib._analysis.model import PartedFit
from kalmanlib._analysis.timeline import Timeline
from kalmanlib._input.checks import Array

_Z = 1.959964
# So many shifts are a crowd, if they are this close or move the level less than its other steps do.
_CROWD, _CLOSE = 5, 10
# A shift is told on its own if it is this many times the median one of its crowd.
_TOWERS = 3.0
_LEAST_RAMP = 3


class Event(NamedTuple):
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


def events_of(timeline: Timeline, fit: Any, verdicts: Verdicts, log: bool) -> list[Event]:
    """In the order of time. No two begin at one row."""
    story = _Story(timeline, verdicts, log)
    events = [*story.shifts(fit), *story.outliers()]
    if end := verdicts.open_end:
        events.append(
            story.off_course("undecided", [end.row], end.probability)._replace(last=story.seen[-1])
        )
    taken = {event.row for event in events}
    for event in story.of_known_parts(fit) if isinstance(fit, PartedFit) else ():
        # What begins with another event shows from the next row.
        later = story.seen[np.searchsorted(story.seen, event.row) :]
        if (row := next((k for k in later if k not in taken), None)) is not None:
            events.append(event._replace(row=row, last=max(row, event.last)))
            taken.add(row)
    return sorted(events)


def each_outlier(timeline: Timeline, verdicts: Verdicts, log: bool) -> list[Event]:
    """With an event for each row of a burst."""
    story = _Story(timeline, verdicts, log)
    return [story.off_course("outlier", [row], p) for row, p in sorted(verdicts.outliers.items())]


class _Story:
    def __init__(self, timeline: Timeline, verdicts: Verdicts, log: bool) -> None:
        self._verdicts, self._log, self._clock = verdicts, log, timeline.clock
        self._y, self.seen = timeline.data.observed[:, 0], np.flatnonzero(timeline.data.seen)
        centre, cov = verdicts.given._signal()
        system = verdicts.given.model._system
        self._signal = np.exp(centre[:, 0]) if log else centre[:, 0]
        self._unit = self._signal if log else np.ones(len(centre))
        self._spread = np.sqrt(cov[:, 0, 0].clip(0) + system.obs_cov[:, 0, 0])
        self._rank = np.cumsum(timeline.data.seen)

    def _moved(self, kind: str, row: int, chance: float, move: float, variance: float) -> Event:
        """The signal has moved so far on the model's scale by this row."""
        now = self._signal[row]
        size = -now * math.expm1(-move) if self._log else move
        return Event(row, kind, chance, now - size, size, _Z * variance**0.5 * self._unit[row], row)

    def _shift(self, jump: Jump) -> Event:
        event = self._moved("shift", jump.row, jump.probability, jump.level, jump.level_variance)
        slope = jump.slope * self._unit[jump.row] if jump.turns else math.nan
        return event._replace(slope_change=slope, is_turn=not jump.steps)

    def _runs(self, rows: Any, reach: int) -> list[Array]:
        """The numbers of sorted rows, parted where more than `reach` values lie between two."""
        breaks = np.flatnonzero(np.diff(self._rank[list(rows)]) > reach) + 1
        return np.split(np.arange(len(rows)), breaks) if len(rows) else []

    def shifts(self, fit: Any) -> Iterator[Event]:
        """A ramp over a few rows is one shift. A crowd of shifts, or a curve, is wandering."""
        every = [self._shift(jump) for jump in self._verdicts.jumps]
        events: list[Event] = []
        for run in self._runs([event.row for event in every], 1):
            for _, group in itertools.groupby((every[k] for k in run), lambda e: e.size > 0):
                ramp = list(group)
                events += [_joined(ramp, "shift")] if len(ramp) >= _LEAST_RAMP else ramp
        every, events = events, []
        for way, group in itertools.groupby(every, lambda e: e.is_turn and np.sign(e.slope_change)):
            if len(turns := list(group)) >= _LEAST_RAMP and way:
                yield _joined(turns, "wandering")._replace(is_turn=True)
            else:
                events += turns
        squares = np.array([(event.size / self._unit[event.row]) ** 2 for event in events])
        is_usual = squares <= _TOWERS**2 * np.median(squares) if events else squares > 0
        ordinary = fit.model._system.state_cov[:, 0, 0].mean() * len(self._y)
        reach = len(self._y) if squares[is_usual].sum() < ordinary else _CLOSE
        for run in self._runs([event.row for event in events], reach):
            small = squares[run] <= _TOWERS**2 * np.median(squares[run])
            if np.count_nonzero(small) < _CROWD:
                small[:] = False
            else:
                yield _joined([events[k] for k in run[small]], "wandering")
            yield from (events[k] for k in run[~small])

    def outliers(self) -> Iterator[Event]:
        """Those in successive rows are a burst."""
        chances = self._verdicts.outliers
        rows = sorted(chances)
        for run in self._runs(rows, 1):
            own = [rows[k] for k in run]
            chance = float(np.mean([chances[row] for row in own]))
            yield self.off_course("burst" if len(own) > 1 else "outlier", own, chance)

    def off_course(self, kind: str, rows: list[int], chance: float) -> Event:
        """Its size is that of the farthest row."""
        at = rows[np.abs(self._y[rows] - self._signal[rows]).argmax()]
        expected, margin = self._signal[at], _Z * self._spread[at] * self._unit[at]
        return Event(rows[0], kind, chance, expected, self._y[at] - expected, margin, rows[-1])

    def of_known_parts(self, fit: PartedFit) -> Iterator[Event]:
        """The pulses, and the changes of the noise and of the seasons."""
        known, own, clock = fit._known, fit._core.variances, self._clock
        for row, size, _, error, last, chance in known.pulses:
            last = self.seen[np.searchsorted(self.seen, last, "right") - 1]
            yield self._moved("pulse", row, chance, size, error**2)._replace(last=last)
        usual = math.sqrt(own.white + own.level + own.ar / (1 - own.first**2) / (1 - own.second**2))
        sizes = np.maximum(usual * np.array(known.noise.sizes), known.noise.floors)
        edges = [0, *np.searchsorted(clock, known.noise.starts), len(clock)]
        for k, row in enumerate(edges[1:-1]):
            sides = [self._y[first:last] for first, last in itertools.pairwise(edges[k : k + 3])]
            # A series that wakes up, or stops, has shifted: it had no noise to change.
            if row in self._verdicts.steps and any(np.nanmax(y) == np.nanmin(y) for y in sides):
                continue
            pair = sizes[k : k + 2] * self._unit[row]
            margin = _Z * math.sqrt(sum(pair**2 / [len(y) for y in sides]))
            yield Event(row, "noise", math.nan, pair[0], pair[1] - pair[0], margin, row)
        for old, new in itertools.pairwise(known.patterns):
            if old.waves.period == new.waves.period:
                row, change = int(np.searchsorted(clock, new.waves.start)), new.shape - old.shape
                # It is measured where it is largest.
                phases = new.waves.phase(clock[row : row + math.ceil(new.waves.period)])
                at = int(np.abs(change[phases]).argmax())
                variance = old.variance + new.variance
                event = self._moved("pattern", row + at, math.nan, change[phases[at]], variance)
                yield event._replace(row=row, last=row)


def _joined(events: list[Event], kind: str) -> Event:
    sizes = [event.size for event in events]
    # Within a ramp the errors cancel, since each row ends one step and begins the next.
    ends = [events[0], events[-1]] if kind == "shift" else events
    margin = math.hypot(*(event.margin for event in ends))
    chance = max(event.probability for event in events)
    turns = [event.slope_change for event in events if not math.isnan(event.slope_change)]
    slope = sum(turns) if turns else math.nan
    # A season goes on meanwhile, so `expected` is that of the last row.
    expected = events[-1].expected - sum(sizes[:-1])
    return Event(events[0].row, kind, chance, expected, sum(sizes), margin, events[-1].last, slope)
