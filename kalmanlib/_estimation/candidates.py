"""Rate many Gaussian models of one series, and forecast with them, on the linear engine.

The states are a level, a slope, an autoregression, a trigonometric season and the regressors'
coefficients. Every variance is a multiple of one unknown s^2, with the prior 1 / s^2. For N
innovations v with variances s^2 f, and S = sum v^2 / f, the marginal likelihood is then
proportional to S^(-N/2) / sqrt(prod f), and a forecast's error is t with N degrees of freedom.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from kalmanlib._estimation.structure import Season, Structure
from kalmanlib._input.checks import Array
from kalmanlib._linear.continuous import discretise
from kalmanlib._linear.engine import runner
from kalmanlib._linear.engine.record import allocate
from kalmanlib._linear.engine.state import COUNTERS, States, System
from kalmanlib._linear.engine.tuning import Classical

_VAGUE, _WILD = 1e8, 50.0
_STEPS_AT_ONCE = 500
_CALLS = 100


class Trend(NamedTuple):
    """The level's share of s^2, of which the noise has the rest, and how the slope moves."""

    share: float
    damping: float = 0.0
    first: float = 0.0  # the slope's variance at the start,
    change: float = 0.0  # and what each step adds

    @property
    def kind(self) -> str:
        """Of the slope."""
        return {0: "none", 1: "steady"}.get(self.damping, "damped")  # type: ignore[call-overload]


class Waves(NamedTuple):
    """The variance of the season at the start, and what each period adds."""

    first: float = 0.0
    change: float = 0.0


class Memory(NamedTuple):
    """An autoregression of order 2 beside the noise, with the variance of its shocks."""

    shocks: float = 0.0
    lag1: float = 0.0
    lag2: float = 0.0

    def covariance(self) -> list[list[float]]:
        """Of two successive values."""
        correlation = self.lag1 / (1 - self.lag2)
        variance = self.shocks / ((1 - self.lag2**2) * (1 - correlation**2))
        return [[variance, variance * correlation], [variance * correlation, variance]]


class Candidate(NamedTuple):
    """One model. `turn` is the variance of the slope's jump at each turn.

    The rows `wild` are outliers of about seven deviations.
    """

    trend: Trend
    waves: Waves
    memory: Memory
    turn: float
    wild: tuple[int, ...] = ()


class Rating(NamedTuple):
    """The log of the marginal likelihood, up to a constant, and the estimate of s."""

    evidence: float
    scale: float


