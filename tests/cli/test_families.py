"""The options of a fit give what the library gives."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import kalmanlib as kl

LIMITS = ["forecast_1", "lower_1", "upper_1"]


@pytest.fixture
def shop(run):
    """Sales at uneven times, of which the last two are still to come."""
    rng = np.random.default_rng(0)
    days = pd.to_timedelta(rng.exponential(3, 62).cumsum(), "D").round("s")
    table = pd.DataFrame({"price": rng.normal(size=62)}, pd.Timestamp("2024") + days)
    noise = rng.normal(0, 0.1, 62).cumsum() + rng.normal(0, 0.1, 62)
    table["sales"] = np.r_[np.exp(4 - 0.3 * table["price"] + noise)[:60], np.nan, np.nan]
    table.to_csv("shop.csv", index_label="date")
    table.to_csv("even.csv", index=False)
    return table


def test_regressors_on_the_log_scale_at_uneven_times(run, shop):
    line = "filter shop.csv --exog price --log --spacing uneven --forecast 2 -o o.csv --plot o.png"
    status, out, err = run(line)
    assert (status, err) == (0, [])
    past, future = shop[:60], shop[60:]
    fit = kl.fit("local-level", past["sales"], exog=past["price"], times=past.index, log=True)
    assert f"coefficient of price {fit.coefficients['price']:.6g} (standard error 0.0" in out
    written = pd.read_csv("o.csv", index_col=0, parse_dates=True)
    assert list(written.index) == list(shop.index)
    assert_allclose(written["observed_1"], shop["sales"])
    assert_allclose(written["fitted_1"][:60], fit.filter().signal, 1e-6)
    expected = fit.forecast(exog=future["price"], times=future.index).to_frame()
    assert_allclose(written[LIMITS][60:], expected[LIMITS], 1e-6)
    assert Path("o.png").stat().st_size > 10_000


def test_a_model_file_of_the_logarithms(run, shop):
    status, out, _ = run("fit even.csv --columns sales --log -o m.toml --plot residuals.png")
    fit = kl.fit("local-level", shop["sales"].to_numpy(), log=True)
    assert status == 0 and f"AIC: {fit.aic:.6g}"[:-1] in out
    assert f"standard errors: obs_variance {fit.standard_errors['obs_variance']:.3g}" in out
    assert "filter with --log" in Path("m.toml").read_text()
    assert Path("residuals.png").stat().st_size > 10_000
    assert run("filter even.csv --columns sales --log --model m.toml -o o.csv")[0] == 0
    assert_allclose(pd.read_csv("o.csv")["fitted_1"], fit.filter().signal, 1e-6)


def test_several_periods(run, shop):
    out = run("fit even.csv --columns sales --period 4 --period 7.5 --harmonics 1 --classical")[1]
    fit = kl.fit("local-level", shop["sales"].to_numpy(), False, period=[4, 7.5], harmonics=1)
    assert "with periods 4 and 7.5" in out and "seasonal_variance_7.5" in out
    assert f"log-likelihood: {fit.loglik:.6g}"[:-1] in out


def test_each_group_has_its_own_coefficients(run, shop):
    both = pd.concat({"a": shop, "b": shop.assign(price=2 * shop["price"])}, names=["shop", "date"])
    both.to_csv("both.csv")
    assert run("fit both.csv --by shop --exog price --spacing uneven -o o.csv")[0] == 0
    a, b = pd.read_csv("o.csv")[["coefficient_price", "se_price"]].to_numpy()
    assert_allclose(a, 2 * b, 1e-3)


def test_a_constant_series(run):
    Path("flat.csv").write_text("y\n" + "7\n" * 20)
    status, out, err = run("filter flat.csv --forecast 1 -o o.csv")
    assert (status, err) == (0, []) and "Flagged 0" in out
    assert_allclose(pd.read_csv("o.csv")[LIMITS][20:], 7, 1e-9)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("even.csv --exog price --forecast 3", "3 row(s) that have them and leave sales empty"),
        ("even.csv --exog prize", "did you mean 'price'"),
        ("even.csv --exog price --columns price", "also in --by or --columns"),
        ("even.csv --exog sales", "--exog has no finite value for sales"),
        ("even.csv --exog price --model level.toml", "do not apply to a model file"),
        ("even.csv --columns price --log", "column price must be positive"),
        ("even.csv --columns price --spacing uneven", "needs times"),
        ("even.csv --columns price --harmonics 2", "--harmonics does not apply without a period"),
        ("shop.csv --columns price --spacing uneven --model ar", "--spacing uneven does not apply"),
        ("shop.csv --columns price --spacing uneven --model level.toml", "assumes equal steps"),
    ],
)
def test_bad_input(run, shop, line, message):
    status, _, err = run(f"filter {line}")
    assert status != 0 and message in err[-1]
