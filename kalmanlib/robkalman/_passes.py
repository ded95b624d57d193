"""One recursion over all runs: on the engine if its steps are ours, else step by step."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, as_floats, as_number
from kalmanlib._linear.engine import runner
from kalmanlib._linear.engine.diagnostics import report
from kalmanlib._linear.engine.record import Record
from kalmanlib._linear.engine.state import initial_states
from kalmanlib._linear.engine.steps import SINGULAR
from kalmanlib._linear.model import LinearModel
from kalmanlib._linear.rule import Rule
from kalmanlib._linear.rules.kalman import Kalman
from kalmanlib._runtime.threads import as_threads
from kalmanlib.robkalman import _acm, _quirks, _rls, _steps
from kalmanlib.robkalman._helpers import EuclideanNorm, lengths

_CLIPPING = (_rls.rLScorrstep, _rls.rLS_IO_corrstep)
_RUN_DEPENDENT = (_acm.ACMcorrstep, _acm.mACMcorrstep, _acm.mACM2corrstep)
# With a user's norm the engine is interpreted, and redoes the covariances for each run. From this
# many runs on, calling the steps on all of them together is quicker.
_MANY_RUNS = 10


class Steps(NamedTuple):
    """The three functions of a recursion."""

    init: Callable[..., Any]
    predict: Callable[..., Any]
    correct: Callable[..., Any]


@dataclass
class Pass:
    """The output, with axes (run, time, ...); x0 and S0 begin at time 0."""

    x0: Array
    x1: Array
    S0: Array
    S1: Array
    K: Array
    Delta: Array
    DeltaY: Array
    IndIO: NDArray[np.bool_]
    IndAO: NDArray[np.bool_]
    rob0: list[Any]
    rob1: list[Any]


def run_pass(
    steps: Steps, model: LinearModel, y: Array, extra: Mapping[str, Any], by_run: bool
) -> Pass:
    """Filter (runs, T, q) observations. `by_run` gives each run its own calls of the steps."""
    gaps = np.isnan(y)
    together = not (by_run or steps.correct in _RUN_DEPENDENT or (gaps != gaps[0]).any())
    rule = _engine_rule(steps, model, extra)
    are_steps_quicker = isinstance(rule, _rls.WithNorm) and together and len(y) >= _MANY_RUNS
    if rule is not None and not are_steps_quicker:
        states = initial_states(model, len(y))
        record = runner.advance(
            rule._tuning(None), model._system, y, states, "gains", as_threads(None)
        )
        # A singular Delta needs Moore-Penrose's inverse to give R's gain.
        if not (states.counters["status"] & SINGULAR).any():
            report(states.counters)
            return _from_engine(steps, model, record, extra)
    if together or len(y) == 1:
        return _step_by_step(steps, model, y, extra)
    parts = [vars(_step_by_step(steps, model, run[None], extra)) for run in y]
    joined: dict[str, Any] = {
        name: _by_time([part[name] for part in parts])
        if name.startswith("rob")
        else np.concatenate([part[name] for part in parts])
        for name in parts[0]
    }
    return Pass(**joined)


def _by_time(by_run: list[list[Any]]) -> list[Any]:
    """For each time, the list of the runs' rob0 or rob1; None where no run has one."""
    times = zip(*by_run, strict=True)
    return [None if all(value is None for value in runs) else list(runs) for runs in times]


def _engine_rule(steps: Steps, model: LinearModel, extra: Mapping[str, Any]) -> Rule | None:
    """The rule that is equivalent to these steps; None if any of them is the user's own."""
    scalar_acm = steps.correct is _acm.ACMcorrstep
    predict = _acm.ACMpredstep if scalar_acm else _steps.cKpredstep
    if steps.init is not _steps.cKinitstep or steps.predict is not predict:
        return None
    if steps.correct is _steps.cKcorrstep:
        return Kalman()
    if steps.correct in _CLIPPING:
        io = steps.correct is _rls.rLS_IO_corrstep
        return _rls.clipping_rule(extra.get("b"), extra.get("norm", EuclideanNorm), io)
    if steps.correct not in _RUN_DEPENDENT or (scalar_acm and not _is_plain_acm(model, extra)):
        return None
    parameters = inspect.signature(steps.correct).parameters
    given = {name: extra.get(name, parameter.default) for name, parameter in parameters.items()}
    corners = given["apsi"], given["bpsi"], given["cpsi"]
    return _acm.acm_rule(given["psi"], *corners, given.get("flag", "weights"))


def _is_plain_acm(model: LinearModel, extra: Mapping[str, Any]) -> bool:
    """Whether the scale that the scalar ACM step uses is the innovation's standard deviation."""
    noise = as_number("s0", extra.get("s0", 0), at_least=0) ** 2
    first = (model.observation == np.eye(1, model.state_dim)).all() and model.obs_dim == 1
    return bool(first and (model.obs_cov == noise).all() and not extra.get("quirks"))


