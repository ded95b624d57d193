"""Every place where robKalman 2.0 departs from its manual: what ``quirks=True`` restores."""

from typing import Any

import numpy as np

from kalmanlib._checks import Array
from kalmanlib._matrices import moore_penrose

# What the classical steps report as Ind, which makes IndIO true throughout.
CLASSICAL_IND = True
# rLS sets IndAO beyond this length, whatever b is.
FLAG_HEIGHT = 1.0
# ACMfilter never passes its constants on, so psi runs with its defaults.
ACM_CONSTANTS = (2.0, 4.0, 8.0)


def delta(cov: Array) -> Array:
    """Delta holds the inverse of the innovation covariance."""
    return moore_penrose(cov)


def gain(S1: Array, Z: Array, Delta: Array) -> Array:
    """getKG expects that inverse. The ACM step passes V instead."""
    return S1 @ Z.T @ Delta


def acm_variance(s0: float) -> float:
    """The ACM step adds s0 to the prediction variance, not its square."""
    return s0


def clipping_factors(factors: Array, shape: tuple[int, ...]) -> Any:
    """Huberize recycles the columns' factors down the columns."""
    return np.resize(factors, shape[::-1]).T
