"""The Kalman step in square-root form, for a model that can fix an observation before it is made.

Such an observation has variance 0 and must not count. Subtracting covariances would leave it a
variance of rounding errors, which nothing tells from a real one once the state is known. Here a
covariance is S'S, and an exact sensor removes a whole row of the root S, so that the rank survives
rounding. `diffuse` uses the same operations.

A sum that cancels to rounding error is set to 0. That judges each number by its own terms, and so
does not depend on units.
"""

import functools
import math

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine import steps
from kalmanlib._linear.engine.primitives import add_multiple, assign, combine, dot, scale, vector
from kalmanlib._linear.engine.state import System
from kalmanlib._linear.engine.workspace import Step
from kalmanlib._runtime.inlining import inline
from kalmanlib._statespace.matrices import RANK_TOLERANCE, TINY_VARIANCE, transposed

# A sum below this share of its terms has cancelled. It allows for the rounding of many steps.
CANCELLED = 1e-11
# The same for a variance. Its root has twice the digits, so this is far below the usual tolerance.
_CANCELLED_VARIANCE = 1e-19
# A correlation matrix counts as singular if its Cholesky factor has a smaller diagonal entry.
_SINGULAR_PIVOT = 1e-5


def is_needed(system: System) -> bool:
    """Is H Q H' + R singular at some time? Otherwise every observation has a positive variance."""
    if len(system.obs_cov) == 1 and _is_regular(system.obs_cov.tobytes()):
        return False
    noise_variances = system.obs_cov.diagonal(axis1=1, axis2=2)
    is_diagonal = np.count_nonzero(system.obs_cov) == np.count_nonzero(noise_variances)
    if is_diagonal and noise_variances.all():
        return False
    if not _is_singular(system.obs_cov, noise_variances):
        return False
    observation, state_cov = system.observation, system.state_cov
    state_variances = state_cov.diagonal(axis1=1, axis2=2)[:, None]
    scales = (observation**2 * state_variances).sum(axis=2) + noise_variances
    return _is_singular(observation @ state_cov @ transposed(observation) + system.obs_cov, scales)


@functools.lru_cache(maxsize=8)
def _is_regular(cov: bytes) -> bool:
    """Is this covariance regular? The answer is cached, as it takes as long as a thousand steps."""
    numbers = np.frombuffer(cov)
    covs = numbers.reshape(1, -1, math.isqrt(len(numbers)))
    return not _is_singular(covs, covs.diagonal(axis1=1, axis2=2))


def _is_singular(covs: Array, variances: Array) -> bool:
    """Is any covariance of a stack singular, on the scale of these `variances`?"""
    if not variances.all():
        return True
    scales = np.sqrt(variances)
    try:
        roots = np.linalg.cholesky(covs / scales[:, None] / scales[..., None])
    except np.linalg.LinAlgError:
        return True
    return bool(roots.diagonal(axis1=1, axis2=2).min() < _SINGULAR_PIVOT)


@inline
def unless_cancelled(total: float, size: float) -> float:
    """A sum whose terms had this size, or 0 if they cancelled."""
    return 0.0 if abs(total) < CANCELLED * size else total


@inline
def loading_on(sensor: Array, row: Array) -> float:
    """The inner product of a row of H and a row of a root, or 0 if it cancels."""
    total = size = 0.0
    for i in range(len(sensor)):
        if sensor[i] != 0:
            total += sensor[i] * row[i]
            size += abs(sensor[i] * row[i])
    return unless_cancelled(total, size)


@inline
def rotate(loading: float, row: Array, cross: Array, deviation: float) -> float:
    """A Givens rotation that conditions one more `row` of a root on a scalar observation.

    The observation has this `loading` on the row. The rows so far give it the standard `deviation`,
    and the gain cross / deviation. It updates `row` and `cross`, and returns the new deviation.
    """
    if loading == 0:
        return deviation
    total = np.hypot(deviation, loading)
    cos, sin = deviation / total, loading / total
    for i in range(len(cross)):
        own, other = row[i], cross[i]
        row[i] = unless_cancelled(cos * own - sin * other, abs(cos * own))
        cross[i] = unless_cancelled(cos * other + sin * own, abs(sin * own))
    return total


@inline
def add_outer_product(cov: Array, row: Array) -> None:
    """cov += row' row."""
    for i in range(len(cov)):
        add_multiple(cov[i], 1.0, row, i, row)


