"""Ruckdeschel's iteration (20) for a given clipping height."""

from typing import NamedTuple

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._linear.calibration.influence import Clipping, Scores

_MEMORY = 4


class FixedPoint(NamedTuple):
    """Where the iteration ended, and why if it failed."""

    multiplier: Array
    cov: Array
    failure: str | None


def fixed_point(
    scores: Scores, multiplier: Array, height: float, eps: float, iterations: int, explosion: float
) -> FixedPoint:
    """Iterate (20) for one problem, extrapolating from the last steps where they shrink.

    Near the smallest possible b, the plain iteration needs hundreds of steps. It diverges if A has
    grown `explosion`-fold and its steps lead to no limit. It has converged if the extrapolated
    limit is closer than `eps`, and than 0.1%.
    """
    bound, eps = explosion * max(float(np.linalg.norm(multiplier[0], 2)), 1), min(eps, 1e-3)
    results: list[Array] = []
    steps: list[Array] = []
    left, growing = np.inf, 0
    for iteration in range(1, iterations + 1):
        following, cov = Clipping(scores, scores.root @ multiplier).step(np.array([height]))
        results = [*results, following][-_MEMORY:]
        steps = [*steps, following - multiplier][-_MEMORY:]
        size, change = np.linalg.norm(following[0], 2), np.linalg.norm(steps[-1])
        limit = _extrapolated(results, steps, explosion)
        multiplier = following if limit is None else limit
        left = (
            np.inf if limit is None else float((np.linalg.norm(limit - following) + change) / size)
        )
        left = 0 if change < 1e-12 * size else left
        if left < 1e-3 * eps:
            break
        slowing = len(steps) > 1 and change < np.linalg.norm(steps[-2])
        growing = 0 if slowing or size <= bound else growing + 1
        if growing == 3 or size > 1e6 * bound:
            cause = f"the iteration diverges: A has grown {size:.3g}-fold after {iteration} steps"
            return FixedPoint(multiplier, cov, f"{cause}, so b = {height:g} is too small")
    failure = None if left < eps else f"no convergence in {iterations} iterations"
    return FixedPoint(multiplier, cov, failure)


def _extrapolated(results: list[Array], steps: list[Array], explosion: float) -> Array | None:
    """Anderson's estimate of the limit, if it lies ahead and not too far."""
    if len(steps) < 2:
        return None
    differences = np.diff(steps, axis=0).reshape(len(steps) - 1, -1)
    # One coefficient for each dimension: with more, old steps would outvote the newest.
    used = min(len(differences), results[-1].shape[-1])
    mixing = np.linalg.lstsq(differences[-used:].T, steps[-1].ravel(), rcond=1e-8)[0]
    move = -np.tensordot(mixing, np.diff(results, axis=0)[-used:], 1)
    limit = results[-1] + move
    ahead = np.vdot(move + steps[-1], steps[-1]) > 0 and np.linalg.eigvalsh(limit).min() > 0
    return (
        limit if ahead and np.linalg.norm(limit) < explosion * np.linalg.norm(results[-1]) else None
    )
