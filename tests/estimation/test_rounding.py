"""A family of one's own that rounds its parameters, against the same one in double precision."""

import functools

import numpy as np
import pytest

import kalmanlib as kl
from tests.models import unit_model

Y = unit_model(obs_cov=4).simulate(300, rng=0).observations


def local_level(convert, level, noise):
    return unit_model(state_cov=float(convert(level)), obs_cov=float(convert(noise)))


def by_fit(convert):
    return kl.fit(lambda p: local_level(convert, *p), Y, start=[2, 2], bounds=[(0.1, None)] * 2)


def by_simplex(convert):
    start = {"level": 2, "noise": 2}
    build, bounds = functools.partial(local_level, convert), dict.fromkeys(start, (0.1, None))
    return kl.maximize_likelihood(kl.Kalman(), build, Y, start, bounds=bounds)


@pytest.mark.parametrize("estimate", [by_fit, by_simplex])
@pytest.mark.parametrize(
    "convert", [np.float16, lambda v: np.float32(v + 1000) - 1000, lambda v: round(v, 2)]
)
def test_estimates_and_standard_errors(estimate, convert):
    ours, exact = estimate(convert), estimate(float)
    for name, error in exact.standard_errors.items():
        assert ours.parameters[name] == pytest.approx(exact.parameters[name], abs=0.1 * error)
        assert ours.standard_errors[name] == pytest.approx(error, rel=0.1)


@pytest.mark.parametrize("estimate", [by_fit, by_simplex])
def test_whole_numbers_get_a_warning(estimate):
    with pytest.warns(kl.KalmanlibWarning) as caught:
        assert estimate(np.ceil).standard_errors
    assert any("likelihood is not smooth" in str(each.message) for each in caught)
