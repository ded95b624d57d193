"""Robust versions of any density: the construction (3.2), and the optimum of Proposition 6."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmanlib._errors import ConvergenceWarning, InputError, warn
from kalmanlib._input.checks import Array, as_floats, as_number, check_field
from kalmanlib._nonlinear.densities.standard import Density

DensityFunction = Callable[[Array, Array, Array], Any]

# Lobatto's rule includes the ends of a panel, so a kink cannot hide next to them.
_LEGENDRE = np.polynomial.Legendre.basis(6)
_NODES = np.r_[-1, _LEGENDRE.deriv().roots(), 1]
_WEIGHTS = 1 / (21 * _LEGENDRE(_NODES) ** 2)
_PANEL_TOLERANCE = 1e-12
_POINTS_AT_ONCE = 2048
_MAX_PANELS_PER_POINT = 500


class CustomDensity(Density):
    """Your own observation density; with a finite `c`, its robustified version (3.2).

    Parameters
    ----------
    logpdf : callable
        ``logpdf(y, mean, cov)`` returns K log densities. For scalar observations each argument
        has shape (K,); for vectors they have shapes (K, p), (K, p) and (K, p, p).
    score : callable, optional
        The gradient of `logpdf` in y, with the same arguments and the shape of y. Needed if `c`
        is finite. Both functions may be called from several threads.
    c : float
        The bound in condition (2.3). The integral is found by adaptive quadrature, some
        hundred times slower than the closed form of `RobustGaussian`.

    Examples
    --------
    >>> logistic = CustomDensity(
    ...     lambda y, mean, cov: -2 * np.logaddexp((y - mean) / 2, (mean - y) / 2),
    ...     score=lambda y, mean, cov: -np.tanh((y - mean) / 2), c=3)
    >>> logistic.logpdf([1, 1000]).round(2).tolist()
    [-1.63, -20.51]
    """

    def __init__(
        self, logpdf: DensityFunction, score: DensityFunction | None = None, c: float = math.inf
    ) -> None:
        self.c = as_number("c", c, above=0, infinite=True)
        if not callable(logpdf):
            raise InputError(f"logpdf must be a function of (y, mean, cov), got {logpdf!r}")
        if math.isfinite(self.c) and not callable(score):
            raise InputError(f"a finite c needs score, a function of (y, mean, cov); got {score!r}")
        self._functions: dict[str, Any] = {"logpdf": logpdf, "score": score}

    def __repr__(self) -> str:
        return f"CustomDensity({self._functions['logpdf']!r}, c={self.c})"

    def _is_normalised(self) -> bool:
        return math.isinf(self.c)

    def _log(self, y: Array, mean: Array, cov: Array, center: Array) -> Array:
        *shape, dim = np.broadcast(y, mean, center, cov[..., 0]).shape
        y, mean, center = (
            np.broadcast_to(part, (*shape, dim)).reshape(-1, dim) for part in (y, mean, center)
        )
        cov = np.broadcast_to(cov, (*shape, dim, dim)).reshape(-1, dim, dim)
        if math.isinf(self.c):
            return self._call("logpdf", y, mean, cov).reshape(shape)
        values = self._call("logpdf", mean, mean, cov).copy()
        for start in range(0, len(y), _POINTS_AT_ONCE):
            rows = slice(start, start + _POINTS_AT_ONCE)
            values[rows] += self._line_integral(y[rows], mean[rows], cov[rows], center[rows])
        return values.reshape(shape)

    def _call(self, name: str, y: Array, mean: Array, cov: Array) -> Array:
        arguments = (y[:, 0], mean[:, 0], cov[:, 0, 0]) if y.shape[1] == 1 else (y, mean, cov)
        values = as_floats(f"the result of {name}", self._functions[name](*arguments))
        expected = arguments[0].shape if name == "score" else (len(y),)
        if values.shape != expected:
            raise InputError(f"{name} must return shape {expected}, got {values.shape}")
        valid = np.isfinite(values) if name == "score" else values < np.inf
        if not valid.all():
            where = np.argwhere(~valid)[0]
            raise InputError(f"{name} returned {values[tuple(where)]} at y = {y[where[0]]}")
        return values

    def _line_integral(self, y: Array, mean: Array, cov: Array, center: Array) -> Array:
        length = _norm(y - mean)
        direction = (y - mean) / np.where(length > 0, length, 1)[:, None]
        unit = np.sqrt(np.einsum("ki,kij,kj->k", direction, cov, direction))
        unit = np.where(unit > 0, unit, 1)

        # With distance = unit sinh(u), a power tail is flat in u, however far away y is.
        def integrand(owner: NDArray[np.intp], u: Array) -> Array:
            points = mean[owner] + (unit[owner] * np.sinh(u))[:, None] * direction[owner]
            score = self._call("score", points, mean[owner], cov[owner]).reshape(points.shape)
            size = _norm(score)
            clipped = np.minimum(size, self.c / _norm(points - center[owner]))
            cosine = (score * direction[owner]).sum(axis=1) / np.where(size > 0, size, 1)
            return cosine * clipped * unit[owner] * np.cosh(u)

        # Truncation lifts near the center, perhaps briefly: start a panel there.
        nearest = np.clip(((center - mean) * direction).sum(axis=1), 0, length)
        middle, end = np.arcsinh(nearest / unit), np.arcsinh(length / unit)
        return _integrate(integrand, np.c_[np.zeros(len(y)), middle, end])


def _norm(vectors: Array) -> Array:
    return np.hypot.reduce(np.abs(vectors), axis=1)


def _integrate(integrand: Callable[..., Array], cuts: Array) -> Array:
    """One integral per row of `cuts`, all at once, halving the panels that need it."""

    def rule(owner: NDArray[np.intp], low: Array, high: Array) -> Array:
        half = (high - low) / 2
        nodes = (low + half)[:, None] + half[:, None] * _NODES
        values = integrand(owner.repeat(len(_NODES)), nodes.ravel())
        return half * (values.reshape(nodes.shape) * _WEIGHTS).sum(axis=1)

    totals = np.zeros(len(cuts))
    owner = np.arange(len(cuts)).repeat(cuts.shape[1] - 1)
    low, high = cuts[:, :-1].ravel(), cuts[:, 1:].ravel()
    coarse = rule(owner, low, high)
    while len(owner):
        if len(owner) > _MAX_PANELS_PER_POINT * len(cuts):
            warn("the integral (3.2) did not settle; is score continuous?", ConvergenceWarning)
            return totals + np.bincount(owner, coarse, len(cuts))
        middle = (low + high) / 2
        left, right = rule(owner, low, middle), rule(owner, middle, high)
        fine = left + right
        rough = np.abs(fine - coarse) > _PANEL_TOLERANCE * (1 + np.abs(fine))
        totals += np.bincount(owner[~rough], fine[~rough], len(cuts))
        owner, coarse = np.tile(owner[rough], 2), np.r_[left[rough], right[rough]]
        low, high = np.r_[low[rough], middle[rough]], np.r_[middle[rough], high[rough]]
    return totals


@dataclass(frozen=True)
class PiecewiseOptimal(Density):
    """The density (3.20) of Proposition 6, for scalar observations. It is normalised.

    Of all densities that meet condition (2.3), it is the closest to the model's in
    Kullback-Leibler divergence. Its two corners make likelihoods rough, so the paper prefers
    `RobustGaussian`. The proposition assumes that the model's density meets the condition on one
    interval; a Gaussian warns if that fails, which is when (mean - center)^2 > 4 c cov.

    Parameters
    ----------
    c : float
        Above 1.
    distribution : frozen scipy.stats distribution, optional
        That of (y - mean) / sqrt(cov); standard normal by default.

    Examples
    --------
    >>> [round(float(point), 3) for point in PiecewiseOptimal(c=3).thresholds()]
    [-1.191, 1.191]
    """

    c: float
    distribution: Any = None

    def __post_init__(self) -> None:
        check_field(self, "c", above=1)
        needed = ("logpdf", "logcdf", "logsf")
        if self.distribution is not None and not all(hasattr(self.distribution, n) for n in needed):
            raise InputError(f"distribution must offer {needed}, got {self.distribution!r}")

    def thresholds(
        self, mean: float = 0.0, cov: float = 1.0, center: float | None = None
    ) -> tuple[float, float]:
        """The solutions of (3.22) and (3.23), beyond which the tails are powers.

        Parameters
        ----------
        mean, cov : float
            The observation's mean and variance given the state.
        center : float, optional
            The paper's mu_t; by default the mean.

        Returns
        -------
        lower, upper : float
            In the units of the observation.
        """
        mean, deviation = as_number("mean", mean), math.sqrt(as_number("cov", cov, above=0))
        center = mean if center is None else as_number("center", center)
        offset = np.array([(center - mean) / deviation])
        below, above = (deviation * self._reach(offset, side)[0] for side in (-1, 1))
        return center - below, center + above

    def _law(self) -> Any:
        from scipy.stats import norm

        return norm if self.distribution is None else self.distribution

    def _reach(self, offset: Array, side: int) -> Array:
        """The standardised distance from the center to one threshold, by bisection of its log."""
        law = self._law()
        log_tail = law.logsf if side > 0 else law.logcdf
        distinct, places = np.unique(offset, return_inverse=True)
        low, high = np.full(distinct.shape, -30.0), np.full(distinct.shape, 30.0)
        for _ in range(55):
            middle = (low + high) / 2
            point = distinct + side * np.exp(middle)
            with np.errstate(all="ignore"):
                short = law.logpdf(point) - log_tail(point) + middle < math.log(self.c - 1)
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        # A tail that is heavy enough already is never replaced.
        return np.where(high < 30, np.exp(high), np.inf)[places].reshape(offset.shape)

    def _log(self, y: Array, mean: Array, cov: Array, center: Array) -> Array:
        if cov.shape[-1] != 1 or cov.min() <= 0:
            raise InputError("PiecewiseOptimal needs scalar observations with a positive variance")
        deviation = np.sqrt(cov[..., 0, 0])
        offset, gap = (center - mean)[..., 0] / deviation, (y - center)[..., 0] / deviation
        if self.distribution is None and (offset**2 > 4 * self.c).any():
            warn("a mean is so far from the center that Proposition 6 does not apply to it")
        kept = np.clip(gap, -self._reach(offset, -1), self._reach(offset, 1))
        # (3.22) and (3.23) give each power tail the mass it replaces, so (3.21) is 1.
        tail = np.where(kept == gap, 0.0, self.c * np.log(gap / kept))
        return self._law().logpdf(offset + kept) - np.log(deviation) - tail
