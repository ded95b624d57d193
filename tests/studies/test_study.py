"""`Study` against plain loops over its paths, and its tables against SciPy's statistics."""

import pickle
import subprocess
import sys
import threading
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import kalmanlib as kl
from kalmanlib._linear.calibration.rls import ClippingProblem
from kalmanlib._studies import running, statistics
from tests.studies.cases import LEVEL, MODELS, PLANE, STEPS

pytestmark = pytest.mark.filterwarnings("ignore::kalmanlib.RejectionWarning")
WIDE = kl.Normal(0, 100)
STUDY = kl.Study(
    model=PLANE,
    steps=STEPS,
    paths=30,
    filters={"Kalman": kl.Kalman(), "ACM2": kl.ACM2()},
    scenarios={"clean": None, "20%": kl.AdditiveOutliers(0.2, WIDE)},
)


@pytest.fixture(scope="module")
def result():
    return STUDY.run(rng=1)


def errors_by_loop(study, scenario, call, model):
    x, y, _ = study.simulate(scenario, rng=1)
    return np.array([call(model, series).mean for series in y]) - x


def test_the_losses_are_those_of_a_loop(result):
    distances = np.linalg.norm(errors_by_loop(STUDY, "20%", kl.ACM2().filter, PLANE), axis=2)
    assert result.errors.shape == (2, 2, 30)
    assert_allclose(result.errors[1, 1], np.mean(distances**2, axis=1))
    for loss, expected in (
        ("median", np.median(distances, axis=1)),
        ("spangl", [np.median([0, *row]) for row in distances]),
        (lambda trial: np.linalg.norm(trial.error, axis=1).max(), distances.max(axis=1)),
    ):
        assert_allclose(STUDY.replace(loss=loss).run(1).errors[1, 1], expected)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("plane", kl.RLS(efficiency=0.9)),
        ("level", kl.RIC()),
        ("varying", kl.RLS().smooth),
        ("nonlinear Gaussian", kl.Extended(kl.Huber())),
        ("nonlinear Gaussian", kl.Unscented().smooth),
        ("volatility", kl.GridFilter()),
        ("MSM", kl.FiniteStateFilter().smooth),
    ],
)
@pytest.mark.filterwarnings("ignore::kalmanlib.KalmanlibWarning")
def test_every_kind_of_filter_and_smoother(name, method):
    study = STUDY.replace(model=MODELS[name], paths=3, filters={"it": method})
    errors = errors_by_loop(study, "20%", getattr(method, "filter", method), MODELS[name])
    assert_allclose(study.run(1).errors[1, 0], np.mean(np.sum(errors**2, axis=2), axis=1))


def test_particle_filters_share_their_random_numbers_and_approach_kalman():
    swarm = kl.ParticleFilter(5000)
    filters = {
        "Kalman": kl.Kalman(),
        "particles": swarm,
        "function": lambda model, y, rng: swarm.filter(model, y, rng).mean[:, 0],
    }
    errors = kl.Study(model=LEVEL, steps=20, paths=3, filters=filters).run(0).errors[0]
    assert_array_equal(errors[1], errors[2])
    assert_allclose(errors[1], errors[0], rtol=0.2)  # Over ten times their Monte Carlo error.


def test_numbers_depend_on_no_other_path_filter_or_scenario(result, monkeypatch):
    monkeypatch.setattr(running, "_BATCH_PATHS", 7)
    alone = STUDY.replace(
        paths=60, filters={"other name": kl.ACM2()}, scenarios={"only": STUDY.scenarios["20%"]}
    )
    errors = alone.run(1).errors[0, 0]
    assert_array_equal(errors[:30], result.errors[1, 1])
    assert len(set(errors)) == 60
    assert_array_equal(STUDY.simulate("clean", 1).states[27], alone.simulate("only", 1, 27).states)


@pytest.mark.parametrize("rng", [None, np.random.default_rng(0), 2**70])
def test_the_recorded_seed_repeats_the_run(rng):
    study = STUDY.replace(paths=2)
    first = study.run(rng)
    assert_array_equal(study.run(first.seed).errors, first.errors)
    assert f"seed {first.seed}, kalmanlib {kl.__version__}, source {first.source_hash}" in (
        first.to_latex()
    )


