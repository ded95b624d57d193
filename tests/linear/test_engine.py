"""One source: interpreted, compiled for any dimensions or for fixed ones, and called by step."""

import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalmanlib as kl
from kalmanlib._linear.engine import runner
from tests.models import SPANGL_1, SPANGL_3, joint_gaussian, random_case, unit_model

pytestmark = pytest.mark.filterwarnings("ignore::kalmanlib.KalmanlibWarning")

RULES = [
    (kl.Kalman, {}),
    (kl.RLS, {"efficiency": 0.95}),
    (kl.RLS, {"b": [3, 2, 1]}),
    (kl.RLSIO, {"radius": 0.1}),
    (kl.RLSIO, {"b": 1, "inverse": "moore-penrose"}),
    (kl.RIC, {"efficiency": 0.99}),
    (kl.ACM, {}),
    (kl.ACM2, {"psi": "tukey"}),
    (kl.Huber, {}),
    (kl.Reweighted, {}),
    (kl.Mixture, {}),
    (kl.WoLF, {"c": 3}),
    (kl.VariationalT, {"df": 4}),
]
every_rule = pytest.mark.parametrize(("kind", "tuning"), RULES)
FIELDS = ("mean", "cov", "weight", "flagged", "loglik")


def hard_cases():
    model, y = random_case(1, T=80, gaps=0.15, outliers=0.2)
    wild = y.copy()
    wild[[20, 50], [0, 1]] = 1e200, -1e150
    yield model, wild
    yield random_case(2, T=40, varying=True, gaps=0.2, outliers=0.2, singular=True)
    yield model.replace(initial_cov=1e6), np.nan_to_num(y)


@every_rule
def test_every_path_gives_the_same_bits(kind, tuning, monkeypatch):
    def results(mode):
        monkeypatch.setenv("KALMANLIB_COMPILE", mode)
        return [kind(**tuning).smooth(*case) for case in hard_cases()]

    interpreted, general = results("never"), results("always")
    variant = runner._choose_variant
    # Only the rule itself, not the classical runs of its calibration.
    monkeypatch.setattr(
        runner,
        "_choose_variant",
        lambda *job: variant(*job[:3], 0 if job[2].gain.size else 10**6, job[4]),
    )
    for plain, *compiled in zip(interpreted, general, results("always"), strict=True):
        for field in FIELDS:
            for other in compiled:
                assert_array_equal(getattr(other, field), getattr(plain, field))


def test_a_fit_does_not_depend_on_the_path(monkeypatch):
    fits = []
    for mode in ("never", "always"):
        monkeypatch.setenv("KALMANLIB_COMPILE", mode)
        fits.append(kl.fit("local-level", kl.load_dataset("nile")[:40]).parameters)
    assert fits[0] == fits[1]


def test_the_filters_work_without_the_compiler(tmp_path):
    case = random_case(3, n=13, gaps=0.2)
    (tmp_path / "case").write_bytes(pickle.dumps(case))
    code = (
        "import pickle, sys, kalmanlib as kl; model, y = pickle.load(open(sys.argv[1], 'rb'));"
        "kl.RLS().online(model).update(y[0]);"
        "sys.stdout.buffer.write(pickle.dumps(kl.Kalman().smooth(model, y).mean))"
    )
    done = subprocess.run(
        [sys.executable, "-c", code, tmp_path / "case"],
        env=os.environ | {"NUMBA_DISABLE_JIT": "1", "KALMANLIB_COMPILE": "always"},
        capture_output=True,
    )
    assert not done.stderr
    assert_allclose(pickle.loads(done.stdout), joint_gaussian(*case)[0], 1e-9, 1e-9)


class Delegating(kl.Rule):
    def __init__(self, inner):
        self.inner, self.steps = inner, []

    def correct(self, step):
        self.steps.append(step)
        return self.inner.correct(step)


@every_rule
@pytest.mark.parametrize("varying", [False, True])
def test_a_built_in_rule_answers_as_it_filters(kind, tuning, varying):
    class Heir(kind):
        def correct(self, step):
            return super().correct(step)

    model, y = random_case(4, T=70, varying=varying, gaps=0.25, outliers=0.2)
    expected = kind(**tuning).filter_many(model, [y, y[::-1]])
    for rule in (Heir(**tuning), Delegating(kind(**tuning))):
        result = rule.filter_many(model, [y, y[::-1]])
        for field in FIELDS:
            assert_allclose(getattr(result, field), getattr(expected, field), 1e-10, 1e-10)


