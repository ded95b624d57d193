"""From log weights to the likelihood, effective sample size and moments of a swarm.

Each block is summarised relative to its own largest weight, so nothing underflows and no pass
over all particles has to wait for another. States have shape (n, N).
"""

import math
from typing import NamedTuple

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._nonlinear.vector_math import elementwise, exp, largest, summing
from kalmanlib._nonlinear.workers import BLOCK
from kalmanlib._runtime.jit import kernel


class BlockSums(NamedTuple):
    """One row per block."""

    scalars: Array
    """The largest log weight; the sums of the weights and of their squares relative to it."""
    means: Array
    covs: Array


def empty_sums(blocks: int, dim: int) -> BlockSums:
    """Room for the summaries of `blocks` blocks."""
    return BlockSums(np.empty((blocks, 3)), np.empty((blocks, dim)), np.empty((blocks, dim, dim)))


@elementwise
def _exponentiate(values: Array, shift: float) -> None:
    for i in range(len(values)):
        values[i] = exp(values[i] - shift)


@summing
def _sum_and_squares(weights: Array) -> tuple[float, float]:
    total = squares = 0.0
    for i in range(len(weights)):
        total += weights[i]
        squares += weights[i] * weights[i]
    return total, squares


@summing
def _dot(weights: Array, values: Array) -> float:
    total = 0.0
    for i in range(len(weights)):
        total += weights[i] * values[i]
    return total


@summing
def _scatter(weights: Array, left: Array, left_mean: float, right: Array, mean: float) -> float:
    total = 0.0
    for i in range(len(weights)):
        total += weights[i] * (left[i] - left_mean) * (right[i] - mean)
    return total


@kernel
def weigh_blocks(
    first: int, last: int, states: Array, weights: Array, scalars: Array, means: Array, covs: Array
) -> None:
    """Turn the log weights of some blocks into weights, in place, and summarise the blocks."""
    for block in range(first, last):
        low, high = block * BLOCK, (block + 1) * BLOCK
        own = weights[low:high]
        top = largest(own)
        _exponentiate(own, top if top > -np.inf else 0.0)
        total, squares = _sum_and_squares(own)
        scalars[block, 0], scalars[block, 1], scalars[block, 2] = top, total, squares
        scale = 1 / total if total > 0 else 0.0
        for i in range(len(states)):
            row = states[i][low:high]
            means[block, i] = _dot(own, row) * scale
            for j in range(i + 1):
                scatter = _scatter(own, row, means[block, i], states[j][low:high], means[block, j])
                covs[block, i, j] = covs[block, j, i] = scatter * scale


@kernel
def combine_blocks(
    scalars: Array, means: Array, covs: Array, masses: Array, mean: Array, cov: Array
) -> tuple[float, float]:
    """Fill in `masses`, `mean` and `cov`; return the log of the total weight, and (4.16)."""
    top, total, squares = -np.inf, 0.0, 0.0
    for block in range(len(masses)):
        top = max(top, scalars[block, 0])
    if top == -np.inf:
        return top, 0.0
    for block in range(len(masses)):
        scale = math.exp(scalars[block, 0] - top)
        masses[block] = scale * scalars[block, 1]
        total += masses[block]
        squares += scale * scale * scalars[block, 2]
    mean[:], cov[:] = 0.0, 0.0
    for block in range(len(masses)):
        masses[block] /= total
        for i in range(len(mean)):
            mean[i] += masses[block] * means[block, i]
    for block in range(len(masses)):
        for i in range(len(mean)):
            for j in range(len(mean)):
                between = (means[block, i] - mean[i]) * (means[block, j] - mean[j])
                cov[i, j] += masses[block] * (covs[block, i, j] + between)
    return top + math.log(total), total * total / squares
