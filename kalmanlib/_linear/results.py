"""What filters and smoothers return."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, set_fields
from kalmanlib._input.labels import numbered_frame
from kalmanlib._linear.batches import joined_index
from kalmanlib._linear.continuation import extended, require_same_past
from kalmanlib._linear.engine.diffuse import DiffuseCov, complete_covariances
from kalmanlib._linear.engine.record import Record
from kalmanlib._linear.engine.state import States
from kalmanlib._linear.forecast import Forecast, forecast_from, signal
from kalmanlib._linear.model import LinearModel
from kalmanlib._statespace.interface import UPGRADES, Result
from kalmanlib._statespace.matrices import deviations

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class EventProbabilities(NamedTuple):
    """The numbers with which the memory of `Switching` begins, in their order."""

    outlier: Any  # that the latest row had an outlier
    jump: Any  # that it was the first after a jump
    lagged_outlier: Any  # the same two for the row that is `lag` steps back
    lagged_jump: Any
    lag: Any
    sensors: Array  # (m,): that each reading of the latest row was an outlier

    @classmethod
    def size(cls, m: int) -> int:
        """How many numbers they take with m sensors."""
        return len(cls._fields) - 1 + m

    @classmethod
    def read(cls, memory: Array) -> "EventProbabilities":
        """Views of the last axis of `memory`, which holds nothing else."""
        scalars = cls.size(0)
        return cls._make([*np.moveaxis(memory[..., :scalars], -1, 0), memory[..., scalars:]])


@dataclass(frozen=True, eq=False, repr=False)
class _Estimates(Result):
    mean: Array
    """(T, n): the estimated state, for t = 1..T."""
    cov: Array
    """(T, n, n): its covariance; None with `means_only`."""
    weight: Array
    """(T,): the share of the classical correction that was kept; 1 at a gap.

    `RLSIO`, `RIC` and `Switching` define their own.
    """
    flagged: NDArray[np.bool_]
    """(T,): was the observation down-weighted?"""
    loglik: Any
    """The Gaussian log density of the innovations, at this rule's own predictions.

    For `Mixture` and `Switching` it is the log density of their mixture.
    """
    index: Any
    """The index of a pandas input, or None. For series of unequal lengths, a list of them."""
    model: LinearModel
    """The model that was filtered."""
    outlier_probability: Any = field(default=None, kw_only=True)
    """(T,), from `Switching`: the probability of an outlier in any sensor. Otherwise None."""
    jump_probability: Any = field(default=None, kw_only=True)
    """(T,), from `Switching`: the probability of a jump into this row. Otherwise None."""
    sensor_outlier_probability: Any = field(default=None, kw_only=True)
    """(T, m), from `Switching`: each sensor's probability of an outlier. Otherwise None."""
    _y: Array = field(kw_only=True)
    _names: list[str] | None = field(kw_only=True)
    _states: States = field(kw_only=True)
    # What `cov` consists of, for the times of a diffuse phase.
    _parts: DiffuseCov | None = field(default=None, kw_only=True)
    _rule: Any = field(default=None, kw_only=True)
    # With a nonlinear model: its filter, and the same result for the linearised model.
    _filter: Any = field(default=None, kw_only=True)
    _linearised: Any = field(default=None, kw_only=True)

    def __repr__(self) -> str:
        shape, flagged = self.mean.shape, np.count_nonzero(self.flagged)
        return f"<{type(self).__name__}: mean of shape {shape}, {flagged} flagged>"

    def __setstate__(self, saved: dict[str, Any]) -> None:
        set_fields(self, **UPGRADES["result"](saved))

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
            for k, name in enumerate(names):
                columns[f"outlier_probability_{name}"] = self.sensor_outlier_probability[..., k]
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
    _predicted_parts: DiffuseCov | None = field(default=None, kw_only=True)

    def _extended(self, model: Any, y: Any) -> "FilterResult":
        return extended(self, model, y)

    def _standardised_innovations(self) -> Array:
        """Each innovation in its own standard deviations; 0 at a gap, or if those are infinite."""
        model = (self._linearised or self).model
        _, cov = signal(model, 0, self.predicted_mean, self.predicted_cov, self._predicted_parts)
        cov = cov + model._system.window(0, len(self.mean)).obs_cov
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

    @cached_property
    def lag_one_cov(self) -> Array:
        """(T, n, n): Cov(x[t], x[t-1]) given the whole series, for t = 1..T.

        The rows of each matrix belong to x[t], and the first matrix involves time 0. The first use
        runs the backward pass again. A state whose variance is infinite has NaN.
        """
        return self._method()._lag_one_cov(self)


def filter_result(
    model: LinearModel,
    y: Array,
    record: Record,
    states: States,
    *,
    batch: bool = False,
    rule: Any = None,
) -> FilterResult:
    """Wrap the engine's output. Unless it is a `batch`, the axis of series is dropped."""
    predicted_parts, parts = complete_covariances(record)

    def shown(array: Array) -> Any:
        if not array.size:
            return None
        return array if batch else array[0]

    names = ("mean", "cov", "predicted_mean", "predicted_cov", "innovation", "weight", "flagged")
    arrays = {name: shown(getattr(record, name)) for name in names}
    if record.memory.size:
        probabilities = EventProbabilities.read(shown(record.memory))
        arrays["outlier_probability"] = probabilities.outlier
        arrays["jump_probability"] = probabilities.jump
        arrays["sensor_outlier_probability"] = probabilities.sensors
    loglik = states.counters["loglik"]
    # With means only there is no plot, and `extend` needs the old rows only in a diffuse phase.
    keeps_rows = record.cov.size or states.in_diffuse_phase
    return FilterResult(
        **arrays,
        loglik=loglik.copy() if batch else loglik.item(),
        index=None,
        model=model,
        _y=(y if keeps_rows else y[..., :0]).copy(),
        _rule=rule,
        _names=None,
        _states=states,
        _parts=parts,
        _predicted_parts=predicted_parts,
    )
