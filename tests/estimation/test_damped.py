"""The damped trend, against statsmodels' ARIMA form and against simulated truth."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.sarimax import SARIMAX

import kalmanlib as kl
from kalmanlib._cli.main import main


def simulated(seed, T, damping=0.8):
    model = kl.LinearModel(
        transition=[[1, 1], [0, damping]],
        observation=[[1, 0]],
        state_cov=np.diag([0.1, 1]),
        obs_cov=1,
        initial_mean=0,
        initial_cov=1,
    )
    return model.simulate(T, rng=seed).observations[:, 0].copy()


def saturating(times, seed=0):
    return 100 * (1 - 0.9**times) + np.random.default_rng(seed).normal(size=len(times))


@pytest.mark.parametrize("seed", range(3))
def test_it_agrees_with_the_arima_form(seed):
    """An ARIMA(1, 1, 1) plus noise has the same four parameters; only the start differs."""
    y = simulated(seed, 600)
    ours = kl.fit("damped-trend", y, robust=False)
    peer = SARIMAX(y, order=(1, 1, 2)).fit(disp=False)
    if not ours.parameters["level_variance"]:  # the peer can go on to a negative one
        assert ours.parameters["damping"] == pytest.approx(peer.params[0], abs=3 * peer.bse[0])
        return
    assert ours.parameters["damping"] == pytest.approx(peer.params[0], abs=0.02)
    assert ours.standard_errors["damping"] == pytest.approx(peer.bse[0], rel=0.3)
    ahead, theirs = ours.forecast(20), peer.get_forecast(20)
    assert_allclose((ahead.obs_mean[:, 0] - theirs.predicted_mean) / theirs.se_mean, 0, atol=0.1)
    assert_allclose(ahead.obs_cov[:, 0, 0] ** 0.5, theirs.se_mean, 0.05)


@pytest.mark.parametrize("period", [None, 4])
@pytest.mark.parametrize("seed", range(4))
def test_it_is_never_less_likely_than_an_undamped_trend(seed, period):
    y = simulated(seed, 60, [0.6, 0.9, 1, 1][seed])
    y[[7, 30]] = np.nan
    damped, plain = (
        kl.fit(family, y, robust=False, period=period)
        for family in ("damped-trend", "local-linear-trend")
    )
    assert damped.converged
    assert damped.loglik > plain.loglik - 0.01


def test_the_robust_fit_withstands_outliers_beside_a_season_and_a_regressor():
    """Three estimates at three standard errors: about 1 seed in 100 would fail."""
    y, x = simulated(4, 500), np.random.default_rng(5).normal(size=500)
    y += np.resize([3, -1, 0, -2], 500) + 2 * x
    y[10::25] += 40
    fit = kl.fit("damped-trend", y, period=4, exog=x)
    for name, truth in {"damping": 0.8, "obs_variance": 1, "x1": 2}.items():
        assert (
            abs((fit.parameters | fit.coefficients)[name] - truth) < 3 * fit.standard_errors[name]
        )
    assert fit.standard_errors["damping"] < 0.1  # or the check above would say little


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("unit", [1e-4, 1, 1e5])
def test_uneven_times_in_any_unit(unit, robust):
    times = np.sort(np.random.default_rng(1).uniform(0, 40, 80))
    fit = kl.fit("damped-trend", saturating(times), robust, times=unit * times)
    assert fit.parameters["damping"] ** (1 / np.median(np.diff(times))) == pytest.approx(0.9, 0.02)
    assert fit.forecast(times=[500 * unit]).obs_mean.item() == pytest.approx(100, abs=3)


@pytest.mark.parametrize("wild", [0, 1, 2, 50])
@pytest.mark.parametrize("sd", [0.1, 1])
def test_a_robust_fit_follows_a_curved_start(sd, wild):
    y = 100 * (1 - 0.9 ** np.arange(100)) + sd * np.random.default_rng(1).normal(size=100)
    y[wild] += 60
    fit = kl.fit("damped-trend", y)
    assert fit.parameters["damping"] == pytest.approx(0.9, abs=0.01)
    flagged = fit.filter().states.flagged
    assert flagged[wild]
    assert flagged.sum() < 5


@pytest.mark.parametrize("robust", [False, True])
def test_leading_gaps(robust):
    y = saturating(np.arange(40))
    plain = kl.fit("damped-trend", y, robust)
    short = kl.fit("damped-trend", np.r_[[np.nan] * 10, y], robust)
    assert_allclose(short.smooth().signal[10:], plain.smooth().signal, atol=0.5)
    with pytest.warns(kl.KalmanlibWarning, match="begins with so many missing"):
        long = kl.fit("damped-trend", np.r_[[np.nan] * 5000, y], robust)
    assert long.parameters == plain.parameters
    assert np.abs(long.model.initial_mean).max() < 100


def test_a_line_is_continued_and_the_fit_can_be_pickled():
    fit = pickle.loads(pickle.dumps(kl.fit("damped-trend", 3.0 * np.arange(20))))
    assert fit.parameters["damping"] == 1
    assert_allclose(fit.forecast(2).obs_mean[:, 0], [60, 63])


def test_the_command_writes_a_model_file_that_forecasts_alike(tmp_path, capsys):
    y, data, saved = saturating(np.arange(30)), tmp_path / "y.csv", tmp_path / "model.toml"
    np.savetxt(data, y, header="sales", comments="")
    assert not main(["fit", str(data), "--model=damped-trend", "-o", str(saved)])
    assert "damping" in capsys.readouterr().out
    ahead = kl.ACM2().filter(kl.load_model(saved), y).forecast(50)
    assert_allclose(ahead.obs_mean, kl.fit("damped-trend", y).forecast(50).obs_mean, 1e-4)
