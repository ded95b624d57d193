"""Simulated states, observations and ARMA series, drawn in R's order from R's stream."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._errors import InputError, warn
from kalmanlib._input.checks import Array, as_count, as_finite, as_number
from kalmanlib._statespace.matrices import multiply_rows
from kalmanlib._statespace.simulation import propagate
from kalmanlib.robkalman import _random
from kalmanlib.robkalman._layout import covariances, model_from, require_times, series
from kalmanlib.robkalman._quirks import scalar_covariance
from kalmanlib.robkalman._random import MAX_DRAWS, rnorm

# As in R, the burn-in of an ARMA series lasts until its start has decayed by exp(-6).
_BURN_IN_LOG_DECAY = -6
# A root that is this close to the unit circle is on it, but for rounding.
_UNIT_ROOT_TOLERANCE = 1e-12
# More would fill the memory, or overflow.
_MAX_BURN_IN, _MAX_DIFFERENCES = 10**8, 100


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
    """MASS's square root of a covariance, at each time if it varies."""
    covs = covariances(name, value, dim).reshape(-1, dim, dim)
    require_times("the simulation", steps, len(covs) if len(covs) > 1 else None, name)
    return np.array([_random.eigen_root(cov) for cov in covs[:steps]])


def _mixture(dim: int, quirks: bool, **given: Any) -> dict[str, Any]:
    """The two `given` covariances by name: the ideal, and the contaminating, by default alike."""
    (name, ideal), (other_name, other) = given.items()
    ideal = scalar_covariance(name, ideal, dim, quirks)
    other = ideal if other is None else scalar_covariance(other_name, other, dim, quirks)
    return {name: ideal, other_name: other}


def _noise(
    steps: int, runs: int, dim: int, r: Any, means: dict[str, Any], covs: dict[str, Any]
) -> Array:
    """Contaminated normal noise, of shape (steps, runs, dim).

    As in R, each step draws its indicators of contamination, then the ideal normals, and then the
    contaminating ones. A normal takes two uniforms.
    """
    share = as_number("r", r, at_least=0, at_most=1)
    centres = [_means(name, value, dim, steps) for name, value in means.items()]
    roots = [_roots(name, value, dim, steps) for name, value in covs.items()]
    indicators = runs if 0 < share < 1 else 0
    u = _random.uniforms(steps * (indicators + 4 * runs * dim)).reshape(steps, -1)
    normals = _random.to_normals(u[:, indicators:]).reshape(steps, 2, dim, runs)
    ideal, other = (centres[k][:, :, None] + roots[k] @ normals[:, k] for k in range(2))
    is_contaminated = (
        _random.to_bernoulli(u[:, None, :indicators], share) if indicators else share == 1
    )
    return np.where(is_contaminated, other, ideal).transpose(0, 2, 1)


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


def arima_sim(
    model: Mapping[str, Any],
    n: int,
    innov: ArrayLike | Callable[[int], ArrayLike] | None = None,
    n_start: int | None = None,
    sd: ArrayLike = 1,
) -> Array:
    """Simulate an ARMA process, as R's ``arima.sim`` does.

    Parameters
    ----------
    model : dict
        The coefficients "ar" and "ma"; either may be left out. With "order" (p, d, q), the series
        is summed d times from zeros, and has n + d values.
    n : int
        The number of values.
    innov : vector or callable, optional
        The n innovations after the burn-in, by default normal with deviation sd. A function of n is
        called after the burn-in has been drawn, which is when R evaluates an inline expression.
    n_start : int, optional
        The length of the burn-in, which has normal innovations. By default long enough for the
        start to have decayed by a factor exp(-6).
    sd : float
        The standard deviation of the normal innovations.

    Returns
    -------
    vector
        The series.

    Examples
    --------
    >>> from kalmanlib.robkalman import set_seed
    >>> set_seed(101)
    >>> arima_sim({"ar": 0.78}, 3).round(4)  # as in R
    array([-1.3731, -1.1904, -0.4613])
    """
    from scipy.signal import lfilter  # slow to import

    ar, ma, differences = _arima_coefficients(model)
    count = as_count("n", n, at_most=MAX_DRAWS)
    lags = len(ar) + len(ma)
    decay = np.abs(np.roots([1, *-ar])).max(initial=0)  # 1 / the smallest root's modulus
    if decay >= 1 - _UNIT_ROOT_TOLERANCE:
        raise InputError(f"model['ar'] must be stationary, but has a root of size {1 / decay:.6g}")
    if n_start is None:
        n_start = lags + (math.ceil(_BURN_IN_LOG_DECAY / math.log(decay)) if decay else 0)
    burn_in = as_count("n_start", n_start, at_least=lags, at_most=_MAX_BURN_IN)

    start = rnorm(burn_in, 0, sd)
    if innov is None:
        innov = rnorm(count, 0, sd)
    given = as_finite("innov", series("innov", innov(count) if callable(innov) else innov))
    if len(given) < count:
        raise InputError(f"innov must have n = {count} values, got {len(given)}")
    averaged = lfilter([1, *ma], 1, np.concatenate([start, given[:count]]))
    averaged[: len(ma)] = 0
    x = lfilter([1], [1, *-ar], averaged)[burn_in:]
    for _ in range(differences):
        x = np.cumsum(np.append(0, x))
    return x


def _arima_coefficients(model: Mapping[str, Any]) -> tuple[Array, Array, int]:
    """The AR and MA coefficients of R's list `model`, and the order of differencing."""
    if not isinstance(model, Mapping):
        raise InputError(f"model must be a dict such as {{'ar': [0.5]}}, got {model!r}")
    if unused := [repr(key) for key in model if key not in ("ar", "ma", "order")]:
        warn(f"arima_sim reads 'ar', 'ma' and 'order' of model, and ignores {', '.join(unused)}")
    ar, ma, order = (
        as_finite(f"model[{key!r}]", [] if model.get(key) is None else model[key]).ravel()
        for key in ("ar", "ma", "order")
    )
    if not order.size:
        return ar, ma, 0
    if len(order) != 3 or (order[0], order[2]) != (len(ar), len(ma)):
        raise InputError(
            f"model['order'] must be ({len(ar)}, d, {len(ma)}) for these coefficients, "
            f"got {model['order']}"
        )
    return ar, ma, as_count("d in model['order']", order[1], at_least=0, at_most=_MAX_DIFFERENCES)
