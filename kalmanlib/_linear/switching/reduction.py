"""Mixture reduction: prune the branches of a step, and merge them into a few components.

Near copies go first. They are merged by their moments, in the order of the information that is
lost, as in Runnalls (2007). A branch that is separated from all others is kept down to a tiny
weight, since a later observation may prove it right.
"""

import math
from typing import Any

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine.primitives import blend, combine, copy, exp, log, vector
from kalmanlib._linear.switching import constants
from kalmanlib._linear.switching.constants import TIE_TOLERANCE
from kalmanlib._linear.switching.layout import (
    HEALTHY,
    NONE,
    BranchRecords,
    Components,
    MixtureMemory,
    MixtureScratch,
)
from kalmanlib._runtime.inlining import inline, outlined

# The child of a candidate whose turn to be merged has not come.
_PENDING = -2


# Single components.


@inline
def in_burst(components: Components, k: int) -> bool:
    """Does component k have a faulty sensor?"""
    found = False
    for j in range(components.faults.shape[1]):
        found |= components.faults[k, j] != HEALTHY
    return found


@inline
def has_fault(components: Components, k: int, fault: float) -> bool:
    """Does component k have a sensor with this fault?"""
    found = False
    for j in range(components.faults.shape[1]):
        found |= components.faults[k, j] == fault
    return found


@outlined
def copy_component(target: Components, i: int, source: Components, k: int) -> None:
    """Copy component k to the place i, with as many lags as that has."""
    size, m = source.means.shape[1], source.faults.shape[1]
    lags, source_lags = target.jumps.shape[1], source.jumps.shape[1]
    target.weights[i] = source.weights[k]
    target.confirmations[i] = source.confirmations[k]
    target.burst_lengths[i] = source.burst_lengths[k]
    copy(source.means, k * size, target.means, i * size, size)
    copy(source.covs, k * size * size, target.covs, i * size * size, size * size)
    copy(source.faults, k * m, target.faults, i * m, m)
    copy(source.sensor_outliers, k * m, target.sensor_outliers, i * m, m)
    copy(source.outliers, k * source_lags, target.outliers, i * lags, lags)
    copy(source.jumps, k * source_lags, target.jumps, i * lags, lags)


@outlined
def copy_record(target: BranchRecords, i: int, source: BranchRecords, k: int) -> None:
    """Copy how branch k came about to the place i."""
    size, root_size = source.noise_means.shape[1], source.noise_roots.shape[1]
    target.parents[i] = source.parents[k]
    target.endings[i] = source.endings[k]
    target.earlier_jump_shares[i] = source.earlier_jump_shares[k]
    target.earlier_outlier_delays[i] = source.earlier_outlier_delays[k]
    copy(source.noise_means, k * size, target.noise_means, i * size, size)
    copy(source.noise_roots, k * root_size, target.noise_roots, i * root_size, root_size)


@outlined
def add_outer_product(cov: Array, variance: float, direction: Array) -> None:
    """cov += variance * direction direction', which is symmetric only up to rounding."""
    for i in range(len(direction)):
        factor, _ = vector(direction, i, 1)
        combine(cov[i], cov[i], variance, factor, direction)


@outlined
def match_moments(
    target: Components, i: int, source: Components, k: int, weight: float, difference: Array
) -> None:
    """Merge component k, with this weight, into i. Their joint moments are kept: (S9)."""
    total = target.weights[i] + weight
    p, q = target.weights[i] / total, weight / total
    target.weights[i] = total
    for j in range(len(difference)):
        difference[j] = source.means[k, j] - target.means[i, j]
        blend(target.covs[i, j], p, source.covs[k, j], q)
    add_outer_product(target.covs[i], p * q, difference)  # p P1 + q P2 + p q (m2 - m1)(m2 - m1)'
    blend(target.means[i], p, source.means[k], q)  # p m1 + q m2
    target.burst_lengths[i] = p * target.burst_lengths[i] + q * source.burst_lengths[k]
    target.confirmations[i] = p * target.confirmations[i] + q * source.confirmations[k]
    blend(target.sensor_outliers[i], p, source.sensor_outliers[k], q)
    blend(target.outliers[i], p, source.outliers[k], q)
    blend(target.jumps[i], p, source.jumps[k], q)


