"""The loops of the smoother, whose equations are in `smoother` and `information`."""

import numpy as np

from kalmanlib._checks import Array
from kalmanlib._jit import tiered
from kalmanlib._linear.engine.algebra import dot, mirror
from kalmanlib._linear.engine.lowering import inline
from kalmanlib._matrices import RANK_TOLERANCE, TINY_VARIANCE


@inline
def _divide(rows: Array, cov: Array, reduced: Array, order: Array) -> float:
    """rows <- rows cov^-, by elimination that pivots on the share of variance still left.

    Returns the smallest such share.
    """
    n, rank, smallest = len(cov), 0, 1.0
    for i in range(n):
        order[i] = i
        for j in range(n):
            reduced[i, j] = cov[i, j]
    while rank < n:
        best, share = -1, RANK_TOLERANCE
        for place in range(rank, n):
            i = order[place]
            if reduced[i, i] > share * cov[i, i] and cov[i, i] > TINY_VARIANCE:
                best, share = place, reduced[i, i] / cov[i, i]
        smallest = share
        if best < 0:
            break
        order[rank], order[best] = order[best], order[rank]
        pivot = order[rank]
        rank += 1
        for place in range(rank, n):
            i = order[place]
            factor = reduced[i, pivot] / reduced[pivot, pivot]
            for j in range(n):
                reduced[i, j] -= factor * reduced[pivot, j]
                rows[j, i] -= factor * rows[j, pivot]
    for r in range(n):
        for place in range(n - 1, -1, -1):
            i = order[place]
            for later in range(place + 1, rank):
                rows[r, i] -= reduced[i, order[later]] * rows[r, order[later]]
            rows[r, i] = rows[r, i] / reduced[i, i] if place < rank else 0.0
    return smallest


@tiered(compile_time=1.5, _nrt=False)
def smooth(
    transitions: Array,
    state_covs: Array,
    predicted_mean: Array,
    predicted_cov: Array,
    mean: Array,
    cov: Array,
    gains: Array,
    scratch: Array,
    order: Array,
) -> float:
    """Turn filtered moments into smoothed ones. Returns the worst conditioning that it met."""
    n, conditioning = mean.shape[1], 1.0
    reduced, rest, own, later = scratch[0], scratch[1], scratch[2], scratch[3]
    for t in range(len(predicted_mean) - 1, -1, -1):
        transition = transitions[min(t, len(transitions) - 1)]
        state_cov = state_covs[min(t, len(state_covs) - 1)]
        gain = gains[min(t, len(gains) - 1)]
        for i in range(n):
            for j in range(n):
                gain[i, j] = dot(cov[t, i], transition[j])
        conditioning = min(conditioning, _divide(gain, predicted_cov[t], reduced, order))
        for i in range(n):
            for j in range(n):
                mean[t, i] += gain[i, j] * (mean[t + 1, j] - predicted_mean[t, j])
                rest[i, j] = i == j
                later[i, j] = 0.0
                for k in range(n):
                    rest[i, j] -= gain[i, k] * transition[k, j]
                    later[i, j] += gain[i, k] * (state_cov[k, j] + cov[t + 1, k, j])
            for j in range(n):
                own[i, j] = dot(rest[i], cov[t, j])
        for i in range(n):
            for j in range(i + 1):
                cov[t, i, j] = dot(own[i], rest[j]) + dot(later[i], gain[j])
        mirror(cov[t])
    return conditioning


@tiered(compile_time=1.0)
def pass_back(
    score: Array, information: Array, carried: Array, last_score: Array, last_information: Array
) -> None:
    """Add to each time what the later ones pass back through `carried`."""
    count, n = score.shape
    row = np.empty(n)
    for t in range(count - 1, -1, -1):
        later_score = score[t + 1] if t + 1 < count else last_score
        later = information[t + 1] if t + 1 < count else last_information
        for k in range(n):
            for j in range(n):
                row[j] = 0.0
                for i in range(n):
                    row[j] += later[k, i] * carried[t, i, j]
            for i in range(n):
                score[t, i] += carried[t, k, i] * later_score[k]
                for j in range(n):
                    information[t, i, j] += carried[t, k, i] * row[j]
