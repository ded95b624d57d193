"""What may happen in a row, and how each event would show in the readings.

Every event is scaled so that a size of 1 moves some reading by its ordinary noise, and none more.
"""

import math
from typing import Any

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine import steps
from kalmanlib._linear.engine.primitives import combine, copy, dot, scale
from kalmanlib._linear.engine.workspace import Step
from kalmanlib._linear.switching.bank import DRIFTING, PARKED, STEADY, STUCK, clear
from kalmanlib._linear.switching.layout import Events, Memory, Scratch
from kalmanlib._runtime.inlining import inline, outlined

# EARLIER is an outlier among the suspects. The kind of a BURST adds the fault that it brings.
OUTLIER, JUMP, EARLIER, BURST = 0.0, 1.0, 2.0, 10.0
STUCK_SHARE = 0.2


@outlined
def describe(tuning: Any, step: Step, memory: Memory) -> None:
    """Find each sensor's unit of noise, and the direction in which each jump first shows."""
    earlier, product = step.product[0], step.update.cross
    for j in range(len(step.y)):
        # R + H (Q + F Q F') H': the state's noise may take two steps to reach the sensor.
        row = step.observation[j]
        combine(earlier, None, 1.0, row, step.transition)
        combine(product, None, 1.0, row, step.state_cov)
        noise = step.obs_cov[j, j] + dot(row, product)
        combine(product, None, 1.0, earlier, step.state_cov)
        noise += dot(earlier, product)
        if not noise > 0:
            combine(product, None, 1.0, row, step.predicted_cov)
            noise = dot(row, product)
        memory.noise[j] = noise if noise > 0 and not math.isnan(step.innovation[j]) else 0.0
    for d in range(len(memory.delays)):
        direction, memory.delays[d] = memory.directions[d], -1
        clear(direction)
        direction[int(tuning.states[d]) if len(tuning.states) else d] = 1.0
        for delay in range(len(direction) if tuning.rates[2] > 0 else 0):
            largest = 0.0
            for j in range(len(step.y)):
                if memory.noise[j] > 0:
                    effect = _effect(step.observation[j], direction) / np.sqrt(memory.noise[j])
                    largest = effect if abs(effect) > abs(largest) else largest
            if largest != 0:
                scale(direction, 1 / largest)
                memory.delays[d] = delay
                break
            steps.predict_difference(step, direction)


@inline
def _effect(row: Array, direction: Array) -> float:
    """row @ direction, or 0 if that is rounding."""
    total = size = 0.0
    for i in range(len(direction)):
        total, size = total + row[i] * direction[i], size + abs(row[i] * direction[i])
    return total if abs(total) > 1e-8 * size else 0.0


@inline
def model_has_changed(step: Step, events: Events) -> bool:
    """Are F and Q other than at the last call?"""
    n, changed = len(step.mean), False
    for i in range(n):
        for k in range(n):
            changed |= events.model[i * n + k] != step.transition[i, k]
            changed |= events.model[(n + i) * n + k] != step.state_cov[i, k]
    if changed:
        copy(step.transition, 0, events.model, 0, n * n)
        copy(step.state_cov, 0, events.model, n * n, n * n)
    return changed


@outlined
def list_events(tuning: Any, step: Step, memory: Memory, scratch: Scratch) -> None:
    """An outlier in each sensor, each jump and each suspect; and then the bursts."""
    events, (m, n), directions = scratch.events, step.observation.shape, len(memory.delays)
    count, possible, kind = 0, 0, OUTLIER
    for d in range(directions):
        possible += memory.delays[d] >= 0
    for source in range(m + directions + n + m):
        d, z = source - m, source - m - directions
        signature, push = events.signatures[count], events.pushes[count]
        clear(signature)
        clear(push)
        if d < 0:
            signature[source] = np.sqrt(memory.noise[source])
            kind, group, odds = OUTLIER, 0.0, 0.0
        elif z < 0 and memory.delays[d] >= 0:
            copy(memory.directions, d * n, push, 0, n)
            kind, group, odds = JUMP, memory.delays[d], 1 / possible
        elif z >= 0 and memory.suspect_ages[z] > 0:
            copy(memory.suspects, z * n, push, 0, n)
            kind, group, odds = EARLIER, memory.suspect_ages[z] - 1, tuning.rates[0]
        else:
            continue
        for j in range(m if d >= 0 else 0):
            signature[j] = dot(step.observation[j], push) if memory.noise[j] > 0 else 0.0
        events.kinds[count], events.groups[count], events.odds[count] = kind, group, odds
        events.twins[count] = _first_like(events.signatures, count)
        count += 1
    events.counts[0], events.is_current[0] = count, kind != EARLIER
    _list_bursts(events, count, n, m)


@inline
def _first_like(signatures: Array, i: int) -> int:
    for other in range(i):
        same = True
        for j in range(signatures.shape[1]):
            same &= abs(signatures[other, j] - signatures[i, j]) <= 1e-12 * abs(signatures[i, j])
        if same:
            return other
    return i


@inline
def _list_bursts(events: Events, ordinary: int, n: int, m: int) -> None:
    """Each sensor may get an offset or stick. Several may get the offset that a jump would give."""
    count, starts = ordinary, 0
    for source in range(ordinary):
        like_a_jump = False
        for i in range(m, ordinary):
            shows_now = events.kinds[i] == JUMP and events.groups[i] == 0
            like_a_jump |= shows_now and events.twins[i] == source
        if not (events.signatures[source, source] > 0 if source < m else like_a_jump):
            continue
        starts += 1
        for sticks in range(2 if source < m else 1):
            offset, stuck = (STEADY, PARKED) if like_a_jump else (DRIFTING, STUCK)
            events.kinds[count] = BURST + (stuck if sticks else offset)
            events.groups[count], events.twins[count] = 0.0, source
            events.odds[count] = STUCK_SHARE if sticks else 1 - STUCK_SHARE * (source < m)
            copy(events.signatures, source * m, events.signatures, count * m, m)
            clear(events.pushes[count])
            copy(events.signatures, source * m, events.pushes[count], n, 0 if sticks else m)
            count += 1
    events.counts[1], events.counts[2] = count, starts
