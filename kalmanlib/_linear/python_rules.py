"""Rules written in plain Python: the engine takes each classical step, and the rule amends it."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, as_count, as_number, as_vector
from kalmanlib._linear.correction import Context, Correction, CorrectionStep
from kalmanlib._linear.engine import runner, steps
from kalmanlib._linear.engine.diagnostics import note_weight
from kalmanlib._linear.engine.record import Keep, Record, allocate
from kalmanlib._linear.engine.state import FINITE, KIND, States, SystemModel
from kalmanlib._linear.engine.tuning import tuning
from kalmanlib._linear.engine.workspace import Step
from kalmanlib._statespace.matrices import computed_covariance

_MAX_MEMORY = 10**8


class PythonRule(Protocol):
    """What this module needs of a `Rule`."""

    def correct(self, step: CorrectionStep) -> Correction: ...

    def memory_size(self, state_dim: int, obs_dim: int) -> int: ...

    def _memory_size(self, n: int, m: int) -> int: ...

    def _probability_count(self, m: int) -> int: ...

    def _before_python(self) -> Any: ...


@tuning()
class ClassicalWithMemory(NamedTuple):
    """The classical step, which also moves one remembered state along, for `RIC` to find."""

    def predict(self, step: Step) -> None:
        steps.predict_difference(step, step.memory)

    def correct(self, step: Step, index: int, fresh: bool) -> tuple[float, bool]:
        return 1.0, False


def python_memory(rule: PythonRule, n: int, m: int) -> tuple[int, int]:
    """The sizes of the memory of the built-in rules that it may call, and then of its own."""
    own = as_count("memory_size()", rule.memory_size(n, m), at_least=0, at_most=_MAX_MEMORY)
    return max(n, rule._memory_size(n, m)), own


class PythonSteps:
    """`run()` takes the observation in `y`, updates `state`, and leaves a `record`."""

    def __init__(
        self, rule: PythonRule, model: SystemModel, y: Array, state: States, calls: int
    ) -> None:
        n, m = model._system.dims
        self._rule, self._system, self._y, self._state = rule, model._system, y, state
        self.record = allocate(n, m, 1, 1, "gains", diffuse_rows=state.diffuse_rows)
        self._job = runner.bind(
            rule._before_python(), model._system, y, state, self.record, calls=calls
        )
        built_in, self._memory = np.split(state.memory[0], python_memory(rule, n, m)[:1])
        self._context = Context(model, built_in)

    def run(self) -> bool:
        """Like the recursion, it returns whether `diagnostics` may have news."""
        counters = self._state.counters[0]
        rejected, kept, loglik = counters["rejected"], counters["first_kept"], counters["loglik"]
        self.record.diffuse[:] = 0
        self._job.run()
        starting = self._state.diffuse.size and FINITE in self._state.diffuse[0, :, KIND]
        if not counters["overflowed"] and not starting and not np.isnan(self._y).all():
            time, self._context.log_density = int(counters["time"]), None
            self._adopt(self._rule.correct(self._step(time)), time)
            counters["rejected"], counters["first_kept"] = rejected, kept
            note_weight(self.record.weight.item(), counters, time - 1)
            if self._context.log_density is not None:
                counters["loglik"] = loglik + self._context.log_density
                self.record.log_density[:] = self._context.log_density
        return True

    def _step(self, time: int) -> CorrectionStep:
        now = Record._make(part[0, 0].copy() for part in self.record)
        seen = ~np.isnan(now.innovation)
        pairs = np.ix_(seen, seen)
        system = self._system.window(time - 1, time)
        return CorrectionStep(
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
            memory=self._memory,
            context=self._context,
        )

    def _adopt(self, answer: Correction, time: int) -> None:
        if not isinstance(answer, Correction):
            raise InputError(f"correct() must return a Correction, got {type(answer).__name__}")
        source, one = f"that correct() returned at t = {time}", self.record
        mean, cov = self._state.mean[0], self._state.cov[0]
        one.mean[0, 0] = mean[:] = as_vector(f"the mean {source}", answer.mean, len(mean))
        if not np.array_equal(answer.cov, cov):
            one.cov[0, 0] = cov[:] = computed_covariance(
                f"the cov {source}", answer.cov, one.predicted_cov[0, 0].diagonal()
            )
        one.weight[0, 0] = as_number(f"the weight {source}", answer.weight, at_least=0, at_most=1)
        one.flagged[0, 0] = answer.weight < 1 if answer.flagged is None else answer.flagged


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
    record = allocate(
        *model._system.dims, count, length, keep, rule._probability_count(m), states.diffuse_rows
    )
    row, state = np.empty(m), states.of(slice(1)).copy()
    walker = PythonSteps(rule, model, row, state, count * length)
    one = walker.record._replace(memory=state.memory[:, None, : record.memory.shape[2]])
    kept = [pair for pair in zip(record, one, strict=True) if pair[0].size]
    for series in range(count):
        for own, every in zip(state, states, strict=True):
            own[0] = every[series]
        for t in range(length if lengths is None else lengths[series]):
            row[:], walker.record.log_density[:] = y[series, t], 0
            walker.run()
            if state.counters["overflowed"][0]:
                break
            for whole, part in kept:
                whole[series, t] = part[0, 0]
        for own, every in zip(state, states, strict=True):
            every[series] = own[0]
    return record
