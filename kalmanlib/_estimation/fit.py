"""Estimate a model's parameters, classically or robustly."""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._checks import Array, as_choice, as_count, as_floats, as_observations
from kalmanlib._errors import ConvergenceWarning, InputError, warn
from kalmanlib._estimation.likelihood import Likelihood
from kalmanlib._linear.engine import runner
from kalmanlib._linear.engine.state import initial_states
from kalmanlib._linear.model import LinearModel
from kalmanlib._linear.results import filter_result
from kalmanlib._linear.smoother import backward_pass

if TYPE_CHECKING:
    from kalmanlib._estimation.families import Custom, Family, Structural
    from kalmanlib._estimation.search import Optimum

FAMILIES = ("local-level", "local-linear-trend", "ar")
_MAX_PERIOD, _MAX_ORDER = 60, 30
_MAX_OUTLIER_SHARE = 0.3
_PILOT_ROWS = 20_000
_RESCALINGS = 10


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted model."""

    model: LinearModel
    parameters: dict[str, float]
    """The estimates by name."""
    loglik: float
    """The objective at the estimates. A vague start's first rows are left out of it."""
    converged: bool
    outlier_share: float | None
    """The estimated probability of an outlier; None for a classical fit."""


def fit(
    family: str | Callable[[Array], LinearModel],
    y: ArrayLike,
    robust: bool = True,
    *,
    period: int | None = None,
    order: int | None = None,
    start: ArrayLike | None = None,
    bounds: Sequence[tuple[float | None, float | None]] | None = None,
    max_iterations: int = 500,
) -> Fit:
    """Estimate the parameters of a model family from one series.

    Parameters
    ----------
    family : {"local-level", "local-linear-trend", "ar"} or callable
        "ar" is a stationary autoregression plus noise. A callable takes a vector of parameters
        and returns a `LinearModel`.
    y : (T,), or (T, m) for a callable
        NaN is missing.
    robust : bool
        Maximise a likelihood in which an estimated share of the observations, at most 30%, are
        outliers. It is consistent on clean data. Otherwise, the Gaussian likelihood.
    period : int, optional
        Add seasonal effects with this period (at most 60) to the level or trend.
    order : int, default 1
        The order of "ar" (at most 30).
    start, bounds
        For a callable: its first parameters, and optionally a (low, high) for each.
    max_iterations : int
        If the search has not converged by then, it warns and `converged` is False.

    Examples
    --------
    >>> import kalmanlib as kl
    >>> nile = fit("local-level", kl.load_dataset("nile"), robust=False)
    >>> [round(variance, -1) for variance in nile.parameters.values()]
    [15100.0, 1470.0]
    """
    from kalmanlib._estimation.families import Custom, Structural

    max_iterations = as_count("max_iterations", max_iterations)
    chosen, rows = _family(family, y, robust, period, order, start, bounds)
    if isinstance(chosen, Custom):
        optimum, likelihood = _search_rescaling(chosen, rows, robust, max_iterations)
    else:
        pilot = None
        if len(rows) > 2 * _PILOT_ROWS and np.isfinite(rows[:_PILOT_ROWS]).mean() > 0.1:
            pilot = _search(chosen, rows[:_PILOT_ROWS], robust, max_iterations)[0].parameters
        optimum, likelihood = _search(chosen, rows, robust, max_iterations, pilot)
    if robust and not isinstance(chosen, Custom) and _collapsed(likelihood.model, rows):
        warn(
            "so many successive values are equal that a robust fit takes all the others for "
            "outliers; this is the Gaussian fit instead"
        )
        return fit(family, y, False, period=period, order=order, max_iterations=max_iterations)
    if not optimum.converged:
        warn(
            "the fit did not converge; these are the best estimates so far. Try another model, "
            "other starting values or more iterations",
            ConvergenceWarning,
        )
    model, loglik = likelihood.model, optimum.loglik
    if isinstance(chosen, Structural) and robust:
        model = _with_settled_start(chosen, model, likelihood, rows)
    elif isinstance(chosen, Structural):
        first_rows = np.flatnonzero(~np.isnan(rows))[chosen.states - 1] + 1
        loglik -= Likelihood(model, rows[:first_rows], robust)({})
    if isinstance(chosen, Structural):
        model = _started_earlier(model, np.size(y) - len(rows))
    share = math.exp(optimum.parameters[-1]) if robust else None
    if share is not None and share > 0.99 * _MAX_OUTLIER_SHARE:
        warn("the fit treats 30% of the rows, its limit, as outliers: the model may not suit them")
    parameters = chosen.describe(optimum.parameters[: len(chosen.bounds)])
    return Fit(model, parameters, loglik, optimum.converged, share)


