"""What must hold for every rule."""

import pickle
import threading

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import inf
from numpy.testing import assert_allclose

import kalmanlib as kl
from kalmanlib._linear.engine import runner
from kalmanlib._runtime import threads as thread_pool
from tests.models import SPANGL_1, SPANGL_3, random_case, unit_model


class PythonACM2(kl.Rule):
    def correct(self, step):
        w = float(kl.HampelPsi().weight(step.distance))
        cov = step.predicted_cov - w * step.gain @ step.observation @ step.predicted_cov
        return kl.Correction(step.predicted_mean + w * step.gain @ step.innovation, cov, w)


def name(rule):
    return type(rule).__name__


SCALE_FREE = [kl.Kalman(), kl.ACM(), kl.ACM2(), kl.Huber(), kl.Reweighted(), kl.Mixture()]
CALIBRATED = [kl.RLS(radius=0.1), kl.RLSIO(radius=0.1), kl.RIC(0.999), kl.RIC(0.999, "ao")]
RULES = [*SCALE_FREE, *CALIBRATED]
seeds = st.integers(0, 10**6)
few = settings(max_examples=6)


def assert_same(left, right, fields=("mean", "cov", "weight", "loglik"), tolerance=1e-9):
    for field in fields:
        assert_allclose(getattr(left, field), getattr(right, field), tolerance, tolerance)


@pytest.mark.parametrize(
    "rule",
    [
        kl.RLS(inf),
        kl.RLS(efficiency=1),
        kl.RLS(radius=0),
        kl.RLSIO(inf),
        kl.RIC(1),
        kl.RIC(1, "io"),
        kl.ACM(inf, inf, inf),
        kl.ACM2(1e6, 1e6, 1e7),
        kl.Huber(inf),
        kl.Reweighted(kl.TukeyPsi(1e9)),
        kl.Mixture(0),
        kl.Mixture(0.1, inf),
    ],
    ids=repr,
)
@few
@given(seeds, st.booleans())
def test_infinite_tuning_gives_the_kalman_filter(rule, seed, singular):
    case = random_case(seed, varying=True, gaps=0.2, outliers=0.2, singular=singular)
    assert_same(rule.smooth(*case), kl.Kalman().smooth(*case))


def rescaled(model, state, observed):
    """The model of state * x and observed * y."""
    return kl.LinearModel(
        transition=state[:, None] * model.transition / state,
        observation=observed[:, None] * model.observation / state,
        state_cov=np.outer(state, state) * model.state_cov,
        obs_cov=np.outer(observed, observed) * model.obs_cov,
        initial_mean=state * model.initial_mean,
        initial_cov=np.outer(state, state) * model.initial_cov,
        state_offset=state * model.state_offset,
        obs_offset=observed * model.obs_offset,
    )


@pytest.mark.parametrize("rule", RULES, ids=name)
@few
@given(seeds, st.integers(-60, 60), st.integers(-60, 60))
def test_results_follow_a_change_of_units(rule, seed, state_power, obs_power):
    model, y = random_case(seed, gaps=0.2, outliers=0.2)
    state, observed = np.full(3, 10.0**state_power), np.full(2, 10.0**obs_power)
    plain, scaled = (
        rule.smooth(model, y),
        rule.smooth(rescaled(model, state, observed), y * observed),
    )
    assert_allclose(scaled.mean / state, plain.mean, 1e-7, 1e-7)
    assert_allclose(scaled.weight, plain.weight, 1e-7, 1e-7)


@pytest.mark.parametrize(
    "rule", [*SCALE_FREE, kl.RIC(norm="information"), kl.RIC(0.99, "ao", norm="self")], ids=name
)
@few
@given(seeds, st.booleans())
def test_each_variable_may_have_its_own_unit(rule, seed, singular):
    model, y = random_case(seed, gaps=0.2, outliers=0.2, singular=singular and rule in SCALE_FREE)
    model = model.replace(obs_cov=np.diag(np.diag(model.obs_cov)))
    state, observed = np.array([1e-9, 1, 1e8]), np.array([1e7, 1e-9])
    scaled = rule.smooth(rescaled(model, state, observed), y * observed)
    assert_allclose(scaled.mean / state, rule.smooth(model, y).mean, 1e-6, 1e-6)


