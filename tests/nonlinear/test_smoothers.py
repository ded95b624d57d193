"""The finite-state smoother against enumeration, and the grid's against the joint normal."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import kalmanlib as kl
from kalmanlib._nonlinear.filters import finite_state
from tests.models import joint_gaussian, random_case, unit_model


def enumerated(initial, transition, log_densities):
    """The log probability of each state at each time, summed over every path."""
    T, d = log_densities.shape
    paths = np.array(list(itertools.product(range(d), repeat=T + 1)))
    with np.errstate(divide="ignore"):
        logs = np.log(initial[paths[:, 0]]) + np.log(transition[paths[:, :-1], paths[:, 1:]]).sum(1)
    logs += log_densities[range(T), paths[:, 1:]].sum(axis=1)
    sums = [[special.logsumexp(logs[paths[:, t + 1] == j]) for j in range(d)] for t in range(T)]
    return np.array(sums) - special.logsumexp(logs)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("density", [kl.Gaussian(), kl.RobustGaussian(2.8)])
def test_the_smoother_sums_over_all_paths(seed, density, monkeypatch):
    monkeypatch.setattr(finite_state, "_NUMBERS_AT_ONCE", 3 * (seed + 1))
    rng = np.random.default_rng(seed)
    transition = rng.random((3, 3)) * (rng.random((3, 3)) < 0.6) + 0.2 * np.eye(3)
    transition /= transition.sum(axis=1, keepdims=True)
    initial, means, states = np.array([0.3, 0.7, 0]), rng.normal(size=3), rng.normal(size=(3, 2))
    model = kl.FiniteStateModel(
        transition=transition, obs_mean=means, obs_cov=[1, 2, 3], initial=initial, states=states
    )
    y = 3 * rng.standard_cauchy(6).clip(-5, 5)
    y[seed] = np.nan
    result = kl.FiniteStateFilter(density).smooth(model, y)
    centers = np.vstack([initial, result.filtered.probabilities[:-1]]) @ transition @ means
    logs = density.logpdf(np.nan_to_num(y)[:, None], means, [1, 2, 3], centers[:, None])
    logs[seed] = 0
    expected = enumerated(initial, transition, logs)
    assert_allclose(result.log_probabilities, expected, atol=1e-10)
    assert_allclose(result.probabilities, np.exp(expected), atol=1e-13)
    assert_allclose(result.mean, np.exp(expected) @ states)
    covs = [np.cov(states.T, aweights=row, ddof=0) for row in np.exp(expected)]
    assert_allclose(result.cov, covs, atol=1e-12)


def test_the_multifractal_smoother_sums_over_all_paths():
    model, y = kl.MSM(2, gamma1=0.2, sigma=2), np.array([0.1, -5, 0.3, 60, 1])
    logs = stats.norm.logpdf(y[:, None], 0, 2 * np.sqrt(model.states.prod(axis=1)))
    result = kl.FiniteStateFilter().smooth(model, y)
    assert result.probabilities.min() == 0
    expected = enumerated(model.initial, model.transition, logs)
    assert_allclose(result.log_probabilities, expected, atol=1e-10)


def test_a_state_that_was_all_but_ruled_out_can_win():
    """Its filtered probability, 1e-320, is too small to have a finite reciprocal."""
    model = kl.FiniteStateModel(transition=np.eye(2), obs_mean=[0, 38], initial=[1, 1e-320])
    result = kl.FiniteStateFilter().smooth(model, [19, 60])
    assert_allclose(result.probabilities[:, 1], 1)


@pytest.mark.parametrize(
    ("model", "y"),
    [
        random_case(0, n=1, m=2, gaps=0.3),
        random_case(1, n=1, m=1, varying=True),
        (unit_model(), np.c_[[1, 3, np.nan, 2, -1]]),
        (unit_model(obs_cov=0.01), np.c_[[1, 3, 2]]),
        (unit_model(), np.c_[[0.5]]),
        (unit_model(transition=0.5, initial_mean=100, initial_cov=30), np.c_[[85, 42]]),
    ],
)
def test_the_grid_smoother_is_kalmans_on_a_linear_model(model, y):
    mean, cov, loglik = joint_gaussian(model, y)
    result = kl.GridFilter().smooth(model, y)
    assert_allclose(result.mean, mean, atol=1e-6)
    assert_allclose(result.cov, cov, rtol=1e-5)
    assert result.loglik == pytest.approx(loglik, abs=1e-6)


def test_the_forward_pass_and_the_index_are_kept():
    y = pd.Series([0.3, -2, 1], pd.period_range("2020-01", periods=3, freq="M"))
    method, model = kl.FiniteStateFilter(), kl.MSM(2)
    result, filtered = method.smooth(model, y), method.filter(model, y)
    assert_array_equal(result.filtered.probabilities, filtered.probabilities)
    assert_array_equal(result.forecast(2).obs_cov, filtered.forecast(2).obs_cov)
    assert result.to_frame().index.equals(y.index)
    assert (result.loglik, filtered.filtered) == (filtered.loglik, None)
