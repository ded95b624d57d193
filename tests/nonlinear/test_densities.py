"""Closed forms against numerical integration of (3.2), and Propositions 5 and 6."""

import collections
import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import kalmanlib as kl


def by_quadrature(c, y, mean, cov, center):
    """(3.2) by QUADPACK, split at NumPy's roots of (3.11). Also returns how many there are."""
    length = math.hypot(*(y - mean))
    direction, offset = (y - mean) / length, center - mean
    slope = np.linalg.solve(cov, direction)
    roots = np.roots([1, -2 * offset @ direction, offset @ offset, 0, -(c**2) / (slope @ slope)])
    cuts = sorted(r.real for r in roots if abs(r.imag) < 1e-9 and 0 < r.real < length)

    def integrand(u):
        r = math.sinh(u)
        limit = c / math.hypot(*(r * direction - offset)) / math.hypot(*slope)
        return -(slope @ direction) * min(r, limit) * math.cosh(u)

    nearest = min(max(offset @ direction, 0), length)
    edges = np.arcsinh(sorted([0, *cuts, nearest, min(length, 1e4), min(length, 1e12), length]))
    pieces = [
        integrate.quad(integrand, low, high, epsabs=1e-11, epsrel=1e-12, limit=200)[0]
        for low, high in itertools.pairwise(edges)
        if high > low
    ]
    return stats.multivariate_normal(mean, cov).logpdf(mean) + sum(pieces), len(cuts)


def random_case(rng):
    dim = int(rng.integers(1, 5))
    root = rng.normal(size=(dim, dim))
    cov, mean = root @ root.T + 0.2 * np.eye(dim), rng.normal(size=dim)
    offset = rng.normal(size=dim) * rng.choice([0, 1, 4, 15])
    tilt = rng.choice([0, 1e-9, 0.02, 1]) if offset.any() else 1
    kind = "collinear" if tilt == 0 or dim == 1 else "oblique"
    step = offset * rng.choice([-1, 0.5, 1, 1, 2]) * rng.uniform(0.95, 1.05)
    step = step + tilt * rng.normal(size=dim)
    if rng.random() < 0.15:
        step, kind = step * 1e200, "huge"
    return (rng.uniform(0.5, 9), mean + step, mean, cov, mean + offset), kind


def gaussian_logpdf(y, mean, cov):
    if y.ndim == 1:
        return stats.norm.logpdf(y, mean, np.sqrt(cov))
    return stats.multivariate_normal(cov=cov[0]).logpdf(y - mean).reshape(-1)


def gaussian_score(y, mean, cov):
    return (mean - y) / cov if y.ndim == 1 else np.linalg.solve(cov, (mean - y)[..., None])[..., 0]


def test_closed_forms_and_the_general_construction_equal_the_integral():
    rng, reached = np.random.default_rng(0), collections.Counter()
    for case in range(600):
        (c, *arguments), kind = random_case(rng)
        expected, roots = by_quadrature(c, *arguments)
        reached[kind, roots] += 1
        assert kl.RobustGaussian(c).logpdf(*arguments) == pytest.approx(expected, abs=1e-8)
        if case % 3 == 0:
            general = kl.CustomDensity(gaussian_logpdf, gaussian_score, c)
            assert general.logpdf(*arguments) == pytest.approx(expected, abs=1e-8)
    wanted = [*itertools.product(["collinear", "oblique"], range(4)), ("huge", 1), ("huge", 3)]
    assert min(reached[key] for key in wanted) >= 3, reached


def test_many_points_at_once_equal_one_at_a_time():
    rng, density = np.random.default_rng(0), kl.RobustGaussian(3)
    y, mean = rng.normal(0, 4, (2, 601, 3))
    cov = np.multiply.outer(rng.uniform(0.1, 2, 601), np.eye(3) + 0.4)
    y[0], y[300] = mean[0], 1e200
    single = [density.logpdf(*point, center=1) for point in zip(y, mean, cov, strict=True)]
    assert_allclose(density.logpdf(y, mean, cov, center=1), single, rtol=1e-12)
    assert single[0] == pytest.approx(kl.Gaussian().logpdf(0, cov=cov[0]))


@pytest.mark.parametrize("unit", [1e-120, 1e120])
def test_vectors_in_extreme_units(unit):
    y, center, cov = np.array([9.0, -4]), np.array([3.0, 1]), np.array([[1, 0.5], [0.5, 2]])
    for density in (kl.RobustGaussian(3), kl.StudentT(3), kl.Gaussian()):
        scaled = density.logpdf(y * unit, 0, cov * unit**2, center * unit) + 2 * math.log(unit)
        assert scaled == pytest.approx(density.logpdf(y, 0, cov, center))


