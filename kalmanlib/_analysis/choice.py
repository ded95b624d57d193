"""Choose the scale, the seasons and the calendar peaks, by a quick Gaussian likelihood."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from kalmanlib._analysis import seasons
from kalmanlib._analysis.noise import LEAST_SHARE, least_noise, resolution
from kalmanlib._analysis.patterns import fixed_patterns
from kalmanlib._analysis.peaks import Days, Peak, dates_of, find_peaks
from kalmanlib._analysis.regression import Sample, Solution
from kalmanlib._analysis.screening import screened, with_marked_rows, without_period
from kalmanlib._analysis.seasons import Cycle, SeasonTrial
from kalmanlib._analysis.timeline import Timeline
from kalmanlib._errors import InputError
from kalmanlib._estimation.fitted import Fit
from kalmanlib._estimation.scales import usable_scale
from kalmanlib._estimation.structural import usual_step
from kalmanlib._input.checks import Array, as_floats, as_number

# A more elaborate model must lower AIC by this much.
MARGIN = 4.0
# A season must pass an F test at this level, shared among all periods if the data suggested it.
_LEVEL, _SEARCHES = 0.005, 4
# Within this ratio of its high to its low values, a series looks alike on both scales.
_LOG_FROM_RATIO = 1.5
# The gain in AIC for each row that a further season from the data must bring.
_FURTHER = 0.1
# What is left is not searched, if it is so small beside the known parts.
_EXPLAINED = 0.01
_NEARLY_ALL, _FAR = 0.98, 1e9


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


def verdict(gain: float) -> str:
    """Why a feature was taken or left."""
    if gain > MARGIN:
        return f"it lowers AIC by {gain:.1f}"
    return f"it would {'lower AIC by only' if gain > 0 else 'raise AIC by'} {abs(gain):.1f}"


class Outline:
    """The scale, the seasons and the peaks of a series, and its sample on that scale."""

    def __init__(
        self,
        timeline: Timeline,
        trend: bool | None,
        period: Any,
        log: bool | None,
    ) -> None:
        self._timeline, self._trend = timeline, trend is not False
        self.reasons = dict.fromkeys(("trend", "season", "log"), "as asked")
        self.cycles: list[Cycle] = []
        self.peaks: list[Peak] = []
        self.days: Days | None = None
        self.brief = timeline.periods.get("year", 0) / 20
        is_open = log is None and self._may_log()
        self._rescale(bool(log))
        given = _given_periods(period, self.sample)
        if is_open:
            self._choose_scale()
        if period is None:
            self.reasons["season"] = "none stands out"
        calendar = sorted(timeline.periods.values()) if period is None else given
        source = "the calendar" if period is None else ""
        for length in (each for each in calendar if each <= self.brief):
            self._consider(length, source)
        if period is None or given:
            self._find_peaks()
        for length in (each for each in calendar if each > self.brief):
            self._consider(length, source)
        for _ in range(_SEARCHES if period is None else 0):
            known = list(self.cycles)
            if not self._search():
                break
            new = [each for each in self.cycles if each not in known and not timeline.periods]
            for length in seasons.usual_companions(new):
                if length not in (each.period for each in self.cycles):
                    self._consider(length, "the data")
        if is_open and self.cycles:
            self._choose_scale()

    def solved(self, sample: Sample, cycles: list[Cycle]) -> tuple[Solution, Array]:
        """The estimates, and every row without its seasons and regressors."""
        waves = seasons.as_waves(sample, cycles)
        solution = sample.solve(waves)
        rest = sample.values - sample.columns @ solution.coefficients
        for pattern in fixed_patterns(sample, waves, solution):
            rest = rest - pattern.at(sample.clock)
        return solution, rest

    def _may_log(self) -> bool:
        y = self._timeline.data.observed[self._timeline.data.seen, 0]
        low, high = np.quantile(y, [0.02, 0.98])
        for holds, reason in (
            (y.min() <= 0, "not all are positive"),
            (high <= _LOG_FROM_RATIO * low, "the values span too little"),
            (np.mean(np.diff(y) == 0) > 0.2, "many values repeat"),
        ):
            if holds:
                self.reasons["log"] = reason
                return False
        return True

    def _rescale(self, log: bool) -> None:
        self.log, self.sample = log, self._on_scale(log)

    def _on_scale(self, log: bool) -> Sample:
        data = replace(self._timeline.data, log=log)
        values = data.rows[:, 0]
        seen, clock = values[data.seen], self._timeline.clock
        least = least_noise(seen)
        usable_scale(least / LEAST_SHARE)
        # Only the filter can bear a value like 1e200.
        values = np.clip(values, *(np.median(seen) + side * _FAR * least for side in (-1, 1)))
        floor, wild = max(least, resolution(seen) / 2), np.zeros(len(values), bool)
        sample = Sample(
            values, clock, usual_step(data) or 1.0, data.exog, floor, wild, trend=self._trend
        )
        if hasattr(self, "sample"):
            return replace(self.sample, values=values, floor=floor)
        return self._screened(sample, [])

    def _screened(self, sample: Sample, cycles: list[Cycle]) -> Sample:
        """Look for wild rows and steps in what a first, rough fit leaves."""
        periods = [cycle.period for cycle in cycles]
        if not cycles and not sample.columns.size:
            return screened(sample, sample.values)
        rough = screened(sample, without_period(sample, max(periods, default=0)), periods)
        return screened(sample, self.solved(with_marked_rows(rough), cycles)[1], periods)

    def _choose_scale(self) -> None:
        """Both are rated on the same rows."""
        other = self._on_scale(not self.log)
        theirs = self._screened(other, self.cycles)
        shared: Any = {"wild": self.sample.wild | theirs.wild}
        shared["steps"] = tuple({*self.sample.steps, *theirs.steps})
        plain, logged = [replace(each, **shared) for each in (self.sample, other)][
            :: 1 - 2 * self.log
        ]
        waves = seasons.as_waves(plain, self.cycles)
        jacobian = logged.values[logged.kept].mean() * (len(logged.kept) - 1)
        gain = 2 * (logged.solve(waves).score - jacobian - plain.solve(waves).score)
        self.reasons["log"] = verdict(gain)
        if bool(gain > MARGIN) != self.log:
            self.log, self.sample = not self.log, theirs

    def _trial(self, period: float, source: str) -> tuple[SeasonTrial, Sample]:
        most = seasons.most_harmonics(self.sample, self.cycles, period)
        sample = self._screened(self.sample, [*self.cycles, Cycle(period, most, source)])
        return seasons.tried(sample, self.cycles, period, source), sample

    def _adopt(self, trial: SeasonTrial, sample: Sample) -> None:
        self.cycles = sorted([*self.cycles, trial.cycle])
        self.sample = self._screened(sample, self.cycles)
        if trial.cycle.source and len(self.cycles) == 1:
            self.reasons["season"] = f"it lowers AIC by {trial.gain:.1f}"

    def _consider(self, period: float, source: str) -> None:
        """Take a season that was asked for, or one of the calendar's that pays."""
        sample = self.sample
        span = np.ptp(sample.clock[sample.kept]) + sample.step
        if source and not 2 * sample.step <= period <= span / 1.9:
            return
        trial, sample = self._trial(period, source)
        if not source or (trial.gain > 0 and trial.chance < _LEVEL):
            self._adopt(trial, sample)
        elif not self.cycles and math.isfinite(trial.gain):
            self.reasons["season"] = f"a period of {period:g} fits no better than chance"

    def _search(self) -> bool:
        """Add the best period that the data suggest, if it pays."""
        solution, rest = self.solved(self.sample, self.cycles)
        if solution.residual.std() < _EXPLAINED * np.nanstd(self.sample.values - rest):
            return False
        count = len(self.sample.kept)
        # A season that changes has echoes at nearby periods, so a further one must matter.
        needed = max(MARGIN, _FURTHER * count * bool(self.cycles))
        periods = seasons.proposed(self.sample, solution, rest, self.cycles, needed / 4)
        found = [self._trial(period, "the data") for period in periods if not self._echoes(period)]
        found = [pair for pair in found if pair[0].chance < self._level(pair[0].cycle.period)]
        # A period that is not whole was picked from many more.
        found.sort(key=lambda pair: pair[0].gain + 2 * MARGIN * pair[0].cycle.period.is_integer())
        if not found or found[-1][0].gain < needed:
            return False
        trial, sample = found[-1]
        if not seasons.is_whole(sample, trial.cycle.period):
            trial = trial._replace(cycle=seasons.refined(sample, self.cycles, trial.cycle))
            # A whole period is taken if it stays within a tenth of a cycle and fits about as well.
            whole, own = round(trial.cycle.period), trial.cycle.period
            if seasons.is_whole(sample, whole) and len(rest) * abs(whole - own) < 0.1 * whole * own:
                gain = seasons.tried(sample, self.cycles, float(whole), "the data").gain
                if gain > 0.95 * trial.gain - 2 * MARGIN:
                    trial, sample = self._trial(float(whole), "the data")
        trial, sample = self._shortest(trial, sample)
        inner = seasons.inner_period(sample, self.cycles, trial.cycle)
        # A period takes the place of one that it holds only a few times.
        self.cycles = [
            cycle
            for cycle in self.cycles
            if cycle.source != "the data"
            or trial.cycle.period not in cycle.period * np.arange(2, seasons.NESTED)
        ]
        if inner and inner not in (cycle.period for cycle in self.cycles):
            self.cycles.append(Cycle(inner, int(inner / 2), "the data"))
        self._adopt(trial, sample)
        # An earlier period may only have been an echo of this one.
        for cycle in [each for each in self.cycles if each.source == "the data"]:
            others = [each for each in self.cycles if each != cycle]
            is_own = cycle.period == trial.cycle.period or any(
                each.period % cycle.period == 0 for each in others
            )
            if not is_own and seasons.tried(self.sample, others, cycle.period, "").gain < needed:
                self.cycles = others
        return True

    def _shortest(self, trial: SeasonTrial, sample: Sample) -> tuple[SeasonTrial, Sample]:
        """A multiple of the true period fits all that it does, and a little more by chance."""
        period = trial.cycle.period
        for own in (period / k for k in (2, 3, 5, 7) if period % k == 0 and period > k):
            gain = seasons.tried(sample, self.cycles, own, "the data").gain
            if gain > _NEARLY_ALL * trial.gain:
                return self._shortest(*self._trial(own, "the data"))
        return trial, sample

    def _echoes(self, period: float) -> bool:
        """Does it gain less than two cycles on a known wave? Then it is that one, changing."""
        span, rates = np.ptp(self.sample.clock), []
        for cycle in self.cycles:
            order = 1 if period.is_integer() else round(cycle.period / period)
            rates.append(abs(1 / period - np.clip(order, 1, cycle.harmonics) / cycle.period))
        return any(rate * span < 2 and rate * period < 0.2 for rate in rates)

    def _level(self, period: float) -> float:
        """That of its F test. A few swings are easily alike, since little else shows their law."""
        level = _LEVEL / (4 * len(self.sample.kept))
        return level ** (1.5 if np.ptp(self.sample.clock) < 5 * period else 1)

    def _find_peaks(self) -> None:
        """Each becomes a regressor, and where there are shorter seasons, two."""
        if not self.brief or (dates := dates_of(self._timeline.data.index)) is None:
            return
        sample = self.sample
        solution, rest = self.solved(sample, self.cycles)
        self.peaks = find_peaks(dates, rest, sample.floor)
        if not self.peaks:
            return
        self.days = Days(dates)
        marks = np.column_stack([peak.falls_on(self.days) for peak in self.peaks])
        brief = sample.values - rest - sample.columns @ solution.coefficients
        columns = [sample.columns, marks]
        if self.cycles:
            # Only a peak that falls on different parts of a season can be seen to damp it.
            brief = np.nan_to_num(brief)[:, None] * marks
            count = marks.sum(axis=0)
            spread = np.sqrt(np.maximum((brief**2).sum(0) / count - (brief.sum(0) / count) ** 2, 0))
            usual = np.median(np.abs(np.diff(solution.residual)))
            columns.append(brief * ((spread > 2 * usual) & (count >= 5)))
        marked = replace(sample, columns=np.hstack(columns), wild=sample.wild & ~marks.any(axis=1))
        self.sample = screened(marked, self.solved(replace(marked, steps=()), self.cycles)[1])


def _given_periods(period: Any, sample: Sample) -> list[float]:
    given = [] if period is None else as_floats("period", period).ravel().tolist()
    if not any(given):
        return []
    periods = sorted({as_number("period", value, above=0) for value in given})
    seen = sample.clock[~np.isnan(sample.values)]
    if periods[0] < 2 and seasons.is_whole(sample, 2):
        raise InputError(f"period must be at least 2, got {periods[0]:g}")
    if (span := np.ptp(seen) + sample.step) < 2 * periods[-1] and len(seen) < 50:
        raise InputError(f"y must have at least two periods of {periods[-1]:g}, but spans {span:g}")
    if span < periods[-1]:
        raise InputError(f"y must cover its period of {periods[-1]:g}, but spans only {span:g}")
    return periods