def test_filters_and_scenarios_with_other_models():
    noisy = PLANE.replace(obs_cov=50)
    study = STUDY.replace(paths=3, scenarios={"usual": None, "noisy": kl.Scenario(model=noisy)})
    for filter_model, given in (
        (None, (noisy, noisy)),
        (PLANE, (PLANE, PLANE)),
        ({"ACM2": PLANE}, (noisy, PLANE)),
    ):
        found = study.replace(filter_model=filter_model).run(1).errors[1]
        for errors, rule, model in zip(found, study.filters.values(), given, strict=True):
            expected = errors_by_loop(study, "noisy", rule.filter, model)
            assert_allclose(errors, np.mean(np.sum(expected**2, axis=2), axis=1))
    usual, other = (study.simulate(name, 1) for name in study.scenarios)
    assert (usual.observations != other.observations).all()


@pytest.mark.parametrize("model", [PLANE, PLANE.replace(initial_cov="diffuse")])
def test_a_loss_sees_the_result_of_a_single_series(model):
    trials = []
    study = STUDY.replace(paths=3, filter_model=model, loss=lambda each: trials.append(each) or 0)
    study.run(1)
    trial = trials[-1]
    expected = kl.ACM2().filter(model, trial.observations)
    assert (trial.scenario, trial.model) == ("20%", PLANE)
    assert trial.contamination is STUDY.scenarios["20%"]
    assert_array_equal(trial.outliers, study.simulate("20%", 1, 2).outliers)
    pd.testing.assert_frame_equal(trial.result.to_frame(), expected.to_frame())
    assert trial.result.loglik == pytest.approx(expected.loglik)
    assert_allclose(trial.result.forecast(2).mean, expected.forecast(2).mean)
    assert_allclose(trial.result.extend([[1, 2]]).mean, expected.extend([[1, 2]]).mean)


def test_a_rule_is_calibrated_once(monkeypatch):
    calls, real = [], ClippingProblem.heights
    monkeypatch.setattr(running, "_BATCH_PATHS", 2)
    monkeypatch.setattr(
        ClippingProblem, "heights", lambda *given, **named: calls.append(1) or real(*given, **named)
    )
    STUDY.replace(paths=6, filters={"RLS": kl.RLS(), "smoother": kl.RLS().smooth}).run(0)
    assert len(calls) == 2


class Fussy(kl.Rule):
    def correct(self, step):
        if step.time == 1 and step.innovation[0] > 1:
            raise ZeroDivisionError("too large")
        return kl.Correction(step.classical_mean, step.classical_cov)


def test_a_failure_costs_one_path_and_is_reported(tmp_path):
    study = STUDY.replace(filters={"Kalman": kl.Kalman(), "fussy": Fussy()}, scenarios={"a": None})
    fails = study.simulate("a", 1).observations[:, 0, 0] > 1
    with pytest.warns(kl.KalmanlibWarning, match=f"{fails.sum()} of 60 runs failed") as caught:
        found = study.run(1)
    assert len(caught) == 1
    assert found.failures == tuple(
        ("a", "fussy", path, "ZeroDivisionError: too large") for path in np.flatnonzero(fails)
    )
    assert_allclose(found.errors[0, 1], np.where(fails, np.nan, found.errors[0, 0]))
    row = found.to_frame().loc["a", "fussy"]
    assert row.failed == row.lost == fails.sum()
    assert row["mean"] == pytest.approx(found.errors[0, 0, ~fails].mean())
    assert row.difference == pytest.approx(0, abs=1e-12)
    assert r"\dagger" in found.to_latex()
    assert found.plot(tmp_path / "a.png").legends[0].texts[-1].get_text() == "without failed paths"


@pytest.mark.parametrize("function", [lambda model, y: y * np.nan, lambda model, y: y[1:]])
def test_a_filter_that_always_fails_has_empty_cells(function, tmp_path):
    with pytest.warns(kl.KalmanlibWarning, match="the estimates"):
        found = STUDY.replace(paths=2, filters={"broken": function}).run(0)
    assert found.to_frame()["mean"].isna().all()
    assert "broken & --" in found.to_latex()
    assert "4 of 4 runs failed" in repr(found)
    assert found.plot(tmp_path / "a.png").axes


@pytest.mark.filterwarnings("error::kalmanlib.KalmanlibWarning")
def test_lost_paths_are_counted_without_a_warning():
    jump = kl.InnovationOutliers(distribution=kl.PointMass(100), times=[5])
    patch = kl.AdditiveOutliers(distribution=kl.PointMass(100), times=range(5, 17))
    study = STUDY.replace(model=LEVEL, steps=20, paths=4, scenarios={"jump": jump, "patch": patch})
    lost = study.run(0).lost
    assert lost[0, 1].all()
    assert not lost[:, 0].any()
    assert not lost[1, 1].all()

    def sometimes_far_off(model, y):
        return y + np.where(y[0, 0] > 0, 100, 0) * (abs(y[0, 0]) > 2)

    study = kl.Study(model=LEVEL, steps=50, paths=50, filters={"it": sometimes_far_off})
    expected = study.simulate("clean", 0).observations[:, 0, 0] > 2
    assert expected.any()
    assert_array_equal(study.run(0).lost[0, 0], expected)