def _family(
    family: Any, y: ArrayLike, robust: bool, period: Any, order: Any, start: Any, bounds: Any
) -> tuple["Family", Array]:
    from kalmanlib._estimation.families import Autoregression, Custom, Structural

    name = "a function" if callable(family) else as_choice("family", family, FAMILIES)
    takes = {"a function": ("start", "bounds"), "ar": ("order",)}.get(name, ("period",))
    for key, value in {"period": period, "order": order, "start": start, "bounds": bounds}.items():
        if value is not None and key not in takes:
            raise InputError(f"{key} does not apply when the family is {name}")
    if callable(family):
        custom = Custom(family, start, bounds)
        rows = as_observations("y", y, custom.model.obs_dim)
        custom.model._require_steps("y", len(rows))
        _require_values(rows, len(custom.bounds) + 1)
        return custom, rows
    if as_floats("y", y).squeeze().ndim > 1:
        raise InputError(f"y must be a single series for {name}, got shape {np.shape(y)}")
    rows = as_observations("y", y, 1)
    if name == "ar":
        order = as_count("order", 1 if order is None else order, at_most=_MAX_ORDER)
        _require_values(rows, 2 * order + 5)
        return Autoregression(rows, order, robust), rows
    if period is not None:
        period = as_count("period", period, at_least=2, at_most=_MAX_PERIOD)
    _require_values(rows, 5 + 2 * (period or 0))
    rows = rows[np.isnan(rows).argmin() :]
    return Structural(rows, name == "local-linear-trend", period, robust), rows


def _require_values(rows: Array, least: int) -> None:
    if (count := np.count_nonzero(~np.isnan(rows))) < least:
        raise InputError(f"y must have at least {least} values to fit this model, got {count}")


def _search(
    family: "Family", rows: Array, robust: bool, max_iterations: int, start: Array | None = None
) -> tuple["Optimum", Likelihood]:
    """The optimum, with the log of the outlier share last, and the likelihood set to it."""
    from kalmanlib._estimation.search import maximise

    likelihood = Likelihood(family.model, rows, robust, 30 * len(family.bounds) ** 2)
    bounds, candidates = family.bounds, family.candidates
    count = int(np.count_nonzero(~np.isnan(rows)))
    if robust:
        # The floor keeps one wild value from costing everything, and vanishes as T grows.
        bounds = [*bounds, (math.log(0.1 / count), math.log(_MAX_OUTLIER_SHARE))]
        candidates = [np.append(point, math.log(0.05)) for point in candidates]

    def loglik(point: Array) -> float:
        try:
            changes = family.changes(point[: len(family.bounds)])
        except InputError:
            # A user's function was led outside the valid models.
            return -math.inf
        return likelihood(changes, math.exp(point[-1]) if robust else 0.0)

    first = max(candidates, key=loglik) if start is None else start
    if not np.isfinite(loglik(first)):
        raise InputError("y has likelihood 0 at the starting values, so the search cannot begin")
    probes = family.probes if start is None else {}
    optimum = maximise(loglik, first, bounds, probes, count, max_iterations)
    loglik(optimum.parameters)
    return optimum, likelihood


def _collapsed(model: LinearModel, rows: Array) -> bool:
    """Have ties, as in sparse counts, drawn every variance to 0?"""
    changes = np.abs(np.diff(rows[~np.isnan(rows)]))
    deviation = math.sqrt(model.obs_cov.item() + np.trace(model.state_cov))
    return bool((changes == 0).mean() > 0.3 and deviation < 0.01 * np.median(changes[changes > 0]))


def _search_rescaling(
    family: "Custom", rows: Array, robust: bool, max_iterations: int
) -> tuple["Optimum", Likelihood]:
    """Search again in units of each result, since a user's start may be off by powers of ten."""
    if robust:
        # From variances that are far too small, everything looks like an outlier.
        own = family.values(family.candidates[0])
        with contextlib.suppress(InputError):
            classical = _search_rescaling(family, rows, False, max_iterations)[0].parameters
            family.restart(own, family.values(classical))
    optimum, likelihood = _search(family, rows, robust, max_iterations)
    for _ in range(_RESCALINGS):
        before = optimum.loglik
        family.restart(family.values(optimum.parameters[: len(family.bounds)]))
        optimum, likelihood = _search(family, rows, robust, max_iterations)
        if optimum.loglik < before + 1e-3:
            return optimum, likelihood
    return optimum._replace(converged=False), likelihood


def _started_earlier(model: LinearModel, gaps: int) -> LinearModel:
    """Move the prior back over leading gaps, which the search left out."""
    back = np.linalg.matrix_power(np.rint(np.linalg.inv(model.transition)), gaps)
    cov = back @ model.initial_cov @ back.T
    return model.replace(initial_mean=back @ model.initial_mean, initial_cov=(cov + cov.T) / 2)


def _with_settled_start(
    family: "Structural", model: LinearModel, likelihood: Likelihood, rows: Array
) -> LinearModel:
    """Centre the prior on the robust smoother, and widen it as far as an outlier still shows."""
    y, states = rows[None, :2000], initial_states(model)
    record = runner.advance(likelihood.tuning, model._system, y, states, "covariances")
    smoothed = backward_pass(filter_result(model, y, record, states))
    row = model.observation[0]
    innovation_variance = np.median(row @ record.predicted_cov[0] @ row) + model.obs_cov.item()
    width = min(innovation_variance, family.scale**2)
    return model.replace(initial_mean=smoothed.mean[0], initial_cov=width * family.start_shape)
