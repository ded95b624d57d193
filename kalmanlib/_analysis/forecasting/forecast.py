"""The forecast of an analysis: an average of models, with the known parts put back."""

from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from kalmanlib._analysis.forecasting.ensemble import averaged_forecast
from kalmanlib._analysis.forecasting.mixture import Outlook, Units
from kalmanlib._analysis.model import Model
from kalmanlib._analysis.report.findings import Findings
from kalmanlib._analysis.timeline import Timeline
from kalmanlib._estimation.data import as_exog
from kalmanlib._estimation.interventions import Clock
from kalmanlib._input.checks import Array, as_number
from kalmanlib._linear.forecast import Forecast

# The average models a lone season itself if it is this short, or up to twice as long and seen
# fewer times than this.
_SHORT, _FEW_PERIODS = 12, 30


class Forecaster(NamedTuple):
    """What the forecast of an analysis rests on."""

    timeline: Timeline
    model: Model
    findings: Findings
    fixed: frozenset[str]
    """Which of "trend", "season" and "log" the user has given."""

    def forecast(self, plain: Forecast, exog: Any, mean: bool) -> Forecast:
        """See `Analysis.forecast`. `plain`, that of the model alone, gives the states and times."""
        data, model = self.timeline.data, self.model
        ahead = self._averaged(plain, exog, mean)
        for event in (each for each in self.findings.events if each.kind == "undecided"):
            rows = slice(event.row, event.last + 1)
            y = data.observed[rows, 0]
            offsets = (np.log(y) if model.log else y) - self.findings.signal[rows]
            # Without noise the last value is the new level, and with noise alone their mean is.
            noise_share = model.dynamics.as_shares().noise
            shift = noise_share * np.nanmean(offsets) + (1 - noise_share) * offsets[-1]
            ahead = _either(ahead, float(shift), event.probability, model.log)
        least = 0.0 if np.nanmin(data.observed) >= 0 else -np.inf
        moments = ahead.mean, ahead.cov, np.maximum(ahead.obs_mean, least), ahead.obs_cov
        return Bounded(*moments, plain._past, ahead, least, getattr(plain, "_times", None))

    def _own_period(self) -> float | None:
        """That of a season which the averaged models estimate themselves, if there is one."""
        model, length = self.model, len(self.timeline.data.observed)
        periods = [season.term.period for season in model.seasons]
        if not periods and "season" not in self.fixed:
            # A season of the calendar that did not pay may still deserve some weight.
            periods = sorted(each for each in self.timeline.periods.values() if each <= length / 2)[
                :1
            ]
        is_uneven = self.timeline.data.times is not None
        if len(periods) != 1 or model.calendar or is_uneven or model.scale.has_idle_phases:
            return None
        (period,) = map(float, periods)
        is_short = period <= _SHORT or period <= 2 * _SHORT < length < _FEW_PERIODS * period
        return period if period.is_integer() and is_short else None

    def _averaged(self, plain: Forecast, exog: Any, mean: bool) -> Forecast:
        data, model, findings = self.timeline.data, self.model, self.findings
        length, steps = len(data.observed), len(plain.mean)
        future_times = getattr(plain, "_times", None)
        times = None if data.times is None else data.times.append(future_times)
        clock = Clock.of(length + steps, times, model.usual_step)
        future, _ = as_exog(exog, np.zeros(steps, bool), data.regressors, future_times)

        all_exog, period = np.vstack([data.exog, future]), self._own_period()
        if period is not None:
            model = model._replace(seasons=())
        parts = model.parts(clock, all_exog, data.index if times is None else times)
        parts.pop("regressors", None)
        offset = sum(parts.values(), np.zeros(length + steps))
        # The average can weigh the two scales only if nothing has been taken out on one of them.
        tries_both = "log" not in self.fixed and not parts
        takes_logs = model.log and not tries_both
        values = np.log(data.observed[:, 0]) if takes_logs else data.observed[:, 0]
        y = values - offset[:length]
        y[findings.left_out] = np.nan
        outlook = averaged_forecast(
            y,
            steps,
            period=period,
            shifts=findings.shift_rows,
            turns=findings.turn_rows,
            exog=all_exog,
            scale=model.scale.at(clock.times),
            log=tries_both,
            partials=model.dynamics.partials,
            slope=model.has_trend or "trend" not in self.fixed,
            waits=None if times is None else np.diff(clock.times, prepend=0) / model.usual_step,
        )
        later = clock.times[length:]
        variance = sum((season.variance_at(later) for season in model.seasons), np.zeros(steps))
        units = Units.of_logs(values) if takes_logs else Units(0, 1)
        forecast = _with_parts(plain, outlook, offset[length:], variance, units)
        if not mean:
            return forecast
        # The mean of a lognormal value, corrected by the residuals' departure from that law.
        correction = self._lognormal_correction()
        if takes_logs:
            means = units.values(forecast._centre + (variance + outlook.sd**2) / 2 + correction)
        else:
            means = offset[length:] + outlook.expectation(correction)
        return replace(forecast, obs_mean=means[:, None])

    def _lognormal_correction(self) -> float:
        """log E exp(r) - E r^2 / 2, for the residuals r around the baseline on the log scale."""
        if not self.model.log:
            return 0.0
        residuals = self.findings.log_residuals(self.timeline, self.findings.baseline)
        return float(np.log(np.exp(residuals).mean()) - np.mean(residuals**2) / 2)


