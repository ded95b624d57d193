"""The smoother: the filter's branches, walked backwards (as in Kim, 1994).

A smoothed hypothesis hands its weight to the branches that were merged into it, in their
filtered proportions, and its Gaussian through the classical backward step. That is exact if
only equal Gaussians were merged, so the forward pass is given more room than a filter's.
"""

import math
from typing import Any

from kalmanlib._checks import Array
from kalmanlib._jit import tiered
from kalmanlib._linear.engine.backward import step_back
from kalmanlib._linear.engine.lowering import KERNEL_OPTIONS, inline
from kalmanlib._linear.engine.primitives import assign, matrix, vector
from kalmanlib._linear.switching.hypotheses import absorb, add_spread, collapse, parts
from kalmanlib._linear.switching.layout import (
    JUMP,
    JUMP_SHARE,
    OUTLIER,
    OUTLIER_ROW,
    VARIANCE,
    Memory,
    Trace,
    lay_out_memory,
    traced,
)

# Below this smoothed weight, a jump's branch is not worth a backward step of its own.
_UNLIKELY = 1e-4


@tiered(compile_time=4.0, **KERNEL_OPTIONS)
def walk_back(
    tuning: Any,
    m: int,
    memories: Array,
    transitions: Array,
    state_covs: Array,
    later: Array,
    predicted: Array,
    out: Array,
    work: Any,
) -> None:
    """Smooth a stretch of rows from their memories, the last first.

    `later` and `predicted` are the hypotheses before the following row's observation, smoothed
    and not, and become those of the first row. Each row of `out` is all hypotheses collapsed,
    as a deviation from the prediction, with two marks: an outlier, and a jump.
    """
    n = transitions.shape[1]
    for t in range(len(memories) - 1, -1, -1):
        memory = lay_out_memory(tuning, memories[t], n, m)
        filtered = traced(tuning, memory, m, n, m).parents
        transition = transitions[min(t, len(transitions) - 1)]
        state_cov = state_covs[min(t, len(state_covs) - 1)]
        is_last = predicted[0, 0] == 0
        for k in range(len(later)):
            if is_last:
                later[k, 0] = filtered[k, 0]
            if later[k, 0] > 0:
                _take_moments(work.row, later[k], n)
                _take_moments(later[k], filtered[k], n)
                if not is_last:
                    _smooth(later[k], predicted[k], work.row, transition, state_cov, work)
                parts(later[k], n).marks[0] = parts(later[k], n).marks[1] = 0.0
        collapse(later, out[t], work.spare)
        for sensor in range(m - 1, -1, -1):
            trace = traced(tuning, memory, sensor, n, m)
            if not math.isnan(trace.child[0]):
                _to_parents(later, trace, memory, sensor, work)
        collapse(later, work.row, work.spare)
        assign(parts(out[t], n).marks, parts(work.row, n).marks)
        for k in range(len(later)):
            predicted[k, 0] = 1.0
            _take_moments(predicted[k], traced(tuning, memory, 0, n, m).parents[k], n)


@inline
def _take_moments(target: Array, source: Array, n: int) -> None:
    assign(vector(target, 1, n + n * n)[0], vector(source, 1, n + n * n)[0])


@inline
def _smooth(
    row: Array, predicted: Array, later: Array, transition: Array, state_cov: Array, work: Any
) -> None:
    """The classical backward step, on the filtered Gaussian in `row`."""
    n = len(work.spare)
    mean, cov, _ = parts(row, n)
    predicted_mean, predicted_cov, _ = parts(predicted, n)
    later_mean, later_cov, _ = parts(later, n)
    step_back(
        transition,
        state_cov,
        predicted_mean,
        predicted_cov,
        later_mean,
        later_cov,
        mean,
        cov,
        work.gain,
        work.scratch,
        work.order,
    )


@inline
def _to_parents(later: Array, trace: Trace, memory: Memory, sensor: int, work: Any) -> None:
    """Replace the smoothed hypotheses after a sensor with those before it."""
    n, room = len(work.spare), len(later)
    for k in range(room):
        work.totals[k] = work.parents[k, 0] = 0.0
    # First the weight that went into each child, then each branch's share of it.
    for shares in range(2):
        for k in range(room):
            for kind in range(2 + len(memory.sensors) if trace.parents[k, 0] > 0 else 0):
                if kind >= JUMP and memory.sensors[kind - JUMP] != sensor:
                    continue
                notes = trace.branches[k]
                row = kind - JUMP if kind >= JUMP else len(memory.sensors) + k
                child = int(trace.child[int(notes[OUTLIER_ROW]) if kind == OUTLIER else row])
                weight = notes[min(kind, JUMP)]
                if child < 0 or weight == 0:
                    continue
                if not shares:
                    work.totals[child] += weight
                    continue
                assign(work.row, later[child])
                work.row[0] *= weight / work.totals[child]
                if work.row[0] == 0:
                    continue
                if kind >= OUTLIER:
                    parts(work.row, n).marks[int(kind >= JUMP)] = 1.0
                if kind >= JUMP and work.row[0] < _UNLIKELY:
                    _take_moments(work.row, trace.parents[k], n)
                elif kind >= JUMP:
                    variance = notes[VARIANCE] * (1 / notes[JUMP_SHARE] - 1)
                    direction = memory.directions[kind - JUMP]
                    _undo_jump(trace.parents[k], later[child], variance, direction, work)
                absorb(work.parents[k], work.row, work.spare)
    assign(later, work.parents)


@inline
def _undo_jump(parent: Array, child: Array, variance: float, direction: Array, work: Any) -> None:
    """A jump is a step with the identity for its transition, and noise in one direction."""
    n = len(direction)
    noise, _ = matrix(work.noise, 0, n, n)
    for i in range(n * n):
        work.noise[i] = 0.0
    add_spread(noise, variance, direction)
    _take_moments(work.row, parent, n)
    _take_moments(work.jumped, parent, n)
    add_spread(parts(work.jumped, n).cov, variance, direction)
    _smooth(work.row, work.jumped, child, work.identity, noise, work)
