"""The kernels that run between the calls of a user's functions. `loop` shows their order."""

import math
from typing import Any, NamedTuple

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine.primitives import assign, copy, dot, multiply
from kalmanlib._nonlinear.linearised.points import Cloud, Line, fit, place
from kalmanlib._nonlinear.models.angles import whole_turns
from kalmanlib._runtime.inlining import KERNEL_OPTIONS
from kalmanlib._runtime.jit import tiered

# An iteration has converged once it moves the state by less than this many standard deviations.
_CONVERGED = 1e-6

stage = tiered(compile_time=1.0, **KERNEL_OPTIONS)


class Running(NamedTuple):
    """A series on its way."""

    state: Array  # packed; `mean` and `cov` are views of it
    mean: Array
    cov: Array
    before: Array  # the state at the start of this step
    predicted_cov: Array  # its lower triangle, for placing points
    scratch: Array  # (n,)
    now: Array  # what the engine reads and writes at one step
    progress: Any  # integers: the row of the series, and the corrections tried for it


@stage
def begin(run: Running, cloud: Cloud, paired: bool) -> bool:
    """Put the points around the filter of the previous time."""
    assign(run.before, run.state)
    assign(cloud.points[0], run.mean)
    if paired:
        place(cloud, run.cov)
    return True


@stage
def predict(run: Running, cloud: Cloud, f: Line, noise: Array, time: Any, paired: bool) -> bool:
    """Fit the transition, and put the points around the prediction."""
    if not fit(f, cloud, noise[min(time[0], len(noise) - 1)]):
        return False
    assign(cloud.points[0], f.values[0])
    if paired:
        for i in range(len(run.mean)):
            multiply(run.cov, f.slope[i], run.scratch)
            for j in range(i + 1):
                run.predicted_cov[i, j] = f.cov[i, j] + dot(f.slope[j], run.scratch)
        place(cloud, run.predicted_cov)
    return True


@stage
def observe(
    run: Running, cloud: Cloud, h: Line, noise: Array, time: Any, series: Array, y: Array
) -> bool:
    """Fit the observation function, with its angles on the turn that is nearest to y."""
    if not fit(h, cloud, noise[min(time[0], len(noise) - 1)]):
        return False
    assign(y, series[run.progress[0]])
    for k in range(len(y)):
        if not math.isnan(y[k]):
            h.offset[k] += whole_turns(y[k] - h.values[0, k], h.turns[k])
    return True


@stage
def finish(run: Running, cloud: Cloud, history: Array, iterations: int, paired: bool) -> bool:
    """Record the step; or take it back, and put the points around its result for another try."""
    run.progress[1] += 1
    moved = False
    if run.progress[1] < iterations:
        for i in range(len(run.mean)):
            change = run.mean[i] - cloud.points[0, i]
            moved |= change * change > _CONVERGED * _CONVERGED * run.cov[i, i]
    if moved:
        assign(cloud.points[0], run.mean)
        assign(run.state, run.before)
        if paired:
            place(cloud, run.predicted_cov)
        return False
    copy(run.now, 0, history[run.progress[0]], 0, history.shape[1])
    for i in range(len(run.mean)):
        run.mean[i] -= whole_turns(run.mean[i], cloud.turns[i])
    run.progress[0], run.progress[1] = run.progress[0] + 1, 0
    return True
