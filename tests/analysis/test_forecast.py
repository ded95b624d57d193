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
    y = np.arange(40) + noise(0, 40)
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
