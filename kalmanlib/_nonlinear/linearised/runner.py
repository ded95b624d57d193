"""Run the recursion on a model: lay out its arrays, and choose between Python and machine code."""

import functools
import math
from types import FunctionType
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numba import typeof, types

from kalmanlib._errors import InputError, warn
from kalmanlib._input.checks import Array, read_only
from kalmanlib._linear.engine.diagnostics import needs_attention, report
from kalmanlib._linear.engine.record import Keep, Record, allocate
from kalmanlib._linear.engine.runner import bind
from kalmanlib._linear.engine.state import States, System, pack, unpack
from kalmanlib._linear.engine.tuning import needs_python
from kalmanlib._linear.model import LinearModel, with_arrays
from kalmanlib._linear.rule import Rule
from kalmanlib._nonlinear.linearised import recursion
from kalmanlib._nonlinear.linearised.linearisation import (
    NEEDS_WIDENING,
    USUAL_STEPS,
    WIDENED,
    Linearisation,
    SigmaPoints,
    widen,
)
from kalmanlib._nonlinear.linearised.python_step import PythonStep, needs_python_step
from kalmanlib._nonlinear.linearised.recursion import EquationCalls, SeriesWorkspace, Stages
from kalmanlib._nonlinear.models.angles import wrapped
from kalmanlib._nonlinear.models.functions import StateFunction
from kalmanlib._nonlinear.models.nonlinear_gaussian import Equation, NonlinearGaussianModel
from kalmanlib._runtime.jit import Repeated, kernel
from kalmanlib._runtime.numba_internals import find, has
from kalmanlib._statespace.differences import double_precision
from kalmanlib._statespace.matrices import multiply_rows

# Machine code does not see Ctrl-C, so it takes a long series in pieces.
_STEPS_AT_ONCE = 10**5
# The interpreter takes about this many seconds over a stage, times (n + 1)^2.
_STAGE_SECONDS = 3e-6
# In Python, each stage is bound to its arguments beforehand.
_NO_ARGUMENTS = Stages((), (), (), (), ())

_SIGNATURES: dict[Any, tuple[Any, ...]] = {}
_fingerprint = find("numba._dispatcher:compute_fingerprint") or typeof


class LinearisationSettings(NamedTuple):
    """What sets the two filters apart. The defaults are those of the extended filter."""

    spread: float = 0.0  # as in `SigmaPoints`
    mean_shift_weight: float = 0.0  # likewise
    max_iterations: int = 1


class LinearisedOutput(NamedTuple):
    """What `advance` returns."""

    record: Record
    states: States  # after the last row
    model: LinearModel  # as it was linearised at each time, if covariances are kept


def advance(
    rule: Rule,
    settings: LinearisationSettings,
    model: NonlinearGaussianModel,
    y: Array,
    states: States,
    keep: Keep,
) -> LinearisedOutput:
    """Filter the (T, m) observations onward from `states`, which stay as they are."""
    packed = pack(states)
    job = LinearisedJob(rule, settings, model, y, packed, keep)
    job.run()
    kept = [name for name, part in job.record._asdict().items() if part.size]
    record = job.record._replace(**{name: job.history[name][None].copy() for name in kept})
    if record.log_density.size:
        record.log_density[0, np.isnan(y).all(axis=1)] = 0
    linear = _linear_model(model, job.history) if record.cov.size else model._linear_template
    return LinearisedOutput(record, unpack(packed, model.state_dim), linear)


