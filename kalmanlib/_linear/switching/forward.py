"""The step of the Gaussian-sum filter: predict, branch, weigh, prune, merge and record.

To the engine it is a tuning, which carries the components and reports their joint moments.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine import large, steps
from kalmanlib._linear.engine.measures import log_density
from kalmanlib._linear.engine.primitives import assign, copy, dot, log, mirror
from kalmanlib._linear.engine.tuning import tuning
from kalmanlib._linear.engine.workspace import Step
from kalmanlib._linear.switching import constants, events, layout
from kalmanlib._linear.switching.branching import branch_and_weigh
from kalmanlib._linear.switching.layout import (
    ALL_CONTINUE,
    CONFOUNDED_OFFSET,
    CONFOUNDED_STUCK,
    HEALTHY,
    HISTORY_END,
    Components,
    MixtureMemory,
    MixtureScratch,
    clear,
    lay_out_history_step,
    lay_out_memory,
    lay_out_scratch,
    size_of,
)
from kalmanlib._linear.switching.reduction import (
    copy_component,
    copy_record,
    has_fault,
    in_burst,
    merge,
    prune,
)
from kalmanlib._runtime.inlining import by_address, inline, outlined

# The rates of an outlier, of an outlier straight after another, of a jump, and of a burst.
RATES = np.dtype([(name, float) for name in ("outlier", "repeat", "jump", "burst")], align=True)
# With fewer states, skipping the zeros of the transition saves no time.
_SPARSE_FROM_DIM = 3


@tuning(own_density=True, effort=15)
class GaussianSum(NamedTuple):
    """The tuning of `Switching`."""

    rates: Any  # a record of RATES, which `fit` changes in place
    jump_states: Array  # empty for all
    capacity: int  # for ordinary components; see `layout.max_components`
    lag: int
    merge_tolerance: float  # a merge that costs less is made even if there is a free place
    history: Array  # for the smoother; empty otherwise
    corrects: bool = True  # or else it only predicts, for a `correct` in Python

    def memory_size(self, n: int, m: int) -> int:
        """How many numbers a series carries from step to step."""
        return size_of(lambda buffer: lay_out_memory(self, buffer, n, m))

    def scratch_size(self, n: int, m: int) -> int:
        """How many numbers a step works on."""
        return size_of(lambda buffer: lay_out_scratch(self, buffer, n, m))

    def predict(self, step: Step) -> None:
        """The first part of a step, and all of it at a gap."""
        tuning, (m, n) = by_address(self), step.observation.shape
        memory = by_address(lay_out_memory(tuning, step.memory, n, m)[0])
        if not (tuning.corrects and memory.is_predicted[0]):
            scratch = by_address(lay_out_scratch(tuning, step.spare, n, m)[0])
            _predict(tuning, step, memory, scratch)

    def correct(self, step: Step, index: int, fresh: bool) -> tuple[float, bool]:
        """The rest of a step. It leaves the mixture's moments in place of the Kalman correction."""
        tuning, (m, n) = by_address(self), step.observation.shape
        memory = by_address(lay_out_memory(tuning, step.memory, n, m)[0])
        scratch = by_address(lay_out_scratch(tuning, step.spare, n, m)[0])
        if _keeps_kalman_correction(tuning, step, memory):
            return 1.0, False
        if fresh or not scratch.events.is_current[0]:
            if not memory.is_predicted[0]:
                events.find_units(tuning, step, memory)
            events.list_events(tuning, step, memory, scratch.events)
        log_tail = _clip_extreme_innovations(step, memory, scratch.sensor_values)
        parent_count = int(memory.component_count[0])

        branch_and_weigh(tuning, step, memory, scratch)  # (S2) to (S6)
        step.log_density[0] = prune(scratch) + log_tail  # (S7)
        merge(tuning, memory, scratch)  # (S8), (S9)

        if len(tuning.history):
            _record_branches(tuning.history, memory, scratch, parent_count)
        memory.steps_since_observed[0] = memory.is_predicted[0] = 0.0
        weight = _report(step, memory, scratch)  # (S11)
        return weight, memory.outlier[0] > constants.FLAGGING_PROBABILITY

    def absorbed(self, step: Step) -> None:
        """In a diffuse phase the engine's own correction stands, and y is unverified."""
        tuning, (m, n) = by_address(self), step.observation.shape
        memory = by_address(lay_out_memory(tuning, step.memory, n, m)[0])
        scratch = by_address(lay_out_scratch(tuning, step.spare, n, m)[0])
        events.find_units(tuning, step, memory)
        events.correct_unverified_diffuse(step, memory, scratch)
        if len(tuning.history):
            collapses = True
            _record_without_branching(tuning.history, memory, scratch, collapses)
        memory.outlier[0] = memory.jump[0] = memory.lagged_outlier[0] = memory.lagged_jump[0] = 0.0
        clear(memory.sensor_outliers)
        memory.component_count[0] = memory.steps_since_observed[0] = memory.is_predicted[0] = 0.0


