"""The backward pass of Rauch, Tung and Striebel: Spangl's (A.4), with the sign before J mended.

With the gain J = P[t|t] F' P[t+1|t]^-, the covariance is formed as
(I - J F) P[t|t] (I - J F)' + J (Q + P[t+1|T]) J', a sum that stays positive semi-definite.
`information` takes over where P[t+1|t] is nearly singular, and `diffuse` in a diffuse phase.
"""

from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from kalmanlib._errors import warn
from kalmanlib._input.checks import Array, read_only
from kalmanlib._linear.engine.runner import BLAS_FROM_DIM
from kalmanlib._linear.results import FilterResult, SmoothResult
from kalmanlib._linear.smoothing.backward import RTS_SCRATCH, rts_loop
from kalmanlib._linear.smoothing.diffuse import (
    first_ordinary_time,
    rows_after,
    smooth_diffuse_phase,
)
from kalmanlib._linear.smoothing.information import one_step_earlier, refine
from kalmanlib._statespace.matrices import deviations, transposed

# The pass loses twice as many digits as this conditioning has zeros, so it needs help below it.
_ILL_CONDITIONED = 1e-5
# A smoother that moves a state by this many times the filter's largest correction has diverged.
_DIVERGED = 10
# What the interpreter takes for each entry of a covariance at each time.
_SECONDS_PER_ENTRY = 8e-6


class Smoothed(NamedTuple):
    """Moments for t = 0..T, and the gains J for t = 0..T-1 if they were asked for."""

    mean: Array
    cov: Array
    gain: Array


def backward_pass(result: FilterResult, *, gains: bool = False) -> Smoothed:
    """Smooth the output of any rule, back to time 0."""
    smoothed = ordinary_pass(result, gains=gains)
    if result.model.diffuse:
        smooth_diffuse_phase(result, smoothed.mean[1:], smoothed.cov[1:], smoothed)
    return smoothed


def lag_one_cov(smoothed: Smoothed) -> Array:
    """Cov(x[t], x[t-1]) = P[t|T] J[t-1]' for t = 1..T; NaN for a state of infinite variance."""
    is_known = np.isfinite(deviations(smoothed.cov))
    later_cov = np.where(is_known[1:, :, None], smoothed.cov[1:], 0.0)
    is_defined = is_known[1:, :, None] & is_known[:-1, None, :]
    return np.where(is_defined, later_cov @ transposed(smoothed.gain), np.nan)


def ordinary_pass(result: FilterResult, *, gains: bool = False) -> Smoothed:
    """Smooth the times after any diffuse phase. Those within it keep the filter's moments."""
    model, n = result.model, result.model.state_dim
    smoothed = Smoothed(
        mean=np.concatenate([model.initial_mean[None], result.mean]),
        cov=np.concatenate([model.initial_cov[None], result.cov]),
        gain=np.empty((len(result.mean) if gains else 1, n, n)),
    )
    if not model.diffuse:
        _smooth_in_place(result, smoothed)
    elif (time := first_ordinary_time(result)) < len(result.mean):
        gain = smoothed.gain[time:] if gains else smoothed.gain
        later = Smoothed(smoothed.mean[time:], smoothed.cov[time:], gain)
        _smooth_in_place(rows_after(result, time), later)
    return smoothed


def _smooth_in_place(result: FilterResult, smoothed: Smoothed) -> None:
    """Turn the filtered moments in `smoothed`, for t = 0..T, into smoothed ones."""
    conditioning = _step_back_over(result, smoothed, slice(0, len(result.mean)))
    # A state that is known to many digits has corrections that are lost in its rounding.
    predicted_sd = deviations(result.predicted_cov)
    nearly_known = (predicted_sd > 0) & (predicted_sd < _ILL_CONDITIONED * np.abs(result.mean))
    if conditioning >= _ILL_CONDITIONED and not nearly_known.any():
        return
    refined = refine(result, smoothed.mean, smoothed.cov, min(conditioning, _ILL_CONDITIONED))
    if not refined.any():
        return
    # The other times have inherited the errors of later ones, so step back to them again.
    edges = np.flatnonzero(np.diff(refined, prepend=True, append=True))
    for first, stop in edges.reshape(-1, 2):
        times = slice(first, stop)
        smoothed.mean[times] = one_step_earlier(result.mean, result.model.initial_mean, times)
        smoothed.cov[times] = one_step_earlier(result.cov, result.model.initial_cov, times)
        _step_back_over(result, smoothed, times)


def _step_back_over(result: FilterResult, smoothed: Smoothed, times: slice) -> float:
    """Smooth these times, given the smoothed moments of the next. Returns the conditioning."""
    n, system = result.model.state_dim, result.model._system.window(times.start, times.stop)
    seconds = _SECONDS_PER_ENTRY * (n + 1) ** 2 * (times.stop - times.start)
    smooth = rts_loop(n >= BLAS_FROM_DIM).choose(seconds)
    with_next = slice(times.start, times.stop + 1)
    return smooth(
        system.transition,
        system.state_cov,
        read_only(result.predicted_mean[times]),
        read_only(result.predicted_cov[times]),
        smoothed.mean[with_next],
        smoothed.cov[with_next],
        smoothed.gain[times] if len(smoothed.gain) > 1 else smoothed.gain,
        np.empty((RTS_SCRATCH, n, n)),
        np.empty(n, dtype=np.intp),
    )


def smooth_result(result: FilterResult, mean: Array, cov: Array, **revised: Any) -> SmoothResult:
    """The smoothed states for t = 1..T. All other fields are the filter's, unless `revised`.

    The times of a diffuse phase are smoothed here, unless their `_parts` are given.
    """
    shared = {field.name for field in fields(SmoothResult)} - {"mean", "cov", "filtered"}
    inherited = {name: getattr(result, name) for name in shared}
    if "_parts" not in revised:
        is_diffuse = bool(result.model.diffuse)
        inherited["_parts"] = smooth_diffuse_phase(result, mean, cov) if is_diffuse else None
    return SmoothResult(mean=mean, cov=cov, filtered=result, **inherited | revised)


def warn_if_magnified(result: SmoothResult, least_move: Array | float = 0.0) -> None:
    """Warn if the pass, which takes every correction for a classical one, has blown one up.

    A smoother that can rightly move a state by more than any correction gives that `least_move`.
    """
    filtered = result.filtered
    largest_correction = np.abs(filtered.mean - filtered.predicted_mean).max(axis=0)
    limit = _DIVERGED * (np.maximum(largest_correction, least_move) + deviations(filtered.cov))
    diverged = (np.abs(result.mean - filtered.mean) > limit).any(axis=1)
    if diverged.any():
        warn(
            f"the smoothed states are unreliable, from t = {diverged.argmax() + 1} on: with little "
            "or no noise in the states or the observations, the backward pass magnifies this "
            "rule's corrections; use its filter"
        )
