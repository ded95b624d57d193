"""The one predict/correct recursion, for whole series, batches, streams and single steps.

With F the transition, H the observation matrix, Q and R the noise covariances, c and d the
offsets, and K = P[t|t-1] H' (H P[t|t-1] H' + R)^- the classical gain.
"""

import functools
from typing import Any

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine import steps, variants
from kalmanlib._linear.engine.diagnostics import needs_attention, note_status, note_step
from kalmanlib._linear.engine.measures import add_term
from kalmanlib._linear.engine.primitives import copy
from kalmanlib._linear.engine.record import Record, write_step
from kalmanlib._linear.engine.state import States, System
from kalmanlib._linear.engine.tuning import apply_rule, predict_memory
from kalmanlib._linear.engine.variants import Arithmetic
from kalmanlib._linear.engine.workspace import (
    begin_series,
    end_series,
    is_time_varying,
    lay_out_step,
    load_equations,
)
from kalmanlib._runtime.inlining import KERNEL_OPTIONS, Compact, Flat, by_address
from kalmanlib._runtime.jit import Tiered

# Seconds to compile the plain variant. A diffuse start and sparse products each add as much again.
_COMPILE_TIME = 3.0
# A rule whose step costs this many classical ones has so much code that compiling needs care.
COSTLY_EFFORT = 10


@functools.cache
def recursion(
    rule: Any, fixed: tuple[int, int] | None, arithmetic: Arithmetic, gains: bool, diffuse: bool
) -> Tiered:
    """The recursion for one type of tuning. It returns whether `diagnostics` has news.

    `fixed` makes (n, m) compile-time constants, `arithmetic` chooses the classical step, `gains`
    also records the gain and the innovation covariance, and `diffuse` allows for a diffuse start.
    """
    fixed_n, fixed_m = fixed or (0, 0)
    keeps_cov, own_density, folder, effort = rule.traits
    predict_mean, predict_cov, classical = variants.KALMAN_STEPS[arithmetic]
    find_pattern, write_gain, restore_known_states = variants.extras(arithmetic, keeps_cov, gains)
    predict_diffuse, correct_diffuse, note_absorbed = variants.diffuse_start(diffuse)
    split_workspace = variants.workspace_splitter(arithmetic)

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
        varying, news = is_time_varying(system, n, m), False
        buffer, blocks = split_workspace(workspace, n, m)
        for series in range(len(states.counters)):
            step = by_address(lay_out_step(buffer, n, m, states.memory[series], blocks))
            counters = begin_series(step, states, series)
            start, missing = int(counters["time"]), 0
            settled, in_phase = False, diffuse  # in the steady state? in the diffuse phase?
            for t in range(length):
                time, row = start + t, series * length + t
                fresh = missing > 0  # can H, R or the gaps differ from those of the last step?
                copy(observations, row * m, step.y, 0, m)
                if t == 0 or varying:
                    fresh |= load_equations(step, system, time, t == 0)
                    find_pattern(step, t == 0 or len(system.transition) > n * n)

                # Predict.
                predict_mean(step)  # x[t|t-1] = F x[t-1|t-1] + c
                missing = steps.innovate(step)  # e = y[t] - H x[t|t-1] - d
                in_phase, ordinary = predict_diffuse(step, states, series, time, in_phase)
                predict_memory(tuning, step)
                fresh |= missing > 0 or in_phase

                # Correct: first as Kalman would, then as the rule sees fit.
                if settled and not fresh:
                    steps.reuse_gain(step)  # shift = K e, with K and P as they were
                else:
                    predict_cov(step)  # P[t|t-1] = F P[t-1|t-1] F' + Q
                    status = classical(step, fresh)  # shift = K e, P[t|t] = (I - K H) P[t|t-1]
                    correct_diffuse(step, states, series, in_phase, ordinary, record, row)
                    is_regular = status == 0 and not in_phase
                    settled = can_settle and steps.has_settled(step, t) and is_regular
                    note_status(step, status, counters, time)
                write_gain(step, record, row)
                weight, flagged, observed = 1.0, False, missing < m
                if observed and ordinary:
                    weight, flagged = apply_rule(tuning, step, time - tuned_at, fresh)
                    restore_known_states(step)
                elif observed:
                    note_absorbed(tuning, step)
                steps.correct_mean(step)  # x[t|t] = x[t|t-1] + shift

                # Record.
                add_term(step, observed, own_density or not ordinary, record.log_density, row)
                note_step(step, observed, weight, counters, time)
                write_step(step, weight, flagged, record, row)
            end_series(step, states, series, length)
            news |= needs_attention(counters)
        return news

    # A name of its own gives each variant its own cache file, which parallel processes
    # can then write without racing for a slot in a shared index.
    run.__qualname__ = f"run{rule.__name__}_{fixed_n}_{fixed_m}_{arithmetic}{gains:d}{diffuse:d}"
    extra_parts = [diffuse, arithmetic == "sparse"].count(True)
    options: dict[str, Any] = dict(KERNEL_OPTIONS)
    if effort >= COSTLY_EFFORT:
        options["pipeline_class"] = Flat if fixed else Compact
    return Tiered(run, _COMPILE_TIME * (effort**0.5 + extra_parts), folder, **options)
