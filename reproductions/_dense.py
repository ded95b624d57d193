"""The Kalman recursion in dense NumPy, against which the items compare their filter calls.

It shares no code with the library. Each paper supplies its own correction step.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from kalmanlib._input.checks import Array

Correct = Callable[[Array, Array, Array, Array], tuple[Array, Array]]
"""From (P[t|t-1], H, R, innovation) to the change of the mean, and P[t|t]."""


def classical(P: Array, H: Array, R: Array, innovation: Array) -> tuple[Array, Array]:
    K = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
    return K @ innovation, P - K @ H @ P


def huberized(vector: Array, b: float) -> Array:
    length = np.linalg.norm(vector)
    return vector if length <= b else vector * b / length


def clipped(b: float) -> Correct:
    """rLS: Ruckdeschel's (7), Spangl's section 3 and Calvet's (4.13)."""

    def correct(P: Array, H: Array, R: Array, innovation: Array) -> tuple[Array, Array]:
        shift, filtered = classical(P, H, R, innovation)
        return huberized(shift, b), filtered

    return correct


def recursion(model: Any, y: Array, correct: Correct | list[Correct]) -> tuple[Array, Array]:
    """The filtered means and covariances, with one correction for all times or one for each.

    `model` has the attributes of a `LinearModel`, of which only `obs_cov` may vary with time.
    """
    F, H, x, P = model.transition, model.observation, model.initial_mean, model.initial_cov
    corrections = correct if isinstance(correct, list) else [correct] * len(y)
    noises = np.broadcast_to(model.obs_cov, (len(y), len(H), len(H)))
    means, covs = [], []
    for row, R, step in zip(y, noises, corrections, strict=True):
        x, P = F @ x, F @ P @ F.T + model.state_cov
        shift, P = step(P, H, R, row - H @ x)
        x, P = x + shift, (P + P.T) / 2
        means.append(x)
        covs.append(P)
    return np.array(means), np.array(covs)


def flat(*arrays: Any) -> Array:
    """Several results as one list of numbers."""
    return np.concatenate([np.ravel(array) for array in arrays])
