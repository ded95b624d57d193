"""Robust versions of any density: the construction (3.2), and the optimum of Proposition 6."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmanlib._errors import ConvergenceWarning, InputError, warn
from kalmanlib._input.checks import Array, as_floats, as_number, check_field
from kalmanlib._nonlinear.densities.base import (
    Density,
    DensityArguments,
    checked_log_densities,
    flatten_arguments,
    precision_of,
)
from kalmanlib._statespace.interface import overrides

DensityFunction = Callable[..., Any]

# Lobatto's rule includes the ends of a panel, so a kink cannot hide next to them.
_LEGENDRE = np.polynomial.Legendre.basis(6)
_NODES = np.r_[-1, _LEGENDRE.deriv().roots().real, 1]  # from NumPy 2.5 on, roots are complex
_WEIGHTS = 1 / (21 * _LEGENDRE(_NODES) ** 2)
# A panel is halved until that changes its integral by less: enough to differentiate the result.
_PANEL_TOLERANCE = 1e-12
# A score in single precision cannot get there: its own rounding errors are a few ulps.
_ROUNDING_ULPS = 4
# These two bound the memory. A continuous score needs a few panels at a time for each point.
_POINTS_AT_ONCE = 2048
_MAX_PANELS_PER_POINT = 500
# A threshold of Proposition 6 is sought between e^-30 and e^30 standard deviations from the
# center, by as many bisections as bring that range down to rounding error.
_MAX_LOG_DISTANCE = 30.0
_BISECTIONS = 55


class CustomDensity(Density):
    """Your own observation density; with a finite `c`, its robustified version (3.2).

    Parameters
    ----------
    logpdf : callable
        ``logpdf(y, mean, cov)`` returns K log densities. For scalar observations each argument
        has shape (K,); for vectors they have shapes (K, p), (K, p) and (K, p, p). If the function
        also has a parameter `center` without a default, that gets the paper's mu_t, shaped as y.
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

    # The names of the functions that take `center`. Earlier releases pickled no such attribute.
    _take_center: tuple[str, ...] = ()

    def __init__(
        self, logpdf: DensityFunction, score: DensityFunction | None = None, c: float = math.inf
    ) -> None:
        self.c = as_number("c", c, above=0, infinite=True)
        if not callable(logpdf):
            raise InputError(f"logpdf must be a function of (y, mean, cov), got {logpdf!r}")
        if math.isfinite(self.c) and not callable(score):
            raise InputError(f"a finite c needs score, a function of (y, mean, cov); got {score!r}")
        self._functions: dict[str, Any] = {"logpdf": logpdf, "score": score}
        self._take_center = tuple(name for name, f in self._functions.items() if _needs_center(f))

    def __repr__(self) -> str:
        return f"CustomDensity({self._functions['logpdf']!r}, c={self.c})"

    @property
    def _has_scale(self) -> bool:
        return False

    def _is_normalised(self) -> bool:
        # A weight that depends on the center is no density of the model's.
        return math.isinf(self.c) and "logpdf" not in self._take_center

    def _log(self, y: Array, mean: Array, cov: Array, center: Array) -> Array:
        shape, points = flatten_arguments(y, mean, cov, center)
        if math.isinf(self.c):
            return checked_log_densities(self._call("logpdf", points), points).reshape(shape)
        at_mean = points._replace(y=points.mean)
        values = checked_log_densities(self._call("logpdf", at_mean), at_mean).copy()
        for start in range(0, len(values), _POINTS_AT_ONCE):
            rows = slice(start, start + _POINTS_AT_ONCE)
            values[rows] += self._line_integral(*(part[rows] for part in points))
        return values.reshape(shape)

    def _call(self, name: str, points: DensityArguments) -> Any:
        """The unchecked result of the user's `logpdf` or `score`."""
        y, mean, cov, center = points.for_user()
        if name in self._take_center:
            return self._functions[name](y, mean, cov, center=center)
        return self._functions[name](y, mean, cov)

    def _precision(self, point: DensityArguments) -> float:
        # With a finite c, all dependence on y comes from the score.
        name = "logpdf" if math.isinf(self.c) else "score"
        return max(super()._precision(point), precision_of(self._call(name, point)))

    def _score(self, points: DensityArguments) -> Array:
        """The user's gradient of the log density, checked, with shape (K, p)."""
        values = as_floats("the result of score", self._call("score", points))
        expected = points.for_user().y.shape
        if values.shape != expected:
            raise InputError(f"score must return shape {expected}, got {values.shape}")
        values = values.reshape(points.y.shape)
        if not np.isfinite(values).all():
            row, column = np.argwhere(~np.isfinite(values))[0]
            raise InputError(f"score returned {values[row, column]} at y = {points.y[row]}")
        return values

    def _line_integral(self, y: Array, mean: Array, cov: Array, center: Array) -> Array:
        """The integral (3.2) of the truncated score, along the line from each mean to its y."""
        length = _norm(y - mean)
        direction = (y - mean) / np.where(length > 0, length, 1)[:, None]
        unit = np.sqrt(np.einsum("ki,kij,kj->k", direction, cov, direction))
        unit = np.where(unit > 0, unit, 1)

        # With distance = unit sinh(u), a power tail is flat in u, however far away y is.
        def integrand(point_index: NDArray[np.intp], u: Array) -> Array:
            points = (
                mean[point_index]
                + (unit[point_index] * np.sinh(u))[:, None] * direction[point_index]
            )
            moments = mean[point_index], cov[point_index], center[point_index]
            score = self._score(DensityArguments(points, *moments))
            size = _norm(score)
            clipped = np.minimum(size, self.c / _norm(points - center[point_index]))
            cosine = (score * direction[point_index]).sum(axis=1) / np.where(size > 0, size, 1)
            return cosine * clipped * unit[point_index] * np.cosh(u)

        # Truncation lifts near the center, perhaps briefly: start a panel there.
        nearest = np.clip(((center - mean) * direction).sum(axis=1), 0, length)
        middle, end = np.arcsinh(nearest / unit), np.arcsinh(length / unit)
        first_mean = DensityArguments(mean[:1], mean[:1], cov[:1], center[:1])
        rounding = _ROUNDING_ULPS * precision_of(self._call("score", first_mean))
        cuts = np.c_[np.zeros(len(y)), middle, end]
        return _integrate(integrand, cuts, rounding)


