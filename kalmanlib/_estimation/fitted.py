"""A fitted model, and its signals and forecasts in the units of the data."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._bases import Result, continued_index, pickled
from kalmanlib._checks import Array, as_count, as_number, set_fields
from kalmanlib._errors import InputError, RejectionWarning, silenced
from kalmanlib._estimation.data import Data, as_data, as_exog
from kalmanlib._frames import labels_of
from kalmanlib._linear.continuous import ContinuousModel, as_times, elapsed
from kalmanlib._linear.forecast import Forecast
from kalmanlib._linear.model import LinearModel, trusted_model
from kalmanlib._linear.results import FilterResult, SmoothResult
from kalmanlib._linear.rule import Rule
from kalmanlib._linear.rules.acm import ACM2
from kalmanlib._linear.rules.kalman import Kalman
from kalmanlib._linear.sensors import sensors_named
from kalmanlib._matrices import deviations

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


def model_for(
    base: LinearModel | ContinuousModel, coefficients: dict[str, float], exog: Array, times: Any
) -> LinearModel:
    """The model at these times, with the regressors' effect as its `obs_offset`."""
    model = base.at(times) if isinstance(base, ContinuousModel) else base
    if not coefficients:
        return model
    offset = model.obs_offset + (exog @ list(coefficients.values()))[:, None]
    return trusted_model(model.__getstate__() | {"obs_offset": offset})


