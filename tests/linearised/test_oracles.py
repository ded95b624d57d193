"""The extended and unscented filters against the linear rules, filterpy and plain formulas."""

import math
import warnings

import numpy as np
import pytest
from filterpy import kalman as filterpy
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import kalmanlib as kl
from tests.models import SPANGL_3, random_case, unit_model
from tests.tracking import (
    ECHOES,
    JACOBIANS,
    MOTION,
    RADAR,
    as_functions,
    radar,
    radar_jacobian,
    scalar_model,
)


class Patient(kl.ACM2):
    """A user's rule with a memory, which also calls a calibrated one."""

    def memory_size(self, state_dim, obs_dim):
        return 1

    def correct(self, step):
        step.memory[0] += 1
        return kl.RLS().correct(step) if step.memory[0] % 2 else super().correct(step)


RULES = [
    kl.Kalman(),
    kl.ACM(),
    kl.ACM2(),
    kl.Huber(),
    kl.Reweighted(),
    kl.Mixture(),
    kl.WoLF(c=2),
    kl.Switching(),
    kl.RLS([2, 1, 0.5]),
    kl.RLS(efficiency=0.95),
    kl.RLSIO(inverse="moore-penrose"),
    kl.RIC(),
    kl.RIC(A=[np.eye(3), 2 * np.eye(3)], b=[3, 2, 1]),
    Patient(),
]


def variants(rule, linear):
    yield kl.Extended(rule), as_functions(linear, jacobians=True)
    yield kl.Extended(rule, iterations=3), as_functions(linear)
    yield kl.Unscented(rule), as_functions(linear)


def assert_same(ours, theirs, *names):
    for name in names:
        assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-8, 1e-8, err_msg=name)


@pytest.mark.parametrize("rule", RULES, ids=lambda rule: type(rule).__name__)
def test_on_a_linear_model_both_are_the_rule_itself(rule):
    linear, y = random_case(1, T=9, varying=True, gaps=0.2, outliers=0.3)
    y = y[:7]
    y[3] = 40  # an outlier, whatever was drawn
    expected = rule.smooth(linear, y)
    assert expected.flagged.any() or isinstance(rule, kl.Kalman)
    for method, model in variants(rule, linear):
        result = method.smooth(model, y)
        assert_same(result, expected, "mean", "cov", "weight", "flagged", "loglik")
        names = ("mean", "cov", "predicted_mean", "predicted_cov", "innovation")
        assert_same(result.filtered, expected.filtered, *names)
        assert_same(result.forecast(2), expected.forecast(2), "mean", "cov", "obs_mean", "obs_cov")
    assert_allclose(method.loglik_terms(model, y), rule.loglik_terms(linear, y), atol=1e-8)
    assert method.loglik(model, y) == result.loglik


class Watching(kl.Switching):
    def correct(self, step):
        return super().correct(step)


@pytest.mark.parametrize("rule", [kl.Switching(lag=1), Watching(lag=1)], ids=["own", "subclass"])
def test_switching_keeps_its_probabilities(rule):
    """The second state is not observed, and its rounding errors must not make it seem so."""
    linear = unit_model(
        transition=np.diag([1, 0.7]), observation=[[1.3, 0]], state_cov=[[0.1, 0.03], [0.03, 0.1]]
    )
    y = np.array([0.1, 30, -1, np.nan, 20, 21, 19])
    expected, names = rule.smooth(linear, y), ("mean", "outlier_probability", "jump_probability")
    for method, model in variants(rule, linear):
        result = method.smooth(model, y)
        assert_same(result, expected, *names)
        assert_same(result.filtered, expected.filtered, *names)
    streams = method.online(model), rule.online(linear)
    for row in y[:3]:
        assert_same(*(stream.update(row) for stream in streams), *names)
    assert_same(*streams, "verdict")


@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 3), st.booleans())
def test_random_linear_models(seed, n, m, singular):
    linear, y = random_case(seed, n, m, T=5, gaps=0.2, singular=singular, outliers=0.1)
    expected = kl.Huber().filter(linear, y)
    for method, model in variants(kl.Huber(), linear):
        assert_same(method.filter(model, y), expected, "mean", "cov", "loglik")


