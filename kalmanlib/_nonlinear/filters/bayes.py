"""Bayes' rule with a standard or robust density (Calvet, Czellar and Ronchetti, section 3.6).

Every filter predicts the state, weighs each possible state by the density of the observation,
and normalises. They differ in which states they carry: all of a finite model's, an even grid,
or random particles.
"""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._checks import (
    Array,
    Seed,
    as_choice,
    as_count,
    as_finite,
    as_generator,
    as_observations,
    is_pandas,
    set_fields,
)
from kalmanlib._errors import InputError, warn
from kalmanlib._linear.model import LinearModel
from kalmanlib._nonlinear.densities.standard import Density, Gaussian, as_density
from kalmanlib._nonlinear.filters.chain import ChainRun
from kalmanlib._nonlinear.filters.grid import MAX_POINTS, GridRun, points_needed
from kalmanlib._nonlinear.filters.resampling import MAX_PARTICLES, SCHEMES
from kalmanlib._nonlinear.filters.results import FiniteStateResult, ParticleResult
from kalmanlib._nonlinear.filters.runs import Run, Steps
from kalmanlib._nonlinear.filters.streams import BayesStream
from kalmanlib._nonlinear.filters.swarm import Swarm
from kalmanlib._nonlinear.models.finite import FiniteModel
from kalmanlib._nonlinear.models.gaussian import as_model
from kalmanlib._nonlinear.models.general import Extent, Model
from kalmanlib._nonlinear.vector_math import private_generator
from kalmanlib._nonlinear.workers import progress_bar
from kalmanlib._threads import as_threads

_MAX_PROBABILITIES = 5 * 10**8
_FIRST_POINTS = 200
_COLLAPSES = 5


