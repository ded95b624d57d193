"""Branch and weigh: each component has a regular branch, and branches with events.

An event of size z adds z p to (x, b) and z u to the innovation e. With the Kalman gain K, its
branch is the regular one, moved and widened along g = p - K u. This module decides which events get
a branch, and `eventful` builds it. All sensors are taken at once, so their order cannot matter.

x is the state, and b holds each sensor's offset, which is 0 outside a *burst* of bad readings. A
burst is *confounded* if a jump of the state would look the same; otherwise other sensors *reveal*
it. A component's mean is that of x less the engine's prediction, so the engine's innovation serves
as its observation. A sensor is observed if its `unit_variances` is positive. Labels such as (S2)
are the equations of docs/methods/switching.md, which also gives the prior of z.
"""

from typing import Any, NamedTuple

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine import steps
from kalmanlib._linear.engine.measures import LOG_TWO_PI
from kalmanlib._linear.engine.primitives import assign, blend, copy, dot, exp, log
from kalmanlib._linear.engine.workspace import Step
from kalmanlib._linear.switching import constants
from kalmanlib._linear.switching.constants import SURPRISING_DISTANCE
from kalmanlib._linear.switching.eventful import add_eventful_branches, affected_sensors
from kalmanlib._linear.switching.events import bayes_factor, correct_unverified
from kalmanlib._linear.switching.layout import (
    ALL_CONTINUE,
    ALL_END,
    BURST,
    CONFOUNDED_OFFSET,
    CONFOUNDED_STUCK,
    DRIFTING,
    HEALTHY,
    JUMP,
    NONE,
    OUTLIER,
    STUCK,
    Components,
    EventTable,
    MixtureMemory,
    MixtureScratch,
    clear,
)
from kalmanlib._linear.switching.reduction import (
    add_candidate,
    clear_candidates,
    copy_component,
    has_fault,
    log_prune_threshold,
)
from kalmanlib._runtime.inlining import inline, outlined


class _RegularBranch(NamedTuple):
    """What the branches with events need to know of the one without."""

    log_weight_bound: float  # its log weight if the innovation were 0
    distance: float  # e' S^-1 e
    relative_weight: float  # over that of the heaviest branch so far
    jump_odds: float


@inline
def branch_and_weigh(
    tuning: Any, step: Step, memory: MixtureMemory, scratch: MixtureScratch
) -> None:
    """Fill `scratch.candidates` with the branches of all components, and their log weights."""
    clear_candidates(tuning, scratch)
    for parent in range(int(memory.component_count[0])):
        for ending in range(ALL_CONTINUE, len(step.y)):  # -2; then ALL_END, -1; then each sensor
            probability = _ending_probability(memory.components, parent, ending)
            if probability != 0:
                _branch(tuning, step, memory, scratch, parent, ending, probability)


@inline
def _ending_probability(components: Components, k: int, ending: int) -> float:
    """The prior probability of one way for the bursts of component k to continue or end.

    A revealed burst can end alone only beside another revealed one. Otherwise all end together.
    """
    faulty = revealed = 0
    is_revealed = False
    for j in range(components.faults.shape[1]):
        fault = components.faults[k, j]
        if fault != HEALTHY:
            faulty += 1
            if fault in (DRIFTING, STUCK):
                revealed += 1
                is_revealed |= j == ending
    if faulty == 0:
        return 1.0 if ending == ALL_CONTINUE else 0.0
    some_continue = constants.CONTINUATION_PROBABILITY
    if faulty > revealed:
        # Equally likely: an end now, one at each further length up to the usual, and a later one.
        outcomes = constants.USUAL_BURST_LENGTH + 2 - components.burst_lengths[k]
        some_continue = 1 - 1 / max(outcomes, constants.LATE_MEAN_DURATION)
    all_continue = some_continue
    for _ in range(revealed - 1):
        all_continue *= constants.CONTINUATION_PROBABILITY
    if ending == ALL_CONTINUE:
        return all_continue
    if ending == ALL_END:
        return 1 - some_continue
    return (some_continue - all_continue) / revealed if is_revealed else 0.0


