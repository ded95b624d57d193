"""Maximum likelihood against closed forms and other optimisers."""

import warnings

import numpy as np
import pytest
from scipy import optimize

import kalmanlib as kl

SV = kl.StochasticVolatility(a=-0.05, b=0.9, sigma=0.4)


def one_state(mean, variance):
    return kl.FiniteStateModel(transition=[[1]], obs_mean=mean, obs_cov=variance)


@pytest.mark.parametrize("bounds", [None, {"variance": (0, None), "mean": (None, 9)}])
def test_a_normal_sample(bounds):
    y, start = np.random.default_rng(0).normal(3, 2, 400), {"mean": 0, "variance": 1}
    fit = kl.maximize_likelihood(
        kl.FiniteStateFilter(), one_state, y, start, bounds=bounds, tolerance=1e-8
    )
    assert fit.converged
    assert fit.parameters == pytest.approx({"mean": y.mean(), "variance": y.var()}, rel=1e-4)


def test_the_grid_estimate_is_the_maximum():
    y, grid = SV.simulate(500, rng=0).observations, kl.GridFilter(kl.RobustGaussian(4))
    fit = kl.maximize_likelihood(grid, kl.StochasticVolatility, y, {"a": 0, "b": 0.5, "sigma": 1})
    rival = optimize.minimize(
        lambda theta: -grid.loglik(kl.StochasticVolatility(*theta), y),
        [SV.a, SV.b, SV.sigma],
        bounds=[(-0.3, 0.3), (0.5, 0.97), (0.1, 1)],
    )
    assert fit.loglik == pytest.approx(-rival.fun, abs=0.01)


@pytest.mark.pinned_draws
def test_the_search_does_not_stall_on_a_ridge():
    """On this path the first simplex stops 6.6 units of log-likelihood short."""
    start, grid = {"a": -0.005, "b": 0.99, "sigma": 0.1}, kl.GridFilter()
    y = kl.StochasticVolatility().simulate(1000, 107, kl.ScaledOutliers(0.05, 4)).observations
    fit = kl.maximize_likelihood(grid, kl.StochasticVolatility, y, start, tolerance=0.01)
    rival = optimize.minimize(
        lambda theta: -grid.loglik(kl.StochasticVolatility(*theta), y),
        [-0.5, 0.3, 1],
        bounds=[(-1, 1), (0, 0.9), (0.7, 2)],
    )
    assert fit.loglik == pytest.approx(-rival.fun, abs=0.05)


def test_particles_use_common_random_numbers():
    y = SV.simulate(100, rng=0).observations

    def fit(filter, **options):
        def build(a):
            return kl.StochasticVolatility(a, SV.b, SV.sigma)

        return kl.maximize_likelihood(filter, build, y, {"a": 0.2}, **options)

    particles = kl.ParticleFilter(3000, resampling="systematic")
    first, second = (fit(particles, rng=np.random.default_rng(1)) for _ in range(2))
    assert first.parameters == second.parameters
    assert first.model.a == pytest.approx(fit(kl.GridFilter()).model.a, abs=0.04)
    same = kl.select_components(kl.ParticleFilter(50), kl.MSM(1, m0=1.3), y, [2], rng=4).logliks
    again = kl.select_components(kl.ParticleFilter(50), kl.MSM(1, m0=1.3), y, [1, 2], rng=4).logliks
    assert same[2] == again[2]


def test_only_the_robust_filter_selects_three_components_under_contamination():
    y = kl.MSM(3).simulate(10_000, 0, kl.ScaledOutliers(0.05, 4)).observations
    robust = kl.FiniteStateFilter(kl.RobustGaussian(alpha=0.01))
    assert kl.select_components(robust, kl.MSM(1), y).model == kl.MSM(3)
    assert kl.select_components(kl.FiniteStateFilter(), kl.MSM(1), y).components >= 9


def test_running_out_of_trials_warns():
    start = {"mean": 0, "variance": 1}
    with pytest.warns(kl.ConvergenceWarning):
        fit = kl.maximize_likelihood(
            kl.FiniteStateFilter(), one_state, [5, 9], start, max_evaluations=5
        )
    assert not fit.converged


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start": {"b": 1.5}}, r"start\['b'\] must be below 1"),
        ({"start": {}}, "start must map"),
        ({"bounds": {"c": (0, 1)}}, "bounds must map"),
        ({"y": [np.nan]}, "not missing"),
        ({"y": [[1, 2]]}, "y must have shape"),
        ({"filter": kl.Gaussian()}, "filter must be"),
        ({"filter": kl.Kalman}, "filter must be"),
        ({"build": SV}, "build must be"),
    ],
)
def test_bad_input(changes, message):
    good = {
        "filter": kl.GridFilter(),
        "build": kl.StochasticVolatility,
        "y": [1],
        "start": {"a": 0},
    }
    with pytest.raises(kl.InputError, match=message):
        kl.maximize_likelihood(**good | changes)


