"""The parts that all families share: the two likelihoods, warm starts, and a user's function."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import kalmanlib as kl
from kalmanlib._estimation.estimate import estimate
from kalmanlib._estimation.likelihood import Likelihood
from kalmanlib._estimation.objectives import Objective, Robust
from kalmanlib._estimation.specification import specify
from tests.models import unit_model

FAMILIES = [
    ("local-level", {}),
    ("local-linear-trend", {"period": 4}),
    ("damped-trend", {}),
    ("ar", {"order": 2}),
    ("arima", {"order": (2, 0, 1)}),
    ("arima", {"order": (1, 1, 2), "seasonal_order": (1, 1, 0, 3)}),
]


def walk_and_regressors(T=80):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(T, 2)).cumsum(axis=0)
    return rng.normal(size=T).cumsum() + rng.normal(size=T) + x @ [2, -1], x


@pytest.mark.parametrize("gaps", [[], [2, 30, 31]])
@pytest.mark.parametrize(("family", "options"), FAMILIES)
def test_the_gaussian_likelihood_is_that_of_the_engines_exact_diffuse_start(family, options, gaps):
    """It comes from differences, or from the filter under a vague prior."""
    y, x = walk_and_regressors()
    y[gaps] = np.nan
    found = estimate(*specify(family, y, options | {"exog": x}), Objective())
    exact = found.model.replace(diffuse=found.diffuse)
    terms = Likelihood(exact, y[:, None], Objective())({}, np.empty(0))
    counted = ~np.isnan(found.terms)
    assert np.count_nonzero(~counted) == len(gaps) + len(found.diffuse)
    assert_allclose(found.terms[counted], terms[counted], atol=1e-4)


@pytest.mark.pinned_draws  # on other series, a local search may rightly end at another maximum
@pytest.mark.parametrize("objective", [Objective(), Robust()], ids=["Gaussian", "robust"])
@pytest.mark.parametrize(("family", "options"), FAMILIES[:4])
def test_a_warm_start_with_other_regressors_reaches_the_same_maximum(family, options, objective):
    y, x = walk_and_regressors()
    specification, data = specify(family, y + x[:, 1], options | {"exog": x})
    fewer = replace(data, exog=x[:, :1], regressors=("x1",))
    start = estimate(specification, fewer, Objective())
    warm, cold = (estimate(specification, data, objective, start=each) for each in (start, None))
    assert warm.loglik == pytest.approx(cold.loglik, abs=0.01)


def test_the_robust_density_is_the_mixture_in_the_manual():
    """Without a state, the innovations are the observations."""
    y = np.array([0.3, -5, 12, 400, -1e120])
    model = unit_model(state_cov=0, initial_cov=0, obs_cov=4)
    terms = Likelihood(model, y[:, None], Robust())({}, np.log([0.1, 5]))
    density = 0.9 * stats.norm.pdf(y, 0, 2) + 0.075 * stats.norm.pdf(y, 0, 10)
    assert_allclose(terms, np.log(density + 0.025 * stats.cauchy.pdf(y, 0, 30)))


def test_the_outliers_width_is_estimated_and_the_intervals_cover():
    """If the true coverage is 93% or more, this fails for under one seed in 1,000."""
    model, outliers = unit_model(), kl.AdditiveOutliers(0.05, kl.Normal(0, 25))
    series = model.simulate(500, np.random.default_rng(0), outliers, paths=200).observations
    fits = [kl.fit("local-level", y) for y in series]
    for name in ("obs_variance", "level_variance"):
        covered = [abs(f.parameters[name] - 1) < 1.96 * f.standard_errors[name] for f in fits]
        assert np.mean(covered) >= 0.865
    # An ordinary innovation has the variance 2.62, and an outlying one 24 more.
    assert np.median([fit.outlier_width for fit in fits]) == pytest.approx(3.2, rel=0.2)


def local_level(noise, level):
    return unit_model(obs_cov=noise, state_cov=level, initial_mean=1100, initial_cov=1e10)


@pytest.mark.parametrize("robust", [False, True])
def test_a_function_with_named_parameters_and_regressors_equals_the_named_family(robust):
    flow = kl.load_dataset("nile")["flow"]
    x = pd.Series(np.random.default_rng(0).normal(size=100), flow.index, name="rain")
    y, start = flow + 80 * x, {"level": 10, "noise": 1e6}
    own = kl.fit(local_level, y, robust, start=start, bounds={"noise": (1, None)}, exog=x)
    named = kl.fit("local-level", y, robust=False, exog=x)
    assert list(own.standard_errors) == ["level", "noise", "rain"]
    for ours, theirs in {
        "noise": "obs_variance",
        "level": "level_variance",
        "rain": "rain",
    }.items():
        difference = (own.parameters | own.coefficients)[ours] - (
            named.parameters | named.coefficients
        )[theirs]
        assert abs(difference) < (0.5 if robust else 0.01) * named.standard_errors[theirs]
    if not robust:
        assert own.standard_errors["rain"] == pytest.approx(named.standard_errors["rain"], rel=0.01)
        assert_allclose(
            own.forecast(exog=[1, 2]).obs_mean, named.forecast(exog=[1, 2]).obs_mean, 1e-3
        )


def test_a_functions_variance_reaches_zero_without_a_bound():
    y = 1100 + np.random.default_rng(0).normal(size=100) / 10 + (-1) ** np.arange(100)
    fit = kl.fit(local_level, y, robust=False, start={"noise": 5, "level": 5})
    assert fit.parameters == {"noise": pytest.approx(y.var(ddof=1), rel=1e-3), "level": 0}


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        (local_level, {"start": {"noise": 1}}, "must take the names in start as keywords"),
        (local_level, {"start": {}}, "start must map parameter names"),
        (local_level, {"start": {"noise": 1, "level": "a"}}, r"start\['level'\]"),
        (local_level, {"bounds": {"slope": (0, 1)}}, "bounds names 'slope'"),
        (local_level, {"bounds": {"noise": (2, 3)}}, "around each of start"),
        (local_level, {"exog": pd.Series(range(9), name="noise")}, "name of a parameter"),
        (
            lambda noise, level: unit_model(observation=[[1], [1]]),
            {"exog": range(9)},
            "single series",
        ),
    ],
)
def test_bad_input_for_a_function(family, options, message):
    with pytest.raises(kl.InputError, match=message):
        kl.fit(family, np.arange(9) % 4, **{"start": {"noise": 1, "level": 1}} | options)


def test_one_far_outlier_is_as_good_as_missing():
    """Four ratios in five are within these limits, so under one seed in 1,000 fails."""
    rng, ratios = np.random.default_rng(0), []
    for _ in range(40):
        y = rng.normal(size=100) + rng.normal(0, 0.3, 100).cumsum()
        y[40] = np.nan
        clean = kl.fit("local-level", y, robust=False)
        y[40] = 300
        fit = kl.fit("local-level", y)
        assert fit.converged
        ratios.append(fit.parameters["obs_variance"] / clean.parameters["obs_variance"])
    assert np.median(ratios) == pytest.approx(1, abs=0.05)
