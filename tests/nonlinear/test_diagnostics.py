"""Diagnostics against their definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import kalmanlib as kl

ROBUST = kl.RobustGaussian(2.8)


@pytest.mark.parametrize("density", [kl.Gaussian(), ROBUST, kl.StudentT(3)])
def test_the_impact_is_the_derivative_of_the_divergence_2_1(density):
    prior, mean = np.array([0.2, 0.5, 0.3]), np.array([[0, 1], [2, 0], [-1, -1]])
    cov = np.multiply.outer([1, 2, 3], [[1, 0.4], [0.4, 2]])

    def divergence(y):
        logs = density.logpdf(y, mean, cov, prior @ mean) + np.log(prior)
        return stats.entropy(prior, special.softmax(logs))

    y, v = np.array([4.0, -3.0]), np.array([0.5, 2.0])
    slope = (divergence(y + 1e-4 * v) - divergence(y - 1e-4 * v)) / 2e-4
    found = kl.impact_function(density, y, v, mean=mean, cov=cov, probabilities=prior)
    assert found == pytest.approx(slope, rel=1e-5)


def test_only_the_robust_impact_is_bounded():
    y = np.geomspace(0.1, 1e6, 200)
    assert np.abs(kl.impact_function(ROBUST, y, y, cov=[1, 4])).max() < 2 * 2.8
    assert kl.impact_function(kl.Gaussian(), y, y, cov=[1, 4])[-1] == pytest.approx(0.375e12)


def test_condition_2_3():
    assert kl.check_robustness(kl.Gaussian()).supremum == np.inf
    assert kl.check_robustness(ROBUST, mean=6, cov=2, center=-1).supremum == pytest.approx(2.8)
    assert kl.check_robustness(ROBUST, cov=3 * np.eye(3), c=2.8).holds
    assert not kl.check_robustness(ROBUST, c=2.7).holds
    assert kl.check_robustness(kl.StudentT(4), cov=np.eye(2), c=6).holds
    assert not kl.check_robustness(kl.StudentT(4), mean=5, center=0, c=5).holds


def test_proposition_3_fails_in_two_dimensions():
    """The clipped score is then no gradient, so its line integral has a different one."""
    assert 1.1 * 2.8 < kl.check_robustness(ROBUST, cov=np.eye(2), center=[3, 0]).supremum < np.inf
    assert kl.check_robustness(ROBUST, cov=np.diag([1, 9])).supremum == np.inf


@pytest.mark.parametrize("density", [ROBUST, kl.RobustGaussian(1.5), kl.StudentT(4.9)])
def test_the_efficiency_cost_against_a_dense_sum(density):
    prior, mean, cov = np.array([0.3, 0.7]), np.array([-1.0, 2.0]), np.array([0.3, 2.0])
    u, step = np.linspace(-50, 50, 200_001, retstep=True)
    y, dy = np.sinh(u)[:, None], np.cosh(u) * step
    robust = np.exp(density.logpdf(y, mean, cov, prior @ mean))
    exact = stats.norm.pdf(y, mean, np.sqrt(cov)) @ prior
    expected = special.rel_entr(exact, robust / (dy @ robust) @ prior) @ dy
    found = kl.efficiency_cost(density, mean=mean, cov=cov, probabilities=prior)
    assert found == pytest.approx(expected, rel=2e-3)


def test_the_efficiency_cost_in_two_dimensions():
    c, s = 5.0786, np.linspace(5.0786, 100, 100_001)
    gain = np.trapezoid(stats.chi2.pdf(s, 2) * (s - c - c * np.log(s / c)) / 2, s)
    found = kl.efficiency_cost(kl.RobustGaussian(c), cov=4 * np.eye(2))
    assert found == pytest.approx(0.05 - gain, rel=2e-3)
    with pytest.raises(kl.InputError, match="no finite integral"):
        kl.efficiency_cost(kl.RobustGaussian(2), cov=np.eye(2))


def test_the_average_cost_against_the_grid_filters_predictions():
    model = kl.StochasticVolatility()
    y = model.simulate(30, rng=0).observations
    costs = []
    for t in (10, 20, 30):
        ahead = kl.GridFilter().filter(model, np.r_[y[: t - 1, 0], np.nan])
        variances, prior = np.exp(ahead.states[:, 0]), ahead.probabilities[-1]
        costs.append(kl.efficiency_cost(ROBUST, cov=variances, probabilities=prior))
    found = kl.average_efficiency_cost(ROBUST, model, y, particles=4000, every=10, rng=0)
    assert found == pytest.approx(np.mean(costs), rel=0.02)


def test_divergences_and_sample_size():
    p, q = np.random.default_rng(0).dirichlet(np.ones(5), (2, 3))
    assert_allclose(kl.kl_divergence(p, q), stats.entropy(p, q, axis=1))
    assert_allclose(kl.effective_sample_size(1e300 * p), 1 / (p**2).sum(axis=1))
    first = stats.multivariate_normal([1, 0], [[2, 0.5], [0.5, 1]])
    second = stats.multivariate_normal([0, 1], [[1, -0.2], [-0.2, 3]])
    grid = np.stack(np.mgrid[-12:12:0.25, -12:12:0.25], axis=-1)
    expected = special.rel_entr(first.pdf(grid), second.pdf(grid)).sum() / 16
    found = kl.gaussian_kl_divergence(first.mean, first.cov, second.mean, second.cov)
    assert found == pytest.approx(expected)


def test_the_divergence_survives_underflow():
    standard, robust = (
        kl.FiniteStateFilter(density).filter(kl.MSM(1), [100]) for density in (None, ROBUST)
    )
    exact = special.log_softmax(stats.norm.logpdf(100, scale=np.sqrt([0.5, 1.5])))
    expected = robust.probabilities[0] @ (np.log(robust.probabilities[0]) - exact)
    assert standard.probabilities[0, 0] == 0
    found = kl.kl_divergence(robust.log_probabilities, standard.log_probabilities, log=True)
    assert found == pytest.approx([expected])


def single_student(y, mean, cov):
    """Student's t with 4 degrees of freedom, up to a constant, wholly in single precision."""
    y, mean, cov = np.float32(y), np.float32(mean), np.float32(cov)
    return -2.5 * np.log1p((y - mean) ** 2 / (5 * cov)) - np.log(cov) / 2


