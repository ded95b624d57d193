"""Simulated tracks in metres and seconds. None of them follows the model that cleans them."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter


class Journey(NamedTuple):
    table: pd.DataFrame
    truth: np.ndarray
    noise: float
    is_bad: np.ndarray

    @property
    def is_gross(self):
        misses = np.hypot(*(self.table[["x", "y"]].to_numpy() - self.truth).T)
        return self.is_bad & (misses > 10 * self.noise)

    def error(self, positions):
        return np.sqrt(np.mean(np.sum((np.asarray(positions) - self.truth) ** 2, axis=1)))


def _legs(rng, length, mean, values):
    """Each of `values(count)` held for about `mean` steps."""
    return np.repeat(values(length), 3 + rng.geometric(1 / mean, length))[:length]


def _lagging(values, steps):
    return lfilter([1 / steps], [1, 1 / steps - 1], values)


def walk(rng, length):
    """Each second: meandering, with sharp turns and rests."""
    turns = rng.normal(0, 0.06, length) + (rng.random(length) < 0.01) * rng.uniform(-3, 3, length)
    speed = _legs(rng, length, 60, lambda n: rng.choice([0, 1.1, 1.4, 1.7], n))
    return np.arange(length, dtype=float), np.cumsum(speed * np.exp(1j * np.cumsum(turns))), 3.0


def drive(rng, length):
    """Every 1 to 3 seconds, with outages: right-angled corners, changes of speed and stops."""
    times = np.cumsum(rng.integers(1, 4, length) + 60 * (rng.random(length) < 0.003))
    seconds = times[-1] + 1
    heading = _legs(rng, seconds, 40, lambda n: np.cumsum(rng.choice([-1, 1], n)) * np.pi / 2)
    speed = _lagging(_legs(rng, seconds, 40, lambda n: rng.choice([0, 8, 14, 20], n)), 4)
    path = np.cumsum(speed * np.exp(1j * (heading + rng.uniform(0, 7))))
    return times.astype(float), path[times], 5.0


def buoy(rng, length):
    """About hourly: a wandering current with inertial circles."""
    times = np.cumsum(rng.integers(2, 11, length))
    ticks = np.arange(times[-1] + 1)  # of ten minutes
    current = _lagging(rng.normal(0, 4, (len(ticks), 2)) @ [1, 1j], 400)
    circles = 0.08 * np.exp(-2j * np.pi * ticks / 110)
    return 600.0 * times, np.cumsum(600 * (current + circles))[times], 200.0


KINDS = {"walk": walk, "drive": drive, "buoy": buoy}


def journey(kind, length, seed, share=0.05):
    """Bad fixes come in bursts of 1 to 5, from 5 to 300 sd off. Half of the bursts agree."""
    rng = np.random.default_rng(seed)
    times, truth, noise = KINDS[kind](rng, length)
    seen, is_bad = truth + rng.normal(0, noise, (length, 2)) @ [1, 1j], np.zeros(length, bool)
    while is_bad.mean() < share:
        start, count = rng.integers(length), rng.integers(1, 6)
        rows = np.arange(start, min(start + count, length))
        if not is_bad[max(start - 1, 0) : start + count + 1].any():
            draws = rng.random((2, 1 if rng.random() < 0.5 else len(rows)))
            seen[rows] += noise * 5 * 60 ** draws[0] * np.exp(2j * np.pi * draws[1])
            is_bad[rows] = True
    table = pd.DataFrame({"time": times, "x": seen.real, "y": seen.imag})
    return Journey(table, np.column_stack([truth.real, truth.imag]), noise, is_bad)
