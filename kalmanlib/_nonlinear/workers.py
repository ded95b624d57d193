"""Share blocks of particles among threads."""

import itertools
from collections.abc import Callable
from typing import Any

from kalmanlib._runtime.threads import share

# Sums are taken per block and then combined in order, so results don't depend on the threads.
BLOCK = 2048
# Waking a thread costs about as much as filtering this many blocks.
_BLOCKS_PER_THREAD = 12


class Workers:
    """Runs ``task(first, last, *arguments)`` over ranges that cover the blocks of `particles`."""

    def __init__(self, threads: int, particles: int) -> None:
        self.blocks = -(-particles // BLOCK)
        threads = max(1, min(threads, self.blocks // _BLOCKS_PER_THREAD))
        self.threads = threads
        self._ranges = list(
            itertools.pairwise(self.blocks * i // threads for i in range(threads + 1))
        )

    def share(self, task: Callable[..., None], *arguments: Any) -> None:
        """Return once every range is done."""
        share(lambda span: task(*span, *arguments), self._ranges, self.threads)
