"""Symmetric roots and Moore-Penrose inverses inside a compiled step."""

import math

from kalmanlib._checks import Array
from kalmanlib._linear.primitives import inline, matrix, vector
from kalmanlib._linear.workspace import Step, Sweep, lay_out_sweep
from kalmanlib._matrices import RANK_TOLERANCE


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
                if abs(cov[p, q]) <= 1e-16 * math.sqrt(abs(cov[p, p])) * math.sqrt(abs(cov[q, q])):
                    continue
                rotated = True
                half = (cov[q, q] - cov[p, p]) / (2 * cov[p, q])
                tangent = math.copysign(1.0, half) / (abs(half) + math.hypot(1.0, half))
                cos = 1 / math.hypot(1.0, tangent)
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
            own_scale += vectors[i, j] ** 2 * values[j]
        if cov[i, i] <= RANK_TOLERANCE * own_scale:
            cov[i, i] = 0.0
    for i in range(m):
        values[i] = cov[i, i]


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
                        whitener[i, j] += vectors[k, i] * vectors[k, j] / math.sqrt(values[k])
        for k in range(2 * m):
            for i in range(n):
                total = size = 0.0
                for j in range(m):
                    total += whitener[k, j] * step.observation[j, i]
                    size += abs(whitener[k, j] * step.observation[j, i])
                sweep.rows[k, i] = total if abs(total) > RANK_TOLERANCE * size else 0.0
    for k in range(2 * m):
        sweep.values[k] = 0.0
        for j in range(m):
            if not math.isnan(step.innovation[j]):
                sweep.values[k] += whitener[k, j] * step.innovation[j]
        if math.isnan(step.innovation[k % m]):
            sweep.noise[k] = math.inf
        else:
            sweep.noise[k] = 1.0 if k < m else math.inf if values[k - m] > 0 else 0.0
    return sweep, at