class LinearisedJob:
    """`run()` filters whatever the (T, m) array `y` holds by then, onward from the packed `state`.

    `record` and `system` then describe the latest step, and `history` has a row for each time. Its
    fields are those of the `Record` and, if covariances are kept, ``history["system"]``.
    """

    def __init__(
        self,
        rule: Rule,
        settings: LinearisationSettings,
        model: NonlinearGaussianModel,
        y: Array,
        state: Array,
        keep: Keep,
    ) -> None:
        n, length = model.state_dim, len(y)
        states = unpack(state, n)
        latest, self.record, self.system, self.history = _lay_out_record(rule, model, length, keep)
        system = self.system
        self._counters = states.counters
        self._work = work = _workspace(state, states)
        self._sigma = sigma = SigmaPoints(
            points=np.zeros((2 * n + 1, n)),
            steps=np.zeros((n, n)),
            weights=np.zeros(n),
            steps_per_sd=np.zeros(n),
            turns=model._equations.state.turns,
            spread=settings.spread,
            mean_shift_weight=settings.mean_shift_weight,
        )
        self._f = f = _BoundEquation(
            model,
            model._equations.state,
            sigma,
            system.transition,
            system.state_offset,
            system.state_cov,
        )
        self._h = h = _BoundEquation(
            model,
            model._equations.observation,
            sigma,
            system.observation,
            system.obs_offset,
            system.obs_cov,
        )

        is_coarse = f.linearisation.rounding.is_coarse or h.linearisation.rounding.is_coarse
        tuning = None if needs_python_step(rule) else rule._tuning(None)
        can_compile = (
            length > 1 and not is_coarse and tuning is not None and not needs_python(tuning)
        )
        self._is_compiled = can_compile and _all_compile(f.functions + h.functions)
        calls: Any = math.inf if self._is_compiled else length
        y_row = np.zeros(model.obs_dim)
        self._engine: Any
        if tuning is None:
            self._engine = PythonStep(rule, model, system, y_row, states, self.record, calls)
        else:
            self._engine = bind(tuning, system, y_row, states, self.record, calls=calls)

        history_rows = self.history.view(float).reshape(length, -1)
        self._arguments = Stages(
            begin=(work, sigma, f.needs_pairs),
            predict=(work, sigma, f.linearisation, h.needs_pairs),
            observe=(work, sigma, h.linearisation, read_only(y), y_row),
            correct=(),  # the engine's job has its own
            finish=(work, sigma, latest, history_rows, settings.max_iterations, h.needs_pairs),
        )

    def run(self) -> bool:
        """Like the linear recursion, it returns whether `diagnostics` may have news."""
        work = self._work
        start = work.time.item()
        end = start + len(self.history)
        work.row[0] = work.iteration[0] = 0
        while (time := work.time.item()) < end:
            stop = min(time + _STEPS_AT_ONCE, end)
            try:
                outcome = self._steps(time, stop)
            except Exception as error:
                if not isinstance(error, InputError | Warning):
                    error.add_note(f"The filter was at time {start + work.row.item() + 1}.")
                raise
            if outcome != recursion.FINISHED:
                report(self._counters, rejections=False, status=False)  # an earlier overflow
                failed = self._f if outcome == recursion.TRANSITION_FAILED else self._h
                failed.raise_error(work.time.item() + 1)
        return needs_attention(self._counters[0])

    def _steps(self, start: int, stop: int) -> int:
        """Filter towards time `stop`, as `filter_steps` does. It may end earlier."""
        if not self._is_compiled:
            return self._python_steps(start, stop)
        outcome = self._compiled_steps(start, stop)
        if not (self._f.needs_widening or self._h.needs_widening):
            return outcome
        # Machine code cannot widen, so Python takes this step again. The state is as it was.
        self._work.iteration[0] = 0
        time = self._work.time.item()
        return self._python_steps(time, time + 1)

    def _python_steps(self, start: int, stop: int) -> int:
        """The loop in Python."""
        return recursion.filter_steps(
            self._f.python_calls,
            self._h.python_calls,
            self._python_stages,
            _NO_ARGUMENTS,
            start,
            stop,
        )

    @functools.cached_property
    def _python_stages(self) -> Stages:
        """Each stage, bound to its arguments. It becomes machine code once that pays."""
        seconds = _STAGE_SECONDS * (len(self._work.mean) + 1) ** 2
        job = functools.partial(Repeated, seconds=seconds, calls=len(self.history))
        begin = job(recursion.begin, self._arguments.begin)
        predict = job(recursion.predict, self._arguments.predict)
        observe = job(recursion.observe, self._arguments.observe)
        finish = job(recursion.finish, self._arguments.finish)
        f, h, engine, time = self._f, self._h, self._engine, self._work.time
        # A job replaces its `run` when it compiles, so that is looked up at each call.
        return Stages(
            begin=lambda: begin.run(),
            predict=lambda: predict.run() or f.widen_and_retry(predict, time.item() + 1),
            observe=lambda: observe.run() or h.widen_and_retry(observe, time.item() + 1),
            correct=lambda: engine.run(),
            finish=lambda: finish.run(),
        )

    def _compiled_steps(self, start: int, stop: int) -> int:
        """The loop as machine code, which calls everything by its address."""
        arguments = self._arguments._replace(correct=self._engine._arguments)
        stages = Stages(
            begin=_address(recursion.begin.compiled, arguments.begin),
            predict=_address(recursion.predict.compiled, arguments.predict),
            observe=_address(recursion.observe.compiled, arguments.observe),
            correct=_address(self._engine._kernel.compiled, arguments.correct),
            finish=_address(recursion.finish.compiled, arguments.finish),
        )
        tuning, *_ = arguments.correct
        loop = _compiled_loop(type(tuning).__name__)
        return loop(self._f.compiled_calls, self._h.compiled_calls, stages, arguments, start, stop)