@pytest.mark.parametrize(
    "density",
    [
        kl.RobustGaussian(alpha=0.01),
        kl.CustomDensity(kl.Gaussian().logpdf, lambda y, m, v: (m - y) / v, c=3),
    ],
)
def test_an_unbounded_likelihood_is_reported(density):
    def build(v):
        return kl.FiniteStateModel(transition=[[0.5, 0.5]] * 2, obs_mean=[-1, 1], obs_cov=v)

    with (
        warnings.catch_warnings(action="error"),
        pytest.raises(kl.KalmanlibWarning, match="without bound"),
    ):
        kl.maximize_likelihood(kl.FiniteStateFilter(density), build, [0.3, -2], {"v": 1})


def test_a_simplex_that_straddles_the_peak_has_not_converged():
    def build(sigma):
        return kl.FiniteStateModel(transition=[[1]], obs_cov=sigma**2)

    # The first two corners, log sigma = s and s + 1/2, then have the same likelihood.
    start = {"sigma": np.sqrt(1 - np.exp(-1))}
    fit = kl.maximize_likelihood(
        kl.FiniteStateFilter(), build, [1, -1] * 500, start, bounds={"sigma": (0, None)}
    )
    assert fit.parameters["sigma"] == pytest.approx(1, abs=0.005)


@pytest.mark.parametrize("rule", [kl.Kalman(), kl.RLS(b=np.inf)])
def test_a_linear_rule_finds_the_least_squares_autoregression(rule):
    """With the state observed exactly and a known start, that is the maximum."""

    def build(slope, variance):
        return kl.LinearModel(
            transition=slope,
            observation=1,
            state_cov=variance,
            obs_cov=0,
            initial_mean=0,
            initial_cov=0,
        )

    y = build(0.6, 2).simulate(200, rng=0).observations[:, 0]
    past = np.r_[0, y[:-1]]
    slope = past @ y / (past @ past)
    variance = np.mean((y - slope * past) ** 2)
    start, bounds = {"slope": 0.1, "variance": 1}, {"variance": (0, None)}
    fit = kl.maximize_likelihood(rule, build, y, start, bounds=bounds, tolerance=1e-8)
    assert fit.converged
    assert fit.parameters == pytest.approx({"slope": slope, "variance": variance}, rel=1e-3)
    assert fit.loglik == pytest.approx(-100 * (np.log(2 * np.pi * variance) + 1))


def white(variance, part, rule=None):
    noise = {"obs_cov": 0, "state_cov": 0, "initial_mean": 0, "initial_cov": 0, part: variance}
    if isinstance(rule, kl.Extended):
        return kl.NonlinearGaussianModel(
            transition=lambda x, t: 0 * x, observation=lambda x, t: x, **noise
        )
    return kl.LinearModel(transition=0, observation=1, **noise)


@pytest.mark.filterwarnings("ignore:.* can resist nothing")
@pytest.mark.parametrize("rule", [kl.Kalman(), kl.Huber(np.inf), kl.Extended()])
@pytest.mark.parametrize("part", ["obs_cov", "state_cov"])
@pytest.mark.parametrize("factor", [0, 2, 1000])
def test_a_trial_that_rules_out_the_data_does_not_win(rule, part, factor):
    """These simplexes step on a variance of exactly 0, at which a filter skips every row."""
    y = np.random.default_rng(0).normal(size=24)
    start = {"variance": factor * np.mean(y**2)}
    fit = kl.maximize_likelihood(rule, lambda variance: white(variance, part, rule), y, start)
    assert fit.evaluations < 150
    assert fit.parameters["variance"] == pytest.approx(np.mean(y**2), rel=0.02)


def test_sensors_that_disagree_at_any_parameters_only_warn():
    def build(variance):
        return white(variance, "state_cov").replace(observation=[[1], [1]], obs_cov=0, obs_offset=0)

    with pytest.warns(kl.KalmanlibWarning, match="impossible"):
        fit = kl.maximize_likelihood(kl.Kalman(), build, [[2, 0], [-2, 0]], {"variance": 3})
    assert fit.parameters["variance"] == pytest.approx(4, rel=0.05)


def test_a_likelihood_that_is_not_a_number_counts_as_zero():
    class Own:
        def loglik(self, variance, y):
            return -50 * (np.log(variance) + 1 / variance) if variance > 0 else np.nan

    fit = kl.maximize_likelihood(Own(), lambda v: v, [1], {"v": 2})
    assert fit.parameters["v"] == pytest.approx(1, abs=0.01)
    with pytest.raises(kl.InputError, match="likelihood 0 around start"):
        kl.maximize_likelihood(Own(), lambda v: v, [1], {"v": -1})
