"""Simulated states and observations, drawn in R's order from R's stream."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, as_count, as_finite, as_number
from kalmanlib._statespace.matrices import multiply_rows
from kalmanlib._statespace.simulation import propagate
from kalmanlib.robkalman import _random
from kalmanlib.robkalman._layout import covariances, model_from, require_times
from kalmanlib.robkalman._quirks import scalar_covariance


def _means(name: str, value: ArrayLike, dim: int, steps: int) -> Array:
    """(steps or 1, dim) from a scalar, a vector, or dim x steps."""
    given = as_finite(name, value)
    if given.size == 1 or (given.size == dim and given.squeeze().ndim == 1):
        return np.broadcast_to(given.ravel(), (1, dim))
    if given.size == dim * steps and given.shape[-1] == steps:
        return given.reshape(dim, steps).T
    raise InputError(
        f"{name} must be a scalar, {dim} values, or {dim} x {steps} with time last; "
        f"got shape {given.shape}"
    )


def _roots(name: str, value: Any, dim: int, steps: int) -> Array:
    covs = covariances(name, value, dim).reshape(-1, dim, dim)
    require_times("the simulation", steps, len(covs) if len(covs) > 1 else None, name)
    return np.array([_random.eigen_root(cov) for cov in covs[:steps]])


def _mixture(dim: int, quirks: bool, **given: Any) -> dict[str, Any]:
    """The ideal covariance and the contaminating one, which defaults to it."""
    (name, ideal), (other_name, other) = given.items()
    ideal = scalar_covariance(name, ideal, dim, quirks)
    other = ideal if other is None else scalar_covariance(other_name, other, dim, quirks)
    return {name: ideal, other_name: other}


def _noise(
    steps: int, runs: int, dim: int, r: Any, means: dict[str, Any], covs: dict[str, Any]
) -> Array:
    """(steps, runs, dim). Each step draws its indicators, then the ideal and the other normals."""
    share = as_number("r", r, at_least=0, at_most=1)
    centres = [_means(name, value, dim, steps) for name, value in means.items()]
    roots = [_roots(name, value, dim, steps) for name, value in covs.items()]
    flips = runs if 0 < share < 1 else 0
    u = _random.uniforms(steps * (flips + 4 * runs * dim)).reshape(steps, -1)
    normals = _random.to_normals(u[:, flips:]).reshape(steps, 2, dim, runs)
    ideal, other = (centres[k][:, :, None] + roots[k] @ normals[:, k] for k in range(2))
    struck = _random.to_bernoulli(u[:, None, :flips], share) if flips else share == 1
    return np.where(struck, other, ideal).transpose(0, 2, 1)


def rcvmvnorm(
    runs: int, mi: ArrayLike, Si: ArrayLike, mc: ArrayLike, Sc: ArrayLike, r: float
) -> Array:
    """Draw from the contaminated normal (1 - r) N(mi, Si) + r N(mc, Sc).

    Parameters
    ----------
    runs : int
        The number of independent runs.
    mi, Si : vector and p x p
        The ideal mean and covariance.
    mc, Sc : vector and p x p
        Those of the contamination.
    r : float
        The probability of contamination.

    Returns
    -------
    runs x p
        A vector for one run.
    """
    dim = max(np.size(mi), np.size(mc), len(np.atleast_1d(Si)), len(np.atleast_1d(Sc)))
    draws = _noise(1, as_count("runs", runs), dim, r, {"mi": mi, "mc": mc}, {"Si": Si, "Sc": Sc})[0]
    return draws[0] if len(draws) == 1 else draws


def simulateState(
    a: ArrayLike,
    S: ArrayLike,
    F: ArrayLike,
    Qi: ArrayLike,
    mc: ArrayLike = 0,
    Qc: ArrayLike | None = None,
    runs: int = 1,
    tt: int | None = None,
    r: float = 0,
    *,
    quirks: bool = False,
) -> Array:
    """Simulate states with the noise (1 - r) N(0, Qi) + r N(mc, Qc).

    The matrices and mc may have a last axis of time.

    Parameters
    ----------
    a, S : vector and p x p
        The mean and covariance of the state at time 0.
    F, Qi : p x p
        The transition, and the covariance of the ideal noise.
    mc, Qc : vector and p x p
        The mean and covariance of the contamination. Qc defaults to Qi.
    runs : int
        The number of independent runs.
    tt : int
        The last time.
    r : float
        The probability of contamination.
    quirks : bool
        A scalar S, Qi or Qc fills its whole matrix, as in R.

    Returns
    -------
    p x runs x tt + 1
        The states at the times 0 to tt.
    """
    model = model_from(a, S, F, Qi, 1, 0, Q="Qi")
    steps, count = as_count("tt", tt), as_count("runs", runs)
    require_times("tt", steps, model.horizon)
    p = model.state_dim
    prior = covariances("S", scalar_covariance("S", S, p, quirks), p)
    covs = _mixture(p, quirks, Qi=Qi, Qc=Qc)
    starts = _random.normal_rows(count, model.initial_mean, prior)
    shocks = _noise(steps, count, p, r, {"mi": 0, "mc": mc}, covs)
    transition = model._system.transition
    paths = [propagate(transition, start, shocks[:, k]) for k, start in enumerate(starts)]
    return np.concatenate([starts[:, None], paths], axis=1).transpose(2, 0, 1)


def simulateObs(
    X: ArrayLike,
    Z: ArrayLike,
    Vi: ArrayLike,
    mc: ArrayLike = 0,
    Vc: ArrayLike | None = None,
    runs: int = 1,
    r: float = 0,
    *,
    quirks: bool = False,
) -> Array:
    """Observe the states X with the noise (1 - r) N(0, Vi) + r N(mc, Vc).

    The matrices and mc may have a last axis of time.

    Parameters
    ----------
    X : p x runs x tt + 1
        As from `simulateState`. A single path is shared by all runs.
    Z : q x p
        The observation matrix.
    Vi : q x q
        The covariance of the ideal noise.
    mc, Vc : vector and q x q
        The mean and covariance of the contamination. Vc defaults to Vi.
    runs : int
        The number of independent runs.
    r : float
        The probability of contamination.
    quirks : bool
        A scalar Vi or Vc fills its whole matrix, as in R.

    Returns
    -------
    q x runs x tt
        The observations at the times 1 to tt.
    """
    states, count = np.atleast_2d(as_finite("X", X)), as_count("runs", runs)
    states = states[:, None] if states.ndim == 2 else states
    if states.ndim != 3 or states.shape[1] not in (1, count) or states.shape[2] < 2:
        raise InputError(
            f"X must be p x runs x tt + 1, with time last and runs = {count}; "
            f"got shape {np.shape(X)}"
        )
    p, _, steps = states[:, :, 1:].shape
    noises = [as_finite(name, cov) for name, cov in (("Vi", Vi), ("Vc", Vc)) if cov is not None]
    one_row = all(cov.ndim < 2 or len(cov) == 1 for cov in noises)
    timed_Z = one_row and as_finite("Z", Z).size == steps
    model = model_from(0, 0, np.eye(p), 0, Z, Vi, timed_Z, V="Vi")
    if model.state_dim != p:
        raise InputError(f"Z must have a column for each of the {p} rows of X, got {np.shape(Z)}")
    require_times("X", steps, model.horizon)
    covs = _mixture(model.obs_dim, quirks, Vi=Vi, Vc=Vc)
    noise = _noise(steps, count, model.obs_dim, r, {"mi": 0, "mc": mc}, covs)
    signal = multiply_rows(
        model._system.window(0, steps).observation, states[:, :, 1:].transpose(1, 2, 0)
    )
    return signal.transpose(2, 0, 1) + noise.transpose(2, 1, 0)
