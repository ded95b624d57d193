"""Angles, streams, compiled functions, particles and bad input on a `NonlinearGaussianModel`."""

import math
import pickle
from pathlib import Path

import numba
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalmanlib as kl
from kalmanlib._nonlinear.linearised import runner
from kalmanlib._nonlinear.linearised.linearisation import SigmaPoints, place_points
from kalmanlib._nonlinear.models.functions import StateFunction
from tests.models import random_case, unit_model
from tests.tracking import ECHOES, JACOBIANS, RADAR, as_functions, scalar_model

both = pytest.mark.parametrize("kind", [kl.Extended, kl.Unscented])

# A heading that turns by 25 degrees a step, without and with the jump at 360.
TURNING = unit_model(
    transition=[[1, 1], [0, 1]],
    observation=[[1, 0]],
    state_cov=np.diag([4, 0.1]),
    obs_cov=9,
    initial_mean=[335, 25],
    initial_cov=np.diag([25, 1]),
)
COMPASS = as_functions(TURNING).replace(
    transition=lambda x, t: [(x[0] + x[1]) % 360, x[1]],
    observation=lambda x, t: x[0] % 360,
    state_angles=[0],
    obs_angles=[0],
    full_turn=360,
)
EXPLODING = scalar_model(transition=lambda x, t: 1e80 * x)


def on_the_circle(states):
    return np.c_[(states[:, 0] + 180) % 360 - 180, states[:, 1]]


@both
@pytest.mark.parametrize("rule", [kl.ACM2(), kl.RLS()], ids=["ACM2", "RLS"])
def test_a_heading_that_passes_360_is_no_outlier(kind, rule):
    y = TURNING.simulate(40, rng=0).observations
    y[9], y[20] = y[9] + 100, np.nan
    result, expected = kind(rule).smooth(COMPASS, y % 360), rule.smooth(TURNING, y)
    assert_array_equal(result.flagged, expected.flagged)
    pairs = [(result, expected), (result.filtered, expected.filtered)]
    for ours, theirs in [*pairs, (result.forecast(20), expected.forecast(20))]:
        assert_allclose(ours.mean, on_the_circle(theirs.mean), atol=1e-6)
        assert_allclose(ours.cov, theirs.cov, rtol=1e-6)
    assert_allclose(result.filtered.innovation, expected.filtered.innovation, atol=1e-6)


def test_an_unknown_heading_is_found():
    model = COMPASS.replace(initial_cov=np.diag([180.0**2, 1]))
    assert kl.Unscented().filter(model, [100]).mean[0, 0] == pytest.approx(100, abs=0.1)


def test_particles_know_the_angles():
    y = TURNING.simulate(10, rng=0).observations
    result = kl.ParticleFilter(2000).filter(COMPASS, y % 360, rng=0)
    expected = kl.Kalman().filter(TURNING, y)
    assert_allclose(result.mean, on_the_circle(expected.mean), atol=0.5)
    assert result.loglik == pytest.approx(expected.loglik, abs=0.3)


def test_particles_follow_time_varying_noise_and_gaps():
    linear, y = random_case(0, n=2, T=5, varying=True, gaps=0.2)
    result = kl.ParticleFilter(4000).filter(as_functions(linear), y, rng=0)
    assert_allclose(result.mean, kl.Kalman().filter(linear, y).mean, atol=0.15)


def test_simulation_has_the_stated_noise():
    variances = np.tile([1.0, 9.0], 1000)[:, None, None]
    model = scalar_model(
        transition=lambda x, t: np.sin(x) + t,
        observation=lambda x, t: x**2 - t,
        state_cov=variances,
        obs_cov=variances[::-1],
    )
    (x, y, _), t = model.simulate(2000, rng=0), np.arange(1, 2001)[:, None]
    assert_allclose((x - np.sin(np.roll(x, 1)) - t)[2:].reshape(-1, 2).std(0), [1, 3], rtol=0.1)
    assert_allclose((y - x**2 + t).reshape(-1, 2).std(0), [3, 1], rtol=0.1)
    jumpy = scalar_model().simulate(50, 0, kl.InnovationOutliers(0.2, kl.PointMass(99)))
    assert_array_equal(np.diff(jumpy.states[:, 0]) > 50, jumpy.outliers[1:])
    path = COMPASS.simulate(50, rng=0)
    assert max(np.abs(path.states[:, 0]).max(), np.abs(path.observations).max()) <= 180


