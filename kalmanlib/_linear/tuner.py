"""A rule's constants for one step at a time, where the length of the series is not known."""

import math
from typing import Any, Protocol

from kalmanlib._linear.covariances import START_UP_STEPS, CovariancePath, Covariances
from kalmanlib._linear.engine.system import Model


class Tunable(Protocol):
    """What the drivers need of a `Rule`, which is built on them."""

    @property
    def _calibrated(self) -> bool: ...

    def _tuning(self, covariances: Covariances | None) -> Any: ...

    def _memory_size(self, n: int, m: int) -> int: ...


class Tuner:
    """Calibrates a stretch at a time. `tuning` holds after `start` steps, and up to `until`."""

    tuning: Any

    def __init__(self, rule: Tunable, model: Model) -> None:
        self._rule, self._model = rule, model
        self._path: CovariancePath | None = None
        self.start = 0
        self.until: float = 0

    def reach(self, steps_taken: int) -> None:
        """Make `tuning` the one for the next step."""
        if self.start <= steps_taken < self.until:
            return
        if not self._rule._calibrated:
            self.tuning, self.until = self._rule._tuning(None), math.inf
            return
        # If calibration fails, the next try must not start from a path that has moved on.
        path, self._path = self._path, None
        if path is None or steps_taken < path.time:
            path = CovariancePath(self._model)
        covariances = path.take(START_UP_STEPS)
        while path.time <= steps_taken and not path.settled:
            covariances = path.take(START_UP_STEPS)
        self.tuning, self._path = self._rule._tuning(covariances), path
        self.start, self.until = covariances.start, math.inf if path.settled else path.time
