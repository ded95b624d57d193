"""Warnings about a rule that rejects the observations it needs, or that can reject none."""

import warnings

import numpy as np
import pytest

import kalmanlib as kl
from tests.models import unit_model


def cycle(period, state_cov=0.01):
    return kl.LinearModel(
        transition=np.roll(np.eye(period), 1, 0),
        observation=np.eye(1, period),
        state_cov=state_cov,
        obs_cov=1,
        initial_cov="diffuse",
    )


def level_and_season(period):
    transition = np.eye(period, k=-1)
    transition[:2] = np.eye(1, period)[0], np.r_[0, -np.ones(period - 1)]
    return kl.LinearModel(
        transition=transition,
        observation=np.eye(1, period) + np.eye(1, period, 1),
        state_cov=np.diag(np.r_[0.01, 0.001, np.zeros(period - 2)]),
        obs_cov=1,
        initial_mean=0,
        initial_cov=1e4,
    )


def with_early_outlier(length):
    y = np.zeros(length)
    y[1] = 30
    return y


def test_every_fourth_observation():
    with pytest.warns(kl.RejectionWarning, match="t = 6 to t = 78 .* all 19 .* 4 steps apart"):
        result = kl.ACM2().filter(cycle(4), with_early_outlier(81))
    assert result.forecast(1).obs_mean == pytest.approx(30)


@pytest.mark.parametrize("model", [cycle(2), cycle(7, 0), level_and_season(12)], ids=repr)
@pytest.mark.parametrize("cycles", [6, 15])
def test_any_season_with_gaps(model, cycles):
    y = with_early_outlier(cycles * model.state_dim)
    y[2 * model.state_dim + 1] = y[-1 - model.state_dim // 3 * 2 + 1] = np.nan
    with pytest.warns(kl.RejectionWarning, match="locked out"):
        kl.ACM2().filter(model, y, means_only=True)


@pytest.mark.parametrize("by", ["gaps", "matrix"])
def test_the_irregular_observations_of_one_state(by):
    is_second = np.random.default_rng(0).random(150) < 0.3
    is_second[::5] = False
    observes = np.c_[~is_second, is_second]
    model = unit_model(transition=np.eye(2), observation=1, state_cov=0.01, initial_cov=1)
    y = np.where(observes, [0, 40], np.nan)
    if by == "matrix":
        model, y = (
            model.replace(observation=1.0 * observes[:, None], obs_cov=1, obs_offset=0),
            np.nansum(y, 1),
        )
    with pytest.warns(kl.RejectionWarning, match=f"all {is_second.sum()} observations of state 1"):
        kl.ACM2().filter(model, y)


def test_a_batch_names_the_series():
    ys = [np.zeros(30), np.zeros(70), with_early_outlier(60)]
    with pytest.warns(kl.RejectionWarning, match="t = 58 of series 2"):
        kl.ACM2().filter_many(cycle(4), ys)


def test_a_stream_warns_once():
    stream = kl.ACM2().online(cycle(4))
    with pytest.warns(kl.RejectionWarning, match="t = 6 to t = 42") as caught:
        for value in with_early_outlier(81):
            stream.update(value)
    assert len(caught) == 1


def test_a_result_that_grows_row_by_row():
    result = kl.ACM2().filter(cycle(4), with_early_outlier(17))
    with pytest.warns(kl.RejectionWarning, match="all 4 observations"):
        result.extend([0])


def test_an_extended_filter():
    model = kl.NonlinearGaussianModel(
        transition=lambda x, t: x[::-1],
        observation=lambda x, t: x[0],
        state_cov=0.01,
        obs_cov=1,
        initial_mean=[0, 30],
        initial_cov=1,
    )
    with pytest.warns(kl.RejectionWarning, match="2 steps apart"):
        kl.Extended(kl.ACM2()).filter(model, np.zeros(30))


def test_a_fit():
    y = with_early_outlier(81) + np.random.default_rng(0).uniform(-1, 1, 81)
    with pytest.warns(kl.RejectionWarning, match="estimates may be wrong.* 4 steps apart"):
        kl.fit(lambda p: cycle(4).replace(obs_cov=p[0]), y, start=[1], bounds=[(0.1, 2)])


@pytest.mark.parametrize("period", [2, 3, 5, 7])
def test_regular_outliers_are_no_lockout_where_other_rows_stand_in(period):
    trend = unit_model(transition=[[1, 1], [0, 1]], observation=[[1, 0]], state_cov=0.01)
    for model in [trend] + ([level_and_season(12).replace(initial_cov=1)] if period > 3 else []):
        y = np.zeros(100)
        y[20::period] = 50
        with warnings.catch_warnings(action="error"):
            assert np.count_nonzero(kl.ACM2().filter(model, y).weight == 0) == len(y[20::period])


NOISELESS = unit_model(transition=0.5, obs_cov=0, initial_cov=1)
BY_THE_NOISE = [
    kl.Huber(),
    kl.Reweighted(),
    kl.Mixture(),
    kl.WoLF(3),
    kl.WoLF(3, "tmd"),
    kl.VariationalT(),
]


@pytest.mark.parametrize("rule", [*BY_THE_NOISE, kl.RIC(), kl.RLS(efficiency=0.9)], ids=repr)
def test_a_rule_without_noise_to_blame_says_so(rule):
    with pytest.warns(kl.KalmanlibWarning, match="can resist nothing here"):
        result = rule.filter(NOISELESS, [0, 100, 0])
    assert result.mean[1] == pytest.approx(100)
    assert not result.flagged.any()
    with pytest.warns(kl.KalmanlibWarning, match="can resist nothing here"):
        rule.online(NOISELESS).update(1)


@pytest.mark.parametrize("rule", [kl.ACM2(), kl.RLS(), kl.RLS(2), kl.RIC(A=1, b=1)], ids=repr)
def test_the_other_rules_resist_without_noise(rule):
    assert rule.filter(NOISELESS, [0, 100, 0]).mean[1] < 3


@pytest.mark.parametrize("rule", BY_THE_NOISE, ids=repr)
def test_one_sensor_with_negligible_noise_is_named(rule):
    model = unit_model(transition=np.eye(2), observation=1, obs_cov=np.diag([1, 1e-9]))
    with pytest.warns(kl.KalmanlibWarning, match="nothing in the sensor in column 1"):
        rule.filter(model, np.zeros((3, 2)))
