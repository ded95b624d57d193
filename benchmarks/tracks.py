"""`clean_track` on simulated tracks, beside a speed threshold; and how its time grows."""

import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from pyproj import Proj

import kalmanlib as kl

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.journeys import apart, buoy, drive, simulate, walk

Array = np.ndarray
# Other seeds than those on which the settings were chosen.
SEEDS = range(1000, 1030)
# In metres a second: what a user might choose, given the noise.
TOO_FAST = {walk: 15, drive: 40, buoy: 1.5}
VELOCITY = {"drift": np.eye(4, k=2), "observation": np.eye(2, 4), "initial_mean": np.zeros(4)}


def too_fast(seconds: Array, points: Array, limit: float) -> Array:
    """Reject each fix that is too far from the last one that was kept."""
    bad, last = np.zeros(len(points), bool), 0
    for row in range(1, len(points)):
        bad[row] = np.hypot(*(points[row] - points[last])) > limit * (seconds[row] - seconds[last])
        last = last if bad[row] else row
    return bad


def kalman_error(seconds: Array, points: Array, bad: Array, truth: Array, sd: float) -> float:
    """Of a classical smoother without the `bad` fixes, with the noises that suit the truth best."""
    steps, y = seconds / np.median(np.diff(seconds)), np.where(bad[:, None], np.nan, points / sd)
    unit = kl.ContinuousModel(
        **VELOCITY, diffusion=np.diag([0, 0, 1, 1]), obs_cov=1, initial_cov=1e4
    ).at(steps)
    models = (unit.replace(state_cov=q * unit.state_cov) for q in np.logspace(-3, 2, 11))
    paths = (sd * kl.Kalman().smooth(model, y).mean[:, :2] for model in models)
    return min(_rms(np.hypot(*(path - truth).T)) for path in paths)


def _rms(values: Array) -> float:
    return np.sqrt(np.mean(values**2))


def scores(kind: Callable, seed: int) -> list[list[float]]:
    """For `clean_track` and the threshold: found, falsely flagged, the error and its two ratios."""
    table, truth, size, sd = simulate(kind, seed)
    ours = kl.clean_track(table).to_frame()
    ideal = kl.clean_track(table.assign(lat=table["lat"].mask(size > 0))).to_frame()
    error, least = (_rms(apart(frame[["lat", "lon"]], truth)) for frame in (ours, ideal))
    project = Proj(proj="aeqd", lat_0=truth[0, 0], lon_0=truth[0, 1], ellps="WGS84")
    points = np.column_stack(project(table["lon"], table["lat"]))
    truth = np.column_stack(project(*truth.T[::-1]))
    seconds = (table["time"] - table["time"][0]).dt.total_seconds().to_numpy()
    fast, flagged = too_fast(seconds, points, TOO_FAST[kind]), ours["outlier"].to_numpy()
    simple, classical = (kalman_error(seconds, points, bad, truth, sd) for bad in (fast, size > 0))
    return [
        [bad[size > 10].mean(), bad[size == 0].mean(), metres, metres / least, metres / classical]
        for bad, metres in ((flagged, error), (fast, simple))
    ]


def quality() -> None:
    print("means over the tracks: found, falsely flagged, error in metres; then the error over")
    print("that without the bad fixes (mean, median, worst), and over the best classical one's")
    for kind in TOO_FAST:
        both = np.array([scores(kind, seed) for seed in SEEDS]).transpose(1, 2, 0)
        for name, rows in zip(("clean_track", "threshold"), both, strict=True):
            found, false, error, ratio, classical = rows.mean(axis=1)
            print(
                f"{kind.__name__:6}{name:12}{found:7.1%}{false:7.2%}{error:8.1f}{ratio:7.2f}"
                f"{np.median(rows[3]):7.2f}{rows[3].max():7.2f}{classical:7.2f}"
                f"   over 1.5: {np.sum(rows[3] > 1.5)} of {len(SEEDS)}"
            )


def growth() -> None:
    seconds = []
    for count in (10**4, 10**5):
        table, runs = simulate(drive, 0, count).table, []
        for _ in range(3):
            start = time.process_time()
            kl.clean_track(table)
            runs.append(time.process_time() - start)
        seconds.append(min(runs))
    print(f"10^5 fixes: {seconds[1]:.1f} s of CPU, {seconds[1] / seconds[0]:.1f} times 10^4")


if __name__ == "__main__":
    quality()
    growth()
