"""Which seasons a series has. The calendar and the spectrum propose them, and the fit decides."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from kalmanlib._analysis.background import angles_of, best_background, cosines, from_cosines
from kalmanlib._analysis.regression import Sample, Solution, Waves, waves_of
from kalmanlib._input.calendar.timetables import YEAR
from kalmanlib._input.checks import Array

_MAX_HARMONICS, _MAX_FINE_HARMONICS = 2000, 100
_SEARCHED_HARMONICS, _MAX_SEARCHED_PERIOD, _PADDING = 24, 2100, 8
# A period is a season of its own only if the next one holds it this often, as a week does a day.
NESTED, _MOST_NESTED = 5, 12
# The rows in a day.
_USUAL_DAYS = (1.0, 24.0, 48.0, 96.0, 144.0, 288.0, 1440.0)


class Cycle(NamedTuple):
    """A period, its highest harmonic, what suggested it, and the times at which it changes."""

    period: float
    harmonics: int | None
    source: str
    changes: tuple[float, ...] = ()


Season = Cycle  # its name in older pickles


class SeasonTrial(NamedTuple):
    """A season with as many harmonics as pay."""

    cycle: Cycle
    gain: float
    """By how much it lowers AIC, corrected for small samples."""
    chance: float
    """That of fitting as well by luck, from an F test."""


def is_whole(sample: Sample, period: float) -> bool:
    """Does every row fall on one of `period` phases?"""
    return float(period).is_integer() and sample.step == 1 and not (sample.clock[:99] % 1).any()


def as_waves(sample: Sample, cycles: Sequence[Cycle]) -> list[Waves]:
    """For each season and each stretch between its changes, the harmonics that are its own.

    A day's harmonics are also a week's, and belong to the day.
    """
    found, taken = [], np.array([-1.0, math.inf])
    span = sample.clock[-1] - sample.clock[0]
    for cycle in sorted(cycles):
        orders = np.arange(1, (cycle.harmonics or 1) + 1)
        rates = orders / cycle.period
        above = np.searchsorted(taken, rates)
        orders = orders[np.minimum(taken[above] - rates, rates - taken[above - 1]) * span > 0.5]
        if len(orders):
            taken = np.union1d(taken, orders / cycle.period)
            waves = waves_of(cycle.period, orders, is_whole(sample, cycle.period))
            stretches = itertools.pairwise([-math.inf, *cycle.changes, math.inf])
            found += [waves._replace(start=start, stop=stop) for start, stop in stretches]
    return found


def most_harmonics(sample: Sample, others: Sequence[Cycle], period: float) -> int:
    """How many a season may have."""
    limit = _MAX_HARMONICS if is_whole(sample, period) or not others else _MAX_FINE_HARMONICS
    return max(int(min(period / sample.step / 2, limit, 0.3 * len(sample.kept))), 1)


def tried(sample: Sample, others: Sequence[Cycle], period: float, source: str) -> SeasonTrial:
    """Add a season to the others, with each of a ladder of numbers of harmonics."""
    sample = replace(sample, curved=source == "the data")
    known = as_waves(sample, others)
    plain, used = sample.solve(known), sum(waves.size for waves in known)
    free = len(sample.kept) - 2 - used - sample.columns.shape[1] - min(len(sample.steps), 30)
    most = most_harmonics(sample, others, period)
    ladder = [most, *(count for count in (243, 81, 27, 9, 3, 1) if 1.5 * count < most)]
    best, start = SeasonTrial(Cycle(period, 1, source), -math.inf, 1.0), None
    for count in ladder:
        cycle = Cycle(period, count, source)
        seasons = as_waves(sample, [*others, cycle])
        size = sum(waves.size for waves in seasons) - used
        if not 0 < size < free - 1:
            continue
        solution = sample.solve(seasons, start)
        start, deviance = solution.background, 2 * (solution.score - plain.score)
        gain = deviance - 2 * size * free / (free - size - 1)
        if gain > best.gain:
            left = math.exp(-max(deviance, 0) / len(sample.kept))
            best = SeasonTrial(
                cycle, gain, float(special.betainc((free - size) / 2, size / 2, left))
            )
    return best


def refined(sample: Sample, others: Sequence[Cycle], cycle: Cycle) -> Cycle:
    """Move a period that is not whole to the top of its likelihood."""
    period, span = cycle.period, sample.clock[-1] - sample.clock[0]
    sample = replace(sample, curved=True)
    start = sample.solve(as_waves(sample, [*others, cycle])).background
    for share in (0.1, 0.02, 0.004, 0.0008):
        reach = share * period**2 / span
        nearby = (cycle._replace(period=period + side * reach) for side in (-1, 0, 1))
        low, middle, high = (
            sample.solve(as_waves(sample, [*others, each]), start).score for each in nearby
        )
        bend = 2 * middle - low - high
        period += reach * float(np.clip((high - low) / (2 * bend), -2, 2) if bend > 0 else 0)
    return cycle._replace(period=float(f"{period:.6g}"))


def proposed(
    sample: Sample, solution: Solution, rest: Array, known: Sequence[Cycle], least: float
) -> list[float]:
    """The periods that stand out most in the residuals, or in the capped changes of `rest`.

    The second look is for peaks so sharp that they were left out as wild. `least` is the
    log-likelihood that a period must promise.
    """
    if len(sample.kept) < 16:
        return []
    found = _peaks(sample, solution.residual, sample.kept, known, least)
    if np.count_nonzero(sample.wild) + len(sample.steps) >= 3:
        seen = np.flatnonzero(~np.isnan(rest))
        changes = np.diff(rest[seen], prepend=rest[seen[0]])
        limit = np.sort(np.abs(changes))[-max(5, len(seen) // 500)]
        found += _peaks(sample, changes.clip(-limit, limit).cumsum(), seen, known, least)
    return list(dict.fromkeys(found))


def _peaks(
    sample: Sample, values: Array, rows: Array, known: Sequence[Cycle], least: float
) -> list[float]:
    """The best whole period and the highest peak, by the score test of each harmonic."""
    slots = np.rint((sample.clock[rows] - sample.clock[rows[0]]) / sample.step).astype(np.int64)
    if (length := int(slots[-1]) + 1) > 20 * len(rows) or length < 16:
        return []
    terms = cosines(values - np.linspace(values[0], values[-1], len(values)))
    background = best_background(terms, sample.floor)[0]
    if background.second:  # A cycle would take the peak for itself.
        background = best_background(terms, sample.floor, memory=1)[0]
    scores = from_cosines(terms / background.spectrum(angles_of(len(rows))))
    size = fft.next_fast_len(_PADDING * length, real=True)
    angles = np.arange(size // 2 + 1).clip(1) * (2 * math.pi / size)
    spectrum = background.spectrum(angles)
    ratios = np.abs(fft.rfft(np.bincount(slots, scores), size)) ** 2 * spectrum / len(rows)
    # Strong peaks inflate the background. Without them, a ratio is a standard exponential.
    ratios /= np.clip(np.median(ratios) / math.log(2), 1e-3, 1)
    found, needed = [], max(math.log(length) + 1, least)
    if is_whole(sample, 2):
        periods = np.arange(2, min(length // 3, _MAX_SEARCHED_PERIOD) + 1)
        evidence = _evidence(ratios, size, periods, _SEARCHED_HARMONICS)
        for cycle in known:
            # A weekend changes the day's shape, so a week shows beside each harmonic of the day.
            holds = np.isin(periods, cycle.period * np.arange(2, _MOST_NESTED + 1))
            evidence[holds] = _evidence(
                ratios, size, periods[holds], _MOST_NESTED * _SEARCHED_HARMONICS
            )
        evidence[np.isin(periods, [cycle.period for cycle in known])] = 0
        if evidence.max() > needed - 2:
            # A strong season leaks into the other harmonics of its multiples.
            best = periods[evidence.argmax()]
            divisor = periods[(best % periods == 0) & (evidence > 0.9 * evidence.max())][0]
            found += [float(best), float(divisor)]
    first = math.ceil(3 * size / length)
    peak = first + int(ratios[first:].argmax())
    # A peak at a harmonic of the whole period needs no trial of its own, unless it is off.
    turns = [peak / size * period for period in found]
    is_new = all(abs(k - round(k)) * length / found[0] > 0.07 or round(k) < 1 for k in turns)
    if ratios[peak] > needed + 3 and is_new:
        found.append(sample.step * size / peak)
    return found


def _evidence(ratios: Array, size: int, periods: Array, harmonics: int) -> Array:
    """For each period, the log Bayes factor of its best number of harmonics."""
    rates = np.arange(1, harmonics + 1) / periods[:, None]
    each = ratios[np.rint(rates * size).astype(int).clip(0, size // 2)]
    # That of one harmonic, for a mixture of prior sizes.
    factors = np.logaddexp(each * 0.75 - math.log(4), each * 0.97 - math.log(33)) - 0.7
    return np.where(rates <= 0.5, factors, 0).cumsum(axis=1).max(axis=1)


def usual_companions(cycles: Sequence[Cycle]) -> list[float]:
    """The rest of the calendar, if a period is a day or a week at a usual rate of rows."""
    periods = {cycle.period for cycle in cycles}
    for day in _USUAL_DAYS:
        if periods & {day, 7 * day}:
            return sorted({day, 7 * day, YEAR * day} - periods - {1})
    return []


def inner_period(sample: Sample, others: Sequence[Cycle], cycle: Cycle) -> float | None:
    """A much shorter period whose harmonics hold most of this season, as a day's do of a week."""
    if not is_whole(sample, cycle.period):
        return None
    seasons = as_waves(sample, [*others, cycle])
    own = next(k for k, waves in enumerate(seasons) if waves.period == cycle.period)
    power = np.abs(replace(sample, turns=()).solve(seasons).amplitudes[own]) ** 2
    for times in range(int(cycle.period) // 4, NESTED - 1, -1):
        share = power[seasons[own].orders % times == 0].sum() / power.sum()
        if cycle.period % times == 0 and share > 0.5:
            return cycle.period / times
    return None
