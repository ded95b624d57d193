"""ARIMA fits, against statsmodels, R and the truth of simulations."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from statsmodels.tsa.statespace.sarimax import SARIMAX

import kalmanlib as kl
from kalmanlib._cli.main import main

AIRLINE = {"order": (0, 1, 1), "seasonal_order": (0, 1, 1, 12)}


def simulated(seed, T, ar=(), ma=(), d=0, seasonal_ar=(), seasonal_ma=(), D=0, s=4):
    """With R's signs, and innovations of variance 1."""

    def polynomial(coefficients, period):
        return np.r_[1, np.kron(coefficients, np.eye(period)[-1])]

    rng = np.random.default_rng(seed)
    above = np.convolve(polynomial(ma, 1), polynomial(seasonal_ma, s))
    below = np.convolve(polynomial(np.negative(ar), 1), polynomial(np.negative(seasonal_ar), s))
    y = lfilter(above, below, rng.normal(size=T + 200))[200:]
    for period in [1] * d + [s] * D:
        y = lfilter([1], polynomial([-1], period), y)
    orders = {
        "order": (len(ar), d, len(ma)),
        "seasonal_order": (len(seasonal_ar), D, len(seasonal_ma), s),
    }
    return y + 50 + D * np.resize(rng.normal(0, 10, s), T), orders


def airline(seed, T=144):
    return simulated(seed, T, ma=[-0.4], d=1, seasonal_ma=[-0.6], D=1, s=12)[0]


def values(named):
    return np.array(list(named.values()))


MODELS = [
    {},
    {"d": 1},
    {"ar": [0.7]},
    {"ma": [0.5, 0.3]},
    {"ar": [1.1, -0.5], "ma": [0.4]},
    {"ar": [0.6], "ma": [0.3], "d": 1},
    {"ar": [0.5, 0.1, -0.3], "d": 1},
    {"ma": [-0.5], "d": 2},
    {"ar": [0.5], "seasonal_ar": [0.6]},
    {"ar": [0.5], "seasonal_ma": [-0.4], "D": 1},
    {"ma": [-0.4], "d": 1, "seasonal_ma": [-0.5], "D": 1},
    {"ar": [-0.4], "d": 1, "seasonal_ar": [-0.4, -0.2], "D": 1},
]


@pytest.mark.parametrize("gaps", [[], [0, 2, 3, 40, 41, 90, 199]])
@pytest.mark.parametrize("has_exog", [False, True])
@pytest.mark.parametrize("model", MODELS, ids=str)
def test_a_classical_fit_is_that_of_statsmodels(model, has_exog, gaps):
    y, orders = simulated(0, 200, **model)
    x = np.random.default_rng(1).normal(size=(206, 2)).cumsum(axis=0) if has_exog else None
    if has_exog:
        y += x[:200] @ [2, -1]
    y[gaps] = np.nan
    ours = kl.fit("arima", y, robust=False, exog=x[:200] if has_exog else None, **orders)
    columns = {"x1": x[:, 0], "x2": x[:, 1]} if has_exog else {}
    if "mean" in ours.parameters:
        columns["mean"] = np.ones(206)
    design = np.column_stack(list(columns.values())) if columns else None
    names = [*columns, *(name for name in ours.parameters if name != "mean")]
    estimates = np.array([(ours.parameters | ours.coefficients)[name] for name in names])
    errors = np.array([ours.standard_errors[name] for name in names])

    peer = SARIMAX(y, design[:200] if columns else None, **orders, use_exact_diffuse=True)
    theirs = peer.smooth(estimates, cov_type="none")
    diffuse_cov = theirs.filter_results.forecasts_error_diffuse_cov
    counted = np.ones(200, bool) if diffuse_cov is None else diffuse_cov[0, 0] < 1e-9
    assert ours.converged
    assert ours.loglik == pytest.approx(theirs.llf_obs[counted].sum(), abs=1e-3)
    assert ours.aic == pytest.approx(2 * len(names) - 2 * ours.loglik)
    assert_allclose(np.isnan(ours.residuals), ~counted | np.isnan(y))

    # Central differences of the peer's likelihood, over a twentieth of our standard errors.
    def slopes(at):
        steps = np.diag(errors / 20)
        return np.array([peer.loglike(at + h) - peer.loglike(at - h) for h in steps]) * 10

    curvature = np.array(
        [slopes(estimates - h) - slopes(estimates + h) for h in np.diag(errors / 20)]
    )
    assert_allclose(slopes(estimates), 0, atol=0.02)
    assert_allclose(np.linalg.inv(10 * curvature).diagonal() ** 0.5, 1, 0.01)

    expected = theirs.get_forecast(6, exog=design[200:] if columns else None).conf_int()
    ahead = ours.forecast(6, exog=x[200:] if has_exog else None)
    assert_allclose(np.hstack(ahead.interval()), expected, atol=2e-3)


