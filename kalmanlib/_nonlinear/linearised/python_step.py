"""The correction step for the rules that need Python: the calibrated ones, and a user's own.

On a linear model, a rule is calibrated to the covariances of the classical filter without gaps.
Here that filter runs alongside, on the linearised model. Calibrating takes milliseconds, so a
rule's constants are kept until those covariances have changed by more than a tolerance.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np

from kalmanlib._errors import CalibrationError, KalmanlibWarning, silenced, warn
from kalmanlib._input.checks import Array
from kalmanlib._linear.correction import Context, CorrectionStep
from kalmanlib._linear.covariances import START_UP_STEPS, Covariances
from kalmanlib._linear.engine import runner
from kalmanlib._linear.engine.diagnostics import report
from kalmanlib._linear.engine.record import Record, allocate
from kalmanlib._linear.engine.state import States, System, initial_states
from kalmanlib._linear.engine.tuning import Classical
from kalmanlib._linear.python_rules import PythonSteps
from kalmanlib._linear.rule import Rule
from kalmanlib._nonlinear.models.angles import wrapped
from kalmanlib._nonlinear.models.nonlinear_gaussian import Equation, NonlinearGaussianModel
from kalmanlib._statespace.matrices import deviations

# As long as the functions have acted like linear ones, any change beyond rounding counts, so that
# a linear model gives the rule's own result.
_LINEAR_TOLERANCE = 1e-9
# Once they have not, the covariances change at every step. A tenth moves a height by about 5%.
_NONLINEAR_TOLERANCE = 0.1
# A function is nonlinear if it misses its linearisation by this share of the terms in that.
_NONLINEARITY_THRESHOLD = 1e-8
# A rule in Python may build a new built-in rule at every step, so not all tunings can be kept.
_TUNINGS_KEPT = 8


def needs_python_step(rule: Rule) -> bool:
    """Can the engine not be bound once, to one tuning?"""
    return rule._calibrated or not rule._compiled


def _covariance_shapes(n: int, m: int) -> dict[str, tuple[int, int]]:
    """The matrices of `Covariances`, in its order."""
    return {
        "predicted_cov": (n, n),
        "cov": (n, n),
        "gain": (n, m),
        "innovation_cov": (m, m),
        "observation": (m, n),
        "obs_cov": (m, m),
    }


def _memory_layout(n: int, m: int) -> np.dtype[Any]:
    """What calibration carries along. It follows the rule's own memory in a saved stream."""
    return np.dtype(
        [
            ("classical_cov", float, (n, n)),
            ("is_nonlinear", float),  # 1 once a function has left its linearisation
            ("unattainable_at", float),  # the last time at which a target could not be met, or 0
            ("calibrated_at", float),  # the time of the covariances that follow, or 0
            *((name, float, shape) for name, shape in _covariance_shapes(n, m).items()),
        ]
    )


def initial_series_state(rule: Rule, model: NonlinearGaussianModel) -> States:
    """The state of a series at time 0."""
    states = rule._initial_states(model._linear_template)
    if not needs_python_step(rule):
        return states
    memory = np.zeros((1, 1), _memory_layout(model.state_dim, model.obs_dim))
    memory["classical_cov"] = model.initial_cov
    return states._replace(memory=np.hstack([states.memory, memory.view(float)]))