@pytest.mark.parametrize(
    "cov",
    [
        np.zeros((3, 3)),
        np.ones((3, 3)),
        np.ones((3, 3)) - 1e-9 * np.eye(3),
        [[1, 1, 1], [1, 1 + 1e-9, 1.00004], [1, 1.00004, 2]],
        np.diag([-1e-18, 1, 1e-30]),
    ],
)
def test_sigma_points_reproduce_a_doubtful_covariance(cov):
    sigma = SigmaPoints(np.ones((7, 3)), np.zeros((3, 3)), *np.zeros((3, 3)), 2.0, 0.0)
    place_points(sigma, np.array(cov, dtype=float))
    steps = sigma.points[1:4] - 1
    assert_allclose(steps.T * sigma.weights @ steps, cov, atol=1e-5)


def test_a_known_state_may_lie_on_the_edge_of_a_domain():
    model = scalar_model(
        observation=lambda x, t: np.sqrt(x), initial_mean=0, initial_cov=0, state_cov=0
    )
    with np.errstate(invalid="ignore"):
        assert kl.Unscented().loglik(model, [0]) == pytest.approx(-math.log(2 * math.pi) / 2)


@pytest.mark.parametrize(
    "method",
    [kl.Extended(kl.ACM2(), iterations=3), kl.Unscented(kl.Huber()), kl.Extended(kl.RLS())],
    ids=["iterated", "unscented", "calibrated"],
)
def test_a_stream_equals_the_filter_across_pickles_and_errors(method):
    y = RADAR.simulate(30, 0, ECHOES).observations
    y[3, 0] = y[5] = np.nan
    result, stream = method.filter(RADAR, y), method.online(RADAR)
    for t, row in enumerate(y):
        if t % 4 == 1:
            with pytest.raises(kl.InputError, match=f"infinite in row {t}"):
                stream.update([1, np.inf])
        if t % 7 == 3:
            saved = pickle.dumps(stream)
            assert b"kalmanlib._" not in saved
            stream = pickle.loads(saved)
        estimate = stream.update(row)
        assert_array_equal(estimate.mean, result.mean[t])
        assert (estimate.weight, estimate.flagged) == (result.weight[t], result.flagged[t])
    assert stream.loglik == result.loglik
    assert_array_equal(stream.forecast(3).obs_cov, result.forecast(3).obs_cov)


def test_saved_streams_resume():
    """Each was saved after the first two of these observations. Never regenerate the file."""
    y = [[1110, 2.69], [1400, 2.7], [1105, 2.7]]
    file = Path(__file__).parents[1] / "formats" / "linearised_streams_2.pickle"
    methods = [kl.Extended(kl.ACM2(), iterations=2), kl.Unscented(kl.RIC(), kappa=1)]
    for stream, method in zip(pickle.loads(file.read_bytes()), methods, strict=True):
        expected, estimate = method.filter(RADAR, y), stream.update(y[2])
        assert_allclose(estimate.mean, expected.mean[2])
        assert_allclose(estimate.loglik, expected.loglik)


def test_results_keep_the_model_and_the_labels(tmp_path):
    days = pd.date_range("2020-01-01", periods=20)
    table = pd.DataFrame(RADAR.simulate(20, 0, ECHOES).observations, days, ["range", "bearing"])
    result = pickle.loads(pickle.dumps(kl.Unscented(kl.ACM2()).smooth(RADAR, table)))
    assert result.model.obs_angles == result.filtered.model.obs_angles == (1,)
    assert result.to_frame().index.equals(days)
    assert result.forecast(2).to_frame().index[-1] == pd.Timestamp("2020-01-22")
    longer = kl.Unscented(kl.ACM2()).smooth(RADAR, table[:15]).extend(table[15:])
    assert longer.to_frame().equals(result.to_frame())
    panel = result.plot(tmp_path / "track.png", forecast=3).axes[0]
    line = next(line for line in panel.lines if line.get_label().startswith("smoothed"))
    assert_allclose(line.get_ydata(), np.hypot(*result.mean.T[:2]), atol=1)


