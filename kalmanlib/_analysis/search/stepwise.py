"""Run the stepwise selection of `fit(interventions=True)` on an estimate, at fixed parameters.

It works on overlapping windows, so its time is proportional to the length of the series, however
many events there are.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from kalmanlib._analysis.search.estimation import Estimate
from kalmanlib._analysis.search.sample import Sample
from kalmanlib._analysis.terms.criterion import EventPenalty
from kalmanlib._estimation.detection.statistics import Statistics, with_shock_states
from kalmanlib._estimation.detection.stepwise import MAX_LASTING, Events, select, strongest
from kalmanlib._estimation.interventions import KINDS, Event
from kalmanlib._linear.model import trusted_model

# A window decides the events at so many observations, and sees so many more on each side.
_WINDOW, _MARGIN = 1200, 100
# Under the dynamics that have absorbed it, an event that pays still gains this much.
_LEAST_GAIN = 5.0


class Outlier(NamedTuple):
    """An observation's distance from its interpolation, and the square of that in its own unit."""

    size: float
    squared_t: float


class Stepwise(NamedTuple):
    """What the stepwise selection makes of a model."""

    events: Events
    runners_up: list[Event]
    """The strongest further shift and turn, unless they gain next to nothing."""
    outliers: dict[Event, Outlier]
    """Those of the model itself, before the selection."""


def stepwise(
    sample: Sample, current: Estimate, kinds: tuple[str, ...] = KINDS, *, selects: bool = True
) -> Stepwise:
    """Add, remove and exchange events of these `kinds`. Unless it `selects`, the events stay."""
    events: set[Event] = set()
    strongest_of_kind: dict[str, tuple[float, Event]] = {}
    outliers: dict[Event, Outlier] = {}
    kinds = tuple(kind for kind in kinds if current.terms.trend or kind != "slope")
    for window, own in _windows(sample):
        statistics = _statistics(sample, current, window)
        if statistics.outliers:
            sizes = statistics.outlier_sizes
            measured = map(Outlier, sizes.mean * math.sqrt(current.variance), sizes.squared_t)
            pairs = zip(_moved(statistics.outliers, window.start), measured, strict=True)
            outliers |= {event: outlier for event, outlier in pairs if event.position in own}
        penalty = EventPenalty(
            sample.count,
            kinds,
            max_lasting=min(MAX_LASTING, sample.max_lasting),
            outliers_elsewhere=len(current.terms.outlier_rows) - len(statistics.outliers),
        )
        if selects:
            statistics = select(statistics, penalty)
        events |= {each for each in _moved(statistics.events, window.start) if each.position in own}
        for kind in ("shift", "slope"):
            gain, row = strongest(statistics, penalty, kind)
            if gain > strongest_of_kind.get(kind, (_LEAST_GAIN,))[0]:
                strongest_of_kind[kind] = gain, Event(row + window.start, kind)
    lasting = [event for event in events if event.is_lasting]
    events -= set(sorted(lasting)[sample.max_lasting :])  # the checks then report the limit
    return Stepwise(frozenset(events), [event for _, event in strongest_of_kind.values()], outliers)


def _moved(events: Iterable[Event], rows: int) -> list[Event]:
    return [Event(position + rows, kind) for position, kind in events]


def _windows(sample: Sample) -> Iterator[tuple[slice, range]]:
    """The rows that each window sees, and those whose events it decides."""
    edges = np.linspace(0, sample.count, math.ceil(sample.count / _WINDOW) + 1).astype(int)
    rows = np.r_[sample.rows, sample.rows[-1] + 1].tolist()
    for first, stop in itertools.pairwise(edges.tolist()):
        seen = slice(rows[max(first - _MARGIN, 0)], rows[min(stop + _MARGIN, sample.count)])
        yield seen, range(rows[first], rows[stop])


def _statistics(sample: Sample, current: Estimate, window: slice) -> Statistics:
    """Those of a window, in units of the common standard deviation.

    The events that begin in the window are estimated again. All others keep their sizes.
    """
    terms, clock = current.terms, current.clock(sample).part(window)
    first_kept = window.start + int(current.is_kept[window].argmax())

    def is_inside(event: Event) -> bool:
        # Up to the window's first value, a shift or a turn cannot be told from the start.
        first = first_kept + 1 if event.kind in ("shift", "slope") else window.start
        return first <= event.position < window.stop

    y = current.residual[window].copy()
    for event, size in current.event_sizes.items():
        if is_inside(event):
            y += size * clock.regressor(Event(event.position - window.start, event.kind))
    waits = None if sample.waits is None else sample.waits[window]
    arrays = current.dynamics.arrays(
        waits, terms.scale.at(clock.times) if terms.scale.functions else None
    )
    model = trusted_model(arrays | {"diffuse": np.arange(current.dynamics.trend_states)})
    series = with_shock_states(model, y / math.sqrt(current.variance), sample.exog[window], clock)
    return Statistics(series, frozenset(_moved(filter(is_inside, terms.events), -window.start)))
