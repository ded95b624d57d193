"""The backward pass of Rauch, Tung and Striebel: Spangl's (A.4), with the sign before J mended.

With J = P[t|t] F' P[t+1|t]^-, the covariance is formed as
(I - J F) P[t|t] (I - J F)' + J (Q + P[t+1|T]) J', a sum that stays positive semi-definite.
"""

from typing import NamedTuple

import numpy as np

from kalmanlib._checks import Array, read_only
from kalmanlib._errors import warn
from kalmanlib._jit import kernel
from kalmanlib._linear.information import refine
from kalmanlib._linear.primitives import inline
from kalmanlib._linear.results import FilterResult, SmoothResult
from kalmanlib._linear.steps import dot, mirror
from kalmanlib._matrices import RANK_TOLERANCE, TINY_VARIANCE, deviations

_ILL_CONDITIONED = 1e-5


class Smoothed(NamedTuple):
    """Moments for t = 0..T, and the gains J for t = 0..T-1 if they were asked for."""

    mean: Array
    cov: Array
    gain: Array


def backward_pass(result: FilterResult, *, gains: bool = False) -> Smoothed:
    """Smooth the output of any rule, back to time 0."""
    model, n = result.model, result.model.state_dim
    smoothed = Smoothed(
        np.concatenate([model.initial_mean[None], result.mean]),
        np.concatenate([model.initial_cov[None], result.cov]),
        np.empty((len(result.mean) if gains else 1, n, n)),
    )
    conditioning = _smooth(
        model._system.transition,
        model._system.state_cov,
        read_only(result.predicted_mean),
        read_only(result.predicted_cov),
        *smoothed,
        np.empty((4, n, n)),
        np.empty(n, dtype=np.intp),
    )
    # A state that is known to many digits has corrections that are lost in its rounding.
    spread = deviations(result.predicted_cov)
    known = (spread > 0) & (spread < _ILL_CONDITIONED * np.abs(result.mean))
    if conditioning < _ILL_CONDITIONED or known.any():
        refine(result, smoothed.mean, smoothed.cov, min(conditioning, _ILL_CONDITIONED))
    return smoothed


def smooth_result(result: FilterResult) -> SmoothResult:
    """The smoothed states for t = 1..T."""
    mean, cov, _ = backward_pass(result)
    return SmoothResult(
        mean=mean[1:],
        cov=cov[1:],
        weight=result.weight,
        flagged=result.flagged,
        loglik=result.loglik,
        index=result.index,
        model=result.model,
        filtered=result,
        _y=result._y,
        _names=result._names,
        _states=result._states,
    )


def warn_if_magnified(result: SmoothResult) -> None:
    """The backward pass takes every correction for a classical one, and can blow others up."""
    filtered = result.filtered
    largest = np.abs(filtered.mean - filtered.predicted_mean).max(axis=0)
    wild = (np.abs(result.mean - filtered.mean) > 10 * (largest + deviations(filtered.cov))).any(1)
    if wild.any():
        warn(
            f"the smoothed states are unreliable, from t = {wild.argmax() + 1} on: with little or "
            "no state noise, the backward pass magnifies this rule's corrections; use its filter"
        )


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


@kernel(_nrt=False)
def _smooth(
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
