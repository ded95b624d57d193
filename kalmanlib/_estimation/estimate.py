"""Maximise a likelihood over a family of models, and turn the maximum into a `Fit`."""

import contextlib
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kalmanlib._errors import ConvergenceWarning, InputError, RejectionWarning, warn
from kalmanlib._estimation.covariance import Covariance
from kalmanlib._estimation.custom import Custom, search_cautiously
from kalmanlib._estimation.data import Data
from kalmanlib._estimation.families import Family
from kalmanlib._estimation.fitted import Fit, model_for
from kalmanlib._estimation.likelihood import MAX_OUTLIER_SHARE, Likelihood, Objective
from kalmanlib._estimation.search import NEGLIGIBLE, Optimum
from kalmanlib._estimation.specification import Specification, require_values
from kalmanlib._estimation.structural import Structural
from kalmanlib._estimation.surface import Surface
from kalmanlib._input.checks import Array
from kalmanlib._linear.continuous import ContinuousModel, elapsed
from kalmanlib._linear.engine import runner
from kalmanlib._linear.engine.state import initial_states
from kalmanlib._linear.lockout import find_lockout
from kalmanlib._linear.model import LinearModel
from kalmanlib._linear.results import filter_result
from kalmanlib._linear.smoothing.rts import backward_pass

_PILOT_ROWS = 20_000
_RESCALINGS = 10


@dataclass(frozen=True, eq=False)
class FamilyEstimate:
    """The maximum of a likelihood over a family. What costs time is computed when asked for."""

    specification: Specification
    data: Data
    objective: Objective
    """That which was maximised. It is Gaussian if ties made a robust fit impossible."""
    optimum: Optimum
    parameters: dict[str, float]
    coefficients: dict[str, float]
    """Of the regressors."""
    terms: Array
    """Each row's log density in the data's units; NaN at a gap or if the start absorbs it."""
    _surface: Surface

    @property
    def loglik(self) -> float:
        """The sum of the terms."""
        return float(np.nansum(self.terms))

    @property
    def size(self) -> int:
        """The number of estimated values, as AIC counts them."""
        return len(self.optimum.parameters)

    @property
    def diffuse(self) -> tuple[int, ...]:
        """The states that have no stationary distribution. `model` has a proper prior for them."""
        if isinstance(self._surface.family, Structural):
            return tuple(range(self.model.state_dim))
        return self.model.diffuse

    @cached_property
    def base(self) -> LinearModel | ContinuousModel:
        """The model without the regressors' effect, for any times."""
        problem, data, objective = self._surface, self.data, self.objective
        family, point = problem.family, self.optimum.parameters
        problem.terms(point)
        if not isinstance(family, Structural):
            return problem.likelihood.model
        skipped = len(data.observed) - len(problem.data.observed)
        settled = objective.robust and not objective.shifts and not family.exact
        model = _with_settled_start(family, problem) if settled else problem.likelihood.model
        earlier = skipped if data.times is None else elapsed("times", data.times)[skipped]
        return family.for_any_times(model, problem.split(point)[0], earlier)

    @cached_property
    def model(self) -> LinearModel:
        """The model of `data.rows`, with the regressors' effect in its `obs_offset`."""
        return model_for(self.base, self.coefficients, self.data.exog, self.data.times)

    @cached_property
    def covariance(self) -> Covariance:
        """Of the parameters and then the coefficients."""
        return self._surface.covariance(self.optimum.parameters)


def estimate(
    specification: Specification,
    data: Data,
    objective: Objective,
    max_iterations: int = 500,
    start: FamilyEstimate | None = None,
) -> FamilyEstimate:
    """Maximise `objective` over a family and the coefficients of the data's regressors.

    `start` is an estimate of the same family, perhaps with other regressors or gaps. One local
    search from its parameters then replaces the search from many starts.
    """
    require_values(data, specification.least_values)
    used = data.part(slice(data.seen.argmax(), None)) if specification.drops_leading_gaps else data
    family = specification.build(used, objective)
    if isinstance(family, Custom):
        problem, optimum = _search_rescaling(family, objective, used, max_iterations)
    else:
        problem, optimum = _search(family, objective, used, max_iterations)
        if objective.robust and not objective.shifts and _collapsed(problem):
            warn(
                "so many successive values are equal that a robust fit takes all the others for "
                "outliers; this is the Gaussian fit instead"
            )
            return estimate(specification, data, Objective(), max_iterations)
    skipped = len(data.observed) - len(used.observed)
    terms = np.r_[np.zeros(skipped), problem.terms(optimum.parameters)]
    terms[~data.seen] = terms[skipped + family.vague_rows] = math.nan
    if data.log:
        terms -= data.rows[:, 0]  # the density of y, not of its logarithm
    parameters, coefficients = problem.describe(optimum.parameters)
    return FamilyEstimate(
        specification, data, objective, optimum, parameters, coefficients, terms, problem
    )