def test_calibration_follows_a_linear_model_until_it_settles():
    linear, y = random_case(2, n=2, m=1, T=80, gaps=0.1, outliers=0.2)
    ours = kl.Unscented(kl.RLS()).filter(as_functions(linear), y)
    assert_same(ours, kl.RLS().filter(linear, y), "mean", "weight")


def test_a_target_out_of_reach_warns_at_the_start_and_is_refused_later():
    rule, y = kl.RLS(efficiency=0.9), SPANGL_3.simulate(12, 0, ECHOES).observations
    with pytest.warns(kl.KalmanlibWarning, match="out of reach"):
        expected = rule.filter(SPANGL_3, y)
    with pytest.warns(kl.KalmanlibWarning, match="out of reach at t = 1 ") as caught:
        assert_same(kl.Extended(rule).filter(as_functions(SPANGL_3), y), expected, "mean")
    assert len(caught) == 1
    sluggish = as_functions(unit_model(state_cov=1e-4))
    with warnings.catch_warnings(action="ignore"), pytest.raises(kl.CalibrationError, match="65"):
        kl.Extended(rule).filter(sluggish, np.zeros(70))


def test_exact_sensors_and_known_states():
    linear = unit_model(
        transition=[[0.9, 0.3], [0, 1]],
        observation=[[1, 0.7], [2, 1.4]],
        state_cov=np.diag([1, 0]),
        obs_cov=0,
        initial_mean=[0.3, 5.1],
    )
    y = linear.simulate(8, rng=0).observations
    for method, model in variants(kl.Kalman(), linear):
        assert_same(method.smooth(model, y), kl.Kalman().smooth(linear, y), "mean", "cov", "loglik")


def swing(x, t):
    return np.array([x[0] + 0.3 * x[1], x[1] - 0.3 * math.sin(x[0])])


def swing_jacobian(x, t):
    return np.array([[1, 0.3], [-0.3 * math.cos(x[0]), 1]])


def sight(x, t):
    return np.array([math.sin(x[0]), x[1] * math.cos(x[0])])


def sight_jacobian(x, t):
    return np.array([[math.cos(x[0]), 0], [-x[1] * math.sin(x[0]), math.cos(x[0])]])


PENDULUM = kl.NonlinearGaussianModel(
    transition=swing,
    observation=sight,
    state_cov=[[0.01, 0.004], [0.004, 0.02]],
    obs_cov=0.05,
    initial_mean=[1, 0],
    initial_cov=[[0.3, 0.1], [0.1, 0.2]],
)


def started(peer, model):
    peer.x, peer.P = model.initial_mean.copy(), model.initial_cov.copy()
    peer.Q, peer.R = model.state_cov, model.obs_cov
    return peer


def test_extended_equals_filterpy():
    y = PENDULUM.simulate(25, rng=0).observations
    peer, means, covs = started(filterpy.ExtendedKalmanFilter(2, 2), PENDULUM), [], []
    for row in y:
        peer.F, moved = swing_jacobian(peer.x, 0), swing(peer.x, 0)
        peer.predict()
        peer.x = moved
        peer.update(row, sight_jacobian, sight, args=0, hx_args=0)
        means.append(peer.x), covs.append(peer.P)
    exact = PENDULUM.replace(
        transition_jacobian=swing_jacobian, observation_jacobian=sight_jacobian
    )
    for model, tolerance in ((exact, 1e-12), (PENDULUM, 1e-7)):
        result = kl.Extended().filter(model, y)
        assert_allclose(result.mean, means, rtol=0, atol=tolerance)
        assert_allclose(result.cov, covs, rtol=0, atol=tolerance)


@pytest.mark.parametrize(
    ("alpha", "beta", "kappa", "tolerance"),
    [(1, 2, 0, 1e-12), (1, 0, 1, 1e-12), (0.1, 2, -1, 1e-11), (1e-3, 2, 0, 1e-8)],
)
def test_unscented_equals_filterpy(alpha, beta, kappa, tolerance):
    y = PENDULUM.simulate(25, rng=0).observations
    points = filterpy.MerweScaledSigmaPoints(2, alpha, beta, kappa)
    peer = started(filterpy.UnscentedKalmanFilter(2, 2, 1, sight, swing, points), PENDULUM)
    means, covs, loglik = [], [], 0
    for row in y:
        peer.predict()
        # filterpy 2.0 does this itself. In 1.4.5, the update's points know nothing of Q.
        peer.sigmas_f = points.sigma_points(peer.x, peer.P)
        peer.update(row, t=0)
        means.append(peer.x), covs.append(peer.P)
        loglik += peer.log_likelihood
    result = kl.Unscented(alpha=alpha, beta=beta, kappa=kappa).smooth(PENDULUM, y)
    smoothed = peer.rts_smoother(np.array(means), np.array(covs))
    ours = (result.filtered.mean, result.filtered.cov, result.mean, result.cov)
    for mine, theirs in zip(ours, (means, covs, *smoothed), strict=False):
        assert_allclose(mine, theirs, rtol=0, atol=tolerance)
    assert result.loglik == pytest.approx(loglik, abs=100 * tolerance)


