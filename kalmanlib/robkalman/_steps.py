"""The classical steps of robKalman. States and observations have one column per run.

Steps exist to be called and combined by users; with unchanged ones, `recursiveFilter` runs the
whole series on the engine instead.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._input.checks import Array
from kalmanlib._statespace.matrices import moore_penrose
from kalmanlib.robkalman import _quirks
from kalmanlib.robkalman._correction import CorrectionInput
from kalmanlib.robkalman._layout import RList, columns, design, square, state_cov


def getDelta(S1: ArrayLike, Z: ArrayLike, V: ArrayLike, *, quirks: bool = False) -> Array:
    """The innovation covariance Z S1 Z' + V.

    Parameters
    ----------
    S1 : p x p
        The prediction covariance.
    Z : q x p
        The observation matrix.
    V : q x q
        The covariance of the observation noise.
    quirks : bool
        Return R's numbers where robKalman 2.0 departs from its manual.

    Returns
    -------
    q x q
        Delta; with `quirks`, its inverse.
    """
    cov = state_cov(S1, Z)
    matrix = design(Z, len(cov))
    delta = matrix @ cov @ matrix.T + square("V", V, len(matrix))
    return _quirks.delta(delta) if quirks else delta


def getKG(S1: ArrayLike, Z: ArrayLike, Delta: ArrayLike, *, quirks: bool = False) -> Array:
    """The Kalman gain S1 Z' Delta^+.

    Parameters
    ----------
    S1 : p x p
        The prediction covariance.
    Z : q x p
        The observation matrix.
    Delta : q x q
        The result of `getDelta`, with the same `quirks`.
    quirks : bool
        Return R's numbers where robKalman 2.0 departs from its manual.

    Returns
    -------
    p x q
        K.
    """
    cov = state_cov(S1, Z)
    matrix = design(Z, len(cov))
    delta = square("Delta", Delta, len(matrix))
    return _quirks.gain(cov, matrix, delta) if quirks else cov @ matrix.T @ moore_penrose(delta)


def getcorrCov(S1: ArrayLike, K: ArrayLike, Z: ArrayLike) -> Array:
    """The filter covariance S1 - K Z S1. Unlike `cKcorrstep`, it loses digits if S1 is huge.

    Parameters
    ----------
    S1 : p x p
        The prediction covariance.
    K : p x q
        The gain.
    Z : q x p
        The observation matrix.

    Returns
    -------
    p x p
        S0.
    """
    cov = state_cov(S1, Z)
    return cov - columns("K", K, len(cov)) @ design(Z, len(cov)) @ cov


def getpredCov(S0: ArrayLike, F: ArrayLike, Q: ArrayLike) -> Array:
    """The prediction covariance F S0 F' + Q.

    Parameters
    ----------
    S0 : p x p
        The last filter covariance.
    F, Q : p x p
        The transition, and the covariance of the state noise.

    Returns
    -------
    p x p
        S1.
    """
    p = max(len(square(name, value)) for name, value in (("S0", S0), ("F", F), ("Q", Q)))
    transition = square("F", F, p)
    return transition @ square("S0", S0, p) @ transition.T + square("Q", Q, p)


def cKinitstep(a: ArrayLike, S: ArrayLike, **_: Any) -> RList:
    """The start of the classical filter, and of the ACM filters.

    Parameters
    ----------
    a, S : vector and p x p
        The mean and covariance of the state at time 0.
    **_
        Ignored, so that `recursiveFilter` can pass every step the same keywords.

    Returns
    -------
    RList
        The same, as `x0` and `S0`.
    """
    mean = np.array(a, dtype=float, ndmin=1)
    return RList(x0=mean, S0=square("S", S, len(mean)).copy())


def cKpredstep(
    x0: ArrayLike, S0: ArrayLike, F: ArrayLike, Q: ArrayLike, *, quirks: bool = False, **_: Any
) -> RList:
    """The classical prediction: x1 = F x0 and S1 = F S0 F' + Q.

    Parameters
    ----------
    x0 : p x runs
        The last filtered states.
    S0 : p x p
        The last filter covariance.
    F, Q : p x p
        The transition, and the covariance of the state noise.
    quirks : bool
        Return R's numbers where robKalman 2.0 departs from its manual.
    **_
        Ignored, so that `recursiveFilter` can pass every step the same keywords.

    Returns
    -------
    RList
        `x1`, `S1`, and `Ind`, which says whether the step clipped.
    """
    S1 = getpredCov(S0, F, Q)
    x1 = square("F", F, len(S1)) @ columns("x0", x0, len(S1))
    return RList(x1=x1, S1=S1, Ind=quirks and _quirks.CLASSICAL_IND)


def cKcorrstep(
    y: Any, x1: Any, S1: Any, Z: Any, V: Any, *, quirks: bool = False, **_: Any
) -> RList:
    """The classical correction.

    Parameters
    ----------
    y : q x runs
        The observations at this time.
    x1 : p x runs
        The predicted states.
    S1 : p x p
        The prediction covariance.
    Z : q x p
        The observation matrix.
    V : q x q
        The covariance of the observation noise.
    quirks : bool
        Return R's numbers where robKalman 2.0 departs from its manual.
    **_
        Ignored, so that `recursiveFilter` can pass every step the same keywords.

    Returns
    -------
    RList
        The filtered states `x0`, their covariance `S0`, the gain `K`, the innovation `DeltaY`, its
        covariance `Delta`, and `Ind`, which says whether the step clipped.

    Examples
    --------
    >>> cKcorrstep(y=4, x1=0, S1=1, Z=1, V=1).x0
    array([[2.]])
    """
    step = CorrectionInput(y, x1, S1, Z, V)
    return step.result(step.K @ step.dy, quirks and _quirks.CLASSICAL_IND, quirks)
