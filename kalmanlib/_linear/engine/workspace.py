"""The memory that one filter step works in.

Every array is a window on one buffer. Kernels therefore allocate nothing and count no
references, and when the dimensions are compile-time constants, so are all shapes and offsets.
"""

from typing import NamedTuple

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine.lowering import inline
from kalmanlib._linear.engine.primitives import matrix, vector


class Sweep(NamedTuple):
    """Independent scalar observations, and the result of conditioning on them one by one."""

    rows: Array  # (k, n): what each observes
    noise: Array  # (k,): its noise variance; infinite if it is to be left out
    values: Array  # (k,): observed minus predicted
    gains: Array  # (k, n)
    variances: Array  # (k,): of each residual; 0 if the observation told nothing
    residuals: Array  # (k,): each value minus what the earlier ones predict
    shift: Array  # (n,): the correction of the mean
    cov: Array  # (n, n): the corrected covariance
    cross: Array  # (n,): scratch
    scratch: Array  # (n,)


class Step(NamedTuple):
    """What a rule sees. It changes `update.shift` and `update.cov`, which arrive classical."""

    update: Sweep
    memory: Array  # the rule's own part of the series' state
    y: Array  # NaN where missing
    transition: Array
    transposed: Array  # of the transition
    pattern: Array  # (n, n + 1): where the transition is not 0, in the variant for `sparse`
    observation: Array
    state_cov: Array
    obs_cov: Array
    state_offset: Array
    obs_offset: Array
    mean: Array  # the filter at the previous time
    predicted_mean: Array
    predicted_cov: Array
    innovation: Array  # NaN where missing
    lower: Array  # unit lower triangle that decorrelates the observation noise
    product: Array  # (n, n) scratch
    earlier_cov: Array  # a filter covariance, kept to see whether it still changes
    log_density: Array  # (1,): this step's term, for a rule with its own density
    loglik: Array  # (1,): the log-likelihood so far is loglik - log(determinant) / 2
    determinant: Array  # (1,)
    blocks: Array | None  # scratch for `large`, in its variant alone
    spare: Array  # scratch for the rule; it keeps its contents while `fresh` is false


@inline
def lay_out_sweep(buffer: Array, at: int, count: int, n: int) -> tuple[Sweep, int]:
    """Room for `count` scalar observations of n states."""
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
    sweep = Sweep(rows, noise, values, gains, variances, residuals, shift, cov, cross, scratch)
    return sweep, at


@inline
def lay_out_step(buffer: Array, n: int, m: int, memory: Array, blocks: Array | None) -> Step:
    """Divide a buffer of `workspace_size` numbers."""
    update, at = lay_out_sweep(buffer, 0, m, n)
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
def block_room(n: int, m: int) -> int:
    """The size of `blocks`, for a sweep of up to 2m rows."""
    return 2 * m * (3 * n + 4 * m + 1) + 2


def workspace_size(n: int, m: int) -> int:
    """Enough for a step, its `blocks`, and at least 8 (n + m + 2)^2 numbers of `spare`."""
    return 16 * (n + m + 2) ** 2 + block_room(n, m)