def test_other_warnings_are_kept_in_the_result():
    exact = PLANE.replace(obs_cov=0, state_cov=0)
    found = STUDY.replace(paths=2, filter_model={"Kalman": exact}).run(0)
    assert list(found.cautions) == ["Kalman"]
    assert "impossible under the model" in repr(found)


def test_the_table_has_scipys_statistics(result):
    kalman, robust = result.errors[1]
    row = result.to_frame().loc["20%", "ACM2"]
    assert row["mean"] == pytest.approx(robust.mean())
    assert row.standard_error == pytest.approx(stats.sem(robust))
    assert row["median"] == np.median(robust)
    t = stats.ttest_rel(robust, kalman).statistic
    assert row.difference / row.difference_standard_error == pytest.approx(t)
    assert result.to_frame("ACM2").difference["20%", "Kalman"] == pytest.approx(-row.difference)
    assert row.seconds > 0


def test_the_standard_error_of_a_median_is_its_spread():
    """The spread of 1,000 medians is good to 2.2%, so 15% is over five standard errors."""
    summary = statistics.medians(np.random.default_rng(0).lognormal(size=(1, 1000, 400)))
    assert summary.standard_error.mean() == pytest.approx(summary.value.std(), rel=0.15)


def test_names_stay_text_in_latex_and_plots(tmp_path):
    names = ["_a & $b^$", "[c] 5% \\x\n#"]
    study = STUDY.replace(
        paths=3, filters=dict.fromkeys(names, kl.Kalman()), scenarios={r"$\bad$": None}
    )
    found = study.run(0)
    text = found.to_latex(tmp_path / "t.tex", statistic="difference", decimals=1)
    assert (tmp_path / "t.tex").read_text() == text
    assert text.splitlines()[4:8] == [
        r" & \$\textbackslash{}bad\$ \\",
        r"\hline",
        r"\_a \& \$b\textasciicircum{}\$ & 0.0 (0.0) \\",
        r"{[}c] 5\% \textbackslash{}x \# & 0.0 (0.0) \\",
    ]
    figure = found.plot(tmp_path / "f.png", statistic="difference", title="$^$")
    assert [each.get_text() for each in figure.legends[0].texts] == names


def test_the_figure_shows_the_means_against_the_rate(result, tmp_path):
    line = result.plot(tmp_path / "f.pdf").axes[0].containers[1].lines[0]
    assert_allclose(line.get_xydata(), np.c_[[0, 0.2], result.errors[:, 1].mean(axis=1)])


def test_printed_values_stay_while_their_settings_do():
    table = pd.DataFrame([[1.0, 2.25], [3.0, np.nan]], list(STUDY.filters), list(STUDY.scenarios))
    study = STUDY.replace(paths=2, printed=table)

    def kept(**changes):
        printed = study.replace(**changes).printed
        return sorted(value for row in printed.values() for value in row.values())

    assert kept(paths=9, filters=study.filters | {"mine": kl.Huber()}) == [1, 2.25, 3]
    assert kept(model=PLANE.replace(), filters={"ACM2": kl.ACM2(2.5)}) == [3]
    assert kept(filters=study.filters | {"ACM2": kl.ACM2(2)}) == [1, 2.25]
    assert kept(filter_model={"Kalman": PLANE.replace(obs_cov=1)}) == [3]
    assert kept(scenarios={"20%": kl.AdditiveOutliers(0.2, kl.Normal(0.0, 100.0))}) == [2.25]
    assert kept(scenarios=study.scenarios | {"20%": kl.AdditiveOutliers(0.3, WIDE)}) == [1, 3]
    for change in ({"steps": 5}, {"loss": "median"}, {"statistic": "median"}, {"model": LEVEL}):
        assert kept(**change) == []
    found = study.run(0)
    assert_array_equal(found.to_frame().printed, [1, 3, 2.25, np.nan])
    assert "& 1.00 &" in found.to_latex()
    assert "printed" not in found.to_latex(statistic="median")


def test_a_study_is_immutable_and_both_can_be_pickled(result):
    with pytest.raises(AttributeError):
        STUDY.paths = 3
    with pytest.raises(TypeError):
        STUDY.filters["new"] = kl.Huber()
    stored = pickle.dumps((STUDY, STUDY.replace(paths=2, loss=lambda trial: 1).run(0)))
    assert b"_studies" not in stored
    study, other = pickle.loads(stored)
    assert_array_equal(study.run(1).errors, result.errors)
    assert (other.to_frame()["mean"] == 1).all()


