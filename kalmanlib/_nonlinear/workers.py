"""Share blocks of particles among threads, and show the progress of long runs."""

import itertools
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from kalmanlib._threads import share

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
        self._threads = threads
        self._ranges = list(
            itertools.pairwise(self.blocks * i // threads for i in range(threads + 1))
        )

    def share(self, task: Callable[..., None], *arguments: Any) -> None:
        """Return once every range is done."""
        share(lambda span: task(*span, *arguments), self._ranges, self._threads)


@contextmanager
def progress_bar(total: int | None, unit: str, wanted: bool) -> Iterator[Callable[[int], Any]]:
    """Yield a function that counts finished work. A bar appears on a terminal, after a while."""
    if not (wanted and sys.stderr is not None and sys.stderr.isatty()):
        yield lambda count: None
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=unit, delay=_PROGRESS_DELAY, leave=False) as bar:
        yield bar.update
