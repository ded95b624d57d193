"""`fit(..., interventions=)`. benchmarks/interventions.py measures its rates of error.

Planted events are of 15 noise deviations or more, so that missing one has no real chance.
"""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.sarimax import SARIMAX

import kalmanlib as kl

ROWS = np.arange(100)
PLANTED = {("outlier", 15), ("pulse", 35), ("shift", 70)}


def effect(table, times=ROWS):
    """The sum of a table's interventions, from their definitions."""
    total, step = np.zeros(len(times)), np.median(np.diff(times[: len(ROWS)]))
    for kind, first, size in table[["kind", "position", "size"]].itertuples(index=False):
        shapes = {
            "outlier": np.arange(len(times) - first) == 0,
            "shift": 1,
            "pulse": 0.7 ** ((times[first:] - times[first]) / step),
            "slope": times[first:] - times[first - 1],
        }
        total[first:] += size * shapes[kind]
    return total


def series(times=ROWS):
    table = pd.DataFrame(sorted(PLANTED), columns=["kind", "position"]).assign(size=25)
    rng = np.random.default_rng(0)
    return 100 + effect(table, times) + rng.normal(size=100) + rng.normal(0, 0.1, 100).cumsum()


def events(fit):
    return set(zip(fit.interventions["kind"], fit.interventions["position"], strict=True))


def own_family(noise, level):
    return kl.LinearModel(
        transition=1, observation=1, obs_cov=noise, state_cov=level, initial_cov="diffuse"
    )


OWN = {"start": {"noise": 1, "level": 1}, "bounds": {"noise": (0.01, None), "level": (0, None)}}


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("local-level", {}),
        ("local-linear-trend", {"period": 4}),
        ("damped-trend", {}),
        ("ar", {}),
        ("arima", {"order": (0, 1, 1), "seasonal_order": (0, 1, 1, 4)}),
        (own_family, OWN),
    ],
)
def test_every_family_with_gaps_and_a_regressor(family, options, robust):
    x = np.random.default_rng(1).normal(size=100)
    y = series() + 3 * x
    y[[0, 50, 51]] = np.nan
    fit = kl.fit(family, y, robust, exog=x, interventions=True, **options)
    assert events(fit) >= PLANTED
    assert list(fit.coefficients) == ["x1"] and abs(fit.coefficients["x1"] - 3) < 0.7
    assert list(fit.parameter_cov) == [*fit.parameters, "x1"]
    assert abs(fit.forecast(exog=[0]).obs_mean.item() - (y - 3 * x)[-5:].mean()) < 8


def test_the_nile():
    fit = kl.fit("local-level", kl.load_dataset("nile"), robust=False, interventions=True)
    flow = kl.load_dataset("nile")["flow"]
    ((kind, position, date, size, error),) = fit.interventions.itertuples(index=False)
    assert (kind, position, date) == ("shift", 28, 1899)
    # The level's variance is 0, which leaves a difference of two means.
    before, after = flow.loc[:1898], flow.loc[1899:]
    variance = (before.var() * 27 + after.var() * 71) / 98
    expected = after.mean() - before.mean(), np.sqrt(variance * (1 / 28 + 1 / 72))
    assert (size, error) == pytest.approx(expected, rel=0.01)
    for shown in (fit.interventions, fit.interventions._repr_html_(), fit.summary()):
        assert "ignore the search" in str(shown) and "1899" in str(shown)


def test_the_likelihood_and_the_sizes_are_those_of_a_regression():
    y = series()
    fit = kl.fit("arima", np.exp(y / 50), False, order=(0, 1, 1), log=True, interventions=True)
    table = fit.interventions
    columns = np.transpose([effect(table[k : k + 1].assign(size=1)) for k in range(len(table))])
    theirs = SARIMAX(y / 50, columns, order=(0, 1, 1), use_exact_diffuse=True)
    others = [fit.parameters["ma_1"], fit.parameters["innovation_variance"]]
    at_ours = theirs.smooth([*table["size"], *others], cov_type="approx")
    assert fit.loglik == pytest.approx(at_ours.llf_obs[1:].sum() - y[1:].sum() / 50, abs=1e-3)
    assert fit.aic == pytest.approx(2 * (len(table) + 2) - 2 * fit.loglik)
    assert fit.bic == pytest.approx(np.log(99) * (len(table) + 2) - 2 * fit.loglik)
    # The sizes are at the maximum: their scores are 0, in units of a standard error.
    scores = theirs.score(at_ours.params)[: len(table)]
    assert_allclose(scores * table["standard_error"], 0, atol=0.02)


