"""Norms, clipping, matrix roots and psi functions under R's names."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, as_choice, as_covariance, as_floats, as_number
from kalmanlib._linear.psi import HampelPsi, HuberPsi, Psi, TukeyPsi
from kalmanlib._statespace.matrices import moore_penrose, symmetric_root
from kalmanlib.robkalman import _quirks
from kalmanlib.robkalman._layout import RList, square

Norm = Callable[..., Any]


def EuclideanNorm(x: ArrayLike) -> Any:
    """The length of a vector, or of each column of a matrix.

    Parameters
    ----------
    x : vector or matrix
        One vector, or one in each column.

    Returns
    -------
    float or vector
        The lengths.
    """
    return np.hypot.reduce(np.atleast_1d(as_floats("x", x)), axis=0, initial=0)


Euclideannorm = EuclideanNorm  # as version 0.4 spells it


def length(norm: Norm, vector: Array) -> float:
    """The length of one vector in a user's norm, checked to be a number."""
    if not callable(norm):
        raise InputError(f"norm must be a function, got {norm!r}")
    return as_number("norm(x)", norm(vector), infinite=True)


def lengths(norm: Norm, x: Array) -> Array:
    """`norm` of each column."""
    if norm is EuclideanNorm:
        return EuclideanNorm(x)
    return np.array([length(norm, column) for column in x.T])


def Huberize(x: ArrayLike, b: float, norm: Norm = EuclideanNorm, *, quirks: bool = False) -> Array:
    """Shorten x to at most the length b: x min(1, b / norm(x)).

    Parameters
    ----------
    x : vector or matrix
        One vector, or one in each column.
    b : float
        The greatest length.
    norm : callable
        It is called with one vector, and returns its length.
    quirks : bool
        Return R's numbers where robKalman 2.0 departs from its manual.

    Returns
    -------
    ndarray
        In the shape of x.

    Examples
    --------
    >>> Huberize([3, 4], 1)
    array([0.6, 0.8])
    """
    given = as_floats("x", x)
    height = as_number("b", b, above=0, infinite=True)
    vectors = given.reshape(len(given) if given.ndim else 1, -1)
    factors = HuberPsi(height).weight(lengths(norm, vectors))
    if quirks:
        factors = _quirks.clipping_factors(factors, vectors.shape)
    return (vectors * factors).reshape(given.shape)


def invMatrix(X: ArrayLike) -> RList:
    """The determinant and the Moore-Penrose inverse of a covariance matrix.

    Parameters
    ----------
    X : matrix
        The covariance.

    Returns
    -------
    RList
        ``X.det`` and ``X.inv``.
    """
    cov = _covariance(X)
    return RList({"X.det": float(np.linalg.det(cov)), "X.inv": moore_penrose(cov)})


def rootMatrix(X: ArrayLike) -> RList:
    """The symmetric square root of a covariance matrix, and of its inverse.

    Parameters
    ----------
    X : matrix
        The covariance.

    Returns
    -------
    RList
        ``X.sqrt`` and ``X.sqrt.inv``, with the results of `invMatrix`.
    """
    inverted = invMatrix(X)
    roots = {"X.sqrt": _covariance(X), "X.sqrt.inv": inverted["X.inv"]}
    return RList(inverted | {name: symmetric_root(cov) for name, cov in roots.items()})


def _covariance(X: ArrayLike) -> Array:
    matrix = square("X", X)
    return as_covariance("X", matrix, len(matrix))


def _psi_or_rho(psi: Psi, t: ArrayLike, rho: bool) -> Any:
    return (psi.rho if rho else psi)(as_floats("t", t))


def psiLS(t: ArrayLike, rho: bool = False) -> Any:
    """The psi of least squares, which is t itself.

    Parameters
    ----------
    t : array_like
        Standardised residuals.
    rho : bool
        Give the integral from 0 to t instead.

    Returns
    -------
    ndarray
        In the shape of t.
    """
    return _psi_or_rho(HuberPsi(math.inf), t, rho)


def psiHuber(t: ArrayLike, k: float = 1.345, rho: bool = False) -> Any:
    """Huber's psi.

    Parameters
    ----------
    t : array_like
        Standardised residuals.
    k : float
        The corner.
    rho : bool
        Give the integral from 0 to t instead.

    Returns
    -------
    ndarray
        In the shape of t.
    """
    return _psi_or_rho(HuberPsi(as_number("k", k, above=0, infinite=True)), t, rho)


def psiTukey(t: ArrayLike, c: float = 4.685, rho: bool = False) -> Any:
    """Tukey's bisquare.

    Parameters
    ----------
    t : array_like
        Standardised residuals.
    c : float
        Where it returns to 0.
    rho : bool
        Give the integral from 0 to t instead.

    Returns
    -------
    ndarray
        In the shape of t.
    """
    return _psi_or_rho(TukeyPsi(c), t, rho)


def psiHampel(t: ArrayLike, a: float = 2, b: float = 4, c: float = 8, flag: str = "psi") -> Any:
    """Hampel's psi.

    Parameters
    ----------
    t : array_like
        Standardised residuals.
    a, b, c : float
        It is linear up to a, constant up to b, and falls to 0 at c.
    flag : {"psi", "weights", "deriv"}
        Give psi(t), psi(t) / t, or the derivative.

    Returns
    -------
    ndarray
        In the shape of t.
    """
    psi = HampelPsi(a, b, c)
    forms: dict[str, Any] = {"psi": psi, "weights": psi.weight, "deriv": psi.derivative}
    return forms[as_choice("flag", flag, forms)](as_floats("t", t))


def mvpsiHampel(x: ArrayLike, a: float = 2, b: float = 4, c: float = 8) -> Array:
    """Hampel's psi on the length of a vector, or of each column: Spangl's (9).

    Parameters
    ----------
    x : vector or matrix
        One vector, or one in each column.
    a, b, c : float
        The corners of Hampel's psi.

    Returns
    -------
    ndarray
        In the shape of x.
    """
    return HampelPsi(a, b, c).vector(as_floats("x", x).T).T


def jacobian_Hampel(x: ArrayLike, a: float = 2, b: float = 4, c: float = 8) -> Array:
    """The analytic Jacobian of `mvpsiHampel` at one vector.

    Parameters
    ----------
    x : vector
        Of length q.
    a, b, c : float
        The corners of Hampel's psi.

    Returns
    -------
    q x q
        The Jacobian.
    """
    vector = as_floats("x", x).squeeze()
    if vector.ndim > 1:
        raise InputError(f"x must be one vector, got shape {np.shape(x)}")
    return HampelPsi(a, b, c).jacobian(vector)


_PSI_NAMES: dict[Any, str] = {
    psiHampel: "Hampel",
    mvpsiHampel: "Hampel",
    psiHuber: "Huber",
    psiTukey: "Tukey",
    psiLS: "Ident",
}


def known_psi(name: str, psi: Any, a: float, b: float, c: float) -> Psi | None:
    """kalmanlib's psi for one of R's functions or names; None for a user's own function."""
    builders: dict[str, Callable[[], Psi]] = {
        "Hampel": lambda: HampelPsi(a, b, c),
        "Huber": lambda: HuberPsi(a),
        "Tukey": lambda: TukeyPsi(c),
        "Ident": lambda: HuberPsi(math.inf),
    }
    if callable(psi):
        known = (builders[key]() for function, key in _PSI_NAMES.items() if function is psi)
        return next(known, None)
    return builders[as_choice(name, psi, builders)]()
