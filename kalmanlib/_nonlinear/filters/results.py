"""What the particle, finite-state and grid filters return."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._input.labels import numbered_frame
from kalmanlib._linear.forecast import Forecast
from kalmanlib._nonlinear.filters.streams import forecast_from
from kalmanlib._nonlinear.models.gaussian import as_model
from kalmanlib._runtime.vector_math import resumed_generator
from kalmanlib._statespace.interface import Result, pickled
from kalmanlib._statespace.matrices import deviations

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class ReplayedGenerator(np.random.Generator):
    """The private generator of an earlier run, at its start. `filter` draws from it directly."""


@dataclass(frozen=True, eq=False, repr=False)
class _Moments(Result):
    """The state's mean and covariance at each time, and the log-likelihood."""

    mean: Array
    """(T, n): the mean of the state for t = 1..T, given y up to t; from `smooth`, all of y."""
    cov: Array
    """(T, n, n): its covariance."""
    loglik_terms: Array
    """(T,): the log density of each observation given the past; 0 at a gap."""
    index: Any
    """The index of a pandas input, or None."""
    model: Any = field(default=None, kw_only=True)
    """The model that was filtered. A pickled result leaves out one that cannot be pickled."""
    _y: Any = field(default=None, kw_only=True)
    _names: list[str] | None = field(default=None, kw_only=True)
    _rule: Any = field(default=None, kw_only=True)
    _origin: Any = field(default=None, kw_only=True)

    @property
    def loglik(self) -> float:
        """The log-likelihood. With `RobustGaussian` it is (3.17), which is not normalised."""
        return float(self.loglik_terms.sum())

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: mean of shape {self.mean.shape}, loglik {self.loglik:.6g}>"

    def to_frame(self) -> "pd.DataFrame":
        """A table of ``state_1..n``, ``sd_1..n`` and ``loglik``, with the input's index or t.

        Returns
        -------
        pandas.DataFrame
            One row for each time.
        """
        blocks = {"state": self.mean, "sd": deviations(self.cov)}
        return numbered_frame(blocks, self.index, loglik=self.loglik_terms)

    def forecast(self, steps: int) -> Forecast:
        """Predict the `steps` times after T, with the model's own Gaussian observation noise.

        The moments are those of the whole predictive distribution; `Forecast.interval` takes it
        to be normal. A particle filter simulates them, with at most 100,000 of its particles.

        Parameters
        ----------
        steps : int
            The number of times to predict.

        Returns
        -------
        Forecast
            The means and covariances of the states and of the observations.
        """
        return forecast_from(as_model(self._model()), self._origin, steps, self.index)

    def _plot(self, path: Any, title: str | None, ahead: Forecast | None) -> "Figure":
        from kalmanlib._nonlinear.filters.plots import plot_moments

        return plot_moments(self, path, title, ahead)

    def __getstate__(self) -> dict[str, Any]:
        # A result must be able to leave a worker process even if its model is made of lambdas.
        saved = super().__getstate__()
        return saved if pickled(self.model) else saved | {"model": None}


@dataclass(frozen=True, eq=False, repr=False)
class ParticleResult(_Moments):
    """The particles' weighted moments, taken before they are resampled."""

    ess: Array
    """(T,): the effective sample size (4.16)."""
    _seed: Any = field(default=None, kw_only=True)

    def _again(self, model: Any, rows: Array) -> "ParticleResult":
        rng = ReplayedGenerator(resumed_generator(self._seed).bit_generator)
        return self._method().filter(model, rows, rng=rng)

    def to_frame(self) -> "pd.DataFrame":
        """A table of ``state_1..n``, ``sd_1..n``, ``loglik`` and ``ess``.

        Returns
        -------
        pandas.DataFrame
            One row for each time.
        """
        return super().to_frame().assign(ess=self.ess)


@dataclass(frozen=True, eq=False, repr=False)
class FiniteStateResult(_Moments):
    """The filtered or smoothed distribution on d states or grid points."""

    probabilities: Array
    """(T, d): the probability of each state at each time."""
    log_probabilities: Array
    """(T, d): still finite where an outlier makes a probability underflow to 0."""
    states: Array
    """(d, n): the states, or the grid."""
    filtered: "FiniteStateResult | None" = field(default=None, kw_only=True)
    """From `smooth`: the forward pass, whose `loglik` this result shares. Otherwise None."""
