"""The arithmetic of one classical Kalman step: Spangl's (A.2) and (A.3).

The correction is a sequential update: it decorrelates the observation noise, and then takes one
component at a time. No matrix is inverted, a missing component is simply left out, and a vague
prior or an exact sensor needs no jitter.
"""

import math

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine.large import condition_jointly
from kalmanlib._linear.engine.primitives import (
    add_multiple,
    assign,
    combine,
    dot,
    equal_to_rounding,
    mirror,
    nonzeros,
    vector,
)
from kalmanlib._linear.engine.workspace import SequentialUpdate, Step
from kalmanlib._runtime.inlining import allocating, compiled_by_type, inline
from kalmanlib._statespace.matrices import RANK_TOLERANCE

# The status of a classical correction is 0, or a union of these flags.
SINGULAR = 1  # the model fixed an observation in advance, so it was left out
CONTRADICTED = 2  # and the observation had another value
IMPRECISE = 4  # a variance has lost most of its digits

# Once a variance shrinks by more than this factor, plain subtraction cancels too many digits.
_JOSEPH_FROM = 100.0
# A variance that is this share of the numbers that were subtracted has four digits left.
IMPRECISE_SHARE = 1e-12
# Comparing two covariances costs a good part of a step, so it is done once in this many.
_STEADY_STATE_INTERVAL = 16


@inline
def predict_mean(step: Step) -> None:
    """x[t|t-1] = F x[t-1|t-1] + c."""
    combine(step.predicted_mean, step.state_offset, 1.0, step.mean, step.transposed)


@inline
def predict_cov(step: Step) -> None:
    """P[t|t-1] = F P[t-1|t-1] F' + Q."""
    for i in range(len(step.mean)):
        combine(step.product[i], None, 1.0, step.transition[i], step.update.cov)
    for i in range(len(step.mean)):
        combine(step.predicted_cov[i], step.state_cov[i], 1.0, step.product[i], step.transposed)
    mirror(step.predicted_cov)


@inline
def predict_difference(step: Step, memory: Array) -> None:
    """Multiply the first n numbers of `memory`, a difference of two states, by F."""
    difference, _ = vector(memory, 0, len(step.mean))
    combine(step.update.cross, None, 1.0, difference, step.transposed)
    assign(difference, step.update.cross)


@inline
def innovate(step: Step) -> int:
    """e = y - H x[t|t-1] - d. Returns the number of missing components."""
    missing = 0
    for k in range(len(step.y)):
        expected = step.obs_offset[k] + dot(step.observation[k], step.predicted_mean)
        step.innovation[k] = step.y[k] - expected
        if math.isnan(step.y[k]):
            missing += 1
    return missing


@inline
def prepare_update(step: Step, fresh: bool) -> None:
    """Set up the independent observations of `step.update`.

    Unless the step is `fresh`, H, R and the gaps are those of the last one, and so is L.
    """
    if fresh:
        decorrelate_noise(step, step.obs_cov, step.lower, step.update)
    decorrelate(step, step.innovation, step.update.values)


@inline
def classical(step: Step, fresh: bool) -> int:
    """Put the Kalman correction in `step.update`. Returns its status."""
    prepare_update(step, fresh)
    return condition(step.update, step.predicted_cov)


@inline
def classical_sparse(step: Step, fresh: bool) -> int:
    """Like `classical`, but it skips the zeros of the observation matrix."""
    prepare_update(step, fresh)
    return condition(step.update, step.predicted_cov, step.product[0])


@inline
def classical_blas(step: Step, fresh: bool) -> int:
    """Like `classical`, for many states."""
    prepare_update(step, fresh)
    return _condition_in_variant(step.update, step.predicted_cov, step.blocks, False)


@inline
def reuse_gain(step: Step) -> None:
    """The Kalman correction of the mean in the steady state, with the last step's gain."""
    update = step.update
    decorrelate(step, step.innovation, update.values)
    apply_gains(update, update.values, update.residuals, update.shift)


@inline
def has_settled(step: Step, t: int) -> bool:
    """Has the filter's covariance reached its steady state? It is checked only now and then."""
    phase = t % _STEADY_STATE_INTERVAL
    if phase == _STEADY_STATE_INTERVAL - 2:
        assign(step.earlier_cov, step.update.cov)
    is_due = phase == _STEADY_STATE_INTERVAL - 1
    return is_due and equal_to_rounding(step.update.cov, step.earlier_cov)


