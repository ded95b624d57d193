"""An estimated model, which gives its components and its matrices for any rows, past or future."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from kalmanlib._analysis.terms.calendar_effects import (
    CalendarEffect,
    Days,
    calendar_columns,
    dates_of,
)
from kalmanlib._analysis.terms.criterion import SeasonTerm
from kalmanlib._analysis.terms.dynamics import Dynamics
from kalmanlib._analysis.terms.scale import Scale, Steps
from kalmanlib._analysis.terms.seasons import Season
from kalmanlib._errors import InputError
from kalmanlib._estimation.fitted import Fit
from kalmanlib._estimation.interventions import Clock, Event
from kalmanlib._input.calendar import extend_index
from kalmanlib._input.checks import Array
from kalmanlib._linear.model import LinearModel, trusted_model


class Pulse(NamedTuple):
    """It adds `size` at `row`, and `decay` times as much after each usual step."""

    row: int
    size: float
    decay: float


class Jump(NamedTuple):
    """A shift, a turn or both: what `row` adds to the level and to the slope."""

    row: int
    level: float
    """With the first step of the new slope."""
    slope: float = 0.0


class Model(NamedTuple):
    """The model of y, or with `log` of its logarithm."""

    log: bool
    dynamics: Dynamics
    usual_step: float
    initial_mean: Array
    """That of the level and, if there is one, of the slope."""
    initial_variances: Array
    coefficients: Array
    """Those of the user's regressors."""
    scale: Scale = Scale()
    seasons: tuple[Season, ...] = ()
    calendar: tuple[CalendarEffect, ...] = ()
    calendar_coefficients: Array = np.empty(0)
    """Those of `calendar_columns`."""
    longest_damped_period: float = 0.0
    """A calendar effect interacts with the seasons up to this period."""
    pulses: tuple[Pulse, ...] = ()
    jumps: tuple[Jump, ...] = ()

    @property
    def has_trend(self) -> bool:
        """Does the level have a slope?"""
        return self.dynamics.slope is not None

    @property
    def periods(self) -> list[float]:
        """The distinct periods of the seasons."""
        return sorted({season.term.period for season in self.seasons})

    @property
    def calendar_effects(self) -> dict[str, float]:
        """The coefficient of each one's indicator, by its name."""
        sizes = self.calendar_coefficients[: len(self.calendar)].tolist()
        return {effect.name: size for effect, size in zip(self.calendar, sizes, strict=True)}

    @property
    def parameters(self) -> dict[str, float]:
        """The variances for one unit of time, and the autoregression, by their names."""
        dynamics = self.dynamics.per_unit_of_time(self.usual_step)
        named = dynamics.parameters
        for season in self.seasons:
            suffix = f"_{season.term.period:g}" if len(self.periods) > 1 else ""
            named[f"seasonal_variance{suffix}"] = season.drift_variance
        return named

    def parts(self, clock: Clock, exog: Array, index: Any) -> dict[str, Array]:
        """The components outside the state, by their names in `Analysis.components`.

        The rows begin where the fitted ones do. Their `index` is continued if it is too short.
        """
        parts: dict[str, Any] = {}
        damped = np.zeros(len(exog))
        for season in self.seasons:
            name, values = f"season_{season.term.period:g}", season.at(clock.times)
            parts[name] = parts.get(name, 0) + values
            if season.term.period <= self.longest_damped_period:
                damped += values
        if self.calendar:
            columns = calendar_columns(self.calendar, _days(index, len(exog)), damped)
            parts["calendar"] = self.calendar_coefficients @ columns
        if len(self.coefficients):
            parts["regressors"] = exog @ self.coefficients
        if self.pulses:
            clock = clock._replace(decays={pulse.row: pulse.decay for pulse in self.pulses})
            reached = [pulse for pulse in self.pulses if pulse.row < len(exog)]
            effects = (pulse.size * clock.regressor(Event(pulse.row, "pulse")) for pulse in reached)
            parts["pulses"] = sum(effects, np.zeros(len(exog)))
        return parts

    def linear_model(self, exog: Array, times: Any, index: Any) -> LinearModel:
        """The state space form for these rows. Only what must vary with time does."""
        clock = Clock.of(len(exog), times, self.usual_step)
        dynamics = self.dynamics.per_unit_of_time(self.usual_step)
        waits = None if times is None else np.diff(clock.times, prepend=0)
        arrays = dynamics.arrays(
            waits, self.scale.at(clock.times) if self.scale.functions else None
        )
        trend = list(range(dynamics.trend_states))
        arrays["initial_mean"][trend] = self.initial_mean
        arrays["initial_cov"][trend, trend] = self.initial_variances
        if parts := self.parts(clock, exog, index):
            arrays["obs_offset"] = sum(parts.values(), np.zeros(len(exog)))[:, None]
        if self.jumps:
            arrays["state_offset"] = offsets = np.zeros((len(exog), len(arrays["initial_mean"])))
            for row, level, slope in (jump for jump in self.jumps if jump.row < len(exog)):
                offsets[row, trend] = (level, slope)[: len(trend)]
        return trusted_model(arrays)

    def noise_deviation(self) -> float:
        """The standard deviation of all disturbances of one row, where the scale is 1."""
        dynamics = self.dynamics
        unexplained = math.prod(1 - partial**2 for partial in dynamics.partials)
        return math.sqrt(dynamics.noise + dynamics.level + dynamics.autoregression / unexplained)


def _days(index: Any, length: int) -> Days:
    if length > len(index):
        index = index.append(extend_index(index, length - len(index)))
    if (dates := dates_of(index[:length])) is None:
        raise InputError("times must be dates, since the model has calendar effects")
    return Days(dates)


@dataclass(frozen=True, eq=False)
class AnalysisFit(Fit):
    """A `Fit` whose seasons, regressors, shifts, pulses and turns are the offsets of its model."""

    _model: Model = field(default=None, repr=False, kw_only=True)  # type: ignore[assignment]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_model": plain_model(self._model)}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        super().__setstate__(saved | {"_model": restored_model(saved["_model"])})

    @property
    def _method(self) -> str:
        return "Penalised maximum likelihood"

    def _model_for(self, exog: Array, times: Any) -> LinearModel:
        index = self._data.index if times is None else times  # type: ignore[union-attr]
        return self._model.linear_model(exog, times, index)


def plain_model(model: Model) -> dict[str, Any]:
    """The model as dictionaries, lists, numbers and arrays, for a pickle."""
    return model._asdict() | {
        "dynamics": model.dynamics._asdict(),
        "scale": [steps._asdict() for steps in model.scale.functions],
        "seasons": [each._asdict() | {"term": each.term._asdict()} for each in model.seasons],
        "calendar": [effect._asdict() for effect in model.calendar],
        "pulses": [pulse._asdict() for pulse in model.pulses],
        "jumps": [jump._asdict() for jump in model.jumps],
    }


def restored_model(plain: dict[str, Any]) -> Model:
    """The inverse of `plain_model`."""
    seasons = (each | {"term": SeasonTerm(**each["term"])} for each in plain["seasons"])
    restored: dict[str, Any] = {
        "dynamics": Dynamics(**plain["dynamics"]),
        "scale": Scale(tuple(Steps(**each) for each in plain["scale"])),
        "seasons": tuple(Season(**each) for each in seasons),
        "calendar": tuple(CalendarEffect(**each) for each in plain["calendar"]),
        "pulses": tuple(Pulse(**each) for each in plain["pulses"]),
        "jumps": tuple(Jump(**each) for each in plain["jumps"]),
    }
    return Model(**plain | restored)
