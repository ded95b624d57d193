"""Filtering one observation at a time."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._checks import Array, as_row, require_stream_format
from kalmanlib._errors import InputError
from kalmanlib._linear import engine, runner
from kalmanlib._linear.covariances import START_UP_STEPS, CovariancePath
from kalmanlib._linear.forecast import Forecast, forecast_from
from kalmanlib._linear.model import LinearModel
from kalmanlib._linear.python_rules import advance_in_python

if TYPE_CHECKING:
    from kalmanlib._linear.rule import Rule

_CHECKPOINT_FORMAT = 1
_FLOAT = np.dtype(float)


class Estimate:
    """The filter at one time."""

    __slots__ = ("_n", "_state", "flagged", "weight")

    weight: float
    """The share of the last classical correction that was kept."""
    flagged: bool
    """Was the last observation down-weighted?"""

    def __init__(self, state: Array, n: int, weight: float, flagged: bool) -> None:
        self._state, self._n, self.weight, self.flagged = state, n, weight, flagged

    @property
    def mean(self) -> Array:
        """(n,)."""
        return self._state[engine.COUNTERS : engine.COUNTERS + self._n].copy()

    @property
    def cov(self) -> Array:
        """(n, n)."""
        return runner.moments(self._state, self._n)[1].copy()

    @property
    def time(self) -> int:
        """The number of updates so far."""
        return int(self._state[engine.TIME])

    @property
    def loglik(self) -> float:
        """The log-likelihood of all observations so far."""
        return float(self._state[engine.LOGLIK])

    def __repr__(self) -> str:
        return f"<{type(self).__name__} at t = {self.time}: mean {self.mean}>"


class Stream(Estimate):
    """A running filter, made by `Rule.online`. It can be pickled and resumed."""

    def __init__(self, rule: "Rule", model: LinearModel) -> None:
        super().__init__(runner.initial_states(model)[0], model.state_dim, 1.0, False)
        self._rule, self._model = rule, model
        self._y = np.empty(model.obs_dim)
        self._record = runner.allocate(model, 1, 1, "means")
        self._path = CovariancePath(model) if rule._calibrated else None
        self._run: Any = None
        self._arguments: tuple[Any, ...] = ()
        self._last = self._state.copy()
        self._updates = 0
        self._valid_until: float = 0

    def update(self, y: ArrayLike) -> Estimate:
        """Take the next observation, of shape (m,) or a scalar; NaN is missing.

        The stream's own `mean`, `cov` and `weight` move on. The estimate that is returned stays
        as it is. After an error the stream is unchanged.
        """
        row = self._y
        if type(y) is np.ndarray and y.shape == row.shape and y.dtype is _FLOAT:
            row[:] = y
        elif isinstance(y, float) and len(row) == 1:
            row[0] = y
        else:
            row[:] = as_row("y", y, len(row))
        if self._updates >= self._valid_until:
            self._prepare()
        try:
            if self._run(*self._arguments):
                self._attend()
            self._last = self._state.copy()
            self._updates += 1
        except BaseException:
            # Also for a warning that was turned into an error, and for Ctrl-C.
            self._state[:] = self._last
            self._updates = self.time
            raise
        self.weight, self.flagged = self._record.weight.item(), self._record.flagged.item()
        return Estimate(self._last, self._n, self.weight, self.flagged)

    def forecast(self, steps: int) -> Forecast:
        """Predict the next `steps` states and observations."""
        return forecast_from(self._model, self._state[None], steps, batch=False)

    def _prepare(self) -> None:
        """Bind the engine, with the next stretch of calibration if the rule needs one."""
        self._model._require_steps("the update", self._updates + 1)
        valid_until = self._model.horizon or math.inf
        if not self._rule._compiled:
            self._run, self._valid_until = self._run_in_python, valid_until
            return
        covariances = None
        if self._path is not None:
            # If calibration fails, the next try must start from a path that has not moved on.
            path, self._path = self._path, CovariancePath(self._model)
            covariances = path.take(START_UP_STEPS)
            # Only a restored stream has to catch up.
            while path.time <= self._updates and not path.settled:
                covariances = path.take(START_UP_STEPS)
            valid_until = valid_until if path.settled else path.time
        tuning = self._rule._tuning(covariances)
        if covariances is not None:
            self._path = path
        start = 0 if covariances is None else covariances.start
        run, self._arguments = runner.bind(
            tuning, start, self._model, self._y, self._state[None], self._record
        )
        self._run = runner.entry_point(run, self._arguments)
        self._valid_until = valid_until

    def _run_in_python(self) -> bool:
        y, state = self._y[None, None], self._state[None]
        self._record = advance_in_python(self._rule.correct, self._model, y, state, "means")
        return True

    def _attend(self) -> None:
        state = self._state[None].copy()
        if np.isinf(self._y).any():
            raise InputError(
                f"y is infinite in row {self._updates} (counting from 0); "
                "use NaN for a missing value"
            )
        rejected = state[0, engine.REJECTED]
        state[0, [engine.LONGEST_REJECTED, engine.LONGEST_ENDS]] = rejected, self._updates + 1
        run_is_new = rejected == runner.REJECTION_RUN > self._last[engine.REJECTED]
        runner.report(state, rejections=run_is_new, doubts=not self._last[engine.FIRST_DOUBT])

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format": _CHECKPOINT_FORMAT,
            "rule": self._rule,
            "model": self._model,
            "state": self._state.tolist(),
            "weight": self.weight,
            "flagged": self.flagged,
        }

    def __setstate__(self, saved: dict[str, Any]) -> None:
        require_stream_format(saved.get("format"), _CHECKPOINT_FORMAT)
        Stream.__init__(self, saved["rule"], saved["model"])
        self._state[:] = self._last[:] = saved["state"]
        self.weight, self.flagged, self._updates = saved["weight"], saved["flagged"], self.time
