"""Particle, grid and finite-state filtering, one observation at a time."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._input.checks import Array, as_row, require_stream_format
from kalmanlib._linear.forecast import Forecast
from kalmanlib._nonlinear.filters.onward import forecast_from, resume
from kalmanlib._nonlinear.filters.runs import Run
from kalmanlib._nonlinear.models.gaussian import as_model, public_model
from kalmanlib._nonlinear.models.general import Model
from kalmanlib._statespace.interface import Online

_CHECKPOINT_FORMAT = 2


class BayesEstimate(NamedTuple):
    """The filter at one time."""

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

    def __init__(self, run: Run, model: Model) -> None:
        self._run, self._model = run, model
        states, weights = run.distribution()
        mean = weights @ states
        self._now = BayesEstimate(mean, (states - mean).T * weights @ (states - mean), None, 0.0)

    mean = property(lambda self: self._now.mean.copy(), doc="(n,): the filtered state.")
    cov = property(lambda self: self._now.cov.copy(), doc="(n, n): its covariance.")
    ess = property(lambda self: self._now.ess, doc="The last effective sample size, or None.")
    loglik = property(lambda self: self._now.loglik, doc="Of all observations so far.")

    @property
    def time(self) -> int:
        """The number of updates so far."""
        return self._run.t

    @property
    def states(self) -> Array:
        """(N, n): the particles, the grid, or all states of a finite model."""
        return self._run.distribution()[0]

    @property
    def probabilities(self) -> Array:
        """(N,): the filtered probability of each of `states`."""
        return self._run.distribution()[1]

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
        steps = self._run.advance(row.reshape(1, -1), details=True)
        ess = steps["ess"].item() if "ess" in steps else None
        loglik = self.loglik + steps["loglik_terms"].item()
        self._now = BayesEstimate(steps["mean"][0], steps["cov"][0], ess, loglik)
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
        return forecast_from(self._model, self._run.forecast_origin(), steps)

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format": _CHECKPOINT_FORMAT,
            "model": public_model(self._model),
            "density": self._run.density,
            **{name: getattr(self, name) for name in BayesEstimate._fields},
        } | self._run.saved()

    def __setstate__(self, saved: dict[str, Any]) -> None:
        require_stream_format(saved.get("format"), _CHECKPOINT_FORMAT)
        self._model = as_model(saved["model"])
        self._run = resume(self._model, saved["density"], saved)
        moments = np.array(saved["mean"]), np.array(saved["cov"])
        self._now = BayesEstimate(*moments, saved["ess"], saved["loglik"])
