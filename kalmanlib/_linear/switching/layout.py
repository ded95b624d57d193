"""Where `Switching` keeps things, in the series' memory and in scratch space."""

from typing import Any, NamedTuple

from kalmanlib._checks import Array
from kalmanlib._linear.engine.lowering import inline
from kalmanlib._linear.engine.primitives import matrix, vector
from kalmanlib._linear.engine.workspace import Sweep, lay_out_sweep

# What is noted of a hypothesis at a sensor: the weights of its branches, the candidate that its
# outlier went into, its innovation e, and after an outlier and after a jump the ordinary share of
# e and the variance of the rest.
REGULAR, OUTLIER, JUMP, OUTLIER_ROW, INNOVATION, VARIANCE = range(6)
OUTLIER_SHARE, OUTLIER_UNSURE, JUMP_SHARE, JUMP_UNSURE = range(6, 10)
_NOTES = 10


class Memory(NamedTuple):
    """K hypotheses, and D directions in which the state can jump."""

    probabilities: Array  # (4,): of an outlier and of a jump, at this row and `lag` rows back
    lag: Array  # (1,)
    unseen: Array  # (1,): steps since the last observation
    prepared: Array  # (1,): nonzero if this step's prediction has been made already
    noise: Array  # (m,): each sensor's ordinary variance, the unit of the sizes
    sensors: Array  # (D,): the sensor that first sees each direction, or -1
    directions: Array  # (D, n): scaled to move that sensor by 1
    bank: Array  # (K, width): the hypotheses; unused rows have weight 0
    trace: Array  # for the smoother; empty otherwise


class Trace(NamedTuple):
    """How the hypotheses branched at one sensor."""

    parents: Array  # (K, width)
    branches: Array  # (K, _NOTES)
    child: Array  # (2 K + D,): the hypothesis that each candidate ended in, or -1


class Scratch(NamedTuple):
    """The candidates are a jump in each direction, K regular rows, and up to K outliers."""

    sweep: Sweep
    candidates: Array
    gains: Array  # (K, n)
    row: Array  # (width,)
    losses: Array
    merged_into: Array
    direction: Array  # (n,)
    spare: Array  # (n,)
    trace: Trace
    rest: Array


@inline
def direction_count(tuning: Any, n: int) -> int:
    """D."""
    return len(tuning.states) or n


@inline
def width(tuning: Any, n: int, m: int) -> int:
    """The marks: was each sensor wild, and was each of the last rows an outlier, or a jump."""
    return 1 + n + n * n + m + 2 * len(tuning.ages)


@inline
def lay_out_memory(tuning: Any, memory: Array, n: int, m: int) -> Memory:
    """Divide `memory_size` numbers."""
    probabilities, at = vector(memory, 0, 4)
    lag, at = vector(memory, at, 1)
    unseen, at = vector(memory, at, 1)
    prepared, at = vector(memory, at, 1)
    noise, at = vector(memory, at, m)
    sensors, at = vector(memory, at, direction_count(tuning, n))
    directions, at = matrix(memory, at, direction_count(tuning, n), n)
    bank, at = matrix(memory, at, tuning.room, width(tuning, n, m))
    trace, at = vector(memory, at, (m + 1) * trace_size(tuning, n, m) if tuning.traces else 0)
    return Memory(probabilities, lag, unseen, prepared, noise, sensors, directions, bank, trace)


def memory_size(tuning: Any, n: int, m: int) -> int:
    """Of all that `lay_out_memory` divides."""
    own = 7 + m + direction_count(tuning, n) * (n + 1) + tuning.room * width(tuning, n, m)
    return own + tuning.traces * (m + 1) * trace_size(tuning, n, m)


@inline
def trace_size(tuning: Any, n: int, m: int) -> int:
    """Of one sensor's entry."""
    return tuning.room * (width(tuning, n, m) + _NOTES + 2) + direction_count(tuning, n)


@inline
def lay_out_trace(tuning: Any, buffer: Array, at: int, n: int, m: int) -> Trace:
    """Divide `trace_size` numbers."""
    parents, at = matrix(buffer, at, tuning.room, width(tuning, n, m))
    branches, at = matrix(buffer, at, tuning.room, _NOTES)
    return Trace(
        parents, branches, vector(buffer, at, 2 * tuning.room + direction_count(tuning, n))[0]
    )


@inline
def traced(tuning: Any, memory: Memory, sensor: int, n: int, m: int) -> Trace:
    """The entry of a sensor, or for m, that of the hypotheses which came of them all."""
    return lay_out_trace(tuning, memory.trace, sensor * trace_size(tuning, n, m), n, m)


@inline
def lay_out_scratch(tuning: Any, spare: Array, n: int, m: int) -> Scratch:
    """Divide `scratch_size` numbers."""
    count = 2 * tuning.room + direction_count(tuning, n)
    sweep, at = lay_out_sweep(spare, 0, 1, n)
    direction, at = vector(spare, at, n)
    other, at = vector(spare, at, n)
    row, at = vector(spare, at, width(tuning, n, m))
    gains, at = matrix(spare, at, tuning.room, n)
    candidates, at = matrix(spare, at, count, width(tuning, n, m))
    losses, at = matrix(spare, at, count, count)
    merged_into, at = vector(spare, at, count)
    trace, at = lay_out_trace(tuning, spare, at, n, m), at + trace_size(tuning, n, m)
    rest, at = vector(spare, at, len(spare) - at)
    return Scratch(
        sweep, candidates, gains, row, losses, merged_into, direction, other, trace, rest
    )


def scratch_size(tuning: Any, n: int, m: int) -> int:
    """Beyond the engine's usual allowance, which the sweep and `rest` come out of."""
    count = 2 * tuning.room + direction_count(tuning, n)
    own = (count + 1) * (width(tuning, n, m) + count + n) + trace_size(tuning, n, m)
    return own + 8 * (n + m + 2) ** 2
