"""The classical steps of robKalman. States and observations have one column per run.

Steps exist to be called and combined by users; with unchanged ones, `recursiveFilter` runs the
whole series on the engine instead.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._checks import Array
from kalmanlib._matrices import moore_penrose
from kalmanlib.robkalman import _quirks
from kalmanlib.robkalman._correction import Prediction
from kalmanlib.robkalman._layout import RList, columns, design, square, state_cov


def getDelta(S1: ArrayLike, Z: ArrayLike, V: ArrayLike, *, quirks: bool = False) -> Array:
    """The innovation covariance Z S1 Z' + V."""
    cov = state_cov(S1, Z)
    matrix = design(Z, len(cov))
    delta = matrix @ cov @ matrix.T + square("V", V, len(matrix))
    return _quirks.delta(delta) if quirks else delta


def getKG(S1: ArrayLike, Z: ArrayLike, Delta: ArrayLike, *, quirks: bool = False) -> Array:
    """The Kalman gain S1 Z' Delta^+."""
    cov = state_cov(S1, Z)
    matrix = design(Z, len(cov))
    delta = square("Delta", Delta, len(matrix))
    return _quirks.gain(cov, matrix, delta) if quirks else cov @ matrix.T @ moore_penrose(delta)


def getcorrCov(S1: ArrayLike, K: ArrayLike, Z: ArrayLike) -> Array:
    """The filter covariance S1 - K Z S1. Unlike `cKcorrstep`, it cancels under a vague prior."""
    cov = state_cov(S1, Z)
    return cov - columns("K", K, len(cov)) @ design(Z, len(cov)) @ cov


def getpredCov(S0: ArrayLike, F: ArrayLike, Q: ArrayLike) -> Array:
    """The prediction covariance F S0 F' + Q."""
    p = max(len(square(name, value)) for name, value in (("S0", S0), ("F", F), ("Q", Q)))
    transition = square("F", F, p)
    return transition @ square("S0", S0, p) @ transition.T + square("Q", Q, p)


def cKinitstep(a: ArrayLike, S: ArrayLike, **_: Any) -> RList:
    """x0 = a and S0 = S."""
    mean = np.array(a, dtype=float, ndmin=1)
    return RList(x0=mean, S0=square("S", S, len(mean)).copy())


def cKpredstep(
    x0: ArrayLike, S0: ArrayLike, F: ArrayLike, Q: ArrayLike, *, quirks: bool = False, **_: Any
) -> RList:
    """x1 = F x0, S1 = F S0 F' + Q, and Ind."""
    S1 = getpredCov(S0, F, Q)
    x1 = square("F", F, len(S1)) @ columns("x0", x0, len(S1))
    return RList(x1=x1, S1=S1, Ind=quirks and _quirks.CLASSICAL_IND)


def cKcorrstep(
    y: Any, x1: Any, S1: Any, Z: Any, V: Any, *, quirks: bool = False, **_: Any
) -> RList:
    """The classical correction: x0, K, S0, Delta, DeltaY and Ind.

    Examples
    --------
    >>> cKcorrstep(y=4, x1=0, S1=1, Z=1, V=1).x0
    array([[2.]])
    """
    step = Prediction(y, x1, S1, Z, V)
    return step.result(step.K @ step.dy, quirks and _quirks.CLASSICAL_IND, quirks)