# R 4.2 on the series that load_dataset("nile") gives, with
# arima(Nile, order, method = "ML", kappa = 1e10, optim.control = list(reltol = 1e-12)).
R_ON_THE_NILE = [
    (
        (1, 0, 1),
        {"ar_1": 0.861037, "ma_1": -0.517685, "mean": 920.695},
        [0.10666, 0.19078, 46.665],
        19891.69,
        -637.03878,
    ),
    (
        (2, 0, 0),
        {"ar_1": 0.409633, "ar_2": 0.198683, "mean": 919.84},
        [0.097424, 0.098959, 35.641],
        20290.62,
        -637.98127,
    ),
    ((1, 1, 1), {"ar_1": 0.254369, "ma_1": -0.87413}, [0.11929, 0.060466], 19769.3, -630.62738),
    ((0, 1, 2), {"ma_1": -0.643668, "ma_2": -0.173883}, [0.095134, 0.094899], 19912.62, -630.97859),
]


@pytest.mark.parametrize(("order", "estimates", "errors", "variance", "loglik"), R_ON_THE_NILE)
def test_a_classical_fit_is_that_of_r(order, estimates, errors, variance, loglik):
    fit = kl.fit("arima", kl.load_dataset("nile"), robust=False, order=order)
    assert list(fit.parameters) == [*estimates, "innovation_variance"]
    assert_allclose((values(fit.parameters)[:-1] - values(estimates)) / errors, 0, atol=2e-3)
    assert_allclose(values(fit.standard_errors)[:-1], errors, 2e-3)
    assert fit.parameters["innovation_variance"] == pytest.approx(variance, rel=1e-4)
    assert fit.loglik == pytest.approx(loglik, abs=1e-4)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.filterwarnings("ignore::kalmanlib.KalmanlibWarning")
@pytest.mark.parametrize("kind", ["explosive", "overdifferenced"])
def test_every_estimate_is_stationary_and_invertible(kind, robust):
    noise = np.random.default_rng(0).normal(size=100)
    y = lfilter([1], [1, -1.03], noise) if kind == "explosive" else np.diff(noise, 2)
    named = kl.fit("arima", y, robust, order=(2, 0, 2)).parameters
    assert np.abs(np.roots([1, -named["ar_1"], -named["ar_2"]])).max() < 1
    assert np.abs(np.roots([1, named["ma_1"], named["ma_2"]])).max() < 1


def test_the_robust_fit_resists_additive_outliers():
    y, orders = simulated(0, 400, ar=[0.7], ma=[0.4])
    rows = np.arange(0, 400, 20)
    clean = kl.fit("arima", np.where(np.isin(range(400), rows), np.nan, y), False, **orders)
    y[rows] += np.resize([12, -12], 20)
    robust, classical = (kl.fit("arima", y, each, **orders) for each in (True, False))
    distances = (values(robust.parameters) - values(clean.parameters)) / values(
        clean.standard_errors
    )
    assert np.abs(distances).max() < 1.5
    assert classical.parameters["ma_1"] < 0


@pytest.mark.parametrize(("rows", "size"), [([], 0), ([0], 10), ([3, 12], -50), ([1, 7], 1e150)])
def test_outliers_in_the_first_season_are_as_good_as_missing(rows, size):
    y = airline(1)
    y[rows], true = np.nan, y[rows]
    clean = kl.fit("arima", y, robust=False, **AIRLINE)
    y[rows] = true + size
    fit = kl.fit("arima", y, **AIRLINE)
    distances = (values(fit.parameters) - values(clean.parameters)) / values(clean.standard_errors)
    assert np.abs(distances).max() < 1
    assert fit.filter().states.flagged[rows].all()
    assert_allclose(fit.smooth().signal[rows], true, atol=4)
    assert_allclose(fit.forecast(12).obs_mean, clean.forecast(12).obs_mean, atol=1.5)


@pytest.mark.parametrize("robust", [False, True])
def test_units_leading_gaps_and_the_log_scale(robust):
    y = airline(2, 80) / 100
    plain = kl.fit("arima", y, robust, **AIRLINE)
    moved = kl.fit("arima", np.r_[[np.nan] * 7, (y + 1e3) * 1e9], robust, **AIRLINE)
    assert_allclose(values(moved.parameters) / [1, 1, 1e18], values(plain.parameters), 5e-3)
    expected = plain.forecast(5)
    assert_allclose(moved.forecast(5).obs_mean / 1e9 - 1e3, expected.obs_mean, atol=2e-3)
    logged = pickle.loads(pickle.dumps(kl.fit("arima", np.exp(y), robust, log=True, **AIRLINE)))
    assert logged.loglik == pytest.approx(plain.loglik - y[~np.isnan(plain.residuals)].sum())
    assert_allclose(logged.forecast(5).interval(), np.exp(expected.interval()), 1e-5)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize(
    ("y", "orders"),
    [
        (np.full(44, 3.7), {"order": (1, 0, 1)}),
        (np.full(44, -1e9), {"order": (1, 1, 1)}),
        (
            0.5 * np.arange(44) + np.tile([3, 1, 4, 2], 11),
            {"order": (0, 1, 1), "seasonal_order": (0, 1, 1, 4)},
        ),
    ],
)
def test_a_series_without_noise_is_continued(y, orders, robust):
    fit = kl.fit("arima", y[:40], robust, **orders)
    assert fit.parameters["innovation_variance"] == 0
    assert_allclose(fit.forecast(4).obs_mean[:, 0], y[40:], 1e-9)


