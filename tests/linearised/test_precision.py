"""Functions of low precision, against the linear filter or the same model in double precision."""

import math
import pickle

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalmanlib as kl
from tests.models import unit_model
from tests.tracking import JACOBIANS, RADAR, as_functions, move, radar, scalar_model

METHODS = {
    "extended": kl.Extended(),
    "iterated": kl.Extended(iterations=3),
    "unscented": kl.Unscented(),
    "small alpha": kl.Unscented(alpha=1e-3),
}
every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)

SINGLE = {
    "array": np.float32,
    "list": lambda values: [np.float32(value) for value in values],
    "cast back": lambda values: np.float32(values).astype(float),
    "scaled back": lambda values: np.float32(np.divide(values, 0.3)).astype(float) * 0.3,
}


def trend(level, unit=1.0):
    return unit_model(
        transition=[[1, 1], [0, 0.95]],
        observation=[[1, 0]],
        state_cov=0.04 * unit**2,
        obs_cov=4 * unit**2,
        initial_mean=[level * unit, 0],
        initial_cov=36 * unit**2,
    )


def converted(model, convert):
    return model.replace(
        transition=lambda x, t: convert(model.transition(x, t)),
        observation=lambda x, t: convert(model.observation(x, t)),
    )


def assert_close(ours, exact, share):
    """Means agree to this share of a standard deviation, and standard deviations to this share."""
    sd = np.sqrt(np.einsum("tii->ti", exact.cov))
    assert_allclose((ours.mean - exact.mean) / sd, 0, atol=share)
    assert_allclose(np.sqrt(np.einsum("tii->ti", ours.cov)), sd, rtol=share)


def assert_acts_like(method, model, linear, share):
    y = linear.simulate(15, rng=0).observations
    ours, exact = method.smooth(model, y), kl.Kalman().smooth(linear, y)
    assert_close(ours, exact, share)
    assert_close(ours.filtered, exact.filtered, share)
    assert_close(ours.forecast(3), exact.forecast(3), share)


@every_method
@pytest.mark.parametrize("convert", SINGLE.values(), ids=SINGLE)
@pytest.mark.parametrize("unit", [1, 1e-9])
def test_air_pressure_in_single_precision(method, convert, unit):
    """Each value is rounded by up to 0.005 standard deviations, and a few of those add up."""
    linear = trend(101325, unit)
    assert_acts_like(method, converted(as_functions(linear), convert), linear, 0.03)


@every_method
@pytest.mark.parametrize("convert", [np.float16, lambda value: np.float16(value).astype(float)])
def test_half_precision(method, convert):
    linear = trend(10).replace(initial_cov=np.diag([4, 0.1]))
    assert_acts_like(method, converted(as_functions(linear), convert), linear, 0.03)


@every_method
@pytest.mark.parametrize(
    ("observation", "offset"),
    [
        (lambda x, t: x[0] + 1e12, 1e12),
        (lambda x, t: np.float32(x[0] + 1e5), 1e5),
        (lambda x, t: np.float32(x[0] + 1e5) - np.float32(1e5), 0),
        (lambda x, t: round(x[0], 2), 0),
        (lambda x, t: float(np.float32(x[0])) * 0.7 + x[0].astype(np.float32) * 0.3, 0),
    ],
)
def test_an_offset_or_fine_rounding_in_the_observation(method, observation, offset):
    linear = trend(1).replace(obs_offset=offset)
    assert_acts_like(method, as_functions(linear).replace(observation=observation), linear, 0.03)


@every_method
def test_a_known_start_far_from_the_origin(method):
    linear = trend(1e12).replace(initial_cov=np.diag([0, 1]), state_cov=np.diag([0, 0.04]))
    assert_acts_like(method, as_functions(linear), linear, 0.03)


@every_method
def test_a_state_with_a_tiny_variance_in_a_coarse_observation(method):
    linear = trend(9.81).replace(initial_cov=1e-14, state_cov=1e-16)
    model = as_functions(linear).replace(observation=lambda x, t: np.float32(x[0]))
    assert_acts_like(method, model, linear, 0.03)


@every_method
def test_a_radar_in_single_precision(method):
    y = RADAR.simulate(20, rng=0).observations
    exact = method.filter(RADAR.replace(**JACOBIANS), y)
    assert_close(method.filter(converted(RADAR, np.float32), y), exact, 0.003)


