"""Smoothing without inverting the prediction covariance P (Bryson and Frazier's form).

Where P is nearly singular, as in an ARMA model without noise, the backward pass magnifies
rounding by its condition number. Most rules move the mean by P H' u and lower the covariance by
P H' W H P, for some u and W. With L = I - P H' W H, the recursions for the score r and the
information N,

    r <- F' (H' u + L' r),    N <- F' (H' W H + L' N L) F,

then give x[t|T] = x[t|t] + P[t|t] r and P[t|T] = P[t|t] - P[t|t] N P[t|t]. That difference cancels
under a vague prior instead, so it is used only at the times where it is accurate. The backward pass
then takes the other times, from these.
"""

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine.runner import BLAS_FROM_DIM
from kalmanlib._linear.results import FilterResult
from kalmanlib._linear.smoothing.backward import INFORMATION_SCRATCH, information_loop
from kalmanlib._statespace.matrices import conditioning, deviations, generalised_inverse, transposed

# The times are taken in stretches whose arrays have about this many numbers.
_NUMBERS_AT_ONCE = 10**6
# P N P may be this many times the smoothed variance. The error grows with the square of that
# factor, since P enters twice, so this leaves about eight digits.
_MOST_CANCELLATION = 1e4
# How closely W and u must reproduce the filter's output, in predicted standard deviations: a guess
# at W, a W that was solved for, and u. A mean also has a rounding error in proportion to its size.
_GUESSED_COV_TOLERANCE = 1e-11
_SOLVED_COV_TOLERANCE = 1e-9
_MEAN_TOLERANCE = 1e-9
_MEAN_ROUNDING = 1e-12
# The backward pass loses few digits in the means, so solving for u needs this conditioning.
_MEAN_CONDITIONING = 1e-4
# What the interpreter takes for each entry of a covariance at each time.
_SECONDS_PER_ENTRY = 3e-6


def refine(result: FilterResult, mean: Array, cov: Array, rts_conditioning: float) -> Array:
    """Improve the smoothed moments for t = 0..T in place, where this form is the more accurate.

    Returns which of the times before T those were.
    """
    is_refined = np.zeros(len(result.cov), dtype=bool)
    model, n = result.model, result.model.state_dim
    later_score, later_information = np.zeros(n), np.zeros((n, n))
    scratch = np.empty((INFORMATION_SCRATCH, n, n))
    # Exact sensors can make a smoothed variance 0. Its error is then judged on this scale.
    least_predicted_variances = np.einsum("tii->ti", result.predicted_cov).min(axis=0)
    refines_means = True
    stretch = _NUMBERS_AT_ONCE // (n + model.obs_dim) ** 2 + 1
    for stop in range(len(result.cov), 0, -stretch):
        times = slice(max(stop - stretch, 0), stop)
        information, score = _information_and_score(result, times, rts_conditioning)
        if information is None:
            break
        if score is None:
            refines_means = False
            score = np.zeros((len(information), n))
        transition = model._system.window(times.start, stop).transition
        error_transition = (np.eye(n) - result.predicted_cov[times] @ information) @ transition
        score = np.ascontiguousarray((score[:, None] @ transition)[:, 0])
        information = transposed(transition) @ information @ transition
        seconds = _SECONDS_PER_ENTRY * (n + 1) ** 2 * len(score)
        accumulate = information_loop(n >= BLAS_FROM_DIM).choose(seconds)
        accumulate(score, information, error_transition, later_score, later_information, scratch)

        filtered_mean = one_step_earlier(result.mean, model.initial_mean, times)
        filtered_cov = one_step_earlier(result.cov, model.initial_cov, times)
        refined = filtered_cov - filtered_cov @ information @ filtered_cov
        size = np.abs(filtered_cov)
        subtracted = np.einsum("tij,tji->ti", size @ np.abs(information), size)
        variances = np.maximum(np.einsum("tii->ti", refined), least_predicted_variances)
        accurate = (subtracted <= _MOST_CANCELLATION * variances).all(axis=1)
        cov[times][accurate] = (refined + transposed(refined))[accurate] / 2
        if refines_means:
            moved = filtered_mean + np.einsum("tij,tj->ti", filtered_cov, score)
            mean[times][accurate] = moved[accurate]
        is_refined[times] = accurate
    return is_refined


def _information_and_score(
    result: FilterResult, times: slice, rts_conditioning: float
) -> tuple[Array | None, Array | None]:
    """H' W H and H' u at these times; None for one that the rule's output does not determine."""
    system = result.model._system.window(times.start, times.stop)
    predicted, innovation = result.predicted_cov[times], result.innovation[times]
    cov_reduction = predicted - result.cov[times]
    shift = (result.mean[times] - result.predicted_mean[times])[..., None]
    predicted_sd = deviations(predicted)[..., None]
    observed = ~np.isnan(innovation)[..., None]
    observation = np.where(observed, system.observation, 0.0)
    obs_cov = np.where(observed & transposed(observed), system.obs_cov, 0.0)
    signal_cov = observation @ predicted @ transposed(observation)

    def misses_cov(information: Array, tolerance: float) -> Array:
        error = np.abs(predicted @ information @ predicted - cov_reduction)
        allowed = tolerance * predicted_sd * transposed(predicted_sd)
        return (error > allowed).any(axis=(1, 2), keepdims=True)

    def misses_mean(score: Array) -> Array:
        size = np.abs(result.mean[times, :, None])
        allowed = _MEAN_TOLERANCE * predicted_sd + _MEAN_ROUNDING * size
        return (np.abs(predicted @ score - shift) > allowed).any(axis=(1, 2), keepdims=True)

    # Usually u is the classical one times the rule's weight, and W is classical or weighted too.
    weight = result.weight[times, None, None]
    weighted_rows = transposed(observation) @ generalised_inverse(signal_cov + obs_cov)
    score = weight * weighted_rows @ np.nan_to_num(innovation)[..., None]
    information = weighted_rows @ observation
    cov_is_off, mean_is_off = misses_cov(information, _GUESSED_COV_TOLERANCE), misses_mean(score)
    if cov_is_off.any():
        information = np.where(cov_is_off, weight, 1) * information
        cov_is_off = misses_cov(information, _GUESSED_COV_TOLERANCE)
    if not cov_is_off.any() and not mean_is_off.any():
        return information, score[..., 0]

    # Otherwise solve for them, which needs a well-conditioned H P H'.
    precision = transposed(observation) @ generalised_inverse(signal_cov) @ observation
    information = np.where(cov_is_off, precision @ cov_reduction @ precision, information)
    score = np.where(mean_is_off, precision @ shift, score)
    if (
        misses_cov(information, _SOLVED_COV_TOLERANCE).any()
        or conditioning(signal_cov[cov_is_off.ravel()]) < rts_conditioning
    ):
        return None, None
    if (
        misses_mean(score).any()
        or conditioning(signal_cov[mean_is_off.ravel()]) <= _MEAN_CONDITIONING
    ):
        return information, None
    return information, score[..., 0]


def one_step_earlier(filtered: Array, initial: Array, times: slice) -> Array:
    """The filtered moments just before these rows, with the prior before the first."""
    first = filtered[times.start - 1] if times.start else initial
    return np.concatenate([first[None], filtered[times][:-1]])
