"""The exact diffuse start of Koopman and Durbin (2000), in square-root form.

During the *diffuse phase*, the state's covariance is P + B'B + kappa A'A, with kappa tending to
infinity: A'A is their infinite part, and P + B'B their finite one. The recursion carries P as it
always does. The rows of A (`INFINITE`) and of B (`FINITE`) are the `factors` below. An observation
with a loading on A is *absorbed*: it turns one row of A into a row of B.
No two large covariances are ever subtracted.

B joins P at the first time at which something is observed and nothing absorbed, and the *rule*, a
robust correction, takes over. If the first observations barely tell the states apart, as with a
long season, B is huge and the sum would lose its digits. The classical steps of this module then go
on until B has shrunk. For the same reason they keep the mean as a sum: the `BASE_MEAN`, plus each
row of B times its `COEFFICIENT`. The base mean is the last row of `factors`, of the kind `UNUSED`.
"""

import math
from typing import NamedTuple

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine import large, steps
from kalmanlib._linear.engine.measures import LOG_TWO_PI
from kalmanlib._linear.engine.primitives import assign, combine, copy, dot, log, scale, vector
from kalmanlib._linear.engine.record import CORRECTED, PREDICTED, Record
from kalmanlib._linear.engine.square_root import (
    CANCELLED,
    add_outer_product,
    loading_on,
    rotate,
    unless_cancelled,
)
from kalmanlib._linear.engine.state import (
    BASE_MEAN,
    COEFFICIENT,
    DIFFUSE_LABELS,
    FINITE,
    INFINITE,
    INITIAL_STATE,
    KIND,
    UNUSED,
)
from kalmanlib._linear.engine.workspace import SequentialUpdate, Step
from kalmanlib._runtime.inlining import inline
from kalmanlib._statespace.matrices import transposed

# B joins P once its variances are below this multiple of the innovation's: nine digits are left.
_SAFE_RATIO = 1e7
# An entry of a rotation that is this much smaller than its partner is a rounded 0, like sin(pi).
_ROUNDED_ZERO = 1e-14


@inline
def predict(step: Step, factors: Array, time: int) -> bool:
    """Multiply A, B and the base mean by F. Returns whether the diffuse phase is still under way.

    The rows as they were stay in `step.earlier_cov`, for `try_ordinary_step`.
    """
    n, transition, moved = len(step.mean), step.product, step.update.cross
    in_phase = has_finite_rows = False
    # The pattern of F's nonzero entries is needed here, but only the sparse variant keeps it up to
    # date. In the others the count of its first row is 0, and must be left so: rules go by that.
    first_count = step.pattern[0, n]
    large.find_pattern(step)
    _without_rounded_zeros(step, transition)
    for j in range(len(factors) - 1):
        row = factors[j]
        direction, _ = vector(row, 0, n)
        if time == 0:
            scale(direction, 0.0)
            direction[int(row[INITIAL_STATE])] = 1.0
            row[KIND] = INFINITE
        if row[KIND] != UNUSED:
            in_phase = True
            has_finite_rows |= row[KIND] == FINITE
            assign(step.earlier_cov[j], direction)
            _multiply_sparse(step, transition, direction, moved)
            assign(direction, moved)
            if moved[_position_of_largest(moved)] == 0:
                row[KIND] = UNUSED
    step.pattern[0, n] = first_count
    base_mean, _ = vector(factors[BASE_MEAN], 0, n)
    if has_finite_rows:
        combine(moved, step.state_offset, 1.0, base_mean, step.transposed)
    assign(base_mean, moved if has_finite_rows else step.predicted_mean)
    if time == 0:
        _orthonormalise(factors, n)
    return in_phase


@inline
def _multiply_sparse(step: Step, transition: Array, direction: Array, out: Array) -> None:
    """out = transition @ direction, over the pattern of F, with 0 where a sum cancels."""
    for i in range(len(out)):
        columns, _ = large.nonzero_columns(step, i)
        total = size = 0.0
        for k in columns:
            term = transition[i, int(k)] * direction[int(k)]
            total += term
            size += abs(term)
        out[i] = unless_cancelled(total, size)


