"""Rules written in Python: the engine takes each classical step, and the rule amends it.

A user's `correct` may call that of a built-in rule. So each series has two memories, side by side:
first the one that built-in rules need, which they reach through a `Context`, and then the user's.
"""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, as_count, as_floats, as_number, as_vector
from kalmanlib._linear.correction import Context, Correction, CorrectionStep
from kalmanlib._linear.engine import runner, steps
from kalmanlib._linear.engine.diagnostics import note_weight
from kalmanlib._linear.engine.record import Keep, Record, allocate
from kalmanlib._linear.engine.state import FINITE, KIND, States, SystemModel
from kalmanlib._linear.engine.tuning import tuning
from kalmanlib._linear.engine.workspace import Step
from kalmanlib._runtime.inlining import inline
from kalmanlib._runtime.jit import Repeated, tiered
from kalmanlib._statespace.matrices import computed_covariance

# The most numbers that a rule may remember for each series.
_MAX_MEMORY = 10**8
# A covariance passes the quick check if it is symmetric and positive semi-definite to this share
# of its variances. Any other goes to `computed_covariance`, which repairs or refuses it.
_QUICK_TOLERANCE = 1e-10
# What the interpreter takes to check and adopt one entry of a covariance.
_SECONDS_PER_ENTRY = 4e-6
_FLOAT = np.dtype(float)


class PythonRule(Protocol):
    """What this module needs of a `Rule`."""

    @property
    def vectorized(self) -> bool: ...

    def correct(self, step: CorrectionStep) -> Correction: ...

    def memory_size(self, state_dim: int, obs_dim: int) -> int:
        """The size of the user's memory."""

    def _memory_size(self, n: int, m: int) -> int:
        """The size of the memory of the built-in rule that it derives from, if any."""

    def _probability_count(self, m: int) -> int:
        """How many numbers at the start of that memory are probabilities for the result."""

    def _before_python(self) -> Any:
        """What the engine runs before `correct`: `ClassicalWithMemory`, or that rule's own."""


@tuning()
class ClassicalWithMemory(NamedTuple):
    """A rule for the engine (see `engine.tuning`) that leaves Kalman's correction as it is.

    The filter `RIC` remembers how far its state is from Kalman's. In case `correct` calls on it,
    that difference is moved on by the transition at every step.
    """

    def predict(self, step: Step) -> None:
        steps.predict_difference(step, step.memory)

    def correct(self, step: Step, index: int, fresh: bool) -> tuple[float, bool]:
        return 1.0, False  # the full weight, and no flag


def python_memory(rule: PythonRule, n: int, m: int) -> tuple[int, int]:
    """The sizes of the memory of the built-in rules that it may call, and then of its own.

    The first has room for `RIC`'s n numbers, whichever rule it derives from.
    """
    own = as_count("memory_size()", rule.memory_size(n, m), at_least=0, at_most=_MAX_MEMORY)
    return max(n, rule._memory_size(n, m)), own


