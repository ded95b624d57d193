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
# The contour ends where the integrand has fallen by exp(-36), which is double precision,
_NEGLIGIBLE_EXPONENT = 36.0
# and at the latest at this value of its parameter u.
_MAX_PARAMETER = 60
# The spacing of the trapezoid rule in u, for a hyperbola of slope 1.
_SPACING = 0.13
# With more components than this the hyperbola is steeper, to stay away from their singularity.
_FEW_COMPONENTS = 4
# A contour serves another problem if their factors 1 - 2 v_i s differ by this share in all.
_REUSE_TOLERANCE = 0.15
# The saddle point is needed only roughly: this many bisections of its logit, from this first step.
_BISECTIONS, _FIRST_LOGIT_STEP = 10, 5


class Contour:
    """The nodes x = s b^2 of k problems, with all that depends on them alone.

    That is most of the work. The nodes also serve problems nearby, such as the next in a search.
    """

    def __init__(self, variances: Array, squared_heights: Array) -> None:
        """The variances and b^2 are relative to the largest variance."""
        saddle, width = _saddle(variances, squared_heights)
        slope = min(1.0, math.sqrt(_FEW_COMPONENTS / variances.shape[1]))
        spacing = _SPACING * slope
        extent = np.arccosh(1 + _NEGLIGIBLE_EXPONENT / (slope * width * squared_heights))
        u = np.arange(0, min(extent.max(), _MAX_PARAMETER) + spacing, spacing)
        inside = u <= extent + spacing
        u = np.where(inside, u, 0)
        s = saddle + width * (slope * (np.cosh(u) - 1) + 1j * np.sinh(u))
        ds = width * (slope * np.sinh(u) + 1j * np.cosh(u)) * inside * (spacing / math.pi)
        ds[:, 0] /= 2
        self.x = s * squared_heights
        self.node_weights = ds / s * np.exp(-self.x)
        self._poles = 1 - 2 * variances * saddle

    @cached_property
    def weight_transform(self) -> NDArray[Any]:
        """The Laplace transform of the clipping weight b / R, over that of 1."""
        root = np.sqrt(self.x)
        return math.sqrt(math.pi) * root * special.erfcx(root)

    @cached_property
    def squared_weight_transform(self) -> NDArray[Any]:
        """The Laplace transform of the squared weight b^2 / R^2, over that of 1."""
        return self.x * np.exp(self.x) * special.exp1(self.x)

    def suits(self, variances: Array, squared_heights: Array) -> bool:
        """Are the singularities of these problems about where they were?"""
        if variances.shape != self._poles.shape:
            return False
        poles = 1 - 2 * variances * (self.x[:, :1].real / squared_heights)
        return bool((np.abs(poles / self._poles - 1).sum(axis=1) < _REUSE_TOLERANCE).all())

    def of(self, kept: NDArray[np.bool_]) -> "Contour":
        """The contour of the problems that are `kept`."""
        some = object.__new__(Contour)
        vars(some).update({name: part[kept] for name, part in vars(self).items()})
        return some


class Tails:
    """Expectations over the event R > b, R = |Z|, for k problems at once.

    `variances` has shape (k, d) and `heights` shape (k,); both are positive at least somewhere
    in each row. An earlier `contour` is used again if it suits.
    """

    def __init__(self, variances: Array, heights: Array, contour: Contour | None = None) -> None:
        self._largest_variance = variances.max(axis=1)
        variances = variances / self._largest_variance[:, None]
        squared_heights = np.minimum(heights**2 / self._largest_variance, MAX_HEIGHT**2)[:, None]
        if contour is None or not contour.suits(variances, squared_heights):
            contour = Contour(variances, squared_heights)
        self.contour = contour
        self._s = contour.x / squared_heights
        self._poles = 1 - 2 * variances[:, None, :] * self._s[:, :, None]
        self._node_weights = contour.node_weights * (1 / np.sqrt(self._poles)).prod(axis=2)

    def _integral(self, transform: Any) -> Array:
        """The contour integral of M(s) G(s), given G over the transform of 1."""
        return (self._node_weights * transform).sum(axis=1).imag

    def probability(self) -> Array:
        """P(R > b)."""
        return self._integral(1.0)

    def relative_excess(self) -> Array:
        """E (R / b - 1)+."""
        return self._integral(self.contour.weight_transform / (2 * self.contour.x))

    def squared_excess(self) -> Array:
        """E (R - b)+^2."""
        return self._largest_variance * self._integral(
            (1 - self.contour.weight_transform) / self._s
        )

    def removed(self) -> tuple[Array, Array]:
        """E z_i^2 (1 - w) and E z_i^2 (1 - w^2), with w = min(1, b / R) and z_i standardised."""
        weighted = self._node_weights[:, :, None] / self._poles
        by_weight, by_squared_weight = (
            np.einsum("knd,kn->kd", weighted, 1 - transform).imag
            for transform in (self.contour.weight_transform, self.contour.squared_weight_transform)
        )
        return by_weight, by_squared_weight


def _saddle(variances: Array, squared_heights: Array) -> tuple[Array, Array]:
    """Where the integrand is smallest on (0, 1/2), and the width of its peak across the axis."""
    logit = np.zeros_like(squared_heights)
    for halving in range(_BISECTIONS):
        s = 0.5 / (1 + np.exp(-logit))
        ratios = variances / (1 - 2 * variances * s)
        gradient = ratios.sum(axis=1, keepdims=True) + 1 / (1 - 2 * s) - squared_heights - 1.5 / s
        logit -= np.sign(gradient) * _FIRST_LOGIT_STEP / 2**halving
    curvature = 2 * (ratios**2).sum(axis=1, keepdims=True) + 2 / (1 - 2 * s) ** 2 + 1.5 / s**2
    return s, 1 / np.sqrt(curvature)
