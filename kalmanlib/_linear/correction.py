"""One correction, as Python code sees it, and the built-in rules' answer to it."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, as_count, as_finite, read_only
from kalmanlib._linear.covariances import Covariances, Tunable, Tuner
from kalmanlib._linear.engine import runner
from kalmanlib._linear.engine.diagnostics import report
from kalmanlib._linear.engine.state import COUNTERS, States, System, SystemModel
from kalmanlib._runtime.jit import tiered
from kalmanlib._statespace.matrices import RANK_TOLERANCE

# A rule may make a new built-in one at every step, so only this many keep their calibration.
_TUNERS_KEPT = 8
# What the interpreter takes for each entry of an innovation's covariance.
_SECONDS_PER_ENTRY = 3e-6


class CorrectionStep(NamedTuple):
    """What `Rule.correct` is given. Only the k observed components of y appear in it.

    For a vectorized rule, every array has a leading axis of series, and k is m. A missing
    component then has 0 in `innovation`, `gain` and `observation`, and independent noise of
    variance 1, so that it changes no result.

    Parameters
    ----------
    time : int
        Counting from 1.
    predicted_mean, predicted_cov : (n,) and (n, n)
        The state before this observation.
    classical_mean, classical_cov : (n,) and (n, n)
        The Kalman filter's corrected mean and covariance for this prediction.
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
    def distance(self) -> Any:
        """The Mahalanobis norm of the innovation; for a vectorized rule, one for each series."""
        innovations = np.array(self.innovation, dtype=float, ndmin=2, order="C")
        covs = np.array(self.innovation_cov, dtype=float, ndmin=3, order="C")
        if covs.shape != (*innovations.shape, innovations.shape[-1]):
            raise InputError(f"step.innovation_cov does not fit the innovation, got {covs.shape}")
        norms = np.empty(len(innovations))
        _mahalanobis_norms.choose(_SECONDS_PER_ENTRY * covs.size)(innovations, covs, norms)
        return norms if np.ndim(self.innovation) == 2 else norms.item()


@tiered(compile_time=0.5)
def _mahalanobis_norms(innovations: Array, covs: Array, norms: Array) -> None:
    """By Cholesky's method, which destroys the arguments. A redundant component does not count."""
    count, k = innovations.shape
    for series in range(count):
        residuals, cov = innovations[series], covs[series]
        norms[series] = 0.0
        for i in range(k):
            # Below the diagonal, `cov` becomes the root. Its diagonal gets the residuals' sd.
            variance = cov[i, i]
            for j in range(i):
                for earlier in range(j):
                    cov[i, j] -= cov[i, earlier] * cov[j, earlier]
                cov[i, j] = cov[i, j] / cov[j, j] if cov[j, j] > 0 else 0.0
                variance -= cov[i, j] * cov[i, j]
                residuals[i] -= cov[i, j] * residuals[j]
            is_redundant = variance <= RANK_TOLERANCE * cov[i, i]
            cov[i, i] = 0.0 if is_redundant else np.sqrt(variance)
            residuals[i] = 0.0 if is_redundant else residuals[i] / cov[i, i]
            norms[series] = np.hypot(norms[series], residuals[i])


class Correction(NamedTuple):
    """What `Rule.correct` returns. From a vectorized rule, each part has a leading axis of series.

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
    weight: Any = 1.0
    flagged: Any = None


class Context:
    """What a built-in rule would have had, were it running the series itself."""

    def __init__(self, model: SystemModel | None, memory: Any) -> None:
        self.model, self.memory = model, memory
        # The term of the log-likelihood, from a rule with its own density; NaN if it has none.
        self.log_density: Any = None
        self._tuners: dict[Tunable, Tuner] = {}

    def tuning(self, rule: Tunable, step: CorrectionStep) -> tuple[Any, int]:
        """The rule's constants for this step, and the time at which their sequences begin."""
        if not rule._calibrated:
            return rule._tuning(None), 0
        if self.model is None:
            names = [
                "predicted_cov",
                "classical_cov",
                "gain",
                "innovation_cov",
                "observation",
                "obs_cov",
            ]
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
    """A built-in rule's answer to a step, which may be that of a vectorized rule."""
    if not isinstance(step, CorrectionStep):
        raise InputError(f"step must be a CorrectionStep, got {type(step).__name__}")
    if np.ndim(step.predicted_mean) == 2:
        return _correct_each_series(rule, step)
    context = step.context or Context(None, None)
    correction, log_density = _correct_one_series(rule, step, context, context.memory)
    if not math.isnan(log_density):
        context.log_density = log_density
    return correction


def _correct_each_series(rule: Tunable, step: CorrectionStep) -> Correction:
    """The engine takes one series at a time here, since each has matrices of its own."""
    context, count = step.context or Context(None, None), len(step.predicted_mean)
    answer: Any = Correction(
        np.array(step.predicted_mean, dtype=float),
        np.array(step.predicted_cov, dtype=float),
        np.ones(count),
        np.zeros(count, dtype=bool),
    )
    log_densities = np.full(count, math.nan)
    for series in np.flatnonzero(step.observed.any(axis=1)):
        memory = None if context.memory is None else context.memory[series]
        own, log_densities[series] = _correct_one_series(
            rule, _of_series(step, series), context, memory
        )
        for whole, part in zip(answer, own, strict=True):
            whole[series] = part
    if not np.isnan(log_densities).all():
        context.log_density = log_densities
    return answer


def _of_series(step: CorrectionStep, series: Any) -> CorrectionStep:
    """The step of one series, as a rule that is not vectorized would get it."""
    observed = step.observed[series]
    pairs = np.ix_(observed, observed)
    return CorrectionStep(
        time=step.time,
        predicted_mean=step.predicted_mean[series],
        predicted_cov=step.predicted_cov[series],
        classical_mean=step.classical_mean[series],
        classical_cov=step.classical_cov[series],
        innovation=step.innovation[series][observed],
        innovation_cov=step.innovation_cov[series][pairs],
        gain=step.gain[series][:, observed],
        observation=step.observation[series][observed],
        obs_cov=step.obs_cov[series][pairs],
        observed=observed,
    )


def _correct_one_series(
    rule: Tunable, step: CorrectionStep, context: Context, memory: Array | None
) -> tuple[Correction, float]:
    """One step of the recursion, from a state that the prediction leaves where it is.

    Also returns the rule's own term of the log-likelihood, or NaN if that is the Gaussian one.
    """
    mean, cov, innovation, system = _checked(step)
    rule._require_dims(*system.dims)
    memory_size = rule._memory_size(*system.dims)
    memory = np.zeros(memory_size) if memory is None else memory
    if len(memory) < memory_size:
        name = type(rule).__name__
        raise InputError(f"{name} remembers earlier steps, so only a subclass of it can call it")
    state = States(np.zeros(1, COUNTERS), np.zeros((1, len(mean))), cov[None].copy(), memory[None])
    state.counters["time"] = as_count("step.time", step.time) - 1
    tuning, start = context.tuning(rule, step)
    record = runner.advance(tuning, system, innovation[None, None], state, "means", tuned_at=start)
    report(state.counters, rejections=False, status=False)
    log_density = state.counters["loglik"].item() if tuning.traits.own_density else math.nan
    weight, flagged = record.weight.item(), record.flagged.item()
    return Correction(mean + state.mean[0], state.cov[0], weight, flagged), log_density


def _checked(step: CorrectionStep) -> tuple[Array, Array, Array, System]:
    """The prediction, and the observation equation with its missing components put back."""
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
