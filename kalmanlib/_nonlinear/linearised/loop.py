"""The loop of the extended and unscented filters, in Python or as machine code."""

import functools
import math
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, read_only
from kalmanlib._linear.engine import runner
from kalmanlib._linear.engine.diagnostics import needs_attention, report
from kalmanlib._linear.engine.record import Keep, Record, allocate
from kalmanlib._linear.engine.state import System, unpack
from kalmanlib._linear.engine.tuning import needs_python
from kalmanlib._linear.model import LinearModel, trusted_model
from kalmanlib._linear.rule import Rule
from kalmanlib._nonlinear.linearised import stages
from kalmanlib._nonlinear.linearised.calls import address, call
from kalmanlib._nonlinear.linearised.corrector import Corrector, needs_corrector
from kalmanlib._nonlinear.linearised.points import Cloud, Line
from kalmanlib._nonlinear.models.angles import wrapped
from kalmanlib._nonlinear.models.curved import Equation, NonlinearGaussianModel
from kalmanlib._nonlinear.models.functions import StateFunction
from kalmanlib._runtime.jit import Repeated, kernel
from kalmanlib._runtime.numba_internals import has
from kalmanlib._statespace.matrices import multiply_rows

# Machine code does not see Ctrl-C, so it takes a long series in pieces.
_STEPS_AT_ONCE = 10**5


class Scheme(NamedTuple):
    """How to linearise. `reach` and `excess` are those of a `Cloud`."""

    reach: float = 0.0
    excess: float = 0.0
    iterations: int = 1


def _loop(
    functions: tuple[Any, ...],
    arguments: tuple[Any, ...],
    buffers: tuple[Array, ...],
    start: int,
    stop: int,
) -> int:
    """Filter up to time `stop`. Returns 0, or the number of the equation that failed."""
    f, df, h, dh, begin, predict, observe, finish, correct = functions
    centre, f_points, f_values, f_slope, h_points, h_values, h_slope = buffers
    for t in range(start + 1, stop + 1):
        call(begin, arguments[0])
        if df and not call(df, (centre, t, f_slope)):
            return 1
        if not (call(f, (f_points, t, f_values)) and call(predict, arguments[1])):  # F, c and Q
            return 1
        while True:
            if dh and not call(dh, (centre, t, h_slope)):
                return 2
            if not (call(h, (h_points, t, h_values)) and call(observe, arguments[2])):  # H, d and R
                return 2
            call(correct, arguments[4])  # One step of the linear engine, with the rule.
            if call(finish, arguments[3]):
                break
    return 0


@functools.cache
def _compiled_loop(tuning: str) -> Any:
    """It holds no code but its own, so its cache cannot go stale when a user's functions change."""
    loop = FunctionType(_loop.__code__, globals())
    # As in the engine, each type of tuning gets a cache file of its own.
    loop.__qualname__ = f"loop{tuning}"
    return kernel(loop, _nrt=False)


