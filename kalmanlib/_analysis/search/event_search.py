"""The steps of the search that propose outliers, shifts, pulses and turns.

Events are proposed at fixed parameters. They are accepted if they lower the criterion once the
parameters are estimated again.
"""

from collections.abc import Iterator, Sequence
from itertools import chain, islice

import numpy as np
from scipy import ndimage

from kalmanlib._analysis.search.estimation import Estimate, best_of, regressed, revised
from kalmanlib._analysis.search.pulses import propose_pulses
from kalmanlib._analysis.search.sample import Sample
from kalmanlib._analysis.search.screening import screen, without_phase_medians
from kalmanlib._analysis.search.stepwise import Stepwise, stepwise
from kalmanlib._analysis.terms.criterion import EventPenalty, SeasonTerm
from kalmanlib._estimation.detection.stepwise import RARE_OUTLIERS, Events
from kalmanlib._estimation.interventions import KINDS, Event

# Selection and estimation nearly always agree after this many rounds.
_MAX_ROUNDS = 6
# A path of additions or removals goes on until the criterion is this far above the best so far.
_MAX_EXCESS = 8.0
# One event hardly moves the parameters of a long series. So a path has at most this number of
# steps over the number of observations, and at least one.
_PATH_WORK = 10_000
# Outliers are frequent from this share on.
_FREQUENT = 0.1
# A trimmed start needs this many rows to trim. They lie farthest from a running median of this
# width. It is tried unless it would lose more than the last number for each observation.
_LEAST_TRIMMED, _TRIMMING_WIDTH, _MAX_TRIMMING_LOSS = 8, 21, 0.25


def screened_events(
    sample: Sample, current: Estimate, seasons: Sequence[SeasonTerm] = ()
) -> Events:
    """Those of `screen`, once the model's regressors and these further seasons are taken out."""
    series, clock = current.residual + current.event_effect, sample.clock
    for term in seasons:
        rows = (clock.times >= term.start) & (clock.times < term.stop)
        series[rows] = without_phase_medians(
            series[rows], clock.times[rows], term.period, clock.usual_step
        )
    return screen(series, current.rounding, sample.max_lasting, current.terms.trend)


def with_screened_events(sample: Sample, current: Estimate) -> Estimate:
    """Try the events of `screen`; and again, since the first try may mend seasons or regressors."""
    if sample.is_intermittent:
        return current
    for _ in range(2 if current.seasons or sample.exog.size else 1):
        events, previous = screened_events(sample, current), current
        if events != current.terms.events:
            current = best_of(current, revised(sample, current, events=events))
        if current is previous:
            break
    return current


def without_stale_events(sample: Sample, current: Estimate) -> Estimate:
    """Try the model without the events that its other terms have made needless."""
    events = current.terms.events
    if events and (kept := events & stepwise(sample, current).events) != events:
        return best_of(current, revised(sample, current, events=kept))
    return current


def without_doubtful_outliers(sample: Sample, current: Estimate) -> Estimate:
    """Keep only the outliers that would pay if they were the only one.

    Frequent outliers are cheap, so that they cannot mask each other. But at that price the
    criterion also takes the tails of ordinary noise for outliers.
    """
    if len(current.terms.outlier_rows) <= RARE_OUTLIERS:
        return current
    least = EventPenalty(sample.count).of_next("outlier")
    outliers = stepwise(sample, current, selects=False).outliers
    doubtful = {event for event, outlier in outliers.items() if outlier.squared_t < least}
    return revised(sample, current, events=current.terms.events - doubtful) if doubtful else current


def with_strongest_turn(sample: Sample, current: Estimate) -> Estimate:
    """Try one more turn, of a model that has a slope."""
    if sample.is_intermittent:
        return current
    turns = stepwise(sample, current, ("slope",), selects=False).runners_up
    trials = (revised(sample, current, events=current.terms.events | {turn}) for turn in turns)
    return best_of(current, *trials)


