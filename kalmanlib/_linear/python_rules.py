"""Rules written in plain Python: the engine takes each classical step, the rule amends it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kalmanlib._checks import Array, as_number, as_vector
from kalmanlib._errors import InputError
from kalmanlib._linear import engine, runner
from kalmanlib._linear.covariances import Classical
from kalmanlib._linear.engine import Record
from kalmanlib._linear.model import LinearModel
from kalmanlib._matrices import computed_covariance, generalised_inverse


class CorrectionStep(NamedTuple):
    """What `Rule.correct` is given. Only the k observed components of y appear in it."""

    time: int
    """Counting from 1."""
    predicted_mean: Array
    predicted_cov: Array
    classical_mean: Array
    """What the Kalman filter makes of this prediction."""
    classical_cov: Array
    innovation: Array
    """(k,)."""
    innovation_cov: Array
    """(k, k)."""
    gain: Array
    """(n, k)."""
    observation: Array
    """(k, n)."""
    obs_cov: Array
    """(k, k)."""
    observed: NDArray[np.bool_]
    """(m,): which components those are."""

    @property
    def distance(self) -> float:
        """The Mahalanobis norm of the innovation."""
        size = float(np.abs(self.innovation).max()) or 1.0
        unit = self.innovation / size
        return size * max(float(unit @ generalised_inverse(self.innovation_cov) @ unit), 0) ** 0.5


class Correction(NamedTuple):
    """What `Rule.correct` returns. `flagged` defaults to ``weight < 1``."""

    mean: ArrayLike
    cov: ArrayLike
    weight: float = 1.0
    flagged: bool | None = None


def advance_in_python(
    correct: Callable[[CorrectionStep], Correction],
    model: LinearModel,
    y: Array,
    states: Array,
    keep: runner.Keep,
) -> Record:
    """Like `runner.advance`, for a rule in Python."""
    record = runner.allocate(model, len(y), y.shape[1], keep)
    one = runner.allocate(model, 1, 1, "gains")
    row = np.empty(model.obs_dim)
    for series, state in enumerate(states):
        run, arguments = runner.bind(Classical(), 0, model, row, state[None], one)
        for t in range(y.shape[1]):
            row[:] = y[series, t]
            rejected = state[engine.REJECTED]
            run(*arguments)
            if state[engine.OVERFLOWED]:
                return record
            if not np.isnan(row).all():
                _amend(correct, model, one, state)
                _count_rejections(state, rejected + 1 if one.weight[0, 0] == 0 else 0)
            for whole, part in zip(record, one, strict=True):
                if whole.size:
                    whole[series, t] = part[0, 0]
    return record


def _amend(
    correct: Callable[[CorrectionStep], Correction], model: LinearModel, one: Record, state: Array
) -> None:
    time, n = int(state[engine.TIME]), model.state_dim
    now = Record._make(part[0, 0].copy() for part in one)
    seen = ~np.isnan(now.innovation)
    pairs = np.ix_(seen, seen)
    system = model._system.window(time - 1, time)
    answer = correct(
        CorrectionStep(
            time=time,
            predicted_mean=now.predicted_mean,
            predicted_cov=now.predicted_cov,
            classical_mean=now.mean,
            classical_cov=now.cov,
            innovation=now.innovation[seen],
            innovation_cov=now.innovation_cov[pairs],
            gain=now.gain[:, seen],
            observation=system.observation[0][seen],
            obs_cov=system.obs_cov[0][pairs],
            observed=seen,
        )
    )
    if not isinstance(answer, Correction):
        raise InputError(f"correct() must return a Correction, got {type(answer).__name__}")
    source = f"that correct() returned at t = {time}"
    mean, cov = runner.moments(state, n)
    one.mean[0, 0] = mean[:] = as_vector(f"the mean {source}", answer.mean, n)
    if not np.array_equal(answer.cov, cov):
        one.cov[0, 0] = cov[:] = computed_covariance(
            f"the cov {source}", answer.cov, one.predicted_cov[0, 0].diagonal()
        )
    one.weight[0, 0] = as_number(f"the weight {source}", answer.weight, at_least=0, at_most=1)
    one.flagged[0, 0] = answer.weight < 1 if answer.flagged is None else answer.flagged


def _count_rejections(state: Array, rejected: float) -> None:
    state[engine.REJECTED] = rejected
    if rejected > state[engine.LONGEST_REJECTED]:
        state[engine.LONGEST_REJECTED], state[engine.LONGEST_ENDS] = rejected, state[engine.TIME]