class PythonSteps:
    """One time step for B series at each `run()`, from the observations that `y` holds by then.

    It updates `state`, and leaves the step in `record`. B is 1 unless the rule is vectorized.
    About `calls` runs are to come.
    """

    def __init__(
        self, rule: PythonRule, model: SystemModel, y: Array, state: States, calls: int
    ) -> None:
        n, m = model._system.dims
        count = len(state.counters)
        self._rule, self._system, self._state = rule, model._system, state
        self.record = allocate(n, m, count, 1, "gains", diffuse_rows=state.diffuse_rows)
        self._classical_step = runner.bind(
            rule._before_python(), model._system, y, state, self.record, calls=calls
        )
        self._counters = state.counters.view(float)  # plain numbers are quicker to copy
        self._earlier_counters = self._counters.copy()
        self._time, self._overflowed = state.counters["time"], state.counters["overflowed"]

        # The rule sees these views with an axis of series if it is vectorized, and else without.
        series = slice(None) if rule.vectorized else 0
        self._latest = Record._make(part[series, 0] for part in self.record)
        built_in_size, _ = python_memory(rule, n, m)
        self._memory = state.memory[series, built_in_size:]
        self._context = Context(model, state.memory[series, :built_in_size])

        self._is_corrected = np.ones(count, dtype=bool)
        answers = Correction(
            np.empty((count, n)), np.empty((count, n, n)), np.empty(count), np.empty(count, bool)
        )
        self._answers: Any = answers
        earlier = self._earlier_counters.view(state.counters.dtype)
        self._is_checked = np.zeros(1, dtype=bool)
        arguments = (answers, self._is_corrected, self._is_checked, earlier, state, self.record)
        seconds = _SECONDS_PER_ENTRY * count * (n + 1) ** 2
        self._adoption = Repeated(_adopt, (*arguments, np.empty((n, n))), seconds, calls)

    @property
    def has_overflowed(self) -> bool:
        """Has any series met a number that is not finite?"""
        return bool(np.count_nonzero(self._overflowed))

    def run(self) -> bool:
        """Take the step. True tells a stream to check the counters for warnings, here always."""
        self._earlier_counters[:] = self._counters
        self.record.log_density[:] = 0  # A gap writes none.
        if self._state.diffuse.size:
            self.record.diffuse[:] = 0
        self._classical_step.run()
        if self.has_overflowed:
            return True
        # A built-in rule with a density of its own leaves that here, if `correct` calls it.
        self._context.log_density = None
        if self._rule.vectorized:
            self._correct_all()
        else:
            self._correct_one()
        if self._context.log_density is not None:
            self._use_own_density(self._context.log_density)
        return True

    def _is_absorbed(self) -> NDArray[np.bool_]:
        """For each series: has the diffuse start taken this observation, in place of the rule?

        It has if the observation made an unknown direction FINITE. Its prediction then had an
        infinite variance, so no rule could judge it.
        """
        return (self._state.diffuse[:, :, KIND] == FINITE).any(axis=1)

    def _classical_parts(self) -> dict[str, Any]:
        """The fields of a `CorrectionStep` that gaps do not change."""
        latest = self._latest
        return {
            "time": self._time.item(0),
            "predicted_mean": latest.predicted_mean.copy(),
            "predicted_cov": latest.predicted_cov.copy(),
            "classical_mean": latest.mean.copy(),
            "classical_cov": latest.cov.copy(),
            "memory": self._memory,
            "context": self._context,
        }

    def _observation_equation(self, time: int) -> tuple[Array, Array]:
        """H and R at this time."""
        observation, obs_cov = self._system.observation, self._system.obs_cov
        return observation[min(time, len(observation)) - 1], obs_cov[min(time, len(obs_cov)) - 1]

    def _correct_one(self) -> None:
        """Ask a plain rule, which sees the observed components only."""
        latest = self._latest
        observed = latest.innovation == latest.innovation  # the quickest test for NaN
        observed_count = np.count_nonzero(observed)
        if not observed_count or (self._state.diffuse.size and self._is_absorbed()):
            return
        parts = self._classical_parts()
        time = parts["time"]
        observation, obs_cov = self._observation_equation(time)
        innovation, innovation_cov, gain = latest.innovation, latest.innovation_cov, latest.gain
        if observed_count < len(observed):
            innovation, gain = innovation[observed], gain[:, observed]
            innovation_cov = innovation_cov[observed][:, observed]
            observation, obs_cov = observation[observed], obs_cov[observed][:, observed]
        step = CorrectionStep(
            innovation=innovation.copy(),
            innovation_cov=innovation_cov.copy(),
            gain=gain.copy(),
            observation=observation.copy(),
            obs_cov=obs_cov.copy(),
            observed=observed,
            **parts,
        )
        mean, cov, weight, flagged = _as_correction(self._rule.correct(step))
        is_regular = _is_like(mean, latest.mean) and _is_like(cov, latest.cov)
        if not (is_regular and isinstance(weight, float)):
            mean, cov, weight = self._checked(mean, cov, weight, 0)
        answers = self._answers
        answers.mean[0], answers.cov[0], answers.weight[0] = mean, cov, weight
        if flagged is not None and np.size(flagged) != 1:
            raise InputError(f"flagged, from correct() at t = {time}, must be one True or False")
        answers.flagged[0] = weight < 1 if flagged is None else np.any(flagged)
        self._adopt_answers()

    def _correct_all(self) -> None:
        """Ask a vectorized rule. A missing component keeps its place, as one that tells nothing."""
        latest, count = self._latest, len(self._is_corrected)
        observed = ~np.isnan(latest.innovation)
        if self._state.diffuse.size:
            observed[self._is_absorbed()] = False
        has_gaps = not observed.all()
        self._is_corrected[:] = observed.any(axis=1) if has_gaps else True
        if not self._is_corrected.any():
            return
        parts = self._classical_parts()
        observation, obs_cov = self._observation_equation(parts["time"])
        step = CorrectionStep(
            innovation=latest.innovation.copy(),
            innovation_cov=latest.innovation_cov.copy(),
            gain=latest.gain.copy(),
            observation=np.repeat(observation[None], count, axis=0),
            obs_cov=np.repeat(obs_cov[None], count, axis=0),
            observed=observed,
            **parts,
        )
        if has_gaps:
            _blank_missing_components(step)
        if self._is_corrected.all():
            answer = self._rule.correct(step)
        else:
            # The answers for the other series are dropped, so their arithmetic must not warn.
            # NumPy cannot tell whose it is; a bad answer that is kept is refused when adopted.
            idle = ~self._is_corrected
            memory = self._state.memory[idle]
            with np.errstate(all="ignore"):
                answer = self._rule.correct(step)
            self._state.memory[idle] = memory
        mean, cov, weight, flagged = _as_correction(answer)
        self._take("mean", mean)
        self._take("cov", cov)
        self._take("weight", weight)
        self._take("flagged", self._answers.weight < 1 if flagged is None else flagged)
        self._adopt_answers()

    def _take(self, name: str, value: Any) -> None:
        """Copy one part of a vectorized rule's answer. A single number may serve for all series."""
        target = getattr(self._answers, name)
        source = f"the {name} that correct() returned at t = {self._time[0]}"
        array = as_floats(source, value)
        if array.shape != target.shape and not (array.ndim == 0 and target.ndim == 1):
            raise InputError(
                f"{source} must have shape {target.shape}, with a leading axis of series since the "
                f"rule is vectorized; got {array.shape}"
            )
        target[:] = array

    def _checked(self, mean: Any, cov: Any, weight: Any, series: Any) -> tuple[Array, Array, float]:
        """One series' answer in full shape, with the rounding errors of its covariance repaired."""
        source = f"that correct() returned at t = {self._time[series]}"
        if len(self._time) > 1:
            source += f" for series {series}"
        variances = self.record.predicted_cov[series, 0].diagonal()
        return (
            as_vector(f"the mean {source}", mean, len(variances)),
            computed_covariance(f"the cov {source}", cov, variances),
            as_number(f"the weight {source}", weight, at_least=0, at_most=1),
        )

    def _adopt_answers(self) -> None:
        """Put the answers in place of the classical corrections."""
        if self._adoption.run():
            return
        mean, cov, weight, _ = self._answers
        for series in np.flatnonzero(self._is_corrected):
            checked = self._checked(mean[series], cov[series], weight[series], series)
            mean[series], cov[series], weight[series] = checked
        self._is_checked[0] = True
        self._adoption.run()
        self._is_checked[0] = False

    def _use_own_density(self, log_density: Any) -> None:
        """Replace the Gaussian terms of the log-likelihood by those of a built-in rule."""
        is_own = self._is_corrected & ~np.isnan(log_density)
        terms = np.broadcast_to(log_density, is_own.shape)[is_own]
        earlier = self._earlier_counters.view(self._state.counters.dtype)["loglik"]
        self._state.counters["loglik"][is_own] = earlier[is_own] + terms
        self.record.log_density[is_own, 0] = terms


