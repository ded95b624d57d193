"""The arithmetic of one classical step: Spangl's (A.2) and (A.3).

The correction takes one component of the observation at a time, after decorrelating the noise.
No matrix is inverted, a missing component is simply left out, and a vague prior or an exact
sensor needs no jitter.
"""

import math

import numpy as np

from kalmanlib._checks import Array
from kalmanlib._jit import kernel
from kalmanlib._linear.primitives import combine, copy, inline, vector
from kalmanlib._linear.workspace import Step, Sweep
from kalmanlib._matrices import RANK_TOLERANCE

# What `condition` met, as bits.
SINGULAR, CONTRADICTED, IMPRECISE = 1, 2, 4

_LOG_TWO_PI = math.log(2 * math.pi)
# Once a variance shrinks by more than this, plain subtraction cancels too many digits.
_JOSEPH_FROM = 100.0


@inline
def dot(left: Array, right: Array) -> float:
    """The inner product."""
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@inline
def norm(values: Array) -> float:
    """The Euclidean norm, also where the squares overflow or underflow."""
    total = dot(values, values)
    if 1e-280 < total < 1e280:
        return math.sqrt(total)
    total = 0.0
    for value in values:
        total = math.hypot(total, value)
    return total


@inline
def multiply(left: Array, values: Array, out: Array) -> None:
    """out = left @ values."""
    for i in range(len(out)):
        out[i] = dot(values, left[i])


@inline
def scale(values: Array, factor: float) -> None:
    """values *= factor, where a factor of 0 also clears an overflow."""
    for i in range(len(values)):
        values[i] = values[i] * factor if factor else 0.0


@inline
def clip_factor(length: float, height: float) -> float:
    """min(1, height / length): Ruckdeschel's (4)."""
    return height / length if length > height else 1.0


@inline
def mirror(cov: Array) -> None:
    """Make a matrix exactly symmetric from its lower triangle."""
    for i in range(len(cov)):
        for j in range(i):
            cov[j, i] = cov[i, j]


@inline
def predict_cov(step: Step) -> None:
    """F P F' + Q."""
    for i in range(len(step.mean)):
        combine(step.product[i], None, 1.0, step.transition[i], step.update.cov)
    for i in range(len(step.mean)):
        combine(step.predicted_cov[i], step.state_cov[i], 1.0, step.product[i], step.transposed)
    mirror(step.predicted_cov)


@kernel(cache=False, _nrt=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)
def predict_large_cov(step: Step) -> None:
    """F P F' + Q through BLAS, which wins from about a dozen states."""
    np.dot(step.transition, step.update.cov, step.product)
    np.dot(step.product, step.transposed, step.predicted_cov)
    for i in range(len(step.mean)):
        for j in range(i + 1):
            total = step.predicted_cov[i, j] + step.state_cov[i, j]
            step.predicted_cov[i, j] = step.predicted_cov[j, i] = total


@inline
def decorrelate(step: Step) -> None:
    """Factor the observed part of obs_cov as L D L' and set up the rows of L^-1 H."""
    lower, noise, rows = step.lower, step.update.noise, step.update.rows
    copy(step.observation, 0, rows, 0, rows.size)
    for i in range(len(noise)):
        missing = math.isnan(step.innovation[i])
        variance = step.obs_cov[i, i]
        for j in range(i):
            lower[i, j] = 0.0
            if missing or noise[j] == math.inf or noise[j] == 0:
                continue
            cross = step.obs_cov[i, j]
            for k in range(j):
                if lower[i, k] != 0:
                    cross -= lower[i, k] * lower[j, k] * noise[k]
            lower[i, j] = cross / noise[j]
            variance -= lower[i, j] * cross
            for k in range(rows.shape[1]):
                before = rows[i, k]
                after = before - lower[i, j] * rows[j, k]
                rows[i, k] = after if abs(after) > RANK_TOLERANCE * abs(before) else 0.0
        if missing:
            noise[i] = math.inf
        else:
            noise[i] = variance if variance > RANK_TOLERANCE * step.obs_cov[i, i] else 0.0


@inline
def substitute(step: Step, given: Array, out: Array) -> None:
    """out = L^-1 given, with 0 for the missing components."""
    for i in range(len(out)):
        total = given[i]
        for j in range(i):
            total -= step.lower[i, j] * out[j]
        out[i] = 0.0 if step.update.noise[i] == math.inf else total


@inline
def condition(sweep: Sweep, prior_cov: Array) -> int:
    """The classical correction for the observations of `sweep`. Returns what it met, as bits."""
    cov, cross, shift = sweep.cov, sweep.cross, sweep.shift
    n = len(shift)
    met = 0
    copy(prior_cov, 0, cov, 0, n * n)
    for i in range(n):
        shift[i] = 0.0
    for k in range(len(sweep.noise)):
        row, gain, noise = sweep.rows[k], sweep.gains[k], sweep.noise[k]
        sweep.variances[k] = 0.0
        if noise == math.inf:
            continue
        combine(cross, None, 1.0, row, cov)
        variance = max(dot(row, cross), 0.0) + noise
        residual = sweep.residuals[k] = sweep.values[k] - dot(row, shift)
        if noise == 0 and variance <= RANK_TOLERANCE * _own_scale(row, cov):
            met |= SINGULAR
            continue
        sweep.variances[k] = variance
        for i in range(n):
            gain[i] = cross[i] / variance
            shift[i] += gain[i] * residual
        if variance > _JOSEPH_FROM * noise:
            met |= _joseph(cov, row, gain, cross, noise)
        else:
            for i in range(n):
                combine(cov[i], cov[i], -1.0, vector(gain, i, 1)[0], cross)
    mirror(cov)
    return met


