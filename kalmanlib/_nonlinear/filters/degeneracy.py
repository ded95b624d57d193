"""Three tests of whether particles still represent the filtering distribution.

docs/methods/nonlinear.md states them. They only read the particles, and draw no
random numbers. Each warns once. Their attributes are saved with a stream, so keep the names.
"""

import copy
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmanlib._errors import DegeneracyWarning, warn
from kalmanlib._input.checks import Array
from kalmanlib._nonlinear.blocks import BLOCK, ParticleBlocks
from kalmanlib._nonlinear.filters.resampling import Indices
from kalmanlib._runtime.jit import kernel

# The tests look at this many evenly spaced particles, which gives a variance to about 6%.
_SAMPLE_SIZE = 512

# A mean of fewer independent draws than this is typically off by over a third of an sd.
MIN_ANCESTORS = 10
# The state noise has made those ancestors' descendants distinct again once it accounts for this
# share of the variance. A larger share would also flag filters that recover from a vague prior.
_RENEWED_SHARE = 0.1
# It has this many steps to do so, and one for each state, since it may reach a lag only late.
_RENEWAL_STEPS = 10
# A state is continuous if more than this share of its values has been distinct at some time.
_DISTINCT_SHARE = 0.5
# Beyond 65,536 particles several ancestors share a label. Once only ten families are left, it is
# unlikely that two of those do.
_LABEL = np.uint16
Labels = NDArray[np.uint16]

# Whatever the distribution, at most one observation in nine is this far from its mean, in sd.
_MISS_DISTANCE = 3.0
# Even with 20% of outliers, misses get this far ahead of hits in under one in a million tries.
_MAX_EXCESS_MISSES = 10
# While predictions hit, only one in this many is examined, which saves most of the time.
_CHECK_EVERY = 10

# The weights have collapsed if the effective sample size is below 2, and below 1% of N. So the
# test is off up to 100 particles, where healthy runs also have such steps.
_COLLAPSED_ESS, _COLLAPSED_ESS_SHARE = 2, 0.01
# Each gross outlier does that to a Gaussian density, so it must happen more often than they do.
_MIN_COLLAPSES, _COLLAPSED_TIMES_SHARE = 5, 0.25


