"""Rate many Gaussian models of one series, and forecast with them, on the linear engine.

The states are a level, a slope, a trigonometric season, an autoregression and the regressors'
coefficients. Every variance is a multiple of one unknown s^2, with the prior 1 / s^2. For N
innovations v with variances s^2 f, and S = sum v^2 / f, the marginal likelihood is then
proportional to S^(-N/2) / sqrt(prod f), and a forecast's error is t with N degrees of freedom.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kalmanlib._analysis.repeated_filter import RepeatedFilter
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
from kalmanlib._linear.engine.record import Keep

# In units of s^2: a vague variance, and what an outlier adds to that of the noise.
VAGUE, _OUTLIER_VARIANCE = 1e8, 50.0
# An exact fit gets this s^2, so that its logarithm exists.
_LEAST_VARIANCE = 1e-30
# These limit the memory: the numbers in the state means of a group of models, and the steps of a
# forecast whose covariances are kept at a time.
_NUMBERS_AT_ONCE, _STEPS_AT_ONCE = 10**5, 500


class Trend(NamedTuple):
    """The level's share of s^2, of which the noise has the rest, and how the slope moves."""

    level_share: float
    damping: float = 0.0
    initial_variance: float = 0.0  # of the slope
    step_variance: float = 0.0

    @property
    def kind(self) -> str:
        """Of the slope: "none", "damped" or "steady"."""
        return "none" if self.damping == 0 else "steady" if self.damping == 1 else "damped"


class SeasonalVariances(NamedTuple):
    """The variance of the season at the start, and what each period adds."""

    initial: float = 0.0
    per_period: float = 0.0


class Candidate(NamedTuple):
    """One model, with its variances in units of s^2."""

    trend: Trend
    season: SeasonalVariances = SeasonalVariances()
    autoregression: float = 0.0
    """The variance of its innovations."""
    is_scaled: bool = False
    """Do its variances follow the series' scale?"""
    turn_variance: float = 0.0
    """That of the slope's change at each turn."""
    outlier: int | None = None
    """A row that is off by about seven standard deviations."""


class Rows(NamedTuple):
    """What all models of a series share. The arrays cover the observed rows, unless stated."""

    is_seen: Array
    exog: Array  # also over the steps to forecast
    is_shift: Array
    is_turn: Array
    squared_scale: Array  # also over the forecast
    waits: Array | None = None  # before uneven rows, in usual steps; also over the forecast


class _Matrices(NamedTuple):
    """What differs between K models, over some rows."""

    trend_transition: Array  # (K, T or 1, 2, 2)
    trend_cov: Array  # (K, T, 2, 2)
    other_variances: Array  # (K, T, n - 2): the rest of the diagonal of the state covariance
    obs_variance: Array  # (K, T)


class _Job(RepeatedFilter):
    """The filter over a fixed number of rows, for any of the models with this `structure`."""

    def __init__(self, structure: Structure, length: int, is_uneven: bool, keep: Keep) -> None:
        transition = np.tile(structure.transition, (length if is_uneven else 1, 1, 1))
        super().__init__(transition, length, keep)
        diagonals = self.system.state_cov.reshape(length, -1)[:, :: structure.state_dim + 1]
        self._other_variances = diagonals[:, 2:]

    def run_model(self, matrices: _Matrices, k: int, mean: Array | float, cov: Array) -> None:
        """Filter `y` under model k, from a state with this mean and covariance."""
        self.system.transition[:, :2, :2] = matrices.trend_transition[k]
        self.system.state_cov[:, :2, :2] = matrices.trend_cov[k]
        self._other_variances[:] = matrices.other_variances[k]
        self.system.obs_cov[:, 0, 0] = matrices.obs_variance[k]
        self.run(mean, cov)


