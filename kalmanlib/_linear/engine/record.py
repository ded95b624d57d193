"""Where the recursion writes its results."""

import itertools
import math
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine import steps
from kalmanlib._linear.engine.algebra import dot, multiply
from kalmanlib._linear.engine.lowering import inline
from kalmanlib._linear.engine.primitives import copy, vector
from kalmanlib._linear.engine.workspace import Step

Keep: TypeAlias = Literal["means", "densities", "covariances", "gains"]

_POOLED_BELOW = 2**22


class Record(NamedTuple):
    """Axes (series, time, ...), which the recursion sees flattened. Empty means skip."""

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
    memory: Array
    start: Array  # the rows of a diffuse start, predicted and corrected, while it is pending


def allocate(
    n: int, m: int, count: int, length: int, keep: Keep, remembered: int = 0, diffuse: int = 0
) -> Record:
    """Room for the results of `count` series; what is not kept has no times."""
    always = (count, length)
    usually = (count, length if keep in ("covariances", "gains") else 0)
    rarely = (count, length if keep == "gains" else 0)
    shapes = [(*usually, n, n), (*usually, n), (*usually, n, n), (*usually, m)]
    sizes = [math.prod(shape) for shape in shapes]
    if sum(sizes) < _POOLED_BELOW:
        # One block gets huge pages where its parts would fault in a small page at a time.
        block, ends = np.empty(sum(sizes)), itertools.accumulate(sizes)
        blocks = [block[end - size : end] for size, end in zip(sizes, ends, strict=True)]
    else:
        blocks = [np.empty(size) for size in sizes]
    cov, predicted_mean, predicted_cov, innovation = map(np.ndarray.reshape, blocks, shapes)
    return Record(
        mean=np.empty((*always, n)),
        weight=np.empty(always),
        flagged=np.empty(always, dtype=bool),
        cov=cov,
        predicted_mean=predicted_mean,
        predicted_cov=predicted_cov,
        innovation=innovation,
        gain=np.empty((*rarely, n, m)),
        innovation_cov=np.empty((*rarely, m, m)),
        log_density=np.zeros((count, length if keep in ("densities", "gains") else 0)),
        memory=np.empty((*always, remembered)),
        start=np.zeros((*usually, 2, diffuse, n + 3)),
    )


@inline
def write_step(step: Step, weight: float, flagged: bool, record: Record, row: int) -> None:
    """Write the step that has just ended."""
    n, m = len(step.mean), len(step.innovation)
    copy(step.mean, 0, record.mean, row * n, n)
    record.weight[row], record.flagged[row] = weight, flagged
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
    """Write the classical gain K and the innovation covariance H P H' + R."""
    n, m = len(step.mean), len(step.innovation)
    at = len(step.spare) - 2 * m - n
    unit, at = vector(step.spare, at, m)
    scratch, at = vector(step.spare, at, m)
    column, at = vector(step.spare, at, n)
    for k in range(m):
        for j in range(m):
            unit[j] = j == k
        steps.apply_gain(step, unit, scratch, column)
        for i in range(n):
            record.gain[(row * n + i) * m + k] = column[i]
        multiply(step.predicted_cov, step.observation[k], column)
        for j in range(k + 1):
            value = step.obs_cov[k, j] + dot(step.observation[j], column)
            record.innovation_cov[(row * m + k) * m + j] = value
            record.innovation_cov[(row * m + j) * m + k] = value
