"""Norms, clipping, matrix roots and psi functions under R's names."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._checks import Array, as_choice, as_covariance, as_floats, as_number
from kalmanlib._errors import InputError
from kalmanlib._linear.psi import HampelPsi, HuberPsi, Psi, TukeyPsi
from kalmanlib._matrices import moore_penrose, symmetric_root
from kalmanlib.robkalman import _quirks
from kalmanlib.robkalman._layout import RList, square

Norm = Callable[..., Any]


def EuclideanNorm(x: ArrayLike) -> Any:
    """The length of a vector, or of each column of a matrix."""
    return np.hypot.reduce(np.atleast_1d(as_floats("x", x)), axis=0, initial=0)


Euclideannorm = EuclideanNorm  # as version 0.4 spells it


def length(norm: Norm, vector: Array) -> float:
    """A user's norm, which is given one vector at a time."""
    if not callable(norm):
        raise InputError(f"norm must be a function, got {norm!r}")
    return as_number("norm(x)", norm(vector), infinite=True)


def lengths(norm: Norm, x: Array) -> Array:
    """`norm` of each column."""
    if norm is EuclideanNorm:
        return EuclideanNorm(x)
    return np.array([length(norm, column) for column in x.T])


def Huberize(x: ArrayLike, b: float, norm: Norm = EuclideanNorm, *, quirks: bool = False) -> Array:
    """x min(1, b / norm(x)), for a vector or for each column of a matrix.

    Examples
    --------
    >>> Huberize([3, 4], 1)
    array([0.6, 0.8])
    """
    given, height = as_floats("x", x), as_number("b", b, above=0, infinite=True)
    vectors = given.reshape(len(given) if given.ndim else 1, -1)
    factors = HuberPsi(height).weight(lengths(norm, vectors))
    if quirks:
        factors = _quirks.clipping_factors(factors, vectors.shape)
    return (vectors * factors).reshape(given.shape)


def invMatrix(X: ArrayLike) -> RList:
    """``X.det`` and the Moore-Penrose inverse ``X.inv`` of a covariance matrix."""
    cov = _covariance(X)
    return RList({"X.det": float(np.linalg.det(cov)), "X.inv": moore_penrose(cov)})


def rootMatrix(X: ArrayLike) -> RList:
    """As `invMatrix`, with the symmetric roots ``X.sqrt`` and ``X.sqrt.inv``."""
    inverted = invMatrix(X)
    roots = {"X.sqrt": _covariance(X), "X.sqrt.inv": inverted["X.inv"]}
    return RList(inverted | {name: symmetric_root(cov) for name, cov in roots.items()})


def _covariance(X: ArrayLike) -> Array:
    matrix = square("X", X)
    return as_covariance("X", matrix, len(matrix))


def _psi_or_rho(psi: Psi, t: ArrayLike, rho: bool) -> Any:
    return (psi.rho if rho else psi)(as_floats("t", t))


def psiLS(t: ArrayLike, rho: bool = False) -> Any:
    """t, or with `rho` its integral t^2 / 2."""
    return _psi_or_rho(HuberPsi(math.inf), t, rho)


def psiHuber(t: ArrayLike, k: float = 1.345, rho: bool = False) -> Any:
    """Huber's psi, or with `rho` its integral."""
    return _psi_or_rho(HuberPsi(as_number("k", k, above=0, infinite=True)), t, rho)


def psiTukey(t: ArrayLike, c: float = 4.685, rho: bool = False) -> Any:
    """Tukey's bisquare, or with `rho` its integral."""
    return _psi_or_rho(TukeyPsi(c), t, rho)


def psiHampel(t: ArrayLike, a: float = 2, b: float = 4, c: float = 8, flag: str = "psi") -> Any:
    """Hampel's psi; with flag "weights", psi(t) / t; with "deriv", its derivative."""
    psi = HampelPsi(a, b, c)
    forms: dict[str, Any] = {"psi": psi, "weights": psi.weight, "deriv": psi.derivative}
    return forms[as_choice("flag", flag, forms)](as_floats("t", t))


def mvpsiHampel(x: ArrayLike, a: float = 2, b: float = 4, c: float = 8) -> Array:
    """Hampel's psi on the length of a vector, or of each column: Spangl's (9)."""
    return HampelPsi(a, b, c).vector(as_floats("x", x).T).T


def jacobian_Hampel(x: ArrayLike, a: float = 2, b: float = 4, c: float = 8) -> Array:
    """The analytic Jacobian of `mvpsiHampel` at one vector."""
    vector = as_floats("x", x).squeeze()
    if vector.ndim > 1:
        raise InputError(f"x must be one vector, got shape {np.shape(x)}")
    return HampelPsi(a, b, c).jacobian(vector)


def known_psi(name: str, psi: Any, a: float, b: float, c: float) -> Psi | None:
    """kalmanlib's psi for one of R's functions or names; None for a user's own function."""
    builders: dict[str, tuple[tuple[Any, ...], Callable[[], Psi]]] = {
        "Hampel": ((psiHampel, mvpsiHampel), lambda: HampelPsi(a, b, c)),
        "Huber": ((psiHuber,), lambda: HuberPsi(a)),
        "Tukey": ((psiTukey,), lambda: TukeyPsi(c)),
        "Ident": ((psiLS,), lambda: HuberPsi(math.inf)),
    }
    if callable(psi):
        return next((build() for ours, build in builders.values() if psi in ours), None)
    return builders[as_choice(name, psi, builders)][1]()