class SingleStudent(kl.Gaussian):
    def logpdf(self, y, mean, cov, center):
        return single_student(y, mean, cov)


@pytest.mark.parametrize("level", [0, 101_325])
@pytest.mark.parametrize("density", [kl.CustomDensity(single_student), SingleStudent()])
def test_derivatives_suit_a_density_in_single_precision(density, level):
    law = {"mean": [level, level + 1], "cov": [4, 9]}
    y = level + np.array([-3, 0.4, 6, 40])
    exact = kl.impact_function(kl.StudentT(4), y, 1, **law)
    np.testing.assert_allclose(kl.impact_function(density, y, 1, **law), exact, atol=1e-4)
    check = kl.check_robustness(density, mean=level, cov=4, c=5)
    assert check.holds and check.supremum == pytest.approx(5, rel=0.01)
    assert not kl.check_robustness(density, mean=level, cov=4, c=4.8).holds


def test_a_score_in_single_precision_is_integrated_without_a_warning():
    density = kl.CustomDensity(
        kl.Gaussian().logpdf, lambda y, mean, cov: np.float32((mean - y) / cov), c=3
    )
    y = np.array([-40, -1, 0.5, 3, 1e4])
    exact = kl.RobustGaussian(c=3).logpdf(y, center=0.5)
    np.testing.assert_allclose(density.logpdf(y, center=0.5), exact, 1e-5)
    assert kl.check_robustness(density, center=0.5, c=3).holds
