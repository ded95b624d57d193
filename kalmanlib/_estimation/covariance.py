"""The covariance of maximum-likelihood estimates, from the curvature of the log-likelihood."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from kalmanlib._errors import warn
from kalmanlib._input.checks import Array

# A coordinate with less room is at its bound.
_LEAST_ROOM = 1e-6
# A trial step measures the curvature, whose fall counts as at least the second number.
_TRIAL_STEP, _LEAST_FALL = 1e-3, 1e-8
# Steps of a fiftieth of a standard error are clear of both rounding and skewness.
_STEP_IN_ERRORS, _LONGEST_STEP = 0.02, 0.1
# An estimate moves along a direction if that has this share of its largest slope.
_LEAST_SLOPE_SHARE = 1e-4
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
    independent_errors: Sequence[dict[str, float]] = (),
) -> Covariance:
    """From the observed information, by the delta method. Coordinates with no `room` are held.

    The likelihood `may_round` if it goes through a user's function, whose precision is unknown.
    Each of `independent_errors` is what `describe` would give after a further error of one standard
    deviation, in something that the likelihood concentrates out.
    """
    free = np.flatnonzero(room > _LEAST_ROOM)
    axes = np.eye(len(point))[free] * np.minimum(_TRIAL_STEP, room[free] / 2)[:, None]
    top = loglik(point)

    def fall(step: Array) -> float:
        return 2 * top - loglik(point + step) - loglik(point - step)

    def values(at: Array) -> Array:
        return np.array(list(describe(at).values()))

    for axis, position in zip(axes, free, strict=True):
        wanted = _STEP_IN_ERRORS / math.sqrt(max(fall(axis), _LEAST_FALL))
        axis *= min(wanted, min(room[position] / 2, _LONGEST_STEP) / axis[position])
        if may_round:
            axis *= _widening(fall, axis, min(room[position] / 2, _WIDEST_STEP) / axis[position])
    information = np.diag([fall(axis) for axis in axes])
    for i, j in itertools.combinations(range(len(axes)), 2):
        mixed = (fall(axes[i] + axes[j]) - information[i, i] - information[j, j]) / 2
        information[i, j] = information[j, i] = mixed
    names, centre = tuple(describe(point)), values(point)
    # Each row holds the estimates' errors from one independent source.
    sources = [np.array(list(moved.values())) - centre for moved in independent_errors]
    if not np.isfinite(information).all():
        sources = []
    elif len(free):
        slopes = np.array([(values(point + a) - values(point - a)) / 2 for a in axes])
        sources += list(_errors_by_direction(information, slopes))
    spreads = np.reshape(sources, (len(sources), len(names)))
    errors = np.hypot.reduce(spreads, axis=0, initial=0)
    errors[errors == 0] = math.nan
    return Covariance(names, errors, (spreads / errors).T @ (spreads / errors))


def _errors_by_direction(information: Array, slopes: Array) -> Array:
    """The estimates' moves for one standard error along each eigenvector of the information."""
    sizes, directions = np.linalg.eigh(information)
    # Along a flat direction the data say nothing, which spoils only what moves along it.
    sizes = np.where(sizes > _FLAT_FALL, sizes, math.nan)[:, None]
    parts = directions.T @ slopes
    matters = np.abs(parts) > _LEAST_SLOPE_SHARE * np.abs(parts).max(axis=0)
    return np.where(matters | np.isfinite(sizes), parts / np.sqrt(sizes), 0)
