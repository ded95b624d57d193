"""Periods that the data suggest: from the periodogram, and from a calendar that fits them."""

import math

import numpy as np
from scipy import fft

from kalmanlib._estimation.interventions import Clock
from kalmanlib._input.calendar.timetables import YEAR
from kalmanlib._input.checks import Array

# A period from the data must be seen this often.
_LEAST_CYCLES = 3
# Whole periods are tried up to a week of five-minute steps, with this many harmonics each.
_LONGEST_WHOLE_PERIOD, _HARMONICS = 2100, 24
# What a harmonic must gain to count for its period. It gains 2 by chance.
_HARMONIC_COST = 5.0
# The periodogram has this many frequencies for each observation.
_PADDING = 8
# Uneven times are rounded to steps, unless there would be more than this many to an observation.
_MAX_SLOTS_PER_OBSERVATION = 20
# A multiple of a period is a second season from the first factor on, as a week is beside a day.
# A smaller multiple replaces the period. Multiples are tried up to the second factor.
LEAST_NESTING, _MAX_NESTING = 5, 12
# The rows in a day, at the usual rates of sampling.
_USUAL_DAYS = (1, 24, 48, 96, 144, 288, 1440)


def periodogram_periods(
    noise: Array, clock: Clock, least_gain: float, whole_only: bool = False
) -> list[float]:
    """The best whole period and the highest peak, of a series that would otherwise be white noise.

    The series is 0 at its gaps. A period must promise to lower -2 log-likelihood by `least_gain`.
    """
    slots = np.rint(clock.times / clock.usual_step).astype(np.int64)
    length = int(slots[-1]) + 1
    if length > _MAX_SLOTS_PER_OBSERVATION * len(slots) or not noise.any():
        return []
    size = fft.next_fast_len(_PADDING * length, real=True)
    # Each is chi-squared with two degrees of freedom, if there is no season.
    gains = 2 * np.abs(fft.rfft(np.bincount(slots, noise), size)) ** 2 / (noise @ noise)
    found = []
    periods = np.arange(2, min(length // _LEAST_CYCLES, _LONGEST_WHOLE_PERIOD) + 1)
    frequencies = np.arange(1, _HARMONICS + 1) / periods[:, None]
    each = gains.take(np.rint(frequencies * size).astype(int), mode="clip") - _HARMONIC_COST
    totals = np.where(frequencies <= 0.5, each, 0).cumsum(axis=1).max(axis=1)
    if len(totals) and totals.max() > max(least_gain - _HARMONIC_COST, 0):
        # A multiple of the true period has all its harmonics, and some more by chance.
        is_divisor = (periods[totals.argmax()] % periods == 0) & (totals >= totals.max() / 2)
        found += [float(periods[is_divisor][0]), float(periods[totals.argmax()])]
    lowest = math.ceil(_LEAST_CYCLES * size / length)
    if not whole_only and gains[lowest:].max(initial=0) > least_gain:
        peak = lowest + int(gains[lowest:].argmax())
        # A peak beside a harmonic of the whole period is reached by refining that period.
        harmonic = max(round(peak / size * found[-1]), 1) * size / found[-1] if found else math.inf
        if abs(peak - harmonic) > _PADDING / 2:
            found.append(size / peak)
    return [period * clock.usual_step for period in dict.fromkeys(found)]


def multiples(period: float, step: float) -> list[float]:
    """Those of a whole period that may be seasons too.

    A weekend changes the shape of the day. That shows beside each of the day's harmonics, most of
    which are beyond those that `periodogram_periods` gives to the week.
    """
    return [] if period % step else [factor * period for factor in range(2, _MAX_NESTING + 1)]


def year_of(period: float, step: float) -> list[float]:
    """The length of a year, if the period is a day or a week at a usual rate of sampling."""
    return [YEAR * day * step for day in _USUAL_DAYS if period / step in (day, 7 * day)]
