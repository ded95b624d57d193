"""The quantlets' results, under XploRe's output names."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmanlib._input.checks import Array


class Path(NamedTuple):
    """States (T x n) and observations (T x m)."""

    X: Array
    Y: Array


class Sample(NamedTuple):
    """Draws (T x n), and 1 where a draw is contaminated."""

    X: Array
    Ind: NDArray[np.int_]


class Filtered(NamedTuple):
    """States (T x n), gains (T x n x m), and P[t|t] (T x n x n), despite its name."""

    filtX: Array
    KG: Array
    PreviousPs: Array


class Clipped(NamedTuple):
    """As for the classical filter, and 1 where the correction was clipped."""

    filtX: Array
    KG: Array
    PreviousPs: Array
    clipInd: NDArray[np.int_]


class FilteredStack(NamedTuple):
    """Means beside covariances (K x (K+1) x (TIME+1)), and the log-likelihood."""

    gkalfilOut: Array
    loglike: float


class Residuals(NamedTuple):
    """Innovations and standardised innovations, both N x TIME."""

    V: Array
    Vs: Array


class Estimates(NamedTuple):
    """The prior mean, the transition, and the observation and state noise covariances."""

    Estmu: Array
    EstF: Array
    EstQ: Array
    EstR: Array


class Height(NamedTuple):
    """The clipping height, and 1 on failure."""

    b: Array | float
    ctrl: int


class Constants(NamedTuple):
    """The Lagrange multiplier, the clipping height, and 1 on failure."""

    A: Array | float
    b: Array | float
    ctrl: int


class Curve(NamedTuple):
    """The Lagrange multiplier, the clipping height, the covariance of psi, and 1 on failure."""

    A: Array
    b: float
    V: Array
    ctrl: int


class Iterate(NamedTuple):
    """The Lagrange multiplier, the covariance of psi, and 1 on failure."""

    A: Array
    V: Array
    ctrl: int


class Integrals(NamedTuple):
    """E[YY' r(Y)] and E[YY' s(Y)], or their diagonals."""

    r: Array
    s: Array
