"""The one predict/correct recursion, compiled for each rule.

A compiled rule is a NamedTuple of its tuning constants with a method
``correct(self, step, index, fresh) -> (weight, flagged)``. It finds the classical correction in
`step.update` and changes it in place. `index` counts steps for tunings that vary with time.
`fresh` is false if the observation equation and the gaps are those of the rule's last call.
"""

import functools
import inspect
import math
import zlib
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numba.extending import overload
from numpy.typing import NDArray

from kalmanlib._checks import Array
from kalmanlib._jit import kernel
from kalmanlib._linear import steps
from kalmanlib._linear.model import System
from kalmanlib._linear.primitives import (
    INLINE_OPTIONS,
    KERNEL_OPTIONS,
    combine,
    copy,
    inline,
    vector,
)
from kalmanlib._linear.workspace import Step, lay_out_step

# A series' state is these counters, then its mean, covariance and lag. Times count from 1.
TIME, LOGLIK, REJECTED, LONGEST_REJECTED, LONGEST_ENDS, MET, FIRST_DOUBT, OVERFLOWED = range(8)
COUNTERS = 8


class Record(NamedTuple):
    """Where the recursion writes, each flattened from (series, time, ...). Empty means skip."""

    mean: Array
    weight: Array
    flagged: NDArray[np.bool_]
    cov: Array
    predicted_mean: Array
    predicted_cov: Array
    innovation: Array
    gain: Array
    innovation_cov: Array


Tuning = TypeVar("Tuning", bound=type)
_KEEP_COV: set[type] = set()
_KEEP_LAG: set[type] = set()
_OWN_DENSITY: set[type] = set()


def keeps_cov(rule: Tuning) -> Tuning:
    """Mark a rule that never touches the covariance, so that settled gains can be reused."""
    _KEEP_COV.add(rule)
    return rule


def keeps_lag(rule: Tuning) -> Tuning:
    """Mark a rule that maintains `step.lag`, which the engine then carries through time."""
    _KEEP_LAG.add(rule)
    return rule


def has_own_density(rule: Tuning) -> Tuning:
    """Mark a rule that puts its own term of the log-likelihood in `step.loglik`."""
    _OWN_DENSITY.add(rule)
    return rule


def _correct(tuning: Any, step: Step, index: int, fresh: bool) -> tuple[float, bool]:
    return tuning.correct(step, index, fresh)


@overload(_correct, jit_options=INLINE_OPTIONS, strict=False)
def _rule_of_tuning(tuning: Any, step: Any, index: Any, fresh: Any) -> Any:
    return tuning.instance_class.correct


@inline
def _load(stack: Array, time: int, target: Array, first: bool) -> bool:
    """Fetch a model matrix for this time, if that can change it."""
    varies = len(stack) > target.size
    if first or varies:
        copy(stack, time * target.size if varies else 0, target, 0, target.size)
    return first or varies


@inline
def _predict_mean(step: Step, system: System, time: int, y: Array) -> int:
    """Predict the state and the observation. Returns the number of missing components."""
    n, m = len(step.mean), len(y)
    at = time * n if len(system.state_offset) > n else 0
    offset, _ = vector(system.state_offset, at, n)
    combine(step.predicted_mean, offset, 1.0, step.mean, step.transposed)
    at = time * m if len(system.obs_offset) > m else 0
    missing = 0
    for k in range(m):
        expected = system.obs_offset[at + k] + steps.dot(step.observation[k], step.predicted_mean)
        step.innovation[k] = y[k] - expected
        missing += math.isnan(y[k])
    return missing


@inline
def _record_gain(step: Step, record: Record, row: int) -> None:
    n, m = len(step.mean), len(step.innovation)
    at = len(step.spare) - 2 * m - n
    unit, at = vector(step.spare, at, m)
    scratch, at = vector(step.spare, at, m)
    column, at = vector(step.spare, at, n)
    for k in range(m):
        for j in range(m):
            unit[j] = j == k
        steps.apply_gain(step, unit, scratch, column)
        for i in range(n):
            record.gain[(row * n + i) * m + k] = column[i]
        steps.multiply(step.predicted_cov, step.observation[k], column)
        for j in range(k + 1):
            value = step.obs_cov[k, j] + steps.dot(step.observation[j], column)
            record.innovation_cov[(row * m + k) * m + j] = value
            record.innovation_cov[(row * m + j) * m + k] = value


