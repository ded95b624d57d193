"""How long a newcomer waits, with an empty cache and later, beside importing statsmodels."""

import itertools
import sys
import tempfile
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

ANALYSES = """
import sys
import numpy as np
import kalmanlib as kl

t, noise = np.arange(4000), np.random.default_rng(0).normal(size=(2, 4000))
seasonal = (3 * np.sin(t * np.pi / 6) + noise[0])[:144]
trending, long = (0.3 * t + noise[0])[:200], 0.2 * noise[1].cumsum() + noise[0]
for y in [kl.load_dataset("nile"), seasonal, trending, long][: int(sys.argv[1])]:
    found = kl.analyze(y)
    print(found, found.forecast(10))
"""


def main(folder: Path) -> None:
    kl.load_dataset("nile").to_csv(folder / "100.csv")
    np.savetxt(folder / "1000.csv", LEVEL.simulate(1000, 0).observations)
    noise = np.random.default_rng(0).normal(size=(200, 2))
    fixes = np.c_[np.arange(200), [47, 8] + 1e-5 * (np.arange(200)[:, None] + 3 * noise)]
    np.savetxt(folder / "track.csv", fixes, delimiter=",", header="time,lat,lon", comments="")
    commands = {
        "three rules and a quantlet": (sys.executable, "-c", SCRIPT),
        "filter with a model file": (*COMMAND, "filter", "--example", "nile"),
        "filter with a fit, 100 rows": (*COMMAND, "filter", folder / "100.csv"),
        "filter with a fit, 1,000 rows": (*COMMAND, "filter", folder / "1000.csv"),
        "analyze the Nile": (sys.executable, "-c", ANALYSES, 1),
        "and three other series": (sys.executable, "-c", ANALYSES, 4),
        "a track of 200 fixes": (*COMMAND, "track", folder / "track.csv"),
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
    times = best_times(jobs, rounds=2)
    for name, seconds in times.items():
        print(f"{name:45} {seconds:5.2f} s {seconds / times['statsmodels']:5.2f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
