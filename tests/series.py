"""Invented series of the kinds that real ones come in, for tests and benchmarks of `analyze`."""

import numpy as np
import pandas as pd
from scipy import signal, special


def dated(values, freq="D", start="2023-01-02"):
    return pd.Series(values, pd.date_range(start, periods=len(values), freq=freq), name="y")


def autoregression(rng, length, *coefficients):
    return signal.lfilter([1], [1, *np.negative(coefficients)], rng.normal(size=length + 100))[100:]


def _garch(rng, length):
    y, variance = np.zeros(length), 1.0
    for t in range(length):
        y[t] = variance**0.5 * rng.normal()
        variance = 0.05 + 0.1 * y[t] ** 2 + 0.85 * variance
    return y


def _pulse(rng, t):
    age = t - rng.integers(len(t) // 4, len(t) // 2)
    return rng.uniform(8, 20) * (age >= 0) * rng.uniform(0.6, 0.9) ** age.clip(0)


# None has a shift. Each takes a generator and the numbers of the rows.
ORDINARY = {
    "white noise": lambda rng, t: rng.normal(size=len(t)),
    "AR(1)": lambda rng, t: autoregression(rng, len(t), 0.8),
    "AR(2) cycle": lambda rng, t: autoregression(rng, len(t), 1.5, -0.85),
    "GARCH": lambda rng, t: _garch(rng, len(t)),
    "Poisson 0.3": lambda rng, t: rng.poisson(0.3, len(t)).astype(float),
    "Poisson 2": lambda rng, t: rng.poisson(2, len(t)).astype(float),
    "Poisson 20": lambda rng, t: rng.poisson(20, len(t)).astype(float),
    "smooth curve": lambda rng, t: 10 * np.sin(t / rng.uniform(30, 80)) + rng.normal(size=len(t)),
    "logistic curve": lambda rng, t: 50 / (1 + np.exp(6 - t / 25)) + rng.normal(size=len(t)),
    "noise triples": lambda rng, t: rng.normal(size=len(t)) * np.where(t < 0.6 * len(t), 1, 3),
    "rounded": lambda rng, t: np.round(
        20 + rng.normal(0, 0.1, len(t)).cumsum() + rng.normal(0, 0.2, len(t))
    ),
    "pulse": lambda rng, t: _pulse(rng, t) + rng.normal(size=len(t)),
}


def ordinary(kind, seed, length=300):
    rng = np.random.default_rng([seed, list(ORDINARY).index(kind)])
    return ORDINARY[kind](rng, np.arange(length))


def hourly(length, seed):
    """A sharp day and a quiet weekend whose size drifts, on a wandering level, with AR noise."""
    rng, t = np.random.default_rng(seed), np.arange(length)
    hour, is_weekend = t % 24, t // 24 % 7 >= 5
    rush = np.exp(-(((hour - rng.uniform(7, 9)) / 1.2) ** 2)) * ~is_weekend
    day = np.tanh(3 * np.sin((hour - 7) * np.pi / 12)) * np.where(is_weekend, 0.5, 1) + rush
    size = 20 * (1 + 0.15 * np.sin(t / rng.uniform(300, 900) + rng.uniform(0, 6)))
    rest = rng.normal(0, 0.1, length).cumsum() + autoregression(rng, length, 0.7)
    return dated(200 + size * day - 8 * is_weekend + rest, "h")


def daily(length, seed):
    """A week and a year, with a slight trend and AR noise."""
    rng, t = np.random.default_rng(seed), np.arange(length)
    angles = np.outer(t * 2 * np.pi / 365.25, [1, 2, 3, 5]) + rng.uniform(0, 6, 4)
    seasons = np.resize(rng.normal(0, 6, 7), length) + np.sin(angles) @ [12, 6, 3, 2]
    rest = (rng.normal(0.005, 0.15, length)).cumsum() + 2 * autoregression(rng, length, 0.5)
    return dated(200 + seasons + rest, start="2012-01-02")


def normal_scores(length, seed=0):
    """Normal quantiles in random order: noise without a chance outlier, and of variance near 1."""
    return np.random.default_rng(seed).permutation(
        special.ndtri((np.arange(length) + 0.5) / length)
    )
