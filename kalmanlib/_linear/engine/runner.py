"""Drive the recursion: choose its variant, interpret or compile it, and use all cores."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kalmanlib._input.checks import Array, read_only
from kalmanlib._linear.engine import large, square_root
from kalmanlib._linear.engine.record import Keep, Record, allocate
from kalmanlib._linear.engine.recursion import COSTLY_EFFORT, recursion
from kalmanlib._linear.engine.state import States, System
from kalmanlib._linear.engine.tuning import needs_python
from kalmanlib._linear.engine.variants import Arithmetic
from kalmanlib._linear.engine.workspace import workspace_size
from kalmanlib._runtime.jit import Repeated, Tiered
from kalmanlib._runtime.threads import share

# These constants decide time alone.
# A variant for fixed dimensions takes seconds to compile, so short jobs share a general one.
_FIXED_UP_TO_DIM = 8
_FIXED_FROM_STEPS = 50_000
_FIXED_FROM_STEPS_IF_GENERAL = 5_000_000
# The numbers of states from which skipping zeros, and calling BLAS, are quicker than plain loops.
_SPARSE_FROM_DIM = 9
BLAS_FROM_DIM = 12
# A batch is split once it outweighs waking a thread. Several parts for each thread balance the
# load, and a limit on their length lets Ctrl-C through.
_THREADS_FROM_STEPS = 10_000
_PARTS_PER_THREAD = 4
_MAX_STEPS_PER_PART = 10**6
# A long record is written in stretches of this size, and the system hands it out in pages.
_STRETCH_BYTES = 2**23
_PAGE_BYTES = 2**12

_wants_general = ContextVar("general", default=False)


@contextmanager
def general_kernels() -> Iterator[None]:
    """For a job that tries models of many sizes: one kernel for each rule serves them all.

    Only in a series of millions of steps would one of fixed dimensions repay its compilation.
    """
    token = _wants_general.set(True)
    try:
        yield
    finally:
        _wants_general.reset(token)


def _choose_variant(
    tuning: Any, system: System, record: Record, total_steps: int, diffuse: bool
) -> tuple[Tiered, float]:
    """The recursion that suits a job, and the seconds that the interpreter would take for a step.

    Those are infinite for a job that is long enough to get fixed dimensions.
    """
    n, m = system.dims
    effort, wants_general = tuning.traits.effort, _wants_general.get()
    long_from = _FIXED_FROM_STEPS_IF_GENERAL if wants_general else _FIXED_FROM_STEPS
    fixed = (n, m) if total_steps >= long_from and max(n, m) <= _FIXED_UP_TO_DIM else None
    arithmetic: Arithmetic
    if square_root.is_needed(system):
        arithmetic = "square_root"
    elif (wants_general or effort >= COSTLY_EFFORT) and not fixed:
        arithmetic = "sparse"  # right for any transition, so that one compilation serves all models
    elif n >= _SPARSE_FROM_DIM and large.is_sparse(system.transition):
        arithmetic = "sparse"
    else:
        arithmetic = "blas" if n >= BLAS_FROM_DIM else "plain"
    kernel = recursion(tuning.__class__, fixed, arithmetic, record.gain.size > 0, diffuse)
    return kernel, math.inf if fixed else effort * _interpreted_seconds(n, m)


def _interpreted_seconds(n: int, m: int) -> float:
    """Roughly how long the interpreter takes over one classical step."""
    overhead, per_entry = 20e-6, 3e-6
    return overhead if n == m == 1 else overhead + per_entry * (n + m) ** 2


def _kernel_arguments(
    tuning: Any,
    tuned_at: int,
    system: System,
    diffuse: bool,
    y: Array,
    states: States,
    record: Record,
) -> tuple[Any, ...]:
    """The arguments of the recursion, with the arrays flattened and a new workspace."""
    n, m = system.dims
    flat_system = System._make([read_only(part).ravel() for part in system])
    flat_record = Record._make([part.ravel() for part in record])
    if not diffuse:
        # Every array that is handed over would cost a stream some time.
        absent: Any = None
        states, flat_record = states._replace(diffuse=absent), flat_record._replace(diffuse=absent)
    workspace = np.zeros(workspace_size(n, m) + tuning.scratch_size(n, m))
    return tuning, tuned_at, flat_system, n, m, read_only(y).ravel(), states, workspace, flat_record


class Interpreted(NamedTuple):
    """A job that is never compiled, since it calls a user's function."""

    run: Callable[[], Any]


