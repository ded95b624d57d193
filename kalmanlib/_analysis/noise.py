"""The size of the noise: its floor in rounded or tied values, and how it changes over time."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage, special

from kalmanlib._analysis.regression import Sample
from kalmanlib._estimation.scales import rounding_step
from kalmanlib._input.checks import Array

_LEAST_ROWS, _MAX_CHANGES, _MAX_PHASES = 12, 20, 48
# A smaller change of the noise would not alter any verdict.
_LEAST_RATIO = 1.6
# The least noise, as a share of the usual change.
LEAST_SHARE = 1e-4


class Noise(NamedTuple):
    """The relative size of the noise in each stretch of time, and at each part of a period."""

    starts: tuple[float, ...] = ()
    sizes: tuple[float, ...] = (1.0,)
    floors: tuple[float, ...] = (0.0,)
    """For each stretch, the least deviation of a reading."""
    period: float = 1.0
    by_phase: tuple[float, ...] = (1.0,)

    @property
    def varies(self) -> bool:
        """Does it differ between rows?"""
        return len(self.sizes) > 1 or len(self.by_phase) > 1

    def size(self, clock: Array) -> Array:
        """The relative deviation at these times."""
        by_phase = np.take(self.by_phase, _part(clock, self.period, len(self.by_phase)))
        return np.take(self.sizes, np.searchsorted(self.starts, clock, "right")) * by_phase

    def floor(self, clock: Array) -> Array:
        """The least deviation at these times."""
        return np.take(self.floors, np.searchsorted(self.starts, clock, "right"))


def least_noise(values: Array) -> float:
    """A deviation too small to matter, for a series that has no noise."""
    changes, usual = np.abs(np.diff(values)), abs(float(np.median(values)))
    unit = float(np.median(changes[changes > 0])) if changes.any() else usual or 1.0
    if np.mean(changes > 0) < 0.2:  # The few changes may all be wild.
        unit = min(unit, usual or 1e100)
    return max(LEAST_SHARE * unit, 1e-14 * usual)


def resolution(values: Array) -> float:
    """The step to which the values are rounded, if they are so coarse that many repeat; else 0.

    The smallest change is that step if the series often takes it, or takes it there and back.
    """
    changes, step = np.diff(values), rounding_step(values)
    if not step:
        return 0.0
    single = np.sign(changes) * (np.abs(changes) < 1.01 * step)
    flickers = np.count_nonzero(single[1:] * single[:-1] < 0)
    return float(step) if flickers >= 2 or np.count_nonzero(single) >= 8 else 0.0


def find_noise(sample: Sample, rest: Array, period: float | None) -> Noise:
    """From the changes of `rest`, which is the sample without its patterns."""
    least = sample.floor
    seen = np.flatnonzero(~np.isnan(rest))
    lively = seen[~_is_idle(sample.values[seen], least)]
    sparse = np.zeros(len(rest))
    sparse[lively] = _tied_floor(sample.values[lively], least)
    # In sparse data, the rows that look wild are all that there is of the noise.
    kept = seen if sparse.any() else sample.kept
    changes = np.diff(rest[kept])
    ordinary = ~np.isin(np.arange(1, len(kept)), np.searchsorted(kept, sample.steps))
    rows, changes = kept[1:][ordinary], changes[ordinary]
    if len(rows) < 2 * _LEAST_ROWS:
        return Noise(floors=(least,))
    clock = sample.clock[rows]
    changes = _whitened(changes)
    sizes = np.abs(changes - ndimage.median_filter(changes, 15, mode="reflect"))
    is_still = sizes <= 1e-3 * least
    sizes = np.maximum(sizes, sparse[rows].clip(max(least, 1e-3 * sizes.mean())))
    by_phase = sizes_by_phase(sizes, clock, period, sample.step) if period else np.ones(1)
    sizes /= by_phase[_part(clock, period or 1.0, len(by_phase))]
    # A few outliers that were missed are no stretch of stronger noise.
    usual = ndimage.percentile_filter(sizes, 60, 2 * _LEAST_ROWS + 1, mode="mirror")
    sizes = np.minimum(sizes, 4 * usual)
    cuts = size_changes(sizes)
    means = np.array([part.mean() for part in np.split(sizes, cuts)])
    # A stretch without noise is left to the floor, and so has no say in the variances.
    means[[part.all() for part in np.split(is_still, cuts)]] = 1e-3 * least
    # Noise that changes near a step changes with it.
    starts, steps = rows[cuts], np.array([-_LEAST_ROWS, *sample.steps])
    nearest = steps[np.abs(starts[:, None] - steps).argmin(axis=1)]
    starts = np.where(np.abs(nearest - starts) < _LEAST_ROWS / 2, nearest, starts)
    floors = [max(least, _tied_floor(part, least)) for part in np.split(sample.values, starts)]
    return Noise(
        tuple(sample.clock[starts].tolist()),
        tuple((means / means[-1]).tolist()),
        tuple(floors),
        period or 1.0,
        tuple(by_phase.tolist()),
    )


def _whitened(changes: Array) -> Array:
    """Changes that persist swell and fade by themselves, so take off what is predictable."""
    centred = changes - np.median(changes)
    capped = centred.clip(*np.quantile(centred, [0.02, 0.98]))
    products = [capped[lag:] @ capped[: len(capped) - lag] for lag in range(4)]
    if not products[1] > 0.3 * products[0]:
        return changes
    weights = linalg.solve_toeplitz(products[:3], products[1:])
    return np.convolve(centred, np.r_[1, -weights])[: len(changes)]


def _is_idle(values: Array, least: float) -> Array:
    """Which values lie in a run of equal ones that is too long for the other values' ties?"""
    runs = np.r_[0, np.cumsum(np.abs(np.diff(values)) >= least)]
    lengths = np.bincount(runs)
    others = np.sort(lengths[lengths > 1])[:-1]
    ties = 1 - len(others) / (others.sum() - len(others) + 1) if len(others) else 0.0
    return ((lengths >= _LEAST_ROWS) & (len(lengths) * ties**lengths < 0.001))[runs]


