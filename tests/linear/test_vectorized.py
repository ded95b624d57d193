"""A rule that corrects all series at once gives what the same rule gives one at a time."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalmanlib as kl
from tests.models import random_case, unit_model

pytestmark = pytest.mark.filterwarnings("ignore::kalmanlib.RejectionWarning")
FIELDS = ("mean", "cov", "predicted_cov", "innovation", "weight", "flagged", "loglik")


class HampelRule(kl.Rule):
    """ACM2 from its definition, by a linear solver. It works with and without an axis of series."""

    def correct(self, step):
        solved = np.linalg.solve(step.innovation_cov, step.innovation[..., None])
        r = np.sqrt((step.innovation * solved[..., 0]).sum(axis=-1))
        assert_allclose(step.distance, r)
        cross = step.predicted_cov @ step.observation.swapaxes(-1, -2)
        assert_allclose(step.observation @ cross + step.obs_cov, step.innovation_cov, atol=1e-9)
        assert_allclose(step.gain @ step.innovation_cov, cross, atol=1e-9)
        weight = np.clip((5 - r) / r, 0, 1)
        share = np.asarray(weight)[..., None]
        mean = step.predicted_mean + share * (cross @ solved)[..., 0]
        cov = step.predicted_cov + share[..., None] * (step.classical_cov - step.predicted_cov)
        return kl.Correction(mean, cov, weight)


class VectorizedHampelRule(HampelRule):
    vectorized = True


def assert_same(result, expected):
    for field in FIELDS:
        assert_allclose(getattr(result, field), getattr(expected, field), 1e-8, 1e-9)


def batch(**options):
    model, y = random_case(2, T=16, gaps=0.3, outliers=0.2, **options)
    return model, np.array([y, y[::-1], np.roll(y, 5, axis=0)])


@pytest.mark.parametrize("rule", [HampelRule(), VectorizedHampelRule()])
@pytest.mark.parametrize("mode", ["never", "always"])
@pytest.mark.parametrize("varying", [False, True])
def test_it_is_acm2(rule, mode, varying, monkeypatch):
    monkeypatch.setenv("KALMANLIB_COMPILE", mode)
    model, ys = batch(varying=varying)
    assert_same(rule.filter_many(model, ys), kl.ACM2().filter_many(model, ys))
    assert_allclose(rule.smooth(model, ys[0]).mean, kl.ACM2().smooth(model, ys[0]).mean)
    assert_allclose(rule.loglik_terms(model, ys[1]), kl.ACM2().loglik_terms(model, ys[1]))
    stream = rule.online(model)
    for row in ys[0]:
        stream = pickle.loads(pickle.dumps(stream))
        stream.update(row)
    assert_allclose(stream.cov, kl.ACM2().filter(model, ys[0]).cov[-1])


def test_series_of_unequal_lengths_go_on_from_their_own_ends():
    model, ys = batch(varying=True)
    first, rest = [ys[0, :4], ys[1, :9], ys[2, :6]], ys[:, 10:15]
    result, expected = (r.filter_many(model, first) for r in (VectorizedHampelRule(), kl.ACM2()))
    assert_same(result, expected)
    assert_same(result.extend(rest), expected.extend(rest))


def test_a_diffuse_start_that_ends_at_different_times():
    model, ys = batch()
    ys[1, :3] = np.nan
    model = model.replace(initial_cov="diffuse")
    assert_same(VectorizedHampelRule().filter_many(model, ys), kl.ACM2().filter_many(model, ys))


def test_inside_an_extended_filter():
    model = kl.NonlinearGaussianModel(
        transition=lambda x, t: np.sin(x),
        observation=lambda x, t: x**3,
        state_cov=1,
        obs_cov=1,
        initial_mean=[1],
        initial_cov=1,
    )
    y = [1, 0.5, np.nan, 30, 2]
    assert_same(*(kl.Extended(r).filter(model, y) for r in (VectorizedHampelRule(), kl.ACM2())))


def test_it_is_called_once_a_time_and_a_gap_leaves_its_memory_alone():
    shapes = []

    class RunningMean(kl.Rule):
        vectorized = True

        def memory_size(self, state_dim, obs_dim):
            return 2

        def correct(self, step):
            shapes.append(step.predicted_cov.shape)
            total, count = step.memory.T
            total += (step.predicted_mean + step.innovation)[:, 0]
            count += 1
            return kl.Correction((total / count)[:, None], step.classical_cov)

    means = RunningMean().filter_many(unit_model(), [[1, 3, np.nan, 8], [10, 20, 30, 40]]).mean
    assert_allclose(means[..., 0], [[1, 2, 2, 4], [10, 15, 20, 25]])
    assert shapes == [(2, 1, 1)] * 4


@pytest.mark.parametrize("kind", [kl.Mixture, kl.RIC, kl.RLS])
def test_it_may_ask_a_built_in_rule(kind):
    class Heir(kind):
        vectorized = True

        def correct(self, step):
            return super().correct(step)

    model, ys = batch()
    options = {"efficiency": 0.99} if kind is kl.RIC else {}
    assert_same(Heir(**options).filter_many(model, ys), kind(**options).filter_many(model, ys))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mean": np.zeros(2)}, r"mean .* t = 1 must have shape \(2, 2\), with a leading axis"),
        ({"mean": [[0, 0], [0, np.nan]]}, "mean .* for series 1 must be finite"),
        ({"cov": [np.eye(2), [[1, 2], [2, 1]]]}, "cov .* series 1 .* not positive semi-definite"),
        ({"cov": [[[1, 0.5], [0, 1]], np.eye(2)]}, "cov .* series 0 .* not symmetric"),
        ({"cov": [np.eye(2), -np.eye(2)]}, "cov .* series 1 .* negative variance"),
        ({"weight": [1, 1.5]}, "weight .* for series 1 must be at most 1"),
    ],
)
def test_a_bad_answer_names_its_series(change, message):
    class Bad(kl.Rule):
        vectorized = True

        def correct(self, step):
            return kl.Correction(step.classical_mean, step.classical_cov)._replace(**change)

    with pytest.raises(kl.InputError, match=message):
        Bad().filter_many(unit_model(transition=np.eye(2), observation=[[1, 0]]), np.ones((2, 3)))


def test_a_long_run_of_rejections_is_reported():
    with pytest.warns(kl.RejectionWarning, match="12 observations in a row.* of series 1"):
        VectorizedHampelRule().filter_many(unit_model(), [np.ones(12), np.full(12, 99)])
