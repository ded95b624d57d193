"""Drive the recursion: choose its variant, interpret or compile it, and use all cores."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np

from kalmanlib._input.checks import Array, read_only
from kalmanlib._linear.engine import exact, sparse
from kalmanlib._linear.engine.record import Keep, Record, allocate
from kalmanlib._linear.engine.recursion import LARGE_FROM_EFFORT, recursion
from kalmanlib._linear.engine.shapes import needs_python
from kalmanlib._linear.engine.state import States
from kalmanlib._linear.engine.system import System
from kalmanlib._linear.engine.variants import Products
from kalmanlib._linear.engine.workspace import workspace_size
from kalmanlib._runtime.jit import Repeated, Tiered
from kalmanlib._runtime.threads import share

# A variant for fixed dimensions takes seconds to compile once; short jobs share a general one.
_FIXED_FROM_STEPS, _FIXED_UP_TO_DIM = 50_000, 8
_SPARSE_FROM_DIM, BLAS_FROM_DIM = 9, 12
_THREADS_FROM_STEPS, _STEPS_AT_ONCE = 10_000, 10**6
_PAGE, _PIECE = 2**12, 2**23
_NOTHING: Any = None
_is_general = ContextVar("general", default=False)


@contextmanager
def general_kernels() -> Iterator[None]:
    """For a job that tries models of many sizes: one kernel for each rule serves them all.

    Only in a series of millions of rows would one of fixed dimensions earn its wait.
    """
    token = _is_general.set(True)
    try:
        yield
    finally:
        _is_general.reset(token)


def _variant(
    tuning: Any, system: System, record: Record, work: int, diffuse: bool
) -> tuple[Tiered, float]:
    """The recursion that suits a job of `work` steps, and the interpreter's seconds for a step."""
    (n, m), effort, is_general = system.dims, tuning.traits.effort, _is_general.get()
    is_long = work >= _FIXED_FROM_STEPS * (100 if is_general else 1)
    fixed = (n, m) if is_long and max(n, m) <= _FIXED_UP_TO_DIM else None
    products: Products = "blas" if n >= BLAS_FROM_DIM else "plain"
    if exact.suits(system):
        products = "exact"
    elif (is_general or effort >= LARGE_FROM_EFFORT) and not fixed:
        products = "sparse"  # right for any transition, so that one long wait serves all models
    elif n >= _SPARSE_FROM_DIM and sparse.suits(system.transition):
        products = "sparse"
    kernel = recursion(tuning.__class__, fixed, products, record.gain.size > 0, diffuse)
    return kernel, math.inf if fixed else 1e-6 * effort * (20 + 3 * (n + m) ** 2 * (n + m > 2))


def _arguments(
    tuning: Any,
    tuned_at: int,
    system: System,
    diffuse: bool,
    y: Array,
    states: States,
    record: Record,
) -> tuple[Any, ...]:
    n, m = system.dims
    equations = System._make([read_only(part).ravel() for part in system])
    flat = Record._make([part.ravel() for part in record])
    if not diffuse:
        # Every array that is handed over would cost a stream some time.
        states, flat = states._replace(start=_NOTHING), flat._replace(start=_NOTHING)
    workspace = np.zeros(workspace_size(n, m) + tuning.scratch_size(n, m))
    return tuning, tuned_at, equations, n, m, read_only(y).ravel(), states, workspace, flat


def bind(
    tuning: Any,
    system: System,
    y: Array,
    states: States,
    record: Record,
    *,
    tuned_at: int = 0,
    calls: int = 1,
) -> Repeated:
    """A job whose `run()` filters whatever these contiguous arrays hold by then.

    `tuned_at` is the time at which the tuning's sequences begin, and `calls` the number of
    runs to expect.
    """
    diffuse = states.pending
    kernel, seconds = _variant(tuning, system, record, record.weight.size, diffuse)
    arguments = _arguments(tuning, tuned_at, system, diffuse, y, states, record)
    return Repeated(kernel, arguments, seconds * record.weight.size, calls)


def advance(
    tuning: Any,
    system: System,
    y: Array,
    states: States,
    keep: Keep,
    threads: int = 1,
    *,
    tuned_at: int = 0,
    lengths: Array | None = None,
    remembered: int = 0,
    part_of: int = 0,
) -> Record:
    """Filter (series, time, m) observations onward from `states`, which are updated.

    With `lengths`, each series stops there, and the rest of its record is left unwritten. The
    record also gets the first `remembered` numbers of the rule's memory after each step. If these
    rows are `part_of` a job of more steps, that decides how they are run.
    """
    count, length, _ = y.shape
    diffuse, work = states.pending, count * length
    record = allocate(
        *system.dims, count, length, keep, remembered, diffuse * states.start.shape[1]
    )
    kernel, seconds = _variant(tuning, system, record, max(work, part_of), diffuse)
    compiled = not needs_python(tuning) and kernel.should_compile(seconds * max(work, part_of))
    run = kernel.compiled if compiled else kernel.interpreted
    threads = threads if compiled else 1

    arguments = partial(_arguments, tuning, tuned_at, system, diffuse)

    def run_part(series: slice, times: slice = slice(None)) -> None:
        part = Record._make(array[series, times] for array in record)
        run(*arguments(y[series, times], states.of(series), part))

    pieces = min(length, sum(array.nbytes for array in record) // _PIECE)
    if lengths is not None:
        share(lambda i: run_part(slice(i, i + 1), slice(lengths[i])), range(count), threads)
    elif count == 1 and pieces > 1:
        _run_behind_allocation(run_part, record, _slices(length, pieces), threads)
    elif threads > 1 and count > 1 and work >= _THREADS_FROM_STEPS:
        parts = min(count, max(4 * threads, work // _STEPS_AT_ONCE))
        share(run_part, _slices(count, parts), threads)
    else:
        run(*arguments(y, states, record))
    return record


def _run_behind_allocation(
    run_part: Any, record: Record, stretches: list[slice], threads: int
) -> None:
    """A third of a long run is the system handing out fresh pages, so a second core goes ahead."""

    def touch(times: slice) -> None:
        for array in record:
            if array is not record.start:
                array[:, times].reshape(-1)[:: _PAGE // array.itemsize] = 0

    for times, following in zip(stretches, [*stretches[1:], slice(0)], strict=True):
        jobs = [partial(run_part, slice(None), times), partial(touch, following)]
        share(lambda job: job(), jobs[:threads], threads)


def _slices(total: int, parts: int) -> list[slice]:
    return [slice(i * total // parts, (i + 1) * total // parts) for i in range(parts)]
