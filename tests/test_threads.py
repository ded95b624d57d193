"""The process's one pool of threads."""

import os
import signal
import subprocess
import sys
import threading
import time
import weakref
from pathlib import Path

import numpy as np
import pytest

import kalmanlib as kl
from kalmanlib._errors import silenced, warn
from kalmanlib._runtime import threads
from kalmanlib._runtime.threads import as_threads, share

PRELUDE = """
import atexit, os, threading
from kalmanlib._runtime.threads import share

def together(threads):
    barrier = threading.Barrier(threads, timeout=20)
    share(lambda _: barrier.wait(), range(threads), threads)

def total():
    seen = []
    share(seen.append, range(100), 4)
    print(sum(seen), flush=True)
"""


def output(code):
    done = subprocess.run(
        [sys.executable, "-W", "always::DeprecationWarning:__main__", "-c", PRELUDE + code],
        env=os.environ | {"PYTHONPATH": str(Path(kl.__file__).parents[1])},
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.split()


def on_two_threads(caller, helper):
    """Run each function once, on the thread that it is named after."""
    barrier, me = threading.Barrier(2, timeout=20), threading.current_thread()

    def task(_):
        barrier.wait()
        (caller if threading.current_thread() is me else helper)()

    share(task, range(2), 2)


def test_one_pool_serves_every_thread_count():
    code = "for n in [*range(2, 17), 3]: together(n)\nprint(threading.active_count())"
    assert output(code) == ["16"]


def test_a_call_uses_no_more_threads_than_it_asks_for():
    share(time.sleep, [0.001] * 8, 8)
    used = set()
    share(lambda _: (used.add(threading.get_ident()), time.sleep(0.001)), range(50), 2)
    assert len(used) <= 2


@pytest.mark.parametrize("before", ["", "together(2)"])
def test_work_after_the_main_thread_has_ended(before):
    late = "threading.Thread(target=lambda: (threading.main_thread().join(), total())).start()"
    assert output(f"{before}\natexit.register(total)\n{late}") == ["4950"] * 2


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_fork_finds_no_helpers_and_both_sides_get_new_ones():
    """From 3.12 on, Python would also warn on the standard error."""
    code = """
for _ in range(5):
    together(4)
    child = os.fork()
    threads = threading.active_count()
    together(3)
    if not child:
        os._exit(0)
    print(threads, os.waitpid(child, 0)[1])
"""
    assert output(code) == ["1", "0"] * 5


def test_tasks_may_share_work_themselves():
    seen = []
    share(lambda i: share(seen.append, range(10 * i, 10 * i + 10), 3), range(10), 3)
    assert sorted(seen) == list(range(100))


@pytest.mark.parametrize("trouble", ["caller", "helper", "ctrl-c"])
def test_trouble_stops_the_rest_and_leaves_nothing_running(trouble):
    barrier, started, ended = threading.Barrier(2, timeout=20), [], []

    def task(item):
        started.append(item)
        try:
            if item < 2:
                barrier.wait()
                if (threading.current_thread().name == "kalmanlib") == (trouble == "helper"):
                    signal.raise_signal(signal.SIGINT) if trouble == "ctrl-c" else 1 / 0
            time.sleep(0.02)
        finally:
            ended.append(item)

    with pytest.raises(KeyboardInterrupt if trouble == "ctrl-c" else ZeroDivisionError):
        share(task, range(200), 2)
    assert len(ended) == len(started) < 100


def test_helpers_keep_silenced_warnings_silent():
    with silenced(kl.KalmanlibWarning):
        on_two_threads(lambda: None, lambda: warn("doubt"))
    with pytest.raises(kl.KalmanlibWarning):
        on_two_threads(lambda: None, lambda: warn("doubt"))


def test_an_idle_helper_holds_no_arrays():
    array, freed = np.ones(3), threading.Event()
    weakref.finalize(array, freed.set)
    on_two_threads(array.sum, array.sum)
    del array
    assert freed.wait(20)


@pytest.mark.parametrize(
    ("omp", "numba", "expected"),
    [("", "", 8), ("3", "", 3), ("", "2", 2), ("4,2", "5", 4), ("0", "many", 8), ("99", "-1", 8)],
)
def test_the_environment_limits_the_default(monkeypatch, omp, numba, expected):
    monkeypatch.setattr(threads, "usable_cores", lambda: 8)
    monkeypatch.setenv("OMP_NUM_THREADS", omp)
    monkeypatch.setenv("NUMBA_NUM_THREADS", numba)
    assert (as_threads(None), as_threads(6)) == (expected, 6)


def test_each_item_is_taken_once_even_if_iterators_are_not_atomic():
    class Racy(list):
        """Its iterator lets another thread in halfway, as a list's does without the GIL."""

        position = 0

        def __iter__(self):
            return self

        def __next__(self):
            position = self.position
            time.sleep(1e-4)
            if position >= len(self):
                raise StopIteration
            self.position = position + 1
            return self[position]

    seen = []
    share(seen.append, Racy(range(200)), 4)
    assert sorted(seen) == list(range(200))
