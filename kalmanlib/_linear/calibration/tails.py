"""Clipped moments of a normal vector in any dimension, without simulation.

Let Z have independent components with variances v_i, and Q = |Z|^2. For a function g that
vanishes below b^2, inverting the Laplace transform gives

    E g(Q) = 1 / (2 pi i) * integral of M(s) G(s) ds,    M(s) = prod (1 - 2 v_i s)^(-1/2),

where G is the transform of g, known in closed form for everything that calibration needs. A
factor Z_i^2 / v_i inside the expectation divides M by (1 - 2 v_i s). On a hyperbola through the
saddle point the trapezoid rule converges geometrically, and keeps its relative accuracy in the
far tail.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from kalmanlib._input.checks import Array

# In standard deviations of the largest component. Beyond it every tail is below 1e-190.
MAX_HEIGHT = 30.0
_NEGLIGIBLE_EXPONENT = 36.0
_NEARBY = 0.15


class Contour:
    """The nodes x = s b^2 of k problems, with all that depends on them alone.

    That is most of the work. The nodes also serve problems nearby, such as the next in a search.
    """

    def __init__(self, variances: Array, squared: Array) -> None:
        """The variances and b^2 are relative to the largest variance."""
        saddle, width = _saddle(variances, squared)
        # With many components the path must stay further from their common singularity.
        slope = min(1.0, math.sqrt(4 / variances.shape[1]))
        spacing = 0.13 * slope
        reach = np.arccosh(1 + _NEGLIGIBLE_EXPONENT / (slope * width * squared))
        u = np.arange(0, min(reach.max(), 60) + spacing, spacing)
        inside = u <= reach + spacing
        u = np.where(inside, u, 0)
        s = saddle + width * (slope * (np.cosh(u) - 1) + 1j * np.sinh(u))
        ds = width * (slope * np.sinh(u) + 1j * np.cosh(u)) * inside * (spacing / math.pi)
        ds[:, 0] /= 2
        self.x = s * squared
        self.measure = ds / s * np.exp(-self.x)
        self._poles = 1 - 2 * variances * saddle

    @cached_property
    def first(self) -> NDArray[Any]:
        """The transform of b / R, over that of 1."""
        root = np.sqrt(self.x)
        return math.sqrt(math.pi) * root * special.erfcx(root)

    @cached_property
    def second(self) -> NDArray[Any]:
        """The same for b^2 / R^2."""
        return self.x * np.exp(self.x) * special.exp1(self.x)

    def suits(self, variances: Array, squared: Array) -> bool:
        """Are the singularities of these problems about where they were?"""
        if variances.shape != self._poles.shape:
            return False
        poles = 1 - 2 * variances * (self.x[:, :1].real / squared)
        return bool((np.abs(poles / self._poles - 1).sum(axis=1) < _NEARBY).all())

    def of(self, kept: NDArray[np.bool_]) -> "Contour":
        """For some of the problems."""
        some = object.__new__(Contour)
        vars(some).update({name: part[kept] for name, part in vars(self).items()})
        return some


class Tails:
    """Expectations over the event R > b, R = |Z|, for k problems at once.

    `variances` has shape (k, d) and `heights` shape (k,); both are positive at least somewhere
    in each row. An earlier `contour` is used again if it suits.
    """

    def __init__(self, variances: Array, heights: Array, contour: Contour | None = None) -> None:
        self._unit = variances.max(axis=1)
        variances = variances / self._unit[:, None]
        squared = np.minimum(heights**2 / self._unit, MAX_HEIGHT**2)[:, None]
        if contour is None or not contour.suits(variances, squared):
            contour = Contour(variances, squared)
        self.contour, self._s = contour, contour.x / squared
        self._poles = 1 - 2 * variances[:, None, :] * self._s[:, :, None]
        self._measure = contour.measure * (1 / np.sqrt(self._poles)).prod(axis=2)

    def _total(self, transform: Any) -> Array:
        return (self._measure * transform).sum(axis=1).imag

    def probability(self) -> Array:
        """P(R > b)."""
        return self._total(1.0)

    def relative_excess(self) -> Array:
        """E (R / b - 1)+."""
        return self._total(self.contour.first / (2 * self.contour.x))

    def squared_excess(self) -> Array:
        """E (R - b)+^2."""
        return self._unit * self._total((1 - self.contour.first) / self._s)

    def removed(self) -> tuple[Array, Array]:
        """E z_i^2 (1 - w) and E z_i^2 (1 - w^2), with w = min(1, b / R) and z_i standardised."""
        weighted = self._measure[:, :, None] / self._poles
        first, second = (
            np.einsum("knd,kn->kd", weighted, 1 - transform).imag
            for transform in (self.contour.first, self.contour.second)
        )
        return first, second


def _saddle(variances: Array, squared: Array) -> tuple[Array, Array]:
    """Where the integrand is smallest on (0, 1/2), and the width of its peak across the axis."""
    logit = np.zeros_like(squared)
    for halving in range(10):
        s = 0.5 / (1 + np.exp(-logit))
        ratios = variances / (1 - 2 * variances * s)
        gradient = ratios.sum(axis=1, keepdims=True) + 1 / (1 - 2 * s) - squared - 1.5 / s
        logit -= np.sign(gradient) * 5 / 2**halving
    curvature = 2 * (ratios**2).sum(axis=1, keepdims=True) + 2 / (1 - 2 * s) ** 2 + 1.5 / s**2
    return s, 1 / np.sqrt(curvature)
