"""The arithmetic of one classical step: Spangl's (A.2) and (A.3).

The correction takes one component of the observation at a time, after decorrelating the noise.
No matrix is inverted, a missing component is simply left out, and a vague prior or an exact
sensor needs no jitter.
"""

import math
from typing import Any

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine.algebra import dot, nonzeros
from kalmanlib._linear.engine.large import condition_together
from kalmanlib._linear.engine.lowering import allocating, compiled_by_type, inline
from kalmanlib._linear.engine.primitives import assign, combine, mirror, vector
from kalmanlib._linear.engine.workspace import Step, Sweep
from kalmanlib._statespace.matrices import RANK_TOLERANCE

# What `condition` met, as bits.
SINGULAR, CONTRADICTED, IMPRECISE = 1, 2, 4

# Once a variance shrinks by more than this, plain subtraction cancels too many digits.
_JOSEPH_FROM = 100.0


@inline
def predict_mean(step: Step) -> None:
    """F x + c."""
    combine(step.predicted_mean, step.state_offset, 1.0, step.mean, step.transposed)


@inline
def carry(step: Step, memory: Array) -> None:
    """Multiply the difference of two states, at the start of `memory`, by F."""
    difference, _ = vector(memory, 0, len(step.mean))
    combine(step.update.cross, None, 1.0, difference, step.transposed)
    assign(difference, step.update.cross)


@inline
def innovate(step: Step) -> int:
    """y minus its prediction. Returns the number of missing components."""
    missing = 0
    for k in range(len(step.y)):
        expected = step.obs_offset[k] + dot(step.observation[k], step.predicted_mean)
        step.innovation[k] = step.y[k] - expected
        missing += math.isnan(step.y[k])
    return missing


@inline
def classical(step: Step, fresh: bool, room: Array | None = None) -> int:
    """Put the Kalman correction in `step.update`. Returns what it met, as bits."""
    if fresh:
        decorrelate(step)
    substitute(step, step.innovation, step.update.values)
    return _condition(step.update, step.predicted_cov, room, step.blocks, False)


@inline
def reuse_gain(step: Step) -> None:
    """The Kalman correction of the mean, with the gain of the last `classical`."""
    update = step.update
    substitute(step, step.innovation, update.values)
    replay(update, update.values, update.residuals, update.shift)


@inline
def correct_mean(step: Step) -> None:
    """Add the correction to the prediction."""
    for i in range(len(step.mean)):
        step.mean[i] = step.predicted_mean[i] + step.update.shift[i]


@inline
def predict_cov(step: Step) -> None:
    """F P F' + Q."""
    for i in range(len(step.mean)):
        combine(step.product[i], None, 1.0, step.transition[i], step.update.cov)
    for i in range(len(step.mean)):
        combine(step.predicted_cov[i], step.state_cov[i], 1.0, step.product[i], step.transposed)
    mirror(step.predicted_cov)


@inline
def decorrelate(step: Step) -> None:
    """Factor the observed part of obs_cov as L D L' and set up the rows of L^-1 H."""
    lower, noise, rows = step.lower, step.update.noise, step.update.rows
    assign(rows, step.observation)
    for i in range(len(noise)):
        missing = math.isnan(step.innovation[i])
        variance = step.obs_cov[i, i]
        for j in range(i):
            lower[i, j] = 0.0
            if missing or noise[j] == math.inf or noise[j] == 0:
                continue
            cross = step.obs_cov[i, j]
            for k in range(j):
                if lower[i, k] != 0:
                    cross -= lower[i, k] * lower[j, k] * noise[k]
            lower[i, j] = cross / noise[j]
            variance -= lower[i, j] * cross
            for k in range(rows.shape[1]):
                before = rows[i, k]
                after = before - lower[i, j] * rows[j, k]
                rows[i, k] = after if abs(after) > RANK_TOLERANCE * abs(before) else 0.0
        if missing:
            noise[i] = math.inf
        else:
            noise[i] = variance if variance > RANK_TOLERANCE * step.obs_cov[i, i] else 0.0


@inline
def substitute(step: Step, given: Array, out: Array) -> None:
    """out = L^-1 given, with 0 for the missing components."""
    for i in range(len(out)):
        total = given[i]
        for j in range(i):
            total -= step.lower[i, j] * out[j]
        out[i] = 0.0 if step.update.noise[i] == math.inf else total


