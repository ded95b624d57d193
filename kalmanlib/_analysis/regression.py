"""Generalised least squares for seasons and regressors, against a `Background`.

A season is a sum of harmonics. They are applied by a Fourier transform over the phases and solved
for by conjugate gradients, so a season of thousands of rows costs little more than one of four.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft

from kalmanlib._analysis.background import (
    Background,
    angles_of,
    best_background,
    cosines,
    from_cosines,
)
from kalmanlib._input.checks import Array

_FINE_PHASES, _MAX_ITERATIONS = 2**13, 40
# Further steps are taken out of the series at their plain size.
_MAX_STEP_CELLS, _MAX_STEPS = 300_000, 30


class Waves(NamedTuple):
    """Some harmonics of a period, over the times from `start` up to `stop`."""

    period: float
    orders: Array
    phases: int
    start: float = -math.inf
    stop: float = math.inf

    @property
    def size(self) -> int:
        """The number of coefficients: two for each harmonic, but one for a mere change of sign."""
        return 2 * len(self.orders) - int(2 * self.orders[-1] == self.phases)

    def holds(self, clock: Array) -> Array:
        """Which times are in its stretch?"""
        return (clock >= self.start) & (clock < self.stop)

    def phase(self, clock: Array) -> Array:
        """The nearest phase of each time."""
        return np.rint(clock * (self.phases / self.period)).astype(np.int64) % self.phases

    def shape(self, amplitudes: Array) -> Array:
        """The season at each phase, from the complex amplitudes of its harmonics."""
        spectrum = np.zeros(self.phases, dtype=complex)
        spectrum[self.orders] = amplitudes
        return fft.ifft(spectrum, norm="forward").real


def waves_of(period: float, orders: Array, is_whole: bool) -> Waves:
    """A whole period has a phase for each row; any other has a fine grid of them."""
    fine = max(_FINE_PHASES, 2 ** math.ceil(math.log2(16 * orders[-1])))
    return Waves(period, orders, int(period) if is_whole else fine)


class Solution(NamedTuple):
    """The estimates. `score` is the log-likelihood less the background's penalty."""

    score: float
    background: Background
    amplitudes: list[Array]
    coefficients: Array
    errors: Array
    residual: Array
    """At the rows that were kept."""


