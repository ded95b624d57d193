"""How the probabilities of a finite set of states move in one step."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmanlib._input.checks import Array
from kalmanlib._runtime.vector_math import elementwise, summing

Integers = NDArray[np.int64]
# The columns of `spans`: row i of the matrix is zero outside start <= j < stop.
_START, _STOP = 0, 1


class Transition(NamedTuple):
    """A matrix with the span of each row's nonzero entries, or else independent binary flips."""

    matrix: Array
    spans: Integers
    flips: Array


def matrix_transition(matrix: Array) -> Transition:
    """The transition with this matrix, whose rows sum to 1."""
    positive = matrix > 0
    spans = np.c_[positive.argmax(axis=1), len(matrix) - positive[:, ::-1].argmax(axis=1)]
    return Transition(np.array(matrix, order="C"), spans.astype(np.int64), np.empty(0))


def flip_transition(flips: Array) -> Transition:
    """The transition in which bit l of the state's index flips with probability flips[l]."""
    return Transition(np.empty((0, 0)), np.empty((0, 2), np.int64), np.array(flips))


@elementwise
def predict(
    matrix: Array, spans: Integers, flips: Array, old: Array, scratch: Array, new: Array
) -> None:
    """The Chapman-Kolmogorov step: new = old A, for the transition matrix A."""
    if len(flips) == 0:
        new[:] = 0.0
        for i in range(len(old)):
            if old[i] > 0:
                share = old[i]
                for j in range(np.uint64(spans[i, _START]), np.uint64(spans[i, _STOP])):
                    new[j] += share * matrix[i, j]
        return
    # A Kronecker product, one factor at a time: mix the lowest bit and rotate it to the top.
    half = len(old) // 2
    source = old
    for bit in range(len(flips)):
        # The two buffers alternate, so that the last factor is written into `new`.
        target = new if (len(flips) - bit) % 2 == 1 else scratch
        flip = flips[bit]
        front, back = target[:half], target[half:]
        for j in range(half):
            even, odd = source[2 * j], source[2 * j + 1]
            front[j] = even + flip * (odd - even)
            back[j] = odd + flip * (even - odd)
        source = target


@summing
def expect(
    matrix: Array, spans: Integers, flips: Array, values: Array, scratch: Array, out: Array
) -> None:
    """out = A values: for each state, the mean of `values` one step later."""
    if len(flips):
        # Their matrix is symmetric.
        predict(matrix, spans, flips, values, scratch, out)
        return
    for i in range(len(out)):
        total = 0.0
        for j in range(np.uint64(spans[i, _START]), np.uint64(spans[i, _STOP])):
            total += matrix[i, j] * values[j]
        out[i] = total
