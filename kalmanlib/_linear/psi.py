"""Psi functions: they leave small residuals alone, and bound or reject large ones."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, as_finite, as_floats, as_number, check_field, read_only
from kalmanlib._linear.engine.shapes import Shape, evaluate


class Psi:
    """The common methods of `HuberPsi`, `HampelPsi` and `TukeyPsi`. All are elementwise."""

    @property
    def _shape(self) -> Shape:
        raise NotImplementedError

    def _weight_and_slope(self, r: ArrayLike) -> Array:
        residuals = as_floats("r", r)
        out = np.empty((2, residuals.size))
        evaluate.choose(1e-6 * residuals.size)(self._shape, read_only(residuals.ravel()), out)
        return out.reshape(2, *residuals.shape)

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
        residuals = np.clip(as_floats("r", r), -1e300, 1e300)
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
        return self._weight_and_slope(r)[0]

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
        return self._weight_and_slope(r)[1]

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
