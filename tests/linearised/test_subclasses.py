"""A subclass's override is used, or there is a warning that it cannot be."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import kalmanlib as kl
from tests.tracking import scalar_model

Y = np.array([1.0, 9.0, 2.0])
ONES = {"state_cov": 1, "obs_cov": 1, "initial_mean": 1, "initial_cov": 1}
both = pytest.mark.parametrize("kind", [kl.Extended, kl.Unscented])


class Halving(kl.NonlinearGaussianModel):
    full_turn = 12
    obs_angles = (0,)

    def transition(self, x, t):
        return x / 2

    @staticmethod
    def observation(x, t):
        return 3 * x

    def observation_jacobian(self, x, t):
        return 2.0  # wrong, so that its use shows


def test_the_methods_and_constants_of_a_model_are_used():
    mine = Halving(transition=None, observation=lambda x, t: x, **ONES)
    same = scalar_model(
        transition=lambda x, t: x / 2,
        observation=lambda x, t: 3 * x,
        observation_jacobian=lambda x, t: 2.0,
        obs_angles=[0],
        full_turn=12,
    )
    for model in (mine, mine.replace(obs_cov=1), pickle.loads(pickle.dumps(mine))):
        for method in (kl.Extended(), kl.Unscented()):
            assert_array_equal(method.smooth(model, Y).mean, method.smooth(same, Y).mean)
        assert_array_equal(model.simulate(3, 0).observations, same.simulate(3, 0).observations)
        particles = [kl.ParticleFilter(200).filter(each, Y[:1], rng=0) for each in (model, same)]
        assert_array_equal(*(result.mean for result in particles))


def test_a_new_default_gives_way_to_an_argument():
    @dataclass(frozen=True, kw_only=True)
    class Squaring(kl.NonlinearGaussianModel):
        observation: Callable = lambda x, t: x**2

    model = Squaring(transition=lambda x, t: x, observation=lambda x, t: x, **ONES)
    assert kl.Extended().loglik(model, Y) == kl.Extended().loglik(scalar_model(), Y)


def test_the_properties_and_constants_of_a_continuous_model_are_used():
    class Mine(kl.ContinuousModel):
        drift = -1

        @property
        def obs_cov(self):
            return 5 * self.diffusion

    shared = {"diffusion": 2, "observation": 1, "initial_mean": 0, "initial_cov": 1}
    models = Mine(drift=0, obs_cov=1, **shared), kl.ContinuousModel(drift=-1, obs_cov=10, **shared)
    assert_array_equal(*(kl.Kalman().filter(model.at([0, 1, 3]), Y).mean for model in models))


@both
def test_a_filter_of_ones_own_is_used_or_reported(kind):
    class Clipped(kind):
        def __init__(self):
            super().__init__(kl.Huber())

        def filter(self, model, y, **options):
            return super().filter(model, np.minimum(y, 3), **options)

    mine, model = Clipped(), scalar_model()
    expected = kind(kl.Huber()).smooth(model, np.minimum(Y, 3))
    result = mine.smooth(model, Y)
    assert_array_equal(result.mean, expected.mean)
    assert_array_equal(result.forecast(1).mean, expected.forecast(1).mean)
    assert mine.loglik(model, Y) == expected.filtered.loglik
    for use in (
        lambda: mine.online(model).update(1),
        lambda: mine.loglik_terms(model, Y),
        lambda: result.filtered.extend([1]),
    ):
        with pytest.warns(kl.KalmanlibWarning, match="Clipped overrides filter"):
            use()


@both
@pytest.mark.parametrize("verb", ["filter", "smooth", "loglik", "loglik_terms", "online"])
def test_an_override_in_the_rule_that_cannot_be_used_is_reported(kind, verb):
    rule = type("Mine", (kl.ACM2,), {verb: lambda self, model, y: None})()
    with pytest.warns(kl.KalmanlibWarning, match=f"Mine overrides {verb}"):
        kind(rule)
