"""Small inputs on which other filtering libraries have failed, put to every rule."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalmanlib as kl
from tests.models import unit_model

# Wide enough to leave these inputs alone, yet on each rule's own code path.
MILD = [
    kl.Kalman(),
    kl.RLS(1e9),
    kl.RLSIO(1e9),
    kl.RIC(1),
    kl.ACM(1e3, 1e3, 1e4),
    kl.ACM2(1e3, 1e3, 1e4),
    kl.Huber(1e3),
    kl.Reweighted(kl.HuberPsi(1e3)),
    kl.Mixture(0.1, 1),
]
every_rule = pytest.mark.parametrize("rule", MILD, ids=lambda rule: type(rule).__name__)
TWICE = [[1], [1]]


def check(result, means, variances=None, loglik=None):
    assert_allclose(result.mean.ravel(), means, rtol=1e-12, atol=1e-14)
    if variances is not None:
        assert_allclose(result.cov.ravel(), variances, rtol=1e-12, atol=1e-14)
    if loglik is not None:
        assert result.loglik == pytest.approx(loglik, abs=1e-6)


@every_rule
def test_gap(rule):
    result = rule.filter(unit_model(), [1, np.nan, 3])
    check(result, [1 / 2, 1 / 2, 16 / 7], [1 / 2, 3 / 2, 5 / 7], -3.953689)
    assert (result.weight[1], result.flagged[1]) == (1, False)


@every_rule
def test_partly_missing_row(rule):
    check(rule.filter(unit_model(observation=TWICE), [[2, np.nan]]), [1], [1 / 2])
    check(rule.filter(unit_model(observation=TWICE), [[np.nan, 2]]), [1], [1 / 2])


@every_rule
def test_single_row(rule):
    check(rule.filter(unit_model(transition=np.eye(2)), [[2, 4]]), [1, 2], [1 / 2, 0, 0, 1 / 2])


def test_scalar_covariance():
    assert (unit_model(transition=np.eye(2), state_cov=0.1).state_cov == 0.1 * np.eye(2)).all()


@every_rule
def test_integers(rule):
    model = unit_model(transition=np.array([[1]]), initial_mean=np.array([0]))
    check(rule.filter(model, np.array([1, 2, 3])), [1 / 2, 7 / 5, 31 / 13], loglik=-5.231598)


@every_rule
def test_vague_prior(rule):
    check(rule.filter(unit_model(initial_cov=1e17), [5]), [5], [1])
    check(rule.filter(unit_model(initial_cov=1e17, observation=0.3), [3]), [10], [1 / 0.09])
    check(rule.filter(unit_model(initial_cov=1e17, observation=TWICE), [[4, 6]]), [5], [1 / 2])
    check(rule.smooth(unit_model(initial_cov=1e17), [np.nan, 5]), [5, 5], [2, 1])


def test_a_prior_too_vague_for_double_precision_is_reported():
    trend = unit_model(transition=[[1, 1], [0, 1]], observation=[[1, 0]], initial_cov=1e17)
    with pytest.warns(kl.KalmanlibWarning, match="t = 2.*correct digits"):
        kl.Kalman().filter(trend, [1, 3, 4])
    result = kl.Kalman().filter(trend.replace(initial_cov=1e9), [1, 3])
    assert_allclose(result.mean[1], [3, 2], rtol=1e-6)
    assert_allclose(result.cov[1], [[1, 1], [1, 4]], rtol=1e-6)


def test_not_a_covariance():
    with pytest.raises(ValueError, match=r"state_cov.*positive semi-definite"):
        unit_model(state_cov=[[1, 2], [2, 1]])
    assert unit_model(state_cov=[[1, 1], [1, 1]]).state_dim == 2


@pytest.mark.filterwarnings("ignore:.* can resist nothing")
@every_rule
def test_exact_sensors(rule):
    check(rule.filter(unit_model(observation=TWICE, obs_cov=0), [[3, 3]]), [3], [0])
    check(rule.filter(unit_model(observation=[[0.3], [0.7]], obs_cov=0), [[0.9, 2.1]]), [3], [0])


def test_exact_sensors_that_disagree_are_reported():
    with pytest.warns(kl.KalmanlibWarning, match="t = 2.*impossible"):
        kl.Kalman().filter(unit_model(observation=TWICE, obs_cov=0), [[3, 3], [3, 4]])


@pytest.mark.parametrize(
    ("rule", "last"),
    [
        (kl.RLS(1), 1),
        (kl.ACM(), 0),
        (kl.ACM2(), 0),
        (kl.Huber(2), 3),
        (kl.Reweighted(kl.HuberPsi(2)), 3),
        (kl.Reweighted("tukey"), 0),
        (kl.RIC(A=[0.5, 0.6], b=1), 1),
        (kl.RLSIO(1), 1e200),
    ],
)
def test_huge_outlier(rule, last):
    result = rule.filter(unit_model(), [0, 1e200])
    assert_allclose(result.mean[:, 0], [0, last], rtol=1e-12)
    assert result.flagged.tolist() == [False, True]
    assert not np.isnan([*result.cov.ravel(), *result.weight, result.loglik]).any()


def test_huge_outlier_in_the_mixture():
    result = kl.Mixture(0.05, 24).filter(unit_model(), [1e200])
    check(result, [1e200 / 25], [24 / 25])


def test_level_shift():
    model, y = unit_model(state_cov=0.01), np.repeat([0.0, 20.0], [50, 200])
    mean = kl.RLS(0.5).filter(model, y).mean[:, 0]
    assert_allclose(np.diff(mean)[49:70], 0.5)
    assert mean[-1] == pytest.approx(20)
    for rule in (kl.ACM(), kl.ACM2(), kl.Reweighted("hampel")):
        with pytest.warns(kl.RejectionWarning, match="200 observations in a row, up to t = 250"):
            rule.filter(model, y)
    stream = kl.ACM2().online(model)
    with pytest.warns(kl.RejectionWarning, match="t = 60") as caught:
        for value in y:
            stream.update(value)
    assert len(caught) == 1


@every_rule
def test_units(rule):
    small = unit_model(state_cov=1e-16, obs_cov=1e-16)
    assert_allclose(
        rule.filter(small, [1e-8, 2e-8, 3e-8]).mean[:, 0] * 1e8, [1 / 2, 7 / 5, 31 / 13]
    )
    units = np.array([1e-4, 1e4])
    both = unit_model(state_cov=np.diag(units**2), obs_cov=np.diag(units**2))
    smoothed = rule.smooth(both, np.outer([1, 2, 3], units)).mean / units
    assert_allclose(smoothed, np.outer([12, 23, 31], [1, 1]) / 13)


@every_rule
def test_time_varying_smoother(rule):
    model = unit_model(transition=np.reshape([1, 2, 0.5], (3, 1, 1)))
    check(rule.smooth(model, [1, 2, 3]), [61 / 70, 74 / 35, 71 / 35])


@every_rule
def test_offsets(rule):
    result = rule.smooth(unit_model(initial_mean=-10, state_offset=10), [0, 10, 20])
    check(result, [0, 10, 20])
    check(result.filtered, [0, 10, 20])


@every_rule
def test_no_dynamics(rule):
    result = rule.smooth(unit_model(transition=0), [2, 4, 6])
    check(result, [1, 2, 3])
    check(result.filtered, [1, 2, 3])