@pytest.mark.parametrize("method", [METHODS["extended"], METHODS["small alpha"]])
@pytest.mark.parametrize(("kind", "share"), [(np.float32, 1e-3), (np.float16, 0.05)])
def test_wider_steps_stop_at_curvature(method, kind, share):
    model = scalar_model(
        transition=lambda x, t: np.sin(x) + 0.3,
        observation=lambda x, t: np.exp(x),
        state_cov=0.1,
        initial_cov=0.3,
    )
    y = model.simulate(15, rng=0).observations
    assert_close(method.filter(converted(model, kind), y), method.filter(model, y), share)


@every_method
def test_an_output_that_is_constant_at_first(method):
    model = scalar_model(observation=lambda x, t: x * (t - 1), initial_mean=1e4)
    single = model.replace(observation=lambda x, t: float(np.float32(x[0] * (t - 1))))
    y = model.simulate(5, rng=0).observations
    assert_close(method.filter(single, y), method.filter(model, y), 0.03)


@every_method
def test_an_angle_that_passes_360(method):
    model = as_functions(trend(335).replace(initial_mean=[335, 25])).replace(
        observation=lambda x, t: x[0] % 360, state_angles=[0], obs_angles=[0], full_turn=360
    )
    y = model.simulate(12, rng=0).observations
    wrapping = model.replace(transition=lambda x, t: [(x[0] + x[1]) % 360, 0.95 * x[1]])
    single = converted(wrapping, np.float32)
    assert_close(method.filter(single, y), method.filter(model, y), 0.03)


def single_move(x, t):
    return np.float32(move(x, t))


@every_method
def test_a_stream_equals_the_filter_across_pickles(method):
    model = RADAR.replace(transition=single_move)
    y = RADAR.simulate(5, rng=0).observations
    stream = method.online(model)
    for row, mean in zip(y, method.filter(model, y).mean, strict=True):
        stream = pickle.loads(pickle.dumps(stream))
        assert_array_equal(stream.update(row).mean, mean)


def test_numba_functions(monkeypatch):
    """In the second, the compiled loop hands the steps with a large offset to Python."""
    monkeypatch.setenv("KALMANLIB_COMPILE", "auto")
    method, y = kl.Extended(kl.ACM2(), iterations=2), RADAR.simulate(9, rng=0).observations
    exact = method.filter(RADAR.replace(**JACOBIANS), y)
    fast_radar = numba.njit(radar)
    model = RADAR.replace(transition=numba.njit(move))
    single = numba.njit(lambda x, t: fast_radar(x, t).astype(np.float32))
    assert_close(method.filter(model.replace(observation=single), y), exact, 0.003)
    offsets = np.zeros_like(y)
    offsets[3:6, 0] = 1e13
    shifted = numba.njit(lambda x, t: fast_radar(x, t) + offsets[t - 1])
    assert_close(method.filter(model.replace(observation=shifted), y + offsets), exact, 0.03)


@every_method
@pytest.mark.parametrize(
    "changes",
    [
        {"observation": lambda x, t: round(x[0])},
        {"observation": lambda x, t: np.floor(x), "obs_cov": 1e8},
        {"observation": lambda x, t: np.round(x, -2)},
        {"observation": lambda x, t: x + 1e17},
        {"observation": lambda x, t: np.float16(x), "initial_mean": 5000},
        {"transition": lambda x, t: np.float32(x), "state_cov": 0, "initial_cov": 1e-18},
    ],
)
def test_values_that_are_too_coarse_get_one_warning(method, changes):
    name = next(iter(changes))
    with pytest.warns(kl.KalmanlibWarning, match=f"0 of {name} is rounded too coarsely") as caught:
        method.filter(scalar_model(**changes), np.ones(3))
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("function", "slope"),
    [
        (lambda x, t: x[0] + np.sign(x[1]), [1, 0]),
        (lambda x, t: max(x[1] - 1.5, 0), [0, 0]),
        (lambda x, t: math.sqrt(max(x[1] - 1.5, 0)), [0, 0]),
        (lambda x, t: min(x[0], 0.5), [0, 0]),
        (lambda x, t: math.sqrt(1.001 - x[0]), [-0.5 / math.sqrt(0.001), 0]),
        (lambda x, t: 1, [0, 0]),
        (lambda x, t: np.tanh(1e4 * (1.2 - x[0])), [0, 0]),
        (lambda x, t: np.tanh(x[0] + 14), [0, 0]),
    ],
)
def test_corners_and_edges_are_not_taken_for_rounding(function, slope):
    model = scalar_model(observation=function, initial_mean=[1, 1], state_cov=0, initial_cov=0.4)
    assert not model._rounding(model._equations.observation).is_coarse
    variance = kl.Extended().online(model).forecast(1).obs_cov.item()
    assert variance == pytest.approx(1 + 0.4 * np.dot(slope, slope), rel=0.2)