@inline
def _without_rounded_zeros(step: Step, out: Array) -> None:
    """A copy of F in which a rotation's sin(pi) = 1e-16 cannot make a hidden state observable."""
    given = step.transition
    assign(out, given)
    for i in range(len(out)):
        columns, _ = large.nonzero_columns(step, i)
        for column in columns:
            k = int(column)
            is_rotation = given[i, k] == -given[k, i] and given[i, i] == given[k, k]
            if is_rotation and abs(given[i, k]) < _ROUNDED_ZERO * abs(given[i, i]):
                out[i, k] = 0.0
            if is_rotation and abs(given[i, i]) < _ROUNDED_ZERO * abs(given[i, k]):
                out[i, i] = 0.0


@inline
def _position_of_largest(values: Array) -> int:
    """Where the absolute value is greatest."""
    best = 0
    for i in range(len(values)):
        if abs(values[i]) > abs(values[best]):
            best = i
    return best


@inline
def _subtract(row: Array, factor: float, other: Array) -> None:
    """row -= factor * other, with 0 where that cancels."""
    if factor != 0:
        for i in range(len(other)):
            row[i] = unless_cancelled(row[i] - factor * other[i], abs(row[i]))


@inline
def _add(target: Array, factor: float, values: Array) -> None:
    """target += factor * values."""
    for i in range(len(target)):
        target[i] += factor * values[i]


@inline
def _orthonormalise(factors: Array, n: int) -> None:
    """Make the rows of A orthonormal at the start. Otherwise the likelihood would gain -log |F|."""
    count = len(factors) - 1
    # Gauss-Jordan elimination first, which finds the rank and the unit vectors in any units.
    for j in range(count):
        row, _ = vector(factors[j], 0, n)
        pivot = _position_of_largest(row)
        if row[pivot] == 0:
            factors[j, KIND] = UNUSED
            continue
        scale(row, 1 / row[pivot])
        for other in range(count):
            if other != j:
                _subtract(factors[other], factors[other, pivot] / row[pivot], row)
    # Then Gram and Schmidt's process.
    for j in range(count):
        row, _ = vector(factors[j], 0, n)
        if factors[j, KIND] != UNUSED:
            scale(row, 1 / np.sqrt(dot(row, row)))
            for other in range(j + 1, count):
                _subtract(factors[other], loading_on(row, factors[other]), row)


@inline
def try_ordinary_step(step: Step, factors: Array) -> bool:
    """Can the rule take this step? If so, add B'B to P[t-1|t-1], which is yet to be predicted.

    It can if something is observed, nothing observed has a loading on A, and B is small enough.
    """
    is_observed = False
    for k in range(len(step.y)):
        if not math.isnan(step.y[k]):
            is_observed = True
            for j in range(len(factors)):
                is_infinite = factors[j, KIND] == INFINITE
                if is_infinite and loading_on(step.observation[k], factors[j]) != 0:
                    return False
    if not is_observed:
        return False
    for k in range(len(step.y)):
        if _would_lose_digits(step, factors, k):
            return False
    for j in range(len(factors)):
        if factors[j, KIND] == FINITE:
            add_outer_product(step.update.cov, step.earlier_cov[j])
            factors[j, KIND] = UNUSED
    return True


@inline
def _would_lose_digits(step: Step, factors: Array, k: int) -> bool:
    """Is B huge beside the variance h (F P F' + Q) h' + r that P alone predicts for sensor k?

    B is measured by the sum of (h_i B_ji)^2, not by h B'B h': large terms that cancel lose digits.
    """
    sensor, sensor_one_step_back = step.observation[k], step.update.cross
    combine(sensor_one_step_back, None, 1.0, sensor, step.transition)  # h F
    ordinary_variance, factor_variance = step.obs_cov[k, k], 0.0
    for i in range(len(sensor)):
        ordinary_variance += sensor[i] * dot(sensor, step.state_cov[i])
        ordinary_variance += sensor_one_step_back[i] * dot(sensor_one_step_back, step.update.cov[i])
        for j in range(len(factors)):
            if factors[j, KIND] == FINITE:
                factor_variance += (sensor[i] * factors[j, i]) * (sensor[i] * factors[j, i])
    return factor_variance > _SAFE_RATIO * abs(ordinary_variance)


