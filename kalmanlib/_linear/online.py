"""Filtering one observation at a time."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._input.checks import Array, as_row
from kalmanlib._input.labels import is_pandas
from kalmanlib._linear.covariances import Tuner
from kalmanlib._linear.engine.diagnostics import REJECTION_RUN, report
from kalmanlib._linear.engine.diffuse import DiffuseCov
from kalmanlib._linear.engine.state import (
    COUNTERS,
    States,
    System,
    pack,
    packed_counters,
    packed_mean,
    unpack,
)
from kalmanlib._linear.forecast import Forecast, forecast_from
from kalmanlib._linear.lockout import LockoutMonitor
from kalmanlib._linear.model import LinearModel
from kalmanlib._linear.results import EventProbabilities
from kalmanlib._linear.sensors import FilteredRows, SensorMonitor, sensors_named
from kalmanlib._statespace.interface import UPGRADES, Online

STREAM_FORMAT = 5
_FLOAT = np.dtype(float)


class Verdict(NamedTuple):
    """The fixed-lag probabilities of an outlier and a jump in one row, from `Switching`."""

    time: int
    """The time of that row, counting from 1."""
    outlier_probability: float
    """The probability that it was an outlier."""
    jump_probability: float
    """The probability that it was the first row after a jump."""


class Estimate:
    """The filter at one time."""

    __slots__ = ("_n", "_probability_count", "_state", "flagged", "weight")

    weight: float
    """The share of the last classical correction that was kept."""
    flagged: bool
    """Was the last observation down-weighted?"""

    def __init__(
        self, state: Array, n: int, weight: float, flagged: bool, probability_count: int = 0
    ) -> None:
        self._state = state  # packed
        self._n = n
        self._probability_count = probability_count  # at the start of the rule's memory
        self.weight = weight
        self.flagged = flagged

    @property
    def _unpacked(self) -> States:
        return unpack(self._state, self._n)

    @property
    def _probabilities(self) -> EventProbabilities:
        return EventProbabilities.read(self._unpacked.memory[0, : self._probability_count])

    @property
    def mean(self) -> Array:
        """(n,): the filtered state."""
        return packed_mean(self._state, self._n).copy()

    @property
    def cov(self) -> Array:
        """(n, n): its covariance; infinite where a diffuse start has not been resolved."""
        state = self._unpacked
        if state.diffuse.size:
            return DiffuseCov(state.cov, state.diffuse).total()[0]
        return state.cov[0].copy()

    @property
    def time(self) -> int:
        """The number of updates so far."""
        return self._unpacked.counters["time"].item()

    @property
    def loglik(self) -> float:
        """The log-likelihood of all observations so far."""
        return self._unpacked.counters["loglik"].item()

    @property
    def outlier_probability(self) -> float | None:
        """From `Switching`: the filtered probability that the last row was an outlier."""
        return self._probabilities.outlier.item() if self._probability_count else None

    @property
    def jump_probability(self) -> float | None:
        """From `Switching`: the probability that the last row was the first after a jump."""
        return self._probabilities.jump.item() if self._probability_count else None

    @property
    def sensor_outlier_probability(self) -> Array | None:
        """From `Switching`, (m,): each sensor's probability of an outlier in the last row."""
        sensors = self._probabilities.sensors if self._probability_count else np.empty(0)
        return sensors.copy() if sensors.size else None

    @property
    def verdict(self) -> Verdict | None:
        """From `Switching`: the probabilities for the row `lag` steps back; None before that."""
        if not self._probability_count:
            return None
        known = self._probabilities
        time = self.time - int(known.lag)
        if time < 1:
            return None
        return Verdict(time, known.lagged_outlier.item(), known.lagged_jump.item())

    __repr__ = Online.__repr__

    def __getstate__(self) -> dict[str, Any]:
        state = self._unpacked
        return {
            "format": STREAM_FORMAT,
            "mean": state.mean[0].tolist(),
            "cov": state.cov[0].tolist(),
            "counters": {name: state.counters[name].item() for name in COUNTERS.fields or ()},
            "memory": state.memory[0].tolist(),
            "diffuse": state.diffuse[0].tolist(),
            "weight": self.weight,
            "flagged": self.flagged,
            "probabilities": self._probability_count,
        }

    def __setstate__(self, saved: Any) -> None:
        self._restore(UPGRADES["estimate"](saved))

    def _restore(self, saved: dict[str, Any]) -> None:
        names = ("mean", "cov", "memory", "diffuse")
        arrays = {name: np.array([saved[name]], dtype=float) for name in names}
        state = States(counters=np.zeros(1, COUNTERS), **arrays)
        for name, value in saved["counters"].items():
            state.counters[name] = value
        latest = saved["weight"], saved["flagged"], saved["probabilities"]
        Estimate.__init__(self, pack(state), state.mean.size, *latest)


