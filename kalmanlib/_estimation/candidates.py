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

from kalmanlib._estimation.blocks import (
    AutoregressionBlock,
    Block,
    RegressionBlock,
    TrendBlock,
    TrigonometricSeasonBlock,
)
from kalmanlib._estimation.periods import Season
from kalmanlib._estimation.structure import Structure
from kalmanlib._input.checks import Array
from kalmanlib._linear.engine import runner
from kalmanlib._linear.engine.record import allocate
from kalmanlib._linear.engine.state import COUNTERS, States, System
from kalmanlib._linear.engine.tuning import Classical

# In units of s^2: a vague variance, and what an outlier adds to that of the noise.
_VAGUE, _OUTLIER_VARIANCE = 1e8, 50.0
# A forecast keeps a covariance for each of so many steps at a time.
_STEPS_AT_ONCE = 500
# About so many models of one series are rated.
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


class SeasonalVariances(NamedTuple):
    """The variance of the season at the start, and what each period adds."""

    first: float = 0.0
    change: float = 0.0


class AutoregressiveNoise(NamedTuple):
    """An autoregression of order 2 beside the noise, with the variance of its shocks."""

    shocks: float = 0.0
    lag1: float = 0.0
    lag2: float = 0.0

    def block(self) -> AutoregressionBlock:
        """The same autoregression, by its partial autocorrelations."""
        return AutoregressionBlock([self.lag1 / (1 - self.lag2), self.lag2])


class Candidate(NamedTuple):
    """One model. `turn` is the variance of the slope's jump at each turn.

    The rows `outliers` are off by about seven deviations.
    """

    trend: Trend
    season: SeasonalVariances
    autoregression: AutoregressiveNoise
    turn: float
    outliers: tuple[int, ...] = ()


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
        lags = AutoregressiveNoise().block()
        harmonics = TrigonometricSeasonBlock(season.angles if season else (), uneven=False)
        blocks: list[Block] = [TrendBlock(slope=True), harmonics, lags, RegressionBlock(exog)]
        structure = Structure(blocks)
        length, n = len(seen), structure.state_dim
        self._season, self._lags = (
            structure.states_of(type(harmonics)),
            structure.states_of(type(lags)),
        )
        self._period, self._is_even = season.period if season else 1.0, waits is None
        # Most seasons are smooth, so the higher harmonics are expected to be smaller.
        shares = 1 / (1 + np.arange(harmonics.size) // 2)
        self._shares = shares / (shares @ harmonics.loading() or 1)
        self._shifts, self._turns = np.where(shifts, _VAGUE, 0), turns.astype(float)

        self._trend_equations = functools.cache(functools.partial(_trend_equations, waits))
        self._transition = np.tile(structure.transition, (1 if waits is None else len(waits), 1, 1))
        sensors = structure.observation[:, 0]
        self._sensors, self._later = sensors[:length], sensors[length:]
        self._state_cov, self._obs_cov = np.zeros((length, n, n)), np.ones(length)
        self._variances = self._state_cov.reshape(length, -1)[:, :: n + 1]
        self._first_variances = np.zeros(n)
        self._first_variances[0] = self._first_variances[structure.states_of(RegressionBlock)] = (
            _VAGUE
        )
        self._y = np.where(seen, 0.0, np.nan)

        self._states = States(
            np.zeros(1, COUNTERS), np.zeros((1, n)), np.zeros((1, n, n)), np.zeros((1, 0))
        )
        self._record = allocate(n, 1, 1, length, "densities")
        system = _system(self._transition[:length], self._sensors, self._state_cov, self._obs_cov)
        self._job = runner.bind(
            Classical(), system, self._y, self._states, self._record, calls=_CALLS
        )
        plain = Candidate(Trend(0.5), SeasonalVariances(), AutoregressiveNoise(), 0.0)
        self._filter(plain, self._y, np.ones(length))
        densities = self._record.log_density[0]
        self.rated = np.flatnonzero(seen & (densities > -math.log(_VAGUE) / 4))
        """The rows that count. The others are missing, or reveal a state with a vague prior."""
        self._rated_sensors = self._sensors[self.rated]

    def _filter(self, model: Candidate, y: Array, spread: Array) -> None:
        trend, season, autoregression, turn, outliers = model
        lags, variances, slope_unit = self._lags, self._variances, self._slope_unit(trend)
        lag_transition, lag_cov = _autoregression_equations(autoregression)
        self._transition[:, :2, :2], _, _ = self._trend_equations(trend.damping)
        self._transition[:, lags, lags] = lag_transition
        self._obs_cov[:] = (1 - trend.share) * spread
        for row in outliers:
            self._obs_cov[row] += _OUTLIER_VARIANCE * spread[row]
        self._state_cov[:, :2, :2] = self._noise(trend, slice(len(y))) * spread[:, None, None]
        variances[:, 0] += self._shifts
        variances[:, 1] += turn * slope_unit * self._turns
        variances[:, self._season] = season.change / self._period * self._shares
        variances[:, lags.start] = autoregression.shocks * spread

        first = self._first_variances
        first[1] = trend.first * slope_unit
        first[self._season] = season.first * self._shares
        self._states.mean[0] = self._states.counters[0] = 0
        self._states.cov[0] = np.diag(first)
        self._states.cov[0, lags, lags] = lag_cov
        self._y[:] = y
        self._job.run()

    def _noise(self, trend: Trend, rows: slice) -> Array:
        _, level, slope = self._trend_equations(trend.damping)
        return _at(trend.share * level + trend.change * self._slope_unit(trend) * slope, rows)

    def _slope_unit(self, trend: Trend) -> float:
        """On even steps, a `Trend` has the variances of the slope before it is damped."""
        return trend.damping**2 if self._is_even else 1.0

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
    # Without damping there is no slope either, so any rate will do.
    transition, (level, slope) = TrendBlock(True, -math.log(damping or 1)).dynamics(waits)
    if waits is None:
        return transition[None], level[None], slope[None]
    return transition, level, slope


@functools.lru_cache(maxsize=16)
def _autoregression_equations(noise: AutoregressiveNoise) -> tuple[Array, Array]:
    """Its transition and its stationary covariance."""
    block = noise.block()
    return block.step().transition, noise.shocks * block.stationary_cov()


def _at(matrices: Array, rows: slice | Array) -> Array:
    return matrices if len(matrices) == 1 else matrices[rows]


def _system(transition: Array, sensors: Array, state_cov: Array, obs_cov: Array) -> System:
    offsets = np.zeros((1, sensors.shape[1])), np.zeros((1, 1))
    return System(transition, sensors[:, None], state_cov, obs_cov[:, None, None], *offsets)
