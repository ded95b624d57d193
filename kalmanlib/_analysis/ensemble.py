"""Forecast from an average of damped models, each weighted by how well it predicted the series.

A model is a choice on each of a few axes. The full grid is too large to rate, so each axis is
scanned with the others at their best, and then the combinations that those scans favour.

The likelihood rates predictions one row ahead. That settles the variances, but says less about
the far future, where the scale and the kind of slope decide. So models of one kind are weighted
by their marginal likelihood, and the kinds only by a small power of theirs.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from kalmanlib._errors import InputError
from kalmanlib._estimation.candidates import (
    AutoregressiveNoise,
    Candidate,
    Candidates,
    Rating,
    SeasonalVariances,
    Trend,
)
from kalmanlib._estimation.periods import Season, as_seasons
from kalmanlib._input.checks import Array, as_count, as_number
from kalmanlib._linear.engine.runner import general_kernels

Axis = dict[Any, float]
"""Each choice with the log of its prior weight. The search starts at the first."""
Cell = tuple[Any, ...]
"""A choice on each axis."""

_MOST_ROWS, _LEAST_ROWS, _WORK = 2000, 300, 200_000
_MOST_HARMONICS = 26
_COMBINATIONS, _MEMBERS = 30, 12
_POWER, _NEGLIGIBLE = 0.2, 0.005
# The prior weights of the kinds, by the log scale and the slope. Growth seldom compounds for long.
_KINDS = {
    (False, "none"): 1, (False, "damped"): 4, (False, "steady"): 8,
    (True, "none"): 1, (True, "damped"): 0.5, (True, "steady"): 1,
}  # fmt: skip
# If the last turn shows in m values, the weight (this / m)^2 goes to models that know of no turn.
# Below the least weight they would move the mean, but not the 95% limits.
_UNSETTLED, _LEAST_WEIGHT = 4, 0.05
# An outlier that went unnoticed does most harm in the last rows: so many, with these log odds.
_DOUBTED, _DOUBT = 2, -3.0
_MOST_GROWTH = 10.0

_SHARES = (0.4, 1e-5, 0.003, 0.03, 0.15, 0.75, 0.99)
# Each is the damping, the variance at the start, and what a step adds: damped ones are stationary.
_SLOPES = [
    *((d, size, size * (1 - d**2)) for d in (0.9, 0.8, 0.97) for size in (0.3, 0.03, 3)),
    (0.9, 100.0, 19.0),
    (0.0, 0.0, 0.0),
    *((1.0, size, 0.0) for size in (0.003, 0.3, 30, 1e8)),
]
_TRENDS = [Trend(share, *slope) for share in _SHARES for slope in _SLOPES]
_WAVES: Axis = {SeasonalVariances(10, 0.1): 0.0, SeasonalVariances(): 1.0} | {
    SeasonalVariances(first, change): 0.0
    for first, change in [
        (0.1, 0), (1, 0), (1, 0.1), (10, 0), (10, 1), (100, 0), (100, 0.3), (100, 3), (1e4, 0),
        (1e4, 30), (1e8, 0),
    ]
}  # fmt: skip
_TURNS: Axis = {0.0: 0.0, 1.0: -2.0, 100.0: -2.0, 1e8: -2.0}


class Scale(NamedTuple):
    """The values are origin + unit * z, or the exponential of that.

    Above `ceiling` the exponential goes on as its tangent, so that no growth compounds for ever.
    """

    origin: float
    unit: float
    ceiling: float | None = None

    @classmethod
    def of_logs(cls, logs: Array, origin: float = 0.0, unit: float = 1.0) -> "Scale":
        """For a series that has had these logarithms."""
        return cls(origin, unit, float(np.nanmax(logs)) + math.log(_MOST_GROWTH))

    def values(self, z: Array) -> Array:
        x = self.origin + self.unit * z
        if self.ceiling is None:
            return x
        return np.exp(np.minimum(x, self.ceiling)) * (1 + np.maximum(x - self.ceiling, 0))

    def standardised(self, values: Array) -> Array:
        if self.ceiling is not None:
            ratio = np.maximum(values / math.exp(self.ceiling), 1e-300)
            values = self.ceiling + np.where(ratio > 1, ratio - 1, np.log(ratio))
        return (values - self.origin) / self.unit


class _Member(NamedTuple):
    """Models on one scale: their weights, and each one's centres and deviations in a row."""

    scale: Scale
    weights: Array
    centres: Array
    deviations: Array

    def quantiles(self, t: float) -> Array:
        return self.scale.values(self.centres + t * self.deviations)


