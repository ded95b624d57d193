"""The finite-state filter against enumeration, and the grid filter against Kalman's."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import kalmanlib as kl

ROBUST = kl.RobustGaussian(2.8)
SV = kl.StochasticVolatility()
WALK = kl.LinearModel(
    transition=1, observation=1, state_cov=1, obs_cov=1, initial_mean=0, initial_cov=0
)


def test_the_filter_sums_over_all_paths():
    transition = np.array([[0.7, 0.3, 0], [0.1, 0.5, 0.4], [0.3, 0.3, 0.4]])
    initial, means, variances = np.array([0.2, 0.8, 0]), np.array([-1, 0, 2]), np.array([1, 2, 3])
    y = [0.3, np.nan, -2, 4]
    model = kl.FiniteStateModel(
        transition=transition, obs_mean=means, obs_cov=variances, initial=initial, states=means
    )
    densities = np.nan_to_num(stats.norm.pdf(np.c_[y], means, np.sqrt(variances)), nan=1)
    last = np.zeros(3)
    for path in itertools.product(range(3), repeat=5):
        moves = transition[path[:-1], path[1:]] * densities[range(4), path[1:]]
        last[path[-1]] += initial[path[0]] * moves.prod()
    result = kl.FiniteStateFilter().filter(model, y)
    assert result.loglik == pytest.approx(math.log(last.sum()))
    assert_allclose(result.probabilities[-1], last / last.sum())
    assert_allclose(result.mean[-1], np.average(means, weights=last))
    assert_allclose(result.cov[-1], np.cov(means, aweights=last, ddof=0))


@pytest.mark.parametrize("components", [1, 2, 5])
@pytest.mark.parametrize("density", [kl.Gaussian(), kl.RobustGaussian(alpha=0.05), kl.StudentT(3)])
def test_the_kronecker_step_equals_3_16_with_the_matrix_4_1(components, density):
    model = kl.BivariateMSM(components, m0=1.4, gamma1=0.05, b=3, sigma1=2, rho=-0.3)
    y = model.simulate(25, 0, kl.ScaledOutliers(0.2, 4)).observations
    y[5, 0] = y[9, 1] = y[12] = np.nan
    x, gamma = model.states, 1 - 0.95 ** (3.0 ** np.arange(components))
    matrix = np.where(x[:, None] == x, 1 - gamma / 2, gamma / 2).prod(axis=-1)
    assert_allclose(model.transition, matrix)
    means = np.c_[np.zeros(len(x)), (x - 1).sum(axis=1)]
    covs = x.prod(axis=1)[:, None, None] * np.array([[4, -0.6], [-0.6, 1]])
    result = kl.FiniteStateFilter(density).filter(model, y)
    belief = np.full(len(x), 1 / len(x))
    for t, row in enumerate(y):
        belief, seen = belief @ matrix, ~np.isnan(row)
        if seen.any():
            mean, cov = means[:, seen], covs[:, seen][:, :, seen]
            belief = belief * np.exp(density.logpdf(row[seen], mean, cov, belief @ mean))
        assert result.loglik_terms[t] == pytest.approx(math.log(belief.sum()), abs=1e-10)
        belief /= belief.sum()
        assert_allclose(result.probabilities[t], belief, rtol=1e-8)
    assert_allclose(np.exp(result.log_probabilities), result.probabilities, atol=1e-200)


def test_moments_may_depend_on_time():
    drift, y = np.array([3.0, -1, 8]), np.array([0.1, 2, -1])
    common = {"transition": [[0.9, 0.1], [0.2, 0.8]], "obs_cov": [1, 2]}
    moving = kl.FiniteStateModel(obs_mean=lambda t: drift[t - 1] + np.array([0, 1]), **common)
    still = kl.FiniteStateModel(obs_mean=[0, 1], **common)
    robust = kl.FiniteStateFilter(ROBUST)
    assert robust.loglik(moving, y + drift) == pytest.approx(robust.loglik(still, y))
    shift = moving.simulate(3, 0).observations - still.simulate(3, 0).observations
    assert_allclose(shift[:, 0], drift)


def test_an_outlier_explained_only_by_an_impossible_state():
    model = kl.FiniteStateModel(transition=np.eye(2), obs_mean=[0, 100], initial=[1, 0])
    result = kl.FiniteStateFilter().filter(model, [100])
    assert result.probabilities.tolist() == [[1, 0]]
    assert result.loglik == pytest.approx(stats.norm.logpdf(100))


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"initial_cov": 4, "transition": -0.8, "state_offset": 1, "obs_offset": -2},
        {"transition": np.reshape([1, 2, 0.5, 1], (4, 1, 1)), "initial_mean": 0.123},
        {"observation": [[1], [2]], "obs_cov": [[1, 0.5], [0.5, 1]], "obs_offset": 0},
        {"obs_cov": 0.01},
        {"transition": 0, "initial_mean": 50, "state_offset": -5},
    ],
)
def test_the_grid_filter_is_the_kalman_filter(changes):
    model = WALK.replace(**changes)
    y = model.simulate(4, rng=0).observations
    y[1, 0] = np.nan
    grid, exact = kl.GridFilter().filter(model, y), kl.Kalman().filter(model, y)
    assert_allclose(grid.mean, exact.mean, atol=1e-5)
    assert_allclose(grid.cov, exact.cov, rtol=1e-4)
    assert grid.loglik == pytest.approx(exact.loglik, abs=1e-5)


@pytest.mark.parametrize("unit", [1, 1e-8])
def test_probes_gap_integers_and_units(unit):
    model = WALK.replace(state_cov=unit**2, obs_cov=unit**2)
    gap = kl.GridFilter().filter(model, np.array([1, np.nan, 3]) * unit)
    assert_allclose(gap.mean[:, 0] / unit, [1 / 2, 1 / 2, 16 / 7], rtol=1e-6)
    assert gap.loglik + 2 * math.log(unit) == pytest.approx(-3.953689, abs=1e-6)
    assert kl.GridFilter().loglik(WALK, [1, 2, 3]) == pytest.approx(-5.231598, abs=1e-6)


@pytest.mark.parametrize("density", [kl.Gaussian(), ROBUST, kl.StudentT(4.9)])
def test_the_default_grid_equals_a_fine_one_on_the_users_own_model(density):
    own = kl.NonlinearModel(
        initial=lambda count, rng: rng.normal(-0.5, SV.stationary_std, count),
        transition=lambda x, t, rng: rng.normal(SV.a + SV.b * x, SV.sigma),
        obs_cov=lambda x, t: np.exp(x),
        initial_logpdf=lambda x: -0.5 * ((x + 0.5) / SV.stationary_std) ** 2,
        transition_logpdf=lambda new, old, t: -50 * (new - SV.a - SV.b * old) ** 2,
    )
    y = SV.simulate(40, 0, kl.ScaledOutliers(0.1, 4)).observations
    y[3], y[7] = np.nan, 0
    fine = kl.GridFilter(density, points=600, bounds=(-6, 5)).filter(own, y)
    default = kl.GridFilter(density).filter(SV, y)
    assert_allclose(default.mean, fine.mean, atol=1e-4)
    assert default.loglik == pytest.approx(fine.loglik, abs=1e-4)


def test_the_grid_widens_itself_or_warns():
    assert kl.GridFilter().filter(WALK, [14.0]).mean.item() == pytest.approx(7)
    with pytest.warns(kl.KalmanlibWarning, match="widen bounds"):
        kl.GridFilter(bounds=(-5, 5)).filter(WALK, [14.0])
    with pytest.warns(kl.KalmanlibWarning, match="too coarse"):
        kl.GridFilter(points=20).filter(SV, [1.0])
    with pytest.warns(kl.KalmanlibWarning, match="use a robust density"):
        kl.GridFilter().filter(WALK, [100.0])


def test_probe_huge_outlier():
    for make, model in [(kl.GridFilter, SV), (kl.FiniteStateFilter, kl.MSM(3))]:
        assert np.isfinite(make(ROBUST).filter(model, [0, 1e200]).to_frame()).all(axis=None)
        with pytest.raises(kl.InputError, match="row 1"):
            make().filter(model, [0, 1e200])
        assert make(kl.RobustGaussian(np.inf)).loglik(model, [1, 9]) == make().loglik(model, [1, 9])


def test_pandas_keeps_its_index():
    y = pd.Series([0.1, None, -2], index=pd.date_range("2020-01-01", periods=3))
    results = [
        kl.GridFilter().filter(SV, y),
        kl.FiniteStateFilter().filter(kl.MSM(1), y),
        kl.ParticleFilter(10).filter(SV, y, rng=0),
    ]
    for result in results:
        assert result.index.equals(y.index)
        assert result.to_frame().index.equals(y.index)
        assert result.to_frame()["state_1"].tolist() == result.mean[:, 0].tolist()
        assert result.loglik_terms[1] == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kl.FiniteStateFilter().filter(SV, [1]), "model must be a FiniteStateModel"),
        (lambda: kl.FiniteStateFilter("robust"), "density must be"),
        (lambda: kl.FiniteStateFilter().filter(kl.MSM(2), [1, np.inf]), "row 1"),
        (lambda: kl.FiniteStateFilter().filter(kl.BivariateMSM(2), [1, 2]), r"shape \(T, 2\)"),
        (lambda: kl.FiniteStateFilter().filter(kl.MSM(15), np.zeros(10**5)), "use loglik"),
        (lambda: kl.GridFilter().filter(kl.MSM(2), [1]), "continuous scalar state"),
        (lambda: kl.GridFilter().filter(WALK.replace(initial_cov=1e17), [1]), "narrower bounds"),
        (lambda: kl.GridFilter().filter(WALK.replace(obs_cov=0), [1]), "positive definite"),
        (lambda: kl.GridFilter(bounds=(1, 0)), "bounds"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(kl.InputError, match=message):
        call()


@pytest.mark.parametrize(("transition", "state_cov", "initial_cov"), [(1, 1, 1e6), (0, 100, 0)])
def test_bounds_that_cut_a_prior_or_a_prediction_are_reported(transition, state_cov, initial_cov):
    model = kl.LinearModel(
        transition=transition,
        observation=1,
        state_cov=state_cov,
        obs_cov=1,
        initial_mean=0,
        initial_cov=initial_cov,
    )
    with pytest.warns(kl.KalmanlibWarning, match="confined"):
        kl.GridFilter(bounds=(-12, 12), points=200).loglik(model, [1, 2, 3])


def test_a_finite_state_model_is_immutable():
    model = kl.FiniteStateModel(transition=[[0.9, 0.1], [0.3, 0.7]])
    with pytest.raises(AttributeError, match="immutable"):
        model.initial = np.ones(3) / 3


def test_the_grid_widens_when_the_first_observation_draws_on_the_priors_far_tail():
    model = WALK.replace(transition=0.5, initial_mean=100, initial_cov=30)
    variance = 0.25 * 30 + 1
    expected = 50 + variance / (variance + 1) * (85 - 50)
    assert_allclose(kl.GridFilter().filter(model, [85]).mean, expected)
