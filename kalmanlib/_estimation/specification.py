"""Which family of models to fit, whatever the regressors and the objective."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._estimation.arima import MAX_LAGS, Arima, as_orders
from kalmanlib._estimation.custom import Custom, as_user_function
from kalmanlib._estimation.data import Data, as_data
from kalmanlib._estimation.families import Family
from kalmanlib._estimation.noisy_autoregression import NoisyAutoregression
from kalmanlib._estimation.objectives import Jumps, Objective, Robust
from kalmanlib._estimation.periods import as_seasons, season_blocks
from kalmanlib._estimation.structural import Structural, usual_step
from kalmanlib._input.checks import as_count, as_floats

FUNCTION = "a function"
# A named family needs this many values, and two more for each seasonal state or lag.
_LEAST_VALUES = 5


@dataclass(frozen=True)
class Specification:
    """A family of models, with its checked options. `specify` makes it."""

    name: str
    build: Callable[[Data, Objective], Family]
    least_values: int
    drops_leading_gaps: bool = False
    jump_states: tuple[int, ...] | None = None
    """Those that may jump under `Switching`; None for all."""

    def objective(self, robust: bool, jumps: bool = False) -> Objective:
        """The Gaussian likelihood, the robust one, or that of `Switching`."""
        if jumps:
            return Jumps(self.jump_states)
        return Robust() if robust else Objective()


def specify(family: Any, y: Any, options: dict[str, Any]) -> tuple[Specification, Data]:
    """Check `fit`'s family, series and the options that describe them. None is "not given"."""
    if callable(family):
        return _user_function(family, y, options)
    if as_floats("y", y).squeeze().ndim > 1:
        raise InputError(f"y must be a single series for {family}, got shape {np.shape(y)}")
    data = as_data(y, 1, options.get("exog"), options.get("times"), bool(options.get("log")))
    order = options.get("order")
    if family == "ar":
        order = as_count("order", 1 if order is None else order, at_most=MAX_LAGS)
        build = partial(NoisyAutoregression, order=order)
        return Specification(family, build, _LEAST_VALUES + 2 * order), data
    if family == "arima":
        orders = as_orders(order, options.get("seasonal_order"))
        is_differenced = orders.lost_rows > 0
        arima = partial(Arima, orders=orders)
        return Specification(family, arima, orders.least_values, is_differenced), data
    return _structural(family, data, options), data


def _structural(name: str, data: Data, options: dict[str, Any]) -> Specification:
    require_values(data, _LEAST_VALUES)
    seasons = as_seasons(options.get("period"), options.get("harmonics"), usual_step(data))
    least, has_slope = _LEAST_VALUES, name != "local-level"
    if seasons:
        seasonal_states = sum(
            block.size for block in season_blocks(seasons, data.times is not None)
        )
        least += 2 * (1 + seasonal_states)
    build = partial(Structural, slope=has_slope, damped=name == "damped-trend", seasons=seasons)
    jump_states = (0, 1) if has_slope else (0,)
    return Specification(name, build, least, drops_leading_gaps=True, jump_states=jump_states)


def _user_function(family: Any, y: Any, options: dict[str, Any]) -> tuple[Specification, Data]:
    function = as_user_function(family, options.get("start"), options.get("bounds"))
    model, exog = function(function.start), options.get("exog")
    if exog is not None and model.obs_dim > 1:
        raise InputError(f"exog needs a model of a single series, but it observes {model.obs_dim}")
    data = as_data(y, model.obs_dim, exog)
    model._require_steps("y", len(data.observed))
    build = partial(Custom, function=function)
    return Specification(FUNCTION, build, len(function.names) + 1), data


def require_values(data: Data, least: int) -> None:
    """Refuse a series with fewer values than `least`, plus one for each regressor."""
    least += len(data.regressors)
    if (count := np.count_nonzero(~np.isnan(data.observed))) < least:
        raise InputError(f"y must have at least {least} values to fit this model, got {count}")