def _as_correction(answer: Any) -> Any:
    if not isinstance(answer, Correction):
        raise InputError(f"correct() must return a Correction, got {type(answer).__name__}")
    return answer


def _is_like(value: Any, template: Array) -> bool:
    """Is it a plain array of floats in the shape of `template`?"""
    return type(value) is np.ndarray and value.dtype is _FLOAT and value.shape == template.shape


def _blank_missing_components(step: CorrectionStep) -> None:
    """Make each a reading of nothing: innovation and row of H zero, and independent unit noise."""
    series, component = np.nonzero(~step.observed)
    step.innovation[series, component] = 0
    step.gain[series, :, component] = 0
    step.observation[series, component] = 0
    for cov in (step.innovation_cov, step.obs_cov):
        cov[series, component] = cov[series, :, component] = 0
        cov[series, component, component] = 1


@inline
def _is_covariance(cov: Array, remainder: Array) -> bool:
    """A quick sufficient test: symmetry, and Cholesky's method with slightly larger variances."""
    n = len(cov)
    for i in range(n):
        for j in range(i + 1):
            scale = np.sqrt(cov[i, i]) * np.sqrt(cov[j, j])
            if not abs(cov[i, j] - cov[j, i]) <= _QUICK_TOLERANCE * scale < math.inf:
                return False
            remainder[i, j] = cov[i, j]
        remainder[i, i] *= 1 + _QUICK_TOLERANCE
    for k in range(n):
        for i in range(k + 1, n):
            if remainder[i, k] != 0:
                if not remainder[k, k] > 0:
                    return False
                factor = remainder[i, k] / remainder[k, k]
                for j in range(k + 1, i + 1):
                    remainder[i, j] -= factor * remainder[j, k]
        if not remainder[k, k] >= 0:
            return False
    return True