@pytest.mark.parametrize("side", [1, -1])
def test_the_five_branches_of_3_9(side):
    c, mean, center = 2.0, -4.0, 0.0
    y_low, y_high = (mean + np.array([-1, 1]) * np.sqrt(16 + 4 * c)) / 2
    z_low, z_high = (mean + np.array([-1, 1]) * np.sqrt(16 - 4 * c)) / 2
    normal = stats.norm(mean).pdf
    c1, c2 = abs(y_low) ** c * normal(y_low), abs(z_low) ** -c * normal(z_low)
    c3 = c2 * abs(z_high) ** c / normal(z_high)
    c4 = c3 * y_high**c * normal(y_high)
    y = np.array([-7, -4.1, -2, 0, 3])
    expected = [c1 * 7**-c, normal(-4.1), c2 * 2**c, c3 * normal(0), c4 * 3**-c]
    found = kl.RobustGaussian(c).logpdf(side * y, mean=side * mean, cov=1, center=center)
    assert_allclose(np.exp(found), expected, rtol=1e-13)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(*[st.floats(-1e12, 1e12)] * 3, st.floats(-60, 60), st.floats(0.1, 50))
def test_one_dimension_embeds_in_two_and_units_do_not_matter(y, mean, center, power, c):
    density, unit = kl.RobustGaussian(c), 2.0 ** round(power)
    plain = density.logpdf(y, mean, 1, center)
    scaled = density.logpdf(y * unit, mean * unit, unit**2, center * unit) + math.log(unit)
    plane = density.logpdf([y, 0], [mean, 0], np.eye(2), [center, 0]) + math.log(2 * math.pi) / 2
    assert_allclose([scaled, plane], plain, rtol=1e-9)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_remark_2_holds_to_the_end_of_the_floats(dim):
    for radius in (30.0, 1e99, 1e101, 1e200, 1e308):
        reach = math.log(radius) - math.log(0.01 * math.sqrt(5))
        expected = -dim * math.log(0.01 * math.sqrt(2 * math.pi)) - 2.5 - 5 * reach
        found = kl.RobustGaussian(5).logpdf(radius * np.eye(dim)[0], 0, 1e-4 * np.eye(dim))
        assert found == pytest.approx(expected, rel=1e-13)


def test_gaussian_student_and_infinite_c_match_scipy():
    y, mean, cov = np.random.default_rng(1).normal(0, 5, (7, 2)), [1, -2], [[2, 0.6], [0.6, 1]]
    normal = stats.multivariate_normal(mean, cov).logpdf(y)
    for density in (kl.Gaussian(), kl.RobustGaussian(np.inf), kl.RobustGaussian(1e9)):
        assert_allclose(density.logpdf(y, mean, cov, center=[3, 3]), normal, rtol=1e-12)
    student = stats.multivariate_t(mean, np.multiply(cov, 6.9 / 4.9), df=4.9)
    assert_allclose(kl.StudentT(4.9).logpdf(y, mean, cov), student.logpdf(y))
    near, far = kl.StudentT(4).logpdf([1e100, 1e200])
    assert near - far == pytest.approx(5 * math.log(1e100))


def test_arguments_broadcast_and_dim_overrides_the_shape_rule():
    density, y, variances = kl.RobustGaussian(3), np.array([[0.5], [9.0]]), np.array([1.0, 2, 3])
    table = density.logpdf(y, cov=variances)
    assert table[1, 2] == density.logpdf(9, cov=3)
    assert_allclose(density.logpdf(y, cov=np.tile(variances, (2, 1)), dim=1), table)
    assert density.logpdf([3, 4], cov=2, dim=2) == density.logpdf([3, 4], cov=2 * np.eye(2))
    assert kl.RobustGaussian(alpha=0.01).logpdf([3, 4], cov=np.eye(2)) == pytest.approx(
        kl.RobustGaussian(7.2646).logpdf([3, 4], cov=np.eye(2)), abs=1e-4
    )


def test_table_1():
    found = [[round(kl.tuning_constant(a, p), 4) for p in (1, 2, 3, 4)] for a in (0.05, 0.01)]
    assert found == [[3.3091, 5.0786, 6.6405, 8.1043], [5.1413, 7.2646, 9.0844, 10.7618]]


@pytest.mark.parametrize("dim", [1, 2, 5, 12])
def test_the_normalizing_constant_normalises(dim):
    c = kl.tuning_constant(0.05, dim)
    surface = 2 * math.pi ** (dim / 2) / math.gamma(dim / 2)

    def shell(r):
        log = kl.RobustGaussian(c).logpdf(r * np.eye(dim)[0], cov=np.eye(dim))
        return surface * r ** (dim - 1) * math.exp(log)

    mass = integrate.quad(shell, 0, c**0.5)[0] + integrate.quad(shell, c**0.5, np.inf)[0]
    assert_allclose([1 / mass, math.exp(-0.05)], kl.normalizing_constant(c, dim), rtol=1e-8)


