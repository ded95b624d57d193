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
from kalmanlib._linear.calibration.attainability import FALLBACK_HEIGHT, Attainability
from kalmanlib._linear.calibration.tails import Contour, Tails
from kalmanlib._statespace.matrices import covariance_root, range_root, transposed

# Relative heights are multiples of the root mean square of the clipped part. Below the first of
# these the moments are lost in rounding, and above the second nothing is clipped.
_MIN_HEIGHT, _MAX_HEIGHT = 1e-4, 12.0
# The search starts near the usual solution, or from the caller's height within a safe range.
_START_HEIGHT = 1.6
_MIN_START, _MAX_START = 0.05, 4.0
# A loss below this is none, and one that was computed is at least the second, for its logarithm.
_NEGLIGIBLE_LOSS, _MIN_LOSS = 1e-14, 1e-16
# The slope of log loss in log b is a difference quotient over this factor. It must be negative,
_SLOPE_STEP = 1.02
_MIN_STEEPNESS = 1e-30
# and is taken anew once G or b has changed by this share.
_SLOPE_TOLERANCE = 0.003
# The rounding error of G at a relative height of 1, and how much larger that of the loss is.
_ROUNDING, _LOSS_ROUNDING_FACTOR = 3e-14, 10
# The target is unattainable if G changes by less than this at the lowest height.
_SETTLED_CHANGE = 1e-4


class ScoreLaws(NamedTuple):
    """The distributions of the score at k time steps, whose covariances all have rank r."""

    root: Array  # (k, n, r): L
    clipped: Array  # (k, r, r): C
    free: Array  # (k, r, r): I - C


class Curves(NamedTuple):
    """The influence curves that solve (16) and (18) for a stack of `ScoreLaws`."""

    multiplier: Array  # (k, r, r): G
    height: Array  # (k,): b
    cov: Array  # (k, r, r): V
    attainability: Attainability


class ClippedScore:
    """The moments of the score after clipping, for a given multiplier and norm."""

    def __init__(self, scores: ScoreLaws, to_bounded: Array, root: Array | None = None) -> None:
        """`to_bounded` takes the clipped part to the vector whose length is bounded.

        `root` is that of the clipped part's covariance, if it is at hand.
        """
        self._free = scores.free
        self.contour: Contour | None = None
        root = covariance_root(scores.clipped) if root is None else root
        _, sd, axes = np.linalg.svd(to_bounded @ root, full_matrices=False)
        self._variances = sd**2
        self._basis = root @ transposed(axes)
        self.size = np.sqrt(self._variances.sum(axis=1))

    def step(self, heights: Array) -> tuple[Array, Array]:
        """The next G of the fixed point (20), and the V that goes with it."""
        first, second = np.zeros((2, *self._variances.shape))
        rows = (self.size > 0) & np.isfinite(heights)
        if rows.any():
            tails = Tails(self._variances[rows], heights[rows], self.contour)
            first[rows], second[rows] = tails.removed()
            self.contour = tails.contour
        multiplier = np.linalg.inv(self._moment(first))
        multiplier = (multiplier + transposed(multiplier)) / 2
        return multiplier, multiplier @ self._moment(second) @ multiplier

    def _moment(self, removed: Array) -> Array:
        """(I - C) + E[clipped clipped' w], given the share that w removes along each axis."""
        return self._free + self._basis * (1 - removed)[:, None, :] @ transposed(self._basis)


def measure(norm: str, root: Array, cov: Array) -> Array:
    """N, such that the length of a standardised vector v is |N v|."""
    if norm == "euclidean":
        return root
    return np.linalg.inv(np.linalg.cholesky(cov)) if norm == "self" else _identities(cov)


