"""Run the chosen items and write their files."""

import gc
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kalmanlib._runtime.workers import LocalWorkers, Workers
from reproductions._catalogue import Item
from reproductions._report import write_item
from reproductions._run import Run

_FEW_ITEMS = 3
# It compiles the linear filters for all, while the longest items, which need none, run beside it.
_FIRST = "spangl2025/table3"


@dataclass(frozen=True)
class _WholeItem:
    item: Item
    scale: str
    seed: int
    out: Path

    def compute(self, workers: Workers | None = None) -> dict[str, Any]:
        """Without `workers`, this runs beside other items, and so shows no progress bar."""
        if workers is None:
            gc.set_threshold(50_000)  # compiling and drawing make many objects that stay
        checkpoints = self.out / "checkpoints"
        run = Run(self.item, self.scale, self.seed, workers, checkpoints, progress=bool(workers))
        return write_item(run.execute(), self.out)


def entries(
    scales: Mapping[Item, str], seed: int, out: Path, workers: Workers
) -> Iterator[dict[str, Any]]:
    """Each item's entry in report.json, as it finishes."""
    jobs = [_WholeItem(item, scale, seed, out) for item, scale in scales.items()]
    quick = set(scales.values()) == {"quick"}
    if quick and isinstance(workers, LocalWorkers) and len(jobs) > _FEW_ITEMS:
        # Compiling and drawing outweigh the replicates here, so workers take whole items.
        jobs.sort(key=lambda job: (job.item.id != _FIRST, -job.item.core_seconds("quick")))
        yield from (entry for _, entry in workers.run(jobs))
    else:
        yield from (job.compute(workers) for job in jobs)
