"""Share blocks of particles among threads, and show the progress of long runs."""

import itertools
import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any

# Sums are taken per block and then combined in order, so results don't depend on the threads.
BLOCK = 2048
# Waking a thread costs about as much as filtering this many blocks.
_BLOCKS_PER_THREAD = 12
_PROGRESS_DELAY = 2.0


class Workers:
    """Runs ``task(first, last, *arguments)`` over ranges that cover the blocks of `particles`."""

    def __init__(self, threads: int, particles: int) -> None:
        self.blocks = -(-particles // BLOCK)
        threads = max(1, min(threads, self.blocks // _BLOCKS_PER_THREAD))
        self._cuts = [self.blocks * i // threads for i in range(threads + 1)]
        self._pool: ThreadPoolExecutor | None = None
        self._process = 0

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_pool": None}

    def share(self, task: Callable[..., None], *arguments: Any) -> None:
        """Return once every range is done. The calling thread takes the first."""
        cuts = self._cuts
        if len(cuts) == 2:
            return task(0, self.blocks, *arguments)
        # A forked child inherits the pool but not its threads.
        if self._pool is None or self._process != os.getpid():
            self._pool, self._process = ThreadPoolExecutor(len(cuts) - 2), os.getpid()
        ranges = itertools.pairwise(cuts[1:])
        futures = [self._pool.submit(task, first, last, *arguments) for first, last in ranges]
        try:
            task(0, cuts[1], *arguments)
            for future in futures:
                future.result()
        except BaseException:
            wait(futures)
            raise


@contextmanager
def progress_bar(total: int | None, unit: str, wanted: bool) -> Iterator[Callable[[int], Any]]:
    """Yield a function that counts finished work. A bar appears on a terminal, after a while."""
    if not (wanted and sys.stderr is not None and sys.stderr.isatty()):
        yield lambda count: None
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=unit, delay=_PROGRESS_DELAY, leave=False) as bar:
        yield bar.update
