"""Go on from a filtering distribution: one observation at a time, or with none, to forecast."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._errors import warn
from kalmanlib._input.checks import Array, as_count, as_row, require_stream_format
from kalmanlib._linear.forecast import Forecast
from kalmanlib._nonlinear.densities.base import Density
from kalmanlib._nonlinear.densities.standard import Gaussian
from kalmanlib._nonlinear.filters.bootstrap import ParticleRecursion
from kalmanlib._nonlinear.filters.finite_state import FiniteStateRecursion
from kalmanlib._nonlinear.filters.grid import AdaptiveGridRecursion
from kalmanlib._nonlinear.filters.recursion import BayesRecursion
from kalmanlib._nonlinear.models.gaussian import as_model, public_model
from kalmanlib._nonlinear.models.general import Model
from kalmanlib._statespace.interface import Online, overrides

_CHECKPOINT_FORMAT = 2
_RECURSIONS: dict[str, type[BayesRecursion]] = {
    kind.method: kind for kind in (ParticleRecursion, FiniteStateRecursion, AdaptiveGridRecursion)
}
# Each step of a forecast is a step of the filter, so this many take minutes.
_MAX_FORECAST_STEPS = 10**6


class BayesEstimate(NamedTuple):
    """The filtered moments of the state at one time."""

    mean: Array
    cov: Array
    ess: float | None
    """The effective sample size (4.16); None without particles."""
    loglik: float
    """Of all observations so far."""


class BayesStream(Online):
    """A running filter, made by `online`. Its memory is constant; it can be pickled and resumed.

    A copy is independent, and goes on with the same random numbers. Neither a copy nor a pickle
    keeps the filter's `threads`: they use the default of the process that resumes them.
    """

    def __init__(self, recursion: BayesRecursion, model: Model) -> None:
        self._recursion = recursion
        self._model = model
        states, weights = recursion.distribution()
        mean = weights @ states
        cov = (states - mean).T * weights @ (states - mean)
        self._estimate = BayesEstimate(mean, cov, ess=None, loglik=0.0)

    mean = property(lambda self: self._estimate.mean.copy(), doc="(n,): the filtered state.")
    cov = property(lambda self: self._estimate.cov.copy(), doc="(n, n): its covariance.")
    ess = property(lambda self: self._estimate.ess, doc="The last effective sample size, or None.")
    loglik = property(lambda self: self._estimate.loglik, doc="Of all observations so far.")

    @property
    def time(self) -> int:
        """The number of updates so far."""
        return self._recursion.t

    @property
    def states(self) -> Array:
        """(N, n): the particles, the grid, or all states of a finite model."""
        states, _ = self._recursion.distribution()
        return states

    @property
    def probabilities(self) -> Array:
        """(N,): the filtered probability of each of `states`."""
        _, probabilities = self._recursion.distribution()
        return probabilities

    def update(self, y: ArrayLike) -> BayesEstimate:
        """Take the next observation.

        After an error the stream still holds the previous time's distribution.

        Parameters
        ----------
        y : (p,) or scalar
            NaN is missing.

        Returns
        -------
        named tuple
            The `mean`, `cov`, `ess` and `loglik` after it.
        """
        row = as_row("y", y, self._model.obs_dim)
        self._require_finite(row, self.time)
        self._model._require_steps("the update", self.time + 1)
        outputs = self._recursion.advance(row.reshape(1, -1), details=True)
        ess = outputs["ess"].item() if "ess" in outputs else None
        loglik = self.loglik + outputs["loglik_terms"].item()
        self._estimate = BayesEstimate(outputs["mean"][0], outputs["cov"][0], ess, loglik)
        self._recursion.warn_of_degeneracy()
        return BayesEstimate(self.mean, self.cov, ess, loglik)

    def forecast(self, steps: int) -> Forecast:
        """Predict the next `steps` states and observations. The stream stays as it is.

        Parameters
        ----------
        steps : int
            The number of times to predict.

        Returns
        -------
        Forecast
            The means and covariances of the states and of the observations.
        """
        return forecast_from(self._model, self._recursion.forecast_origin(), steps)

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format": _CHECKPOINT_FORMAT,
            "model": public_model(self._model),
            "density": self._recursion.density,
            **{name: getattr(self, name) for name in BayesEstimate._fields},
        } | self._recursion.saved()

    def __setstate__(self, saved: dict[str, Any]) -> None:
        require_stream_format(saved.get("format"), _CHECKPOINT_FORMAT)
        self._model = as_model(saved["model"])
        self._recursion = _resume(self._model, saved["density"], saved)
        moments = np.array(saved["mean"]), np.array(saved["cov"])
        self._estimate = BayesEstimate(*moments, saved["ess"], saved["loglik"])


def warn_if_filter_is_overridden(method: object, base: type) -> None:
    """A stream cannot call a subclass's `filter`, which takes a whole series, so say that."""
    if overrides(method, base, "filter") and not overrides(method, base, "online"):
        warn(
            f"{type(method).__name__} overrides filter, which a stream cannot use: this one runs "
            f"{base.__name__}'s own recursion. Override online too"
        )


def forecast_from(model: Model, origin: dict[str, Any], steps: int, index: Any = None) -> Forecast:
    """Predict `steps` times from a `forecast_origin`; `index` is that of the filtered series."""
    steps = as_count("steps", steps, at_most=_MAX_FORECAST_STEPS)
    model._require_steps("the forecast", origin["time"] + steps)
    recursion = _resume(model, Gaussian(), origin)
    missing = np.full((1, model.obs_dim), np.nan)
    moments = []
    for _ in range(steps):
        state = recursion.advance(missing, details=True)
        moments.append((state["mean"][0], state["cov"][0], *recursion.observation_moments()))
    mean, cov, obs_mean, obs_cov = map(np.array, zip(*moments, strict=True))
    return Forecast(mean, cov, obs_mean, obs_cov, origin["time"] if index is None else index)


def _resume(model: Model, density: Density, saved: dict[str, Any]) -> BayesRecursion:
    """The recursion that wrote the checkpoint `saved`."""
    return _RECURSIONS[saved["method"]].resumed(model, density, saved)
