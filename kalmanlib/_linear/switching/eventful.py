"""A branch that begins with one event, and takes in others for as long as they help.

Every stage of it is a candidate. Each event is a scalar Kalman step on its own size z, in the units
in which the innovation e is white: with the precision a = u'u, the estimate u'e / a has the
variance 1 / a.
"""

from typing import Any, NamedTuple

import numpy as np

from kalmanlib._linear.engine.measures import LOG_TWO_PI
from kalmanlib._linear.engine.primitives import assign, blend, dot, log
from kalmanlib._linear.engine.workspace import Step
from kalmanlib._linear.switching import constants
from kalmanlib._linear.switching.events import bayes_factor, size_posterior
from kalmanlib._linear.switching.layout import (
    BURST,
    CONFOUNDED_OFFSET,
    CONFOUNDED_STUCK,
    EARLIER_OUTLIER,
    HEALTHY,
    JUMP,
    NONE,
    OUTLIER,
    STUCK,
    MixtureMemory,
    MixtureScratch,
)
from kalmanlib._linear.switching.reduction import (
    add_candidate,
    add_outer_product,
    copy_component,
    copy_record,
)
from kalmanlib._runtime.inlining import inline, outlined


class _AffectedSensors(NamedTuple):
    """The faults of the regular branch, among the sensors in which an event would show."""

    are_healthy: bool
    have_offset: bool  # a confounded one, while none is CONFOUNDED_STUCK


@outlined
def add_eventful_branches(
    tuning: Any,
    step: Step,
    memory: MixtureMemory,
    scratch: MixtureScratch,
    first: int,
    log_weight_bound: float,
    joinable_count: int,
) -> None:
    """Add the branches that begin with the event `first`.

    `log_weight_bound` is that of the regular branch, plus the log of the event's prior odds. The
    first `joinable_count` events of the table may join it, up to one event for each sensor.
    """
    if not _is_possible(scratch, first):
        return
    _begin_branch(tuning, scratch, first, joinable_count)
    event, m = first, len(step.y)
    for depth in range(m):
        log_factor, error_share = _condition_on_event(tuning, scratch, event, depth)
        log_weight_bound += log_factor
        remaining = scratch.whitened.remaining_innovation
        log_weight = log_weight_bound - 0.5 * dot(remaining, remaining)
        scratch.candidates.weights[scratch.eventful] = log_weight
        _set_indicators(step, memory, scratch, event)
        add_candidate(tuning, scratch, scratch.eventful)
        if depth + 1 == m:
            return
        event, odds = _next_event(scratch, event, error_share, joinable_count)
        if event == NONE:
            return
        log_weight_bound += log(odds)


@outlined
def affected_sensors(scratch: MixtureScratch, i: int) -> _AffectedSensors:
    """The condition of the sensors in which event i would show."""
    faults = scratch.candidates.faults[scratch.regular]
    are_healthy, have_offset, are_stuck = True, False, False
    for j in range(len(faults)):
        if scratch.events.signatures[i, j] != 0:
            are_healthy &= faults[j] == HEALTHY
            have_offset |= faults[j] == CONFOUNDED_OFFSET
            are_stuck |= faults[j] == CONFOUNDED_STUCK
    return _AffectedSensors(are_healthy, have_offset and not are_stuck)


@outlined
def _is_possible(scratch: MixtureScratch, i: int) -> bool:
    """Does the model allow event i, given the regular branch?"""
    events, kind = scratch.events, scratch.events.kinds[i]
    representative = int(events.representatives[i])
    u, score = scratch.whitened.signatures[representative], scratch.whitened.scores[representative]
    if kind != OUTLIER and score > constants.EXTREME_SQUARE:
        return False
    # Under a vague prior the observation becomes unverified instead, unless it contradicts it.
    is_vague = dot(u, u) < constants.UNVERIFIED_PRECISION
    if is_vague and (kind == BURST or score < constants.CONTRADICTING_SCORE):
        return False
    # Under a confounded offset, it is the offset that jumps again. So scattered observations fit
    # the burst as well as they fit the jump, and the return still decides.
    sensors = affected_sensors(scratch, i)
    if kind == BURST:
        is_offset = events.faults[i] == CONFOUNDED_OFFSET
        return sensors.are_healthy or (sensors.have_offset and is_offset)
    return not (sensors.have_offset and kind == JUMP and events.delays[i] == 0)


@inline
def _begin_branch(tuning: Any, scratch: MixtureScratch, first: int, joinable_count: int) -> None:
    """Start from the regular branch, and prepare the events that this branch may take in."""
    events, whitened = scratch.events, scratch.whitened
    copy_component(scratch.candidates, scratch.eventful, scratch.candidates, scratch.regular)
    if len(tuning.history):
        copy_record(scratch.records, scratch.eventful, scratch.records, scratch.regular)
    assign(whitened.remaining_innovation, whitened.innovation)
    start, stop = (0, joinable_count) if joinable_count > 0 else (first, first + 1)
    for i in range(start, stop):
        whitened.can_join[i] = i != first and _may_join(scratch, i, first)
        if i == first or whitened.can_join[i]:
            representative = int(events.representatives[i])
            assign(whitened.remaining_signatures[i], whitened.signatures[representative])
            assign(whitened.effects[i], events.displacements[i])
            blend(whitened.effects[i], 1.0, whitened.corrections[representative], -1.0)  # p - K u


