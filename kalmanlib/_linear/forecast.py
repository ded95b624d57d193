"""Predictions beyond the last observation."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from kalmanlib._input.checks import Array, as_count, normal_quantile
from kalmanlib._input.labels import numbered_frame
from kalmanlib._linear.batches import joined_index
from kalmanlib._linear.engine import runner
from kalmanlib._linear.engine.diagnostics import report
from kalmanlib._linear.engine.diffuse import DiffuseCov, complete_covariances
from kalmanlib._linear.engine.state import States
from kalmanlib._linear.engine.tuning import Classical
from kalmanlib._linear.model import LinearModel
from kalmanlib._statespace.matrices import deviations, transposed

if TYPE_CHECKING:
    import pandas as pd

# A longer forecast would fill the memory.
_MAX_NUMBERS = 10**9


@dataclass(frozen=True, eq=False)
class Forecast:
    """Predicted states and observations for the next steps, assuming no outliers."""

    mean: Array
    """(steps, n): the state."""
    cov: Array
    """(steps, n, n): its covariance."""
    obs_mean: Array
    """(steps, m): the observation."""
    obs_cov: Array
    """(steps, m, m): its covariance, including the observation noise."""

    _past: Any = field(default=None, repr=False)

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """A table of ``state_i``, ``sd_i``, ``forecast_k``, ``lower_k`` and ``upper_k``.

        Its index continues that of the series.

        Parameters
        ----------
        level : float
            The probability between the limits.

        Returns
        -------
        pandas.DataFrame
            One row for each time.
        """
        import pandas as pd

        from kalmanlib._input.calendar import extend_index

        lower, upper = self.interval(level)
        blocks = {"state": self.mean, "sd": deviations(self.cov), "forecast": self.obs_mean}
        blocks |= {"lower": lower, "upper": upper}

        def future(past: Any) -> Any:
            index = pd.RangeIndex(1, past + 1, name="t") if isinstance(past, int) else past
            return extend_index(index, self.mean.shape[-2])

        if isinstance(self._past, list):
            return numbered_frame(blocks, None).set_axis(joined_index([*map(future, self._past)]))
        return numbered_frame(blocks, future(self._past))

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Lower and upper normal prediction limits for the observations.

        Parameters
        ----------
        level : float
            The probability between the limits.

        Returns
        -------
        lower, upper : ndarray
            In the shape of `obs_mean`.
        """
        quantile = normal_quantile(level)
        margin = quantile * deviations(self.obs_cov)
        return self.obs_mean - margin, self.obs_mean + margin


def signal(
    model: LinearModel, start: Any, mean: Array, cov: Array, parts: DiffuseCov | None = None
) -> tuple[Array, Array]:
    """States from time start + 1 on, mapped to the observations without their noise.

    A sum of states can be known while they are not, so infinite covariances need their `parts`.
    """
    system = model._system.window(start, start + mean.shape[-2])
    matrices = system.observation
    signal_mean = (matrices @ mean[..., None])[..., 0] + system.obs_offset
    with np.errstate(invalid="ignore"):
        signal_cov = matrices @ cov @ transposed(matrices)
    if parts is not None:
        phase = (..., slice(parts.cov.shape[-3]), slice(None), slice(None))
        signal_cov[phase] = parts.total(matrices[phase]).reshape(signal_cov[phase].shape)
    return signal_mean, signal_cov


def forecast_from(
    method: Any, model: Any, states: States, steps: int, index: Any = None, batch: bool = False
) -> Forecast:
    """Run on from `states` with nothing observed. A nonlinear model needs the `method`."""
    times = states.counters["time"]
    size = len(times) * (model.state_dim + model.obs_dim) ** 2
    steps = as_count("steps", steps, at_most=_MAX_NUMBERS // size)
    model._require_steps("the forecast", int(times.max()) + steps)
    gaps = np.full((len(times), steps, model.obs_dim), np.nan)
    states = states.copy()
    if isinstance(model, LinearModel):
        record = runner.advance(Classical(), model._system, gaps, states, "covariances")
        linear = model
    else:
        record, states, linear = method._predict_ahead(model, gaps, states)
    report(states.counters, rejections=False, status=False)
    _, parts = complete_covariances(record)
    mean, cov = (record.mean, record.cov) if batch else (record.mean[0], record.cov[0])
    end = times if np.ptp(times) else int(times[0])
    start = end if linear is model else 0  # A linearised model has rows for the forecast alone.
    obs_mean, signal_cov = signal(linear, start, mean, cov, parts)
    noise = linear._system.window(start, start + steps).obs_cov
    past = np.asarray(end).tolist() if index is None else index
    return Forecast(mean, cov, obs_mean, signal_cov + noise, past)
