"""Contaminations for `simulate`: where outliers enter, and what they are drawn from."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, as_covariance, as_number, as_vector, check_field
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


@dataclass(frozen=True)
class Contamination:
    """Strikes each time independently with `probability`."""

    probability: float

    def __post_init__(self) -> None:
        check_field(self, "probability", at_least=0, at_most=1)

    def _strike(self, values: Array, rng: np.random.Generator) -> NDArray[np.bool_]:
        struck = rng.random(len(values)) < self.probability
        values[struck] = self._replacement(values[struck], rng)
        return struck

    def _replacement(self, values: Array, rng: np.random.Generator) -> Array:
        raise NotImplementedError


@dataclass(frozen=True)
class _DrawnContamination(Contamination):
    distribution: Normal | PointMass | Cauchy | Uniform

    def __post_init__(self) -> None:
        super().__post_init__()
        if not hasattr(self.distribution, "draw"):
            raise InputError(
                "distribution must be Normal, PointMass, Cauchy or Uniform, "
                f"got {self.distribution!r}"
            )

    def _replacement(self, values: Array, rng: np.random.Generator) -> Array:
        return self.distribution.draw(rng, *values.shape)


@dataclass(frozen=True)
class AdditiveOutliers(_DrawnContamination):
    """With `probability`, the observation noise is drawn from `distribution` instead.

    That is Ruckdeschel's (1) and Spangl's (2).

    Parameters
    ----------
    probability : float
        That a given time is contaminated, independently of the others.
    distribution : Normal, PointMass, Cauchy or Uniform
        What the outliers are drawn from.
    on_top : bool
        Add the draw to the ordinary noise, as in Calvet, Czellar and Ronchetti's (4.5).
    """

    on_top: bool = False

    def _replacement(self, values: Array, rng: np.random.Generator) -> Array:
        draws = super()._replacement(values, rng)
        return values + draws if self.on_top else draws


@dataclass(frozen=True)
class InnovationOutliers(_DrawnContamination):
    """With `probability`, the state noise is drawn from `distribution` instead.

    Parameters
    ----------
    probability : float
        That a given time is contaminated, independently of the others.
    distribution : Normal, PointMass, Cauchy or Uniform
        What the outliers are drawn from.
    """


@dataclass(frozen=True)
class SubstitutiveOutliers(_DrawnContamination):
    """With `probability`, the whole observation is a draw from `distribution`.

    Parameters
    ----------
    probability : float
        That a given time is contaminated, independently of the others.
    distribution : Normal, PointMass, Cauchy or Uniform
        What the outliers are drawn from.
    """


@dataclass(frozen=True)
class ScaledOutliers(Contamination):
    """With `probability`, the observation is multiplied by `factor` (Calvet et al., (4.2)).

    Parameters
    ----------
    probability : float
        That a given time is contaminated, independently of the others.
    factor : float
        What a contaminated observation is multiplied by.
    """

    factor: float

    def __post_init__(self) -> None:
        super().__post_init__()
        check_field(self, "factor")

    def _replacement(self, values: Array, rng: np.random.Generator) -> Array:
        return self.factor * values


Contaminations: TypeAlias = Contamination | Sequence[Contamination] | None
