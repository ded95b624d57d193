"""Filtering one observation at a time."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._input.checks import Array, as_row, require_stream_format
from kalmanlib._input.labels import is_pandas
from kalmanlib._linear.engine.diagnostics import REJECTION_RUN, report
from kalmanlib._linear.engine.state import (
    COUNTERS,
    States,
    from_format_1,
    pack,
    packed_mean,
    unpack,
)
from kalmanlib._linear.engine.system import System
from kalmanlib._linear.forecast import Forecast, forecast_from
from kalmanlib._linear.model import LinearModel
from kalmanlib._linear.sensors import Rows, Watch, sensors_named
from kalmanlib._linear.tuner import Tuner
from kalmanlib._linear.unknown import Parts
from kalmanlib._statespace.interface import Online

_FORMAT = 4
_FLOAT = np.dtype(float)


class Verdict(NamedTuple):
    """What `Switching` now makes of one row."""

    time: int
    """Of that row, counting from 1."""
    outlier_probability: float
    """That it was an outlier."""
    jump_probability: float
    """That it was the first row after a jump."""


class Estimate:
    """The filter at one time."""

    __slots__ = ("_judged", "_n", "_state", "flagged", "weight")

    weight: float
    """The share of the last classical correction that was kept."""
    flagged: bool
    """Was the last observation down-weighted?"""

    def __init__(self, state: Array, n: int, weight: float, flagged: bool, judged: int = 0) -> None:
        self._state, self._n, self._judged = state, n, judged
        self.weight, self.flagged = weight, flagged

    @property
    def _named(self) -> States:
        return unpack(self._state, self._n)

    @property
    def mean(self) -> Array:
        """(n,): the filtered state."""
        return packed_mean(self._state, self._n).copy()

    @property
    def cov(self) -> Array:
        """(n, n): its covariance; infinite where a diffuse start has not been resolved."""
        state = self._named
        return Parts(state.cov, state.start).total()[0] if state.start.size else state.cov[0].copy()

    @property
    def time(self) -> int:
        """The number of updates so far."""
        return self._named.counters["time"].item()

    @property
    def loglik(self) -> float:
        """The log-likelihood of all observations so far."""
        return self._named.counters["loglik"].item()

    @property
    def outlier_probability(self) -> float | None:
        """From `Switching`: that the last row was an outlier, as far as one can tell yet."""
        return self._named.memory[0, 0].item() if self._judged else None

    @property
    def jump_probability(self) -> float | None:
        """From `Switching`: that the last row was the first after a jump."""
        return self._named.memory[0, 1].item() if self._judged else None

    @property
    def sensor_outlier_probability(self) -> Array | None:
        """From `Switching`, (m,): that each sensor's last reading was wild."""
        return self._named.memory[0, 5 : self._judged].copy() if self._judged > 5 else None

    @property
    def verdict(self) -> Verdict | None:
        """From `Switching`: on the row that is `lag` steps back; None until there is one."""
        if not self._judged:
            return None
        outlier, jump, lag = self._named.memory[0, 2:5].tolist()
        return Verdict(self.time - int(lag), outlier, jump) if self.time > lag else None

    __repr__ = Online.__repr__

    def __getstate__(self) -> dict[str, Any]:
        state = self._named
        return {
            "format": _FORMAT,
            "mean": state.mean[0].tolist(),
            "cov": state.cov[0].tolist(),
            "counters": {name: state.counters[name].item() for name in COUNTERS.fields or ()},
            "memory": state.memory[0].tolist(),
            "diffuse": state.start[0].tolist(),
            "weight": self.weight,
            "flagged": self.flagged,
            "probabilities": self._judged,
        }

    def __setstate__(self, saved: Any) -> None:
        if isinstance(saved, tuple):
            # Format 1 saved an Estimate as its slots.
            saved = saved[1] | {"format": 1, "state": saved[1]["_state"]}
        if saved.get("format") == 1:
            state = from_format_1(np.array([saved["state"]]))
        else:
            if saved.get("format") not in (2, 3):
                require_stream_format(saved.get("format"), _FORMAT)
            arrays = (np.array([saved[name]]) for name in ("mean", "cov", "memory"))
            start = np.array([saved.get("diffuse", [])], dtype=float)
            state = States._make([np.zeros(1, COUNTERS), *arrays, start])
            for name, value in saved["counters"].items():
                state.counters[name] = value
        judged = saved.get("probabilities", 5 * saved.get("has_probabilities", False))
        latest = saved["weight"], saved["flagged"], judged
        Estimate.__init__(self, pack(state), state.mean.size, *latest)


