"""The Kalman step for many states: through BLAS, or by skipping the zeros of the transition.

The sparse prediction takes about n^2 operations where the dense one takes n^3. Its zeros are found
whenever the transition is loaded, so it is right for any transition, also one that varies with
time or that a search has changed in place.
"""

import math

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine.primitives import (
    add_multiple,
    assign,
    blend,
    combine,
    matrix,
    mirror,
    nonzeros,
    transpose,
    vector,
)
from kalmanlib._linear.engine.workspace import SequentialUpdate, Step
from kalmanlib._runtime.inlining import allocating, inline
from kalmanlib._statespace.matrices import TINY_VARIANCE

# With fewer observations than this, taking them one by one is quicker.
_JOINTLY_FROM = 4
# A variance that shrinks by this factor keeps 12 digits in a plain subtraction.
_MOST_SHRINKAGE = 1e4
# Skipping zeros pays if at most this share of the entries is not 0.
_SPARSE_SHARE = 0.25
# Of a transition that varies with time, this many matrices stand for all.
_SAMPLED_TIMES = 8


@allocating
def product(left: Array, right: Array, out: Array) -> None:
    """out = left @ right, through BLAS."""
    np.dot(left, right, out)


@inline
def predict_cov_blas(step: Step) -> None:
    """P[t|t-1] = F P[t-1|t-1] F' + Q."""
    product(step.transition, step.update.cov, step.product)
    product(step.product, step.transposed, step.predicted_cov)
    for i in range(len(step.mean)):
        blend(step.predicted_cov[i], 1.0, step.state_cov[i], 1.0)
    mirror(step.predicted_cov)


@inline
def condition_jointly(
    update: SequentialUpdate, prior_cov: Array, blocks: Array, same_rows: bool
) -> bool:
    """What `steps.condition` gives, with a single subtraction from P for all the observations.

    With Z the rows of the update, it factors Z P Z' + diag(noise) as L D L'. Then D holds the
    variances of the residuals, and L^-1 Z P their covariances with the state. It returns False,
    and the caller must start again, if the observations are few, or if this form loses digits.

    `same_rows` says that Z and P are those of the last call, whose products are still in `blocks`.
    """
    n, count = len(prior_cov), len(update.noise)
    while count and update.noise[count - 1] == math.inf:
        count -= 1
        update.variances[count] = 0.0
    last_count, at = vector(blocks, 0, 1)
    if same_rows:
        count = int(last_count[0])
    last_count[0] = count
    if count < _JOINTLY_FROM:
        return False
    state_signal_cov, at = matrix(blocks, at, count, n)  # Z P
    signal_cov, at = matrix(blocks, at, count, count)  # Z P Z'
    state_residual_cov, at = matrix(blocks, at, count, n)  # L^-1 Z P
    signal_residual_cov, at = matrix(blocks, at, count, count)  # L^-1 Z P Z'
    columns, at = matrix(blocks, at, n, count)  # Z', and later the gains
    lower, at = matrix(blocks, at, count, count)  # L, below the diagonal
    factor, at = vector(blocks, at, 1)
    if not same_rows:
        _transpose_first_rows(update.rows, columns)
        product(update.rows[:count], prior_cov, state_signal_cov)
        product(state_signal_cov, columns, signal_cov)
    has_precise_sensor = False
    for k in range(count):
        noise, residual = update.noise[k], update.values[k]
        for j in range(k):
            is_used = update.variances[j] > 0
            lower[k, j] = signal_residual_cov[j, k] / update.variances[j] if is_used else 0.0
            residual -= lower[k, j] * update.residuals[j]
        earlier, _ = vector(lower[k], 0, k)
        combine(signal_residual_cov[k], signal_cov[k], -1.0, earlier, signal_residual_cov)
        combine(state_residual_cov[k], state_signal_cov[k], -1.0, earlier, state_residual_cov)
        variance = max(signal_residual_cov[k, k], 0.0) + noise
        if not (signal_cov[k, k] < _MOST_SHRINKAGE * variance and noise > TINY_VARIANCE):
            return False  # the sensor is exact, or the earlier ones nearly determine its reading
        has_precise_sensor |= signal_cov[k, k] >= _MOST_SHRINKAGE * noise
        is_missing = noise == math.inf
        update.variances[k] = 0.0 if is_missing else variance
        update.residuals[k] = 0.0 if is_missing else residual
        factor[0] = 1 / variance
        combine(update.gains[k], None, 1.0, factor, state_residual_cov[k])
    residuals, _ = vector(update.residuals, 0, count)
    combine(update.shift, None, 1.0, residuals, update.gains)
    _transpose_first_rows(update.gains, columns)
    product(columns, state_residual_cov, update.cov)  # K Z P
    factor[0] = 1.0
    for i in range(n):
        combine(update.cov[i], prior_cov[i], -1.0, factor, update.cov[i])  # P - K Z P
    if has_precise_sensor:
        scratch, _ = vector(blocks, at, len(blocks) - at)
        return _finish_in_joseph_form(update, prior_cov, lower, scratch)
    mirror(update.cov)
    return True