def _tied_floor(values: Array, least: float) -> float:
    """Where many values repeat, a robust fit would take all the others for outliers.

    Noise undoes each change with the next, so their covariance measures it. The largest tenth is
    capped, which leaves rare spikes as outliers.
    """
    changes = np.diff(values[~np.isnan(values)])
    if not len(changes) or np.mean(np.abs(changes) < least) < 0.2:
        return 0.0
    limit = np.quantile(np.abs(changes), 0.9)
    capped = changes.clip(-limit, limit)
    return math.sqrt(max(-np.mean(capped[1:] * capped[:-1]), 0))


def _part(clock: Array, period: float, parts: int) -> Array:
    return np.floor(clock * (parts / period) + 1e-6).astype(np.int64) % parts


def _dispersion(relative: Array) -> float:
    """The long-run variance of sizes whose mean is 1: larger for fat tails and for clusters."""
    centred = relative - 1
    lags = range(1, min(int(len(centred) ** (1 / 3)) + 2, len(centred)))
    shared = sum((1 - lag / (len(lags) + 1)) * (centred[lag:] @ centred[:-lag]) for lag in lags)
    return max((centred @ centred + 2 * shared) / len(centred), 0.7)


def sizes_by_phase(sizes: Array, clock: Array, period: float, step: float) -> Array:
    """The relative size at each part of the period, if the parts differ at the level 1e-4."""
    parts = int(min(round(period / step), _MAX_PHASES, len(sizes) // 20))
    if parts < 2 or np.ptp(clock) < 8 * period:
        return np.ones(1)
    part = _part(clock, period, parts)
    counts = np.bincount(part, minlength=parts)
    means = (np.bincount(part, sizes, parts) / sizes.mean() + 1) / (counts + 1)
    deviance = -2 * counts @ np.log(means) / _dispersion(sizes / sizes.mean() / means[part])
    if (
        special.chdtrc(parts - 1, max(deviance, 0)) > 1e-4
        or means.max() < _LEAST_RATIO * means.min()
    ):
        return np.ones(1)
    # A change belongs to two rows, and the noisier one sets its size.
    return np.sqrt(means * np.roll(means, -1)) if parts == round(period / step) else means


def size_changes(sizes: Array) -> list[int]:
    """Binary segmentation by the likelihood ratio of the mean size, with BIC's penalty."""
    cuts, pending = list[int](), [(0, len(sizes))]
    needed = 2 * math.log(len(sizes)) + 6
    while pending and len(cuts) < _MAX_CHANGES:
        first, last = pending.pop(0)
        # A noisy stretch in the middle shows only in a part that holds one of its ends.
        marks = np.linspace(first, last, 5).astype(int).tolist()
        spans = [(first, last), *zip(marks, marks[2:], strict=False)]
        found = [_best_cut(sizes, *span) for span in spans]
        deviance, cut = found[0] if found[0][0] > needed else max(found)
        if deviance > needed + 2 * (cut != found[0][1]):
            cuts.append(cut)
            pending += [(first, cut), (cut, last)]
    cuts.sort()
    # A cut that was made early may part two stretches that later cuts have made alike.
    while cuts:
        means = np.log([part.mean() for part in np.split(sizes, cuts)])
        ratios = [abs(after - before) for before, after in itertools.pairwise(means)]
        if min(ratios) >= math.log(_LEAST_RATIO):
            break
        del cuts[int(np.argmin(ratios))]
    return cuts


def _best_cut(sizes: Array, first: int, last: int) -> tuple[float, int]:
    part, count = sizes[first:last], last - first
    if count < 2 * _LEAST_ROWS:
        return 0.0, first
    at = np.arange(_LEAST_ROWS, count - _LEAST_ROWS + 1)
    before = part.cumsum()[at - 1] / at
    after = part[::-1].cumsum()[count - at - 1] / (count - at)
    gains = count * math.log(part.mean()) - at * np.log(before) - (count - at) * np.log(after)
    best = int(gains.argmax())
    relative = part / np.where(np.arange(count) < at[best], before[best], after[best])
    return 2 * float(gains[best]) / _dispersion(relative), first + int(at[best])
