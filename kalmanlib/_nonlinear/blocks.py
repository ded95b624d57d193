"""Arithmetic on all particles at once, in blocks that are shared among threads.

N particles are the columns of an (n, N) array. An array with one column serves every particle.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmanlib._input.checks import Array
from kalmanlib._runtime.threads import share
from kalmanlib._runtime.vector_math import elementwise, fill_normal, new_key

# Particles in a block, whose arrays fit the first-level cache. Sums are taken per block and then
# combined in order, so results don't depend on the number of threads.
BLOCK = 2048
# With fewer particles, the time is Python's own, and machine code would not repay its compiling.
COMPILED_FROM = 2 * BLOCK
# Waking a thread costs about as much as filtering this many blocks.
_BLOCKS_PER_THREAD = 12
# For a matrix with this many entries, BLAS is faster than our loop.
_BLAS_FROM_ENTRIES = 100


class ParticleBlocks:
    """A partition of the particles into `count` blocks, with a range of blocks for each thread."""

    def __init__(self, threads: int, particles: int) -> None:
        self.count = math.ceil(particles / BLOCK)
        self.threads = max(1, min(threads, self.count // _BLOCKS_PER_THREAD))
        edges = (self.count * i // self.threads for i in range(self.threads + 1))
        self._ranges = list(itertools.pairwise(edges))

    def share(self, task: Callable[..., None], *arguments: Any) -> None:
        """Call ``task(first, last, *arguments)`` for each range of blocks first..last-1."""
        if self.threads == 1:
            task(0, self.count, *arguments)
        else:
            share(lambda span: task(*span, *arguments), self._ranges, self.threads)


def standard_normal(rng: np.random.Generator, dim: int, count: int, threads: int = 1) -> Array:
    """A (dim, count) array of independent N(0, 1) draws, the same for any number of threads."""
    values = np.empty(dim * count)
    key = new_key(rng)
    # Box and Muller's transform makes pairs: one number of each goes to either half.
    half = len(values) // 2
    front, back = values[:half], values[half:]

    def fill(first: int, last: int) -> None:
        part = slice(first * BLOCK, last * BLOCK if last * BLOCK < half else None)
        fill_normal(key, 2 * part.start, front[part], back[part])

    ParticleBlocks(threads, half).share(fill)
    return values.reshape(dim, count)


def descendants(particles: Array, ancestors: NDArray[np.uint32], threads: int) -> Array:
    """The resampled particles: column i is a copy of column ancestors[i] of `particles`."""
    if len(ancestors) < COMPILED_FROM:
        return particles.take(ancestors, axis=1)
    out = np.empty((len(particles), len(ancestors)))
    ParticleBlocks(threads, len(ancestors)).share(_gather, particles, ancestors, out)
    return out


def affine(base: Array, matrix: Array, columns: Array, threads: int) -> Array:
    """base + matrix @ columns. A `base` of that shape may be overwritten."""
    count = columns.shape[1]
    shape = len(matrix), count
    if count < COMPILED_FROM or matrix.size >= _BLAS_FROM_ENTRIES:
        out = matrix @ columns
        out += base
        return out
    base = np.require(base, requirements=["C", "W"])
    out = base if base.shape == shape else np.empty(shape)
    ParticleBlocks(threads, count).share(_affine, base, np.array(matrix, order="C"), columns, out)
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
                if factor != 0:
                    for i in range(len(row)):
                        row[i] += factor * source[i]