@inline
def correct(step: Step, factors: Array, ordinary: bool, history: Array, row: int) -> None:
    """After the classical correction of P, correct A and B too, unless the step is `ordinary`.

    If the flattened `history` is not empty, it gets the factors before and after, at this `row`.
    """
    if len(history):
        copy(factors, 0, history, (2 * row + PREDICTED) * factors.size, factors.size)
    if not ordinary:
        _absorb(step, factors)
    if len(history):
        copy(factors, 0, history, (2 * row + CORRECTED) * factors.size, factors.size)


@inline
def _absorb(step: Step, factors: Array) -> None:
    """Complete the classical correction of P with A and B, in place of the rule."""
    update = step.update
    base_mean, _ = vector(factors[BASE_MEAN], 0, len(step.mean))
    for k in range(len(step.y)):
        expected = step.obs_offset[k] + dot(step.observation[k], base_mean)
        update.residuals[k] = step.y[k] - expected
    steps.decorrelate(step, update.residuals, update.values)
    scale(update.shift, 0.0)
    step.log_density[0] = 0.0
    for k in range(len(step.y)):
        if update.noise[k] != math.inf:
            step.log_density[0] += _condition(update, k, factors)
    # So far the shift is that of the base mean. The recursion needs that of the whole mean.
    for i in range(len(base_mean)):
        base_mean[i] += update.shift[i]
        mean = base_mean[i]
        for j in range(len(factors)):
            if factors[j, KIND] == FINITE:
                mean += factors[j, COEFFICIENT] * factors[j, i]
        update.shift[i] = mean - step.predicted_mean[i]


@inline
def _condition(update: SequentialUpdate, k: int, factors: Array) -> float:
    """Condition A, B and the mean on observation k. Returns its term of the log-likelihood.

    P has been conditioned already. The observation's variance is finite_sd^2 + kappa
    infinite_sd^2, and its covariance with the state is finite_sd finite_cross + kappa infinite_sd
    infinite_cross.
    """
    sensor, gain = update.rows[k], update.gains[k]
    finite_cross, infinite_cross = update.cross, update.scratch
    finite_sd, infinite_sd = np.sqrt(update.variances[k]), 0.0

    # The share of P.
    residual = update.values[k] - dot(sensor, update.shift)
    if not finite_sd > 0:
        scale(gain, 0.0)
    _add(update.shift, residual, gain)
    for i in range(len(gain)):
        finite_cross[i] = finite_sd * gain[i]
        infinite_cross[i] = 0.0

    # The shares of A and B. The rotations empty the first row of A that has a loading.
    emptied = -1
    for j in range(len(factors)):
        row = factors[j]
        if row[KIND] == INFINITE:
            infinite_sd = rotate(loading_on(sensor, row), row, infinite_cross, infinite_sd)
            if emptied < 0 and infinite_sd > 0:
                emptied = j
        elif row[KIND] == FINITE:
            finite_sd, residual = _condition_finite_row(update, sensor, row, finite_sd, residual)
    update.residuals[k] = residual
    if not infinite_sd + finite_sd > 0:
        return 0.0  # the observation is redundant
    if update.variances[k] == 0:
        # It was redundant for P alone. Later readers take a variance of 0 for an unused value.
        update.variances[k] = math.inf

    if infinite_sd == 0:
        for i in range(len(gain)):
            gain[i] = finite_cross[i] / finite_sd
        standardised = residual / finite_sd
        return -0.5 * (LOG_TWO_PI + standardised * standardised) - log(finite_sd)

    # The observation is absorbed. The new row of B is finite_sd times the difference of the gains.
    row = factors[emptied]
    for i in range(len(gain)):
        gain[i] = infinite_cross[i] / infinite_sd
        row[i] = unless_cancelled(finite_sd * gain[i] - finite_cross[i], abs(finite_cross[i]))
    row[KIND] = FINITE
    row[COEFFICIENT] = residual / finite_sd if finite_sd > 0 else 0.0
    if finite_sd == 0:
        _add(update.shift, residual / infinite_sd, infinite_cross)
    return -0.5 * LOG_TWO_PI - log(infinite_sd)