class PythonStep(Context):
    """`run()` takes one step of the linear engine on whatever `system` and `y` hold by then."""

    def __init__(
        self,
        rule: Rule,
        model: NonlinearGaussianModel,
        system: System,
        y: Array,
        state: States,
        record: Record,
        calls: int,
    ) -> None:
        n, m = system.dims
        layout = _memory_layout(n, m)
        calibration_size = layout.itemsize // state.memory.itemsize
        rule_memory, calibration_memory = np.split(state.memory, [-calibration_size], axis=1)
        self._rule = rule
        self._equations = model._equations
        self._calls = calls
        self._system = system
        self._y = y
        self._record = record
        self._state = state._replace(memory=rule_memory)
        self._calibration = calibration_memory[0].view(layout)[0]
        self._matrix_names = tuple(_covariance_shapes(n, m))

        classical_cov = self._calibration["classical_cov"][None]
        self._classical_state = initial_states(model._linear_template)._replace(cov=classical_cov)
        self._classical_record = allocate(n, m, 1, 1, "gains")
        arrays = (system, np.zeros(m), self._classical_state, self._classical_record)
        self._classical_job = runner.bind(Classical(), *arrays, calls=calls)

        self._tunings: dict[Any, tuple[Any, int]] = {}  # by rule
        self._tunings_key = b""  # the time and the covariances that they belong to
        self._job: Any = None
        self._job_tuning: Any = None
        if not rule._compiled:
            linear: Any = SimpleNamespace(_system=system)
            self._job = PythonSteps(rule, linear, y, self._state, calls)
            super().__init__(None, self._job._context.memory)
            self._job._context = self

    def run(self) -> bool:
        """Like the recursion, it returns whether `diagnostics` may have news."""
        self._time = self._state.counters["time"].item() + 1
        self._previous_mean = self._state.mean.copy()
        self._classical_state.mean[:] = self._previous_mean
        self._classical_state.counters[:] = self._state.counters
        self._classical_job.run()
        self._has_checked_covariances = False
        return self._run_built_in_rule() if self._rule._compiled else self._run_python_rule()

    def _run_built_in_rule(self) -> bool:
        """The engine's step, which is bound anew whenever the rule's constants have changed."""
        current = self.tuning(self._rule)
        if current is not self._job_tuning:
            tuning, tuned_at = current
            arrays = (self._system, self._y, self._state, self._record)
            self._job = runner.bind(tuning, *arrays, tuned_at=tuned_at, calls=self._calls)
            self._job_tuning = current
            self._calls = 1  # The first job has counted the whole series towards compiling.
        return self._job.run()

    def _run_python_rule(self) -> bool:
        """The step of a user's rule, with its record copied into ours."""
        self._job.run()
        probabilities = self._state.memory[:, : self._record.memory.size]
        step_record = self._job.record._replace(memory=probabilities)
        for target, source in zip(self._record, step_record, strict=True):
            if target.size:
                target[:] = source
        return True

    def tuning(self, rule: Any, step: CorrectionStep | None = None) -> tuple[Any, int]:
        """The rule's constants for this step, and the time at which their sequences begin."""
        if not rule._calibrated:
            return rule._tuning(None), 0
        if not self._has_checked_covariances:
            self._update_covariances()
            self._has_checked_covariances = True
        if rule not in self._tunings:
            if len(self._tunings) == _TUNINGS_KEPT:
                self._tunings.clear()
            self._tunings[rule] = self._calibrate(rule)
        return self._tunings[rule]

    def _update_covariances(self) -> None:
        """Adopt the classical filter's covariances of this step, if they have changed enough."""
        record, kept = self._classical_record, self._calibration
        if not np.isfinite(record.predicted_cov).all():
            report(self._classical_state.counters, rejections=False, status=False)
        now = {
            "predicted_cov": record.predicted_cov[0, 0],
            "cov": record.cov[0, 0],
            "gain": record.gain[0, 0],
            "innovation_cov": record.innovation_cov[0, 0],
            "observation": self._system.observation[0],
            "obs_cov": self._system.obs_cov[0],
        }
        if not kept["is_nonlinear"] and self._shows_nonlinearity():
            kept["is_nonlinear"] = 1
        tolerance = _NONLINEAR_TOLERANCE if kept["is_nonlinear"] else _LINEAR_TOLERANCE
        has_expired = kept["calibrated_at"] in (0, kept["unattainable_at"])
        if has_expired or _covariances_differ(now, kept, tolerance):
            kept["calibrated_at"] = self._time
            for name, value in now.items():
                kept[name] = value
        # A step that was taken back, or that failed, has put earlier covariances back.
        key = b"".join(kept[name].tobytes() for name in ("calibrated_at", *now))
        if key != self._tunings_key:
            self._tunings = {}
            self._tunings_key = key

    def _calibrate(self, rule: Any) -> tuple[Any, int]:
        """The rule's constants for the adopted covariances, and the time before theirs."""
        kept = self._calibration
        start = int(kept["calibrated_at"]) - 1
        stacks = [kept[name][None].copy() for name in self._matrix_names]
        try:
            return rule._tuning(Covariances(start, *stacks)), start
        except CalibrationError as error:
            if start >= START_UP_STEPS:
                raise
            message = f"{error}; up to t = {START_UP_STEPS}, such steps are clipped at a lower cost"
        # During the start-up, calibration lets a step miss its target if a later one does not.
        # An idle step stands for that one, so these constants hold for one step only.
        padded = Covariances(start, *(np.concatenate([stack, 0 * stack]) for stack in stacks))
        with silenced(KalmanlibWarning):
            tuning = rule._tuning(padded)
        if not kept["unattainable_at"]:
            warn(message)
        kept["unattainable_at"] = kept["calibrated_at"]
        return tuning, start

    def _shows_nonlinearity(self) -> bool:
        """Does f or h miss its linearisation, one standard deviation from the centre?"""
        (f, h), system, record = self._equations, self._system, self._classical_record
        sd = deviations(record.predicted_cov[0])
        return self._misses(
            f, self._previous_mean + sd, system.transition[0], system.state_offset[0]
        ) or self._misses(
            h, record.predicted_mean[0] + sd, system.observation[0], system.obs_offset[0]
        )

    def _misses(self, equation: Equation, x: Array, slope: Array, offset: Array) -> bool:
        """Does the function differ from slope x + offset at x, or not exist there?"""
        try:
            with np.errstate(all="ignore"):
                value = equation.function.at(x, self._time)
        except (ValueError, ArithmeticError):
            return True
        residual = wrapped(value - x @ slope.T - offset, equation.turns)
        magnitude = np.abs(x) @ np.abs(slope).T + np.abs(offset)
        return bool((np.abs(residual) > _NONLINEARITY_THRESHOLD * magnitude).any())


def _covariances_differ(now: Any, then: Any, tolerance: float) -> bool:
    """Has a covariance that calibration depends on changed, on the scale of its own variables?"""

    def covariances(step: Any) -> tuple[Array, ...]:
        correction_cov = step["gain"] @ step["innovation_cov"] @ step["gain"].T
        return correction_cov, step["cov"], step["innovation_cov"], step["obs_cov"]

    for new, old in zip(covariances(now), covariances(then), strict=True):
        sd = deviations(old)
        if (np.abs(new - old) > tolerance * sd * sd[:, None]).any():
            return True
    return False
