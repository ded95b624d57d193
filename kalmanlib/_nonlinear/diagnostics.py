"""How robust and how accurate is a filter? (Calvet, Czellar and Ronchetti, sections 1, 2, 4.)"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, as_covariance, as_finite, as_floats, as_number
from kalmanlib._nonlinear.densities.base import Density, DensityArguments, as_covariances, as_points
from kalmanlib._nonlinear.densities.standard import as_density
from kalmanlib._nonlinear.filters.resampling import as_weights
from kalmanlib._statespace.differences import DOUBLE_EPSILON

# Of a central difference, relative to the scale on which the log density changes.
_DIFFERENCE_STEP = 1e-6
# The relative error that is allowed for those differences when they are compared with c.
_SLACK = 1e-5
# Both hold for double precision. `_coarsening` adapts them to a density that has less.
# Condition (2.3) is searched in this many directions, from 0.01 to 1e8 standard deviations.
_DIRECTIONS = 64
_RADII_PER_DECADE = 120
_RADII = np.geomspace(1e-2, 1e8, 10 * _RADII_PER_DECADE + 1)
# Its left side counts as unbounded if it grows by this factor over the last decade.
_UNBOUNDED_GROWTH = 1.01


class RobustnessCheck(NamedTuple):
    """The left side of condition (2.3), searched over y."""

    supremum: float
    """The largest value; infinity if it was still growing 10^8 standard deviations out."""
    at: Array
    """(p,): where the largest value was found."""
    holds: bool
    """Is the supremum finite, and at most `c` if that was given?"""


class PredictiveMixture(NamedTuple):
    """K possible states before an observation: its moments in each, and their probabilities."""

    mean: Array
    cov: Array
    probabilities: Array

    @property
    def center(self) -> Array:
        """The predicted mean of the observation, the paper's mu_t."""
        return self.probabilities @ self.mean


def as_predictive_mixture(
    mean: ArrayLike, cov: ArrayLike, probabilities: Any
) -> tuple[PredictiveMixture, bool]:
    """Check a predicted distribution; also tell whether observations are vectors."""
    covs, vectors = as_covariances(cov, None)
    dim = covs.shape[-1]
    means = as_points("mean", mean, dim, vectors)
    weights = np.ones(1) if probabilities is None else as_weights("probabilities", probabilities)
    shapes = {means.shape[:-1], covs.shape[:-2], weights.shape} - {(), (1,)}
    if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
        raise InputError(
            "mean, cov and probabilities must have one entry per state, got shapes "
            f"{np.shape(mean)}, {np.shape(cov)} and {np.shape(probabilities)}"
        )
    shape = shapes.pop() if shapes else (1,)
    weights = np.broadcast_to(weights, shape)
    means, covs = np.broadcast_to(means, (*shape, dim)), np.broadcast_to(covs, (*shape, dim, dim))
    kept = weights > 0
    return PredictiveMixture(means[kept], covs[kept], weights[kept] / weights.sum()), vectors


def impact_function(
    density: Density,
    y: ArrayLike,
    disturbance: ArrayLike,
    *,
    mean: ArrayLike = 0.0,
    cov: ArrayLike = 1.0,
    probabilities: ArrayLike | None = None,
) -> Any:
    """How much a `disturbance` of `y` moves the filtering distribution: (2.2), Proposition 1.

    Parameters
    ----------
    density : Gaussian, RobustGaussian or another density
        The observation density to assess.
    y, disturbance : (...) or (..., p)
        The clean observation, and what is added to it.
    mean, cov : (K,) and (K,), or (K, p) and (K, p, p)
        Of the observation, in each of K states or particles. One value may serve all.
    probabilities : (K,), optional
        Of the states before `y` is seen; equal by default.

    Returns
    -------
    ndarray
        The impact at each y.

    Examples
    --------
    >>> import kalmanlib as kl
    >>> impact_function(kl.Gaussian(), [10, 100], 1, cov=[1, 4]).round(2).tolist()
    [3.75, 37.5]
    """
    density = as_density(density)
    prediction, vectors = as_predictive_mixture(mean, cov, probabilities)
    means, covs, prior = prediction
    points = as_points("y", y, covs.shape[-1], vectors)[..., None, :]
    shift = as_points("disturbance", disturbance, covs.shape[-1], vectors)
    try:
        np.broadcast_shapes(shift.shape[:-1], points.shape[:-2])
    except ValueError:
        raise InputError(
            f"disturbance must broadcast against y, got shape {np.shape(disturbance)}"
        ) from None
    logs = density._evaluate(points, means, covs, prediction.center) + np.log(prior)
    scores = _score(density, points, means, covs, prediction.center)
    if not np.isfinite(scores).all():
        raise InputError("y lies where the density is zero, so the impact is undefined")
    posterior = np.exp(logs - logs.max(axis=-1, keepdims=True))
    change = posterior / posterior.sum(axis=-1, keepdims=True) - prior
    return ((change[..., None] * scores).sum(axis=-2) * shift).sum(axis=-1)[()]


