"""A fit's noises as the whole series reveals them, and its auxiliary residuals."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._input.labels import numbered_frame
from kalmanlib._linear.model import LinearModel
from kalmanlib._linear.smoothing.disturbances import Columns, DisturbanceSmoother
from kalmanlib._statespace.matrices import deviations

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Disturbances:
    """The smoothed disturbances of a `Fit`, from its Gaussian model; in logarithms with `log`.

    A state's disturbance in a row is the one that leads into that row.
    """

    obs_mean: Array
    """(T, m): the observation noise, given the whole series."""
    obs_cov: Array
    """(T, m, m): its covariance, given the whole series."""
    obs_auxiliary: Array
    """(T, m): `obs_mean` over its own standard deviation, or NaN. It is large at an outlier."""
    state_mean: Array
    """(T, n): the state noise, given the whole series."""
    state_cov: Array
    """(T, n, n): its covariance, given the whole series."""
    state_auxiliary: Array
    """(T, n): `state_mean` over its own standard deviation, or NaN. It is large at a break."""
    _index: Any = field(default=None)

    def __repr__(self) -> str:
        (length, m), n = self.obs_mean.shape, self.state_mean.shape[1]
        return f"<Disturbances: {length} rows, obs_dim {m}, state_dim {n}>"

    def to_frame(self) -> "pd.DataFrame":
        """A table of ``obs_k``, ``state_i``, ``obs_auxiliary_k`` and ``state_auxiliary_i``.

        Returns
        -------
        pandas.DataFrame
            One row for each time.
        """
        blocks = {
            "obs": self.obs_mean,
            "state": self.state_mean,
            "obs_auxiliary": self.obs_auxiliary,
            "state_auxiliary": self.state_auxiliary,
        }
        return numbered_frame(blocks, self._index)


def smoothed_disturbances(model: LinearModel, y: Array, index: Any) -> Disturbances:
    """R u and Q r, with covariances R - R D R and Q - Q N Q (Durbin and Koopman, 4.5 and 7.5)."""
    smoother = DisturbanceSmoother(model, y)
    system = model._system.window(0, len(y))

    def moments(scores: Columns, noise_cov: Array) -> tuple[Array, Array, Array]:
        mean, explained_cov = smoother.at_estimates(scores)
        sd = deviations(explained_cov)
        return mean, noise_cov - explained_cov, mean / np.where(sd > 0, sd, np.nan)

    return Disturbances(
        *moments(smoother.observation_scores(system.obs_cov), system.obs_cov),
        *moments(smoother.state_scores(system.state_cov), system.state_cov),
        index,
    )
