"""From log weights to the likelihood, effective sample size and moments of the particles.

Each block is summarised relative to its own largest weight, so nothing underflows and no pass
over all particles has to wait for another. States have shape (n, N).
"""

import math
from typing import NamedTuple

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._nonlinear.blocks import BLOCK
from kalmanlib._runtime.jit import kernel
from kalmanlib._runtime.vector_math import elementwise, exp, largest, summing

# A block's largest log weight, and the sums of its weights and their squares relative to that.
_BLOCK_WEIGHTS = np.dtype([("max_log", float), ("total", float), ("squares", float)])


class BlockSums(NamedTuple):
    """The summary of each block of weighted particles. The first axis counts the blocks."""

    weight_sums: Array
    means: Array
    covs: Array


def empty_sums(blocks: int, dim: int) -> BlockSums:
    """Room for the summaries of `blocks` blocks of particles with `dim` states."""
    return BlockSums(
        np.empty(blocks, _BLOCK_WEIGHTS), np.empty((blocks, dim)), np.empty((blocks, dim, dim))
    )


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
def _cross_product(
    weights: Array, left: Array, left_mean: float, right: Array, mean: float
) -> float:
    """The weighted sum of products of two states' deviations from their means."""
    total = 0.0
    for i in range(len(weights)):
        total += weights[i] * (left[i] - left_mean) * (right[i] - mean)
    return total


@kernel
def weigh_blocks(
    first: int,
    last: int,
    states: Array,
    weights: Array,
    weight_sums: Array,
    means: Array,
    covs: Array,
) -> None:
    """Turn the log weights of some blocks into weights, in place, and summarise the blocks."""
    for block in range(first, last):
        low, high = block * BLOCK, (block + 1) * BLOCK
        block_weights = weights[low:high]
        max_log = largest(block_weights)
        _exponentiate(block_weights, max_log if max_log > -np.inf else 0.0)
        total, squares = _sum_and_squares(block_weights)
        sums = weight_sums[block]
        sums["max_log"] = max_log
        sums["total"] = total
        sums["squares"] = squares
        scale = 1 / total if total > 0 else 0.0
        for i in range(len(states)):
            row = states[i][low:high]
            means[block, i] = _dot(block_weights, row) * scale
            for j in range(i + 1):
                product = _cross_product(
                    block_weights, row, means[block, i], states[j][low:high], means[block, j]
                )
                covs[block, i, j] = covs[block, j, i] = product * scale


@kernel
def combine_blocks(
    weight_sums: Array, means: Array, covs: Array, masses: Array, mean: Array, cov: Array
) -> tuple[float, float]:
    """Fill in each block's probability, `masses`, and the weighted `mean` and `cov` of all blocks.

    Returns the log of the total weight, and the effective sample size (4.16).
    """
    max_log = -np.inf
    for block in range(len(masses)):
        max_log = max(max_log, weight_sums[block]["max_log"])
    if max_log == -np.inf:
        return max_log, 0.0
    total = squares = 0.0
    for block in range(len(masses)):
        scale = math.exp(weight_sums[block]["max_log"] - max_log)
        masses[block] = scale * weight_sums[block]["total"]
        total += masses[block]
        squares += scale * scale * weight_sums[block]["squares"]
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
    return max_log + math.log(total), total * total / squares
