"""Every kind of stream resumes from every format. Never regenerate the saved examples."""

import copy
import os
import pickle
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalmanlib as kl
from tests.formats import cases

HERE = Path(__file__).parent
CASES = cases.RULES | cases.NEWER_RULES | cases.BAYES | cases.GRIDS
FILES = (
    "every_stream_1",
    "bayes_streams_2",
    "grid_streams_2",
    "linear_streams_2",
    "linear_streams_3",
    "linear_streams_4",
)
SAVED = {
    (file, *key): data
    for file in FILES
    for key, data in pickle.loads((HERE / f"{file}.pickle").read_bytes()).items()
}


def assert_resumes(stream, name, time):
    method, model = CASES[name]
    y = cases.Y[:, : model.obs_dim]
    whole = method.filter(model, y, **cases.seeded(method))
    assert type(stream) is (kl.Stream if isinstance(method, kl.Rule) else kl.BayesStream)
    assert stream.time == time
    if time:
        assert_allclose(stream.mean, whole.mean[time - 1], rtol=1e-9)
    for t in range(time, len(y)):
        estimate = stream.update(y[t])
        assert_allclose(estimate.mean, whole.mean[t], rtol=1e-9)
        assert_allclose(estimate.cov, whole.cov[t], rtol=1e-9, atol=1e-13)
    assert_allclose(stream.loglik, whole.loglik, rtol=1e-9)


def assert_migrates(stream, name, time):
    """Its hypotheses were made by an earlier method, so they are near today's, and not the same."""
    method, model = CASES[name]
    whole = method.filter(model, cases.Y)
    assert stream.time == time
    for t in range(time, len(cases.Y)):
        estimate = stream.update(cases.Y[t])
        assert (abs(estimate.mean - whole.mean[t]) < 0.5 * np.diag(whole.cov[t]) ** 0.5).all()
    assert estimate.sensor_outlier_probability.shape == (2,)


@pytest.mark.parametrize(("file", "name", "time"), SAVED)
@pytest.mark.pinned_draws
def test_a_saved_stream_resumes_and_is_saved_again_under_public_names(file, name, time):
    stream = pickle.loads(SAVED[file, name, time])
    again = pickle.dumps(stream)
    assert b"kalmanlib._" not in again
    assert b"threads" not in again
    resumes = assert_migrates if name == "switching" else assert_resumes
    resumes(stream, name, time)
    resumes(pickle.loads(again), name, time)


def test_format_1_loads_in_a_process_that_has_imported_nothing():
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer))"
    done = subprocess.run(
        [sys.executable, "-c", code],
        input=SAVED["every_stream_1", "chain", cases.SAVED_AFTER],
        env=os.environ | {"PYTHONPATH": str(Path(kl.__file__).parents[1])},
        capture_output=True,
    )
    assert done.stdout.startswith(b"<BayesStream at t = 5"), done.stderr


@pytest.mark.pinned_draws
def test_filters_and_results_that_name_the_old_modules_load(tmp_path):
    saved = pickle.loads((HERE / "filters_and_results_1.pickle").read_bytes())
    *filters, particles, exact, estimate, selection = saved
    y = [0.3, -1, 2]
    assert filters[1:] == [kl.GridFilter(points=9), kl.FiniteStateFilter()]
    assert_allclose(particles.to_frame(), filters[0].filter(cases.SV, y, rng=0).to_frame())
    assert_allclose(exact.probabilities, filters[2].filter(cases.CHAIN, y).probabilities)
    assert len(particles.plot(tmp_path / "old.png").axes) == 1
    assert estimate.loglik == pytest.approx(filters[2].loglik(cases.CHAIN, [1]))
    assert selection.model == kl.MSM(selection.components)


@pytest.mark.parametrize("name", cases.BAYES | cases.GRIDS)
def test_a_copy_is_independent(name):
    stream = cases.streams({name: CASES[name]})[name, cases.SAVED_AFTER]
    twin = copy.copy(stream)
    assert not np.shares_memory(twin.mean, stream.mean)
    assert_resumes(twin, name, cases.SAVED_AFTER)
    assert_resumes(stream, name, cases.SAVED_AFTER)


def test_a_newer_format_is_refused():
    saved = kl.FiniteStateFilter().online(cases.CHAIN).__getstate__() | {"format": 3}
    with pytest.raises(kl.InputError, match=r"format 3.*upgrade kalmanlib"):
        object.__new__(kl.BayesStream).__setstate__(saved)


def test_a_pickle_holds_no_scratch_space():
    particles = kl.ParticleFilter(10_000).online(cases.SV, rng=0)
    state, weight, ancestor = 8, 8, 2
    assert len(pickle.dumps(particles)) < 1.05 * (state + weight + ancestor) * 10_000
    exact = kl.FiniteStateFilter().online(kl.MSM(12))
    exact.update(1)
    assert len(pickle.dumps(exact)) < 1.1 * 8 * 2**12


@pytest.mark.parametrize(
    ("method", "model"),
    [
        (kl.ParticleFilter(200_000), cases.SV),
        (kl.ParticleFilter(200_000), cases.OWN),
        (kl.FiniteStateFilter(), cases.CHAIN),
        (kl.GridFilter(), cases.SV),
    ],
)
def test_a_stream_runs_on_the_read_only_arrays_that_joblib_maps(method, model, tmp_path):
    stream = method.online(model, **cases.seeded(method))
    stream.update(0.5)
    joblib.dump(stream, tmp_path / "stream")
    mapped = joblib.load(tmp_path / "stream", mmap_mode="r")
    for y in (1.0, -2.0, 0.3):
        assert_array_equal(mapped.update(y).mean, stream.update(y).mean)


def test_switching_goes_on_inside_an_extended_filter():
    noise = {"state_cov": 1, "obs_cov": 1, "initial_mean": [0], "initial_cov": 1}
    model = kl.NonlinearGaussianModel(transition=cases.same, observation=cases.same, **noise)
    method, y = kl.Extended(kl.Switching()), [1.0, 9, 9, 3]
    stream = method.online(model)
    stream.update(y[0])
    stream = pickle.loads(pickle.dumps(stream))
    whole = method.filter(model, y).mean
    assert_allclose(stream.update(y[1]).mean, whole[1])
    assert_allclose(method.filter(model, y[:2]).extend(y[2:]).mean, whole)