@tiered(compile_time=1.0)
def _adopt(
    answers: Any,
    is_corrected: NDArray[np.bool_],
    is_checked: NDArray[np.bool_],
    earlier_counters: Any,
    states: States,
    record: Record,
    scratch: Array,
) -> bool:
    """Write the rule's `answers` over the classical step's, and count its rejections.

    Unless they are checked already, it writes nothing and returns False if one is in doubt.
    """
    count, n = answers.mean.shape
    for series in range(count):
        if is_corrected[series] and not is_checked[0]:
            is_valid = 0 <= answers.weight[series] <= 1
            for i in range(n):
                is_valid &= math.isfinite(answers.mean[series, i])
            if not (is_valid and _is_covariance(answers.cov[series], scratch)):
                return False
    for series in range(count):
        if not is_corrected[series]:
            continue
        for i in range(n):
            states.mean[series, i] = record.mean[series, 0, i] = answers.mean[series, i]
            for j in range(n):
                entry = answers.cov[series, i, j] / 2 + answers.cov[series, j, i] / 2
                states.cov[series, i, j] = record.cov[series, 0, i, j] = entry
        record.weight[series, 0] = answers.weight[series]
        record.flagged[series, 0] = answers.flagged[series]
        # The classical step has counted the observation as kept. Undo that, and count it anew.
        counters, earlier = states.counters[series], earlier_counters[series]
        counters["rejected"] = earlier["rejected"]
        counters["first_kept"] = earlier["first_kept"]
        note_weight(answers.weight[series], counters, earlier["time"])
    return True


def advance_in_python(
    rule: PythonRule,
    model: SystemModel,
    y: Array,
    states: States,
    keep: Keep,
    lengths: Array | None,
) -> Record:
    """Like `runner.advance`, for a rule in Python."""
    count, length, m = y.shape
    n, _ = model._system.dims
    record = allocate(n, m, count, length, keep, rule._probability_count(m), states.diffuse_rows)
    lengths = np.full(count, length) if lengths is None else lengths
    # A step has one time, so series that have got differently far cannot share it.
    group_size = count if rule.vectorized and not np.ptp(states.counters["time"]) else 1
    rows, working = np.empty((group_size, m)), states.of(slice(group_size)).copy()
    stepper = PythonSteps(rule, model, rows, working, count // group_size * length)
    # The probabilities that a result shows are read straight from the built-in memory.
    latest = stepper.record._replace(memory=working.memory[:, None, : record.memory.shape[2]])
    for first in range(0, count, group_size):
        group = slice(first, first + group_size)
        _copy_states(states.of(group), working, slice(None))
        observations, ends = y[group].swapaxes(0, 1), set(lengths[group].tolist())
        copies = [
            (whole[group].swapaxes(0, 1), part[:, 0])
            for whole, part in zip(record, latest, strict=True)
            if whole.size
        ]
        for t in range(max(ends)):
            rows[:] = observations[t]
            stepper.run()
            if stepper.has_overflowed:  # The caller raises, from the counters in `states`.
                _copy_states(working, states.of(group), slice(None))
                return record
            for by_time, part in copies:
                by_time[t] = part
            if t + 1 in ends:
                _copy_states(working, states.of(group), lengths[group] == t + 1)
    return record


def _copy_states(source: States, target: States, series: Any) -> None:
    for source_part, target_part in zip(source, target, strict=True):
        target_part[series] = source_part[series]
