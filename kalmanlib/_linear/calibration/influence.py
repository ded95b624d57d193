"""Hampel-Krasker influence curves for normal scores: Ruckdeschel (2000), sections 4 and 5.

Everything is solved on the range of the classical covariance P = L L', in coordinates where the
score is standard normal and the sum of a clipped part, with covariance C, and a free part. With
A = L G L' and w the clipping factor, the conditions (18) and (16) read

    G^-1 = (I - C) + E[clipped clipped' w],     V = G ((I - C) + E[clipped clipped' w^2]) G,
    tr(N V N') = (1 + loss) tr(N N'),

where N = L gives the Euclidean norm and N = I the information-standardised one.
"""

from typing import NamedTuple

import numpy as np

from kalmanlib._errors import CalibrationError
from kalmanlib._input.checks import Array
from kalmanlib._linear.calibration.reach import FALLBACK_HEIGHT, Reach
from kalmanlib._linear.calibration.tails import Contour, Tails
from kalmanlib._statespace.matrices import covariance_root, range_root, transposed

# Heights relative to the root mean square of the clipped part.
_LOWEST, _HIGHEST = 1e-4, 12.0
_SAME_SLOPE = 0.003


class Scores(NamedTuple):
    """A stack of k problems of the same rank r."""

    root: Array  # (k, n, r): L
    clipped: Array  # (k, r, r): C
    free: Array  # (k, r, r): I - C


class Curves(NamedTuple):
    """Their solutions."""

    multiplier: Array  # (k, r, r): G
    height: Array  # (k,): b
    cov: Array  # (k, r, r): V
    reach: Reach


class Clipping:
    """The distribution of the clipped part, seen through a given multiplier and norm."""

    def __init__(self, scores: Scores, measured: Array, root: Array | None = None) -> None:
        """`measured` takes the clipped part to the vector whose length is bounded.

        `root` is that of the clipped part's covariance, if it is at hand.
        """
        self._free = scores.free
        self.contour: Contour | None = None
        root = covariance_root(scores.clipped) if root is None else root
        _, deviations, axes = np.linalg.svd(measured @ root, full_matrices=False)
        self._variances, self._basis = deviations**2, root @ transposed(axes)
        self.size = np.sqrt(self._variances.sum(axis=1))

    def step(self, heights: Array) -> tuple[Array, Array]:
        """The next G of the fixed point (20), and the V that goes with it."""
        first, second = np.zeros((2, *self._variances.shape))
        rows = (self.size > 0) & np.isfinite(heights)
        if rows.any():
            tails = Tails(self._variances[rows], heights[rows], self.contour)
            (first[rows], second[rows]), self.contour = tails.removed(), tails.contour
        multiplier = np.linalg.inv(self._moment(first))
        multiplier = (multiplier + transposed(multiplier)) / 2
        return multiplier, multiplier @ self._moment(second) @ multiplier

    def _moment(self, removed: Array) -> Array:
        return self._free + self._basis * (1 - removed)[:, None, :] @ transposed(self._basis)


def measure(norm: str, root: Array, cov: Array) -> Array:
    """N, such that the length of a standardised vector v is |N v|."""
    if norm == "euclidean":
        return root
    return np.linalg.inv(np.linalg.cholesky(cov)) if norm == "self" else _identities(cov)


def split_scores(clipped: Array, free: Array) -> tuple[Scores, Array]:
    """The problem for a score whose two parts have these covariances, and L^-."""
    information = clipped + free
    inverse = range_root(information).T
    root = np.linalg.pinv(inverse, rcond=0)
    return Scores(
        root[None], (root.T @ clipped @ root)[None], (root.T @ free @ root)[None]
    ), inverse


def standardised_start(start: Array | float, inverse: Array) -> Array:
    """G for a starting A, or for a multiple of the classical one. `inverse` is a stack of L^-."""
    if np.ndim(start) == 0:
        return start * np.tile(np.eye(inverse.shape[1]), (len(inverse), 1, 1))
    multiplier = inverse @ start @ transposed(inverse)
    if not multiplier.any(axis=(1, 2)).all():
        raise CalibrationError("the starting A vanishes on the range of the covariance")
    return multiplier