@dataclass(frozen=True)
class ParticleFilter:
    """The bootstrap filter of section 3.6.2, which resamples at every step.

    Parameters
    ----------
    particles : int
        N, at most 10^8. Memory is proportional to N, and time to N T.
    density : optional
        `Gaussian` by default; `RobustGaussian` gives the paper's robust filter.
    resampling : {"multinomial", "systematic", "stratified"}
        The first is the paper's; the others are a little faster and less noisy.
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
    counts: bool = False
    threads: int | None = None
    progress: bool = True

    def __post_init__(self) -> None:
        particles = as_count("particles", self.particles, at_most=MAX_PARTICLES)
        set_fields(self, particles=particles, density=as_density(self.density))
        as_choice("resampling", self.resampling, SCHEMES)
        as_threads(self.threads)
        if self.counts and self.resampling != "multinomial":
            raise InputError(f"counts needs resampling='multinomial', got {self.resampling!r}")

    def filter(self, model: Model | LinearModel, y: ArrayLike, rng: Seed = None) -> ParticleResult:
        """Filter `y`, of shape (T,) or (T, p); NaN is missing."""
        model, rows = checked(model, y)
        names = ("mean", "cov", "loglik_terms", "ess")
        steps = _collect(self._start(model, rng), rows, names, self.progress)
        collapsed = np.flatnonzero(steps["ess"] < min(2, self.particles / 100))
        if len(collapsed) >= _COLLAPSES and len(collapsed) > len(rows) / 4:
            warn(
                f"one particle carried nearly all the weight at {len(collapsed)} of {len(rows)} "
                f"times, from t = {collapsed[0] + 1} on: the particles have lost the state"
            )
        return ParticleResult(**steps, index=_index(y))

    def loglik(self, model: Model | LinearModel, y: ArrayLike, rng: Seed = None) -> float:
        """The `loglik` of `filter`, without keeping anything else."""
        model, rows = checked(model, y)
        return _loglik(self._start(model, rng), rows, self.progress)

    def online(self, model: Model | LinearModel, rng: Seed = None) -> BayesStream:
        """A stream that takes one observation at a time, with the same results as `filter`."""
        model = as_model(model)
        return BayesStream(self._start(model, rng), model)

    def _start(self, model: Model, rng: Seed) -> Run:
        generator = private_generator(as_generator(rng))
        if self.counts:
            return ChainRun(_finite(model, "counts"), self.density, self.particles, generator)
        particles, threads = model._start(self.particles, generator), as_threads(self.threads)
        return Swarm(model, self.density, particles, self.resampling, threads, generator)


@dataclass(frozen=True)
class FiniteStateFilter:
    """The exact filter (3.15), or with a robust `density` (3.16), for a finite model.

    Examples
    --------
    >>> import kalmanlib as kl
    >>> FiniteStateFilter().filter(kl.MSM(1), [3.0]).probabilities.round(3)
    array([[0.004, 0.996]])
    """

    density: Density = field(default_factory=Gaussian)
    _: KW_ONLY
    progress: bool = True

    def __post_init__(self) -> None:
        set_fields(self, density=as_density(self.density))

    def filter(self, model: Model, y: ArrayLike) -> FiniteStateResult:
        """Filter `y`, of shape (T,) or (T, p); NaN is missing."""
        model, rows = checked(model, y)
        return _distributions(self._start(model), rows, _index(y), self.progress)

    def loglik(self, model: Model, y: ArrayLike) -> float:
        """The `loglik` of `filter`, without keeping the probabilities."""
        model, rows = checked(model, y)
        return _loglik(self._start(model), rows, self.progress)

    def online(self, model: Model) -> BayesStream:
        """A stream that takes one observation at a time."""
        return BayesStream(self._start(model), model)

    def _start(self, model: Model) -> ChainRun:
        return ChainRun(_finite(model, "FiniteStateFilter"), self.density)


@dataclass(frozen=True)
class GridFilter:
    """Bayes' rule on an even grid: for a scalar state, the limit of infinitely many particles.

    It checks its own grid. What you left to it, it widens or refines and runs again; otherwise
    it warns.

    Parameters
    ----------
    density : optional
    points : int, optional
        At most 5000. By default one and a half per standard deviation of the state's noise.
    bounds : (low, high), optional
        By default seven standard deviations of the state either way. A `NonlinearModel` needs it.
    progress : bool

    Examples
    --------
    >>> import kalmanlib as kl
    >>> round(GridFilter().loglik(kl.StochasticVolatility(), [0.3, -1.2, 0.8]), 4)
    -4.0903
    """

    density: Density = field(default_factory=Gaussian)
    _: KW_ONLY
    points: int | None = None
    bounds: tuple[float, float] | None = None
    progress: bool = True

    def __post_init__(self) -> None:
        set_fields(self, density=as_density(self.density))
        if self.points is not None:
            set_fields(self, points=as_count("points", self.points, at_least=3, at_most=MAX_POINTS))
        if self.bounds is not None:
            bounds = as_finite("bounds", self.bounds)
            if bounds.shape != (2,) or bounds[0] >= bounds[1]:
                raise InputError(f"bounds must be (low, high) with low < high, got {self.bounds}")
            set_fields(self, bounds=tuple(bounds.tolist()))

    def filter(self, model: Model | LinearModel, y: ArrayLike) -> FiniteStateResult:
        """Filter `y`, of shape (T,) or (T, p); NaN is missing."""
        return self._settled(
            model, y, lambda run, rows: _distributions(run, rows, _index(y), self.progress)
        )

    def loglik(self, model: Model | LinearModel, y: ArrayLike) -> float:
        """The `loglik` of `filter`, without keeping the probabilities."""
        return self._settled(model, y, lambda run, rows: _loglik(run, rows, self.progress))

    def _settled(self, model: Model | LinearModel, y: ArrayLike, compute: Any) -> Any:
        model, rows = checked(model, y)
        low, high, points = self._first_grid(model._extent(len(rows)))
        while True:
            run = GridRun(model, self.density, low, high, points)
            result = compute(run, rows)
            if run.too_narrow:
                again = self.bounds is None and (high - low) < 1e100
                low, high = low - (high - low) / 2, high + (high - low) / 2
            else:
                again = run.too_coarse and self.points is None
            if not again or 2 * points > MAX_POINTS or (self.points and run.too_coarse):
                break
            points = self.points or 2 * points
        if doubt := run.doubt():
            warn(doubt)
        return result

    def _first_grid(self, extent: Extent | None) -> tuple[float, float, int]:
        if extent is None:
            if self.bounds is None:
                raise InputError("bounds must be given for a NonlinearModel")
            return *self.bounds, self.points or _FIRST_POINTS
        if self.bounds is not None:
            extent = Extent(*self.bounds, extent.detail)
        return extent.low, extent.high, self.points or points_needed(extent)


def checked(model: object, y: ArrayLike) -> tuple[Model, Array]:
    """Check a model and its observations together."""
    model = as_model(model)
    rows = as_observations("y", y, model.obs_dim)
    model._require_steps("y", len(rows))
    return model, rows


def _finite(model: object, user: str) -> FiniteModel:
    if not isinstance(model, FiniteModel):
        raise InputError(f"model must be a FiniteStateModel, MSM or BivariateMSM for {user}")
    return model


def _index(y: Any) -> Any:
    return y.index if is_pandas(y) else None


def _collect(run: Run, y: Array, names: tuple[str, ...], progress: bool) -> Steps:
    kept: Steps = {}
    with progress_bar(len(y), "step", progress) as count:
        while (start := run.t) < len(y):
            steps = run.advance(y[start : start + run.stride], details=len(names) > 1)
            for name in names:
                if start == 0:
                    kept[name] = np.empty((len(y), *steps[name].shape[1:]))
                kept[name][start : run.t] = steps[name]
            count(run.t - start)
    return kept


def _loglik(run: Run, y: Array, progress: bool) -> float:
    return float(_collect(run, y, ("loglik_terms",), progress)["loglik_terms"].sum())


def _distributions(run: ChainRun, y: Array, index: Any, progress: bool) -> FiniteStateResult:
    if len(y) * len(run.states) > _MAX_PROBABILITIES:
        raise InputError(
            f"y has {len(y)} rows and the model {len(run.states)} states, more than "
            f"{_MAX_PROBABILITIES:.0e} probabilities; use loglik() or online()"
        )
    names = ("mean", "cov", "loglik_terms", "probabilities", "log_probabilities")
    return FiniteStateResult(**_collect(run, y, names, progress), index=index, states=run.states)
