"""Symmetric roots and Moore-Penrose inverses inside a compiled step."""

import math

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine.algebra import dot, equal, multiply
from kalmanlib._linear.engine.lowering import inline
from kalmanlib._linear.engine.primitives import assign, combine, matrix, vector
from kalmanlib._linear.engine.workspace import Step, Sweep, lay_out_sweep
from kalmanlib._statespace.matrices import RANK_TOLERANCE


@inline
def diagonalise(cov: Array, vectors: Array, values: Array) -> None:
    """Eigenvalues and eigenvectors (as rows) of `cov`, which is destroyed.

    Jacobi's method keeps small eigenvalues accurate beside large ones. A value that is noise on
    the scale of its own variables becomes 0.
    """
    m = len(values)
    for i in range(m):
        values[i] = cov[i, i]
        for j in range(m):
            vectors[i, j] = i == j
    for _ in range(60):
        rotated = False
        for p in range(m):
            for q in range(p):
                if abs(cov[p, q]) <= 1e-16 * np.sqrt(abs(cov[p, p])) * np.sqrt(abs(cov[q, q])):
                    continue
                rotated = True
                half = (cov[q, q] - cov[p, p]) / (2 * cov[p, q])
                tangent = math.copysign(1.0, half) / (abs(half) + np.hypot(1.0, half))
                cos = 1 / np.hypot(1.0, tangent)
                sin = tangent * cos
                for k in range(m):
                    a, b = cov[k, p], cov[k, q]
                    cov[k, p], cov[k, q] = cos * a - sin * b, sin * a + cos * b
                for k in range(m):
                    a, b = cov[p, k], cov[q, k]
                    cov[p, k], cov[q, k] = cos * a - sin * b, sin * a + cos * b
                    a, b = vectors[p, k], vectors[q, k]
                    vectors[p, k], vectors[q, k] = cos * a - sin * b, sin * a + cos * b
                cov[p, q] = cov[q, p] = 0.0
        if not rotated:
            break
    for i in range(m):
        own_scale = 0.0
        for j in range(m):
            own_scale += vectors[i, j] * vectors[i, j] * values[j]
        if cov[i, i] <= RANK_TOLERANCE * own_scale:
            cov[i, i] = 0.0
    for i in range(m):
        values[i] = cov[i, i]


@inline
def add_preimage(step: Step, target: Array, euclidean: bool, known: Array, at: int) -> None:
    """shift += W H' (H W H')^+ target, over the observed components.

    That is the change of the state that H maps to `target` and that is smallest in the metric
    of W, the prediction covariance or the identity. It works in `step.spare` from `at` on, and
    keeps the inverse there while W stays and `known[0]` is not cleared.
    """
    m, n = step.observation.shape
    values, at = vector(step.spare, at, m)
    solved, at = vector(step.spare, at, m)
    lifted, at = matrix(step.spare, at, m, n)
    gram, at = matrix(step.spare, at, m, m)
    vectors, at = matrix(step.spare, at, m, m)
    metric, at = matrix(step.spare, at, n, n)
    if not (known[0] and (euclidean or equal(metric, step.predicted_cov))):
        for k in range(m):
            if euclidean:
                assign(lifted[k], step.observation[k])
            else:
                multiply(step.predicted_cov, step.observation[k], lifted[k])
            for j in range(k + 1):
                seen = not math.isnan(step.innovation[k] + step.innovation[j])
                gram[k, j] = gram[j, k] = dot(step.observation[j], lifted[k]) if seen else 0.0
        diagonalise(gram, vectors, values)
        assign(metric, step.predicted_cov)
        known[0] = 1.0
    amounts = gram[0]
    for j in range(m):
        amounts[j] = dot(vectors[j], target) / values[j] if values[j] > 0 else 0.0
    combine(solved, None, 1.0, amounts, vectors)
    combine(step.update.shift, step.update.shift, 1.0, solved, lifted)


@inline
def standardised(step: Step, fresh: bool) -> tuple[Sweep, int]:
    """The regression form (2.2) of Cipra and Romera, laid out in `step.spare`.

    The first m rows are the observations times the symmetric root of obs_cov^+, with noise 1.
    The other m are the exact constraints of a singular obs_cov. Also returns where free room
    begins.
    """
    m, n = step.observation.shape
    sweep, at = lay_out_sweep(step.spare, 0, 2 * m, n)
    whitener, at = matrix(step.spare, at, 2 * m, m)
    cov, at = matrix(step.spare, at, m, m)
    vectors, at = matrix(step.spare, at, m, m)
    values, at = vector(step.spare, at, m)
    if fresh:
        for i in range(m):
            for j in range(m):
                seen = not math.isnan(step.innovation[i] + step.innovation[j])
                cov[i, j] = step.obs_cov[i, j] if seen else 0.0
        diagonalise(cov, vectors, values)
        for i in range(m):
            for j in range(m):
                whitener[i, j], whitener[m + i, j] = 0.0, vectors[i, j]
                for k in range(m):
                    if values[k] > 0:
                        whitener[i, j] += vectors[k, i] * vectors[k, j] / np.sqrt(values[k])
        for k in range(2 * m):
            for i in range(n):
                total = size = 0.0
                for j in range(m):
                    total += whitener[k, j] * step.observation[j, i]
                    size += abs(whitener[k, j] * step.observation[j, i])
                sweep.rows[k, i] = total if abs(total) > RANK_TOLERANCE * size else 0.0
    innovation = cov[0]
    for k in range(m):
        missing = math.isnan(step.innovation[k])
        innovation[k] = 0.0 if missing else step.innovation[k]
        sweep.noise[k] = math.inf if missing else 1.0
        sweep.noise[m + k] = math.inf if missing or values[k] > 0 else 0.0
    for k in range(2 * m):
        sweep.values[k] = dot(whitener[k], innovation) if sweep.noise[k] < math.inf else 0.0
    return sweep, at
