"""The backward recursion of the Gaussian-sum smoother, over the filter's branches (Kim, 1994).

A smoothed component hands its weight to the branches that were merged into it, in their filtered
proportions, and its moments through the classical backward step. That is exact if only equal
components were merged, so for the smoother the filter merges none that are far apart.

Unlike the filter's components, those of a history hold the means of (x, b) themselves. (S13) is an
equation of docs/methods/switching.md.
"""

from typing import NamedTuple

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine.primitives import (
    blend,
    combine,
    copy,
    dot,
    matrix,
    squares,
    transpose,
    vector,
)
from kalmanlib._linear.engine.state import System
from kalmanlib._linear.smoothing.backward import STEP_BACK_SCRATCH, step_back
from kalmanlib._linear.switching import constants, layout
from kalmanlib._linear.switching.events import drift_variance
from kalmanlib._linear.switching.layout import (
    ALL_END,
    NONE,
    BranchRecords,
    Components,
    HistoryStep,
    clear,
    lay_out_components,
    lay_out_history_step,
)
from kalmanlib._linear.switching.reduction import (
    add_outer_product,
    copy_component,
    in_burst,
    match_moments,
)
from kalmanlib._runtime.inlining import KERNEL_OPTIONS, Compact, by_address, inline, outlined
from kalmanlib._runtime.jit import tiered

# The places of `BackwardState.pair`: the two ends of a backward step.
_BEFORE, _AFTER = 0, 1
# `_step_back` needs six matrices and a vector, besides what the classical step needs.
_WORK_MATRICES = 7 + STEP_BACK_SCRATCH


class SmoothedSeries(NamedTuple):
    """The results for all T steps. The probabilities start at 0."""

    mean: Array  # (T, n)
    cov: Array  # (T, n, n)
    lag_one_cov: Array  # (T, n, n), or empty if it is not wanted
    outlier: Array  # (T,)
    jump: Array  # (T,)
    sensor_outliers: Array  # (T, m)
    unverified_outlier: Array  # (T,): that an observation was an outlier that showed only later


class BackwardState(NamedTuple):
    """What the recursion carries from step to step, and its working space."""

    later: Components  # smoothed, after the current step
    earlier: Components  # smoothed, before it
    pair: Components
    child_weights: Array  # the filtered weight that went into each of `later`
    difference: Array  # (n + m,)
    work: Array
    # Of the branches that are in this step's lag-one covariance so far:
    merged_weight: Array  # (1,)
    merged_means: Array  # (2, n): before and after the step


@inline
def lay_out_backward(buffer: Array, count: int, n: int, m: int) -> tuple[BackwardState, int]:
    """Divide a buffer for up to `count` components. Also returns its size."""
    later, at = lay_out_components(buffer, 0, count, n, m, 0)
    earlier, at = lay_out_components(buffer, at, count, n, m, 0)
    pair, at = lay_out_components(buffer, at, 2, n, m, 0)
    child_weights, at = vector(buffer, at, count)
    difference, at = vector(buffer, at, n + m)
    work, at = vector(buffer, at, _WORK_MATRICES * (n + m) * (n + m))
    merged_weight, at = vector(buffer, at, 1)
    merged_means, at = matrix(buffer, at, 2, n)
    state = BackwardState(
        later, earlier, pair, child_weights, difference, work, merged_weight, merged_means
    )
    return state, at


@tiered(compile_time=4.0, **KERNEL_OPTIONS, pipeline_class=Compact)
def smooth_history(
    history: Array,
    equations: System,
    stop: int,
    buffer: Array,
    max_components: int,
    results: SmoothedSeries,
    pivots: Array,
) -> None:
    """Smooth the steps of a history, which end before step `stop`.

    `buffer` holds a `BackwardState` for the time after the last of them, and is left with that
    before the first, unless that is the prior. `pivots` is scratch space for n + m integers.
    """
    m, n = equations.observation.shape[1:]
    state = by_address(lay_out_backward(buffer, max_components, n, m)[0])
    system, out = by_address(equations), by_address(results)
    end, t = int(history[layout.HISTORY_END]), stop
    while end > layout.HEADER_SIZE:
        footer, _ = vector(history, end - layout.FOOTER_SIZE, layout.FOOTER_SIZE)
        parents, branches = int(footer[layout.PARENT_COUNT]), int(footer[layout.BRANCH_COUNT])
        end = int(footer[layout.STEP_START])
        record = by_address(lay_out_history_step(history, end, parents, branches, n, m)[0])
        t -= 1
        _report_moments(state, out.mean[t], out.cov[t])
        total = _smooth_branches(system, t, record, state, out, pivots)
        for k in range(max_components):
            state.later.weights[k] = 0.0
            if state.earlier.weights[k] > 0:
                copy_component(state.later, k, state.earlier, k)
                state.later.weights[k] /= total


