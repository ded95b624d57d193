"""The whole model: a core that the filter follows, and the parts that are known for any row."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from kalmanlib._analysis.core import Core, Rows
from kalmanlib._analysis.noise import Noise
from kalmanlib._analysis.patterns import Pattern
from kalmanlib._analysis.peaks import Days, Peak, dates_of
from kalmanlib._analysis.pulses import Pulse
from kalmanlib._analysis.timeline import clock_of
from kalmanlib._errors import InputError
from kalmanlib._estimation.fitted import Fit
from kalmanlib._input.calendar import extend_index
from kalmanlib._input.checks import Array
from kalmanlib._linear.model import LinearModel


class Known(NamedTuple):
    """What stays outside the filter, on the model's scale."""

    noise: Noise
    patterns: tuple[Pattern, ...] = ()
    peaks: tuple[Peak, ...] = ()
    pulses: tuple[Pulse, ...] = ()
    coefficients: tuple[float, ...] = ()
    brief: float = 0.0
    """The seasons up to this period are those that a calendar peak can damp."""

    def parts(self, clock: Array, exog: Array, days: Days | None) -> dict[str, Array]:
        """Each one's values at these rows, by the name of its column in `components`."""
        parts: dict[str, Any] = {}
        brief = np.zeros(len(clock))
        for pattern in self.patterns:
            name, values = f"season_{pattern.waves.period:g}", pattern.at(clock)
            parts[name] = parts.get(name, 0) + values
            brief += values * (pattern.waves.period <= self.brief)
        if self.peaks and days is not None:
            effects = (p.falls_on(days) * (p.effect + p.damping * brief) for p in self.peaks)
            parts["calendar"] = sum(effects)
        if self.coefficients:
            parts["regressors"] = exog @ self.coefficients
        if self.pulses:
            parts["pulses"] = sum(pulse.at(np.arange(len(clock))) for pulse in self.pulses)
        return parts

    def rows(self, clock: Array, uneven: bool) -> Rows:
        """What the core must know of the rows at these times."""
        noise, waits = self.noise, np.diff(clock, prepend=0) if uneven else None
        if noise.varies:
            return Rows(waits, noise.size(clock), noise.floor(clock))
        return Rows(waits, 1.0, noise.floors[0])

    def variance(self, clock: Array) -> Array:
        """That of the estimated seasons at these times."""
        total = np.zeros(len(clock))
        for each in self.patterns:
            ahead = np.maximum(clock - each.end, 0) / each.waves.period
            total += each.waves.holds(clock) * (each.variance + each.wander * ahead)
        return total


@dataclass(frozen=True, eq=False)
class PartedFit(Fit):
    """A `Fit` whose seasons, calendar peaks and regressors are its model's `obs_offset`."""

    _core: Core = field(default=None, repr=False, kw_only=True)  # type: ignore[assignment]
    _known: Known = field(default=None, repr=False, kw_only=True)  # type: ignore[assignment]

    def _parts(self, exog: Array, times: Any) -> dict[str, Array]:
        """Those of a series that begins where the fitted one does."""
        days = None
        if self._known.peaks:
            index: Any = self._data.index if times is None else times  # type: ignore[union-attr]
            if (more := len(exog) - len(index)) > 0:
                index = index.append(extend_index(index, more))
            if (dates := dates_of(index[: len(exog)])) is None:
                raise InputError("times must be dates, since the model has calendar peaks")
            days = Days(dates)
        return self._known.parts(clock_of(len(exog), times), exog, days)

    def _model_for(self, exog: Array, times: Any) -> LinearModel:
        rows = self._known.rows(clock_of(len(exog), times), times is not None)
        return self._core.model(rows, sum(self._parts(exog, times).values(), 0.0))
