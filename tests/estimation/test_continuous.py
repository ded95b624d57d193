import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, linalg

import kalmanlib as kl


def continuous(**changes):
    usual = {"drift": 0, "diffusion": 1, "observation": 1, "obs_cov": 1}
    return kl.ContinuousModel(**usual | {"initial_mean": 0, "initial_cov": 1} | changes)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(1, 4), st.floats(1e-6, 5))
def test_the_discretisation_agrees_with_quadrature(seed, n, step):
    drift, root = np.random.default_rng(seed).normal(size=(2, n, n))
    model = continuous(drift=drift, diffusion=root @ root.T).at([3, 3 + step])
    step = (3 + step) - 3

    def spread(time):
        moved = linalg.expm(drift * time) @ root
        return moved @ moved.T

    cov = integrate.quad_vec(spread, 0, step, epsrel=1e-12)[0]
    transition = linalg.expm(drift * step)
    assert_allclose(model.transition, [np.eye(n), transition], atol=1e-11 * abs(transition).max())
    assert_allclose(model.state_cov, [0 * cov, cov], atol=1e-11 * cov.max())


def test_a_long_gap_leaves_a_stable_state_at_its_stationary_variance():
    model = continuous(drift=np.diag([-50, -1e-3]), diffusion=4).at([0, 1e7])
    assert_allclose(model.state_cov[1], np.diag([0.04, 2000]), 1e-9)
    assert_allclose(model.transition[1], 0, atol=1e-300)


@pytest.mark.parametrize("step", [1e-9, 0.3, 1e9])
def test_an_integrated_random_walk(step):
    model = continuous(drift=[[0, 1], [0, 0]], diffusion=np.diag([0, 1])).at([0, step])
    assert_allclose(model.state_cov[1], [[step**3 / 3, step**2 / 2], [step**2 / 2, step]], 1e-13)


def test_a_value_after_a_long_gap_is_no_outlier():
    """By hand, the last prediction has variance 10 + 5/8, so the mean is 6 * 85/93."""
    result = kl.ACM2().filter(continuous().at([1, 2, 12], start=0), [0, 0, 6])
    assert result.mean[-1, 0] == pytest.approx(6 * 85 / 93)
    assert not result.flagged.any()


def test_a_diffuse_trend_is_the_least_squares_line():
    times, y = np.array([0, 1, 4, 9.5]), [1, 3, 2, 8]
    line = {"drift": [[0, 1], [0, 0]], "diffusion": 0, "observation": [[1, 0]]}
    model = continuous(**line, initial_mean=None, initial_cov="diffuse").at(times)
    slope, intercept = np.polyfit(times, y, 1)
    assert_allclose(kl.Kalman().filter(model, y).mean[-1], [intercept + 9.5 * slope, slope])


DAYS = pd.to_datetime(["2024-03-01", "2024-03-02", "2024-03-12"])


@pytest.mark.parametrize(
    "times",
    [
        DAYS,
        DAYS.to_numpy().astype("datetime64[s]"),
        pd.Series(DAYS.tz_localize("Asia/Tokyo")),
        DAYS.to_period("D"),
        DAYS - DAYS[0],
        [datetime.date(2024, 3, day) for day in (1, 2, 12)],
        2**60 + np.array([1, 2, 12]),
    ],
)
def test_dates_count_in_days(times):
    model = pickle.loads(pickle.dumps(continuous()))
    assert model.at(times).state_cov.ravel().tolist() == [0, 1, 10]


@pytest.mark.parametrize(
    ("changes", "times", "start", "message"),
    [
        ({}, [1, 3, 2], None, "times must not decrease, but does at index 2"),
        ({}, [1, np.nan], None, "times must be finite"),
        ({}, pd.to_datetime(["2024", None]), None, "no time at index 1"),
        ({}, ["a", "b"], None, "numbers, dates or durations"),
        ({}, [], None, "sequence of times"),
        ({}, 5, None, "sequence of times"),
        ({}, [1, 2], 2, "start must not be after"),
        ({}, DAYS, 2, "same kind"),
        ({"drift": 1}, [0, 1e4], None, "overflows"),
        ({"diffusion": -1}, [0], None, "diffusion must be at least 0"),
        ({"drift": np.zeros((3, 1, 1))}, [0], None, "must not vary"),
    ],
)
def test_bad_input(changes, times, start, message):
    with pytest.raises(kl.InputError, match=message):
        continuous(**changes).at(times, start=start)