class _BoundEquation:
    """The state or observation equation, with the arrays in which it is linearised."""

    def __init__(
        self,
        model: NonlinearGaussianModel,
        equation: Equation,
        sigma: SigmaPoints,
        slope: Array,
        offset: Array,
        cov: Array,
    ) -> None:
        """The last three are its part of the engine's `System`, with a time axis of length 1."""
        _, k, n = slope.shape
        self._sigma = sigma
        self._noise_at = equation.noise_at
        self._has_warned = False
        self._function = equation.function
        self._jacobian = None if sigma.spread > 0 else equation.jacobian
        self.functions = [each for each in (self._function, self._jacobian) if each]
        self.needs_pairs = self._jacobian is None
        centre = sigma.points[:1]
        points = sigma.points if self.needs_pairs else centre
        self.linearisation = Linearisation(
            slope=slope[0],
            offset=offset[0],
            cov=cov[0],
            mean=np.zeros(k),
            values=np.zeros((len(points), k)),
            second_differences=np.zeros((n, k)),
            mean_shift=np.zeros(k),
            noise=equation.noise,
            turns=equation.turns,
            has_jacobian=not self.needs_pairs,
            rounding=model._rounding(equation) if self.needs_pairs else double_precision(k),
            status=np.full(1, USUAL_STEPS),
        )
        self.python_calls = EquationCalls(
            function=self._function.fill,
            jacobian=self._jacobian.fill if self._jacobian else 0,
            centre=centre,
            points=points,
            values=self.linearisation.values,
            slope=slope.reshape(1, -1),
        )

    @functools.cached_property
    def compiled_calls(self) -> EquationCalls:
        """`python_calls`, with the addresses of machine code in place of the functions."""
        calls = self.python_calls
        example = (calls.points, 0, calls.values)
        # An address does not keep its machine code alive.
        self._compiled = [each.compiled_fill for each in self.functions]
        return calls._replace(
            function=_address(self._function.compiled_fill, example),
            jacobian=_address(self._jacobian.compiled_fill, example) if self._jacobian else 0,
        )

    @property
    def needs_widening(self) -> bool:
        """Did the latest linearisation stop because its differences were lost in rounding?"""
        return self.linearisation.status[0] == NEEDS_WIDENING

    def widen_and_retry(self, stage: Repeated, t: int) -> bool:
        """Repeat a stage that failed at time t, if wider steps can help. Returns its success."""
        if not self.needs_widening:
            return False
        function = self._function.at_time(t)
        unresolved = widen(self.linearisation, self._sigma, function, self._noise_at(t))
        if len(unresolved) and not self._has_warned:
            warn(
                f"component {unresolved[0]} of {self._function.name} is rounded too coarsely for "
                f"the uncertainty of the state at time {t}, so the filter may be far off. Return "
                "unrounded values in double precision, or use ParticleFilter"
            )
            self._has_warned = True
        self.linearisation.status[0] = WIDENED
        return stage.run()

    def raise_error(self, t: int) -> NoReturn:
        """Say why the linearisation failed at time t."""
        points = self.python_calls.points
        if self._jacobian:
            self._function.at(points, t)  # Raises if the function is at fault too.
            self._jacobian.at(points, t)
        self._function.raise_error(points, t)


