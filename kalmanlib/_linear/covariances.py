"""The classical covariance recursion on a series without gaps, followed until it settles."""

from typing import NamedTuple

import numpy as np

from kalmanlib._checks import Array
from kalmanlib._errors import InputError
from kalmanlib._linear import engine, runner
from kalmanlib._linear.engine import keeps_cov
from kalmanlib._linear.model import LinearModel, SteadyState
from kalmanlib._linear.workspace import Step

START_UP_STEPS = 64
_SETTLED = 1e-10
_STEADY_STATE_WORK = 3 * 10**10


@keeps_cov
class Classical(NamedTuple):
    """The tuning of the rule that changes nothing."""

    def correct(self, step: Step, index: int, fresh: bool) -> tuple[float, bool]:
        """Keep the classical correction."""
        return 1.0, False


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

    def __init__(self, model: LinearModel, tolerance: float = _SETTLED) -> None:
        centred = {"initial_mean": 0.0, "state_offset": 0.0, "obs_offset": 0.0}
        self._model = model.replace(**centred)
        self._constant = self._model.horizon is None
        self._tolerance = tolerance
        self._state = runner.initial_states(self._model)
        self._previous = np.full((1, model.state_dim, model.state_dim), np.nan)
        self.time = 0
        self.settled = False

    def take(self, steps: int) -> Covariances:
        """The next `steps` times (at least the start-up), until they settle or the model ends."""
        start, steps = self.time, max(steps, START_UP_STEPS)
        stop = min(start + steps, self._model.horizon or start + steps)
        pieces = []
        while self.time < stop and not self.settled:
            pieces.append(self._next(min(stop - self.time, max(START_UP_STEPS, self.time - start))))
        stacks = [np.concatenate(stack) for stack in zip(*pieces, strict=True)]
        system = self._model._system.window(start, self.time)
        for part in (system.observation, system.obs_cov):
            stacks.append(np.broadcast_to(part, (self.time - start, *part.shape[1:])))
        return Covariances._make([start, *stacks])

    def _next(self, steps: int) -> list[Array]:
        y = np.zeros((1, steps, self._model.obs_dim))
        record = runner.advance(Classical(), self._model, y, self._state, "gains")
        predicted = record.predicted_cov[0]
        if self._constant:
            with np.errstate(all="ignore"):
                change = np.abs(np.diff(predicted, axis=0, prepend=self._previous))
                deviations = np.sqrt(np.einsum("tii->ti", predicted))
                scale = deviations[:, :, None] * deviations[:, None, :]
            still = (change <= self._tolerance * scale).all(axis=(1, 2))
            self._previous = predicted[-1:].copy()
            if still.any():
                self.settled, steps = True, int(still.argmax()) + 1
        self.time += steps
        if 0 < self._state[0, engine.OVERFLOWED] <= self.time:
            runner.report(self._state)
        stacks = (record.predicted_cov, record.cov, record.gain, record.innovation_cov)
        return [stack[0, :steps] for stack in stacks]


def first_step(model: LinearModel) -> Covariances:
    """The covariances at t = 1 alone."""
    return CovariancePath(model.replace(transition=model._system.transition[:1])).take(1)


def continued(values: Array, start: int, count: int) -> Array:
    """`count` rows from `start` on, repeating the last row when they run out."""
    known = values[start : start + count]
    return np.concatenate([known, np.repeat(values[-1:], count - len(known), axis=0)])


def steady_state(model: LinearModel) -> SteadyState:
    """Iterate from the model's own prior: unlike a Riccati solver, that suits singular models."""
    if any(len(part) > 1 for part in model._system[:4]):
        raise InputError("a steady state needs a model whose matrices do not vary with time")
    path = CovariancePath(model, tolerance=1e-13)
    chunk = max(1, 40_000 // model.state_dim**2)
    while path.time < _STEADY_STATE_WORK // (model.state_dim**3 + 30_000) + 1_000:
        last = path.take(chunk)
        if path.settled or model.horizon == 1:
            return SteadyState(last.predicted_cov[-1], last.cov[-1], last.gain[-1])
    raise InputError(
        f"the covariance has not settled after {path.time} steps: some state is unobserved and "
        "not stable, or has so little noise that it is still being learnt"
    )