NOISE = np.random.default_rng(0).normal(size=60)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": None}, "order is needed"),
        ({"order": 2}, r"order must be 3 whole numbers \(p, d, q\)"),
        ({"order": "011"}, "order must be 3 whole numbers"),
        ({"order": (1, -1, 0)}, "order's d must be at least 0"),
        ({"order": (1.5, 0, 0)}, "order's p must be a whole number"),
        ({"order": (0, 0, 31)}, "order's q must be at most 30"),
        ({"order": (0, 4, 0)}, "3 differences in all"),
        ({"seasonal_order": (0, 1, 1)}, "seasonal_order must be 4 whole numbers"),
        ({"seasonal_order": (0, 1, 1, 1)}, "period s must be at least 2"),
        ({"seasonal_order": (0, 1, 1, 10**9)}, "the limit is 200"),
        ({"seasonal_order": (0, 1, 1, 52)}, "at least 106 values"),
        ({"period": 12}, "period does not apply"),
        ({"times": range(60)}, "times does not apply"),
        ({"jumps": True}, "jumps does not apply"),
        ({"exog": np.ones(60)}, "x1 has no coefficient of its own"),
        ({"exog": np.arange(60), "order": (0, 2, 0)}, "x1 has no coefficient of its own"),
        ({"exog": pd.Series(NOISE**2, name="ma_1")}, "name of a parameter"),
        (
            {"y": np.where(np.arange(60) % 4, NOISE, np.nan), "seasonal_order": (0, 1, 0, 4)},
            "never observed",
        ),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(kl.InputError, match=message):
        kl.fit("arima", **{"y": NOISE, "order": (0, 1, 1)} | options)


@pytest.mark.filterwarnings("ignore::kalmanlib.RejectionWarning")
def test_the_smoother_of_switching_warns_that_it_diverges_on_a_moving_average():
    y = np.convolve(NOISE, [1, -0.5], "valid")
    with pytest.warns(kl.KalmanlibWarning, match="smoothed states are unreliable"):
        kl.fit("arima", y, robust=False, order=(0, 0, 1)).smooth(rule=kl.Switching())


@pytest.mark.parametrize("robust", [False, True])
def test_the_commands_fit_save_and_forecast(robust, tmp_path, capsys):
    y, data, saved = airline(3, 72), tmp_path / "y.csv", tmp_path / "model.toml"
    np.savetxt(data, y, header="sales", comments="")
    options = [str(data), "--model=arima", "--order=0,1,1", "--seasonal-order=0,1,1,12"]
    options += [] if robust else ["--classical"]
    fit = kl.fit("arima", y, robust, **AIRLINE)
    assert not main(["fit", *options, "-o", str(saved)])
    printed = capsys.readouterr().out
    assert "arima(0,1,1)(0,1,1,12)" in printed
    assert f"seasonal_ma_1 {fit.parameters['seasonal_ma_1']:.6g}" in printed
    expected = fit.filter(rule=kl.ACM2()).forecast(3).obs_mean
    assert_allclose(kl.ACM2().filter(kl.load_model(saved), y).forecast(3).obs_mean, expected)
    assert not main(["filter", *options, "--forecast=3", "-o", str(tmp_path / "out.csv")])
    assert_allclose(pd.read_csv(tmp_path / "out.csv")["forecast_1"][-3:], expected[:, 0], 1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--model arima", "--order is needed"),
        ("--model arima --order 1", "--order must be 3 whole numbers"),
        ("--model arima --order 1,x,1", "not a whole number"),
        ("--model arima --order 0,1,1 --seasonal-order 1,1", "--seasonal-order must be 4"),
        ("--model arima --order 0,1,1 --jumps", "--jumps and --method switching do not apply"),
        ("--model ar --order 0,1,1", "--order must be"),
        ("--seasonal-order 0,1,1,4", "--seasonal-order does not apply"),
    ],
)
def test_the_command_explains_bad_orders(options, message, capsys):
    assert main(["fit", "--example", "nile", *options.split()])
    assert message in capsys.readouterr().err
