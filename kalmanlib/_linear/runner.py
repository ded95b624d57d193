"""Drive the compiled recursion: choose its variant, allocate, use all cores, report trouble."""

import itertools
import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal, TypeAlias

import numpy as np

from kalmanlib._checks import Array, read_only
from kalmanlib._errors import InputError, RejectionWarning, warn
from kalmanlib._linear import engine, steps
from kalmanlib._linear.engine import COUNTERS, Record
from kalmanlib._linear.model import LinearModel, System
from kalmanlib._linear.workspace import workspace_size
from kalmanlib._threads import share

Keep: TypeAlias = Literal["means", "covariances", "gains"]

REJECTION_RUN, _FINAL_RUN = 10, 4
# A variant for fixed dimensions takes seconds to compile once; short jobs share a general one.
_FIXED_FROM_STEPS, _FIXED_UP_TO_DIM = 50_000, 8
_BLAS_FROM_DIM = 12
_THREADS_FROM_STEPS, _STEPS_AT_ONCE = 10_000, 10**6
_POOLED_BELOW = 2**22
_PAGE, _PIECE = 2**12, 2**23


def initial_states(model: LinearModel, count: int = 1) -> Array:
    """The engine's state at time 0, for `count` series."""
    states = np.zeros((count, COUNTERS + model.state_dim * (model.state_dim + 2)))
    mean, cov = moments(states, model.state_dim)
    mean[:], cov[:] = model.initial_mean, model.initial_cov
    return states


def moments(states: Array, n: int) -> tuple[Array, Array]:
    """Writable views of the mean and covariance inside one state or a stack."""
    cov = states[..., COUNTERS + n : COUNTERS + n + n * n]
    return states[..., COUNTERS : COUNTERS + n], cov.reshape(*states.shape[:-1], n, n)


def allocate(model: LinearModel, count: int, length: int, keep: Keep) -> Record:
    """Room for the results, with axes (series, time, ...); what is not kept has no times."""
    n, m = model.state_dim, model.obs_dim
    always = (count, length)
    usually = (count, 0 if keep == "means" else length)
    rarely = (count, length if keep == "gains" else 0)
    shapes = [(*usually, n, n), (*usually, n), (*usually, n, n), (*usually, m)]
    sizes = [math.prod(shape) for shape in shapes]
    if sum(sizes) < _POOLED_BELOW:
        # One block gets huge pages where its parts would fault in a small page at a time.
        blocks = np.split(np.empty(sum(sizes)), list(itertools.accumulate(sizes[:-1])))
    else:
        blocks = [np.empty(size) for size in sizes]
    cov, predicted_mean, predicted_cov, innovation = map(np.reshape, blocks, shapes)
    return Record(
        mean=np.empty((*always, n)),
        weight=np.empty(always),
        flagged=np.empty(always, dtype=bool),
        cov=cov,
        predicted_mean=predicted_mean,
        predicted_cov=predicted_cov,
        innovation=innovation,
        gain=np.empty((*rarely, n, m)),
        innovation_cov=np.empty((*rarely, m, m)),
    )


def bind(
    tuning: Any,
    tuned_at: int,
    model: LinearModel,
    y: Array,
    states: Array,
    record: Record,
    work: int = 0,
) -> tuple[Any, tuple[Any, ...]]:
    """The recursion that suits a job of `work` steps, and its arguments."""
    n, m = model.state_dim, model.obs_dim
    fixed = (n, m) if work >= _FIXED_FROM_STEPS and max(n, m) <= _FIXED_UP_TO_DIM else None
    run = engine.recursion(tuning.__class__, fixed, n >= _BLAS_FROM_DIM, record.gain.size > 0)
    system = System(*(part.reshape(-1) for part in model._system))
    flat = Record._make(part.reshape(-1) for part in record)
    workspace = np.zeros(workspace_size(n, m))
    return run, (tuning, tuned_at, system, n, m, read_only(y).reshape(-1), states, workspace, flat)


def entry_point(run: Any, arguments: tuple[Any, ...]) -> Any:
    """The machine code for these very arguments; finding it anew costs more than a step."""
    return run.compile(tuple(map(run.typeof_pyval, arguments)))


def advance(
    tuning: Any, model: LinearModel, y: Array, states: Array, keep: Keep, threads: int = 1
) -> Record:
    """Filter (series, time, m) observations onward from `states`, which are updated."""
    count, length, _ = y.shape
    record = allocate(model, count, length, keep)
    work = count * length

    def run_part(series: slice, times: slice = slice(None)) -> None:
        part = Record._make(array[series, times] for array in record)
        run, arguments = bind(tuning, 0, model, y[series, times], states[series], part, work)
        run(*arguments)

    def touch(times: slice) -> None:
        for array in record:
            array[:, times].reshape(-1)[:: _PAGE // array.itemsize] = 0

    pieces = min(length, sum(array.nbytes for array in record) // _PIECE)
    if count == 1 and pieces > 1:
        # A third of a long run is the system handing out fresh pages: a second core goes ahead.
        with ThreadPoolExecutor(1) as pool:
            stretches = _slices(length, pieces)
            for times, _ in zip(stretches, pool.map(touch, stretches), strict=True):
                run_part(slice(None), times)
    elif threads > 1 and count > 1 and work >= _THREADS_FROM_STEPS:
        parts = min(count, max(4 * threads, work // _STEPS_AT_ONCE))
        share(run_part, _slices(count, parts), threads)
    else:
        run_part(slice(None))
    return record


def _slices(total: int, parts: int) -> list[slice]:
    return [slice(i * total // parts, (i + 1) * total // parts) for i in range(parts)]


def report(states: Array, *, rejections: bool = True, doubts: bool = True) -> None:
    """Raise or warn about what the recursion met."""

    def place(series: np.integer[Any], column: int) -> str:
        where = f" of series {series}" if len(states) > 1 else ""
        return f"t = {states[series, column]:.0f}{where}"

    if states[:, engine.OVERFLOWED].any():
        series = np.flatnonzero(states[:, engine.OVERFLOWED])[0]
        raise InputError(
            f"the filter overflows at {place(series, engine.OVERFLOWED)}: the observations are "
            "too large, or the transition lets an unobserved state explode"
        )
    if doubts and states[:, engine.FIRST_DOUBT].any():
        series = np.flatnonzero(states[:, engine.FIRST_DOUBT])[0]
        when, met = place(series, engine.FIRST_DOUBT), int(states[series, engine.MET])
        if met & steps.IMPRECISE:
            warn(
                f"from {when} on, the covariance may have fewer than four correct digits: with "
                "several states, keep the initial covariance below about 1e10 times the noise"
            )
        if met & steps.CONTRADICTED:
            warn(
                f"from {when} on, some observations are impossible under the model, which fixes "
                "them exactly (no observation noise); those components were ignored"
            )
    series = states[:, engine.LONGEST_REJECTED].argmax()
    longest, last = states[series, [engine.LONGEST_REJECTED, engine.REJECTED]]
    if rejections and longest >= REJECTION_RUN:
        run = f"{longest:.0f} observations in a row, up to {place(series, engine.LONGEST_ENDS)}"
    elif rejections and len(states) == 1 and last >= _FINAL_RUN:
        run = f"the last {last:.0f} observations"
    else:
        return
    warn(
        f"the filter rejected {run}; after a level shift a redescending rule loses the state, "
        "whereas RLSIO follows it",
        RejectionWarning,
    )
