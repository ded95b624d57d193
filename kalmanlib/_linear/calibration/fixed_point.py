"""Ruckdeschel's iteration (20) for a given clipping height."""

from typing import NamedTuple

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._linear.calibration.influence import ClippedScore, ScoreLaws

# Anderson's extrapolation uses this many of the latest iterates.
_HISTORY = 4
# It ignores directions in which their steps differ by less than this share.
_RANK_TOLERANCE = 1e-8
# The relative error that is accepted, however large the caller's `eps` is.
_MAX_ERROR = 1e-3
# The estimate of that error is rough, so the iteration goes on to this share of `eps` if it can.
_SAFETY_FACTOR = 1e-3
# A relative change below this is rounding error.
_ROUNDING = 1e-12
# Beyond its bound, A diverges if this many steps in a row do not shrink, or at this multiple.
_DIVERGING_STEPS, _DIVERGED_SIZE = 3, 1e6


class FixedPoint(NamedTuple):
    """Where the iteration ended, and why if it failed."""

    multiplier: Array
    cov: Array
    failure: str | None


def fixed_point(
    scores: ScoreLaws,
    multiplier: Array,
    height: float,
    eps: float,
    iterations: int,
    explosion: float,
) -> FixedPoint:
    """Iterate (20) for one problem, extrapolating from the last steps where they shrink.

    Near the smallest possible b, the plain iteration needs hundreds of steps. It diverges if A has
    grown `explosion`-fold and its steps lead to no limit. It has converged if the extrapolated
    limit is closer than `eps`, and than 0.1%.
    """
    bound = explosion * max(float(np.linalg.norm(multiplier[0], 2)), 1)
    eps = min(eps, _MAX_ERROR)
    iterates: list[Array] = []
    steps: list[Array] = []
    error = np.inf  # the relative distance from the limit, as estimated
    growing_steps = 0
    for iteration in range(1, iterations + 1):
        updated, cov = ClippedScore(scores, scores.root @ multiplier).step(np.array([height]))
        iterates = [*iterates, updated][-_HISTORY:]
        steps = [*steps, updated - multiplier][-_HISTORY:]
        size = np.linalg.norm(updated[0], 2)
        change = np.linalg.norm(steps[-1])
        limit = _extrapolated(iterates, steps, explosion)
        multiplier = updated if limit is None else limit
        error = (
            np.inf if limit is None else float((np.linalg.norm(limit - updated) + change) / size)
        )
        error = 0 if change < _ROUNDING * size else error
        if error < _SAFETY_FACTOR * eps:
            break
        is_slowing = len(steps) > 1 and change < np.linalg.norm(steps[-2])
        growing_steps = 0 if is_slowing or size <= bound else growing_steps + 1
        if growing_steps == _DIVERGING_STEPS or size > _DIVERGED_SIZE * bound:
            cause = f"the iteration diverges: A has grown {size:.3g}-fold after {iteration} steps"
            return FixedPoint(multiplier, cov, f"{cause}, so b = {height:g} is too small")
    failure = None if error < eps else f"no convergence in {iterations} iterations"
    return FixedPoint(multiplier, cov, failure)


def _extrapolated(iterates: list[Array], steps: list[Array], explosion: float) -> Array | None:
    """Anderson's estimate of the limit, if it lies ahead and not too far."""
    if len(steps) < 2:
        return None
    differences = np.diff(steps, axis=0).reshape(len(steps) - 1, -1)
    # One coefficient for each dimension: with more, old steps would outvote the newest.
    used = min(len(differences), iterates[-1].shape[-1])
    coefficients, *_ = np.linalg.lstsq(differences[-used:].T, steps[-1].ravel(), _RANK_TOLERANCE)
    move = -np.tensordot(coefficients, np.diff(iterates, axis=0)[-used:], 1)
    limit = iterates[-1] + move
    ahead = np.vdot(move + steps[-1], steps[-1]) > 0 and np.linalg.eigvalsh(limit).min() > 0
    return (
        limit
        if ahead and np.linalg.norm(limit) < explosion * np.linalg.norm(iterates[-1])
        else None
    )
