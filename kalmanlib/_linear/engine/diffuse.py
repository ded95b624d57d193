"""The steps of an exact diffuse start, in square-root form.

The state's covariance is P + B'B + k A'A, with k tending to infinity. The recursion carries P as
it always does. A and B share the rows of `start`. An observation that sees A *absorbs* one of its
rows, which becomes a row of B. This is the filter of Koopman and Durbin (2000), with A'A for their
infinite part and P + B'B for the finite one, but nothing is subtracted.

B joins P at the first observation that absorbs nothing, and the rule takes over. If the first rows
barely tell the states apart, as with a long season, B is huge and the sum would lose its digits.
The classical steps of this module then go on until B has shrunk. For the same reason they
work on the mean as a sum: the last row of `start`, plus each row of B times its coefficient.
"""

import math

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine import sparse, steps
from kalmanlib._linear.engine.algebra import dot, scale
from kalmanlib._linear.engine.lowering import inline
from kalmanlib._linear.engine.measures import LOG_TWO_PI
from kalmanlib._linear.engine.primitives import assign, combine, copy, log, vector
from kalmanlib._linear.engine.roots import add_square, flushed, rotate, seen
from kalmanlib._linear.engine.state import COEFFICIENT, FINITE, INFINITE, KIND, ORIGIN, SPENT
from kalmanlib._linear.engine.workspace import Step, Sweep

# B joins P once its variances are below this multiple of the innovation's.
_SAFE_RATIO = 1e7
_ROUNDED_ZERO = 1e-14


@inline
def predict(step: Step, start: Array, time: int) -> bool:
    """Multiply the rows by F. Returns whether there were any."""
    n, transition, moved = len(step.mean), step.product, step.update.cross
    pending = split = False
    in_use = step.pattern[0, n]  # 0 tells a rule that this variant does not keep the pattern
    sparse.find_pattern(step)
    _without_rounded_zeros(step, transition)
    for j in range(len(start) - 1):
        row = start[j]
        if time == 0:
            scale(vector(row, 0, n)[0], 0.0)
            row[int(row[ORIGIN])], row[KIND] = 1.0, INFINITE
        if row[KIND] != SPENT:
            pending = True
            split |= row[KIND] == FINITE
            copy(row, 0, step.earlier_cov[j], 0, n)  # for `hand_over`
            for i in range(n):
                total = size = 0.0
                for k in sparse.columns(step, i)[0]:
                    term = transition[i, int(k)] * row[int(k)]
                    total, size = total + term, size + abs(term)
                moved[i] = flushed(total, size)
            copy(moved, 0, row, 0, n)
            if moved[_largest(moved)] == 0:
                row[KIND] = SPENT
    step.pattern[0, n] = in_use
    if split:
        combine(moved, step.state_offset, 1.0, vector(start[-1], 0, n)[0], step.transposed)
    copy(moved if split else step.predicted_mean, 0, start[-1], 0, n)
    if time == 0:
        _normalise(start, n)
    return pending


@inline
def _without_rounded_zeros(step: Step, out: Array) -> None:
    """F, where a rotation's sin(pi) = 1e-16 does not make a hidden state look observed."""
    given = step.transition
    assign(out, given)
    for i in range(len(out)):
        for column in sparse.columns(step, i)[0]:
            k = int(column)
            if given[i, k] == -given[k, i] and given[i, i] == given[k, k]:
                if abs(given[i, k]) < _ROUNDED_ZERO * abs(given[i, i]):
                    out[i, k] = 0.0
                if abs(given[i, i]) < _ROUNDED_ZERO * abs(given[i, k]):
                    out[i, i] = 0.0


@inline
def _largest(values: Array) -> int:
    best = 0
    for i in range(len(values)):
        if abs(values[i]) > abs(values[best]):
            best = i
    return best


@inline
def _subtract(row: Array, factor: float, other: Array) -> None:
    if factor != 0:
        for i in range(len(other)):
            row[i] = flushed(row[i] - factor * other[i], abs(row[i]))


@inline
def _normalise(start: Array, n: int) -> None:
    """Make A orthonormal at time 1. Otherwise the likelihood would gain -log |det F|."""
    # Elimination first, which finds the rank and the unit vectors in any units.
    count = len(start) - 1
    for j in range(count):
        row, _ = vector(start[j], 0, n)
        pivot = _largest(row)
        if row[pivot] == 0:
            start[j, KIND] = SPENT
            continue
        scale(row, 1 / row[pivot])
        for other in range(count):
            if other != j:
                _subtract(start[other], start[other, pivot] / row[pivot], row)
    for j in range(count):
        row, _ = vector(start[j], 0, n)
        if start[j, KIND] != SPENT:
            scale(row, 1 / np.sqrt(dot(row, row)))
            for other in range(j + 1, count):
                _subtract(start[other], seen(row, start[other]), row)


