"""Share work among threads, for kernels that release the GIL.

The process has one pool. It is not a `ThreadPoolExecutor`, which refuses work once the main
thread has ended, and cannot grow.
"""

import contextlib
import contextvars
import os
import queue
import sys
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from typing import Any, TypeVar

from kalmanlib._input.checks import as_count

Item = TypeVar("Item")

# joblib, Dask and batch systems set these to each worker's share of the machine.
_LIMITS = ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS")
# Before a fork, idle helpers end at once. A busy one is waited for this long, and polled so often.
_SECONDS_TO_RETIRE, _POLL_SECONDS = 1.0, 1e-4


def usable_cores() -> int:
    """The number of cores that this process may run on."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def as_threads(threads: Any) -> int:
    """Check a thread count; None means every usable core, up to the environment's limits."""
    if threads is not None:
        return as_count("threads", threads)
    # OpenMP allows a list, with a count for each level of nesting.
    limits = [os.environ.get(name, "").split(",")[0].strip() for name in _LIMITS]
    return min([usable_cores(), *(int(text) for text in limits if text.isdecimal() and int(text))])


def share(task: Callable[[Item], object], items: Sequence[Item], threads: int) -> None:
    """Call `task` on every item. Whichever thread is free takes the next, the caller's included.

    The caller alone may do them all, so a task must not wait for a later one.
    """
    positions = _Positions(len(items))

    def work() -> None:
        try:
            while (position := positions.take()) is not None:
                task(items[position])
        finally:
            # After an error or Ctrl-C, leave nothing for the others to start.
            positions.discard_rest()

    if threads == 1 or len(items) <= 1:
        return work()
    pool = _pool
    futures: list[Future[None]] = [Future() for _ in range(pool.grow(min(threads, len(items)) - 1))]
    try:
        for future in futures:
            pool.jobs.put((future, contextvars.copy_context(), work))
        work()
    finally:
        positions.discard_rest()
        started = [future for future in futures if not future.cancel()]
        wait(started)
    for future in started:
        future.result()


class _Positions:
    """Hands out each of 0 to count - 1 once. Without the GIL, a shared iterator may repeat one."""

    def __init__(self, count: int) -> None:
        self._next = 0
        self._count = count
        self._lock = threading.Lock()

    def take(self) -> int | None:
        """The next position, or None if none is left."""
        with self._lock:
            if self._next == self._count:
                return None
            self._next += 1
            return self._next - 1

    def discard_rest(self) -> None:
        with self._lock:
            self._next = self._count


class _Pool:
    """Helper threads, kept between calls since a new one can wait milliseconds for a core."""

    def __init__(self) -> None:
        self.jobs: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._helpers: list[threading.Thread] = []
        self._growing = threading.Lock()

    def grow(self, wanted: int) -> int:
        """Start helpers up to `wanted`, and return their number. None start as Python exits."""
        with self._growing, contextlib.suppress(RuntimeError):
            while len(self._helpers) < wanted and not sys.is_finalizing():
                helper = threading.Thread(target=self._serve, name="kalmanlib", daemon=True)
                helper.start()
                self._helpers.append(helper)
        return min(wanted, len(self._helpers))

    def retire(self) -> None:
        """End the helpers. One that is busy ends when it is done, perhaps after this returns."""
        self.jobs.put(None)
        deadline = time.monotonic() + _SECONDS_TO_RETIRE
        for helper in self._helpers:
            # The system's thread outlasts Python's by a moment, and it is the one that counts.
            listed = f"/proc/self/task/{helper.native_id}"
            while (helper.is_alive() or os.path.exists(listed)) and time.monotonic() < deadline:
                time.sleep(_POLL_SECONDS)

    def _serve(self) -> None:
        """Run jobs until None comes, and pass that on to the next helper."""
        while job := self.jobs.get():
            _run(*job)
            del job  # It holds the caller's arrays.
        self.jobs.put(None)


def _run(future: Future[None], context: contextvars.Context, work: Callable[[], None]) -> None:
    if future.set_running_or_notify_cancel():
        try:
            future.set_result(context.run(work))
        except BaseException as error:
            future.set_exception(error)


def _replace_pool() -> _Pool:
    global _pool
    old, _pool = _pool, _Pool()
    return old


_pool = _Pool()
if hasattr(os, "register_at_fork"):
    # A fork copies no thread but its own, and Python warns if there are others.
    os.register_at_fork(before=lambda: _replace_pool().retire(), after_in_child=_replace_pool)
