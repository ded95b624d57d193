"""Smoothing without inverting the prediction covariance P (Bryson and Frazier's form).

Where P is nearly singular, as in an ARMA model without noise, the backward pass magnifies
rounding by its condition number. Most rules move the mean by P H' u and lower the covariance by
P H' W H P, for some u and W. With L = I - P H' W H, the recursions

    r <- F' (H' u + L' r),    N <- F' (H' W H + L' N L) F

then give x[t|T] = x[t|t] + P[t|t] r and P[t|T] = P[t|t] - P[t|t] N P[t|t]. That difference cancels
under a vague prior instead, so it is used only at the times where it is accurate.
"""

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine.backward import passer
from kalmanlib._linear.engine.runner import BLAS_FROM_DIM
from kalmanlib._linear.results import FilterResult
from kalmanlib._statespace.matrices import conditioning, deviations, generalised_inverse, transposed

_CHUNK_NUMBERS = 10**6


def refine(result: FilterResult, mean: Array, cov: Array, to_beat: float) -> None:
    """Improve the moments for t = 0..T in place. `to_beat` is the backward pass's conditioning."""
    model, n = result.model, result.model.state_dim
    later_score, scratch, means_fit = np.zeros(n), np.zeros((3, n, n)), True
    chunk = _CHUNK_NUMBERS // (n + model.obs_dim) ** 2 + 1
    for stop in range(len(result.cov), 0, -chunk):
        times = slice(max(stop - chunk, 0), stop)
        transition = model._system.window(times.start, stop).transition
        information, score = _corrections(result, times, to_beat)
        if information is None:
            return
        kept = np.eye(n) - result.predicted_cov[times] @ information
        means_fit &= score is not None
        score = np.zeros(information.shape[:2]) if score is None else score
        score = np.ascontiguousarray((score[:, None] @ transition)[:, 0])
        information = transposed(transition) @ information @ transition
        pass_back = passer(n >= BLAS_FROM_DIM).choose(3e-6 * (n + 1) ** 2 * len(score))
        pass_back(score, information, kept @ transition, later_score, scratch)

        start_mean = _earlier(result.mean, model.initial_mean, times)
        start_cov = _earlier(result.cov, model.initial_cov, times)
        refined = start_cov - start_cov @ information @ start_cov
        size = np.abs(start_cov)
        cancelled = np.einsum("tij,tji->ti", size @ np.abs(information), size)
        accurate = (cancelled <= 1e6 * np.einsum("tii->ti", refined)).all(axis=1)
        cov[times][accurate] = (refined + transposed(refined))[accurate] / 2
        if means_fit:
            moved = start_mean + np.einsum("tij,tj->ti", start_cov, score)
            mean[times][accurate] = moved[accurate]


def _corrections(
    result: FilterResult, times: slice, to_beat: float
) -> tuple[Array | None, Array | None]:
    """H' W H and H' u at each time; None if the rule's output does not determine them well."""
    system = result.model._system.window(times.start, times.stop)
    predicted, innovation = result.predicted_cov[times], result.innovation[times]
    lowered = predicted - result.cov[times]
    shift = (result.mean[times] - result.predicted_mean[times])[..., None]
    seen, spread = ~np.isnan(innovation)[..., None], deviations(predicted)[..., None]
    observation, weight = system.observation * seen, result.weight[times, None, None]
    signal = observation @ predicted @ transposed(observation)

    def wrong(explained: Array, actual: Array, allowed: Array) -> Array:
        return (np.abs(explained - actual) > allowed).any(axis=(1, 2), keepdims=True)

    def wrong_cov(information: Array, tolerance: float) -> Array:
        explained = predicted @ information @ predicted
        return wrong(explained, lowered, tolerance * spread * transposed(spread))

    def wrong_mean(score: Array) -> Array:
        allowed = 1e-9 * spread + 1e-12 * np.abs(result.mean[times, :, None])
        return wrong(predicted @ score, shift, allowed)

    # Usually W and u are the classical ones, or those times the weight.
    noise = system.obs_cov * (seen & transposed(seen))
    back = transposed(observation) @ generalised_inverse(signal + noise)
    information = back @ observation
    score = weight * back @ np.nan_to_num(innovation)[..., None]
    other_cov, other_mean = wrong_cov(information, 1e-11), wrong_mean(score)
    if other_cov.any():
        information = np.where(other_cov, weight, 1) * information
        other_cov = wrong_cov(information, 1e-11)
    if not other_cov.any() and not other_mean.any():
        return information, score[..., 0]

    # Otherwise solve for them, which needs a well-conditioned H P H'.
    back = transposed(observation) @ generalised_inverse(signal) @ observation
    information = np.where(other_cov, back @ lowered @ back, information)
    score = np.where(other_mean, back @ shift, score)
    if wrong_cov(information, 1e-9).any() or conditioning(signal[other_cov.ravel()]) < to_beat:
        return None, None
    # The backward pass loses fewer digits in the means, so they must clear a higher bar.
    fits = not wrong_mean(score).any() and conditioning(signal[other_mean.ravel()]) > 1e-4
    return information, score[..., 0] if fits else None


def _earlier(filtered: Array, initial: Array, times: slice) -> Array:
    first = filtered[times.start - 1] if times.start else initial
    return np.concatenate([first[None], filtered[times][:-1]])
