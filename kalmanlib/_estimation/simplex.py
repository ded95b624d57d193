"""Maximum likelihood by a simplex search, and model selection, with any filter."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._errors import (
    ContradictionWarning,
    ConvergenceWarning,
    InputError,
    KalmanlibWarning,
    refused,
    silenced,
    warn,
)
from kalmanlib._estimation.covariance import Covariance, covariance
from kalmanlib._estimation.data import as_data
from kalmanlib._estimation.fitted import Fit
from kalmanlib._input.checks import Array, Seed, as_count, as_floats, as_generator, as_number
from kalmanlib._nonlinear.densities.base import Density
from kalmanlib._nonlinear.filters.particle import ParticleFilter
from kalmanlib._nonlinear.models.finite import MAX_COMPONENTS, MSM, BivariateMSM
from kalmanlib._nonlinear.models.gaussian import as_model
from kalmanlib._output.progress import progress_bar

Bounds: TypeAlias = Mapping[str, tuple[float | None, float | None]]

# Exp of a free coordinate beyond this would round a parameter onto its bound.
_FREE_LIMIT = 30.0
# A restart that gains less log-likelihood than this may just have found luckier particles.
_PARTICLE_NOISE = 1.0


class Filter(Protocol):
    """A linear rule, or a particle, finite-state or grid filter."""

    def loglik(self, model: Any, y: ArrayLike) -> float:
        """The log-likelihood of `y`."""


class LikelihoodFit(Fit):
    """The `Fit` that `maximize_likelihood` returns. Its `rule` is the filter that was given."""

    def __init__(
        self,
        parameters: dict[str, float],
        model: Any,
        loglik: float,
        evaluations: int,
        converged: bool,
        **more: Any,
    ) -> None:
        more = {"outlier_share": None, "evaluations": evaluations} | more
        super().__init__(model, parameters, loglik, converged, **more)

    @property
    def _method(self) -> str:
        return "Maximum likelihood"


@dataclass(frozen=True, eq=False)
class ComponentSelection:
    """The result of `select_components`."""

    components: int
    """The number with the highest likelihood."""
    model: MSM | BivariateMSM
    """The model with that many."""
    logliks: dict[int, float]
    """For each candidate."""


def maximize_likelihood(
    filter: Filter,
    build: Callable[..., Any],
    y: ArrayLike,
    start: Mapping[str, float],
    *,
    bounds: Bounds | None = None,
    rng: Seed = None,
    tolerance: float = 1e-3,
    max_evaluations: int = 2000,
) -> LikelihoodFit:
    """Maximise a filter's log-likelihood over a model's parameters, by Nelder and Mead's method.

    The search restarts from its own result until that no longer helps. The maximum is local.

    Parameters
    ----------
    filter : Rule, ParticleFilter, FiniteStateFilter or GridFilter
        Or anything else with their method ``loglik(model, y)``. A particle filter uses the same
        random numbers at every trial.
    build : callable
        Takes the parameters as keywords and returns a model: a class such as
        `StochasticVolatility`, a `functools.partial` of one, or your own function. Trials that it
        or the filter refuses with an `InputError` count as impossible, and so do those that rule
        out an observation, as a variance of 0 may.
    y : (T,) or (T, p)
        The observations; NaN is missing.
    start : dict
        The parameters to estimate, with their starting values.
    bounds : dict of (low, high), optional
        Open intervals; None is no limit. The built-in models bring their own.
    rng : int or numpy.random.Generator, optional
        The seed of the particle filter.
    tolerance : float
        Stop once the simplex's log-likelihoods agree this closely. A particle filter's are rough at
        any scale: it stops once the simplex has shrunk to this share of its first size.
    max_evaluations : int
        Reaching it gives a `ConvergenceWarning`.

    Returns
    -------
    LikelihoodFit
        The estimates, and the model that `build` makes of them.

    Examples
    --------
    >>> import functools, kalmanlib as kl
    >>> y = kl.MSM(2, gamma1=0.1, sigma=3).simulate(2000, rng=0).observations
    >>> build = functools.partial(kl.MSM, 2, gamma1=0.1)
    >>> fit = maximize_likelihood(kl.FiniteStateFilter(), build, y, {"m0": 1.3, "sigma": 1})
    >>> round(fit.model.m0, 1), round(fit.model.sigma)
    (1.5, 3)
    """
    loglik, seeded = _likelihood(filter, y, rng)
    tolerance = as_number("tolerance", tolerance, above=0)
    limit = as_count("max_evaluations", max_evaluations)
    intervals = _intervals(build, start, bounds or {})
    origin = np.array([interval.free(start[name]) for name, interval in intervals.items()])

    def parameters(point: Array) -> dict[str, float]:
        pairs = zip(intervals.items(), point.tolist(), strict=True)
        return {name: interval.value(free) for (name, interval), free in pairs}

    # A filter skips what its model rules out, which would raise that model's likelihood.
    impossible = [ContradictionWarning]

    def tried(point: Array) -> float:
        try:
            with refused(*impossible):
                value = loglik(build(**parameters(point)))
        except InputError:
            return -math.inf
        return -math.inf if math.isnan(value) else value

    def edges_at(point: Array) -> Array:
        values = parameters(point)
        return np.array(
            [max(span.step(start[k]), span.step(values[k])) for k, span in intervals.items()]
        )

    _warn_if_unbounded(filter, build(**parameters(origin)))
    progress = getattr(filter, "progress", True)
    # Doubts about trial points don't matter; those about the estimate are raised below.
    with progress_bar(None, "trial", progress) as count, silenced(KalmanlibWarning):
        loglik(build(**parameters(origin)))  # an error at the start is the user's to see
        corners = [origin, *origin + np.diag(edges_at(origin))]
        if all(tried(corner) == -math.inf for corner in corners):
            impossible.clear()  # no parameter causes it, as when exact sensors disagree
            if all(tried(corner) == -math.inf for corner in corners):
                raise InputError("y has likelihood 0 around start, so the search cannot begin")

        def cost(point: Array) -> float:
            count(1)
            return -tried(point)

        rough = isinstance(filter, ParticleFilter)
        point, lowest, used, converged = origin, -tried(origin), 0, False
        # A simplex can collapse on a ridge, so start afresh until that gains nothing.
        while used < limit and not converged:
            edges = edges_at(point)
            found = _simplex_search(cost, point, edges, rough, tolerance, limit - used)
            gain = lowest - found.fun
            converged = found.success and gain <= (_PARTICLE_NOISE if rough else 10 * tolerance)
            point, lowest, used = point + found.x * edges, found.fun, used + found.nfev
    if not converged:
        warn(f"the likelihood had not settled after {used} trials", ConvergenceWarning)
    model = build(**parameters(point))
    top = loglik(model)

    def estimate_cov() -> Covariance:
        # They cost further trials, so they wait until asked for. `build` may have changed by then.
        def quietly(move: Array) -> float:
            with silenced(KalmanlibWarning):
                return tried(point + move * edges)

        zero = np.zeros(len(point))
        room = np.full(len(point), math.inf if quietly(zero) == top else 0.0)
        return covariance(
            quietly, lambda move: parameters(point + move * edges), zero, room, may_round=True
        )

    held: dict[str, Any] = {"rule": filter, "aic": 2 * len(point) - 2 * top, "_seeded": seeded}
    if hasattr(filter, "filter") and hasattr(model, "obs_dim"):
        held["_data"] = as_data(y, model.obs_dim)
    if not rough:
        held["_covariance"] = estimate_cov
    return LikelihoodFit(parameters(point), model, top, used, bool(converged), **held)


def _warn_if_unbounded(filter: Filter, built: object) -> None:
    """Off the center, (3.2) keeps its fall but not its peak as the noise shrinks."""
    density = getattr(filter, "density", None)
    if not isinstance(density, Density) or density._is_normalised():
        return
    model, rng = as_model(built), np.random.default_rng(0)
    means = model._moments(model._move(model._start(256, rng), 1, rng), 1)[0]
    if (means != means[0]).any():
        warn(
            "this density is not normalised and the observation's mean depends on the state, so "
            "the likelihood grows without bound as the noise shrinks; use StudentT to estimate"
        )


def _simplex_search(
    cost: Callable[[Array], float],
    origin: Array,
    edges: Array,
    rough: bool,
    tolerance: float,
    trials: int,
) -> Any:
    """One run of Nelder and Mead's method, in units of the first simplex's `edges`."""
    from scipy.optimize import minimize

    zero = np.zeros(len(edges))
    options = {
        "initial_simplex": np.vstack([zero, np.eye(len(edges))]),
        "xatol": tolerance if rough else 1.0,
        "fatol": math.inf if rough else tolerance,
        "maxfev": trials,
        "maxiter": trials,
    }
    found = minimize(
        lambda x: cost(origin + x * edges), zero, method="Nelder-Mead", options=options
    )
    if not rough and found.success:
        # Corners of equal height may straddle the peak.
        middle = found.final_simplex[0].mean(axis=0)
        found.nfev += 1
        if (inside := cost(origin + middle * edges)) < found.fun - tolerance:
            found.x, found.fun = middle, inside
    return found


def select_components(
    filter: Filter,
    model: MSM | BivariateMSM,
    y: ArrayLike,
    candidates: Iterable[int] = range(1, 11),
    *,
    rng: Seed = None,
) -> ComponentSelection:
    """The number of multifractal components with the highest likelihood (section 4.1.1).

    Parameters
    ----------
    filter : FiniteStateFilter or ParticleFilter
        It computes the likelihoods.
    model : MSM or BivariateMSM
        As in the paper, its other parameters keep their values.
    y : (T,) or (T, p)
        The observations; NaN is missing.
    candidates : iterable of int
        The numbers of components to compare.
    rng : int or numpy.random.Generator, optional
        The seed of the particle filter.

    Returns
    -------
    ComponentSelection
        The best number with its model, and each candidate's log-likelihood.

    Examples
    --------
    >>> import kalmanlib as kl
    >>> y = kl.MSM(3).simulate(10_000, rng=0).observations
    >>> select_components(kl.FiniteStateFilter(), kl.MSM(1), y, range(1, 6)).components
    3
    """
    if not isinstance(model, MSM | BivariateMSM):
        raise InputError(f"model must be an MSM or a BivariateMSM, got {type(model).__name__}")
    given = candidates if isinstance(candidates, Iterable) else ()
    sizes = [as_count("candidates", k, at_most=MAX_COMPONENTS) for k in given]
    if not sizes:
        raise InputError(f"candidates must list numbers of components, got {candidates!r}")
    loglik, _ = _likelihood(filter, y, rng)
    logliks = {k: loglik(replace(model, components=k)) for k in sizes}
    best = max(logliks, key=logliks.__getitem__)
    return ComponentSelection(best, replace(model, components=best), logliks)


def _likelihood(
    filter: Filter, y: ArrayLike, rng: Seed
) -> tuple[Callable[[Any], float], dict[str, int]]:
    """As a function of the model, and the argument that fixes the filter's random numbers."""
    rows = as_floats("y", y).copy()
    if np.isnan(rows).all():
        raise InputError("y must hold at least one observation that is not missing")
    if isinstance(filter, type) or not callable(getattr(filter, "loglik", None)):
        raise InputError(
            "filter must be a rule such as Kalman(), a ParticleFilter, a FiniteStateFilter or a "
            f"GridFilter, got {filter!r}"
        )
    random = isinstance(filter, ParticleFilter)
    seeded = {"rng": int(as_generator(rng).integers(2**63))} if random else {}
    return lambda model: filter.loglik(model, rows, **seeded), seeded


