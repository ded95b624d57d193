"""A fitted model, which can filter, smooth and forecast its series."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._errors import InputError, RejectionWarning, silenced
from kalmanlib._estimation.covariance import Covariance
from kalmanlib._estimation.data import Data, as_data
from kalmanlib._estimation.disturbances import Disturbances, smoothed_disturbances
from kalmanlib._estimation.fitted_series import (
    FittedSeries,
    _InDataUnits,  # noqa: F401 (stored pickles look for it here)
    in_data_units,
    require_times,
)
from kalmanlib._estimation.interventions import Interventions
from kalmanlib._estimation.summary import Summary, summarise
from kalmanlib._input.checks import Array, as_count, as_number, set_fields
from kalmanlib._linear.continuous import ContinuousModel
from kalmanlib._linear.forecast import Forecast
from kalmanlib._linear.model import LinearModel, with_arrays
from kalmanlib._linear.results import FilterResult
from kalmanlib._linear.rule import Rule
from kalmanlib._linear.rules.acm import ACM2
from kalmanlib._linear.rules.kalman import Kalman
from kalmanlib._linear.sensors import sensors_named
from kalmanlib._statespace.interface import UPGRADES, pickled

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# The tests of the residuals leave out a row that keeps less than this share of its correction.
_REJECTED_BELOW = 0.01


def model_for(
    base: LinearModel | ContinuousModel,
    coefficients: dict[str, float],
    exog: Array,
    times: Any,
    interventions: Interventions | None = None,
) -> LinearModel:
    """The model at these times, with the regressors and the interventions in its `obs_offset`."""
    model = base.at(times) if isinstance(base, ContinuousModel) else base
    has_interventions = interventions is not None and bool(interventions.positions)
    if not coefficients and not has_interventions:
        return model
    if model.horizon is not None and model.horizon > len(exog):
        model = _first_rows(model, len(exog))
    model._require_steps("y", len(exog))
    effect = exog @ list(coefficients.values())
    if interventions is not None:
        effect += interventions.effect(len(exog), times)
    return with_arrays(model, {"obs_offset": model.obs_offset + effect[:, None]})


def _first_rows(model: LinearModel, length: int) -> LinearModel:
    """A model that varies with time, cut to `length` times."""
    stacks = model._system._asdict()
    varying = {name: stack[:length] for name, stack in stacks.items() if len(stack) > 1}
    return with_arrays(model, varying)


@dataclass(frozen=True, eq=False)
class Fit:
    """From `fit`, `fit_em` or `maximize_likelihood`. It filters, smooths and forecasts its y."""

    model: LinearModel
    """Regressors, interventions and uneven times make it vary. With `log`, it describes log y."""
    parameters: dict[str, float]
    """The estimates by name."""
    loglik: float
    """The objective at the estimates. A vague start's first rows are left out of it."""
    converged: bool
    """False if the search ran out of steps."""
    outlier_share: float | None
    """The estimated probability of an outlier; None for a classical fit."""
    rule: Rule = None  # type: ignore[assignment]
    """The filter that goes with the fit: `Kalman` for a classical one, `ACM2` for a robust one.

    It is `Switching` with ``jumps=True`` or from `analyze`, and the filter that was given for
    `fit_em` and `maximize_likelihood`.
    """
    coefficients: dict[str, float] = field(default_factory=dict)
    """Of the regressors, by the names of their columns, or as x1, x2 and so on."""
    aic: float = math.nan
    """Twice the number of estimated values, minus twice `loglik`."""
    evaluations: int | None = field(default=None, kw_only=True)
    """The number of trials of `maximize_likelihood`, or of steps of `fit_em`; None from `fit`."""
    outlier_width: float | None = field(default=None, kw_only=True)
    """After a robust fit: the scale of an outlying innovation over that of an ordinary one."""

    # A particle filter's `rng`.
    _seeded: dict[str, int] | None = field(default=None, repr=False, kw_only=True)
    _base: Any = field(default=None, repr=False, kw_only=True)
    _data: Data | None = field(default=None, repr=False, kw_only=True)
    # Each row's part of `loglik`; NaN at a gap, and where a vague start leaves it out.
    _terms: Array | None = field(default=None, repr=False, kw_only=True)
    _errors: dict[str, float] | Callable[[], dict[str, float]] | None = field(
        default=None, repr=False, kw_only=True
    )
    # Of `parameters` and `coefficients`. A fit that has it needs no `_errors`.
    _covariance: Covariance | Callable[[], Covariance] | None = field(
        default=None, repr=False, kw_only=True
    )
    # None if there was no search for them.
    _interventions: Interventions | None = field(default=None, repr=False, kw_only=True)
    _family: str | None = field(default=None, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        if self.rule is None and self.evaluations is None:
            set_fields(self, rule=Kalman() if self.outlier_share is None else ACM2())

    def __getstate__(self) -> dict[str, Any]:
        errors = {"_errors": self.standard_errors, "_covariance": self._computed_covariance}
        # The estimates must be able to leave a worker process even if the filter cannot.
        return vars(self) | errors | ({} if pickled(self.rule) else {"rule": None, "_data": None})

    def __setstate__(self, saved: dict[str, Any]) -> None:
        set_fields(self, **UPGRADES["fit"](saved))
        self.__post_init__()

    @property
    def _method(self) -> str:
        """The estimator, as the summary names it."""
        likelihood = "Gaussian" if self.outlier_share is None else "Robust"
        algorithm = "" if self.evaluations is None else " by EM"
        return f"{likelihood} maximum likelihood{algorithm}"

    @cached_property
    def _computed_covariance(self) -> Covariance | None:
        return self._covariance() if callable(self._covariance) else self._covariance

    @cached_property
    def standard_errors(self) -> dict[str, float]:
        """Of `parameters` and `coefficients`; NaN for one at a bound, such as a variance of 0."""
        if self._computed_covariance is not None:
            return self._computed_covariance.errors_by_name()
        if self._errors is None:
            return dict.fromkeys(self.parameters, math.nan)
        return self._errors() if callable(self._errors) else self._errors

    @property
    def parameter_cov(self) -> "pd.DataFrame":
        """The covariance of `parameters` and `coefficients`, by name; NaN where it is unknown."""
        import pandas as pd

        if (covariance := self._computed_covariance) is not None:
            names, matrix = list(covariance.names), covariance.matrix
        else:
            names = list(self.standard_errors)
            matrix = np.full((len(names), len(names)), math.nan)
            np.fill_diagonal(matrix, np.square(list(self.standard_errors.values())))
        return pd.DataFrame(matrix, names, names)

    @property
    def bic(self) -> float:
        """Like `aic`, with log n in place of 2, for the n observed values after a vague start."""
        if self._data is None:
            return math.nan
        is_counted = ~np.isnan(self._data.observed)
        if self._terms is not None:
            is_counted[np.isnan(self._terms)] = False
        count = int(np.count_nonzero(is_counted))
        if self._interventions is not None:
            count += self._interventions.kinds.count("outlier")  # their rows have no term
        estimated = self.aic / 2 + self.loglik
        return estimated * math.log(max(count, 1)) - 2 * self.loglik

    @property
    def interventions(self) -> "pd.DataFrame":
        """What `interventions=` found: ``kind``, ``position``, ``date``, ``size`` and its error.

        The position counts from 0, and is the first row that changes; the date is that row's
        label. The ``standard_error`` ignores the search. With `log`, sizes are in logarithms.
        """
        from kalmanlib._estimation.intervention_table import intervention_table

        index = None if self._data is None else self._data.index
        return intervention_table(self._interventions or Interventions(), index)

    def summary(self, level: float = 0.95, *, lags: int | None = None) -> Summary:
        """The estimates with their errors and intervals, the criteria, and tests of the residuals.

        Parameters
        ----------
        level : float
            The probability between the limits, which are normal ones.
        lags : int, optional
            Those of the Ljung-Box test. By default a fifth of the residuals, and at most 10. For
            a seasonal series, give twice the period.

        Returns
        -------
        Summary
            It prints as a report, and has the tables `estimates` and `tests`.
        """
        level = as_number("level", level, above=0, below=1)
        return summarise(self, level, None if lags is None else as_count("lags", lags))

    def disturbances(self) -> Disturbances:
        """The noises of the observations and of the states, given the whole series.

        They come from the classical smoother, also after a robust fit, so that an outlier stands
        out. The coefficients and the interventions count as known.

        Returns
        -------
        Disturbances
            Their means and covariances, and the auxiliary residuals.
        """
        if not isinstance(self.model, LinearModel):
            raise InputError(f"disturbances need a LinearModel, got {type(self.model).__name__}")
        data = self._series(None, None, None)
        return smoothed_disturbances(self.model, data.rows, data.index)

    @cached_property
    def residuals(self) -> Array:
        """(T,), or (T, m) for several variables: `rule`'s standardised innovations.

        They are NaN at gaps, at the outliers among the `interventions`, and in the rows that a
        vague or diffuse start cannot predict.
        """
        residuals, _ = self._residuals_and_rejections()
        return residuals[:, 0] if residuals.shape[1] == 1 else residuals

    def _residuals_and_rejections(self) -> tuple[Array, Array]:
        """(T, m): the residuals; and (T,): does the rule take the row for an outlier?"""
        with silenced(RejectionWarning):
            result = self.filter().states
        if not isinstance(result, FilterResult):
            raise InputError(f"residuals need innovations, which {type(self.rule).__name__} lacks")
        unknown = np.isnan(result.innovation)
        if self._terms is not None:
            unknown |= np.isnan(self._terms)[:, None]
        surprises = result._standardised_innovations()
        unknown |= (surprises == 0) & (result.innovation != 0)  # a diffuse prediction
        return np.where(unknown, math.nan, surprises), result.weight < _REJECTED_BELOW

    def plot_diagnostics(self, path: Any = None, *, title: str | None = None) -> "Figure":
        """Draw the residuals over time, their histogram, normal quantiles and autocorrelations.

        Parameters
        ----------
        path : path, optional
            Where to save the picture. Without it, the figure is pyplot's, for ``plt.show()`` or a
            notebook.
        title : str, optional
            The picture's heading.

        Returns
        -------
        matplotlib.figure.Figure
            The picture.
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
    ) -> FittedSeries:
        """Filter the fitted series, by default with the fit's own `rule`.

        Parameters
        ----------
        y, exog, times : optional
            Another series, given as to `fit`. It must begin where the fitted one does.
        rule : Rule, optional
            In place of the fit's own.

        Returns
        -------
        FittedSeries
            The signal in the units of the data, and the states.
        """
        return self._run(rule or self.rule, "filter", self._series(y, exog, times))

    def smooth(
        self,
        y: ArrayLike | None = None,
        *,
        exog: ArrayLike | None = None,
        times: ArrayLike | None = None,
        rule: Rule | None = None,
    ) -> FittedSeries:
        """Like `filter`, but each estimate uses the whole series.

        Parameters
        ----------
        y, exog, times : optional
            Another series, given as to `fit`. It must begin where the fitted one does.
        rule : Rule, optional
            In place of the fit's own.

        Returns
        -------
        FittedSeries
            The signal in the units of the data, and the states.
        """
        return self._run(rule or self.rule, "smooth", self._series(y, exog, times))

    def forecast(
        self,
        steps: int | None = None,
        *,
        exog: ArrayLike | None = None,
        times: ArrayLike | None = None,
    ) -> Forecast:
        """Predict the rows after the fitted series.

        Parameters
        ----------
        steps, exog, times : optional
            As for `FittedSeries.forecast`.

        Returns
        -------
        Forecast
            Its `obs_mean` and `interval` are in the units of the data.
        """
        return self.filter().forecast(steps, exog=exog, times=times)

    def _series(self, y: Any, exog: Any, times: Any) -> Data:
        own = self._data
        if y is None:
            if own is None:
                raise InputError("this Fit does not hold its series; fit again, or use its model")
            if exog is not None or times is not None:
                raise InputError("exog and times describe another y; give that y too")
            return own
        require_times(own is not None and own.times is not None, times)
        log = own is not None and own.log
        return as_data(y, self.model.obs_dim, exog, times, log, tuple(self.coefficients))

    def _model_for(self, exog: Array, times: Any) -> LinearModel:
        if not self.coefficients and times is None and self._interventions is None:
            return self.model
        return model_for(self._base, self.coefficients, exog, times, self._interventions)

    def _run(self, rule: Any, verb: str, data: Data) -> FittedSeries:
        if not hasattr(rule, verb):
            raise InputError(f"rule must be a filter that can {verb}, got {rule!r}")
        seeded = self._seeded if self._seeded and type(rule) is type(self.rule) else {}
        model = self.model if data is self._data else self._model_for(data.exog, data.times)
        with sensors_named(data.names):
            return in_data_units(getattr(rule, verb)(model, data.rows, **seeded), self, data)


def given_model(model: LinearModel, y: Any, log: bool) -> Fit:
    """A model that was not fitted here, with a series for it to filter, smooth and forecast."""
    if log and model.obs_dim > 1:
        raise InputError(f"y must be a single series for the log scale, got {model.obs_dim}")
    return Fit(model, {}, math.nan, True, None, _data=as_data(y, model.obs_dim, log=log))
