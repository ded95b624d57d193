"""Observation densities, in log space (Calvet, Czellar and Ronchetti 2013, section 3).

A model gives the `mean` and `cov` of an observation for each state; a density turns them into a
weight. Robust densities also use the `center`, the paper's mu_t: the mean of the observation
given the past. Their log falls no faster than -c log |y - center|, so no outlier can dominate.
"""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._errors import InputError
from kalmanlib._input.checks import (
    Array,
    as_count,
    as_covariance,
    as_finite,
    as_floats,
    check_field,
)
from kalmanlib._linear.engine.measures import LOG_TWO_PI
from kalmanlib._nonlinear.blocks import COMPILED_FROM
from kalmanlib._nonlinear.densities import kernels
from kalmanlib._nonlinear.densities.line_integral import robust_multivariate, robust_univariate
from kalmanlib._nonlinear.densities.tuning import tuning_constant
from kalmanlib._statespace.differences import DOUBLE_EPSILON
from kalmanlib._statespace.interface import overrides
from kalmanlib._statespace.matrices import remembering

# One covariance matrix of this size takes 800 MB.
_MAX_DIM = 10**4
# A smaller share of a variance that the other variables leave unexplained is rounding error.
_SINGULAR_SHARE = 1e-14
# Dividing a residual by this keeps its square finite.
_OVERFLOW_SCALE = 1e200

# Called as write(start, out), it fills `out` with the log densities of particles `start` on.
LogDensityWriter = Callable[[int, Array], None]


class Density:
    """The density f(y | state) by which a filter weights the states.

    A subclass may override `logpdf`. The filters and diagnostics then call that, with keywords for
    `mean`, `cov` and `center`, and use no closed form or compiled kernel in its place.
    """

    _formula_uses_center: ClassVar[bool] = True

    def logpdf(
        self,
        y: ArrayLike,
        mean: ArrayLike = 0.0,
        cov: ArrayLike = 1.0,
        center: ArrayLike | None = None,
        *,
        dim: int | None = None,
    ) -> Any:
        """The log density at `y`. Arguments broadcast against each other.

        Parameters
        ----------
        y, mean : (...) or (..., p)
            The observation, and its mean given the state.
        cov : (...) or (..., p, p)
            With fewer than two axes it holds variances, and every entry of `y` is one scalar
            observation. Otherwise it holds matrices, and the last axis of `y` is one vector.
        center : like `mean`, optional
            The paper's mu_t; by default the mean.
        dim : int, optional
            Overrides that rule: 1 for arrays of variances with any number of axes; p for vectors
            with a scalar `cov`, which is then that multiple of the identity.

        Returns
        -------
        ndarray
            One value for each observation.
        """
        cov, vectors = as_covariances(cov, dim)
        given = {"y": y, "mean": mean, "center": mean if center is None else center}
        y, mean, center = (as_points(*item, cov.shape[-1], vectors) for item in given.items())
        try:
            shape = np.broadcast_shapes(*(a.shape[:-1] for a in (y, mean, center, cov[..., 0])))
        except ValueError:
            shapes = ", ".join(f"{name} {np.shape(value)}" for name, value in given.items())
            raise InputError(
                f"shapes must broadcast, got {shapes} and covariances for {cov.shape[:-2]}"
            ) from None
        values = np.broadcast_to(self._own_formula(y, mean, cov, center), shape)
        if np.isnan(values).any():
            raise InputError("the density cannot be evaluated: y, mean or center is too large")
        return values.copy()[()]

    def _evaluate(self, y: Array, mean: Array, cov: Array, center: Array) -> Array:
        """`logpdf` for checked arrays of shapes (..., p) and (..., p, p)."""
        if not overrides(self, Density, "logpdf"):
            return self._own_formula(y, mean, cov, center)
        shape, points = flatten_arguments(y, mean, cov, center)
        return checked_log_densities(self._call_logpdf(points), points).reshape(shape)

    def _call_logpdf(self, points: "DensityArguments") -> Any:
        """The unchecked result of a subclass's `logpdf`."""
        y, mean, cov, center = points.for_user()
        return self.logpdf(y, mean=mean, cov=cov, center=center)

    def _own_formula(self, y: Array, mean: Array, cov: Array, center: Array) -> Array:
        """The built-in log density, which an override reaches by ``super().logpdf``."""
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            return self._log(y, mean, cov, center)

    def _precision(self, point: "DensityArguments") -> float:
        """The relative rounding error of the log density, found by evaluating it at `point`."""
        return DOUBLE_EPSILON if self._is_built_in else precision_of(self._call_logpdf(point))

    @property
    def _is_built_in(self) -> bool:
        """Whether the built-in formula applies, and so the fast paths and what is known of it."""
        return not overrides(self, Density, "logpdf")

    @property
    def _uses_center(self) -> bool:
        return self._formula_uses_center or not self._is_built_in

    @property
    def _has_scale(self) -> bool:
        """Whether `cov` is known to be the scale of the density. A user's code may ignore it."""
        return self._is_built_in

    def _log(self, y: Array, mean: Array, cov: Array, center: Array) -> Array:
        """The formula of the log density, which each built-in density supplies."""
        raise NotImplementedError

    def _particle_log_density(
        self, y: Array, mean: Array, cov: Array, center: Array
    ) -> LogDensityWriter:
        """The log density of y for N particles; `mean` and `cov` have N rows, or one for all."""

        def fill(start: int, out: Array) -> None:
            rows = slice(start, start + len(out))
            means, covs = (part[rows] if len(part) > 1 else part for part in (mean, cov))
            out[:] = self._evaluate(y, means, covs, center)

        return fill

    def _volatility_form(self) -> tuple[int, float, float] | None:
        """The first arguments of `volatility_log_density`, if that kernel knows this density."""
        return None

    def _is_normalised(self) -> bool:
        return True


