"""Which family of models to fit, whatever the regressors and the objective."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._estimation.custom import Custom
from kalmanlib._estimation.damped import Damped
from kalmanlib._estimation.data import Data, as_data
from kalmanlib._estimation.families import Autoregression, Family
from kalmanlib._estimation.jumps import Jumps
from kalmanlib._estimation.likelihood import Objective, Robust
from kalmanlib._estimation.structural import Structural, usual_step
from kalmanlib._estimation.structure import Structure, as_seasons
from kalmanlib._input.checks import Array, as_count, as_floats

# The share of a pulse that is left after each row, as in Chen and Liu (1993).
PULSE_DECAY = 0.7
_MAX_ORDER = 30


@dataclass(frozen=True)
class Specification:
    """A family of models, with its checked options. `specify` makes it."""

    name: str
    build: Callable[[Data, Objective], Family]
    least_values: int
    drops_leading_gaps: bool = False

    def objective(self, robust: bool, jumps: bool = False) -> Objective:
        """The Gaussian likelihood, the robust one, or that of `Switching`."""
        if jumps:
            states = {"local-level": (0,), "local-linear-trend": (0, 1), "damped-trend": (0, 1)}
            return Jumps(states.get(self.name))
        return Robust() if robust else Objective()

    def intervention(self, kind: str, position: int, clock: Array) -> Array:
        """The regressor of an "outlier", "shift", "pulse" or "slope" that begins at this row.

        `clock` has the rows' times, and may go on into a forecast. Every family takes these plain
        shapes: an impulse, a step, a geometric decay by rows, and a ramp that starts from 0 in the
        row before.
        """
        age = np.arange(len(clock)) - position
        if kind == "outlier":
            return np.where(age == 0, 1.0, 0.0)
        if kind == "shift":
            return np.where(age >= 0, 1.0, 0.0)
        if kind == "pulse":
            return np.where(age >= 0, PULSE_DECAY ** np.maximum(age, 0), 0.0)
        return np.where(age >= 0, clock - clock[max(position - 1, 0)], 0.0)


def specify(family: Any, y: Any, options: dict[str, Any]) -> tuple[Specification, Data]:
    """Check `fit`'s family, series and the options that describe them. None is "not given"."""
    get = options.get
    if callable(family):
        model = Custom(family, get("start"), get("bounds")).model
        data = as_data(y, model.obs_dim)
        model._require_steps("y", len(data.observed))
        least = np.size(get("start")) + 1
        return Specification(
            "a function", lambda *_: Custom(family, get("start"), get("bounds")), least
        ), data
    if as_floats("y", y).squeeze().ndim > 1:
        raise InputError(f"y must be a single series for {family}, got shape {np.shape(y)}")
    data = as_data(y, 1, get("exog"), get("times"), bool(get("log")))
    if family == "ar":
        order = as_count("order", 1 if get("order") is None else get("order"), at_most=_MAX_ORDER)
        return Specification(
            family,
            lambda data, objective: Autoregression(data, order, objective.robust),
            2 * order + 5,
        ), data
    require_values(data, 5)
    seasons = as_seasons(get("period"), get("harmonics"), usual_step(data))
    least = 5 + 2 * Structure(False, seasons, data.times is not None).states if seasons else 5
    kind = Damped if family == "damped-trend" else Structural
    return Specification(
        family,
        lambda data, objective: kind(data, family != "local-level", seasons, objective),
        least,
        True,
    ), data


def require_values(data: Data, least: int) -> None:
    """Refuse a series with fewer values than `least`, plus one for each regressor."""
    least += len(data.regressors)
    if (count := np.count_nonzero(~np.isnan(data.observed))) < least:
        raise InputError(f"y must have at least {least} values to fit this model, got {count}")
