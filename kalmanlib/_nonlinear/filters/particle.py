"""The bootstrap particle filter's public interface; `bootstrap` has its recursion."""

from dataclasses import KW_ONLY, dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Seed, as_choice, as_count, as_generator, check_field, set_fields
from kalmanlib._linear.model import LinearModel
from kalmanlib._nonlinear.densities.base import Density
from kalmanlib._nonlinear.densities.standard import Gaussian, as_density
from kalmanlib._nonlinear.filters.bootstrap import ParticleRecursion
from kalmanlib._nonlinear.filters.finite_state import FiniteStateRecursion
from kalmanlib._nonlinear.filters.recursion import (
    BayesRecursion,
    as_model_and_series,
    collect,
    result_fields,
    total_loglik,
)
from kalmanlib._nonlinear.filters.resampling import MAX_PARTICLES, SCHEMES
from kalmanlib._nonlinear.filters.results import ParticleResult, ReplayedGenerator
from kalmanlib._nonlinear.filters.streams import BayesStream, warn_if_filter_is_overridden
from kalmanlib._nonlinear.models.finite import as_finite_model
from kalmanlib._nonlinear.models.gaussian import as_model
from kalmanlib._nonlinear.models.general import Model
from kalmanlib._runtime.threads import as_threads
from kalmanlib._runtime.vector_math import private_generator
from kalmanlib._statespace.interface import overrides


@dataclass(frozen=True)
class ParticleFilter:
    """The bootstrap filter, as in section 3.6.2 of Calvet, Czellar and Ronchetti (2013).

    A `DegeneracyWarning` tells when the particles no longer represent the state, as happens if
    it has little noise.

    Parameters
    ----------
    particles : int
        N, at most 10^8. Memory is proportional to N, and time to N T.
    density : optional
        `Gaussian` by default; `RobustGaussian` gives the paper's robust filter.
    resampling : {"multinomial", "systematic", "stratified"}
        The first is the paper's; the others are a little faster and less noisy.
    ess_threshold : float, optional
        Resample only when the effective sample size is below this share of the particles, between
        0 and 1; until then the weights carry over. 0.5 is usual.
    counts : bool
        For a finite model and multinomial resampling: carry only the number of particles in each
        state. Time does not grow with N. Without gaps, results have exactly the same
        distribution; counts are also resampled after a gap, which adds noise.
    threads : int, optional
        By default all cores, or as many as OMP_NUM_THREADS and NUMBA_NUM_THREADS allow. A seed
        gives the same result for any number.
    progress : bool
        Show a bar on a terminal once a run has taken two seconds.

    Examples
    --------
    >>> import kalmanlib as kl
    >>> robust = ParticleFilter(1000, density=kl.RobustGaussian(c=2.8))
    >>> result = robust.filter(kl.StochasticVolatility(), [0.3, -1.2, 50.0], rng=1)
    >>> bool(result.ess.min() > 500)
    True
    """

    particles: int
    density: Density = field(default_factory=Gaussian)
    resampling: str = "multinomial"
    _: KW_ONLY
    ess_threshold: float | None = None
    counts: bool = False
    threads: int | None = None
    progress: bool = True

    def __post_init__(self) -> None:
        particles = as_count("particles", self.particles, at_most=MAX_PARTICLES)
        set_fields(self, particles=particles, density=as_density(self.density))
        as_choice("resampling", self.resampling, SCHEMES)
        as_threads(self.threads)
        if self.ess_threshold is not None:
            check_field(self, "ess_threshold", at_least=0, at_most=1)
            if self.counts:
                raise InputError(
                    "counts are resampled at every step, so they take no ess_threshold"
                )
        if self.counts and self.resampling != "multinomial":
            raise InputError(f"counts needs resampling='multinomial', got {self.resampling!r}")

    def filter(self, model: Model | LinearModel, y: ArrayLike, rng: Seed = None) -> ParticleResult:
        """Filter one series.

        Parameters
        ----------
        model : LinearModel or a nonlinear model
            Such as `StochasticVolatility`, `MSM`, `NonlinearModel` or `NonlinearGaussianModel`.
        y : (T,) or (T, p)
            The observations; NaN is missing.
        rng : int or numpy.random.Generator, optional
            The source of random numbers, or a seed.

        Returns
        -------
        ParticleResult
            The state's moments at each time, given the observations up to it.
        """
        generator = _private_generator(rng)
        model, rows = as_model_and_series(model, y)
        seed = generator.bit_generator.state
        names = ("mean", "cov", "loglik_terms", "ess")
        recursion = self._start(model, generator)
        outputs = collect(recursion, rows, names, self.progress)
        return ParticleResult(
            **outputs, **result_fields(self, recursion, model, y, rows), _seed=seed
        )

    def loglik(self, model: Model | LinearModel, y: ArrayLike, rng: Seed = None) -> float:
        """The `loglik` of `filter`, without keeping anything else.

        Parameters
        ----------
        model : LinearModel or a nonlinear model
            Such as `StochasticVolatility`, `MSM`, `NonlinearModel` or `NonlinearGaussianModel`.
        y : (T,) or (T, p)
            The observations; NaN is missing.
        rng : int or numpy.random.Generator, optional
            The source of random numbers, or a seed.

        Returns
        -------
        float
            The simulated log-likelihood.
        """
        if overrides(self, ParticleFilter, "filter"):
            return self.filter(model, y, rng=rng).loglik
        model, rows = as_model_and_series(model, y)
        return total_loglik(self._start(model, _private_generator(rng)), rows, self.progress)

    def online(self, model: Model | LinearModel, rng: Seed = None) -> BayesStream:
        """A stream that takes one observation at a time, with the same results as `filter`.

        Parameters
        ----------
        model : LinearModel or a nonlinear model
            Such as `StochasticVolatility`, `MSM`, `NonlinearModel` or `NonlinearGaussianModel`.
        rng : int or numpy.random.Generator, optional
            The source of random numbers, or a seed.

        Returns
        -------
        BayesStream
            The filter at time 0.
        """
        warn_if_filter_is_overridden(self, ParticleFilter)
        model = as_model(model)
        return BayesStream(self._start(model, _private_generator(rng)), model)

    def _start(self, model: Model, generator: np.random.Generator) -> BayesRecursion:
        if self.counts:
            return FiniteStateRecursion(
                as_finite_model(model, "counts"), self.density, self.particles, generator
            )
        particles = model._start(self.particles, generator)
        threads = as_threads(self.threads)
        return ParticleRecursion(
            model, self.density, particles, self.resampling, threads, generator, self.ess_threshold
        )


def _private_generator(rng: Seed) -> np.random.Generator:
    """The filter's own generator, seeded from `rng`, unless `extend` is repeating a run."""
    return rng if isinstance(rng, ReplayedGenerator) else private_generator(as_generator(rng))
