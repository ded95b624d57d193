"""Normal noise and matrix products for simulated paths, in arrays (B, T, ...) of B paths.

Many paths are worth compiled code. A single path uses NumPy's generator and products, whose
draws must stay the same to the last digit.
"""

import numpy as np

from kalmanlib._input.checks import Array, read_only
from kalmanlib._runtime.jit import tiered
from kalmanlib._runtime.vector_math import fill_normal
from kalmanlib._statespace.matrices import covariance_root, multiply_rows

# What the interpreter takes for one multiplication and addition.
SECONDS_PER_TERM = 5e-7
# Temporary arrays of this many numbers stay in the cache. Fresh memory costs more than the sums.
_CHUNK_NUMBERS = 2**14


def standard_noise(rng: np.random.Generator, count: int, steps: int, dim: int) -> Array:
    """Independent standard normal numbers (count, steps, dim)."""
    if count == 1:
        return rng.standard_normal((count, steps, dim))
    # The particle filter's generator, which is seven times as fast.
    values = np.empty(count * steps * dim)
    half = len(values) // 2
    fill_normal(int(rng.integers(2**63)), 0, values[:half], values[half:])
    return values.reshape(count, steps, dim)


def normal_noise(rng: np.random.Generator, count: int, steps: int, cov: Array) -> Array:
    """Centred normal noise (count, steps, k), with the covariances (steps or 1, k, k)."""
    noise, root = standard_noise(rng, count, steps, cov.shape[-1]), covariance_root(cov)
    for chunk in chunks_of(noise):
        noise[chunk] = multiply_paths(root, noise[chunk])
    return noise


def chunks_of(paths: Array) -> list[slice]:
    """Ranges of the first axis that cover it, for arithmetic without large temporary arrays."""
    size = max(_CHUNK_NUMBERS // paths[0].size, 1)
    return [slice(start, start + size) for start in range(0, len(paths), size)]


def multiply_paths(matrices: Array, vectors: Array) -> Array:
    """Multiply the `vectors` (B, T, k) by `matrices` (T or 1, m, k), or (B, T, m, k)."""
    if matrices.shape[-2:] == (1, 1):
        return matrices[..., 0] * vectors
    if matrices.ndim == 4 and len(vectors) == 1:
        return (matrices @ vectors[..., None])[..., 0]
    if len(vectors) == 1:
        return multiply_rows(matrices, vectors)
    if matrices.shape[:-2] == (1,):  # One product of two contiguous matrices is the quickest.
        rows = vectors.reshape(-1, vectors.shape[-1]) @ np.ascontiguousarray(matrices[0].T)
        return rows.reshape(*vectors.shape[:2], -1)
    products = np.empty((*vectors.shape[:2], matrices.shape[-2]))
    multiply = _multiply.choose(SECONDS_PER_TERM * products.size * vectors.shape[-1])
    multiply(read_only(np.array(matrices, ndmin=4, copy=None)), read_only(vectors), products)
    return products


@tiered(compile_time=0.5)
def _multiply(matrices: Array, vectors: Array, products: Array) -> None:
    for path in range(products.shape[0]):
        own = min(path, matrices.shape[0] - 1)
        for t in range(products.shape[1]):
            now = min(t, matrices.shape[1] - 1)
            for i in range(products.shape[2]):
                total = 0.0
                for j in range(vectors.shape[2]):
                    total += matrices[own, now, i, j] * vectors[path, t, j]
                products[path, t, i] = total
