"""Estimate a model's parameters, classically or robustly."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from kalmanlib._errors import InputError
from kalmanlib._estimation.detection.search import fit_with_interventions
from kalmanlib._estimation.estimate import as_fit, estimate
from kalmanlib._estimation.fitted import Fit
from kalmanlib._estimation.interventions import as_kinds
from kalmanlib._estimation.specification import FUNCTION, specify
from kalmanlib._input.checks import as_choice, as_count
from kalmanlib._linear.model import LinearModel

STRUCTURAL_FAMILIES = ("local-level", "local-linear-trend", "damped-trend")
FAMILIES = (*STRUCTURAL_FAMILIES, "ar", "arima")
_TAKES = {
    FUNCTION: ("start", "bounds", "exog", "jumps"),
    "ar": ("order", "exog", "log", "jumps"),
    "arima": ("order", "seasonal_order", "exog", "log"),
    **dict.fromkeys(STRUCTURAL_FAMILIES, ("period", "harmonics", "exog", "times", "log", "jumps")),
}
_MAX_REGRESSORS = 100

Limits = tuple[float | None, float | None]


def fit(
    family: str | Callable[..., LinearModel],
    y: ArrayLike,
    robust: bool = True,
    *,
    period: float | Sequence[float] | None = None,
    harmonics: int | Sequence[int] | None = None,
    exog: ArrayLike | None = None,
    times: ArrayLike | None = None,
    log: bool = False,
    jumps: bool = False,
    interventions: bool | str | Sequence[str] = False,
    order: int | Sequence[int] | None = None,
    seasonal_order: Sequence[int] | None = None,
    start: ArrayLike | Mapping[str, float] | None = None,
    bounds: Sequence[Limits] | Mapping[str, Limits] | None = None,
    max_iterations: int = 500,
) -> Fit:
    """Estimate the parameters of a model family from one series.

    Parameters
    ----------
    family : {"local-level", "local-linear-trend", "damped-trend", "ar", "arima"} or callable
        In "damped-trend" each step keeps a share of the slope, the `damping`, which is estimated
        between 0.5 and 1. "ar" is a stationary autoregression plus noise. "arima" has R's signs,
        and a mean if it is not differenced. A callable takes the parameters, in the form of
        `start`, and returns a `LinearModel`.
    y : (T,), or (T, m) for a callable
        NaN is missing.
    robust : bool
        Maximise a likelihood in which an estimated share of the observations, at most 30%, are
        outliers of an estimated width. Otherwise, the Gaussian likelihood.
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
        Also allow for jumps of the level and the slope (in "ar" or a callable, of any state), by
        maximising the likelihood of `Switching`. The result's `rule` has their rates.
    interventions : bool or sequence of {"outlier", "shift", "pulse", "slope"}
        Search a single series for all of these kinds, or for some, and fit the model with those
        that are found. The result's `interventions` lists them. It excludes `jumps`.
    order : int, or (p, d, q)
        For "ar", the number of lags, by default 1. For "arima", the numbers of autoregressive lags,
        of differences and of moving-average lags. There may be 30 lags of each kind.
    seasonal_order : (P, D, Q, s), optional
        For "arima": the same in steps of the period s.
    start, bounds : sequence or dict, optional
        For a callable: its first parameters, and optionally a (low, high) for each. Given a
        sequence, it takes one vector. Given a dict, it takes keywords, which name the estimates.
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
    name = FUNCTION if callable(family) else as_choice("family", family, FAMILIES)
    if jumps and not robust:
        raise InputError("jumps=True needs a robust fit, since it allows for outliers too")
    options: dict[str, Any] = {
        "period": period,
        "harmonics": harmonics,
        "exog": exog,
        "times": times,
        "log": log or None,
        "jumps": jumps or None,
        "order": order,
        "seasonal_order": seasonal_order,
        "start": start,
        "bounds": bounds,
    }
    for key, value in options.items():
        if value is not None and key not in _TAKES[name]:
            raise InputError(f"{key} does not apply when the family is {name}")
    specification, data = specify(family, y, options)
    if len(data.regressors) > _MAX_REGRESSORS:
        raise InputError(f"exog may have {_MAX_REGRESSORS} columns, got {len(data.regressors)}")
    if kinds := as_kinds(interventions):
        if jumps:
            raise InputError("jumps and interventions exclude each other: both explain a shift")
        return fit_with_interventions(specification, data, kinds, robust, max_iterations)
    objective = specification.objective(robust, jumps)
    return as_fit(estimate(specification, data, objective, max_iterations))