@pytest.mark.parametrize("is_uneven", [False, True])
def test_results_go_on_with_the_interventions(is_uneven, tmp_path):
    times = np.arange(103.0)
    if is_uneven:
        times = np.random.default_rng(1).uniform(1, 3, 103).cumsum()
    past, future = ({"times": part} if is_uneven else {} for part in (times[:100], times[100:]))
    y = series(times[:100]) + 2 * np.maximum(times[:100] - times[84], 0)
    fit = kl.fit("local-level", y, False, interventions=True, **past)
    assert events(fit) >= PLANTED and "slope" in set(fit.interventions["kind"])
    whole = effect(fit.interventions, times)
    assert_allclose(fit.model.obs_offset[:, 0], whole[:100], atol=1e-9)
    smoothed = fit.smooth()
    assert_allclose(smoothed.signal, smoothed.states.mean[:, 0] + whole[:100])
    expected = smoothed.states.mean[-1, 0] + whole[100:]
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        assert_allclose(each.forecast(3, **future).obs_mean[:, 0], expected)
        assert_allclose(each.filter().extend(expected, **future).signal[100:], expected)
    first_half = {name: part[:50] for name, part in past.items()}
    assert_allclose(fit.filter(y[:50], **first_half).signal, fit.filter().signal[:50])
    kl.save_model(fit.model, tmp_path / "m.toml")
    assert_allclose(kl.load_model(tmp_path / "m.toml").obs_offset[:, 0], whole[:100], atol=1e-9)
    legend = smoothed.plot(tmp_path / "p.png", forecast=3).legends[0]
    assert {"outlier", "shift", "pulse", "slope"} <= {text.get_text() for text in legend.texts}


@pytest.mark.parametrize("unit", [1e-9, -1, 1e9])
def test_the_unit_changes_nothing(unit):
    plain, scaled = (kl.fit("local-level", series() * k, interventions=True) for k in (1, unit))
    assert events(plain) == events(scaled)
    assert_allclose(scaled.interventions["size"] / unit, plain.interventions["size"], rtol=1e-3)


@pytest.mark.parametrize("robust", [False, True])
def test_a_fifth_of_outliers_does_not_mask_a_shift(robust):
    rng = np.random.default_rng(0)
    y = rng.normal(size=100) + 15 * (ROWS >= 52)
    y[::5] += rng.choice([-60, 60], 20)
    found = events(kl.fit("local-level", y, robust, interventions=True))
    assert found >= {("shift", 52), *(("outlier", row) for row in ROWS[::5])}


@pytest.mark.parametrize("gaps", [0, 2])
def test_the_last_value_is_an_outlier_and_leaves_the_forecast_alone(gaps):
    y = np.r_[np.random.default_rng(0).normal(size=99), 30, [np.nan] * gaps]
    fit = kl.fit("local-level", y, robust=False, interventions=True)
    assert ("outlier", 99) in events(fit) and abs(fit.forecast(1).obs_mean.item()) < 8


def test_a_wandering_slope_does_not_hide_a_turn():
    """If 97% or more are found, fewer than 16 of 20 has a chance below 1 in 3,000."""
    series = np.random.default_rng(0).normal(size=(20, 100)) + 2 * np.maximum(ROWS - 50, 0)
    found = [events(kl.fit("local-linear-trend", y, False, interventions=True)) for y in series]
    assert sum(any(("slope", row) in each for row in (50, 51, 52)) for each in found) >= 16


def test_only_the_kinds_that_are_asked_for():
    y = np.random.default_rng(0).normal(size=100) + 15 * (ROWS >= 70)
    y[15] += 100
    fit = kl.fit("local-level", y, interventions=["shift"])
    assert set(fit.interventions["kind"]) == {"shift"} and ("shift", 70) in events(fit)
    assert fit.filter().states.flagged[15] and fit.parameters["obs_variance"] < 2
    assert "BIC" in str(kl.fit("local-level", y, interventions=[]).summary())


def test_a_series_without_noise():
    fit = kl.fit("local-level", 3.0 * (ROWS >= 40), robust=False, interventions=True)
    assert events(fit) == {("shift", 40)}
    assert_allclose(fit.forecast(2).obs_mean, 3)
    constant = kl.fit("local-level", np.ones(20), interventions=True)
    assert constant.interventions.empty and "no intervention" in str(constant.summary())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"interventions": ["step"]}, "among outlier, shift, pulse, slope; got 'step'"),
        ({"interventions": 3}, "interventions must be"),
        ({"interventions": True, "jumps": True}, "jumps and interventions exclude"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(kl.InputError, match=message):
        kl.fit("local-level", series(), **options)


def test_several_variables_are_refused():
    def family(noise, level):
        return own_family(noise, level).replace(observation=[[1], [1]], obs_cov=noise, obs_offset=0)

    with pytest.raises(kl.InputError, match="single series"):
        kl.fit(family, np.ones((20, 2)), interventions=True, **OWN)
