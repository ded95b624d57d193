"""What cleaning must never do, on tracks that are drawn at random; and cases where it once did."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import kalmanlib as kl
from tests.journeys import apart, buoy, day_out, drive, flight, parked, simulate, walk

CASES = Path(__file__).parent / "cases"
COUNT = 150
seeds = st.integers(0, 2**32)
kinds = st.sampled_from([walk, drive, buoy, day_out, parked, flight])


def scatter(rng, count):
    return rng.normal(size=(count, 2)) @ [1, 1j]


def journey(kind, seed, share=0.04):
    """Times, fixes as complex numbers, and the noise."""
    rng = np.random.default_rng(seed)
    seconds, path, sd = kind(rng, COUNT)
    offsets = 30 * scatter(rng, COUNT) * (rng.random(COUNT) < share)
    return seconds, path + sd * (scatter(rng, COUNT) + offsets), sd


def cleaned(seconds, fixes, noise=None, **columns):
    """The track, its frame, and its positions as complex numbers."""
    table = pd.DataFrame({"time (s)": seconds, "x (m)": fixes.real, "y (m)": fixes.imag} | columns)
    frame = (track := kl.clean_track(table, noise=noise)).to_frame()
    return track, frame, frame["x"].to_numpy() + 1j * frame["y"].to_numpy()


@given(kinds, seeds)
def test_a_fix_that_is_kept_moves_by_a_few_standard_deviations(kind, seed):
    # The limit is 4 fitted standard deviations. The rest allows for a fit that is too high.
    seconds, fixes, sd = journey(kind, seed)
    _, frame, places = cleaned(seconds, fixes)
    assert np.abs(places - fixes)[~frame["outlier"]].max() < 6 * sd


@given(seeds, st.floats(0, 4), st.floats(0, 4))
def test_so_it_does_on_tracks_that_fit_no_model(seed, spread_of_times, spread_of_steps):
    rng = np.random.default_rng(seed)
    seconds = np.cumsum(np.floor(5 * rng.lognormal(0, spread_of_times, 60)))
    fixes = np.cumsum(
        scatter(rng, 60) * rng.lognormal(2, spread_of_steps, 60) * rng.integers(2, size=60)
    )
    track, frame, places = cleaned(seconds, fixes, noise=2)
    assert np.isfinite([*places, track.distance]).all()
    # The worst reception has 18 times the noise.
    assert np.abs(places - fixes)[~frame["outlier"]].max() < 4 * 2 * 18.1


@given(kinds, seeds, st.integers(1, 300), st.integers(1, 300))
def test_nothing_is_invented_before_the_first_fix_or_after_the_last(kind, seed, before, after):
    seconds, fixes, _ = journey(kind, seed)
    alone, _, expected = cleaned(seconds, fixes)
    seconds = np.r_[
        seconds[0] - np.arange(before, 0, -1), seconds, seconds[-1] + 1 + np.arange(after)
    ]
    track, frame, places = cleaned(seconds, np.pad(fixes, (before, after), constant_values=np.nan))
    outside = frame.drop(index=frame.index[before:-after])
    assert outside[["x", "y", "speed", "sd"]].isna().all(axis=None)
    assert_allclose(places[before:-after], expected)
    assert track.distance == pytest.approx(alone.distance)


@given(seeds, st.integers(10, 3000))
def test_rows_without_a_fix_stay_between_their_neighbours_and_add_no_distance(seed, gap):
    # A walker goes indoors, and comes out by the same door.
    path = 1.5 * np.r_[np.arange(-60, 0), np.full(gap, np.nan), 1j * np.arange(60)]
    fixes = path + scatter(np.random.default_rng(seed), len(path))
    track, _, places = cleaned(np.arange(len(path)), fixes)
    assert np.abs(places[60:-60]).max() < 12
    assert track.distance == pytest.approx(1.5 * 119, rel=0.06)


@pytest.mark.parametrize("outage", [100, 3600, 1e5])
@pytest.mark.parametrize("apart_by", [30, 500])
def test_a_fast_object_may_resume_nearby_after_an_outage(outage, apart_by):
    steps = np.arange(100.0)
    path = np.where(steps < 50, 15 * steps, 15 * 49 + apart_by + 15j * (steps - 50))
    fixes = path + 2 * scatter(np.random.default_rng(0), 100)
    track, _, places = cleaned(steps + outage * (steps >= 50), fixes)
    assert (len(track.outliers), track.cautions) == (0, [])
    assert np.abs(places - path).max() < 8


def test_a_drive_away_from_a_sparse_and_noisy_stop_is_kept():
    """The filter alone loses one such drive in eight, and with the second look under 1 in 100.

    At that rate, 3 of 30 would be a false alarm for under 1 seed in 300.
    """
    moving = np.r_[np.ones(50, bool), np.zeros(113, bool), np.ones(50, bool)]
    seconds, path = np.cumsum(np.where(moving, 1, 600)), 8 * np.cumsum(moving)
    lost = 0
    for seed in range(30):
        noise = np.where(moving, 2, 12) * scatter(np.random.default_rng(seed), len(moving))
        track, *_ = cleaned(seconds, path + noise)
        lost += len(track.outliers) > 5
    assert lost < 3


@given(seeds, st.integers(30, 200), st.sampled_from([1, 30, 600]), st.sampled_from([1, 3, 6]))
def test_a_stop_adds_almost_no_distance(seed, length, interval, noisier):
    moving = np.r_[np.ones(50, bool), np.zeros(length, bool), np.ones(50, bool)]
    seconds, path = np.cumsum(np.where(moving, 1, interval)), 8 * np.cumsum(moving)
    rng, shares = np.random.default_rng(seed), []
    for _ in range(3):
        noise = 2 * np.where(moving, 1, noisier) * scatter(rng, len(moving))
        track, *_ = cleaned(seconds, path + noise)
        shares.append((track.distance - 8 * 99) / (track.observed_distance - 8 * 99))
    # Of what the noise adds as recorded. In the hardest setting, a short, sparse and noisy stop,
    # one draw in 30 passes for a stroll. The median of three gives about 0.5% of false alarms.
    assert abs(np.median(shares)) < 0.1


@given(kinds, seeds, st.floats(0, 2 * np.pi), st.booleans())
def test_turning_or_mirroring_a_track_changes_no_verdict(kind, seed, angle, mirrored):
    seconds, fixes, _ = journey(kind, seed)
    other = np.exp(1j * angle) * (fixes.conj() if mirrored else fixes) + 5e5
    one, two = (cleaned(seconds, each)[0] for each in (fixes, other))
    assert_array_equal(one.outliers, two.outliers)
    assert one.distance == pytest.approx(two.distance, rel=0.01)


@given(seeds, st.floats(0.35, 0.6))
def test_a_large_share_is_never_rejected(seed, share):
    seconds, fixes, sd = journey(walk, seed, share)
    track, _, places = cleaned(seconds, fixes, noise=sd)
    assert len(track.outliers) <= COUNT / 4
    assert track.cautions
    if "segments" in str(track.cautions):
        assert_array_equal(places, fixes)
        assert track.distance == track.observed_distance


def test_a_fix_that_may_be_bad_or_good_stays_as_recorded():
    steps, undecided = np.arange(100.0), 0
    for offset in np.arange(6, 14, 0.2):
        fixes = 3 * steps + 1j * offset * (steps == 50)
        track, _, places = cleaned(steps, fixes, noise=2)
        if "1 fix(es) may be bad or good" in str(track):
            undecided += 1
            assert (places[50], len(track.outliers)) == (pytest.approx(fixes[50]), 0)
    assert undecided
    assert track.outliers.tolist() == [50]


def fleet(seed, objects, interleaved):
    rng = np.random.default_rng(seed)
    tables = []
    for number in range(objects):
        seconds, path, sd = drive(rng, 60)
        fixes = path + sd * scatter(rng, 60) + 3000 * np.exp(2j * np.pi * number / objects)
        columns = {"t": seconds + rng.random(), "x": fixes.real, "y": fixes.imag}
        tables.append(pd.DataFrame(columns).assign(fleet="a", unit=f"van {number}"))
    table = pd.concat(tables, ignore_index=True)
    return table.sort_values("t") if interleaved else table


@given(seeds, st.integers(2, 8), st.booleans())
def test_several_objects_are_refused_with_the_column_that_would_help(seed, objects, interleaved):
    table = fleet(seed, objects, interleaved)
    with pytest.raises(kl.InputError, match="give --by unit,"):
        kl.clean_track(table)
    with pytest.raises(kl.InputError, match="give --by fleet,unit,"):
        kl.clean_track(table, by="fleet")
    assert f"in {objects} segment(s)" in str(kl.clean_track(table, by="unit"))


@given(seeds, st.integers(2, 8))
def test_several_objects_without_such_a_column_stay_as_recorded(seed, objects):
    table = fleet(seed, objects, True)
    track = kl.clean_track(table, by="none")
    assert_array_equal(track.to_frame()[["x", "y"]], table[["x", "y"]])
    assert "--by" in str(track)


def test_columns_that_describe_one_object_are_no_reason_to_refuse():
    table, _, size, _ = simulate(day_out, 0, 300)
    rng = np.random.default_rng(0)
    described = table.assign(satellites=rng.integers(4, 12, 300), flag=size > 0, name="a")
    assert str(kl.clean_track(described)) == str(kl.clean_track(table))
    assert "give --by 'trip_id'" in str(kl.clean_track(table.assign(trip_id=np.arange(300) // 100)))


def test_a_random_walk_is_not_taken_for_noise():
    # An animal with a fix every 4 hours, which is good to 10 m.
    rng = np.random.default_rng(0)
    path = np.cumsum(400 * scatter(rng, 300))
    track, _, places = cleaned(14400 * np.arange(300), path + 10 * scatter(rng, 300))
    assert len(track.outliers) <= 1
    assert np.median(np.abs(places - path)) < 40


def test_stale_fixes_are_rejected_however_many_they_are():
    rng, steps = np.random.default_rng(0), np.arange(300.0)
    stale = (steps % 10 >= 4) & (steps % 10 < 8)
    fixes = (120 * steps + 3 * scatter(rng, 300))[
        np.maximum.accumulate(np.where(stale, 0, range(300)))
    ]
    track, frame, _ = cleaned(steps, fixes)
    assert_array_equal(frame["outlier"], stale)
    assert_allclose(frame["speed"], 120, rtol=0.03)
    assert "120 of the rejected fixes only repeat" in str(track)


@pytest.mark.parametrize(
    ("name", "outliers", "metres"),
    [
        ("anchor_then_sail", [], 88_600),
        ("parked_spikes", [86, 93, 101, 105], 19_100),
        ("indoor_stop", [], 900),
        ("late_stamps", [], 259 * 120),
    ],
)
def test_cases(name, outliers, metres):
    frame = (track := kl.clean_track(CASES / f"{name}.csv")).to_frame()
    assert track.outliers.tolist() == outliers
    assert track.distance == pytest.approx(metres, rel=0.01)
    moves = apart(frame[["lat", "lon"]], frame[["observed_lat", "observed_lon"]])
    assert moves[~frame["outlier"]].max() < 30


def test_speeds_of_the_cases():
    assert_allclose(kl.clean_track(CASES / "late_stamps.csv").to_frame()["speed"], 120, rtol=0.05)
    assert kl.clean_track(CASES / "indoor_stop.csv").to_frame()["speed"][100:240].max() < 0.5


def test_four_vans():
    with pytest.raises(kl.InputError, match="give --by vehicle_id,"):
        kl.clean_track(CASES / "four_vans.csv")
    track = kl.clean_track(CASES / "four_vans.csv", by="vehicle_id")
    assert "4 segment(s); 0 rejected" in str(track)
    assert track.distance == pytest.approx(track.observed_distance, rel=0.01)
