"""Analyses as three releases pickled them, each with what it showed then. Never regenerate them."""

import pickle
import pickletools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalmanlib as kl
from tests import series

STORED = {
    (path.stem.removeprefix("analyses_"), name): entry
    for path in sorted(Path(__file__).parent.glob("analyses_*.pickle"))
    for name, entry in pickle.loads(path.read_bytes()).items()
}
FORMAT_2 = [key for key in STORED if key[0] != "1b251f4"]


def opened(key):
    return pickle.loads(STORED[key]["analysis"]), STORED[key]["shown"]


def ahead(forecaster):
    has_regressor = bool(getattr(forecaster, "fit", forecaster).coefficients)
    return forecaster.forecast(3, exog=[0, 1, 2] if has_regressor else None)


@pytest.mark.parametrize("key", STORED, ids="-".join)
def test_a_stored_analysis_shows_its_signal_and_its_shifts(key):
    found, shown = opened(key)
    assert_allclose(found.signal, shown["signal"], rtol=1e-9)
    assert_array_equal(found.shifts, shown["shifts"])
    assert_allclose(found.components().sum(axis=1), found.cleaned + found.components()["outliers"])
    assert "Estimates" in str(found)


@pytest.mark.parametrize("key", [key for key in STORED if key not in FORMAT_2], ids="-".join)
def test_format_1_shows_its_outliers_and_its_sizes(key):
    found, shown = opened(key)
    old, new = pd.DataFrame(shown["events"]), found.events()
    # That release also listed an undecided last row among the outliers.
    undecided = old.query("kind == 'undecided'")["position"]
    assert_array_equal(found.outliers, np.setdiff1d(shown["outliers"], undecided))
    for kind in ("shift", "undecided"):
        sizes = (table.loc[table["kind"] == kind, "size"] for table in (new, old))
        assert_allclose(*sizes, rtol=0.02)


@pytest.mark.parametrize("key", FORMAT_2, ids="-".join)
def test_format_2_shows_its_tables(key):
    found, shown = opened(key)
    old, new = pd.DataFrame(shown["events"]), found.events()
    for column in ("kind", "position", "last_position"):
        assert new[column].tolist() == old[column].tolist()
    numbers = ["probability", "observed", "expected", "size", "slope_change", "lower", "upper"]
    # The size of a change of pattern now includes the drift of the two patterns.
    tolerance = np.where(old["kind"] == "pattern", 0.05, 1e-6)[:, None]
    assert np.isclose(new[numbers], old[numbers], rtol=tolerance, equal_nan=True).all()
    assert_allclose(found.to_frame().to_numpy(float), shown["frame"], rtol=1e-9)
    assert list(found.components()) == list(shown["components"])
    assert_allclose(found.components().T, list(shown["components"].values()), atol=1e-6)


@pytest.mark.parametrize("key", STORED, ids="-".join)
def test_a_stored_analysis_and_its_fit_still_forecast(key):
    found, shown = opened(key)
    width = np.diff(shown["interval"], axis=0)[0]
    assert (np.abs(ahead(found).obs_mean - shown["forecast"]) < 0.2 * width).all()
    assert (np.abs(ahead(found.fit).obs_mean - shown["fit_forecast"]) < 0.05 * width).all()
    stored_forecast = pickle.loads(STORED[key]["forecast"])
    assert_allclose(stored_forecast.interval(), shown["interval"], rtol=1e-7)


def stored_names(data):
    """The classes that a pickle makes by their stored names, apart from the exported ones."""
    texts = {text for _, text, _ in pickletools.genops(data) if isinstance(text, str)}
    return {text for text in texts if text.startswith(("analysis.", "kalmanlib."))}


def same_results(first, second):
    assert str(first) == str(second)
    for table in ("events", "to_frame", "components"):
        pd.testing.assert_frame_equal(getattr(first, table)(), getattr(second, table)())
    assert_array_equal(ahead(first).interval(), ahead(second).interval())
    assert_array_equal(ahead(first.fit).obs_mean, ahead(second.fit).obs_mean)


@pytest.mark.parametrize("key", STORED, ids="-".join)
def test_an_old_analysis_is_saved_again_in_todays_format(key):
    found, _ = opened(key)
    data = pickle.dumps(found)
    assert stored_names(data) == {"analysis.Analysis"}
    same_results(pickle.loads(data), found)


def test_a_new_analysis_is_stored_as_plain_arrays_and_public_objects():
    rng, t = np.random.default_rng(0), np.arange(1200)
    y = series.daily(1200, 0) + 40 * (t >= 700) + 60 * (t >= 300) * 0.8 ** (t - 300).clip(0)
    y += 30 * (y.index.day == 15) + 6 * rng.normal(size=1200) * (t > 900)
    found = kl.analyze(y, exog=rng.normal(size=1200))
    assert {"shift", "pulse", "noise"} <= set(found.events()["kind"])
    data = pickle.dumps(found)
    assert stored_names(data) == {"analysis.Analysis"}
    same_results(pickle.loads(data), found)
    fit = pickle.loads(pickle.dumps(found.fit))
    assert_array_equal(ahead(fit).obs_mean, ahead(found.fit).obs_mean)


def test_an_analysis_of_a_later_format_is_refused():
    state = kl.analyze(np.arange(10.0)).__getstate__() | {"format": 99}
    with pytest.raises(kl.InputError, match=r"format 99.*upgrade"):
        kl.Analysis.__new__(kl.Analysis).__setstate__(state)
