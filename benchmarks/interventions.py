"""How well and how fast `fit(..., interventions=True)` finds what was planted.

python benchmarks/interventions.py [planted] [levels] [masking] [turns] [speed]
    [--series N] [--seed K]
"""

import argparse
import math
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter

import kalmanlib as kl

Events = set[tuple[str, int]]

LENGTH, SIZE, APART = 150, 5.0, 10
PLANTED_KINDS = ("outlier", "outlier", "shift", "pulse")
AIRLINE = {"order": (0, 1, 1), "seasonal_order": (0, 1, 1, 12)}


def seasonal(coefficient: float) -> np.ndarray:
    return np.r_[1, np.zeros(11), coefficient]


# The moving-average and autoregressive polynomials, and the orders that `fit` is told.
MODELS = {
    "AR(1)": ([1], [1, -0.6], {"order": (1, 0, 0)}),
    "ARIMA(0,1,1)": ([1, -0.5], [1, -1], {"order": (0, 1, 1)}),
    "airline": (
        np.convolve([1, -0.4], seasonal(-0.6)),
        np.convolve([1, -1], seasonal(-1)),
        AIRLINE,
    ),
}


def clean_series(name: str, rng: Generator) -> np.ndarray:
    moving_average, autoregression, _ = MODELS[name]
    return lfilter(moving_average, autoregression, rng.normal(size=2 * LENGTH))[LENGTH:]


def with_events(y: np.ndarray, rng: Generator) -> tuple[np.ndarray, Events]:
    """The series with two outliers, a shift and a pulse, and their kinds and positions."""
    positions = np.zeros(len(PLANTED_KINDS), dtype=int)
    while np.diff(np.sort(positions)).min() <= APART:
        positions = rng.integers(APART, len(y) - APART, len(PLANTED_KINDS))
    y = y.copy()
    for kind, position in zip(PLANTED_KINDS, positions, strict=True):
        decay = {"outlier": 0.0, "shift": 1.0, "pulse": 0.7}[kind]
        y[position:] += rng.choice([-SIZE, SIZE]) * decay ** np.arange(len(y) - position)
    return y, set(zip(PLANTED_KINDS, positions.tolist(), strict=True))


def local_level(length: int, ratio: float, rng: Generator) -> np.ndarray:
    return np.sqrt(ratio) * rng.normal(size=length).cumsum() + rng.normal(size=length)


def events(family: str, y: np.ndarray, **options: Any) -> Events:
    table = kl.fit(family, y, robust=False, interventions=True, **options).interventions
    return set(zip(table["kind"], table["position"], strict=True))


def planted(count: int, rng: Generator) -> None:
    print("model         found  other events  events on clean series  most other events")
    rows = []
    for name, (*_, orders) in MODELS.items():
        scores = []
        for _ in range(count):
            y, truth = with_events(clean_series(name, rng), rng)
            found = events("arima", y, **orders)
            false = events("arima", clean_series(name, rng), **orders)
            scores.append([len(found & truth) / len(truth), len(found - truth), len(false)])
        rows.append(np.mean(scores, axis=0))
        most = max(others for _, others, _ in scores)
        print("{:12}  {:5.1%}  {:12.2f}  {:22.2f}  {:17}".format(name, *rows[-1], most), flush=True)
    print("{:12}  {:5.1%}  {:12.2f}  {:22.2f}".format("all", *np.mean(rows, axis=0)))


def levels(count: int, rng: Generator) -> None:
    print("observations  level over noise variance  with a shift  events a series")
    for length in (50, 120, 1000):
        for ratio in (0.01, 0.1, 1):
            found = [events("local-level", local_level(length, ratio, rng)) for _ in range(count)]
            shifted = np.mean([any(kind == "shift" for kind, _ in each) for each in found])
            number = np.mean([len(each) for each in found])
            print(f"{length:12}  {ratio:25}  {shifted:12.1%}  {number:15.2f}", flush=True)


def masking(count: int, rng: Generator) -> None:
    print("outliers in a fifth of the Nile, in noise deviations  shift found within 2 years")
    flow = kl.load_dataset("nile")["flow"].to_numpy(float)
    shift_row, noise_sd = 28, 125
    for size in (math.nan, 5, 6, 10, 100):  # NaN makes those values gaps, for comparison
        hits = []
        for _ in range(count):
            y, rows = flow.copy(), rng.choice(len(flow), len(flow) // 5, replace=False)
            y[rows] += size * noise_sd * rng.choice([-1, 1], len(rows))
            found = events("local-level", y)
            hits.append(any(kind == "shift" and abs(row - shift_row) <= 2 for kind, row in found))
        print(f"{size:52}  {np.mean(hits):26.0%}", flush=True)


def turns(count: int, rng: Generator) -> None:
    print("change of a straight line's slope, in noise deviations  found within 3 rows  any slope")
    for size in (0, 0.5, 1, 2):
        series = rng.normal(size=(count, 100)) + size * np.maximum(np.arange(100) - 49, 0)
        found = [events("local-linear-trend", y) for y in series]
        rows = [[row for kind, row in each if kind == "slope"] for each in found]
        hits = np.mean([any(abs(row - 50) <= 3 for row in each) for each in rows])
        print(f"{size:54}  {hits:19.0%}  {np.mean([bool(each) for each in rows]):9.0%}", flush=True)


def seconds(job: Callable[..., Any], *arguments: Any, **options: Any) -> float:
    """The least processor time of three runs."""
    times = []
    for _ in range(3):
        start = time.process_time()
        job(*arguments, **options)
        times.append(time.process_time() - start)
    return min(times)


def speed(_count: int, rng: Generator) -> None:
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    ratios = []
    for _ in range(5):
        y, _ = with_events(clean_series("airline", rng), rng)
        ours = seconds(kl.fit, "arima", y, interventions=True, **AIRLINE)
        ratios.append(ours / seconds(lambda y=y: SARIMAX(y, **AIRLINE).fit(disp=False)))
    print(f"airline search in SARIMAX fits: {np.median(ratios):.1f}, at most {max(ratios):.1f}")
    for share in (0, 0.01, 0.05):
        times = []
        for length in (10**3, 10**4):
            y = local_level(length, 0.1, rng)
            y[length // 2 :] += 2 * SIZE
            y += np.where(rng.random(length) < share, 2 * SIZE * rng.choice([-1, 1], length), 0)
            times.append(seconds(kl.fit, "local-level", y, interventions=True))
        print(
            f"local level with a shift and {share:.0%} outliers: {times[0]:.2f} s for 10^3 "
            f"observations, and {times[1] / times[0]:.1f} times that for 10^4"
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (planted, levels, masking, turns, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--series", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.parts:
        parts[name](arguments.series, np.random.default_rng(arguments.seed))
