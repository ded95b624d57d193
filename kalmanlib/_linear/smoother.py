"""The backward pass of Rauch, Tung and Striebel: Spangl's (A.4), with the sign before J mended.

With J = P[t|t] F' P[t+1|t]^-, the covariance is formed as
(I - J F) P[t|t] (I - J F)' + J (Q + P[t+1|T]) J', a sum that stays positive semi-definite.
"""

from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from kalmanlib._errors import warn
from kalmanlib._input.checks import Array, read_only
from kalmanlib._linear.diffuse_smoother import after, smooth_start, start_ends
from kalmanlib._linear.engine.backward import smoother
from kalmanlib._linear.engine.runner import BLAS_FROM_DIM
from kalmanlib._linear.information import refine
from kalmanlib._linear.results import FilterResult, SmoothResult
from kalmanlib._statespace.matrices import deviations

_ILL_CONDITIONED = 1e-5


class Smoothed(NamedTuple):
    """Moments for t = 0..T, and the gains J for t = 0..T-1 if they were asked for."""

    mean: Array
    cov: Array
    gain: Array


def backward_pass(result: FilterResult, *, gains: bool = False) -> Smoothed:
    """Smooth the output of any rule, back to time 0."""
    smoothed = ordinary_pass(result, gains=gains)
    if result.model.diffuse:
        smooth_start(result, smoothed.mean[1:], smoothed.cov[1:], smoothed)
    return smoothed


def ordinary_pass(result: FilterResult, *, gains: bool = False) -> Smoothed:
    """The same, except for the times at which a diffuse start is pending."""
    model, n = result.model, result.model.state_dim
    smoothed = Smoothed(
        np.concatenate([model.initial_mean[None], result.mean]),
        np.concatenate([model.initial_cov[None], result.cov]),
        np.empty((len(result.mean) if gains else 1, n, n)),
    )
    if not model.diffuse:
        _pass_over(result, smoothed)
    elif (time := start_ends(result)) < len(result.mean):
        gain = smoothed.gain[time * gains :]
        _pass_over(after(result, time), Smoothed(smoothed.mean[time:], smoothed.cov[time:], gain))
    return smoothed


def _pass_over(result: FilterResult, smoothed: Smoothed) -> None:
    model, n = result.model, result.model.state_dim
    smooth = smoother(n >= BLAS_FROM_DIM).choose(8e-6 * (n + 1) ** 2 * len(result.mean))
    conditioning = smooth(
        model._system.transition,
        model._system.state_cov,
        read_only(result.predicted_mean),
        read_only(result.predicted_cov),
        *smoothed,
        np.empty((5, n, n)),
        np.empty(n, dtype=np.intp),
    )
    # A state that is known to many digits has corrections that are lost in its rounding.
    spread = deviations(result.predicted_cov)
    known = (spread > 0) & (spread < _ILL_CONDITIONED * np.abs(result.mean))
    if conditioning < _ILL_CONDITIONED or known.any():
        refine(result, smoothed.mean, smoothed.cov, min(conditioning, _ILL_CONDITIONED))


def smooth_result(result: FilterResult, mean: Array, cov: Array, **revised: Any) -> SmoothResult:
    """The smoothed states for t = 1..T. All else is the filter's, unless it is `revised`.

    Those at which a diffuse start is pending are filled in here, unless their `_parts` are given.
    """
    shared = {field.name for field in fields(SmoothResult)} - {"mean", "cov", "filtered"}
    same = {name: getattr(result, name) for name in shared}
    if "_parts" not in revised:
        same["_parts"] = smooth_start(result, mean, cov) if result.model.diffuse else None
    return SmoothResult(mean=mean, cov=cov, filtered=result, **same | revised)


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