@inline
def _smooth_branches(
    system: System,
    t: int,
    record: HistoryStep,
    state: BackwardState,
    out: SmoothedSeries,
    pivots: Array,
) -> float:
    """Take the components back along step t's branches: (S13). Returns the weight that is kept."""
    branches, later = record.branches, state.later
    clear(state.earlier.weights)
    clear(state.child_weights)
    clear(state.merged_weight)
    goes_back = t > 0 or len(out.lag_one_cov) > 0  # nothing else needs time 0
    for c in range(len(branches.weights)):
        if branches.children[c] != NONE:
            state.child_weights[int(branches.children[c])] += branches.weights[c]
    # Neighbouring branches with one state equation are pooled, and then step back as one.
    total, pooled = 0.0, NONE
    for c in range(len(branches.weights)):
        child = int(branches.children[c])
        if child == NONE or not later.weights[child] > 0:
            continue
        weight = later.weights[child] * (branches.weights[c] / state.child_weights[child])
        _add_probabilities(out, t, branches, c, weight)
        if weight < constants.MIN_SMOOTHED_WEIGHT or not goes_back:
            continue
        if pooled != NONE and not _share_state_equation(branches, c, pooled):
            _step_back(system, t, record, pooled, state, out, pivots)
            pooled = NONE
        if pooled == NONE:
            pooled = c
            state.pair.weights[_AFTER] = 0.0
        _accumulate(state.pair, _AFTER, later, child, weight, state.difference)
        total += weight
    if pooled != NONE:
        _step_back(system, t, record, pooled, state, out, pivots)
    return total


@inline
def _add_probabilities(
    out: SmoothedSeries, t: int, branches: BranchRecords, c: int, weight: float
) -> None:
    """Add the smoothed weight of branch c to the probabilities of its events."""
    out.outlier[t] += weight * branches.outliers[c]
    blend(out.sensor_outliers[t], 1.0, branches.sensor_outliers[c], weight)
    # After a step of outliers, the branch stands for two equal histories: a jump there, or here.
    earlier_share = branches.earlier_jump_shares[c] if t > 0 else 0.0
    out.jump[t] += weight * branches.jumps[c] * (1 - earlier_share)
    out.jump[max(t - 1, 0)] += weight * branches.jumps[c] * earlier_share
    delay = int(branches.earlier_outlier_delays[c])
    if delay > 0:
        out.unverified_outlier[max(t - delay, 0)] += weight


@inline
def _share_state_equation(branches: BranchRecords, c: int, other: int) -> bool:
    """Do two branches have one parent, one ending, and the same noise from their events?"""
    same_parent = branches.parents[c] == branches.parents[other]
    same = same_parent and branches.endings[c] == branches.endings[other]
    if same:
        for i in range(branches.noise_roots.shape[1]):
            same &= branches.noise_roots[c, i] == branches.noise_roots[other, i]
        for i in range(branches.noise_means.shape[1]):
            same &= branches.noise_means[c, i] == branches.noise_means[other, i]
    return same


@inline
def _report_moments(state: BackwardState, mean: Array, cov: Array) -> None:
    """The mean given the likelier of burst and no burst, and the whole mixture's mean square error.

    A mean between a burst and the two jumps that it may be would suit neither.
    """
    later, pair = state.later, state.pair
    burst_margin = 0.0
    for k in range(len(later.weights)):
        burst_margin += later.weights[k] if in_burst(later, k) else -later.weights[k]
    is_burst = burst_margin > 0
    pair.weights[_BEFORE] = 0.0
    for k in range(len(later.weights)):
        if in_burst(later, k) == is_burst:
            _accumulate(pair, _BEFORE, later, k, later.weights[k], state.difference)
    pooled_mean, pooled_cov = pair.means[_BEFORE], pair.covs[_BEFORE]
    copy(pooled_mean, 0, mean, 0, len(mean))
    for k in range(len(later.weights)):
        if in_burst(later, k) != is_burst:
            _accumulate(pair, _BEFORE, later, k, later.weights[k], state.difference)
    for i in range(len(mean)):
        for j in range(len(mean)):
            squared_bias = (pooled_mean[i] - mean[i]) * (pooled_mean[j] - mean[j])
            # Merging is symmetric only up to rounding, and a result must be so exactly.
            cov[i, j] = pooled_cov[max(i, j), min(i, j)] + squared_bias


@inline
def _accumulate(
    target: Components, i: int, source: Components, k: int, weight: float, difference: Array
) -> None:
    """Merge component k, with this weight, into the place i, which may be empty."""
    if weight > 0:
        if target.weights[i] > 0:
            match_moments(target, i, source, k, weight, difference)
        else:
            copy_component(target, i, source, k)
            target.weights[i] = weight