def with_events(sample: Sample, current: Estimate) -> Estimate:
    """The best model that additions, removals and exchanges of events lead to."""
    if sample.is_intermittent:
        return current
    best, found = _alternate(sample, current)
    if best.terms.lasting and len(best.terms.outlier_rows) > _FREQUENT * sample.count:
        # Where outliers are frequent, a run of them can pass for two shifts.
        other = _outliers_alone(sample, best)
        if best_of(best, other) is other:
            best, found = _alternate(sample, other)
    steps = int(np.clip(_PATH_WORK // sample.count, 1, _MAX_ROUNDS))
    for _ in range(steps):
        paths = (
            _as_pulses(sample, best, found),
            _removals(sample, best),
            _additions(sample, best, found),
        )
        trials = chain.from_iterable(islice(path, steps) for path in paths)
        better = next((trial for trial in trials if best_of(best, trial) is trial), None)
        if better is None:
            break
        best, found = _alternate(sample, better)
    return best


def _alternate(
    sample: Sample, current: Estimate, kinds: tuple[str, ...] = KINDS
) -> tuple[Estimate, Stepwise]:
    """Select and estimate in turn, as long as that lowers the criterion."""
    found = stepwise(sample, current, kinds)
    for _ in range(_MAX_ROUNDS):
        if found.events == current.terms.events:
            break
        trial = revised(sample, current, events=found.events)
        if best_of(current, trial) is current:
            break
        current, found = trial, stepwise(sample, trial, kinds)
    return current, found


def _outliers_alone(sample: Sample, current: Estimate) -> Estimate:
    """Drop the shifts, pulses and turns, and select outliers in their place."""
    if lasting := set(current.terms.lasting):
        current = regressed(sample, current, events=current.terms.events - lasting)
    return _alternate(sample, current, ("outlier",))[0]


def _additions(sample: Sample, best: Estimate, found: Stepwise) -> Iterator[Estimate]:
    """Add shifts and turns one by one. One that is left out inflates a variance, and so hides."""
    current = best
    while found.runners_up and len(current.terms.lasting) < sample.max_lasting:
        trials = []
        for event in found.runners_up:
            # An outlier right beside a shift may only be the shift's edge.
            beside = {Event(event.position + offset, "outlier") for offset in (-1, 1)}
            trials.append(revised(sample, current, events=current.terms.events - beside | {event}))
        yield (current := best_of(*trials))
        if current.criterion > best.criterion + _MAX_EXCESS:
            return
        found = stepwise(sample, current, selects=False)


def _removals(sample: Sample, best: Estimate) -> Iterator[Estimate]:
    """Remove the weakest shift, pulse or turn again and again, and at last all events.

    The path goes on past a worse model, since two false shifts can support each other.
    """
    current = best
    while current.terms.lasting and current.criterion < best.criterion + _MAX_EXCESS:
        squared_t = current.event_squared_t
        weakest = min(squared_t, key=squared_t.__getitem__)
        yield (current := revised(sample, current, events=current.terms.events - {weakest}))
    if current.terms.events:
        yield revised(sample, best, events=frozenset())


def _as_pulses(sample: Sample, best: Estimate, found: Stepwise) -> Iterator[Estimate]:
    """Replace events by pulses: by all that promise to pay, and then by the next best alone."""
    proposals = propose_pulses(sample, best, found)
    paying = [each for each in proposals if each.gain > 0]
    next_best = [each for each in proposals if -_MAX_EXCESS < each.gain <= 0][:1]
    for chosen in filter(None, (paying, next_best)):
        events, decays, replaced = best.terms.events, dict(best.terms.decays), set[Event]()
        for proposal in chosen:
            if replaced.isdisjoint(proposal.replaced):
                replaced |= proposal.replaced
                events = events - proposal.replaced | {Event(proposal.row, "pulse")}
                decays[proposal.row] = proposal.decay
        yield revised(sample, best, events=events, decays=tuple(sorted(decays.items())))


def trimmed(sample: Sample, current: Estimate) -> Estimate | None:
    """The model without as many outlying values as it may have, if those may mask each other.

    They may if the worst value hardly pays as an outlier, but many together nearly do.
    """
    rows, penalty = np.flatnonzero(current.is_kept), EventPenalty(sample.count)
    room = penalty.max_events - len(current.terms.events) - 1
    is_worst_plain = np.max(current.innovations**2) > 2 * penalty.of_next("outlier")
    if sample.is_intermittent or room < _LEAST_TRIMMED or is_worst_plain:
        return None
    series, weights = current.residual[rows], current.whitening.weights[rows]
    distances = series - ndimage.median_filter(series, _TRIMMING_WIDTH, mode="mirror")
    squares = (distances**2 + current.rounding[rows] ** 2) * weights**2
    order = np.argsort(-squares, kind="stable")
    left = squares[order[::-1]].cumsum()[::-1]  # entry k is the sum without the k largest
    costs = np.cumsum([penalty.of_next("outlier", k) for k in range(room)])
    gains = len(rows) * np.log(left[0] / left[1 : room + 1]) - costs
    if gains[min(int(_FREQUENT * len(rows)), room - 1) :].max() < -_MAX_TRIMMING_LOSS * len(rows):
        return None
    outliers = {Event(row, "outlier") for row in rows[order[:room]].tolist()}
    return revised(sample, current, events=current.terms.events | outliers)


def untrimmed(sample: Sample, current: Estimate) -> Estimate:
    """Take back those values of a `trimmed` model that are no clear outliers."""
    current, _ = _alternate(sample, _outliers_alone(sample, current))
    return without_doubtful_outliers(sample, current)
