"""Particle, grid and finite-state filtering, one observation at a time."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._checks import Array, as_row, require_stream_format
from kalmanlib._errors import InputError
from kalmanlib._linear.forecast import Forecast
from kalmanlib._nonlinear.filters.onward import forecast_from, resume
from kalmanlib._nonlinear.filters.runs import Run
from kalmanlib._nonlinear.models.gaussian import as_model, public_model
from kalmanlib._nonlinear.models.general import Model

_CHECKPOINT_FORMAT = 2


class BayesEstimate(NamedTuple):
    """The filter at one time."""

    mean: Array
    cov: Array
    ess: float | None
    """The effective sample size (4.16); None without particles."""
    loglik: float
    """Of all observations so far."""


class BayesStream:
    """A running filter, made by `online`. Its memory is constant; it can be pickled and resumed.

    A copy is independent, and goes on with the same random numbers. Neither a copy nor a pickle
    keeps the filter's `threads`: they use the default of the process that resumes them.

    Attributes
    ----------
    mean, cov : (n,) and (n, n)
    ess : float or None
        The effective sample size of the last update.
    loglik : float
        Of all observations so far.
    """

    def __init__(self, run: Run, model: Model) -> None:
        self._run, self._model = run, model
        states, weights = run.distribution()
        self.mean = weights @ states
        self.cov = (states - self.mean).T * weights @ (states - self.mean)
        self.ess: float | None = None
        self.loglik = 0.0

    def __repr__(self) -> str:
        return f"<BayesStream at t = {self.time}: mean {self.mean}>"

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
        """Take the next observation, of shape (p,) or a scalar; NaN is missing.

        After an error the stream still holds the previous time's distribution.
        """
        row = as_row("y", y, self._model.obs_dim)
        if np.isinf(row).any():
            raise InputError(
                f"y is infinite in row {self.time} (counting from 0); use NaN for a missing value"
            )
        self._model._require_steps("the update", self.time + 1)
        steps = self._run.advance(row.reshape(1, -1), details=True)
        self.mean, self.cov = steps["mean"][0], steps["cov"][0]
        self.ess = steps["ess"].item() if "ess" in steps else None
        self.loglik += steps["loglik_terms"].item()
        return BayesEstimate(self.mean.copy(), self.cov.copy(), self.ess, self.loglik)

    def forecast(self, steps: int) -> Forecast:
        """Predict the next `steps` states and observations. The stream stays as it is."""
        return forecast_from(self._model, self._run.forecast_origin(), steps)

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format": _CHECKPOINT_FORMAT,
            "model": public_model(self._model),
            "density": self._run.density,
            "mean": self.mean.copy(),
            "cov": self.cov.copy(),
            "ess": self.ess,
            "loglik": self.loglik,
        } | self._run.saved()

    def __setstate__(self, saved: dict[str, Any]) -> None:
        require_stream_format(saved.get("format"), _CHECKPOINT_FORMAT)
        self._model = as_model(saved["model"])
        self._run = resume(self._model, saved["density"], saved)
        self.mean, self.cov = np.array(saved["mean"]), np.array(saved["cov"])
        self.ess, self.loglik = saved["ess"], saved["loglik"]
