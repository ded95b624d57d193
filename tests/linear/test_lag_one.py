"""The smoothed covariances of successive states."""

import pickle

import numpy as np
import pytest
from scipy import linalg

import kalmanlib as kl


@pytest.fixture(autouse=True)
def interpreted(monkeypatch):
    monkeypatch.setenv("KALMANLIB_COMPILE", "never")


def conditional_lag_one(model, y):
    """From the joint normal distribution, with generalised least squares for diffuse states."""
    n, T, seen = model.state_dim, len(y), ~np.isnan(np.ravel(y))
    effects = [np.eye(n, n * (T + 1))]
    for t in range(T):
        effects.append(model.transition @ effects[-1] + np.eye(n, n * (T + 1), k=n * (t + 1)))
    effect = np.vstack(effects)
    cov = effect @ linalg.block_diag(model.initial_cov, *[model.state_cov] * T) @ effect.T
    H = np.kron(np.eye(T, T + 1, k=1), model.observation)[seen]
    precision = np.linalg.inv(H @ cov @ H.T + np.kron(np.eye(T), model.obs_cov)[seen][:, seen])
    start = effect[:, list(model.diffuse)]
    left = start - cov @ H.T @ precision @ H @ start
    cov = cov - cov @ H.T @ precision @ H @ cov
    cov = cov + left @ np.linalg.inv(start.T @ H.T @ precision @ H @ start) @ left.T
    return np.einsum("titj->tij", cov.reshape(T + 1, n, T + 1, n)[1:, :, :-1])


GENERIC = kl.LinearModel(
    transition=[[0.9, 0.5], [-0.3, 0.7]],
    observation=[[1, 0.4]],
    state_cov=[[1, 0.3], [0.3, 0.5]],
    obs_cov=0.8,
    initial_mean=[1, -1],
    initial_cov=[[2, 0.5], [0.5, 1]],
)
MODELS = {
    "generic": GENERIC,
    "singular": GENERIC.replace(state_cov=[[1, 2], [2, 4]], initial_cov=0),
    "ARMA": GENERIC.replace(
        transition=[[0.6, 1], [0, 0]],
        observation=[[1, 0]],
        state_cov=[[1, 0.4], [0.4, 0.16]],
        obs_cov=0,
    ),
    "diffuse": GENERIC.replace(initial_cov="diffuse"),
    "partly diffuse": GENERIC.replace(diffuse=[1]),
}


def series(length=40):
    y = 0.3 * np.random.default_rng(0).uniform(-1, 1, length)
    y[[1, length // 2]] = np.nan
    return y


@pytest.mark.parametrize("name", MODELS)
def test_it_is_the_conditional_covariance(name):
    result = kl.Kalman().smooth(MODELS[name], series())
    np.testing.assert_allclose(
        result.lag_one_cov, conditional_lag_one(MODELS[name], series()), atol=1e-9
    )


@pytest.mark.parametrize("name", ["generic", "singular", "diffuse", "partly diffuse"])
def test_switching_with_rare_events_is_classical(name):
    result = kl.Switching(1e-9, 1e-9, burst=1e-9).smooth(MODELS[name], series(10))
    np.testing.assert_allclose(
        result.lag_one_cov, conditional_lag_one(MODELS[name], series(10)), atol=1e-5
    )


def test_switching_merges_its_branches():
    """A state that holds the previous level has that covariance among its ordinary ones."""
    level = kl.LinearModel(
        transition=[[1, 0], [1, 0]],
        observation=[[1, 0]],
        state_cov=np.diag([0.1, 0]),
        obs_cov=1,
        initial_mean=0,
        initial_cov=np.diag([1, 0]),
    )
    y = [0.2, -0.4, 0.1, 0.3, 2.4, 4.9, 5.2, 4.6, 5.1]  # the jump has one of two times
    result = kl.Switching(0, 0.05, jump_states=[0]).smooth(level, y)
    assert np.sort(result.jump_probability)[-2] > 0.1
    np.testing.assert_allclose(result.lag_one_cov[:, 0, 0], result.cov[:, 0, 1], atol=0.02)


@pytest.mark.parametrize("kind", [kl.Extended, kl.Unscented])
@pytest.mark.parametrize("rule", [kl.ACM2(), kl.Switching()])
def test_linearised_filters_agree_on_a_linear_model(kind, rule):
    shared = ("state_cov", "obs_cov", "initial_mean", "initial_cov")
    model = kl.NonlinearGaussianModel(
        transition=lambda x, t: GENERIC.transition @ x,
        observation=lambda x, t: GENERIC.observation @ x,
        **{name: getattr(GENERIC, name) for name in shared},
    )
    y = series(8) + 20 * np.eye(8)[5]
    expected = rule.smooth(GENERIC, y).lag_one_cov
    np.testing.assert_allclose(kind(rule).smooth(model, y).lag_one_cov, expected, atol=1e-6)


def test_an_undetermined_state_has_nan():
    model = GENERIC.replace(transition=np.eye(2), observation=[[1, 0]], initial_cov="diffuse")
    lagged = kl.Kalman().smooth(model, series(6)).lag_one_cov
    alone = kl.LinearModel(
        transition=1, observation=1, state_cov=1, obs_cov=0.8, initial_cov="diffuse"
    )
    np.testing.assert_allclose(lagged[:, :1, :1], conditional_lag_one(alone, series(6)))
    assert np.isnan(lagged[:, 1]).all() and np.isnan(lagged[:, :, 1]).all()


def test_it_is_computed_after_unpickling_and_after_extending():
    result = kl.Kalman().smooth(GENERIC, series()[:30])
    stored = pickle.loads(pickle.dumps(result))
    np.testing.assert_array_equal(stored.lag_one_cov, result.lag_one_cov)
    expected = conditional_lag_one(GENERIC, series())
    np.testing.assert_allclose(result.extend(series()[30:]).lag_one_cov, expected, atol=1e-9)
