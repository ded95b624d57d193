"""What the filter follows: a level, perhaps a slope, and perhaps autoregressive noise.

Seasons and regressors stay outside it, so that it has at most four states.
"""

import math
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from kalmanlib._analysis.background import Background
from kalmanlib._estimation.blocks import AutoregressionBlock, Block, NoiseBlock, TrendBlock
from kalmanlib._estimation.covariance import covariance
from kalmanlib._estimation.likelihood import Likelihood
from kalmanlib._estimation.objectives import Jumps
from kalmanlib._estimation.search import Search
from kalmanlib._estimation.structural import level_and_slope_ranges
from kalmanlib._estimation.structure import Structure
from kalmanlib._estimation.transform import Positive, Transform, Values
from kalmanlib._input.checks import Array
from kalmanlib._linear.model import LinearModel, trusted_model

_MAX_ITERATIONS, _MAX_PARTIAL = 60, 2.3
# The search sees at most so many rows, in stretches that are spread over the whole series.
# The first climbs, which are many, see half of them.
_SEARCHED_ROWS, _STRETCH = 2400, 200
_FIRST_ROWS = 7
# In units of the scale squared: below this the noise hardly shows, and no variance is above that.
_LEAST_NOISE, _MOST_VARIANCE = 1e-3, 1e4
# In fewer values, a few events can mislead the Gaussian guess.
SHORT = 60


class Rows(NamedTuple):
    """What the model knows of each row beforehand."""

    waits: Array | None
    """The time since the row before, if the times are uneven."""
    size: Array | float
    """The relative deviation of all noise."""
    floor: Array | float
    """The least deviation of a reading."""


class Core(NamedTuple):
    """The variances, and the prior of the level and the slope."""

    trend: bool
    order: int
    variances: Background
    start: tuple[float, float]
    spread: tuple[float, float]

    @property
    def parameters(self) -> dict[str, float]:
        """By the names that `fit` gives them."""
        own = self.variances
        named = {"obs_variance": own.white, "level_variance": own.level}
        named |= {"slope_variance": own.slope} if self.trend else {}
        named |= {"ar_variance": own.ar} if self.order else {}
        return named | {f"ar_{k + 1}": own.coefficients[k] for k in range(self.order)}

    def model(self, rows: Rows, offset: Array | float = 0.0) -> LinearModel:
        """The model of these rows. It varies with time only if they or the offset do."""
        return trusted_model(self.arrays(rows, self.structure(rows.waits), offset))

    def structure(self, waits: Array | None) -> Structure:
        """The sum of its blocks."""
        blocks: list[Block] = [NoiseBlock(), TrendBlock(self.trend)]
        return Structure([*blocks, self._autoregression()] if self.order else blocks, waits)

    def _autoregression(self) -> AutoregressionBlock:
        return AutoregressionBlock((self.variances.first, self.variances.second)[: self.order])

    def arrays(self, rows: Rows, structure: Structure, offset: Any = 0.0) -> dict[str, Array]:
        """Those of `model`, from the `structure` of any core with the same blocks."""
        if self.order:
            structure.update(self._autoregression())
        variances = np.take(self.variances, _used_variances(self.trend, self.order))
        arrays, squares = structure.arrays(variances), np.square(rows.size)[..., None, None]
        mean, cov = arrays["initial_mean"], arrays["initial_cov"] * squares.flat[0]
        for state in structure.diffuse:
            mean[state], cov[state, state] = self.start[state], self.spread[state]
        return arrays | {
            "state_cov": arrays["state_cov"] * squares,
            "obs_cov": np.maximum(
                arrays["obs_cov"] * squares, np.square(rows.floor)[..., None, None]
            ),
            "obs_offset": np.array(offset, float)[..., None],
            "initial_cov": cov,
        }

    def scaled(self, factor: float) -> "Core":
        """With all variances so many times as large."""
        scaled = np.multiply(self.variances, [factor] * 4 + [1, 1])
        return self._replace(variances=Background(*scaled.tolist()))


