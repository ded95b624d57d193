"""Saved results and fits keep opening, and new pickles name no private module."""

import copy
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalmanlib as kl
from kalmanlib._formats import pickles
from tests.formats import cases

pytestmark = pytest.mark.filterwarnings("ignore::kalmanlib.RejectionWarning")
HERE = Path(__file__).parent


@pytest.fixture(scope="module", params=["results_and_fits_2", "results_and_fits_3"])
def saved(request):
    groups = pickle.loads((HERE / f"{request.param}.pickle").read_bytes())
    return {key: pickle.loads(data) for group in groups.values() for key, data in group.items()}


@pytest.mark.pinned_draws
def test_saved_results_forecast_and_go_on(saved):
    whole = cases.results(len(cases.Y))
    for key, fresh in cases.results(cases.SAVED_AFTER).items():
        old = saved[key]
        if key[0] == "switching":  # saved before it knew bursts
            after = old.extend(cases.Y[cases.SAVED_AFTER :])
            deviations = np.sqrt(np.diag(whole[key].cov[-1]))
            assert (abs(after.mean[-1] - whole[key].mean[-1]) < 0.5 * deviations).all()
            last = getattr(old, "filtered", old).mean[-1]
            ahead = old.model.transition @ last + old.model.state_offset
            assert_allclose(old.forecast(1).mean[0], ahead)
            assert len(after.to_frame()) == len(cases.Y)
            continue
        assert type(old) is type(fresh)
        assert_allclose(old.forecast(2).obs_mean, fresh.forecast(2).obs_mean, 1e-9, 1e-12)
        rest = cases.Y[cases.SAVED_AFTER :, : old.model.obs_dim]
        if old._rule is None:  # at first, these did not keep their filter
            assert isinstance(old, kl.ParticleResult | kl.FiniteStateResult)
            with pytest.raises(kl.InputError, match="filter all rows again"):
                old.extend(rest)
        else:
            assert_allclose(old.extend(rest).mean, whole[key].mean, 1e-9, 1e-12)


def test_saved_fits(saved):
    fit, future = saved["named"], cases.PRICES[24:26]
    assert_allclose(saved["forecast"].interval(), fit.forecast(exog=future).interval())
    whole = fit.smooth(cases.SALES[:26], exog=cases.PRICES[:26])
    assert_allclose(saved["series"].extend(cases.SALES[24:26], exog=future).signal, whole.signal)
    simplex = saved["simplex"]
    assert isinstance(simplex, kl.Fit)
    assert simplex.loglik == pytest.approx(kl.GridFilter().loglik(simplex.model, cases.SALES))
    assert "evaluations=" in repr(simplex)
    assert_allclose(saved["autoregression"].coefficients, kl.robust_ar(cases.PRICES).coefficients)


@pytest.mark.parametrize("protocol", [0, 2, pickle.HIGHEST_PROTOCOL])
def test_no_pickle_names_a_private_module(saved, protocol):
    # Importing Dask, as an earlier test may have, takes over the pickling of all exceptions.
    pickles.register([kl.InputError])
    others = [
        kl.InputError("text"),
        kl.Verdict(1, 0.5, 0.25),
        cases.LINEAR.simulate(2),
        cases.LINEAR.steady_state(),
        kl.calibrate_rls(cases.LINEAR, efficiency=0.9),
        kl.GridFilter().online(cases.SV).update(1),
        saved["autoregression"].clean(cases.PRICES),
    ]
    for value in (*saved.values(), *others):
        data = pickle.dumps(value, protocol)
        assert b"kalmanlib._" not in data
        for twin in (pickle.loads(data), copy.copy(value), copy.deepcopy(value)):
            assert (type(twin), repr(twin)) == (type(value), repr(value))


def test_an_analysis_loads_in_a_process_that_has_imported_nothing():
    found = kl.analyze(cases.SALES)
    data = pickle.dumps([found, found.forecast(1)])
    assert b"kalmanlib._" not in data
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer)[0].signal)"
    done = subprocess.run(
        [
            sys.executable,
            "-c",
            code,
        ],
        input=data,
        env=os.environ | {"PYTHONPATH": str(Path(kl.__file__).parents[1])},
        capture_output=True,
    )
    assert done.stdout.decode().split() == str(found.signal).split(), done.stderr


def test_a_saved_analysis_opens():
    found = pickle.loads((HERE / "analysis_2.pickle").read_bytes())
    # It was smoothed before `Switching` knew bursts; the season's amplitude is 9.
    assert_allclose(found.signal, found.fit.smooth().signal, atol=0.01)
    assert "Season" in str(found)
    assert_allclose(found.forecast(3).obs_mean.ravel(), [9, 0, -9], atol=1)


def test_a_class_of_a_newer_version_is_refused():
    with pytest.raises(kl.InputError, match=r"holds a Kalmax.*upgrade"):
        pickle.loads(pickle.dumps(kl.Kalman()).replace(b"Kalman", b"Kalmax"))