class Candidates:
    """The models of one series. Uneven rows rule out a `season`.

    `partials` are the partial autocorrelations of the autoregression. The values that are given to
    the methods are missing where `rows.is_seen` is not set, and start near 0.
    """

    def __init__(self, rows: Rows, season: Season | None, partials: Sequence[float] = ()) -> None:
        harmonics = TrigonometricSeasonBlock(season.angles if season else (), uneven=False)
        blocks: list[Block] = [TrendBlock(slope=True), harmonics, RegressionBlock(rows.exog)]
        self._structure = structure = Structure(
            [*blocks, AutoregressionBlock(partials)] if partials else blocks
        )
        self._rows, self._length, n = rows, len(rows.is_seen), structure.state_dim
        self._period = season.period if season else 1.0
        # The variance of each state for a variance of 1: of the season, and of the autoregression.
        # Most seasons are smooth, so the higher harmonics are expected to be smaller.
        self._of_season, self._of_autoregression = np.zeros((2, n))
        shares = 1 / (1 + np.arange(harmonics.size) // 2)
        self._of_season[structure.states_of(type(harmonics))] = shares / (
            shares @ harmonics.loading() or 1
        )
        if partials:
            self._of_autoregression[structure.states_of(AutoregressionBlock).start] = 1
        self._vague = np.zeros(n)
        self._vague[0] = self._vague[structure.states_of(RegressionBlock)] = VAGUE
        self._trend_equations = functools.cache(functools.partial(_trend_equations, rows.waits))

        self._loadings = structure.observation[:, 0]
        self._past = _Job(structure, self._length, rows.waits is not None, "densities")
        self._past.system.observation[:, 0] = self._loadings[: self._length]
        self._past.y[:] = np.where(rows.is_seen, 0.0, math.nan)
        plain = [Candidate(Trend(0.5))]
        self._past.run_model(
            self._matrices(plain, range(self._length)), 0, 0.0, self._initial_covs(plain)[0]
        )
        is_predictable = self._past.record.log_density[0] > -math.log(VAGUE) / 4
        self.rated = np.flatnonzero(rows.is_seen & is_predictable)
        """The rows that count. The others are missing, or reveal a state with a vague prior."""

    def _slope_units(self, models: Sequence[Candidate]) -> Array:
        """On even steps, a `Trend` has the variances of the slope before it is damped."""
        dampings = np.array([model.trend.damping for model in models])
        return dampings**2 if self._rows.waits is None else np.ones(len(models))

    def _initial_covs(self, models: Sequence[Candidate]) -> Array:
        variances = self._vague + np.outer(
            [model.season.initial for model in models], self._of_season
        )
        variances[:, 1] = self._slope_units(models) * [
            model.trend.initial_variance for model in models
        ]
        covs = variances[:, None] * np.eye(len(self._vague))
        # The autoregression is the last block, and without it this covariance is 0.
        stationary = self._structure.stationary[-1]
        return covs + np.multiply.outer([model.autoregression for model in models], stationary)

    def _matrices(self, models: Sequence[Candidate], times: range) -> _Matrices:
        """Those at rows that are all observed or all to come."""
        rows, at = (
            self._rows,
            slice(times.start, times.stop) if self._rows.waits is not None else slice(1),
        )
        trends, seasons, autoregression, is_scaled, turn_variance, outliers = zip(
            *models, strict=True
        )
        level_share, dampings, _, step_variance = np.array(trends).T
        slope_units = self._slope_units(models)
        distinct, which = np.unique(dampings, return_inverse=True)
        equations = np.array([self._trend_equations(each)[:, at] for each in distinct.tolist()])
        transition, of_level, of_slope = equations[which].swapaxes(0, 1)
        scale = np.where(np.c_[list(is_scaled)], rows.squared_scale[times.start : times.stop], 1.0)

        trend_cov = level_share[:, None, None, None] * of_level
        trend_cov += (step_variance * slope_units)[:, None, None, None] * of_slope
        trend_cov = trend_cov * scale[..., None, None]
        obs_variance = (1 - level_share[:, None]) * scale
        if times.start == 0:
            trend_cov[..., 0, 0] += VAGUE * rows.is_shift
            trend_cov[..., 1, 1] += np.outer(slope_units * turn_variance, rows.is_turn)
            for k, row in enumerate(outliers):
                if row is not None:
                    obs_variance[k, row] += _OUTLIER_VARIANCE * scale[k, row]
        seasonal = np.outer(
            [each.per_period / self._period for each in seasons], self._of_season[2:]
        )
        others = (np.c_[list(autoregression)] * scale)[..., None] * self._of_autoregression[2:]
        return _Matrices(transition, trend_cov, others + seasonal[:, None], obs_variance)

    def _groups(self, models: Sequence[Candidate]) -> list[Sequence[Candidate]]:
        size = max(_NUMBERS_AT_ONCE // (self._length * len(self._vague)), 1)
        return [models[first : first + size] for first in range(0, len(models), size)]

    def rate(self, models: Sequence[Candidate], y: Array) -> Array:
        """(K, 2): each model's log marginal likelihood, up to a constant, and its estimate of s."""
        self._past.y[:] = y
        return np.vstack([self._rate(group) for group in self._groups(models)])

    def _rate(self, models: Sequence[Candidate]) -> Array:
        job, rated = self._past, self.rated
        matrices, covs = self._matrices(models, range(self._length)), self._initial_covs(models)
        means = np.empty((len(models), *job.record.mean.shape[1:]))
        log_densities = np.empty(means.shape[:2])
        for k, cov in enumerate(covs):
            job.run_model(matrices, k, 0.0, cov)
            means[k], log_densities[k] = job.record.mean[0], job.record.log_density[0]
        y, loadings, before = job.y[rated], self._loadings[rated], means[:, rated - 1]
        # The models' transitions differ only in the block of the trend, whose level is observed.
        level_row = matrices.trend_transition[:, rated if self._rows.waits is not None else [0], 0]
        predictions = np.vecdot(level_row, before[..., :2])
        predictions += np.vecdot(
            loadings[:, 2:] @ self._structure.transition[2:, 2:], before[..., 2:]
        )
        # A correction leaves the share r / f of an innovation, for the noise variance r. This is S.
        residuals = y - np.vecdot(loadings, means[:, rated])
        squares = np.vecdot(y - predictions, residuals / matrices.obs_variance[:, rated])
        variances = np.maximum(squares / len(rated), _LEAST_VARIANCE)
        evidence = (
            log_densities[:, rated].sum(axis=1) + (squares - len(rated) * np.log(variances)) / 2
        )
        return np.column_stack([evidence, np.sqrt(variances)])

    @functools.cached_property
    def _future(self) -> _Job:
        steps = min(len(self._loadings) - self._length, _STEPS_AT_ONCE)
        return _Job(self._structure, steps, self._rows.waits is not None, "covariances")

    def forecast(self, models: Sequence[Candidate], y: Array) -> Array:
        """(2, K, steps): the means of the coming values, and their deviations in units of s."""
        self._past.y[:] = y
        return np.hstack([self._forecast(group) for group in self._groups(models)])

    def _forecast(self, models: Sequence[Candidate]) -> Array:
        past, job, end = self._past, self._future, len(self._loadings)
        matrices, covs = self._matrices(models, range(self._length)), self._initial_covs(models)
        means = np.zeros(covs.shape[:2])
        for k, cov in enumerate(covs):
            past.run_model(matrices, k, 0.0, cov)
            means[k], covs[k] = past.states.mean[0], past.states.cov[0]
        steps = len(job.y)
        moments = np.empty((2, len(models), end - self._length))
        for start in range(self._length, end, steps):
            # The last stretch is moved back to fit, so the one before it hands over early.
            first, following = min(start, end - steps), min(start + steps, end - steps)
            matrices, loadings = (
                self._matrices(models, range(first, first + steps)),
                self._loadings[first : first + steps],
            )
            products = (loadings[:, None] * loadings[..., None]).reshape(steps, -1)
            own = moments[..., first - self._length :][..., :steps]
            for k in range(len(models)):
                job.run_model(matrices, k, means[k], covs[k])
                own[0, k] = np.vecdot(loadings, job.record.mean[0])
                own[1, k] = np.vecdot(products, job.record.cov.reshape(steps, -1))
                means[k], covs[k] = (
                    job.record.mean[0, following - first - 1],
                    job.record.cov[0, following - first - 1],
                )
            own[1] = np.sqrt(own[1].clip(0) + matrices.obs_variance)
        return moments


def _trend_equations(waits: Array | None, damping: float) -> Array:
    """(3, T or 1, 2, 2): the trend's transition, and the noise of its level and its slope at 1."""
    # Without damping there is no slope either, so any rate will do.
    transition, noises = TrendBlock(True, -math.log(damping or 1)).dynamics(waits)
    return np.reshape([transition, *noises], (3, -1, 2, 2))