def bind(
    tuning: Any,
    system: System,
    y: Array,
    states: States,
    record: Record,
    *,
    tuned_at: int = 0,
    calls: int = 1,
) -> Repeated | Interpreted:
    """A job whose `run()` filters whatever these contiguous arrays hold by then.

    `tuned_at` is the time at which the tuning's sequences begin, and `calls` the number of
    runs to expect.
    """
    diffuse, total_steps = states.in_diffuse_phase, record.weight.size
    kernel, step_seconds = _choose_variant(tuning, system, record, total_steps, diffuse)
    arguments = _kernel_arguments(tuning, tuned_at, system, diffuse, y, states, record)
    if needs_python(tuning):
        return Interpreted(partial(kernel.interpreted, *arguments))
    return Repeated(kernel, arguments, step_seconds * total_steps, calls)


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
    recorded_memory: int = 0,
    part_of: int = 0,
) -> Record:
    """Filter (series, time, m) observations onward from `states`, which are updated.

    With `lengths`, each series stops there, and the rest of its record is left unwritten. The
    record also gets the first `recorded_memory` numbers of the rule's memory after each step. If
    these steps are `part_of` a job of more, that number decides how they are run.
    """
    count, length, _ = y.shape
    diffuse, total_steps = states.in_diffuse_phase, count * length
    diffuse_rows = states.diffuse_rows if diffuse else 0
    record = allocate(*system.dims, count, length, keep, recorded_memory, diffuse_rows)
    job_steps = max(total_steps, part_of)
    kernel, step_seconds = _choose_variant(tuning, system, record, job_steps, diffuse)
    if not needs_python(tuning) and kernel.should_compile(step_seconds * job_steps):
        run = kernel.compiled
    else:
        run, threads = kernel.interpreted, 1
    arguments = partial(_kernel_arguments, tuning, tuned_at, system, diffuse)

    def run_part(series: slice, times: slice = slice(None)) -> None:
        part = Record._make(array[series, times] for array in record)
        run(*arguments(y[series, times], states.of(series), part))

    stretches = min(length, sum(array.nbytes for array in record) // _STRETCH_BYTES)
    if lengths is not None:
        share(lambda i: run_part(slice(i, i + 1), slice(lengths[i])), range(count), threads)
    elif count == 1 and stretches > 1:
        _run_with_prefaulting(run_part, record, _equal_slices(length, stretches), threads)
    elif threads > 1 and count > 1 and total_steps >= _THREADS_FROM_STEPS:
        parts = min(count, max(_PARTS_PER_THREAD * threads, total_steps // _MAX_STEPS_PER_PART))
        share(run_part, _equal_slices(count, parts), threads)
    else:
        run(*arguments(y, states, record))
    return record


def _run_with_prefaulting(
    run_part: Callable[[slice, slice], None], record: Record, stretches: list[slice], threads: int
) -> None:
    """Filter one long series, while a second thread touches the next stretch of its record.

    Otherwise a third of the time would go to waiting for the system to hand out fresh pages.
    """

    def touch_pages(times: slice) -> None:
        for array in record:
            if array is not record.diffuse:
                array[:, times].reshape(-1)[:: _PAGE_BYTES // array.itemsize] = 0

    for times, following in zip(stretches, [*stretches[1:], slice(0)], strict=True):
        jobs = [partial(run_part, slice(None), times)]
        if threads > 1:
            jobs.append(partial(touch_pages, following))
        share(lambda job: job(), jobs, threads)


def _equal_slices(total: int, parts: int) -> list[slice]:
    return [slice(i * total // parts, (i + 1) * total // parts) for i in range(parts)]