class Candidates:
    """The rows of a series, with all that its models share.

    `exog` goes on over the steps to forecast, and so do the `waits` before uneven rows, which are
    in usual steps and rule out a season. `shifts` and `turns` mark rows. The values given to the
    methods are missing where `seen` is not set, and start near 0.
    """

    def __init__(
        self,
        seen: Array,
        season: Season | None,
        exog: Array,
        shifts: Array,
        turns: Array,
        waits: Array | None = None,
    ) -> None:
        structure = Structure(True, [season] if season else [], False)
        length, own = len(seen), structure.states
        n = own + 2 + exog.shape[1]
        self._waves, self._lags = np.arange(2, own), slice(own, own + 2)
        self._period = season.period if season else 1.0
        # Most seasons are smooth, so the higher harmonics are expected to be smaller.
        shares = 1 / (1 + np.arange(own - 2) // 2)
        self._shares = shares / (shares @ structure.observation[0, 2:] or 1)
        self._shifts, self._turns = _VAGUE * shifts, turns.astype(float)

        self._trend_equations = functools.cache(functools.partial(_trend_equations, waits))
        self._transition = np.tile(np.eye(n), (1 if waits is None else len(waits), 1, 1))
        self._transition[:, :own, :own] = structure.transition()
        self._transition[:, own + 1, self._lags] = 1, 0
        sensor = np.r_[structure.observation[0], 1, 0]
        sensors = np.hstack([np.tile(sensor, (len(exog), 1)), exog])
        self._sensors, self._later = sensors[:length], sensors[length:]
        self._state_cov, self._obs_cov = np.zeros((length, n, n)), np.ones(length)
        self._variances = self._state_cov.reshape(length, -1)[:, :: n + 1]
        self._first = np.diag(np.r_[_VAGUE, np.zeros(own + 1), np.full(exog.shape[1], _VAGUE)])
        self._y = np.where(seen, 0.0, np.nan)

        self._states = States(
            np.zeros(1, COUNTERS), np.zeros((1, n)), np.zeros((1, n, n)), np.zeros((1, 0))
        )
        self._record = allocate(n, 1, 1, length, "densities")
        system = _system(self._transition[:length], self._sensors, self._state_cov, self._obs_cov)
        self._job = runner.bind(
            Classical(), system, self._y, self._states, self._record, calls=_CALLS
        )
        plain = Candidate(Trend(0.5), Waves(), Memory(), 0.0)
        self._filter(plain, self._y, np.ones(length))
        densities = self._record.log_density[0]
        self.rated = np.flatnonzero(seen & (densities > -math.log(_VAGUE) / 4))
        """The rows that count. The others are missing, or reveal a state with a vague prior."""
        self._rated_sensors = self._sensors[self.rated]

    def _filter(self, model: Candidate, y: Array, spread: Array) -> None:
        trend, waves, memory, turn, wild = model
        lags, season, variances = self._lags, self._waves, self._variances
        self._transition[:, :2, :2] = self._trend_equations(trend.damping)[0]
        self._transition[:, lags.start, lags] = memory.lag1, memory.lag2
        self._obs_cov[:] = (1 - trend.share) * spread
        for row in wild:
            self._obs_cov[row] += _WILD * spread[row]
        self._state_cov[:, :2, :2] = self._noise(trend, slice(len(y))) * spread[:, None, None]
        variances[:, 0] += self._shifts
        variances[:, 1] += turn * self._turns
        variances[:, 2 : lags.start] = waves.change / self._period * self._shares
        variances[:, lags.start] = memory.shocks * spread
        mean, cov = self._states.mean[0], self._states.cov[0]
        mean[:], cov[:], self._states.counters[0] = 0, self._first, 0
        cov[1, 1], cov[season, season] = trend.first, waves.first * self._shares
        cov[lags, lags] = memory.covariance()
        self._y[:] = y
        self._job.run()

    def _noise(self, trend: Trend, rows: slice) -> Array:
        _, level, slope = self._trend_equations(trend.damping)
        return _at(trend.share * level + trend.change * slope, rows)

    def rate(self, model: Candidate, y: Array, spread: Array) -> Rating:
        """How well a model predicts y, if `spread` multiplies each row's variances."""
        self._filter(model, y, spread)
        rows, means, sensors = self.rated, self._record.mean[0], self._rated_sensors
        values = y[rows]
        moved = _at(self._transition, rows) @ means[rows - 1, :, None]
        before = values - np.vecdot(sensors, moved[..., 0])
        after = values - np.vecdot(sensors, means[rows])
        # The correction leaves the share r / f of an innovation, so this is S.
        squares = float(before @ (after / self._obs_cov[rows]))
        determinant = self._record.log_density[0, rows].sum() + squares / 2
        variance = max(squares / len(rows), 1e-30)
        return Rating(determinant - len(rows) / 2 * math.log(variance), math.sqrt(variance))

    def forecast(self, model: Candidate, y: Array, spread: Array) -> tuple[Array, Array]:
        """The means of the coming values, and their deviations in units of s."""
        self._filter(model, y, spread)
        parts, obs_cov = [], (1 - model.trend.share) * spread[-1:]
        for start in range(0, len(self._later), _STEPS_AT_ONCE):
            sensors = self._later[start : start + _STEPS_AT_ONCE]
            rows = slice(len(y) + start, len(y) + start + len(sensors))
            noise = self._noise(model.trend, rows) * spread[-1]
            state_cov = self._state_cov[-1:].repeat(len(noise), axis=0)
            state_cov[:, :2, :2] = noise
            system = _system(_at(self._transition, rows), sensors, state_cov, obs_cov)
            self._states.counters[0] = 0
            gaps = np.full((1, len(sensors), 1), np.nan)
            ahead = runner.advance(Classical(), system, gaps, self._states, "covariances")
            variances = np.einsum("ti,tij,tj->t", sensors, ahead.cov[0], sensors)
            parts.append((np.vecdot(sensors, ahead.mean[0]), variances))
        means, variances = np.concatenate(parts, axis=1)
        return means, np.sqrt(np.maximum(variances, 0) + obs_cov)


def _trend_equations(waits: Array | None, damping: float) -> tuple[Array, Array, Array]:
    """The transition of the level and the slope, and the noise of each at variance 1."""
    level, slope = np.diag([1.0, 0])[None], np.diag([0, 1.0])[None]
    if waits is None:
        return np.array([[[1, damping], [0, damping]]]), level, slope
    # Without damping there is no slope either, so any rate will do.
    moves, slope = discretise(np.array([[0, 1], [0, math.log(damping or 1)]]), slope[0], waits)
    return moves, level * waits[:, None, None], slope


def _at(matrices: Array, rows: slice | Array) -> Array:
    return matrices if len(matrices) == 1 else matrices[rows]


def _system(transition: Array, sensors: Array, state_cov: Array, obs_cov: Array) -> System:
    offsets = np.zeros((1, sensors.shape[1])), np.zeros((1, 1))
    return System(transition, sensors[:, None], state_cov, obs_cov[:, None, None], *offsets)
