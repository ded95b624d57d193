"""Linearise a function g from its values at a centre x and at n pairs x + s[j], x - s[j].

Both filters take the slope A for which A s[j] = (g(x + s[j]) - g(x - s[j])) / 2. With short
steps s[j] along the axes, that is the extended filter's Jacobian by central differences.

With the sigma points s[j] = r L[:, j], where L L' = P and r^2 = alpha^2 (n + kappa), it is the
weighted regression of g on x, known as statistical linearisation. With the halved second
differences b[j] = (g(x + s[j]) + g(x - s[j])) / 2 - g(x), the unscented transform has the mean
g(x) + u and the covariance A P A' + W, where

    u = sum b[j] / r^2,    W = sum b[j] b[j]' / r^2 + (beta - alpha^2) u u'.

So it is the affine function through that mean with slope A, with W added to the noise covariance.

Where rounding would spoil these differences, `linearise` says so, and `widen` takes longer steps.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine.primitives import assign, dot
from kalmanlib._nonlinear.models.angles import whole_turns, wrapped
from kalmanlib._runtime.inlining import inline
from kalmanlib._statespace.differences import (
    DOUBLE_EPSILON,
    DifferenceSteps,
    Rounding,
    value_or_nan,
    widened_differences,
)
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

# The status of a linearisation's differences.
USUAL_STEPS, NEEDS_WIDENING, WIDENED = range(3)
# Steps are widened if rounding may add this share of an output's standard deviation,
_MAX_ROUNDING_SHARE = 1e-3
# and there is a warning if this share remains.
_WARNING_SHARE = 0.1
# In standard deviations, the widest central difference, and the widest spread that replaces a small
# one. The first is long, so that a function that is linear but coarse gets an accurate slope.
_WIDEST_DIFFERENCE, _WIDEST_SPREAD = 64.0, 1.0
# The step in a state without variance grows by at most this factor, to a tenth of its size.
_KNOWN_STATE_WIDENING = 1000.0


class SigmaPoints(NamedTuple):
    """The 2n + 1 states at which a function is evaluated.

    A pair of weight 0 is a central difference along an axis. The extended filter has only those.
    """

    points: Array  # (2n + 1, n): x, then each x + s[j], then each x - s[j]
    steps: Array  # (n, n): the s[j]; upper triangular
    weights: Array  # (n,): of each pair, 1 / r^2 or 0
    steps_per_sd: Array  # (n,): how many of each step make a standard deviation; 0 if there is none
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
    rounding: Rounding  # of g
    status: Any  # (1,): USUAL_STEPS, NEEDS_WIDENING or WIDENED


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
            steps[j, j], sd = _difference_step(centre[j], cov[j, j])
            sigma.steps_per_sd[j] = sd / steps[j, j]
        else:
            sigma.steps_per_sd[j] = 1 / factor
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
def _difference_step(x: float, variance: float) -> tuple[float, float]:
    """The step of a central difference in a state, and its standard deviation or 0."""
    size = abs(x)
    if not variance > max(TINY_VARIANCE, (_ROUNDING * size) * (_ROUNDING * size)):
        return (_KNOWN_STATE_STEP * size if size > TINY_VARIANCE else _KNOWN_STATE_STEP), 0.0
    sd = np.sqrt(variance)
    return max(_STEP_SHARE * min(size, sd), _MIN_STEP_SHARE * sd, _MIN_RELATIVE_STEP * size), sd


@inline
def linearise(g: Linearisation, sigma: SigmaPoints, time: int) -> bool:
    """Fill in `g` from its `values`, for the step after `time`.

    Returns False if something is not finite, or if its status has become NEEDS_WIDENING.
    """
    assign(g.cov, g.noise[min(time, len(g.noise) - 1)])
    takes_differences = not g.has_jacobian and g.status[0] != WIDENED
    status = USUAL_STEPS
    for i in range(len(g.mean)):
        g.mean[i] = g.values[0, i]
        if takes_differences and not _take_differences(g, sigma, i):
            status = NEEDS_WIDENING
    g.status[0] = status
    if sigma.spread > 0:
        _add_unscented_moments(g, sigma)
    for i in range(len(g.mean)):
        g.mean[i] -= whole_turns(g.mean[i], g.turns[i])
        g.offset[i] = g.mean[i] - dot(g.slope[i], sigma.points[0])
        if not (math.isfinite(g.offset[i]) and math.isfinite(g.cov[i, i])):
            g.status[0] = USUAL_STEPS  # No step mends that.
            return False
    return status == USUAL_STEPS


@inline
def _take_differences(g: Linearisation, sigma: SigmaPoints, i: int) -> bool:
    """Row i of the slope, by back substitution, and the second differences of output i.

    Returns whether they are clear of rounding error.
    """
    n, slope, at_centre = len(sigma.steps), g.slope[i], g.values[0, i]
    magnitude = abs(at_centre)  # of the terms that make up the output, which sets its rounding
    variance = g.cov[i, i]  # of the output, roughly
    gain = 0.0  # by how much the differences magnify a rounding error
    for j in range(n - 1, -1, -1):
        forward = g.values[1 + j, i] - at_centre
        backward = g.values[1 + n + j, i] - at_centre
        forward -= whole_turns(forward, g.turns[i])
        backward -= whole_turns(backward, g.turns[i])
        if sigma.spread > 0 and sigma.weights[j] == 0 and not math.isfinite(forward - backward):
            forward = backward = 0.0  # These are no sigma points, so g need not exist there.
        change = (forward - backward) / 2
        change_per_sd = change * sigma.steps_per_sd[j]
        variance += change_per_sd * change_per_sd
        gain = max(gain, sigma.steps_per_sd[j], sigma.weights[j])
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
    error = g.rounding.relative[i] * magnitude + g.rounding.absolute[i]
    sd = np.sqrt(variance)
    is_known = g.cov[i, i] == 0 and sd <= error  # as a constant is, to within rounding
    return not g.rounding.is_coarse and (is_known or gain * error <= _MAX_ROUNDING_SHARE * sd)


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


def widen(
    g: Linearisation, sigma: SigmaPoints, function: Callable[[Array], Any], noise: Array
) -> Array:
    """Take the slope and the second differences from wider steps, into `g`.

    `noise` is this step's covariance. Returns the positions of the outputs that are too
    coarse for any step.
    """
    centre, value = sigma.points[0], g.values[0]

    def change(steps: Array) -> Array:
        values = np.array([value_or_nan(function, point, len(value)) for point in centre + steps])
        return wrapped(values - value, g.turns)

    is_sigma_pair = sigma.weights > 0
    widest = np.where(is_sigma_pair, _WIDEST_SPREAD, _WIDEST_DIFFERENCE) * sigma.steps_per_sd
    is_angle = sigma.turns > 0
    turns = (np.abs(sigma.steps[:, is_angle]) / sigma.turns[is_angle]).max(axis=1, initial=0)
    steps = DifferenceSteps(
        steps=sigma.steps,
        steps_per_sd=sigma.steps_per_sd,
        max_factors=np.where(sigma.steps_per_sd > 0, widest, _KNOWN_STATE_WIDENING),
        hard_limits=np.divide(MAX_TURNS, turns, out=np.full(len(turns), np.inf), where=turns > 0),
        needs_second=is_sigma_pair,
    )
    size = np.abs(value) + g.turns  # Near 0, an angle has neighbours that are a whole turn large.
    found = widened_differences(change, centre, size, steps, g.rounding)
    g.slope[:] = found.slope
    g.second_differences[:] = found.second
    if not sigma.steps_per_sd.any():
        return np.zeros(0)  # The state is known, so no slope matters.
    return _unresolved_outputs(g, found.sd, noise.diagonal(), found.error)


def _unresolved_outputs(
    g: Linearisation, sd_from_state: Array, noise_variance: Array, error: Array
) -> Array:
    """The positions of the outputs whose rounding `error` is large beside their uncertainty."""
    sd = np.sqrt(sd_from_state**2 + noise_variance)
    # In double precision, a variance may fade away for good, as it may in a linear filter.
    matters = (sd > 0) & ((noise_variance > 0) | (g.rounding.relative > DOUBLE_EPSILON))
    is_swamped = matters & (error > _WARNING_SHARE * sd)
    is_staircase = g.rounding.is_coarse & (g.rounding.absolute > _WARNING_SHARE * sd_from_state)
    return np.flatnonzero(is_swamped | is_staircase)
