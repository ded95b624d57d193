"""`Switching` against the Bayes limit: an exact grid filter that knows the true mixture.

A local level has state variance 0.25 and noise variance 1. An outlier (probability 0.1) replaces
the noise, and a jump (0.02) the state's step, with a draw from N(0, 100).
"""

import sys
import warnings
from pathlib import Path

import numpy as np

import kalmanlib as kl

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.jumps import LEVEL, SETTINGS, bayes, simulate
from tests.sensors import BURSTS, burst_errors


def known_rates(series: int = 200, length: int = 200) -> None:
    print("true rates: mean absolute error, then RMSE, over the limit; of filter and smoother")
    for name, rates in SETTINGS.items():
        errors = []
        for seed in range(series):
            x, y, _, _ = simulate(length, *rates, seed)
            result = kl.Switching(*rates).smooth(LEVEL, y)
            ours = result.filtered.mean[:, 0], result.mean[:, 0]
            errors.append(np.abs(np.array([ours, bayes(y, *rates)]) - x))
        print(f"  {name:9}", *_excesses(errors, 1), *_excesses(errors, 2))


def _excesses(errors: list[np.ndarray], power: int) -> list[str]:
    ours, limit = np.mean(np.power(errors, power), axis=(0, 3)) ** (1 / power)
    return [f"{excess:+7.1%}" for excess in ours / limit - 1]


def fitted(series: int = 20, length: int = 1000) -> None:
    print("everything fitted: the same, and the medians of the fitted rates")
    for name, rates in SETTINGS.items():
        errors, found = [], []
        for seed in range(series):
            x, y, _, _ = simulate(length, *rates, seed)
            fit = kl.fit("local-level", y, jumps=True)
            result = fit.rule.smooth(fit.model, y)
            ours = result.filtered.mean[:, 0], result.mean[:, 0]
            errors.append(np.abs(np.array([ours, bayes(y, *rates)]) - x))
            found.append((fit.rule.outlier_rate, fit.rule.jump_rate))
        excesses = *_excesses(errors, 1), *_excesses(errors, 2)
        print(f"  {name:9}", *excesses, np.median(found, axis=0).round(4))


def bursts(series: int = 50) -> None:
    print("bursts of 1 to 10 rows: RMSE over that of the Kalman smoother without the bad cells")
    seeds = range(100, 100 + series)
    for scatter in (0, 0.2):
        print(f"  the readings scatter by {scatter:.0%} of their offset")
        for name, case in BURSTS.items():
            ratios = (burst_errors(*case, rows, seeds, scatter=scatter) for rows in range(1, 11))
            print(f"  {name:24}", *(f"{ratio:5.2f}" for ratio in ratios))


if __name__ == "__main__":
    warnings.simplefilter("ignore", kl.KalmanlibWarning)
    known_rates()
    fitted()
    bursts()
