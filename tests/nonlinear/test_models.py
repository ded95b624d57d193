"""Simulated paths have the moments that their equations imply."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalmanlib as kl

CHAIN = kl.FiniteStateModel(transition=[[0.9, 0.1], [0.3, 0.7]], obs_mean=[0, 5], obs_cov=[1, 4])
OWN = kl.NonlinearModel(
    initial=lambda count, rng: rng.normal(size=count),
    transition=lambda x, t, rng: rng.normal(x / 2),
    obs_mean=lambda x, t: np.c_[x, -x],
    obs_dim=2,
)


def test_stochastic_volatility():
    x, y, _ = kl.StochasticVolatility(a=0.2, b=0.8, sigma=0.3).simulate(100_000, rng=0)
    assert_allclose(np.polyfit(x[:-1, 0], x[1:, 0], 1), [0.8, 0.2], atol=0.01)
    assert_allclose([x.std(), (y / np.exp(x / 2)).std()], [0.5, 1], atol=0.01)


def test_bivariate_multifractal():
    x, y, _ = kl.BivariateMSM(3, gamma1=0.1, sigma2=2).simulate(100_000, rng=0)
    assert_allclose((x[1:] != x[:-1]).mean(axis=0), (1 - 0.9 ** np.array([1, 2, 4])) / 2, rtol=0.05)
    noise = (y - np.outer((x - 1).sum(axis=1), [0, 1])) / np.sqrt(x.prod(axis=1, keepdims=True))
    assert_allclose(noise.T @ noise / len(y), [[1, 1], [1, 4]], rtol=0.03)


def test_markov_chain():
    x, y, _ = CHAIN.simulate(20_000, rng=0)
    assert_allclose([x[1:][x[:-1] == i].mean() for i in (0, 1)], [0.1, 0.7], atol=0.025)
    assert_allclose([y[x == 1].mean(), y[x == 1].std()], [5, 2], atol=0.1)


@pytest.mark.parametrize("model", [kl.StochasticVolatility(), kl.MSM(4), CHAIN, OWN])
def test_contamination_leaves_the_clean_path_alone(model):
    clean, dirty = model.simulate(500, 1), model.simulate(500, 1, kl.ScaledOutliers(0.2, 4))
    assert_array_equal(clean.states, dirty.states)
    assert_allclose(dirty.observations, clean.observations * (1 + 3 * dirty.outliers[:, None]))
    assert 60 < dirty.outliers.sum() < 140


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kl.StochasticVolatility(b=1), "b must be below 1"),
        (lambda: kl.StochasticVolatility(a=100), "overflow"),
        (lambda: kl.MSM(40), "components"),
        (lambda: kl.MSM(2, m0=2), "m0"),
        (lambda: kl.MSM(18).transition, "full matrix"),
        (lambda: kl.BivariateMSM(2, rho=1), "rho"),
        (lambda: kl.MSM(2).simulate(5, 0, kl.InnovationOutliers(0.1, kl.Normal())), "state noise"),
        (lambda: kl.FiniteStateModel(transition=[[1, 0], [0.5, 0.6]]), "row 1 of transition"),
        (lambda: kl.FiniteStateModel(transition=np.eye(2)), "give initial"),
        (lambda: kl.FiniteStateModel(transition=[[1]], obs_mean=[1, 2]), "obs_mean"),
        (lambda: kl.NonlinearModel(initial=0, transition=abs), "initial must be a function"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(kl.InputError, match=message):
        call()
