"""Psi functions: they leave small residuals alone, and bound or reject large ones."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, as_finite, as_floats, as_number, check_field
from kalmanlib._linear.psi_shapes import (
    HUGE_RESIDUAL,
    TINY_RESIDUAL,
    AnyShape,
    Shape,
    own_shape,
    python_shape,
    weights_and_slopes,
)
from kalmanlib._statespace.interface import overrides

# Enough for one in each unit of asinh(r), and for the bisections at a few corners.
_MAX_QUADRATURE_INTERVALS = 1000


class Psi:
    """An odd function that bounds or rejects large residuals. Its methods are elementwise.

    For one of your own, subclass this or a built-in one, and write `weight`. The other methods
    follow from it, and every rule that takes a psi takes yours.

    Examples
    --------
    >>> class Soft(Psi):
    ...     def weight(self, r):
    ...         return 1 / (1 + (r / 3) ** 4)
    >>> Soft()([0, 3])
    array([0. , 1.5])
    """

    def _built_in_shape(self) -> Shape:
        """The constants of a built-in function, whatever a subclass has overridden."""
        raise InputError(f"{type(self).__name__} must define weight(r), as a subclass of Psi")

    def _shape(self) -> AnyShape:
        """The function as a filter calls it."""
        if overrides(self, Psi, "vector", "jacobian"):
            raise InputError(
                f"{type(self).__name__} has its own vector or jacobian, but the filters apply psi "
                "to a length: override weight and derivative instead, or write a Rule"
            )
        if not overrides(self, Psi, "weight", "__call__", "derivative"):
            return self._built_in_shape()
        return own_shape(self, self.derivative if overrides(self, Psi, "derivative") else None)

    def _weights(self, r: ArrayLike) -> Array:
        """`weight` of |r|, also if a subclass wrote it for single numbers only."""
        sizes = np.minimum(np.abs(as_floats("r", r)), HUGE_RESIDUAL)
        with np.errstate(all="ignore"):
            try:
                weights = self.weight(sizes)
            except (TypeError, ValueError):
                weights = np.vectorize(lambda r: self.weight(np.float64(r)), otypes=[float])(sizes)
        return np.broadcast_to(weights, sizes.shape)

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
        residuals = np.clip(as_floats("r", r), -HUGE_RESIDUAL, HUGE_RESIDUAL)
        if overrides(self, Psi, "weight"):
            return np.where(residuals == 0, 0.0, self._weights(residuals)) * residuals
        weights, _ = weights_and_slopes(self._built_in_shape(), residuals)
        return weights * residuals

    def weight(self, r: ArrayLike) -> Any:
        """The weight psi(r) / r, and its limit at 0: Spangl's (10).

        In a subclass it must lie between 0 and 1. The filters call it with r >= 0 only.

        Parameters
        ----------
        r : array_like
            Standardised residuals.

        Returns
        -------
        ndarray
            In the shape of r.
        """
        residuals = as_floats("r", r)
        if overrides(self, Psi, "__call__") and not overrides(self, Psi, "weight"):
            sizes = np.clip(np.abs(residuals), TINY_RESIDUAL, HUGE_RESIDUAL)
            return self(sizes) / sizes
        weights, _ = weights_and_slopes(self._built_in_shape(), residuals)
        return weights

    def derivative(self, r: ArrayLike) -> Any:
        """The slope psi'(r); at a corner, the value on the side of 0.

        For a `weight` of your own it is a finite difference, unless you override this too.

        Parameters
        ----------
        r : array_like
            Standardised residuals.

        Returns
        -------
        ndarray
            In the shape of r.
        """
        is_own = overrides(self, Psi, "weight", "__call__")
        shape = python_shape(self, None) if is_own else self._built_in_shape()
        _, slopes = weights_and_slopes(shape, as_floats("r", r))
        return slopes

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
        sizes = np.abs(as_floats("r", r))
        if overrides(self, Psi, "weight", "__call__"):
            return np.vectorize(self._integral, otypes=[float])(sizes)[()]
        bisquare, a, b, c = self._built_in_shape()
        sizes = np.minimum(sizes, c)
        if bisquare:
            share = (sizes / c) ** 2
            return sizes**2 * (3 - 3 * share + share**2) / 6
        linear, flat = np.minimum(sizes, a), np.minimum(sizes, b)
        falling = (sizes - flat) ** 2 / (2 * (c - b)) if b < c else 0
        return linear * (sizes - linear / 2 - falling)

    def _integral(self, end: float) -> float:
        """rho by quadrature over r = sinh(u), so that a far `end` does not hide the centre."""
        from scipy.integrate import quad

        if math.isnan(end):
            return math.nan
        last = math.asinh(min(end, HUGE_RESIDUAL))
        whole_numbers = range(1, math.ceil(last))
        integral, _ = quad(
            lambda u: float(self(math.sinh(u))) * math.cosh(u),
            0,
            last,
            points=whole_numbers or None,
            limit=_MAX_QUADRATURE_INTERVALS,
        )
        return integral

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
        return self._weights(np.hypot.reduce(vectors, axis=-1, keepdims=True, initial=0)) * vectors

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
        weight, slope = self._weights(length[..., None]), self.derivative(length[..., None])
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

    def _built_in_shape(self) -> Shape:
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

    def _built_in_shape(self) -> Shape:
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

    def _built_in_shape(self) -> Shape:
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
            f"{name} must be a Psi, such as HuberPsi(), HampelPsi() or TukeyPsi(), or one of "
            f"{', '.join(map(repr, NAMED))}, got {value!r}"
        )
    return value
