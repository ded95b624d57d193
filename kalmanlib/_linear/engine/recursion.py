"""The one predict/correct recursion, for whole series, batches, streams and single steps.

With F the transition, H the observation matrix, Q and R the noise covariances, c and d the
offsets, and K = P[t|t-1] H' (H P[t|t-1] H' + R)^- the classical gain.
"""

import functools
from typing import Any

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine import steps, variants
from kalmanlib._linear.engine.addresses import by_address
from kalmanlib._linear.engine.diagnostics import needs_attention, note_doubts, note_step
from kalmanlib._linear.engine.loading import (
    begin_series,
    end_series,
    has_settled,
    load_equations,
    varies,
)
from kalmanlib._linear.engine.lowering import KERNEL_OPTIONS, Compact, Flat
from kalmanlib._linear.engine.measures import add_term
from kalmanlib._linear.engine.primitives import copy
from kalmanlib._linear.engine.record import Record, write_step
from kalmanlib._linear.engine.state import States
from kalmanlib._linear.engine.system import System
from kalmanlib._linear.engine.tuning import apply_rule, predict_memory
from kalmanlib._linear.engine.variants import Products
from kalmanlib._linear.engine.workspace import lay_out_step
from kalmanlib._runtime.jit import Tiered

_COMPILE_TIME = 3.0
LARGE_FROM_EFFORT = 10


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
    predict_mean, predict_cov, classical = variants.arithmetic(products)
    find_pattern, write_gain, drop_residue = variants.extras(products, keeps_cov, gains)
    predict_start, correct_start, tell_rule = variants.start(starts)
    divide = variants.memory(products)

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
        buffer, blocks = divide(workspace, n, m)
        for series in range(len(states.counters)):
            step = by_address(lay_out_step(buffer, n, m, states.memory[series], blocks))
            counters = begin_series(step, states, series)
            start, settled, missing, pending = int(counters["time"]), False, 0, starts
            for t in range(length):
                time, row, fresh = start + t, series * length + t, missing > 0
                copy(observations, row * m, step.y, 0, m)
                if t == 0 or varying:
                    fresh |= load_equations(step, system, time, t == 0)
                    find_pattern(step, t == 0 or len(system.transition) > n * n)

                # Predict.
                predict_mean(step)  # x[t|t-1] = F x[t-1|t-1] + c
                missing = steps.innovate(step)  # e = y[t] - H x[t|t-1] - d
                pending, ordinary = predict_start(step, states, series, time, pending)
                predict_memory(tuning, step)
                fresh |= missing > 0 or pending

                # Correct: first as Kalman would, then as the rule sees fit.
                if settled and not fresh:
                    steps.reuse_gain(step)  # shift = K e, with K and P as they were
                else:
                    predict_cov(step)  # P[t|t-1] = F P[t-1|t-1] F' + Q
                    met = classical(step, fresh)  # shift = K e, P[t|t] = (I - K H) P[t|t-1]
                    correct_start(step, states, series, pending, ordinary, record, row)
                    settled = can_settle and has_settled(step, t) and not met and not pending
                    note_doubts(step, met, counters, time)
                write_gain(step, record, row)
                weight, flagged, seen = 1.0, False, missing < m
                if seen and ordinary:
                    weight, flagged = apply_rule(tuning, step, time - tuned_at, fresh)
                    drop_residue(step)
                elif seen:
                    tell_rule(tuning, step)
                steps.correct_mean(step)  # x[t|t] = x[t|t-1] + shift

                # Record.
                add_term(step, seen, own_density or not ordinary, record.log_density, row)
                note_step(step, seen, weight, counters, time)
                write_step(step, weight, flagged, record, row)
            end_series(step, states, series, length)
            news |= needs_attention(counters)
        return news

    # A name of its own gives each variant its own cache file, which parallel processes
    # can then write without racing for a slot in a shared index.
    run.__qualname__ = f"run{rule.__name__}_{fixed_n}_{fixed_m}_{products}{gains:d}{starts:d}"
    seconds = _COMPILE_TIME * (effort**0.5 + starts + (products == "sparse"))
    options: dict[str, Any] = dict(KERNEL_OPTIONS)
    if effort >= LARGE_FROM_EFFORT:
        options["pipeline_class"] = Flat if fixed else Compact
    return Tiered(run, seconds, folder, **options)
