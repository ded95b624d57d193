"""At each sensor every hypothesis branches, and the branches are merged again.

With the gain K and innovation e of a hypothesis, a disturbance z of the observation leaves the
classical correction of e - z. An outlier does no more; a jump in the direction v also moves the
state by v z. So each branch is the classical result, shifted and widened along g = v - K, with
v = 0 for an outlier.
"""

import math
from typing import Any

import numpy as np

from kalmanlib._checks import Array
from kalmanlib._linear.engine import steps
from kalmanlib._linear.engine.algebra import dot
from kalmanlib._linear.engine.lowering import inline
from kalmanlib._linear.engine.primitives import assign, blend, exp, log
from kalmanlib._linear.engine.workspace import Step, lay_out_step
from kalmanlib._linear.switching import sizes
from kalmanlib._linear.switching.hypotheses import NEGLIGIBLE, add_spread, parts, reduce
from kalmanlib._linear.switching.layout import (
    INNOVATION,
    JUMP,
    JUMP_SHARE,
    JUMP_UNSURE,
    OUTLIER,
    OUTLIER_ROW,
    OUTLIER_SHARE,
    OUTLIER_UNSURE,
    REGULAR,
    VARIANCE,
    Memory,
    Scratch,
)

# Innovations are clipped at this many deviations, and an outlier is never quite ruled out, so
# that some branch always has a weight.
_FAR, _LEAST_RATE = 1e50, 1e-60


@inline
def observe(tuning: Any, step: Step, memory: Memory, scratch: Scratch, sensor: int) -> float:
    """Condition the hypotheses on one sensor. Returns its log density."""
    bank, rows, notes = memory.bank, scratch.candidates, scratch.trace.branches
    possible = here = 0
    for seen_by in memory.sensors:
        possible, here = possible + (seen_by >= 0), here + (seen_by == sensor)
    # A jump may have happened at any step of a gap.
    rate, unseen = tuning.rates[2], memory.unseen[0]
    chance = (rate if unseen == 1 else 1 - exp(unseen * log(1 - rate))) / max(possible, 1)

    parents, total, clipped = 0, 0.0, math.inf
    while parents < len(bank) and bank[parents, 0] > 0:
        clipped = min(clipped, _condition(step, memory, scratch, sensor, parents))
        total += _weigh(tuning, memory, notes[parents], bank[parents], sensor, chance, here)
        parents += 1
    for k in range(parents):
        for kind in range(3):
            notes[k, kind] = notes[k, kind] / total if notes[k, kind] > NEGLIGIBLE * total else 0.0

    _add_jumps(memory, scratch, sensor, parents)
    count = len(memory.sensors) + parents
    for k in range(parents):
        count = _add_others(tuning, memory, scratch, sensor, k, count)
    reduce(rows[:count], len(bank), scratch.merged_into, scratch.losses, scratch.spare)

    kept, child = 0, scratch.trace.child
    for row in range(count):
        child[row] = child[int(scratch.merged_into[row])] if scratch.merged_into[row] < row else -1
        if rows[row, 0] > 0:
            assign(bank[kept], rows[row])
            child[row], kept = kept, kept + 1
    for k in range(kept, len(bank)):
        bank[k, 0] = 0.0
    density = log(total / np.sqrt(memory.noise[sensor]))
    return density - 2 * log(clipped) if clipped > 1 else density


@inline
def _condition(step: Step, memory: Memory, scratch: Scratch, sensor: int, k: int) -> float:
    """Start the regular candidate of hypothesis k. Returns its innovation over the limit."""
    n, sweep, parent = len(step.mean), scratch.sweep, memory.bank[k]
    e = _scalar_equation(step, scratch, parent, sensor) - dot(sweep.rows[0], parts(parent, n).mean)
    limit = _FAR * np.sqrt(memory.noise[sensor])
    sweep.values[0] = scratch.trace.branches[k, INNOVATION] = max(-limit, min(e, limit))
    steps.condition(sweep, parts(parent, n).cov)
    scratch.trace.branches[k, VARIANCE] = sweep.variances[0]
    for i in range(n):
        scratch.gains[k, i] = sweep.gains[0, i] if sweep.variances[0] > 0 else 0.0
    row = scratch.candidates[len(memory.sensors) + k]
    assign(row, parent)
    assign(parts(row, n).cov, sweep.cov)
    return abs(e) / limit


@inline
def _weigh(
    tuning: Any, memory: Memory, notes: Array, parent: Array, sensor: int, chance: float, here: int
) -> float:
    """Prior times density, for each branch of a hypothesis. Returns their sum."""
    if notes[VARIANCE] == 0:
        # The sensor repeats what is known exactly.
        notes[REGULAR], notes[OUTLIER], notes[JUMP] = parent[0], 0.0, 0.0
        return parent[0]
    rate, burst = tuning.rates[0], max(tuning.rates[0], tuning.rates[1])
    was_wild = parts(parent, memory.directions.shape[1]).marks[sensor]
    wild = max(was_wild * burst + (1 - was_wild) * rate * (1 - burst) / (1 - rate), _LEAST_RATE)
    # A wild reading hides a jump as a gap does.
    chance = min(chance * (1 + was_wild), 0.9 / max(here, 1))
    unit = memory.noise[sensor]
    variance, square = notes[VARIANCE] / unit, notes[INNOVATION] / unit * notes[INNOVATION]
    outlier, jump = sizes.explain(square, variance)
    notes[REGULAR] = parent[0] * (1 - wild) * (1 - chance * here) * sizes.normal(square, variance)
    notes[OUTLIER] = parent[0] * wild * outlier[0]
    notes[JUMP] = parent[0] * (1 - wild) * chance * jump[0] if here else 0.0
    notes[OUTLIER_SHARE], notes[OUTLIER_UNSURE] = outlier[1], unit * outlier[2]
    notes[JUMP_SHARE], notes[JUMP_UNSURE] = jump[1], unit * jump[2]
    return notes[REGULAR] + notes[OUTLIER] + here * notes[JUMP]