@dataclass(frozen=True, eq=False)
class Fit:
    """From `fit` or `maximize_likelihood`. It can filter, smooth and forecast its series."""

    model: LinearModel
    """With regressors or uneven times, it varies over the rows; with `log`, it describes log y."""
    parameters: dict[str, float]
    """The estimates by name."""
    loglik: float
    """The objective at the estimates. A vague start's first rows are left out of it."""
    converged: bool
    outlier_share: float | None
    """The estimated probability of an outlier; None for a classical fit."""
    rule: Rule = None  # type: ignore[assignment]
    """The filter that goes with the fit: `Kalman` for a classical one, `ACM2` for a robust one."""
    coefficients: dict[str, float] = field(default_factory=dict)
    """Of the regressors, by the names of their columns, or as x1, x2 and so on."""
    aic: float = math.nan
    """Twice the number of estimated values, minus twice `loglik`."""
    evaluations: int | None = field(default=None, kw_only=True)
    """The number of trials that `maximize_likelihood` made; None from `fit`."""

    # A particle filter's `rng`.
    _seeded: dict[str, int] | None = field(default=None, repr=False, kw_only=True)
    _base: Any = field(default=None, repr=False, kw_only=True)
    _data: Data | None = field(default=None, repr=False, kw_only=True)
    # Each row's part of `loglik`; NaN at a gap, and where a vague start leaves it out.
    _terms: Array | None = field(default=None, repr=False, kw_only=True)
    _errors: dict[str, float] | Callable[[], dict[str, float]] | None = field(
        default=None, repr=False, kw_only=True
    )

    def __post_init__(self) -> None:
        if self.rule is None and self.evaluations is None:
            set_fields(self, rule=Kalman() if self.outlier_share is None else ACM2())

    def __getstate__(self) -> dict[str, Any]:
        errors = {"_errors": self.standard_errors}
        # The estimates must be able to leave a worker process even if the filter cannot.
        return vars(self) | errors | ({} if pickled(self.rule) else {"rule": None, "_data": None})

    def __setstate__(self, saved: dict[str, Any]) -> None:
        set_fields(self, **{"coefficients": {}, "outlier_share": None} | saved)
        self.__post_init__()

    @cached_property
    def standard_errors(self) -> dict[str, float]:
        """Of `parameters` and `coefficients`; NaN for one at a bound, such as a variance of 0."""
        if self._errors is None:
            return dict.fromkeys(self.parameters, math.nan)
        return self._errors() if callable(self._errors) else self._errors

    @cached_property
    def residuals(self) -> Array:
        """(T,), or (T, m) for several variables: `rule`'s innovations over their deviations.

        They are NaN at gaps, and in the rows that a vague or diffuse start cannot predict.
        """
        with silenced(RejectionWarning):
            result = self.filter().states
        if not isinstance(result, FilterResult):
            raise InputError(f"residuals need innovations, which {type(self.rule).__name__} lacks")
        unknown = np.isnan(result.innovation)
        if self._terms is not None:
            unknown |= np.isnan(self._terms)[:, None]
        surprises = result._surprises()
        unknown |= (surprises == 0) & (result.innovation != 0)  # a diffuse prediction
        residuals = np.where(unknown, math.nan, surprises)
        return residuals[:, 0] if residuals.shape[1] == 1 else residuals

    def plot_diagnostics(self, path: Any = None, *, title: str | None = None) -> "Figure":
        """Draw the residuals over time, their histogram, normal quantiles and autocorrelations.

        With a `path` the picture is saved there; without, it is a pyplot figure.
        """
        from kalmanlib._estimation.plots import plot_diagnostics

        return plot_diagnostics(self.residuals, self._series(None, None, None), path, title)

    def filter(
        self,
        y: ArrayLike | None = None,
        *,
        exog: ArrayLike | None = None,
        times: ArrayLike | None = None,
        rule: Rule | None = None,
    ) -> "FittedSeries":
        """Filter the fitted series, by default with the fit's own `rule`.

        Another `y`, with its `exog` and `times`, must begin where the fitted one does.
        """
        return self._run(rule or self.rule, "filter", self._series(y, exog, times))

    def smooth(
        self,
        y: ArrayLike | None = None,
        *,
        exog: ArrayLike | None = None,
        times: ArrayLike | None = None,
        rule: Rule | None = None,
    ) -> "FittedSeries":
        """Like `filter`, but each estimate uses the whole series."""
        return self._run(rule or self.rule, "smooth", self._series(y, exog, times))

    def forecast(
        self,
        steps: int | None = None,
        *,
        exog: ArrayLike | None = None,
        times: ArrayLike | None = None,
    ) -> Forecast:
        """Predict the rows after the fitted series; see `FittedSeries.forecast`."""
        return self.filter().forecast(steps, exog=exog, times=times)

    def _series(self, y: Any, exog: Any, times: Any) -> Data:
        own = self._data
        if y is None:
            if own is None:
                raise InputError("this Fit does not hold its series; fit again, or use its model")
            if exog is not None or times is not None:
                raise InputError("exog and times describe another y; give that y too")
            return own
        _require_times(own is not None and own.times is not None, times)
        log = own is not None and own.log
        return as_data(y, self.model.obs_dim, exog, times, log, tuple(self.coefficients))

    def _model_for(self, exog: Array, times: Any) -> LinearModel:
        varies = self.coefficients or times is not None
        return model_for(self._base, self.coefficients, exog, times) if varies else self.model

    def _run(self, rule: Any, verb: str, data: Data) -> "FittedSeries":
        if not hasattr(rule, verb):
            raise InputError(f"rule must be a filter that can {verb}, got {rule!r}")
        seeded = self._seeded if self._seeded and type(rule) is type(self.rule) else {}
        model = self.model if data is self._data else self._model_for(data.exog, data.times)
        with sensors_named(data.names):
            return _in_data_units(getattr(rule, verb)(model, data.rows, **seeded), self, data)


def _in_data_units(result: Any, fit: Fit, data: Data) -> "FittedSeries":
    return FittedSeries(result._changed(index=data.index, _names=data.names), fit, data)


def given_model(model: LinearModel, y: Any, log: bool) -> Fit:
    """A model that was not fitted here, with a series for it to filter, smooth and forecast."""
    if log and model.obs_dim > 1:
        raise InputError(f"y must be a single series for the log scale, got {model.obs_dim}")
    return Fit(model, {}, math.nan, True, None, _data=as_data(y, model.obs_dim, log=log))


