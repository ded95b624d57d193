"""Time and memory as the series grows, and large files."""

import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import pandas as pd
from timing import COMMAND, LEVEL, OUTLIERS, TWO_STATES, best_times, launch

import kalmanlib as kl


def growth() -> None:
    print("ACM2, 2 states: ns a step, and peak memory over the returned arrays")
    for steps in (10**5, 10**6, 10**7):
        y = TWO_STATES.simulate(steps, 0, OUTLIERS).observations
        for means_only in (False, True):
            job = partial(kl.ACM2().filter, TWO_STATES, y, means_only=means_only)
            seconds = best_times({"": job}, rounds=3)[""]
            tracemalloc.start()
            result = job()
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            arrays = [v for k, v in vars(result).items() if hasattr(v, "nbytes") and k[0] != "_"]
            ratio = peak / sum(array.nbytes for array in arrays)
            print(f"  T = {steps:>10,} {means_only=:d} {seconds / steps * 1e9:5.0f} {ratio:5.2f}")


def switching_growth() -> None:
    print("Switching, 1 state: ns and peak bytes a step, of the filter and of the smoother")
    for steps in (10**5, 10**6, 10**7):
        y, figures = LEVEL.simulate(steps, 0, OUTLIERS).observations, []
        for method in (kl.Switching().filter, kl.Switching().smooth):
            method(LEVEL, y[: 10**5])
            tracemalloc.start()
            start = time.perf_counter()
            method(LEVEL, y)
            figures += [1e9 * (time.perf_counter() - start), tracemalloc.get_traced_memory()[1]]
            tracemalloc.stop()
        print(f"  T = {steps:>10,}", *(f"{figure / steps:7.0f}" for figure in figures))


def files(folder: Path) -> None:
    path, jobs = folder / "long.csv", {}
    kl.save_model(LEVEL, folder / "level.toml")
    for rows in (10**6, 10**7):
        y = LEVEL.simulate(rows, 0, OUTLIERS).observations
        pd.DataFrame({"y": y[:, 0]}).to_csv(path, index_label="t", float_format="%.4f")
        job = partial(launch, *COMMAND, "filter", path, "-o", folder / "out.csv")
        jobs = {
            "with a fit": job,
            "with a model file": partial(job, "--model", folder / "level.toml"),
        }
        for name, seconds in best_times(jobs, rounds=1).items():
            print(f"CSV of {rows:,} rows, read, filtered and written {name}: {seconds:.1f} s")


if __name__ == "__main__":
    growth()
    switching_growth()
    with tempfile.TemporaryDirectory() as scratch:
        files(Path(scratch))
