"""The variational filter of Agamennoni, Nieto and Nebot (2011), for Student's t noise.

With s degrees of freedom, it seeks the noise covariance G = (s R + r r' + H P H') / (s + 1), where
the mean x and the covariance P are the Kalman correction with that G, and r = y - H x.

The term r r' of a large outlier would swamp the rest in rounding. So each iteration corrects with
A = (s R + H P H') / (s + 1), and adds r r' / (s + 1) by the formula of Sherman and Morrison.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from kalmanlib._input.checks import Array, check_field
from kalmanlib._linear.covariances import Covariances
from kalmanlib._linear.engine import steps
from kalmanlib._linear.engine.measures import distance, kept_share
from kalmanlib._linear.engine.primitives import assign, dot, matrix, multiply, scale, vector
from kalmanlib._linear.engine.tuning import tuning
from kalmanlib._linear.engine.workspace import SequentialUpdate, Step, lay_out_update
from kalmanlib._linear.rule import Rule
from kalmanlib._runtime.inlining import inline

# G has settled once A and r change by less than this share of the standard deviations in A.
_TOLERANCE = 1e-10
# The iteration is slow only where an observation is about to be taken for an outlier.
_MAX_ITERATIONS = 1000
# A longer innovation is shortened to this Mahalanobis norm, where the correction is practically 0.
_LONGEST_INNOVATION = 1e12
_FLAGGED_WEIGHT = 0.5


@inline
def _update_noise(
    step: Step, estimate: SequentialUpdate, df: float, noise_cov: Array, explained: Array
) -> bool:
    """From the `estimate`, set `noise_cov` to A and `explained` to e - r. Have they settled?"""
    has_settled = True
    for k in range(len(explained)):
        multiply(estimate.cov, step.observation[k], estimate.cross)
        for j in range(k, -1, -1):  # the variance first, since it is the scale of the others
            entry = (df * step.obs_cov[k, j] + dot(step.observation[j], estimate.cross)) / (df + 1)
            change = abs(entry - noise_cov[k, j])
            noise_cov[k, j] = entry
            has_settled &= change <= _TOLERANCE * np.sqrt(noise_cov[k, k] * noise_cov[j, j])
        signal_shift = dot(step.observation[k], estimate.shift)
        size = np.sqrt(noise_cov[k, k]) + abs(signal_shift)
        has_settled &= abs(signal_shift - explained[k]) <= _TOLERANCE * size
        explained[k] = signal_shift
    return has_settled


@inline
def _correct_with_noise(
    step: Step,
    estimate: SequentialUpdate,
    df: float,
    noise_cov: Array,
    explained: Array,
    innovation: Array,
    at: int,
) -> None:
    """Put the Kalman correction with G = A + r r' / (s + 1) in `estimate`.

    Let K, C and S be the gain, the corrected covariance and that of the innovation with A alone,
    and d = e - r. With f = s + 1 + r' S^-1 r, the correction is K d + (s + 1 - r' S^-1 d) K r / f,
    and the covariance C + K r r' K' / f. It works in `step.spare` from `at` on.
    """
    m, n = step.observation.shape
    lower, at = matrix(step.spare, at, m, m)
    residual, at = vector(step.spare, at, m)  # r
    whitened, at = vector(step.spare, at, m)
    explained_shift, at = vector(step.spare, at, n)  # K d
    for k in range(m):
        residual[k] = innovation[k] - explained[k]
    steps.decorrelate_noise(step, noise_cov, lower, estimate)
    steps.substitute_forward(lower, estimate.noise, residual, estimate.values)
    steps.condition_again(step, estimate)  # K r and C
    steps.substitute_forward(lower, estimate.noise, explained, whitened)
    steps.apply_gains(estimate, whitened, whitened, explained_shift)
    total = remainder = df + 1
    for k in range(m):
        if estimate.variances[k] > 0:
            total += estimate.residuals[k] * (estimate.residuals[k] / estimate.variances[k])
            remainder -= estimate.residuals[k] * (whitened[k] / estimate.variances[k])
    residual_shift = estimate.shift
    for i in range(n):
        for j in range(n):
            estimate.cov[i, j] += residual_shift[i] * residual_shift[j] / total
    for i in range(n):
        estimate.shift[i] = explained_shift[i] + remainder / total * residual_shift[i]


@tuning(effort=5)
class _EstimatedNoise(NamedTuple):
    df: float

    def correct(self, step: Step, index: int, fresh: bool) -> tuple[float, bool]:
        if self.df == math.inf:
            return 1.0, False
        m, n = step.observation.shape
        estimate, at = lay_out_update(step.spare, 0, m, n)
        noise_cov, at = matrix(step.spare, at, m, m)  # A, below the diagonal and on it
        explained, at = vector(step.spare, at, m)  # d = e - r
        innovation, at = vector(step.spare, at, m)

        # Start with G = R, which gives the classical correction.
        assign(innovation, step.innovation)
        assign(estimate.shift, step.update.shift)
        assign(estimate.cov, step.update.cov)
        assign(noise_cov, step.obs_cov)
        scale(explained, 0.0)
        length = distance(step.update)
        if length > _LONGEST_INNOVATION:
            scale(innovation, _LONGEST_INNOVATION / length)
            scale(estimate.shift, _LONGEST_INNOVATION / length)
        for iteration in range(_MAX_ITERATIONS):
            has_settled = _update_noise(step, estimate, self.df, noise_cov, explained)
            if has_settled and iteration > 0:
                break
            _correct_with_noise(step, estimate, self.df, noise_cov, explained, innovation, at)

        weight = kept_share(step, estimate.shift)
        assign(step.update.shift, estimate.shift)
        assign(step.update.cov, estimate.cov)
        return weight, weight < _FLAGGED_WEIGHT


@dataclass(frozen=True)
class VariationalT(Rule):
    """Agamennoni, Nieto and Nebot's filter, which estimates the noise covariance at each step.

    It is the variational approximation for observation noise with Student's t distribution, and a
    common baseline. An observation is flagged when less than half of its correction is kept.

    Parameters
    ----------
    df : float
        The degrees of freedom, s. Fewer are more robust, and infinity gives the Kalman filter.
    """

    df: float = 2.0
    _needs_obs_noise: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_field(self, "df", above=0, infinite=True)

    def _tuning(self, covariances: Covariances | None) -> _EstimatedNoise:
        return _EstimatedNoise(self.df)
