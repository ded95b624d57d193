"""The arrays of the Gaussian-sum filter: in the series' memory, in scratch space and in a history.

All are views of flat buffers of floats. A single number is an array of length 1, and a leading axis
counts components, events or branches. There are n states and m sensors.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine.primitives import matrix, squares, vector
from kalmanlib._linear.engine.workspace import SequentialUpdate, lay_out_update
from kalmanlib._runtime.inlining import inline, outlined

# A sensor's fault. In a burst it has an offset, or is stuck at one value whatever the state. The
# burst is *confounded* if a jump would look the same until it ends. Streams save these codes.
HEALTHY, DRIFTING, STUCK, CONFOUNDED_OFFSET, CONFOUNDED_STUCK = 0.0, 1.0, 2.0, 3.0, 4.0
# The kinds of event. An EARLIER_OUTLIER is one in an unverified observation.
OUTLIER, JUMP, EARLIER_OUTLIER, BURST = 0.0, 1.0, 2.0, 3.0
# Which bursts end at a step: none, all, or else that of the sensor with this index.
ALL_CONTINUE, ALL_END = -2, -1
# In place of an index or a delay.
NONE = -1


class Components(NamedTuple):
    """Weighted normal distributions of (x, b), each with what it says of recent events."""

    weights: Array
    confirmations: Array  # below 1 after a huge jump, until the next observation: (S10)
    means: Array  # (., n + m): x less the engine's own mean or prediction, and then b
    covs: Array  # (., n + m, n + m)
    faults: Array  # (., m)
    burst_lengths: Array  # the steps for which some sensor has been in a burst
    sensor_outliers: Array  # (., m): the probability that a sensor's latest value was an outlier
    outliers: Array  # (., lag + 1): that a step had an outlier or a burst, the latest first
    jumps: Array  # (., lag + 1): that it was the first after a jump


class MixtureMemory(NamedTuple):
    """What a series carries from step to step. Streams save it, so its layout must stay.

    The first six fields are `results.EventProbabilities`.
    """

    outlier: Array
    jump: Array
    lagged_outlier: Array
    lagged_jump: Array
    lag: Array
    sensor_outliers: Array  # (m,)
    component_count: Array  # 0 stands for the engine's own normal distribution
    steps_since_observed: Array
    is_predicted: Array  # nonzero if this step's prediction has been made already
    predicted_y: Array  # (m,): by the engine's mean
    unit_variances: Array  # (m,): each sensor's ordinary noise (S1); 0 if it is missing
    unverified_ages: Array  # (n + m,): 1 for an observation of the latest step; 0 for none
    unverified_effects: Array  # (n + m, n): what a unit error in it has done to the estimate of x
    jump_delays: Array  # for each state that can jump, the steps until that shows in y, or NONE
    jump_directions: Array  # (., n): what has become of a unit jump by then
    components: Components


class EventTable(NamedTuple):
    """The events that may happen at this step. The first m are the sensors' outliers."""

    is_current: Array  # nonzero if the table holds for the next step too, under the same model
    count_without_bursts: Array  # the bursts come last
    count_with_bursts: Array
    burst_directions: Array  # how many sensors, or sets of them, can begin a burst
    transition: Array  # (n, n): the model for which the table was made
    state_cov: Array  # (n, n)
    kinds: Array
    faults: Array  # that a burst brings; HEALTHY for the other kinds
    delays: Array  # the steps since it happened
    representatives: Array  # the first event that has the same signature
    odds: Array  # prior odds; for a jump or a burst, as a share of those of its kind
    signatures: Array  # (., m): u, which a size of 1 adds to y
    displacements: Array  # (., n + m): p, which it adds to (x, b)


class WhitenedEvents(NamedTuple):
    """The events as one component sees them, in units in which its innovation is white."""

    innovation: Array  # (m,): e
    scales: Array  # (m,): 1 / standard deviation of each sequential residual
    # These three are filled in for representatives only.
    signatures: Array  # (., m): u
    corrections: Array  # (., n + m): K u, which the Kalman correction takes for a change of (x, b)
    scores: Array  # (u'e)^2 / u'u, the chi-square statistic for the event
    # These are given the events that the current branch has taken in so far.
    remaining_innovation: Array  # (m,)
    remaining_signatures: Array  # (., m)
    effects: Array  # (., n + m): g = p - K u
    can_join: Array  # nonzero if the branch may still take the event in


class BranchRecords(NamedTuple):
    """What the backward pass needs to know of each branch."""

    parents: Array  # the component that it came from
    endings: Array  # of its parent's bursts
    earlier_jump_shares: Array  # the share of its jump that belongs to the step before
    earlier_outlier_delays: Array  # the steps since the EARLIER_OUTLIER that it has, or 0
    noise_means: Array  # (., n + m): the mean of what its events added to (x, b)
    noise_roots: Array  # (., m (n + m)): a square root of the covariance of that
    children: Array  # the component that it went into, or NONE
    # These are as in `Components`, and are filled in only in the history.
    weights: Array
    outliers: Array
    jumps: Array
    sensor_outliers: Array  # (., m): bursts included


