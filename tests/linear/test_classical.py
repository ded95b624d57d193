"""The Kalman filter, smoother and forecast against independent computations."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import kalmanlib as kl
from tests.models import SPANGL_1, SPANGL_3, joint_gaussian, over_time, random_case, unit_model

CLOSE = {"rtol": 1e-9, "atol": 1e-9}
cases = st.builds(
    random_case,
    st.integers(0, 10**6),
    n=st.integers(1, 5),
    m=st.integers(1, 4),
    varying=st.booleans(),
    gaps=st.sampled_from([0, 0.3]),
    singular=st.booleans(),
)


def statsmodels(model, y):
    T, n = len(y), model.state_dim
    names = ("transition", "state_cov", "state_offset", "observation", "obs_cov", "obs_offset")
    F, Q, c, H, R, d = (over_time(model, name, T) for name in names)
    peer = KalmanSmoother(model.obs_dim, n, tolerance=0)
    peer.bind(y.copy())
    peer["selection"] = np.eye(n)
    # Its row t leads out of time t, and its prior describes time 1.
    for name, value in {"transition": F, "state_cov": Q, "state_intercept": c}.items():
        peer[name] = np.moveaxis(np.roll(value, -1, axis=0), 0, -1).copy()
    for name, value in {"design": H, "obs_cov": R, "obs_intercept": d}.items():
        peer[name] = np.moveaxis(value, 0, -1).copy()
    peer.initialize_known(
        F[0] @ model.initial_mean + c[0], F[0] @ model.initial_cov @ F[0].T + Q[0]
    )
    return peer.smooth()


def assert_matches_statsmodels(model, y):
    ours, theirs = kl.Kalman().smooth(model, y), statsmodels(model, y)
    assert_allclose(ours.filtered.mean, theirs.filtered_state.T, **CLOSE)
    assert_allclose(ours.filtered.cov, theirs.filtered_state_cov.T, **CLOSE)
    assert_allclose(ours.filtered.predicted_mean, theirs.predicted_state.T[:-1], **CLOSE)
    assert_allclose(ours.filtered.predicted_cov, theirs.predicted_state_cov.T[:-1], **CLOSE)
    assert_allclose(ours.mean, theirs.smoothed_state.T, **CLOSE)
    assert_allclose(ours.cov, theirs.smoothed_state_cov.T, **CLOSE)
    assert_allclose(ours.loglik, theirs.llf_obs.sum(), **CLOSE)


@given(cases)
def test_statsmodels_agrees(case):
    assert_matches_statsmodels(*case)


@pytest.mark.parametrize(("n", "m", "gaps"), [(3, 2, 0.01), (23, 7, 0), (23, 7, 0.002), (2, 19, 0)])
def test_statsmodels_agrees_on_large_and_settled_models(n, m, gaps):
    assert_matches_statsmodels(*random_case(1, n, m, T=400, gaps=gaps))


@given(cases)
def test_the_joint_gaussian_agrees(case):
    model, y = case
    ours = kl.Kalman().smooth(model, y)
    for value, expected in zip(
        (ours.mean, ours.cov, ours.loglik), joint_gaussian(*case), strict=True
    ):
        assert_allclose(value, expected, **CLOSE)
    mean, cov, _ = joint_gaussian(model, y, upto=7)
    assert_allclose(ours.filtered.mean[6], mean[6], **CLOSE)
    assert_allclose(ours.filtered.cov[6], cov[6], **CLOSE)

    ahead = kl.Kalman().filter(model, y[:7]).forecast(5)
    H, R, d = (over_time(model, name, 12)[7:] for name in ("observation", "obs_cov", "obs_offset"))
    assert_allclose(ahead.mean, mean[7:], **CLOSE)
    assert_allclose(ahead.obs_mean, np.einsum("tij,tj->ti", H, mean[7:]) + d, **CLOSE)
    assert_allclose(ahead.obs_cov, H @ cov[7:] @ H.transpose(0, 2, 1) + R, **CLOSE)


@pytest.mark.parametrize("seed", range(5))
def test_singular_correlated_observation_noise(seed):
    model, _ = random_case(seed, n=4, m=3)
    root = np.random.default_rng(seed).normal(size=(3, 1))
    model = model.replace(obs_cov=root @ root.T)
    y = model.simulate(12, seed).observations
    y[3, 0] = np.nan
    ours, (mean, cov, loglik) = kl.Kalman().smooth(model, y), joint_gaussian(model, y)
    assert_allclose(ours.mean, mean, **CLOSE)
    assert_allclose(ours.cov, cov, **CLOSE)
    assert_allclose(ours.loglik, loglik, **CLOSE)


def test_forecast_interval():
    lower, upper = kl.Kalman().filter(unit_model(), [2]).forecast(1).interval(0.95)
    assert_allclose(
        [lower, upper], [[[1 - 1.959964 * 2.5**0.5]], [[1 + 1.959964 * 2.5**0.5]]], 1e-6
    )


@pytest.mark.parametrize("model", [SPANGL_1, SPANGL_3])
def test_steady_state_solves_the_riccati_equation(model):
    H, R = model.observation, model.obs_cov
    P = linalg.solve_discrete_are(model.transition.T, H.T, model.state_cov, R)
    gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
    for value, expected in zip(model.steady_state(), (P, P - gain @ H @ P, gain), strict=True):
        assert_allclose(value, expected, **CLOSE)


def test_no_steady_state():
    with pytest.raises(kl.InputError, match="not settled"):
        unit_model(transition=np.eye(3), observation=[[1, 0, 0]]).steady_state()
    with pytest.raises(kl.InputError, match="vary with time"):
        unit_model(transition=np.ones((3, 1, 1))).steady_state()


@pytest.mark.parametrize("theta", [0.2, 0.5, -0.8])
def test_smoothing_an_arma_model_whose_covariance_fades_to_singular(theta):
    model = unit_model(
        transition=[[0.6, 1], [0, 0]],
        observation=[[1, 0]],
        state_cov=np.outer([1, theta], [1, theta]),
        obs_cov=0,
        initial_cov=2,
    )
    y = model.simulate(80, 0).observations
    ours, (mean, cov, _) = kl.Kalman().smooth(model, y), joint_gaussian(model, y)
    assert_allclose(ours.cov, cov, **CLOSE)
    assert_allclose(ours.mean, mean, **CLOSE)


@pytest.mark.parametrize("T", [100, 600, 5000])
def test_smoothing_a_noise_free_state_whose_variance_underflows(T):
    # x[t] = x[1] / 2^(t-1), so the precision of x[1] is 4 + 4/3.
    result = kl.Kalman().smooth(unit_model(transition=0.5, state_cov=0, initial_cov=1), np.ones(T))
    assert result.cov[0, 0, 0] == pytest.approx(3 / 16)


@pytest.mark.parametrize("seed", range(20))
def test_smoothing_without_state_noise(seed):
    model, y = random_case(seed, n=3, m=1 + seed % 3, T=50, gaps=0.1)
    model = model.replace(state_cov=0)
    ours, (mean, cov, _) = kl.Kalman().smooth(model, y), joint_gaussian(model, y)
    assert_allclose(ours.cov, cov, **CLOSE)
    assert_allclose(ours.mean, mean, **CLOSE)


def test_steady_state_of_a_slowly_learnt_season():
    season = np.vstack([-np.ones(11), np.eye(10, 11)])
    F, H = linalg.block_diag(1, season), np.eye(1, 12) + np.eye(1, 12, 1)
    Q = np.diag([0.1, 1e-4, *[0] * 10])
    model = unit_model(transition=F, observation=H, state_cov=Q, initial_cov=10)
    assert_allclose(
        model.steady_state().predicted_cov, linalg.solve_discrete_are(F.T, H.T, Q, 1), **CLOSE
    )


def test_rounding_is_no_contradiction():
    model = unit_model(
        transition=-1,
        observation=[[-3], [-2], [2]],
        state_cov=0,
        initial_cov=4,
        obs_cov=np.outer([3, -1, -3], [3, -1, -3]),
    )
    assert_allclose(kl.Kalman().filter(model, [[-6, 2, 6], [0, 0, 0]]).mean, 0, atol=1e-12)
