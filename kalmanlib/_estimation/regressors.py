"""First coefficients for the regressors, and coordinates in which to search for better ones."""

from typing import NamedTuple

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._estimation.data import Data
from kalmanlib._estimation.start import Regression, changes, typical_size
from kalmanlib._input.checks import Array

_DISTINCT = 1e-9
# A step shows in one change over a row, which an outlier may spoil, but in ten over up to four.
_REACH = 4


class Regressors(NamedTuple):
    """The coefficients are first + scale * axes @ z, where a unit of z is near a standard error."""

    first: Array
    axes: Array


def regressors(
    data: Data, times: Array, path: Array, trend: bool, lag: int, robust: bool
) -> Regressors:
    """Regress changes of y on the same changes of the regressors.

    `path` holds, for the observed rows, the columns that the model's own states can explain.
    """
    steps = np.diff(_distinct_parts(data.exog[data.seen], data.regressors, path), axis=0)
    y = data.rows
    both = next(changes(np.hstack([y, data.exog]), times, trend, lag, _REACH if robust else 1))
    response, design = both[:, 0], both[:, 1:]
    axes = np.linalg.inv(np.linalg.qr(steps, mode="r"))
    # A regressor that the changes remove, up to rounding, starts at 0.
    design = design * (np.abs(design).max(axis=0) > _DISTINCT * np.abs(steps).max(axis=0))
    first = np.zeros(design.shape[1])
    # The second round is in units of the noise, which the regressors may dwarf.
    for _ in range(2):
        rest = response - design @ first
        if size := typical_size(rest, y, robust):
            first += size * Regression(design).solve(rest / size, robust)
    return Regressors(first, axes)


def require_distinct(data: Data, path: Array) -> None:
    """Refuse a regressor that the others and the columns of `path` explain."""
    _distinct_parts(data.exog[data.seen], data.regressors, path)


def _distinct_parts(exog: Array, names: tuple[str, ...], path: Array) -> Array:
    """What the columns of `path` leave of the regressors. Refuses one that adds nothing."""
    centred = rest = exog - exog[0]
    for _ in range(2):
        rest = rest - path @ Regression(path).least_squares(rest)
    own = np.abs(np.diagonal(np.linalg.qr(rest, mode="r")))
    for name, size, whole in zip(names, own, np.hypot.reduce(centred, axis=0), strict=True):
        if size <= _DISTINCT * whole:
            raise InputError(
                f"exog's {name} has no coefficient of its own: where y is observed, it is "
                "constant, or follows from the trend, the season and the regressors before it"
            )
    return rest
