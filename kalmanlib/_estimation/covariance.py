"""The covariance of maximum-likelihood estimates, from the curvature of the log-likelihood."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kalmanlib._errors import warn
from kalmanlib._input.checks import Array

# A second difference must agree with those over these shares of its step, to this share of itself.
# The shares are no simple fractions, so that rounding does not hit them all alike.
_CHECKED_SHARES, _MAX_DISAGREEMENT = (0.137, 0.293, 0.419), 0.02
# A step is not widened beyond this, or beyond two standard errors, where the fall is 4.
_WIDEST_STEP, _WIDEST_FALL = 2.0, 4.0
# A smaller fall says that the data do not determine the parameter.
_FLAT_FALL = 1e-10


def _widening(fall: Callable[[Array], float], step: Array, max_factor: float) -> float:
    """By how much `step` must grow for its second difference to be clear of rounding."""
    factor = 1.0
    while True:
        whole = fall(factor * step)
        gaps = [abs(fall(share * factor * step) - share**2 * whole) for share in _CHECKED_SHARES]
        is_flat = abs(whole) <= _FLAT_FALL
        if not math.isfinite(whole) or (not is_flat and max(gaps) <= _MAX_DISAGREEMENT * whole):
            return factor
        if whole > _WIDEST_FALL or 2 * factor > max_factor:
            if not is_flat:
                warn(
                    "the standard errors are unreliable, since the likelihood is not smooth at the "
                    "estimate. Does the model's function round its parameters or its results?"
                )
            return factor
        factor *= 2


class Covariance(NamedTuple):
    """That of some estimates. One that is at a bound, or undetermined, has a row of NaN."""

    names: tuple[str, ...]
    standard_errors: Array
    correlations: Array

    @property
    def matrix(self) -> Array:
        """The covariance matrix, in the order of `names`."""
        return self.correlations * np.outer(self.standard_errors, self.standard_errors)

    def errors_by_name(self) -> dict[str, float]:
        """The standard errors."""
        return dict(zip(self.names, self.standard_errors.tolist(), strict=True))


def covariance(
    loglik: Callable[[Array], float],
    describe: Callable[[Array], dict[str, float]],
    point: Array,
    room: Array,
    *,
    may_round: bool = False,
) -> Covariance:
    """From the observed information, by the delta method. Coordinates with no `room` are held.

    The likelihood `may_round` if it goes through a user's function, whose precision is unknown.
    """
    free = np.flatnonzero(room > 1e-6)
    axes = np.eye(len(point))[free] * np.minimum(1e-3, room[free] / 2)[:, None]
    top = loglik(point)

    def fall(step: Array) -> float:
        return 2 * top - loglik(point + step) - loglik(point - step)

    def values(at: Array) -> Array:
        return np.array(list(describe(at).values()))

    # Steps of a fiftieth of a standard error are clear of both rounding and skewness.
    for axis, position in zip(axes, free, strict=True):
        wanted = 0.02 / math.sqrt(max(fall(axis), 1e-8))
        axis *= min(wanted, min(room[position] / 2, 0.1) / axis[position])
        if may_round:
            axis *= _widening(fall, axis, min(room[position] / 2, _WIDEST_STEP) / axis[position])
    information = np.diag([fall(axis) for axis in axes])
    for i, j in itertools.combinations(range(len(axes)), 2):
        mixed = (fall(axes[i] + axes[j]) - information[i, i] - information[j, j]) / 2
        information[i, j] = information[j, i] = mixed
    names = list(describe(point))
    errors = np.full(len(names), math.nan)
    correlations = np.outer(errors, errors)
    if len(free) and np.isfinite(information).all():
        slopes = np.array([(values(point + a) - values(point - a)) / 2 for a in axes])
        sizes, directions = np.linalg.eigh(information)
        # Along a flat direction the data say nothing, which spoils only what moves along it.
        sizes = np.where(sizes > _FLAT_FALL, sizes, math.nan)
        parts = directions.T @ slopes
        matters = np.abs(parts) > 1e-4 * np.abs(parts).max(axis=0)
        spreads = np.where(matters | np.isfinite(sizes)[:, None], parts / sizes[:, None] ** 0.5, 0)
        errors = np.where(slopes.any(axis=0), np.hypot.reduce(spreads, axis=0), math.nan)
        correlations = (spreads / errors).T @ (spreads / errors)
    return Covariance(tuple(names), errors, correlations)
