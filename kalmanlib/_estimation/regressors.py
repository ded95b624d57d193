"""First coefficients for the regressors, and coordinates in which to look for better ones."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._estimation.data import Data
from kalmanlib._estimation.least_squares import Regression
from kalmanlib._estimation.scales import scale_despite_ties
from kalmanlib._input.checks import Array

# A regressor of which less than this share is left is a combination of others.
_DISTINCT = 1e-9
# A step shows in one change over a row, which an outlier may spoil, but in ten over up to four.
_ROBUST_SPAN = 4
# Seasonal differences are used if each span has this many.
_LEAST_SEASONAL_CHANGES = 3


class Regressors(NamedTuple):
    """The coefficients are first + scale * axes @ z, where a unit of z is near a standard error."""

    design: Array  # (T, k)
    first: Array
    axes: Array
    has_mean: bool = False  # if so, the last column is a constant, and no part of `exog`


def no_regressors(data: Data) -> Regressors:
    """Those of data that have none."""
    return Regressors(data.exog, np.empty(0), np.empty((0, 0)))


def first_regression(
    data: Data, times: Array, path: Array, trend: bool, lag: int, robust: bool
) -> Regressors:
    """Regress changes of y on the same changes of the regressors.

    `path` holds, for the observed rows, the columns that the model's own states can explain.
    """
    steps = np.diff(_distinct_parts(data.exog[data.seen], data.regressors, path), axis=0)
    y, span = data.rows, _ROBUST_SPAN if robust else 1
    both = next(changes(np.hstack([y, data.exog]), times, trend, lag, span))
    response, design = both[:, 0], both[:, 1:]
    axes = np.linalg.inv(np.linalg.qr(steps, mode="r"))
    # A regressor that the changes remove, up to rounding, starts at 0.
    is_shown = np.abs(design).max(axis=0) > _DISTINCT * np.abs(steps).max(axis=0)
    design = np.where(is_shown, design, 0)
    first = np.zeros(design.shape[1])
    # The second round is in units of the noise, which the regressors may dwarf.
    for _ in range(2):
        rest = response - design @ first
        if size := scale_despite_ties(rest, y, robust):
            first += size * Regression(design).solve(rest / size, robust)
    return Regressors(data.exog, first, axes)


def regression_with_mean(data: Data, robust: bool) -> Regressors:
    """The regressors of a stationary model, and a constant.

    As the other coefficients move, the constant's keeps the average of all effects as it was.
    """
    seen, count = data.seen, len(data.regressors)
    own, times = no_regressors(data), np.arange(len(seen))
    if count:
        own = first_regression(data, times, np.ones((seen.sum(), 1)), False, 0, robust)
    mean = np.median(data.rows[seen, 0] - data.exog[seen] @ own.first)
    axes = np.eye(count + 1)
    axes[:count, :count] = own.axes
    axes[count, :count] = -data.exog[seen].mean(axis=0) @ own.axes
    design = np.column_stack([data.exog, np.ones(len(seen))])
    return Regressors(design, np.append(own.first, mean), axes, has_mean=True)


def changes(columns: Array, times: Array, trend: bool, lag: int, span: int = 1) -> Iterator[Array]:
    """Differences of (T, k) columns that remove the season and the trend, then cruder ones.

    They are taken over 1 to `span` rows, and left out where the first column is missing.
    """

    def differences(values: Array) -> Array:
        return np.concatenate([values[k:] - values[:-k] for k in range(1, span + 1)])

    if 0 < lag < len(columns):
        seasonal = differences(columns[lag:] - columns[:-lag]) / math.sqrt(2)
        seasonal = seasonal[~np.isnan(seasonal[:, 0])]
        if len(seasonal) >= _LEAST_SEASONAL_CHANGES * span:
            yield seasonal - np.median(seasonal, axis=0) if trend else seasonal
    seen = ~np.isnan(columns[:, 0])
    plain, steps = differences(columns[seen]), differences(times[seen])[:, None]
    if trend:
        moving = steps[:, 0] > 0
        yield plain - steps * np.median(plain[moving] / steps[moving], axis=0)
    yield plain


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
