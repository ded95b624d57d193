"""The Kalman filter and smoother of a track, given the states of its three Markov chains.

The state is (position, velocity, offset), each with two axes. A fix measures position + offset.
The general filters take whole models, and are slow to compile; these few loops take one step
under any regime, which the Gaussian-sum filter needs about a hundred times for each fix.
"""

import math
from typing import NamedTuple

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._runtime.inlining import KERNEL_OPTIONS, inline, outlined
from kalmanlib._runtime.jit import tiered
from kalmanlib._tracks.model import LEAP, MAX_RECEPTION_ERROR, NEW_OFFSET, REST, STALE, Model, Run

# Where each part of the state begins.
POSITION, VELOCITY, OFFSET, STATES = 0, 2, 4, 6
# The columns of `Model.reception`.
DRIFT, CORRELATION_TIME = range(2)
# The states of the three chains at one fix, and the size of a leap or a new offset.
REGIME = np.dtype([("motion", "u1"), ("reception", "u1"), ("kind", "u1"), ("size", "u1")])
# What the correction by one axis of a fix leaves for the smoother.
CORRECTION = np.dtype(
    [
        ("loading", "f8", STATES),
        ("gain", "f8", STATES),
        ("innovation", "f8"),
        ("variance", "f8"),
        ("timing_share", "f8"),
    ],
    align=True,
)
# The smoother's estimates at one fix. The variance is that of the position along an axis.
ESTIMATE = np.dtype([("position", "f8", 2), ("velocity", "f8", 2), ("variance", "f8")])
# The interpreter's time for one fix, and the compiler's for the kernel.
_SECONDS_A_FIX, _COMPILE_SECONDS = 2e-3, 1.5


@inline
def _intensity(model: Model, motion: int, step: float) -> float:
    """The acceleration variance, cut where it would carry the position beyond the track's reach."""
    growth = step**3 / 3 + model.wander * step
    return min(model.intensities[motion], model.reach**2 / growth) if growth > 0 else 0.0


@inline
def motion_variances(
    model: Model, motion: int, step: float, leap: float
) -> tuple[float, float, float]:
    """(T1): what a step adds to the variance of the position, the covariance and the velocity's."""
    q = _intensity(model, motion, step)
    return q * (step**3 / 3 + model.wander * step) + leap, q * step**2 / 2, q * step


@inline
def leap_variance(model: Model, kind: int, size: int) -> float:
    """What a leap adds to the variance of the position."""
    return model.offsets[size] ** 2 if kind == LEAP else 0.0


@inline
def drifts_on(last_reception: int, last_kind: int, reception: int, motion: int) -> bool:
    """Whether the error of poor reception is correlated with the last fix's."""
    return motion == REST and last_kind <= LEAP and reception == last_reception


@inline
def offset_law(
    model: Model,
    step: float,
    variance: float,
    reception: int,
    kind: int,
    size: int,
    continues: bool,
) -> tuple[float, float]:
    """(T3): the factor on the last offset, and the variance that is added.

    `variance` is that of the fix's usual noise. `continues` comes from `drifts_on`.
    """
    if kind == NEW_OFFSET:
        return 0.0, model.offsets[size] ** 2
    if kind > LEAP:
        return 1.0, 0.0
    drift = min(variance * model.reception[reception, DRIFT] ** 2, MAX_RECEPTION_ERROR**2)
    if drift == 0 or not continues:
        return 0.0, drift
    kept = math.exp(-step * model.usual_seconds / model.reception[reception, CORRELATION_TIME])
    return kept, drift * (1 - kept**2)


@outlined
def start(mean: Array, cov: Array, x: float, y: float, reach: float, speed: float) -> None:
    """The wide prior around the first fix."""
    for i in range(STATES):
        mean[i] = 0.0
        for j in range(STATES):
            cov[i, j] = 0.0
    mean[POSITION], mean[POSITION + 1] = x, y
    for axis in range(2):
        cov[POSITION + axis, POSITION + axis] = reach**2
        cov[VELOCITY + axis, VELOCITY + axis] = speed**2


@inline
def _scale(vector: Array, matrix: Array, part: int, factor: float) -> None:
    """Multiply one part of the state by `factor`, in a mean and its covariance."""
    for i in range(part, part + 2):
        vector[i] *= factor
        for j in range(STATES):
            matrix[i, j] *= factor
            matrix[j, i] *= factor