@dataclass(frozen=True)
class Gaussian(Density):
    """The normal density: the standard, non-robust filter."""

    _formula_uses_center = False

    def _log(self, y: Array, mean: Array, cov: Array, center: Array) -> Array:
        whitener, log_peak = _factorised(cov)
        return log_peak - _sum_of_squares(_triangular_product(whitener, y - mean)) / 2

    def _particle_log_density(
        self, y: Array, mean: Array, cov: Array, center: Array
    ) -> LogDensityWriter:
        if not self._is_built_in:
            return super()._particle_log_density(y, mean, cov, center)
        columns = np.require(mean.T, requirements=["C", "W"])
        if len(cov) == 1 and len(mean) >= COMPILED_FROM:
            whitener, log_peak = _factorised(cov)
            return partial(
                kernels.gaussian_shared_cov, y.copy(), columns, whitener[0], log_peak.item()
            )
        if len(cov) > 1 and _suits_scalar_kernels(mean, cov):
            return partial(kernels.gaussian_own_variances, y.item(), columns[0], cov.ravel())
        return super()._particle_log_density(y, mean, cov, center)

    def _volatility_form(self) -> tuple[int, float, float]:
        return kernels.GAUSSIAN, math.inf, -LOG_TWO_PI / 2


@dataclass(frozen=True)
class RobustGaussian(Density):
    """The robustified Gaussian of (3.8), (3.9) and Proposition 4. It is not normalised.

    It meets condition (2.3) for scalar observations, and for vectors if `cov` is spherical and
    the mean is the center. Otherwise the bound holds only along rays from the mean.

    Parameters
    ----------
    c : float, optional
        The bound in condition (2.3). Smaller is more robust; infinity gives the Gaussian.
    alpha : float, optional
        Instead of `c`: the efficiency cost to allow, as in `tuning_constant`. Then c follows
        the number of variables that are observed at each time. The cost is guaranteed only for a
        spherical `cov` with the mean at the center.

    Examples
    --------
    >>> RobustGaussian(c=2.8).logpdf([1, 100]).round(3).tolist()
    [-1.419, -13.772]
    """

    c: float | None = None
    alpha: float | None = None

    def __post_init__(self) -> None:
        if (self.c is None) == (self.alpha is None):
            raise InputError("give exactly one of c and alpha, for example alpha=0.01")
        if self.c is not None:
            check_field(self, "c", above=0, infinite=True)
        self._bound(1)

    def _is_normalised(self) -> bool:
        return math.isinf(self._bound())

    def _bound(self, dim: int = 1) -> float:
        """The c that applies to an observation of `dim` variables."""
        return tuning_constant(self.alpha, dim) if self.c is None else self.c  # type: ignore[arg-type]

    def _log(self, y: Array, mean: Array, cov: Array, center: Array) -> Array:
        dim = cov.shape[-1]
        c = self._bound(dim)
        if math.isinf(c):
            return Gaussian()._log(y, mean, cov, center)
        whitener, log_peak = _factorised(cov)
        shape = np.broadcast(y[..., 0], mean[..., 0], cov[..., 0, 0], center[..., 0]).shape
        log_ratio = np.empty(math.prod(shape))
        if dim == 1:
            parts = (y[..., 0], mean[..., 0], cov[..., 0, 0], center[..., 0])
            robust_univariate(c, *(_filled(p, shape).ravel() for p in parts), log_ratio)
        else:
            precision = np.swapaxes(whitener, -1, -2) @ whitener
            precision = _columns(precision.reshape(*cov.shape[:-2], -1), shape)
            y, mean, center = (_columns(part, shape) for part in (y, mean, center))
            robust_multivariate(c, y, mean, precision, center, log_ratio)
        return log_peak + log_ratio.reshape(shape)

    def _particle_log_density(
        self, y: Array, mean: Array, cov: Array, center: Array
    ) -> LogDensityWriter:
        if not self._is_built_in:
            return super()._particle_log_density(y, mean, cov, center)
        c = self._bound(len(y))
        if math.isinf(c):
            return Gaussian()._particle_log_density(y, mean, cov, center)
        if not _suits_scalar_kernels(mean, cov):
            return super()._particle_log_density(y, mean, cov, center)
        means, variances = (np.require(part.ravel(), requirements="W") for part in (mean, cov))
        return partial(kernels.robust_scalar, c, y.item(), means, variances, center.item())

    def _volatility_form(self) -> tuple[int, float, float]:
        if math.isinf(self._bound()):
            return Gaussian()._volatility_form()
        return kernels.ROBUST, self._bound(), -LOG_TWO_PI / 2