def _require_times(uneven: bool, times: Any) -> None:
    if uneven and times is None:
        raise InputError("times is needed: the model was fitted on uneven times")
    if times is not None and not uneven:
        raise InputError("times does not apply: the model was fitted on even steps")


@dataclass(frozen=True, eq=False, repr=False)
class FittedSeries(Result):
    """A series that a `Fit` has filtered or smoothed, in the units of the data.

    Arrays have shape (T,), or (T, m) for several variables.
    """

    states: FilterResult | SmoothResult
    """The rule's own result, with the states, weights and flags; on the log scale if the fit is."""
    _fit: Fit
    _data: Data

    def __repr__(self) -> str:
        return f"<FittedSeries of {self.states!r}>"

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        if not hasattr(self.states, "flagged"):
            raise InputError(f"a {type(self.states).__name__} has no signal; use states")
        centre, cov = self.states._signal()
        return centre, deviations(cov)

    def _in_units(self, values: Array) -> Array:
        values = _exp(values) if self._data.log else values
        return values[:, 0] if values.shape[1] == 1 else values

    @property
    def signal(self) -> Array:
        """y without its noise, regressors included. On the log scale it is the median."""
        return self._in_units(self._moments[0])

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Lower and upper limits for the signal."""
        quantile = NormalDist().inv_cdf((1 + as_number("level", level, above=0, below=1)) / 2)
        centre, spread = self._moments
        return self._in_units(centre - quantile * spread), self._in_units(
            centre + quantile * spread
        )

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """A table of ``observed``, ``signal``, ``lower``, ``upper``, ``weight`` and ``flagged``.

        With several variables, the first four are numbered. A particle, finite-state or grid
        filter has no signal, and gives the table of `states`.
        """
        from kalmanlib._frames import numbered_frame

        if not hasattr(self.states, "flagged"):
            return self.states.to_frame()
        parts = self._data.observed, self.signal, *self.interval(level)
        names = "observed", "signal", "lower", "upper"
        blocks = {k: part.reshape(len(part), -1) for k, part in zip(names, parts, strict=True)}
        flags = {"weight": self.states.weight, "flagged": self.states.flagged}
        frame = numbered_frame(blocks, self._data.index, **flags)
        return frame.set_axis([*names, *flags], axis=1) if self.signal.ndim == 1 else frame

    def extend(
        self,
        y: ArrayLike,
        *,
        exog: ArrayLike | None = None,
        times: ArrayLike | None = None,
        model: Any = None,
    ) -> "FittedSeries":
        """The result for the old rows followed by `y`, with the same estimated parameters.

        `y` is in the units of the data, and `exog` and `times` belong to its rows. `model` is as
        in `FilterResult.extend`, for a model of your own that varies with time.
        """
        old, fit = self._data, self._fit
        new, whole = fit._series(() if y is None else y, exog, times), None
        if times is None:
            index = continued_index(old.index, old.names, y, len(new.observed))
        else:
            index = whole = _future_times(old.times, times, len(new.observed))[1]
        _require_labels(exog, index, len(new.observed))
        rows, columns = np.vstack([old.observed, new.observed]), np.vstack([old.exog, new.exog])
        data = replace(old, observed=rows, exog=columns, times=whole, index=index)
        if model is not None:
            fit = replace(fit, model=model, _base=model)
        longer, states = fit._model_for(columns, whole), self.states._changed(index=None)
        if model is not None:
            states._require_same_past(longer)
        return _in_data_units(states._extended(longer, new.rows), fit, data)

    def forecast(
        self,
        steps: int | None = None,
        *,
        exog: ArrayLike | None = None,
        times: ArrayLike | None = None,
    ) -> Forecast:
        """Predict the next rows. On the log scale, `obs_mean` is the median of y.

        Parameters
        ----------
        steps : int, optional
            By default, as many as `exog` or `times` has.
        exog : (steps,) or (steps, k)
            The regressors' future values, if the fit has regressors. Dates that a Series or
            DataFrame has must be those of the forecast.
        times : (steps,), optional
            After a fit on uneven times, the future ones. By default they go on by the usual step.
        """
        data = self._data
        if steps is None and times is None and exog is None:
            raise InputError("steps is needed, unless exog or times gives the number of rows")
        given: Any = exog if times is None else times
        steps = as_count("steps", np.shape(given)[:1] if steps is None else steps, at_most=10**8)
        future = whole = None
        if times is not None or data.times is not None:
            future, whole = _future_times(data.times, times, steps)
        columns, _ = as_exog(exog, np.zeros(steps, dtype=bool), data.regressors, future)
        if data.index is not None and labels_of(exog).rows is not None:
            index = continued_index(data.index, None, None, steps) if whole is None else whole
            _require_labels(exog, index, steps)
        model = self._fit._model_for(np.vstack([data.exog, columns]), whole)
        ahead = self.states._changed(model=model).forecast(steps)
        if not data.log and future is None:
            return ahead
        centre, cov = ahead.obs_mean, ahead.obs_cov
        if data.log:
            with np.errstate(over="ignore"):
                centre, cov = np.exp(centre), np.exp(2 * centre[..., None] + cov) * np.expm1(cov)
        return _InDataUnits(
            ahead.mean, ahead.cov, centre, cov, ahead._past, ahead, data.log, future
        )

    def _plot(self, path: Any, title: str | None, ahead: Forecast | None) -> "Figure":
        from kalmanlib._estimation.plots import plot_series

        return plot_series(self, path, title, ahead)


def _require_labels(exog: Any, index: Any, count: int) -> None:
    """Refuse regressors that are labelled for other times than the last `count` of `index`."""
    given = labels_of(exog).rows
    if given is None or index is None:
        return
    from kalmanlib._calendar import canonical, labels, same_times

    def kind(rows: Any) -> str | None:
        # Rows that are merely counted from 0, or named by words, say nothing about time.
        if (times := canonical(rows)).dtype.kind in "iuf":
            return None if (times == np.arange(len(times))).all() else "numbers"
        return "dates" if times.dtype.kind in "mM" else None

    wanted = index[-count:]
    if kind(index) and kind(index) == kind(given) and not same_times(wanted, given):
        row = next((k for k in range(count) if not same_times(wanted[[k]], given[[k]])), 0)
        (has,), (needs,) = labels(given[[row]]), labels(wanted[[row]])
        raise InputError(
            f"exog has a row for {has} where {needs} is needed; align it, or pass exog as an array"
        )


def _future_times(past: Any, times: Any, steps: int) -> tuple[Any, Any]:
    """The times of a forecast, alone and after those of the series."""
    from kalmanlib._calendar import extend_index

    future = extend_index(past, steps) if times is None else as_times("times", times)
    _require_times(past is not None, future)
    if len(future) != steps:
        raise InputError(f"times must have {steps} rows, one for each step, got {len(future)}")
    try:
        elapsed("times", future, past[-1])
    except InputError as error:
        if str(error).startswith("start"):
            raise InputError(f"times must go on from {past[-1]}, got {future[0]}") from None
        raise
    if getattr(past, "tz", None) is not None:
        future = future.tz_convert(past.tz)
    return future.copy(deep=True).rename(past.name), past.append(future)


def _exp(values: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.exp(values)


@dataclass(frozen=True, eq=False)
class _InDataUnits(Forecast):
    """A forecast that was made on the log scale, or for given times."""

    _modelled: Any = field(default=None, repr=False)
    _log: bool = field(default=False, repr=False)
    _times: Any = field(default=None, repr=False)

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        lower, upper = self._modelled.interval(level)
        return (_exp(lower), _exp(upper)) if self._log else (lower, upper)

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        frame = super().to_frame(level)
        return frame if self._times is None else frame.set_axis(self._times)
