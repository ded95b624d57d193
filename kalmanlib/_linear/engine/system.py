"""A linear model, as the engine sees it."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from kalmanlib._input.checks import Array


class System(NamedTuple):
    """A model's arrays, each with a leading time axis that has length 1 if it is constant."""

    transition: Array
    observation: Array
    state_cov: Array
    obs_cov: Array
    state_offset: Array
    obs_offset: Array

    @property
    def dims(self) -> tuple[int, int]:
        """The numbers n of states and m of observed variables."""
        return self.observation.shape[2], self.observation.shape[1]

    def window(self, start: Any, stop: Any) -> "System":
        """The rows that are used from time start + 1 to time stop.

        Given arrays of times, one for each series, the rows gain a leading axis.
        """
        many = isinstance(start, np.ndarray)
        rows = start[:, None] + np.arange(stop[0] - start[0]) if many else slice(start, stop)
        return System(*(part if len(part) == 1 else part[rows] for part in self))


class Model(Protocol):
    """What the engine needs of a `LinearModel`."""

    initial_mean: Array
    initial_cov: Array
    diffuse: tuple[int, ...]
    horizon: int | None
    _system: System