@dataclass(frozen=True, eq=False)
class Outlook:
    """For each coming row, a mixture of t distributions, some of which are of the logarithm."""

    _members: tuple[_Member, ...]
    _freedom: int

    def _each(self, t: float) -> Array:
        return np.vstack([member.quantiles(t) for member in self._members])

    @property
    def _weights(self) -> Array:
        return np.concatenate([member.weights for member in self._members])

    @property
    def mean(self) -> Array:
        """The average of the models' centres. The exponential of a t has no mean of its own."""
        each = self._each(0)
        return each[0] + self._weights @ (each - each[0])

    @property
    def sd(self) -> Array:
        """The spread within the models and between them."""
        t = math.sqrt(self._freedom / (self._freedom - 2)) if self._freedom > 2 else 2.0
        spreads = np.hypot((self._each(t) - self._each(-t)) / 2, self._each(0) - self.mean)
        return np.hypot.reduce(np.sqrt(self._weights)[:, None] * spreads, axis=0)

    def quantile(self, p: float) -> Array:
        """For each row, the value that the series stays below with probability p."""
        p = as_number("p", p, above=0, below=1)
        each = self._each(float(special.stdtrit(self._freedom, p)))
        low, high = each.min(axis=0), each.max(axis=0)
        if np.array_equal(low, high):
            return low

        def excess(values: Array) -> Array:
            below = sum(
                weights @ special.stdtr(self._freedom, (scale.standardised(values) - at) / size)
                for scale, weights, at, size in self._members
            )
            return special.ndtri(np.clip(below, 1e-300, 1 - 1e-16)) - special.ndtri(p)

        return _root(excess, low, high)


