"""What `analyze` finds in simulated series, and how its time grows."""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from timing import best_times

import kalmanlib as kl

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.jumps import KINDS, clean_series, simulate


def detection(count: int = 40) -> None:
    print("clean series: no shift reported, season and trend chosen; then a planted shift found")
    for kind in KINDS:
        rows = []
        for seed in range(count):
            y, deviation = clean_series(kind, seed)
            found = kl.analyze(y)
            names, row = found.fit.parameters, len(y) // 2 + seed % 7
            shifts = kl.analyze(y + 6 * deviation * (np.arange(len(y)) >= row)).shifts
            hit = (np.abs(shifts - row) <= 2).any()
            rows.append(
                (
                    not len(found.shifts),
                    "seasonal_variance" in names,
                    "slope_variance" in names,
                    hit,
                )
            )
        print(f"  {kind:16}", *(f"{share:5.0%}" for share in np.mean(rows, axis=0)), flush=True)


def speed() -> None:
    print("seconds, without a season and with one of period 12")
    for length in (10**3, 10**4, 10**5):
        y = simulate(length, 0.03, 0.003, 0)[1]
        season = np.resize(np.random.default_rng(0).normal(0, 3, 12), length)
        jobs = {"plain": partial(kl.analyze, y), "seasonal": partial(kl.analyze, y + season)}
        print(
            f"  {length:7,}", *(f"{time:6.2f}" for time in best_times(jobs, 1).values()), flush=True
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", kl.KalmanlibWarning)
    detection()
    speed()