def check_robustness(
    density: Density,
    *,
    mean: ArrayLike = 0.0,
    cov: ArrayLike = 1.0,
    center: ArrayLike | None = None,
    c: float | None = None,
) -> RobustnessCheck:
    """Test condition (2.3), ``|d log f / dy| |y - center| <= c``, for one `mean` and `cov`.

    The gradient is numerical, and is searched along rays from the mean and from the center: a
    failure is certain, a pass is evidence.

    Parameters
    ----------
    density : Gaussian, RobustGaussian or another density
        The observation density to assess.
    mean, cov : scalars, or (p,) and (p, p)
        Of the observation, given the state.
    center : like `mean`, optional
        The paper's mu_t; by default the mean.
    c : float, optional
        The bound to test. Without it, any finite bound passes.

    Returns
    -------
    RobustnessCheck
        The largest left side, where it was found, and whether the condition holds.

    Examples
    --------
    >>> import kalmanlib as kl
    >>> check_robustness(kl.Gaussian()).holds
    False
    >>> round(check_robustness(kl.StudentT(4)).supremum, 4)
    5.0
    """
    density = as_density(density)
    limit = math.inf if c is None else as_number("c", c, above=0, infinite=True)
    (means, covs, _), vectors = as_predictive_mixture(mean, cov, None)
    dim = covs.shape[-1]
    middle = means[0] if center is None else as_points("center", center, dim, vectors)
    if len(means) != 1 or middle.size != dim:
        raise InputError("mean, cov and center must describe one state; give cov as a matrix")
    middle = middle.reshape(dim)
    offsets = _RADII[:, None, None] * (directions(dim, _DIRECTIONS) @ np.linalg.cholesky(covs[0]).T)
    points = np.concatenate([means[0] + offsets, middle + offsets], axis=1)
    size = np.linalg.norm(_score(density, points, means[0], covs[0], middle), axis=-1)
    products = np.nan_to_num(size, nan=np.inf, posinf=np.inf) * np.linalg.norm(
        points - middle, axis=-1
    )
    growing = products[-1].max() > _UNBOUNDED_GROWTH * products[:-_RADII_PER_DECADE].max()
    supremum = math.inf if growing else float(products.max())
    slack = _SLACK * _coarsening(_precision(density, means, covs, middle))
    holds = math.isfinite(supremum) and supremum <= limit * (1 + slack)
    return RobustnessCheck(supremum, points.reshape(-1, dim)[products.argmax()], holds)


def directions(dim: int, count: int) -> Array:
    """Unit vectors spread over the sphere, with their opposites; evenly up to two dimensions."""
    if dim == 1:
        return np.array([[1.0], [-1.0]])
    if dim == 2:
        angles = np.arange(count) * 2 * np.pi / count
        return np.c_[np.cos(angles), np.sin(angles)]
    draws = np.random.default_rng(0).standard_normal((count // 2, dim))
    return np.r_[draws, -draws] / np.tile(np.linalg.norm(draws, axis=1), 2)[:, None]


def _precision(density: Density, mean: Array, cov: Array, center: Array) -> float:
    """The machine epsilon of the density's values, as seen at the mean of the first state."""
    dim = cov.shape[-1]
    first_mean = mean.reshape(-1, dim)[:1]
    first_cov = cov.reshape(-1, dim, dim)[:1]
    return density._precision(DensityArguments(first_mean, first_mean, first_cov, center[None]))


def _coarsening(precision: float) -> float:
    """How much longer than in double precision the best step of a central difference is.

    The truncation error grows as step^2 and the rounding error as precision / step.
    """
    return (precision / DOUBLE_EPSILON) ** (1 / 3)


def _score(density: Density, y: Array, mean: Array, cov: Array, center: Array) -> Array:
    """The gradient in y by central differences, with steps that grow with the distance."""
    sd = np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1))
    nearest = np.minimum(*((np.abs(y - z) / sd).max(axis=-1) for z in (mean, center)))
    precision = _precision(density, mean, cov, center)
    steps = _DIFFERENCE_STEP * _coarsening(precision) * sd * np.maximum(nearest, 1)[..., None]
    # A function may round y to its own precision. Points that have no more digits lose nothing.
    spacing = precision * 2 ** np.ceil(np.log2(np.abs(y) + steps))
    steps = np.maximum(steps, spacing)
    slopes = []
    for j, axis in enumerate(np.eye(cov.shape[-1])):
        ahead, behind = y + steps * axis, y - steps * axis
        if precision > DOUBLE_EPSILON:
            ahead, behind = (np.round(z / spacing) * spacing for z in (ahead, behind))
        high, low = (density._evaluate(z, mean, cov, center) for z in (ahead, behind))
        with np.errstate(invalid="ignore"):
            slopes.append((high - low) / (ahead - behind)[..., j])
    return np.stack(slopes, axis=-1)