@inline
def _condition_finite_row(
    update: SequentialUpdate, sensor: Array, row: Array, earlier_sd: float, residual: float
) -> tuple[float, float]:
    """Condition one row of B and its coefficient on an observation.

    `earlier_sd` and `residual` are the observation's, given P and the earlier rows of B. It
    returns both with this row included.
    """
    loading = loading_on(sensor, row)
    sd = rotate(loading, row, update.cross, earlier_sd)
    if earlier_sd == 0 < sd:  # an exact sensor has emptied the row, so its term joins the base mean
        _add(update.shift, residual / sd, update.cross)
    residual -= loading * row[COEFFICIENT]
    if loading != 0:
        scaled_coefficient = row[COEFFICIENT] * sd + loading * (residual / sd)
        row[COEFFICIENT] = scaled_coefficient / earlier_sd if earlier_sd > 0 else 0.0
    return sd, residual


class DiffuseCov(NamedTuple):
    """A covariance P + B'B + kappa A'A, for one time or with leading axes that end with time."""

    cov: Array  # P
    factors: Array  # the labelled rows of A and B, as in `States.diffuse`

    def rows(self, kind: float) -> Array:
        """A (`INFINITE`) or B (`FINITE`), with zeros for the other rows."""
        is_chosen = self.factors[..., KIND, None] == kind
        return np.where(is_chosen, self.factors[..., :-DIFFUSE_LABELS], 0)

    def total(self, observation: Array | None = None) -> Array:
        """The covariance of the state, or of `observation` times it. It may have infinities."""
        cov, finite, infinite = self.cov, self.rows(FINITE), self.rows(INFINITE)
        if observation is not None:
            cov = observation @ cov @ transposed(observation)
            finite = finite @ transposed(observation)
            infinite = product_unless_cancelled(infinite, transposed(observation))
        largest = np.abs(infinite).max(axis=-2, keepdims=True, initial=0)
        infinite = infinite / np.where(largest > 0, largest, 1)
        signs = product_unless_cancelled(transposed(infinite), infinite)
        return np.where(signs == 0, cov + transposed(finite) @ finite, np.copysign(np.inf, signs))


def product_unless_cancelled(left: Array, right: Array, base: Array | float = 0.0) -> Array:
    """base + left @ right, with 0 where that cancels."""
    total = base + left @ right
    return np.where(np.abs(total) < CANCELLED * (np.abs(left) @ np.abs(right)), 0, total)


def complete_covariances(record: Record) -> tuple[DiffuseCov, DiffuseCov] | tuple[None, None]:
    """Add the terms of A and B to the record's covariances, where the recursion wrote P alone.

    Returns the predicted and the filtered covariances of the diffuse phase, in their parts.
    """
    if not record.diffuse.size:
        return None, None
    in_phase = (record.diffuse[:, :, PREDICTED, :, KIND] != UNUSED).any(axis=(0, 2))
    last = np.flatnonzero(in_phase).max(initial=0)
    times = slice(last + 2)  # the smoother looks one time ahead

    def complete(cov: Array, stage: int) -> DiffuseCov:
        parts = DiffuseCov(cov[:, times].copy(), record.diffuse[:, times, stage].copy())
        cov[:, times] = parts.total()
        return parts

    return complete(record.predicted_cov, PREDICTED), complete(record.cov, CORRECTED)