@pytest.mark.pinned_draws
def test_the_first_format_opens_and_its_seed_gives_the_same_numbers():
    stored = Path(__file__).parents[1] / "formats" / "study_1.pickle"
    study, saved = pickle.loads(stored.read_bytes())
    assert saved.to_frame().printed["clean", "Kalman"] == 1.5
    assert_allclose(study.run(saved.seed).errors, saved.errors, rtol=1e-9)


def test_a_stored_result_opens_in_a_new_process(result, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(kl.__file__).parents[1]))
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).errors.shape)"
    done = subprocess.run(
        [sys.executable, "-c", code], input=pickle.dumps(result), capture_output=True
    )
    assert done.stdout.strip() == b"(2, 2, 30)", done.stderr


def test_memory_does_not_grow_with_paths_times_steps(monkeypatch):
    monkeypatch.setattr(running, "_BATCH_PATHS", 25)
    filters = {"raw": lambda model, y: y}
    study = kl.Study(model=LEVEL, steps=1000, paths=1000, filters=filters)
    study.replace(paths=100).run(0)
    tracemalloc.start()
    study.run(0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * study.paths * study.steps / 2


SCRIPT = """
import numpy as np, kalmanlib as kl
class Half(kl.Rule):
    def correct(self, step):
        return kl.Correction((step.predicted_mean + step.classical_mean) / 2, step.classical_cov)
model = kl.LinearModel(transition=1, observation=1, state_cov=1, obs_cov=1, initial_mean=0,
                       initial_cov=1)
filters = {"half": Half(), "RLS": kl.RLS(), "noisy": lambda model, y, rng: y + rng.random()}
study = kl.Study(model=model, steps=5, paths=60, filters=filters,
                 loss=lambda trial: np.abs(trial.error).max())
print(np.array_equal(study.run(0, jobs=2).errors, study.run(0).errors))
"""


def test_workers_give_the_same_numbers_in_a_script_without_a_main_guard(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(kl.__file__).parents[1]))
    (tmp_path / "mine.py").write_text(SCRIPT)
    done = subprocess.run([sys.executable, tmp_path / "mine.py"], capture_output=True, text=True)
    assert done.stdout == "True\n", done.stderr


def test_a_dask_cluster_gives_the_same_numbers(result):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "processes": False, "dashboard_address": None, "protocol": "tcp"}
    with distributed.LocalCluster(host="127.0.0.1", **options) as cluster:
        assert_array_equal(STUDY.run(1, scheduler=cluster.scheduler_address).errors, result.errors)


def test_what_cannot_be_sent_to_workers_is_refused():
    lock = threading.Lock()
    with pytest.raises(kl.InputError, match="use jobs=1"):
        STUDY.replace(loss=lambda trial: lock.locked()).run(0, jobs=2)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"filters": [kl.Kalman()]}, "filters must be a dict"),
        ({"filters": {"a": kl.Kalman}}, r"filters\['a'\] .* got the class"),
        ({"filters": {"a": 3}}, r"filters\['a'\]"),
        ({"filters": {"a": kl.Extended()}}, "the filter 'a': model must be a NonlinearGaussian"),
        ({"scenarios": {"a": 0.1}}, r"scenarios\['a'\]"),
        ({"scenarios": {}}, "scenarios"),
        ({"model": None}, "model must be"),
        ({"model": PLANE.replace(initial_cov="diffuse")}, "needs a prior"),
        ({"model": MODELS["varying"], "steps": 99}, "steps reaches time 99"),
        ({"paths": 10**9}, "paths"),
        ({"loss": "rmse"}, "loss"),
        ({"loss": lambda trial: trial.error}, "its result must be one number"),
        ({"loss": lambda trial: trial.typo}, "'Kalman' on path 0 .* AttributeError"),
        ({"filter_model": LEVEL}, "filter_model has 1 observed"),
        ({"filter_model": {"typo": PLANE}}, "filter_model names 'typo'"),
        (
            {"filter_model": LEVEL.replace(observation=[[1], [1]], obs_cov=1, obs_offset=0)},
            "1 state",
        ),
        ({"printed": {"typo": {"clean": 1}}}, "printed has the row"),
    ],
)
def test_bad_settings_are_refused(changes, words):
    with pytest.raises(kl.InputError, match=words):
        STUDY.replace(**changes).run(0)
