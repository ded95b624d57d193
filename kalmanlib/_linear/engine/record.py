"""Where the recursion writes its results."""

import itertools
import math
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine import steps
from kalmanlib._linear.engine.primitives import copy, dot, multiply, vector
from kalmanlib._linear.engine.state import DIFFUSE_LABELS
from kalmanlib._linear.engine.workspace import Step
from kalmanlib._runtime.inlining import inline

# What is recorded besides the means, weights and flags. "gains" includes everything.
Keep: TypeAlias = Literal["means", "densities", "covariances", "gains"]

# The third axis of `Record.diffuse`.
PREDICTED, CORRECTED = 0, 1
# Arrays with fewer numbers than this between them share one allocation. It gets huge pages from
# the system, where its parts would fault in a small page at a time.
_SHARED_ALLOCATION_BELOW = 2**22


class Record(NamedTuple):
    """Arrays with the axes (series, time, ...), which the recursion sees flattened.

    One that is empty is not written.
    """

    mean: Array
    weight: Array
    flagged: NDArray[np.bool_]
    cov: Array
    predicted_mean: Array
    predicted_cov: Array
    innovation: Array
    gain: Array
    innovation_cov: Array
    log_density: Array
    memory: Array  # the first numbers of the rule's memory
    diffuse: Array  # `States.diffuse`, predicted and corrected, during the diffuse phase


def allocate(
    n: int,
    m: int,
    count: int,
    length: int,
    keep: Keep,
    recorded_memory: int = 0,
    diffuse_rows: int = 0,
) -> Record:
    """A record for `count` series of this `length`. What is not kept has no times."""

    def axes(*kept_with: Keep) -> tuple[int, int]:
        return count, length if keep in kept_with else 0

    with_covs, with_gains = axes("covariances", "gains"), axes("gains")
    cov, predicted_mean, predicted_cov, innovation = _empty_arrays(
        (*with_covs, n, n), (*with_covs, n), (*with_covs, n, n), (*with_covs, m)
    )
    return Record(
        mean=np.empty((count, length, n)),
        weight=np.empty((count, length)),
        flagged=np.empty((count, length), dtype=bool),
        cov=cov,
        predicted_mean=predicted_mean,
        predicted_cov=predicted_cov,
        innovation=innovation,
        gain=np.empty((*with_gains, n, m)),
        innovation_cov=np.empty((*with_gains, m, m)),
        log_density=np.zeros(axes("densities", "gains")),
        memory=np.empty((count, length, recorded_memory)),
        diffuse=np.zeros((*with_covs, 2, diffuse_rows, n + DIFFUSE_LABELS)),
    )


def _empty_arrays(*shapes: tuple[int, ...]) -> list[Array]:
    sizes = [math.prod(shape) for shape in shapes]
    if sum(sizes) >= _SHARED_ALLOCATION_BELOW:
        return [np.empty(shape) for shape in shapes]
    block, ends = np.empty(sum(sizes)), itertools.accumulate(sizes)
    return [
        block[end - size : end].reshape(shape)
        for shape, size, end in zip(shapes, sizes, ends, strict=True)
    ]


@inline
def write_step(step: Step, weight: float, flagged: bool, record: Record, row: int) -> None:
    """Write the step that has just ended, at this `row` of the flattened record."""
    n, m = len(step.mean), len(step.innovation)
    copy(step.mean, 0, record.mean, row * n, n)
    record.weight[row] = weight
    record.flagged[row] = flagged
    if len(record.memory):
        size = len(record.memory) // len(record.weight)
        copy(step.memory, 0, record.memory, row * size, size)
    if len(record.cov):
        copy(step.update.cov, 0, record.cov, row * n * n, n * n)
        copy(step.predicted_mean, 0, record.predicted_mean, row * n, n)
        copy(step.predicted_cov, 0, record.predicted_cov, row * n * n, n * n)
        copy(step.innovation, 0, record.innovation, row * m, m)


@inline
def write_gain(step: Step, record: Record, row: int) -> None:
    """Write the classical gain K and the innovation covariance H P H' + R, column by column."""
    n, m = len(step.mean), len(step.innovation)
    at = len(step.spare) - 2 * m - n  # the end of `spare`, which no rule reaches
    unit_vector, at = vector(step.spare, at, m)
    scratch, at = vector(step.spare, at, m)
    column, at = vector(step.spare, at, n)
    for k in range(m):
        for j in range(m):
            unit_vector[j] = 1.0 if j == k else 0.0
        steps.apply_gain(step, unit_vector, scratch, column)
        for i in range(n):
            record.gain[(row * n + i) * m + k] = column[i]
        multiply(step.predicted_cov, step.observation[k], column)
        for j in range(k + 1):
            covariance = step.obs_cov[k, j] + dot(step.observation[j], column)
            record.innovation_cov[(row * m + k) * m + j] = covariance
            record.innovation_cov[(row * m + j) * m + k] = covariance
