"""Forecast from an average of structural models, each weighted by its marginal likelihood.

A model is a choice on each of a few axes. The full grid is too large to rate, so each axis is
scanned with the others at their best, and then the combinations that those scans favour.

The marginal likelihood measures one-step prediction only. That settles the variances, but says less
about the far future, where the log scale and the kind of slope decide. So the models of one class,
which share those two, are weighted by a high power of it, and the classes by a low one.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from kalmanlib._analysis.forecasting.candidates import (
    VAGUE,
    Candidate,
    Candidates,
    Rows,
    SeasonalVariances,
    Trend,
)
from kalmanlib._analysis.forecasting.mixture import Member, Outlook, Units
from kalmanlib._errors import InputError
from kalmanlib._estimation.periods import Season, as_seasons
from kalmanlib._input.checks import Array, as_count
from kalmanlib._linear.engine.runner import general_kernels

Axis = dict[Any, float]
"""The choices for one field of a `Candidate`, each with the log of its prior weight."""

# The models see the last values: as many as the third number over the squared number of states,
# within the first two numbers.
_LEAST_ROWS, _MOST_ROWS, _WORK = 300, 2000, 200_000
# After the scans, so many combinations are rated. Of each class, at most so many models forecast.
_COMBINATIONS, _MODELS_OF_A_CLASS = 30, 12
# A class has the weight prior * (marginal likelihood)^_TEMPERING. A smaller weight is dropped.
_TEMPERING, _NEGLIGIBLE = 0.2, 0.005
# Within a class, a model has the weight posterior^this: a short series overrates its best model.
_TEMPERING_WITHIN = 0.6
# By the log scale and the kind of slope. Growth seldom compounds for long.
_CLASS_PRIORS = {
    (False, "none"): 1, (False, "damped"): 4, (False, "steady"): 8,
    (True, "none"): 1, (True, "damped"): 0.5, (True, "steady"): 1,
}  # fmt: skip
# If the last turn shows in m values, the weight (this / m)^2 goes to models that know of no turn.
# Below the least weight they would move the mean, but not the 95% limits.
_UNSETTLED, _LEAST_WEIGHT = 4, 0.05
# An outlier that went unnoticed does most harm in the last rows: so many, with these log odds.
_LAST_ROWS, _OUTLIER_LOG_ODDS = 2, -3.0

# The axes. The search starts at the first choice of each.
_LEVEL_SHARES = (0.4, 1e-5, 0.003, 0.03, 0.15, 0.75, 0.99)
# Each is the damping, the variance at the start, and what a step adds: damped ones are stationary.
_SLOPES = [
    *((d, size, size * (1 - d**2)) for d in (0.9, 0.8, 0.97) for size in (0.3, 0.03, 3)),
    (0.9, 100.0, 19.0),
    (0.0, 0.0, 0.0),
    *((1.0, size, 0.0) for size in (0.003, 0.3, 30, VAGUE)),
]
_TRENDS = [Trend(share, *slope) for share in _LEVEL_SHARES for slope in _SLOPES]
_SEASONS: Axis = {SeasonalVariances(10, 0.1): 0.0, SeasonalVariances(): 1.0} | {
    SeasonalVariances(initial, per_period): 0.0
    for initial, per_period in [
        (0.1, 0), (1, 0), (1, 0.1), (10, 0), (10, 1), (100, 0), (100, 0.3), (100, 3), (1e4, 0),
        (1e4, 30), (VAGUE, 0),
    ]
}  # fmt: skip
_AUTOREGRESSIONS: Axis = dict.fromkeys([10.0, 0.3, 2.0, 50.0, 1000.0, 0.0], 0.0)
_TURN_VARIANCES: Axis = {0.0: 0.0, 1.0: -2.0, 100.0: -2.0, VAGUE: -2.0}


class _Standardised(NamedTuple):
    """The series as a model sees it: on one scale, less a first estimate of the regressors."""

    units: Units
    z: Array
    later_effects: Array  # of the regressors, over the steps to forecast
    log_jacobian: Array  # log dz/dy


class _ModelClass(NamedTuple):
    """The rated models with one scale and one kind of slope, the best first."""

    series: _Standardised
    models: list[Candidate]
    log_posteriors: Array
    deviations: Array  # the estimates of s
    log_weight: float


@general_kernels()
def averaged_forecast(
    y: Array,
    steps: int,
    *,
    period: float | None = None,
    shifts: Sequence[int] | Array = (),
    turns: Sequence[int] | Array = (),
    exog: Array | None = None,
    scale: Array | None = None,
    log: bool = False,
    partials: Sequence[float] = (),
    slope: bool = True,
    waits: Array | None = None,
) -> Outlook:
    """Forecast `steps` rows of a series that has no outliers left; NaN is a gap.

    The rows `shifts` are the first on a new level, and `turns` on a new slope. `scale` is each
    row's relative deviation. With `log`, models of the logarithm take
    part if all values are positive. `partials` are those of an autoregression, and `slope` lets
    models have one. `exog`, `scale` and the `waits` of uneven rows go on over the forecast.
    """
    y, steps = np.asarray(y, float), as_count("steps", steps)
    is_seen = ~np.isnan(y)
    if not is_seen.any():
        raise InputError("y must have a value to forecast from")
    if np.ptp(y[is_seen]) == 0:
        still = np.zeros((1, steps))
        return Outlook((Member(Units(y[is_seen][0], 1.0), np.ones(1), still, still),), 1)
    exog = np.zeros((len(y) + steps, 0)) if exog is None else exog
    season = as_seasons(period, max(int(period / 2), 1), None)[0] if period else None
    first = _first_row(is_seen, season, exog.shape[1])
    scale = (
        np.ones(len(y) + steps - first)
        if scale is None
        else scale[first:] / np.median(scale[first:])
    )
    is_shift, is_turn = (np.isin(np.arange(first, len(y)), each) for each in (shifts, turns))
    rows = Rows(
        is_seen=is_seen[first:],
        exog=_design(exog[first:], is_seen[first:]),
        is_shift=is_shift,
        is_turn=np.r_[is_turn[1:], False],  # a row is reached with the slope of the one before
        squared_scale=scale**2,
        waits=None if waits is None else np.r_[1, waits[first + 1 :]],
    )
    candidates = Candidates(rows, season, partials)
    if not len(candidates.rated):
        raise InputError("y must have more values than shifts and regressors to forecast from")

    axes: dict[str, Axis] = {
        "season": _SEASONS if season else {SeasonalVariances(): 0.0},
        "autoregression": _AUTOREGRESSIONS if partials else {0.0: 0.0},
        "is_scaled": {True: 0.0, False: 0.0} if np.ptp(scale) else {False: 0.0},
        "turn_variance": {0.0: 0.0},
        "outlier": {None: 0.0}
        | dict.fromkeys(candidates.rated[-_LAST_ROWS:].tolist(), _OUTLIER_LOG_ODDS),
        "trend": {trend: 0.0 for trend in _TRENDS if slope or trend.kind == "none"},
    }
    scales = [False, True] if log and y[is_seen].min() > 0 else [False]
    both_series = [_standardised(y, exog, first, is_log) for is_log in scales]
    # For each turn, the number of values that show it.
    ages = np.cumsum(rows.is_seen[::-1])[::-1][1:][is_turn[1:]]
    without_turns = min(_UNSETTLED / ages[-1], 1) ** 2 if len(ages) and ages[-1] else 1.0
    classes: list[_ModelClass] = []
    weights = np.zeros(0)
    for turn_axis, weight in (
        (axes["turn_variance"], without_turns),
        (_TURN_VARIANCES, 1 - without_turns),
    ):
        if weight > _LEAST_WEIGHT:
            own_axes = axes | {"turn_variance": turn_axis}
            found = [
                each for series in both_series for each in _classes(candidates, series, own_axes)
            ]
            classes += found
            weights = np.r_[weights, weight * special.softmax([each.log_weight for each in found])]
    weights[weights < _NEGLIGIBLE * weights.max()] = 0
    weighted = list(zip(classes, (weights / weights.sum()).tolist(), strict=True))
    members = []
    for series in both_series:
        if own := [(each, weight) for each, weight in weighted if weight and each.series is series]:
            members.append(_member(candidates, series, own))
    return Outlook(tuple(members), len(candidates.rated))


def _classes(
    candidates: Candidates, series: _Standardised, axes: dict[str, Axis]
) -> list[_ModelClass]:
    """Rate the likely models on one scale, and group them by their kind of slope."""
    rated = _searched(axes, functools.partial(candidates.rate, y=series.z))
    ranked = sorted(rated, key=lambda model: -rated[model][0])
    classes = []
    for (is_log, kind), prior in _CLASS_PRIORS.items():
        if is_log == (series.units.ceiling is not None) and (
            models := [model for model in ranked if model.trend.kind == kind]
        ):
            log_posteriors, deviations = np.transpose([rated[model] for model in models])
            evidence = (
                np.logaddexp.reduce(log_posteriors) + series.log_jacobian[candidates.rated].sum()
            )
            evidence -= math.log(sum(trend.kind == kind for trend in _TRENDS))
            log_weight = math.log(prior) + _TEMPERING * evidence
            classes.append(_ModelClass(series, models, log_posteriors, deviations, log_weight))
    return classes


def _member(
    candidates: Candidates, series: _Standardised, classes: list[tuple[_ModelClass, float]]
) -> Member:
    """The forecasts of the best models of these classes, each of which comes with its weight."""
    models: list[Candidate] = []
    weights, deviations = [], []
    for each, weight in classes:
        relative = np.exp(_TEMPERING_WITHIN * (each.log_posteriors - each.log_posteriors[0]))
        relative = relative[:_MODELS_OF_A_CLASS]
        count = max(int(np.count_nonzero(weight * relative > _NEGLIGIBLE)), 1)
        models += each.models[:count]
        weights.append(weight * relative[:count] / relative[:count].sum())
        deviations.append(each.deviations[:count])
    centres, spreads = candidates.forecast(models, series.z)
    spreads *= np.concatenate(deviations)[:, None]
    return Member(series.units, np.concatenate(weights), centres + series.later_effects, spreads)


def _first_row(is_seen: Array, season: Season | None, regressors: int) -> int:
    """Of a long series, the last values are enough."""
    states = 4 + regressors + (2 * len(season.angles) if season else 0)  # a trend and two lags
    rows = np.flatnonzero(is_seen)
    wanted = max(min(_WORK // states**2, _MOST_ROWS), _LEAST_ROWS, 4 * states)
    return int(rows[-min(wanted, len(rows))])


def _design(regressors: Array, is_seen: Array) -> Array:
    """The regressors that vary over the observed rows, at a size that suits a vague prior."""
    known = regressors[: len(is_seen)][is_seen]
    sizes = np.ptp(known, axis=0)
    return np.nan_to_num((regressors - known[0])[:, sizes > 0] / sizes[sizes > 0])


def _standardised(y: Array, regressors: Array, first: int, is_log: bool) -> _Standardised:
    """Take off the regressors as the whole series' changes estimate them, and scale the rest."""
    x, is_seen = np.log(y) if is_log else y, ~np.isnan(y)
    unit = float(np.ptp(x[is_seen])) or 1.0
    z = (x - x[first]) / unit
    columns = _design(regressors, is_seen)
    changes = np.diff(columns[: len(y)][is_seen], axis=0)
    effects = (columns - columns[first]) @ np.linalg.lstsq(changes, np.diff(z[is_seen]))[0]
    return _Standardised(
        units=Units.of_logs(x, x[first], unit) if is_log else Units(x[first], unit),
        z=(z - effects[: len(y)])[first:],
        later_effects=effects[len(y) :],
        log_jacobian=-math.log(unit) - (x[first:] if is_log else np.zeros(len(y) - first)),
    )


