"""What `analyze` leaves alone, and what it says when its model fails.

The files in cases/ are invented. Each stands for a kind, which the seeded tests repeat.
"""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalmanlib as kl
from tests import series

CASES = Path(__file__).parent / "cases"
UNITS = pytest.mark.parametrize("unit", [1, 1000, 1e-6])


def case(name):
    return kl.read_table(CASES / f"{name}.csv").iloc[:, 0]


def noise(length, seed=0):
    return np.random.default_rng(seed).normal(size=length)


def is_left_alone(found, y):
    return not len(found.outliers) and np.array_equal(found.cleaned, y)


@UNITS
def test_showers_have_no_outlier_season_or_peak(unit):
    y = unit * case("showers")
    found = kl.analyze(y)
    assert is_left_alone(found, y) and found.events().empty
    assert list(found.components()) == ["trend", "outliers", "remainder"]
    assert str(found).startswith("This series is outside") and "intermittent" in found.cautions[0]
    assert found.forecast(30).obs_mean.mean() == pytest.approx(1.71 * unit, rel=0.05)


@pytest.mark.parametrize("wet", [0.05, 0.4, 0.8, 1])
def test_rain_of_any_frequency_is_left_alone(wet):
    seasons = 0
    for seed in range(6):
        rng = np.random.default_rng(seed)
        y = series.dated((rng.gamma(0.7, 6, 600) * (rng.random(600) < wet)).round(1))
        found = kl.analyze(y)
        assert is_left_alone(found, y) and found.cautions
        seasons += any(name.startswith("season") for name in found.components())
    assert seasons <= 2  # up to 3 series in 100 get one, so this fails in 1 run of 2,000


def test_long_days_between_zero_nights_are_no_outliers():
    """Leaving out most of the day would make the variance tiny."""
    sun = np.sin(np.arange(8 * 168) * np.pi / 84).clip(0)
    for seed in range(3):
        found = kl.analyze((sun * (40 + 4 * noise(len(sun), seed))).round(1), period=168)
        assert len(found.outliers) <= 2 and not str(found).startswith("The model does not")


def test_skewed_noise_still_shows_a_shift():
    y = np.random.default_rng(0).exponential(size=400) - 6 * (np.arange(400) >= 250)
    found = kl.analyze(y)
    assert is_left_alone(found, y) and "skewed upwards" in found.cautions[0]
    assert np.abs(found.shifts - 250).min() <= 1


@UNITS
def test_zero_nights_have_no_event_and_are_forecast_as_zero(unit):
    found = kl.analyze(unit * case("zero_nights"))
    assert found.events().empty and not found.cautions
    ahead = found.forecast(24).obs_mean[:, 0] / unit
    assert ahead[:6].max() < 0.3 and 25 < ahead[12] < 42
    assert found.signal.min() >= 0
    parts = found.components().drop(columns=["outliers", "remainder"])
    assert_allclose(parts.sum(axis=1), found.signal, atol=1e-9 * unit)


def test_medians_are_called_so_and_the_mean_is_offered():
    y = case("household_kwh")
    found = kl.analyze(y)
    assert any("medians" in each and "mean=True" in each for each in found.cautions)
    assert found.forecast(48).obs_mean.sum() < 14
    assert found.forecast(48, mean=True).obs_mean.sum() == pytest.approx(21.4, rel=0.1)
    assert found.to_frame(mean=True)["signal"].sum() == pytest.approx(y.sum(), rel=0.05)
    assert_array_equal(found.forecast(3, mean=True).interval(), found.forecast(3).interval())


@pytest.mark.parametrize("options", [{}, {"log": True}, {"period": [7, 30]}], ids=str)
def test_the_mean_of_a_lognormal_series(options):
    y = np.exp(noise(2000))
    ahead = kl.analyze(y, **options).forecast(30, mean=True)
    # Its standard error is 3%, and the median is 1.
    assert ahead.obs_mean.mean() == pytest.approx(np.exp(0.5), rel=0.12)


def test_off_the_log_scale_the_mean_changes_nothing():
    found = kl.analyze(noise(50))
    assert_allclose(found.forecast(3, mean=True).obs_mean, found.forecast(3).obs_mean)
    assert found.to_frame(mean=True).equals(found.to_frame())


def test_a_drop_is_measured_without_one_days_noise():
    (event,) = kl.analyze(case("output_drop")).events().itertuples()
    assert event.kind == "shift" and event.lower < -16_000 < event.upper
    assert (event.expected, event.expected + event.size) == pytest.approx((20_000, 4_000), rel=0.07)


@UNITS
def test_a_stuck_sensor_is_one_event(unit):
    found = kl.analyze(unit * case("stuck_thermometer"))
    assert found.events()[["kind", "position", "last_position"]].values.tolist() == [
        ["burst", 300, 339]
    ]
    assert "the sensor sticks" in str(found) and np.ptp(found.cleaned[300:340]) > 5 * unit


def test_a_series_that_rests_is_not_stuck():
    t, wander = np.arange(300), noise(300).cumsum()
    stopped, closed = (20 + noise(300)) * (t < 250), (20 + noise(300)) * (t % 60 < 45)
    for y in (stopped, closed, np.round(wander / 10), np.repeat([3, 5, 4], 100)):
        assert "sticks" not in str(kl.analyze(y))


def test_a_forecast_of_percentages_that_passes_100_gets_a_caution():
    assert any("passes 100" in each for each in kl.analyze(case("percent_adopted")).cautions)


def test_counts_get_the_same_verdicts_in_any_unit():
    y = np.random.default_rng(0).poisson(2, 200).astype(float)
    y[77] = 9
    verdicts = [kl.analyze(unit * y).events()["position"].tolist() for unit in (1, 10, 0.37, -1e9)]
    assert verdicts[1:] == verdicts[:1] * 3


MISFITS = {
    "A season is left over": (noise(300) + np.resize(np.arange(10) % 4 * 2.0, 300), {"period": 0}),
    "jump too often": (noise(300) + np.repeat(30 * noise(50, 1), 6), {"period": 0}),
    "keeps rising": (np.arange(200) + noise(200), {"trend": False, "period": 0}),
}


@pytest.mark.parametrize("words", MISFITS)
def test_a_model_that_fails_says_so_first_and_changes_nothing(words):
    y, options = MISFITS[words]
    y = y + 40 * (np.arange(len(y)) == 100)
    found = kl.analyze(y, **options)
    assert str(found).startswith("The model does not describe this series")
    assert any(words in each for each in found.cautions)
    assert is_left_alone(found, y) and set(found.events()["kind"]) <= {"undecided"}
    assert_allclose(found.components().sum(axis=1), y)


def test_odd_arguments_and_series_get_an_answer():
    assert "Trend: yes (as asked)" in str(kl.analyze(noise(30), trend=np.True_))
    assert kl.analyze(np.where(np.arange(24) % 9 == 7, 30, 20)).outliers.tolist() == [7, 16]
    growth = np.r_[np.exp(0.2 * np.arange(60) + noise(60) / 50), np.full(5000, np.nan)]
    assert np.isfinite(kl.analyze(growth).to_frame()[["signal", "lower", "upper"]]).all(axis=None)


@pytest.mark.parametrize("size", [1e9, 1e200])
@pytest.mark.parametrize("y", [noise(12), np.zeros(12)], ids=["noise", "zeros"])
def test_gross_errors_in_a_short_series(y, size):
    found = kl.analyze(np.where(np.isin(range(12), [2, 6]), size, y))
    assert {2, 6} <= set(found.outliers) and np.abs(found.forecast(2).obs_mean).max() < 20
