"""The events that may happen at a step: how each would show in y, and how large it may be.

Every event is scaled so that a size of 1 moves some sensor by its ordinary noise, and none by more.

An observation is *unverified* if nothing could check it when it came, as the first ones under a
vague prior. If it was an outlier, the estimate is off in a known direction. That is carried along
until a later observation reveals it, and is weighed like a jump.
"""

import math
from typing import Any

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine import steps
from kalmanlib._linear.engine.primitives import (
    assign,
    blend,
    combine,
    copy,
    dot,
    equal,
    exp,
    multiply,
    scale,
    vector,
)
from kalmanlib._linear.engine.workspace import Step
from kalmanlib._linear.switching import constants
from kalmanlib._linear.switching.layout import (
    BURST,
    CONFOUNDED_OFFSET,
    CONFOUNDED_STUCK,
    DRIFTING,
    EARLIER_OUTLIER,
    HEALTHY,
    JUMP,
    NONE,
    OUTLIER,
    STUCK,
    EventTable,
    MixtureMemory,
    MixtureScratch,
    clear,
)
from kalmanlib._runtime.inlining import inline, outlined

_NORMAL_PROBABILITY = (1 - constants.TAIL_PROBABILITY) / len(constants.SIZE_VARIANCES)
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


# The size z of an event.


@outlined
def size_posterior(square: float, variance: float) -> tuple[float, float, float]:
    """Weigh an estimate of z, given as its square, whose error has this variance: (S4) and (S5).

    Returns its marginal density, the expected share of it that is error, and the variance of z.
    """
    width = variance + constants.WIDEST_SIZE_VARIANCE
    share = variance / (width + square)
    density = constants.TAIL_PROBABILITY / math.pi * (width / (width + square)) / np.sqrt(width)
    first_moment, second_moment = density * share, density * share * share
    for size_variance in constants.SIZE_VARIANCES:
        precision = 1 / (variance + size_variance)
        if square * precision < constants.UNDERFLOW_SCORE:
            peak = _NORMAL_PROBABILITY / _ROOT_TWO_PI * np.sqrt(precision)
            term = peak * exp(-0.5 * square * precision)
            share = variance * precision
            density += term
            first_moment += term * share
            second_moment += term * share * share
    error_share = first_moment / density
    share_variance = max(second_moment / density - error_share * error_share, 0.0)
    return density, error_share, variance * (1 - error_share) + square * share_variance


@inline
def bayes_factor(score: float, variance: float) -> tuple[float, float, float]:
    """The Bayes factor for an event whose estimated size has the square `score * variance`.

    Where it would overflow, it goes on rising with the score. Also returns E z^2, and the factor
    over exp(score / 2), which never overflows.
    """
    density, error_share, size_variance = size_posterior(score * variance, variance)
    mean_square = (1 - error_share) * (1 - error_share) * score * variance + size_variance
    scaled_factor = density * _ROOT_TWO_PI * np.sqrt(variance)
    if score <= constants.OVERFLOW_SCORE:
        return scaled_factor * exp(0.5 * score), mean_square, scaled_factor
    return constants.HUGE * score, mean_square, scaled_factor


@inline
def drift_variance(fault: float) -> float:
    """The variance of a step of a sensor's offset, in units of its ordinary noise."""
    if fault == DRIFTING:
        return constants.DRIFT_VARIANCE
    return constants.CONFOUNDED_DRIFT_VARIANCE if fault == CONFOUNDED_OFFSET else 0.0


# The units of the sizes.


@outlined
def find_units(tuning: Any, step: Step, memory: MixtureMemory) -> None:
    """Find each sensor's ordinary noise (S1), and how a unit jump of each state first shows."""
    lagged_row, product = step.product[0], step.update.cross
    for j in range(len(step.y)):
        # R + H (Q + F Q F') H': the state's noise may take two steps to reach the sensor.
        row = step.observation[j]
        combine(lagged_row, None, 1.0, row, step.transition)
        combine(product, None, 1.0, row, step.state_cov)
        variance = step.obs_cov[j, j] + dot(row, product)
        combine(product, None, 1.0, lagged_row, step.state_cov)
        variance += dot(lagged_row, product)
        if not variance > 0:
            variance = signal_variance(step, j)
        is_usable = variance > 0 and not math.isnan(step.innovation[j])
        memory.unit_variances[j] = variance if is_usable else 0.0
    for d in range(len(memory.jump_delays)):
        direction = memory.jump_directions[d]
        clear(direction)
        direction[int(tuning.jump_states[d]) if len(tuning.jump_states) else d] = 1.0
        memory.jump_delays[d] = NONE
        if tuning.rates["jump"] > 0:
            memory.jump_delays[d] = _propagate_jump(step, memory, direction)


