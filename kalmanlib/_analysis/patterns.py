"""A season as a table of its values, and how it changes: gradually, or at one time."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, ndimage

from kalmanlib._analysis.background import Background
from kalmanlib._analysis.regression import Sample, Solution, Waves
from kalmanlib._estimation.scales import local_scale
from kalmanlib._input.checks import Array

# The weight of a period relative to the next nearer one; 1 is a season that does not change.
_DISCOUNTS = (1.0, 0.985, 0.96, 0.92, 0.85, 0.75, 0.6)
_LEAST_PERIODS, _NEEDED_GAIN = 3, 4.0


class Pattern(NamedTuple):
    """One season over one stretch of time."""

    waves: Waves
    shape: Array
    """Its mean value at each phase."""
    variance: float
    """That of an estimated value."""
    spent: float
    """The number of coefficients that it amounts to."""
    departures: Array | None = None
    """From that shape, for each period and phase; the last period ends at `end`."""
    end: float = 0.0
    wander: float = 0.0
    """The variance of its change from one period to the next."""

    def at(self, clock: Array) -> Array:
        """Its values, and 0 outside its stretch. After the data it stays as it last was."""
        waves = self.waves
        values = self.shape[waves.phase(clock)]
        if self.departures is not None:
            count, phases = self.departures.shape
            place = np.clip(count - 0.5 - (self.end - clock) / waves.period, 0, count - 1)
            first = np.minimum(place.astype(int), count - 2)
            phase, share = waves._replace(phases=phases).phase(clock), place - first
            values += (1 - share) * self.departures[first, phase]
            values += share * self.departures[first + 1, phase]
        return np.where(waves.holds(clock), values, 0.0)


def fixed_patterns(sample: Sample, seasons: list[Waves], solution: Solution) -> list[Pattern]:
    """The seasons as they were solved for, with their weak harmonics shrunk."""
    patterns: list[Pattern] = []
    clock = sample.clock[sample.kept]
    free = max(1 - sum(waves.size for waves in seasons) / len(clock), 0.2)
    for waves, amplitudes in zip(seasons, solution.amplitudes, strict=True):
        count = int(waves.holds(clock).sum()) or 1
        variances = 4 * _spread(waves, sample.step, solution.background) / (count * free)
        kept = np.ones(len(amplitudes))
        if len(amplitudes) > 12:
            ratios = np.abs(amplitudes) ** 2 / variances
            kept -= 1 / np.maximum(ndimage.uniform_filter1d(ratios, 9), ratios / 2).clip(1)
        shape = waves.shape(amplitudes * kept)
        if waves.start > -math.inf:
            # When only Saturdays change, the level of the other days has not moved.
            shape -= np.median(shape - patterns[-1].shape)
        patterns.append(
            Pattern(waves, shape, float(variances @ kept / 2), waves.size * kept.mean())
        )
    return patterns


def evolved(pattern: Pattern, sample: Sample, residual: Array) -> Pattern:
    """Let each octave of harmonics follow the nearby periods, as far as cross-validation asks."""
    limits = 3 * local_scale(detail := _detail(pattern.waves, sample, residual), 501)
    if (laid := _by_period(pattern.waves, sample, detail.clip(-limits, limits))) is None:
        return pattern
    table, weights, end = laid
    orders = pattern.waves.orders
    amplitudes = fft.rfft(table)[:, orders]
    spectrum = np.zeros((len(table), table.shape[1] // 2 + 1), dtype=complex)
    octaves = np.log2(orders).astype(int) * (len(orders) > 6)
    spent = 0.0
    for octave in np.unique(octaves):
        own = amplitudes[:, octaves == octave]
        losses = np.array([*_losses(own, weights)])
        gains = weights.sum() * np.log(losses[0] / losses).sum(axis=1)
        if gains.max() > _NEEDED_GAIN:
            discount = _DISCOUNTS[gains.argmax()]
            total = _around(weights[:, None], discount) + weights[:, None] + 1e-9
            spectrum[:, orders[octaves == octave]] = (_around(own, discount) + own) / total
            spent += 2 * own.shape[1] * (float(weights @ (1 / total[:, 0])) - 1)
    if not spectrum.any():
        return pattern
    departures = fft.irfft(spectrum, table.shape[1])
    lag = min(8, len(table) // 2)
    wander = float(np.mean((departures[lag:] - departures[:-lag]) ** 2) / lag)
    spent += pattern.spent
    variance = pattern.variance * spent / max(pattern.spent, 1)
    return Pattern(pattern.waves, pattern.shape, variance, spent, departures, end, wander)


def sudden_change(waves: Waves, sample: Sample, residual: Array) -> float | None:
    """The time of a change of shape that predicts each period better than a gradual one does."""
    detail = _detail(waves, sample, residual)
    if (laid := _by_period(waves, sample, detail)) is None or laid[0].shape[1] != waves.period:
        return None
    table, weights, end = laid
    sums, counts = table.cumsum(axis=0)[:-1], weights.cumsum()[:-1]
    later, left = table.sum(axis=0) - sums, weights.sum() - counts
    if not (possible := np.minimum(counts, left) > _LEAST_PERIODS - 0.5).any():
        return None
    between = (sums**2).sum(axis=1) / counts.clip(1) + (later**2).sum(axis=1) / left.clip(1)
    cut = int(np.where(possible, between, -1).argmax())
    loss = sum(
        next(_losses(table[part], weights[part])).sum()
        for part in (slice(cut + 1), slice(cut + 1, None))
    )
    if loss > 0.9 * min(each.sum() for each in _losses(table, weights)):
        return None
    # To the row: the first that clearly has the new shape, after the best place to switch.
    clock = sample.clock[sample.kept]
    near = np.abs(clock - (end - (len(table) - 1 - cut) * waves.period)) <= 2 * waves.period
    phase = waves.phase(clock[near])
    old, new = (sums[cut] / counts[cut])[phase], (later[cut] / left[cut])[phase]
    favour = (detail[near] - old) ** 2 - (detail[near] - new) ** 2
    if not len(favour):
        return None
    first = int(favour[::-1].cumsum()[::-1].argmax())
    return float(clock[near][first + np.argmax(favour[first:] > 0.1 * favour.max())])


def running_level(values: Array, steps: Array) -> Array:
    """A moving average that does not reach across the steps."""
    parts = np.split(values, np.unique(steps))
    return np.concatenate([ndimage.uniform_filter1d(part, 9) for part in parts if len(part)])


def _spread(waves: Waves, step: float, background: Background) -> Array:
    return background.spectrum(
        np.minimum(2 * math.pi * step * waves.orders / waves.period, math.pi)
    )


def _detail(waves: Waves, sample: Sample, residual: Array) -> Array:
    """Without what is slower than the period."""
    width = max(round(waves.period / sample.step), 2)
    return residual - ndimage.uniform_filter1d(residual, width, mode="reflect")


def _by_period(waves: Waves, sample: Sample, values: Array) -> tuple[Array, Array, float] | None:
    """A row for each period, the share of each that was seen, and the end of the last."""
    clock = sample.clock[sample.kept]
    inside = waves.holds(clock)
    clock, values, rows = clock[inside], values[inside], waves.period / sample.step
    if not len(clock) or not 4 <= np.ptp(clock) / waves.period <= 4 * len(clock) / rows:
        return None
    end = clock[-1] + sample.step / 2
    back = ((end - clock) // waves.period).astype(int)
    phases = waves.phases if waves.phases == waves.period else 8 * math.ceil(rows)
    cells = (back[0] - back) * phases + waves._replace(phases=phases).phase(clock)
    table = np.bincount(cells, values, (back[0] + 1) * phases).reshape(-1, phases)
    return table * (phases / rows), np.bincount(back[0] - back) / rows, float(end)


def _around(table: Array, discount: float) -> Array:
    """For each row, the discounted sum of all the others."""
    # The inverse of the matrix of discounts is tridiagonal.
    if discount == 1:
        return table.sum(axis=0) - table
    bands = np.array([[-discount], [1 + discount**2]]).repeat(len(table), axis=1)
    bands[1, [0, -1]] = 1
    return (1 - discount**2) * linalg.solveh_banded(bands, table, check_finite=False) - table


def _losses(table: Array, weights: Array) -> Iterator[Array]:
    """For each discount, each column's squared error when every period is left out in turn."""
    for discount in _DISCOUNTS:
        others = _around(table, discount) / (_around(weights[:, None], discount) + 1e-9)
        yield (np.abs(table - weights[:, None] * others) ** 2).sum(axis=0) + 1e-300
