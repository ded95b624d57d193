"""The forecast of an analysis, on series whose future is known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import kalmanlib as kl


def noise(seed, T):
    return np.random.default_rng(seed).normal(size=T)


def test_no_slope_is_forecast_if_none_was_asked_for():
    y = np.arange(40) + 0.1 * noise(0, 40)  # with more noise, damped slopes get weight
    assert np.ptp(kl.analyze(y, trend=False, period=0).forecast(10).obs_mean) < 1e-6
    assert_allclose(kl.analyze(y).forecast(10).obs_mean[:, 0], np.arange(40, 50), atol=1)


@pytest.mark.parametrize("uneven", [False, True])
@pytest.mark.parametrize("after", [2, 3, 4])
def test_a_late_turn_is_not_certain(after, uneven):
    y = 100 + noise(3, 40) + 10 * (np.arange(40) - 39 + after).clip(0)
    times = np.arange(40) + 0.1 * noise(4, 40) if uneven else None
    ahead = kl.analyze(y, times=times).forecast(12)
    assert ahead.interval()[0][-1] < y[-1] + 10 * 12 * 0.3
    assert ahead.obs_mean[-1] < y[-1] + 10 * 12 * 0.8


def test_a_cycle_goes_on():
    y = lfilter([1], [1, -1.5, 0.9], noise(1, 400))[100:]
    expected = list(y[-2:])
    for _ in range(6):
        expected.append(1.5 * expected[-1] - 0.9 * expected[-2])
    ahead = kl.analyze(y).forecast(6)
    assert_allclose(ahead.obs_mean[:, 0], expected[2:], atol=1.2)
    assert ahead.obs_cov[0, 0, 0] == pytest.approx(1, abs=0.3)


def test_uneven_dates_with_a_season_and_a_regressor():
    days = np.sort(np.random.default_rng(2).uniform(0, 120, 303))
    days[-2:] = 130, 150
    x, dates = noise(3, 303), pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")
    truth = 0.5 * days + 4 * np.sin(2 * np.pi * days / 7) + 3 * x
    found = kl.analyze(pd.Series(truth + 0.3 * noise(4, 303), dates)[:300], exog=x[:300])
    ahead = found.forecast(exog=x[300:], times=dates[300:])
    assert_allclose(ahead.obs_mean[:, 0], truth[300:], atol=0.5)
    assert ahead.to_frame().index.equals(dates[300:])


def test_the_interval_of_a_walk_grows_with_the_time_ahead():
    times = np.sort(np.random.default_rng(5).uniform(0, 3000, 300))
    y = (noise(6, 300) * np.diff(times, prepend=0) ** 0.5).cumsum()
    ahead = kl.analyze(y, times=times, trend=False).forecast(times=times[-1] + [100, 10_000])
    assert_allclose(ahead.obs_cov.ravel() ** 0.5, [10, 100], 0.15)


@pytest.mark.parametrize("seed", range(4))
def test_a_jump_in_the_last_row_is_never_certain(seed):
    """Not even in a series whose only event so far was a shift."""
    rows = np.arange(25)
    y = 100 + noise(seed, 25).cumsum() + 20 * (rows >= 10) + 20 * (rows == 24)
    found = kl.analyze(y)
    assert 10 in found.shifts and found.events()["kind"].iloc[-1] == "undecided"
    lower, upper = found.forecast(1).interval()
    assert lower < y[-2] < y[-1] < upper


ROWS = np.arange(66)
SIMULATED = {
    "walk in noise": lambda e: e[0].cumsum() + e[1],
    "turning slope": lambda e: lfilter([0.5], [1, -0.9], e[0]).cumsum() + e[1],
    "growing season": lambda e: np.exp(0.02 * (ROWS + e[0].cumsum() + e[1]) + 0.2 * (ROWS % 4)),
    "events": lambda e: e[0] + 10 * (ROWS >= 30) - 12 * np.isin(ROWS, [12, 47]),
}


@pytest.mark.parametrize("kind", SIMULATED)
def test_intervals_cover(kind):
    inside = []
    for seed in range(30):
        y = SIMULATED[kind](noise(seed, (2, 66)))
        lower, upper = np.squeeze(kl.analyze(y[:60]).forecast(6).interval())
        inside.append((lower < y[60:]) & (y[60:] < upper))
    assert 0.88 < np.mean(inside) < 1


@pytest.mark.parametrize("periods", [0, 4, [7, 30]], ids=str)
@pytest.mark.parametrize("after", [2, 4, 8])
def test_a_late_surge_does_not_explode(after, periods):
    """Compounded, it would grow by e^20. From ten times the largest value it may only add up."""
    rows = np.arange(150)
    season = sum(0.3 * np.sin(2 * np.pi * rows / own) for own in np.ravel(periods) if own)
    y = np.exp(0.01 * rows + season + 0.02 * noise(7, 150) + 0.2 * (rows - 149 + after).clip(0))
    ahead = kl.analyze(y, period=periods).forecast(100)
    assert ahead.obs_mean.max() < 10 * y.max() * 0.21 * 100
    assert ahead.interval()[1].max() < 1000 * y.max() and np.isfinite(ahead.obs_cov).all()


def test_a_turn_gains_trust_as_it_lasts():
    rises, least = [], []
    for after in (5, 10, 30):
        y = 10 * (np.arange(60) - 59 + after).clip(0) + 0.1 * noise(12, 60)
        ahead = kl.analyze(y).forecast(12)
        rises.append(ahead.obs_mean[-1, 0] - y[-1])
        least.append(ahead.interval()[0][-1, 0] - y[-1])
    assert rises[0] < rises[1] < rises[2] == pytest.approx(120, abs=0.5)
    assert least[0] < 60 and least[2] > 115


@pytest.mark.parametrize("kind", ["falling", "counts"])
def test_a_series_that_was_never_negative_stays_so(kind):
    y = {
        "falling": 42 - np.arange(40) + 0.5 * noise(8, 40),
        "counts": np.random.default_rng(8).poisson(0.5, 100),
    }[kind]
    ahead, free = kl.analyze(y).forecast(20), kl.analyze(y - 100).forecast(20)
    assert ahead.obs_mean.min() >= 0 and ahead.interval()[0].min() == 0
    assert free.interval()[0].min() < -100


@pytest.mark.parametrize(("before", "latest"), [(1, 4), (4, 1)])
def test_the_interval_has_the_latest_size_of_the_noise(before, latest):
    y = noise(9, 300) * np.where(np.arange(300) < 200, before, latest)
    lower, upper = kl.analyze(y).forecast(3).interval()
    assert_allclose(upper - lower, 2 * 1.96 * latest, 0.2)


def test_a_regressor_is_less_certain_far_from_its_past_values():
    x = noise(10, 60)
    ahead = kl.analyze(3 * x + noise(11, 60), exog=x).forecast(exog=[0, 50])
    error = 50 / np.sqrt(60 * x.var())  # that of least squares
    assert_allclose(ahead.obs_mean[:, 0], [0, 150], atol=2 * error)
    assert_allclose(ahead.obs_cov.ravel() ** 0.5, [1, np.hypot(1, error)], 0.25)