def split_scores(clipped: Array, free: Array) -> tuple[ScoreLaws, Array]:
    """The problem for a score whose two parts have these covariances, and L^-."""
    information = clipped + free
    inverse = range_root(information).T
    root = np.linalg.pinv(inverse, rcond=0)
    return ScoreLaws(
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
    """A stack of identity matrices in the shape of `like`."""
    return np.broadcast_to(np.eye(like.shape[-1]), like.shape).copy()


def solve_curves(
    scores: ScoreLaws,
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
    loss_norm = measure("information" if norm == "self" else norm, scores.root, cov)
    loss_norm = loss_norm / np.linalg.norm(loss_norm, axis=(1, 2), keepdims=True)
    roots = covariance_root(scores.clipped)
    contour = None
    size = ClippedScore(scores, measure(norm, scores.root, cov) @ multiplier, roots).size
    active = (size > 0) & (loss > _NEGLIGIBLE_LOSS)
    heights, largest_loss = np.full((2, count), np.inf)
    is_unattainable = np.zeros(count, dtype=bool)
    multiplier[~active] = cov[~active]
    relative_heights = (
        np.full(count, _START_HEIGHT) if height is None else height / np.where(active, size, 1)
    )
    relative_heights = np.clip(relative_heights, _MIN_START, _MAX_START)
    slopes, slope_heights = np.zeros((2, count))

    def loss_of(rows: Array, covs: Array) -> Array:
        return np.maximum(
            np.einsum("kij,kjl,kil->k", loss_norm[rows], covs, loss_norm[rows]) - 1, _MIN_LOSS
        )

    for _ in range(iterations):
        rows = np.flatnonzero(active)
        if not len(rows):
            break
        part = ScoreLaws._make(array[rows] for array in scores)
        clipping = ClippedScore(
            part, measure(norm, part.root, cov[rows]) @ multiplier[rows], roots[rows]
        )
        clipping.contour = contour
        current = relative_heights[rows]

        # One step of the fixed point (20), at the present height.
        heights[rows] = current * clipping.size
        updated, cov[rows] = clipping.step(heights[rows])
        change = np.abs(updated - multiplier[rows]).max(axis=(1, 2)) / updated.max(axis=(1, 2))
        multiplier[rows] = updated

        # One Newton step for log loss, in the logarithm of the height.
        attained = loss_of(rows, cov[rows])
        contour = clipping.contour
        # Near the solution the slope hardly changes, and an error in it only slows the search.
        stale = (change > _SLOPE_TOLERANCE) | (
            np.abs(slope_heights[rows] / current - 1) > _SLOPE_TOLERANCE
        )
        if stale.any():
            _, higher_cov = clipping.step(_SLOPE_STEP * heights[rows])
            higher = loss_of(rows, higher_cov)
            slopes[rows[stale]] = np.log(higher / attained)[stale] / np.log(_SLOPE_STEP)
            slope_heights[rows[stale]] = current[stale]
        slope = np.minimum(slopes[rows], -_MIN_STEEPNESS)
        limit = np.log(step_factor)
        step = np.where(
            is_unattainable[rows], 0, np.clip(np.log(loss / attained) / slope, -limit, limit)
        )
        relative_heights[rows] = np.clip(current * np.exp(step), _MIN_HEIGHT, _MAX_HEIGHT)

        # Rounding grows as the height falls, since the moments are found as 1 minus a tail.
        rounding_error = _ROUNDING / np.minimum(current, 1) ** 2
        steady = change < tolerance + rounding_error
        on_target = (
            np.abs(attained - loss) < tolerance * loss + _LOSS_ROUNDING_FACTOR * rounding_error
        )
        active[rows[steady & (on_target | is_unattainable[rows])]] = False
        stuck = (change < _SETTLED_CHANGE) & (current == _MIN_HEIGHT) & (step < 0) & ~on_target
        largest_loss[rows[stuck]] = (attained * (1 - slope))[stuck]
        is_unattainable[rows[stuck]] = True
        relative_heights[rows[stuck]] = FALLBACK_HEIGHT
        if contour is not None:
            contour = contour.of(active[rows])
    if active.any():
        raise CalibrationError(f"the search for A and b did not converge in {iterations} rounds")
    return Curves(multiplier, heights, cov, Attainability(is_unattainable, largest_loss))
