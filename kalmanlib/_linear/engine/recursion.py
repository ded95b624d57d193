"""The one predict/correct recursion, for whole series, batches, streams and single steps.

With F the transition, H the observation matrix, Q and R the noise covariances, c and d the
offsets, and K = P[t|t-1] H' (H P[t|t-1] H' + R)^- the classical gain.
"""

import functools
from typing import Any, Literal, TypeAlias

from kalmanlib._checks import Array
from kalmanlib._jit import Tiered
from kalmanlib._linear.engine import diffuse, exact, sparse, steps
from kalmanlib._linear.engine.diagnostics import needs_attention, note_doubts, note_step
from kalmanlib._linear.engine.loading import (
    begin_series,
    end_series,
    has_settled,
    load_equations,
    varies,
)
from kalmanlib._linear.engine.lowering import KERNEL_OPTIONS
from kalmanlib._linear.engine.measures import add_term
from kalmanlib._linear.engine.primitives import copy
from kalmanlib._linear.engine.record import Record, write_gain, write_step
from kalmanlib._linear.engine.state import States
from kalmanlib._linear.engine.system import System
from kalmanlib._linear.engine.tuning import apply_rule, predict_memory
from kalmanlib._linear.engine.workspace import lay_out_step

_COMPILE_TIME = 3.0

Products: TypeAlias = Literal["plain", "blas", "sparse", "exact"]
_STEPS: dict[Products, tuple[Any, Any, Any]] = {
    "plain": (steps.predict_mean, steps.predict_cov, steps.classical),
    "blas": (steps.predict_mean, steps.predict_large_cov, steps.classical),
    "sparse": (sparse.predict_mean, sparse.predict_cov, sparse.classical),
    "exact": (steps.predict_mean, exact.predict_cov, exact.classical),
}


@functools.cache
def recursion(
    rule: Any, fixed: tuple[int, int] | None, products: Products, gains: bool, starts: bool
) -> Tiered:
    """The recursion for one type of tuning. It returns whether `diagnostics` has news.

    `fixed` makes (n, m) compile-time constants, `products` says how to predict, `gains` also
    records the gain and the innovation covariance, and `starts` allows for a diffuse start.
    """
    fixed_n, fixed_m = fixed or (0, 0)
    keeps_cov, own_density, folder, effort = rule.traits
    is_sparse, has_residue = products == "sparse", products == "exact" and not keeps_cov
    predict_mean, predict_cov, classical = _STEPS[products]

    def run(
        tuning: Any,
        tuned_at: int,
        system: System,
        state_dim: int,
        obs_dim: int,
        observations: Array,
        states: States,
        workspace: Array,
        record: Record,
    ) -> bool:
        n, m = fixed_n or state_dim, fixed_m or obs_dim
        length = len(observations) // (m * len(states.counters))
        can_settle = keeps_cov and len(system.transition) == len(system.state_cov) == n * n
        varying, news = varies(system, n, m), False
        for series in range(len(states.counters)):
            step = lay_out_step(workspace, n, m, states.memory[series])
            counters = begin_series(step, states, series)
            start, settled, missing = int(counters["time"]), False, 0
            pending = starts
            for t in range(length):
                time, row = start + t, series * length + t
                copy(observations, row * m, step.y, 0, m)
                fresh = missing > 0
                if t == 0 or varying:
                    fresh |= load_equations(step, system, time, t == 0)
                    if is_sparse and (t == 0 or len(system.transition) > n * n):
                        sparse.find_pattern(step)

                # Predict.
                predict_mean(step)  # x[t|t-1] = F x[t-1|t-1] + c
                missing = steps.innovate(step)  # e = y[t] - H x[t|t-1] - d
                fresh |= missing > 0
                ordinary = True
                if starts and pending:
                    pending = diffuse.predict(step, states.start[series], time)
                    ordinary = diffuse.hand_over(step, states.start[series])
                    fresh |= pending
                predict_memory(tuning, step)

                # Correct, first as Kalman would.
                if settled and not fresh:
                    steps.reuse_gain(step)  # shift = K e, with K and P as they were
                else:
                    predict_cov(step)  # P[t|t-1] = F P[t-1|t-1] F' + Q
                    met = classical(step, fresh)  # shift = K e, P[t|t] = (I - K H) P[t|t-1]
                    if starts and pending:
                        diffuse.correct(step, states.start[series], ordinary, record.start, row)
                    settled = can_settle and has_settled(step, t) and not met and not pending
                    note_doubts(step, met, counters, time)
                if gains:
                    write_gain(step, record, row)
                weight, flagged = 1.0, False
                if missing < m:
                    if ordinary:
                        weight, flagged = apply_rule(tuning, step, time - tuned_at, fresh)
                        if has_residue:
                            exact.drop_residue(step)
                    add_term(step, own_density or not ordinary, record.log_density, row)
                steps.correct_mean(step)  # x[t|t] = x[t|t-1] + shift

                # Record.
                note_step(step, missing < m, weight, counters, time)
                write_step(step, weight, flagged, record, row)
            end_series(step, states, series, length)
            news |= needs_attention(counters)
        return news

    # A name of its own gives each variant its own cache file, which parallel processes
    # can then write without racing for a slot in a shared index.
    run.__qualname__ = f"run{rule.__name__}_{fixed_n}_{fixed_m}_{products}{gains:d}{starts:d}"
    seconds = _COMPILE_TIME * (effort**0.4 + starts)
    return Tiered(run, seconds, folder, no_cfunc_wrapper=True, **KERNEL_OPTIONS)