@inline
def _shear(vector: Array, matrix: Array, part: int, source: int, factor: float) -> None:
    """Add `factor` times the part `source` to another part, in a mean and its covariance."""
    for axis in range(2):
        vector[part + axis] += factor * vector[source + axis]
        for j in range(STATES):
            matrix[part + axis, j] += factor * matrix[source + axis, j]
        for j in range(STATES):
            matrix[j, part + axis] += factor * matrix[j, source + axis]


@outlined
def _joseph(matrix: Array, a: Array, b: Array, weight: float) -> None:
    """Replace M by (I - a b') M (I - a b')' + weight a a', which wide variances cannot spoil."""
    for j in range(STATES):
        product = 0.0
        for i in range(STATES):
            product += b[i] * matrix[i, j]
        for i in range(STATES):
            matrix[i, j] -= a[i] * product
    for i in range(STATES):
        product = 0.0
        for j in range(STATES):
            product += matrix[i, j] * b[j]
        for j in range(i + 1):
            matrix[i, j] += (weight * a[i] - product) * a[j]
    for i in range(STATES):
        for j in range(i):
            matrix[j, i] = matrix[i, j]


@outlined
def predict(
    mean: Array,
    cov: Array,
    step: float,
    moves: bool,
    variances: tuple[float, float, float],
    kept: float,
    added: float,
) -> None:
    """(T1) and (T3), in place. The last three come from `motion_variances` and `offset_law`."""
    if moves:
        _shear(mean, cov, POSITION, VELOCITY, step)
    else:
        _scale(mean, cov, VELOCITY, 0.0)
    _scale(mean, cov, OFFSET, kept)
    of_position, crossed, of_velocity = variances
    for axis in range(2):
        p, v, b = POSITION + axis, VELOCITY + axis, OFFSET + axis
        cov[p, p] += of_position
        cov[p, v] += crossed
        cov[v, p] += crossed
        cov[v, v] += of_velocity
        cov[b, b] += added


@outlined
def correct(
    mean: Array, cov: Array, x: float, y: float, white: float, timing: float, corrections: Array
) -> None:
    """Condition on the fix (x, y) by (T2), in place: along the velocity, and then across it.

    `white` is the variance of the fix's white noise, and `timing` the time stamp's error.
    """
    speed = math.sqrt(mean[VELOCITY] ** 2 + mean[VELOCITY + 1] ** 2)
    cos, sin = (mean[VELOCITY] / speed, mean[VELOCITY + 1] / speed) if speed > 0 else (1.0, 0.0)
    velocity_variance = (cov[VELOCITY, VELOCITY] + cov[VELOCITY + 1, VELOCITY + 1]) / 2
    for axis in range(2):
        done = corrections[axis]
        loading, gain = done["loading"], done["gain"]
        for part in (POSITION, OFFSET):
            loading[part], loading[part + 1] = cos, sin
        noise = white + timing**2 * (max(velocity_variance, 0.0) + speed**2)
        innovation, variance = cos * x + sin * y, 0.0
        for i in range(STATES):
            gain[i] = 0.0
            for j in range(STATES):
                gain[i] += cov[i, j] * loading[j]
            innovation -= loading[i] * mean[i]
            variance += loading[i] * gain[i]
        variance = max(variance, 0.0) + noise
        for i in range(STATES):
            gain[i] /= variance
            mean[i] += gain[i] * innovation
        _joseph(cov, gain, loading, noise)
        done["innovation"], done["variance"] = innovation, variance
        done["timing_share"] = 1 - white / noise
        cos, sin, speed = -sin, cos, 0.0


@inline
def copy_moments(mean: Array, cov: Array, source_mean: Array, source_cov: Array) -> None:
    """As slices would, which are slow to compile."""
    for i in range(STATES):
        mean[i] = source_mean[i]
        for j in range(STATES):
            cov[i, j] = source_cov[i, j]


class _Workspace(NamedTuple):
    """The filter's record with a row for each fix, and the backward recursion's r and N."""

    means: Array
    covs: Array
    kept: Array
    corrections: Array
    score: Array
    information: Array


