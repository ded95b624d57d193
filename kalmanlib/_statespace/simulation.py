"""What every model's `simulate` is built from: the state equation, and contaminated noise."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, read_only
from kalmanlib._runtime.jit import tiered
from kalmanlib._statespace.outliers import (
    AdditiveOutliers,
    Contamination,
    Contaminations,
    InnovationOutliers,
    ScaledOutliers,
    SubstitutiveOutliers,
)

# What the interpreter takes for one multiplication and addition.
_SECONDS_PER_TERM = 5e-7


class Simulation(NamedTuple):
    """A simulated path for t = 1..T."""

    states: Array
    """(T, n): the true states."""
    observations: Array
    """(T, m): with their noise and outliers."""
    outliers: NDArray[np.bool_]
    """(T,): was this time contaminated?"""


class Contaminator:
    """Applies contaminations to one simulated path and remembers where they struck.

    Draw the clean noise first: a seed then gives the same clean path with and without outliers.
    """

    def __init__(self, contamination: Contaminations, steps: int, rng: np.random.Generator) -> None:
        given = contamination if isinstance(contamination, Sequence) else [contamination]
        self.kinds = [kind for kind in given if kind is not None]
        if not all(isinstance(kind, Contamination) for kind in self.kinds):
            raise InputError(
                "contamination must be AdditiveOutliers, InnovationOutliers, SubstitutiveOutliers, "
                f"ScaledOutliers or a list of them, got {contamination!r}"
            )
        self.outliers = np.zeros(steps, dtype=bool)
        self._rng = rng

    def state_noise(self, noise: Array) -> Array:
        """The (T, n) state noise with its innovation outliers."""
        return self._apply(noise, InnovationOutliers)

    def observations(self, signal: Array, noise: Array) -> Array:
        """The (T, m) sum of signal and noise, with every other kind of outlier."""
        observed = signal + self._apply(noise, AdditiveOutliers)
        return self._apply(observed, SubstitutiveOutliers, ScaledOutliers)

    def _apply(self, values: Array, *types: type[Contamination]) -> Array:
        values = values.copy()
        for kind in self.kinds:
            if isinstance(kind, types):
                self.outliers |= kind._strike(values, self._rng)
        return values


def propagate(transition: Array, start: Array, shocks: Array) -> Array:
    """x[t] = transition[t-1] x[t-1] + shocks[t-1] from x[0] = start, for t = 1..T."""
    states = np.array(shocks, order="C")
    accumulate = _accumulate.choose(_SECONDS_PER_TERM * (len(start) ** 2 + 1) * len(states))
    accumulate(read_only(transition), read_only(start), states)
    finite = np.isfinite(states).all(axis=1)
    if not finite.all():
        raise InputError(f"the state overflows at time {finite.argmin() + 1}: the model explodes")
    return states


@tiered(compile_time=0.5)
def _accumulate(transition: Array, start: Array, states: Array) -> None:
    for t in range(len(states)):
        matrix = transition[min(t, len(transition) - 1)]
        for i in range(len(start)):
            for j in range(len(start)):
                states[t, i] += matrix[i, j] * (states[t - 1, j] if t else start[j])