@functools.cache
def recursion(rule: type, fixed: tuple[int, int] | None, large: bool, gains: bool) -> Any:
    """The compiled recursion for one rule.

    `fixed` makes (n, m) compile-time constants, `large` predicts through BLAS, and `gains`
    also records the gain and the innovation covariance.
    """
    fixed_n, fixed_m = fixed or (0, 0)
    lags, reuses, scores = rule in _KEEP_LAG, rule in _KEEP_COV, rule in _OWN_DENSITY

    def run(
        tuning: Any,
        tuned_at: int,
        system: System,
        state_dim: int,
        obs_dim: int,
        observations: Array,
        states: Array,
        workspace: Array,
        record: Record,
    ) -> float:
        n, m = fixed_n or state_dim, fixed_m or obs_dim
        step = lay_out_step(workspace, n, m)
        update = step.update
        length = len(observations) // (m * len(states))
        constant = len(system.transition) == len(system.state_cov) == n * n
        trouble = 0.0
        for series in range(len(states)):
            state = states[series]
            copy(state, COUNTERS, step.mean, 0, n)
            copy(state, COUNTERS + n, update.cov, 0, n * n)
            copy(state, COUNTERS + n + n * n, step.lag, 0, n)
            start, loglik, rejected = int(state[TIME]), state[LOGLIK], state[REJECTED]
            missing, settled, determinant = 0, False, 1.0
            for t in range(length):
                time, row, first = start + t, series * length + t, t == 0
                y, _ = vector(observations, row * m, m)
                if _load(system.transition, time, step.transition, first):
                    for i in range(n):
                        for j in range(n):
                            step.transposed[j, i] = step.transition[i, j]
                _load(system.state_cov, time, step.state_cov, first)
                fresh = _load(system.observation, time, step.observation, first)
                fresh |= _load(system.obs_cov, time, step.obs_cov, first) | (missing > 0)
                missing = _predict_mean(step, system, time, y)
                fresh |= missing > 0
                if lags:
                    steps.multiply(step.transition, step.lag, update.cross)
                    copy(update.cross, 0, step.lag, 0, n)

                if fresh:
                    steps.decorrelate(step)
                    settled = False
                steps.substitute(step, step.innovation, update.values)
                met = 0
                if reuses and settled:
                    steps.replay(update, update.values, update.residuals, update.shift)
                else:
                    watched = reuses and constant and t % 16 == 15
                    if watched:
                        copy(update.cov, 0, step.earlier_cov, 0, n * n)
                    if large:
                        steps.predict_large_cov(step)
                    else:
                        steps.predict_cov(step)
                    met = steps.condition(update, step.predicted_cov)
                    settled = watched and not met and steps.unchanged(update.cov, step.earlier_cov)
                if met:
                    if steps.contradicted(step, y):
                        met |= steps.CONTRADICTED
                    if met != steps.SINGULAR and not state[FIRST_DOUBT]:
                        state[FIRST_DOUBT] = time + 1
                    state[MET] = int(state[MET]) | met
                if gains:
                    _record_gain(step, record, row)
                weight, flagged = 1.0, False
                if missing < m:
                    weight, flagged = _correct(tuning, step, time - tuned_at, fresh)
                    if scores:
                        loglik += step.loglik[0]
                    else:
                        loglik, determinant = steps.add_density(update, loglik, determinant)
                    rejected = rejected + 1 if weight == 0 else 0.0
                    if rejected > state[LONGEST_REJECTED]:
                        state[LONGEST_REJECTED], state[LONGEST_ENDS] = rejected, time + 1

                # Zero unless something is infinite or NaN.
                probe = 0.0
                for k in range(m):
                    probe += math.isinf(y[k])
                for i in range(n):
                    step.mean[i] = step.predicted_mean[i] + update.shift[i]
                    probe += 0.0 * step.mean[i] + 0.0 * step.predicted_cov[i, i]
                if probe != 0 and not state[OVERFLOWED]:
                    state[OVERFLOWED] = time + 1
                if len(record.mean):
                    copy(step.mean, 0, record.mean, row * n, n)
                record.weight[row], record.flagged[row] = weight, flagged
                if len(record.cov):
                    copy(update.cov, 0, record.cov, row * n * n, n * n)
                    copy(step.predicted_mean, 0, record.predicted_mean, row * n, n)
                    copy(step.predicted_cov, 0, record.predicted_cov, row * n * n, n * n)
                    copy(step.innovation, 0, record.innovation, row * m, m)
            loglik -= 0.5 * math.log(determinant)
            state[TIME], state[LOGLIK], state[REJECTED] = start + length, loglik, rejected
            copy(step.mean, 0, state, COUNTERS, n)
            copy(update.cov, 0, state, COUNTERS + n, n * n)
            copy(step.lag, 0, state, COUNTERS + n + n * n, n)
            trouble += rejected + state[FIRST_DOUBT] + state[OVERFLOWED]
        return trouble

    # A name of its own gives each variant its own cache file, which parallel processes
    # can then write without racing for a slot in a shared index.
    source = zlib.crc32(Path(inspect.getfile(rule)).read_bytes())
    run.__qualname__ = f"run{rule.__name__}_{source:x}_{fixed_n}_{fixed_m}_{large:d}{gains:d}"
    return kernel(run, no_cfunc_wrapper=True, **KERNEL_OPTIONS)
