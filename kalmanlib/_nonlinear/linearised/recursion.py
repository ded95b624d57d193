"""The recursion of the extended and unscented filters: Durbin and Koopman (2012), chapter 10.

At each time:

1. Linearise the transition around the last estimate: f(x) ~ F x + c.
2. Predict the state.
3. Linearise the observation function around the prediction: h(x) ~ H x + d.
4. Correct, by one step of the linear engine on F, c, H and d, with the rule.
5. The iterated filter goes back to 3, and linearises around the corrected state instead.

`filter_steps` is that loop. The kernels after it do the work between the calls of f and h.
"""

import math
from typing import Any, NamedTuple

from numba import types
from numba.extending import intrinsic

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine.primitives import assign, copy, dot, multiply
from kalmanlib._nonlinear.linearised.linearisation import (
    Linearisation,
    SigmaPoints,
    linearise,
    place_points,
)
from kalmanlib._nonlinear.models.angles import whole_turns
from kalmanlib._runtime.inlining import KERNEL_OPTIONS, Compact, compiled_as
from kalmanlib._runtime.jit import tiered
from kalmanlib._runtime.numba_internals import cgutils, usable

# How `filter_steps` ended.
FINISHED, TRANSITION_FAILED, OBSERVATION_FAILED = range(3)
# An iteration has converged once it moves the state by less than this many standard deviations.
_ITERATION_TOLERANCE = 1e-6

# The loops here are short, so vectorising them would only lengthen the compilation.
COMPILER_OPTIONS = KERNEL_OPTIONS | usable(pipeline_class=Compact)
_stage = tiered(compile_time=1.0, **COMPILER_OPTIONS)


class Stages(NamedTuple):
    """Something for each stage of a step: its function, or the arguments of that."""

    begin: Any
    predict: Any
    observe: Any
    correct: Any
    finish: Any


class EquationCalls(NamedTuple):
    """How the loop evaluates f or h. Each function takes (states, t, out), and fills `out`."""

    function: Any
    jacobian: Any  # 0 if there is none
    centre: Array  # (1, n)
    points: Array  # where the function is wanted: all the sigma points, or the centre alone
    values: Array  # a row for each of those
    slope: Array  # (1, k n): for the Jacobian


class SeriesWorkspace(NamedTuple):
    """The filter of one series. A number that changes is an array of length 1."""

    state: Array  # packed; `mean`, `cov` and `time` are views of it
    mean: Array
    cov: Array
    time: Any
    previous_state: Array  # as it was at the start of this step
    predicted_cov: Array  # the lower triangle of P[t|t-1], for placing points
    scratch: Array  # (n,)
    row: Any  # of the series, counting from 0
    iteration: Any  # the corrections that have been made for this row


def filter_steps(
    f: EquationCalls, h: EquationCalls, stages: Stages, arguments: Stages, start: int, stop: int
) -> int:
    """Filter from time `start` + 1 to `stop`. It runs as Python or as machine code."""
    for t in range(start + 1, stop + 1):
        call(stages.begin, arguments.begin)
        if f.jacobian and not call(f.jacobian, (f.centre, t, f.slope)):
            return TRANSITION_FAILED
        if not call(f.function, (f.points, t, f.values)):
            return TRANSITION_FAILED
        if not call(stages.predict, arguments.predict):  # F, c, Q, and x[t|t-1]
            return TRANSITION_FAILED
        is_final = False
        while not is_final:
            if h.jacobian and not call(h.jacobian, (h.centre, t, h.slope)):
                return OBSERVATION_FAILED
            if not call(h.function, (h.points, t, h.values)):
                return OBSERVATION_FAILED
            if not call(stages.observe, arguments.observe):  # H, d and R
                return OBSERVATION_FAILED
            call(stages.correct, arguments.correct)  # x[t|t] and P[t|t]
            is_final = call(stages.finish, arguments.finish)
    return FINISHED


@_stage
def begin(work: SeriesWorkspace, sigma: SigmaPoints, needs_pairs: bool) -> bool:
    """Put the points around the estimate of the previous time."""
    assign(work.previous_state, work.state)
    assign(sigma.points[0], work.mean)
    if needs_pairs:
        place_points(sigma, work.cov)
    return True


@_stage
def predict(work: SeriesWorkspace, sigma: SigmaPoints, f: Linearisation, needs_pairs: bool) -> bool:
    """Linearise the transition, and put the points around the prediction. False if that fails."""
    if not linearise(f, sigma, work.time[0]):
        return False
    assign(sigma.points[0], f.mean)
    if needs_pairs:
        for i in range(len(work.mean)):  # P[t|t-1] = F P[t-1|t-1] F' + Q
            multiply(work.cov, f.slope[i], work.scratch)
            for j in range(i + 1):
                work.predicted_cov[i, j] = f.cov[i, j] + dot(f.slope[j], work.scratch)
        place_points(sigma, work.predicted_cov)
    return True


@_stage
def observe(
    work: SeriesWorkspace, sigma: SigmaPoints, h: Linearisation, series: Array, y: Array
) -> bool:
    """Linearise the observation function, and load this row into `y`. False if that fails."""
    if not linearise(h, sigma, work.time[0]):
        return False
    assign(y, series[work.row[0]])
    for k in range(len(y)):
        if not math.isnan(y[k]):
            # Predict an angle on the turn that is nearest to its observation.
            h.offset[k] += whole_turns(y[k] - h.mean[k], h.turns[k])
    return True


@_stage
def finish(
    work: SeriesWorkspace,
    sigma: SigmaPoints,
    latest: Array,
    history: Array,
    max_iterations: int,
    needs_pairs: bool,
) -> bool:
    """Copy the `latest` record to the `history`, or return False for another iteration.

    For that, the correction is taken back, and the points are put around its result.
    """
    work.iteration[0] += 1
    has_moved = False
    if work.iteration[0] < max_iterations:
        for i in range(len(work.mean)):
            change = work.mean[i] - sigma.points[0, i]
            if change * change > _ITERATION_TOLERANCE * _ITERATION_TOLERANCE * work.cov[i, i]:
                has_moved = True
    if has_moved:
        assign(sigma.points[0], work.mean)
        assign(work.state, work.previous_state)
        if needs_pairs:
            place_points(sigma, work.predicted_cov)
        return False
    copy(latest, 0, history[work.row[0]], 0, history.shape[1])
    for i in range(len(work.mean)):
        work.mean[i] -= whole_turns(work.mean[i], sigma.turns[i])
    work.row[0] += 1
    work.iteration[0] = 0
    return True


@intrinsic
def _call_address(context: Any, address: Any, arguments: Any) -> Any:
    """Call the Numba function at an address, and pass on any exception that it raises."""

    def emit(target: Any, builder: Any, signature: Any, values: Any) -> Any:
        address_value, tuple_value = values
        convention, kinds = target.call_conv, tuple(arguments)
        pointer_type = convention.get_function_type(types.boolean, kinds).as_pointer()
        callee = builder.inttoptr(address_value, pointer_type)
        given = cgutils.unpack_tuple(builder, tuple_value)
        status, result = convention.call_function(builder, callee, types.boolean, kinds, given)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return result

    return types.boolean(types.intp, arguments), emit


@compiled_as(lambda function, arguments: _call_address(function, arguments))
def call(function: Any, arguments: tuple[Any, ...]) -> bool:
    """``function(*arguments)``. In machine code, `function` is an address.

    Numba would copy each callee into the loop and optimise it all over again: eight seconds for
    every model, in every process. A loop of addresses is quick to compile and serves any model.
    """
    return function(*arguments)
