"""The classical covariance recursion without gaps, on which the rules are calibrated."""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array
from kalmanlib._linear.engine import runner
from kalmanlib._linear.engine.diagnostics import report
from kalmanlib._linear.engine.record import CORRECTED
from kalmanlib._linear.engine.state import FINITE, INFINITE, KIND, SystemModel, initial_states
from kalmanlib._linear.engine.tuning import Classical

# Rules are calibrated for this many steps at once. A target that they miss only within the first
# of these stretches gets a warning, and otherwise an error.
START_UP_STEPS = 64
# Most constant models settle within a few steps, which the interpreter may be running.
_FIRST_STEPS = 16
# The covariance has settled once no entry changes by this share of its two standard deviations.
_CALIBRATION_TOLERANCE = 1e-10
_STEADY_STATE_TOLERANCE = 1e-13
# The search for a steady state gives up after about this many operations, but not before this
# many steps. A step costs n^3 operations and an overhead.
_MAX_OPERATIONS = 3 * 10**10
_MIN_STEPS = 1_000
_STEP_OVERHEAD = 30_000
# It keeps covariances of this many entries in all at a time.
_ENTRIES_AT_ONCE = 40_000


class SteadyState(NamedTuple):
    """The limit of the classical filter's covariance recursion."""

    predicted_cov: Array
    """(n, n): of the state, before an observation."""
    cov: Array
    """(n, n): after it."""
    gain: Array
    """(n, m): the Kalman gain."""


class Covariances(NamedTuple):
    """The classical filter's matrices, stacked over the times start + 1, start + 2, ..."""

    start: int
    predicted_cov: Array
    cov: Array
    gain: Array
    innovation_cov: Array
    observation: Array
    obs_cov: Array


class CovariancePath:
    """Hands out the covariances piece by piece. Once `settled`, the last ones hold for good."""

    def __init__(self, model: SystemModel, tolerance: float = _CALIBRATION_TOLERANCE) -> None:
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
        may_settle_early = self._constant and not self._state.in_diffuse_phase
        first_length = _FIRST_STEPS if may_settle_early else START_UP_STEPS
        pieces = []
        while self.time < stop and not self.settled:
            doubling = max(first_length, self.time - start)
            pieces.append(self._next(min(stop - self.time, doubling)))
        stacks = [np.concatenate(stack) for stack in zip(*pieces, strict=True)]
        system = self._system.window(start, self.time)
        for part in (system.observation, system.obs_cov):
            stacks.append(np.broadcast_to(part, (self.time - start, *part.shape[1:])))
        return Covariances._make([start, *stacks])

    def _next(self, steps: int) -> list[Array]:
        """Stacks of the predicted and filtered covariance, the gain and that of the innovation."""
        n, m = self._system.dims
        y = np.zeros((1, steps, m))
        record = runner.advance(Classical(), self._system, y, self._state, "gains")
        predicted = record.predicted_cov[0]
        if self._constant:
            with np.errstate(all="ignore"):
                change = np.abs(np.diff(predicted, axis=0, prepend=self._previous))
                deviations = np.sqrt(np.einsum("tii->ti", predicted))
                scale = deviations[:, :, None] * deviations[:, None, :]
            still = (change <= self._tolerance * scale).all(axis=(1, 2))
            if record.diffuse.size:
                # A diffuse state that can be observed at all has been after n steps.
                late = self.time + np.arange(steps) > n
                still &= late & (record.diffuse[0, :, CORRECTED, :, KIND] != FINITE).all(axis=1)
            self._previous = predicted[-1:].copy()
            if still.any():
                self.settled, steps = True, int(still.argmax()) + 1
        self.time += steps
        if 0 < self._state.counters["overflowed"][0] <= self.time:
            report(self._state.counters)
        stacks = (record.predicted_cov, record.cov, record.gain, record.innovation_cov)
        return [stack[0, :steps] for stack in stacks]


def first_step(model: SystemModel) -> Covariances:
    """The covariances at t = 1 alone."""
    stacks = CovariancePath(model)._next(1)
    return Covariances._make([0, *stacks, model._system.observation[:1], model._system.obs_cov[:1]])


def continued(values: Array, start: int, count: int) -> Array:
    """`count` rows from `start` on, repeating the last row when they run out."""
    known = values[start : start + count]
    return np.concatenate([known, np.repeat(values[-1:], count - len(known), axis=0)])


def steady_state(model: SystemModel) -> SteadyState:
    """Iterate from the model's own prior: unlike a Riccati solver, that suits singular models."""
    system = model._system
    matrices = (system.transition, system.observation, system.state_cov, system.obs_cov)
    if any(len(stack) > 1 for stack in matrices):
        raise InputError("a steady state needs a model whose matrices do not vary with time")
    path = CovariancePath(model, _STEADY_STATE_TOLERANCE)
    n = len(model.initial_mean)
    chunk = max(1, _ENTRIES_AT_ONCE // n**2)
    while path.time < _MAX_OPERATIONS // (n**3 + _STEP_OVERHEAD) + _MIN_STEPS:
        last = path.take(chunk)
        if path.settled or model.horizon == 1:
            if INFINITE in path._state.diffuse[..., KIND]:
                raise InputError("there is no steady state: a diffuse state is never observed")
            return SteadyState(last.predicted_cov[-1], last.cov[-1], last.gain[-1])
    raise InputError(
        f"the covariance has not settled after {path.time} steps: some state is unobserved and "
        "not stable, or has so little noise that it is still being learnt"
    )


class Tunable(Protocol):
    """What the drivers need of a `Rule`, which is built on them."""

    @property
    def _calibrated(self) -> bool: ...

    def _tuning(self, covariances: Covariances | None) -> Any: ...

    def _require_dims(self, n: int, m: int) -> None: ...

    def _memory_size(self, n: int, m: int) -> int: ...


class Tuner:
    """A rule's constants where the length of the series is not known, as in a stream.

    It calibrates a stretch at a time. `tuning` holds after `start` steps, and up to `until`.
    """

    tuning: Any

    def __init__(self, rule: Tunable, model: SystemModel) -> None:
        self._rule, self._model = rule, model
        self._path: CovariancePath | None = None
        self.start = 0
        self.until: float = 0

    def advance_to(self, steps_taken: int) -> None:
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
        self.start = covariances.start
        self.until = math.inf if path.settled else path.time