def sample_of(count: int) -> slice:
    """The particles that the tests look at, out of `count`."""
    return slice(None, None, max(1, count // _SAMPLE_SIZE))


class DegeneracyTest:
    """A test that follows a particle filter through time."""

    has_warned = False

    def problem(self) -> str | None:
        """The text of the warning, if the test fails."""
        raise NotImplementedError

    def warn_once(self) -> None:
        """Warn if the test fails, unless it has done so before."""
        if not self.has_warned and (problem := self.problem()):
            self.has_warned = True
            warn(problem, DegeneracyWarning)

    def saved(self) -> dict[str, Any]:
        """Copies of the attributes, except scratch space, whose names start with an underscore."""
        return {name: copy.copy(value) for name, value in vars(self).items() if name[0] != "_"}

    def restore(self, saved: dict[str, Any]) -> None:
        """Go on from `saved`, whose arrays may be read-only."""
        for name, value in saved.items():
            setattr(
                self, name, np.array(value) if isinstance(value, np.ndarray) else copy.copy(value)
            )


class WeightCollapseTest(DegeneracyTest):
    """Does one particle keep taking nearly all the weight?"""

    def __init__(self, particles: int) -> None:
        self._collapsed_below = min(_COLLAPSED_ESS, _COLLAPSED_ESS_SHARE * particles)
        self.times = 0
        self.collapses = 0
        self.first_collapse: int | None = None

    def update(self, t: int, ess: float) -> None:
        """Take in the effective sample size at time t."""
        self.times += 1
        if ess < self._collapsed_below:
            self.collapses += 1
            if self.first_collapse is None:
                self.first_collapse = t

    def problem(self) -> str | None:
        if self.collapses < _MIN_COLLAPSES or self.collapses <= _COLLAPSED_TIMES_SHARE * self.times:
            return None
        return (
            f"one particle carried nearly all the weight at {self.collapses} of {self.times} "
            f"times, from t = {self.first_collapse} on: the particles have lost the state. Use "
            "more particles, or a robust density if there are outliers"
        )


class ImpoverishmentTest(DegeneracyTest):
    """Does resampling remove distinct particles faster than the state noise creates them?

    Each particle carries the label of its ancestor at an earlier time, and a family is the
    particles with one label. Only state noise can make the members of a family differ.
    """

    def __init__(self, particles: Array) -> None:
        states, count = particles.shape
        self._step = sample_of(count).step
        self._next_labels = np.empty(count, _LABEL)
        self._family_sizes = np.zeros(min(count, np.iinfo(_LABEL).max + 1), np.int32)
        self.is_continuous = np.zeros(states, bool)
        self.has_failed = False
        self.least_variance = np.zeros(states)  # see `note_collapse`
        self._relabel(particles)

    def _relabel(self, particles: Array) -> None:
        """Make each of the present particles the ancestor of a new family."""
        self.labels = np.arange(particles.shape[1], dtype=np.uint32).astype(_LABEL)
        for i in np.flatnonzero(~self.is_continuous):
            values = particles[i, :: self._step]
            self.is_continuous[i] = len(np.unique(values)) > _DISTINCT_SHARE * len(values)
        # The time at which too few families were left, and each state's variance then.
        self.bottleneck_time: int | None = None
        self.bottleneck_variance = np.zeros(len(particles))
        self.awaits_renewal = self.is_continuous.copy()

    def update(self, t: int, particles: Array, ancestors: Indices, blocks: ParticleBlocks) -> None:
        """Take in the propagated `particles` (n, N) of time t, and the indices of their parents."""
        if self.has_failed:
            return
        blocks.share(_inherit, self.labels, ancestors, self._next_labels)
        self.labels, self._next_labels = self._next_labels, self.labels
        least_variance, self.least_variance = self.least_variance, np.zeros(len(particles))
        if self.bottleneck_time is None:
            if _effective_families(self.labels, self._step, self._family_sizes) >= MIN_ANCESTORS:
                return
            self.bottleneck_time = t
            one_family = np.zeros(len(self.labels), _LABEL)
            variance = _variance_within(particles, one_family, self._step, 1)
            self.bottleneck_variance = np.maximum(variance, least_variance)
        within = _variance_within(particles, self.labels, self._step, len(self._family_sizes))
        is_renewed = within > _RENEWED_SHARE * self.bottleneck_variance
        self.awaits_renewal &= ~is_renewed
        if not self.awaits_renewal.any():
            self._relabel(particles)
        elif t - self.bottleneck_time >= _RENEWAL_STEPS + len(particles):
            self.has_failed = True

    def note_collapse(self, particles: Array, y: Array, mean: Array, cov: Array) -> None:
        """Keep a lower bound on the exact variances, before resampling leaves almost one particle.

        Its descendants' variance would say nothing of the exact one. In a linear Gaussian model
        with independent noises, y divides no variance by more than 1 + the sum of the observed
        variables' signal-to-noise ratios. `mean` and `cov` are as in `PredictionTest.update`.
        """
        observed = ~np.isnan(y)
        signal = mean[sample_of(len(mean))].var(axis=0)[observed]
        noise = cov[sample_of(len(cov))].mean(axis=0).diagonal()[observed]
        if (noise > 0).all():
            variance = particles[:, :: self._step].var(axis=1)
            self.least_variance = variance / (1 + (signal / noise).sum())

    def problem(self) -> str | None:
        if not self.has_failed:
            return None
        names = ", ".join(f"state_{i + 1}" for i in np.flatnonzero(self.awaits_renewal))
        return (
            f"the particles have degenerated: by t = {self.bottleneck_time} they were copies of "
            f"effectively fewer than {MIN_ANCESTORS} ancestors, and there is too little noise "
            f"in {names} to make them distinct again, so the mean may be off by many sd whatever "
            "ess shows. Use more particles, a narrower prior, or resampling='systematic' with "
            "ess_threshold=0.5; or a filter that needs no state noise, such as Kalman or Unscented"
        )


@kernel
def _variance_within(particles: Array, labels: Labels, step: int, label_count: int) -> Array:
    """Each state's variance about its families' means, among every `step`-th particle.

    Welford's update makes it exactly 0 among copies.
    """
    sizes, means = np.empty(label_count), np.empty(label_count)
    variances = np.zeros(len(particles))
    sample = range(0, len(labels), step)
    for state in range(len(particles)):
        for i in sample:
            sizes[labels[i]] = means[labels[i]] = 0.0
        for i in sample:
            family, value = labels[i], particles[state, i]
            sizes[family] += 1
            deviation = value - means[family]
            means[family] += deviation / sizes[family]
            variances[state] += deviation * (value - means[family]) / len(sample)
    return variances


@kernel
def _inherit(first: int, last: int, labels: Labels, ancestors: Indices, out: Labels) -> None:
    """Give each particle of blocks first..last-1 its parent's label."""
    parents, children = ancestors[first * BLOCK : last * BLOCK], out[first * BLOCK :]
    for i in range(len(parents)):
        children[i] = labels[parents[i]]


@kernel
def _effective_families(labels: Labels, step: int, sizes: NDArray[np.int32]) -> float:
    """1 / sum of the families' squared shares, among every `step`-th label. `sizes` stays zero."""
    count = squares = 0
    for i in range(0, len(labels), step):
        squares += 2 * sizes[labels[i]] + 1  # (k + 1)^2 - k^2
        sizes[labels[i]] += 1
        count += 1
    for i in range(0, len(labels), step):
        sizes[labels[i]] = 0
    return count * count / squares


class PredictionTest(DegeneracyTest):
    """Does an observed variable keep falling far outside the particles' prediction of it?

    For each variable, a CUSUM counts misses less hits, and is never below 0. It gives all
    propagated particles one weight, which is approximate at a step that did not resample.
    """

    def __init__(self, obs_dim: int) -> None:
        self.excess_misses = [0] * obs_dim
        self.next_check = [0] * obs_dim
        self.earliest_check = 0
        self.failed_at: int | None = None

    def is_due(self, t: int) -> bool:
        """Whether `update` wants to see the prediction for time t."""
        return self.failed_at is None and t >= self.earliest_check

    def update(self, t: int, y: Array, mean: Array, cov: Array) -> None:
        """Compare y with its `mean` (N or 1, p) and `cov` (N or 1, p, p) in the particles."""
        means, covs = mean[sample_of(len(mean))], cov[sample_of(len(cov))]
        for j, value in enumerate(y.tolist()):
            if math.isnan(value) or t < self.next_check[j]:
                continue
            if _is_miss(value, means[:, j].copy(), covs[:, j, j].copy()):
                self.excess_misses[j] += 1
            else:
                self.excess_misses[j] = max(self.excess_misses[j] - 1, 0)
            if self.excess_misses[j] == 0:
                self.next_check[j] = t + _CHECK_EVERY
            elif self.excess_misses[j] >= _MAX_EXCESS_MISSES:
                self.failed_at = t
        self.earliest_check = min(self.next_check)

    def problem(self) -> str | None:
        if self.failed_at is None:
            return None
        variable = np.argmax(self.excess_misses) + 1
        return (
            f"up to t = {self.failed_at}, observed variable {variable} kept "
            f"falling over {_MISS_DISTANCE:g} sd from its prediction: the particles have lost the "
            "state, or the model does not describe the data. Use more particles, or a model with "
            "more state noise"
        )


@kernel
def _is_miss(y: float, means: Array, variances: Array) -> bool:
    """Whether y is far outside the equal mixture whose components have these moments."""
    center = between = within = 0.0
    for mean in means:
        center += mean / len(means)
    for mean in means:
        # Not `** 2`: Numba compiles that operator once, with the options of its first user, and the
        # densities' kernels need other options than this one.
        between += (mean - center) * (mean - center) / len(means)
    for variance in variances:
        within += variance / len(variances)
    return abs(y - center) > _MISS_DISTANCE * math.sqrt(between + within)
