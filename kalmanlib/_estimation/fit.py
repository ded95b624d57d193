"""Estimate a model's parameters, classically or robustly."""

import contextlib
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._errors import ConvergenceWarning, InputError, RejectionWarning, warn
from kalmanlib._estimation.custom import Custom, search_cautiously
from kalmanlib._estimation.damped import Damped
from kalmanlib._estimation.data import Data, as_data
from kalmanlib._estimation.families import Autoregression, Family
from kalmanlib._estimation.fitted import Fit, model_for
from kalmanlib._estimation.jumps import Jumps
from kalmanlib._estimation.likelihood import MAX_OUTLIER_SHARE, Likelihood, Objective, Robust
from kalmanlib._estimation.problem import Problem
from kalmanlib._estimation.search import NEGLIGIBLE, Optimum
from kalmanlib._estimation.structural import Structural, usual_step
from kalmanlib._estimation.structure import Structure, as_seasons
from kalmanlib._input.checks import Array, as_choice, as_count, as_floats
from kalmanlib._linear.continuous import ContinuousModel, elapsed
from kalmanlib._linear.engine import runner
from kalmanlib._linear.engine.state import initial_states
from kalmanlib._linear.lockout import find_lockout
from kalmanlib._linear.model import LinearModel
from kalmanlib._linear.results import filter_result
from kalmanlib._linear.smoothing.rts import backward_pass

FAMILIES = ("local-level", "local-linear-trend", "damped-trend", "ar")
_TAKES = {
    "a function": ("start", "bounds"),
    "ar": ("order", "exog", "log"),
    **dict.fromkeys(FAMILIES[:3], ("period", "harmonics", "exog", "times", "log")),
}
_MAX_ORDER, _MAX_REGRESSORS = 30, 100
_PILOT_ROWS = 20_000
_RESCALINGS = 10


def fit(
    family: str | Callable[[Array], LinearModel],
    y: ArrayLike,
    robust: bool = True,
    *,
    period: float | Sequence[float] | None = None,
    harmonics: int | Sequence[int] | None = None,
    exog: ArrayLike | None = None,
    times: ArrayLike | None = None,
    log: bool = False,
    jumps: bool = False,
    order: int | None = None,
    start: ArrayLike | None = None,
    bounds: Sequence[tuple[float | None, float | None]] | None = None,
    max_iterations: int = 500,
) -> Fit:
    """Estimate the parameters of a model family from one series.

    Parameters
    ----------
    family : {"local-level", "local-linear-trend", "damped-trend", "ar"} or callable
        In "damped-trend" each step keeps a share of the slope, the `damping`, which is estimated
        between 0.5 and 1. "ar" is a stationary autoregression plus noise. A callable takes a vector
        of parameters and returns a `LinearModel`.
    y : (T,), or (T, m) for a callable
        NaN is missing.
    robust : bool
        Maximise a likelihood in which an estimated share of the observations, at most 30%, are
        outliers. It is consistent on clean data. Otherwise, the Gaussian likelihood.
    period : float or sequence of float, optional
        Add a season with each period to the level or trend. A single whole period up to 60 has an
        effect for each of its rows; all others are sums of sines and cosines.
    harmonics : int or sequence of int, optional
        The number of sines for every period, or for each. By default, half the period and at most
        12. Giving it makes any season trigonometric.
    exog : (T,) or (T, k), optional
        Regressors, without a constant. They may be missing only where y is.
    times : (T,), optional
        The times of unevenly spaced rows, as numbers or dates. Variances, the slope and `period`
        are then in their unit, which for dates is a day.
    log : bool
        Model the logarithm of y. `loglik`, and the signals and forecasts of the `Fit`, are still in
        the data's units.
    jumps : bool
        Also allow for jumps of the level and the slope (in another family, of any state), by
        maximising the likelihood of `Switching`. The result's `rule` has their rates.
    order : int, default 1
        The order of "ar" (at most 30).
    start, bounds : sequence, optional
        For a callable: its first parameters, and optionally a (low, high) for each.
    max_iterations : int
        If the search has not converged by then, it warns and `converged` is False.

    Returns
    -------
    Fit
        The estimates, with the model and the rule that go with them.

    Examples
    --------
    >>> import kalmanlib as kl
    >>> nile = fit("local-level", kl.load_dataset("nile"), robust=False)
    >>> [round(variance, -1) for variance in nile.parameters.values()]
    [15100.0, 1470.0]
    """
    max_iterations = as_count("max_iterations", max_iterations)
    name = "a function" if callable(family) else as_choice("family", family, FAMILIES)
    if jumps and not robust:
        raise InputError("jumps=True needs a robust fit, since it allows for outliers too")
    objective = Robust() if robust else Objective()
    if jumps:
        objective = Jumps(dict(zip(FAMILIES[:3], [(0,), (0, 1), (0, 1)], strict=True)).get(name))
    options: dict[str, Any] = {
        "period": period,
        "harmonics": harmonics,
        "exog": exog,
        "times": times,
    }
    options |= {"log": log or None, "order": order, "start": start, "bounds": bounds}
    for key, value in options.items():
        if value is not None and key not in _TAKES[name]:
            raise InputError(f"{key} does not apply when the family is {name}")
    if callable(family):
        custom = Custom(family, start, bounds)
        data = as_data(y, custom.model.obs_dim)
        custom.model._require_steps("y", len(data.observed))
        _require_values(data, len(custom.bounds) + 1)
        return _result(*_search_rescaling(custom, objective, data, max_iterations), data)

    if as_floats("y", y).squeeze().ndim > 1:
        raise InputError(f"y must be a single series for {name}, got shape {np.shape(y)}")
    data = as_data(y, 1, exog, times, log)
    build, used = _named_family(name, data, period, harmonics, order)
    problem, optimum = _search(build(objective), objective, used, max_iterations)
    if robust and not jumps and _collapsed(problem):
        warn(
            "so many successive values are equal that a robust fit takes all the others for "
            "outliers; this is the Gaussian fit instead"
        )
        problem, optimum = _search(build(Objective()), Objective(), used, max_iterations)
    return _result(problem, optimum, data)


