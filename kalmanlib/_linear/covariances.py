"""The classical covariance recursion on a series without gaps, followed until it settles."""

from typing import NamedTuple

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array
from kalmanlib._linear.engine import runner
from kalmanlib._linear.engine.diagnostics import report
from kalmanlib._linear.engine.state import FINITE, INFINITE, KIND, initial_states
from kalmanlib._linear.engine.system import Model
from kalmanlib._linear.engine.tuning import Classical

START_UP_STEPS = 64
_SETTLED = 1e-10
_STEADY_STATE_WORK = 3 * 10**10


class SteadyState(NamedTuple):
    """The limit of the classical filter's covariance recursion."""

    predicted_cov: Array
    """(n, n): of the state, before an observation."""
    cov: Array
    """(n, n): after it."""
    gain: Array
    """(n, m): the Kalman gain."""


class Covariances(NamedTuple):
    """Stacks over the times start + 1, start + 2, ..."""

    start: int
    predicted_cov: Array
    cov: Array
    gain: Array
    innovation_cov: Array
    observation: Array
    obs_cov: Array


class CovariancePath:
    """Hands out the covariances piece by piece. Once `settled`, the last ones hold for good."""

    def __init__(self, model: Model, tolerance: float = _SETTLED) -> None:
        n, m = model._system.dims
        centred = {"state_offset": np.zeros((1, n)), "obs_offset": np.zeros((1, m))}
        self._system = model._system._replace(**centred)
        self._constant = all(len(part) == 1 for part in self._system)
        self._horizon = None if self._constant else model.horizon
        self._tolerance = tolerance
        self._state = initial_states(model)
        self._state.mean[:] = 0
        self._previous = np.full((1, n, n), np.nan)
        self.time = 0
        self.settled = False

    def take(self, steps: int) -> Covariances:
        """The next `steps` times (at least the start-up), until they settle or the model ends."""
        start, steps = self.time, max(steps, START_UP_STEPS)
        stop = min(start + steps, self._horizon or start + steps)
        # Most models settle early, and the interpreter may be running these steps.
        pieces, first = [], START_UP_STEPS if self._state.pending or not self._constant else 16
        while self.time < stop and not self.settled:
            pieces.append(self._next(min(stop - self.time, max(first, self.time - start))))
        stacks = [np.concatenate(stack) for stack in zip(*pieces, strict=True)]
        system = self._system.window(start, self.time)
        for part in (system.observation, system.obs_cov):
            stacks.append(np.broadcast_to(part, (self.time - start, *part.shape[1:])))
        return Covariances._make([start, *stacks])

    def _next(self, steps: int) -> list[Array]:
        y = np.zeros((1, steps, self._system.dims[1]))
        record = runner.advance(Classical(), self._system, y, self._state, "gains")
        predicted = record.predicted_cov[0]
        if self._constant:
            with np.errstate(all="ignore"):
                change = np.abs(np.diff(predicted, axis=0, prepend=self._previous))
                deviations = np.sqrt(np.einsum("tii->ti", predicted))
                scale = deviations[:, :, None] * deviations[:, None, :]
            still = (change <= self._tolerance * scale).all(axis=(1, 2))
            if record.start.size:
                # What can be absorbed at all has been after n steps.
                late = self.time + np.arange(steps) > predicted.shape[-1]
                still &= late & (record.start[0, :, 1, :, KIND] != FINITE).all(axis=1)
            self._previous = predicted[-1:].copy()
            if still.any():
                self.settled, steps = True, int(still.argmax()) + 1
        self.time += steps
        if 0 < self._state.counters["overflowed"][0] <= self.time:
            report(self._state.counters)
        stacks = (record.predicted_cov, record.cov, record.gain, record.innovation_cov)
        return [stack[0, :steps] for stack in stacks]


def first_step(model: Model) -> Covariances:
    """The covariances at t = 1 alone."""
    stacks = CovariancePath(model)._next(1)
    return Covariances._make([0, *stacks, model._system.observation[:1], model._system.obs_cov[:1]])


def continued(values: Array, start: int, count: int) -> Array:
    """`count` rows from `start` on, repeating the last row when they run out."""
    known = values[start : start + count]
    return np.concatenate([known, np.repeat(values[-1:], count - len(known), axis=0)])


def steady_state(model: Model) -> SteadyState:
    """Iterate from the model's own prior: unlike a Riccati solver, that suits singular models."""
    if any(len(part) > 1 for part in model._system[:4]):
        raise InputError("a steady state needs a model whose matrices do not vary with time")
    path = CovariancePath(model, tolerance=1e-13)
    n = len(model.initial_mean)
    chunk = max(1, 40_000 // n**2)
    while path.time < _STEADY_STATE_WORK // (n**3 + 30_000) + 1_000:
        last = path.take(chunk)
        if path.settled or model.horizon == 1:
            if INFINITE in path._state.start[..., KIND]:
                raise InputError("there is no steady state: a diffuse state is never observed")
            return SteadyState(last.predicted_cov[-1], last.cov[-1], last.gain[-1])
    raise InputError(
        f"the covariance has not settled after {path.time} steps: some state is unobserved and "
        "not stable, or has so little noise that it is still being learnt"
    )