def _with_parts(
    plain: Forecast, outlook: Outlook, added: Array, variance: Array, units: Units
) -> "Summed":
    """The `outlook` plus known parts with this `variance`, in the `units` of y."""
    centre, total = added + outlook.centre, variance + outlook.sd**2
    if units.ceiling is not None:
        total = ((units.values(centre + total**0.5) - units.values(centre - total**0.5)) / 2) ** 2
    observed = units.values(centre)[:, None], total[:, None, None]
    return Summed(plain.mean, plain.cov, *observed, plain._past, outlook, centre, variance, units)


@dataclass(frozen=True, eq=False)
class Summed(Forecast):
    """An `Outlook` plus a normal part; on the log scale, their exponential."""

    _outlook: Any = field(default=None, repr=False)
    _centre: Any = field(default=None, repr=False)
    _variance: Any = field(default=None, repr=False)
    _scale: Any = field(default=None, repr=False)

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        tail = (1 - as_number("level", level, above=0, below=1)) / 2
        normal, outlook = NormalDist().inv_cdf(tail) * np.sqrt(self._variance), self._outlook

        def limit(side: int, p: float) -> Array:
            own = outlook.quantile(p) - outlook.centre
            value = self._centre + own + side * (np.hypot(own, normal) - np.abs(own))
            return self._scale.values(value)[:, None]

        return limit(-1, tail), limit(1, 1 - tail)


@dataclass(frozen=True, eq=False)
class Bounded(Forecast):
    """A forecast whose limits stay above a least value."""

    _free: Any = field(default=None, repr=False)
    _least: float = field(default=0.0, repr=False)
    _times: Any = field(default=None, repr=False)

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        lower, upper = self._free.interval(level)
        return np.maximum(lower, self._least), np.maximum(upper, self._least)

    def to_frame(self, level: float = 0.95) -> Any:
        frame = super().to_frame(level)
        return frame if self._times is None else frame.set_axis(self._times)


@dataclass(frozen=True, eq=False)
class Either(Forecast):
    """Its moments are those of the two readings' mixture, and its interval spans both."""

    _unshifted: Any = field(default=None, repr=False)
    _factor: float = field(default=1.0, repr=False)
    _offset: float = field(default=0.0, repr=False)

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        lower, upper = self._unshifted.interval(level)
        shifted = [self._factor * limit + self._offset for limit in (lower, upper)]
        return np.minimum(lower, shifted[0]), np.maximum(upper, shifted[1])

    def to_frame(self, level: float = 0.95) -> Any:
        return super().to_frame(level).set_axis(self._unshifted.to_frame().index)


def _either(ahead: Forecast, shift: float, probability: float, log: bool) -> Forecast:
    """Mix `ahead` with the same forecast after a shift of the level, on the model's scale."""
    factor, offset = (float(np.exp(shift)), 0.0) if log else (1.0, shift)
    indicator_variance = probability * (1 - probability)
    mean, cov = ahead.mean.copy(), ahead.cov.copy()
    mean[:, 0] += probability * shift
    cov[:, 0, 0] += indicator_variance * shift * shift
    moved = (factor - 1) * ahead.obs_mean + offset
    within = (1 + probability * (factor * factor - 1)) * ahead.obs_cov
    between = indicator_variance * moved[..., None] ** 2
    observed = ahead.obs_mean + probability * moved, within + between
    return Either(mean, cov, *observed, ahead._past, ahead, factor, offset)
