"""Symmetric roots and Moore-Penrose inverses inside a step, for the rules that are defined by them.

`RLSIO` needs an inverse of H; `Huber` and `Reweighted` need the inverse symmetric root of R, and
`Huber` may need the symmetric root of P.
"""

import math

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine.primitives import (
    assign,
    combine,
    dot,
    equal,
    matrix,
    multiply,
    vector,
)
from kalmanlib._linear.engine.workspace import SequentialUpdate, Step, lay_out_update
from kalmanlib._runtime.inlining import inline
from kalmanlib._statespace.matrices import RANK_TOLERANCE

# Jacobi's method converges quadratically, so it never comes near this many passes over the matrix.
_MAX_JACOBI_PASSES = 60
# A correlation below the rounding unit needs no rotation.
_NEGLIGIBLE_CORRELATION = 1e-16


@inline
def diagonalise(cov: Array, vectors: Array, values: Array) -> None:
    """Eigenvalues and eigenvectors (as rows) of `cov`, which is destroyed.

    Jacobi's method keeps small eigenvalues accurate beside large ones. An eigenvalue that is
    rounding error on the scale of its own variables becomes 0.
    """
    m = len(values)
    variances = values  # until the end
    for i in range(m):
        variances[i] = cov[i, i]
        for j in range(m):
            vectors[i, j] = 1.0 if i == j else 0.0
    for _ in range(_MAX_JACOBI_PASSES):
        rotated = False
        for p in range(m):
            for q in range(p):
                sd_p, sd_q = np.sqrt(abs(cov[p, p])), np.sqrt(abs(cov[q, q]))
                if abs(cov[p, q]) <= _NEGLIGIBLE_CORRELATION * sd_p * sd_q:
                    continue
                _jacobi_rotation(cov, vectors, p, q)
                rotated = True
        if not rotated:
            break
    for i in range(m):
        own_scale = 0.0
        for j in range(m):
            own_scale += vectors[i, j] * vectors[i, j] * variances[j]
        if cov[i, i] <= RANK_TOLERANCE * own_scale:
            cov[i, i] = 0.0
    for i in range(m):
        values[i] = cov[i, i]


@inline
def _jacobi_rotation(cov: Array, vectors: Array, p: int, q: int) -> None:
    """Rotate the coordinates p and q so that their covariance becomes 0."""
    cotangent_of_double = (cov[q, q] - cov[p, p]) / (2 * cov[p, q])
    tangent = math.copysign(1.0, cotangent_of_double) / (
        abs(cotangent_of_double) + np.hypot(1.0, cotangent_of_double)
    )
    cos = 1 / np.hypot(1.0, tangent)
    sin = tangent * cos
    for k in range(len(cov)):
        a, b = cov[k, p], cov[k, q]
        cov[k, p], cov[k, q] = cos * a - sin * b, sin * a + cos * b
    for k in range(len(cov)):
        a, b = cov[p, k], cov[q, k]
        cov[p, k], cov[q, k] = cos * a - sin * b, sin * a + cos * b
        a, b = vectors[p, k], vectors[q, k]
        vectors[p, k], vectors[q, k] = cos * a - sin * b, sin * a + cos * b
    cov[p, q] = cov[q, p] = 0.0


@inline
def add_preimage(step: Step, target: Array, euclidean: bool, is_cached: Array, at: int) -> None:
    """shift += W H' (H W H')^+ target, over the observed components.

    That is the change of the state that H maps to `target` and that is smallest in the metric
    of W: the identity if `euclidean`, and otherwise the prediction covariance. It works in
    `step.spare` from `at` on, and keeps the inverse there until W changes or the caller clears
    the flag in `is_cached`.
    """
    m, n = step.observation.shape
    values, at = vector(step.spare, at, m)
    solution, at = vector(step.spare, at, m)  # (H W H')^+ target
    weighted_rows, at = matrix(step.spare, at, m, n)  # H W
    gram, at = matrix(step.spare, at, m, m)  # H W H'
    vectors, at = matrix(step.spare, at, m, m)
    cached_metric, at = matrix(step.spare, at, n, n)
    if not (is_cached[0] and (euclidean or equal(cached_metric, step.predicted_cov))):
        for k in range(m):
            if euclidean:
                assign(weighted_rows[k], step.observation[k])
            else:
                multiply(step.predicted_cov, step.observation[k], weighted_rows[k])
            for j in range(k + 1):
                observed = not math.isnan(step.innovation[k] + step.innovation[j])
                entry = dot(step.observation[j], weighted_rows[k]) if observed else 0.0
                gram[k, j] = gram[j, k] = entry
        diagonalise(gram, vectors, values)
        assign(cached_metric, step.predicted_cov)
        is_cached[0] = 1.0
    coordinates = gram[0]  # of the solution, along the eigenvectors
    for j in range(m):
        coordinates[j] = dot(vectors[j], target) / values[j] if values[j] > 0 else 0.0
    combine(solution, None, 1.0, coordinates, vectors)
    combine(step.update.shift, step.update.shift, 1.0, solution, weighted_rows)


