"""What the recursion reads and carries: a model's arrays, and the state of each series' filter."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from kalmanlib._input.checks import Array


class System(NamedTuple):
    """The system matrices, each with a leading time axis that has length 1 if it is constant."""

    transition: Array
    observation: Array
    state_cov: Array
    obs_cov: Array
    state_offset: Array
    obs_offset: Array

    @property
    def dims(self) -> tuple[int, int]:
        """The numbers n of states and m of observed variables."""
        _, m, n = self.observation.shape
        return n, m

    def model_arrays(self) -> dict[str, Array]:
        """By the keywords of `LinearModel`, without the time axis of those that are constant."""
        return {name: part[0] if len(part) == 1 else part for name, part in self._asdict().items()}

    def window(self, start: Any, stop: Any) -> "System":
        """The matrices that are used from time start + 1 to time stop.

        Given arrays of times, one for each series, those that vary gain a leading axis.
        """
        if isinstance(start, np.ndarray):
            times: Any = start[:, None] + np.arange(stop[0] - start[0])
        else:
            times = slice(start, stop)
        return System(*(part if len(part) == 1 else part[times] for part in self))


class SystemModel(Protocol):
    """What the engine needs of a `LinearModel`: its system matrices and its prior."""

    initial_mean: Array
    initial_cov: Array
    diffuse: tuple[int, ...]
    horizon: int | None
    _system: System


# Times count from 1, so a time of 0 means never. Stored streams and results hold these names.
COUNTERS = np.dtype(
    [
        ("time", np.int64),  # steps taken
        ("loglik", np.float64),
        ("rejected", np.int64),  # consecutive observations of weight 0, up to now
        ("longest_rejected", np.int64),  # the longest such run,
        ("longest_ends", np.int64),  # and its last time
        ("status", np.int64),  # all the flags that the classical corrections have returned
        ("first_warning", np.int64),  # the first time at which those called for a warning
        ("overflowed", np.int64),  # the first time at which a number was not finite
        ("first_kept", np.int64),  # the first time at which an observation was not rejected
    ],
    align=True,
)
_COUNTER_SLOTS = COUNTERS.itemsize // np.dtype(float).itemsize

# A diffuse start is kept as rows of covariance factors; the module `diffuse` explains them. Each
# row has n numbers, and then these: its kind, its coefficient in the mean, and its initial state.
KIND, COEFFICIENT, INITIAL_STATE = -3, -2, -1
DIFFUSE_LABELS = 3
# The kinds: no longer in use, a factor of the finite variance, and one of the infinite variance.
UNUSED, FINITE, INFINITE = 0.0, 1.0, 2.0
# The last row is no factor: it holds the mean without the terms of the finite factors.
BASE_MEAN = -1


class States(NamedTuple):
    """The filters of B series. The parts are contiguous, and the engine updates them in place."""

    counters: NDArray[Any]  # (B,) of COUNTERS
    mean: Array  # (B, n)
    cov: Array  # (B, n, n)
    memory: Array  # (B, k): the rule's own, of the size that it declares; 0 at the start
    diffuse: Array = np.zeros((1, 0, 0))  # (B, r + 1, n + 3) for r diffuse states, or empty

    @property
    def in_diffuse_phase(self) -> bool:
        """Is a diffuse start still under way in some series?"""
        return bool(self.diffuse.size and (self.diffuse[..., KIND] != UNUSED).any())

    @property
    def diffuse_rows(self) -> int:
        """How many rows each series has in `diffuse`."""
        return self.diffuse.shape[1]

    def of(self, series: slice) -> "States":
        """A view of some of the series."""
        return States._make(part[series] for part in self)

    def copy(self) -> "States":
        """An independent copy."""
        return States._make(part.copy() for part in self)


def initial_states(model: SystemModel, count: int = 1, memory_size: int = 0) -> States:
    """The states of `count` series at time 0."""
    unknown = len(model.diffuse)
    rows = unknown + 1 if unknown else 0
    diffuse = np.zeros((count, rows, len(model.initial_mean) + DIFFUSE_LABELS))
    if unknown:
        diffuse[:, range(unknown), model.diffuse] = 1
        diffuse[:, :unknown, KIND] = INFINITE
        diffuse[:, :unknown, INITIAL_STATE] = model.diffuse
    return States(
        counters=np.zeros(count, COUNTERS),
        mean=np.repeat(model.initial_mean[None], count, axis=0),
        cov=np.repeat(model.initial_cov[None], count, axis=0),
        memory=np.zeros((count, memory_size)),
        diffuse=diffuse,
    )


def pack(state: States) -> Array:
    """The state of one series as a single vector, which a stream can copy quickly."""
    counters, rows = state.counters.view(float), np.array([state.diffuse_rows])
    parts = (counters, state.mean, state.cov, rows, state.diffuse, state.memory)
    return np.concatenate([part.ravel() for part in parts])


def packed_counters(packed: Array) -> NDArray[Any]:
    """A view of the counters alone, with a leading axis of length 1."""
    return packed[:_COUNTER_SLOTS].view(COUNTERS)


def packed_mean(packed: Array, n: int) -> Array:
    """The mean alone, in a fifth of the time that `unpack` takes."""
    return packed[_COUNTER_SLOTS : _COUNTER_SLOTS + n]


def unpack(packed: Array, n: int) -> States:
    """The states of one series with n state variables, as views of what `pack` made."""
    mean_at = _COUNTER_SLOTS
    cov_at = mean_at + n
    row_count_at = cov_at + n * n
    diffuse_at = row_count_at + 1
    memory_at = diffuse_at + int(packed[row_count_at]) * (n + DIFFUSE_LABELS)
    return States(
        counters=packed_counters(packed),
        mean=packed[None, mean_at:cov_at],
        cov=packed[cov_at:row_count_at].reshape(1, n, n),
        memory=packed[None, memory_at:],
        diffuse=packed[diffuse_at:memory_at].reshape(1, -1, n + DIFFUSE_LABELS),
    )
