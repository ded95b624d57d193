"""The memory that one filter step works in, and how a series and its model are loaded into it.

Every array is a view of one buffer. Kernels therefore allocate nothing and count no references,
and when the dimensions are compile-time constants, so are all shapes and offsets.
"""

from typing import Any, NamedTuple

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine.primitives import assign, copy, log, matrix, transpose, vector
from kalmanlib._linear.engine.state import States, System
from kalmanlib._runtime.inlining import inline


class SequentialUpdate(NamedTuple):
    """The Kalman correction for k independent scalar observations, taken one at a time.

    That is the univariate treatment of Durbin and Koopman (2012), section 6.4. The first three
    fields are its input, and `steps.condition` fills in the others.
    """

    rows: Array  # (k, n): the row of the observation matrix for each
    noise: Array  # (k,): its noise variance; infinite if it is to be left out
    values: Array  # (k,): its innovation, observed minus predicted
    gains: Array  # (k, n): the Kalman gain for each residual
    variances: Array  # (k,): of each residual; 0 if the observation was missing or redundant
    residuals: Array  # (k,): each innovation minus what the earlier ones predict of it
    shift: Array  # (n,): the correction of the mean
    cov: Array  # (n, n): the corrected covariance
    cross: Array  # (n,): the covariance of the state and the latest observation; then free
    scratch: Array  # (n,)


class Step(NamedTuple):
    """What a rule sees. It changes `update.shift` and `update.cov`, which arrive classical.

    A number that changes from step to step is an array of length 1.
    """

    update: SequentialUpdate  # until the correction, its `cov` is that of the previous time
    memory: Array  # the rule's own part of the series' state
    y: Array  # NaN where missing
    transition: Array
    transposed: Array  # of the transition
    pattern: Array  # (n, n + 1): where the transition is not 0, in the sparse variant
    observation: Array
    state_cov: Array
    obs_cov: Array
    state_offset: Array
    obs_offset: Array
    mean: Array  # the filter at the previous time
    predicted_mean: Array
    predicted_cov: Array
    innovation: Array  # NaN where missing
    lower: Array  # L of obs_cov = L D L', which decorrelates the observation noise
    product: Array  # (n, n) scratch
    earlier_cov: Array  # a filter covariance, kept to see whether it still changes
    log_density: Array  # (1,): this step's term, for a rule with its own density
    loglik: Array  # (1,): the log-likelihood so far is loglik - log(determinant) / 2
    determinant: Array  # (1,)
    blocks: Array | None  # scratch for the BLAS variant; None in the others
    spare: Array  # scratch for the rule; it keeps its contents while `fresh` is false


@inline
def lay_out_update(buffer: Array, at: int, count: int, n: int) -> tuple[SequentialUpdate, int]:
    """An update of n states by `count` observations at position `at`, and the position after it."""
    rows, at = matrix(buffer, at, count, n)
    noise, at = vector(buffer, at, count)
    values, at = vector(buffer, at, count)
    gains, at = matrix(buffer, at, count, n)
    variances, at = vector(buffer, at, count)
    residuals, at = vector(buffer, at, count)
    shift, at = vector(buffer, at, n)
    cov, at = matrix(buffer, at, n, n)
    cross, at = vector(buffer, at, n)
    scratch, at = vector(buffer, at, n)
    update = SequentialUpdate(
        rows, noise, values, gains, variances, residuals, shift, cov, cross, scratch
    )
    return update, at


@inline
def lay_out_step(buffer: Array, n: int, m: int, memory: Array, blocks: Array | None) -> Step:
    """Divide a buffer of `workspace_size` numbers."""
    update, at = lay_out_update(buffer, 0, m, n)
    y, at = vector(buffer, at, m)
    transition, at = matrix(buffer, at, n, n)
    transposed, at = matrix(buffer, at, n, n)
    pattern, at = matrix(buffer, at, n, n + 1)
    observation, at = matrix(buffer, at, m, n)
    state_cov, at = matrix(buffer, at, n, n)
    obs_cov, at = matrix(buffer, at, m, m)
    state_offset, at = vector(buffer, at, n)
    obs_offset, at = vector(buffer, at, m)
    mean, at = vector(buffer, at, n)
    predicted_mean, at = vector(buffer, at, n)
    predicted_cov, at = matrix(buffer, at, n, n)
    innovation, at = vector(buffer, at, m)
    lower, at = matrix(buffer, at, m, m)
    product, at = matrix(buffer, at, n, n)
    earlier_cov, at = matrix(buffer, at, n, n)
    log_density, at = vector(buffer, at, 1)
    loglik, at = vector(buffer, at, 1)
    determinant, at = vector(buffer, at, 1)
    spare, at = vector(buffer, at, len(buffer) - at)
    return Step(
        update,
        memory,
        y,
        transition,
        transposed,
        pattern,
        observation,
        state_cov,
        obs_cov,
        state_offset,
        obs_offset,
        mean,
        predicted_mean,
        predicted_cov,
        innovation,
        lower,
        product,
        earlier_cov,
        log_density,
        loglik,
        determinant,
        blocks,
        spare,
    )


@inline
def blocks_size(n: int, m: int) -> int:
    """The size of `blocks`: what `large.condition_jointly` needs for up to 2m observations."""
    return 2 * m * (6 * n + 6 * m) + n * n + 2


def workspace_size(n: int, m: int) -> int:
    """Enough for a step, its `blocks`, and at least 8 (n + m + 2)^2 numbers of `spare`."""
    return 16 * (n + m + 2) ** 2 + blocks_size(n, m)


@inline
def begin_series(step: Step, states: States, series: int) -> Any:
    """Load a series' filter as it was when it stopped. Returns its counters."""
    counters = states.counters[series]
    assign(step.mean, states.mean[series])
    assign(step.update.cov, states.cov[series])
    step.loglik[0] = counters["loglik"]
    step.determinant[0] = 1.0
    return counters


@inline
def end_series(step: Step, states: States, series: int, length: int) -> None:
    """Save a series' filter after `length` more steps."""
    counters, n = states.counters[series], len(step.mean)
    copy(step.mean, 0, states.mean[series], 0, n)
    copy(step.update.cov, 0, states.cov[series], 0, n * n)
    counters["loglik"] = step.loglik[0] - 0.5 * log(step.determinant[0])
    counters["time"] += length


@inline
def is_time_varying(system: System, n: int, m: int) -> bool:
    """Does any array of a flattened system hold more than one time?"""
    state_equation = len(system.transition) + len(system.state_cov) + len(system.state_offset)
    obs_equation = len(system.observation) + len(system.obs_cov) + len(system.obs_offset)
    return state_equation + obs_equation > n * (2 * n + 1) + m * (n + m + 1)


@inline
def _load(flattened: Array, time: int, target: Array, first: bool) -> bool:
    """Fetch one system matrix at the `first` step, or if it varies. Returns whether it did."""
    varies = len(flattened) > target.size
    if first or varies:
        copy(flattened, time * target.size if varies else 0, target, 0, target.size)
    return first or varies


@inline
def load_equations(step: Step, system: System, time: int, first: bool) -> bool:
    """Fetch the flattened system's matrices for this time. Can H or R have changed?"""
    if _load(system.transition, time, step.transition, first):
        transpose(step.transition, step.transposed)
    _load(system.state_cov, time, step.state_cov, first)
    _load(system.state_offset, time, step.state_offset, first)
    _load(system.obs_offset, time, step.obs_offset, first)
    observation_is_new = _load(system.observation, time, step.observation, first)
    obs_cov_is_new = _load(system.obs_cov, time, step.obs_cov, first)
    return observation_is_new or obs_cov_is_new