@dataclass(frozen=True, eq=False)
class Sample:
    """A series with its regressors, the rows to leave out, and the rows at which it breaks."""

    values: Array
    clock: Array
    step: float
    """The usual time between rows."""
    columns: Array
    floor: float
    wild: Array
    steps: tuple[int, ...] = ()
    turns: tuple[int, ...] = ()
    trend: bool = True
    memory: int = 2
    curved: bool = False
    """Is the slope free at both ends? If not, a smooth curve's ends would pass for a season."""

    @cached_property
    def kept(self) -> Array:
        """The rows that count."""
        return np.flatnonzero(~np.isnan(self.values) & ~self.wild)

    @cached_property
    def _transformed(self) -> tuple[Array, Array]:
        """The `cosines` of the values, and of the regressors, drift, steps and turns."""
        values, clock = self.values[self.kept], self.clock[self.kept]
        most = min(_MAX_STEPS, _MAX_STEP_CELLS // len(values), len(values) // 4)
        steps = np.unique(np.searchsorted(self.kept, self.steps))
        steps = steps[(steps > 0) & (steps < len(values))]
        steps = steps[np.argsort(-np.abs(values[steps] - values[steps - 1]))]
        if len(rest := steps[most:]):
            values = (
                values - np.bincount(rest, values[rest] - values[rest - 1], len(values)).cumsum()
            )
        bends = self.clock[[row - 1 for row in self.turns[:most] if self.trend]]
        powers = np.arange(1, 1 + self.trend * (1 + self.curved))
        parts = [self.columns[self.kept], (clock - clock.mean())[:, None] ** powers]
        parts += [np.arange(len(values))[:, None] >= steps[:most]]
        parts += [np.maximum(clock[:, None] - bends, 0)]
        design = np.hstack(parts)
        return cosines(values), cosines(design) if design.size else design[1:]

    def solve(
        self, seasons: Sequence[Waves] = (), start: Background | None = None, polish: bool = False
    ) -> Solution:
        """Alternate between the coefficients and the background; once, given a good `start`."""
        terms, design = self._transformed
        angles, harmonics = angles_of(len(self.kept)), _Harmonics(seasons, self.clock[self.kept])
        amplitudes = np.zeros(len(harmonics.angles), dtype=complex)
        background = start or Background(1.0, 0.1)
        for last in [True] if start else [False, False, True][not seasons :]:
            weights = background.spectrum(angles) ** -0.5
            white = design * weights[:, None]
            inverse = _inverse(white.T @ white)
            rest = terms
            if seasons:
                spread = background.spectrum(np.minimum(harmonics.angles * self.step, math.pi))
                amplitudes = harmonics.solve(terms, weights, white, inverse, spread, amplitudes)
                rest = terms - cosines(harmonics.values(amplitudes))
            coefficients = inverse @ (white.T @ (rest * weights))
            rest = rest - design @ coefficients
            background, score = best_background(
                rest, self.floor, slope=self.trend, memory=self.memory, polish=polish and last
            )
        count = self.columns.shape[1]
        errors = np.sqrt(inverse.diagonal()[:count] * np.mean((rest * weights) ** 2))
        each = harmonics.split(amplitudes)
        return Solution(score, background, each, coefficients[:count], errors, from_cosines(rest))


def _inverse(information: Array) -> Array:
    """A trace of a ridge gives 0 to a regressor that the kept rows do not show."""
    sizes = np.sqrt(information.diagonal())
    scales = np.outer(*[np.where(sizes > 0, sizes, math.inf)] * 2)
    return np.linalg.inv(information / scales + 1e-11 * np.eye(len(sizes))) / scales


class _Harmonics:
    """All seasons' harmonics at some times, as a linear map of their amplitudes."""

    def __init__(self, seasons: Sequence[Waves], clock: Array) -> None:
        self._seasons, self._count = seasons, len(clock)
        self._rows = [slice(*np.searchsorted(clock, [each.start, each.stop])) for each in seasons]
        self._phases = [each.phase(clock[at]) for each, at in zip(seasons, self._rows, strict=True)]
        sizes = [len(each.orders) for each in seasons]
        self._ends = list(itertools.pairwise(itertools.accumulate(sizes, initial=0)))
        self.angles = np.concatenate([[], *(2 * math.pi * s.orders / s.period for s in seasons)])
        self._lengths = np.repeat([max(len(phases), 1) for phases in self._phases], sizes)

    def split(self, amplitudes: Array) -> list[Array]:
        return [amplitudes[first:last] for first, last in self._ends]

    def values(self, amplitudes: Array) -> Array:
        total = np.zeros(self._count)
        for k, own in enumerate(self.split(amplitudes)):
            total[self._rows[k]] += self._seasons[k].shape(own)[self._phases[k]]
        return total

    def _adjoint(self, values: Array) -> Array:
        parts = zip(self._seasons, self._rows, self._phases, strict=True)
        return np.concatenate(
            [fft.rfft(np.bincount(at, values[rows], s.phases))[s.orders] for s, rows, at in parts]
        )

    def solve(
        self,
        terms: Array,
        weights: Array,
        white: Array,
        inverse: Array,
        spread: Array,
        first: Array,
    ) -> Array:
        """Minimise the weighted squares that the regressors `white` leave, starting at `first`."""

        def whitened(raw: Array) -> Array:
            raw = raw * weights
            return raw - white @ (inverse @ (raw @ white))

        # Over whole periods the harmonics are orthogonal, and this step would be exact.
        variances = 2 * spread / self._lengths
        amplitudes, direction, before = first, 0 * first, 1.0
        rest = whitened(terms - cosines(self.values(first)))
        for _ in range(_MAX_ITERATIONS):
            gradient = self._adjoint(from_cosines(rest * weights))
            gain = np.vdot(gradient, variances * gradient).real
            if gain <= 0.01 * (rest @ rest) / len(rest) + 1e-20:
                break
            direction, before = variances * gradient + gain / before * direction, gain
            moved = whitened(cosines(self.values(direction)))
            length = gain / (moved @ moved)
            amplitudes, rest = amplitudes + length * direction, rest - length * moved
        return amplitudes
