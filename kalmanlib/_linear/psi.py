"""Psi functions: they leave small residuals alone, and bound or reject large ones."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, as_finite, as_floats, as_number, check_field, read_only
from kalmanlib._runtime.inlining import compiled_as, inline
from kalmanlib._runtime.jit import tiered

# Stands for an infinite residual, so that psi = weight * r is not 0 times infinity.
_HUGE_RESIDUAL = 1e300
# What the interpreter takes for one residual.
_SECONDS_PER_RESIDUAL = 1e-6


class Shape(NamedTuple):
    """A psi function for a kernel: Hampel's with corners a, b, c, or the bisquare up to c."""

    bisquare: bool
    a: float  # beyond this, an observation counts as flagged
    b: float
    c: float


class OwnShape(NamedTuple):
    """A psi function that only Python can call."""

    weight_and_slope: Callable[[float], tuple[float, float]]
    a: float


@inline
def _built_in(shape: Shape, r: float) -> tuple[float, float]:
    if shape.bisquare:
        inside = 1 - (r / shape.c) * (r / shape.c) if r < shape.c else 0.0
        return inside * inside, inside * (5 * inside - 4)
    if r <= shape.a:
        return 1.0, 1.0
    if r <= shape.b or shape.c == math.inf:
        return shape.a / r, 0.0
    if r <= shape.c:
        descent = shape.a / (shape.c - shape.b)
        return descent * (shape.c - r) / r, -descent
    return 0.0, 0.0


@compiled_as(_built_in)
def weight_and_slope(shape: Shape | OwnShape, r: float) -> tuple[float, float]:
    """psi(r) / r and psi'(r) for r >= 0."""
    return _built_in(shape, r) if isinstance(shape, Shape) else shape.weight_and_slope(r)


@tiered(compile_time=0.5)
def _evaluate(shape: Shape, residuals: Array, weights: Array, slopes: Array) -> None:
    for i, r in enumerate(residuals):
        weights[i], slopes[i] = (r, r) if math.isnan(r) else _built_in(shape, abs(r))


class Psi:
    """The common methods of `HuberPsi`, `HampelPsi` and `TukeyPsi`. All are elementwise."""

    @property
    def _shape(self) -> Shape:
        raise NotImplementedError

    def _weight_and_slope(self, r: ArrayLike) -> tuple[Any, Any]:
        residuals = as_floats("r", r)
        weights, slopes = np.empty((2, residuals.size))
        evaluate = _evaluate.choose(_SECONDS_PER_RESIDUAL * residuals.size)
        evaluate(self._shape, read_only(residuals.ravel()), weights, slopes)
        return weights.reshape(residuals.shape)[()], slopes.reshape(residuals.shape)[()]

    def __call__(self, r: ArrayLike) -> Any:
        """Evaluate psi.

        Parameters
        ----------
        r : array_like
            Standardised residuals.

        Returns
        -------
        ndarray
            The value psi(r), in the shape of r.
        """
        residuals = np.clip(as_floats("r", r), -_HUGE_RESIDUAL, _HUGE_RESIDUAL)
        return self.weight(residuals) * residuals

    def weight(self, r: ArrayLike) -> Any:
        """The weight psi(r) / r, and 1 at 0: Spangl's (10).

        Parameters
        ----------
        r : array_like
            Standardised residuals.

        Returns
        -------
        ndarray
            In the shape of r.
        """
        weight, _ = self._weight_and_slope(r)
        return weight

    def derivative(self, r: ArrayLike) -> Any:
        """The slope psi'(r); at a corner, the value on the side of 0.

        Parameters
        ----------
        r : array_like
            Standardised residuals.

        Returns
        -------
        ndarray
            In the shape of r.
        """
        _, slope = self._weight_and_slope(r)
        return slope

    def rho(self, r: ArrayLike) -> Any:
        """The integral of psi from 0 to r.

        Parameters
        ----------
        r : array_like
            Standardised residuals.

        Returns
        -------
        ndarray
            In the shape of r.
        """
        bisquare, a, b, c = self._shape
        size = np.minimum(np.abs(as_floats("r", r)), c)
        if bisquare:
            share = (size / c) ** 2
            return size**2 * (3 - 3 * share + share**2) / 6
        linear, flat = np.minimum(size, a), np.minimum(size, b)
        falling = (size - flat) ** 2 / (2 * (c - b)) if b < c else 0
        return linear * (size - linear / 2 - falling)

    def vector(self, s: ArrayLike) -> Array:
        """Apply psi to the length of each vector along the last axis: Spangl's (9).

        Parameters
        ----------
        s : (..., m)
            Standardised vectors, along the last axis.

        Returns
        -------
        (..., m)
            The shortened vectors.
        """
        vectors = np.atleast_1d(as_finite("s", s))
        return self.weight(np.hypot.reduce(vectors, axis=-1, keepdims=True, initial=0)) * vectors

    def jacobian(self, s: ArrayLike) -> Array:
        """The Jacobian of `vector`: w I + (psi' - w) u u', for the direction u of s.

        Parameters
        ----------
        s : (..., m)
            Standardised vectors, along the last axis.

        Returns
        -------
        (..., m, m)
            One matrix for each vector.
        """
        vectors = np.atleast_1d(as_finite("s", s))
        length = np.hypot.reduce(vectors, axis=-1, keepdims=True, initial=0)
        weight, slope = self._weight_and_slope(length[..., None])
        unit = vectors / np.where(length > 0, length, 1)
        along = unit[..., :, None] * unit[..., None, :]
        return weight * np.eye(vectors.shape[-1]) + (slope - weight) * along


