"""The variant of the step that skips the zeros of a structural model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalmanlib as kl
from kalmanlib._linear.engine import large, runner
from kalmanlib._linear.engine.record import allocate
from kalmanlib._linear.engine.state import System, initial_states
from kalmanlib._linear.engine.tuning import Classical
from tests.models import joint_gaussian, random_case


def thinned_case(seed, n, **options):
    model, y = random_case(seed, n=n, T=8, gaps=0.2, **options)
    rng = np.random.default_rng(seed)
    transition = 2 * model.transition * (rng.random(model.transition.shape) < 0.12)
    transition[..., 1, :] = 0
    observation = model.observation * (rng.random(model.observation.shape) < 0.4)
    assert large.is_sparse(transition.reshape(-1, n, n))
    return model.replace(transition=transition, observation=observation), y


@pytest.mark.parametrize("n", [9, 12, 23])
@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize("precision", [1, 1e-4])
def test_it_is_right_and_the_same_on_both_paths(n, varying, precision, monkeypatch):
    model, y = thinned_case(n, n, varying=varying)
    model = model.replace(obs_cov=precision * model.obs_cov)
    mean, cov, loglik = joint_gaussian(model, y)
    results = []
    for mode in ("never", "always"):
        monkeypatch.setenv("KALMANLIB_COMPILE", mode)
        results.append(result := kl.Kalman().smooth(model, y))
        assert_allclose(result.mean, mean, 1e-8, 1e-8)
        assert_allclose(result.cov, cov, 1e-8, 1e-8)
        assert_allclose(result.loglik, loglik)
        assert_array_equal(result.filtered.cov, result.filtered.cov.swapaxes(1, 2))
    assert_array_equal(results[0].filtered.cov, results[1].filtered.cov)
    assert_array_equal(results[0].filtered.mean, results[1].filtered.mean)


def test_the_zeros_may_move_after_the_arrays_are_bound():
    model, y = thinned_case(0, 10)
    system, states = System._make(map(np.array, model._system)), initial_states(model)
    job = runner.bind(Classical(), system, y, states, allocate(10, 2, 1, len(y), "means"))
    for other in (model, thinned_case(1, 10)[0], random_case(2, n=10)[0]):
        for bound, new in zip(
            (*system, *states), (*other._system, *initial_states(other)), strict=True
        ):
            bound[:] = new
        job.run()
        assert_allclose(states.counters["loglik"], joint_gaussian(other, y)[2])
