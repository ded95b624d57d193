"""What filters and smoothers return."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, set_fields
from kalmanlib._input.labels import numbered_frame
from kalmanlib._linear.batches import joined_index
from kalmanlib._linear.continuation import extended, require_same_past
from kalmanlib._linear.engine.record import Record
from kalmanlib._linear.engine.state import States, from_format_1
from kalmanlib._linear.forecast import Forecast, forecast_from, signal
from kalmanlib._linear.model import LinearModel
from kalmanlib._linear.unknown import Parts, complete
from kalmanlib._statespace.interface import Result
from kalmanlib._statespace.matrices import deviations

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class _Estimates(Result):
    mean: Array
    """(T, n): the estimated state, for t = 1..T."""
    cov: Array
    """(T, n, n): its covariance; None with `means_only`."""
    weight: Array
    """(T,): the share of the classical correction that was kept; 1 at a gap."""
    flagged: NDArray[np.bool_]
    """(T,): was the observation down-weighted?"""
    loglik: Any
    """The Gaussian log density of the innovations, at this rule's own predictions."""
    index: Any
    """The index of a pandas input, or None. For series of unequal lengths, a list of them."""
    model: LinearModel
    """The model that was filtered."""
    outlier_probability: Any = field(default=None, kw_only=True)
    """(T,), from `Switching`: that some sensor was wild in this row. Otherwise None."""
    jump_probability: Any = field(default=None, kw_only=True)
    """(T,), from `Switching`: that this is the first row after a jump. Otherwise None."""
    sensor_outlier_probability: Any = field(default=None, kw_only=True)
    """(T, m), from `Switching`: that this sensor's reading was wild; 0 at a gap. Otherwise None."""
    _y: Array = field(kw_only=True)
    _names: list[str] | None = field(kw_only=True)
    _states: States = field(kw_only=True)
    # What `cov` consists of, for the times at which a diffuse start is pending.
    _parts: Parts | None = field(default=None, kw_only=True)
    _rule: Any = field(default=None, kw_only=True)
    # With a nonlinear model: its filter, and the same result for the linearised model.
    _filter: Any = field(default=None, kw_only=True)
    _linearised: Any = field(default=None, kw_only=True)

    def __repr__(self) -> str:
        shape, flagged = self.mean.shape, np.count_nonzero(self.flagged)
        return f"<{type(self).__name__}: mean of shape {shape}, {flagged} flagged>"

    def __setstate__(self, saved: dict[str, Any]) -> None:
        set_fields(self, **saved)
        if isinstance(self._states, np.ndarray):
            set_fields(self, _states=from_format_1(self._states))

    def forecast(self, steps: int) -> Forecast:
        """Predict the `steps` times after T. A time-varying model must have rows for them.

        Parameters
        ----------
        steps : int
            The number of times to predict.

        Returns
        -------
        Forecast
            The means and covariances of the states and of the observations.
        """
        batch = self.mean.ndim == 3
        return forecast_from(self._filter, self.model, self._states, steps, self.index, batch)

    def to_frame(self) -> "pd.DataFrame":
        """A table of ``state_1..n``, ``sd_1..n``, ``weight`` and ``flagged``.

        It has the input's index, or t = 1..T; for many series, (series, t). `Switching` adds
        its two probabilities, and with several sensors ``outlier_probability_<name>`` for each.

        Returns
        -------
        pandas.DataFrame
            One row for each time.
        """
        blocks = {"state": self.mean} | ({} if self.cov is None else {"sd": deviations(self.cov)})
        columns = {"weight": self.weight, "flagged": self.flagged}
        if self.jump_probability is not None:
            columns["outlier_probability"] = self.outlier_probability
            columns["jump_probability"] = self.jump_probability
        if self.sensor_outlier_probability is not None and self.model.obs_dim > 1:
            names = self._names or range(1, self.model.obs_dim + 1)
            if len(set(names)) < len(names):
                names = range(1, len(names) + 1)
            each = np.moveaxis(self.sensor_outlier_probability, -1, 0)
            columns |= {
                f"outlier_probability_{name}": p for name, p in zip(names, each, strict=True)
            }
        lengths = self._states.counters["time"]
        if not np.ptp(lengths):
            return numbered_frame(blocks, self.index, **columns)
        written = np.arange(lengths.max()) < lengths[:, None]
        frame = numbered_frame(blocks, None, **columns)[written.ravel()]
        return frame if self.index is None else frame.set_axis(joined_index(self.index))

    def _require_same_past(self, model: Any) -> None:
        if self._filter is not None:
            return super()._require_same_past(model)
        return require_same_past(self.model, model, int(self._states.counters["time"].max()))

    def _signal(self) -> tuple[Array, Array]:
        """The mean and covariance of each observation without its noise."""
        linear = self._linearised or self
        return signal(linear.model, 0, linear.mean, linear.cov, linear._parts)

    def _plot(self, path: Any, title: str | None, ahead: Forecast | None) -> "Figure":
        from kalmanlib._linear.plots import plot_estimates

        if self.mean.ndim == 3 or self.cov is None:
            raise InputError("plot() needs the result for a single series, without means_only")
        return plot_estimates(self, path, title, ahead)


