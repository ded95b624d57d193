"""Streams that were saved in a released format must keep resuming. Never regenerate the file."""

import pickle
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import kalmanlib as kl
from tests.models import unit_model


@pytest.mark.pinned_draws
def test_format_1_resumes():
    """Each was saved after the first two of these observations."""
    y = [1.0, -2.0, 0.5]
    particles = kl.ParticleFilter(50, kl.RobustGaussian(2.8))
    expected = {
        "linear": kl.RLS(radius=0.1).filter(unit_model(), y),
        "particle": particles.filter(kl.StochasticVolatility(), y, rng=0),
        "finite": kl.FiniteStateFilter().filter(kl.MSM(2), y),
    }
    saved = pickle.loads(Path(__file__).with_name("streams_1.pickle").read_bytes())
    for name, result in expected.items():
        estimate = saved[name].update(y[2])
        assert_allclose(estimate.mean, result.mean[2])
        assert_allclose(estimate.loglik, result.loglik)