@inline
def correct_mean(step: Step) -> None:
    """x[t|t] = x[t|t-1] + shift."""
    for i in range(len(step.mean)):
        step.mean[i] = step.predicted_mean[i] + step.update.shift[i]


@inline
def decorrelate_noise(step: Step, obs_cov: Array, lower: Array, update: SequentialUpdate) -> None:
    """Factor the observed part of `obs_cov` as L D L', with L in `lower`.

    The update gets the rows of L^-1 H and the noise D, which is infinite for a missing component.
    What cancels to rounding error is set to 0.
    """
    noise, rows = update.noise, update.rows
    assign(rows, step.observation)
    for i in range(len(noise)):
        missing = math.isnan(step.innovation[i])
        variance = obs_cov[i, i]
        for j in range(i):
            lower[i, j] = 0.0
            if missing or noise[j] == math.inf or noise[j] == 0:
                continue
            covariance = obs_cov[i, j]
            for k in range(j):
                if lower[i, k] != 0:
                    covariance -= lower[i, k] * lower[j, k] * noise[k]
            lower[i, j] = covariance / noise[j]
            variance -= lower[i, j] * covariance
            for k in range(rows.shape[1]):
                before = rows[i, k]
                after = before - lower[i, j] * rows[j, k]
                rows[i, k] = after if abs(after) > RANK_TOLERANCE * abs(before) else 0.0
        if missing:
            noise[i] = math.inf
        else:
            noise[i] = variance if variance > RANK_TOLERANCE * obs_cov[i, i] else 0.0


@inline
def decorrelate(step: Step, given: Array, out: Array) -> None:
    """out = L^-1 given for this step's observation noise, with 0 for the missing components."""
    substitute_forward(step.lower, step.update.noise, given, out)


@inline
def substitute_forward(lower: Array, noise: Array, given: Array, out: Array) -> None:
    """out = L^-1 given, with 0 for the components whose `noise` is infinite."""
    for i in range(len(out)):
        total = given[i]
        for j in range(i):
            total -= lower[i, j] * out[j]
        out[i] = 0.0 if noise[i] == math.inf else total


@inline
def condition(update: SequentialUpdate, prior_cov: Array, indexes: Array | None = None) -> int:
    """Condition a normal state on the observations of `update`, one by one. Returns the status.

    For an observation with the row h and the noise variance r, the residual has the variance
    f = h P h' + r, the gain is k = P h' / f, and P becomes P - k h P. Given scratch space for n
    `indexes`, the products skip the zeros of h.
    """
    cov, cross, shift = update.cov, update.cross, update.shift
    n = len(shift)
    status = 0
    assign(cov, prior_cov)
    for i in range(n):
        shift[i] = 0.0
    for k in range(len(update.noise)):
        row, gain, noise = update.rows[k], update.gains[k], update.noise[k]
        update.variances[k] = 0.0
        if noise == math.inf:
            continue
        columns, _ = _columns_to_use(row, indexes)
        combine(cross, None, 1.0, row, cov, columns)  # h P
        variance = max(dot(row, cross), 0.0) + noise
        residual = update.residuals[k] = update.values[k] - dot(row, shift)
        if noise == 0 and variance <= RANK_TOLERANCE * uncorrelated_variance(row, cov):
            status |= SINGULAR
            continue
        update.variances[k] = variance
        for i in range(n):
            gain[i] = cross[i] / variance
            shift[i] += gain[i] * residual
        if variance > _JOSEPH_FROM * noise:
            status |= _joseph_update(update, k, columns)
        else:
            for i in range(n):
                add_multiple(cov[i], -1.0, gain, i, cross)
    mirror(cov)
    return status


def _all_columns(row: Array, indexes: None) -> tuple[None, int]:
    return None, len(row)


@compiled_by_type(lambda row, indexes: nonzeros if hasattr(indexes, "ndim") else _all_columns)
def _columns_to_use(row: Array, indexes: Array | None) -> tuple[Array | None, int]:
    """The positions where `row` is not 0, and their count. Without `indexes`, None for all."""
    return (None, len(row)) if indexes is None else nonzeros(row, indexes)


