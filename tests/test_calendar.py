"""Calendars against pandas' offsets, and the warning about a pandas index."""

import re

import numpy as np
import pandas as pd
import pytest
from pandas import offsets

import kalmanlib as kl
from kalmanlib._input.calendar import extend_index, find_calendar

MODEL = kl.LinearModel(
    transition=1, observation=1, state_cov=1, obs_cov=1, initial_mean=0, initial_cov=1
)
OFFSETS = [
    *("D", "B", "W", "2W", "28D", "MS", "ME", "BMS", "BME", "QS", "BQE", "YE", "SMS", "SME"),
    *("WOM-1FRI", "h", "15min", "90s", "bh"),
    offsets.LastWeekOfMonth(weekday=3),
    offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu"),
    offsets.CustomBusinessDay(weekmask="Mon Wed Fri"),
    offsets.BusinessHour(start=["08:30", "13:30"], end=["12:30", "17:30"]),
]


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
@pytest.mark.parametrize("offset", OFFSETS, ids=str)
def test_the_majority_decides_gaps_and_forecast_dates(offset, zone):
    rng = np.random.default_rng(0)
    for _ in range(3):
        start = pd.Timestamp("1975-01-01") + pd.Timedelta(days=rng.integers(5000))
        times = pd.date_range(start, periods=65, freq=offset, tz=zone)
        step, dropped = (times[1:] - times[:-1]).min(), np.sort(1 + rng.choice(58, 3, False))
        known, at = times[:60].delete(dropped), rng.integers(57)
        late = known.delete(at).insert(at, known[at] + (step / 10).floor("s"))
        extra = known.insert(57, known[-1] + (step * 0.4).floor("s"))
        for index in (known, late, extra):
            assert list(find_calendar(index).gaps()) == list(times[dropped])
            assert list(extend_index(index, 5)) == list(times[60:])


@pytest.mark.parametrize("at", [1, 10, 19])
@pytest.mark.parametrize(
    ("freq", "days"), [("MS", 1), ("MS", 12), ("MS", 20), ("ME", -12), ("W", 4)]
)
def test_a_misdated_row_moves_nothing(freq, days, at):
    times = pd.date_range("2021-01-01", periods=22, freq=freq)
    index = times[:20].delete(at).insert(at, times[at] + pd.Timedelta(days=days))
    assert find_calendar(index).gaps().empty
    assert list(extend_index(index, 2)) == list(times[20:])


def test_a_sunday_does_not_take_mondays_place():
    days = pd.bdate_range("2024-01-01", periods=20).append(pd.to_datetime(["2024-01-28"]))
    assert extend_index(days, 1)[0] == pd.Timestamp("2024-01-29")


def test_a_clock_that_drifts_or_restarts_still_shows_its_outage():
    drifting = np.delete(
        np.arange(500) * 61.3 + np.random.default_rng(0).uniform(0, 2, 500), [7, 8]
    )
    restarted = np.r_[0:3000:60, 3145:6000:60]
    for seconds, at, count in ((drifting, 6, 2), (restarted, 49, 2)):
        skipped = find_calendar(pd.to_datetime(seconds.round() + 10**9, unit="s")).skipped
        assert (np.flatnonzero(skipped).tolist(), skipped.sum()) == ([at], count)


def test_random_times_have_no_calendar():
    rng = np.random.default_rng(0)
    for _ in range(30):
        for steps in (rng.exponential(2000, 30), rng.uniform(1800, 5400, 30)):
            assert find_calendar(pd.to_datetime(np.ceil(steps).cumsum(), unit="s")) is None


@pytest.mark.parametrize("freq", ["D", "B", "MS", "QE", "h", "W"])
def test_a_skipped_date_is_named_with_a_remedy_that_works(freq):
    whole = pd.Series(1.0, pd.date_range("2024-01-01", periods=30, freq=freq))
    y = whole.drop(whole.index[-3])
    with pytest.warns(kl.KalmanlibWarning, match=f"skips {whole.index[-3]:%Y-%m-%d}") as caught:
        assert len(kl.Kalman().filter(MODEL, y).mean) == 29
    (warning,) = (each for each in caught if issubclass(each.category, kl.KalmanlibWarning))
    mended = y.asfreq(re.search(r"asfreq\('(.*)'\)", str(warning.message))[1])
    assert kl.Kalman().filter(MODEL, mended).index.equals(whole.index)


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (pd.to_datetime(["2024-01-01", "2024-01-02", "2024-01-12"]), "skips 2024-01-03 and 8 more"),
        (pd.PeriodIndex(["2024-01", "2024-02", "2024-04"], freq="M"), "skips 2024-03.*resample"),
        (pd.MultiIndex.from_product([[*"abc"], pd.to_datetime(["2024"])]), "not in increasing"),
        (pd.Index([1871, 1872, 1874]), "skips 1873"),
        (pd.Index([0.0, 0.3, 0.7]), "unevenly spaced"),
        (pd.to_timedelta([0, 3, 7], unit="s"), "unevenly spaced"),
    ],
)
def test_any_index_that_skips_or_is_uneven_warns(index, message):
    with pytest.warns(kl.KalmanlibWarning, match=message):
        kl.Kalman().filter(MODEL, pd.Series([0.0, 0, 1], index))


@pytest.mark.parametrize(
    "index",
    [
        *(list(pd.date_range("2024-03-28", periods=30, freq=f)) for f in ("B", "ME", "SMS", "bh")),
        list(pd.date_range("2024-03-28", periods=30, tz="Europe/Berlin")),
        np.arange(30) / 10,
        pd.array(range(30), dtype="Int64"),
        [f"row {i}" for i in range(30)],
        np.random.default_rng(0).permutation(30),
    ],
)
def test_an_even_index_does_not_warn(index):
    assert len(kl.Kalman().filter(MODEL, pd.Series(1.0, index)).forecast(2).to_frame()) == 2
