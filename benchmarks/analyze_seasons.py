"""`analyze` against statsforecast's MSTL on series with two seasons: forecast errors and times.

MSTL is told the periods, and `analyze` is not. Real series are given as arguments, in the form
FILE:PERIOD,PERIOD:STEPS, such as load.csv:7,365:90. `--scaling` times 10^4 and 10^5 rows instead.
"""

import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import timing  # noqa: F401  (it asks for machine code)
from statsforecast.models import MSTL

import kalmanlib as kl

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.series import daily, hourly

ORIGINS = 5


def timed(job: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    start = time.process_time()
    return job(*arguments), time.process_time() - start


def ours(y: pd.Series, periods: list[int], steps: int) -> np.ndarray:
    return kl.analyze(y).forecast(steps).obs_mean[:, 0]


def theirs(y: pd.Series, periods: list[int], steps: int) -> np.ndarray:
    filled = y.interpolate(limit_direction="both").to_numpy()
    return MSTL(periods).forecast(filled, steps)["mean"]


def compare(name: str, y: pd.Series, periods: list[int], steps: int) -> None:
    errors, seconds = np.zeros((2, ORIGINS, 2))
    for k in range(ORIGINS):
        # The origins fall on different parts of the seasons.
        end = len(y) - steps - k * (steps + steps // 7 + 1)
        for side, method in enumerate((ours, theirs)):
            ahead, seconds[k, side] = timed(method, y.iloc[:end], periods, steps)
            errors[k, side] = np.nanmean(np.abs(y.to_numpy()[end : end + steps] - ahead))
    (own, peer), (spent, given) = errors.mean(axis=0), seconds.mean(axis=0)
    print(
        f"{name:18} {len(y):7,} {own:9.4g} {peer:9.4g} {own / peer:6.2f}"
        f" {np.max(errors[:, 0] / errors[:, 1]):6.2f}"
        f" {spent:8.2f} {given:6.2f} {spent / given:6.2f}",
        flush=True,
    )


def scaling() -> None:
    kl.analyze(hourly(10**5, 1))
    short, long = (timed(kl.analyze, hourly(length, 0))[1] for length in (10**4, 10**5))
    print(f"10^4 rows: {short:.1f} s; 10^5 rows: {long:.1f} s; ratio {long / short:.1f}")


def main(arguments: list[str]) -> None:
    for method in (ours, theirs):
        method(hourly(1000, 9), [24, 168], 5)
    print(f"{'':18}    rows     error    MSTL's  ratio  worst  seconds MSTL's  ratio")
    for argument in arguments:
        path, periods, steps = argument.rsplit(":", 2)
        y = kl.read_table(path).iloc[:, 0]
        compare(Path(path).name, y, [*map(int, periods.split(","))], int(steps))
    for seed in range(0 if arguments else 3):
        compare("hourly", hourly(2000 * (seed + 1), seed), [24, 168], 168)
        compare("daily", daily(1500 * (seed + 1), seed), [7, 365], 90)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    scaling() if "--scaling" in sys.argv else main(sys.argv[1:])
