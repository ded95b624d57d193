"""The Bayes recursion that all these filters share, and the loop that takes it through a series.

`filter`, `loglik`, streams and forecasts all advance the same kind of object.
"""

from typing import Any, ClassVar, NoReturn, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, as_observations
from kalmanlib._nonlinear.densities.base import Density
from kalmanlib._nonlinear.models.gaussian import StochasticVolatility, as_model, public_model
from kalmanlib._nonlinear.models.general import Model
from kalmanlib._output.progress import progress_bar
from kalmanlib._statespace.interface import kept_labels

# Arrays whose first axis is time, under the names of a result's fields.
Outputs: TypeAlias = dict[str, Any]


class BayesRecursion:
    """The filtering distribution p(x[t] | y[1..t]), with the means to advance it in time."""

    method: ClassVar[str]
    """The name of the subclass in a saved stream."""
    density: Density
    t: int = 0
    batch_size: int
    """How many observations to give `advance` at once: few enough for Ctrl-C and for memory."""

    def advance(self, y: Array, details: bool) -> Outputs:
        """Predict and update for each row of `y`. Without `details`, `loglik_terms` is enough."""
        raise NotImplementedError

    def distribution(self) -> tuple[Array, Array]:
        """Copies of the states (N, n) and their filtered probabilities (N,)."""
        raise NotImplementedError

    def observation_moments(self) -> tuple[Array, Array]:
        """The mean (p,) and covariance (p, p) of an observation of the present state."""
        raise NotImplementedError

    def warn_of_degeneracy(self) -> None:
        """Warn if particles have degenerated. Call it whenever results reach the user."""

    def forecast_origin(self) -> dict[str, Any]:
        """A checkpoint from which to forecast, small enough for every result to keep."""
        return self.saved()

    def saved(self) -> dict[str, Any]:
        """A checkpoint for `resumed`, of numbers, strings and arrays. This is a file format."""
        return {"method": self.method, "time": self.t}

    @classmethod
    def resumed(cls, model: Model, density: Density, saved: dict[str, Any]) -> Self:
        """The recursion at a checkpoint. It copies the arrays, which may be read-only."""
        raise NotImplementedError


def log_weights(density: Density, y: Array, mean: Array, cov: Array, center: Array) -> Array:
    """The log density of y's observed components in each state; 0 if there are none."""
    if np.isnan(y).all():
        return np.zeros(1)
    return density._evaluate(*observed(y, mean, cov, center))


def volatility_form(model: Model, density: Density) -> tuple[int, float, float] | None:
    """The density's arguments for `volatility_log_density`, if that kernel applies."""
    applies = isinstance(model, StochasticVolatility) and density._is_built_in
    return density._volatility_form() if applies else None


def observed(y: Array, mean: Array, cov: Array, center: Array) -> tuple[Array, Array, Array, Array]:
    """An observation, its moments in each state and its center, without missing components."""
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


def as_model_and_series(model: object, y: ArrayLike) -> tuple[Model, Array]:
    """Check a model and its observations together."""
    model = as_model(model)
    rows = as_observations("y", y, model.obs_dim)
    model._require_steps("y", len(rows))
    return model, rows


def collect(recursion: BayesRecursion, y: Array, names: tuple[str, ...], progress: bool) -> Outputs:
    """Filter the whole series `y`, and keep the outputs with these `names`."""
    kept: Outputs = {}
    details = names != ("loglik_terms",)
    with progress_bar(len(y), "step", progress) as count:
        while (start := recursion.t) < len(y):
            outputs = recursion.advance(y[start : start + recursion.batch_size], details)
            for name in names:
                if start == 0:
                    kept[name] = np.empty((len(y), *outputs[name].shape[1:]))
                kept[name][start : recursion.t] = outputs[name]
            count(recursion.t - start)
    recursion.warn_of_degeneracy()
    return kept


def total_loglik(recursion: BayesRecursion, y: Array, progress: bool) -> float:
    """The log-likelihood of the series `y`, by the prediction error decomposition."""
    return float(collect(recursion, y, ("loglik_terms",), progress)["loglik_terms"].sum())


def result_fields(
    method: Any, recursion: BayesRecursion, model: Model, y: Any, rows: Array
) -> dict[str, Any]:
    """The fields that a result needs to plot, forecast and extend; `rows` is `y` as an array."""
    return {
        "model": public_model(model),
        **kept_labels(y),
        "_rule": method,
        "_y": rows.copy(),
        "_origin": recursion.forecast_origin(),
    }