@pytest.mark.parametrize("rule", [*RULES, kl.RLS([3, 2, 1]), PythonACM2()], ids=name)
@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.filterwarnings("ignore:.*outside all the readings")
def test_online_whole_series_and_batch_agree(rule, varying):
    model, y = random_case(5, T=150, varying=varying, gaps=0.1, outliers=0.1)
    whole, batch = rule.filter(model, y), rule.filter_many(model, [y[::-1], y])
    for field in ("mean", "cov", "predicted_mean", "innovation", "weight", "flagged", "loglik"):
        assert_allclose(getattr(batch, field)[1], getattr(whole, field), 1e-12, 1e-12)
    stream = rule.online(model)
    for t, row in enumerate(y):
        if t in (3, 100):
            stream = pickle.loads(pickle.dumps(stream))
        estimate = stream.update(row)
        assert_allclose(estimate.mean, whole.mean[t], 1e-9, 1e-9)
        assert_allclose(stream.cov, whole.cov[t], 1e-9, 1e-9)
        assert (stream.weight, stream.flagged) == (pytest.approx(whole.weight[t]), whole.flagged[t])
    assert stream.loglik == pytest.approx(whole.loglik)


def test_a_rule_in_python_equals_the_compiled_one():
    case = random_case(2, T=60, gaps=0.2, outliers=0.2)
    ours = PythonACM2().smooth(*case)
    assert_same(ours, kl.ACM2().smooth(*case), ("mean", "cov", "weight", "flagged", "loglik"))
    assert 0 < ours.flagged.sum() < 60


@pytest.mark.filterwarnings("ignore:.*outside all the readings")
def test_the_thread_count_changes_nothing(monkeypatch):
    monkeypatch.setenv("KALMANLIB_COMPILE", "always")
    ys = np.random.default_rng(0).standard_t(3, size=(61, 300, 2))
    one = kl.Huber().filter_many(SPANGL_1, ys, threads=1)
    together = threading.Barrier(3, timeout=60)

    def share(task, items, threads):
        """No thread starts before two others have taken a part."""
        thread_pool.share(lambda i: (i < 3 and together.wait(), task(items[i])), range(12), threads)
        shared.append(len(items))

    shared = []
    monkeypatch.setattr(runner, "share", share)
    three = kl.Huber().filter_many(SPANGL_1, ys, threads=3)
    assert shared == [12]
    assert_same(one, three, tolerance=0)
    assert_allclose(one.forecast(2).mean[60], kl.Huber().filter(SPANGL_1, ys[60]).forecast(2).mean)


@pytest.mark.filterwarnings("ignore::kalmanlib.RejectionWarning")
@pytest.mark.parametrize("rule", [kl.Kalman(), kl.ACM(), kl.Reweighted(), kl.Mixture()], ids=name)
def test_covariances_stay_valid_over_a_million_steps(rule):
    """The other rules keep the Kalman filter's covariances, or share ACM's code."""
    model = SPANGL_3.replace(transition=0.99 * SPANGL_3.transition, obs_cov=np.diag([1e-4, 9]))
    y = model.simulate(10**6, 0, kl.AdditiveOutliers(0.1, kl.Cauchy(0, 5))).observations
    y[::97, 0] = np.nan
    result = rule.filter(model, y)
    for cov in (result.cov, result.predicted_cov):
        assert (cov == cov.transpose(0, 2, 1)).all()
        np.linalg.cholesky(cov[20:])


def test_a_long_run_in_pieces_equals_the_stream():
    model = unit_model(transition=0.9 * np.eye(30), observation=np.eye(2, 30))
    y = model.simulate(1500, 0).observations
    stream = kl.ACM2().online(model)
    assert_allclose([stream.update(row).mean for row in y], kl.ACM2().filter(model, y).mean)
