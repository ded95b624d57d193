"""Restricted maximum likelihood for the `Dynamics`, on the engine's Kalman filter.

The variances are shares of one common variance, which is concentrated out. The start and the sizes
of the shifts and turns are integrated out, as shocks to the state with a vague variance.
"""

import math
from collections.abc import Iterable
from functools import partial

import numpy as np
from scipy import ndimage

from kalmanlib._analysis.repeated_filter import RepeatedFilter
from kalmanlib._analysis.search.whitening import Whitening
from kalmanlib._analysis.terms.dynamics import VAGUE, Dynamics, scaled
from kalmanlib._estimation.blocks import AutoregressionBlock
from kalmanlib._estimation.covariance import covariance
from kalmanlib._estimation.interventions import Event
from kalmanlib._estimation.residual_tests import autocorrelations
from kalmanlib._estimation.search import Search
from kalmanlib._estimation.structural import level_and_slope_ranges
from kalmanlib._estimation.transform import Positive, Transform, Values
from kalmanlib._input.checks import Array
from kalmanlib._linear.engine import runner

# The least share of the noise in the variances. Less would cost digits beside the vague ones.
_LEAST_NOISE = 1e-4
# A variance of this share of the largest is small, but no longer negligible.
_SMALL = 0.04
# The bound of a partial autocorrelation. Beyond it, an autoregression is a level or a season.
MAX_PARTIAL = 0.96
# With this roughness, the search stops when it gains less than 0.025 in log-likelihood.
_ROUGHNESS, MAX_ITERATIONS = 50.0, 40
# A fixed line, one that bends slowly, a level in noise, and a random walk whose slope moves.
STARTS = Dynamics(1, 0, 0), Dynamics(1, 0, 1e-3), Dynamics(1, 0.1, 0), Dynamics(1, 5, 0.5)
# The width of a moving average that stands in for a wandering level.
_DETRENDING_WIDTH = 49


class Filter:
    """The engine's Kalman filter, set up once for all `Dynamics` with the blocks of `example`.

    `waits` are the times before uneven rows, in usual steps. Call `prepare` before the rest.
    """

    @runner.general_kernels()
    def __init__(self, example: Dynamics, length: int, waits: Array | None) -> None:
        self._structure = structure = example.structure(waits)
        self._trend_states, self._partials = example.trend_states, example.partials
        self._waits = np.ones(length) if waits is None else waits
        self._scale = np.zeros(length)
        n = structure.state_dim
        # A view of the structure's matrix, which therefore follows its `update`.
        self._engine = RepeatedFilter(structure.transition.reshape(-1, n, n), length, "covariances")
        self._system, self._record = self._engine.system, self._engine.record

    def prepare(self, y: Array, scale: Array, events: Iterable[Event] = ()) -> None:
        """Set the series and its scale. The sizes of the shifts and turns count as unknown."""
        self._engine.y[:], self._is_seen = y, ~np.isnan(y)
        if not np.array_equal(scale, self._scale):
            self._scale = scale
            self._system.observation[:], factors = scaled(self._structure, scale)
            # At full size, so that each run has one plain multiplication.
            self._noise_factors = factors.repeat(self._structure.state_dim, axis=1)
            loadings = self._system.observation
            self._loading_products = (loadings * loadings.swapaxes(1, 2)).reshape(len(y), -1)
        trend = self._trend_states
        shocks = {int(self._is_seen.argmax()): np.eye(trend)}
        unknown = [event for event in events if event.kind in ("shift", "slope")]
        for row, kind in unknown:
            # A ramp has risen for one step by its first row.
            direction = [self._waits[row], 1.0] if kind == "slope" else [1.0, 0.0][:trend]
            shocks[row] = shocks.get(row, 0) + np.outer(direction, direction)
        rows = np.array(list(shocks))
        self._shock_places = rows, slice(trend), slice(trend)
        self._shock_covs = VAGUE * scale[rows, None, None] ** 2 * list(shocks.values())
        self.freedom = max(int(np.count_nonzero(self._is_seen)) - trend - len(unknown), 1)
        """The number of observations, less that of the unknown sizes."""

    def _run(self, dynamics: Dynamics) -> Array:
        """Filter the series. Returns the variance of each row's prediction."""
        structure, system, variances = self._structure, self._system, dynamics.variances
        if dynamics.partials != self._partials:
            self._partials = dynamics.partials
            structure.update(AutoregressionBlock(dynamics.partials))
        np.multiply(self._noise_factors, structure.state_cov(variances), out=system.state_cov)
        system.state_cov[self._shock_places] += self._shock_covs
        system.obs_cov[:, 0, 0] = noise = dynamics.noise * self._scale**2
        self._engine.run(0.0, structure.stationary_cov(variances) if dynamics.partials else 0.0)
        predicted_cov = self._record.predicted_cov[0].reshape(self._loading_products.shape)
        return np.maximum(np.vecdot(predicted_cov, self._loading_products), 0) + noise

    def whitening(self, dynamics: Dynamics) -> Whitening:
        """The map from any series with the same gaps to its standardised innovations."""
        precisions, loadings = self._is_seen / self._run(dynamics), self._system.observation[:, 0]
        gains = np.einsum("tij,tj->ti", self._record.predicted_cov[0], loadings)
        gains *= precisions[:, None]
        return Whitening(self._system.transition.copy(), loadings.copy(), gains, precisions**0.5)

    def loglik_terms(
        self, dynamics: Dynamics, rounding: Array, common: float | None = None
    ) -> Array:
        """Each observation's part of the restricted log-likelihood, up to a constant.

        The `common` variance multiplies all others; by default it is concentrated out. The square
        of `rounding` is added to that of each innovation.
        """
        variances = self._run(dynamics)[self._is_seen]
        innovations = self._record.innovation[0, :, 0]
        squares = (innovations**2 + rounding**2)[self._is_seen] / variances
        common = common or squares.sum() / self.freedom
        # Each unknown size takes one factor of the common variance out of the determinant.
        share = self.freedom / len(squares)
        return -0.5 * (np.log(variances) + squares / common + share * math.log(common))


