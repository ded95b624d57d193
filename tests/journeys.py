"""Walks, drives, flights and buoys with bad fixes. None of them follows the fitted model."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from pyproj import Geod
from scipy.interpolate import CubicSpline
from scipy.signal import lfilter

GEOD = Geod(ellps="WGS84")


class Simulated(NamedTuple):
    table: pd.DataFrame
    truth: np.ndarray
    """Latitude and longitude."""
    size: np.ndarray
    """How far each bad fix was moved, in standard deviations; 0 for a good one."""
    sd: float


def walk(rng, count):
    """A fix a second, with 3 m of noise. The walker meanders, turns and rests."""
    legs = np.cumsum(rng.random(count) < 1 / 60)
    pace = rng.uniform(1, 1.8, count) * (rng.random(count) > 0.2)
    heading = np.cumsum(rng.normal(0, 0.08, count)) + rng.uniform(0, 2 * np.pi, count)[legs]
    return np.arange(count, dtype=float), np.cumsum(pace[legs] * np.exp(1j * heading)), 3.0


def drive(rng, count):
    """A fix every 1 to 3 s, with 5 m of noise. Square corners at speed, lights, and tunnels."""
    steps = rng.integers(1, 4, count) + 30 * (rng.random(count) < 0.002)
    seconds = np.cumsum(steps)
    ticks = seconds[-1] + 1
    legs = np.cumsum(rng.random(ticks) < 1 / 30)
    wanted = rng.uniform(8, 20, ticks) * (rng.random(ticks) > 0.2)
    speed = lfilter([0.3], [1, -0.7], wanted[legs])
    heading = np.cumsum(rng.choice([-1, 0, 1], ticks, p=[0.4, 0.2, 0.4]))[legs] * np.pi / 2
    return seconds.astype(float), np.cumsum(speed * np.exp(1j * heading))[seconds], 5.0


def buoy(rng, count):
    """A fix about every hour, with 300 m of noise, in a slow current with inertial circles."""
    quarters = np.cumsum(1 + rng.poisson(3, count))
    ticks = quarters[-1] + 1
    gusts = rng.normal(size=(2, ticks, 2)) @ [1, 1j]
    current = lfilter([0.015], [1, -0.997], gusts[0])
    circles = lfilter([0.01], [1, -0.995 * np.exp(-2j * np.pi / 68)], gusts[1])
    return 900.0 * quarters, 900 * np.cumsum(current + circles)[quarters], 300.0


def day_out(rng, count):
    """A fix every 5 s, with 4 m of noise. Long rests, walks and drives take turns."""
    legs = np.cumsum(rng.random(count) < 1 / 80)
    mode = rng.choice(3, count, p=[0.5, 0.3, 0.2])[legs]
    streets = np.cumsum(rng.random(count) < 1 / 12)
    wanted = np.array([0, 1.4, 14])[mode] * rng.uniform(0.7, 1.3, count)[streets]
    speed = lfilter([0.7], [1, -0.3], wanted)
    heading = np.cumsum(rng.normal(0, 1, count))[streets] + np.cumsum(rng.normal(0, 0.05, count))
    return 5.0 * np.arange(count), 5 * np.cumsum(speed * np.exp(1j * heading)), 4.0


def parked(rng, count):
    """The same day, from a logger that writes only every 10 minutes at rest."""
    seconds, path, sd = day_out(rng, count)
    steps = np.where(np.abs(np.diff(path)) < 0.05, 600, np.diff(seconds))
    return np.r_[0, np.cumsum(steps)], path, sd


def flight(rng, count):
    """A fix a second at 120 m/s, with 5 m of noise. Of the stamps, 45% are up to 0.9 s late."""
    legs = np.cumsum(rng.random(count + 1) < 1 / 60)
    turning = rng.choice([-0.03, 0, 0, 0.03], count + 1)[legs]
    path = 120 * np.cumsum(np.exp(1j * np.cumsum(turning)))
    seconds = 1.0 + np.arange(count)
    taken = seconds - rng.uniform(0, 0.9, count) * (rng.random(count) < 0.45)
    return seconds, CubicSpline(np.arange(count + 1), path)(taken), 5.0


def simulate(kind, seed, count=1000, share=0.05, start=(47.0, 8.0)):
    """Bad fixes come in bursts of 1 to 5, 5 to 100 sd off. Half of the bursts share one offset."""
    rng = np.random.default_rng(seed)
    seconds, path, sd = kind(rng, count)
    offsets = np.zeros(count, complex)
    while np.count_nonzero(offsets) < share * count:
        first, length = rng.integers(count), rng.integers(1, 6)
        if not offsets[max(first - 1, 0) : first + length + 1].any():
            draws = 1 if rng.random() < 0.5 else len(offsets[first : first + length])
            sizes = 5 * 20 ** rng.random(draws)
            offsets[first : first + length] = sizes * np.exp(2j * np.pi * rng.random(draws))
    truth = _moved(np.tile(start, (count, 1)), path)
    seen = _moved(truth, sd * (rng.normal(size=(count, 2)) @ [1, 1j] + offsets))
    times = pd.Timestamp("2024-05-14", tz="UTC") + pd.to_timedelta(seconds, unit="s")
    table = pd.DataFrame({"time": times, "lat": seen[:, 0], "lon": seen[:, 1]})
    return Simulated(table, truth, np.abs(offsets), sd)


def _moved(degrees, metres):
    lon, lat, _ = GEOD.fwd(*degrees.T[::-1], 90 - np.angle(metres, deg=True), np.abs(metres))
    return np.column_stack([lat, lon])


def apart(one, other):
    """Metres between rows of latitude and longitude."""
    return GEOD.inv(*np.asarray(one).T[::-1], *np.asarray(other).T[::-1])[2]
