"""The wait for ``kalmanlib reproduce`` with an empty cache, beside another checkout's."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

HERE = Path(__file__).resolve().parent.parent


def cold_run(checkout: Path) -> tuple[float, float]:
    """Seconds on the clock, and processor seconds with the workers' included."""
    with tempfile.TemporaryDirectory() as scratch:
        caches = dict.fromkeys(("KALMANLIB_CACHE_DIR", "NUMBA_CACHE_DIR"), f"{scratch}/cache")
        start, before = time.perf_counter(), os.times()
        subprocess.run(
            [sys.executable, "-m", "kalmanlib", "reproduce", "--scale", "quick"],
            cwd=scratch,
            env=os.environ | caches | {"PYTHONPATH": str(checkout.resolve())},
            check=True,
            capture_output=True,
        )
        return time.perf_counter() - start, sum(os.times()[2:4]) - sum(before[2:4])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("baseline", type=Path, help="a checkout of the version to compare with")
    parser.add_argument("--rounds", type=int, default=2)
    options = parser.parse_args()
    if not (options.baseline / "reproductions").is_dir():
        parser.error(f"{options.baseline} is not a checkout of kalmanlib")
    for _ in range(options.rounds):
        theirs, ours = cold_run(options.baseline), cold_run(HERE)
        for name, old, new in zip(("clock", "processor"), theirs, ours, strict=True):
            print(f"{name:10} baseline {old:4.0f} s, now {new:4.0f} s, ratio {new / old:.2f}")


if __name__ == "__main__":
    main()