@dataclass(frozen=True)
class _Interval:
    """Maps an open interval onto the real line, by a logit or a logarithm."""

    low: float
    high: float

    def free(self, value: float) -> float:
        if math.isinf(self.low) and math.isinf(self.high):
            return float(value)
        above = math.log(value - self.low) if math.isfinite(self.low) else 0.0
        return above - (math.log(self.high - value) if math.isfinite(self.high) else 0.0)

    def value(self, free: float) -> float:
        if math.isinf(self.high):
            return free if math.isinf(self.low) else self.low + math.exp(min(free, 700))
        if math.isinf(self.low):
            return self.high - math.exp(min(-free, 700))
        share = 1 / (1 + math.exp(-min(max(free, -_FREE_LIMIT), _FREE_LIMIT)))
        return self.low + (self.high - self.low) * share

    def step(self, value: float) -> float:
        """The first simplex's edge, in the free coordinate."""
        unbounded = math.isinf(self.low) and math.isinf(self.high)
        return abs(value) / 2 or 0.1 if unbounded else 0.5


def _intervals(build: Any, start: Mapping[str, float], bounds: Bounds) -> dict[str, _Interval]:
    if not callable(build):
        raise InputError(f"build must be a model class or a function, got {build!r}")
    if not isinstance(start, Mapping) or not start:
        raise InputError(f"start must map parameter names to values, got {start!r}")
    if not isinstance(bounds, Mapping) or not set(bounds) <= set(start):
        raise InputError(f"bounds must map names in start to (low, high), got {bounds!r}")
    known = getattr(getattr(build, "func", build), "_bounds", {}) | dict(bounds)
    intervals = {}
    for name, value in start.items():
        ends: Any = known.get(name, (None, None))
        if np.shape(ends) != (2,):
            raise InputError(f"bounds[{name!r}] must be (low, high), got {ends!r}")
        low, high = (
            default if end is None else as_number(f"bounds[{name!r}]", end, infinite=True)
            for end, default in zip(ends, (-math.inf, math.inf), strict=True)
        )
        as_number(f"start[{name!r}]", value, above=low, below=high)
        intervals[name] = _Interval(low, high)
    return intervals
