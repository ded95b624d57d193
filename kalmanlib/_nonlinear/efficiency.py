"""What robustness costs on clean data: the divergences (3.5) and (4.15).

The paper simulates y; here it is integrated out by quadrature, in polar coordinates about the
center. The same nodes give each state's normalising constant, so any density will do.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._errors import ConvergenceWarning, InputError, warn
from kalmanlib._input.checks import Array, Seed, as_count, as_generator
from kalmanlib._linear.model import LinearModel
from kalmanlib._nonlinear.densities.base import Density
from kalmanlib._nonlinear.densities.standard import Gaussian, as_density
from kalmanlib._nonlinear.diagnostics import PredictiveMixture, as_predictive_mixture, directions
from kalmanlib._nonlinear.filters.bootstrap import ParticleRecursion
from kalmanlib._nonlinear.filters.recursion import as_model_and_series
from kalmanlib._nonlinear.models.general import Model
from kalmanlib._output.progress import progress_bar
from kalmanlib._runtime.vector_math import private_generator

# Radii are sinh(u) standard deviations, up to this u; beyond it a tail is taken to be a power.
_MAX_ASINH_RADIUS = 9.0
# The radii are doubled in number until the Gaussians integrate to 1 within the tolerance, or
# until the table of densities would have more entries than fit into 160 MB.
_FIRST_RADII = 90
_MASS_TOLERANCE = 1e-6
_MAX_EVALUATIONS = 2 * 10**7
_RADII_PER_DIRECTION = 3
# Nodes with less of the largest likelihood add nothing, and their ratios may be 0 / 0.
_NEGLIGIBLE_LIKELIHOOD = 1e-200
# The midpoint rule's end correction for the first two rings, where the integrand has a slope.
_ORIGIN_CORRECTION = (1 - 97 / 960, 1 + 17 / 2880)
# Every particle is a component of the mixture that is evaluated at every node.
_MAX_PARTICLES = 10**4


def efficiency_cost(
    density: Density,
    *,
    mean: ArrayLike = 0.0,
    cov: ArrayLike = 1.0,
    probabilities: ArrayLike | None = None,
) -> float:
    """The divergence (3.5) of the normalised robust one-step likelihood from the Gaussian one.

    Parameters
    ----------
    density : Gaussian, RobustGaussian or another density
        The observation density to assess.
    mean, cov, probabilities : optional
        The predicted states, as in `impact_function`; by default the state is known. One or two
        variables may be observed.

    Returns
    -------
    float
        The Kullback-Leibler divergence.

    Examples
    --------
    >>> import kalmanlib as kl
    >>> round(efficiency_cost(kl.RobustGaussian(c=2.8)), 3)
    0.06
    """
    density = as_density(density)
    prediction, _ = as_predictive_mixture(mean, cov, probabilities)
    return _cost(density, prediction)


def average_efficiency_cost(
    density: Density | Sequence[Density],
    model: Model | LinearModel,
    y: ArrayLike,
    *,
    particles: int = 200,
    every: int = 1,
    rng: Seed = None,
    progress: bool = True,
) -> Any:
    """The mean `efficiency_cost` over the standard particle filter's predictions of `y`: (4.15).

    Parameters
    ----------
    density : a density, or a list of them
        All are assessed on the same particles.
    model : LinearModel or a nonlinear model
        As for `ParticleFilter`.
    y : (T,) or (T, p)
        The observations; NaN is missing.
    particles : int
        Their number, at most 10,000.
    every : int
        Evaluate only one time in this many, ending at the last.
    rng : int or numpy.random.Generator, optional
        The seed of the particle filter.
    progress : bool
        Show a bar on a terminal during a long run.

    Returns
    -------
    float or ndarray
        The cost, or one for each density of a list.
    """
    densities = [as_density(d) for d in (density if isinstance(density, Sequence) else [density])]
    model, rows = as_model_and_series(model, y)
    count = as_count("particles", particles, at_most=_MAX_PARTICLES)
    every = as_count("every", every)
    generator = private_generator(as_generator(rng))
    recursion = ParticleRecursion(
        model, Gaussian(), model._start(count, generator), "multinomial", 1, generator
    )
    costs = []
    with progress_bar(len(rows), "step", progress) as done:
        for t in range(1, len(rows) + 1):
            recursion.advance(rows[t - 1 : t], details=False)
            if (len(rows) - t) % every == 0:
                # The particles are still those of step 1: only their weights know y[t].
                prediction, _ = as_predictive_mixture(*model._moments(recursion.particles, t), None)
                costs.append([_cost(each, prediction) for each in densities])
            done(1)
    means = np.mean(costs, axis=0)
    return means if isinstance(density, Sequence) else means.item()


def _cost(density: Density, prediction: PredictiveMixture) -> float:
    """The Kullback-Leibler divergence (3.5) for one predictive distribution."""
    mean, cov, prior = prediction
    center = prediction.center
    dim = cov.shape[-1]
    if dim > 2:
        raise InputError(f"the efficiency cost needs one or two observed variables, got {dim}")
    predictive_cov = np.tensordot(prior, cov, 1) + (mean - center).T * prior @ (mean - center)
    count = _FIRST_RADII
    while True:
        offsets, volumes = _nodes(predictive_cov, count)
        points = (center + offsets)[:, :, None]
        standard = np.exp(Gaussian()._evaluate(points, mean, cov, center))
        # Gaussians have a known mass, which tells whether the nodes resolve every state.
        error = np.abs(np.tensordot(volumes, standard, 2) - 1) @ prior
        if error < _MASS_TOLERANCE:
            break
        if standard.size * 2**dim > _MAX_EVALUATIONS:
            warn(
                "the quadrature cannot resolve every state's observation density; the cost may "
                f"be off by {error:.0e}",
                ConvergenceWarning,
            )
            break
        count *= 2
    robust = np.exp(density._evaluate(points, mean, cov, center))
    likelihood = standard @ prior
    approximation = robust @ (prior / _masses(robust, volumes))
    kept = likelihood > _NEGLIGIBLE_LIKELIHOOD * likelihood.max()
    with np.errstate(divide="ignore"):
        logs = np.log(likelihood[kept] / approximation[kept])
    return max(float((volumes * likelihood)[kept] @ logs), 0.0)


def _nodes(predictive_cov: Array, count: int) -> tuple[Array, Array]:
    """Offsets (radii, directions, p) from the center, and the volume that each stands for."""
    dim = len(predictive_cov)
    root = np.linalg.cholesky(predictive_cov)
    step = _MAX_ASINH_RADIUS / count
    u = (np.arange(count) + 0.5) * step
    unit_vectors = directions(dim, count // _RADII_PER_DIRECTION)
    shells = step * np.cosh(u) * (2 * math.pi * np.sinh(u) if dim == 2 else 2)
    if dim == 2:
        shells[:2] *= _ORIGIN_CORRECTION
    volumes = np.outer(
        shells * np.linalg.det(root), np.full(len(unit_vectors), 1 / len(unit_vectors))
    )
    return np.sinh(u)[:, None, None] * (unit_vectors @ root.T), volumes


def _masses(values: Array, volumes: Array) -> Array:
    """Each state's integral. The shells of a power tail continue as a geometric series."""
    shells = np.einsum("rd,rdk->rk", volumes, values)
    ratio = np.divide(shells[-1], shells[-2], out=np.zeros(shells.shape[1]), where=shells[-2] > 0)
    if ratio.max() > 1 - _MASS_TOLERANCE:
        raise InputError("density has no finite integral, so it cannot be normalised; raise c")
    return shells.sum(axis=0) + shells[-1] * ratio / (1 - ratio)
