"""The search must reach the highest maximum, and the likelihood must be the right one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.structural import UnobservedComponents

import kalmanlib as kl
from benchmarks.structural_series import case


# One series of each kind, and two on which the most promising start leads to a lower maximum.
@pytest.mark.parametrize("seed", [*range(8), 44, 45])
def test_never_below_statsmodels(seed):
    example = case(seed)
    peer, ours = example.statsmodels(), kl.fit(**example.ours, robust=False)
    estimates = np.array([*ours.parameters.values(), *ours.coefficients.values()])
    assert ours.converged
    assert peer.loglike(estimates) > peer.fit(disp=False, cov_type="none").llf - 0.01


def test_a_growing_season_is_taken_for_a_wandering_slope():
    t = np.arange(120)
    y = np.round((100 + 2 * t) * (1 + 0.25 * np.sin(2 * np.pi * t / 12)))
    ours = kl.fit("local-linear-trend", y, False, period=12)
    peer = UnobservedComponents(y, "lltrend", seasonal=12)
    assert ours.parameters["level_variance"] == 0
    assert ours.loglik > peer.fit(disp=False, cov_type="none").llf - 0.01


@pytest.mark.parametrize("family", ["local-level", "local-linear-trend"])
@pytest.mark.parametrize(
    ("period", "gaps"),
    [
        *[(2, []), (7, []), (4, [1, 5]), (4, [2, 40]), (7, [30, 31, 37, 38, 44, 78, 79])],
        *[(4, [*range(20, 45)]), (4, [*range(2, 80, 4)]), (2, [*range(11, 70, 2)])],
        *[(5, np.random.default_rng(k).integers(1, 80, 15)) for k in range(4)],
    ],
)
def test_loglik_is_that_of_an_exact_diffuse_start(family, period, gaps):
    """It comes from differences, or from the filter where gaps chain many of those together."""
    rng = np.random.default_rng(period)
    y = rng.normal(size=80).cumsum() + rng.normal(size=80) + np.resize(rng.normal(size=period), 80)
    y[gaps] = np.nan
    ours = kl.fit(family, y, False, period=period)
    level = "llevel" if family == "local-level" else "lltrend"
    peer = UnobservedComponents(y, level, seasonal=period, use_exact_diffuse=True)
    theirs = peer.filter(np.array(list(ours.parameters.values())), cov_type="none")
    known = theirs.filter_results.forecasts_error_diffuse_cov[0, 0] < 1e-9
    assert ours.loglik == pytest.approx(theirs.llf_obs[known].sum(), abs=1e-4)
    assert_allclose(np.isnan(ours.residuals), ~known | np.isnan(y))


def test_a_robust_local_level_takes_few_evaluations(monkeypatch):
    """A first run interprets each of them."""
    from kalmanlib._estimation.surface import Surface

    calls, terms = [], Surface.terms
    monkeypatch.setattr(Surface, "terms", lambda *given: calls.append(1) or terms(*given))
    kl.fit("local-level", kl.load_dataset("nile"))
    assert 10 < len(calls) < 60