@outlined
def signal_variance(step: Step, j: int) -> float:
    """Sensor j's entry of H P[t|t-1] H'."""
    combine(step.update.cross, None, 1.0, step.observation[j], step.predicted_cov)
    return dot(step.observation[j], step.update.cross)


@inline
def _propagate_jump(step: Step, memory: MixtureMemory, direction: Array) -> int:
    """Multiply a jump by F until it shows in y, and scale it. Returns how often, or NONE."""
    for delay in range(len(direction)):
        largest = 0.0
        for j in range(len(step.y)):
            effect = magnitude = 0.0
            for i in range(len(direction)):
                term = step.observation[j, i] * direction[i]
                effect += term
                magnitude += abs(term)
            shows = abs(effect) > constants.CANCELLATION_TOLERANCE * magnitude
            if shows and memory.unit_variances[j] > 0:
                effect /= np.sqrt(memory.unit_variances[j])
                if abs(effect) > abs(largest):
                    largest = effect
        if largest != 0:
            scale(direction, 1 / largest)
            return delay
        apply_transition(step, direction)
    return NONE


@outlined
def apply_transition(step: Step, difference: Array) -> None:
    """Multiply the first n numbers of a vector by F. As one function, it is compiled once."""
    steps.predict_difference(step, difference)


# The table of events.


@inline
def note_model(step: Step, events: EventTable) -> None:
    """Mark the table as out of date if F or Q has changed since the last call."""
    if not (equal(events.transition, step.transition) and equal(events.state_cov, step.state_cov)):
        assign(events.transition, step.transition)
        assign(events.state_cov, step.state_cov)
        events.is_current[0] = False


@outlined
def list_events(tuning: Any, step: Step, memory: MixtureMemory, events: EventTable) -> None:
    """Fill the table: outliers, jumps, outliers among the unverified observations, and bursts."""
    m, n = step.observation.shape
    events.count_with_bursts[0] = 0.0
    events.is_current[0] = True
    for j in range(m):
        i = _append_event(events, OUTLIER, 0.0, 0.0)  # its odds depend on the component
        events.signatures[i, j] = np.sqrt(memory.unit_variances[j])
    jump_count = 0
    for d in range(len(memory.jump_delays)):
        if memory.jump_delays[d] != NONE:
            jump_count += 1
    for d in range(len(memory.jump_delays)):
        if memory.jump_delays[d] != NONE:
            i = _append_event(events, JUMP, memory.jump_delays[d], 1 / jump_count)
            copy(memory.jump_directions, d * n, events.displacements, i * (n + m), n)
    for slot in range(len(memory.unverified_ages)):
        if memory.unverified_ages[slot] > 0:
            delay = memory.unverified_ages[slot] - 1
            i = _append_event(events, EARLIER_OUTLIER, delay, tuning.rates["outlier"])
            copy(memory.unverified_effects, slot * n, events.displacements, i * (n + m), n)
            events.is_current[0] = False
    events.count_without_bursts[0] = events.count_with_bursts[0]
    for i in range(int(events.count_without_bursts[0])):
        for j in range(m):
            if events.kinds[i] != OUTLIER and memory.unit_variances[j] > 0:
                events.signatures[i, j] = dot(step.observation[j], events.displacements[i])
        events.representatives[i] = _first_with_signature(events.signatures, i)
    _list_bursts(events, n, m)


@outlined
def _append_event(events: EventTable, kind: float, delay: float, odds: float) -> int:
    """Add an event that has no effect yet. Returns its index."""
    i = int(events.count_with_bursts[0])
    events.count_with_bursts[0] += 1
    events.kinds[i] = kind
    events.faults[i] = HEALTHY
    events.delays[i] = delay
    events.odds[i] = odds
    clear(events.signatures[i])
    clear(events.displacements[i])
    return i


@inline
def _first_with_signature(signatures: Array, i: int) -> int:
    """The first event that shows in y as event i does."""
    for other in range(i):
        same = True
        for j in range(signatures.shape[1]):
            tolerance = constants.SAME_SIGNATURE_TOLERANCE * abs(signatures[i, j])
            same &= abs(signatures[other, j] - signatures[i, j]) <= tolerance
        if same:
            return other
    return i


