import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents

import kalmanlib as kl
from tests.models import SPANGL_1, unit_model

TEN_SD = kl.AdditiveOutliers(0.1, kl.PointMass(10, symmetric=True), on_top=True)


def estimates(*arguments, **options):
    result = kl.fit(*arguments, **options)
    assert result.converged
    return np.array(list(result.parameters.values()))


def structural_series(seed, trend, period, T=300):
    rng = np.random.default_rng(seed)
    y = 50 + rng.normal(0, 0.5, T).cumsum() + rng.normal(size=T)
    y += trend * (1 + rng.normal(0, 0.1, T).cumsum()).cumsum()
    if period:
        effects = list(rng.normal(0, 5, period - 1))
        for _ in range(T):
            effects.append(rng.normal(0, 0.3) - sum(effects[1 - period :]))
        y += effects[-T:]
    return y


def test_nile():
    """Durbin and Koopman's estimates."""
    result = kl.fit("local-level", kl.load_dataset("nile"), robust=False)
    assert_allclose([result.model.obs_cov, result.model.state_cov], [[[15099]], [[1469.1]]], 1e-3)


@pytest.mark.parametrize("period", [None, 4])
@pytest.mark.parametrize("trend", [False, True])
def test_structural_models_agree_with_statsmodels(trend, period):
    y = structural_series(0, trend, period)
    y[[20, 21, 100]] = np.nan
    peer = UnobservedComponents(y, "lltrend" if trend else "llevel", seasonal=period)
    theirs = peer.fit(disp=False, method="nm", maxiter=5000, xtol=1e-6, ftol=1e-9)
    ours = kl.fit("local-linear-trend" if trend else "local-level", y, False, period=period)
    assert_allclose(list(ours.parameters.values()), theirs.params, 5e-3)
    assert ours.loglik == pytest.approx(theirs.llf, abs=1e-3)


def test_ar_plus_noise_agrees_with_statsmodels():
    model = unit_model(
        transition=[[1.2, -0.5], [1, 0]],
        observation=[[1, 0]],
        state_cov=np.diag([1, 0]),
        obs_offset=7,
    )
    y = model.simulate(600, 0).observations
    peer = SARIMAX(y, np.ones(600), order=(2, 0, 0), measurement_error=True)
    theirs = peer.fit(disp=False, maxiter=500, factr=10)
    assert_allclose(estimates("ar", y, False, order=2), theirs.params[[3, 4, 0, 1, 2]], 5e-3)
    y[::15] += 20
    assert_allclose(estimates("ar", y, order=2), theirs.params[[3, 4, 0, 1, 2]], 0.2)


@pytest.mark.parametrize("level_variance", [0.1, 1])
@pytest.mark.parametrize(
    ("outliers", "allowed"),
    [(None, 0.1), (TEN_SD, 0.3), (kl.AdditiveOutliers(0.1, kl.Normal(0, 100)), 0.3)],
)
def test_the_robust_medians(outliers, allowed, level_variance):
    model = unit_model(state_cov=level_variance)
    series = [model.simulate(500, seed, outliers).observations for seed in range(100)]
    medians = np.median([estimates("local-level", y) for y in series], axis=0)
    assert_allclose(medians, [1, level_variance], allowed)


def test_the_robust_fit_is_the_classical_one_on_a_long_clean_series():
    y = unit_model(state_cov=0.3).simulate(45_000, 0).observations
    assert_allclose(estimates("local-level", y), [1, 0.3], 0.04)
    assert_allclose(estimates("local-level", y), estimates("local-level", y, False), 2e-3)


@pytest.mark.parametrize(("trend", "period"), [(False, None), (True, None), (True, 4), (False, 12)])
@pytest.mark.parametrize(("row", "size"), [(0, 25), (1, -1e3), (0, 1e200)])
def test_an_early_outlier_captures_neither_fit_nor_filter(trend, period, row, size):
    family = "local-linear-trend" if trend else "local-level"
    y = structural_series(1, trend, period)
    y[row], value = np.nan, y[row]
    clean = kl.fit(family, y, period=period)
    expected = kl.ACM2().filter(clean.model, y)
    y[row] = value + size
    dirty = kl.fit(family, y, period=period)
    assert_allclose(dirty.model.obs_cov, clean.model.obs_cov, 0.1)
    result = kl.ACM2().filter(dirty.model, y)
    assert result.weight[row] == 0
    assert np.abs(result.mean[:, 0] - expected.mean[:, 0]).max() < 1


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_estimates_follow_units_and_level(robust, unit):
    y = structural_series(2, False, None)
    moved = estimates("local-level", (y + 1e6) * unit, robust)
    assert_allclose(moved / unit**2, estimates("local-level", y, robust), 5e-3)