class _Coordinates:
    """The map between `Dynamics` with the blocks of `example` and the points of a `Search`.

    A point has each variance relative to the example's largest, which is left out, and then the
    partial autocorrelations. `count` is the number of observations.
    """

    def __init__(self, example: Dynamics, count: int) -> None:
        self._example, self._reference = example, int(example.variances.argmax())
        level, slope = level_and_slope_ranges(float(count), 1.0)
        # From these sizes on, the variances matter.
        least = Dynamics(_SMALL, level.least, slope.least, _SMALL, example.partials)
        least = least.with_blocks(example.slope is not None, len(example.partials))
        ranges = [Positive(value, 1 / _LEAST_NOISE) for value in least.variances.tolist()]
        del ranges[self._reference]
        self._transform = Transform(
            ranges, partials=len(example.partials), max_partial=math.atanh(MAX_PARTIAL)
        )
        self.bounds = self._transform.bounds

    def point(self, dynamics: Dynamics) -> Array:
        """The coordinates of these dynamics."""
        variances = dynamics.variances
        variances[0] = max(variances[0] - _LEAST_NOISE * variances.sum(), 0)
        ratios = np.delete(variances, self._reference) / variances[self._reference]
        return self._transform.point(Values(ratios, partials=np.array(dynamics.partials)))

    def dynamics(self, point: Array) -> Dynamics:
        """The dynamics at a point, with variances that add up to 1."""
        values = self._transform.values(point)
        ratios = values.variances.tolist()
        ratios.insert(self._reference, 1.0)
        unit = (1 - _LEAST_NOISE) / sum(ratios)
        return Dynamics(
            noise=_LEAST_NOISE + unit * ratios[0],
            level=unit * ratios[1],
            slope=None if self._example.slope is None else unit * ratios[2],
            autoregression=unit * ratios[-1] if self._example.partials else 0.0,
            partials=tuple(values.partials.tolist()),
        )


def starting_points(
    previous: Dynamics, trend: bool, order: int, residual: Array
) -> list[list[Dynamics]]:
    """Groups of starts with these blocks. Each group is meant to lead to one of the maxima.

    An autoregression has two: it may explain the slow movements, or leave them to the level. Its
    starts are Yule-Walker estimates from the `residual`, which is NaN at gaps, and from the
    residual less its moving average. The `previous` estimate is a start too, unless it would have
    an autoregression of variance 0, which the search could not leave.
    """
    own = previous.with_blocks(trend, order)
    if not order:
        return [list(dict.fromkeys(each.with_blocks(trend, 0) for each in (own, *STARTS)))]
    values, groups = residual[~np.isnan(residual)], []
    detrended = values - ndimage.uniform_filter1d(values, _DETRENDING_WIDTH)
    for level, series in ((0.0, values), (_SMALL, detrended)):
        first, second = autocorrelations(series, 2).clip(-MAX_PARTIAL, MAX_PARTIAL).tolist()
        second = float(np.clip((second - first**2) / (1 - first**2), -MAX_PARTIAL, MAX_PARTIAL))
        slope = level * (previous.as_shares().slope or 0)
        starts = (Dynamics(noise, level, slope, 1.0, (first, second)) for noise in (_SMALL, 1.0))
        groups.append([each.with_blocks(trend, order) for each in starts])
    if previous.partials:
        groups[0].insert(0, own)
    return groups


def maximise(
    kalman: Filter, starts: list[list[Dynamics]], rounding: Array
) -> tuple[Dynamics, bool]:
    """Search from the best start of each group. Returns the estimate, and whether it converged."""

    def loglik(start: Dynamics) -> float:
        return kalman.loglik_terms(start.as_shares(), rounding).sum()

    def terms(coordinates: _Coordinates, point: Array) -> Array:
        return kalman.loglik_terms(coordinates.dynamics(point), rounding)

    maxima = []
    for group in starts:
        start = max(group, key=loglik) if len(group) > 1 else group[0]
        coordinates = _Coordinates(start, kalman.freedom)
        search = Search(partial(terms, coordinates), coordinates.bounds, MAX_ITERATIONS, _ROUGHNESS)
        search.ascend(coordinates.point(start))
        point, value, converged = search.best
        maxima.append((value, coordinates.dynamics(point), converged))
    _, dynamics, converged = max(maxima, key=lambda maximum: maximum[0])
    return dynamics, converged


def standard_errors(
    kalman: Filter, dynamics: Dynamics, rounding: Array, usual_step: float
) -> dict[str, float]:
    """Those of the `parameters` per unit of time, from the observed information."""
    coordinates = _Coordinates(dynamics, kalman.freedom)
    # The last coordinate is the logarithm of the common variance.
    point = np.r_[coordinates.point(dynamics), math.log(dynamics.variances.sum())]
    low, high = np.transpose([*coordinates.bounds, (-math.inf, math.inf)])

    def loglik(at: Array) -> float:
        return kalman.loglik_terms(coordinates.dynamics(at[:-1]), rounding, math.exp(at[-1])).sum()

    def parameters(at: Array) -> dict[str, float]:
        whole = coordinates.dynamics(at[:-1]).times(math.exp(at[-1]))
        return whole.per_unit_of_time(usual_step).parameters

    room = np.minimum(point - low, high - point)
    return covariance(loglik, parameters, point, room).errors_by_name()
