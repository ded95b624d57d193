"""The engine's Kalman filter for one series, set up once and run under many models."""

import math

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine import runner
from kalmanlib._linear.engine.record import Keep, allocate
from kalmanlib._linear.engine.state import COUNTERS, States, System
from kalmanlib._linear.engine.tuning import Classical

# An analysis runs each filter about this often, which decides whether compiling it pays.
_EXPECTED_RUNS = 100


class RepeatedFilter:
    """Fill `system` and `y` in place, call `run`, and read `record` and the last `states`.

    `transition` has the shape (`length` or 1, n, n), and is not copied. The other matrices have an
    entry for each row. `keep` says what the record holds.
    """

    def __init__(self, transition: Array, length: int, keep: Keep) -> None:
        n = transition.shape[-1]
        self.system = System(
            transition=transition,
            observation=np.zeros((length, 1, n)),
            state_cov=np.zeros((length, n, n)),
            obs_cov=np.ones((length, 1, 1)),
            state_offset=np.zeros((1, n)),
            obs_offset=np.zeros((1, 1)),
        )
        self.y = np.full(length, math.nan)
        self.record = allocate(n, 1, 1, length, keep)
        self.states = States(
            np.zeros(1, COUNTERS), np.zeros((1, n)), np.zeros((1, n, n)), np.zeros((1, 0))
        )
        self._counter_bytes = self.states.counters.view(np.uint8)
        self._job = runner.bind(
            Classical(), self.system, self.y, self.states, self.record, calls=_EXPECTED_RUNS
        )

    def run(self, mean: Array | float, cov: Array | float) -> None:
        """Filter `y`, from a state with this mean and covariance."""
        self.states.mean[0], self.states.cov[0] = mean, cov
        self._counter_bytes.fill(0)
        self._job.run()
