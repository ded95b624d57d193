"""The summary, the criteria and the covariance of the estimates, against statsmodels."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from statsmodels.tsa.statespace.sarimax import SARIMAX

import kalmanlib as kl
from kalmanlib._estimation.residual_tests import ljung_box
from tests.formats.cases import needs_pandas_3


def level(variance):
    return kl.LinearModel(
        transition=1, observation=1, state_cov=0.1, obs_cov=variance, initial_cov="diffuse"
    )


@pytest.fixture(scope="module")
def both():
    """Our fit of a regression with ARIMA(1,1,0) errors, and statsmodels at its estimates."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=120)
    y = 2 * x + lfilter([1], [1, -0.5], rng.normal(size=120)).cumsum()
    fit = kl.fit("arima", y, robust=False, order=(1, 1, 0), exog=x)
    names = ["x1", "ar_1", "innovation_variance"]
    estimates = fit.parameters | fit.coefficients
    theirs = SARIMAX(y, x, order=(1, 1, 0)).smooth([estimates[k] for k in names], cov_type="approx")
    return fit, theirs, names


def test_the_criteria_the_covariance_and_the_intervals(both):
    fit, theirs, names = both
    assert (fit.aic, fit.bic) == pytest.approx((theirs.aic, theirs.bic), abs=1e-3)
    scales = np.outer(theirs.bse, theirs.bse)
    ours = fit.parameter_cov.loc[names, names]
    assert_allclose(ours / scales, theirs.cov_params() / scales, atol=2e-3)
    limits = fit.summary(0.9).estimates.loc[names, ["lower", "upper"]]
    assert_allclose(limits, theirs.conf_int(0.1), atol=1e-3)


def test_the_tests_of_the_residuals(both):
    fit, theirs, _ = both
    expected = [
        theirs.test_serial_correlation("ljungbox", lags=7)[0, :, -1],
        theirs.test_normality("jarquebera")[0, :2],
        theirs.test_heteroskedasticity("breakvar")[0],
    ]
    tests = fit.summary(lags=7).tests
    assert_allclose(tests[["statistic", "p_value"]], expected, rtol=1e-3)
    assert tests["df"].tolist() == [7, 2, 40]


def test_ljung_box_keeps_its_level_with_gaps():
    # At a true level of 4.5% to 6.5%, the share of 2,000 is outside these limits once in 5,000.
    rng = np.random.default_rng(0)
    noise = np.where(rng.random((2000, 200)) < 0.3, np.nan, rng.normal(size=(2000, 200)))
    assert 0.028 < np.mean([ljung_box(row, 10).p_value < 0.05 for row in noise]) < 0.085


def test_it_prints_the_same_report_either_way(both):
    summary = both[0].summary()
    assert str(summary) == repr(summary) == str(pickle.loads(pickle.dumps(summary)))
    for words in ("for arima, 120 observations", f"BIC {both[0].bic:.2f}", "ar_1", "Ljung-Box"):
        assert words in str(summary)


def test_a_rejected_row_is_left_out_of_the_tests():
    flow = kl.load_dataset("nile")["flow"].astype(float)
    flow[1950] = 8900
    summary = kl.fit("local-level", flow).summary()
    assert "leave out 1 row" in str(summary)
    assert summary.tests.loc["Jarque-Bera", "p_value"] > 0.05


def test_several_variables_are_tested_one_by_one():
    def family(p):
        return level(1).replace(observation=[[1], [1]], obs_cov=p[0], obs_offset=0)

    y = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 2)), columns=["a", "b"])
    summary = kl.fit(family, y, robust=False, start=[1], bounds=[(0.01, None)]).summary()
    assert summary.tests.loc["b"].shape == (3, 3) and "b: normality" in str(summary)


def test_a_fit_of_any_filter():
    y = np.random.default_rng(0).normal(size=60)
    linear = kl.maximize_likelihood(
        kl.Kalman(), level, y, {"variance": 1}, bounds={"variance": (0, None)}
    )
    assert len(linear.summary().tests) == 3
    finite = kl.maximize_likelihood(
        kl.FiniteStateFilter(), lambda sigma: kl.MSM(1, sigma=sigma), y, {"sigma": 1}
    )
    assert finite.bic == pytest.approx(np.log(60) - 2 * finite.loglik)
    assert "not tested" in str(finite.summary())
    with pytest.raises(kl.InputError, match="need a LinearModel"):
        finite.disturbances()


def test_a_constant_series_has_no_tests():
    summary = kl.fit("local-level", np.ones(20), robust=False).summary()
    assert summary.tests.empty and "not all equal" in str(summary)


def fits_within(value):
    if isinstance(value, kl.Fit):
        yield value
    elif isinstance(value, bytes):
        yield from fits_within(pickle.loads(value))
    elif isinstance(value, kl.Analysis):
        yield value.fit
    elif isinstance(value, dict | list | tuple):
        for part in value.values() if isinstance(value, dict) else value:
            yield from fits_within(part)


@needs_pandas_3
def test_stored_fits_have_a_summary():
    folder = Path(__file__).parents[1] / "formats"
    paths = [
        path for pattern in ("*results*", "analysis*", "release_*") for path in folder.glob(pattern)
    ]
    stored = [pickle.loads(path.read_bytes()) for path in paths if path.suffix == ".pickle"]
    fits = list(fits_within(stored))
    assert len(fits) > 3
    for fit in fits:
        assert f"{fit.loglik:.2f}" in str(fit.summary()) and fit.interventions.empty
        assert_allclose(np.diag(fit.parameter_cov) ** 0.5, list(fit.standard_errors.values()))


@pytest.mark.parametrize("options", [{"level": 95}, {"lags": 0}, {"lags": 120}])
def test_bad_options_are_named(both, options):
    with pytest.raises(kl.InputError, match=next(iter(options))):
        both[0].summary(**options)


@pytest.mark.parametrize("rule", [kl.Kalman(), kl.ACM2(), kl.Switching()], ids=repr)
def test_a_fit_by_em(rule):
    y = level(1).replace(initial_cov=1, diffuse=()).simulate(80, 0).observations
    y[5] = np.nan
    fit = kl.fit_em(level(2), y, rule=rule, free=["state_cov", "obs_cov"], tolerance=1e-3)
    summary = pickle.loads(pickle.dumps(fit)).summary()
    assert "by EM, 79 observations" in str(summary) and "jump rate" not in str(summary)
    assert summary.estimates["estimate"].to_dict() == fit.parameters and len(summary.tests) == 3
    assert fit.bic == pytest.approx(2 * np.log(79) - 2 * fit.loglik)
    assert fit.parameter_cov.isna().all(axis=None) and fit.interventions.empty
    assert_allclose(
        fit.disturbances().obs_mean[6:], (y - kl.Kalman().smooth(fit.model, y).mean)[6:], atol=1e-9
    )