# Predict.


@inline
def _predict(tuning: Any, step: Step, memory: MixtureMemory, scratch: MixtureScratch) -> None:
    """Move the components and the unverified observations to this time."""
    starts_from_engine = memory.component_count[0] == 0
    if starts_from_engine:
        _start_from_engine(tuning, step, memory)
    if len(tuning.history):
        _record_parents(tuning.history, step, memory)
    # The components borrow the engine's covariance, which it has yet to predict.
    cov_size = step.update.cov.size
    copy(step.update.cov, 0, scratch.update.cov, 0, cov_size)
    for k in range(int(memory.component_count[0])):
        _predict_component(step, memory, k)
    copy(scratch.update.cov, 0, step.update.cov, 0, cov_size)
    events.predict_unverified(step, memory, scratch.events)
    events.note_model(step, scratch.events)

    is_gap = True
    for j in range(len(step.y)):
        memory.predicted_y[j] = step.obs_offset[j] + dot(step.observation[j], step.predicted_mean)
        is_gap &= math.isnan(step.innovation[j])
    memory.lag[0] = tuning.lag
    memory.is_predicted[0] = not tuning.corrects
    memory.steps_since_observed[0] += 1
    if not is_gap and not tuning.corrects:
        events.find_units(tuning, step, memory)
    if is_gap or not tuning.corrects:
        clear(memory.sensor_outliers)
        _report_probabilities(memory, scratch.costs)
    if is_gap and len(tuning.history):
        collapses = False
        _record_without_branching(tuning.history, memory, scratch, collapses)
    if is_gap and starts_from_engine:  # a diffuse start may yet add to the engine's covariance
        memory.component_count[0] = 0.0


@inline
def _start_from_engine(tuning: Any, step: Step, memory: MixtureMemory) -> None:
    """Make the engine's own normal distribution the only component."""
    components, (m, n) = memory.components, step.observation.shape
    memory.component_count[0] = components.weights[0] = components.confirmations[0] = 1.0
    clear(components.means[0])
    clear(components.outliers[0])
    clear(components.jumps[0])
    for i in range(n + m):
        clear(components.covs[0, i])
    for i in range(n):
        copy(step.update.cov, i * n, components.covs, i * (n + m), n)
    for j in range(m):
        components.faults[0, j] = HEALTHY
        components.sensor_outliers[0, j] = tuning.rates["outlier"]


@outlined
def _predict_component(step: Step, memory: MixtureMemory, k: int) -> None:
    """The Kalman prediction of x in component k, while the offsets b stay or drift."""
    components, (m, n) = memory.components, step.observation.shape
    cov = components.covs[k]
    events.apply_transition(step, components.means[k])  # F x
    for i in range(n):
        copy(cov, i * (n + m), step.update.cov, i * n, n)
    if n >= _SPARSE_FROM_DIM and step.pattern[0, n]:  # only the sparse variant has a pattern
        large.predict_cov_sparse(step)
    else:
        steps.predict_cov(step)  # F P F' + Q
    for i in range(n):
        copy(step.predicted_cov, i * n, cov, i * (n + m), n)
    for j in range(m):
        fault = components.faults[k, j]
        if fault != HEALTHY:
            events.apply_transition(step, cov[n + j])  # F Cov(x, b)
            for i in range(n):
                cov[i, n + j] = cov[n + j, i]
            cov[n + j, n + j] += events.drift_variance(fault) * memory.unit_variances[j]
    length = components.burst_lengths[k]
    components.burst_lengths[k] = length + 1 if in_burst(components, k) else 0.0
    for lag in range(components.jumps.shape[1] - 1, 0, -1):
        components.outliers[k, lag] = components.outliers[k, lag - 1]
        components.jumps[k, lag] = components.jumps[k, lag - 1]
    components.outliers[k, 0] = components.jumps[k, 0] = 0.0


