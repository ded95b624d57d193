"""The second step: test the residuals and the events for what the model says cannot be there.

A check speaks if its finding is both unlikely by chance and large enough to matter.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, special

from kalmanlib._analysis.choice import Choice
from kalmanlib._analysis.events import Verdicts
from kalmanlib._analysis.model import PartedFit
from kalmanlib._analysis.noise import size_changes, sizes_by_phase
from kalmanlib._analysis.story import Event
from kalmanlib._analysis.timeline import Timeline
from kalmanlib._analysis.words import listed, number
from kalmanlib._estimation.objectives import MAX_OUTLIER_SHARE
from kalmanlib._input.checks import Array
from kalmanlib._linear.forecast import signal

_LEVEL = 0.002
_FEW_VALUES, _LEAST_CORRELATION, _MOST_OUTLIERS, _MOST_SHIFTS = 20, 0.15, 0.15, 0.06
_MOST_NOISE_CHANGES, _LEAST_SKEW, _LEAST_BIAS, _LOUD_PHASE = 3, 0.4, 0.2, 2.0
# A forecast is far out if it leaves the data's range by so many times that range.
_FAR_OUT = 1.5


class Evidence(NamedTuple):
    """What the checks look at."""

    timeline: Timeline
    choice: Choice
    verdicts: Verdicts
    events: list[Event]
    place: Callable[[int], str]
    """A row in words."""

    @property
    def size(self) -> int:
        """The number of values."""
        return int(np.count_nonzero(self.timeline.data.seen))

    def of_kind(self, *kinds: str) -> list[Event]:
        """Those events."""
        return [each for each in self.events if each.kind in kinds]

    def advice(self, *remedies: str) -> str:
        """A sentence with those that are possible and not yet in force. The last always is."""
        features = self.choice.features
        can_log = not features.log and np.nanmin(self.timeline.data.observed) > 0
        is_open = {"log=True": can_log, "trend=True": not features.trend}
        return f"Try {listed([each for each in remedies if is_open.get(each, True)], 'or')}."


def cautions_of(evidence: Evidence) -> list[str]:
    """A sentence or two for each check that fails."""
    filtered = evidence.verdicts.given.filtered
    used = ~np.isnan(filtered.innovation[:, 0])
    used[[jump.row for jump in evidence.verdicts.jumps]] = False
    residuals = np.where(used, filtered._standardised_innovations()[:, 0].clip(-3, 3), np.nan)
    checks = _length, _search, _regressors, _crowds, _fleeting, _recurrence
    found = [text for check in checks for text in check(evidence)]
    # What is left of a series without noise is rounding.
    if np.count_nonzero(used) >= _FEW_VALUES and np.nanquantile(np.abs(residuals), 0.9) > 0.25:
        coarse = _coarseness(evidence)
        found += [*_memory(evidence, residuals, coarse), *_scale(evidence, residuals, coarse)]
        found += [*_bias(evidence, residuals, coarse), *_skew(evidence, residuals)]
    return found


def far_forecast(y: Array, centres: Array) -> Iterator[str]:
    """`y` is the cleaned series."""
    low, high = np.nanmin(y), np.nanmax(y)
    beyond = np.maximum(centres - high, low - centres)
    if (far := ~(beyond <= _FAR_OUT * (high - low) + 1e-9 * abs(high))).any():
        yield (
            f"From {far.argmax() + 1} rows ahead the forecast is far outside all the data, which "
            f"lie between {number(low)} and {number(high)}. It rests on the trend going on: "
            "forecast fewer rows, or try trend=False or log=False."
        )


def _length(evidence: Evidence) -> Iterator[str]:
    timeline, seasons = evidence.timeline, evidence.choice.features.seasons
    span = np.ptp(timeline.clock[timeline.data.seen]) + 1
    shortest = min(timeline.periods.values(), default=0) if timeline.data.times is None else 0
    is_asked = evidence.choice.reasons["season"] == "as asked"
    if evidence.size < _FEW_VALUES:
        yield (
            f"With {evidence.size} values, the series is too short to tell outliers, shifts and "
            "seasons apart with any confidence."
        )
    elif seasons and span < 2.5 * seasons[0].period:
        yield (
            f"The series is too short to judge its season: it holds {span / seasons[0].period:.1f} "
            "periods, so an outlier may have been taken for a part of the pattern."
        )
    elif not seasons and not is_asked and shortest <= 24 and span < 2.5 * shortest:
        yield (
            f"The series is too short to tell whether it has a season of {shortest:g} rows, so "
            f"what is listed may recur. If it has one, give period={shortest:g}."
        )


def _search(evidence: Evidence) -> Iterator[str]:
    if not evidence.choice.fit.converged:
        yield (
            "The fit did not converge, so the findings rest on rough estimates. It may help to "
            "give trend=, period= or log=."
        )


def _regressors(evidence: Evidence) -> Iterator[str]:
    data = evidence.timeline.data
    for (name, column), season in itertools.product(
        zip(data.regressors, data.exog.T, strict=True), evidence.choice.features.seasons
    ):
        lag = round(season.period)
        if np.abs(column[lag:] - column[:-lag]).max(initial=0) < 1e-6 * np.ptp(column):
            yield (
                f"The regressor {name} repeats with the season, so its coefficient cannot be told "
                "from the pattern. Leave it out, or give period=0."
            )


def _crowds(evidence: Evidence) -> Iterator[str]:
    rule: Any = evidence.choice.fit.rule
    verdicts, count = evidence.verdicts, evidence.size
    if crowds := [each for each in evidence.of_kind("wandering") if not each.is_turn]:
        first, last = evidence.place(crowds[0].row), evidence.place(crowds[-1].last)
        yield (
            f"Between {first} and {last} the level moves in a crowd of jumps. That is wandering, "
            "and they are not listed as shifts. A season (period=) or a regressor (exog=) may "
            "explain them."
        )
    elif (
        len(verdicts.jumps) > 4 and max(rule.jump_rate, len(verdicts.jumps) / count) > _MOST_SHIFTS
    ):
        yield (
            "Shifts are about as frequent as the model allows, so the level may just be wandering. "
            + evidence.advice("trend=True", "log=True", "regressors in exog=")
        )
    share = len(verdicts.outliers) / count
    rest = np.delete(evidence.timeline.data.observed, verdicts.aside)
    rest = rest[~np.isnan(rest)]
    if share * count > 5 and (
        share > _MOST_OUTLIERS or rule.outlier_rate > 0.95 * MAX_OUTLIER_SHARE
    ):
        yield (
            f"The fit takes {share:.0%} of the rows for outliers, a rate near its bound. They may "
            "be a part of the series. " + evidence.advice("log=True", "period=", "exog=")
        )
    elif share * count > 5 and np.mean(rest == (usual := np.median(rest))) > 0.9:
        yield (
            f"Nearly all values are {number(usual)}, and most others are listed as outliers. If "
            "the series is intermittent, they are the series itself. Try sums over several rows."
        )
    if (changes := len(evidence.of_kind("noise"))) >= _MOST_NOISE_CHANGES:
        yield (
            f"The noise changes its size {changes} times. It may really change all the time, as "
            "with the level, and then those dates mean little. "
            + evidence.advice("log=True", "the parts separately")
        )


def _fleeting(evidence: Evidence) -> Iterator[str]:
    """Does the level, for a season or a fiftieth of the series on each side, hide most shifts?"""
    level, seasons = evidence.verdicts.given.mean[:, 0], evidence.choice.features.seasons
    reach = int(max(len(level) / 50, seasons[0].period if seasons else 0, 5))
    reach = min(reach, len(level) // 10 + 1)
    shifts = [each for each in evidence.of_kind("shift") if not each.is_turn]
    brief = 0
    for each in shifts:
        before, after = level[max(each.row - reach, 0) : each.row], level[each.last :][:reach]
        brief += (np.median(after) - np.median(before)) / (after[0] - before[-1] or 1) < 0.5
    if brief >= 4 and brief > 0.6 * len(shifts):
        yield (
            f"Of the {len(shifts)} shifts, {brief} are soon undone. They are passing disturbances, "
            "such as holidays, and no new levels. Try marking those rows in exog=."
        )


def _recurrence(evidence: Evidence) -> Iterator[str]:
    """Do too many events follow the one before them, or the one before that, at one distance?"""
    events = evidence.of_kind("outlier", "burst", "pulse", "shift")
    rows, length = np.array([each.row for each in events]), len(evidence.timeline.clock)
    if len(rows) < 3 or evidence.timeline.data.times is not None:
        return
    marks = np.bincount(rows, np.sign([each.size for each in events]), length)
    pairs = np.rint(_products(marks)[: length // 2])
    # A year of days or weeks is no whole number of rows.
    lags = np.arange(len(pairs))
    pairs = np.where(lags > 50, pairs + np.r_[pairs[1:], 0], pairs).clip(0)
    expected = len(rows) ** 2 / length * (1 - lags / length) * (1 + (lags > 50))
    chances = np.where(lags > 3, special.gammainc(pairs.clip(1e-9), expected), 1)
    lag = int(chances.argmin())
    # Clusters of events make all short distances common.
    usual = np.median(pairs[max(lag - 10, 1) : lag + 11])
    if chances[lag] < 5 * _LEVEL / len(lags) and pairs[lag] > max(3 * usual, len(rows) / 4):
        yield (
            f"Events recur: {pairs[lag]:.0f} of them come about {lag} rows after a like one. They "
            f"may be a pattern: try period={lag}, or mark those rows in exog=."
        )
        return
    # Or do they come back, less exactly, to one part of a season?
    for season in evidence.choice.features.seasons:
        parts, periods = min(int(season.period), 12), math.ceil(length / season.period)
        cells = np.unique((rows * parts / season.period).astype(int))
        counts = np.bincount(cells % parts)
        most, usual = counts.max(), len(cells) / (parts * periods)
        chance = special.betainc(most, periods - most + 1, usual)
        if chance < _LEVEL / parts and most > 2.5 * usual * periods:
            example = rows[(rows * parts / season.period).astype(int) % parts == counts.argmax()]
            yield (
                f"Events recur at one part of the season of {season.period:g} rows, in {most} of "
                f"its {periods} periods, last at {evidence.place(example[-1])}. They may be a "
                "pattern that varies: try marking those rows in exog=."
            )


def _coarseness(evidence: Evidence) -> Array:
    """For each row, the share of the noise's deviation that is the rounding of the values."""
    fit, clock = evidence.choice.fit, evidence.timeline.clock
    floor = fit._known.noise.floor(clock) if isinstance(fit, PartedFit) else 0 * clock
    filtered = evidence.verdicts.given.filtered
    _, cov = signal(filtered.model, 0, filtered.predicted_mean, filtered.predicted_cov)
    return floor / np.sqrt((cov + filtered.model._system.obs_cov)[:, 0, 0]).clip(1e-150)