def effective_sample_size(weights: ArrayLike) -> Any:
    """The number of equally weighted particles that would be as informative: (4.16).

    Parameters
    ----------
    weights : (..., N)
        They need not sum to 1.

    Returns
    -------
    float or ndarray
        Between 1 and N, for each set of weights.

    Examples
    --------
    >>> float(effective_sample_size([2, 2, 0]))
    2.0
    """
    return 1 / (as_weights("weights", weights) ** 2).sum(axis=-1)


def kl_divergence(probabilities: ArrayLike, exact: ArrayLike, *, log: bool = False) -> Any:
    """The accuracy (1.3) of distributions on the last axis: the sum of p log(p / exact).

    Parameters
    ----------
    probabilities, exact : (..., d)
        The distribution p, and the one that it should have been.
    log : bool
        Both are logarithms. Pass two results' `log_probabilities` that way: an `exact` probability
        that has underflowed to 0 would make the divergence infinite.

    Returns
    -------
    float or ndarray
        One divergence for each distribution.

    Examples
    --------
    >>> round(float(kl_divergence([1, 0], [0.5, 0.5])), 4)
    0.6931
    """
    p, q = _as_logs("probabilities", probabilities, log), _as_logs("exact", exact, log)
    if p.shape != q.shape:
        raise InputError(f"exact must have the shape of probabilities, {p.shape}, got {q.shape}")
    shares = np.exp(p)
    ratios = np.subtract(p, q, out=np.zeros(p.shape), where=shares > 0)
    return np.maximum((shares * ratios).sum(axis=-1), 0)


def _as_logs(name: str, value: ArrayLike, log: bool) -> Array:
    if not log:
        with np.errstate(divide="ignore"):
            return np.log(as_weights(name, value))
    logs = as_floats(name, value)
    if logs.ndim == 0 or logs.size == 0 or not np.isfinite(logs.max(axis=-1)).all():
        raise InputError(f"{name} must hold logarithms of probabilities that are not all zero")
    logs = logs - logs.max(axis=-1, keepdims=True)
    return logs - np.log(np.exp(logs).sum(axis=-1, keepdims=True))


def gaussian_kl_divergence(
    mean: ArrayLike, cov: ArrayLike, exact_mean: ArrayLike, exact_cov: ArrayLike
) -> Any:
    """The accuracy (1.3) of N(mean, cov) against the exact normal, as in section 4.2.

    Parameters
    ----------
    mean, cov : (n,) and (n, n), or (T, n) and (T, n, n)
        The moments to assess. A singular `cov` gives infinity.
    exact_mean, exact_cov : the same shapes
        The exact moments.

    Returns
    -------
    float or (T,)
        The Kullback-Leibler divergence.

    Examples
    --------
    >>> float(gaussian_kl_divergence([1.0], [[1.0]], [0.0], [[1.0]]))
    0.5
    """
    mean, exact_mean = as_finite("mean", mean), as_finite("exact_mean", exact_mean)
    if mean.shape != exact_mean.shape or mean.ndim not in (1, 2) or mean.size == 0:
        raise InputError(
            "mean and exact_mean must both have shape (n,) or (T, n), got "
            f"{mean.shape} and {exact_mean.shape}"
        )
    dim = mean.shape[-1]
    cov = as_covariance("cov", cov, dim, stacked=True)
    exact_cov = as_covariance("exact_cov", exact_cov, dim, stacked=True)
    if not {cov.shape[:-2], exact_cov.shape[:-2]} <= {(), mean.shape[:-1]}:
        raise InputError(f"cov and exact_cov must have one matrix per row of mean, {mean.shape}")
    try:
        whitener = np.linalg.inv(np.linalg.cholesky(exact_cov))
    except np.linalg.LinAlgError:
        raise InputError("exact_cov must be positive definite") from None
    ratios = np.maximum(np.linalg.eigvalsh(whitener @ cov @ np.swapaxes(whitener, -1, -2)), 0)
    distance = ((whitener @ (mean - exact_mean)[..., None]) ** 2).sum(axis=(-2, -1))
    with np.errstate(divide="ignore"):
        return (np.maximum(ratios - 1 - np.log(ratios), 0).sum(axis=-1) + distance) / 2
