"""Linearise a function g from its values at a centre x and at n pairs x + s[j], x - s[j].

Both filters take the slope A for which A s[j] = (g(x + s[j]) - g(x - s[j])) / 2. With short
steps s[j] along the axes, that is the extended filter's Jacobian by central differences.

With the sigma points s[j] = r L[:, j], where L L' = P and r^2 = alpha^2 (n + kappa), it is the
weighted regression of g on x, known as statistical linearisation. With the halved second
differences b[j] = (g(x + s[j]) + g(x - s[j])) / 2 - g(x), the unscented transform has the mean
g(x) + u and the covariance A P A' + W, where

    u = sum b[j] / r^2,    W = sum b[j] b[j]' / r^2 + (beta - alpha^2) u u'.

So it is the affine function through that mean with slope A, with W added to the noise covariance.
"""

import math
from typing import NamedTuple

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine.primitives import assign, dot
from kalmanlib._nonlinear.models.angles import whole_turns
from kalmanlib._runtime.inlining import inline
from kalmanlib._statespace.matrices import TINY_VARIANCE

# Relative to the numbers that were subtracted, a difference below this is rounding error.
_ROUNDING = 1e-15
# No step is shorter than this share of the centre, or rounding would swamp the slope.
_MIN_RELATIVE_STEP = 1e-9
# A variable with less than this share of its variance left, given the earlier ones, has none.
_DEGENERATE_SHARE = 1e-10
# No point is more turns than this from the centre. Beyond half, it would seem on the other side.
MAX_TURNS = 0.45
# A central difference spans this share of a standard deviation, so that units do not matter.
_STEP_SHARE = 1e-3
# Under a vague prior it spans that share of the state's size instead, but at least this many
# standard deviations, since a state near 0 says nothing of the function's scale.
_MIN_STEP_SHARE = 1e-5
# For a state without variance, it spans this share of the state's size, or of 1 if that is 0.
_KNOWN_STATE_STEP = 1e-4


class SigmaPoints(NamedTuple):
    """The 2n + 1 states at which a function is evaluated.

    A pair of weight 0 is a central difference along an axis. The extended filter has only those.
    """

    points: Array  # (2n + 1, n): x, then each x + s[j], then each x - s[j]
    steps: Array  # (n, n): the s[j]; upper triangular
    weights: Array  # (n,): of each pair, 1 / r^2 or 0
    turns: Array  # (n,): a full turn for each state that is an angle, and otherwise 0
    spread: float  # r, in standard deviations; 0 for the extended filter
    mean_shift_weight: float  # beta - alpha^2, the weight of u u' in W


class Linearisation(NamedTuple):
    """An equation g(x) + noise, approximated by slope x + offset + noise of covariance `cov`."""

    slope: Array  # (k, n): A
    offset: Array  # (k,)
    cov: Array  # (k, k): that of the model's noise, plus W
    mean: Array  # (k,): the approximation at the centre, g(x) + u
    values: Array  # (2n + 1, k): g at the points; at the centre alone if the Jacobian is given
    second_differences: Array  # (n, k): the b[j]
    mean_shift: Array  # (k,): u
    noise: Array  # (T or 1, k, k): the model's noise covariance
    turns: Array  # (k,): a full turn for each output that is an angle, and otherwise 0
    has_jacobian: bool  # the model's own Jacobian fills in `slope`, so no pairs are needed


@inline
def place_points(sigma: SigmaPoints, cov: Array) -> None:
    """Put the pairs around the centre. `cov` may be singular or slightly indefinite."""
    n, centre, steps = len(cov), sigma.points[0], sigma.steps
    for j in range(n):
        sigma.weights[j] = 0.0
        for i in range(n):
            steps[j, i] = 0.0
    if sigma.spread > 0:
        _cholesky(sigma, cov)
    for j in range(n):
        factor = sigma.spread
        for i in range(j, n):
            if sigma.turns[i] > 0 and factor * abs(steps[j, i]) > MAX_TURNS * sigma.turns[i]:
                factor = MAX_TURNS * sigma.turns[i] / abs(steps[j, i])
        if sigma.weights[j] == 0:
            # A rule may move the state even where it has no variance, so that needs a slope too.
            factor = 1.0
            steps[j, j] = _difference_step(centre[j], cov[j, j])
        for i in range(n):
            sigma.points[1 + j, i] = centre[i] + factor * steps[j, i]
            steps[j, i] = sigma.points[1 + j, i] - centre[i]  # the step as it was rounded
            sigma.points[1 + n + j, i] = centre[i] - steps[j, i]