class Estimate(NamedTuple):
    """A core at the top of the likelihood of `Switching`."""

    core: Core
    rates: Array
    """The parameters of `Jumps`."""
    loglik: float
    converged: bool
    errors: Any
    """A function that gives the standard errors."""

    @property
    def rule(self) -> Any:
        """The `Switching` with these rates."""
        return _objective(self.core.trend).rule(self.rates)

    @property
    def size(self) -> int:
        """The number of parameters."""
        return len(self.core.parameters) + len(self.rates)


def estimate(
    values: Array, rows: Rows, trend: bool, order: int, guess: Background, rates: Any = None
) -> Estimate:
    """Climb from `guess`, and without earlier `rates` also from a level that only jumps."""
    arguments = values, rows, trend, order, _SEARCHED_ROWS // (1 + (rates is None))
    problem = _Problem(*arguments)
    # The likelihood has small steps, more of them in a long series, and the verdicts need no more.
    roughness = float(np.clip(5 * len(values) ** 0.5, 70, 200))
    search = Search(problem.terms, problem.bounds, _MAX_ITERATIONS, roughness)
    own = problem.objective.starts()[0] if rates is None else rates
    starts = [np.r_[problem.point(guess), own]]
    if rates is None and (guess.level or guess.slope):
        still = guess._replace(white=guess.white + guess.level / 2, level=0, slope=0)
        starts.append(np.r_[problem.point(still), own])
    is_loud = 2 * guess.white + guess.level > (2 * problem.quiet) ** 2
    if rates is None and (is_loud or problem.count < SHORT):
        # The rows may also be read as quiet ones, with more events among them.
        shares = np.multiply(problem.quiet**2, [1 / 8, 1 / 2, 1 / 20, 1 / 4])
        often = np.maximum(own[:2], -math.log(problem.count))
        starts.append(np.r_[problem.point(Background(*np.r_[shares, guess[4:]])), often, own[2]])
    for start in sorted(starts, key=problem.loglik, reverse=True):
        search.ascend(start)
    search.probe({k: [0.0] for k in range(1, 2 + trend)})
    point, loglik, converged = search.best
    errors = partial(_errors, arguments, point)
    return Estimate(problem.core(point), point[problem.own :], loglik, converged, errors)


def _errors(arguments: tuple[Any, ...], point: Array) -> dict[str, float]:
    problem = _Problem(*arguments)
    low, high = np.transpose(problem.bounds)
    room = np.minimum(point - low, high - point)
    found = covariance(problem.loglik, lambda at: problem.core(at).parameters, point, room)
    return found.errors_by_name()


def _objective(trend: bool) -> Jumps:
    return Jumps((0, 1) if trend else (0,))


@cache
def _used_variances(trend: bool, order: int) -> Array:
    """The positions in a `Background` of the variances that a core has."""
    is_used = {"white": True, "level": True, "slope": trend, "ar": order > 0}
    return np.array([Background._fields.index(name) for name, used in is_used.items() if used])