def _products(values: Array) -> Array:
    """The sum of the products at each lag."""
    size = fft.next_fast_len(2 * len(values), real=True)
    return fft.irfft(np.abs(fft.rfft(values, size)) ** 2, size)[: len(values)]


def _memory(evidence: Evidence, residuals: Array, coarse: Array) -> Iterator[str]:
    """Box and Pierce's test of the first lags, and the largest correlation at a later one."""
    count = int(np.count_nonzero(~np.isnan(residuals)))
    centred = np.nan_to_num(residuals - np.nanmean(residuals))
    products = _products(centred)[: len(centred) // 2]
    correlations = products / (products[0] + coarse @ coarse or 1)
    near = correlations[1 : 1 + min(10, count // 5)]
    lag = 2 + int(correlations[2:].argmax())
    spread = math.sqrt((1 + 2 * near[: lag - 1] @ near[: lag - 1]) / count)
    is_clear = special.ndtr(-correlations[lag] / spread) < _LEVEL / len(correlations)
    if is_clear and lag > 3 and correlations[lag] > _LEAST_CORRELATION:
        # Each multiple of the period is about as good.
        lag = next(
            k
            for k in range(2, lag + 1)
            if not lag % k and correlations[k] > 0.7 * correlations[lag]
        )
        known = [season.period for season in evidence.choice.features.seasons]
        periods = ", ".join(f"{each:g}" for each in (*known, lag))
        advice = f", so try period={f'[{periods}]' if known else periods}."
        if any(own % lag == 0 or abs(lag / own - max(round(lag / own), 1)) < 0.01 for own in known):
            advice = ", since the pattern changes faster than the model lets it. "
            advice += evidence.advice("log=True", "the parts separately")
        yield (
            f"A season is left over: the residuals repeat after {lag} rows (correlation "
            f"{correlations[lag]:.2f}). Some events may belong to it{advice}"
        )
    elif special.chdtrc(len(near), count * near @ near) < _LEVEL and (
        abs(near[worst := np.abs(near).argmax()]) > _LEAST_CORRELATION
    ):
        yield (
            f"The residuals are autocorrelated ({near[worst]:.2f} at a lag of {worst + 1}), so the "
            "intervals and the probabilities are too confident. "
            + evidence.advice("trend=True", "period=", "exog=")
        )


def _scale(evidence: Evidence, residuals: Array, coarse: Array) -> Iterator[str]:
    rows = np.flatnonzero(~np.isnan(residuals))
    sizes = np.hypot(residuals, coarse)[rows] + 0.01
    if cuts := size_changes(sizes):
        means = [part.mean() for part in np.split(sizes, cuts)]
        yield (
            f"The scale of the residuals changes by a factor of {max(means) / min(means):.1f}, "
            f"first near {evidence.place(rows[cuts[0]])}, in a way that the model does not follow. "
            + evidence.advice("log=True", "the parts separately")
        )
    clock = evidence.timeline.clock[rows]
    for season in evidence.choice.features.seasons[:1]:
        loudest = sizes_by_phase(sizes, clock, season.period, np.median(np.diff(clock)) or 1).max()
        if loudest > _LOUD_PHASE:
            yield (
                f"At one part of the season of {season.period:g} rows the residuals are "
                f"{loudest:.1f} times their usual size, so the pattern varies more than the model "
                "lets it. " + evidence.advice("log=True", "sums over whole periods")
            )


def _bias(evidence: Evidence, residuals: Array, coarse: Array) -> Iterator[str]:
    """Do the predictions keep falling short on one side?"""
    mean, count = np.nanmean(residuals), np.count_nonzero(~np.isnan(residuals))
    spread = math.sqrt((np.nanvar(residuals) + np.mean(coarse**2)) / count)
    if abs(mean) > max(_LEAST_BIAS, -special.ndtri(_LEVEL / 2) * spread):
        yield (
            f"The series keeps {'rising' if mean > 0 else 'falling'} by more than the model "
            "predicts, so it has a trend that the model lacks. "
            + evidence.advice("trend=True", "log=True", "the parts separately")
        )


def _skew(evidence: Evidence, residuals: Array) -> Iterator[str]:
    """Do the outliers lie on the side to which the other rows already lean?"""
    centred = residuals[~np.isnan(residuals)] - np.nanmean(residuals)
    skew = np.mean(centred**3) / (np.mean(centred**2) ** 1.5 or 1)
    sides = np.sign([each.size for each in evidence.of_kind("outlier", "burst")]) * np.sign(skew)
    if abs(skew) > max(_LEAST_SKEW, 3.3 * (6 / len(centred)) ** 0.5) and sides.sum() >= 3:
        yield (
            f"The noise is skewed {'upwards' if skew > 0 else 'downwards'}, so the outliers on "
            "that side may be its ordinary tail, which `cleaned` and the forecast then lack. "
            + evidence.advice("log=True", "sums over several rows")
        )
