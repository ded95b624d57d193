"""Whole-swarm arithmetic, shared among threads. N particles are the columns of an (n, N) array.

A row of length 1 serves every particle.
"""

import numpy as np
from numpy.typing import NDArray

from kalmanlib._input.checks import Array
from kalmanlib._nonlinear.vector_math import elementwise, fill_normal, new_key
from kalmanlib._nonlinear.workers import BLOCK, Workers

# With fewer particles, the time is Python's own, and machine code would not repay its compiling.
COMPILED_FROM = 2 * BLOCK
_BLAS_FROM_ENTRIES = 100


def standard_normal(rng: np.random.Generator, dim: int, count: int, threads: int = 1) -> Array:
    """Normal numbers from the vectorised generator."""
    values, key, half = np.empty(dim * count), new_key(rng), dim * count // 2
    front, back = values[:half], values[half:]

    def fill(first: int, last: int) -> None:
        part = slice(first * BLOCK, last * BLOCK if last * BLOCK < half else None)
        fill_normal(key, 2 * part.start, front[part], back[part])

    Workers(threads, half).share(fill)
    return values.reshape(dim, count)


def descendants(particles: Array, ancestors: NDArray[np.uint32], threads: int) -> Array:
    """The columns `ancestors` of `particles`."""
    if len(ancestors) < COMPILED_FROM:
        return particles.take(ancestors, axis=1)
    out = np.empty((len(particles), len(ancestors)))
    Workers(threads, len(ancestors)).share(_gather, particles, ancestors, out)
    return out


def affine(base: Array, matrix: Array, columns: Array, threads: int) -> Array:
    """base + matrix @ columns. A `base` of that shape may be overwritten."""
    shape = len(matrix), columns.shape[1]
    if shape[1] < COMPILED_FROM or matrix.size >= _BLAS_FROM_ENTRIES:
        out = matrix @ columns
        out += base
        return out
    base = np.require(base, requirements=["C", "W"])
    out = base if base.shape == shape else np.empty(shape)
    Workers(threads, shape[1]).share(_affine, base, np.array(matrix, order="C"), columns, out)
    return out


@elementwise
def _gather(
    first: int, last: int, particles: Array, ancestors: NDArray[np.uint32], out: Array
) -> None:
    parents = ancestors[first * BLOCK : last * BLOCK]
    for j in range(len(out)):
        row = out[j][first * BLOCK :]
        for i in range(len(parents)):
            row[i] = particles[j, parents[i]]


@elementwise
def _affine(first: int, last: int, base: Array, matrix: Array, columns: Array, out: Array) -> None:
    for low in range(first * BLOCK, last * BLOCK, BLOCK):
        for j in range(len(out)):
            row = out[j][low : low + BLOCK]
            if base.shape[1] == 1:
                offset = base[j, 0]
                for i in range(len(row)):
                    row[i] = offset
            for k in range(len(columns)):
                factor, source = matrix[j, k], columns[k][low:]
                for i in range(len(row) if factor else 0):
                    row[i] += factor * source[i]