# Before branching.


@inline
def _keeps_kalman_correction(tuning: Any, step: Step, memory: MixtureMemory) -> bool:
    """Is there nothing to do, as Python corrects or no event can happen? Then finish the step."""
    rates = tuning.rates
    step.log_density[0] = 0.0
    if not tuning.corrects:
        return True
    if rates["outlier"] == rates["jump"] == rates["burst"] == 0:
        step.log_density[0] = log_density(step.update)
        memory.component_count[0] = memory.is_predicted[0] = 0.0
        return True
    return False


@outlined
def _clip_extreme_innovations(step: Step, memory: MixtureMemory, clipped: Array) -> float:
    """Shorten innovations that floating point cannot weigh.

    Returns the log of the factor by which the Cauchy tail's density is lower at their true size.
    """
    log_tail = 0.0
    for j in range(len(clipped)):
        e = clipped[j] = step.innovation[j]
        unit_variance = memory.unit_variances[j]
        if unit_variance > 0 and e / unit_variance * e > constants.EXTREME_SQUARE:
            variance = unit_variance + events.signal_variance(step, j)
            limit = max(
                constants.CLIP_IN_NOISE_UNITS * np.sqrt(unit_variance),
                constants.CLIP_IN_PREDICTION_UNITS * np.sqrt(variance),
            )
            limit = min(limit, abs(e))
            clipped[j] = math.copysign(limit, e)
            log_tail -= 2 * (log(abs(e)) - log(limit))
    if log_tail != 0:
        steps.decorrelate(step, clipped, step.update.values)
    return log_tail


# Record: the results.


@inline
def reporting_weight(components: Components, k: int) -> float:
    """The weight with which component k enters the results, before normalising."""
    weight = components.weights[k] * components.confirmations[k]
    if has_fault(components, k, CONFOUNDED_OFFSET) or has_fault(components, k, CONFOUNDED_STUCK):
        return weight * constants.CONFOUNDED_REPORTING_FACTOR
    return weight


@inline
def _sensor_outlier_probability(components: Components, k: int, j: int) -> float:
    """The probability in component k that sensor j has just had an outlier, or is in a burst."""
    return components.sensor_outliers[k, j] if components.faults[k, j] == HEALTHY else 1.0


@outlined
def _report_probabilities(memory: MixtureMemory, weights: Array) -> None:
    """Set the probabilities of this step and of the lagged one, and the reporting `weights`."""
    components, count = memory.components, int(memory.component_count[0])
    lag = components.jumps.shape[1] - 1
    total = outlier = jump = lagged_outlier = lagged_jump = 0.0
    for k in range(count):
        weight = weights[k] = reporting_weight(components, k)
        total += weight
        outlier += weight * components.outliers[k, 0]
        jump += weight * components.jumps[k, 0]
        lagged_outlier += weight * components.outliers[k, lag]
        lagged_jump += weight * components.jumps[k, lag]
    for k in range(count):
        weights[k] /= total
    memory.outlier[0] = min(outlier / total, 1.0)
    memory.jump[0] = min(jump / total, 1.0)
    memory.lagged_outlier[0] = min(lagged_outlier / total, 1.0)
    memory.lagged_jump[0] = min(lagged_jump / total, 1.0)