@inline
def _list_bursts(events: EventTable, n: int, m: int) -> None:
    """Each sensor may get an offset or stick. Several may get the offset that a jump would give."""
    count = int(events.count_without_bursts[0])
    events.burst_directions[0] = 0.0
    for source in range(count):
        is_confounded = False
        for i in range(m, count):
            is_immediate_jump = events.kinds[i] == JUMP and events.delays[i] == 0
            is_confounded |= is_immediate_jump and events.representatives[i] == source
        is_one_sensor = events.kinds[source] == OUTLIER
        can_begin = events.signatures[source, source] > 0 if is_one_sensor else is_confounded
        if not can_begin:
            continue
        events.burst_directions[0] += 1
        share = 1 - constants.STUCK_PROBABILITY if is_one_sensor else 1.0
        i = _append_event(events, BURST, 0.0, share)
        events.faults[i] = CONFOUNDED_OFFSET if is_confounded else DRIFTING
        events.representatives[i] = source
        copy(events.signatures, source * m, events.signatures, i * m, m)
        copy(events.signatures, source * m, events.displacements, i * (n + m) + n, m)
        if is_one_sensor:
            i = _append_event(events, BURST, 0.0, constants.STUCK_PROBABILITY)
            events.faults[i] = CONFOUNDED_STUCK if is_confounded else STUCK
            events.representatives[i] = source
            copy(events.signatures, source * m, events.signatures, i * m, m)


# Unverified observations.


@inline
def predict_unverified(step: Step, memory: MixtureMemory, events: EventTable) -> None:
    """Move their effects to the next time, which puts the table of events out of date."""
    for slot in range(len(memory.unverified_ages)):
        if memory.unverified_ages[slot] > 0:
            apply_transition(step, memory.unverified_effects[slot])
            memory.unverified_ages[slot] += 1
            events.is_current[0] = False


@outlined
def correct_unverified(memory: MixtureMemory, scratch: MixtureScratch) -> None:
    """Follow the leading component's correction: forget what it verifies, and add what it cannot.

    The table of events keeps the effects as they were before.
    """
    events, whitened, ages = scratch.events, scratch.whitened, memory.unverified_ages
    n = memory.unverified_effects.shape[1]
    slot = 0
    for i in range(int(events.count_without_bursts[0])):
        if events.kinds[i] == EARLIER_OUTLIER:
            while ages[slot] == 0:  # the table lists the slots that are in use, in order
                slot += 1
            representative = int(events.representatives[i])
            correction, _ = vector(whitened.corrections[representative], 0, n)
            blend(memory.unverified_effects[slot], 1.0, correction, -1.0)  # p - K H p
            signature = whitened.signatures[representative]
            precision = dot(signature, signature)
            if precision > constants.VERIFIED_PRECISION:
                ages[slot] = 0.0
            slot += 1
    for j in range(len(memory.unit_variances)):
        precision = dot(whitened.signatures[j], whitened.signatures[j])
        if memory.unit_variances[j] > 0 and 0 < precision < constants.UNVERIFIED_PRECISION:
            _add_unverified(memory, whitened.corrections[j])


@outlined
def correct_unverified_diffuse(step: Step, memory: MixtureMemory, scratch: MixtureScratch) -> None:
    """Follow the engine through a step of a diffuse phase, which verifies no observation."""
    signature, correction = scratch.sensor_values, step.update.cross
    for slot in range(len(memory.unverified_ages)):
        if memory.unverified_ages[slot] > 0:
            multiply(step.observation, memory.unverified_effects[slot], signature)
            steps.apply_gain(step, signature, scratch.sensor_spare, correction)
            blend(memory.unverified_effects[slot], 1.0, correction, -1.0)  # p - K H p
    for j in range(len(step.y)):
        if memory.unit_variances[j] > 0:
            clear(signature)
            signature[j] = memory.unit_variances[j] ** 0.5
            steps.apply_gain(step, signature, scratch.sensor_spare, correction)
            _add_unverified(memory, correction)


@inline
def _add_unverified(memory: MixtureMemory, effect: Array) -> None:
    """Remember an observation's effect on x in a free slot, or else in that of the oldest."""
    ages, place = memory.unverified_ages, 0
    for slot in range(len(ages)):
        if ages[place] > 0 and (ages[slot] == 0 or ages[slot] > ages[place]):
            place = slot
    ages[place] = 1.0
    n = memory.unverified_effects.shape[1]
    copy(effect, 0, memory.unverified_effects, place * n, n)
