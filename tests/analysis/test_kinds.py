"""`analyze` on the kinds of series that a plain structural model gets wrong.

The files in cases/ are invented, and each test says what was put into its file.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import kalmanlib as kl
from tests import series

CASES = Path(__file__).parent / "cases"


def case(name):
    return kl.analyze(kl.read_table(CASES / f"{name}.csv").iloc[:, 0])


def told(found):
    return [(f"{day:%Y-%m-%d}", kind) for day, kind in found.events()["kind"].items()]


def seasons(found):
    return [float(name[7:]) for name in found.components() if name.startswith("season_")]


def next_interval(found):
    return np.ravel(found.forecast(1).interval())


def noise(length, seed=0):
    return np.random.default_rng(seed).normal(size=length)


def test_two_sharp_seasons_without_dates():
    found = case("two_seasons")
    assert seasons(found) == [24, 168] and found.events().empty
    assert_allclose(found.forecast(168).obs_mean[:, 0], found.cleaned[-168:], atol=60)


@pytest.mark.parametrize(
    ("y", "steps", "periods", "error"),
    [(series.hourly(1700, 7), 168, [24, 168], 3), (series.daily(1600, 7), 90, [7, 365.25], 4)],
    ids=["hourly", "daily"],
)
def test_two_seasons_of_the_calendar(y, steps, periods, error):
    found = kl.analyze(y.iloc[:-steps])
    assert seasons(found) == periods and not len(found.shifts)
    assert np.abs(found.forecast(steps).obs_mean[:, 0] - y.iloc[-steps:]).mean() < error


def test_a_week_of_days_without_dates_suggests_a_year():
    assert seasons(kl.analyze(series.daily(1600, 7).to_numpy())) == [7, 365.25]


@pytest.mark.parametrize(("day", "days"), [(48, 7), (40, 5), (30, 6)])
def test_a_week_that_only_reshapes_its_days_is_found_without_dates(day, days):
    t = np.arange(10 * day * days)
    rush = np.exp(-(((t % day - 15) / 2) ** 2)) - np.exp(-(((t % day - 21) / 2) ** 2))
    y = 30 * np.sin(2 * np.pi * t / day) + 20 * rush * (t // day % days < days - 2)
    found = seasons(kl.analyze(y + noise(len(t)).cumsum()))
    assert found in ([day, day * days], [day * days])  # the week can hold the day


def test_a_weak_year_of_weeks():
    assert seasons(case("weak_year")) == pytest.approx([52.18], abs=0.01)


def test_two_years_of_months_keep_their_peaks_with_a_caution():
    found = case("short_season")
    assert not len(found.outliers) and "too short" in found.cautions[0]


def test_a_christmas_week_is_kept_named_and_forecast():
    found = case("recurring_peak")
    assert found.events().empty and "December" in str(found)
    ahead = found.forecast(52).to_frame()["forecast_1"]
    assert_allclose(ahead, np.where(ahead.index == "2024-12-22", 1600, 1000), atol=40)


@pytest.mark.parametrize(
    ("name", "falls_on"),
    [
        ("day 15 of each month", lambda days: days.day == 15),
        ("the last day of each month", lambda days: days.is_month_end),
        ("4 July", lambda days: (days.month == 7) & (days.day == 4)),
        (
            "the fourth Thursday of November",
            lambda days: (days.month == 11) & (days.day_of_week == 3) & ((days.day - 1) // 7 == 3),
        ),
    ],
)
def test_a_day_of_the_calendar_is_kept_named_and_forecast(name, falls_on):
    days = pd.date_range("2016-01-01", "2021-12-31")
    truth = pd.Series(50 + 20.0 * falls_on(days), days)
    found = kl.analyze((truth + noise(len(days))).iloc[:-365])
    assert f"Calendar effects: {name} (" in str(found)
    assert not falls_on(days)[found.outliers].any()
    assert_allclose(found.forecast(365).obs_mean[:, 0], truth.iloc[-365:], atol=2)


def test_saturdays_change_from_70_to_120():
    found = case("new_pattern")
    assert told(found) == [("2023-11-04", "pattern")]
    assert_allclose(found.forecast(6).to_frame().loc["2024-03-02", "forecast_1"], 120, atol=3)


def test_noise_grows_from_a_fifth_to_two():
    found = case("noise_change")
    assert told(found) == [("2023-07-21", "noise")]
    assert_allclose(next_interval(found), [16.1, 23.9], atol=0.5)


def test_a_run_of_zeros_then_a_level_with_an_outlier():
    assert told(case("zeros")) == [("2023-05-02", "shift"), ("2023-06-11", "outlier")]


def test_sparse_counts_have_no_outlier_and_no_negative_limit():
    found = case("sparse_counts")
    assert found.events().empty and next_interval(found)[0] == 0
    assert found.to_frame()["lower"].min() >= 0


def test_an_exact_step_is_forecast_narrowly():
    assert_allclose(next_interval(case("exact_step")), 75, atol=0.1)


def test_a_rise_of_820_over_two_rows_with_a_new_slope():
    found = case("lost_jump")
    shifts = found.events().query("kind == 'shift'")
    assert told(found)[:2] == [("2023-06-01", "shift"), ("2023-06-02", "shift")]
    assert shifts["size"].sum() == pytest.approx(820, abs=10)
    assert_allclose(found.signal, found.cleaned, atol=8)


def test_adjacent_shifts_of_100_and_50():
    events = case("adjacent_shifts").events()
    assert_allclose(events[["lower", "size", "upper"]].T, [[100, 50]] * 3, atol=5)


def test_the_last_rows_have_one_verdict():
    assert sum(day >= "2023-05-29" for day, _ in told(case("open_end"))) == 1


def test_a_pulse_that_decays_is_one_event():
    age = np.arange(200) - 80
    found = kl.analyze(noise(200) + 20 * (age >= 0) * 0.8 ** age.clip(0))
    (event,) = found.events().itertuples()
    assert (event.kind, event.position) == ("pulse", 80) and 86 < event.last_position < 95
    assert event.lower < 20 < event.upper


@pytest.mark.parametrize("width", [2, 3, 5])
def test_a_burst_is_one_event_even_where_shifts_are_common(width):
    y = noise(300) + 12 * (np.arange(300) // 30 % 2)
    y[103 : 103 + width] += 25
    events = kl.analyze(y).events().query("95 < position < 115")
    assert events[["kind", "position", "last_position"]].values.tolist() == [
        ["burst", 103, 102 + width]
    ]


@pytest.mark.parametrize("share", [0.1, 0.2])
def test_many_outliers_are_not_taken_for_noise(share):
    for seed in range(4):
        is_wild = np.random.default_rng([seed, 1]).random(120) < share
        is_wild[-3:] = False
        y = noise(120, seed) + np.resize([5, -1, -4, 0], 120) + is_wild * (20 + 4 * noise(120, 9))
        # Among a fifth of outliers, a season needs the calendar to propose it.
        found = kl.analyze(y if share < 0.2 else series.dated(y, "QS"))
        assert seasons(found) == [4]
        assert np.isin(np.flatnonzero(is_wild), found.outliers).mean() > 0.9


def test_a_short_series_shows_its_outlier_and_its_shift():
    hits = 0
    for seed in range(10):
        y = np.cumsum(1 + noise(16, seed)) + 10 * (np.arange(16) >= 5) + 10 * (np.arange(16) == 11)
        found = kl.analyze(y, log=False)
        hits += 5 in found.shifts and 11 in found.outliers
    assert hits >= 8


@pytest.mark.parametrize(
    "kind", ["noise triples", "rounded", "Poisson 0.3", "AR(2) cycle", "pulse"]
)
def test_ordinary_series_have_few_false_shifts_or_cautions(kind):
    found = [kl.analyze(series.ordinary(kind, seed)) for seed in range(15)]
    assert sum(len(each.shifts) > 0 for each in found) <= 1
    assert sum(bool(each.cautions) for each in found) <= 1
    assert sum(len(each.outliers) for each in found) <= 5


def test_intermittent_values_are_noise_of_one_size():
    for seed in range(4):
        rng = np.random.default_rng(seed)
        found = kl.analyze(rng.poisson(8, 300) * (rng.random(300) < 0.2))
        assert len(found.events()) <= 3 and next_interval(found)[1] > 6


def test_intermittent_values_need_not_come_near_zero():
    rng = np.random.default_rng(0)
    found = kl.analyze(rng.integers(20, 30, 300) * (rng.random(300) < 0.2))
    assert found.events().empty and "intermittent" in found.cautions[0]


def test_a_staircase_is_not_wandering_for_one_doubtful_jump():
    y = noise(600) + np.repeat([0, 7, 12, 3, 9, 5, 13, 0], [150, 70, 25, 35, 60, 10, 50, 200])
    y[560:565] -= [4, 15, 18, 17, 3]
    assert_allclose(kl.analyze(y).shifts[:7], [150, 220, 245, 280, 340, 350, 400], atol=1)


@pytest.mark.parametrize(
    ("y", "periods"),
    [
        (np.arange(200.0) ** 2, []),
        (np.sin(np.arange(200) / 3), [6 * np.pi]),
        (np.arange(240) % 4 + 1, [4]),
        (np.arange(240) % 3 == 0, [3]),
    ],
)
def test_exact_curves_get_no_further_season(y, periods):
    assert seasons(kl.analyze(y)) == pytest.approx(periods, abs=0.01)


def test_a_ramp_in_a_season_ends_at_the_signal():
    t = np.arange(300)
    found = kl.analyze(noise(300) + 40 * np.sin(t * np.pi / 6) + 20 * (t - 150).clip(0, 4))
    (event,) = found.events().query("kind == 'shift'").itertuples()
    assert event.expected + event.size == pytest.approx(found.signal[event.last_position])
    assert event.size == pytest.approx(80, abs=2)
