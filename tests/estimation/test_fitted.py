"""Every search gives the same kind of fit, whose series can be extended and forecast."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import kalmanlib as kl
from tests.formats import cases
from tests.models import unit_model

DATES = pd.date_range("2020-01-01", periods=33, freq="MS")
SALES = pd.Series(cases.SALES, DATES[:30])
PRICES = pd.Series(cases.PRICES, DATES, name="price")
TIMES = np.arange(30.0) ** 1.2


def noise(variance):
    return unit_model(transition=0, state_cov=0, obs_cov=variance)


@pytest.mark.parametrize("scale", [1e-4, 1, 1e5])
@pytest.mark.parametrize("search", ["gradient", "simplex", "simplex without bounds"])
def test_the_searches_agree_with_the_closed_form(search, scale):
    y, start = scale * PRICES, 0.4 * scale**2
    if search == "gradient":
        fit = kl.fit(lambda p: noise(p[0]), y, start=[start], bounds=[(0, None)], robust=False)
    else:
        bounds = {"variance": (0, None)} if search == "simplex" else None
        fit = kl.maximize_likelihood(
            kl.Kalman(), noise, y, {"variance": start}, bounds=bounds, tolerance=1e-8
        )
    fit, variance = pickle.loads(pickle.dumps(fit)), np.mean(y**2)
    assert isinstance(fit, kl.Fit)
    assert_allclose(*fit.parameters.values(), variance, 1e-3)
    assert_allclose(*fit.standard_errors.values(), variance * math.sqrt(2 / len(y)), 3e-3)
    assert_allclose(fit.aic, 2 + len(y) * (math.log(2 * math.pi * variance) + 1), 1e-6)
    assert_allclose(fit.residuals, y / math.sqrt(variance), 1e-3)
    assert fit.forecast(1).to_frame().index[0] == pd.Timestamp("2022-10-01")


@pytest.mark.parametrize("method", [kl.GridFilter(), kl.ParticleFilter(50), kl.Extended()])
def test_a_fit_runs_its_own_filter(method, tmp_path):
    def build(a):
        if isinstance(method, kl.Extended):
            return cases.CURVED.replace(obs_cov=math.exp(a))
        return kl.StochasticVolatility(a, 0.5, 0.5)

    fit = kl.maximize_likelihood(method, build, 3 * SALES[:20], {"a": 0}, rng=1, tolerance=0.1)
    series = fit.filter()
    assert series.states.loglik == pytest.approx(fit.loglik)
    longer, whole = series.extend(3 * SALES[20:]), fit.filter(3 * SALES)
    pd.testing.assert_frame_equal(longer.to_frame(), whole.to_frame(), rtol=1e-8)
    assert series.plot(tmp_path / "fit.png", forecast=2).axes
    assert math.isnan(fit.standard_errors["a"]) == isinstance(method, kl.ParticleFilter)
    if isinstance(method, kl.ParticleFilter):
        for lacking in (lambda: series.signal, lambda: fit.residuals, fit.smooth):
            with pytest.raises(kl.InputError, match="Particle"):
                lacking()


def test_standard_errors_are_not_taken_from_a_function_that_has_changed():
    factor = 1
    fit = kl.maximize_likelihood(kl.Kalman(), lambda v: noise(factor * v), PRICES, {"v": 0.4})
    factor = 2
    assert math.isnan(fit.standard_errors["v"])


@pytest.mark.parametrize("verb", ["filter", "smooth"])
@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("given", [(), ("exog",), ("times",), ("exog", "times")])
def test_extending_a_fitted_series_equals_one_run(verb, log, given):
    def part(rows):
        return {name: {"exog": PRICES[:30], "times": TIMES}[name][rows] for name in given}

    fit = kl.fit("local-linear-trend", SALES[:24], log=log, robust=False, **part(slice(24)))
    longer = getattr(fit, verb)().extend(SALES[24:29], **part(slice(24, 29)))
    longer = longer.extend(cases.SALES[29:], **part(slice(29, 30)))
    whole = getattr(fit, verb)(SALES, **part(slice(30)))
    future = {"exog": [1, 2]} if "exog" in given else {"steps": 2}
    for table in (lambda r: r.to_frame(), lambda r: r.forecast(**future).to_frame()):
        pd.testing.assert_frame_equal(table(longer), table(whole), check_freq=False, rtol=1e-8)
    for name in given:
        with pytest.raises(kl.InputError, match=f"{name} is needed"):
            longer.extend([1], **{other: [99] for other in given if other != name})


def test_a_fitted_model_that_has_run_out_of_rows_is_replaced():
    def model(variance, rows=24):
        return unit_model(obs_cov=variance * np.arange(1.0, rows + 1).reshape(-1, 1, 1))

    fit = kl.maximize_likelihood(kl.Kalman(), model, PRICES[:24], {"variance": 1})
    longer = model(**fit.parameters, rows=33)
    series = fit.filter().extend(PRICES[24:30], model=longer).extend(PRICES[30:])
    assert_allclose(series.states.mean, kl.Kalman().filter(longer, PRICES).mean)
    with pytest.raises(kl.InputError, match="obs_cov differs"):
        fit.filter().extend(PRICES[24:], model=model(9, 33))


@pytest.mark.parametrize(
    "index",
    [DATES, DATES.to_period(), DATES.tz_localize("Asia/Tokyo"), pd.Index(range(1990, 2023))],
)
@pytest.mark.parametrize("uneven", [False, True])
def test_future_regressors_must_carry_the_future_dates(index, uneven):
    y, x = SALES.set_axis(index[:30]), PRICES.set_axis(index)
    past, future = ({"times": index[:30]}, {"times": index[30:]}) if uneven else ({}, {})
    fit = kl.fit("local-level", y, exog=x[:30], robust=False, **past)
    expected = fit.forecast(exog=cases.PRICES[30:], **future).obs_mean
    for right in (x.iloc[30:], x.iloc[30:].to_frame(), x.iloc[30:].reset_index(drop=True)):
        assert_allclose(fit.forecast(exog=right, **future).obs_mean, expected)
    for wrong in (x.iloc[:3], x.iloc[29:32], x.iloc[:29:-1]):
        with pytest.raises(kl.InputError, match="exog has a row for"):
            fit.forecast(exog=wrong, **future)
        with pytest.raises(kl.InputError, match="exog has a row for"):
            fit.filter().extend([1, 2, 3], exog=wrong, **future)
