"""What every model's `simulate` is built from: the state equation, and contaminated noise."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, as_count, read_only
from kalmanlib._runtime.jit import tiered
from kalmanlib._statespace.noise import SECONDS_PER_TERM
from kalmanlib._statespace.outliers import (
    AdditiveOutliers,
    Contamination,
    Contaminations,
    InnovationOutliers,
    ScaledOutliers,
    SubstitutiveOutliers,
    as_contaminations,
)

# Paths times steps in one call. Each variable then takes 800 MB.
_MAX_TOTAL_STEPS = 10**8
# A contamination's place here is part of its seed, so new types go at the end.
_TYPES = (InnovationOutliers, AdditiveOutliers, SubstitutiveOutliers, ScaledOutliers)


class Simulation(NamedTuple):
    """A simulated path for t = 1..T. With `paths`, each array has a leading axis of paths."""

    states: Array
    """(T, n): the true states."""
    observations: Array
    """(T, m): with their noise and outliers."""
    outliers: NDArray[np.bool_]
    """(T,): was this time contaminated?"""


class Contaminator:
    """Applies contaminations to simulated paths and remembers where they struck.

    Its arrays have a leading axis of `count` paths, which is 1 if `paths` is None. Draw the clean
    noise first: a seed then gives the same clean paths with and without outliers.
    """

    def __init__(
        self, contamination: Contaminations, steps: int, paths: int | None, rng: np.random.Generator
    ) -> None:
        self.kinds = as_contaminations("contamination", contamination)
        self._is_single = paths is None
        self.count = 1
        if paths is not None:
            self.count = as_count(
                f"paths, for T = {steps},", paths, at_most=_MAX_TOTAL_STEPS // steps
            )
        self._outliers = np.zeros((self.count, steps), dtype=bool)
        self._rng = rng

    def state_noise(self, noise: Array) -> Array:
        """The (count, T, n) state noise with its innovation outliers. It may be overwritten."""
        return self._apply(noise, InnovationOutliers)

    def obs_noise(self, noise: Array) -> Array:
        """The (count, T, m) observation noise with its additive outliers. It may be overwritten."""
        return self._apply(noise, AdditiveOutliers)

    def simulation(self, states: Array, observed: Array) -> Simulation:
        """The result, once the outliers that act on whole observations have been added."""
        observed = self._apply(observed, SubstitutiveOutliers, ScaledOutliers)
        if self._is_single:
            return Simulation(states[0], observed[0], self._outliers[0])
        return Simulation(states, observed, self._outliers)

    def _apply(self, values: Array, *types: type[Contamination]) -> Array:
        values = np.ascontiguousarray(values)
        # A single path with plain contaminations must keep the draws that it has always had.
        common = not (self._is_single and all(kind._is_plain for kind in self.kinds))
        generators = self._own_generators if common else [self._rng] * len(self.kinds)
        for kind, generator in zip(self.kinds, generators, strict=True):
            if isinstance(kind, types):
                self._outliers |= kind._strike(values, generator, common)
        return values

    @functools.cached_property
    def _own_generators(self) -> list[np.random.Generator]:
        """One for each contamination, seeded by its type and its rank among those of that type.

        Its draws are then the same whichever contaminations of other types are listed.
        """
        entropy = self._rng.integers(2**63, size=2).tolist()
        types = [
            next(number for number, each in enumerate(_TYPES) if isinstance(kind, each))
            for kind in self.kinds
        ]
        keys = [(number, types[:place].count(number)) for place, number in enumerate(types)]
        return [np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=k)) for k in keys]


def propagate(transition: Array, start: Array, shocks: Array, overwrite: bool = False) -> Array:
    """x[t] = transition[t-1] x[t-1] + shocks[t-1] from x[0] = start, for t = 1..T.

    `start` (n,) and `shocks` (T, n) may both have a leading axis of paths. With `overwrite`, the
    states take the place of the shocks.
    """
    states = np.array(shocks, order="C", copy=None if overwrite else True)
    steps, n = states.shape[-2:]
    starts = np.atleast_2d(start)
    paths = states.reshape(len(starts), steps, n)
    accumulate = _accumulate.choose(SECONDS_PER_TERM * (n**2 + 1) * steps * len(paths))
    accumulate(read_only(transition), read_only(starts), paths)
    if not np.isfinite(paths[:, -1]).all():  # An overflow lasts, since even 0 times it is NaN.
        finite = np.isfinite(paths).all(axis=(0, 2))
        raise InputError(f"the state overflows at time {finite.argmin() + 1}: the model explodes")
    return states


@tiered(compile_time=0.5)
def _accumulate(transition: Array, starts: Array, paths: Array) -> None:
    count, steps, n = paths.shape
    for path in range(count):
        for t in range(steps):
            now = min(t, len(transition) - 1)
            for i in range(n):
                total = paths[path, t, i]
                for j in range(n):
                    previous = paths[path, t - 1, j] if t else starts[path, j]
                    total += transition[now, i, j] * previous
                paths[path, t, i] = total