class _Problem:
    """A point has the coordinates of the variances and the partials, and then the rates."""

    def __init__(self, values: Array, rows: Rows, trend: bool, order: int, most: int) -> None:
        seen = np.flatnonzero(~np.isnan(values))
        clock = np.arange(1.0, len(values) + 1) if rows.waits is None else rows.waits.cumsum()
        waits = np.diff(clock[seen])
        self._step = step = 1.0 if rows.waits is None else float(np.median(waits[waits > 0]))
        size, changes = np.broadcast_to(rows.size, len(values))[seen], np.diff(values[seen])
        drift = np.median(changes[waits > 0] / waits[waits > 0]) if trend else 0.0
        usual = np.quantile(np.abs(changes - drift * waits) / size[1:], [0.5, 0.7]) * [1.48, 1]
        self.quiet, scale = usual.clip(np.min(rows.floor / np.asarray(rows.size))).tolist()
        self.count = len(seen)
        self._plain = Core(
            trend, order, Background(0), *_prior(values[seen], clock[seen], trend, scale * size[0])
        )
        values, self._rows = _excerpt(values, rows, most)
        count, self.objective = np.count_nonzero(~np.isnan(values)), _objective(trend)
        # Where the floor holds, a lower variance would change nothing and stall the search.
        self._least_noise = np.min(np.square(self._rows.floor / self._rows.size))
        self._used = _used_variances(trend, order)
        level, slope = level_and_slope_ranges(float(count), step)
        least = Background(
            _LEAST_NOISE, level.unit * level.least, slope.unit * slope.least, _LEAST_NOISE
        )
        ranges = [Positive(scale**2 * least[k], scale**2 * _MOST_VARIANCE) for k in self._used]
        self._transform = Transform(ranges, partials=order, max_partial=_MAX_PARTIAL)
        self.bounds = list(self._transform.bounds)
        self.own = len(self.bounds)
        self.bounds += self.objective.bounds(len(seen))
        self._structure = self._plain.structure(self._rows.waits)
        model = self._plain._replace(variances=Background(scale**2)).model(self._rows)
        self._likelihood = Likelihood(model, values[:, None], self.objective, 100)
        self._varying = ["state_cov", "obs_cov", *["transition", "initial_cov"] * bool(order)]

    def point(self, guess: Background) -> Array:
        variances = np.divide(guess[:4], [1, self._step, self._step**3, 1])[self._used]
        partials = np.array((guess.first, guess.second)[: self._plain.order])
        return self._transform.point(Values(variances, partials=partials))

    def core(self, point: Array) -> Core:
        values, variances = self._transform.values(point[: self.own]), np.zeros(4)
        variances[self._used] = values.variances
        variances[0] += self._least_noise
        return self._plain._replace(
            variances=Background(*variances.tolist(), *values.partials.tolist())
        )

    def terms(self, point: Array) -> Array:
        arrays = self.core(point).arrays(self._rows, self._structure)
        return self._likelihood({key: arrays[key] for key in self._varying}, point[self.own :])

    def loglik(self, point: Array) -> float:
        return float(self.terms(point).sum())


def _prior(values: Array, clock: Array, trend: bool, scale: float) -> tuple[Any, Any]:
    """From medians of the first values, and so narrow that a wild one among them shows."""
    slope, span = 0.0, clock[: 2 * _FIRST_ROWS][-1] - clock[0]
    if trend and span:
        rises, runs = (
            np.subtract.outer(*[each[: 2 * _FIRST_ROWS]] * 2) for each in (values, clock)
        )
        near = (runs > 0) & (runs <= span / 4)
        slope = float(np.median(rises[near] / runs[near])) if near.any() else 0.0
    level = float(np.median((values - slope * clock)[: _FIRST_ROWS - 2]))
    unsure = (scale / (span / 4 or 1.0)) ** 2
    return (level, slope), (scale**2 + trend * unsure * clock[0] ** 2, unsure)


def _excerpt(values: Array, rows: Rows, most: int) -> tuple[Array, Rows]:
    """Stretches of a long series, each moved to go on from the one before."""
    seen = np.flatnonzero(~np.isnan(values))
    if len(seen) <= most:
        return values, rows
    firsts = np.linspace(0, len(seen) - _STRETCH, most // _STRETCH).astype(int).tolist()
    taken = [np.arange(seen[k] * bool(k), seen[k + _STRETCH - 1] + 1) for k in firsts]
    parts = [values[each] for each in taken]
    for k in range(1, len(parts)):
        parts[k] = parts[k] - np.nanmedian(parts[k][:3]) + np.nanmedian(parts[k - 1][-3:])
    at = np.concatenate(taken)
    own: Any = (each[at] if isinstance(each, np.ndarray) else each for each in rows)
    return np.concatenate(parts), Rows(*own)
