"""Regressors, trigonometric seasons, the log scale and uneven times."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents
from statsmodels.tsa.stattools import acf

import kalmanlib as kl


def values(named):
    return np.array(list(named.values()))


def walk(seed, T=200):
    rng = np.random.default_rng(seed)
    return rng.normal(0, 0.5, T).cumsum() + rng.normal(size=T)


def regressors(T=200):
    price = 50 + np.random.default_rng(99).normal(size=T).cumsum()
    return pd.DataFrame({"price": price, "law": np.arange(T) >= 120})


def wave(t, period, size=5):
    return size * (np.sin(2 * np.pi * t / period) + 0.4 * np.cos(4 * np.pi * t / period))


def test_regressors_errors_residuals_and_forecasts_agree_with_statsmodels():
    exog = regressors(205)
    y = walk(0) + exog[:200].to_numpy(float) @ [2, -4]
    y[[30, 31, 150]] = np.nan
    ours = kl.fit("local-level", y, False, exog=exog[:200])
    peer = UnobservedComponents(y, "llevel", exog=exog[:200].to_numpy(float))
    theirs = peer.fit(disp=False, cov_type="approx", pgtol=1e-8, factr=10)
    assert list(ours.standard_errors) == ["obs_variance", "level_variance", "price", "law"]
    assert_allclose(values(ours.parameters | ours.coefficients), theirs.params, 2e-3)
    assert_allclose(values(ours.standard_errors), theirs.bse, 5e-3)
    assert ours.aic == pytest.approx(theirs.aic, abs=1e-3)
    residuals = np.where(np.isnan(y), np.nan, theirs.standardized_forecasts_error[0])
    assert_allclose(ours.residuals, np.r_[np.nan, residuals[1:]], atol=5e-3)
    expected = theirs.get_forecast(5, exog=exog[200:].to_numpy(float)).conf_int()
    ahead = ours.forecast(exog=exog[200:][["law", "price"]])
    assert_allclose(np.hstack(ahead.interval()), expected, atol=5e-3)


def test_an_autoregression_with_regressors_agrees_with_statsmodels():
    rng, exog = np.random.default_rng(1), regressors().to_numpy(float)
    noise = np.convolve(rng.normal(size=229), 0.8 ** np.arange(30), "valid") + rng.normal(size=200)
    y = 3 + noise + exog @ [2, -4]
    ours = kl.fit("ar", y, False, exog=exog)
    peer = SARIMAX(y, np.c_[np.ones(200), exog], order=(1, 0, 0), measurement_error=True)
    order = [2, 4, 5, 3, 0, 1]
    theirs = peer.smooth(values(ours.parameters | ours.coefficients)[order], cov_type="approx")
    assert ours.loglik == pytest.approx(theirs.llf, abs=1e-6)
    assert ours.loglik > peer.fit(disp=False, maxiter=200).llf - 1e-4
    assert_allclose(values(ours.standard_errors)[order], theirs.bse, 5e-3)


@pytest.mark.parametrize("size", [15, 1e200])
def test_robust_coefficients_and_their_errors_are_those_without_the_outliers(size):
    exog, wild = regressors(), np.arange(200) % 17 == 0
    y = walk(2) + exog.to_numpy(float) @ [30, -400]
    clean = kl.fit("local-level", np.where(wild, np.nan, y), False, exog=exog)
    dirty = kl.fit("local-level", y + size * wild, exog=exog)
    errors = values(clean.standard_errors)
    estimates = [values(each.parameters | each.coefficients) for each in (clean, dirty)]
    # Outliers of one moderate size lower the noise variance by about half a standard error.
    assert (np.abs(estimates[0] - estimates[1]) < (1 if size == 15 else 0.5) * errors).all()
    assert_allclose(values(dirty.standard_errors), errors, 0.2)
    assert (dirty.filter().states.weight[wild] == 0).all()


def test_a_variance_at_zero_has_no_standard_error():
    y = np.random.default_rng(0).normal(size=400) / 10 + (-1) ** np.arange(400)
    result = kl.fit("local-level", y, False)
    assert result.parameters["level_variance"] == 0
    expected = [y.var(ddof=1) * (2 / 399) ** 0.5, np.nan]
    assert_allclose(values(result.standard_errors), expected, 1e-3)


def test_fractional_and_several_seasons_agree_with_statsmodels():
    t = np.arange(200)
    y = walk(3) + wave(t, 7.5) * (1 + t / 100) + wave(t, 4.2) * (2 - t / 200)
    ours = kl.fit("local-level", y, False, period=[7.5, 4.2], harmonics=[2, 1])
    seasons = [{"period": 4.2, "harmonics": 1}, {"period": 7.5, "harmonics": 2}]
    peer = UnobservedComponents(y, "llevel", freq_seasonal=seasons)
    assert list(ours.parameters)[2:] == ["seasonal_variance_4.2", "seasonal_variance_7.5"]
    # The two vague priors differ, which shows in a trigonometric season's likelihood.
    at_ours = peer.loglike(values(ours.parameters))
    assert ours.loglik == pytest.approx(at_ours, abs=0.1)
    assert at_ours > peer.fit(disp=False).llf - 0.01


@pytest.mark.parametrize(
    ("periods", "harmonics", "T", "states"), [([24, 168], [2, 7], 700, 17), ([365.25], 2, 1100, 5)]
)
def test_long_seasons_with_an_early_outlier(periods, harmonics, T, states):
    rng, t = np.random.default_rng(4), np.arange(T + 50)
    truth = rng.normal(0, 0.1, T + 50).cumsum() + sum(wave(t, period) for period in periods)
    wild = np.arange(T) % 40 == 0
    y = truth[:T] + rng.normal(size=T) + 30 * wild
    result = kl.fit("local-level", y, period=periods, harmonics=harmonics)
    assert result.model.state_dim == states  # the week's seventh harmonic is the day's first
    assert result.parameters["obs_variance"] == pytest.approx(1, abs=0.15)
    filtered = result.filter()
    assert (filtered.states.weight[wild] == 0).all()
    assert np.abs(filtered.signal - truth[:T]).max() < 2
    assert np.abs(filtered.forecast(50).obs_mean[:, 0] - truth[T:]).max() < 3


@pytest.mark.parametrize("robust", [False, True])
def test_the_log_scale_answers_in_the_units_of_the_data(robust):
    logs = 5 + walk(5) / 10
    y = pd.Series(np.exp(logs), pd.date_range("2020-01-01", periods=200))
    plain, result = kl.fit("local-level", logs, robust), kl.fit("local-level", y, robust, log=True)
    assert_allclose(values(result.parameters), values(plain.parameters), 1e-6)
    assert result.loglik == pytest.approx(plain.loglik - logs[0 if robust else 1 :].sum())
    assert result.aic < kl.fit("local-level", y, robust).aic
    expected = np.exp(plain.smooth().to_frame().iloc[:, :4])
    assert_allclose(result.smooth().to_frame().iloc[:, :4], expected, 1e-6)
    ahead, modelled = result.forecast(3), plain.forecast(3)
    law = stats.lognorm(modelled.obs_cov.ravel() ** 0.5, scale=np.exp(modelled.obs_mean.ravel()))
    table = ahead.to_frame(0.8)[["lower_1", "forecast_1", "upper_1"]]
    assert_allclose(table.T, law.ppf([[0.1], [0.5], [0.9]]), 1e-6)
    assert_allclose(ahead.obs_cov.ravel(), law.var(), 1e-6)
    assert table.index[0] == pd.Timestamp("2020-07-19")


def uneven_trend(seed, T=120):
    rng = np.random.default_rng(seed)
    times = rng.exponential(2, T).cumsum()
    model = kl.ContinuousModel(
        drift=[[0, 1], [0, 0]],
        diffusion=np.diag([0.5, 0.01]),
        observation=[[1, 0]],
        obs_cov=1,
        initial_mean=[10, 1],
        initial_cov=0,
    )
    return times, model.at(times).simulate(T, rng).observations[:, 0]


def test_uneven_times_agree_with_the_joint_normal_density():
    times, y = uneven_trend(0)
    t = times - times[0]
    early, late = np.minimum.outer(t, t), np.maximum.outer(t, t)
    parts = np.array([np.eye(len(t)), early, early**2 * (3 * late - early) / 6])
    # What is left of each later row by the line through the first two.
    contrasts = np.c_[t / t[1] - 1, -t / t[1], np.eye(len(t))[:, 2:]][2:]

    def cost(logs):
        cov = contrasts @ np.tensordot(np.exp(logs), parts, 1) @ contrasts.T
        rest = contrasts @ y
        return (np.linalg.slogdet(2 * np.pi * cov)[1] + rest @ np.linalg.solve(cov, rest)) / 2

    best = optimize.minimize(cost, np.log([1, 0.5, 0.01]), method="Nelder-Mead")
    result = kl.fit("local-linear-trend", y, False, times=times)
    assert_allclose(values(result.parameters), np.exp(best.x), 5e-3)
    assert result.loglik == pytest.approx(-best.fun, abs=1e-3)


def test_leaving_out_rows_and_giving_the_times_is_the_same_as_gaps():
    y = pd.Series(walk(6), pd.date_range("2020-01-01", periods=200))
    y[np.random.default_rng(0).random(200) < 0.4] = np.nan
    kept = y.dropna()
    gaps = kl.fit("local-level", y[: kept.index[-1]], False)
    uneven = kl.fit("local-level", kept, False, times=kept.index)
    assert_allclose(values(uneven.parameters), values(gaps.parameters), 2e-3)
    expected = gaps.forecast(9).to_frame().iloc[[1, 8]]
    table = uneven.forecast(times=expected.index).to_frame()
    assert table.index.equals(expected.index)
    assert_allclose(table, expected, 2e-3)


@pytest.mark.parametrize("robust", [False, True])
def test_neither_the_unit_of_time_nor_leading_gaps_matter(robust):
    times, y = uneven_trend(1)
    y = y + wave(times, 30) + robust * 50 * (np.arange(120) % 20 == 0)
    options = {"family": "local-linear-trend", "robust": robust, "harmonics": 2}
    days = kl.fit(y=y, times=times, period=30, **options)
    padded = np.r_[np.nan, y], np.r_[times[0] - 0.01, times] * 86400
    seconds = kl.fit(y=padded[0], times=padded[1], period=30 * 86400, **options)
    scaled = values(seconds.parameters) * 86400.0 ** np.array([0, 1, 3, 1])
    assert_allclose(scaled, values(days.parameters), 0.01, 1e-6)
    assert_allclose(seconds.filter().signal[1:], days.filter().signal, atol=0.05)
    assert (days.filter().states.weight[::20] == (0 if robust else 1)).all()


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("level", [0, 3.7, -1e9])
@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("local-level", {}),
        ("local-linear-trend", {"period": 4}),
        ("local-level", {"period": 4.5, "times": np.arange(30) ** 1.1}),
        ("ar", {"order": 2}),
    ],
)
def test_a_constant_series_gets_a_constant_answer(family, options, level, robust):
    y = np.where(np.arange(30) == 7, np.nan, level)
    result = kl.fit(family, y, robust, **options)
    assert result.converged
    assert not any(value for name, value in result.parameters.items() if "variance" in name)
    smoothed = result.smooth()
    assert not smoothed.states.flagged.any()
    assert_allclose(smoothed.signal, level, 1e-12)
    assert_allclose(result.forecast(3).interval(), level, 1e-9, 1e-9)


@pytest.mark.parametrize("robust", [False, True])
def test_a_series_without_noise_is_continued(robust):
    y = 0.1 * np.arange(44) + np.tile([3, 1, 4, 1.5], 11)
    result = kl.fit("local-linear-trend", y[:40], robust, period=4)
    assert_allclose(result.forecast(4).obs_mean[:, 0], y[40:], 1e-9)


def test_a_fit_serves_a_longer_series_and_survives_pickling():
    exog, y = regressors(), walk(7)
    result = kl.fit("local-level", y[:150], exog=exog[:150])
    first, errors = result.filter().signal, result.standard_errors
    whole = y.copy()
    y[:] = 0
    copy = pickle.loads(pickle.dumps(result))
    assert copy.standard_errors == errors
    assert_allclose(copy.filter().signal, first)
    assert_allclose(copy.filter(whole, exog=exog).signal[:150], first)


T, T60 = np.arange(40.0), np.arange(60) ** 1.2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exog": np.ones(40)}, "x1 has no coefficient of its own"),
        ({"exog": np.c_[T**2, 3 * T**2 + 1]}, "x2 has no coefficient"),
        ({"exog": T % 4 == 1, "period": 4}, "x1 has no coefficient"),
        ({"exog": T[1:]}, "exog must have 40 rows"),
        ({"exog": np.where(T == 3, np.nan, T)}, "no finite value for x1 in row 3"),
        ({"exog": pd.Series(T, T + 1)}, "different indexes"),
        ({"exog": pd.Series(T, name="obs_variance")}, "name of a parameter"),
        ({"log": True}, "must be positive for the log scale, but is 0 in row 0"),
        ({"times": T[1:]}, "times must have y's 40 rows"),
        ({"times": T // 20}, "5 distinct values"),
        ({"period": 1.5}, "period must be at least 2"),
        ({"period": [4, 4]}, "must not repeat"),
        ({"period": 365.25, "harmonics": 1}, "must cover its period"),
        ({"period": 7, "harmonics": 4}, "harmonics must be at most 3"),
        ({"period": 7, "harmonics": [1, 2]}, "one for each period"),
        ({"harmonics": 2}, "without a period"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(kl.InputError, match=message):
        kl.fit("local-level", pd.Series(T % 7), **options)


@pytest.mark.parametrize(
    ("fitted", "options", "message"),
    [
        ({}, {}, "steps is needed"),
        ({}, {"exog": [1]}, "exog does not apply"),
        ({}, {"times": [50]}, "times does not apply"),
        ({"exog": T}, {"steps": 2}, "exog is needed"),
        ({"exog": T}, {"steps": 2, "exog": [1, 2, 3]}, "exog must have 2 rows"),
        ({"exog": pd.Series(T, name="a")}, {"exog": pd.Series([1], name="b")}, "columns a, got b"),
        ({"times": T}, {"times": [20]}, "times must go on from 39"),
    ],
)
def test_bad_forecasts(fitted, options, message):
    result = kl.fit("local-level", walk(0, 40), False, **fitted)
    with pytest.raises(kl.InputError, match=message):
        result.forecast(**options)


def test_the_pictures_show_the_results(tmp_path):
    y = np.exp(3 + walk(8, 60) / 5)
    result = kl.fit("local-level", y, log=True, times=T60)
    smoothed, ahead = result.smooth(), result.forecast(times=[200, 300])
    lines = smoothed.plot(tmp_path / "a.png", forecast=ahead).axes[0].lines
    drawn = {line.get_label().split(",")[0]: line.get_xydata().T for line in lines}
    assert_allclose(drawn["smoothed"], [T60, smoothed.signal])
    assert_allclose(drawn["forecast"], [[200, 300], ahead.obs_mean[:, 0]])
    course, _, quantiles, correlations = result.plot_diagnostics(tmp_path / "b.png").axes
    assert_allclose(course.lines[0].get_ydata(), result.residuals)
    assert_allclose(quantiles.lines[0].get_ydata(), np.sort(result.residuals))
    assert_allclose(correlations.lines[0].get_ydata(), acf(result.residuals, nlags=15)[1:])


def test_a_series_that_skips_a_date_is_pointed_out():
    y = pd.Series(walk(0, 40), pd.date_range("2024-01-01", periods=40)).drop("2024-02-07")
    with pytest.warns(kl.KalmanlibWarning, match="skips 2024-02-07.*asfreq"):
        kl.fit("local-level", y, False)