@inline
def hand_over(step: Step, start: Array) -> bool:
    """Can this be an ordinary step? Then B joins the previous P, which is yet to be predicted."""
    observed = False
    for k in range(len(step.y)):
        if not math.isnan(step.y[k]):
            observed = True
            for j in range(len(start)):
                if start[j, KIND] == INFINITE and seen(step.observation[k], start[j]) != 0:
                    return False
    for k in range(len(step.y)):
        if not observed or _would_cancel(step, start, k):
            return False
    for j in range(len(start)):
        if start[j, KIND] == FINITE:
            add_square(step.update.cov, step.earlier_cov[j])
            start[j, KIND] = SPENT
    return True


@inline
def _would_cancel(step: Step, start: Array, k: int) -> bool:
    """Is B huge beside the variance that P alone predicts for sensor k?"""
    sensor, earlier = step.observation[k], step.update.cross
    combine(earlier, None, 1.0, sensor, step.transition)
    variance, vague = step.obs_cov[k, k], 0.0
    for i in range(len(sensor)):
        variance += sensor[i] * dot(sensor, step.state_cov[i])
        variance += earlier[i] * dot(earlier, step.update.cov[i])
        for j in range(len(start)):
            if start[j, KIND] == FINITE:
                vague += (sensor[i] * start[j, i]) * (sensor[i] * start[j, i])
    return vague > _SAFE_RATIO * abs(variance)


@inline
def correct(step: Step, start: Array, ordinary: bool, record: Array, row: int) -> None:
    """Follow the classical correction of P, and record the rows before and after."""
    for side in range(2):
        if side and not ordinary:
            _absorb(step, start)
        if len(record):
            copy(start, 0, record, (2 * row + side) * start.size, start.size)


@inline
def _absorb(step: Step, start: Array) -> None:
    """Complete the classical correction of P with A and B, in place of the rule."""
    update, (base, _) = step.update, vector(start[-1], 0, len(step.mean))
    for k in range(len(step.y)):
        update.residuals[k] = step.y[k] - (step.obs_offset[k] + dot(step.observation[k], base))
    steps.substitute(step, update.residuals, update.values)
    scale(update.shift, 0.0)
    step.log_density[0] = 0.0
    for k in range(len(step.y)):
        if update.noise[k] != math.inf:
            step.log_density[0] += _condition(update, k, start)
    for i in range(len(base)):
        mean = base[i] = base[i] + update.shift[i]
        for j in range(len(start)):
            if start[j, KIND] == FINITE:
                mean += start[j, COEFFICIENT] * start[j, i]
        update.shift[i] = mean - step.predicted_mean[i]


@inline
def _add(target: Array, factor: float, values: Array) -> None:
    for i in range(len(target)):
        target[i] += factor * values[i]


@inline
def _condition(update: Sweep, k: int, start: Array) -> float:
    """Take component k, of which P has had its share. Returns its term of the likelihood."""
    sensor, cross, absorbing = update.rows[k], update.cross, update.scratch
    deviation, residual = np.sqrt(update.variances[k]), update.values[k] - dot(sensor, update.shift)
    scale(update.gains[k], 1.0 if deviation > 0 else 0.0)
    _add(update.shift, residual, update.gains[k])
    for i in range(len(cross)):
        cross[i], absorbing[i] = deviation * update.gains[k, i], 0.0
    absorbed, reach = -1, 0.0
    for j in range(len(start)):
        row = start[j]
        if row[KIND] == INFINITE:
            reach = rotate(seen(sensor, row), row, absorbing, reach)
            absorbed = j if absorbed < 0 and reach > 0 else absorbed
        elif row[KIND] == FINITE:
            part, before = seen(sensor, row), deviation
            deviation = rotate(part, row, cross, before)
            if before == 0 < deviation:  # an exact sensor has used the row up
                _add(update.shift, residual / deviation, cross)
            residual -= part * row[COEFFICIENT]
            if part != 0:
                moved = row[COEFFICIENT] * deviation + part * (residual / deviation)
                row[COEFFICIENT] = moved / before if before > 0 else 0.0
    update.residuals[k] = residual
    if reach + deviation > 0 and update.variances[k] == 0:
        update.variances[k] = math.inf  # not redundant after all
    for i in range(len(cross) if reach + deviation > 0 else 0):
        update.gains[k, i] = absorbing[i] / reach if reach > 0 else cross[i] / deviation
    if reach > 0:
        # The new row of B is the difference of the gains, times the finite deviation.
        row = start[absorbed]
        for i in range(len(cross)):
            row[i] = flushed(deviation * (absorbing[i] / reach) - cross[i], abs(cross[i]))
        row[KIND], row[COEFFICIENT] = FINITE, residual / deviation if deviation > 0 else 0.0
        if deviation == 0:
            _add(update.shift, residual / reach, absorbing)
        return -0.5 * LOG_TWO_PI - log(reach)
    surprise = residual / deviation
    return -0.5 * (LOG_TWO_PI + surprise * surprise) - log(deviation) if deviation > 0 else 0.0