class MixtureScratch(NamedTuple):
    """The working space of one step."""

    update: SequentialUpdate  # of (x, b)
    events: EventTable
    whitened: WhitenedEvents
    candidates: Components  # the branches so far, with log weights until `prune`
    records: BranchRecords  # of the candidates
    # Two places after the candidates hold the branches that are being built.
    regular: int  # the one without events
    eventful: int  # one with events
    candidate_count: Array
    max_log_weight: Array
    log_prune_ratio: Array  # a branch is pruned at this log of its weight over the greatest
    costs: Array  # of doing without each component
    sensor_values: Array  # (m,)
    sensor_spare: Array  # (m,)
    difference: Array  # (n + m,)


class HistoryStep(NamedTuple):
    """What the filter leaves for the smoother at one step."""

    parents: Components  # filtered at the time before; their means are x itself
    unit_variances: Array  # (m,): for the drift of the offsets
    branches: BranchRecords
    footer: Array  # lets the history be read backwards


# A history is a flat array. Its header says where its steps end, and each step's footer how many
# parents and branches it has, and where it starts.
HISTORY_END, HEADER_SIZE = 0, 1
PARENT_COUNT, BRANCH_COUNT, STEP_START, FOOTER_SIZE = 0, 1, 2, 3


@inline
def max_components(tuning: Any) -> int:
    """The capacity once each for ordinary components, separated ones, and those with a burst."""
    return 3 * tuning.capacity


@inline
def max_candidates(tuning: Any) -> int:
    """Two branches for each component, and six to spare for a small capacity."""
    return 2 * max_components(tuning) + 6


@inline
def lay_out_components(
    buffer: Array, at: int, count: int, n: int, m: int, lags: int
) -> tuple[Components, int]:
    """Components that remember `lags` steps at position `at`, and the position after them."""
    weights, at = vector(buffer, at, count)
    confirmations, at = vector(buffer, at, count)
    means, at = matrix(buffer, at, count, n + m)
    covs, at = squares(buffer, at, count, n + m)
    faults, at = matrix(buffer, at, count, m)
    burst_lengths, at = vector(buffer, at, count)
    sensor_outliers, at = matrix(buffer, at, count, m)
    outliers, at = matrix(buffer, at, count, lags)
    jumps, at = matrix(buffer, at, count, lags)
    components = Components(
        weights, confirmations, means, covs, faults, burst_lengths, sensor_outliers, outliers, jumps
    )
    return components, at


@outlined
def lay_out_memory(tuning: Any, buffer: Array, n: int, m: int) -> tuple[MixtureMemory, int]:
    """Divide a series' memory. Also returns its size."""
    outlier, at = vector(buffer, 0, 1)
    jump, at = vector(buffer, at, 1)
    lagged_outlier, at = vector(buffer, at, 1)
    lagged_jump, at = vector(buffer, at, 1)
    lag, at = vector(buffer, at, 1)
    sensor_outliers, at = vector(buffer, at, m)
    component_count, at = vector(buffer, at, 1)
    steps_since_observed, at = vector(buffer, at, 1)
    is_predicted, at = vector(buffer, at, 1)
    predicted_y, at = vector(buffer, at, m)
    unit_variances, at = vector(buffer, at, m)
    unverified_ages, at = vector(buffer, at, n + m)
    unverified_effects, at = matrix(buffer, at, n + m, n)
    jump_delays, at = vector(buffer, at, len(tuning.jump_states) or n)
    jump_directions, at = matrix(buffer, at, len(jump_delays), n)
    components, at = lay_out_components(buffer, at, max_components(tuning), n, m, tuning.lag + 1)
    memory = MixtureMemory(
        outlier,
        jump,
        lagged_outlier,
        lagged_jump,
        lag,
        sensor_outliers,
        component_count,
        steps_since_observed,
        is_predicted,
        predicted_y,
        unit_variances,
        unverified_ages,
        unverified_effects,
        jump_delays,
        jump_directions,
        components,
    )
    return memory, at


@inline
def _lay_out_events(buffer: Array, at: int, size: int, n: int, m: int) -> tuple[EventTable, int]:
    is_current, at = vector(buffer, at, 1)
    count_without_bursts, at = vector(buffer, at, 1)
    count_with_bursts, at = vector(buffer, at, 1)
    burst_directions, at = vector(buffer, at, 1)
    transition, at = matrix(buffer, at, n, n)
    state_cov, at = matrix(buffer, at, n, n)
    kinds, at = vector(buffer, at, size)
    faults, at = vector(buffer, at, size)
    delays, at = vector(buffer, at, size)
    representatives, at = vector(buffer, at, size)
    odds, at = vector(buffer, at, size)
    signatures, at = matrix(buffer, at, size, m)
    displacements, at = matrix(buffer, at, size, n + m)
    events = EventTable(
        is_current,
        count_without_bursts,
        count_with_bursts,
        burst_directions,
        transition,
        state_cov,
        kinds,
        faults,
        delays,
        representatives,
        odds,
        signatures,
        displacements,
    )
    return events, at


