"""What outliers are drawn from: four distributions of our own, and any of SciPy's."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, as_covariance, as_finite, as_number, as_vector
from kalmanlib._statespace.matrices import covariance_root


@dataclass(frozen=True)
class Normal:
    """Normal outliers.

    Parameters
    ----------
    mean : scalar or vector
        Their mean.
    cov : scalar or matrix
        Their covariance. A scalar is that multiple of the identity.
    """

    mean: ArrayLike = 0.0
    cov: ArrayLike = 1.0

    def draw(self, rng: np.random.Generator, count: int, dim: int) -> Array:
        """Draw outliers.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of random numbers.
        count, dim : int
            The number of draws, and of components in each.

        Returns
        -------
        (count, dim)
            Independent draws.
        """
        root = covariance_root(as_covariance("cov", self.cov, dim))
        return as_vector("mean", self.mean, dim) + rng.standard_normal((count, dim)) @ root.T


@dataclass(frozen=True)
class PointMass:
    """Outliers of one fixed value.

    Parameters
    ----------
    at : scalar or vector
        That value.
    symmetric : bool
        Give each outlier a random sign.
    """

    at: ArrayLike
    symmetric: bool = False

    def draw(self, rng: np.random.Generator, count: int, dim: int) -> Array:
        """Draw outliers.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of random numbers.
        count, dim : int
            The number of draws, and of components in each.

        Returns
        -------
        (count, dim)
            Independent draws.
        """
        signs = rng.choice([-1.0, 1.0], count) if self.symmetric else np.ones(count)
        return np.outer(signs, as_vector("at", self.at, dim))


@dataclass(frozen=True)
class Cauchy:
    """Outliers with independent Cauchy components.

    Parameters
    ----------
    location, scale : scalar or vector
        Each component's median, and half the distance between its quartiles.
    """

    location: ArrayLike = 0.0
    scale: ArrayLike = 1.0

    def draw(self, rng: np.random.Generator, count: int, dim: int) -> Array:
        """Draw outliers.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of random numbers.
        count, dim : int
            The number of draws, and of components in each.

        Returns
        -------
        (count, dim)
            Independent draws.
        """
        scale = as_vector("scale", self.scale, dim)
        as_number("scale", scale.min(), at_least=0)
        return as_vector("location", self.location, dim) + scale * rng.standard_cauchy((count, dim))


@dataclass(frozen=True)
class Uniform:
    """Outliers uniform on the box from `low` to `high`.

    Parameters
    ----------
    low, high : scalar or vector
        Each component's limits.
    """

    low: ArrayLike
    high: ArrayLike

    def draw(self, rng: np.random.Generator, count: int, dim: int) -> Array:
        """Draw outliers.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of random numbers.
        count, dim : int
            The number of draws, and of components in each.

        Returns
        -------
        (count, dim)
            Independent draws.
        """
        low, high = as_vector("low", self.low, dim), as_vector("high", self.high, dim)
        if (high < low).any():
            raise InputError(f"high must be at least low, got {high} and {low}")
        return rng.uniform(low, high, (count, dim))


def is_distribution(value: object) -> bool:
    """Can `draw_from` use it? SciPy's frozen laws have `rvs`, and its newer ones `icdf`."""
    return any(hasattr(value, method) for method in ("draw", "rvs", "icdf"))


def draw_from(distribution: Any, rng: np.random.Generator, count: int, dim: int) -> Array:
    """Independent draws (count, dim). A univariate law of SciPy's draws each component anew."""
    if hasattr(distribution, "draw"):
        return distribution.draw(rng, count, dim)
    try:
        if hasattr(distribution, "icdf"):
            draws = distribution.sample((count, dim), rng=rng)
        elif hasattr(distribution, "ppf"):  # Only a univariate law has quantiles.
            draws = distribution.rvs(size=(count, dim), random_state=rng)
        else:
            draws = distribution.rvs(size=count, random_state=rng)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"distribution must be a frozen SciPy law, such as scipy.stats.t(3), that can draw "
            f"{dim} component(s): {error}"
        ) from None
    draws = as_finite("a draw from distribution", draws)
    if draws.size != count * dim:
        raise InputError(
            f"distribution must draw {dim} component(s), but draws {draws.size // count}; "
            "components= says which ones are contaminated"
        )
    return draws.reshape(count, dim)