def _identities(like: Array) -> Array:
    return np.broadcast_to(np.eye(like.shape[-1]), like.shape).copy()


def solve_curves(
    scores: Scores,
    loss: float,
    norm: str = "euclidean",
    *,
    multiplier: Array | None = None,
    height: float | None = None,
    tolerance: float = 1e-10,
    iterations: int = 1000,
    step_factor: float = 3.0,
) -> Curves:
    """Find G and b together, from an optional start.

    The paper nests the fixed point (20) inside a bisection on b, and (20) diverges when b is too
    small. Here b is held in proportion to the size of the clipped part, which makes (20) converge
    for every proportion. Each round also takes a Newton step on that proportion, of at most
    `step_factor`. A self-standardised curve always has length r, so its loss is measured in the
    information-standardised norm.
    """
    count = len(scores.root)
    cov = _identities(scores.clipped)
    multiplier = cov.copy() if multiplier is None else multiplier.copy()
    scored = measure("information" if norm == "self" else norm, scores.root, cov)
    scored = scored / np.linalg.norm(scored, axis=(1, 2), keepdims=True)
    roots, contour = covariance_root(scores.clipped), None
    size = Clipping(scores, measure(norm, scores.root, cov) @ multiplier, roots).size
    active = (size > 0) & (loss > 1e-14)
    heights, largest = np.full((2, count), np.inf)
    missed = np.zeros(count, dtype=bool)
    multiplier[~active] = cov[~active]
    proportion = np.full(count, 1.6) if height is None else height / np.where(active, size, 1)
    proportion = np.clip(proportion, 0.05, 4.0)
    slopes, sloped_at = np.zeros((2, count))

    def loss_of(rows: Array, covs: Array) -> Array:
        return np.maximum(np.einsum("kij,kjl,kil->k", scored[rows], covs, scored[rows]) - 1, 1e-16)

    for _ in range(iterations):
        rows = np.flatnonzero(active)
        if not len(rows):
            break
        part = Scores._make(array[rows] for array in scores)
        clipping = Clipping(
            part, measure(norm, part.root, cov[rows]) @ multiplier[rows], roots[rows]
        )
        clipping.contour, now = contour, proportion[rows]
        heights[rows] = now * clipping.size
        following, cov[rows] = clipping.step(heights[rows])
        change = np.abs(following - multiplier[rows]).max(axis=(1, 2)) / following.max(axis=(1, 2))
        multiplier[rows] = following

        reached = loss_of(rows, cov[rows])
        contour = clipping.contour
        # Near the solution the slope hardly changes, and an error in it only slows the search.
        stale = (change > _SAME_SLOPE) | (np.abs(sloped_at[rows] / now - 1) > _SAME_SLOPE)
        if stale.any():
            higher = loss_of(rows, clipping.step(1.02 * heights[rows])[1])
            slopes[rows[stale]] = np.log(higher / reached)[stale] / np.log(1.02)
            sloped_at[rows[stale]] = now[stale]
        slope, limit = np.minimum(slopes[rows], -1e-30), np.log(step_factor)
        step = np.where(missed[rows], 0, np.clip(np.log(loss / reached) / slope, -limit, limit))
        proportion[rows] = np.clip(now * np.exp(step), _LOWEST, _HIGHEST)

        # Rounding grows as the height falls, since the moments are found as 1 minus a tail.
        noise = 3e-14 / np.minimum(now, 1) ** 2
        steady = change < tolerance + noise
        on_target = np.abs(reached - loss) < tolerance * loss + 10 * noise
        active[rows[steady & (on_target | missed[rows])]] = False
        stuck = (change < 1e-4) & (now == _LOWEST) & (step < 0) & ~on_target
        largest[rows[stuck]] = (reached * (1 - slope))[stuck]
        missed[rows[stuck]], proportion[rows[stuck]] = True, FALLBACK_HEIGHT
        contour = contour and contour.of(active[rows])
    if active.any():
        raise CalibrationError(f"the search for A and b did not converge in {iterations} rounds")
    return Curves(multiplier, heights, cov, Reach(missed, largest))