@outlined
def _branch(
    tuning: Any,
    step: Step,
    memory: MixtureMemory,
    scratch: MixtureScratch,
    parent: int,
    ending: int,
    ending_probability: float,
) -> None:
    """Add the branches of one component, given how its bursts end."""
    candidates, slot = scratch.candidates, scratch.regular
    _begin_regular(memory, scratch, parent, ending)
    prior_weight = candidates.weights[slot] * ending_probability
    no_event, jump_odds = _event_priors(tuning, memory, scratch)
    log_weight_bound = log(prior_weight * no_event) + _kalman_correction(step, memory, scratch)
    distance = dot(scratch.whitened.innovation, scratch.whitened.innovation)
    log_weight = log_weight_bound - 0.5 * distance  # (S3)
    scratch.max_log_weight[0] = max(scratch.max_log_weight[0], log_weight)
    relative_weight = exp(log_weight - scratch.max_log_weight[0])
    regular = _RegularBranch(log_weight_bound, distance, relative_weight, jump_odds)

    count = _count_events_to_try(tuning, scratch, regular, prior_weight)
    _whiten_events(step, scratch, count)
    # Observations that no later one has checked yet are tracked once, along the heaviest component.
    if parent == 0 and ending == ALL_CONTINUE and count > 0:
        correct_unverified(memory, scratch)
    minor_events_factor = _try_events(tuning, step, memory, scratch, regular, count)

    candidates.weights[slot] = log_weight + log(minor_events_factor)
    candidates.confirmations[slot] = 1.0  # It has no jump that awaits confirmation.
    add_candidate(tuning, scratch, slot)


@inline
def _begin_regular(
    memory: MixtureMemory, scratch: MixtureScratch, parent: int, ending: int
) -> None:
    """Start the regular branch as its parent, with an offset of 0 wherever a burst ends."""
    candidates, slot = scratch.candidates, scratch.regular
    copy_component(candidates, slot, memory.components, parent)
    scratch.records.parents[slot] = parent
    scratch.records.endings[slot] = ending
    if ending == ALL_END:
        candidates.burst_lengths[slot] = 0.0
    cov, m = candidates.covs[slot], len(memory.unit_variances)
    n = len(cov) - m
    for j in range(m):
        if ending in (ALL_END, j):
            candidates.faults[slot, j] = HEALTHY
            candidates.means[slot, n + j] = 0.0
            for i in range(n + m):
                cov[i, n + j] = cov[n + j, i] = 0.0


@inline
def _event_priors(
    tuning: Any, memory: MixtureMemory, scratch: MixtureScratch
) -> tuple[float, float]:
    """Set the outliers' odds from the regular branch's parent: (S2).

    The branch is then marked as having no outlier in an observed sensor, and as a bad step if one
    is in a burst. Returns the probability of no event, and the odds of a jump.
    """
    candidates, slot, rates = scratch.candidates, scratch.regular, tuning.rates
    rate = rates["outlier"]
    repeat = max(rate, rates["repeat"])
    no_outlier = all_were_outliers = 1.0
    for j in range(len(memory.unit_variances)):
        scratch.events.odds[j] = 0.0
        if memory.unit_variances[j] > 0:
            # A two-state Markov chain whose long-run share of outliers is `rate`.
            previous = candidates.sensor_outliers[slot, j]
            outlier = previous * repeat + (1 - previous) * rate * (1 - repeat) / (1 - rate)
            scratch.events.odds[j] = max(outlier, constants.MIN_OUTLIER_PROBABILITY) / (1 - outlier)
            no_outlier *= 1 - outlier
            all_were_outliers *= previous
            candidates.sensor_outliers[slot, j] = 0.0
            if candidates.faults[slot, j] != HEALTHY:
                candidates.outliers[slot, 0] = 1.0
    # A jump may have come at any step of a gap, or at a step that had only outliers. The smoother
    # reports the second share one step earlier.
    jump, elapsed = rates["jump"], memory.steps_since_observed[0]
    if elapsed != 1:
        jump = 1 - exp(elapsed * log(1 - jump))
    jump = min(jump * (1 + all_were_outliers), constants.MAX_JUMP_PROBABILITY)
    scratch.records.earlier_jump_shares[slot] = all_were_outliers / (1 + all_were_outliers)
    burst_odds = rates["burst"] * scratch.events.burst_directions[0]
    return no_outlier * (1 - jump) / (1 + burst_odds), jump / (1 - jump)


