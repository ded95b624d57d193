"""`Switching` on sensors that go wrong, against the Kalman smoother without the bad cells."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import kalmanlib as kl
from tests.sensors import BURSTS, burst_errors, level, track


@pytest.fixture(autouse=True)
def compiled(monkeypatch):
    monkeypatch.setenv("KALMANLIB_COMPILE", "always")


def deviations(result):
    return np.sqrt(np.einsum("tii->ti", result.cov))


@pytest.mark.parametrize("rows", [1, 2, 3, 5, 10])
@pytest.mark.parametrize("name", BURSTS)
def test_a_burst_costs_little_more_than_its_cells(name, rows):
    assert burst_errors(*BURSTS[name], rows, range(20)) < 1.5


@pytest.mark.parametrize("rows", [2, 4, 7, 10])
@pytest.mark.parametrize("size", [1e3, 3e6])
@pytest.mark.parametrize("stuck", [False, True])
def test_so_does_a_far_or_stuck_one(size, rows, stuck):
    assert burst_errors(track(), [size, -size / 2], rows, range(10), stuck) < 1.5


@pytest.mark.parametrize(
    ("name", "rows"), [("level, its only sensor", 8), ("track, both", 3), ("track, both", 5)]
)
def test_so_does_one_whose_readings_scatter_by_a_fifth_of_their_offset(name, rows):
    """Up to 2% of such bursts are followed, so 4 of 20 would be for under 1 seed in 1,000."""
    ratios = [burst_errors(*BURSTS[name], rows, [seed], scatter=0.2) for seed in range(20)]
    assert np.count_nonzero(np.array(ratios) > 1.5) < 4


def bad_start(prior, bad, error):
    y = track().simulate(30, 0).observations + np.array([4e5, 5e6])
    spoilt, without, model = y.copy(), y.copy(), track(initial_cov=prior)
    spoilt[bad] += error
    without[bad] = np.nan
    return kl.Switching().smooth(model, spoilt), kl.Kalman().smooth(model, without)


FEW_DIGITS = pytest.mark.filterwarnings("ignore:.*fewer than four correct digits")
ERRORS = [-4e5, -5e6], [300, 0], [1e9, 1e9]


@FEW_DIGITS
@pytest.mark.parametrize("prior", [1e12, 1e14, "diffuse"])
@pytest.mark.parametrize(
    ("bad", "error"), [*itertools.product([[0], [1]], ERRORS), *(([0, 1], e) for e in ERRORS[:2])]
)
def test_a_bad_start_costs_only_its_rows(prior, bad, error):
    """Two deviations allow for the good coordinate of a bad row, which is kept."""
    ours, best = bad_start(prior, bad, error)
    assert (np.abs(ours.mean - best.mean) < 2 * deviations(best))[2 * (len(bad) - 1) :].all()
    assert (np.abs(ours.filtered.mean - best.filtered.mean) < 2 * deviations(best.filtered))[
        6:
    ].all()
    if len(bad) == 1:
        assert np.flatnonzero(ours.flagged).tolist() == bad


@FEW_DIGITS
def test_two_first_rows_that_agree_far_beyond_the_prior_leave_a_mark_and_spare_the_rest():
    ours, best = bad_start(1e12, [0, 1], [1e9, 1e9])
    assert ours.flagged[:2].all() or ours.jump_probability[2] > 0.5
    assert (np.abs(ours.mean - best.mean) < deviations(best))[2:].all()


@FEW_DIGITS
@pytest.mark.parametrize("bad", [[0], [1]])
def test_an_absurd_start_is_taken_back_by_the_smoother(bad):
    with pytest.warns(kl.RejectionWarning):
        diffuse = bad_start("diffuse", bad, [1e200, 1e200])
    for ours, best in (diffuse, bad_start(1e14, bad, [1e200, 1e200])):
        assert np.flatnonzero(ours.flagged).tolist() == bad
        assert (np.abs(ours.mean - best.mean) < deviations(best)).all()


@pytest.mark.parametrize("seed", range(22))
def test_a_huge_jump_over_two_rows_with_a_new_slope_is_followed(seed):
    t, noise = np.arange(200), np.random.default_rng(seed).normal(size=200)
    signal = 410.0 * (t >= 150) + (410 + 3 * (t - 151)) * (t >= 151)
    model = kl.LinearModel(
        transition=[[1, 1], [0, 1]], observation=[[1, 0]], state_cov=np.diag([1e-3, 1e-6]),
        obs_cov=1, initial_mean=0, initial_cov=1,
    )  # fmt: skip
    result = kl.Switching().smooth(model, signal + noise)
    assert_allclose(np.delete(result.mean[:, 0] - signal, 150), 0, atol=3)


@pytest.mark.filterwarnings("ignore:the filter rejected")
def test_a_signal_that_cannot_follow_is_not_silent():
    y = np.repeat([0.0, 500], 40)
    with pytest.warns(kl.RejectionWarning, match="every reading from t = 41 to 80"):
        kl.Switching(jump_rate=0).smooth(level(1), y)


@pytest.mark.parametrize("seed", range(12))
def test_the_order_of_the_sensors_does_not_matter(seed):
    rng = np.random.default_rng(seed)
    root = np.eye(3) + 0.3 * rng.normal(size=(3, 3))
    model = track().replace(
        observation=np.eye(4)[[0, 1, 0]], obs_cov=root @ root.T, obs_offset=np.zeros(3)
    )
    y = model.simulate(60, seed).observations + 30 * (rng.random((60, 3)) < 0.05)
    y[20:45, 0] += 15
    y[rng.random((60, 3)) < 0.05] = np.nan
    first = kl.Switching().smooth(model, y)
    for order in map(list, itertools.permutations(range(3))):
        changed = {
            "observation": model.observation[order],
            "obs_cov": model.obs_cov[order][:, order],
        }
        other = kl.Switching().smooth(model.replace(**changed), y[:, order])
        # Where the burst begins, the filter may prune other components, and differ for a while.
        for ours, theirs, allowed in ((first, other, 0), (first.filtered, other.filtered, 15)):
            change = ours.sensor_outlier_probability[:, order] - theirs.sensor_outlier_probability
            differs = (np.abs(ours.mean - theirs.mean) > 0.1 * deviations(ours)).any(axis=1)
            assert np.count_nonzero(differs | (np.abs(change) > 0.05).any(axis=1)) <= allowed


@pytest.mark.parametrize("fault", ["stuck", "biased"])
def test_a_faulty_sensor_is_named_and_the_others_carry_on(fault):
    model = level(3).replace(state_offset=[0.4])
    y = pd.DataFrame(model.simulate(80, 1).observations, columns=["a", "b", "c"])
    without = y.copy()
    y.loc[20:, "b"] = y.b[19] if fault == "stuck" else y.b + 12
    without.loc[20:, "b"] = np.nan
    ours, best = kl.Switching().smooth(model, y), kl.Kalman().smooth(model, without)
    wild = ours.to_frame().filter(like="outlier_probability_")[35:]
    assert (wild > 0.5).sum().to_dict() == {
        "outlier_probability_a": 0, "outlier_probability_b": 45, "outlier_probability_c": 0,
    }  # fmt: skip
    assert (np.abs(ours.mean - best.mean) < deviations(best))[35:].all()


@pytest.mark.parametrize("rate", [0, 0.004, 0.02])
def test_fit_estimates_how_often_bursts_come(rate):
    rng = np.random.default_rng(0)
    y = level(1).simulate(3000, 0).observations[:, 0].copy()
    starts = rng.choice(np.arange(20, 2980, 20), round(3000 * rate), replace=False)
    for start in starts:
        y[start : start + rng.integers(3, 9)] += rng.normal(0, 100)
    fitted = kl.fit("local-level", y, jumps=True).rule.burst_rate
    assert rate / 3 < fitted < max(3 * rate, 0.001)


def test_a_gap_within_a_burst_has_no_outlier():
    model = kl.LinearModel(
        transition=1, observation=[[1]] * 3, state_cov=0.1, obs_cov=1, initial_mean=0, initial_cov=1
    )
    y = np.array([[0.0, 0, 0]] * 5 + [[0, 15, 0]] * 12)
    y[10] = np.nan
    result = kl.Switching().smooth(model, y)
    assert result.sensor_outlier_probability[[9, 11], 1].min() > 0.99
    assert not result.sensor_outlier_probability[10].any()
    assert result.weight[10] == 1