@inline
def uncorrelated_variance(row: Array, cov: Array) -> float:
    """The variance of row @ x if the states were uncorrelated: the scale of its rounding error."""
    total = 0.0
    for i in range(len(row)):
        total += row[i] * row[i] * cov[i, i]
    return total


@inline
def _joseph_update(update: SequentialUpdate, k: int, columns: Array | None) -> int:
    """Joseph's form P <- (I - k h) P (I - k h)' + k r k' for observation k. Returns the status.

    It is computed as M - k (h M - r k'), with M = P - (h P)' k'. The bracket is 0 in exact
    arithmetic, so the second pass removes the rounding error of the first.
    """
    row, gain, noise = update.rows[k], update.gains[k], update.noise[k]
    cov, cross, prior_variances = update.cov, update.cross, update.scratch
    n = len(row)
    status = 0
    for i in range(n):
        prior_variances[i] = cov[i, i]
        add_multiple(cov[i], -1.0, cross, i, gain)
    rounding_error = cross
    combine(rounding_error, None, 1.0, row, cov, columns)
    for i in range(n):
        rounding_error[i] -= noise * gain[i]
    # |1 - k_i h_i| is the share of its rounding error that state i keeps: 0 if h observes it alone.
    error_shares = prior_variances
    for i in range(n):
        add_multiple(cov[i], -1.0, gain, i, rounding_error)
        error_share = abs(1 - gain[i] * row[i])
        if noise > 0 and cov[i, i] < IMPRECISE_SHARE * (prior_variances[i] * error_share):
            status = IMPRECISE
        if cov[i, i] <= (0.0 if noise > 0 else RANK_TOLERANCE * prior_variances[i]):
            cov[i, i] = 0.0
        error_shares[i] = error_share
    # Each covariance has been computed twice. Keep the copy with the smaller error.
    for i in range(n):
        for j in range(i):
            cov[i, j] = cov[j, i] if error_shares[j] < error_shares[i] else cov[i, j]
    mirror(cov)
    # A state that is known exactly covaries with nothing.
    for i in range(n):
        if cov[i, i] == 0:
            for j in range(n):
                cov[i, j] = cov[j, i] = 0.0
    return status


@inline
def condition_again(step: Step, update: SequentialUpdate) -> None:
    """For a rule: the classical correction of this step's prediction, by other observations."""
    _condition_in_variant(update, step.predicted_cov, step.blocks, False)


@inline
def condition_with_noise(step: Step, update: SequentialUpdate) -> None:
    """For a rule: this step's classical correction again, with the variances `update.noise`."""
    assign(update.rows, step.update.rows)
    assign(update.values, step.update.values)
    _condition_in_variant(update, step.predicted_cov, step.blocks, True)


@inline
def _condition_in_variant(
    update: SequentialUpdate, prior_cov: Array, blocks: Array | None, same_rows: bool
) -> int:
    """`condition`, through BLAS in the variant that has `blocks`."""
    if blocks is None:
        return condition(update, prior_cov)
    # Numba would compile the callee once for the literal True and once for False.
    return _condition_by_blas(update, prior_cov, blocks, bool(same_rows))


@allocating
def _condition_by_blas(
    update: SequentialUpdate, prior_cov: Array, blocks: Array, same_rows: bool
) -> int:
    if condition_jointly(update, prior_cov, blocks, same_rows):
        return 0
    return condition(update, prior_cov)


@inline
def apply_gain(step: Step, given: Array, scratch: Array, out: Array) -> None:
    """out = K @ given, for this step's classical gain K. `scratch` has the length of `given`."""
    decorrelate(step, given, scratch)
    apply_gains(step.update, scratch, scratch, out)


@inline
def apply_gains(update: SequentialUpdate, values: Array, residuals: Array, out: Array) -> None:
    """The correction `out` and the `residuals` that `update` would give for other `values`."""
    for i in range(len(out)):
        out[i] = 0.0
    for k in range(len(values)):
        if update.variances[k] > 0:
            residuals[k] = values[k] - dot(update.rows[k], out)
            add_multiple(out, 1.0, residuals, k, update.gains[k])