def test_iterating_finds_the_posterior_mode():
    model = RADAR.replace(initial_mean=[60, 20, 0, 0], obs_cov=np.diag([1, 1e-4]), **JACOBIANS)
    y, prior = np.array([70, 0.9]), MOTION @ model.initial_cov @ MOTION.T + model.state_cov
    root = np.linalg.cholesky(np.linalg.inv(prior)).T

    def residuals(x):
        return np.r_[root @ (x - model.initial_mean), (y - radar(x, 1)) / [1, 0.01]]

    mode = optimize.least_squares(residuals, model.initial_mean, xtol=1e-14, ftol=1e-14).x
    result = kl.Extended(iterations=50).filter(model, [y])
    assert_allclose(result.mean[0], mode, atol=1e-5)
    whitened = radar_jacobian(mode, 1) / [[1], [0.01]]
    information = root.T @ root + whitened.T @ whitened
    assert_allclose(result.cov[0], np.linalg.inv(information), atol=1e-5)
    assert np.abs(kl.Extended().filter(model, [y]).mean[0] - mode).max() > 5


def test_an_outlier_does_not_move_the_tangent():
    model = scalar_model(observation=lambda x, t: x**2, initial_mean=3, state_cov=0)
    result = kl.Extended(kl.ACM2(), iterations=10).filter(model, [500])
    assert_array_equal([result.mean.item(), result.weight.item()], [3, 0])


@pytest.mark.parametrize("unit", [1e-12, 1e12])
@pytest.mark.parametrize("kind", [kl.Extended, kl.Unscented])
def test_units_do_not_matter(kind, unit):
    units, y = np.array([unit, 1]), PENDULUM.simulate(8, rng=0).observations
    scaled = PENDULUM.replace(
        transition=lambda x, t: units * swing(x / units, t),
        observation=lambda x, t: sight(x / units, t),
        state_cov=PENDULUM.state_cov * np.outer(units, units),
        initial_mean=PENDULUM.initial_mean * units,
        initial_cov=PENDULUM.initial_cov * np.outer(units, units),
    )
    expected = kind().filter(PENDULUM, y).mean
    assert_allclose(kind().filter(scaled, y).mean / units, expected, atol=1e-8)


def position_error(method, paths):
    misses = [method.filter(RADAR, path.observations).mean - path.states for path in paths]
    return np.sqrt(2 * np.mean(np.array(misses)[..., :2] ** 2))


@pytest.mark.parametrize("kind", [kl.Extended, kl.Unscented])
def test_echoes_cost_the_robust_filters_less_than_a_quarter(kind):
    clean, echoed = ([RADAR.simulate(100, i, c) for i in range(12)] for c in (None, ECHOES))
    for rule in (kl.ACM2(), kl.ACM()):
        assert position_error(kind(rule), echoed) < 1.25 * position_error(kind(rule), clean)
    assert position_error(kind(), echoed) > 4 * position_error(kind(), clean)


def test_calibration_is_reused_on_a_nonlinear_model_at_little_cost(monkeypatch):
    times = []

    class Counting(kl.RLS):
        def _tuning(self, covariances):
            times.append(covariances.start)
            return super()._tuning(covariances)

    y = RADAR.simulate(100, 0, ECHOES).observations
    reused = kl.Extended(Counting()).filter(RADAR, y)
    assert len(times) < 50
    monkeypatch.setattr("kalmanlib._nonlinear.linearised.python_step._NONLINEAR_TOLERANCE", 0)
    exact = kl.Extended(kl.RLS()).filter(RADAR, y)
    deviations = np.sqrt(np.einsum("tii->ti", exact.cov))
    assert 0 < np.abs((reused.mean - exact.mean) / deviations).max() < 0.2
