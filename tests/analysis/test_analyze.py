"""`analyze` and `fit(jumps=True)`, on series whose events are known."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import kalmanlib as kl
from tests import series
from tests.jumps import KINDS, SETTINGS, bayes, clean_series, simulate, stepped_series


def noise(length, seed=0):
    return np.random.default_rng(seed).normal(size=length)


@pytest.mark.parametrize("rates", SETTINGS.values(), ids=SETTINGS)
def test_a_fit_with_jumps_is_near_the_bayes_limit(rates):
    errors = np.zeros((2, 2))
    for seed in range(6):  # in one series, one misread jump can decide the smoother's error
        x, y, is_outlier, jumped = simulate(1000, *rates, seed)
        fit = kl.fit("local-level", y, jumps=True)
        result = fit.rule.smooth(fit.model, y)
        ours = result.filtered.mean[:, 0], result.mean[:, 0]
        errors += np.abs(np.array([ours, bayes(y, *rates)]) - x).mean(axis=2)
        assert fit.rule.outlier_rate == pytest.approx(is_outlier.mean(), rel=0.5, abs=0.01)
        assert fit.rule.jump_rate == pytest.approx(jumped.mean(), rel=0.5, abs=0.01)
    assert (errors[0] / errors[1] < 1.12).all()


@pytest.mark.parametrize("family", ["local-level", "local-linear-trend"])
@pytest.mark.parametrize("size", [40, 1e200])
def test_outliers_at_the_start_capture_nothing(family, size):
    y = series.normal_scores(80) + 10 * (np.arange(80) >= 40)
    y[:3] = size, size, 0  # a large third value could be read as the end of the burst
    fit = kl.fit(family, y, jumps=True)
    assert fit.parameters["obs_variance"] == pytest.approx(1, rel=0.4)
    smoothed = fit.smooth()
    assert np.flatnonzero(smoothed.states.flagged).tolist() == [0, 1]
    assert_allclose(smoothed.signal[2:], 10 * (np.arange(2, 80) >= 40), atol=1.5)


def test_the_nile_has_one_shift():
    flow = kl.load_dataset("nile")["flow"]
    found = kl.analyze(flow)
    (event,) = found.events().itertuples()
    assert (event.Index, event.kind, found.shifts.tolist()) == (1899, "shift", [28])
    assert event.size == pytest.approx(flow.loc[1899:].mean() - flow.loc[:1898].mean(), rel=0.03)
    assert re.search(r"1899: the level falls by 2\d\d, from 1,\d{3} to 8\d\d \(", str(found))
    assert pickle.loads(pickle.dumps(found)).to_frame().equals(found.to_frame())


def test_many_shifts_are_told_from_bursts_of_outliers():
    def is_right(y, shifts, outliers):
        found = kl.analyze(y)
        is_near = len(found.shifts) == len(shifts) and np.abs(found.shifts - shifts).max() <= 2
        return is_near and set(outliers) <= set(found.outliers) and len(found.outliers) <= 10

    # About one series in seven has a mistake, such as a fading burst that is read as a pulse.
    # At that rate, this fails once in 700 runs.
    assert sum(is_right(*stepped_series(seed)) for seed in range(10)) >= 5


def test_clean_series_have_no_shifts():
    found = [kl.analyze(clean_series(kind, seed)[0]) for kind in KINDS for seed in range(4)]
    assert sum(len(each.shifts) > 0 for each in found) <= 1


def test_a_growing_season_with_shifts_and_outliers(tmp_path):
    t = np.arange(120)
    truth = np.exp(5 + 0.01 * t + 0.2 * np.sin(t * np.pi / 6) + 0.3 * (t >= 30) - 0.25 * (t >= 90))
    dates = pd.date_range("2000", periods=120, freq="MS")
    y = pd.Series(truth * np.exp(0.02 * noise(120)), dates, name="$sales_{$")
    y.iloc[[3, 70]] *= 1.5
    y.iloc[50] = np.nan
    found = kl.analyze(y)
    assert (found.shifts.tolist(), found.outliers.tolist()) == ([30, 90], [3, 70])
    assert all(f"{word}" in str(found) for word in ("Trend: yes", "period 12", "Log scale: yes"))
    assert_allclose(found.signal, truth, rtol=0.03)
    assert_allclose(found.cleaned, np.where(np.isin(t, [3, 50, 70]), found.signal, y))
    shifts = found.events().query("kind == 'shift'")
    assert_allclose(np.log1p(shifts["size"] / shifts["expected"]), [0.3, -0.25], atol=0.03)
    table = found.to_frame()
    assert " ".join(table) == "observed signal lower upper cleaned outlier shift"
    assert ((table["lower"] < truth) & (truth < table["upper"])).mean() > 0.8
    figure = found.plot(tmp_path / "picture.png", forecast=12)
    assert {"shift", "outlier"} <= {text.get_text() for text in figure.legends[0].get_texts()}


def test_a_turn_of_the_trend_is_told_from_a_step():
    t = np.arange(90)
    found = kl.analyze(noise(90) / 5 + t - 3 * np.maximum(t - 29, 0) + 8 * (t >= 60))
    turn, step = found.events().itertuples()
    assert (turn.position, step.position) == (30, 60) and np.isnan(step.slope_change)
    assert (turn.slope_change, step.size) == pytest.approx((-3, 8), abs=0.3)


@pytest.mark.parametrize("roughness", [0, 0.02])
def test_a_plain_turn_of_a_smooth_trend_is_found(roughness):
    t, hits = np.arange(120), 0
    for seed in range(10):
        slope = 1 + roughness * noise(120, [seed, 1]).cumsum() - 1.5 * (t > 60)
        shifts = kl.analyze(slope.cumsum() + noise(120, seed) / 2).shifts
        hits += len(shifts) == 1 and abs(shifts[0] - 61) <= 3
    assert hits >= 7  # over 90% are found, so about one seed in 200 fails


def test_a_law_that_lowers_a_seasonal_series_by_a_fifth_is_found_with_or_without_dates():
    t, hits = np.arange(192), 0
    for seed in range(8):
        logs = 0.15 * np.cos(t * np.pi / 6) + 0.06 * noise(192, seed) - 0.3 * (t >= 169)
        y = 1600 * np.exp(logs + 0.02 * noise(192, [seed, 1]).cumsum())
        found = [kl.analyze(each).shifts for each in (y, series.dated(y, "MS"))]
        hits += all(np.abs(shifts - 169).min(initial=9) <= 1 for shifts in found)
    assert hits >= 5


def test_the_last_rows_are_undecided_until_they_agree():
    y = 100 + noise(53)
    y[50:] += 30
    early, late = kl.analyze(y[:51]), kl.analyze(y)
    assert "Too early to tell: from row 50" in str(early) and "Too early" not in str(late)
    lower, upper = early.forecast(2).interval()
    assert (lower < y[45:50].mean()).all() and (upper > y[50] + 1).all()
    assert early.forecast(2).to_frame().index.tolist() == [51, 52]
    assert_allclose(late.forecast(2).interval(), 130, atol=4)


def test_a_price_with_fat_tails_is_no_string_of_outliers():
    price = 100 * np.exp(np.cumsum(0.01 * np.random.default_rng(0).standard_t(3, 500)))
    found = kl.analyze(price)
    assert len(found.outliers) <= 3 and len(found.shifts) <= 10
    assert_allclose(found.signal, found.cleaned, rtol=0.02)


def test_skipped_and_shuffled_dates_keep_the_week_in_step():
    week = np.array([0, 1, 1, 1, 2, -5, -6])
    y = pd.Series(np.resize(week, 98) + noise(98) / 3, pd.date_range("2024-01-01", periods=98))
    y["2024-02-14"] += 9
    y = y.drop(y.index[[-3, 20]]).sample(frac=1, random_state=0)
    found = kl.analyze(y)
    assert y.index[found.outliers].tolist() == [pd.Timestamp("2024-02-14")]
    assert_allclose(found.signal, week[y.index.day_of_week], atol=0.4)
    ahead = found.forecast(7).to_frame()
    assert_allclose(ahead["forecast_1"], week[ahead.index.day_of_week], atol=0.4)


def test_a_long_wait_between_uneven_times_is_no_shift():
    rng = np.random.default_rng(0)
    waits = rng.exponential(size=150)
    waits[75] = 900
    steps = rng.normal(size=150)
    steps[75] = 1.5
    y = np.cumsum(steps * waits**0.5) + noise(150, 1) / 3
    dates = pd.Timestamp("2020") + pd.to_timedelta(np.cumsum(waits), "D")
    assert not len(kl.analyze(pd.Series(y, dates)).shifts)
    assert 75 in kl.analyze(y).shifts


def test_a_regressor_explains_what_would_be_outliers():
    sale = (np.arange(100) % 17 == 5).astype(float)
    y = 50 + noise(100).clip(-2.5, 2.5) + 12 * sale
    assert set(np.flatnonzero(sale)) <= set(kl.analyze(y, period=0).outliers)
    found = kl.analyze(y, exog=sale, period=0)
    assert not len(found.outliers)
    assert_allclose(found.forecast(exog=[0, 1]).obs_mean[:, 0], [50, 62], atol=1.5)


def test_time_as_a_regressor_gets_the_whole_slope():
    t = np.arange(100)
    assert kl.analyze(2 * t + noise(100), exog=t).fit.coefficients["x1"] == pytest.approx(2, 0.02)


@pytest.mark.parametrize(
    ("y", "shifts"), [(np.ones(20), []), (np.repeat([0, 1], 15), [15]), (np.arange(20), [])]
)
def test_series_without_noise(y, shifts):
    found = kl.analyze(y)
    assert found.shifts.tolist() == shifts and not len(found.outliers)
    assert_allclose(found.signal, y, atol=0.1)


def test_choices_can_be_overridden():
    found = kl.analyze(50 + noise(60), trend=True, period=4, log=True)
    assert str(found).count("(as asked)") == 3
    assert {"slope_variance", "seasonal_variance"} < set(found.fit.parameters)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (np.ones((20, 2)), {}, "y must be a single series"),
        ([1, 2, np.nan], {}, "y must have at least 8 values"),
        (noise(20), {"log": True}, "y must be positive for the log scale"),
        (noise(20), {"trend": "yes"}, "trend must be True, False or None"),
        (noise(20), {"period": -4}, "period must be above 0"),
        (noise(20), {"period": 12}, "y must have at least"),
    ],
)
def test_bad_input_is_named(y, options, message):
    with pytest.raises(kl.InputError, match=message):
        kl.analyze(y, **options)
