"""Cautions beyond the checks of the model: on the data, the events and the forecast."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from kalmanlib._analysis.model import Model
from kalmanlib._analysis.report.checks import LEAST_RESIDUALS
from kalmanlib._analysis.report.events import ListedEvent
from kalmanlib._analysis.report.findings import Findings
from kalmanlib._analysis.report.wording import advice, namer, number
from kalmanlib._analysis.search.periods import periodogram_periods
from kalmanlib._analysis.timeline import Timeline
from kalmanlib._input.checks import Array

# A season is hard to judge from fewer periods. Only one up to this period is expected.
_LEAST_PERIODS, _SHORT_PERIOD = 2.5, 24
# A caution is due from this many events of a kind, and from this share of outliers.
_SEVERAL, _MANY_OUTLIERS = 3, 0.15
# A shift is undone if under half of it is left in the median over this share of the series.
_AFTERMATH = 0.02
# Events recur if their periodogram gains this many times log n: twice what a season must.
_RECURRENCE = 4
# On the log scale, a caution is due if the mean is this many times the median.
_MEAN_OVER_MEDIAN = 1.05
# A forecast is far out if it leaves the data's range by so many times that range.
_FAR_OUT = 1.5


class Cautions:
    """Those of one analysis. Each method yields a sentence or two, or nothing."""

    def __init__(self, timeline: Timeline, model: Model, findings: Findings) -> None:
        self._timeline, self._model, self._findings = timeline, model, findings
        self._count, self._place = int(np.count_nonzero(timeline.data.seen)), namer(timeline)

    def _of_kind(self, *kinds: str) -> list[ListedEvent]:
        return [event for event in self._findings.events if event.kind in kinds]

    def _advice(self, *remedies: str) -> str:
        can_log = not self._model.log and np.nanmin(self._timeline.data.observed) > 0
        return advice(remedies, can_log=can_log, has_trend=self._model.has_trend)

    def on_length(self, was_period_given: bool) -> Iterator[str]:
        """Is the series too short for its events, or for its season?"""
        timeline, periods = self._timeline, self._model.periods
        span = np.ptp(timeline.clock.times[timeline.data.seen]) + self._model.usual_step
        expected = min(timeline.periods.values(), default=0) if timeline.data.times is None else 0
        if self._count < LEAST_RESIDUALS:
            yield (
                f"With {self._count} values, the series is too short to tell outliers, shifts and "
                "seasons apart with any confidence."
            )
        elif periods and span < _LEAST_PERIODS * periods[0]:
            yield (
                f"The series is too short to judge its season: it holds {span / periods[0]:.1f} "
                "periods, so an outlier may have been taken for a part of the pattern."
            )
        elif (
            not (periods or was_period_given) and span / _LEAST_PERIODS < expected <= _SHORT_PERIOD
        ):
            yield (
                f"The series is too short to tell whether it has a season of {expected:g} rows, so "
                f"what is listed may recur. If it has one, give period={expected:g}."
            )

    def on_regressors(self) -> Iterator[str]:
        """Does a regressor repeat with a season?"""
        data = self._timeline.data
        regressors = zip(data.regressors, data.exog.T, strict=True)
        for (name, column), period in itertools.product(regressors, self._model.periods):
            lag = max(round(period), 1)
            if np.allclose((column[lag:] - column[:-lag]) / np.ptp(column), 0):
                yield (
                    f"The regressor {name} repeats with the season, so its coefficient cannot be "
                    "told from the pattern. Leave it out, or give period=0."
                )

    def on_frequent_events(self) -> Iterator[str]:
        """Are shifts, outliers or changes of the noise so frequent that they may be the rule?"""
        if clusters := [event for event in self._of_kind("wandering") if not event.is_turn]:
            first, last = self._place(clusters[0].row), self._place(clusters[-1].last)
            yield (
                f"Between {first} and {last} the level moves in many jumps. That is wandering, "
                "and they are not listed as shifts. A season (period=) or a regressor (exog=) may "
                "explain them."
            )
        outliers = sum(not event.is_stuck for event in self._findings.outliers)
        if outliers > max(_SEVERAL, _MANY_OUTLIERS * self._count):
            yield (
                f"The model takes {outliers / self._count:.0%} of the rows for outliers. They may "
                "be a part of the series. " + self._advice("log=True", "period=", "exog=")
            )
        if (changes := len(self._of_kind("noise"))) >= _SEVERAL:
            yield (
                f"The noise changes its size {changes} times. It may really change all the time, "
                "as with the level, and then those dates mean little. "
                + self._advice("log=True", "shorter stretches of the series")
            )

    def on_passing_shifts(self) -> Iterator[str]:
        """Does the median level, over a stretch on each side, hide most of the shifts?"""
        level = self._findings.parts["trend"]
        reach = math.ceil(_AFTERMATH * len(level))
        shifts = [event for event in self._of_kind("shift") if not event.is_turn]
        undone = 0
        for event in shifts:
            before, after = level[: event.row][-reach:], level[event.last :][:reach]
            undone += (np.median(after) - np.median(before)) / (after[0] - before[-1] or 1) < 0.5
        if undone > max(_SEVERAL, len(shifts) / 2):
            yield (
                f"Of the {len(shifts)} shifts, {undone} are soon undone. They are passing "
                "disturbances, such as holidays, and no new levels. Try marking them in exog=."
            )

    def on_recurring_events(self) -> Iterator[str]:
        """Do the events' dates have a peak in their periodogram?"""
        events, clock = self._of_kind("outlier", "burst", "pulse", "shift"), self._timeline.clock
        if len(events) <= _SEVERAL:
            return
        marks = np.zeros(len(clock.times))
        marks[[event.row for event in events]] = 1
        least_gain = _RECURRENCE * math.log(self._count)
        for period in periodogram_periods(marks - marks.mean(), clock, least_gain, whole_only=True)[
            :1
        ]:
            remedy = "" if period in self._model.periods else f"try period={period:g}, or "
            yield (
                f"Events recur with a period of {period:g}. They may be a pattern: {remedy}mark "
                "those rows in exog=."
            )

    def on_medians(self) -> Iterator[str]:
        """Would totals of the forecast fall clearly short?"""
        if not self._model.log:
            return
        factor = np.exp(
            self._findings.log_residuals(self._timeline, self._findings.baseline)
        ).mean()
        if factor > _MEAN_OVER_MEDIAN:
            yield (
                "On the log scale, the signal and the forecast are medians. The mean is about "
                f"{factor - 1:.0%} higher, so for totals give mean=True."
            )

    def on_convergence(self, converged: bool) -> Iterator[str]:
        """Did the last search for the dynamics stop short?"""
        if not converged:
            yield (
                "The fit did not converge, so the findings rest on rough estimates. It may help to "
                "give trend=, period= or log=."
            )


def on_forecast(y: Array, centres: Array) -> Iterator[str]:
    """Does a forecast leave the range of the cleaned series y far behind, or pass 100%?"""
    low, high = np.nanmin(y), np.nanmax(y)
    beyond = np.maximum(centres - high, low - centres)
    if (is_far := ~(beyond <= _FAR_OUT * (high - low)) & ~np.isclose(centres, high, atol=0)).any():
        yield (
            f"From {is_far.argmax() + 1} rows ahead the forecast is far outside all the data, "
            f"which lie between {number(low)} and {number(high)}. It rests on the trend going on: "
            "forecast fewer rows, or try trend=False or log=False."
        )
    elif 0 <= low < high <= 100 < centres.max():
        yield (
            f"From {(centres > 100).argmax() + 1} rows ahead the forecast passes 100. If the "
            "values are percentages, that cannot happen: the model knows of no upper limit."
        )
