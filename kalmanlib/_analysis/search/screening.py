"""Find suspect rows without a model: starting values for the search, and a sensor that sticks."""

import itertools
import math

import numpy as np
from scipy import fft, ndimage

from kalmanlib._estimation.detection.stepwise import MAX_SHARE, Events
from kalmanlib._estimation.interventions import Event
from kalmanlib._estimation.scales import MAD_TO_DEVIATION
from kalmanlib._input.checks import Array

# A running median of this width ignores bursts of three. The second width is that of the scale.
_MEDIAN_WIDTH, _SCALE_WIDTH = 7, 41
# A suspect is off by this many standard deviations, which is about where an event pays.
_SUSPECT = 4.0
# Only the largest shifts can hide a season, and each costs time.
_MAX_SHIFTS = 20
# So many abrupt changes in a row are a new slope; at the end of the series, half as many.
_LONG_RAMP = 6
# A run of equal values is stuck if its probability in a series is below this.
_STUCK_PROBABILITY = 1e-6
# A value at which the series rests this often is an ordinary state, like the 0 of a night.
_ORDINARY_RESTS = 3
# A series is intermittent if at least this share of each half has its least or its largest value,
_IDLE_SHARE = 1 / 3
# the others are more than this number and this share, or else they could be outliers,
_LEAST_ACTIVE, _LEAST_ACTIVE_SHARE = 5, 0.02
# their median is more than this many steps of rounding away, or else they are plain counts,
_SMALL_COUNT = 2
# and which rows are idle has no autocorrelation above this, as it has for nights or weekends.
_REGULAR = 0.8


def screen(series: Array, rounding: Array, max_shifts: int, has_slope: bool) -> Events:
    """Outliers far from a running median, and shifts where the other values change abruptly.

    The `series` has no seasons or regressors left, and is NaN at gaps.
    """
    rows = np.flatnonzero(~np.isnan(series))
    changes = np.diff(series[rows])
    drift = np.median(changes)
    sizes = np.abs(np.r_[changes[:1], changes] - drift)
    deviations = np.median(sizes)
    if len(rows) > _SCALE_WIDTH:
        # Where the noise changes its size, the noisier side counts.
        local = ndimage.median_filter(sizes, _SCALE_WIDTH, mode="mirror")
        deviations = np.maximum(ndimage.maximum_filter1d(local, _SCALE_WIDTH // 2), deviations)
    # These are limits for a change. The noise of one value is smaller by the root of 2.
    limits = _SUSPECT * np.maximum(MAD_TO_DEVIATION * deviations, math.sqrt(2) * rounding[rows])
    level = series[rows] - drift * np.arange(len(rows))
    median = ndimage.median_filter(level, _MEDIAN_WIDTH, mode="mirror")
    is_outlier = np.abs(level - median) > limits / math.sqrt(2)
    jumps = np.abs(np.diff(level[~is_outlier])) / limits[~is_outlier][1:]
    largest = np.argsort(-jumps, kind="stable")[: min(max_shifts, _MAX_SHIFTS)]
    shift_rows = rows[~is_outlier][1:][largest[jumps[largest] > 1]]
    events = [Event(row, "outlier") for row in rows[is_outlier].tolist()]
    events += [Event(row, "shift") for row in shift_rows.tolist()]
    if has_slope:
        events = _with_turns(events, rows)
    return frozenset(events if len(events) <= MAX_SHARE * len(rows) else ())


def _with_turns(events: list[Event], rows: Array) -> list[Event]:
    """Replace each long run of suspects that begins with a shift by a turn, and a turn back."""
    events = sorted(events)
    ranks = np.searchsorted(rows, [event.position for event in events])
    ends = [0, *(np.flatnonzero(np.diff(ranks) > 1) + 1).tolist(), len(events)] if events else []
    found = []
    for first, stop in itertools.pairwise(ends):
        run, after = events[first:stop], rows[ranks[stop - 1] + 1 :][:1].tolist()
        if run[0].kind == "shift" and len(run) >= (_LONG_RAMP if after else _LONG_RAMP // 2):
            run = [Event(row, "slope") for row in (run[0].position, *after)]
        found += run
    return found


def without_phase_medians(series: Array, times: Array, period: float, step: float) -> Array:
    """The series less a season that no outlier or shift disturbs, from the median changes."""
    rows, phases = np.flatnonzero(~np.isnan(series)), max(round(period / step), 1)
    phase = np.rint(times[rows] * (phases / period)).astype(int) % phases
    changes, later_phase = np.diff(series[rows]), phase[1:]
    ordered = changes[np.lexsort((changes, later_phase))]
    counts = np.bincount(later_phase, minlength=phases)
    middles = counts.cumsum() - counts + np.stack([(counts - 1) // 2, counts // 2])
    medians = np.where(counts > 0, ordered.take(middles, mode="clip").mean(axis=0), 0)
    result = series.copy()
    result[rows] -= (medians - medians.mean()).cumsum()[phase]
    return result


def stuck_rows(observed: Array) -> list[int]:
    """The rows of each run of repeats that is far too long for the ties among the other values.

    A series may rest at a value: often, or at its least or largest before it starts or after it
    ends. Such a run is not stuck.
    """
    rows = np.flatnonzero(~np.isnan(observed))
    values = observed[rows]
    starts = np.flatnonzero(np.r_[True, values[1:] != values[:-1]])
    repeats = np.diff(starts, append=len(values)) - 1
    # Laplace's estimate of the probability of a tie, from the rows outside each run.
    tie_rates = (repeats.sum() - repeats + 1) / (len(values) - repeats + 1)
    is_long = (tie_rates < MAX_SHARE) & (len(values) * tie_rates**repeats < _STUCK_PROBABILITY)
    stuck: list[int] = []
    for start, count in zip(starts[is_long], repeats[is_long], strict=True):
        value, stop = values[start], start + count + 1
        is_at_an_end = start == 0 or stop == len(values)
        is_idle = is_at_an_end and value in (values.min(), values.max())
        rests = np.count_nonzero((values[starts] == value) & (2 * repeats >= count))
        if not is_idle and rests < _ORDINARY_RESTS:
            stuck += rows[start + 1 : stop].tolist()
    return stuck if len(stuck) <= len(values) / 2 else []


def idle_value(values: Array) -> float | None:
    """The value at which an intermittent series rests, such as the 0 of rain; None for others."""
    idle = max(values.min(), values.max(), key=lambda extreme: np.sum(values == extreme))
    is_idle = values == idle
    distances = np.abs(values[~is_idle] - idle)
    if (
        min(half.mean() for half in np.array_split(is_idle, 2)) < _IDLE_SHARE
        or len(distances) <= max(_LEAST_ACTIVE, _LEAST_ACTIVE_SHARE * len(values))
        or round(np.median(distances) / np.diff(np.unique(values)).min()) <= _SMALL_COUNT
    ):
        return None
    correlations = all_autocorrelations(is_idle - is_idle.mean())
    pairs = len(values) - np.arange(len(correlations))
    return None if (correlations * len(values) / pairs)[1:].max() > _REGULAR else float(idle)


def all_autocorrelations(series: Array) -> Array:
    """Those of a centred series, at the lags from 0 to half its length."""
    size = fft.next_fast_len(2 * len(series), real=True)
    products = fft.irfft(np.abs(fft.rfft(series, size)) ** 2, size)[: len(series) // 2 + 1]
    return products / (products[0] or 1)
