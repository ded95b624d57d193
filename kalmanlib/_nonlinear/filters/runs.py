"""A filter in progress. Whole series, likelihoods and streams all advance the same object."""

from typing import Any, ClassVar, NoReturn, Self, TypeAlias

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array
from kalmanlib._nonlinear.densities.standard import Density
from kalmanlib._nonlinear.models.general import Model

# Arrays with a row per time, under the names that the results give them.
Steps: TypeAlias = dict[str, Any]


class Run:
    """The filtering distribution at time `t`."""

    method: ClassVar[str]
    """Its name in a saved stream."""
    density: Density
    t: int = 0
    stride: int
    """How many rows to take at once: few enough for Ctrl-C, progress and memory."""

    def advance(self, y: Array, details: bool) -> Steps:
        """Take in the rows of `y`. Without `details`, only the likelihood is needed."""
        raise NotImplementedError

    def distribution(self) -> tuple[Array, Array]:
        """Copies of the states (N, n) and their probabilities."""
        raise NotImplementedError

    def observation_moments(self) -> tuple[Array, Array]:
        """The mean (p,) and covariance (p, p) of an observation of the present state."""
        raise NotImplementedError

    def forecast_origin(self) -> dict[str, Any]:
        """Like `saved`, but small enough for every result to keep."""
        return self.saved()

    def saved(self) -> dict[str, Any]:
        """Copies of what `resumed` needs, as numbers, strings and arrays. This is a file format."""
        return {"method": self.method, "time": self.t}

    @classmethod
    def resumed(cls, model: Model, density: Density, saved: dict[str, Any]) -> Self:
        """A run that shares no memory with `saved`, whose arrays may be read-only."""
        raise NotImplementedError


def log_weights(density: Density, y: Array, mean: Array, cov: Array, center: Array) -> Array:
    """The log density of one row's observed components, for each row of `mean` and `cov`."""
    return np.zeros(1) if np.isnan(y).all() else density._evaluate(*observed(y, mean, cov, center))


def observed(y: Array, mean: Array, cov: Array, center: Array) -> tuple[Array, Array, Array, Array]:
    """The same arrays without the components that are missing from y."""
    seen = ~np.isnan(y)
    if seen.all():
        return y, mean, cov, center
    return y[seen], mean[:, seen], cov[:, seen][:, :, seen], center[seen]


def mixture_moments(weights: Array, mean: Array, cov: Array) -> tuple[Array, Array]:
    """The moments of a mixture. A single row of `mean` or `cov` serves every component."""
    center = mean[0] if len(mean) == 1 else weights @ mean
    within = cov[0] if len(cov) == 1 else np.tensordot(weights, cov, 1)
    scaled = (mean - center) * np.sqrt(weights)[:, None]
    return center, within + scaled.T @ scaled


def refuse_row(row: int, y: Array) -> NoReturn:
    """Report an observation to which no state gives a usable density."""
    raise InputError(
        f"y in row {row} (counting from 0) is {y}, whose density is zero or undefined in every "
        "state the filter holds; use a robust density, or NaN to skip it"
    )