@inline
def _own_scale(row: Array, cov: Array) -> float:
    """The variance of row @ x if the states were uncorrelated."""
    total = 0.0
    for i in range(len(row)):
        total += row[i] * row[i] * cov[i, i]
    return total


@inline
def _joseph(cov: Array, row: Array, gain: Array, cross: Array, noise: float) -> int:
    """(I - k h) P (I - k h)' + k r k', whose second factor cancels the first one's rounding."""
    n = len(row)
    met = 0
    for i in range(n):
        before = cov[i, i]
        for j in range(n):
            cov[i, j] -= gain[i] * cross[j]
        excess = dot(cov[i], row) - noise * gain[i]
        for j in range(n):
            cov[i, j] -= excess * gain[j]
        rounding = before * abs(1 - gain[i] * row[i])
        if noise > 0 and cov[i, i] < 1e-12 * rounding:
            met = IMPRECISE
        if cov[i, i] <= (0.0 if noise > 0 else RANK_TOLERANCE * before):
            cov[i, i] = 0.0
    # Of each pair, the column of the more directly observed state has less rounding left in it.
    for i in range(n):
        for j in range(i):
            direct = abs(1 - gain[j] * row[j]) < abs(1 - gain[i] * row[i])
            value = cov[i, j] if direct else cov[j, i]
            cov[i, j] = cov[j, i] = value if cov[i, i] > 0 and cov[j, j] > 0 else 0.0
    return met


@inline
def apply_gain(step: Step, given: Array, scratch: Array, out: Array) -> None:
    """out = K @ given, for this step's classical gain K. `scratch` has the length of `given`."""
    substitute(step, given, scratch)
    replay(step.update, scratch, scratch, out)


@inline
def replay(sweep: Sweep, values: Array, residuals: Array, out: Array) -> None:
    """The correction that the gains of `sweep` make of other values."""
    for i in range(len(out)):
        out[i] = 0.0
    for k in range(len(values)):
        if sweep.variances[k] > 0:
            residuals[k] = values[k] - dot(sweep.rows[k], out)
            combine(out, out, 1.0, vector(residuals, k, 1)[0], sweep.gains[k])


@inline
def unchanged(cov: Array, earlier: Array) -> bool:
    """Do two covariances differ by rounding alone?"""
    for i in range(len(cov)):
        for j in range(i + 1):
            if not abs(cov[i, j] - earlier[i, j]) <= 4e-15 * (cov[i, i] ** 0.5 * cov[j, j] ** 0.5):
                return False
    return True


@inline
def add_density(sweep: Sweep, loglik: float, determinant: float) -> tuple[float, float]:
    """Add the Gaussian log density to a sum that is kept as loglik - log(determinant) / 2.

    One logarithm then serves many steps.
    """
    for k in range(len(sweep.noise)):
        variance = sweep.variances[k]
        if variance > 0:
            loglik -= 0.5 * (_LOG_TWO_PI + sweep.residuals[k] * (sweep.residuals[k] / variance))
            if 1e-200 < determinant * variance < 1e200:
                determinant *= variance
            else:
                loglik, determinant = loglik - 0.5 * math.log(determinant), variance
    return loglik, determinant


@inline
def log_density(sweep: Sweep) -> float:
    """The Gaussian log density of the observations that `condition` used."""
    loglik, determinant = add_density(sweep, 0.0, 1.0)
    return loglik - 0.5 * math.log(determinant)


@inline
def distance(sweep: Sweep) -> float:
    """The Mahalanobis norm of the innovation."""
    total = 0.0
    for k in range(len(sweep.noise)):
        if sweep.variances[k] > 0:
            total += sweep.residuals[k] * (sweep.residuals[k] / sweep.variances[k])
    if total < 1e280:
        return math.sqrt(total)
    total = 0.0
    for k in range(len(sweep.noise)):
        if sweep.variances[k] > 0:
            total = math.hypot(total, sweep.residuals[k] / math.sqrt(sweep.variances[k]))
    return total


@inline
def contradicted(step: Step, y: Array) -> bool:
    """Does an observation that the model fixes exactly differ from that value?"""
    update = step.update
    for k in range(len(y)):
        if update.noise[k] == 0 and update.variances[k] == 0:
            size = abs(y[k]) + math.sqrt(step.obs_cov[k, k])
            for i in range(len(step.mean)):
                terms = abs(step.mean[i]) + abs(step.predicted_mean[i]) + abs(update.shift[i])
                size += abs(step.observation[k, i]) * terms
            if abs(update.residuals[k]) > 1e-6 * size:
                return True
    return False


@inline
def kept_share(step: Step, shift: Array) -> float:
    """The length of `shift` over that of the classical correction, in predicted deviations."""
    ours = classical = 0.0
    for i in range(len(shift)):
        if step.predicted_cov[i, i] > 0:
            deviation = math.sqrt(step.predicted_cov[i, i])
            ours = math.hypot(ours, shift[i] / deviation)
            classical = math.hypot(classical, step.update.shift[i] / deviation)
    return clip_factor(classical, ours)
