"""The last steps: readings of the events that fit about equally well, and say more.

The criterion does not decide these. The model is estimated again after each.
"""

import numpy as np

from kalmanlib._analysis.search.estimation import Estimate, revised
from kalmanlib._analysis.search.sample import Sample
from kalmanlib._analysis.terms.criterion import EventPenalty
from kalmanlib._estimation.interventions import Event

# A burst has at most this many values, and less than this share of it is left afterwards.
_MAX_BURST, _LEFT_OVER = 5, 0.25
# An event in the last two observations, or a run of up to three outliers at the end, is undecided.
_TOO_LATE, _MAX_UNDECIDED = 2, 3
# A last value is no new level if it is this many times as large as all the others.
_IMPLAUSIBLE = 100


def relabelled(sample: Sample, best: Estimate) -> Estimate:
    """The model after each of the readings below."""
    for reading in (
        _as_bursts,
        _as_ramps,
        _with_shifts_at_patterns,
        _after_outliers,
        _with_open_end,
    ):
        if (events := frozenset(reading(sample, best))) != best.terms.events:
            best = revised(sample, best, events=events)
    return best


def _as_bursts(sample: Sample, best: Estimate) -> set[Event]:
    """Shifts that undo each other within a few observations are a burst of outliers."""
    sizes = {event: size for event, size in best.event_sizes.items() if event.kind == "shift"}
    events = set(best.terms.events)
    for first in sizes:
        rows = sample.rows[np.searchsorted(sample.rows, first.position) :][
            : _MAX_BURST + 1
        ].tolist()
        near = [shift for row in rows if (shift := Event(row, "shift")) in events]
        levels = np.abs(np.cumsum([sizes[shift] for shift in near]))
        is_back = levels < _LEFT_OVER * np.maximum.accumulate(levels)
        if first in events and is_back.any():
            undone = near[: is_back.argmax() + 1]
            events -= set(undone)
            events |= {Event(row, "outlier") for row in rows if row < undone[-1].position}
    return events


def _as_ramps(sample: Sample, best: Estimate) -> set[Event]:
    """Outliers that lie on the way to a new level are steps of that shift."""
    events, kept = set(best.terms.events), np.flatnonzero(best.is_kept)
    for (row, kind), size in best.event_sizes.items():
        if kind != "shift" or row <= kept[0]:
            continue
        last_kept = kept[np.searchsorted(kept, row) - 1]
        for outlier in sample.rows[(last_kept < sample.rows) & (sample.rows < row)][::-1].tolist():
            if not 0 < (best.residual[outlier] - best.residual[last_kept]) / size < 1:
                break
            events = events - {Event(outlier, "outlier")} | {Event(outlier, "shift")}
    return events


def _with_shifts_at_patterns(sample: Sample, best: Estimate) -> set[Event]:
    """A lone shift within a period of a change of pattern is that pattern's change of the mean."""
    events = set(best.terms.events)
    for term in best.terms.seasons:
        shifts = (event for event in events if event.kind == "shift")
        near = {shift for shift in shifts if abs(shift.position - term.start) < term.period}
        if len(near) == 1:
            events = events - near | {Event(int(term.start), "shift")}
    return events


def _after_outliers(sample: Sample, best: Estimate) -> set[Event]:
    """A shift or a turn at an outlier is dated by the first value that shows it."""
    events, kept = set(best.terms.events), np.flatnonzero(best.is_kept)
    for event in best.terms.lasting:
        if event.kind != "pulse" and not best.is_kept[event.position]:
            later = kept[kept > event.position][:1].tolist()
            events = events - {event} | {Event(row, event.kind) for row in later}
    return events


def _with_open_end(sample: Sample, best: Estimate) -> set[Event]:
    """The last values are left out if a shift, a pulse or a turn would begin among them."""
    last_rows = sample.rows[-_TOO_LATE:].tolist()
    late = [event for event in best.terms.lasting if event.position >= last_rows[0]]
    outliers = {Event(row, "outlier") for row in last_rows if late and row >= late[0].position}
    return set(best.terms.events) - set(late) | outliers


def undecided_rows(sample: Sample, best: Estimate) -> list[int]:
    """The outliers at the very end, which could still be the start of a shift."""
    rows = sample.rows[sample.rows > np.flatnonzero(best.is_kept)[-1]]
    others = np.abs(sample.observed[best.is_kept]).max()
    is_plausible = not others or (np.abs(sample.observed[rows]) < _IMPLAUSIBLE * others).all()
    return rows.tolist() if is_plausible and len(rows) <= _MAX_UNDECIDED else []


def with_shifts_alone(sample: Sample, best: Estimate) -> Estimate:
    """The model for skewed noise, whose extreme values are no outliers, pulses or calendar effects.

    A shift or a turn rests on many values, so it stays if it still pays.
    """
    events = frozenset(event for event in best.terms.lasting if event.kind != "pulse")
    penalty = EventPenalty(sample.count)
    while events != best.terms.events or best.terms.calendar:
        best = revised(sample, best, events=events, calendar=())
        squared_t = best.event_squared_t
        events = frozenset(each for each in events if squared_t[each] > penalty.of_next(each.kind))
    return best
