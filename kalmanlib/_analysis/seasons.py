"""Which seasons are worth fitting, from the periodogram of the series' clipped changes.

A shift or an outlier spoils one or two changes, which clipping tames. Each ordinate is taken
relative to the median of its neighbours, so that without a season it is roughly a standard
exponential, whatever the dynamics.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, special

from kalmanlib._checks import Array

_MAX_HARMONICS, _LATER_HARMONICS = 12, 4
# Up to this period a season gets an effect for each row.
_MAX_PLAIN_PERIOD = 12
_MAX_SEARCHED_PERIOD, _MAX_ROWS, _PADDING = 400, 2**16, 8
# A harmonic pays for its two coefficients from this ratio on.
_WORTHWHILE = 3.0


class Cycle(NamedTuple):
    """A period, and the number of harmonics unless every row has an effect of its own."""

    period: float
    harmonics: int | None
    source: str


Season = Cycle  # its name in older pickles


class Spectrum:
    """The ratios at any frequency. Uneven times are first interpolated to their usual step."""

    def __init__(self, clock: Array, y: Array, uneven: bool) -> None:
        seen = ~np.isnan(y)
        steps = np.diff(clock[seen])
        self.step = float(np.median(steps[steps > 0])) if uneven and steps.any() else 1.0
        self.uneven = uneven
        count = int(min(np.ptp(clock[seen]) / self.step + 1, _MAX_ROWS))
        even = np.interp(clock[seen][0] + self.step * np.arange(count), clock[seen], y[seen])
        changes = np.diff(even) - np.median(np.diff(even))
        # A spike in one row of each period must outlast the clipping.
        limit = max(2 * np.quantile(np.abs(changes), 0.9), 1e-9 * np.median(np.abs(even)), 1e-300)
        changes = np.clip(changes, -limit, limit) / limit
        self.length = len(changes)
        power = np.abs(np.fft.rfft(changes - changes.mean(), _PADDING * self.length)) ** 2
        plain = power[::_PADDING]
        width = 2 * int(np.clip(self.length**0.5, 6, 50)) + 1
        usual = ndimage.median_filter(plain, width, mode="mirror") / math.log(2)
        usual = np.maximum(usual, 1e-6 * self.length)
        self._ratios = power / np.interp(np.arange(len(power)) / _PADDING, range(len(plain)), usual)

    def ratios(self, period: float, most: int = _MAX_HARMONICS) -> Array:
        """At the first harmonics of a period."""
        rows = period / self.step
        harmonics = np.arange(1, min(int(rows / 2), most) + 1)
        return self._ratios[np.rint(harmonics / rows * _PADDING * self.length).astype(int)]

    def covers(self, period: float, times: float) -> bool:
        """Does a period hold two rows, and fit so many times into the series?"""
        return 2 <= period / self.step <= (self.length + 1) / times

    def score(self, period: float) -> float:
        """The evidence for a period; harmonics that are absent count against it."""
        return float(np.cumsum(_evidence(self.ratios(period))).max(initial=0))

    def strongest_peak(self) -> float:
        """The period of the highest ratio."""
        first = 3 * _PADDING
        return self.step * _PADDING * self.length / (first + self._ratios[first:].argmax())


def _evidence(ratios: Any) -> Array:
    return np.log(np.maximum(ratios / _WORTHWHILE, 0.5))


def suggested(spectrum: Spectrum, calendar: list[float]) -> list[Cycle]:
    """The calendar's seasons that show in the series or, failing those, the data's own."""
    seasons: list[Cycle] = []
    for period in calendar:
        if spectrum.covers(period, 2.4) and _shows(spectrum, period, seasons):
            seasons.append(with_harmonics(spectrum, period, seasons, "the calendar"))
    if spectrum.length < 20:
        return seasons
    longest = min(spectrum.length // 3, _MAX_SEARCHED_PERIOD)
    whole = [] if spectrum.uneven else range(2, longest + 1)
    peak = spectrum.strongest_peak()
    # A whole period is preferred to the fraction beside it, which was picked for its ratio.
    scores = {float(period): spectrum.score(period) + 0.25 for period in whole}
    scores |= {peak: spectrum.score(peak)} if peak not in scores else {}
    best = max(scores, key=scores.__getitem__)
    explained = sum(spectrum.score(season.period) for season in seasons)
    if scores[best] > max(_evidence(math.log(spectrum.length) + 8) + 0.25, 2 * explained + 1):
        return [with_harmonics(spectrum, float(f"{best:.5g}"), [], "the data")]
    return seasons


def _own_ratios(spectrum: Spectrum, period: float, earlier: list[Cycle]) -> Array:
    """NaN at the harmonics that belong to a shorter season, as a day's do to a week."""
    ratios = spectrum.ratios(period, _LATER_HARMONICS if earlier else _MAX_HARMONICS)
    for season in earlier:
        if (multiple := period / season.period).is_integer():
            ratios[int(multiple) - 1 :: int(multiple)] = math.nan
    return ratios


def _shows(spectrum: Spectrum, period: float, earlier: list[Cycle]) -> bool:
    ratios = _own_ratios(spectrum, period, earlier)
    ratios = ratios[~np.isnan(ratios)]
    if not len(ratios):
        return False
    # In a few periods the harmonics are too close for the periodogram; the fit decides.
    if (
        not earlier
        and period / spectrum.step <= _MAX_PLAIN_PERIOD
        and not spectrum.covers(period, 8)
    ):
        return True
    chance = min(special.gammaincc(len(ratios), ratios.sum()), math.exp(-ratios[0]))
    return bool(chance < (1e-4 if earlier else 5e-3))


def with_harmonics(spectrum: Spectrum, period: float, earlier: list[Cycle], source: str) -> Cycle:
    """The season with as many harmonics as pay."""
    if period <= _MAX_PLAIN_PERIOD and period.is_integer() and not spectrum.uneven and not earlier:
        return Cycle(period, None, source)
    gains = np.nan_to_num(_own_ratios(spectrum, period, earlier) - _WORTHWHILE)
    return Cycle(period, int(np.argmax(np.cumsum(gains))) + 1 if len(gains) else 1, source)