def _workspace(packed: Array, states: States) -> SeriesWorkspace:
    """The workspace around the `packed` state, of which `states` are views."""
    return SeriesWorkspace(
        state=packed,
        mean=states.mean[0],
        cov=states.cov[0],
        time=states.counters["time"],
        previous_state=packed.copy(),
        predicted_cov=np.zeros(states.cov[0].shape),
        scratch=np.zeros(states.mean.size),
        row=np.zeros(1, np.int64),
        iteration=np.zeros(1, np.int64),
    )


def _lay_out_record(
    rule: Rule, model: NonlinearGaussianModel, length: int, keep: Keep
) -> tuple[Array, Record, System, Array]:
    """One block for the record and the system of a step, so that a single copy keeps them.

    Returns the block, those two views of it, and the history that has room for `length` copies.
    """
    template = model._linear_template._system
    n, m = template.dims
    record = allocate(n, m, 1, 1, keep, rule._probability_count(m))
    kept = {name: part for name, part in record._asdict().items() if part.size}
    record_fields = [(name, part.dtype, part[0, 0].shape) for name, part in kept.items()]
    system_fields = [(name, float, part[0].shape) for name, part in template._asdict().items()]
    block = np.zeros(1, np.dtype([*record_fields, ("system", system_fields)], align=True))
    history_type = block.dtype if record.cov.size else np.dtype(record_fields, align=True)
    record = record._replace(**{name: block[name][None] for name in kept})
    system = System._make(block["system"][name] for name in System._fields)
    # The engine chooses its variant from these, before the first linearisation.
    system.transition[:] = 1
    system.state_cov[:] = template.state_cov[0]
    system.obs_cov[:] = template.obs_cov[0]
    return block.view(float), record, system, np.empty(length, history_type)


def _linear_model(model: NonlinearGaussianModel, history: Array) -> LinearModel:
    """The time-varying model on which the rule alone takes the steps of this `history`."""
    arrays = {name: history["system"][name] for name in System._fields}
    if model.state_angles:
        # Each step began from the wrapped estimate, which a linear model does not know of.
        mean = history["mean"][:-1]
        wrapping = wrapped(mean, model._equations.state.turns) - mean
        arrays["state_offset"] = arrays["state_offset"].copy()
        arrays["state_offset"][1:] += multiply_rows(arrays["transition"][1:], wrapping)
    return with_arrays(model._linear_template, arrays)


def _all_compile(functions: list[StateFunction]) -> bool:
    """Are they all Numba's, and is compiling allowed?"""
    wanted = all(each.jitted for each in functions) and recursion.begin.should_compile(math.inf)
    return wanted and has("addresses") and all(each.compiled_fill for each in functions)


@functools.cache
def _compiled_loop(tuning_name: str) -> Any:
    """`filter_steps` as a kernel. It holds none of a user's code, so its cache cannot go stale."""
    loop = FunctionType(recursion.filter_steps.__code__, vars(recursion))
    # As in the engine, each type of tuning gets a cache file of its own.
    loop.__qualname__ = f"loop{tuning_name}"
    return kernel(loop, **recursion.COMPILER_OPTIONS)


def _address(function: Any, arguments: tuple[Any, ...]) -> int:
    """Where a Numba function that returns a bool has its code for arguments of these types."""
    # Working out the types in Python would take as long as a thousand steps.
    if (key := _fingerprint(arguments)) not in _SIGNATURES:
        _SIGNATURES[key] = tuple(map(typeof, arguments))
    signature = _SIGNATURES[key]
    if signature not in function.overloads:
        function.compile(signature)
    code = function.overloads[signature]
    assert isinstance(code.signature.return_type, types.Boolean)
    return code.library.get_pointer_to_function(code.fndesc.llvm_func_name)
