"""Estimates of a standard deviation that outliers, ties and rounding do not capture."""

import math

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array

# 1 / (the 75% point of the normal distribution), rounded as in R's `mad`.
MAD_TO_DEVIATION = 1.4826
# A difference below this share of the values is their rounding error.
ROUNDING = 1e-13
# Between these, a variance and its products with the ranges of a search stay finite.
_SMALLEST_SCALE, _LARGEST_SCALE = 1e-120, 1e120
# A series without noise gets a scale of this share of its largest value.
_NOMINAL_SHARE = 1e-3
# If more than this share of the changes are 0, the values are coarsely rounded.
_TIED_SHARE = 0.05


def median_scale(deviations: Array) -> float:
    """The standard deviation of normal `deviations` around 0, from the median of their sizes."""
    return MAD_TO_DEVIATION * float(np.median(np.abs(deviations)))


def scale_despite_ties(deviations: Array, values: Array, robust: bool) -> float:
    """The `median_scale` of the `deviations` that are not 0, or the root mean square of all.

    Those within the rounding error of `values` count as 0. The result is 0 if all are.
    """
    sizes = np.abs(deviations)
    real = sizes[sizes > ROUNDING * np.median(np.abs(values[~np.isnan(values)]))]
    if not len(real):
        return 0.0
    return usable_scale(
        median_scale(real) if robust else np.hypot.reduce(sizes) / len(sizes) ** 0.5
    )


def usable_scale(size: float) -> float:
    """Refuse a scale whose square would overflow or vanish."""
    if not _SMALLEST_SCALE < size < _LARGEST_SCALE:
        raise InputError(
            f"y varies by about {size:.1e}, too far from 1 for its variance: rescale it"
        )
    return float(size)


def nominal_scale(y: Array) -> float:
    """A scale for a series without noise."""
    return usable_scale(_NOMINAL_SHARE * (np.nanmax(np.abs(y)) or 1))


def rounding_step(y: Array) -> float:
    """The smallest change of y, if its values are so coarse that many repeat; otherwise 0."""
    changes = np.abs(np.diff(y))
    is_coarse = _TIED_SHARE < np.mean(changes == 0) < 1
    return float(changes[changes > 0].min()) if is_coarse else 0.0


def rounding_scale(y: Array) -> float:
    """The standard deviation of an error that is uniform over the `rounding_step`."""
    return rounding_step(y) / math.sqrt(12)