@inline
def _lay_out_whitened(
    buffer: Array, at: int, size: int, n: int, m: int
) -> tuple[WhitenedEvents, int]:
    innovation, at = vector(buffer, at, m)
    scales, at = vector(buffer, at, m)
    signatures, at = matrix(buffer, at, size, m)
    corrections, at = matrix(buffer, at, size, n + m)
    scores, at = vector(buffer, at, size)
    remaining_innovation, at = vector(buffer, at, m)
    remaining_signatures, at = matrix(buffer, at, size, m)
    effects, at = matrix(buffer, at, size, n + m)
    can_join, at = vector(buffer, at, size)
    whitened = WhitenedEvents(
        innovation,
        scales,
        signatures,
        corrections,
        scores,
        remaining_innovation,
        remaining_signatures,
        effects,
        can_join,
    )
    return whitened, at


@inline
def _lay_out_records(
    buffer: Array, at: int, count: int, n: int, m: int
) -> tuple[BranchRecords, int]:
    parents, at = vector(buffer, at, count)
    endings, at = vector(buffer, at, count)
    earlier_jump_shares, at = vector(buffer, at, count)
    earlier_outlier_delays, at = vector(buffer, at, count)
    noise_means, at = matrix(buffer, at, count, n + m)
    noise_roots, at = matrix(buffer, at, count, m * (n + m))
    children, at = vector(buffer, at, count)
    weights, at = vector(buffer, at, count)
    outliers, at = vector(buffer, at, count)
    jumps, at = vector(buffer, at, count)
    sensor_outliers, at = matrix(buffer, at, count, m)
    records = BranchRecords(
        parents,
        endings,
        earlier_jump_shares,
        earlier_outlier_delays,
        noise_means,
        noise_roots,
        children,
        weights,
        outliers,
        jumps,
        sensor_outliers,
    )
    return records, at


@outlined
def lay_out_scratch(tuning: Any, buffer: Array, n: int, m: int) -> tuple[MixtureScratch, int]:
    """Divide the rule's scratch space. Also returns its size."""
    # An outlier and two bursts for each sensor, a jump and a burst for each state that can jump,
    # and the unverified observations.
    max_events = 3 * m + 2 * (len(tuning.jump_states) or n) + (n + m)
    regular = max_candidates(tuning)
    eventful = regular + 1
    update, at = lay_out_update(buffer, 0, m, n + m)
    events, at = _lay_out_events(buffer, at, max_events, n, m)
    whitened, at = _lay_out_whitened(buffer, at, max_events, n, m)
    candidates, at = lay_out_components(buffer, at, eventful + 1, n, m, tuning.lag + 1)
    records, at = _lay_out_records(buffer, at, eventful + 1, n, m)
    candidate_count, at = vector(buffer, at, 1)
    max_log_weight, at = vector(buffer, at, 1)
    log_prune_ratio, at = vector(buffer, at, 1)
    costs, at = vector(buffer, at, max_components(tuning))
    sensor_values, at = vector(buffer, at, m)
    sensor_spare, at = vector(buffer, at, m)
    difference, at = vector(buffer, at, n + m)
    scratch = MixtureScratch(
        update,
        events,
        whitened,
        candidates,
        records,
        regular,
        eventful,
        candidate_count,
        max_log_weight,
        log_prune_ratio,
        costs,
        sensor_values,
        sensor_spare,
        difference,
    )
    return scratch, at


@outlined
def lay_out_history_step(
    history: Array, at: int, parent_count: int, branch_count: int, n: int, m: int
) -> tuple[HistoryStep, int]:
    """The step at position `at` of a history, and the position after it."""
    parents, at = lay_out_components(history, at, parent_count, n, m, 0)
    unit_variances, at = vector(history, at, m)
    branches, at = _lay_out_records(history, at, branch_count, n, m)
    footer, at = vector(history, at, FOOTER_SIZE)
    return HistoryStep(parents, unit_variances, branches, footer), at


def size_of(lay_out: Callable[[Array], tuple[Any, int]]) -> int:
    """How many numbers a layout takes. It is tried on an endless buffer that takes no memory."""
    _, size = lay_out(np.broadcast_to(0.0, 2**56))
    return size


@inline
def clear(values: Array) -> None:
    """Set a vector to 0."""
    for i in range(len(values)):
        values[i] = 0.0
