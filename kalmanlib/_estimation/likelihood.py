"""Evaluate an objective with the engine's filter, for one series and many models."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from kalmanlib._estimation.objectives import Objective
from kalmanlib._input.checks import Array
from kalmanlib._linear.engine import runner, steps
from kalmanlib._linear.engine.record import allocate
from kalmanlib._linear.engine.state import System, initial_states
from kalmanlib._linear.model import LinearModel

_NO_ROWS = np.empty(0, dtype=int)


class Likelihood:
    """Evaluates one series under many models of the same shape, without setting up again.

    Its `y` may be changed in place between evaluations, of which about `calls` are to come.
    The `vague_rows`, which a vague prior cannot predict, do not count.
    """

    def __init__(
        self,
        model: LinearModel,
        y: Array,
        objective: Objective,
        calls: int = 1,
        vague_rows: Array = _NO_ROWS,
    ) -> None:
        self._vague_rows = vague_rows
        self.y = y.copy()
        self._arrays = {
            key: np.array(value, order="C") for key, value in model.__getstate__().items()
        }
        n, m = model.state_dim, model.obs_dim
        self._objective, self.tuning = objective, objective.tuning(model, vague_rows)
        states = initial_states(model, 1, objective.memory_size(n, m))
        self._overflowed, self._status = states.counters["overflowed"], states.counters["status"]
        resets = [
            (states.counters.view(np.uint8), 0),
            (states.mean, self._arrays["initial_mean"]),
            (states.cov, self._arrays["initial_cov"]),
            (states.memory, 0.0),
            (states.diffuse, states.diffuse.copy()),
        ]
        self._resets: list[tuple[Any, Any]] = [pair for pair in resets if pair[0].size]
        record = allocate(n, m, 1, len(y), "densities")
        self._terms = record.log_density[0]
        self.flagged = record.flagged[0]
        """The rows that the last evaluation took for outliers."""
        self.system = system = System._make(
            self._arrays[key].reshape(part.shape) for key, part in model._system._asdict().items()
        )
        self._job = runner.bind(self.tuning, system, self.y, states, record, calls=calls)

    def __call__(self, changes: Mapping[str, Array], own: Array) -> Array:
        """Each row's term after replacing some of the model's arrays; 0 at a gap."""
        for key, value in changes.items():
            self._arrays[key][...] = value
        self._objective.tune(self.tuning, own)
        for target, initial in self._resets:
            target[...] = initial
        self._job.run()
        if self._overflowed.item() or self._status.item() & steps.CONTRADICTED:
            return np.full(len(self._terms), -math.inf)
        if len(self._vague_rows):
            self._terms[self._vague_rows] = 0
        return self._terms.copy()