@inline
def _product_unless_cancelled(left: Array, right: Array, out: Array) -> None:
    """out = left @ right, with 0 where a sum cancels to rounding error."""
    for k in range(len(out)):
        for i in range(out.shape[1]):
            total = size = 0.0
            for j in range(len(right)):
                total += left[k, j] * right[j, i]
                size += abs(left[k, j] * right[j, i])
            out[k, i] = total if abs(total) > RANK_TOLERANCE * size else 0.0


@inline
def standardised(step: Step, fresh: bool) -> tuple[SequentialUpdate, int]:
    """The regression form (2.2) of Cipra and Romera, as an update laid out in `step.spare`.

    Its first m observations are the innovation times the symmetric root of R^+, with noise 1. The
    other m are the exact constraints of a singular R. Also returns the first free position.
    """
    m, n = step.observation.shape
    update, at = lay_out_update(step.spare, 0, 2 * m, n)
    whitener, at = matrix(step.spare, at, 2 * m, m)
    obs_cov, at = matrix(step.spare, at, m, m)
    vectors, at = matrix(step.spare, at, m, m)
    values, at = vector(step.spare, at, m)
    if fresh:
        for i in range(m):
            for j in range(m):
                observed = not math.isnan(step.innovation[i] + step.innovation[j])
                obs_cov[i, j] = step.obs_cov[i, j] if observed else 0.0
        diagonalise(obs_cov, vectors, values)
        for i in range(m):
            for j in range(m):
                whitener[i, j] = 0.0
                for k in range(m):
                    if values[k] > 0:
                        whitener[i, j] += vectors[k, i] * vectors[k, j] / np.sqrt(values[k])
                whitener[m + i, j] = vectors[i, j]
        _product_unless_cancelled(whitener, step.observation, update.rows)
    innovation = obs_cov[0]  # with 0 for NaN; `diagonalise` has left this space free
    for k in range(m):
        missing = math.isnan(step.innovation[k])
        innovation[k] = 0.0 if missing else step.innovation[k]
        update.noise[k] = math.inf if missing else 1.0
        update.noise[m + k] = math.inf if missing or values[k] > 0 else 0.0
    for k in range(2 * m):
        update.values[k] = dot(whitener[k], innovation) if update.noise[k] < math.inf else 0.0
    return update, at


@inline
def standardised_state(step: Step, fresh: bool) -> tuple[SequentialUpdate, Array, Array, int]:
    """Like `standardised`, for the state u with x = x[t|t-1] + P^(1/2) u.

    After the update come that symmetric root, and the covariance of u, which is the projector on
    the range of P. Both are kept in `step.spare` for as long as P stays the same.
    """
    m, n = step.observation.shape
    original, at = standardised(step, fresh)
    update, at = lay_out_update(step.spare, at, 2 * m, n)
    root, at = matrix(step.spare, at, n, n)
    projector, at = matrix(step.spare, at, n, n)
    cached_cov, at = matrix(step.spare, at, n, n)
    vectors, at = matrix(step.spare, at, n, n)
    if fresh or not equal(cached_cov, step.predicted_cov):
        values = update.scratch
        assign(cached_cov, step.predicted_cov)
        assign(update.cov, step.predicted_cov)
        diagonalise(update.cov, vectors, values)
        for i in range(n):
            for j in range(n):
                root[i, j] = projector[i, j] = 0.0
                for k in range(n):
                    if values[k] > 0:
                        projector[i, j] += vectors[k, i] * vectors[k, j]
                        root[i, j] += vectors[k, i] * vectors[k, j] * np.sqrt(values[k])
        _product_unless_cancelled(original.rows, root, update.rows)
    assign(update.noise, original.noise)
    assign(update.values, original.values)
    return update, root, projector, at
