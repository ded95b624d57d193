"""Maximise a likelihood over a family of models, and turn the maximum into a `Fit`."""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from kalmanlib._errors import ConvergenceWarning, InputError, RejectionWarning, warn
from kalmanlib._estimation.covariance import Covariance
from kalmanlib._estimation.data import Data
from kalmanlib._estimation.families import BlockFamily, Family
from kalmanlib._estimation.fitted import Fit, model_for
from kalmanlib._estimation.maximise import maximise
from kalmanlib._estimation.objectives import MAX_OUTLIER_SHARE, Objective
from kalmanlib._estimation.search import Optimum
from kalmanlib._estimation.specification import Specification, require_values
from kalmanlib._estimation.surface import Parameters, Surface
from kalmanlib._input.checks import Array
from kalmanlib._linear.continuous import ContinuousModel, elapsed
from kalmanlib._linear.engine import runner
from kalmanlib._linear.engine.state import initial_states
from kalmanlib._linear.lockout import find_lockout
from kalmanlib._linear.model import LinearModel, with_arrays
from kalmanlib._linear.results import filter_result
from kalmanlib._linear.smoothing.rts import backward_pass

# A robust fit has collapsed onto ties if more than the first share of the changes are 0, and its
# noise is below the second share of the others.
_TIED_SHARE, _COLLAPSED_NOISE = 0.3, 0.01
# The smoother that settles the prior costs n^3 a row, and sees at most so many rows.
_SETTLING_WORK, _MAX_SETTLING_ROWS = 10**8, 2000
# The share of outliers is at its limit from this share of it on.
_AT_THE_LIMIT = 0.99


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
    _estimates: Parameters

    @property
    def loglik(self) -> float:
        """The sum of the terms."""
        return float(np.nansum(self.terms))

    @property
    def size(self) -> int:
        """The number of estimated values, as AIC counts them."""
        estimates = self._estimates
        return sum(map(len, (*estimates.values, estimates.coefficients, estimates.objective)))

    @property
    def diffuse(self) -> tuple[int, ...]:
        """The states that have no stationary distribution. `model` has a proper prior for them."""
        return self._surface.family.diffuse

    @property
    def has_mean(self) -> bool:
        """Is a constant estimated with the regressors' coefficients?"""
        return self._surface.family.regressors.has_mean

    @property
    def _skipped(self) -> int:
        """The number of leading gaps that the search left out."""
        return len(self.data.observed) - len(self._surface.data.observed)

    @cached_property
    def base(self) -> LinearModel | ContinuousModel:
        """The model without the regressors' effect, for any times."""
        family, objective, times = self._surface.family, self.objective, self.data.times
        values, coefficients, _ = self._estimates
        model = family.member(values, coefficients - family.regressors.first)
        if family.regressors.has_mean:
            model = with_arrays(model, {"obs_offset": coefficients[-1:]})
        is_narrow = objective.robust and not objective.shifts and not family.is_exact
        if is_narrow and isinstance(family, BlockFamily):
            model = _with_settled_start(model, family, self._surface, self.optimum.parameters)
        earlier = self._skipped if times is None else elapsed("times", times)[self._skipped]
        return family.for_any_times(model, values, earlier)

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
    own_names = family.describe(family.transform.values(family.candidates[0]), 0.0)
    if clash := set(data.regressors) & set(own_names):
        raise InputError(f"exog's {clash.pop()} has the name of a parameter; rename it")
    first = None if start is None else _warm_start(start, family, used, objective)
    surface, optimum = maximise(family, objective, used, max_iterations, first)
    family, estimates = surface.family, surface.parameters(optimum.parameters)
    if objective.robust and not objective.shifts and _has_collapsed(family, estimates, used):
        warn(
            "so many successive values are equal that a robust fit takes all the others for "
            "outliers; this is the Gaussian fit instead"
        )
        return estimate(specification, data, Objective(), max_iterations)

    skipped = len(data.observed) - len(used.observed)
    terms = np.append(np.zeros(skipped), surface.terms(optimum.parameters))
    terms[~data.seen] = math.nan
    terms[skipped + np.append(family.vague_rows, family.ignored_rows)] = math.nan
    if data.log:
        terms -= data.rows[:, 0]  # the density of y, not of its logarithm
    parameters, coefficients = surface.describe(estimates)
    return FamilyEstimate(
        specification, data, objective, optimum, parameters, coefficients, terms, surface, estimates
    )