def _from_engine(
    steps: Steps, model: LinearModel, record: Record, extra: Mapping[str, Any]
) -> Pass:
    """The engine's record, with each component as these steps would have returned it."""
    runs, length = record.flagged.shape

    def from_time_0(first: Array, rest: Array) -> Array:
        return np.concatenate([np.broadcast_to(first, (runs, 1, *first.shape)), rest], axis=1)

    out = Pass(
        x0=from_time_0(model.initial_mean, record.mean),
        x1=record.predicted_mean,
        S0=from_time_0(model.initial_cov, record.cov),
        S1=record.predicted_cov,
        K=record.gain,
        Delta=record.innovation_cov,
        DeltaY=record.innovation,
        IndIO=np.zeros((runs, length), dtype=bool),
        IndAO=record.flagged,
        rob0=[None] * (length + 1),
        rob1=[None] * length,
    )
    if steps.correct is _acm.mACMcorrstep:
        out.DeltaY = _acm.standardise(out.Delta, out.DeltaY)
    if steps.correct is _acm.ACMcorrstep:
        scales = np.sqrt(out.Delta[:, :, 0])
        out.DeltaY = out.DeltaY / np.where(scales > 0, scales, 1)
        out.IndAO = np.abs((1 - record.weight) * out.DeltaY[:, :, 0]) > _acm.FLAG_TOLERANCE
        out.rob1 = (scales.ravel() if runs == 1 else scales[:, :, 0].T).tolist()
        out.rob0 = [None, *out.rob1]
    if extra.get("quirks"):
        out.Delta = _quirks.delta(out.Delta)
        out.IndIO[:] = _quirks.CLASSICAL_IND
        if steps.correct is _steps.cKcorrstep:
            out.IndAO[:] = _quirks.CLASSICAL_IND
        elif steps.correct in _CLIPPING:
            Z = model._system.window(0, length).observation
            io = steps.correct is _rls.rLS_IO_corrstep
            measure = partial(lengths, extra.get("norm", EuclideanNorm))
            out.IndAO = _quirks.clipping_flags(out.DeltaY, out.K, Z, io, measure)
    return out


def _by_keyword(step: Callable[..., Any], extra: Mapping[str, Any]) -> Callable[..., Any]:
    """Call a step with those of the keywords that it takes, and check that it returns a list."""
    if not callable(step):
        raise InputError(f"a step must be a function, got {step!r}")
    parameters = inspect.signature(step).parameters
    takes_all = any(p.kind is p.VAR_KEYWORD for p in parameters.values())

    def call(**given: Any) -> Mapping[str, Any]:
        offered = {**extra, **given}
        result = step(**{k: v for k, v in offered.items() if takes_all or k in parameters})
        result = result._asdict() if hasattr(result, "_asdict") else result
        return result if isinstance(result, Mapping) else getattr(result, "__dict__", {})

    return call


def _step_by_step(steps: Steps, model: LinearModel, y: Array, extra: Mapping[str, Any]) -> Pass:
    """Call the steps at each time, on all runs together, as R does."""
    runs, length, q = y.shape
    p = model.state_dim
    shapes = {"x0": (p,), "x1": (p,), "S0": (p, p), "S1": (p, p), "K": (p, q), "Delta": (q, q)}
    out: dict[str, Any] = {
        name: np.full((runs, length + 1 if name in ("x0", "S0") else length, *shape), np.nan)
        for name, shape in (shapes | {"DeltaY": (q,)}).items()
    }
    out |= {name: np.zeros((runs, length), dtype=bool) for name in ("IndIO", "IndAO")}

    def keep(role: str, result: Mapping[str, Any], t: int, name: str) -> Array:
        """Store one component, and return it in R's layout for the next step."""
        target = out[name][:, t]
        value = as_floats(f"{name} from the {role} step", result.get(name))
        if target.ndim == 2 and value.size in (target.shape[1], target.size):
            target[:] = value.reshape(target.shape[1], -1).T
            return target.T.copy()
        if target.ndim == 3 and value.size == target[0].size:
            target[:] = value.reshape(target[0].shape)
            return target[0].copy()
        raise InputError(f"{name} from the {role} step has the wrong shape {value.shape}")

    def flags(role: str, result: Mapping[str, Any]) -> Array:
        given = np.ravel(False if result.get("Ind") is None else result["Ind"])
        if given.size not in (1, runs):
            raise InputError(f"Ind from the {role} step has {given.size} values for {runs} runs")
        return given

    init, predict, correct = (_by_keyword(step, extra) for step in steps)
    result = init(a=model.initial_mean.copy(), S=model.initial_cov.copy(), i=0)
    x0, S0 = (keep("initial", result, 0, name) for name in ("x0", "S0"))
    rob0, rob1 = [result.get("rob0", result.get("rob"))], []
    for t in range(length):
        now = model._system.window(t, t + 1)
        F, Q = now.transition[0], now.state_cov[0]
        Z, V = now.observation[0], now.obs_cov[0]
        result = predict(x0=x0, S0=S0, F=F, Q=Q, i=t + 1, rob0=rob0[-1])
        x1, S1 = (keep("prediction", result, t, name) for name in ("x1", "S1"))
        out["IndIO"][:, t] = flags("prediction", result)
        rob1.append(result.get("rob1"))
        result = correct(y=y[:, t].T.copy(), x1=x1, S1=S1, Z=Z, V=V, i=t + 1, rob1=rob1[-1])
        x0, S0 = (keep("correction", result, t + 1, name) for name in ("x0", "S0"))
        for name in ("K", "Delta", "DeltaY"):
            if result.get(name) is not None:
                keep("correction", result, t, name)
        out["IndAO"][:, t] = flags("correction", result)
        rob0.append(result.get("rob0"))
    return Pass(**out, rob0=rob0, rob1=rob1)
