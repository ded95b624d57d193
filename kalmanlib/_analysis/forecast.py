"""The forecast of an analysis: an average of damped models, with the known parts put back."""

from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any

import numpy as np

from kalmanlib._analysis.choice import Choice
from kalmanlib._analysis.ensemble import Scale, averaged_forecast
from kalmanlib._analysis.events import Verdicts
from kalmanlib._analysis.model import PartedFit
from kalmanlib._analysis.timeline import clock_of
from kalmanlib._estimation.data import as_exog
from kalmanlib._estimation.fitted import FittedSeries
from kalmanlib._estimation.structural import usual_step
from kalmanlib._input.checks import Array, as_number
from kalmanlib._linear.forecast import Forecast

# The average models a lone season itself, if it is this short or seen this few times.
_SHORT, _FEW_PERIODS = 12, 30


def forecast_of(
    given: FittedSeries,
    verdicts: Verdicts,
    choice: Choice,
    periods: dict[str, float],
    steps: Any,
    exog: Any,
    times: Any,
) -> Forecast:
    """See `Analysis.forecast`. `given` is the series, smoothed with the verdicts known."""
    data, fit = given._data, given._fit
    plain = given.forecast(steps, exog=exog, times=times)
    least = 0.0 if np.nanmin(data.observed) >= 0 else -np.inf
    ahead = plain
    if isinstance(fit, PartedFit):
        ahead = _forecast(plain, choice, verdicts, periods, exog)
    if end := verdicts.open_end:
        shift = float(np.nanmean((data.rows - given._moments[0])[end.row :]))
        ahead = _either(ahead, shift, end.probability, data.log)
    moments = ahead.mean, ahead.cov, np.maximum(ahead.obs_mean, least), ahead.obs_cov
    return _Bounded(*moments, plain._past, ahead, least, getattr(plain, "_times", None))


def _forecast(
    plain: Any, choice: Choice, verdicts: Verdicts, periods: dict[str, float], exog: Any
) -> Forecast:
    fit: Any = choice.fit
    data, known, core = fit._data, fit._known, fit._core
    length, steps = len(data.observed), len(plain.mean)
    is_free = {name: reason != "as asked" for name, reason in choice.reasons.items()}
    times = waits = period = None
    if data.times is not None:
        times = data.times.append(plain._times)
        waits = np.diff(clock_of(0, times), prepend=0) / usual_step(data)
    clock = clock_of(length + steps, times)

    future = as_exog(exog, np.zeros(steps, bool), data.regressors, getattr(plain, "_times", None))[
        0
    ]
    parts = fit._parts(np.vstack([data.exog, future]), times)
    parts.pop("regressors", None)
    unsure = known.variance(clock[length:])
    owns = [pattern.waves.period for pattern in known.patterns]
    if not owns and is_free["season"]:
        # A season of the calendar that did not stand out may still deserve some weight.
        owns = sorted(own for own in periods.values() if 2 <= own <= length / 2)[:1]
    if len(owns) == 1 and not known.peaks and times is None:
        own = float(owns[0])
        if own.is_integer() and (own <= _SHORT or own <= 2 * _SHORT < length < _FEW_PERIODS * own):
            period, unsure = own, 0 * unsure
            parts.pop(f"season_{own:g}", None)
    offset = sum(parts.values(), np.zeros(length + steps))
    # The average can weigh the two scales only if nothing has been taken out on one of them.
    is_open = is_free["log"] and not parts
    y = (data.observed if is_open else data.rows)[:, 0] - offset[:length]
    y[verdicts.aside] = np.nan
    outlook = averaged_forecast(
        y,
        steps,
        period=period,
        shifts=verdicts.steps,
        turns=verdicts.turns,
        exog=data.exog if data.regressors else None,
        future_exog=future if data.regressors else None,
        noise_scale=known.noise._replace(by_phase=(1.0,)).size(clock[:length]).clip(1e-3, 1e3),
        log=is_open,
        lags=core.variances.coefficients if core.order else (),
        slope=core.trend or is_free["trend"],
        waits=waits,
    )
    scale = Scale.of_logs(data.rows) if data.log and not is_open else Scale(0, 1)
    return _with_parts(plain, outlook, offset[length:], unsure, scale)


def _with_parts(
    plain: Forecast, outlook: Any, added: Array, variance: Array, scale: Scale
) -> Forecast:
    centre, total = added + outlook.mean, variance + outlook.sd**2
    if scale.ceiling is not None:
        total = ((scale.values(centre + total**0.5) - scale.values(centre - total**0.5)) / 2) ** 2
    observed = scale.values(centre)[:, None], total[:, None, None]
    return _Summed(plain.mean, plain.cov, *observed, plain._past, outlook, centre, variance, scale)


@dataclass(frozen=True, eq=False)
class _Summed(Forecast):
    """An `Outlook` plus a normal part; on the log scale, their exponential."""

    _outlook: Any = field(default=None, repr=False)
    _centre: Any = field(default=None, repr=False)
    _variance: Any = field(default=None, repr=False)
    _scale: Any = field(default=None, repr=False)

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        tail = (1 - as_number("level", level, above=0, below=1)) / 2
        normal, outlook = NormalDist().inv_cdf(tail) * np.sqrt(self._variance), self._outlook

        def limit(side: int, p: float) -> Array:
            own = outlook.quantile(p) - outlook.mean
            value = self._centre + own + side * (np.hypot(own, normal) - np.abs(own))
            return self._scale.values(value)[:, None]

        return limit(-1, tail), limit(1, 1 - tail)


@dataclass(frozen=True, eq=False)
class _Bounded(Forecast):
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
class _Either(Forecast):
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
    doubt = probability * (1 - probability)
    mean, cov = ahead.mean.copy(), ahead.cov.copy()
    mean[:, 0] += probability * shift
    cov[:, 0, 0] += doubt * shift * shift
    moved = (factor - 1) * ahead.obs_mean + offset
    within = (1 + probability * (factor * factor - 1)) * ahead.obs_cov
    observed = ahead.obs_mean + probability * moved, within + doubt * moved[..., None] ** 2
    return _Either(mean, cov, *observed, ahead._past, ahead, factor, offset)