class Stream(Estimate, Online):
    """A running linear, extended or unscented filter, made by `online`. It can be pickled."""

    def __init__(self, rule: Any, model: LinearModel) -> None:
        super().__init__(
            pack(rule._initial_states(model)),
            model.state_dim,
            1.0,
            False,
            rule._judged(model.obs_dim),
        )
        self._attach(rule, model)

    def _attach(self, rule: Any, model: LinearModel) -> None:
        self._rule, self._model, self._tuner = rule, model, Tuner(rule, model)
        self._y = np.empty(model.obs_dim)
        self._job: Any = None
        self._watch = Watch(getattr(model, "_system", None), rule._blends_sensors)
        self._last, self._updates = self._state.copy(), self.time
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
                self._attend(y)
            if self._watch.wants_flagged and self._flagged[0]:
                self._watch.note_flagged(self._latest(), self._updates + 1)
            self._last = self._state.copy()
            self._updates += 1
        except BaseException:
            # Also for a warning that was turned into an error, and for Ctrl-C.
            self._state[:] = self._last
            self._updates = self.time
            raise
        self.weight, self.flagged = self._weight[0], self._flagged[0]
        return Estimate(self._last, self._n, self.weight, self.flagged, self._judged)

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
        return forecast_from(self._rule, self._model, self._named, steps)

    def _prepare(self) -> None:
        """Bind the engine, with the next stretch of calibration if the rule needs one."""
        self._model._require_steps("the update", self._updates + 1)
        self._job, record, until = self._rule._bound(self._model, self._y, self._state, self._tuner)
        # The quickest way to read a number.
        self._weight, self._flagged = record.weight[0].data, record.flagged[0].data
        self._valid_until = min(until, self._model.horizon or math.inf)

    def _attend(self, given: Any) -> None:
        self._require_finite(self._y, self._updates)
        now, before = self._named.counters.copy(), unpack(self._last, self._n).counters[0]
        now["longest_rejected"], now["longest_ends"] = now["rejected"], now["time"]
        run_is_new = now["rejected"][0] == REJECTION_RUN > before["rejected"]
        if len(self._y) > 1 and before["rejected"] < now["rejected"][0] <= REJECTION_RUN:
            self._watch.note_rejected(self._latest(), now["rejected"].item())
        labelled = run_is_new and is_pandas(given) and given.ndim == 1
        with sensors_named(list(map(str, given.index)) if labelled else None):
            doubts = not before["first_doubt"]
            report(now, rejections=run_is_new, doubts=doubts, blame=self._watch.blame)

    def _latest(self) -> Rows:
        """A copy of the row that is being taken in, with the model as the step saw it."""
        if isinstance(self._model, LinearModel):
            system = self._model._system.window(self._updates, self._updates + 1)
        else:
            system = System._make(part.copy() for part in self._job.system)
        earlier = packed_mean(self._last, self._n)
        return Rows(system, self._y[None].copy(), earlier[None], self.mean[None])

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"rule": self._rule, "model": self._model}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        super().__setstate__(saved)
        # Earlier pickles of `Extended` and `Unscented` call `online` first, and leave these out.
        rule, model = (
            (saved["rule"], saved["model"]) if "rule" in saved else (self._rule, self._model)
        )
        if saved["format"] in (2, 3):
            state, n, m = self._named, model.state_dim, model.obs_dim
            memory = rule._migrated(state.memory[0], n, m, saved["format"])
            self._state = pack(state._replace(memory=memory))
            self._judged = rule._judged(m)
        # Format 1 saved one vector of memory, whether or not the rule used it.
        size = len(pack(rule._initial_states(model)))
        self._state = np.append(self._state, np.zeros(size))[:size]
        self._attach(rule, model)