@dataclass(frozen=True)
class HuberPsi(Psi):
    """Huber's psi, which clips r to [-c, c]: Cipra and Romera's (3.1).

    Parameters
    ----------
    c : float
        The corner. Infinity gives least squares.
    """

    c: float = 1.345

    def __post_init__(self) -> None:
        check_field(self, "c", above=0, infinite=True)

    @property
    def _shape(self) -> Shape:
        return Shape(False, float(self.c), math.inf, math.inf)


@dataclass(frozen=True)
class HampelPsi(Psi):
    """Linear up to a, constant up to b, falling to 0 at c: Spangl's (9).

    Parameters
    ----------
    a, b, c : float
        The corners, in rising order.
    """

    a: float = 2.5
    b: float = 2.5
    c: float = 5.0

    def __post_init__(self) -> None:
        for name in "abc":
            check_field(self, name, infinite=True)
        check_corners(a=self.a, b=self.b, c=self.c)

    @property
    def _shape(self) -> Shape:
        return Shape(False, float(self.a), float(self.b), float(self.c))


@dataclass(frozen=True)
class TukeyPsi(Psi):
    """The bisquare r (1 - (r/c)^2)^2 up to c, and 0 beyond. Flags start at its peak, c / sqrt 5.

    Parameters
    ----------
    c : float
        Where psi returns to 0.
    """

    c: float = 4.685

    def __post_init__(self) -> None:
        check_field(self, "c", above=0, infinite=True)

    @property
    def _shape(self) -> Shape:
        return Shape(True, self.c / math.sqrt(5), math.inf, float(self.c))


def check_corners(**corners: float) -> None:
    """Check Hampel's three constants, under the names that the caller uses."""
    values = [as_number(name, value, above=0, infinite=True) for name, value in corners.items()]
    if values != sorted(values):
        got = ", ".join(f"{name} = {v:g}" for name, v in zip(corners, values, strict=True))
        raise InputError(f"the corners must satisfy {' <= '.join(corners)}, got {got}")


NAMED: dict[str, Any] = {"huber": HuberPsi, "hampel": HampelPsi, "tukey": TukeyPsi}


def as_psi(name: str, value: Any) -> Psi:
    """Accept a psi function, or the name of one with its default constants."""
    if isinstance(value, str) and value.lower() in NAMED:
        return NAMED[value.lower()]()
    if not isinstance(value, Psi):
        raise InputError(
            f"{name} must be a HuberPsi, HampelPsi or TukeyPsi, or one of "
            f"{', '.join(map(repr, NAMED))}, got {value!r}"
        )
    return value