def as_fit(found: FamilyEstimate) -> Fit:
    """The public form of an estimate. This raises the warnings that concern it."""
    problem, objective, data = found._surface, found.objective, found.data
    point = found.optimum.parameters
    if not found.optimum.converged:
        warn(
            "the fit did not converge; these are the best estimates so far. Try another model, "
            "other starting values or more iterations",
            ConvergenceWarning,
        )
    if objective.robust and not objective.shifts:
        problem.terms(point)
        _warn_of_lockout(problem.likelihood, len(data.observed) - len(problem.data.observed))
    own = problem.split(point)[2]
    share = objective.outlier_share(own)
    if share is not None and share > 0.99 * MAX_OUTLIER_SHARE:
        warn("the fit treats 30% of the rows, its limit, as outliers: the model may not suit them")
    return Fit(
        found.model,
        found.parameters,
        found.loglik,
        found.optimum.converged,
        share,
        rule=objective.rule(own),
        coefficients=found.coefficients,
        aic=2 * found.size - 2 * found.loglik,
        _base=found.base,
        _data=data,
        _terms=found.terms,
        # A user's function may change later, or refuse to be pickled.
        _covariance=found.covariance if problem.family.may_round else lambda: found.covariance,
    )


def _search(
    family: Family, objective: Objective, data: Data, max_iterations: int
) -> tuple[Surface, Optimum]:
    """The optimum of a named family, with the problem set to it."""
    problem, first = Surface(family, objective, data), None
    if clash := set(data.regressors) & set(problem.describe(np.zeros(len(problem.bounds)))[0]):
        raise InputError(f"exog's {clash.pop()} has the name of a parameter; rename it")
    if family.exact:
        point = np.zeros(len(problem.bounds))
        own = [low for low, _ in objective.bounds(problem.count)]
        point[len(point) - len(own) :] = own
        return problem, Optimum(point, problem.loglik(point), True)
    # A long series is searched widely on its first rows alone.
    rows = max(_PILOT_ROWS // family.model.state_dim, _PILOT_ROWS // 5)
    if len(data.observed) > 2 * rows and data.seen[:rows].mean() > 0.1:
        pilot = Surface(family, objective, data.part(slice(rows)))
        first = pilot.maximise(max_iterations).parameters
    optimum = problem.maximise(max_iterations, first)
    problem.terms(optimum.parameters)
    return problem, optimum


def _collapsed(problem: Surface) -> bool:
    """Have ties, as in sparse counts, drawn every variance to 0?"""
    model, rows = problem.likelihood.model, problem.data.rows
    changes = np.abs(np.diff(rows[~np.isnan(rows)]))
    if problem.family.exact or (changes == 0).mean() <= 0.3:
        return False
    state_variance = np.trace(model._system.state_cov.mean(axis=0))
    return bool(
        math.sqrt(model.obs_cov.item() + state_variance) < 0.01 * np.median(changes[changes > 0])
    )


def _search_rescaling(
    family: Custom, objective: Objective, data: Data, max_iterations: int
) -> tuple[Surface, Optimum]:
    """Search again in units of each result, since a user's start may be off by powers of ten."""
    if objective.robust:
        # From variances that are far too small, everything looks like an outlier.
        own = family.values(family.candidates[0])
        with contextlib.suppress(InputError):
            classical = _search_rescaling(family, Objective(), data, max_iterations)[1]
            family.restart(own, family.values(classical.parameters))
    before = -math.inf
    for turn in range(_RESCALINGS + 1):
        problem = Surface(family, objective, data)
        first = problem.starts(rescale=False)[0][1]
        optimum = search_cautiously(
            problem.terms, first, problem.bounds, problem.count, max_iterations
        )
        if optimum.loglik < before + NEGLIGIBLE:
            return problem, optimum
        before = optimum.loglik
        if turn < _RESCALINGS:
            family.restart(family.values(problem.split(optimum.parameters)[0]))
    return problem, optimum._replace(converged=False)


def _warn_of_lockout(likelihood: Likelihood, skipped: int) -> None:
    """A likelihood that ignores all the observations of something can converge, and be wrong."""
    y, flagged = likelihood.y[None], likelihood.flagged[None]
    start, lengths = np.array([skipped]), np.array([len(likelihood.y)])
    found = find_lockout(likelihood.model._system, y, flagged, start, lengths, has_ended=False)
    if found:
        warn(f"the estimates may be wrong, since {found}", RejectionWarning)


def _with_settled_start(family: Structural, problem: Surface) -> LinearModel:
    """Centre the prior on the robust smoother, and widen it as far as an outlier still shows."""
    likelihood, model = problem.likelihood, problem.likelihood.model
    n = model.state_dim
    # The smoother costs n^3 a row.
    y = likelihood.y[None, : min(2000, 10**8 // n**3)]
    states = initial_states(model, 1, problem.objective.memory_size(n, 1))
    record = runner.advance(likelihood.tuning, model._system, y, states, "covariances")
    smoothed = backward_pass(filter_result(model, y, record, states))
    row = model.observation[0]
    innovation_variance = np.median(row @ record.predicted_cov[0] @ row) + model.obs_cov.item()
    width = min(innovation_variance, family.scale**2)
    return model.replace(initial_mean=smoothed.mean[0], initial_cov=width * family.start_shape)
