"""Move the hypotheses to the next time, and find how a jump would show there."""

import math
from typing import Any

from kalmanlib._checks import Array
from kalmanlib._linear.engine import sparse, steps
from kalmanlib._linear.engine.algebra import dot
from kalmanlib._linear.engine.lowering import inline
from kalmanlib._linear.engine.primitives import assign, combine
from kalmanlib._linear.engine.workspace import Step
from kalmanlib._linear.switching.hypotheses import parts
from kalmanlib._linear.switching.layout import Memory, Scratch

# A jump is dated by the first sensor that sees at least this share of what the best sees
# (in variance).
_SEEN_WELL = 1e-3


@inline
def predict_hypotheses(tuning: Any, step: Step, memory: Memory, scratch: Scratch) -> None:
    """The engine's own prediction, for each hypothesis; the first is the prior."""
    m, n = step.observation.shape
    bank, whole = memory.bank, scratch.sweep.cov
    assign(whole, step.update.cov)
    if bank[0, 0] == 0:
        bank[0, 0] = 1.0
        assign(parts(bank[0], n).cov, whole)
        for sensor in range(m):
            parts(bank[0], n).marks[sensor] = tuning.rates[0]
    for k in range(len(bank)):
        if bank[k, 0] > 0:
            mean, cov, _ = parts(bank[k], n)
            steps.carry(step, mean)
            assign(step.update.cov, cov)
            if n > 2 and step.pattern[0, n]:
                sparse.predict_cov(step)
            else:
                steps.predict_cov(step)
            assign(cov, step.predicted_cov)
            _age(parts(bank[k], n).marks, m)
    assign(step.update.cov, whole)
    memory.lag[0] = tuning.ages[-1]
    memory.unseen[0] += 1


@inline
def _age(marked: Array, start: int) -> None:
    """Make room for this row's pair of an outlier and a jump."""
    for i in range(len(marked) - 1, start + 1, -1):
        marked[i] = marked[i - 2]
    marked[start] = marked[start + 1] = 0.0


@inline
def measure_noise(step: Step, memory: Memory, scratch: Scratch) -> None:
    """Each sensor's noise, and the state's that reaches it within two steps."""
    earlier, product = scratch.direction, scratch.spare
    for sensor in range(len(step.y)):
        row = step.observation[sensor]
        combine(earlier, None, 1.0, row, step.transition)
        combine(product, None, 1.0, row, step.state_cov)
        noise = step.obs_cov[sensor, sensor] + dot(row, product)
        combine(product, None, 1.0, earlier, step.state_cov)
        noise += dot(earlier, product)
        if not noise > 0:
            combine(product, None, 1.0, row, step.predicted_cov)
            noise = dot(row, product)
        memory.noise[sensor] = noise if noise > 0 else 0.0


@inline
def find_directions(tuning: Any, step: Step, memory: Memory) -> None:
    """A jump in a state is followed through the transition until a sensor sees it.

    It is thereby dated at the first row that it changes, where there is evidence for it.
    """
    n = len(step.mean)
    for d in range(len(memory.sensors)):
        direction, memory.sensors[d] = memory.directions[d], -1
        for i in range(n):
            direction[i] = i == (tuning.states[d] if len(tuning.states) else d)
        for _ in range(n):
            best = 0.0
            for sensor in range(len(step.y)):
                best = max(best, _visibility(step, memory, sensor, direction))
            if best > 0:
                sensor = 0
                while _visibility(step, memory, sensor, direction) < _SEEN_WELL * best:
                    sensor += 1
                effect, memory.sensors[d] = dot(step.observation[sensor], direction), sensor
                for i in range(n):
                    direction[i] /= effect
                break
            steps.carry(step, direction)


@inline
def _visibility(step: Step, memory: Memory, sensor: int, direction: Array) -> float:
    if math.isnan(step.innovation[sensor]) or memory.noise[sensor] == 0:
        return 0.0
    effect = size = 0.0
    for i in range(len(direction)):
        effect += step.observation[sensor, i] * direction[i]
        size += abs(step.observation[sensor, i] * direction[i])
    return effect / memory.noise[sensor] * effect if abs(effect) > 1e-8 * size else 0.0
