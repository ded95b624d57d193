"""Smoothed disturbances against statsmodels and against the joint Gaussian distribution."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import kalmanlib as kl
from kalmanlib._estimation.fitted import given_model


def disturbances(model, y):
    return given_model(model, y, log=False).disturbances()


def brute_force(model, y):
    """The means and covariances of (w, v) given y, with a flat prior for the diffuse states."""
    (length, m), n = y.shape, model.state_dim

    def at(name, t):
        stack = getattr(model._system, name)
        return stack[min(t, len(stack) - 1)]

    # The sources are x[0], every w and every v.
    covs = [at(name, t) for name in ("state_cov", "obs_cov") for t in range(length)]
    cov = block_diag(model.initial_cov, *covs)
    state, mean, design, centre = np.eye(n, len(cov)), model.initial_mean, [], []
    for t in range(length):
        state = at("transition", t) @ state + np.eye(n, len(cov), n * (t + 1))
        mean = at("transition", t) @ mean + at("state_offset", t)
        design.append(at("observation", t) @ state + np.eye(m, len(cov), n * (length + 1) + m * t))
        centre.append(at("observation", t) @ mean + at("obs_offset", t))
    seen = ~np.isnan(y).ravel()
    design, errors = np.vstack(design)[seen], (y - centre).ravel()[seen]
    left, values, _ = np.linalg.svd(design[:, list(model.diffuse)])
    contrasts = left[:, np.count_nonzero(values > 1e-9) :].T
    design, errors = contrasts @ design, contrasts @ errors
    gain = cov @ design.T @ np.linalg.inv(design @ cov @ design.T)
    return (gain @ errors)[n:], (cov - gain @ design @ cov)[n:, n:]


def random_model(rng, length, diffuse):
    roots = rng.normal(size=(length, 2, 2))
    return kl.LinearModel(
        transition=np.eye(3) + 0.2 * rng.normal(size=(length, 3, 3)),
        observation=rng.normal(size=(length, 2, 3)),
        state_cov=[[1, 0.5, 0], [0.5, 2, 0], [0, 0, 0]],
        obs_cov=roots @ roots.transpose(0, 2, 1) + 0.1 * np.eye(2),
        state_offset=rng.normal(size=3),
        obs_offset=rng.normal(size=(length, 2)),
        initial_mean=rng.normal(size=3),
        initial_cov=1,
        diffuse=diffuse,
    )


def smooth_trend_without_noise():
    return kl.LinearModel(
        transition=[[1, 1], [0, 1]],
        observation=[[1, 0]],
        state_cov=np.diag([0, 1]),
        obs_cov=0,
        initial_cov="diffuse",
    )


def wave_with_a_hidden_state():
    cos, sin = np.cos(np.pi), np.sin(np.pi)
    return kl.LinearModel(
        transition=[[cos, sin], [-sin, cos]],
        observation=[[1, 0]],
        state_cov=0.5,
        obs_cov=1,
        initial_cov="diffuse",
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda rng: random_model(rng, 12, []),
        lambda rng: random_model(rng, 12, [1]),
        lambda rng: random_model(rng, 12, [0, 1, 2]),
        lambda rng: smooth_trend_without_noise(),
        lambda rng: wave_with_a_hidden_state(),
    ],
)
def test_they_are_the_conditional_moments(make):
    rng = np.random.default_rng(0)
    model = make(rng)
    y = rng.normal(size=(12, model.obs_dim))
    y[[0, 5], 0] = y[7] = np.nan
    found, (mean, cov) = disturbances(model, y), brute_force(model, y)
    assert_allclose(np.r_[found.state_mean.ravel(), found.obs_mean.ravel()], mean, atol=1e-7)
    blocks = [*found.state_cov, *found.obs_cov]
    in_blocks = block_diag(*map(np.ones_like, blocks))
    assert_allclose(block_diag(*blocks), cov * in_blocks, atol=1e-7)


@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
def test_they_equal_statsmodels_under_an_exact_diffuse_start(unit):
    y = np.random.default_rng(1).normal(size=40).cumsum()
    y[[2, 20, 21]] = np.nan
    theirs = sm.tsa.UnobservedComponents(y, "lltrend", seasonal=4, use_exact_diffuse=True)
    variances = np.array([1.0, 0.5, 0.01, 0.2])
    smoothed = theirs.smooth(variances)
    model = kl.LinearModel(
        transition=theirs["transition"],
        observation=theirs["design"],
        state_cov=np.diag([*variances[1:], 0, 0]) * unit**2,
        obs_cov=variances[0] * unit**2,
        initial_cov="diffuse",
    )
    found, seen = disturbances(model, y * unit), ~np.isnan(y)
    noise = smoothed.smoothed_measurement_disturbance[0, seen]
    noise_variance = smoothed.smoothed_measurement_disturbance_cov[0, 0, seen]
    assert_allclose(found.obs_mean[seen, 0] / unit, noise, atol=1e-8)
    assert_allclose(found.obs_auxiliary[seen, 0], noise / np.sqrt(1 - noise_variance), atol=1e-7)
    assert np.isnan(found.obs_auxiliary[~seen]).all()
    # Their state disturbance leads out of its row, and ours into it.
    shocks = smoothed.smoothed_state_disturbance.T[:-1]
    shock_covs = smoothed.smoothed_state_disturbance_cov.T[:-1]
    assert_allclose(found.state_mean[1:, :3] / unit, shocks, atol=1e-8)
    assert_allclose(found.state_cov[1:, :3, :3] / unit**2, shock_covs, atol=1e-8)
    level = shocks[:, 0] / np.sqrt(variances[1] - shock_covs[:, 0, 0])
    assert_allclose(found.state_auxiliary[1:, 0], level, atol=1e-7)
    assert np.isnan(found.state_auxiliary[0]).all()


def test_the_auxiliary_residuals_of_the_nile_point_to_1913_and_1899():
    # Durbin and Koopman (2012), section 2.12.
    fit = kl.fit("local-level", kl.load_dataset("nile"), robust=False)
    largest = fit.disturbances().to_frame().abs().idxmax()
    assert (largest["obs_auxiliary_1"], largest["state_auxiliary_1"]) == (1913, 1899)