# Pruning.


@inline
def clear_candidates(tuning: Any, scratch: MixtureScratch) -> None:
    """Begin a step without candidates, and set the pruning ratio (S7)."""
    rates, smallest = tuning.rates, constants.MAX_PRUNING_RATE
    for rate in (rates["outlier"], rates["repeat"], rates["jump"], rates["burst"]):
        if 0 < rate < smallest:
            smallest = rate
    scratch.log_prune_ratio[0] = log(smallest) - constants.LOG_PRUNING_MARGIN
    scratch.candidate_count[0] = 0.0
    scratch.max_log_weight[0] = -math.inf


@inline
def log_prune_threshold(scratch: MixtureScratch) -> float:
    """The log weight that a branch must exceed, given the heaviest so far."""
    return scratch.max_log_weight[0] + scratch.log_prune_ratio[0]


@outlined
def add_candidate(tuning: Any, scratch: MixtureScratch, branch: int) -> None:
    """Keep a finished branch unless it is too light, if need be in place of the lightest one."""
    log_weights = scratch.candidates.weights
    scratch.max_log_weight[0] = max(scratch.max_log_weight[0], log_weights[branch])
    if not log_weights[branch] > log_prune_threshold(scratch):
        return
    place = count = int(scratch.candidate_count[0])
    is_full = count == scratch.regular
    if is_full:
        place = branch
        for c in range(count):
            if log_weights[c] + TIE_TOLERANCE < log_weights[place]:
                place = c
        if place == branch:
            return
    else:
        scratch.candidate_count[0] += 1
    copy_component(scratch.candidates, place, scratch.candidates, branch)
    if len(tuning.history):
        copy_record(scratch.records, place, scratch.records, branch)


@inline
def prune(scratch: MixtureScratch) -> float:
    """Turn log weights into weights that sum to 1, with 0 for those below (S7).

    Returns the log of their sum before, which is the predictive log density of the observation.
    """
    weights, count = scratch.candidates.weights, int(scratch.candidate_count[0])
    total = 0.0
    for c in range(count):
        log_ratio = weights[c] - scratch.max_log_weight[0]
        if log_ratio == 0:  # the usual case, which needs no call of exp
            weights[c] = 1.0
        else:
            weights[c] = exp(log_ratio) if log_ratio > scratch.log_prune_ratio[0] else 0.0
        total += weights[c]
    for c in range(count):
        weights[c] /= total
    return scratch.max_log_weight[0] + log(total)


# Merging.


@outlined
def merge(tuning: Any, memory: MixtureMemory, scratch: MixtureScratch) -> None:
    """Make the new components of the candidates, the heaviest first, and note each one's child."""
    weights, children = scratch.candidates.weights, scratch.records.children
    count = int(scratch.candidate_count[0])
    memory.component_count[0] = 0.0
    for c in range(count):
        children[c] = _PENDING if weights[c] > 0 else NONE
    for _ in range(count):
        heaviest, weight = NONE, 0.0
        for c in range(count):
            if children[c] == _PENDING and weights[c] > weight * (1 + TIE_TOLERANCE):
                heaviest, weight = c, weights[c]
        if heaviest == NONE:
            return
        children[heaviest] = _place_candidate(tuning, memory, scratch, heaviest)