@outlined
def _step_back(
    system: System,
    t: int,
    record: HistoryStep,
    c: int,
    state: BackwardState,
    out: SmoothedSeries,
    pivots: Array,
) -> None:
    """Take the pooled component back along branch c, and merge it into that branch's parent."""
    pair, parent = state.pair, int(record.branches.parents[c])
    copy_component(pair, _BEFORE, record.parents, parent)
    m, n = system.observation.shape[1:]
    # Without a burst the parent's b is 0, and a new offset is independent of x, so b is left out.
    size = n + m if in_burst(pair, _BEFORE) else n
    transition, at = matrix(state.work, 0, size, size)
    noise, at = matrix(state.work, at, size, size)
    cov, at = matrix(state.work, at, size, size)
    later_cov, at = matrix(state.work, at, size, size)
    predicted_cov, at = matrix(state.work, at, size, size)
    gain, at = matrix(state.work, at, size, size)
    predicted, at = vector(state.work, at, size)
    scratch, _ = squares(state.work, at, STEP_BACK_SCRATCH, size)
    mean, _ = vector(pair.means[_BEFORE], 0, size)
    _state_equation(system, t, record, c, transition, predicted, noise)
    for i in range(size):
        copy(pair.covs[_BEFORE, i], 0, cov[i], 0, size)
        copy(pair.covs[_AFTER, i], 0, later_cov[i], 0, size)
    for i in range(size):
        for j in range(size):
            predicted[i] += transition[i, j] * mean[j]  # F x + c
        combine(predicted_cov[i], None, 1.0, transition[i], cov)
    transpose(predicted_cov, gain)
    for i in range(size):
        combine(predicted_cov[i], noise[i], 1.0, transition[i], gain)  # F P F' + Q
    step_back(
        transition,
        noise,
        predicted,
        predicted_cov,
        pair.means[_AFTER],
        later_cov,
        mean,
        cov,
        gain,
        scratch,
        pivots,
    )
    for i in range(size):
        copy(cov[i], 0, pair.covs[_BEFORE, i], 0, size)
    _accumulate(state.earlier, parent, pair, _BEFORE, pair.weights[_AFTER], state.difference)
    if len(out.lag_one_cov):
        _merge_lag_one_cov(state, later_cov, gain, out.lag_one_cov[t])


@inline
def _merge_lag_one_cov(state: BackwardState, later_cov: Array, gain: Array, merged: Array) -> None:
    """Merge the lag-one covariance P J' of `state.pair` with that of the other branches: (S9)."""
    pair, means = state.pair, state.merged_means
    state.merged_weight[0] += pair.weights[_AFTER]
    share = pair.weights[_AFTER] / state.merged_weight[0]
    for i in range(len(merged)):
        for j in range(len(merged)):
            after = pair.means[_AFTER, i] - means[_AFTER, i]
            before = pair.means[_BEFORE, j] - means[_BEFORE, j]
            own = dot(later_cov[i], gain[j]) + (1 - share) * after * before
            merged[i, j] = (1 - share) * merged[i, j] + share * own
    for end in (_BEFORE, _AFTER):
        for i in range(len(merged)):
            means[end, i] = (1 - share) * means[end, i] + share * pair.means[end, i]


@inline
def _state_equation(
    system: System,
    t: int,
    record: HistoryStep,
    c: int,
    transition: Array,
    offset: Array,
    noise: Array,
) -> None:
    """Write the state equation of branch c, for x alone or for (x, b), with its events as noise."""
    m, n = system.observation.shape[1:]
    branches, size = record.branches, len(offset)
    ending, faults = int(branches.endings[c]), record.parents.faults[int(branches.parents[c])]
    # A matrix that does not vary holds one time only.
    model_transition = system.transition[min(t, len(system.transition) - 1)]
    state_cov = system.state_cov[min(t, len(system.state_cov) - 1)]
    state_offset = system.state_offset[min(t, len(system.state_offset) - 1)]
    for i in range(size):
        clear(transition[i])
        clear(noise[i])
        offset[i] = branches.noise_means[c, i]
        if i < n:
            copy(model_transition[i], 0, transition[i], 0, n)
            copy(state_cov[i], 0, noise[i], 0, n)
            offset[i] += state_offset[i]
        elif ending != ALL_END and ending != i - n:
            transition[i, i] = 1.0
            noise[i, i] = drift_variance(faults[i - n]) * record.unit_variances[i - n]
    for depth in range(m):
        root, _ = vector(branches.noise_roots[c], depth * (n + m), size)
        add_outer_product(noise, 1.0, root)
