"""A pulse that decays, which the filter would take for a string of shifts or outliers."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from kalmanlib._analysis.regression import Sample
from kalmanlib._input.checks import Array

_BEFORE, _AFTER, _MAX_TRIED = 40, 100, 12
_DECAYS = (0.4, 0.55, 0.67, 0.76, 0.83, 0.88, 0.92, 0.95)
# A pulse shows above the noise for this many rows, and falls to this share within the data.
_LEAST_ROWS, _FADED = 3, 0.15


class Pulse(NamedTuple):
    """It adds `size` at `row`, and at each later row `decay` times as much."""

    row: int
    size: float
    decay: float
    error: float
    last: int
    """The last row at which it is above the noise."""
    probability: float

    @property
    def faded(self) -> int:
        """The row by which it has no part in other events."""
        return 2 * self.last - self.row

    def at(self, rows: Array) -> Array:
        """What it adds to these rows."""
        age = rows - self.row
        return (age >= 0) * self.size * self.decay ** age.clip(0, 500)


def find_pulses(sample: Sample, known: tuple[Pulse, ...]) -> list[Pulse]:
    """Further ones that explain the rows around an event better than the events do, by BIC."""
    seen = np.flatnonzero(~np.isnan(sample.values))
    values, wild = sample.values[seen], sample.wild[seen]
    is_event = wild | np.isin(seen, [*sample.steps, *sample.turns])
    changes = np.diff(values, prepend=values[0])
    starts = np.flatnonzero(is_event[:-_LEAST_ROWS])
    starts = starts[starts >= _LEAST_ROWS]
    # The next rows keep a part of the rise.
    shares = [(values[starts + k] - values[starts - 1]) * np.sign(changes[starts]) for k in (1, 2)]
    starts = starts[np.minimum(*shares) > 0.1 * np.abs(changes[starts])]
    found: list[Pulse] = []
    for row in seen[starts[np.argsort(-np.abs(changes[starts]))[:_MAX_TRIED]]].tolist():
        others = [*known, *found]
        if any(each.row - _LEAST_ROWS <= row <= each.faded for each in others):
            continue
        if (pulse := _tried(sample, row)) and not any(row < o.row <= pulse.last for o in others):
            found.append(pulse)
            sample = replace(sample, values=sample.values - pulse.at(np.arange(len(sample.values))))
    return found


def _tried(whole: Sample, row: int) -> Pulse | None:
    first = max(row - _BEFORE, 0)
    part = slice(first, row + _AFTER)
    values, row = whole.values[part], row - first
    if np.count_nonzero(~np.isnan(values[:row])) < _LEAST_ROWS:
        return None
    ages = np.arange(len(values)) - row
    steps, turns = (np.array(rows, int) - first for rows in (whole.steps, whole.turns))

    def sample(reach: float, columns: Array) -> Sample:
        """With the events from the pulse's row to so many rows later left to the columns."""
        free = (ages < 0) | (ages > reach)
        own = [
            tuple(k for k in rows.tolist() if 0 < k < len(free) and free[k])
            for rows in (steps, turns)
        ]
        near = replace(whole, values=values, clock=whole.clock[part], columns=columns, memory=1)
        return replace(near, wild=whole.wild[part] & free, steps=own[0], turns=own[1])

    def rated(each: Sample) -> tuple[float, Sample]:
        # A wild row gets a coefficient, so that all candidates explain the same rows.
        marks = np.flatnonzero(each.wild)
        columns = np.hstack([each.columns, ages[:, None] + row == marks])
        each = replace(each, columns=columns, wild=np.zeros(len(ages), bool))
        count = columns.shape[1] + len(each.steps) + len(each.turns)
        if count > len(each.kept) / 3:
            return -math.inf, each
        return each.solve().score - count * math.log(len(ages)), each

    def pulse(decay: float) -> tuple[float, Sample, float]:
        shape = (ages >= 0) * decay ** ages.clip(0)
        return *rated(sample(-3 / math.log(decay), shape[:, None])), decay

    # The series must come back to its earlier course within the data.
    seen = np.flatnonzero(~np.isnan(values))
    course = values[seen] - whole.trend * np.median(np.diff(values[seen[seen < row]])) * (
        seen - row
    )
    off = course[seen >= row] - np.median(course[seen < row][-5:])
    left = ndimage.median_filter(off / (off[0] or 1), 3)
    if not (left < 2 * _FADED).any() or left[:_LEAST_ROWS].max() > 1.3:
        return None
    usual = np.median(np.abs(np.diff(course)))
    if off[1:_LEAST_ROWS].mean() * np.sign(off[0]) < 1.5 * usual:
        return None
    events = rated(sample(-1, np.zeros((len(ages), 0))))[0]
    decays = [decay for decay in _DECAYS if decay ** ages[-1] < _FADED]
    if not decays:
        return None
    best = max(map(pulse, decays[1::2] or decays), key=lambda each: each[0])
    if best[0] < events - 4 * math.log(len(ages)) - len(ages) / 2:
        return None
    for share in (0.7, 0.85, 0.93):
        nearby = [1 - (1 - best[2]) * factor for factor in (share, 1 / share)]
        best = max(best, *map(pulse, np.clip(nearby, 0.3, decays[-1])), key=lambda each: each[0])
    score, fitted, decay = best
    if not (gain := score - events - math.log(len(ages)) / 2) > 0:
        return None
    solution = fitted.solve()
    size, noise = solution.coefficients[0], np.diff(solution.residual).std() / 2**0.5
    lasts = math.log(max(abs(size) / (2 * max(noise, whole.floor)), 1)) / -math.log(decay)
    # An autoregression can make up for a wrong shape, so the rows must also show it plainly.
    early = seen[seen >= row][: max(_LEAST_ROWS, round(-1 / math.log(decay)))] - row
    shown = np.median(off[: len(early)] / (size * decay**early))
    if lasts < _LEAST_ROWS - 1 or abs(size) < 3 * solution.errors[0] or not 0.5 < shown < 2:
        return None
    last = min(int(lasts), int(math.log(0.01) / math.log(decay)), ages[-1])
    chance = 1 / (1 + math.exp(-gain))
    at = first + row
    return Pulse(at, float(size), float(decay), float(solution.errors[0]), at + int(last), chance)
