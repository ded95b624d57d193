"""The smoother against 120-digit arithmetic, where the prediction covariance is nearly singular."""

import numpy as np
import pytest

import kalmanlib as kl
from tests.linear.high_precision import precise_smoother

pytestmark = pytest.mark.filterwarnings("ignore:.*fewer than four correct digits")


def arma(ar, ma, noise=0):
    n = max(len(ar), len(ma) + 1)
    transition, loadings = np.eye(n, k=1), np.zeros(n)
    transition[: len(ar), 0], loadings[: len(ma) + 1] = ar, [1, *ma]
    return transition, np.eye(1, n), np.outer(loadings, loadings), noise


# The transition, the observation matrix and the two noises.
MODELS = {
    "ARMA": arma([0.5, 0.2], [0.7, 0.3]),
    "ARMA with little noise": arma([0.5, 0.2], [0.7, 0.3], 1e-4),
    "not invertible": arma([0.5], [2, 0.3]),
    "ARIMA": arma([1.5, -0.5], [0.4, -0.2, 0.1]),
    "airline": arma([1, 0, 0, 1, -1], [-0.4, 0, 0, -0.6, 0.24]),
    "smooth trend": ([[1, 1], [0, 1]], [[1, 0]], np.diag([0, 1]), 1),
    "dying states": (
        [[1, 0.5, 0], [0, 0.5, 0.3], [0, 0.1, 0.2]],
        [[1, 0, 1]],
        np.diag([1, 0, 0]),
        1,
    ),
}


def built(name, prior, unit=1):
    transition, observation, state_cov, obs_cov = MODELS[name]
    return kl.LinearModel(
        transition=transition,
        observation=observation,
        state_cov=unit**2 * state_cov,
        obs_cov=unit**2 * obs_cov,
        initial_mean=0,
        initial_cov=unit**2 * prior,
    )


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(("prior", "unit"), [(1, 1), (1e4, 1e-7), (1e6, 1), (1e8, 1e5)])
@pytest.mark.parametrize("gaps", [[], [1, 30, 31]])
def test_it_loses_only_the_digits_that_the_prior_costs_the_filter(name, prior, unit, gaps):
    """The filter's error is about 1e-16 times the prior, on the scale of the state noise."""
    model, y = built(name, prior, unit), built(name, 1, unit).simulate(70, 0).observations
    y[gaps] = np.nan
    mean, cov = precise_smoother(model, y)
    result = kl.Kalman().smooth(model, y)
    scale = np.sqrt(np.maximum(np.einsum("tii->ti", cov), unit**2))
    tolerance = 1e-9 + 1e-13 * prior
    assert (abs(result.cov - cov) <= tolerance * scale[:, :, None] * scale[:, None]).all()
    assert (abs(result.mean - mean) <= (1e-8 + tolerance) * scale).all()


def test_the_first_variance_of_an_arma_model_under_a_wide_prior():
    result = kl.Kalman().smooth(built("ARMA", 1e6), np.zeros(70))
    assert result.cov[0, 1, 1] == pytest.approx(0.669900, abs=5e-7)
