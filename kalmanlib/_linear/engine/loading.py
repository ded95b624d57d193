"""Move a series' state and the model's arrays into a step, and the state out again."""

from typing import Any

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine.algebra import unchanged
from kalmanlib._linear.engine.lowering import inline
from kalmanlib._linear.engine.primitives import assign, copy, log, transpose
from kalmanlib._linear.engine.state import States
from kalmanlib._linear.engine.system import System
from kalmanlib._linear.engine.workspace import Step


@inline
def begin_series(step: Step, states: States, series: int) -> Any:
    """Take up a series where it stopped. Returns its counters."""
    counters = states.counters[series]
    assign(step.mean, states.mean[series])
    assign(step.update.cov, states.cov[series])
    step.loglik[0], step.determinant[0] = counters["loglik"], 1.0
    return counters


@inline
def end_series(step: Step, states: States, series: int, length: int) -> None:
    """Save a series after `length` more steps."""
    counters, n = states.counters[series], len(step.mean)
    copy(step.mean, 0, states.mean[series], 0, n)
    copy(step.update.cov, 0, states.cov[series], 0, n * n)
    counters["loglik"] = step.loglik[0] - 0.5 * log(step.determinant[0])
    counters["time"] += length


@inline
def _load(stack: Array, time: int, target: Array, first: bool) -> bool:
    """Fetch one of the model's arrays for this time, if that can change it."""
    timed = len(stack) > target.size
    if first or timed:
        copy(stack, time * target.size if timed else 0, target, 0, target.size)
    return first or timed


@inline
def varies(system: System, n: int, m: int) -> bool:
    """Does anything in the flattened model vary with time?"""
    matrices = len(system.transition) + len(system.state_cov) + len(system.observation)
    others = len(system.obs_cov) + len(system.state_offset) + len(system.obs_offset)
    return matrices + others > (2 * n + m) * n + m * m + n + m


@inline
def load_equations(step: Step, system: System, time: int, first: bool) -> bool:
    """Fetch the flattened model for this time. Can H or R have changed?"""
    if _load(system.transition, time, step.transition, first):
        transpose(step.transition, step.transposed)
    _load(system.state_cov, time, step.state_cov, first)
    _load(system.state_offset, time, step.state_offset, first)
    _load(system.obs_offset, time, step.obs_offset, first)
    changed = _load(system.observation, time, step.observation, first)
    return _load(system.obs_cov, time, step.obs_cov, first) | changed


@inline
def has_settled(step: Step, t: int) -> bool:
    """Has the covariance stopped changing? It looks at one step in 16."""
    if t % 16 == 14:
        assign(step.earlier_cov, step.update.cov)
    return t % 16 == 15 and unchanged(step.update.cov, step.earlier_cov)