@inline
def condition(sweep: Sweep, prior_cov: Array, room: Array | None = None) -> int:
    """The classical correction for the observations of `sweep`. Returns what it met, as bits.

    Given `room` for n numbers, it skips the zeros of the observation rows.
    """
    cov, cross, shift = sweep.cov, sweep.cross, sweep.shift
    n = len(shift)
    met = 0
    assign(cov, prior_cov)
    for i in range(n):
        shift[i] = 0.0
    for k in range(len(sweep.noise)):
        row, gain, noise = sweep.rows[k], sweep.gains[k], sweep.noise[k]
        sweep.variances[k] = 0.0
        if noise == math.inf:
            continue
        picks, _ = _picks(row, room)
        combine(cross, None, 1.0, row, cov, picks)
        variance = max(dot(row, cross), 0.0) + noise
        residual = sweep.residuals[k] = sweep.values[k] - dot(row, shift)
        if noise == 0 and variance <= RANK_TOLERANCE * own_scale(row, cov):
            met |= SINGULAR
            continue
        sweep.variances[k] = variance
        for i in range(n):
            gain[i] = cross[i] / variance
            shift[i] += gain[i] * residual
        if variance > _JOSEPH_FROM * noise:
            met |= _joseph(sweep, k, picks)
        else:
            for i in range(n):
                combine(cov[i], cov[i], -1.0, vector(gain, i, 1)[0], cross)
    mirror(cov)
    return met


@inline
def condition_again(step: Step, sweep: Sweep) -> None:
    """For a rule: the classical correction of this step's prediction, for other observations."""
    _condition(sweep, step.predicted_cov, None, step.blocks, False)


@inline
def condition_with_noise(step: Step, sweep: Sweep) -> None:
    """The same for the observations that `classical` has just taken, but with `sweep.noise`."""
    assign(sweep.rows, step.update.rows)
    assign(sweep.values, step.update.values)
    _condition(sweep, step.predicted_cov, None, step.blocks, True)


def _in_turn(sweep: Sweep, prior_cov: Array, room: Array | None, blocks: None, same: bool) -> int:
    return condition(sweep, prior_cov, room)


@allocating
def _together(sweep: Sweep, prior_cov: Array, blocks: Array, same: bool) -> int:
    return 0 if condition_together(sweep, prior_cov, blocks, same) else condition(sweep, prior_cov)


def _large(sweep: Sweep, prior_cov: Array, room: None, blocks: Array, same: bool) -> int:
    return _together(sweep, prior_cov, blocks, same > 0)  # not a literal: one copy serves both


@compiled_by_type(lambda *given: _large if hasattr(given[3], "ndim") else _in_turn)
def _condition(sweep: Sweep, prior_cov: Array, room: Any, blocks: Any, same: bool) -> int:
    return (_in_turn if blocks is None else _large)(sweep, prior_cov, room, blocks, same)


def _all(row: Array, room: None) -> tuple[None, int]:
    return None, len(row)


@compiled_by_type(lambda row, room: nonzeros if hasattr(room, "ndim") else _all)
def _picks(row: Array, room: Array | None) -> tuple[Array | None, int]:
    return _all(row, room) if room is None else nonzeros(row, room)


@inline
def own_scale(row: Array, cov: Array) -> float:
    """The variance of row @ x if the states were uncorrelated."""
    total = 0.0
    for i in range(len(row)):
        total += row[i] * row[i] * cov[i, i]
    return total


@inline
def _joseph(sweep: Sweep, k: int, picks: Array | None) -> int:
    """(I - k h) P (I - k h)' + k r k', whose second factor cancels the first one's rounding."""
    row, gain, noise = sweep.rows[k], sweep.gains[k], sweep.noise[k]
    cov, cross, before = sweep.cov, sweep.cross, sweep.scratch
    n = len(row)
    met = 0
    for i in range(n):
        before[i] = cov[i, i]
        combine(cov[i], cov[i], -1.0, vector(cross, i, 1)[0], gain)
    excess = cross
    combine(excess, None, 1.0, row, cov, picks)
    for i in range(n):
        excess[i] -= noise * gain[i]
    indirect = before
    for i in range(n):
        combine(cov[i], cov[i], -1.0, vector(gain, i, 1)[0], excess)
        share = abs(1 - gain[i] * row[i])
        if noise > 0 and cov[i, i] < 1e-12 * (before[i] * share):
            met = IMPRECISE
        if cov[i, i] <= (0.0 if noise > 0 else RANK_TOLERANCE * before[i]):
            cov[i, i] = 0.0
        indirect[i] = share
    # Of each pair, the row of the more directly observed state has less rounding left in it.
    for i in range(n):
        for j in range(i):
            cov[i, j] = cov[j, i] if indirect[j] < indirect[i] else cov[i, j]
    mirror(cov)
    for i in range(n):
        if cov[i, i] == 0:
            for j in range(n):
                cov[i, j] = cov[j, i] = 0.0
    return met


@inline
def apply_gain(step: Step, given: Array, scratch: Array, out: Array) -> None:
    """out = K @ given, for this step's classical gain K. `scratch` has the length of `given`."""
    substitute(step, given, scratch)
    replay(step.update, scratch, scratch, out)


@inline
def replay(sweep: Sweep, values: Array, residuals: Array, out: Array) -> None:
    """The correction that the gains of `sweep` make of other values."""
    for i in range(len(out)):
        out[i] = 0.0
    for k in range(len(values)):
        if sweep.variances[k] > 0:
            residuals[k] = values[k] - dot(sweep.rows[k], out)
            combine(out, out, 1.0, vector(residuals, k, 1)[0], sweep.gains[k])
