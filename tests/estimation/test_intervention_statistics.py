"""De Jong and Penzer's statistics against generalised least squares with dense matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalmanlib as kl
from kalmanlib._estimation.detection.statistics import Statistics, with_shock_states
from kalmanlib._estimation.interventions import KINDS, Clock, Event

LENGTH, GAP, STEP = 20, 9, 1.5
EVENTS = frozenset(map(Event, (1, 5, 8, 12, 14), ("outlier", "shift", "pulse", "outlier", "slope")))


class Dense:
    """A random walk with a flat start, plus noise and a regressor."""

    def __init__(self, is_uneven):
        rng = np.random.default_rng(0)
        self.times = np.cumsum(rng.uniform(0.5, 3, LENGTH) if is_uneven else np.full(LENGTH, STEP))
        self.y, self.exog = rng.normal(size=LENGTH).cumsum(), rng.normal(size=(LENGTH, 1))
        self.y[GAP] = np.nan
        self.seen = ~np.isnan(self.y)
        cov = 0.3 * np.minimum.outer(self.times, self.times) + np.eye(LENGTH)
        self.whiten = np.linalg.inv(np.linalg.cholesky(cov[self.seen][:, self.seen]))
        waits = np.diff(self.times, prepend=0)[:, None, None]
        model = kl.LinearModel(
            transition=1, observation=1, state_cov=0.3 * waits, obs_cov=1, initial_cov="diffuse"
        )
        series = with_shock_states(model, self.y, self.exog, Clock(self.times, STEP))
        self.statistics = Statistics(series, EVENTS)

    def column(self, event):
        rows, times, first = np.arange(LENGTH), self.times, event.position
        shapes = {
            "outlier": rows == first,
            "shift": 1,
            "pulse": 0.7 ** ((times - times[first]) / STEP),
            "slope": times - times[first - 1],
        }
        return np.where(rows >= first, shapes[event.kind], 0.0)

    def regress(self, events):
        design = np.column_stack([*map(self.column, events), np.ones(LENGTH), self.exog])
        design, y = self.whiten @ design[self.seen], self.whiten @ self.y[self.seen]
        sizes = np.linalg.lstsq(design, y)[0]
        return np.sum((y - design @ sizes) ** 2), sizes, np.linalg.pinv(design.T @ design)

    def gains(self, others, rows):
        before = self.regress(EVENTS)[0]
        after = [[self.regress([*others, Event(row, kind)])[0] for kind in KINDS] for row in rows]
        return before - np.array(after)


@pytest.fixture(scope="module", params=[False, True], ids=["even", "uneven"])
def dense(request):
    return Dense(request.param)


def test_the_sizes_and_their_variances(dense):
    found = dense.statistics
    squares, sizes, cov = dense.regress(found.outliers + found.lasting)
    means, variances = np.hstack([found.outlier_sizes, found.lasting_sizes])
    assert found.sum_of_squares == pytest.approx(squares)
    assert_allclose(means, sizes[: len(EVENTS)])
    assert_allclose(variances, cov.diagonal()[: len(EVENTS)])


def test_the_gain_of_every_addition(dense):
    rows = range(1, LENGTH)
    assert_allclose(dense.statistics.gains[1:], dense.gains(EVENTS, rows), atol=1e-8)


def test_the_gain_of_every_exchange(dense):
    found, rows = dense.statistics, range(1, LENGTH)
    for number, event in enumerate(found.lasting):
        expected = dense.gains(EVENTS - {event}, rows)
        assert_allclose(found.gains_in_place_of(number)[1:], expected, atol=1e-8)
    for number, event in enumerate(found.outliers):
        expected = dense.gains(EVENTS - {event}, [event.position])[0]
        assert_allclose(found.gains_in_place_of_outliers()[number], expected, atol=1e-8)
