"""Forecasts against closed forms, and the results' pictures."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

import kalmanlib as kl
from tests.models import joint_gaussian, random_case, unit_model

SV = kl.StochasticVolatility(-0.05, 0.9, 0.3)
CHAIN = kl.FiniteStateModel(
    transition=[[0.8, 0.2, 0], [0, 0.5, 0.5], [0.3, 0, 0.7]],
    obs_mean=lambda t: np.array([-2, 0, 3]) + t,
    obs_cov=[1, 2, 9],
)
Y = [0.3, 2.5, 4.0]


@pytest.mark.parametrize(
    ("method", "n", "tolerance"),
    [
        (kl.GridFilter(), 1, 1e-6),
        (kl.ParticleFilter(90_000), 2, 0.05),
        (kl.ParticleFilter(150_000), 2, 0.05),
    ],
)
@pytest.mark.parametrize("last", [1.0, np.nan])
def test_forecasts_of_a_varying_linear_model(method, n, tolerance, last):
    model, y = random_case(3, n=n, m=2, T=7, varying=True)
    y[3] *= last
    mean, cov, _ = joint_gaussian(model, y, upto=4)
    result = method.filter(model, y[:4], *[0] * isinstance(method, kl.ParticleFilter))
    ahead, H = result.forecast(3), model.observation[4:]
    close = {"rtol": tolerance, "atol": tolerance}
    assert result.model is model
    assert_allclose(ahead.mean, mean[4:], **close)
    assert_allclose(ahead.cov, cov[4:], **close)
    assert_allclose(
        ahead.obs_mean, np.einsum("tij,tj->ti", H, mean[4:]) + model.obs_offset[4:], **close
    )
    assert_allclose(ahead.obs_cov, H @ cov[4:] @ H.mT + model.obs_cov[4:], **close)
    with pytest.raises(kl.InputError, match="the forecast"):
        result.forecast(4)


def test_a_grid_grows_with_a_random_walks_forecast():
    ahead = kl.GridFilter().filter(unit_model(), [1.0]).forecast(400)
    assert_allclose(ahead.obs_mean, 0.5)
    assert_allclose(ahead.obs_cov.ravel(), 1.5 + np.arange(1, 401))
    with pytest.warns(kl.KalmanlibWarning, match="widen bounds"):
        kl.GridFilter(bounds=(-9, 9)).filter(unit_model(), [1.0]).forecast(400)


def test_volatility_forecasts_are_the_autoregressions():
    result, h = kl.GridFilter().filter(SV, Y), np.arange(1, 31)[:, None]
    # Given x[T], x[T+h] is normal, and the variance of y is the mean of its exponential.
    means = SV.stationary_mean + SV.b**h * (result.states.T - SV.stationary_mean)
    variances = np.exp(means + SV.stationary_std**2 * (1 - SV.b ** (2 * h)) / 2)
    particles = kl.ParticleFilter(100_000).filter(SV, Y, rng=0)
    for ahead, tolerance in ((result.forecast(30), 1e-6), (particles.forecast(30), 0.03)):
        assert_allclose(ahead.mean.ravel(), means @ result.probabilities[-1], atol=tolerance)
        assert_allclose(ahead.obs_cov.ravel(), variances @ result.probabilities[-1], tolerance)
        assert not ahead.obs_mean.any()


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [
        (kl.FiniteStateFilter(), 1e-12),
        (kl.ParticleFilter(10**8, counts=True), 1e-3),
        (kl.ParticleFilter(50_000), 0.05),
    ],
)
def test_a_chains_forecast_is_a_power_of_its_matrix(method, tolerance):
    last = kl.FiniteStateFilter().filter(CHAIN, Y).probabilities[-1]
    ahead = method.filter(CHAIN, Y, *[0] * isinstance(method, kl.ParticleFilter)).forecast(4)
    for h in range(1, 5):
        p, means = last @ np.linalg.matrix_power(CHAIN.transition, h), np.array([1, 3, 6]) + h
        ours = [part[h - 1].item() for part in (ahead.mean, ahead.obs_mean, ahead.obs_cov)]
        expected = p @ [0, 1, 2], p @ means, p @ (means**2 + [1, 2, 9]) - (p @ means) ** 2
        assert_allclose(ours, expected, tolerance)


def test_a_multifractals_forecast_weighs_its_classes():
    model = kl.MSM(3, gamma1=0.1, sigma=2)
    result = kl.FiniteStateFilter().filter(model, Y)
    p = result.probabilities[-1] @ model.transition
    assert_allclose(result.forecast(1).obs_cov, 4 * p @ model.states.prod(axis=1))


@pytest.mark.parametrize("count", [500, 120_000])
def test_a_forecast_repeats_and_leaves_a_stream_as_it_was(count):
    method = kl.ParticleFilter(count)
    result, stream = method.filter(SV, Y, rng=1), method.online(SV, rng=1)
    for value in Y:
        stream.forecast(1)
        stream.update(value)
    assert_array_equal(stream.forecast(2).obs_cov, result.forecast(5).obs_cov[:2])
    assert stream.forecast(2).to_frame().index.tolist() == [4, 5]
    assert len(pickle.dumps(result)) < 17 * min(count, 100_000) + 2000


def test_a_result_pickles_without_a_model_that_does_not():
    result = kl.FiniteStateFilter().smooth(CHAIN, Y)
    assert copy.copy(result).model is copy.deepcopy(result).filtered.model is CHAIN
    restored = pickle.loads(pickle.dumps(result))
    assert_array_equal(restored.mean, result.mean)
    with pytest.raises(kl.InputError, match="not pickled"):
        restored.forecast(1)
    result = kl.GridFilter().filter(SV, Y)
    assert_array_equal(pickle.loads(pickle.dumps(result)).forecast(2).cov, result.forecast(2).cov)


@pytest.mark.parametrize("steps", [0, 1.5, 10**7])
def test_bad_steps_are_refused(steps):
    with pytest.raises(kl.InputError, match="steps"):
        kl.FiniteStateFilter().filter(CHAIN, Y).forecast(steps)


def test_the_picture_shows_the_data_the_states_and_the_forecast(tmp_path):
    y = pd.Series(Y, pd.date_range("2020-01-01", periods=3), name=r"$\cost$")
    result = kl.GridFilter().smooth(SV, y)
    y.iloc[0] = 99
    top, bottom = result.plot(tmp_path / "a.png", forecast=2).axes
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert (top.get_ylabel(), bottom.get_ylabel()) == (r"$\cost$", "state")
    assert_array_equal(top.lines[0].get_ydata(), Y)
    estimate, ahead = bottom.lines
    assert estimate.get_label().startswith("smoothed")
    assert_array_equal(estimate.get_ydata(), result.mean[:, 0])
    assert_array_equal(ahead.get_ydata(), result.forecast(2).mean[:, 0])
    assert_array_equal(ahead.get_xdata(), result.forecast(2).to_frame().index)


def test_a_picture_of_many_states_and_no_observations():
    result = kl.ParticleFilter(50).filter(kl.BivariateMSM(9), np.full((3, 2), np.nan), rng=0)
    figure = result.plot()
    assert "8 of 11" in figure.axes[0].get_title("left")
    band = figure.axes[-1].collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == (0.5, 1.5)
    pyplot.close(figure)