def _searched(
    axes: dict[str, Axis], rate: Callable[[list[Candidate]], Array]
) -> dict[Candidate, tuple[float, float]]:
    """The log posterior and the estimate of s, for the likely models and a line of each axis."""
    rated: dict[Candidate, tuple[float, float]] = {}
    in_order = [axes[name] for name in Candidate._fields]

    def log_posteriors(models: list[Candidate]) -> Array:
        if new := [model for model in models if model not in rated]:
            for model, (evidence, deviation) in zip(new, rate(new).tolist(), strict=True):
                rated[model] = evidence + sum(map(dict.__getitem__, in_order, model)), deviation
        return np.array([rated[model][0] for model in models])

    best = Candidate(*(next(iter(axis)) for axis in in_order))
    open_names, losses = [name for name, axis in axes.items() if len(axis) > 1], {}
    scanned_at: dict[str, Candidate] = {}
    for name in 2 * open_names:
        if scanned_at.get(name) == best:  # the same line again
            continue
        place = Candidate._fields.index(name)
        line = [
            Candidate._make((*best[:place], choice, *best[place + 1 :])) for choice in axes[name]
        ]
        found = log_posteriors(line)
        best, losses[name] = line[found.argmax()], found.max() - found
        scanned_at[name] = best
    # If the axes were independent, a model's loss would be the sum of those of its choices.
    expected = functools.reduce(np.add.outer, losses.values())
    likeliest = np.unravel_index(
        np.argsort(expected, axis=None, kind="stable")[:_COMBINATIONS], expected.shape
    )
    choices = [
        [*map(list(axes[name]).__getitem__, at)] for name, at in zip(losses, likeliest, strict=True)
    ]
    log_posteriors(
        [
            best._replace(**dict(zip(losses, each, strict=True)))
            for each in zip(*choices, strict=True)
        ]
    )
    return rated
