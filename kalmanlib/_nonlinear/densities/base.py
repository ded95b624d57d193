"""What all observation densities share: their interface, in log space, and its arguments.

A model gives the `mean` and `cov` of an observation for each state; a density turns them into a
weight. Robust densities also use the `center`, the paper's mu_t: the mean of the observation
given the past. Their log falls no faster than -c log |y - center|, so no outlier can dominate.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, as_count, as_covariance, as_finite, as_floats
from kalmanlib._statespace.differences import DOUBLE_EPSILON
from kalmanlib._statespace.interface import overrides

# One covariance matrix of this size takes 800 MB.
_MAX_DIM = 10**4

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
