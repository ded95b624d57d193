"""How long a newcomer waits, with an empty cache and later, beside importing statsmodels."""

import itertools
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from timing import COMMAND, LEVEL, best_times, launch

import kalmanlib as kl

SCRIPT = """
import kalmanlib as kl
from quantlets import kfilter

model = kl.LinearModel(transition=[[1, 1], [0, 1]], observation=[[1, 0]], state_cov=0.1,
                       obs_cov=1, initial_mean=0, initial_cov=10)
y = model.simulate(100, rng=0).observations
for rule in (kl.ACM2(), kl.RLS(), kl.Huber()):
    rule.filter(model, y).forecast(10)
    rule.smooth(model, y)
kfilter(y, 0, 10, 1, 1, 1, 1)
"""


def main(folder: Path) -> None:
    kl.load_dataset("nile").to_csv(folder / "100.csv")
    np.savetxt(folder / "1000.csv", LEVEL.simulate(1000, 0).observations)
    commands = {
        "three rules and a quantlet": (sys.executable, "-c", SCRIPT),
        "filter with a model file": (*COMMAND, "filter", "--example", "nile"),
        "filter with a fit, 100 rows": (*COMMAND, "filter", folder / "100.csv"),
        "filter with a fit, 1,000 rows": (*COMMAND, "filter", folder / "1000.csv"),
    }
    new_caches = (str(folder / f"cache{number}") for number in itertools.count())
    full = str(folder / "full")
    jobs = {"statsmodels": partial(launch, sys.executable, "-c", "import statsmodels.api")}
    for name, command in commands.items():
        launch(*command, KALMANLIB_CACHE_DIR=full, KALMANLIB_COMPILE="always")
        jobs[f"{name}, empty cache"] = lambda c=command: launch(
            *c, KALMANLIB_CACHE_DIR=next(new_caches)
        )
        jobs[f"{name}, full cache"] = partial(launch, *command, KALMANLIB_CACHE_DIR=full)
    times = best_times(jobs, rounds=3)
    for name in ("analyze, empty cache", "analyze, second run"):
        start = time.perf_counter()
        launch(*COMMAND, "analyze", "--example", "nile", KALMANLIB_CACHE_DIR=str(folder / "own"))
        times[name] = time.perf_counter() - start
    for name, seconds in times.items():
        print(f"{name:45} {seconds:5.2f} s {seconds / times['statsmodels']:5.2f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