@inline
def _add_jumps(memory: Memory, scratch: Scratch, sensor: int, parents: int) -> None:
    """One candidate for each direction: a jump leaves little of what told the parents apart."""
    (count, n), m = memory.directions.shape, len(memory.noise)
    rows, notes, gains, common = (
        scratch.candidates,
        scratch.trace.branches,
        scratch.gains,
        scratch.row,
    )
    total = 0.0
    for k in range(parents):
        total += notes[k, JUMP]
    for d in range(count):
        rows[d, 0] = 0.0
    if total == 0:
        return
    for i in range(len(common)):
        common[i] = 0.0
    size = 0.0  # the mean of z
    for k in range(parents):
        if notes[k, JUMP] > 0:
            share, e, ordinary = notes[k, JUMP] / total, notes[k, INNOVATION], notes[k, JUMP_SHARE]
            blend(common, 1.0, rows[count + k], share)
            for i in range(n):
                common[1 + i] += share * gains[k, i] * (ordinary * e)
            size += share * (1 - ordinary) * e
    common[0], parts(common, n).marks[sensor], parts(common, n).marks[m + 1] = total, 0.0, 1.0
    for d in range(count):
        if memory.sensors[d] != sensor:
            continue
        assign(rows[d], common)
        v, (mean, cov, _) = memory.directions[d], parts(rows[d], n)
        for k in range(parents):
            if notes[k, JUMP] > 0:
                share, e = notes[k, JUMP] / total, notes[k, INNOVATION]
                ordinary = notes[k, JUMP_SHARE] * e
                for i in range(n):
                    scratch.direction[i] = v[i] - gains[k, i]
                    own = memory.bank[k, 1 + i] + gains[k, i] * ordinary
                    scratch.spare[i] = own - mean[i] + v[i] * (e - ordinary - size)
                add_spread(cov, share * notes[k, JUMP_UNSURE], scratch.direction)
                add_spread(cov, share, scratch.spare)
        for i in range(n):
            mean[i] += v[i] * size


@inline
def _add_others(
    tuning: Any, memory: Memory, scratch: Scratch, sensor: int, k: int, count: int
) -> int:
    """Finish the regular candidate of hypothesis k, and add its outlier. Returns the new count."""
    n, notes, gain = memory.directions.shape[1], scratch.trace.branches[k], scratch.gains[k]
    regular, outlier, e = notes[REGULAR], notes[OUTLIER], notes[INNOVATION]
    own = notes[OUTLIER_ROW] = len(memory.sensors) + k
    row, wild, ordinary, unsure = scratch.candidates[own], 0.0, 1.0, 0.0
    if outlier > 0:
        wild, ordinary, unsure = 1.0, notes[OUTLIER_SHARE], notes[OUTLIER_UNSURE]
    if outlier > 0 and regular > 0:
        apart, reach = (1 - ordinary) * e, 0.0
        for i in range(n):
            if gain[i] != 0:
                reach += gain[i] / parts(row, n).cov[i, i] * gain[i]
        wild = outlier / (regular + outlier)
        if regular * wild * (apart * apart + unsure) * reach < tuning.tolerance:
            unsure = wild * (unsure + (1 - wild) * apart * apart)
            ordinary = 1 - wild + wild * ordinary
        else:
            assign(scratch.candidates[count], row)
            _finish(
                scratch.candidates[count], outlier, 1.0, ordinary * e, unsure, gain, memory, sensor
            )
            notes[OUTLIER_ROW], count = count, count + 1
            outlier, wild, ordinary, unsure = 0.0, 0.0, 1.0, 0.0
    _finish(row, regular + outlier, wild, ordinary * e, unsure, gain, memory, sensor)
    return count


@inline
def _finish(
    row: Array,
    weight: float,
    wild: float,
    ordinary: float,
    unsure: float,
    gain: Array,
    memory: Memory,
    sensor: int,
) -> None:
    """Correct by the `ordinary` part of the innovation, which has the variance `unsure`."""
    (mean, cov, marks), m = parts(row, len(gain)), len(memory.noise)
    for i in range(len(gain)):
        mean[i] += gain[i] * ordinary
    add_spread(cov, unsure, gain)
    row[0], marks[sensor], marks[m] = weight, wild, marks[m] + wild * (1 - marks[m])


@inline
def _scalar_equation(step: Step, scratch: Scratch, parent: Array, sensor: int) -> float:
    """Put the sensor's row and noise, given the earlier sensors, in the sweep. Returns its value.

    A wild sensor says nothing about the noise of those that are correlated with it.
    """
    m, n = step.observation.shape
    wild, source = parts(parent, n).marks, step.update
    tainted = False
    for earlier in range(sensor):
        tainted |= wild[earlier] > 0.5 and step.lower[sensor, earlier] != 0
    if tainted:
        side = lay_out_step(scratch.rest, n, m, step.memory)
        assign(side.observation, step.observation)
        assign(side.obs_cov, step.obs_cov)
        for j in range(m):
            side.innovation[j] = math.nan if j < sensor and wild[j] > 0.5 else step.innovation[j]
        steps.decorrelate(side)
        steps.substitute(side, side.innovation, side.update.values)
        source = side.update
    assign(scratch.sweep.rows[0], source.rows[sensor])
    scratch.sweep.noise[0] = source.noise[sensor]
    return source.values[sensor]
