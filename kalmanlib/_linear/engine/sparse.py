"""The prediction for a transition that is mostly zeros, in about n^2 operations.

The zeros are found whenever the transition is loaded. The result is therefore right for any
transition, also one that varies with time or that a search has changed in place.
"""

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine import steps
from kalmanlib._linear.engine.algebra import nonzeros
from kalmanlib._linear.engine.lowering import inline
from kalmanlib._linear.engine.primitives import combine, mirror, transpose, vector
from kalmanlib._linear.engine.workspace import Step


def suits(transitions: Array) -> bool:
    """Are at most a quarter of the entries not 0? A few times stand for all."""
    sample = transitions[:: len(transitions) // 8 + 1]
    return bool(4 * np.count_nonzero(sample) <= sample.size)


@inline
def find_pattern(step: Step) -> None:
    """For each row of the transition, list the columns that are not 0, and last their count."""
    n = len(step.mean)
    for i in range(n):
        _, step.pattern[i, n] = nonzeros(step.transition[i], step.pattern[i])


@inline
def columns(step: Step, i: int) -> tuple[Array, int]:
    """Those of row i, and their count."""
    return vector(step.pattern[i], 0, int(step.pattern[i, len(step.mean)]))


@inline
def predict_mean(step: Step) -> None:
    """F x + c."""
    for i in range(len(step.mean)):
        total = step.state_offset[i]
        for k in columns(step, i)[0]:
            total += step.transition[i, int(k)] * step.mean[int(k)]
        step.predicted_mean[i] = total


@inline
def predict_cov(step: Step) -> None:
    """F (F P)' + Q, in which both products combine whole rows."""
    cov, turned = step.predicted_cov, step.product
    for i in range(len(cov)):
        combine(cov[i], None, 1.0, step.transition[i], step.update.cov, columns(step, i)[0])
    transpose(cov, turned)
    for i in range(len(cov)):
        combine(cov[i], step.state_cov[i], 1.0, step.transition[i], turned, columns(step, i)[0])
    mirror(cov)


@inline
def classical(step: Step, fresh: bool) -> int:
    """The Kalman correction, skipping the zeros of the observation rows."""
    return steps.classical(step, fresh, step.product[0])
