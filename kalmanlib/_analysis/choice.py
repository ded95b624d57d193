"""Choose the trend, the season and the scale by an information criterion, and fit that model."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kalmanlib._analysis.seasons import Cycle, Spectrum, suggested, with_harmonics
from kalmanlib._analysis.timeline import Timeline
from kalmanlib._checks import as_floats, as_number
from kalmanlib._errors import InputError, KalmanlibWarning, silenced
from kalmanlib._estimation.data import Data
from kalmanlib._estimation.fit import fit
from kalmanlib._estimation.fitted import Fit

# A more elaborate model must lower the criterion by this much.
MARGIN = 4.0
# The choices are made on the first rows, and the estimates on more: this many over (n + 2)^2.
_CHOOSING_WORK, _FITTING_WORK = 40_000, 1_000_000
_LEAST_ROWS, _LEAST_PERIODS = 250, 4
# Within this ratio of its high to its low values, a series looks alike on both scales.
_LOG_FROM_RATIO = 1.5


class Features(NamedTuple):
    """What is chosen."""

    trend: bool
    seasons: tuple[Cycle, ...]
    log: bool


Structure = Features  # its name in older pickles


class Choice(NamedTuple):
    """The model, and for each of its features how it was decided."""

    features: Features
    fit: Fit
    reasons: dict[str, str]


def choose(
    timeline: Timeline,
    trend: bool | None,
    period: Any,
    log: bool | None,
    announce: Callable[[str], None],
) -> Choice:
    """Try each feature that was left open in turn, and keep it if the criterion gains enough."""
    data = timeline.data
    y, reasons = data.observed[:, 0], dict.fromkeys(("trend", "season", "log"), "as asked")
    low, high = np.nanquantile(y, [0.02, 0.98])
    if log is None and not (np.nanmin(y) > 0 and high > _LOG_FROM_RATIO * low):
        log = False
        reasons["log"] = (
            "the values span too little" if np.nanmin(y) > 0 else "not all are positive"
        )
    seasons = _seasons(timeline, period, log is not False and np.nanmin(y) > 0)
    if period is None and not seasons:
        reasons["season"] = "the periodogram shows none"
    rows = _affordable(timeline, seasons, _CHOOSING_WORK)

    @functools.cache
    def fitted(features: Features, rows: int) -> Fit:
        announce("fitting")
        with silenced(KalmanlibWarning):
            return _fit(data, rows, features)

    def criterion(features: Features) -> float:
        # Each state's start is estimated too.
        return fitted(features, rows).aic + 2 * fitted(features, rows).model.state_dim

    def decide(name: str, plain: Features, elaborate: Features) -> Features:
        simple = criterion(plain)
        try:
            gain = simple - criterion(elaborate)
        except InputError as error:
            reasons[name] = f"it cannot be fitted: {error}"
            return plain
        reasons[name] = f"it would {'lower' if gain > 0 else 'raise'} AIC by {abs(gain):.1f}"
        if gain > MARGIN:
            reasons[name] = f"it lowers AIC by {gain:.1f}"
        return elaborate if gain > MARGIN else plain

    best = Features(bool(trend), seasons if period is not None else (), bool(log))
    if period is None and seasons:
        best = decide("season", best, best._replace(seasons=seasons))
    if log is None:
        best = decide("log", best, best._replace(log=True))
    if trend is None:
        best = decide("trend", best, best._replace(trend=True))
    # What was rejected may only have lacked a feature that came later.
    if period is None and seasons and not best.seasons and (best.trend or best.log):
        best = decide("season", best, best._replace(seasons=seasons))
    if log is None and best.trend:
        best = decide("log", best._replace(log=False), best._replace(log=True))

    if rows < (more := _affordable(timeline, best.seasons, _FITTING_WORK)):
        # A slight trend shows only in a long stretch.
        rows, is_longer = more, more > 4 * rows
        if trend is None and not best.trend and is_longer:
            best = decide("trend", best, best._replace(trend=True))
    return Choice(best, fitted(best, rows), reasons)


def _seasons(timeline: Timeline, period: Any, log: bool) -> tuple[Cycle, ...]:
    """The seasons that were asked for, or else those that are worth a try."""
    given = [] if period is None else as_floats("period", period).ravel().tolist()
    if period is not None and not any(given):
        return ()
    data = timeline.data
    y = np.log(data.observed[:, 0]) if log else data.observed[:, 0]
    spectrum = Spectrum(timeline.clock, y, data.times is not None)
    if period is None:
        return tuple(suggested(spectrum, [*timeline.periods.values()]))
    seasons: list[Cycle] = []
    for length in sorted(as_number("period", value, above=0) for value in given):
        seasons.append(with_harmonics(spectrum, length, seasons, ""))
    return tuple(seasons)


def _harmonics(season: Cycle) -> int:
    return season.harmonics or int(season.period / 2)


def _affordable(timeline: Timeline, seasons: tuple[Cycle, ...], work: int) -> int:
    """How many of the first rows hold the values that `work` pays for, and a few periods."""
    states = 2 + sum(2 * _harmonics(season) for season in seasons)
    seen, clock = np.flatnonzero(timeline.data.seen), timeline.clock
    wanted = max(work // (states + 2) ** 2, _LEAST_ROWS)
    span = _LEAST_PERIODS * max((season.period for season in seasons), default=0)
    wanted = max(wanted, int(np.searchsorted(clock[seen], clock[seen[0]] + span)))
    # A regressor may not stir until the last rows.
    if 1.5 * wanted >= len(seen) or timeline.data.regressors:
        return len(clock)
    return int(seen[wanted])


def _fit(data: Data, rows: int, features: Features) -> Fit:
    y, exog, times = as_arguments(data, rows)
    seasons = features.seasons
    plain = len(seasons) == 1 and seasons[0].harmonics is None
    return fit(
        "local-linear-trend" if features.trend else "local-level",
        y,
        period=[season.period for season in seasons] or None,
        harmonics=None if plain or not seasons else [*map(_harmonics, seasons)],
        exog=exog,
        times=times,
        log=features.log,
        jumps=True,
    )


def as_arguments(data: Data, rows: int | None = None) -> tuple[Any, Any, Any]:
    """The first rows as the y, exog and times of `fit`."""
    y = data.observed[:rows, 0]
    exog = pd.DataFrame(data.exog[:rows], columns=list(data.regressors))
    if data.index is not None:
        y = pd.Series(y, data.index[:rows], name=data.names[0] if data.names else None)
        exog.index = y.index
    return y, exog if data.regressors else None, None if data.times is None else data.times[:rows]