def _needs_center(function: Any) -> bool:
    """Whether a function cannot be called with (y, mean, cov) alone, but can with `center` too."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return False

    def accepts(**keywords: None) -> bool:
        try:
            signature.bind("y", "mean", "cov", **keywords)
        except TypeError:
            return False
        return True

    return not accepts() and accepts(center=None)


def _norm(vectors: Array) -> Array:
    return np.hypot.reduce(np.abs(vectors), axis=1)


def _integrate(integrand: Callable[..., Array], cuts: Array, rounding: float) -> Array:
    """Adaptive Lobatto quadrature: one integral for each row of `cuts`, its first panels' ends.

    ``integrand(rows, u)`` evaluates the integrand of row rows[i] at u[i], with relative
    errors up to `rounding`.
    """

    def lobatto(point_index: NDArray[np.intp], low: Array, high: Array) -> Array:
        half = (high - low) / 2
        nodes = (low + half)[:, None] + half[:, None] * _NODES
        values = integrand(point_index.repeat(len(_NODES)), nodes.ravel())
        return half * (values.reshape(nodes.shape) * _WEIGHTS).sum(axis=1)

    totals = np.zeros(len(cuts))
    point_index = np.arange(len(cuts)).repeat(cuts.shape[1] - 1)
    low, high = cuts[:, :-1].ravel(), cuts[:, 1:].ravel()
    coarse = lobatto(point_index, low, high)
    was_within_rounding = np.zeros(len(point_index), bool)
    while len(point_index):
        if len(point_index) > _MAX_PANELS_PER_POINT * len(cuts):
            warn(
                "the quadrature of the clipped score did not converge; is score continuous?",
                ConvergenceWarning,
            )
            return totals + np.bincount(point_index, coarse, len(cuts))
        middle = (low + high) / 2
        left, right = lobatto(point_index, low, middle), lobatto(point_index, middle, high)
        fine = left + right
        change = np.abs(fine - coarse)
        # So loose a test is passed by chance at a kink, but hardly at two halvings in a row.
        is_within_rounding = change < rounding * np.abs(fine)
        unconverged = change > _PANEL_TOLERANCE * (1 + np.abs(fine))
        unconverged &= ~(is_within_rounding & was_within_rounding)
        was_within_rounding = np.tile(is_within_rounding[unconverged], 2)
        totals += np.bincount(point_index[~unconverged], fine[~unconverged], len(cuts))
        point_index = np.tile(point_index[unconverged], 2)
        coarse = np.r_[left[unconverged], right[unconverged]]
        low, high = (
            np.r_[low[unconverged], middle[unconverged]],
            np.r_[middle[unconverged], high[unconverged]],
        )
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
        mean = as_number("mean", mean)
        sd = math.sqrt(as_number("cov", cov, above=0))
        center = mean if center is None else as_number("center", center)
        offset = np.array([(center - mean) / sd])
        below, above = (sd * self._threshold_distance(offset, side)[0] for side in (-1, 1))
        return center - below, center + above

    def _law(self) -> Any:
        from scipy.stats import norm

        return norm if self.distribution is None else self.distribution

    def _precision(self, point: DensityArguments) -> float:
        return max(super()._precision(point), precision_of(self._law().logpdf(np.zeros(1))))

    def _threshold_distance(self, offset: Array, side: int) -> Array:
        """The standardised distance from the center to one threshold, by bisection of its log."""
        law = self._law()
        log_tail = law.logsf if side > 0 else law.logcdf
        distinct, places = np.unique(offset, return_inverse=True)
        low, high = (
            np.full(distinct.shape, -_MAX_LOG_DISTANCE),
            np.full(distinct.shape, _MAX_LOG_DISTANCE),
        )
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            point = distinct + side * np.exp(middle)
            with np.errstate(all="ignore"):
                is_too_near = law.logpdf(point) - log_tail(point) + middle < math.log(self.c - 1)
            low, high = np.where(is_too_near, middle, low), np.where(is_too_near, high, middle)
        # A tail that is heavy enough already is never replaced.
        return np.where(high < _MAX_LOG_DISTANCE, np.exp(high), np.inf)[places].reshape(
            offset.shape
        )

    def _log(self, y: Array, mean: Array, cov: Array, center: Array) -> Array:
        if cov.shape[-1] != 1 or cov.min() <= 0:
            raise InputError("PiecewiseOptimal needs scalar observations with a positive variance")
        sd = np.sqrt(cov[..., 0, 0])
        offset, gap = (center - mean)[..., 0] / sd, (y - center)[..., 0] / sd
        if self.distribution is None and (offset**2 > 4 * self.c).any():
            warn("a mean is so far from the center that Proposition 6 does not apply to it")
        if overrides(self, PiecewiseOptimal, "thresholds"):
            each = np.vectorize(self.thresholds, otypes=[float, float])
            ends = each(mean[..., 0], cov[..., 0, 0], center[..., 0])
            lower, upper = ((end - center[..., 0]) / sd for end in ends)
        else:
            lower, upper = (side * self._threshold_distance(offset, side) for side in (-1, 1))
        kept = np.clip(gap, lower, upper)
        # (3.22) and (3.23) give each power tail the mass it replaces, so (3.21) is 1.
        tail = np.where(kept == gap, 0.0, self.c * np.log(gap / kept))
        return self._law().logpdf(offset + kept) - np.log(sd) - tail