def smooth(model: Model, run: Run, history: Array) -> Array:
    """An ESTIMATE for each fix, given its REGIME. After the first, a stale fix may be NaN.

    A good fix's position is that of when it was taken; any other's, that of its time stamp.
    """
    count = len(history)
    work = _Workspace(
        means=np.empty((count, STATES)),
        covs=np.empty((count, STATES, STATES)),
        kept=np.empty(count),
        corrections=np.zeros((count, 2), CORRECTION),
        score=np.zeros(STATES),
        information=np.zeros((STATES, STATES)),
    )
    estimates = np.empty(count, ESTIMATE)
    _smooth.choose(count * _SECONDS_A_FIX)(model, run, history, work, estimates)
    return estimates


@tiered(_COMPILE_SECONDS, **KERNEL_OPTIONS)
def _smooth(model: Model, run: Run, history: Array, work: _Workspace, estimates: Array) -> None:
    """Filter forwards, and smooth backwards as in Durbin and Koopman (2012), one axis at a time."""
    x, y = run.points[0, 0], run.points[0, 1]
    start(work.means[0], work.covs[0], x, y, model.reach, model.initial_speed)
    for t in range(len(history)):
        mean, cov, step = work.means[t], work.covs[t], run.steps[t]
        now, last = history[t], history[max(t - 1, 0)]
        copy_moments(mean, cov, work.means[max(t - 1, 0)], work.covs[max(t - 1, 0)])
        variance = model.noise**2 * run.variances[t]
        continues = t > 0 and drifts_on(
            last["reception"], last["kind"], now["reception"], now["motion"]
        )
        kept, added = offset_law(
            model, step, variance, now["reception"], now["kind"], now["size"], continues
        )
        variances = motion_variances(
            model, now["motion"], step, leap_variance(model, now["kind"], now["size"])
        )
        predict(mean, cov, step, now["motion"] != REST, variances, kept, added)
        work.kept[t] = kept
        if now["kind"] != STALE:
            x, y = run.points[t, 0], run.points[t, 1]
            correct(mean, cov, x, y, variance, model.timing, work.corrections[t])

    score, information = work.score, work.information
    for t in range(len(history) - 1, -1, -1):
        mean, cov, now = work.means[t], work.covs[t], history[t]
        for i in range(STATES):
            for j in range(STATES):
                mean[i] += cov[i, j] * score[j]
        variance = 0.0
        for p in range(POSITION, POSITION + 2):
            variance += cov[p, p] / 2
            for i in range(STATES):
                for j in range(STATES):
                    variance -= cov[p, i] * information[i, j] * cov[j, p] / 2
        estimate = estimates[t]
        estimate["variance"] = max(variance, 0.0)
        for axis in range(2):
            estimate["position"][axis] = mean[POSITION + axis]
            estimate["velocity"][axis] = mean[VELOCITY + axis]
        if now["kind"] <= LEAP:
            white = model.noise**2 * run.variances[t]
            _undo_timing(estimates[t:], mean, run.points[t], white, work.corrections[t])
        if now["kind"] != STALE:
            for axis in range(1, -1, -1):
                done = work.corrections[t, axis]
                residual = done["innovation"] / done["variance"]
                for i in range(STATES):
                    residual -= done["gain"][i] * score[i]
                for i in range(STATES):
                    score[i] += done["loading"][i] * residual
                _joseph(information, done["loading"], done["gain"], 1 / done["variance"])
        # The slope of the smoothed path includes that of the random walk.
        walk = model.wander * _intensity(model, now["motion"], run.steps[t])
        for axis in range(2):
            estimate["velocity"][axis] += walk * score[POSITION + axis]
        _scale(score, information, OFFSET, work.kept[t])
        if now["motion"] == REST:
            _scale(score, information, VELOCITY, 0.0)
        else:
            _shear(score, information, VELOCITY, POSITION, run.steps[t])


@inline
def _undo_timing(estimates: Array, mean: Array, fix: Array, white: float, both: Array) -> None:
    """Move the first estimate from the fix's time stamp to when the fix was taken (T7).

    The variance takes the offset as known, so it is too small if the reception is poor as well.
    """
    estimate, variance = estimates[0], 0.0
    for axis in range(2):
        loading, share = both[axis]["loading"], both[axis]["timing_share"]
        residual = loading[POSITION] * fix[0] + loading[POSITION + 1] * fix[1]
        for i in range(STATES):
            residual -= loading[i] * mean[i]
        for i in range(2):
            estimate["position"][i] += share * residual * loading[POSITION + i]
        variance += ((1 - share) ** 2 * estimate["variance"] + share * white) / 2
    estimate["variance"] = variance