@outlined
def _kalman_correction(step: Step, memory: MixtureMemory, scratch: MixtureScratch) -> float:
    """Correct the regular branch, and whiten its innovation. Returns -log(det 2 pi S) / 2.

    A value without variance is left out, as in the engine, which reports it if it is impossible.
    """
    candidates, slot = scratch.candidates, scratch.regular
    update, whitened, mean = scratch.update, scratch.whitened, candidates.means[slot]
    unit_vector, column = scratch.sensor_values, scratch.sensor_spare
    m, n = step.observation.shape
    # The engine has decorrelated the noise, by L^-1. The rows are those of L^-1 (H, I).
    for k in range(m):
        clear(update.rows[k])
        copy(step.update.rows, k * n, update.rows, k * (n + m), n)
    assign(update.noise, step.update.noise)
    assign(update.values, step.update.values)
    for j in range(m):
        fault = candidates.faults[slot, j]
        if fault != HEALTHY and memory.unit_variances[j] > 0:
            clear(unit_vector)
            unit_vector[j] = 1.0
            steps.decorrelate(step, unit_vector, column)
            for k in range(m):
                update.rows[k, n + j] = column[k]
                if fault in (STUCK, CONFOUNDED_STUCK):  # y = b + v
                    update.values[k] += column[k] * memory.predicted_y[j]
                    for i in range(n):
                        update.rows[k, i] -= column[k] * step.observation[j, i]
    for k in range(m):
        update.values[k] -= dot(update.rows[k], mean)
    steps.condition(update, candidates.covs[slot])
    blend(mean, 1.0, update.shift, 1.0)  # + K e
    assign(candidates.covs[slot], update.cov)  # (I - K H) P
    log_constant = 0.0
    for k in range(m):
        whitened.scales[k] = whitened.innovation[k] = 0.0
        if update.variances[k] > 0:
            whitened.scales[k] = 1 / np.sqrt(update.variances[k])
            whitened.innovation[k] = update.residuals[k] * whitened.scales[k]
            log_constant += log(whitened.scales[k]) - 0.5 * LOG_TWO_PI
    return log_constant


@inline
def _count_events_to_try(
    tuning: Any, scratch: MixtureScratch, regular: _RegularBranch, prior_weight: float
) -> int:
    """How many of the table's events are worth trying: none, all but the bursts, or all."""
    is_pruned = regular.log_weight_bound < log_prune_threshold(scratch)
    is_light = regular.relative_weight < tuning.merge_tolerance
    if is_pruned or (is_light and regular.distance < SURPRISING_DISTANCE):
        return 0
    if regular.distance > SURPRISING_DISTANCE and tuning.rates["burst"] > 0:
        has_offset = has_fault(scratch.candidates, scratch.regular, CONFOUNDED_OFFSET)
        is_stuck = has_fault(scratch.candidates, scratch.regular, CONFOUNDED_STUCK)
        if prior_weight > tuning.merge_tolerance or (has_offset and not is_stuck):
            return int(scratch.events.count_with_bursts[0])
    return int(scratch.events.count_without_bursts[0])


@outlined
def _whiten_events(step: Step, scratch: MixtureScratch, count: int) -> None:
    """Treat each distinct signature u as the innovation was treated, and find K u and the score."""
    whitened, decorrelated = scratch.whitened, scratch.sensor_values
    for i in range(count):
        if scratch.events.representatives[i] != i:
            continue
        u = whitened.signatures[i]
        steps.decorrelate(step, scratch.events.signatures[i], decorrelated)
        steps.apply_gains(scratch.update, decorrelated, u, whitened.corrections[i])
        for k in range(len(u)):
            u[k] = u[k] * whitened.scales[k] if whitened.scales[k] > 0 else 0.0
        precision, projection = dot(u, u), dot(u, whitened.innovation)
        whitened.scores[i] = projection / precision * projection if precision > 0 else 0.0


