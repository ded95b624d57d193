"""One series in every spelling of its index gets one answer, under the caller's own labels."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalmanlib as kl
from kalmanlib._cli.main import main
from kalmanlib._input.calendar import canonical, extend_index, find_calendar, same_times

MODEL = kl.LinearModel(
    transition=1, observation=1, state_cov=1, obs_cov=1, initial_mean=0, initial_cov=1
)
# pandas' frequency, that of its periods, and the rows in a day, a week and a year.
CALENDARS = {
    "h": ("h", {"day": 24, "week": 168, "year": 8766}),
    "D": ("D", {"week": 7, "year": 365.25}),
    "B": ("D", {"week": 5, "year": 365.25 * 5 / 7}),
    "W-MON": ("W", {"year": 365.25 / 7}),
    "MS": ("M", {"year": 12}),
    "QS": ("Q", {"year": 4}),
}


def spellings(times, freq):
    seconds, period = times.as_unit("s").asi8, CALENDARS[freq][0]
    every = {unit: times.as_unit(unit) for unit in ("s", "ms", "us", "ns")} | {
        "periods": times.to_period(period),
        "period objects": times.to_period(period).astype(object),
        "datetimes": pd.Index(times.to_pydatetime(), dtype=object),
        "arrow": times.astype(pd.ArrowDtype(pa.timestamp("us"))),
        "arrow in UTC": times.tz_localize("UTC").astype(pd.ArrowDtype(pa.timestamp("ms", "UTC"))),
        "categories": pd.CategoricalIndex(times),
        "text": times.astype(str),
        "unix": pd.Index(seconds),
        "unix ms": pd.Index(seconds * 1000, dtype="Int64"),
        "unix ns": pd.Index(seconds * 10**9, dtype="int64[pyarrow]"),
        "unix floats": pd.Index(seconds.astype(float)),
    }
    if freq == "h":
        return every | {"zone": times.tz_localize("UTC").tz_convert("Europe/Berlin")}
    return every | {
        "zone": times.tz_localize("America/New_York"),
        "dates": pd.Index(times.date),
        "arrow dates": pd.Index(times.date, dtype="date32[pyarrow]"),
        "arrow dates in ms": pd.Index(times.date, dtype="date64[pyarrow]"),
    }


@pytest.mark.parametrize("freq", CALENDARS)
@pytest.mark.parametrize("seed", range(3))
def test_every_spelling_has_the_same_gaps_seasons_and_sequel(freq, seed):
    rng = np.random.default_rng(seed)
    start = pd.Timestamp("2001-03-22") + pd.Timedelta(days=rng.integers(4) + 200 * seed)
    dropped = np.sort(1 + rng.choice(58, 3, False))
    for name, whole in spellings(pd.date_range(start, periods=64, freq=freq), freq).items():
        index = whole[:60].delete(dropped)
        calendar = find_calendar(index)
        assert list(calendar.gaps()) == list(whole[dropped]), name
        assert calendar.periods == pytest.approx(CALENDARS[freq][1]), name
        with pytest.warns(kl.SpacingWarning, match="skips .* and 2 more"):
            result = kl.Kalman().filter(MODEL, pd.Series(1.0, index))
        assert result.to_frame().index.equals(index), name
        assert list(result.forecast(4).to_frame().index) == list(whole[60:]), name


def weekly(length, seed=0):
    y = np.resize([0.0, 1, 0, 2, 1, 9, 12], length)
    return y + np.random.default_rng(seed).normal(0, 0.3, length)


def test_every_spelling_gets_one_analysis(tmp_path):
    times, y = pd.date_range("2024-02-21", periods=73), weekly(70)
    y[20], y[45:] = y[20] + 8, y[45:] + 6
    kept = np.random.default_rng(1).permutation(np.delete(np.arange(70), [9, 30]))
    plain = kl.analyze(pd.Series(y[kept], times[kept]))
    assert (kept[plain.outliers].tolist(), kept[plain.shifts].tolist()) == ([20], [45])
    assert "period 7 rows" in str(plain)
    for name, whole in spellings(times, "D").items():
        series = pd.Series(y[kept], whole[kept])
        found = kl.analyze(series)
        assert_array_equal(found.signal, plain.signal, name)
        assert (series - found.to_frame()["observed"]).tolist() == [0] * 68, name
        assert list(found.events().index) == list(series.index[plain.events()["position"]]), name
        assert list(found.forecast(3).to_frame().index) == list(whole[70:]), name
        if name in ("dates", "arrow", "unix", "text"):
            assert "2024-04-06" in str(found)
            axis = found.plot(tmp_path / "a.png", forecast=3).axes[0].lines[0].get_xdata()
            assert axis[0] == times[0]
    for column in (pl.col("day").dt.date(), pl.col("day").dt.replace_time_zone("Asia/Tokyo")):
        table = pl.DataFrame({"y": y[kept], "day": times[kept].to_numpy()}).with_columns(column)
        found = kl.analyze(table)
        assert_array_equal(found.signal, plain.signal)
        assert same_times(found.to_frame().index, times[kept])


def test_polars_dates_are_never_data():
    days = pd.date_range("2024-01-01", periods=3).to_numpy().astype("M8[D]")
    table = pl.DataFrame({"day": days, "y": [1.0, None, 3.0]})
    result = kl.Kalman().filter(MODEL, table)
    assert_array_equal(result.mean, kl.Kalman().filter(MODEL, [1, np.nan, 3]).mean)
    assert result.forecast(1).to_frame().index[0] == pd.Timestamp("2024-01-04")
    for wrong in (table.with_columns(again=pl.col("day")), table["day"]):
        with pytest.raises(ValueError, match="real numbers"):
            kl.Kalman().filter(MODEL, wrong)


def test_uneven_times_are_the_same_in_every_spelling():
    days = pd.Timestamp("2024-05-01") + pd.to_timedelta([0, 1, 5, 6, 13], unit="D")
    model = kl.ContinuousModel(
        drift=0, diffusion=1, observation=1, obs_cov=1, initial_mean=0, initial_cov=1
    )
    every = [index for name, index in spellings(days, "D").items() if "unix" not in name]
    for times in [*every, pl.Series(list(days.date)), pa.array(days), list(days.date)]:
        assert_allclose(model.at(times).state_cov.ravel(), [0, 1, 4, 1, 7])


@pytest.mark.parametrize(
    ("freq", "rows", "periods"),
    [
        ("D", 9, {"week": 7}),
        ("h", 30, {"day": 24, "week": 168}),
        ("5h", 30, {"day": 4.8, "week": 33.6}),
        ("bh", 60, {"day": 8, "week": 40}),
        ("15min", 20, {"day": 96, "week": 672}),
    ],
)
def test_the_day_and_the_week_do_not_depend_on_the_start(freq, rows, periods):
    for start in pd.date_range("2024-01-01", periods=14, freq="13h"):
        found = find_calendar(pd.date_range(start, periods=rows, freq=freq)).periods
        assert {name: found[name] for name in found if name != "year"} == pytest.approx(periods)


@pytest.mark.parametrize("first", range(1, 8))
def test_three_weeks_show_their_season_from_any_weekday(first):
    y = pd.Series(weekly(21), pd.date_range(f"2024-01-0{first}", periods=21))
    assert "period 7 rows, suggested by the calendar" in str(kl.analyze(y))


@pytest.mark.parametrize("freq", ["D", "W-SUN", "h", "30min"])
@pytest.mark.parametrize("change", ["2024-03-31", "2024-10-27"])
def test_a_frequency_goes_on_across_a_clock_change(freq, change):
    last = pd.Timestamp(f"{change} 02:30") - pd.Timedelta(days=7 if freq == "W-SUN" else 1)
    index = pd.date_range(end=last, periods=9, freq=freq, tz="Europe/Berlin")
    future = extend_index(index, 60)
    assert list(future) == list(extend_index(pd.DatetimeIndex(list(index)), 60))
    assert future.is_unique and future.is_monotonic_increasing
    with pytest.warns(kl.SpacingWarning, match="skips"):
        kl.Kalman().filter(MODEL, pd.Series(1.0, index.append(future).delete(3)))


def test_same_times():
    days = pd.date_range("2024-03-29", periods=4)
    every = list(spellings(days, "D").values())
    for a in every[:12]:
        for b in every:
            both_zoned = all(getattr(canonical(index), "tz", None) for index in (a, b))
            assert both_zoned or same_times(a, b)
            assert not same_times(a[1:], b[:-1]) and not same_times(a, b[1:])
    assert not same_times(days.tz_localize("UTC"), days.tz_localize("Asia/Tokyo"))
    ends = pd.date_range("2024-01-31", periods=3, freq="ME")
    assert same_times(ends, ends.to_period("M")) and not same_times(ends, pd.RangeIndex(3))
    assert same_times(pd.Index([2000.083, 2000.167]), pd.Index([2000 + 1 / 12, 2000 + 2 / 12]))


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([1_700_000_001, 1_700_000_002, 1_700_000_003], name="id"),
        pd.Index([2024013122, 2024013123, 2024020100], name="time"),
        pd.Index([0, 600_000_000, 1_200_000_000], name="time"),
        pd.Index(["01/02/2024", "02/02/2024", "03/02/2024"]),
        pd.Index(["2024-01-01", "2024-01-02", "total"]),
        pd.Index(["2024-02-29", "2024-02-30", "2024-02-31"]),
        pd.Index([pd.Timestamp("2024").date(), "total", 3]),
        pd.Index([True, False, None]),
        pd.interval_range(0, 3),
    ],
)
def test_other_labels_are_not_taken_for_dates(index):
    assert canonical(index).equals(index)
    with warnings.catch_warnings(action="ignore", category=kl.SpacingWarning):
        assert len(kl.Kalman().filter(MODEL, pd.Series(1.0, index)).forecast(2).to_frame()) == 2


@pytest.mark.parametrize("last", [0, 9], ids=["settled", "undecided"])
def test_the_regressors_of_a_forecast_must_have_its_dates(last):
    rng, times = np.random.default_rng(0), pd.date_range("2024-01-01", periods=44)
    x = pd.Series(rng.normal(size=44), times, name="x")
    y = (2 * x + rng.normal(size=44)).iloc[:40].set_axis(times[:40].date)
    y.iloc[-1] += last
    found = kl.analyze(y, exog=x.iloc[:40], period=0, trend=False)
    ahead = found.forecast(exog=x.iloc[40:43])
    assert_array_equal(ahead.obs_mean, found.forecast(exog=x.to_numpy()[40:43]).obs_mean)
    with pytest.raises(ValueError, match="2024-02-10"):
        found.forecast(exog=x.iloc[41:])


def test_a_result_is_extended_in_any_spelling():
    times = pd.date_range("2024-01-01", periods=8)
    every = spellings(times, "D")
    for first in ("s", "periods", "dates", "arrow dates", "text", "unix", "zone"):
        result = kl.Kalman().filter(MODEL, pd.Series(1.0, every[first][:4]))
        for name, index in every.items():
            if name != "arrow in UTC":
                longer = result.extend(pd.Series(1.0, index[4:7]))
                assert list(longer.index) == list(every[first][:7]), (first, name)
                assert longer.forecast(1).to_frame().index[0] == every[first][7]


def test_the_commands_find_the_day_in_unix_times_and_keep_the_numbers(tmp_path, capsys):
    seconds = 1704110400 + 3600 * np.arange(74)  # from noon
    y = 5 * np.sin(np.arange(72) * np.pi / 12) + np.random.default_rng(0).normal(0, 0.3, 72)
    source, output = str(tmp_path / "in.csv"), str(tmp_path / "out.csv")
    pd.DataFrame({"timestamp": seconds[:72], "y": y}).to_csv(source, index=False)
    assert main(["analyze", source, "--forecast", "2", "-o", output]) == 0
    assert "period 24 rows, suggested by the calendar" in capsys.readouterr().out
    assert_array_equal(pd.read_csv(output)["timestamp"], seconds)
