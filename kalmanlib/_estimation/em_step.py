"""The M-step of Shumway and Stoffer (1982): (E1) to (E3) of the manual's methods.

Both equations of the model are regressions on the state, so one routine re-estimates either.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._linear.model import LinearModel, with_arrays
from kalmanlib._linear.smoothing.rts import Smoothed, lag_one_cov
from kalmanlib._statespace.matrices import (
    covariance_root,
    generalised_inverse,
    multiply_rows,
    transposed,
)


class Equation(NamedTuple):
    """The model's keywords for the parts of its state equation, or of its observation equation."""

    matrix: str
    offset: str
    cov: str


STATE_EQUATION = Equation("transition", "state_offset", "state_cov")
OBS_EQUATION = Equation("observation", "obs_offset", "obs_cov")


class _Moments(NamedTuple):
    """Of an equation's noise and of the state that it regresses on, given the whole series."""

    noise_mean: Array  # (T, k)
    state_mean: Array  # (T, n)
    # The covariances are summed over time.
    noise_cov: Array  # (k, k)
    cross_cov: Array  # (k, n)
    state_cov: Array  # (n, n)


def maximise(
    model: LinearModel, y: Array, smoothed: Smoothed, free: Collection[str]
) -> LinearModel:
    """The model whose `free` parts maximise the expected log-likelihood of the states and y."""
    new = _new_prior(model, smoothed, free)
    if any(part in free for part in STATE_EQUATION):
        new |= _regress(model, STATE_EQUATION, _state_noise_moments(model, smoothed), free)
    if any(part in free for part in OBS_EQUATION):
        new |= _regress(model, OBS_EQUATION, _obs_noise_moments(model, y, smoothed), free)
    return with_arrays(model, new)


def _state_noise_moments(model: LinearModel, smoothed: Smoothed) -> _Moments:
    """(E2): the smoothed moments of w[t] = x[t] - F x[t-1] - c, and of x[t-1].

    `smoothed` has a row for each of the times 0 to T.
    """
    mean, cov, lagged = smoothed.mean, smoothed.cov, lag_one_cov(smoothed)
    system = model._system.window(0, len(lagged))
    transition = system.transition
    cross = lagged - transition @ cov[:-1]
    noise_cov = cov[1:] - transition @ transposed(lagged) - cross @ transposed(transition)
    return _Moments(
        noise_mean=mean[1:] - multiply_rows(transition, mean[:-1]) - system.state_offset,
        state_mean=mean[:-1],
        noise_cov=noise_cov.sum(axis=0),
        cross_cov=cross.sum(axis=0),
        state_cov=cov[:-1].sum(axis=0),
    )


def _obs_noise_moments(model: LinearModel, y: Array, smoothed: Smoothed) -> _Moments:
    """(E3): the noise of a missing component is predicted from that of the observed ones."""
    mean, cov, obs_cov = smoothed.mean[1:], smoothed.cov[1:], model.obs_cov
    system, observed = model._system.window(0, len(y)), ~np.isnan(y)
    # G, with zeros in the columns of the missing components. Only partial gaps need an inverse.
    is_complete = np.asarray(observed.all(axis=1))
    predictor = np.where(is_complete[:, None, None], np.eye(model.obs_dim), 0.0)
    is_partial = observed.any(axis=1) & ~is_complete
    patterns, which = np.unique(observed[is_partial], axis=0, return_inverse=True)
    observed_cov = np.where(patterns[:, :, None] & patterns[:, None, :], obs_cov, 0.0)
    predictor[is_partial] = (obs_cov @ generalised_inverse(observed_cov))[which.ravel()]

    residuals = y - multiply_rows(system.observation, mean) - system.obs_offset
    loading = predictor @ system.observation
    cross = -loading @ cov
    noise_cov = obs_cov - predictor @ obs_cov - cross @ transposed(loading)
    return _Moments(
        noise_mean=multiply_rows(predictor, np.where(observed, residuals, 0.0)),
        state_mean=mean,
        noise_cov=noise_cov.sum(axis=0),
        cross_cov=cross.sum(axis=0),
        state_cov=cov.sum(axis=0),
    )


def _regress(
    model: LinearModel, equation: Equation, moments: _Moments, free: Collection[str]
) -> dict[str, Array]:
    """(E1): the free parts of one equation.

    It finds the change of the matrix, so that directions which the states never visit keep theirs.
    """
    noise, states = moments.noise_mean, moments.state_mean
    projector = _projector(getattr(model, equation.cov))
    noise_center, state_center = np.zeros(noise.shape[1]), np.zeros(states.shape[1])
    if equation.offset in free:
        noise_center, state_center = projector @ noise.mean(axis=0), states.mean(axis=0)
    noise, states = noise - noise_center, states - state_center

    new = {}
    change = np.zeros_like(moments.cross_cov)
    if equation.matrix in free:
        precision = generalised_inverse(moments.state_cov + states.T @ states)
        change = projector @ (moments.cross_cov + noise.T @ states) @ precision
        new[equation.matrix] = getattr(model, equation.matrix) + change
    if equation.offset in free:
        offset_change = noise_center - change @ state_center
        new[equation.offset] = getattr(model, equation.offset) + offset_change
    if equation.cov in free:
        residuals, explained = noise - states @ change.T, change @ moments.cross_cov.T
        spread = moments.noise_cov - explained - explained.T + change @ moments.state_cov @ change.T
        new[equation.cov] = _projected((residuals.T @ residuals + spread) / len(noise), projector)
    return new


def _new_prior(model: LinearModel, smoothed: Smoothed, free: Collection[str]) -> dict[str, Array]:
    """The free parts of the prior. The mean of a diffuse state has no effect, and stays."""
    new = {}
    projector = _projector(model.initial_cov)
    deviation = smoothed.mean[0] - model.initial_mean
    if "initial_mean" in free:
        new["initial_mean"] = model.initial_mean + projector @ deviation
        deviation = np.zeros_like(deviation)
    if "initial_cov" in free:
        mean_square = smoothed.cov[0] + np.outer(deviation, deviation)
        new["initial_cov"] = _projected(mean_square, projector)
    return new


def _projector(cov: Array) -> Array:
    """A projector on the range of `cov`, which EM would leave by rounding error alone."""
    return cov @ generalised_inverse(cov)


def _projected(cov: Array, projector: Array) -> Array:
    """`cov` without its rounding error: symmetric, semi-definite, and in the projector's range."""
    root = projector @ covariance_root((cov + cov.T) / 2)
    return root @ root.T
