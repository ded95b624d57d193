"""The checks of a model: is the series within its scope, and does the model describe it?

A test of the residuals counts only if its finding is both significant and large. An autocorrelation
or a skewness of half that size is no failure, but may still get a caution.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from kalmanlib._analysis.report.wording import advice, number
from kalmanlib._analysis.search.estimation import Estimate
from kalmanlib._analysis.search.sample import Sample
from kalmanlib._analysis.search.screening import all_autocorrelations
from kalmanlib._analysis.terms.criterion import EventPenalty
from kalmanlib._estimation.detection.stepwise import RARE_OUTLIERS
from kalmanlib._estimation.residual_tests import default_lags, ljung_box
from kalmanlib._input.checks import Array

_SIGNIFICANCE = 0.001
_CRITICAL = -special.ndtri(_SIGNIFICANCE / 2)
LEAST_RESIDUALS = 20
# The standardised residuals may have this much skewness, autocorrelation and mean.
_MAX_SKEWNESS, _MAX_CORRELATION, _MAX_MEAN = 0.9, 0.3, 0.25
# Events are not rare if they are above this number, and for jumps also above this share.
_FEW_EVENTS, _MAX_JUMP_SHARE = 10, 0.05
# At each phase, the changes over one period have at least this share of the standard deviation
# that the level alone gives them.
_LEAST_SEASONAL_CHANGE = 0.1

_NO_OUTLIERS = "Its extreme values belong to it, so none is an outlier. Try sums over several rows."


class Verdict(NamedTuple):
    """The sentences of the checks that found something."""

    out_of_scope: tuple[str, ...] = ()
    """The series has no outliers in the sense of this model."""
    misfit: tuple[str, ...] = ()
    """The model does not describe the series, so none of its events can be trusted."""
    remarks: tuple[str, ...] = ()

    @property
    def failures(self) -> tuple[str, ...]:
        """Those of the checks that failed."""
        return self.out_of_scope + self.misfit


class Checks:
    """Those of one estimate."""

    def __init__(self, sample: Sample, best: Estimate) -> None:
        self._sample, self._best = sample, best
        # The innovations that the start, or an event's coefficient, has absorbed do not count.
        is_used = best.is_kept.copy()
        is_used[np.flatnonzero(is_used)[: best.dynamics.trend_states]] = False
        is_used[[event.position for event in best.terms.lasting]] = False
        self._residuals = np.where(is_used, best.innovations, math.nan)
        self._values = values = best.innovations[is_used]
        self._can_test = len(values) >= LEAST_RESIDUALS and np.ptp(values) > 0
        # Skewness and correlations are scaled as if the rounding were added to the values as noise.
        rounding = np.sum(best.standardised_rounding[is_used] ** 2)
        self._unrounded_share = float(values @ values / (values @ values + rounding or 1))

    def verdict(self) -> Verdict:
        """Run them all."""
        if self._sample.idle_value is not None:
            return Verdict(out_of_scope=(self._intermittence(self._sample.idle_value),))
        out_of_scope, misfit, remarks = [], list(self._frequent_events()), list[str]()
        if self._can_test:
            misfit += [*self._bias(), *self._returning_level()]
            for size, sentence in self._autocorrelation():
                (misfit if size > _MAX_CORRELATION else remarks).append(sentence)
            skewness = self._skewness()
            skewed = f"The noise is skewed {'upwards' if skewness > 0 else 'downwards'}"
            sides = np.sign(self._best.residual[self._best.terms.outlier_rows] * skewness)
            has_outliers_in_tail = sides.sum() >= RARE_OUTLIERS  # net of those on the other side
            if abs(skewness) > _MAX_SKEWNESS:
                out_of_scope.append(f"{skewed} (skewness {skewness:.1f}). {_NO_OUTLIERS}")
            elif abs(skewness) > _MAX_SKEWNESS / 2 and has_outliers_in_tail:
                remarks.append(
                    f"{skewed}, so the outliers on that side may be its ordinary tail, which "
                    "`cleaned` and the forecast then lack. "
                    + self._advice("log=True", "sums over several rows")
                )
        return Verdict(tuple(out_of_scope), tuple(misfit), tuple(remarks))

    def _advice(self, *remedies: str) -> str:
        terms = self._best.terms
        can_log = not terms.log and np.nanmin(self._sample.timeline.data.observed) > 0
        return advice(remedies, can_log=can_log, has_trend=terms.trend)

    def _intermittence(self, idle_value: float) -> str:
        share = np.mean(self._sample.observed[self._sample.rows] == idle_value)
        return (
            f"The series is intermittent: {share:.0%} of its values are {number(idle_value)}, at "
            f"irregular times. {_NO_OUTLIERS}"
        )

    def _frequent_events(self) -> Iterator[str]:
        """Has the search needed more events than are rare, or as many as it may have?"""
        sample, terms = self._sample, self._best.terms
        remedies = self._advice("log=True", "period=", "exog=")
        rows = [event.position for event in terms.lasting]
        jumps = int(np.count_nonzero(np.diff(rows, prepend=-math.inf) > 1))  # a ramp is one
        is_at_limit = len(rows) >= sample.max_lasting
        if jumps > _FEW_EVENTS and (jumps > _MAX_JUMP_SHARE * sample.count or is_at_limit):
            yield f"The level would have to jump too often: {jumps:,} times. {remedies}"
        if len(terms.events) >= max(EventPenalty(sample.count).max_events, _FEW_EVENTS):
            share = len(terms.events) / sample.count
            yield f"The model would need events at {share:.0%} of the rows, its limit. {remedies}"

    def _bias(self) -> Iterator[str]:
        """Do the predictions keep falling short on one side?"""
        mean = self._values.mean()
        if abs(mean) > max(_MAX_MEAN, _CRITICAL / math.sqrt(len(self._values))):
            yield (
                f"The series keeps {'rising' if mean > 0 else 'falling'} by more than the model "
                "predicts. "
                + self._advice("trend=True", "log=True", "shorter stretches of the series")
            )

    def _returning_level(self) -> Iterator[str]:
        """Does the series return to one value in each period, although its level is a random walk?

        A change of the level stays, so it shows at every phase of the shortest season. The test
        compares each phase's changes over one period with the level's variance, by chi-square.
        """
        sample, best = self._sample, self._best
        period = min((season.period for season in best.terms.seasons), default=math.nan)
        if sample.waits is not None or not float(period).is_integer():
            return
        lag, scale = int(period), best.terms.scale.at(sample.clock.times)
        level_variances = np.cumsum(best.variance * best.dynamics.level * scale**2)
        values = np.where(best.is_kept, sample.values(best.terms.log).centred, math.nan)
        # The likelihood adds the rounding to each step, so the level's variance may be that alone.
        squares = (values[lag:] - values[:-lag]) ** 2 + lag * best.rounding[lag:] ** 2
        expected = level_variances[lag:] - level_variances[:-lag]
        rows = np.flatnonzero(~np.isnan(squares) & (expected > 0))
        counts = np.bincount(rows % lag)
        statistics = np.bincount(rows % lag, squares[rows] / expected[rows])
        is_far_too_small = statistics < counts * _LEAST_SEASONAL_CHANGE**2
        if (is_far_too_small & (special.chdtr(counts, statistics) < _SIGNIFICANCE / lag)).any():
            yield (
                f"The series returns to one value every {lag} rows, as solar power does at night, "
                "but the model's level wanders in between. Try sums over whole periods."
            )

    def _skewness(self) -> float:
        """That of the residuals, or 0 if it is not significant."""
        centred = self._values - self._values.mean()
        skewness = float(np.mean(centred**3) * (self._unrounded_share / np.mean(centred**2)) ** 1.5)
        return skewness if abs(skewness) > _CRITICAL * math.sqrt(6 / len(centred)) else 0.0

    def _autocorrelation(self) -> Iterator[tuple[float, str]]:
        """The size and the sentence of a peak at any lag, and those of Ljung and Box's test.

        The second is left out if the peak already fails the model, or is the larger finding.
        """
        count, least = len(self._values), _MAX_CORRELATION / 2
        centred = np.nan_to_num(self._residuals - self._values.mean())
        correlations = self._unrounded_share * all_autocorrelations(centred)
        short = correlations[1 : 1 + default_lags(count)]
        lag = 2 + int(correlations[2:].argmax())
        # Bartlett's standard error, which allows for the correlations at shorter lags.
        error = math.sqrt((1 + 2 * np.sum(short[: lag - 1] ** 2)) / count)
        critical = -special.ndtri(_SIGNIFICANCE / len(correlations)) * error
        if lag > 3 and correlations[lag] > max(least, critical):  # lags up to 3 suggest no season
            yield correlations[lag], self._season_left_over(correlations, lag)
            if correlations[lag] > _MAX_CORRELATION:
                return
            least = correlations[lag]
        size, lag = np.abs(short).max(), 1 + int(np.abs(short).argmax())
        if size > least and ljung_box(self._residuals, len(short)).p_value < _SIGNIFICANCE:
            remedies = self._advice("trend=True", "period=", "exog=")
            found = f"{correlations[lag]:.2f} at a lag of {lag}"
            yield size, f"The residuals are autocorrelated ({found}). {remedies}"

    def _season_left_over(self, correlations: Array, highest: int) -> str:
        # Each multiple of the period is about as good.
        divisors = (k for k in range(2, highest + 1) if not highest % k)
        lag = next(k for k in divisors if correlations[k] > correlations[highest] / 2)
        periods = sorted({season.period for season in self._best.terms.seasons})
        wanted = ", ".join(f"{period:g}" for period in (*periods, lag))
        remedy = f"Try period=[{wanted}]." if periods else f"Try period={wanted}."
        is_known = any(not lag % whole or not whole % lag for whole in map(math.ceil, periods))
        if is_known:  # as a multiple or a divisor of one of the model's periods
            remedy = "It changes faster than the model lets it. "
            remedy += self._advice("log=True", "shorter stretches of the series")
        return (
            f"A season is left over: the residuals repeat after {lag} rows (correlation "
            f"{correlations[lag]:.2f}). {remedy}"
        )