@dataclass(frozen=True)
class StudentT(Density):
    """The Student variant (3.13), with `df` degrees of freedom. It is normalised.

    Its scale matrix is (df + p) / df times `cov`, so that it curves like the Gaussian at the
    mean. It meets condition (2.3) with c = df + p if `cov` is spherical and the mean is the
    center, the case that the paper treats. Otherwise it stays centred on the mean.

    Parameters
    ----------
    df : float
        The degrees of freedom. The fewer, the heavier the tails.
    """

    df: float
    _formula_uses_center = False

    def __post_init__(self) -> None:
        check_field(self, "df", above=0, at_most=1e6)

    def _log(self, y: Array, mean: Array, cov: Array, center: Array) -> Array:
        dim = cov.shape[-1]
        whitener, log_peak = _factorised(cov)
        residual = y - mean
        logs = np.log1p(_sum_of_squares(_triangular_product(whitener, residual)) / (self.df + dim))
        if not np.isfinite(logs).all():
            shrunk = _sum_of_squares(
                _triangular_product(whitener, residual * (1 / _OVERFLOW_SCALE))
            ) / (self.df + dim)
            logs = np.where(np.isfinite(logs), logs, np.log(shrunk) + 2 * math.log(_OVERFLOW_SCALE))
        return log_peak + self._log_peak_ratio(dim) - (self.df + dim) / 2 * logs

    def _log_peak_ratio(self, dim: int) -> float:
        """The log of this density at its mean, less that of the Gaussian."""
        half = (self.df + dim) / 2
        return math.lgamma(half) - math.lgamma(self.df / 2) - dim / 2 * math.log(half)

    def _volatility_form(self) -> tuple[int, float, float]:
        return kernels.STUDENT, self.df + 1, self._log_peak_ratio(1) - LOG_TWO_PI / 2


class DensityArguments(NamedTuple):
    """K points at which to evaluate a density: `cov` has shape (K, p, p), the others (K, p)."""

    y: Array
    mean: Array
    cov: Array
    center: Array

    def for_user(self) -> "DensityArguments":
        """As a user's function gets them: for scalar observations, each has shape (K,)."""
        if self.y.shape[1] > 1:
            return self
        return DensityArguments(*(part.reshape(len(part)) for part in self))


def flatten_arguments(
    y: Array, mean: Array, cov: Array, center: Array
) -> tuple[list[int], DensityArguments]:
    """The shape to which a density's arguments broadcast, and the arguments with it flattened."""
    *shape, dim = np.broadcast(y, mean, center, cov[..., 0]).shape
    y, mean, center = (
        np.broadcast_to(part, (*shape, dim)).reshape(-1, dim) for part in (y, mean, center)
    )
    cov = np.broadcast_to(cov, (*shape, dim, dim)).reshape(-1, dim, dim)
    return shape, DensityArguments(y, mean, cov, center)


def checked_log_densities(result: Any, points: DensityArguments) -> Array:
    """Check what a user's `logpdf` returned for these points."""
    values = as_floats("the result of logpdf", result)
    if values.shape != (len(points.y),):
        raise InputError(f"logpdf must return shape {(len(points.y),)}, got {values.shape}")
    if not (values < np.inf).all():
        where = np.argmin(values < np.inf)
        raise InputError(f"logpdf returned {values[where]} at y = {points.y[where]}")
    return values


