"""Where robKalman 2.0 departs from its manual: what ``quirks=True`` restores."""

from collections.abc import Callable
from typing import Any

import numpy as np

from kalmanlib._errors import warn
from kalmanlib._input.checks import Array, as_finite, as_number
from kalmanlib._statespace.matrices import moore_penrose

# What the classical steps report as Ind, which makes IndIO true throughout.
CLASSICAL_IND = True
# The wrapper ACMfilter passes these as apsi, bpsi and cpsi, whatever it is given.
ACM_CONSTANTS = (2.5, 2.5, 5.0)
# arGM never passes k on, so its centre has the default constant of Huber's proposal 2.
CENTRING = 1.5


def delta(cov: Array) -> Array:
    """R's Delta, which is the inverse of the innovation covariance."""
    return moore_penrose(cov)


def gain(S1: Array, Z: Array, Delta: Array) -> Array:
    """R's gain S1 Z' Delta, for its inverted Delta. The ACM step passes V in its place."""
    return S1 @ Z.T @ Delta


def acm_variance(s0: float) -> float:
    """The ACM step adds s0 to the prediction variance, not its square."""
    return s0


def clipping_flags(
    DeltaY: Array, K: Array, Z: Array, io: bool, lengths: Callable[[Array], Array]
) -> Array:
    """rLS sets IndAO beyond the length 1, whatever b is. DeltaY is a stack of rows."""
    seen = ~np.isnan(DeltaY)[..., None]
    dy = np.where(seen, DeltaY[..., None], 0)
    clipped = np.where(seen, dy - Z @ (K @ dy), 0) if io else K @ dy
    return lengths(clipped.reshape(-1, clipped.shape[-2]).T).reshape(DeltaY.shape[:-1]) > 1


def scalar_covariance(name: str, value: Any, dim: int, quirks: bool) -> Any:
    """A scalar fills the whole matrix. Without `quirks` it stays a scalar, with a warning."""
    given = as_finite(name, value)
    if given.size != 1 or dim == 1 or given.item() == 0:
        return given
    number = as_number(name, given, at_least=0)
    if quirks:
        return np.full((dim, dim), number)
    warn(
        f"{name} = {number:g} is taken as that multiple of the {dim} x {dim} identity, whereas R "
        "fills the whole matrix with it; pass a matrix, or quirks=True for R's numbers"
    )
    return given


def clipping_factors(factors: Array, shape: tuple[int, ...]) -> Any:
    """Huberize recycles the columns' factors down the columns."""
    return np.resize(factors, shape[::-1]).T
