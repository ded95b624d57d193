"""Estimate a model's parameters, classically or robustly."""

from collections.abc import Callable, Sequence
from typing import Any

from numpy.typing import ArrayLike

from kalmanlib._errors import InputError
from kalmanlib._estimation.detection.search import fit_with_interventions
from kalmanlib._estimation.estimate import as_fit, estimate
from kalmanlib._estimation.fitted import Fit
from kalmanlib._estimation.interventions import as_kinds
from kalmanlib._estimation.specification import specify
from kalmanlib._input.checks import Array, as_choice, as_count
from kalmanlib._linear.model import LinearModel

FAMILIES = ("local-level", "local-linear-trend", "damped-trend", "ar")
_TAKES = {
    "a function": ("start", "bounds"),
    "ar": ("order", "exog", "log"),
    **dict.fromkeys(FAMILIES[:3], ("period", "harmonics", "exog", "times", "log")),
}
_MAX_REGRESSORS = 100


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
    interventions: bool | str | Sequence[str] = False,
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
    interventions : bool or sequence of {"outlier", "shift", "pulse", "slope"}
        Search a single series for all of these kinds, or for some, and fit the model with those
        that are found. The result's `interventions` lists them. It excludes `jumps`.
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
    specification, data = specify(family, y, options)
    if len(data.regressors) > _MAX_REGRESSORS:
        raise InputError(f"exog may have {_MAX_REGRESSORS} columns, got {len(data.regressors)}")
    if kinds := as_kinds(interventions):
        if jumps:
            raise InputError("jumps and interventions exclude each other: both explain a shift")
        return fit_with_interventions(specification, data, kinds, robust, max_iterations)
    objective = specification.objective(robust, jumps)
    return as_fit(estimate(specification, data, objective, max_iterations))
