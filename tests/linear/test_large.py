"""The shortcuts for large or long jobs give what the plain steps give."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalmanlib as kl
from kalmanlib._linear.engine import large, runner, steps
from tests.linear.high_precision import precise_smoother
from tests.models import joint_gaussian, over_time, random_case

pytestmark = pytest.mark.filterwarnings("ignore::kalmanlib.KalmanlibWarning")


@pytest.fixture
def together(monkeypatch):
    """For each interpreted correction, whether it took all components at once."""
    answers = []

    def noted(*arguments):
        answers.append(large.condition_jointly(*arguments))
        return answers[-1]

    monkeypatch.setenv("KALMANLIB_COMPILE", "never")
    monkeypatch.setattr(steps, "condition_jointly", noted)
    return answers


@pytest.mark.parametrize("mode", ["never", "always"])
@pytest.mark.parametrize("precision", [1, 1e-2, 1e-6])
@pytest.mark.parametrize(("n", "m", "varying"), [(12, 4, False), (13, 7, True), (14, 17, False)])
def test_the_classical_smoother_is_the_joint_gaussian(n, m, varying, precision, mode, monkeypatch):
    monkeypatch.setenv("KALMANLIB_COMPILE", mode)
    model, y = random_case(m, n=n, m=m, T=6, varying=varying, gaps=0.15)
    model = model.replace(obs_cov=precision * model.obs_cov)
    mean, cov, loglik = joint_gaussian(model, y)
    result = kl.Kalman().smooth(model, y)
    assert_allclose(result.mean, mean, 1e-6, 1e-6)
    assert_allclose(result.cov, cov, 1e-8, 1e-8)
    assert_allclose(result.loglik, loglik, 1e-6)
    assert_array_equal(result.filtered.cov, result.filtered.cov.swapaxes(1, 2))


RULES = [
    kl.RLS(2),
    kl.RLSIO(1),
    kl.RIC(A=0.1, b=1),
    kl.ACM(3, 4, 9),
    kl.ACM2(3, 4, 9),
    kl.Huber(),
    kl.Reweighted(),
    kl.Reweighted("tukey"),
    kl.Mixture(),
    kl.WoLF(10),
]


@pytest.mark.parametrize("rule", RULES, ids=repr)
def test_all_components_at_once_are_as_one_at_a_time(rule, together, monkeypatch):
    model, y = random_case(5, n=12, m=6, T=10, gaps=0.1, outliers=0.2)
    result = rule.filter(model, y)
    assert any(together)
    monkeypatch.setattr(large, "_JOINTLY_FROM", math.inf)
    expected = rule.filter(model, y)
    for field in ("mean", "cov", "weight", "flagged", "loglik"):
        assert_allclose(getattr(result, field), getattr(expected, field), 1e-10, 1e-10)


def test_a_vague_prior_is_taken_one_component_at_a_time(together):
    model, y = random_case(1, n=runner.BLAS_FROM_DIM, m=14, T=2)
    kl.Kalman().filter(model.replace(initial_cov=1e10), y)
    assert together == [False, True]


@pytest.mark.parametrize("rule", [kl.Kalman(), kl.RLSIO(0.5), kl.ACM2()], ids=repr)
@pytest.mark.parametrize("n", [2, 12])
def test_what_has_settled_is_taken_up_again_after_a_gap(rule, n):
    model, y = random_case(2, n=n, m=2, T=260, outliers=0.01)
    y[130, 0] = y[131] = np.nan
    unsettled = model.replace(transition=over_time(model, "transition", len(y)))
    result, expected = rule.smooth(model, y), rule.smooth(unsettled, y)
    assert_allclose(result.mean, expected.mean, 1e-10, 1e-10)
    assert_allclose(result.cov, expected.cov, 1e-10, 1e-10)


@pytest.mark.parametrize("noise", [1e-5, 1e-9, 1e-14])
@pytest.mark.parametrize("is_direct", [False, True])
def test_precise_sensors_are_taken_at_once_and_lose_no_digits(noise, is_direct, together):
    model, y = random_case(3, n=13, m=5, T=6)
    observation = np.eye(13)[[7, 0, 12, 3, 4]] if is_direct else model.observation
    model = model.replace(observation=observation, obs_cov=noise, state_offset=0, obs_offset=0)
    y[2, 1] = np.nan
    result = kl.Kalman().filter(model, y)
    assert all(together)
    for length in (1, 3, 6):
        mean, cov = (moment[-1] for moment in precise_smoother(model, y[:length]))
        deviations = np.sqrt(cov.diagonal())
        error = result.cov[length - 1] - cov
        assert (abs(error) < 1e-12 * np.outer(deviations, deviations)).all()
        assert_allclose(result.mean[length - 1], mean, 1e-11, 1e-11)
