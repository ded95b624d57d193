"""What is rejected and what is kept, against simulated truth."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import kalmanlib as kl
from tests.journeys import GEOD, apart, buoy, day_out, drive, parked, simulate, walk

COUNT = 200
STEPS = np.arange(COUNT, dtype=float)


def in_metres(path, seconds=STEPS, sd=2.0, offsets=0, seed=0, **columns):
    """Clean a path of complex numbers. Returns the track, and the error of each row."""
    seen = path + sd * (np.random.default_rng(seed).normal(size=(len(path), 2)) @ [1, 1j]) + offsets
    track = kl.clean_track(pd.DataFrame({"t": seconds, "x": seen.real, "y": seen.imag} | columns))
    return track, np.abs(track.to_frame()[["x", "y"]].to_numpy() @ [1, 1j] - path)


@pytest.mark.parametrize("kind", [walk, drive, buoy, day_out, parked])
def test_simulated_journeys(kind):
    """Each has about 40 gross errors in 15 bursts, so that one missed burst costs up to 12%."""
    found, flagged, errors, covered = [], [], [], []
    for seed in range(3):
        table, truth, size, sd = simulate(kind, seed)
        frame = kl.clean_track(table).to_frame()
        error = apart(frame[["lat", "lon"]], truth)
        found += [*frame["outlier"][size > 10]]
        flagged += [*frame["outlier"][size == 0]]
        errors += [*error / sd]
        covered.append(np.mean(error < 2.448 * frame["sd"]))
    assert np.mean(found) >= 0.88
    assert np.mean(flagged) <= 0.002
    # The median error of a good fix is 1.18.
    assert np.median(errors) < 0.75
    # All fixes of a long rest share one error, so a single track's coverage can be far off.
    assert 0.88 < np.median(covered) < 0.995


def test_corners_about_turns_and_stops_are_no_outliers():
    velocity = np.repeat([15, 15j, 0, -15, 15, 0, 0, -5j], COUNT // 8)
    track, error = in_metres(np.cumsum(velocity))
    assert len(track.outliers) == 0
    assert error.max() < 8
    assert_allclose(track.to_frame()["speed"][12::25], np.abs(velocity[12::25]), atol=1.5)
    assert track.distance == pytest.approx(np.abs(velocity[1:]).sum(), rel=0.03)


@pytest.mark.parametrize(
    "rows", [[0], [0, 1, 2], [199], [197, 198, 199], [90, 91, 92, 93, 94]], ids=str
)
@pytest.mark.parametrize("size", [60, 1e6])
def test_bursts_and_bad_ends(rows, size):
    """The hardest case, three at the start, fails once in 12; so false alarms are under 0.2%."""
    # Beyond the last good fix, the track stays where it is.
    beyond = 3 * len(rows) if {0, COUNT - 1} & set(rows) else 0
    right = 0
    for seed in range(7):
        track, error = in_metres(3 * STEPS, offsets=1j * size * np.isin(STEPS, rows), seed=seed)
        right += track.outliers.tolist() == rows and error.max() < 5 + beyond
    assert right >= 4


def test_a_long_stop_on_one_repeated_fix():
    moving = (STEPS < 40) | (STEPS >= 160)
    track, error = in_metres(np.cumsum(2.0 * moving), sd=2.0 * moving, offsets=80j * (STEPS == 99))
    assert track.outliers.tolist() == [99]
    assert error.max() < 5


@pytest.mark.parametrize("outage", [300, 1e7])
def test_the_track_may_resume_anywhere_after_an_outage(outage):
    later = STEPS >= 100
    track, error = in_metres(3 * STEPS + 5000j * later, STEPS + outage * later)
    assert len(track.outliers) == 0
    assert error.max() < 5


def test_repeated_and_disordered_times_keep_their_rows():
    seconds = np.random.default_rng(1).integers(150, size=COUNT)
    track, error = in_metres(3.0 * seconds, seconds, offsets=90j * (STEPS == 7))
    assert track.to_frame().index.tolist() == seconds.tolist()
    assert track.outliers.tolist() == [7]
    assert error.max() < 3
    assert "order of time" in str(track)


@pytest.mark.parametrize("column", ["accuracy", "HDOP"])
def test_a_fix_that_is_known_to_be_poor_is_no_outlier(column):
    sd = np.where(STEPS % 10 == 5, 60.0, 2.0)
    assert len(in_metres(3 * STEPS, sd=sd)[0].outliers) > 15
    track, error = in_metres(3 * STEPS, sd=sd, **{column: sd / 2})
    assert len(track.outliers) == 0
    assert error[sd == 60].max() < 3


@pytest.mark.parametrize("start", [(0, 179.9999), (89.9999, 30), (-90, 0)], ids=str)
def test_the_place_on_earth_does_not_matter(start):
    errors = []
    for place in (start, (47, 8)):
        table, truth, size, _ = simulate(walk, 1, COUNT, start=place)
        frame = kl.clean_track(table).to_frame()
        assert frame["outlier"][size > 10].all()
        errors.append(np.linalg.norm(apart(frame[["lat", "lon"]], truth)))
    assert errors[0] == pytest.approx(errors[1], rel=0.3)


@pytest.mark.parametrize("bearing", [0, 70])
def test_a_voyage_round_the_world(bearing, tmp_path):
    lon, lat, _ = GEOD.fwd(*np.tile([[10], [0], [bearing]], COUNT), 2e5 * STEPS)
    table = pd.DataFrame({"t": 2e4 * STEPS, "lat": lat + 1.0 * (STEPS == 120), "lon": lon})
    track = kl.clean_track(table)
    assert track.outliers.tolist() == [120]
    assert apart(track.to_frame()[["lat", "lon"]], np.c_[lat, lon]).max() < 200
    assert_allclose(track.to_frame()["speed"], 10, rtol=1e-3)
    assert track.distance == pytest.approx(2e5 * (COUNT - 1), rel=1e-5)
    track.write(tmp_path / "out.geojson")
    line = json.loads((tmp_path / "out.geojson").read_text())["features"][0]["geometry"]
    parts = line["coordinates"] if line["type"] == "MultiLineString" else [line["coordinates"]]
    assert all(np.abs(np.diff(part, axis=0)).max() <= 180 for part in parts)


def test_a_receiver_that_writes_zeros_without_a_fix():
    table, truth, *_ = simulate(walk, 2, COUNT, share=0)
    table.loc[:19, ["lat", "lon"]] = 0
    track = kl.clean_track(table)
    assert track.outliers.tolist() == list(range(20))
    assert apart(track.to_frame()[["lat", "lon"]], truth)[20:].max() < 6


@pytest.mark.parametrize("moving", [STEPS < 180, STEPS % 25 < 20], ids=["last", "short"])
def test_stops_on_a_repeated_fix_are_no_stuck_sensor(moving):
    assert len(in_metres(np.cumsum(15.0 * moving), sd=2.0 * moving)[0].outliers) == 0


def test_a_leap_that_stays_is_kept_with_a_caution():
    track, error = in_metres(3 * STEPS + 500j * (STEPS >= 100))
    assert error.max() < 4
    assert "leaps 1 time" in str(track)


def test_a_rejected_fix_is_no_surer_than_its_neighbours():
    seconds = 60.0 * np.arange(25)
    table = pd.DataFrame({"time": seconds, "x": seconds / 3, "y": 0.0})
    table.loc[12, "y"] = 2000
    frame = kl.clean_track(table, noise=3).to_frame()
    assert frame["outlier"].iloc[12]
    assert frame["sd"].iloc[12] >= frame["sd"].iloc[[11, 13]].min()
