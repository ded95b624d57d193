"""The influence curves of the rIC filter, step by step: Ruckdeschel (2000), section 4.

The engine never forms the score (10), whose inverses need not exist. It works with P times the
score, which is (I - K H) s + K u for the two arguments s and u of (14). So it needs M = A P^-1,
continued as the identity where P is singular.
"""

import copy
import functools
from typing import Any, NamedTuple

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._linear.calibration.attainability import Attainability
from kalmanlib._linear.calibration.influence import (
    ScoreLaws,
    measure,
    solve_curves,
    standardised_start,
)
from kalmanlib._linear.covariances import Covariances
from kalmanlib._statespace.matrices import generalised_inverse, range_roots, transposed

# Time steps are solved this many at a time, to bound the memory.
_CHUNK = 1024
# A calibration is cached if its covariances have at most this many entries.
_MAX_CACHED_SIZE = 2**18


class Schedule(NamedTuple):
    """rIC's constants A and b for a stretch of time, also in the engine's terms."""

    A: Array
    b: Array
    multiplier: Array  # M
    measured: Array  # takes the clipped part of P times the score to what b bounds
    attainability: Attainability


def multipliers(A: Array, cov: Array) -> Array:
    """The engine's multiplier M = A P^-1 for a given A, with the identity where P is singular."""
    return np.eye(A.shape[-1]) + (A - cov) @ generalised_inverse(cov)


def calibrate_curves(
    covariances: Covariances,
    loss: float,
    clip: str,
    norm: str = "euclidean",
    start: Array | float = 1.0,
    **search: Any,
) -> Schedule:
    """Solve every step, on the range of its covariance. `start` is A, or its multiple of P."""
    count, n, _ = covariances.cov.shape
    identities = np.tile(np.eye(n), (count, 1, 1))
    attainability = Attainability(np.zeros(count, dtype=bool), np.full(count, np.inf))
    schedule = Schedule(
        0 * identities, np.full(count, np.inf), identities, identities.copy(), attainability
    )
    roots, ranks = range_roots(covariances.cov)
    for rank in np.unique(ranks[ranks > 0]):
        same = np.flatnonzero(ranks == rank)
        for rows in np.split(same, range(_CHUNK, len(same), _CHUNK)):
            root = roots[rows, :, n - rank :]
            inverse = transposed(root) @ generalised_inverse(covariances.cov[rows])
            scores = _scores(covariances, rows, root, inverse, clip)
            first = standardised_start(start, inverse)
            curves = solve_curves(scores, loss, norm, multiplier=first, **search)
            schedule.A[rows] = root @ curves.multiplier @ transposed(root)
            schedule.b[rows] = curves.height
            schedule.multiplier[rows] += root @ (curves.multiplier - np.eye(rank)) @ inverse
            if norm == "euclidean":
                schedule.measured[rows] = schedule.multiplier[rows]
            else:
                schedule.measured[rows] = 0
                schedule.measured[rows, :rank] = (
                    measure(norm, root, curves.cov) @ curves.multiplier @ inverse
                )
            attainability.is_unattainable[rows] = curves.attainability.is_unattainable
            attainability.largest_loss[rows] = curves.attainability.largest_loss
    return schedule


def remembered_curves(covariances: Covariances, loss: float, clip: str, norm: str) -> Schedule:
    """`calibrate_curves` with a cache, since it takes longer than most runs of the filter."""
    if sum(stack.size for stack in (covariances.cov, covariances.obs_cov)) > _MAX_CACHED_SIZE:
        return calibrate_curves(covariances, loss, clip, norm)
    used = (covariances.cov, covariances.gain, covariances.obs_cov)
    return copy.deepcopy(
        _cached_curves(tuple((a.shape, a.tobytes()) for a in used), loss, clip, norm)
    )


@functools.lru_cache(maxsize=4)
def _cached_curves(stacks: tuple[Any, ...], loss: float, clip: str, norm: str) -> Schedule:
    """`calibrate_curves` for P, K and R as (shape, bytes), which can be hashed."""
    cov, gain, obs_cov = (np.frombuffer(data).reshape(shape) for shape, data in stacks)
    unused: Any = None
    return calibrate_curves(
        Covariances(0, unused, cov, gain, unused, unused, obs_cov), loss, clip, norm
    )


def _scores(
    covariances: Covariances, rows: Any, root: Array, inverse: Array, clip: str
) -> ScoreLaws:
    """Split the standardised score into the part that `clip` names and the rest."""
    gain = inverse @ covariances.gain[rows]
    observed = gain @ covariances.obs_cov[rows] @ transposed(gain)
    predicted = np.eye(root.shape[-1]) - observed
    if clip == "ao":
        return ScoreLaws(root, observed, predicted)
    if clip == "io":
        return ScoreLaws(root, predicted, observed)
    whole = np.broadcast_to(np.eye(root.shape[-1]), observed.shape)
    return ScoreLaws(root, whole, 0 * whole)
