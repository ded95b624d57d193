"""Propose pulses with a decay of their own. The stepwise selection knows only the usual decay."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kalmanlib._analysis.search.estimation import Estimate
from kalmanlib._analysis.search.sample import Sample
from kalmanlib._analysis.search.stepwise import Stepwise
from kalmanlib._analysis.terms.criterion import EventPenalty
from kalmanlib._estimation.detection.stepwise import Events
from kalmanlib._estimation.interventions import PULSE_DECAY, Event
from kalmanlib._input.checks import Array

_DECAYS = (0.4, 0.55, PULSE_DECAY, 0.8, 0.87, 0.92, 0.95)
# A pulse has faded at this share of its size, which it must reach within the series.
_FADED = 0.1
# A proposal is judged on so many rows, and replaces at most so many events.
_ROWS, _MAX_REPLACED = 100, 5


class Proposal(NamedTuple):
    """A pulse in place of some events."""

    gain: float  # in the criterion, at fixed parameters
    row: int
    decay: float
    replaced: Events


def propose_pulses(sample: Sample, current: Estimate, found: Stepwise) -> list[Proposal]:
    """Pulses at each shift, pulse, or outlier with an event right after it; the best first."""
    outlier_sizes = {event: outlier.size for event, outlier in found.outliers.items()}
    sizes = current.event_sizes | outlier_sizes
    rows = {event.position for event in sizes}
    starts = {row for row, kind in sizes if kind in ("shift", "pulse") or row + 1 in rows}
    if not starts:
        return []
    series = np.nan_to_num(current.residual)
    series[[event.position for event in outlier_sizes]] -= list(outlier_sizes.values())
    innovations = current.whitening_with_outliers(series) / math.sqrt(current.variance)
    at_rows = (_proposals_at(sample, current, row, sizes, innovations) for row in starts)
    proposals = [proposal for own in at_rows for proposal in own]
    return sorted(proposals, key=lambda each: (-each.gain, each.row))


def _proposals_at(
    sample: Sample, current: Estimate, row: int, sizes: dict[Event, float], innovations: Array
) -> Iterator[Proposal]:
    """A pulse of each decay at this row, in place of the next one, two or more events.

    `innovations` are those of all observed rows, once the events of these `sizes` are taken out.
    """
    rows = slice(row, row + _ROWS)
    clock, whitening = current.clock(sample).part(rows), current.whitening_with_outliers.rows(rows)
    ages, innovations = (clock.times - clock.times[0]) / clock.usual_step, innovations[rows]
    near = sorted(event for event in sizes if 0 <= event.position - row < len(ages))[:_MAX_REPLACED]
    # A turn rises from the row before, so at the first row it needs the whole series' clock.
    if near[0].kind == "slope" or Event(row, "slope") in near:
        return
    effects = [
        sizes[each] * clock.regressor(Event(each.position - row, each.kind)) for each in near
    ]
    # Entry k has the innovations of the model without the first k + 1 of these events.
    without = innovations + whitening(np.cumsum(effects, axis=0)) / math.sqrt(current.variance)
    shapes = whitening(np.power.outer(_DECAYS, ages))
    # The fall of the sum of squares: the events go, and then each shape is fitted by least squares.
    falls = innovations @ innovations - np.sum(without**2, axis=1, keepdims=True)
    falls = falls + (without @ shapes.T) ** 2 / np.sum(shapes**2, axis=1)
    penalty = EventPenalty(sample.count)
    own_decay = clock.decays.get(0, PULSE_DECAY) if near[0].kind == "pulse" else None
    for count, last in enumerate(near, 1):
        replaced = frozenset(near[:count])
        saved = penalty(replaced) - penalty.of_next("pulse")
        for decay, fall in zip(_DECAYS, falls[count - 1].tolist(), strict=True):
            is_in_reach = decay ** ages[last.position - row] > _FADED > decay ** ages[-1]
            if is_in_reach and (count > 1 or decay != own_decay):
                yield Proposal(fall + saved, row, decay, replaced)