@pytest.mark.parametrize("law", [None, stats.logistic()])
def test_proposition_6(law):
    c, mean, center = 3.0, 1.0, 0.2
    density = kl.PiecewiseOptimal(c, law)
    model = (stats.norm if law is None else stats.logistic)(mean, 2)
    low, high = density.thresholds(mean, 4, center)
    assert model.pdf(low) * (center - low) / model.cdf(low) == pytest.approx(c - 1)
    assert model.pdf(high) * (high - center) / model.sf(high) == pytest.approx(c - 1)
    u, step = np.linspace(-14, 14, 100_001, retstep=True)
    y, dy = np.sinh(u), np.cosh(u) * step
    logs = density.logpdf(y, mean, 4, center)
    assert np.exp(logs) @ dy == pytest.approx(1, abs=1e-6)
    assert kl.check_robustness(density, mean=mean, cov=4, center=center, c=c).holds

    def divergence(ends):
        kept = np.clip(y, *ends)
        rival = model.logpdf(kept) - c * np.log((y - center) / (kept - center))
        return model.pdf(y) * (model.logpdf(y) - rival) @ dy + np.log(np.exp(rival) @ dy)

    best = optimize.minimize(divergence, [low - 0.5, high + 0.5], method="Nelder-Mead")
    assert_allclose(best.x, [low, high], atol=0.02)
    assert model.pdf(y) * (model.logpdf(y) - logs) @ dy == pytest.approx(best.fun, abs=1e-6)


def test_the_optimum_warns_outside_assumption_4():
    with pytest.warns(kl.KalmanlibWarning, match="Proposition 6"):
        kl.PiecewiseOptimal(2).logpdf(0, mean=5, center=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kl.RobustGaussian(), "exactly one"),
        (lambda: kl.RobustGaussian(c=0), "c must be above"),
        (lambda: kl.RobustGaussian(alpha=-1), "alpha"),
        (lambda: kl.StudentT(0), "df"),
        (lambda: kl.normalizing_constant(2, 2), "c must be above 2"),
        (lambda: kl.Gaussian().logpdf(1, cov=0), "cov must hold positive"),
        (lambda: kl.Gaussian().logpdf([1, 1], cov=np.ones((2, 2))), "positive definite"),
        (lambda: kl.Gaussian().logpdf([1, 1, 1], cov=np.eye(2)), "y must have shape"),
        (lambda: kl.Gaussian().logpdf([1, 1, 1], cov=[1, 2]), "broadcast"),
        (lambda: kl.CustomDensity(gaussian_logpdf, c=3), "needs score"),
        (lambda: kl.CustomDensity(lambda y, m, v: y * np.nan).logpdf(1), "logpdf returned nan"),
        (lambda: kl.PiecewiseOptimal(3).logpdf([1, 1], cov=np.eye(2)), "scalar"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(kl.InputError, match=message):
        call()


def robustified_gaussian(y, mean, cov, center, c=2.8):
    """(3.2) for a scalar, piece by piece between the points where the truncation sets in."""
    offset = center - mean
    # They solve (z - mean) (z - center) = +-c cov. A pair that is not real only splits a piece.
    half_gaps = [np.sqrt(np.maximum(offset**2 / 4 + sign * c * cov, 0)) for sign in (1, -1)]
    roots = [mean + offset / 2 + side * half for half in half_gaps for side in (-1, 1)]
    ends = np.sort(np.clip([mean, y, *roots], np.minimum(mean, y), np.maximum(mean, y)), axis=0)
    low, high = ends[:-1], ends[1:]
    middle = (low + high) / 2
    gaussian = abs((high - mean) ** 2 - (low - mean) ** 2) / (2 * cov)
    with np.errstate(all="ignore"):
        power = c * abs(np.log(abs(high - center) / abs(low - center)))
    is_truncated = abs((middle - mean) * (middle - center)) > c * cov
    return -np.log(2 * np.pi * cov) / 2 - np.where(is_truncated, power, gaussian).sum(axis=0)


class Rewritten(kl.Gaussian):
    def logpdf(self, y, mean, cov, center):
        return robustified_gaussian(y, mean, cov, center)


@pytest.mark.parametrize("mine", [kl.CustomDensity(robustified_gaussian), Rewritten()])
def test_the_robust_gaussian_rewritten_with_center_gives_the_same_filters(mine):
    y = [0.3, -1, 25, np.nan, 2, -8]
    level = kl.LinearModel(
        transition=0.8, observation=2, state_cov=1, obs_cov=2, initial_mean=1, initial_cov=1
    )
    chain = kl.FiniteStateModel(transition=[[0.9, 0.1], [0.3, 0.7]], obs_mean=[0, 9])
    for run in (
        lambda density: kl.ParticleFilter(500, density).filter(level, y, rng=0),
        lambda density: kl.GridFilter(density).smooth(level, y),
        lambda density: kl.FiniteStateFilter(density).filter(chain, y),
    ):
        found, expected = run(mine), run(kl.RobustGaussian(c=2.8))
        np.testing.assert_allclose(found.mean, expected.mean, 1e-9)
        assert found.loglik == pytest.approx(expected.loglik, rel=1e-9)


def test_center_reaches_the_score_and_vectors_but_replaces_no_default():
    def score(y, mean, cov, *, center):
        return center - y

    shifted = kl.CustomDensity(lambda y, mean, cov: np.zeros(len(y)), score, c=1e6)
    assert shifted.logpdf([1, 2], 0, np.eye(2), center=[3, 5]) == pytest.approx(13 - 2.5)
    for as_before in (lambda y, mean, cov, center=7: y - center, lambda y, *_, **k: y - 7 - len(k)):
        assert kl.CustomDensity(as_before).logpdf(1, center=3) == -6