def _warm_start(
    start: FamilyEstimate, family: Family, data: Data, objective: Objective
) -> Parameters | None:
    """The earlier parameters. The coefficients carry over only if the regressors are the same."""
    if start._surface.family.is_exact:
        return None  # its variances of 0 are no start
    values, coefficients, own = start._estimates
    if start.data.regressors != data.regressors:
        coefficients = family.regressors.first
    if type(start.objective) is not type(objective):
        own = np.array(objective.start())
    # Only a robust damped trend has locations of its prior, which belong to one series.
    if isinstance(family, BlockFamily):
        values = values._replace(locations=family.transform.values(family.candidates[0]).locations)
    return Parameters(values, coefficients, own)


def _has_collapsed(family: Family, estimates: Parameters, data: Data) -> bool:
    """Have ties, as in sparse counts, drawn every variance of a named family to 0?"""
    if family.is_exact or not isinstance(family, BlockFamily):
        return False
    changes = np.abs(np.diff(data.rows[data.seen, 0]))
    if (changes == 0).mean() <= _TIED_SHARE:
        return False
    model = family.member(estimates.values, estimates.coefficients - family.regressors.first)
    variance = model.obs_cov.item() + np.trace(model._system.state_cov.mean(axis=0))
    return bool(math.sqrt(variance) < _COLLAPSED_NOISE * np.median(changes[changes > 0]))


def _with_settled_start(
    model: LinearModel, family: BlockFamily, surface: Surface, point: Array
) -> LinearModel:
    """Centre the prior on the robust smoother, and widen it as far as an outlier still shows."""
    if family.start is None:
        return model
    surface.terms(point)
    n, diffuse = model.state_dim, slice(len(family.diffuse))
    y = surface.filter.y[None, : min(_MAX_SETTLING_ROWS, _SETTLING_WORK // n**3)]
    states = initial_states(model)
    record = runner.advance(surface.filter.tuning, model._system, y, states, "covariances")
    smoothed = backward_pass(filter_result(model, y, record, states))
    row = model.observation[0]
    innovation_variance = np.median(row @ record.predicted_cov[0] @ row) + model.obs_cov.item()
    mean, cov = model.initial_mean.copy(), model.initial_cov.copy()
    mean[diffuse] = smoothed.mean[0, diffuse]
    cov[diffuse, diffuse] = min(innovation_variance, family.scale**2) * family.start.shape
    return with_arrays(model, {"initial_mean": mean, "initial_cov": cov})


def as_fit(found: FamilyEstimate) -> Fit:
    """The public form of an estimate. This raises the warnings that concern it."""
    surface, objective, own = found._surface, found.objective, found._estimates.objective
    point = found.optimum.parameters
    if not found.optimum.converged:
        warn(
            "the fit did not converge; these are the best estimates so far. Try another model, "
            "other starting values or more iterations",
            ConvergenceWarning,
        )
    if objective.robust and not objective.shifts:
        _warn_of_lockout(found)
    share = objective.outlier_share(own)
    if share is not None and share > _AT_THE_LIMIT * MAX_OUTLIER_SHARE:
        warn("the fit treats 30% of the rows, its limit, as outliers: the model may not suit them")
    later = partial(_covariance, surface.family, objective, surface.data, point)
    return Fit(
        found.model,
        found.parameters,
        found.loglik,
        found.optimum.converged,
        share,
        rule=objective.rule(own),
        coefficients=found.coefficients,
        aic=2 * found.size - 2 * found.loglik,
        outlier_width=objective.outlier_width(own),
        _family=found.specification.name,
        _base=found.base,
        _data=found.data,
        _terms=found.terms,
        # A user's function may change later, or refuse to be pickled.
        _covariance=found.covariance if surface.family.may_round else later,
    )


def _covariance(family: Family, objective: Objective, data: Data, point: Array) -> Covariance:
    """From a new `Surface`, so that a `Fit` need not keep the filter's records until then."""
    return Surface(family, objective, data).covariance(point)


def _warn_of_lockout(found: FamilyEstimate) -> None:
    """A likelihood that ignores all the observations of something can converge, and be wrong."""
    found._surface.terms(found.optimum.parameters)
    likelihood = found._surface.filter
    y, flagged = likelihood.y[None], likelihood.flagged[None]
    start, lengths = np.array([found._skipped]), np.array([len(likelihood.y)])
    if lockout := find_lockout(likelihood.system, y, flagged, start, lengths, has_ended=False):
        warn(f"the estimates may be wrong, since {lockout}", RejectionWarning)
