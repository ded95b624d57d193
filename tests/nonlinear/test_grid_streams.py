"""The grid filter, one observation at a time."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import kalmanlib as kl
from tests.models import joint_gaussian, random_case, unit_model

# By Poisson's summation formula, the coarsest spacing that is accepted, 1.13 standard deviations,
# changes a normal variance by up to 1.3e-5 of itself.
ALIASING = 2e-5
SV = kl.StochasticVolatility()
OWN = kl.NonlinearModel(
    initial=lambda count, rng: rng.normal(size=count),
    transition=lambda x, t, rng: rng.normal(np.sin(x + t)),
    obs_mean=lambda x, t: x,
    initial_logpdf=stats.norm.logpdf,
    transition_logpdf=lambda new, old, t: -((new - np.sin(old + t)) ** 2) / 2,
)


@pytest.mark.parametrize(("model", "bounds"), [(SV, None), (OWN, (-8, 8))])
def test_a_stream_equals_the_whole_series(model, bounds):
    y = model.simulate(20, 0, kl.ScaledOutliers(0.1, 4)).observations
    y[4] = np.nan
    method = kl.GridFilter(kl.RobustGaussian(2.8), bounds=bounds)
    whole, stream = method.filter(model, y), method.online(model)
    assert_allclose([stream.update(row).mean for row in y], whole.mean)
    assert_allclose(stream.probabilities, whole.probabilities[-1])
    assert (stream.loglik, stream.ess) == (pytest.approx(whole.loglik), None)


@pytest.mark.parametrize(
    ("model", "y"),
    [
        random_case(0, n=1, m=2, gaps=0.3),
        random_case(1, n=1, m=1, varying=True),
        (unit_model(initial_mean=0.3), np.c_[[1, 0, 12, 11, np.nan, 9]]),
        (unit_model(obs_cov=0.01, initial_cov=4), np.c_[[1, 3, 2]]),
        (unit_model(state_offset=40), np.c_[[41, 80, 119, 161]]),
    ],
)
def test_a_pickled_stream_widens_and_refines_its_way_to_kalmans_answer(model, y):
    stream = kl.GridFilter().online(model)
    assert_allclose(stream.mean, model.initial_mean, atol=1e-8)
    assert_allclose(stream.cov, model.initial_cov, atol=1e-8)
    for t, row in enumerate(y):
        stream = pickle.loads(pickle.dumps(stream))
        estimate, (mean, cov, loglik) = stream.update(row), joint_gaussian(model, y, t + 1)
        assert_allclose(estimate.mean, mean[t], atol=1e-6)
        assert_allclose(estimate.cov, cov[t], rtol=ALIASING)
        assert estimate.loglik == pytest.approx(loglik, abs=1e-6)


@pytest.mark.parametrize("obs_cov", [0.08, 0.12, 0.16])
def test_a_narrow_posterior_is_resolved_wherever_it_falls_between_the_points(obs_cov):
    model = unit_model(obs_cov=obs_cov)
    found = [kl.GridFilter().online(model).update(y).cov for y in np.linspace(0, 0.6, 7)]
    assert_allclose(found, kl.Kalman().filter(model, [0]).cov.item(), rtol=ALIASING)


def test_the_grid_follows_a_drifting_state_without_growing():
    model = unit_model(state_offset=5)
    y = model.simulate(1000, 0).observations
    stream = kl.GridFilter().online(model)
    means = [stream.update(row).mean for row in y]
    assert_allclose(means, kl.Kalman().filter(model, y).mean, atol=1e-6)
    assert len(stream.states) < 500


@pytest.mark.parametrize(
    ("method", "model", "last", "message"),
    [
        (kl.GridFilter(bounds=(-8, 8)), unit_model(), 12, "widen bounds"),
        (kl.GridFilter(points=40), unit_model(obs_cov=np.c_[[1, 1e-3]][..., None]), 0, "coarse"),
        (kl.GridFilter(), unit_model(), 200, "an outlier pulls"),
        (kl.GridFilter(), SV, 1e4, "an outlier pulls"),
    ],
)
def test_a_stream_warns_where_it_cannot_follow(method, model, last, message):
    stream = method.online(model)
    stream.update(0.5)
    before = stream.probabilities
    with pytest.raises(kl.KalmanlibWarning, match=f"at t = 2, .*{message}"):
        stream.update(last)
    assert_array_equal(stream.probabilities, before)
    assert stream.time == 1


def test_a_stream_warns_before_a_run_of_surprises_makes_it_wrong():
    model, y = unit_model(state_cov=0.02), np.r_[np.zeros(15), np.full(15, 25.0)]
    stream, exact = kl.GridFilter().online(model), kl.Kalman().filter(model, y).mean
    with pytest.raises(kl.KalmanlibWarning, match="an outlier pulls"):
        for value, mean in zip(y, exact, strict=True):
            stream = pickle.loads(pickle.dumps(stream))
            assert_allclose(stream.update(value).mean, mean, atol=1e-4)
    assert stream.time > 15