def test_a_variance_can_be_zero():
    noise = np.random.default_rng(0).normal(size=400)
    assert estimates("local-level", noise / 10 + (-1) ** np.arange(400), False)[1] < 1e-6
    assert estimates("local-level", np.convolve(noise, [1, 1]).cumsum(), False)[0] < 1e-6


def test_a_function_of_ones_own():
    def family(p):
        return SPANGL_1.replace(
            state_cov=p[0] * SPANGL_1.state_cov, obs_cov=p[1] * SPANGL_1.obs_cov
        )

    y = SPANGL_1.simulate(3000, 0, kl.AdditiveOutliers(0.05, kl.Normal(0, 900))).observations
    fit = kl.fit(family, y, start=[4, 0.2])
    for name, value in fit.parameters.items():  # at four standard errors, false alarms are rare
        assert abs(value - 1) < 4 * fit.standard_errors[name] < 0.3
    assert estimates(family, y, False, start=[1, 1], bounds=[(0, None), (0, 5)])[1] == 5


def test_a_function_with_a_diffuse_start():
    """Durbin and Koopman's estimates again."""

    def family(p):
        return unit_model(obs_cov=p[0], state_cov=p[1], initial_cov="diffuse")

    result = kl.fit(family, kl.load_dataset("nile"), False, start=[1e4, 1e3])
    assert_allclose(list(result.parameters.values()), [15099, 1469.1], 1e-3)
    assert np.isnan(result.residuals).tolist() == [True] + [False] * 99


def test_non_convergence_is_reported():
    with pytest.warns(kl.ConvergenceWarning, match="did not converge"):
        assert not kl.fit("local-level", kl.load_dataset("nile"), max_iterations=1).converged


@pytest.mark.parametrize(
    ("family", "y", "options", "message"),
    [
        ("level", range(9), {}, "family must be one of"),
        ("local-level", [1, 2], {}, "at least 5 values"),
        ("local-level", np.ones((9, 2)), {}, "single series"),
        ("local-level", range(9), {"order": 2}, "order does not apply"),
        ("local-level", range(999), {"period": 365, "harmonics": 150}, "the limit is 200"),
        (unit_model, range(9), {}, "start is needed"),
        (abs, range(9), {"start": [1]}, "must return a LinearModel"),
        (abs, range(9), {"start": [1], "bounds": [(2, 3)]}, "bounds"),
    ],
)
def test_bad_input(family, y, options, message):
    with pytest.raises(kl.InputError, match=message):
        kl.fit(family, y, **options)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("start", [[0.1, 0.1], [100, 100], [1e9, 1e8]])
def test_a_start_that_is_off_by_powers_of_ten(start, robust):
    def family(p):
        return unit_model(obs_cov=p[0], state_cov=p[1], initial_mean=1100, initial_cov=1e7)

    assert_allclose(
        estimates(family, kl.load_dataset("nile"), robust, start=start), [15099, 1469], 0.02
    )


@pytest.mark.parametrize("robust", [False, True])
def test_leading_gaps_change_nothing(robust):
    y = structural_series(3, True, 4)
    padded = np.r_[np.full(501, np.nan), y]
    plain, late = (kl.fit("local-linear-trend", series, robust, period=4) for series in (y, padded))
    assert plain.parameters == late.parameters
    first = kl.Kalman().filter(plain.model, y).predicted_mean[0]
    assert_allclose(kl.Kalman().filter(late.model, padded).predicted_mean[501], first)


def test_sparse_counts_fall_back_on_the_gaussian_fit():
    y = np.random.default_rng(0).poisson(0.08, 300)
    with pytest.warns(kl.KalmanlibWarning, match="values are equal"):
        result = kl.fit("local-level", y)
    assert result.outlier_share is None
    assert result.parameters["obs_variance"] == pytest.approx(y.var(), rel=0.1)