@dataclass(frozen=True, eq=False, repr=False)
class FilterResult(_Estimates):
    """The filtered states. From `filter_many`, every array and `loglik` has a leading axis."""

    predicted_mean: Array
    """(T, n): before seeing y[t]; None with `means_only`, like the next two."""
    predicted_cov: Array
    """(T, n, n): the covariance of that prediction."""
    innovation: Array
    """(T, m): y[t] minus its prediction; NaN where missing."""
    _predicted_parts: Parts | None = field(default=None, kw_only=True)

    def _extended(self, model: Any, y: Any) -> "FilterResult":
        return extended(self, model, y)

    def _surprises(self) -> Array:
        """Each innovation in its own standard deviations; 0 at a gap, or if those are infinite."""
        model = (self._linearised or self).model
        predicted = self.predicted_mean, self.predicted_cov, self._predicted_parts
        cov = signal(model, 0, *predicted)[1] + model._system.window(0, len(self.mean)).obs_cov
        variances = np.diagonal(cov, axis1=1, axis2=2)
        with np.errstate(all="ignore"):
            return np.nan_to_num(self.innovation / np.sqrt(variances))


@dataclass(frozen=True, eq=False, repr=False)
class SmoothResult(_Estimates):
    """The states given the whole series.

    `loglik` is the filter's, and so are `weight` and `flagged`, except from `Switching`.
    """

    filtered: FilterResult
    """The forward pass."""


def filter_result(
    model: LinearModel,
    y: Array,
    record: Record,
    states: States,
    *,
    batch: bool = False,
    rule: Any = None,
) -> FilterResult:
    """Wrap the engine's output."""
    predicted_parts, parts = complete(record)
    kept: dict[str, Any] = {
        name: None if not part.size else part if batch else part[0]
        for name, part in record._asdict().items()
        if name not in ("gain", "innovation_cov", "log_density", "start")
    }
    if (judged := kept.pop("memory")) is not None:
        kept |= {"outlier_probability": judged[..., 0], "jump_probability": judged[..., 1]}
        kept["sensor_outlier_probability"] = judged[..., 5:]
    loglik = states.counters["loglik"]
    return FilterResult(
        **kept,
        loglik=loglik.copy() if batch else loglik.item(),
        index=None,
        model=model,
        # With means only there is no plot, and just a pending start is filtered again.
        _y=(y if record.cov.size or states.pending else y[..., :0]).copy(),
        _rule=rule,
        _names=None,
        _states=states,
        _parts=parts,
        _predicted_parts=predicted_parts,
    )
