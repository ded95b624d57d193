"""The Gaussian density and its robust variants (Calvet, Czellar and Ronchetti 2013, section 3)."""

import math
import sys
from dataclasses import dataclass
from functools import partial

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._input.checks import (
    Array,
    check_field,
)
from kalmanlib._linear.engine.measures import LOG_TWO_PI
from kalmanlib._nonlinear.blocks import COMPILED_FROM
from kalmanlib._nonlinear.densities import kernels
from kalmanlib._nonlinear.densities.base import Density, LogDensityWriter
from kalmanlib._nonlinear.densities.line_integral import robust_multivariate, robust_univariate
from kalmanlib._nonlinear.densities.tuning import tuning_constant
from kalmanlib._statespace.matrices import remembering

# A smaller share of a variance that the other variables leave unexplained is rounding error.
_SINGULAR_SHARE = 1e-14
# Dividing a residual by this keeps its square finite.
_OVERFLOW_SCALE = 1e200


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