class Stream(Estimate, Online):
    """A running linear, extended or unscented filter, made by `online`. It can be pickled."""

    def __init__(self, rule: Any, model: LinearModel) -> None:
        super().__init__(
            pack(rule._initial_states(model)),
            model.state_dim,
            1.0,
            False,
            rule._probability_count(model.obs_dim),
        )
        self._attach(rule, model)

    def _attach(self, rule: Any, model: LinearModel) -> None:
        self._rule, self._model = rule, model
        self._tuner = Tuner(rule, model)
        self._y = np.empty(model.obs_dim)
        self._job: Any = None
        self._monitor = SensorMonitor(getattr(model, "_system", None), rule._blends_sensors)
        self._lockout = LockoutMonitor(model.state_dim)
        self._last = self._state.copy()  # the state before the update that is under way
        self._updates = self.time  # the same number, quicker to read
        self._valid_until: float = 0

    def update(self, y: ArrayLike) -> Estimate:
        """Take the next observation.

        The stream's own `mean`, `cov` and `weight` move on. The estimate that is returned stays
        as it is. After an error the stream is unchanged.

        Parameters
        ----------
        y : (m,) or scalar
            NaN is missing.

        Returns
        -------
        Estimate
            The filter after it.
        """
        row = self._y
        if type(y) is np.ndarray and y.shape == row.shape and y.dtype is _FLOAT:
            row[...] = y
        elif isinstance(y, float) and len(row) == 1:
            row[0] = y
        else:
            row[:] = as_row("y", y, len(row))
        if self._updates >= self._valid_until:
            self._prepare()
        try:
            if self._job.run():
                self._report(y)
            elif self._lockout.is_watching:
                self._lockout.note(row, False, self._updates + 1, self._system)
            if self._monitor.wants_flagged and self._flagged[0]:
                self._monitor.note_flagged(self._latest_row(), self._updates + 1)
            self._last = self._state.copy()
            self._updates += 1
        except BaseException:
            # Also for a warning that was turned into an error, and for Ctrl-C.
            self._state[:] = self._last
            self._updates = self.time
            raise
        self.weight, self.flagged = self._weight[0], self._flagged[0]
        return Estimate(self._last, self._n, self.weight, self.flagged, self._probability_count)

    def forecast(self, steps: int) -> Forecast:
        """Predict the next `steps` states and observations.

        Parameters
        ----------
        steps : int
            The number of times to predict.

        Returns
        -------
        Forecast
            The means and covariances of the states and of the observations.
        """
        return forecast_from(self._rule, self._model, self._unpacked, steps)

    def _prepare(self) -> None:
        """Bind the engine, with the next stretch of calibration if the rule needs one."""
        self._model._require_steps("the update", self._updates + 1)
        self._job, record, until = self._rule._bound(self._model, self._y, self._state, self._tuner)
        # The quickest way to read a number.
        self._weight, self._flagged = record.weight[0].data, record.flagged[0].data
        self._valid_until = min(until, self._model.horizon or math.inf)

    def _report(self, given: Any) -> None:
        """Raise or warn about the latest update. A warning comes once, when its cause is new."""
        now, before = packed_counters(self._state), packed_counters(self._last)
        run = now["rejected"].item()
        is_rejected = run > before["rejected"].item()
        if len(self._y) > 1 and is_rejected and run <= REJECTION_RUN:
            self._monitor.note_rejected(self._latest_row(), run)
        run_is_new = is_rejected and run == REJECTION_RUN
        status_is_new = now["first_warning"].item() != before["first_warning"].item()
        if run_is_new or status_is_new or now["overflowed"].item():
            self._require_finite(self._y, self._updates)
            # Of all runs of rejections, only the current one is news.
            now = now.copy()
            now["longest_rejected"] = run
            now["longest_ends"] = now["time"]
            labelled = run_is_new and is_pandas(given) and given.ndim == 1
            with sensors_named(list(map(str, given.index)) if labelled else None):
                diagnose = self._monitor.diagnose
                report(now, rejections=run_is_new, status=status_is_new, diagnose=diagnose)
        if run >= REJECTION_RUN:  # this has had its warning, and is no other pattern
            self._lockout = LockoutMonitor(self._n)
        elif is_rejected or self._lockout.is_watching:
            self._lockout.note(self._y, is_rejected, self._updates + 1, self._system)

    def _system(self) -> System:
        """The model's matrices from time 0 on; for a nonlinear one, its latest linearisation."""
        if isinstance(self._model, LinearModel):
            return self._model._system
        return System._make(part.copy() for part in self._job.system)

    def _latest_row(self) -> FilteredRows:
        """A copy of the row that is being taken in, with the model as the step saw it."""
        system = self._system().window(self._updates, self._updates + 1)
        earlier = packed_mean(self._last, self._n)
        return FilteredRows(system, self._y[None].copy(), earlier[None], self.mean[None])

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"rule": self._rule, "model": self._model}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        saved = UPGRADES["stream"](saved, self)
        self._restore(saved)
        self._attach(saved["rule"], saved["model"])