class Traversal:
    """`run()` filters whatever the (T, m) array `y` holds by then, onward from the packed `state`.

    `history` then has a row for each time. Its fields are those of the engine's `Record` and,
    if covariances are kept, those of the linearised `System`, as ``history["system"]``.
    """

    def __init__(
        self,
        rule: Rule,
        scheme: Scheme,
        model: NonlinearGaussianModel,
        y: Array,
        state: Array,
        keep: Keep,
    ) -> None:
        n, length, states = model.state_dim, len(y), unpack(state, model.state_dim)
        self._counters, self._time = states.counters, states.counters["time"]
        now, self.record, system, self.history = _lay_out(rule, model, length, keep)
        self.system = system  # of the latest step
        f, h = (e._replace(jacobian=None) if scheme.reach else e for e in model._equations)
        self._functions = (f.function, f.jacobian, h.function, h.jacobian)

        points, self._progress = np.zeros((2 * n + 1, n)), np.zeros(2, np.int64)
        cloud = Cloud(points, np.zeros((n, n)), np.zeros(n), f.turns, scheme.reach, scheme.excess)
        f_line = _line(f, system.transition, system.state_offset, system.state_cov)
        h_line = _line(h, system.observation, system.obs_offset, system.obs_cov)
        self._buffers: tuple[Array, ...] = (points[:1],)
        for line in (f_line, h_line):
            self._buffers += (points[: len(line.values)], line.values, line.slope.reshape(1, -1))
        scratch = (state.copy(), np.zeros((n, n)), np.zeros(n), now, self._progress)
        run = stages.Running(state, states.mean[0], states.cov[0], *scratch)

        tuning = None if needs_corrector(rule) else rule._tuning(None)
        can_compile = length > 1 and tuning is not None and not needs_python(tuning)
        self._compiled = can_compile and _all_compile([g for g in self._functions if g])
        row, rows = np.zeros(model.obs_dim), self.history.view(float).reshape(length, -1)
        self._stages: tuple[tuple[Any, Any], ...] = (
            (stages.begin, (run, cloud, not f.jacobian)),
            (stages.predict, (run, cloud, f_line, f.noise, self._time, not h.jacobian)),
            (stages.observe, (run, cloud, h_line, h.noise, self._time, read_only(y), row)),
            (stages.finish, (run, cloud, rows, scheme.iterations, not h.jacobian)),
        )
        step = (system, row, states, self.record)
        calls: Any = math.inf if self._compiled else length
        self._engine: Any = (
            Corrector(rule, model, *step, calls)
            if tuning is None
            else runner.bind(tuning, *step, calls=calls)
        )
        # Holding on to these also keeps their machine code alive.
        self._fills = [
            g and (g.compiled_fill if self._compiled else g.fill) for g in self._functions
        ]
        if not self._compiled:
            seconds = 3e-6 * (n + 1) ** 2
            jobs = [Repeated(each, given, seconds, calls) for each, given in self._stages]
            self._jobs: list[Any] = [*jobs, self._engine]

    def _parts(self) -> tuple[Any, list[Any], tuple[Any, ...]]:
        """The loop, with its `functions` and their `arguments`."""
        if not self._compiled:
            return _loop, self._fills + [job.run for job in self._jobs], ((),) * 5
        example = (self._buffers[0], 0, self._buffers[0])
        kernels = (*self._stages, (self._engine._kernel, self._engine._arguments))
        functions = [address(fill, example) if fill else 0 for fill in self._fills]
        functions += [address(each.compiled, arguments) for each, arguments in kernels]
        tuning = type(self._engine._arguments[0]).__name__
        return _compiled_loop(tuning), functions, tuple(arguments for _, arguments in kernels)

    def run(self) -> bool:
        """Like the recursion, it returns whether `diagnostics` may have news."""
        start, self._progress[:] = self._time.item(), 0
        loop, functions, arguments = self._parts()
        for first in range(start, end := start + len(self.history), _STEPS_AT_ONCE):
            stop = min(first + _STEPS_AT_ONCE, end)
            try:
                failed = loop(tuple(functions), arguments, self._buffers, first, stop)
            except Exception as error:
                if not isinstance(error, InputError):
                    error.add_note(f"The filter was at time {start + self._progress[0] + 1}.")
                raise
            if failed:
                self._complain(failed)
        return needs_attention(self._counters[0])

    def _complain(self, failed: int) -> None:
        report(self._counters, rejections=False, status=False)
        function: Any = self._functions[2 * failed - 2]
        t, points = self._time.item() + 1, self._buffers[3 * failed - 2]
        if jacobian := self._functions[2 * failed - 1]:
            function.at(points, t)  # Raises if the function is at fault too.
            jacobian.at(points, t)
        function.complain(points, t)


def linear_model(model: NonlinearGaussianModel, history: Array) -> LinearModel:
    """The time-varying model on which the rule alone takes the steps of this `history`."""
    arrays = {name: history["system"][name] for name in System._fields}
    if model.state_angles:
        # Each step began from the wrapped estimate, which a linear model does not know of.
        mean = history["mean"][:-1]
        unwound = wrapped(mean, model._equations[0].turns) - mean
        arrays["state_offset"] = arrays["state_offset"].copy()
        arrays["state_offset"][1:] += multiply_rows(arrays["transition"][1:], unwound)
    return trusted_model(model._frame.__getstate__() | arrays)


def _all_compile(functions: list[StateFunction]) -> bool:
    """Are they all Numba's, and is compiling allowed?"""
    wanted = all(g.jitted for g in functions) and stages.begin.should_compile(math.inf)
    return wanted and has("addresses") and all(g.compiled_fill for g in functions)


def _line(equation: Equation, slope: Array, offset: Array, cov: Array) -> Line:
    k, n = slope.shape[1:]
    values = np.zeros((1 if equation.jacobian else 2 * n + 1, k))
    return Line(slope[0], offset[0], cov[0], values, equation.turns)


def _lay_out(
    rule: Rule, model: NonlinearGaussianModel, length: int, keep: Keep
) -> tuple[Array, Record, System, Array]:
    """One block for the record and the system of a step, so that a single copy keeps them."""
    record = allocate(
        model.state_dim, model.obs_dim, 1, 1, keep, rule._probability_count(model.obs_dim)
    )
    kept = [(name, a.dtype, a.shape[2:]) for name, a in record._asdict().items() if a.size]
    arrays = [(name, float, a.shape[1:]) for name, a in model._frame._system._asdict().items()]
    now = np.zeros(1, np.dtype([*kept, ("system", arrays)], align=True))
    history = np.empty(length, now.dtype if record.cov.size else np.dtype(kept, align=True))
    record = record._replace(**{name: now[name][None] for name, *_ in kept})
    # The engine chooses its variant from these, before there is a first line.
    system, given = (
        System._make(now["system"][name] for name in System._fields),
        model._frame._system,
    )
    system.transition[:] = 1
    system.state_cov[:], system.obs_cov[:] = given.state_cov[0], given.obs_cov[0]
    return now.view(float), record, system, history
