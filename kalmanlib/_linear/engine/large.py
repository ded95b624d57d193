"""The covariance steps for a dozen states or more, as products of whole matrices through BLAS."""

import math

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine.lowering import allocating, inline
from kalmanlib._linear.engine.primitives import blend, combine, matrix, mirror, vector
from kalmanlib._linear.engine.workspace import Step, Sweep
from kalmanlib._statespace.matrices import TINY_VARIANCE

_TOGETHER_FROM = 4
# A variance that shrinks by this factor keeps 12 digits in a plain subtraction.
_MOST_SHRINKAGE = 1e4


@allocating
def product(left: Array, right: Array, out: Array) -> None:
    """out = left @ right."""
    np.dot(left, right, out)


@inline
def predict_cov(step: Step) -> None:
    """F P F' + Q."""
    product(step.transition, step.update.cov, step.product)
    product(step.product, step.transposed, step.predicted_cov)
    for i in range(len(step.mean)):
        blend(step.predicted_cov[i], 1.0, step.state_cov[i], 1.0)
    mirror(step.predicted_cov)


@inline
def condition_together(sweep: Sweep, prior_cov: Array, room: Array, same: bool) -> bool:
    """What `steps.condition` gives, but P is lowered once, for all the components.

    It factors Z P Z' + noise as L D L', for the rows Z. Then D holds the variances, and L^-1 Z P
    the gains times those. It returns False if the rows are few, or too precise for this form.
    If Z and P are the `same` as in the last call, their products are still in `room`.
    """
    n, count = len(prior_cov), len(sweep.noise)
    while count and sweep.noise[count - 1] == math.inf:
        count -= 1
        sweep.variances[count] = 0.0
    count = int(room[0]) if same else count
    room[0] = count
    if count < _TOGETHER_FROM:
        return False
    whole_cross, at = matrix(room, 1, count, n)
    whole_gram, at = matrix(room, at, count, count)
    cross, at = matrix(room, at, count, n)
    gram, at = matrix(room, at, count, count)
    turned, at = matrix(room, at, n, count)
    lower, at = vector(room, at, count)
    factor, at = vector(room, at, 1)
    if not same:
        _turn(sweep.rows, turned)
        product(sweep.rows[:count], prior_cov, whole_cross)
        product(whole_cross, turned, whole_gram)
    for k in range(count):
        noise, residual, used = sweep.noise[k], sweep.values[k], vector(lower, 0, k)[0]
        if not (whole_gram[k, k] < _MOST_SHRINKAGE * noise and noise > TINY_VARIANCE):
            return False
        for j in range(k):
            lower[j] = gram[j, k] / sweep.variances[j] if sweep.variances[j] > 0 else 0.0
            residual -= lower[j] * sweep.residuals[j]
        combine(gram[k], whole_gram[k], -1.0, used, gram)
        combine(cross[k], whole_cross[k], -1.0, used, cross)
        variance = max(gram[k, k], 0.0) + noise
        sweep.variances[k], sweep.residuals[k] = (
            (0.0, 0.0) if noise == math.inf else (variance, residual)
        )
        factor[0] = 1 / variance
        combine(sweep.gains[k], None, 1.0, factor, cross[k])
    combine(sweep.shift, None, 1.0, vector(sweep.residuals, 0, count)[0], sweep.gains)
    _turn(sweep.gains, turned)
    product(turned, cross, sweep.cov)
    factor[0] = 1.0
    for i in range(n):
        combine(sweep.cov[i], prior_cov[i], -1.0, factor, sweep.cov[i])
    mirror(sweep.cov)
    return True


@inline
def _turn(rows: Array, out: Array) -> None:
    """Transpose as many of the first rows as `out` has columns."""
    for i in range(len(out)):
        for k in range(out.shape[1]):
            out[i, k] = rows[k, i]