@inline
def _cholesky(sigma: SigmaPoints, cov: Array) -> None:
    """Put L' in `steps` and 1 / r^2 in `weights`, except for directions without variance."""
    root = sigma.steps
    for j in range(len(cov)):
        for i in range(j, len(cov)):
            # Of variables i and j, given those before j.
            covariance, variance = cov[i, j], cov[i, i]
            for k in range(j):
                covariance -= root[k, i] * root[k, j]
                variance -= root[k, i] * root[k, i]
            if i == j:
                min_sd = _MIN_RELATIVE_STEP * sigma.points[0, j] / sigma.spread
                if not variance > max(
                    _DEGENERATE_SHARE * cov[j, j], min_sd * min_sd, TINY_VARIANCE
                ):
                    break
                root[j, j] = np.sqrt(variance)
                sigma.weights[j] = 1 / (sigma.spread * sigma.spread)
            else:
                # Rounding must not make a correlation exceed 1.
                sd = np.sqrt(max(variance, 0.0))
                root[j, i] = min(max(covariance / root[j, j], -sd), sd)


@inline
def _difference_step(x: float, variance: float) -> float:
    """The step of a central difference in a state with this value and variance."""
    size = abs(x)
    if not variance > max(TINY_VARIANCE, (_ROUNDING * size) * (_ROUNDING * size)):
        return _KNOWN_STATE_STEP * size if size > TINY_VARIANCE else _KNOWN_STATE_STEP
    sd = np.sqrt(variance)
    return max(_STEP_SHARE * min(size, sd), _MIN_STEP_SHARE * sd, _MIN_RELATIVE_STEP * size)


@inline
def linearise(g: Linearisation, sigma: SigmaPoints, time: int) -> bool:
    """Fill in `g` from its `values`, for the step after `time`. Returns whether all is finite."""
    assign(g.cov, g.noise[min(time, len(g.noise) - 1)])
    for i in range(len(g.mean)):
        g.mean[i] = g.values[0, i]
        if not g.has_jacobian:
            _take_differences(g, sigma, i)
    if sigma.spread > 0:
        _add_unscented_moments(g, sigma)
    for i in range(len(g.mean)):
        g.mean[i] -= whole_turns(g.mean[i], g.turns[i])
        g.offset[i] = g.mean[i] - dot(g.slope[i], sigma.points[0])
        if not (math.isfinite(g.offset[i]) and math.isfinite(g.cov[i, i])):
            return False
    return True


@inline
def _take_differences(g: Linearisation, sigma: SigmaPoints, i: int) -> None:
    """Row i of the slope, by back substitution, and the second differences of output i."""
    n, slope, at_centre = len(sigma.steps), g.slope[i], g.values[0, i]
    magnitude = abs(at_centre)  # of the terms that make up the output, which sets its rounding
    for j in range(n - 1, -1, -1):
        forward = g.values[1 + j, i] - at_centre
        backward = g.values[1 + n + j, i] - at_centre
        forward -= whole_turns(forward, g.turns[i])
        backward -= whole_turns(backward, g.turns[i])
        if sigma.spread > 0 and sigma.weights[j] == 0 and not math.isfinite(forward - backward):
            forward = backward = 0.0  # These are no sigma points, so g need not exist there.
        change = (forward - backward) / 2
        for later in range(j + 1, n):
            change -= slope[later] * sigma.steps[j, later]
        if abs(change) < _ROUNDING * max(magnitude, abs(forward)):
            change = 0.0  # A state that the function ignores must not seem to be observed.
        slope[j] = change / sigma.steps[j, j]
        g.second_differences[j, i] = (forward + backward) / 2
        magnitude += abs(slope[j]) * (abs(sigma.points[0, j]) + sigma.steps[j, j])
    # An exact sensor must stay exact, if it is linear.
    for j in range(n):
        if abs(g.second_differences[j, i]) < _ROUNDING * magnitude:
            g.second_differences[j, i] = 0.0


@inline
def _add_unscented_moments(g: Linearisation, sigma: SigmaPoints) -> None:
    """Add u to the mean, and W to the covariance."""
    b, u = g.second_differences, g.mean_shift
    for i in range(len(u)):
        u[i] = 0.0
        for j in range(len(b)):
            u[i] += sigma.weights[j] * b[j, i]
        g.mean[i] += u[i]
        for other in range(i + 1):
            residual_cov = sigma.mean_shift_weight * u[i] * u[other]
            for j in range(len(b)):
                residual_cov += sigma.weights[j] * b[j, i] * b[j, other]
            g.cov[i, other] = g.cov[other, i] = g.cov[i, other] + residual_cov
