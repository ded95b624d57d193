"""Everything that a series carries from one step to the next, and that a stream saves."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine.system import Model

# Times count from 1, so a time of 0 means never.
COUNTERS = np.dtype(
    [
        ("time", np.int64),  # steps taken
        ("loglik", np.float64),
        ("rejected", np.int64),  # observations of weight 0 in a row, up to now
        ("longest_rejected", np.int64),  # the longest such run,
        ("longest_ends", np.int64),  # and its last time
        ("met", np.int64),  # the bits that `steps.condition` has returned
        ("first_doubt", np.int64),  # the first time at which those called for a warning
        ("overflowed", np.int64),  # the first time at which a number was not finite
        ("first_kept", np.int64),  # the first time at which an observation was not rejected
    ],
    align=True,
)
_COUNTER_SLOTS = COUNTERS.itemsize // 8

# A row of a diffuse start has n numbers, its kind, its coefficient, and the state it came from.
KIND, COEFFICIENT, ORIGIN = -3, -2, -1
SPENT, FINITE, INFINITE = 0.0, 1.0, 2.0


class States(NamedTuple):
    """The filters of B series. The parts are contiguous, and the engine updates them in place."""

    counters: NDArray[Any]  # (B,) of COUNTERS
    mean: Array  # (B, n)
    cov: Array  # (B, n, n)
    memory: Array  # (B, k): the rule's own, of the size that it declares; 0 at the start
    start: Array = np.zeros((1, 0, 0))  # (B, r + 1, n + 3), for r diffuse states: see `diffuse`

    @property
    def pending(self) -> bool:
        """Is a diffuse start still under way in some series?"""
        return bool(self.start.size and self.start[..., KIND].any())

    def of(self, series: slice) -> "States":
        """A view of some of the series."""
        return States._make(part[series] for part in self)

    def copy(self) -> "States":
        """States that go their own way."""
        return States._make(part.copy() for part in self)


def initial_states(model: Model, count: int = 1, memory_size: int = 0) -> States:
    """The states of `count` series at time 0."""
    r = len(model.diffuse)
    start = np.zeros((count, r and r + 1, len(model.initial_mean) + 3))
    if r:
        start[:, range(r), model.diffuse] = 1
        start[:, :r, KIND], start[:, :r, ORIGIN] = INFINITE, model.diffuse
    return States(
        np.zeros(count, COUNTERS),
        np.repeat(model.initial_mean[None], count, axis=0),
        np.repeat(model.initial_cov[None], count, axis=0),
        np.zeros((count, memory_size)),
        start,
    )


def pack(state: States) -> Array:
    """The state of one series as a single vector, which is quick to copy."""
    counters, rows = state.counters.view(float), np.array([state.start.shape[1]])
    parts = (counters, state.mean, state.cov, rows, state.start, state.memory)
    return np.concatenate([part.ravel() for part in parts])


def packed_mean(numbers: Array, n: int) -> Array:
    """The mean alone, in a fifth of the time that `unpack` takes."""
    return numbers[_COUNTER_SLOTS : _COUNTER_SLOTS + n]


def unpack(numbers: Array, n: int) -> States:
    """A view of what `pack` made."""
    mean = _COUNTER_SLOTS
    cov, start = mean + n, mean + n + n * n + 1
    memory = start + int(numbers[start - 1]) * (n + 3)
    row = numbers[None]
    return States(
        numbers[:mean].view(COUNTERS),
        row[:, mean:cov],
        row[:, cov : start - 1].reshape(1, n, n),
        row[:, memory:],
        row[:, start:memory].reshape(1, -1, n + 3),
    )


def from_format_1(rows: Array) -> States:
    """Format 1 had a row of floats: eight counters, the mean, the covariance and n of memory."""
    n = math.isqrt(rows.shape[1] - 7) - 1
    counters = np.zeros(len(rows), COUNTERS)
    for name, column in zip(COUNTERS.fields or (), rows.T[:8], strict=False):
        counters[name] = column
    counters["first_kept"] = counters["time"] > counters["rejected"]
    mean, cov, memory = np.split(rows[:, 8:], [n, n + n * n], axis=1)
    start = np.zeros((len(rows), 0, n + 3))
    return States(counters, mean, cov.reshape(-1, n, n), memory, start).copy()
