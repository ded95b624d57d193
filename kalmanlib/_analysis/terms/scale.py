"""The scale s_t: a product of step functions, of the time and of the phase of a season."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from kalmanlib._estimation.scales import median_scale
from kalmanlib._input.checks import Array

# The least scale, relative to the largest. Quieter rows would cost the filter its digits.
LEAST_SCALE = 0.01
# Below this scale a phase is idle.
_IDLE = 0.1
# A step is proposed between two segments of at least this many observations, whose standard
# deviations differ by at least this factor. A smaller step would seldom change a finding.
_LEAST_SEGMENT, _LEAST_RATIO = 12, 1.6
_BRIEF = 4 * _LEAST_SEGMENT
# The variance of the absolute value of a normal variable, over its squared mean.
_NORMAL_DISPERSION = math.pi / 2 - 1


class Steps(NamedTuple):
    """A step function of the time, or of the time modulo `period`."""

    period: float | None
    edges: tuple[float, ...]
    """Where each step after the first begins."""
    factors: tuple[float, ...]
    follows_level: bool = False
    """Are the factors the mean levels at each phase? Then all its steps count as one."""

    def at(self, times: Array) -> Array:
        """Its values."""
        keys = keys_of(times, self.period)
        return np.take(self.factors, np.searchsorted(self.edges, keys, "right"))


class Scale(NamedTuple):
    """The relative size of all disturbances. Its largest value is at most 1."""

    functions: tuple[Steps, ...] = ()

    @property
    def step_count(self) -> int:
        """The number of steps in all its functions."""
        return sum(1 if each.follows_level else len(each.edges) for each in self.functions)

    @property
    def has_idle_phases(self) -> bool:
        """Is there a phase of a season without any noise, such as the night?"""
        return any(min(each.factors) < _IDLE for each in self.without(None).functions)

    def has_brief_step(self, times: Array) -> bool:
        """Is the scale raised for a stretch so short that one event could be the cause?"""
        for _, edges, factors, _ in self.only(None).functions:
            lengths = np.diff([0, *np.searchsorted(times, edges), len(times)])
            return bool(((lengths < _BRIEF) & (np.array(factors) > min(factors))).any())
        return False

    def at(self, times: Array) -> Array:
        """Its values."""
        values = np.ones(len(times))
        for function in self.functions:
            values *= function.at(times)
        return np.maximum(values, LEAST_SCALE)

    def only(self, period: float | None) -> "Scale":
        """The function of this period, or of the time, alone."""
        return Scale(tuple(each for each in self.functions if each.period == period))

    def without(self, period: float | None) -> "Scale":
        """All other functions."""
        return Scale(tuple(each for each in self.functions if each.period != period))


def keys_of(times: Array, period: float | None) -> Array:
    """The times, or their phases within a period."""
    return times if period is None else times % period


def propose_level_steps(
    times: Array, observed: Array, period: float, step: float, least: float
) -> Steps | None:
    """A scale that is proportional to the mean at each phase, if the series idles at some phases.

    It is at least the share `least` of its root mean square.
    """
    if period % step:
        return None
    phases = round(period / step)
    phase = np.rint(times / step).astype(int) % phases
    counts = np.bincount(phase, minlength=phases)
    means = np.bincount(phase, np.abs(observed), phases) / np.maximum(counts, 1)
    if not means[counts > 0].min() < _IDLE * means.max():
        return None
    means = np.maximum(means, least * math.sqrt(np.mean(means**2)))
    edges = step * (np.arange(1, phases) - 0.5)
    return Steps(period, tuple(edges.tolist()), tuple((means / means.max()).tolist()), True)


def propose_steps(times: Array, sizes: Array, period: float | None, penalty: float) -> Steps | None:
    """A step function for the `sizes` of some innovations, by binary segmentation.

    The sizes are absolute values, and must be positive. Each step gains at least `penalty`.
    """
    keys = keys_of(times, period)
    order = np.argsort(keys, kind="stable")
    keys, sizes = keys[order], sizes[order]
    if len(sizes) < 2 * _LEAST_SEGMENT:
        return None
    sizes = np.maximum(sizes, LEAST_SCALE**2 * sizes.mean())
    may_cut = np.diff(keys, prepend=keys[0]) > 0
    cuts = _segment(np.r_[0, sizes.cumsum()], may_cut, penalty * _dispersion(sizes))
    # An early cut may part two segments that later cuts have made alike.
    while cuts:
        factors = np.sqrt([np.mean(part**2) for part in np.split(sizes, cuts)])
        log_ratios = np.abs(np.diff(np.log(factors)))
        if log_ratios.min() >= math.log(_LEAST_RATIO):
            factors /= factors.max()
            return Steps(period, tuple(keys[cuts].tolist()), tuple(factors.tolist()))
        del cuts[log_ratios.argmin()]
    return None


def _dispersion(sizes: Array) -> float:
    """The long-run variance of the sizes over their squared mean, and at least the normal one.

    Heavy tails and brief clusters raise it. A few steps do not, since it comes from the median
    change between the means of successive blocks.
    """
    blocks = sizes[: len(sizes) // _LEAST_SEGMENT * _LEAST_SEGMENT].reshape(-1, _LEAST_SEGMENT)
    changes = np.diff(np.log(blocks.mean(axis=1)))
    return max(_LEAST_SEGMENT * median_scale(changes) ** 2 / 2, _NORMAL_DISPERSION)


def _segment(sums: Array, may_cut: Array, penalty: float) -> list[int]:
    """The first position of each segment after the first, from the cumulative `sums` of sizes."""
    cuts, pending = [], [(0, len(may_cut))]
    while pending:
        start, stop = pending.pop()
        # A noisy stretch in the middle shows best in a half that holds only one of its ends.
        quarters = np.linspace(start, stop, 5).astype(int).tolist()
        spans = [(start, stop), *zip(quarters, quarters[2:], strict=False)]
        gain, cut = max(_best_cut(sums, may_cut, *span) for span in spans)
        if gain > penalty:
            cuts.append(cut)
            pending += itertools.pairwise([start, cut, stop])
    return sorted(cuts)


def _best_cut(sums: Array, may_cut: Array, start: int, stop: int) -> tuple[float, int]:
    """The largest quasi-likelihood ratio for a change of the mean size, and its position."""
    cuts = np.arange(start + _LEAST_SEGMENT, stop - _LEAST_SEGMENT + 1)
    if not len(cuts := cuts[may_cut[cuts]]):
        return 0.0, start

    def cost(first: Array | int, last: Array | int) -> Array:
        return (last - first) * np.log((sums[last] - sums[first]) / (last - first))

    gains = 2 * (cost(start, stop) - cost(start, cuts) - cost(cuts, stop))
    return float(gains.max()), int(cuts[gains.argmax()])