@inline
def _try_events(
    tuning: Any,
    step: Step,
    memory: MixtureMemory,
    scratch: MixtureScratch,
    regular: _RegularBranch,
    count: int,
) -> float:
    """Give each event its branches, unless it is *minor*: it would hardly move the regular branch.

    Minor events only add to that branch's probabilities. Returns the factor for its weight.
    """
    events, whitened, outlier_odds = scratch.events, scratch.whitened, scratch.sensor_spare
    clear(outlier_odds)
    total, jump_odds = 1.0, 0.0
    may_join = len(step.y) > 1 and regular.distance > SURPRISING_DISTANCE
    joinable_count = count if may_join else 0  # the events that a branch may take in beside its own
    evaluated = NONE
    precision = factor = mean_square = scaled_factor = 0.0
    for i in range(count):
        kind, representative = events.kinds[i], int(events.representatives[i])
        score = whitened.scores[representative]
        odds = _prior_odds(tuning, events, i, regular.jump_odds)
        if representative != evaluated:  # neighbours with one signature share a Bayes factor
            evaluated = representative
            precision = dot(whitened.signatures[evaluated], whitened.signatures[evaluated])
            if precision > 0:
                factor, mean_square, scaled_factor = bayes_factor(score, 1 / precision)
        if not (precision > 0 and odds > 0) or (kind == BURST and score < SURPRISING_DISTANCE):
            continue
        if kind in (OUTLIER, JUMP) and regular.distance < SURPRISING_DISTANCE:
            weight = regular.relative_weight * odds * factor
            if weight * mean_square * _squared_effect(step, scratch, i) < tuning.merge_tolerance:
                total += odds * factor
                if kind == OUTLIER:
                    outlier_odds[i] = odds * factor  # the table begins with the m outliers
                else:
                    jump_odds += odds * factor
                continue
        if events.faults[i] in (CONFOUNDED_OFFSET, CONFOUNDED_STUCK):
            odds = _confounded_burst_odds(scratch, i, odds, regular.jump_odds, mean_square)
        if regular.log_weight_bound + log(odds * scaled_factor) > log_prune_threshold(scratch):
            bound = regular.log_weight_bound + log(odds)
            add_eventful_branches(tuning, step, memory, scratch, i, bound, joinable_count)
    _note_minor_events(scratch, outlier_odds, jump_odds, total)
    return total


@inline
def _prior_odds(tuning: Any, events: EventTable, i: int, jump_odds: float) -> float:
    """The prior odds of event i against no event."""
    if events.kinds[i] == JUMP:
        return events.odds[i] * jump_odds
    if events.kinds[i] == BURST:
        return events.odds[i] * tuning.rates["burst"]
    return events.odds[i]


@inline
def _confounded_burst_odds(
    scratch: MixtureScratch, i: int, odds: float, jump_odds: float, mean_square: float
) -> float:
    """The prior odds of a burst that a jump would explain as well, given E z^2.

    The factor for its size stands in for a prior of z with fewer small values. That is an
    approximation: the probability of no event is not adjusted for it.
    """
    if scratch.events.faults[i] == CONFOUNDED_OFFSET and affected_sensors(scratch, i).have_offset:
        return scratch.events.odds[i] * jump_odds  # the offset jumps in place of the state
    return odds * (mean_square / (mean_square + constants.SMALL_BURST_SQUARE))


@inline
def _squared_effect(step: Step, scratch: MixtureScratch, i: int) -> float:
    """The sum of g^2 over the regular branch's variance, for event i's effect g on each state.

    It is infinite if the event moves a state that is known, so such an event is never minor.
    """
    correction = scratch.whitened.corrections[int(scratch.events.representatives[i])]
    total = 0.0
    for k in range(len(step.mean)):
        g = scratch.events.displacements[i, k] - correction[k]
        if g != 0:
            total += g / scratch.update.cov[k, k] * g
    return total


@inline
def _note_minor_events(
    scratch: MixtureScratch, outlier_odds: Array, jump_odds: float, total: float
) -> None:
    """Turn the minor events' posterior odds into probabilities within the regular branch."""
    candidates, slot = scratch.candidates, scratch.regular
    sensors, outliers = candidates.sensor_outliers[slot], candidates.outliers[slot]
    for j in range(len(outlier_odds)):
        if outlier_odds[j] > 0:
            sensors[j] += (1 - sensors[j]) * outlier_odds[j] / total
            outliers[0] = min(outliers[0] + outlier_odds[j] / total, 1.0)
    candidates.jumps[slot, 0] = jump_odds / total
