"""A series that a fit has filtered or smoothed, and its forecast, in the units of the data."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._errors import InputError
from kalmanlib._estimation.data import Data, as_exog
from kalmanlib._input.checks import Array, as_count, normal_quantile
from kalmanlib._input.labels import labels_of
from kalmanlib._linear.continuous import as_times, elapsed
from kalmanlib._linear.forecast import Forecast
from kalmanlib._linear.results import FilterResult, SmoothResult
from kalmanlib._statespace.interface import Result, continued_index
from kalmanlib._statespace.matrices import deviations

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


def require_times(uneven: bool, times: Any) -> None:
    """Times must be given exactly if the fit had uneven ones."""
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
    _fit: Any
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
        """Lower and upper limits for the signal.

        Parameters
        ----------
        level : float
            The probability between the limits.

        Returns
        -------
        lower, upper : ndarray
            In the shape of `signal`.
        """
        quantile = normal_quantile(level)
        centre, spread = self._moments
        return self._in_units(centre - quantile * spread), self._in_units(
            centre + quantile * spread
        )

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """A table of ``observed``, ``signal``, ``lower``, ``upper``, ``weight`` and ``flagged``.

        With several variables, the first four are numbered. A particle, finite-state or grid
        filter has no signal, and gives the table of `states`.

        Parameters
        ----------
        level : float
            The probability between the limits.

        Returns
        -------
        pandas.DataFrame
            One row for each time.
        """
        from kalmanlib._input.labels import numbered_frame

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

        Parameters
        ----------
        y : (k,) or (k, m)
            The new rows, in the units of the data.
        exog, times : optional
            Those of the new rows.
        model : optional
            As in `FilterResult.extend`, for a model of your own that varies with time.

        Returns
        -------
        FittedSeries
            A new result; this one stays as it is.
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
        return in_data_units(states._extended(longer, new.rows), fit, data)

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

        Returns
        -------
        Forecast
            Its `obs_mean` and `interval` are in the units of the data.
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
            with np.errstate(over="ignore", invalid="ignore"):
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
    from kalmanlib._input.calendar import canonical, labels, same_times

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
    from kalmanlib._input.calendar import extend_index

    future = extend_index(past, steps) if times is None else as_times("times", times)
    require_times(past is not None, future)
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


def in_data_units(result: Any, fit: Any, data: Data) -> FittedSeries:
    """The rule's result, labelled like the data and joined to its fit."""
    return FittedSeries(result._changed(index=data.index, _names=data.names), fit, data)
