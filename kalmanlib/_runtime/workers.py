"""Where tasks run: in this process, on local processes, or on a Dask cluster."""

import functools
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError, ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, nullcontext
from importlib import metadata
from multiprocessing.connection import Connection
from types import ModuleType
from typing import Any, Protocol

from kalmanlib._citing.provenance import source_hash
from kalmanlib._errors import InputError, warn
from kalmanlib._version import __version__

# A process that is killed by chance is replaced; a task that kills its process must end the run.
_RESTARTS = 3
_CONNECT_SECONDS = 10
# Windows can wait for no more processes at once.
_WINDOWS_LIMIT = 61
_AGAIN = "run the command again"


@functools.cache
def code_version() -> str:
    """The versions that decide the numbers, with a digest of the source to catch local edits."""
    libraries = ", ".join(
        f"{name} {metadata.version(name)}" for name in ("numpy", "scipy", "numba")
    )
    return f"kalmanlib {__version__} (source {source_hash()}), {libraries}"


class Computable(Protocol):
    """A piece of work that can be pickled."""

    def compute(self) -> Any: ...


class WorkerError(InputError):
    """The workers cannot be used. That stops the run, and does not count as a task's failure."""


class Workers:
    """Runs tasks one by one in this process."""

    cores = 1

    def run(self, tasks: Sequence[Computable]) -> Iterator[tuple[int, Any]]:
        """Yield each task's position and result, in any order."""
        for position, task in enumerate(tasks):
            yield position, task.compute()

    def close(self) -> None:
        """Abandon whatever still runs."""


@contextmanager
def _main_module_hidden() -> Iterator[None]:
    """Processes that start now don't import the user's script, which might start more of them."""
    main = sys.modules["__main__"]
    sys.modules["__main__"] = ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


class LocalWorkers(Workers):
    """Processes that start on first use, are replaced if killed, and end with their parent."""

    def __init__(self, jobs: int, advice: str = _AGAIN, needs_main: bool = True) -> None:
        self._needs_main = needs_main
        self.cores = min(jobs, _WINDOWS_LIMIT) if sys.platform == "win32" else jobs
        self._advice = advice
        self._pool: ProcessPoolExecutor | None = None

    def run(self, tasks: Sequence[Computable]) -> Iterator[tuple[int, Any]]:
        pending = dict(enumerate(tasks))
        try:
            for _ in range(1 + _RESTARTS):
                try:
                    pool = self._pool or self._start()
                    with nullcontext() if self._needs_main else _main_module_hidden():
                        futures = {pool.submit(task.compute): i for i, task in pending.items()}
                    for future in as_completed(futures):
                        yield futures[future], future.result()
                        del pending[futures[future]]
                    return
                except BrokenProcessPool:
                    self.close()
            raise WorkerError(f"worker processes keep dying (out of memory?); {self._advice}")
        finally:
            if pending:
                self.close()

    def close(self) -> None:
        if self._pool is not None:
            self._parent_end.close()
            self._pool.shutdown(cancel_futures=True)
            self._worker_end.close()
            self._pool = None

    def _start(self) -> ProcessPoolExecutor:
        # Forking a process that has threads can deadlock.
        context = multiprocessing.get_context("spawn")
        self._worker_end, self._parent_end = context.Pipe(duplex=False)
        self._pool = ProcessPoolExecutor(self.cores, context, _follow_parent, (self._worker_end,))
        return self._pool


def _follow_parent(pipe: Connection) -> None:
    """End this worker as soon as the parent closes the pipe, which its death does too."""

    def wait() -> None:
        try:
            pipe.poll(None)
        finally:
            os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=wait, daemon=True).start()


class ClusterWorkers(Workers):
    """The workers of a Dask scheduler, which reassigns the tasks of any that it loses."""

    def __init__(self, address: str, advice: str = _AGAIN) -> None:
        self._advice = advice
        try:
            from distributed import Client
        except ImportError:
            raise WorkerError("a scheduler needs Dask: pip install 'kalmanlib[cluster]'") from None
        if not address.strip():  # Dask would start a cluster of its own
            raise WorkerError("the scheduler needs an address such as tcp://127.0.0.1:8786")
        try:
            self._client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise WorkerError(f"cannot reach a Dask scheduler at {address}: {error}") from None
        self.cores = sum(self._client.nthreads().values())
        if not self.cores:
            warn(f"the scheduler at {address} has no workers yet; the tasks will wait for one")
            self.cores = 1

    def run(self, tasks: Sequence[Computable]) -> Iterator[tuple[int, Any]]:
        import distributed

        futures = []
        try:
            futures = self._client.map(_compute_remotely, tasks, version=code_version(), pure=False)
            positions = {future.key: position for position, future in enumerate(futures)}
            for future in distributed.as_completed(futures, loop=self._client.loop):
                yield positions[future.key], future.result()
        except Exception as error:
            lost = isinstance(error, CancelledError | OSError | distributed.KilledWorker)
            if lost or self._client.status != "running":
                raise WorkerError(f"the cluster failed ({error}); {self._advice}") from None
            raise
        finally:
            for future in futures:
                future.release()

    def close(self) -> None:
        self._client.close()


def _compute_remotely(task: Computable, version: str) -> Any:
    if code_version() != version:
        raise WorkerError(f"a worker has {code_version()}, but this process has {version}")
    return task.compute()


def start_workers(
    jobs: int, scheduler: str | None, advice: str = _AGAIN, needs_main: bool = True
) -> Workers:
    """The workers that a command's options ask for. `advice` says what to do if they fail.

    Tasks that name nothing in the module ``__main__`` can pass ``needs_main=False``.
    """
    if scheduler is not None:
        return ClusterWorkers(scheduler, advice)
    return LocalWorkers(jobs, advice, needs_main) if jobs > 1 else Workers()