def test_a_step_may_be_built_or_changed_by_hand():
    """Prediction N(1, 3) and noise variance 1, so the gain is 3/4."""
    one = np.ones((1, 1))
    step = kl.CorrectionStep(
        1, one[0], 3 * one, 7 * one[0], 0.75 * one, 8 * one[0], 4 * one, 0.75 * one, one, one, [1]
    )
    assert kl.RLS(2).correct(step) == (3, 0.75, 1 / 3, True)
    assert kl.ACM2().correct(step) == (2.5, 3 - 0.25 * 2.25, 0.25, True)
    assert kl.Kalman().correct(step._replace(obs_cov=3 * one)) == (5, 1.5, 1, False)
    same = unit_model(state_cov=3, initial_mean=1)
    assert_allclose(kl.RLS().correct(step).mean, kl.RLS().filter(same, [9]).mean[0])
    with pytest.raises(kl.InputError, match=r"step.observation must have shape \(1, 1\)"):
        kl.Kalman().correct(step._replace(observation=np.ones((1, 2))))
    with pytest.raises(NotImplementedError, match="must define correct"):
        kl.Rule().correct(step)


class RunningMean(kl.Rule):
    def memory_size(self, state_dim, obs_dim):
        return 2

    def correct(self, step):
        step.memory[:] += step.predicted_mean[0] + step.innovation[0], 1
        return kl.Correction(step.memory[0] / step.memory[1], step.classical_cov)


def test_memory_is_reset_for_each_series_and_saved_with_a_stream():
    means = RunningMean().filter_many(unit_model(), [[1, 3, np.nan, 8], [10, 20, 30, 40]]).mean
    assert_allclose(means[..., 0], [[1, 2, 2, 4], [10, 15, 20, 25]])
    stream = RunningMean().online(unit_model())
    stream.update(1), stream.update(3)
    assert pickle.loads(pickle.dumps(stream)).update(8).mean == pytest.approx(4)


@pytest.mark.parametrize("rule", [kl.ACM2(), kl.Mixture(), Delegating(kl.Mixture())])
def test_the_terms_of_the_likelihood_are_its_increments(rule):
    model, y = random_case(6, T=20, gaps=0.3, outliers=0.2)
    running = [rule.loglik(model, y[: t + 1]) for t in range(len(y))]
    assert_allclose(rule.loglik_terms(model, y).cumsum(), running)


@pytest.mark.parametrize("rule", [kl.RIC(0.99), kl.ACM2(), Delegating(kl.Huber())])
@pytest.mark.parametrize("varying", [False, True])
def test_series_of_unequal_lengths_are_each_filtered_alone(rule, varying):
    model, y = random_case(7, T=15, varying=varying, gaps=0.1, outliers=0.2)
    ys = [y[:5], y[:12], y[3:4]]
    together = rule.filter_many(model, ys)
    for i, alone in enumerate(rule.filter(model, series) for series in ys):
        assert_allclose(together.mean[i, : len(ys[i])], alone.mean)
        assert np.isnan(together.cov[i, len(ys[i]) :]).all()
        assert together.flagged[i].sum() == alone.flagged.sum()
        assert_allclose(together.loglik[i], alone.loglik)
        assert_allclose(together.to_frame().loc[i].astype(float), alone.to_frame().astype(float))
        ahead = together.forecast(3).to_frame().loc[i]
        assert_allclose(ahead.reset_index(), alone.forecast(3).to_frame().reset_index())


def test_series_of_unequal_lengths_keep_their_dates():
    import pandas as pd

    ys = [pd.Series(1.0, pd.date_range("2024-01-01", periods=n, freq="MS")) for n in (3, 5)]
    result = kl.Kalman().filter_many(unit_model(), ys)
    assert result.to_frame().loc[1].index.equals(ys[1].index)
    assert result.forecast(1).to_frame().index.get_level_values(1).month.tolist() == [4, 6]
    with pytest.raises(kl.InputError, match=r"ys\[1\] is infinite in row 0"):
        kl.Kalman().filter_many(unit_model(), [[1, 2], [np.inf]])
    with pytest.raises(kl.InputError, match="long and the short ones apart"):
        kl.Kalman().filter_many(unit_model(), [np.zeros(10**6), *[[1]] * 200])


@pytest.mark.parametrize("model", [SPANGL_1, SPANGL_3])
def test_a_settled_gain_is_taken_up_again_after_a_gap(model):
    y = model.simulate(400, 0).observations
    y[[207, 222, 223, 300]] = np.nan
    stream = kl.Kalman().online(model)
    assert_allclose(
        kl.Kalman().filter(model, y).cov, [stream.update(row).cov for row in y], 0, 1e-9
    )
