"""The covariance steps for a model in which an observation can be known before it is made.

Such an observation has variance 0 and must not count. Subtracting covariances would leave it a
variance of rounding errors, which nothing tells from a real one once the state is known. These
steps therefore work on a root of the covariance, from which an exact sensor removes a whole row.
"""

import functools
import math

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine import steps
from kalmanlib._linear.engine.algebra import dot, scale
from kalmanlib._linear.engine.lowering import inline
from kalmanlib._linear.engine.primitives import assign, combine, vector
from kalmanlib._linear.engine.roots import add_square, rotate, seen
from kalmanlib._linear.engine.system import System
from kalmanlib._linear.engine.workspace import Step
from kalmanlib._statespace.matrices import RANK_TOLERANCE, TINY_VARIANCE, transposed

# A root has twice the digits, so its rounding is told apart far below the usual tolerance.
_LOST = 1e-19


def suits(system: System) -> bool:
    """Is H Q H' + R singular at some time? Otherwise every observation brings news."""
    if len(system.obs_cov) == 1 and _is_regular(system.obs_cov.tobytes()):
        return False
    variances = system.obs_cov.diagonal(0, 1, 2)
    if np.count_nonzero(system.obs_cov) == np.count_nonzero(variances) == variances.size:
        return False
    if not _singular(system.obs_cov, variances):
        return False
    sensors, noise = system.observation, system.state_cov
    own = (sensors**2 * noise.diagonal(0, 1, 2)[:, None]).sum(axis=2) + variances
    return _singular(sensors @ noise @ transposed(sensors) + system.obs_cov, own)


@functools.lru_cache(maxsize=8)
def _is_regular(cov: bytes) -> bool:
    """The usual answer, remembered, since it would take as long as a thousand steps."""
    numbers = np.frombuffer(cov)
    covs = numbers.reshape(1, -1, math.isqrt(len(numbers)))
    return not _singular(covs, covs.diagonal(0, 1, 2))


def _singular(covs: Array, variances: Array) -> bool:
    if not variances.all():
        return True
    scales = np.sqrt(variances)
    try:
        roots = np.linalg.cholesky(covs / scales[:, None] / scales[..., None])
    except np.linalg.LinAlgError:
        return True
    return bool(roots.diagonal(0, 1, 2).min() < 1e-5)


@inline
def _factor(cov: Array, rows: Array, left: Array, factors: Array) -> int:
    """Cholesky's root, pivoting on the share of variance still left. Returns its rank."""
    n = len(cov)
    for i in range(n):
        left[i] = cov[i, i]
    for rank in range(n):
        pivot, share = -1, RANK_TOLERANCE
        for i in range(n):
            if left[i] > share * cov[i, i] and cov[i, i] > TINY_VARIANCE:
                pivot, share = i, left[i] / cov[i, i]
        if pivot < 0:
            return rank
        for j in range(rank):
            factors[j] = rows[j, pivot]
        combine(rows[rank], cov[pivot], -1.0, vector(factors, 0, rank)[0], rows)
        deviation = np.sqrt(left[pivot])
        for i in range(n):
            rows[rank, i] = rows[rank, i] / deviation if left[i] > 0 else 0.0
            left[i] -= rows[rank, i] * rows[rank, i]
        left[pivot] = 0.0
    return n


@inline
def _variance(rows: Array, rank: int, state: int) -> float:
    total = 0.0
    for j in range(rank):
        total += rows[j, state] * rows[j, state]
    return total


@inline
def _drop_rounding(rows: Array, rank: int, before: Array) -> None:
    """A state whose variance has cancelled is known."""
    for i in range(len(before)):
        if _variance(rows, rank, i) < _LOST * before[i]:
            for j in range(rank):
                rows[j, i] = 0.0


@inline
def predict_cov(step: Step) -> None:
    """F P F' + Q."""
    rows, cov, moved, before = step.product, step.update.cov, step.update.cross, step.update.scratch
    rank = _factor(cov, rows, moved, before)
    for j in range(rank):
        combine(moved, None, 1.0, rows[j], step.transposed)
        assign(rows[j], moved)
    for i in range(len(cov)):
        before[i] = steps.own_scale(step.transition[i], cov)
    _drop_rounding(rows, rank, before)
    assign(step.predicted_cov, step.state_cov)
    for j in range(rank):
        add_square(step.predicted_cov, rows[j])


@inline
def classical(step: Step, fresh: bool) -> int:
    """Put the Kalman correction in `step.update`. Returns what it met, as bits."""
    update, rows, before = step.update, step.product, step.update.scratch
    if fresh:
        steps.decorrelate(step)
    steps.substitute(step, step.innovation, update.values)
    rank, met = _factor(step.predicted_cov, rows, update.cross, before), 0
    scale(update.shift, 0.0)
    for k in range(len(step.y)):
        sensor, gain, noise = update.rows[k], update.gains[k], update.noise[k]
        update.variances[k] = 0.0
        if noise == math.inf:
            continue
        residual = update.residuals[k] = update.values[k] - dot(sensor, update.shift)
        variance = own = 0.0
        for j in range(rank):
            part = dot(sensor, rows[j])
            variance += part * part
        for i in range(len(gain)):
            gain[i], before[i] = 0.0, _variance(rows, rank, i)
            own += sensor[i] * sensor[i] * before[i]
        if noise == 0 and variance <= RANK_TOLERANCE * own:
            met |= steps.SINGULAR
            continue
        deviation = np.sqrt(noise)
        for j in range(rank):
            part = seen(sensor, rows[j])
            deviation = rotate(part, rows[j], gain, deviation)
        if noise == 0:
            _drop_rounding(rows, rank, before)
        update.variances[k] = deviation * deviation
        for i in range(len(gain)):
            gain[i] /= deviation
            update.shift[i] += gain[i] * residual
            rounding = before[i] * abs(1 - gain[i] * sensor[i])
            if noise > 0 and _variance(rows, rank, i) < 1e-12 * rounding:
                met |= steps.IMPRECISE
    for i in range(len(rows)):
        scale(update.cov[i], 0.0)
    for j in range(rank):
        add_square(update.cov, rows[j])
    for i in range(len(rows)):
        step.product[0, i] = update.cov[i, i]  # for `drop_residue`
    return met


@inline
def drop_residue(step: Step) -> None:
    """After a rule: a state that the sensors fixed stays known if only rounding says otherwise."""
    cov = step.update.cov
    for i in range(len(cov)):
        before = step.predicted_cov[i, i]
        if step.product[0, i] == 0 and (before == 0 or cov[i, i] <= RANK_TOLERANCE * before):
            for j in range(len(cov)):
                cov[i, j] = cov[j, i] = 0.0
