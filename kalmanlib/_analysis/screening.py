"""A first, rough look for wild rows and steps, so that they don't mislead the choice of a model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from kalmanlib._analysis.regression import Sample
from kalmanlib._estimation.scales import local_scale
from kalmanlib._input.checks import Array

_AROUND, _WILD, _STEEP = 41, 3.5, 4.0


def screened(sample: Sample, rest: Array, periods: Sequence[float] = ()) -> Sample:
    """The sample with the wild rows and the steps of `rest`, which is it without its patterns.

    What recurs after one of the `periods` is left in.
    """
    seen = np.flatnonzero(~np.isnan(rest))
    values, clock = rest[seen], sample.clock[seen]
    changes = np.diff(values)
    usual = np.median(changes)
    # Each outlier makes two large changes, so many of them leave only the median sound.
    middle = ndimage.median_filter(np.abs(changes - usual), _AROUND, mode="mirror")
    sizes = np.minimum(
        local_scale(changes - usual, _AROUND), np.where(middle > 0, 3 * middle, np.inf)
    )
    # The larger side counts where the noise changes its size.
    sizes = ndimage.maximum_filter1d(sizes, _AROUND // 2)
    sizes = np.maximum(
        np.concatenate([sizes[:1], sizes]), max(np.median(sizes), 1.5 * sample.floor)
    )
    level = values - usual * np.arange(len(values))
    off = level - ndimage.median_filter(level, 7, mode="mirror")
    wild = _lone(off, _WILD * sizes / 2**0.5, clock, periods, sample.step)
    if wild.mean() > 0.3:
        wild[:] = False
    kept = np.flatnonzero(~wild)
    moves = np.diff(level[kept], prepend=level[kept[0]])
    steps = _lone(moves, _STEEP * sizes[kept], clock[kept], periods, sample.step)
    mask = np.zeros(len(rest), dtype=bool)
    mask[seen[wild]] = True
    return replace(sample, wild=mask, steps=tuple(seen[kept[steps]].tolist()), turns=())


def with_marked_rows(sample: Sample) -> Sample:
    """Take back the rows at which a regressor leaps, since it may be what explains them."""
    leaps = np.abs(np.diff(np.nan_to_num(sample.columns), axis=0))
    marked = np.r_[False, (leaps > _WILD * np.quantile(leaps, 0.8, axis=0)).any(axis=1)]
    steps = tuple(row for row in sample.steps if not marked[row])
    return replace(sample, wild=sample.wild & ~marked & ~np.roll(marked, -1), steps=steps)


def without_period(sample: Sample, period: float) -> Array:
    """The values less the median change at each phase, which no shift or outlier disturbs."""
    values = sample.values
    if not period or period % 1 or sample.step != 1 or len(values) < 3 * period:
        return values
    seen, count = np.flatnonzero(~np.isnan(values)), int(period)
    if np.ptp(np.diff(sample.clock)):
        return values
    changes = np.diff(np.interp(np.arange(len(values)), seen, values[seen]), prepend=np.nan)
    table = np.pad(changes, (0, -len(values) % count), constant_values=np.nan).reshape(-1, count)
    table.sort(axis=0)
    known = np.count_nonzero(~np.isnan(table), axis=0)
    usual = (table[known // 2, range(count)] + table[(known - 1) // 2, range(count)]) / 2
    return values - np.resize((usual - usual.mean()).cumsum(), len(values))


def _lone(
    values: Array, limits: Array, clock: Array, periods: Sequence[float], step: float
) -> Array:
    """Which values pass their limits, and are not one of three alike in successive periods?"""
    lone = np.abs(values) > limits
    rows = np.flatnonzero(lone)
    for period in periods if len(rows) else ():
        times = clock[rows] + period * np.array([[-2], [-1], [1], [2]])
        # A period that is not whole falls between two rows.
        slack = np.array([-0.49, 0.49])[:, None, None] * step * (1 if period % step == 0 else 2)
        at = np.searchsorted(clock, times + slack - step / 2).clip(0, len(clock) - 1)
        if period % step == 0:
            at = at[1:]
        with np.errstate(over="ignore"):
            shares = values[at] / values[rows]
        alike = ((shares > 0.4) & (shares < 4) & (np.abs(clock[at] - times) < step)).any(axis=0)
        inside = (times > clock[0]) & (times <= clock[-1])
        recurs = (alike[:-1] & alike[1:]).any(axis=0) | ((inside.sum(axis=0) == 1) & alike.any(0))
        lone[rows[recurs]] = False
    return lone