def _named_family(
    name: str, data: Data, period: Any, harmonics: Any, order: Any
) -> tuple[Callable[[Objective], Family], Data]:
    """A maker of the family for an objective, and the part of the data that it is fitted to."""
    if len(data.regressors) > _MAX_REGRESSORS:
        raise InputError(f"exog may have {_MAX_REGRESSORS} columns, got {len(data.regressors)}")
    if name == "ar":
        order = as_count("order", 1 if order is None else order, at_most=_MAX_ORDER)
        _require_values(data, 2 * order + 5)
        return lambda objective: Autoregression(data, order, objective.robust), data
    _require_values(data, 5)
    seasons = as_seasons(period, harmonics, usual_step(data))
    if seasons:
        _require_values(data, 5 + 2 * Structure(False, seasons, data.times is not None).states)
    used = data.part(slice(data.seen.argmax(), None))
    kind = Damped if name == "damped-trend" else Structural
    return partial(kind, used, name != "local-level", seasons), used


def _require_values(data: Data, least: int) -> None:
    least += len(data.regressors)
    if (count := np.count_nonzero(~np.isnan(data.observed))) < least:
        raise InputError(f"y must have at least {least} values to fit this model, got {count}")


def _search(
    family: Family, objective: Objective, data: Data, max_iterations: int
) -> tuple[Problem, Optimum]:
    """The optimum of a named family, with the problem set to it."""
    problem, first = Problem(family, objective, data), None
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
        pilot = Problem(family, objective, data.part(slice(rows)))
        first = pilot.maximise(max_iterations).parameters
    optimum = problem.maximise(max_iterations, first)
    problem.terms(optimum.parameters)
    return problem, optimum


def _collapsed(problem: Problem) -> bool:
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
) -> tuple[Problem, Optimum]:
    """Search again in units of each result, since a user's start may be off by powers of ten."""
    if objective.robust:
        # From variances that are far too small, everything looks like an outlier.
        own = family.values(family.candidates[0])
        with contextlib.suppress(InputError):
            classical = _search_rescaling(family, Objective(), data, max_iterations)[1]
            family.restart(own, family.values(classical.parameters))
    before = -math.inf
    for turn in range(_RESCALINGS + 1):
        problem = Problem(family, objective, data)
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


def _result(problem: Problem, optimum: Optimum, data: Data) -> Fit:
    """Put the estimates in terms of the whole series, of which the problem may lack the start."""
    if not optimum.converged:
        warn(
            "the fit did not converge; these are the best estimates so far. Try another model, "
            "other starting values or more iterations",
            ConvergenceWarning,
        )
    family, objective, point = problem.family, problem.objective, optimum.parameters
    skipped = len(data.observed) - len(problem.data.observed)
    terms = np.r_[np.zeros(skipped), problem.terms(point)]
    terms[~data.seen] = terms[skipped + family.vague_rows] = math.nan
    if objective.robust and not objective.shifts:
        _warn_of_lockout(problem.likelihood, skipped)
    if data.log:
        terms -= data.rows[:, 0]  # the density of y, not of its logarithm
    free, _, own = problem.split(point)
    base: LinearModel | ContinuousModel = problem.likelihood.model
    if isinstance(family, Structural):
        settled = objective.robust and not objective.shifts and not family.exact
        model = _with_settled_start(family, problem) if settled else problem.likelihood.model
        earlier = skipped if data.times is None else elapsed("times", data.times)[skipped]
        base = family.for_any_times(model, free, earlier)
    share = objective.outlier_share(own)
    if share is not None and share > 0.99 * MAX_OUTLIER_SHARE:
        warn("the fit treats 30% of the rows, its limit, as outliers: the model may not suit them")
    parameters, coefficients = problem.describe(point)
    loglik = float(np.nansum(terms))
    errors = partial(_standard_errors, family, objective, problem.data, point)
    return Fit(
        model_for(base, coefficients, data.exog, data.times),
        parameters,
        loglik,
        optimum.converged,
        share,
        rule=objective.rule(own),
        coefficients=coefficients,
        aic=2 * len(point) - 2 * loglik,
        _base=base,
        _data=data,
        _terms=terms,
        # A user's function may change later, or refuse to be pickled.
        _errors=errors() if isinstance(family, Custom) else errors,
    )


def _warn_of_lockout(likelihood: Likelihood, skipped: int) -> None:
    """A likelihood that ignores all the observations of something can converge, and be wrong."""
    y, flagged = likelihood.y[None], likelihood.flagged[None]
    start, lengths = np.array([skipped]), np.array([len(likelihood.y)])
    found = find_lockout(likelihood.model._system, y, flagged, start, lengths, has_ended=False)
    if found:
        warn(f"the estimates may be wrong, since {found}", RejectionWarning)


def _standard_errors(
    family: Family, objective: Objective, data: Data, point: Array
) -> dict[str, float]:
    return Problem(family, objective, data).standard_errors(point)


def _with_settled_start(family: Structural, problem: Problem) -> LinearModel:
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