@inline
def _may_join(scratch: MixtureScratch, i: int, first: int) -> bool:
    """May event i join a branch that began with `first`?

    An outlier may join any other kind. Events of one kind join in the order of their scores, so
    that no set is found twice.
    """
    events, scores = scratch.events, scratch.whitened.scores
    is_alike = events.kinds[i] == events.kinds[first] and events.faults[i] == events.faults[first]
    if not (is_alike and events.delays[i] == events.delays[first]):
        return events.kinds[i] == OUTLIER
    leader, follower = int(events.representatives[first]), int(events.representatives[i])
    is_tie = scores[follower] == scores[leader]
    comes_later = follower > leader if is_tie else scores[follower] < scores[leader]
    return comes_later and _is_possible(scratch, i)


@inline
def _condition_on_event(
    tuning: Any, scratch: MixtureScratch, event: int, depth: int
) -> tuple[float, float]:
    """Move and widen the branch by an event, and take it out of the innovation: (S6).

    Returns what that adds to the bound on the log weight, and the share of the size's estimate
    that is put down to ordinary noise.
    """
    candidates, slot, whitened = scratch.candidates, scratch.eventful, scratch.whitened
    u, g = whitened.remaining_signatures[event], whitened.effects[event]
    whitened.can_join[event] = False
    precision = dot(u, u)
    estimate = dot(u, whitened.remaining_innovation) / precision
    square, variance = estimate * estimate, 1 / precision
    density, error_share, size_variance = size_posterior(square, variance)
    blend(candidates.means[slot], 1.0, g, (1 - error_share) * estimate)  # + E(z) g
    add_outer_product(candidates.covs[slot], size_variance, g)  # + Var(z) g g'
    if scratch.events.kinds[event] == JUMP:  # (S10), so that one extreme value moves nothing
        width = variance + constants.WIDEST_SIZE_VARIANCE
        factor = min(1.0, constants.CONFIRMED_SIZE_RATIO * width / square)
        confirmation = candidates.confirmations[slot] * factor
        candidates.confirmations[slot] = max(confirmation, constants.MIN_CONFIRMATION)
    if len(tuning.history):
        _record_event(scratch, event, depth, estimate, precision, error_share)
    # Along u, the event's density replaces the normal one, and e is made white again.
    blend(whitened.remaining_innovation, 1.0, u, (np.sqrt(error_share) - 1) * estimate)
    remaining_score = estimate * precision * estimate * error_share
    return log(density / np.sqrt(precision)) + 0.5 * (LOG_TWO_PI + remaining_score), error_share


@inline
def _record_event(
    scratch: MixtureScratch,
    event: int,
    depth: int,
    estimate: float,
    precision: float,
    error_share: float,
) -> None:
    """For the smoother, an event is the normal noise that gives the same mean: (S12)."""
    records, slot, p = scratch.records, scratch.eventful, scratch.events.displacements[event]
    variance = (1 / error_share - 1) / precision
    limit = constants.MAX_SMOOTHED_VARIANCE_RATIO * max(1.0, 1 / precision)
    if variance > limit:
        blend(records.noise_means[slot], 1.0, p, estimate)
    for i in range(len(p)):
        records.noise_roots[slot, depth * len(p) + i] = np.sqrt(min(variance, limit)) * p[i]
    if scratch.events.kinds[event] == EARLIER_OUTLIER:
        records.earlier_outlier_delays[slot] = scratch.events.delays[event]


@inline
def _set_indicators(step: Step, memory: MixtureMemory, scratch: MixtureScratch, event: int) -> None:
    """Write into the branch that the event has happened."""
    candidates, slot, events = scratch.candidates, scratch.eventful, scratch.events
    kind, fault, delay = events.kinds[event], events.faults[event], int(events.delays[event])
    m, n = step.observation.shape
    if kind == JUMP:
        candidates.jumps[slot, 0] = 1.0
    elif delay < candidates.outliers.shape[1]:
        candidates.outliers[slot, delay] = 1.0
    for j in range(m):
        if events.signatures[event, j] == 0:
            continue
        if kind == OUTLIER:
            candidates.sensor_outliers[slot, j] = 1.0
        elif kind == BURST:
            candidates.faults[slot, j] = fault
            if fault in (STUCK, CONFOUNDED_STUCK):  # b is the value that the sensor repeats
                candidates.means[slot, n + j] = memory.predicted_y[j] + step.innovation[j]
                candidates.covs[slot, n + j, n + j] = memory.unit_variances[j]


@inline
def _next_event(
    scratch: MixtureScratch, latest: int, error_share: float, joinable_count: int
) -> tuple[int, float]:
    """Condition the joinable events on the latest one, and choose the most probable.

    Returns it and its prior odds, or NONE.
    """
    events, whitened = scratch.events, scratch.whitened
    latest_u, latest_g = whitened.remaining_signatures[latest], whitened.effects[latest]
    best, best_prior, best_posterior = NONE, 0.0, constants.MIN_JOINING_ODDS
    for i in range(joinable_count):
        if not whitened.can_join[i]:
            continue
        u = whitened.remaining_signatures[i]
        overlap = dot(latest_u, u) / dot(latest_u, latest_u)
        blend(whitened.effects[i], 1.0, latest_g, (error_share - 1) * overlap)
        blend(u, 1.0, latest_u, (np.sqrt(error_share) - 1) * overlap)
        precision, projection = dot(u, u), dot(u, whitened.remaining_innovation)
        if precision > 0:
            prior = events.odds[i] if events.kinds[i] == OUTLIER else constants.JOINT_EVENT_ODDS
            factor, _, _ = bayes_factor(projection / precision * projection, 1 / precision)
            if prior * factor > best_posterior:
                best, best_prior, best_posterior = i, prior, prior * factor
    return best, best_prior
