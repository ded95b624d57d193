"""`clean_track` on simulated tracks beside a speed threshold, on real ones, and its time.

The argument, if any, is a folder with three real tables:

- ships.csv: sound AIS fixes, with ID, ais_pos_timestamp (day first), latitude, longitude
- buses.csv: sound fixes, with a column vehicle_id
- landing.csv: an aircraft's reports, with its own groundspeed in knots
"""

import sys
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from pyproj import Proj

import kalmanlib as kl

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.journeys import GEOD, apart, buoy, day_out, drive, flight, parked, simulate, walk

Array = np.ndarray
# Other seeds than those on which the settings were chosen.
SEEDS = range(1000, 1030)
# In metres a second: what a user might choose, given the noise.
TOO_FAST = {walk: 15, drive: 40, buoy: 1.5, day_out: 25, parked: 25, flight: 260}
# In metres a second.
KNOT = 1852 / 3600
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
    steps, y = seconds / np.diff(seconds).min(), np.where(bad[:, None], np.nan, points / sd)
    unit = kl.ContinuousModel(
        **VELOCITY, diffusion=np.diag([0, 0, 1, 1]), obs_cov=1, initial_cov=1e4
    ).at(steps)
    models = (unit.replace(state_cov=q * unit.state_cov) for q in np.logspace(-4, 2, 13))
    paths = (sd * kl.Kalman().smooth(model, y).mean[:, :2] for model in models)
    return min(_rms(np.hypot(*(path - truth).T)) for path in paths)


def _rms(values: Array) -> float:
    return np.sqrt(np.mean(values**2))


def scores(kind: Callable, seed: int) -> list[float]:
    """Per cent found, per cent falsely flagged, and the error: ours, and then the threshold's."""
    table, truth, size, sd = simulate(kind, seed)
    ours = kl.clean_track(table).to_frame()
    error = _rms(apart(ours[["lat", "lon"]], truth))
    project = Proj(proj="aeqd", lat_0=truth[0, 0], lon_0=truth[0, 1], ellps="WGS84")
    points = np.column_stack(project(table["lon"], table["lat"]))
    truth = np.column_stack(project(*truth.T[::-1]))
    seconds = (table["time"] - table["time"][0]).dt.total_seconds().to_numpy()
    fast, flagged = too_fast(seconds, points, TOO_FAST[kind]), ours["outlier"].to_numpy()
    return [
        score
        for bad, metres in (
            (flagged, error),
            (fast, kalman_error(seconds, points, fast, truth, sd)),
        )
        for score in (100 * bad[size > 10].mean(), 100 * bad[size == 0].mean(), metres / sd)
    ]


def quality() -> None:
    print("% found, % of good fixes flagged, error in sd of the noise: clean_track, then threshold")
    for kind in TOO_FAST:
        means = np.mean([scores(kind, seed) for seed in SEEDS], axis=0)
        print(f"{kind.__name__:8}" + "".join(f"{mean:8.2f}" for mean in means), flush=True)


def harm(name: str, frame: pd.DataFrame) -> None:
    moves = apart(frame[["lat", "lon"]], frame[["observed_lat", "observed_lon"]])
    rejected, far = frame["outlier"].mean(), np.mean(moves > 1000)
    print(f"{name}: of {len(frame)} fixes, {rejected:.2%} rejected and {far:.2%} moved over 1 km")


def real(folder: Path) -> None:
    ships = pd.read_csv(folder / "ships.csv")
    ships["ais_pos_timestamp"] = pd.to_datetime(ships["ais_pos_timestamp"], dayfirst=True)
    harm("ships", kl.clean_track(ships, by="ID").to_frame())
    for least in (2, 20):
        found = []
        for seed in SEEDS[:5]:
            rng, table = np.random.default_rng(seed), ships.copy()
            planted = rng.random(len(ships)) < 0.02
            bearings, sizes = rng.random((2, planted.sum()))
            places = ships.loc[planted, ["longitude", "latitude"]]
            moved = GEOD.fwd(*places.to_numpy().T, 360 * bearings, 1000 * least * 10**sizes)
            table.loc[planted, places.columns] = np.round(moved[:2], 5).T
            found += [*kl.clean_track(table, by="ID").to_frame()["outlier"][planted]]
        print(f"  of {len(found)} errors of {least} to {10 * least} km, {np.mean(found):.1%} found")
    harm("buses", kl.clean_track(folder / "buses.csv", by="vehicle_id").to_frame())
    harm("landing", frame := kl.clean_track(folder / "landing.csv").to_frame())
    own = KNOT * pd.read_csv(folder / "landing.csv")["groundspeed"].to_numpy()
    print(f"  speeds within 25% of its own: {np.mean(np.abs(frame['speed'] / own - 1) < 0.25):.1%}")


def growth() -> None:
    for count in (10**3, 10**4, 10**5):
        table, runs = simulate(drive, 0, count).table, []
        for _ in range(2):
            start = time.process_time()
            kl.clean_track(table)
            runs.append(time.process_time() - start)
        print(f"{count:7} fixes: {1000 * min(runs) / count:.2f} ms of CPU for each")
    table = table[: 10**4]
    tracemalloc.start()
    kl.clean_track(table)
    print(f"peak memory: {tracemalloc.get_traced_memory()[1] / len(table):.0f} bytes for each")


if __name__ == "__main__":
    if sys.argv[1:]:
        real(Path(sys.argv[1]))
    quality()
    growth()
