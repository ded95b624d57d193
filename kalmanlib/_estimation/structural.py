"""The families of a level or a trend, with any seasons, on even or uneven times."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from kalmanlib._errors import InputError, warn
from kalmanlib._estimation import polynomials, scales
from kalmanlib._estimation.blocks import NoiseBlock, TrendBlock
from kalmanlib._estimation.data import Data
from kalmanlib._estimation.differenced import BandedCovariance, Differences
from kalmanlib._estimation.families import (
    MAX_VARIANCE,
    BlockFamily,
    moved_prior,
    steps_back,
)
from kalmanlib._estimation.least_squares import Regression
from kalmanlib._estimation.objectives import Objective
from kalmanlib._estimation.periods import Season, season_blocks
from kalmanlib._estimation.regressors import changes, first_regression, no_regressors
from kalmanlib._estimation.start import Start, find_start, first_rows, revealing_rows
from kalmanlib._estimation.structure import Structure, require_size
from kalmanlib._estimation.transform import Linear, Positive, Transform, Values
from kalmanlib._input.checks import Array
from kalmanlib._linear.continuous import ContinuousModel, discretise, elapsed
from kalmanlib._linear.model import LinearModel

_LEAST_DISTINCT_TIMES = 5
# While the start is sought over so many periods, the level may wander by this share of the noise
# variance in a step.
_START_PERIODS, _START_WANDER = 2, 0.1
# Beyond this many rows, differences with gaps cost too much to set up. Those of a trend have a
# covariance whose condition number can grow like the fourth power of the length.
_MAX_DIFFERENCED_ROWS = 1000
# The starts switch the first so many variances on and off; further ones follow the last of those.
_SWITCHED_VARIANCES = 4
# A variance is also probed at this share of its small value.
_TINY_SHARE = 0.01

# A slope that fades faster can hardly be told from the level's own changes.
_LEAST_DAMPING = 0.5
# A decay hardly shows if it amounts to less than this over the whole series.
_LEAST_DECAY = 0.1
# Decay rates in a usual step, to start from and to probe.
_STARTING_RATES, _PROBED_RATES = (0.0, 0.15), (0.0, 0.01, 0.04, 0.15, 0.5)
# Traced back over leading gaps, a damped slope grows; this is the log of the most that is allowed.
_MOST_GROWTH = math.log(20)


class VarianceRange(NamedTuple):
    """Where to look for a variance, in multiples of `unit` times the scale squared."""

    unit: float
    least: float  # below this it hardly shows
    small: float
    large: float


def level_and_slope_ranges(length: float, step: float) -> tuple[VarianceRange, VarianceRange]:
    """For a series that spans `length` usual steps, each of the duration `step`."""
    level = VarianceRange(1 / step, min(1e-4, length**-2), small=0.01, large=0.4)
    slope = VarianceRange(step**-3, min(1e-6, length**-4), small=1e-4, large=0.05)
    return level, slope


def _season_range(season: Season, length: float, step: float) -> VarianceRange:
    """The harmonics share one variance, so its unit falls with their number."""
    if season.angles:
        unit, least = 0.1 / len(season.angles) / step, length**-2
    else:
        unit, least = 1 / step, (10 * season.period / length) ** 2
    return VarianceRange(unit, min(1e-4, least), small=0.005, large=0.15)


_NOISE_RANGE = VarianceRange(1.0, 1e-4, small=0.02, large=0.4)


def usual_step(data: Data) -> float | None:
    """The median distance between distinct observed times; None if the rows are even steps."""
    if data.times is None:
        return None
    steps = np.diff(elapsed("times", data.times)[data.seen])
    if np.count_nonzero(steps) + 1 < _LEAST_DISTINCT_TIMES:
        raise InputError(
            f"times must have at least {_LEAST_DISTINCT_TIMES} distinct values at which y is "
            "observed"
        )
    return float(np.median(steps[steps > 0]))


class Structural(BlockFamily):
    """The parameters are the variances of the noise, the level, the slope and each season.

    A damped trend adds the slope's rate of decay in a usual step. A robust fit's narrow prior lies
    on a straight line through the first rows, which a damped trend need not follow, so two more
    parameters then move the prior's level and slope.
    """

    start: Start

    def __init__(
        self, data: Data, objective: Objective, slope: bool, damped: bool, seasons: list[Season]
    ) -> None:
        self._has_slope, self._is_damped, self._seasons = slope, damped, seasons
        self._is_uneven, self._step = data.times is not None, usual_step(data) or 1.0
        self._is_trigonometric = any(season.angles for season in seasons)
        y, seen, robust = data.rows[:, 0], data.seen, objective.robust
        times = elapsed("times", data.times) if self._is_uneven else np.arange(1.0, len(y) + 1)
        longest = seasons[-1].period if seasons else 0
        if (span := np.ptp(times[seen]) + self._step) < longest:
            raise InputError(f"y must cover its period of {longest:g}, but spans only {span:g}")
        blocks = [NoiseBlock(), TrendBlock(slope), *season_blocks(seasons, self._is_uneven)]
        require_size(blocks, len(y) if self._is_uneven else 0)
        self.structure = Structure(blocks, np.diff(times, prepend=0) if self._is_uneven else None)
        # The slope is scaled to a usual step, so that nothing depends on the unit of time.
        self._units = np.ones(self.structure.state_dim)
        if slope:
            self._units[1] = 1 / self._step

        lag = 0 if self._is_uneven else round(longest)
        self.regressors = no_regressors(data)
        if data.regressors:
            path = self._path(times[seen])
            self.regressors = first_regression(data, times, path, slope, lag, robust)
            y = y - data.exog @ self.regressors.first
        # Across a gap of even steps a change counts as one step, which errs on the wide side.
        clock = times if self._is_uneven else np.cumsum(seen)
        sizes = (
            scales.scale_despite_ties(each[:, 0], data.rows, robust)
            for each in changes(y[:, None], clock, slope, lag)
        )
        self.scale = next(filter(None, sizes), 0.0) or scales.nominal_scale(data.rows)
        self.start = self._find_start(y[seen], data.exog[seen], times[seen], objective)
        self.is_exact = self.start.is_exact
        if self.is_exact:
            self.scale = scales.nominal_scale(data.rows)
        elif not robust:
            self.vague_rows = np.flatnonzero(seen)[self._revealing_rows(times[seen])]
        self._set_model()
        self._plan_search(span / self._step, np.ptp(times) / self._step, robust)
        if objective.shifts and not self.is_exact:
            self._keep_noise_above(scales.rounding_scale(data.rows[seen, 0]) ** 2)

    def _path(self, times: Array) -> Array:
        return self.structure.path(times) * self._units

    def _find_start(self, y: Array, exog: Array, times: Array, objective: Objective) -> Start:
        n = self.structure.state_dim
        count, wander = first_rows(n), None
        if self._is_uneven or self._is_trigonometric:
            # A long season takes so many rows that the level cannot be held still.
            duration = _START_PERIODS * max((season.period for season in self._seasons), default=0)
            count = max(count, int(np.searchsorted(times, times[0] + duration)))
            wander = _START_WANDER * np.diff(times[:count], prepend=0) / self._step
        first, level = Regression(self._path(times[:count]), wander), np.eye(1, n)[0]
        start = find_start(y, exog, times, self._path, first, level, self.scale, objective)
        return start.in_units(self._units)

    def _revealing_rows(self, times: Array) -> Array:
        # The first rows of a long season are too alike for their rank to be computed.
        if self._is_trigonometric:
            return np.arange(self.structure.state_dim)
        return revealing_rows(self._path, times, self.structure.state_dim)

    def _plan_search(self, length: float, whole_length: float, robust: bool) -> None:
        """Set the parameters' ranges, and starts with each variance large, small or 0.

        The observations span `length` usual steps, and all the rows `whole_length`.
        """
        level, slope = level_and_slope_ranges(length, self._step)
        ranges = [_NOISE_RANGE, level, slope] if self._has_slope else [_NOISE_RANGE, level]
        ranges += [_season_range(season, length, self._step) for season in self._seasons]
        units, least, small, large = np.transpose(ranges)
        units = self.scale**2 * units
        variances = list(map(Positive, (units * least).tolist(), (units * MAX_VARIANCE).tolist()))
        self._least_noise = variances[0].least

        count = len(ranges)
        switches = itertools.product((True, False), repeat=min(count, _SWITCHED_VARIANCES))
        is_on = np.array([row for row in switches if any(row)])
        corners = np.where(
            is_on[:, np.minimum(np.arange(count), _SWITCHED_VARIANCES - 1)], large, 0
        )
        inner = [np.concatenate([large[:k], small[k:]]) for k in range(1, count)]
        self.candidates = list(np.log1p(np.vstack([inner, corners]) / least))
        probed = np.array([np.zeros(count), _TINY_SHARE * small, small, large])
        self.probes = dict(enumerate(np.log1p(probed / least).T.tolist()))
        if not self._is_damped:
            self.transform = Transform(variances)
            return

        rate = Positive(_LEAST_DECAY / whole_length, -math.log(_LEAST_DAMPING))
        locations = [Linear(self.scale * unit) for unit in self._units[:2]] if robust else []
        self.transform = Transform(variances, [rate], locations=locations)
        self.candidates = [
            np.concatenate([point, [math.log1p(first / rate.least)], np.zeros(len(locations))])
            for point in self.candidates
            for first in _STARTING_RATES
        ]
        self.probes[count] = [math.log1p(each / rate.least) for each in _PROBED_RATES]
        self.further_starts = 2

    def _keep_noise_above(self, variance: float) -> None:
        """Otherwise ties draw the noise to 0, and every change is a jump."""
        _, high = self.bounds[0]
        self.bounds[0] = min(math.log1p(variance / self._least_noise), high - 1), high

    def _trend(self, values: Values) -> TrendBlock:
        return TrendBlock(self._has_slope, values.rates.sum() / self._step)

    def changes(self, values: Values, moved: Array) -> dict[str, Array]:
        if not self._is_damped:
            return self._changes(values.variances, moved)
        self.structure.update(self._trend(values))
        changed = self._changes(values.variances, moved) | {"transition": self.structure.transition}
        if len(values.locations):
            mean = changed.setdefault("initial_mean", self.model.initial_mean.copy())
            mean[:2] += values.locations
        return changed

    def describe(self, values: Values, mean: float) -> dict[str, float]:
        named = dict(zip(self.structure.variance_names, values.variances.tolist(), strict=True))
        return named | {"damping": math.exp(-values.rates[0])} if self._is_damped else named

    def differences(self, data: Data) -> Differences | None:
        if self._is_uneven or self._is_damped or self._is_trigonometric:
            return None
        if not self._seasons and not (data.regressors and data.seen.all()):
            return None  # with one or two states, the filter is as quick
        if len(data.seen) > _MAX_DIFFERENCED_ROWS and (self._has_slope or not data.seen.all()):
            return None
        # Each noise enters through the polynomials that remove the other blocks.
        change = polynomials.differencing([1])
        detrend = np.convolve(change, change) if self._has_slope else change
        summed = np.ones(int(self._seasons[0].period) if self._seasons else 1)
        whole = np.convolve(summed, detrend)
        noises = (
            [whole, np.convolve(summed, change), summed] if self._has_slope else [whole, summed]
        )
        if self._seasons:
            noises.append(detrend)
        differences = Differences(data.seen, whole, noises)
        return differences if differences.are_narrow else None

    def banded_covariance(self, values: Values, differences: Differences) -> BandedCovariance:
        return BandedCovariance(differences.bands(self._with_trace(values.variances)))

    def for_any_times(
        self, model: LinearModel, values: Values, earlier: float
    ) -> LinearModel | ContinuousModel:
        if not self._is_uneven and not earlier:
            return model
        trend = self._trend(values)
        noise, _, *seasons = self.structure.blocks
        unit_step = Structure([noise, trend, *seasons])
        if trend.decay_rate * earlier <= _MOST_GROWTH:
            back = self._back(unit_step, earlier)
        else:
            warn(
                "y begins with so many missing values that the damped slope fades before the first "
                "observed one; drop them, or the filter may start badly"
            )
            back = self._back(Structure([noise, TrendBlock(slope=True), *seasons]), earlier)
            back[:2, 1] = 0
        if not self._is_uneven:
            return model.replace(**moved_prior(model, back))
        return ContinuousModel(
            drift=unit_step.drift(),
            diffusion=unit_step.state_cov(values.variances),
            observation=model.observation,
            obs_cov=model.obs_cov,
            **moved_prior(model, back),
        )

    def _back(self, unit_step: Structure, duration: float) -> Array:
        """The matrix that takes the state back in time."""
        if not self._is_uneven:
            return steps_back(unit_step.transition, duration)
        transitions, _ = discretise(-unit_step.drift(), unit_step.noise[0], np.array([duration]))
        return transitions[0]