@inline
def _finish_in_joseph_form(
    update: SequentialUpdate, prior_cov: Array, lower: Array, scratch: Array
) -> bool:
    """Remove the rounding error of M = P - K Z P, as `steps._joseph_update` does for one sensor.

    The covariance becomes M - K (Z M - diag(noise) K'), whose bracket is 0 in exact arithmetic.
    Returns False if a variance has cancelled even so, as when several sensors fix a state together.
    """
    cov, n, count = update.cov, len(prior_cov), len(lower)
    gain_transposed, at = matrix(scratch, 0, count, n)
    gain, at = matrix(scratch, at, n, count)
    rounding_error, at = matrix(scratch, at, count, n)
    excess, at = matrix(scratch, at, n, n)
    # The update has the gains G of the residuals, and those of the innovations solve L' K' = G.
    for k in range(count - 1, -1, -1):
        assign(gain_transposed[k], update.gains[k])
        for j in range(k + 1, count):
            add_multiple(gain_transposed[k], -1.0, lower[j], k, gain_transposed[j])
    product(update.rows[:count], cov, rounding_error)
    for k in range(count):
        if update.noise[k] < math.inf:
            add_multiple(rounding_error[k], -1.0, update.noise, k, gain_transposed[k])
    _transpose_first_rows(gain_transposed, gain)
    product(gain, rounding_error, excess)
    error_shares, minus_one = update.scratch, update.cross
    minus_one[0] = -1.0
    for i in range(n):
        add_multiple(cov[i], 1.0, minus_one, 0, excess[i])
        directness = 0.0  # (K Z)[i, i], which is 1 for a state that is observed alone
        for k in range(count):
            directness += gain[i, k] * update.rows[k, i]
        error_shares[i] = abs(1 - directness)
        if cov[i, i] < prior_cov[i, i] * error_shares[i] / _MOST_SHRINKAGE:
            return False
    # Each covariance has been computed twice. Keep the copy with the smaller error.
    for i in range(n):
        for j in range(i):
            cov[i, j] = cov[j, i] = cov[j, i] if error_shares[j] < error_shares[i] else cov[i, j]
    return True


@inline
def _transpose_first_rows(rows: Array, out: Array) -> None:
    """Transpose as many of the first rows as `out` has columns."""
    for i in range(len(out)):
        for k in range(out.shape[1]):
            out[i, k] = rows[k, i]


def is_sparse(transitions: Array) -> bool:
    """Has a stack of transitions so many zeros that skipping them pays?"""
    sample = transitions[:: len(transitions) // _SAMPLED_TIMES + 1]
    return bool(np.count_nonzero(sample) <= _SPARSE_SHARE * sample.size)


@inline
def find_pattern(step: Step) -> None:
    """For each row of the transition, list the columns that are not 0, and last their count."""
    n = len(step.mean)
    for i in range(n):
        _, step.pattern[i, n] = nonzeros(step.transition[i], step.pattern[i])


@inline
def nonzero_columns(step: Step, i: int) -> tuple[Array, int]:
    """The columns in which row i of the transition is not 0, and their count."""
    count = int(step.pattern[i, len(step.mean)])
    return vector(step.pattern[i], 0, count)


@inline
def predict_mean_sparse(step: Step) -> None:
    """x[t|t-1] = F x[t-1|t-1] + c."""
    for i in range(len(step.mean)):
        columns, _ = nonzero_columns(step, i)
        total = step.state_offset[i]
        for k in columns:
            total += step.transition[i, int(k)] * step.mean[int(k)]
        step.predicted_mean[i] = total


@inline
def predict_cov_sparse(step: Step) -> None:
    """P[t|t-1] = F (F P[t-1|t-1])' + Q, in which both products combine whole rows."""
    cov, transposed = step.predicted_cov, step.product
    for i in range(len(cov)):
        columns, _ = nonzero_columns(step, i)
        combine(cov[i], None, 1.0, step.transition[i], step.update.cov, columns)
    transpose(cov, transposed)
    for i in range(len(cov)):
        columns, _ = nonzero_columns(step, i)
        combine(cov[i], step.state_cov[i], 1.0, step.transition[i], transposed, columns)
    mirror(cov)