@outlined
def _report(step: Step, memory: MixtureMemory, scratch: MixtureScratch) -> float:
    """Write the step's results. Returns the expected share of the sensors that are in order."""
    components, count = memory.components, int(memory.component_count[0])
    weights = scratch.costs  # the merge is done with them
    _report_probabilities(memory, weights)
    _report_moments(step, components, count, weights)
    observed, expected_outliers = 0, 0.0
    for j in range(len(step.y)):
        probability = 0.0
        if memory.unit_variances[j] > 0:
            observed += 1
            for k in range(count):
                probability += weights[k] * _sensor_outlier_probability(components, k, j)
        memory.sensor_outliers[j] = min(probability, 1.0)
        expected_outliers += probability
    return max(1 - expected_outliers / max(observed, 1), 0.0)


@inline
def _report_moments(step: Step, components: Components, count: int, weights: Array) -> None:
    """Hand the engine the mixture's moments (S11), and centre and normalise the components."""
    shift, cov, n = step.update.shift, step.update.cov, len(step.mean)
    clear(shift)
    total = 0.0
    for k in range(count):
        total += components.weights[k]
        for i in range(n):
            shift[i] += weights[k] * components.means[k, i]  # sum of w m
    for k in range(count):
        components.weights[k] /= total  # the merge may have dropped some weight
        centred, own_cov = components.means[k], components.covs[k]
        for i in range(n):
            centred[i] -= shift[i]
            for j in range(i + 1):  # sum of w (P + (m - mean)(m - mean)')
                term = weights[k] * (own_cov[i, j] + centred[i] * centred[j])
                cov[i, j] = term if k == 0 else cov[i, j] + term
    mirror(cov)


# Record: the history for the smoother.


@outlined
def _record_parents(history: Array, step: Step, memory: MixtureMemory) -> None:
    """Begin a step of the history with the components, before they are predicted."""
    m, n = step.observation.shape
    count = int(memory.component_count[0])
    record = by_address(lay_out_history_step(history, int(history[HISTORY_END]), count, 0, n, m)[0])
    assign(record.unit_variances, memory.unit_variances)
    for k in range(count):
        copy_component(record.parents, k, memory.components, k)
        for i in range(n):
            record.parents.means[k, i] += step.mean[i]


@outlined
def _record_branches(
    history: Array, memory: MixtureMemory, scratch: MixtureScratch, parent_count: int
) -> None:
    """End a step of the history with the candidates, and the components that they went into."""
    candidates, count = scratch.candidates, int(scratch.candidate_count[0])
    m, n = len(memory.unit_variances), memory.jump_directions.shape[1]
    start = int(history[HISTORY_END])
    fields, history[HISTORY_END] = lay_out_history_step(history, start, parent_count, count, n, m)
    record = by_address(fields)
    record.footer[layout.PARENT_COUNT] = parent_count
    record.footer[layout.BRANCH_COUNT] = count
    record.footer[layout.STEP_START] = start
    branches = record.branches
    for c in range(count):
        copy_record(branches, c, scratch.records, c)
        branches.children[c] = scratch.records.children[c]
        branches.weights[c] = candidates.weights[c]
        branches.outliers[c] = candidates.outliers[c, 0]
        branches.jumps[c] = candidates.jumps[c, 0]
        for j in range(m):
            probability = _sensor_outlier_probability(candidates, c, j)
            branches.sensor_outliers[c, j] = probability if memory.unit_variances[j] > 0 else 0.0


@outlined
def _record_without_branching(
    history: Array, memory: MixtureMemory, scratch: MixtureScratch, collapses: bool
) -> None:
    """End a step that weighs no event: each component goes on, or all collapse into one."""
    candidates, records, count = scratch.candidates, scratch.records, int(memory.component_count[0])
    scratch.candidate_count[0] = count
    for k in range(count):
        copy_record(records, k, records, scratch.regular)  # which adds no noise
        records.parents[k] = k
        records.endings[k] = ALL_CONTINUE
        records.children[k] = 0 if collapses else k
        candidates.weights[k] = memory.components.weights[k]
        candidates.outliers[k, 0] = candidates.jumps[k, 0] = 0.0
        clear(candidates.sensor_outliers[k])
        for j in range(candidates.faults.shape[1]):  # no reading is judged, so none is in a burst
            candidates.faults[k, j] = HEALTHY
    _record_branches(history, memory, scratch, count)