def test_numba_functions_run_in_a_compiled_loop(monkeypatch):
    monkeypatch.setenv("KALMANLIB_COMPILE", "auto")
    plain, method = RADAR.replace(**JACOBIANS), kl.Extended(kl.ACM2(), iterations=2)
    names = ("transition", "observation", *JACOBIANS)
    model = plain.replace(**{name: numba.njit(getattr(plain, name)) for name in names})
    y = RADAR.simulate(50, 0, ECHOES).observations
    expected = [each.filter(plain, y).mean for each in (method, kl.Unscented(kl.ACM2()))]
    monkeypatch.setattr(StateFunction, "fill", None)
    monkeypatch.setattr(runner, "_STEPS_AT_ONCE", 20)
    assert_allclose(method.filter(model, y).mean, expected[0], rtol=1e-9)
    assert_allclose(kl.Unscented(kl.ACM2()).filter(model, y).mean, expected[1], rtol=1e-9)

    @numba.njit
    def faulty(x, t):
        if t == 3 and x[0] > 10:
            raise KeyError("mine")
        return x[0] * np.ones(2 if t == 3 and x[0] < -10 else 1) * (np.nan if t == 4 else 1)

    for start, error, message in [
        (0, kl.InputError, "transition at time 4.*finite"),
        (-99, kl.InputError, r"transition at time 3 must have shape \(1,\)"),
        (99, KeyError, "at time 3"),
    ]:
        model = scalar_model(transition=faulty, observation=faulty, initial_mean=start)
        with pytest.raises(error, match=message):
            method.filter(model, np.full(5, start))


@both
@pytest.mark.parametrize("name", ["transition", "observation"])
@pytest.mark.parametrize(
    ("value", "problem"),
    [
        (np.nan, "must be finite, got nan"),
        (np.array([np.inf]), "must be finite, got inf"),
        ([1, 2], r"must have shape \(1,\), got \(2,\)"),
        (None, "got None"),
        (np.array([1j]), "real numbers"),
    ],
)
def test_a_bad_result_is_named_with_its_time(kind, name, value, problem):
    model = scalar_model(**{name: lambda x, t: value if t == 3 else x})
    for run in (kind().filter, kl.ParticleFilter(5).filter, lambda model, y: model.simulate(4)):
        with pytest.raises(kl.InputError, match=f"result of {name} at time 3.*{problem}"):
            run(model, np.zeros(4))


@pytest.mark.parametrize("value", [np.full((2, 4), np.nan), np.ones((4, 2))])
def test_a_bad_jacobian_is_named(value):
    model = RADAR.replace(observation_jacobian=lambda x, t: value)
    with pytest.raises(kl.InputError, match="observation_jacobian at time 1"):
        kl.Extended().filter(model, [[1, 1]])


@both
def test_a_function_may_overwrite_its_argument(kind):
    def halve(x, t):
        x /= 2
        return x

    expected = kind().filter(scalar_model(transition=lambda x, t: x / 2), [1, 2]).mean
    assert_array_equal(kind().filter(scalar_model(transition=halve), [1, 2]).mean, expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: scalar_model(transition=np.eye(1)), "transition must be a function"),
        (lambda: scalar_model(state_cov=-1), "state_cov"),
        (lambda: scalar_model(initial_cov="diffuse"), "initial_cov"),
        (lambda: RADAR.replace(obs_angles=[2]), "obs_angles must be at most 1"),
        (lambda: RADAR.replace(obs_angles=[False, True]), "obs_angles must list positions"),
        (lambda: RADAR.replace(full_turn=0), "full_turn"),
        (lambda: kl.Extended(kl.ACM2), "rule must be a Rule"),
        (lambda: kl.Extended(iterations=0), "iterations"),
        (lambda: kl.Unscented(kappa=-4).online(RADAR), "kappa must be above -4"),
        (lambda: kl.Unscented(beta=0, kappa=-1).online(RADAR), "beta must be at least 0.25"),
        (lambda: kl.Extended().filter(unit_model(), [1]), "must be a NonlinearGaussianModel"),
        (lambda: kl.Extended().filter(RADAR, [1, 2, 3]), r"y must have shape \(T, 2\)"),
        (lambda: kl.Extended().filter(scalar_model(obs_cov=[[[1]]]), [1, 2]), "only 1 rows"),
        (lambda: kl.Extended().filter(scalar_model(), [1.7e308, -1.7e308, 0]), "overflows"),
        (lambda: kl.Extended().filter(EXPLODING, [np.nan] * 5), "overflows at"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(kl.InputError, match=message):
        call()
