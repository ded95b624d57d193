"""The steps of the search that propose an autoregression and a scale."""

import math

import numpy as np

from kalmanlib._analysis.search.estimation import Estimate, best_of, gains_much, revised
from kalmanlib._analysis.search.event_search import without_stale_events
from kalmanlib._analysis.search.sample import Sample
from kalmanlib._analysis.terms.criterion import PENALTIES
from kalmanlib._analysis.terms.scale import Scale, propose_level_steps, propose_steps

# With fewer observations, an autoregression cannot be told from a wandering level.
_LEAST_FOR_AUTOREGRESSION = 50
# The scale may follow the phase of a season that is seen this often.
_LEAST_PERIODS_FOR_SCALE = 4
# A scale is proposed at most this often, and only if two rows' ratio changes by over the factor.
_MAX_SCALE_ROUNDS, _LEAST_CHANGE = 3, 1.5
# In a proposal for the scale, an event counts as an innovation of this size. It may be mere noise.
_EVENT_SIZE = 3.0


def with_autoregression(sample: Sample, current: Estimate) -> Estimate:
    """Try the orders 0, 1 and 2."""
    if sample.count < _LEAST_FOR_AUTOREGRESSION:
        return current
    # Each is estimated afresh, since the likelihood of an autoregression has several maxima.
    plain = revised(sample, current, order=0) if current.terms.order else current
    first = revised(sample, plain, order=1)
    return best_of(current, plain, first, revised(sample, first, order=2))


def with_lower_order(sample: Sample, current: Estimate) -> Estimate:
    """Shifts that were not yet known look like autocorrelation."""
    return best_of(
        current, *(revised(sample, current, order=k) for k in range(current.terms.order))
    )


def with_scale(sample: Sample, current: Estimate) -> Estimate:
    """Let the scale follow the level through the shortest season, and then have steps."""
    terms, rows = current.terms, sample.rows
    if sample.is_intermittent:
        return current
    if (periods := _periods(sample, current)) and not terms.log and not terms.scale.functions:
        times, step = sample.clock.times[rows], sample.clock.usual_step
        least = float(np.median(current.standardised_rounding[current.is_kept]))
        if steps := propose_level_steps(times, sample.observed[rows], periods[0], step, least):
            trial = revised(sample, current, scale=Scale((steps,)))
            trial = without_stale_events(sample, with_autoregression(sample, trial))
            current = best_of(current, trial)
    for _ in range(_MAX_SCALE_ROUNDS):
        if (scale := _proposed_scale(sample, current)) is None:
            break
        trial = without_stale_events(sample, revised(sample, current, scale=scale))
        previous, current = current, best_of(current, trial)
        if not gains_much(sample, previous, current):
            break
    return current


def _periods(sample: Sample, current: Estimate) -> list[float]:
    """Those of the seasons that are seen often enough for the scale to follow their phase."""
    periods = sorted({each.period for each in current.terms.seasons})
    return [period for period in periods if sample.span > _LEAST_PERIODS_FOR_SCALE * period]


def _proposed_scale(sample: Sample, current: Estimate) -> Scale | None:
    """New steps for the sizes of the innovations; None if the scale would hardly change."""
    sizes = np.hypot(current.innovations, current.standardised_rounding)
    sizes[current.terms.outlier_rows] = _EVENT_SIZE
    sizes[[event.position for event in current.terms.lasting]] = _EVENT_SIZE
    rows = sample.rows[current.dynamics.trend_states :]
    times, penalty = sample.clock.times[rows], PENALTIES["step of the scale"](sample.count)
    old = new = current.terms.scale
    # Each function is proposed for what the others leave of the sizes.
    sizes = sizes[rows] * old.at(times)
    for period in [*_periods(sample, current), None]:
        if any(each.follows_level for each in old.only(period).functions):
            continue
        others = new.without(period)
        steps = propose_steps(times, sizes / others.at(times), period, penalty)
        new = Scale((*others.functions, steps)) if steps else others
    change = np.ptp(np.log(new.at(times) / old.at(times)))
    return None if new.step_count == old.step_count and change < math.log(_LEAST_CHANGE) else new
