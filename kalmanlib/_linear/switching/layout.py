"""Where `Switching` keeps things: in the series' memory, in scratch space, and on a tape."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine.primitives import matrix, vector
from kalmanlib._linear.engine.workspace import SequentialUpdate, lay_out_update
from kalmanlib._linear.switching.bank import Bank, lay_out_bank
from kalmanlib._runtime.inlining import inline


class Memory(NamedTuple):
    """What a series carries along, with D directions for a jump, and Z suspects."""

    probabilities: Array  # (4,): of an outlier and of a jump, at this row and `lag` rows back
    lag: Array  # (1,)
    sensor_probabilities: Array  # (m,)
    carried: Array  # (1,): how many hypotheses; 0 stands for the engine's own Gaussian
    unseen: Array  # (1,): steps since the last observation
    prepared: Array  # (1,): nonzero if this step's prediction has been made already
    expected: Array  # (m,): the engine's prediction of y
    noise: Array  # (m,): each sensor's ordinary variance, the unit of the sizes
    delays: Array  # (D,): the steps until a jump in each direction shows, or -1
    directions: Array  # (D, n): what has become of it by then
    suspect_ages: Array  # (Z,): 1 for a reading of the latest row; 0 for none
    suspects: Array  # (Z, n): what an error in a reading that nothing has checked did to x
    bank: Bank


class Events(NamedTuple):
    """What may happen in this row. An event of size z adds z `pushes` to (x, b)."""

    is_current: Array  # (1,): nonzero if they hold for the next row too, under the same model
    counts: Array  # (3,): of the ordinary ones, with bursts, and of the bursts that can begin
    kinds: Array  # (A,)
    groups: Array  # (A,): those of one kind and group may come together
    twins: Array  # (A,): the first event that has the same signature
    odds: Array  # (A,): before this row is seen
    signatures: Array  # (A, m): what a size of 1 adds to y
    pushes: Array  # (A, n + m)
    model: Array  # the transition and the state noise for which these were listed


class Evidence(NamedTuple):
    """The events as one hypothesis sees them, in units that make its innovation white."""

    innovation: Array  # (m,)
    scales: Array  # (m,): 1 / sd of each residual
    signatures: Array  # (A, m)
    leaks: Array  # (A, n + m): K signature, which the classical correction takes for the state
    scores: Array  # (A,): the square of the innovation along the signature
    rest: Array  # (m,): the innovation, after the events of a branch so far
    remaining: Array  # (A, m): and the signatures
    effects: Array  # (A, n + m): push - leak, likewise
    is_open: Array  # (A,): may it still join the branch?


class Branches(NamedTuple):
    """How each candidate came about: what the backward pass needs of it."""

    parents: Array
    endings: Array  # of its parent's bursts
    children: Array  # the hypothesis that it went into, or -1
    weights: Array
    outliers: Array  # probabilities, as in a bank
    jumps: Array
    hidden: Array  # the share of `jumps` that belongs to the row before
    blames: Array  # the age of the suspect that it takes for an outlier, or 0
    wild: Array  # (C, m)
    shifts: Array  # (C, n + m): the mean of what its events added to (x, b)
    roots: Array  # (C, m (n + m)): a square root of the covariance of that


class Scratch(NamedTuple):
    """The last two candidates are drafts: the regular branch, and one that has events."""

    sweep: SequentialUpdate
    events: Events
    evidence: Evidence
    candidates: Bank  # until they are all there, with the logs of their weights
    branches: Branches
    tally: Array  # (2,): the number of candidates, and the greatest log weight
    negligible: Array  # (1,): a branch is dropped at this log of its weight over the greatest
    costs: Array  # (K,): of doing without each hypothesis
    values: Array  # (m,)
    whitened: Array  # (m,)
    apart: Array  # (n + m,)


@inline
def lay_out_memory(tuning: Any, buffer: Array, n: int, m: int) -> tuple[Memory, int]:
    """There is `room` for hypotheses, as much again for rivals, and for those with a burst."""
    probabilities, at = vector(buffer, 0, 4)
    lag, at = vector(buffer, at, 1)
    sensor_probabilities, at = vector(buffer, at, m)
    carried, at = vector(buffer, at, 1)
    unseen, at = vector(buffer, at, 1)
    prepared, at = vector(buffer, at, 1)
    expected, at = vector(buffer, at, m)
    noise, at = vector(buffer, at, m)
    suspect_ages, at = vector(buffer, at, n + m)
    suspects, at = matrix(buffer, at, n + m, n)
    delays, at = vector(buffer, at, len(tuning.states) or n)
    directions, at = matrix(buffer, at, len(delays), n)
    bank, at = lay_out_bank(buffer, at, 3 * tuning.room, n, m, tuning.lag + 1)
    return Memory(
        probabilities, lag, sensor_probabilities, carried, unseen, prepared, expected, noise,
        delays, directions, suspect_ages, suspects, bank,
    ), at  # fmt: skip


@inline
def _lay_out_events(buffer: Array, at: int, count: int, n: int, m: int) -> tuple[Events, int]:
    is_current, at = vector(buffer, at, 1)
    counts, at = vector(buffer, at, 3)
    model, at = vector(buffer, at, 2 * n * n)
    kinds, at = vector(buffer, at, count)
    groups, at = vector(buffer, at, count)
    twins, at = vector(buffer, at, count)
    odds, at = vector(buffer, at, count)
    signatures, at = matrix(buffer, at, count, m)
    pushes, at = matrix(buffer, at, count, n + m)
    return Events(is_current, counts, kinds, groups, twins, odds, signatures, pushes, model), at


@inline
def _lay_out_evidence(buffer: Array, at: int, count: int, n: int, m: int) -> tuple[Evidence, int]:
    innovation, at = vector(buffer, at, m)
    scales, at = vector(buffer, at, m)
    rest, at = vector(buffer, at, m)
    signatures, at = matrix(buffer, at, count, m)
    leaks, at = matrix(buffer, at, count, n + m)
    scores, at = vector(buffer, at, count)
    remaining, at = matrix(buffer, at, count, m)
    effects, at = matrix(buffer, at, count, n + m)
    is_open, at = vector(buffer, at, count)
    parts = innovation, scales, signatures, leaks, scores, rest, remaining, effects, is_open
    return Evidence(*parts), at


@inline
def lay_out_branches(buffer: Array, at: int, count: int, n: int, m: int) -> tuple[Branches, int]:
    """Room for `count` branches."""
    parents, at = vector(buffer, at, count)
    endings, at = vector(buffer, at, count)
    children, at = vector(buffer, at, count)
    weights, at = vector(buffer, at, count)
    outliers, at = vector(buffer, at, count)
    jumps, at = vector(buffer, at, count)
    hidden, at = vector(buffer, at, count)
    blames, at = vector(buffer, at, count)
    wild, at = matrix(buffer, at, count, m)
    shifts, at = matrix(buffer, at, count, n + m)
    roots, at = matrix(buffer, at, count, m * (n + m))
    parts = parents, endings, children, weights, outliers, jumps, hidden, blames
    return Branches(*parts, wild, shifts, roots), at


@inline
def most_candidates(tuning: Any) -> int:
    """C."""
    return 6 * tuning.room + 6


@inline
def lay_out_scratch(tuning: Any, buffer: Array, n: int, m: int) -> tuple[Scratch, int]:
    """Divide the rule's scratch space."""
    events = 2 * (len(tuning.states) or n) + 4 * m + n
    count = most_candidates(tuning) + 2
    sweep, at = lay_out_update(buffer, 0, m, n + m)
    tally, at = vector(buffer, at, 2)
    negligible, at = vector(buffer, at, 1)
    values, at = vector(buffer, at, m)
    whitened, at = vector(buffer, at, m)
    apart, at = vector(buffer, at, n + m)
    listed, at = _lay_out_events(buffer, at, events, n, m)
    evidence, at = _lay_out_evidence(buffer, at, events, n, m)
    candidates, at = lay_out_bank(buffer, at, count, n, m, tuning.lag + 1)
    branches, at = lay_out_branches(buffer, at, count, n, m)
    costs, at = vector(buffer, at, 3 * tuning.room)
    parts = sweep, listed, evidence, candidates, branches, tally, negligible, costs
    return Scratch(*parts, values, whitened, apart), at


def size_of(lay_out: Callable[[Array], tuple[Any, int]]) -> int:
    """How many numbers a layout takes."""
    return lay_out(np.broadcast_to(0.0, 2**56))[1]