def _root(rising: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Where each element of a function crosses 0, by the Illinois form of false position."""
    old, new, at_old, at_new = low, high, rising(low), rising(high)
    for _ in range(100):
        is_open = (at_old * at_new < 0) & (np.abs(at_new) > 1e-10) & (old != new)
        if not is_open.any():
            break
        point = new + (old - new) * is_open * at_new / np.where(is_open, at_new - at_old, 1)
        found = rising(point)
        crossed = found * at_new < 0
        old, at_old = np.where(crossed, new, old), np.where(crossed, at_new, at_old / 2)
        new, at_new = point, found
    return np.where((at_old * at_new > 0) & (at_new > 1e-10), old, new)


class _View(NamedTuple):
    """The series as a model sees it, with what the regressors are first taken to add later."""

    scale: Scale
    z: Array
    later: Array
    log_slopes: Array  # log dz/dy


@general_kernels()
def averaged_forecast(
    y: Array,
    steps: int,
    *,
    period: float | None = None,
    shifts: Sequence[int] | Array = (),
    turns: Sequence[int] | Array = (),
    exog: Array | None = None,
    future_exog: Array | None = None,
    noise_scale: Array | None = None,
    log: bool = False,
    lags: Sequence[float] = (),
    slope: bool = True,
    waits: Array | None = None,
) -> Outlook:
    """Forecast `steps` rows of a series that has no outliers left; NaN is a gap.

    The rows `shifts` are the first on a new level, and `turns` on a new slope. `noise_scale` is
    each row's relative deviation, of which the last goes on. With `log`, models of the logarithm
    take part if all values are positive. `lags` are the coefficients of autoregressive noise.
    `slope` lets models have one. Uneven rows, past and future, have `waits`; see `Candidates`.
    """
    y, steps = np.asarray(y, float), as_count("steps", steps)
    seen = ~np.isnan(y)
    if not seen.any():
        raise InputError("y must have a value to forecast from")
    if (exog is None) != (future_exog is None):
        raise InputError("exog and future_exog must be given together")
    regressors = np.zeros((len(y) + steps, 0))
    if exog is not None and future_exog is not None:
        regressors = np.vstack(
            [np.reshape(exog, (len(y), -1)), np.reshape(future_exog, (steps, -1))]
        )
    if np.ptp(y[seen]) == 0:
        still = np.zeros((1, steps))
        return Outlook((_Member(Scale(y[seen][0], 1.0), np.ones(1), still, still),), 1)

    season = _season(period)
    first = _first_row(seen, season, regressors.shape[1])
    marks = np.zeros((2, len(y)), bool)
    marks[0, np.asarray(shifts, int)], marks[1, np.asarray(turns, int)] = True, True
    marks[:, np.flatnonzero(seen)[-1] + 1 :] = False
    ages = np.cumsum(seen[::-1])[::-1][first + 1 :][marks[1, first + 1 :]]
    unturned = min(_UNSETTLED / ages[-1], 1) ** 2 if len(ages) else 1
    marks[1] = np.r_[marks[1, 1:], False]  # a row is reached with the slope of the one before
    design = _design(regressors[first:], seen[first:])
    waits = None if waits is None else np.r_[1, waits[first + 1 :]]
    models = Candidates(seen[first:], season, design, marks[0, first:], marks[1, first:], waits)
    if not len(models.rated):
        raise InputError("y must have more values than shifts and regressors to forecast from")

    spreads = [np.ones(len(y) - first)]
    if noise_scale is not None and np.ptp(noise_scale[first:]) > 0:
        spreads.insert(0, (noise_scale[first:] / np.median(noise_scale[first:])) ** 2)
    axes = [
        _WAVES if season else {SeasonalVariances(): 0.0},
        _memories(lags),
        dict.fromkeys(range(len(spreads)), 0.0),
        {(): 0.0} | {(row,): _DOUBT for row in models.rated[-_DOUBTED:].tolist()},
        {trend: 0.0 for trend in _TRENDS if slope or trend.kind == "none"},
    ]
    scales = [False, True][: 1 + (log and y[seen].min() > 0)]
    views = [_view(y, regressors, first, logged) for logged in scales]
    kinds: list[_Kind] = []
    shares = np.zeros(0)
    for jumps, weight in [({0.0: 0.0}, unturned), (_TURNS, 1 - unturned)]:
        if weight > _LEAST_WEIGHT:
            reading = [*axes[:3], jumps, *axes[3:]]
            found = [kind for view in views for kind in _kinds(models, view, spreads, reading)]
            kinds += found
            shares = np.r_[shares, weight * special.softmax([kind.score for kind in found])]
    shares[shares < _NEGLIGIBLE * shares.max()] = 0
    members = (
        kind.member(share)
        for kind, share in zip(kinds, shares / shares.sum(), strict=True)
        if share
    )
    return Outlook(tuple(members), len(models.rated))


class _Kind(NamedTuple):
    """The log of its weight, and a function that forecasts with its models, given their share."""

    score: float
    member: Callable[[float], _Member]


def _kinds(models: Candidates, view: _View, spreads: list[Array], axes: list[Axis]) -> list[_Kind]:
    """Those on one scale."""

    def arguments(cell: Cell) -> tuple[Candidate, Array, Array]:
        waves, memory, spread, turn, wild, trend = cell
        return Candidate(trend, waves, memory, turn, wild), view.z, spreads[spread]

    @functools.cache
    def rating(cell: Cell) -> Rating:
        return models.rate(*arguments(cell))

    def member(cells: list[Cell], share: float) -> _Member:
        cells = sorted(cells, key=scores.__getitem__, reverse=True)[:_MEMBERS]
        weights = np.exp([scores[cell] - scores[cells[0]] for cell in cells])
        cells = cells[: max(int(np.sum(share * weights > _NEGLIGIBLE)), 1)]
        weights = share * weights[: len(cells)] / weights[: len(cells)].sum()
        centres, deviations = np.stack([models.forecast(*arguments(cell)) for cell in cells], 1)
        sizes = np.array([[rating(cell).scale] for cell in cells])
        return _Member(view.scale, weights, centres + view.later, sizes * deviations)

    scores, kinds = _searched(axes, lambda cell: rating(cell).evidence), []
    for (logged, slope), prior in _KINDS.items():
        cells = [cell for cell in scores if cell[-1].kind == slope]
        if cells and logged == (view.scale.ceiling is not None):
            evidence = np.logaddexp.reduce([scores[cell] for cell in cells])
            evidence -= math.log(sum(trend.kind == slope for trend in _TRENDS))
            evidence += view.log_slopes[models.rated].sum()
            kinds.append(
                _Kind(math.log(prior) + _POWER * evidence, functools.partial(member, cells))
            )
    return kinds


def _memories(lags: Sequence[float]) -> Axis:
    shocks = (10, 0.3, 2, 50, 1000) if lags else ()
    return {AutoregressiveNoise(size, *lags): 0.0 for size in shocks} | {AutoregressiveNoise(): 0.0}


def _season(period: float | None) -> Season | None:
    if not period:
        return None
    return as_seasons(period, min(max(int(period / 2), 1), _MOST_HARMONICS), None)[0]


def _first_row(seen: Array, season: Season | None, regressors: int) -> int:
    """Of a long series, the last values are enough."""
    states = 4 + regressors + (2 * len(season.angles) if season else 0)
    rows = np.flatnonzero(seen)
    wanted = max(min(_WORK // states**2, _MOST_ROWS), _LEAST_ROWS, 4 * states)
    return int(rows[-min(wanted, len(rows))])


def _design(regressors: Array, seen: Array) -> Array:
    """The regressors that vary over the observed rows, at a size that suits a vague prior."""
    known = regressors[: len(seen)][seen]
    sizes = np.ptp(known, axis=0)
    return np.nan_to_num((regressors - known[0])[:, sizes > 0] / sizes[sizes > 0])


def _view(y: Array, regressors: Array, first: int, log: bool) -> _View:
    """Take off the regressors as the whole series' changes estimate them, and scale the rest."""
    x, seen = np.log(y) if log else y, ~np.isnan(y)
    unit = float(np.ptp(x[seen])) or 1.0
    z = (x - x[first]) / unit
    columns = _design(regressors, seen)
    changes = np.diff(columns[: len(y)][seen], axis=0)
    effects = (columns - columns[first]) @ np.linalg.lstsq(changes, np.diff(z[seen]))[0]
    scale = Scale.of_logs(x, x[first], unit) if log else Scale(x[first], unit)
    log_slopes = -math.log(unit) - log * x[first:]
    rest = (z - effects[: len(y)])[first:]
    return _View(scale, rest, effects[len(y) :], log_slopes)


def _searched(axes: list[Axis], evidence: Callable[[Cell], float]) -> dict[Cell, float]:
    """Log posteriors of the likely cells, and of a whole line along the last and longest axis."""
    scores: dict[Cell, float] = {}

    def score(cell: Cell) -> float:
        if cell not in scores:
            scores[cell] = evidence(cell) + sum(map(dict.__getitem__, axes, cell))
        return scores[cell]

    best = tuple(next(iter(axis)) for axis in axes)
    losses = [np.zeros(0)] * len(axes)
    for k in [*range(len(axes))] * 2:
        line = [(*best[:k], choice, *best[k + 1 :]) for choice in axes[k]]
        found = np.array([*map(score, line)])
        best, losses[k] = line[found.argmax()], found.max() - found
    # If the axes were independent, a cell's loss would be the sum of those of its choices.
    expected = functools.reduce(np.add.outer, losses)
    choices = [list(axis) for axis in axes]
    for at in np.argsort(expected, axis=None, kind="stable")[:_COMBINATIONS]:
        score(tuple(map(list.__getitem__, choices, np.unravel_index(at, expected.shape))))
    return scores