@inline
def _pivoted_cholesky(cov: Array, root: Array, remaining: Array, scratch: Array) -> int:
    """Write the rows of a `root` S with S'S = cov, and return their number, the rank.

    The next pivot is the state with the largest share of its variance `remaining`.
    """
    n = len(cov)
    for i in range(n):
        remaining[i] = cov[i, i]
    for rank in range(n):
        pivot, share = -1, RANK_TOLERANCE
        for i in range(n):
            if remaining[i] > share * cov[i, i] and cov[i, i] > TINY_VARIANCE:
                pivot, share = i, remaining[i] / cov[i, i]
        if pivot < 0:
            return rank
        pivot_column, _ = vector(scratch, 0, rank)
        for j in range(rank):
            pivot_column[j] = root[j, pivot]
        combine(root[rank], cov[pivot], -1.0, pivot_column, root)
        deviation = np.sqrt(remaining[pivot])
        for i in range(n):
            root[rank, i] = root[rank, i] / deviation if remaining[i] > 0 else 0.0
            remaining[i] -= root[rank, i] * root[rank, i]
        remaining[pivot] = 0.0
    return n


@inline
def _variance(root: Array, rank: int, state: int) -> float:
    """The variance of one state, from the first `rank` rows of a root."""
    total = 0.0
    for j in range(rank):
        total += root[j, state] * root[j, state]
    return total


@inline
def _clear_known_states(root: Array, rank: int, earlier_variances: Array) -> None:
    """Set a state's column to 0 if its variance has cancelled."""
    for i in range(len(earlier_variances)):
        if _variance(root, rank, i) < _CANCELLED_VARIANCE * earlier_variances[i]:
            for j in range(rank):
                root[j, i] = 0.0


@inline
def predict_cov(step: Step) -> None:
    """P[t|t-1] = (S F')' (S F') + Q, for a root S of P[t-1|t-1]."""
    root, cov = step.product, step.update.cov
    moved_row, scales = step.update.cross, step.update.scratch
    rank = _pivoted_cholesky(cov, root, moved_row, scales)
    for j in range(rank):
        combine(moved_row, None, 1.0, root[j], step.transposed)
        assign(root[j], moved_row)
    for i in range(len(cov)):
        scales[i] = steps.uncorrelated_variance(step.transition[i], cov)
    _clear_known_states(root, rank, scales)
    assign(step.predicted_cov, step.state_cov)
    for j in range(rank):
        add_outer_product(step.predicted_cov, root[j])


@inline
def classical(step: Step, fresh: bool) -> int:
    """Put the Kalman correction in `step.update`. Returns its status."""
    update, root = step.update, step.product
    steps.prepare_update(step, fresh)
    rank = _pivoted_cholesky(step.predicted_cov, root, update.cross, update.scratch)
    status = 0
    scale(update.shift, 0.0)
    for k in range(len(step.y)):
        update.variances[k] = 0.0
        if update.noise[k] != math.inf:
            status |= _condition_root(step, k, root, rank)
    for i in range(len(root)):
        scale(update.cov[i], 0.0)
    for j in range(rank):
        add_outer_product(update.cov, root[j])
    classical_variances = step.product[0]  # for `restore_known_states`
    for i in range(len(root)):
        classical_variances[i] = update.cov[i, i]
    return status


@inline
def _condition_root(step: Step, k: int, root: Array, rank: int) -> int:
    """Condition the root and the mean on observation k of the update. Returns the status."""
    update = step.update
    sensor, gain, noise = update.rows[k], update.gains[k], update.noise[k]
    prior_variances = update.scratch
    residual = update.residuals[k] = update.values[k] - dot(sensor, update.shift)
    signal_variance = uncorrelated_variance = 0.0
    for j in range(rank):
        loading = dot(sensor, root[j])
        signal_variance += loading * loading
    for i in range(len(gain)):
        gain[i] = 0.0
        prior_variances[i] = _variance(root, rank, i)
        uncorrelated_variance += sensor[i] * sensor[i] * prior_variances[i]
    if noise == 0 and signal_variance <= RANK_TOLERANCE * uncorrelated_variance:
        return steps.SINGULAR

    deviation = np.sqrt(noise)
    for j in range(rank):
        deviation = rotate(loading_on(sensor, root[j]), root[j], gain, deviation)
    if noise == 0:
        _clear_known_states(root, rank, prior_variances)
    update.variances[k] = deviation * deviation
    status = 0
    for i in range(len(gain)):
        gain[i] /= deviation
        update.shift[i] += gain[i] * residual
        subtracted = prior_variances[i] * abs(1 - gain[i] * sensor[i])
        if noise > 0 and _variance(root, rank, i) < steps.IMPRECISE_SHARE * subtracted:
            status = steps.IMPRECISE
    return status


@inline
def restore_known_states(step: Step) -> None:
    """After a rule: a state that the sensors fixed stays known if only rounding says otherwise."""
    cov, classical_variances = step.update.cov, step.product[0]
    for i in range(len(cov)):
        predicted = step.predicted_cov[i, i]
        is_rounding = predicted == 0 or cov[i, i] <= RANK_TOLERANCE * predicted
        if classical_variances[i] == 0 and is_rounding:
            for j in range(len(cov)):
                cov[i, j] = cov[j, i] = 0.0
