"""One correction, as Python code sees it, and the built-in rules' answer to it."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, as_count, as_finite, read_only
from kalmanlib._linear.covariances import Covariances, Tunable, Tuner
from kalmanlib._linear.engine import runner
from kalmanlib._linear.engine.diagnostics import report
from kalmanlib._linear.engine.state import COUNTERS, States, System, SystemModel
from kalmanlib._statespace.matrices import generalised_inverse

_TUNERS_KEPT = 8


class CorrectionStep(NamedTuple):
    """What `Rule.correct` is given. Only the k observed components of y appear in it.

    Parameters
    ----------
    time : int
        Counting from 1.
    predicted_mean, predicted_cov : (n,) and (n, n)
        The state before this observation.
    classical_mean, classical_cov : (n,) and (n, n)
        What the Kalman filter makes of this prediction.
    innovation, innovation_cov : (k,) and (k, k)
        The observation minus its prediction, and the covariance of that.
    gain : (n, k)
        The Kalman gain.
    observation, obs_cov : (k, n) and (k, k)
        The model's matrices at this time.
    observed : (m,) of bool
        Which components are present.
    memory : ndarray
        The numbers that `Rule.memory_size` asked for, to be changed in place.
    context : optional
        What the built-in rules need to know of the run. Pass it on as it is.
    """

    time: int
    predicted_mean: Array
    predicted_cov: Array
    classical_mean: Array
    classical_cov: Array
    innovation: Array
    innovation_cov: Array
    gain: Array
    observation: Array
    obs_cov: Array
    observed: NDArray[np.bool_]
    memory: Array = read_only(np.zeros(0))
    context: Any = None

    @property
    def distance(self) -> float:
        """The Mahalanobis norm of the innovation."""
        size = float(np.abs(self.innovation).max()) or 1.0
        unit = self.innovation / size
        return size * max(float(unit @ generalised_inverse(self.innovation_cov) @ unit), 0) ** 0.5


class Correction(NamedTuple):
    """What `Rule.correct` returns.

    Parameters
    ----------
    mean, cov : (n,) and (n, n)
        The filtered state.
    weight : float
        The share of the classical correction that was kept.
    flagged : bool, optional
        Whether to report the row as down-weighted; by default ``weight < 1``.
    """

    mean: ArrayLike
    cov: ArrayLike
    weight: float = 1.0
    flagged: bool | None = None


class Context:
    """What a built-in rule would have had, were it running the series itself."""

    def __init__(self, model: SystemModel | None, memory: Array) -> None:
        self.model, self.memory = model, memory
        self.log_density: float | None = None
        self._tuners: dict[Tunable, Tuner] = {}

    def tuning(self, rule: Tunable, step: CorrectionStep) -> tuple[Any, int]:
        """The rule's constants for this step, and the time at which their sequences begin."""
        if not rule._calibrated:
            return rule._tuning(None), 0
        if self.model is None:
            names = ("predicted_cov", "classical_cov", *Covariances._fields[3:])
            stacks = [as_finite(f"step.{name}", getattr(step, name))[None] for name in names]
            return rule._tuning(Covariances(step.time - 1, *stacks)), step.time - 1
        if rule not in self._tuners:
            if len(self._tuners) == _TUNERS_KEPT:
                del self._tuners[next(iter(self._tuners))]
            self._tuners[rule] = Tuner(rule, self.model)
        tuner = self._tuners[rule]
        tuner.advance_to(step.time - 1)
        return tuner.tuning, tuner.start


def built_in_correction(rule: Tunable, step: CorrectionStep) -> Correction:
    """One step of the recursion, from a state that the prediction leaves where it is."""
    mean, cov, innovation, system = _checked(step)
    memory_size = rule._memory_size(*system.dims)
    context = step.context or Context(None, np.zeros(memory_size))
    if len(context.memory) < memory_size:
        name = type(rule).__name__
        raise InputError(f"{name} remembers earlier steps, so only a subclass of it can call it")
    state = States(np.zeros(1, COUNTERS), 0 * mean[None], cov[None].copy(), context.memory[None])
    state.counters["time"] = as_count("step.time", step.time) - 1
    tuning, start = context.tuning(rule, step)
    record = runner.advance(tuning, system, innovation[None, None], state, "means", tuned_at=start)
    report(state.counters, rejections=False, status=False)
    if tuning.traits.own_density:
        context.log_density = state.counters["loglik"].item()
    weight, flagged = record.weight.item(), record.flagged.item()
    return Correction(mean + state.mean[0], state.cov[0], weight, flagged)


def _checked(step: CorrectionStep) -> tuple[Array, Array, Array, System]:
    """The prediction, and the observation equation with its missing components put back."""
    if not isinstance(step, CorrectionStep):
        raise InputError(f"step must be a CorrectionStep, got {type(step).__name__}")
    n, k = np.size(step.predicted_mean), np.size(step.innovation)

    def part(name: str, *shape: int) -> Array:
        array = as_finite(f"step.{name}", getattr(step, name))
        if array.shape != shape or not array.size:
            raise InputError(f"step.{name} must have shape {shape}, got {array.shape}")
        return array

    seen = np.flatnonzero(step.observed)
    if len(seen) != k:
        raise InputError(f"step.observed marks {len(seen)} components, but the innovation has {k}")
    m = np.size(step.observed)
    innovation, observation, obs_cov = np.full(m, np.nan), np.zeros((m, n)), np.zeros((m, m))
    innovation[seen], observation[seen] = part("innovation", k), part("observation", k, n)
    obs_cov[seen[:, None], seen] = part("obs_cov", k, k)
    arrays = (np.eye(n), observation, np.zeros((n, n)), obs_cov, np.zeros(n), np.zeros(m))
    system = System._make(array[None] for array in arrays)
    return part("predicted_mean", n), part("predicted_cov", n, n), innovation, system
