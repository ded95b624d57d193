"""The engine's step for the rules that need Python: the calibrated ones, and a user's own.

On a linear model, a rule is calibrated to the covariances of the classical filter without gaps.
Here that filter runs alongside, on the linearised model. Calibrating takes milliseconds, so
constants are kept until those covariances have moved: by anything more than rounding as long as
the functions have acted like linear ones, and by a tenth once they have not.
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
from kalmanlib._nonlinear.models.curved import NonlinearGaussianModel
from kalmanlib._statespace.matrices import deviations

_LINEAR_TOLERANCE, _CURVED_TOLERANCE = 1e-9, 0.1
_TUNINGS_KEPT = 8


def needs_corrector(rule: Rule) -> bool:
    """Can the engine not be bound once, to one tuning?"""
    return rule._calibrated or not rule._compiled


def _memory_layout(n: int, m: int) -> np.dtype[Any]:
    """What calibration carries along. It follows the rule's own memory in a saved stream."""
    shapes = [(n, n), (n, n), (n, m), (m, m), (m, n), (m, m)]
    return np.dtype(
        [
            ("classical_cov", float, (n, n)),
            ("curved", float),
            ("missed", float),  # the last time at which a target was out of reach
            ("time", float),  # that of the calibration, whose covariances follow
            *((name, float, s) for name, s in zip(Covariances._fields[1:], shapes, strict=True)),
        ]
    )


def first_states(rule: Rule, model: NonlinearGaussianModel) -> States:
    """The state of a series at time 0."""
    states = rule._initial_states(model._frame)
    if not needs_corrector(rule):
        return states
    memory = np.zeros((1, 1), _memory_layout(model.state_dim, model.obs_dim))
    memory["classical_cov"] = model.initial_cov
    return states._replace(memory=np.hstack([states.memory, memory.view(float)]))


class Corrector(Context):
    """`run()` takes one step on whatever `system` and `y` hold by then."""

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
        own, ours = np.split(state.memory, [-layout.itemsize // 8], axis=1)
        self._rule, self._equations, self._calls = rule, model._equations, calls
        self._system, self._y, self._record = system, y, record
        self._state, self._kept = state._replace(memory=own), ours[0].view(layout)[0]
        self._classical = initial_states(model._frame)._replace(
            cov=self._kept["classical_cov"][None]
        )
        self._gains = allocate(n, m, 1, 1, "gains")
        arrays = (system, np.zeros(m), self._classical, self._gains)
        self._alongside = runner.bind(Classical(), *arrays, calls=calls)
        self._tunings: dict[Any, tuple[Any, int]] = {}
        self._tuned_to = b""
        self._job: Any = None
        self._bound: Any = None
        if not rule._compiled:
            linear: Any = SimpleNamespace(_system=system)
            self._job = PythonSteps(rule, linear, y, self._state, calls)
            super().__init__(None, self._job._context.memory)
            self._job._context = self

    def run(self) -> bool:
        """Like the recursion, it returns whether `diagnostics` may have news."""
        self._time = self._state.counters["time"].item() + 1
        self._classical.mean[:] = self._previous = self._state.mean.copy()
        self._classical.counters[:] = self._state.counters
        self._alongside.run()
        self._is_current = False
        if self._rule._compiled:
            if (tuned := self.tuning(self._rule)) is not self._bound:
                arrays = (self._system, self._y, self._state, self._record)
                self._job = runner.bind(tuned[0], *arrays, tuned_at=tuned[1], calls=self._calls)
                self._bound, self._calls = tuned, 1
            return self._job.run()
        self._job.run()
        judged = self._state.memory[:, : self._record.memory.size]
        for ours, theirs in zip(
            self._record, self._job.record._replace(memory=judged), strict=True
        ):
            if ours.size:
                ours[:] = theirs
        return True

    def tuning(self, rule: Any, step: CorrectionStep | None = None) -> tuple[Any, int]:
        """The rule's constants for this step, and the time at which their sequences begin."""
        if not rule._calibrated:
            return rule._tuning(None), 0
        if not self._is_current:
            self._follow()
        if rule not in self._tunings:
            if len(self._tunings) == _TUNINGS_KEPT:
                self._tunings.clear()
            self._tunings[rule] = self._calibrated(rule)
        return self._tunings[rule]

    def _follow(self) -> None:
        """Take up the covariances of this step, if they have moved."""
        if not np.isfinite(self._gains.predicted_cov).all():
            report(self._classical.counters, rejections=False, status=False)
        kept, self._is_current = self._kept, True
        now = {name: getattr(self._gains, name)[0, 0] for name in Covariances._fields[1:5]}
        now |= {"observation": self._system.observation[0], "obs_cov": self._system.obs_cov[0]}
        kept["curved"] = kept["curved"] or self._bends()
        tolerance = _CURVED_TOLERANCE if kept["curved"] else _LINEAR_TOLERANCE
        if kept["time"] in (0, kept["missed"]) or _differ(now, kept, tolerance):
            kept["time"] = self._time
            for name, value in now.items():
                kept[name] = value
        # A step that was taken back, or that failed, has put earlier covariances back.
        if (key := b"".join(kept[name].tobytes() for name in ("time", *now))) != self._tuned_to:
            self._tunings, self._tuned_to = {}, key

    def _calibrated(self, rule: Any) -> tuple[Any, int]:
        kept, start = self._kept, int(self._kept["time"]) - 1
        stacks = [kept[name][None].copy() for name in Covariances._fields[1:]]
        try:
            return rule._tuning(Covariances(start, *stacks)), start
        except CalibrationError as error:
            if start >= START_UP_STEPS:
                raise
            news = f"{error}; up to t = {START_UP_STEPS}, such steps are clipped at a lower cost"
        # During the start-up, calibration lets a step miss its target if a later one does not.
        # An idle step stands for that one, so these constants hold for one step only.
        padded = Covariances(start, *(np.concatenate([stack, 0 * stack]) for stack in stacks))
        with silenced(KalmanlibWarning):
            tuning = rule._tuning(padded)
        if not kept["missed"]:
            warn(news)
        kept["missed"] = kept["time"]
        return tuning, start

    def _bends(self) -> bool:
        """Does a function leave its line within a standard deviation?"""
        system, spread = self._system, deviations(self._gains.predicted_cov[0])
        lines = zip(
            self._equations,
            (self._previous + spread, self._gains.predicted_mean[0] + spread),
            (system.transition[0], system.observation[0]),
            (system.state_offset[0], system.obs_offset[0]),
            strict=True,
        )
        for equation, x, slope, offset in lines:
            try:
                with np.errstate(all="ignore"):
                    value = equation.function.at(x, self._time)
            except (ValueError, ArithmeticError):
                return True
            gap = wrapped(value - x @ slope.T - offset, equation.turns)
            if (np.abs(gap) > 1e-8 * (np.abs(x) @ np.abs(slope).T + np.abs(offset))).any():
                return True
        return False


def _differ(now: Any, then: Any, tolerance: float) -> bool:
    """Has a covariance that calibration depends on moved, on the scale of its own variables?"""

    def parts(c: Any) -> tuple[Array, ...]:
        correction = c["gain"] @ c["innovation_cov"] @ c["gain"].T
        return correction, c["cov"], c["innovation_cov"], c["obs_cov"]

    for new, old in zip(parts(now), parts(then), strict=True):
        scale = deviations(old)
        if (np.abs(new - old) > tolerance * scale * scale[:, None]).any():
            return True
    return False