@inline
def _place_candidate(tuning: Any, memory: MixtureMemory, scratch: MixtureScratch, c: int) -> int:
    """Give candidate c a place of its own, or merge or drop it. Returns its component, or NONE."""
    components, candidates, costs = memory.components, scratch.candidates, scratch.costs
    count, tolerance = int(memory.component_count[0]), tuning.merge_tolerance
    has_burst, capacity = in_burst(candidates, c), tuning.capacity
    partner, cost, distance = _cheapest_merge(components, count, candidates, c)
    if count > 0 and distance > constants.SEPARATED_DISTANCE:
        # With this factor, whatever has survived pruning costs more than the tolerance.
        least_factor = tolerance * exp(-scratch.log_prune_ratio[0])
        cost = candidates.weights[c] * max(constants.SEPARATED_COST_FACTOR, least_factor)
        if not has_burst:
            capacity *= 2

    place = NONE
    if cost > tolerance:
        # Components with a burst compete only with each other, and so do those without.
        competitors, least_cost = 0, cost
        for k in range(count):
            if in_burst(components, k) == has_burst:
                competitors += 1
                if costs[k] * (1 + TIE_TOLERANCE) < least_cost:
                    place, least_cost = k, costs[k]
        if competitors < capacity:
            copy_component(components, count, candidates, c)
            costs[count] = cost
            memory.component_count[0] += 1
            return count
    if place == NONE:
        return _merge_or_drop(tuning, components, scratch, c, partner, distance)
    _replace_component(tuning, memory, scratch, place, c)
    costs[place] = cost
    return place


@inline
def _replace_component(
    tuning: Any, memory: MixtureMemory, scratch: MixtureScratch, place: int, c: int
) -> None:
    """Give candidate c the place of a component that is cheaper to lose, and merge or drop that."""
    components, candidates, leaving = memory.components, scratch.candidates, scratch.eventful
    copy_component(candidates, leaving, components, place)
    copy_component(components, place, candidates, c)
    count = int(memory.component_count[0])
    partner, _, distance = _cheapest_merge(components, count, candidates, leaving)
    child = _merge_or_drop(tuning, components, scratch, leaving, partner, distance)
    for other in range(int(scratch.candidate_count[0])):
        if scratch.records.children[other] == place:
            scratch.records.children[other] = child


@inline
def _merge_or_drop(
    tuning: Any,
    components: Components,
    scratch: MixtureScratch,
    c: int,
    partner: int,
    distance: float,
) -> int:
    """Merge candidate c into its partner, unless that is too far. Returns the partner, or NONE."""
    is_smoothing = len(tuning.history) > 0
    limit = constants.SMOOTHER_MERGE_DISTANCE if is_smoothing else constants.SEPARATED_DISTANCE
    if partner == NONE or distance > limit:
        return NONE
    weight = scratch.candidates.weights[c]
    match_moments(components, partner, scratch.candidates, c, weight, scratch.difference)
    return partner


@outlined
def _cheapest_merge(
    components: Components, count: int, source: Components, k: int
) -> tuple[int, float, float]:
    """Among the components with the faults of k, the one that it costs least to merge k with.

    Returns its index, and the cost and squared distance of (S8); or NONE and infinities.
    """
    partner, least_cost, partner_distance = NONE, math.inf, math.inf
    for i in range(count):
        same_faults = True
        for j in range(source.faults.shape[1]):
            same_faults &= components.faults[i, j] == source.faults[k, j]
        if not same_faults:
            continue
        p, q = components.weights[i], source.weights[k]
        cost = distance = 0.0
        for j in range(source.means.shape[1]):
            a, b = components.covs[i, j, j], source.covs[k, j, j]
            gap = components.means[i, j] - source.means[k, j]
            if a + b > 0:
                discrepancy = gap * gap + (a - b) * ((a - b) / (a + b))
                cost += p * q * discrepancy / (p * a + q * b)
                distance = max(distance, gap / (a + b) * gap)
            elif gap != 0:  # both are certain, of different values
                cost += q * constants.HUGE
                distance = constants.HUGE
        if cost * (1 + TIE_TOLERANCE) < least_cost:
            partner, least_cost, partner_distance = i, cost, distance
    return partner, least_cost, partner_distance