def precision_of(result: Any) -> float:
    """The machine epsilon of the type that a user's function returned, at best that of a double."""
    dtype = np.asarray(result).dtype
    if dtype.kind != "f":
        return DOUBLE_EPSILON
    return max(float(np.finfo(dtype).eps), DOUBLE_EPSILON)


def as_density(value: object) -> Density:
    """Check a `density` argument; None is the Gaussian."""
    if value is None:
        return Gaussian()
    if not isinstance(value, Density):
        raise InputError(
            "density must be Gaussian(), RobustGaussian(...), StudentT(...), "
            f"PiecewiseOptimal(...) or CustomDensity(...), got {value!r}"
        )
    return value


def as_covariances(cov: ArrayLike, dim: int | None, name: str = "cov") -> tuple[Array, bool]:
    """Covariances of shape (..., p, p), and whether points have an axis for the variables."""
    array = as_finite(name, cov)
    dim = None if dim is None else as_count("dim", dim, at_most=_MAX_DIM)
    vectors = array.ndim >= 2 if dim is None else dim > 1
    if array.size == 0 or (not vectors and (array <= 0).any()):
        raise InputError(f"{name} must hold positive variances, got {array.min(initial=0)}")
    if not vectors:
        return array[..., None, None], False
    dim = dim or array.shape[-1]
    stack = array.reshape(-1, *array.shape[-2:]) if array.ndim > 2 else array
    return as_covariance(name, stack, dim, stacked=True).reshape(*array.shape[:-2], dim, dim), True


def as_points(name: str, value: ArrayLike, dim: int, vectors: bool) -> Array:
    """Points of shape (..., dim); a scalar fills a vector."""
    array = as_finite(name, value)
    if array.ndim == 0:
        return np.full(dim, array)
    if not vectors or (dim == 1 and array.shape[-1] != 1):
        return array[..., None]
    if array.shape[-1] != dim:
        raise InputError(f"{name} must have shape (..., {dim}) to match cov, got {array.shape}")
    return array


def _suits_scalar_kernels(mean: Array, cov: Array) -> bool:
    """Whether there are enough particles to compile for, with variances that `log` takes."""
    many = max(len(mean), len(cov)) >= COMPILED_FROM
    return many and cov.shape[-1] == 1 and cov.min() >= sys.float_info.min


def _factorised(cov: Array) -> tuple[Array, Array]:
    """The inverse Cholesky factor, and the log of the Gaussian density at its mean."""
    if cov.shape[-1] == 1 and cov.min() > 0:
        return 1 / np.sqrt(cov), -(LOG_TWO_PI + np.log(cov[..., 0, 0])) / 2
    return _by_cholesky(cov)


@remembering
def _by_cholesky(cov: Array) -> tuple[Array, Array]:
    """The inverse Cholesky factor and the log peak of matrices; refuses singular ones."""
    dim = cov.shape[-1]
    try:
        root = np.linalg.cholesky(cov)
        diagonal = np.diagonal(root, axis1=-2, axis2=-1)
        if (diagonal**2 > _SINGULAR_SHARE * np.diagonal(cov, axis1=-2, axis2=-1)).all():
            return np.linalg.inv(root), -dim * LOG_TWO_PI / 2 - np.log(diagonal).sum(axis=-1)
    except np.linalg.LinAlgError:
        pass
    raise InputError(
        "the observation's covariance (cov, obs_cov) must be positive definite: "
        "a singular one has no density"
    )


def _triangular_product(lower: Array, vectors: Array) -> list[Array]:
    """The components of lower @ vector, for a lower triangular matrix."""
    # Component by component: NumPy is slow along a short last axis.
    return [
        sum(
            (lower[..., i, j] * vectors[..., j] for j in range(i)),
            lower[..., i, i] * vectors[..., i],
        )
        for i in range(lower.shape[-1])
    ]


def _sum_of_squares(components: list[Array]) -> Array:
    return sum((part * part for part in components[1:]), components[0] * components[0])


def _filled(array: Array, shape: tuple[int, ...]) -> Array:
    """A fresh array, so that the kernels are compiled for one array type only."""
    out = np.empty(shape)
    out[...] = array
    return out


def _columns(array: Array, shape: tuple[int, ...]) -> Array:
    """Vectors as the columns of a fresh array: one for each entry of `shape`, or just one."""
    dim = array.shape[-1]
    if array.size == dim:
        return array.reshape(dim, 1).copy()
    out = np.empty((dim, *shape))
    for j in range(dim):
        out[j] = array[..., j]
    return out.reshape(dim, -1)
