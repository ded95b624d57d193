"""Share work among threads, for kernels that release the GIL."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

Item = TypeVar("Item")


@functools.cache
def _pool(helpers: int, process: int) -> ThreadPoolExecutor:
    """Kept, since a new thread can wait milliseconds for a core; a forked child needs its own."""
    return ThreadPoolExecutor(helpers, thread_name_prefix="kalmanlib")


def share(task: Callable[[Item], object], items: Sequence[Item], threads: int) -> None:
    """Call `task` on every item. Whichever thread is free takes the next, the caller's included."""
    remaining = iter(items)

    def work() -> None:
        for item in remaining:
            task(item)

    if threads == 1 or len(items) == 1:
        return work()
    pool = _pool(threads - 1, os.getpid())
    helpers = [pool.submit(work) for _ in range(min(threads, len(items)) - 1)]
    try:
        work()
    finally:
        # After an error or Ctrl-C, leave nothing for the others to start.
        list(remaining)
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()
