"""The machine code for many particles gives what NumPy gives for few."""

import math

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalmanlib as kl
from kalmanlib._nonlinear import blocks
from kalmanlib._nonlinear.densities import standard
from tests.models import random_case

# Odd, and enough for two threads.
PARTICLES = 100_003
NOISES = {"state_cov": 0.5, "obs_cov": 0.3, "initial_cov": 1}


def own(**moments):
    return kl.NonlinearModel(
        initial=lambda count, rng: rng.normal(size=count),
        transition=lambda x, t, rng: np.sin(x) + rng.normal(size=len(x)),
        **moments,
    )


def curved(transition, observation, n=1):
    return kl.NonlinearGaussianModel(
        transition=numba.njit(transition),
        observation=numba.njit(observation),
        initial_mean=np.zeros(n),
        **NOISES,
    )


MODELS = {
    "scalar": lambda: random_case(0, n=1, m=1)[0],
    "varying": lambda: random_case(1, n=3, m=3, varying=True, singular=True)[0],
    "own mean": lambda: own(obs_mean=lambda x, t: x),
    "own variance": lambda: own(obs_mean=0.3, obs_cov=lambda x, t: np.exp(x)),
    "own both": lambda: own(obs_mean=lambda x, t: x, obs_cov=lambda x, t: 1 + x * x),
    "curved": lambda: curved(lambda x, t: (math.sin(x[1]), x[0] / t), lambda x, t: x[0] * x[1], 2),
}


@pytest.mark.parametrize("density", [kl.Gaussian(), kl.RobustGaussian(c=3.5)], ids=repr)
@pytest.mark.parametrize("name", MODELS)
def test_any_threads_and_numpy_agree(name, density, monkeypatch):
    model = MODELS[name]()
    y = model.simulate(5, rng=0).observations
    y[1], y[2, 1:], y[3] = np.nan, np.nan, y[3] + 3
    one, two = (
        kl.ParticleFilter(PARTICLES, density, threads=threads).filter(model, y, rng=1)
        for threads in (1, 2)
    )
    for module in (blocks, standard):
        monkeypatch.setattr(module, "COMPILED_FROM", math.inf)
    plain = kl.ParticleFilter(PARTICLES, density).filter(model, y, rng=1)
    for field in ("mean", "cov", "ess", "loglik"):
        assert_array_equal(getattr(one, field), getattr(two, field))
        assert_allclose(getattr(one, field), getattr(plain, field), 1e-9, 1e-12)


def test_a_compiled_function_may_return_a_number_a_tuple_or_an_array():
    results = [
        kl.ParticleFilter(100).filter(curved(f, f), [0.5, 2], rng=0).mean
        for f in (lambda x, t: x[0], lambda x, t: (x[0],), lambda x, t: x)
    ]
    assert_array_equal(results[0], results[1])
    assert_array_equal(results[0], results[2])


def test_a_bad_result_in_any_thread_is_reported():
    model = curved(lambda x, t: x[0], lambda x, t: math.inf if x[0] > 4.5 else x[0])
    with pytest.raises(kl.InputError, match=r"observation at time 1, for the state \[[45]\."):
        kl.ParticleFilter(PARTICLES, threads=2).filter(model, [0.0], rng=0)
    with pytest.raises(kl.InputError, match=r"transition at time 1 must have shape \(2,\)"):
        kl.ParticleFilter(100).filter(curved(lambda x, t: x[0], lambda x, t: x[0], 2), [0.0])


def test_a_variance_of_zero_is_refused():
    model = own(obs_cov=lambda x, t: np.maximum(x, 0))
    for density in (kl.Gaussian(), kl.RobustGaussian(c=3)):
        with pytest.raises(kl.InputError, match="positive definite"):
            kl.ParticleFilter(PARTICLES, density).filter(model, [1.0], rng=0)
