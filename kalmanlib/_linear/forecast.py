"""Predictions beyond the last observation."""

from dataclasses import dataclass, field
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from kalmanlib._checks import Array, as_count, as_number
from kalmanlib._frames import numbered_frame
from kalmanlib._linear import engine, runner
from kalmanlib._linear.covariances import Classical
from kalmanlib._linear.model import LinearModel
from kalmanlib._matrices import deviations, transposed

if TYPE_CHECKING:
    import pandas as pd

_MAX_NUMBERS = 10**9


@dataclass(frozen=True, eq=False)
class Forecast:
    """Predicted states and observations for the next steps, assuming no outliers."""

    mean: Array
    """(steps, n): the state."""
    cov: Array
    """(steps, n, n)."""
    obs_mean: Array
    """(steps, m): the observation."""
    obs_cov: Array
    """(steps, m, m), including the observation noise."""

    _past: Any = field(default=None, repr=False)

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """A table of ``state_i``, ``sd_i``, ``forecast_k``, ``lower_k`` and ``upper_k``.

        Its index continues that of the series.
        """
        import pandas as pd

        from kalmanlib._calendar import extend_index

        lower, upper = self.interval(level)
        past = (
            pd.RangeIndex(1, self._past + 1, name="t")
            if isinstance(self._past, int)
            else self._past
        )
        blocks = {"state": self.mean, "sd": deviations(self.cov), "forecast": self.obs_mean}
        index = extend_index(past, self.mean.shape[-2])
        return numbered_frame(blocks | {"lower": lower, "upper": upper}, index)

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Lower and upper normal prediction limits for the observations."""
        quantile = NormalDist().inv_cdf((1 + as_number("level", level, above=0, below=1)) / 2)
        margin = quantile * deviations(self.obs_cov)
        return self.obs_mean - margin, self.obs_mean + margin


def signal(model: LinearModel, start: int, mean: Array, cov: Array) -> tuple[Array, Array]:
    """States from time start + 1 on, mapped to the observations without their noise."""
    system = model._system.window(start, start + mean.shape[-2])
    matrices = system.observation
    centre = (matrices @ mean[..., None])[..., 0] + system.obs_offset
    return centre, matrices @ cov @ transposed(matrices)


def forecast_from(
    model: LinearModel, states: Array, steps: int, *, batch: bool, index: Any = None
) -> Forecast:
    """Run the recursion on from the engine's `states` with nothing observed."""
    size = len(states) * (model.state_dim + model.obs_dim) ** 2
    steps = as_count("steps", steps, at_most=_MAX_NUMBERS // size)
    start = int(states[0, engine.TIME])
    model._require_steps("the forecast", start + steps)
    states = states.copy()
    gaps = np.full((len(states), steps, model.obs_dim), np.nan)
    record = runner.advance(Classical(), model, gaps, states, "covariances")
    runner.report(states, rejections=False, doubts=False)
    mean, cov = (record.mean, record.cov) if batch else (record.mean[0], record.cov[0])
    obs_mean, signal_cov = signal(model, start, mean, cov)
    noise = model._system.window(start, start + steps).obs_cov
    return Forecast(mean, cov, obs_mean, signal_cov + noise, start if index is None else index)
