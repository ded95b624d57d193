"""`Huber` with a corner for each sensor and state, and `Mixture` with any outlier covariance."""

import pickle
import warnings

import numpy as np
import pytest
from scipy import linalg, optimize, special, stats

import kalmanlib as kl


@pytest.fixture(autouse=True)
def interpreted(monkeypatch):
    monkeypatch.setenv("KALMANLIB_COMPILE", "never")


def covariance(rng, dim, rank):
    root = rng.normal(size=(dim, rank))
    return root @ root.T


def one_step(P, H, R):
    return kl.LinearModel(
        transition=1, observation=H, state_cov=0, obs_cov=R, initial_mean=0, initial_cov=P
    )


def corrected(rule, model, y):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kl.KalmanlibWarning)  # of correlated or exact sensors
        return rule.filter(model, [y])


def whitener_and_null_space(cov):
    values, vectors = np.linalg.eigh(cov)
    kept = values > 1e-11 * values.max()
    return vectors[:, kept] / np.sqrt(values[kept]) @ vectors[:, kept].T, vectors[:, ~kept].T


def minimum(P, H, R, y, c, state_c):
    """The loss (2.7), the constraints' errors, and the minimum that a general optimiser finds."""
    seen = ~np.isnan(y)
    H, R, y, c = H[seen], R[np.ix_(seen, seen)], y[seen], c[seen]
    (of_state, known), (of_sensors, exact) = map(whitener_and_null_space, (P, R))
    design, corners = np.vstack([of_state, of_sensors @ H]), np.r_[state_c, c]
    response = np.r_[np.zeros(len(P)), of_sensors @ y]
    rows, values = np.vstack([known, exact @ H]), np.r_[np.zeros(len(known)), exact @ y]
    start, basis = np.zeros(len(P)), np.eye(len(P))
    if len(rows):
        start, basis = np.linalg.lstsq(rows, values)[0], linalg.null_space(rows)

    def loss(x):
        return special.huber(corners, response - design @ x).sum()

    def gradient(z):
        residuals = response - design @ (start + basis @ z)
        return -np.clip(residuals, -corners, corners) @ design @ basis

    best = start
    if basis.size:
        zero = np.zeros(basis.shape[1])
        found = optimize.minimize(lambda z: loss(start + basis @ z), zero, jac=gradient, tol=1e-12)
        best = start + basis @ found.x
    return loss, lambda x: rows @ x - values, best


@pytest.mark.parametrize(
    ("n", "m", "state_rank", "noise_rank"),
    [
        (1, 1, 1, 1),
        (1, 4, 1, 4),
        (3, 1, 3, 1),
        (3, 4, 3, 4),
        (4, 3, 2, 3),
        (3, 3, 3, 2),
        (4, 4, 3, 3),
    ],
)
def test_huber_minimises_the_papers_loss(n, m, state_rank, noise_rank):
    rng = np.random.default_rng(0)
    for trial in range(40):
        P = covariance(rng, n, state_rank) * 10 ** rng.uniform(-1, 1)
        H, R = rng.normal(size=(m, n)), covariance(rng, m, noise_rank)
        y = 5 * rng.standard_t(2, m)
        if m > 1 and trial % 3 == 0:
            y[rng.integers(m)] = np.nan
        c = rng.choice([0.4, 1.1, 2.3, 1e9], m)
        state_c = rng.choice([0.3, 0.9, 1.7, 1e9], n) if trial % 4 else np.full(n, 1e9)
        rule = kl.Huber(
            np.where(c < 1e9, c, np.inf), state_c=np.where(state_c < 1e9, state_c, np.inf)
        )
        result = corrected(rule, one_step(P, H, R), y)
        loss, errors, best = minimum(P, H, R, y, c, state_c)
        assert loss(result.mean[0]) <= loss(best) * (1 + 1e-7) + 1e-9
        np.testing.assert_allclose(errors(result.mean[0]), 0, atol=1e-7 * (1 + abs(best).max()))
        np.testing.assert_array_equal(result.cov, corrected(kl.Kalman(), one_step(P, H, R), y).cov)


@pytest.mark.parametrize("size", [50, 1e8, 1e15, 1e200])
def test_huber_follows_one_huge_innovation_and_resists_another(size):
    """The second state is pulled by the force c R^(-1/2), and the first resists with state_c."""
    rule = kl.Huber([2, 0.5], state_c=1)
    result = rule.filter(one_step(np.eye(2), np.eye(2), np.eye(2)), [[size, -size]])
    np.testing.assert_allclose(result.mean[0], [size - 1, -0.5], rtol=1e-13)


def test_huber_returns_one_of_equal_minima():
    assert (
        1.2 - 1e-9
        <= kl.Huber(1.2, state_c=1.2).filter(one_step(1, 1, 1), [9]).mean.item()
        <= 7.8 + 1e-9
    )


def test_a_corner_for_the_state_follows_a_jump():
    model = one_step(1, 1, 1).replace(state_cov=0.1)
    y = np.repeat([0.0, 30.0], 20)
    assert abs(kl.Huber(np.inf, state_c=1).filter(model, y).mean[20, 0] - 30) < 2
    assert kl.Huber().filter(model, y).mean[20, 0] < 1


@pytest.mark.parametrize("noise_rank", [0, 1, 3])
@pytest.mark.parametrize("outlier_rank", [2, 3])
def test_mixture_is_masreliezs_filter(noise_rank, outlier_rank):
    """Spangl's (4), with the score and its Jacobian from differences of SciPy's density."""
    rng = np.random.default_rng(0)
    P, H = covariance(rng, 4, 4) + np.eye(4), np.eye(3, 4) + 0.2 * rng.normal(size=(3, 4))
    R, C = covariance(rng, 3, noise_rank), 30 * covariance(rng, 3, outlier_rank)
    for y in ([1.0, -2, 0.5], [4.0, np.nan, -5], [9.0, 3, -7]):
        seen = ~np.isnan(y)
        laws = [stats.multivariate_normal(cov=(H @ P @ H.T + V)[seen][:, seen]) for V in (R, C)]

        def log_density(e, laws=laws):
            return np.log(0.8 * laws[0].pdf(e) + 0.2 * laws[1].pdf(e))

        def derivative(function, e):
            return (
                np.array([function(e + h) - function(e - h) for h in 1e-3 * np.eye(len(e))]) / 2e-3
            )

        e, cross = np.array(y)[seen], P @ H[seen].T
        hessian = derivative(lambda point: derivative(log_density, point), e)
        result = kl.Mixture(0.2, outlier_cov=C).filter(one_step(P, H, R), [y])
        np.testing.assert_allclose(result.mean[0], -cross @ derivative(log_density, e), atol=1e-4)
        np.testing.assert_allclose(result.cov[0], P + cross @ hessian @ cross.T, atol=1e-4)
        assert result.loglik == pytest.approx(log_density(e))


def test_an_outlier_cov_that_is_a_multiple_is_a_variance_ratio():
    model = one_step(np.diag([1.0, 0]), np.eye(2), np.diag([2.0, 0]))  # one reading is known
    y = [[1, 0], [14, 0], [np.nan, 0]]
    with pytest.warns(kl.KalmanlibWarning, match="can resist nothing"):
        expected = kl.Mixture(0.1, 9).filter(model, y)
    for cov in (18, [[18, 3], [3, 5]]):
        result = kl.Mixture(0.1, outlier_cov=cov).filter(model, y)
        np.testing.assert_allclose(result.mean, expected.mean)
        assert result.loglik == pytest.approx(expected.loglik)


def test_outliers_without_a_density_are_ruled_out():
    model, y = one_step(1, [[1], [1]], 1), [[3, -8]]
    result, expected = kl.Mixture(0.1, outlier_cov=0).filter(model, y), kl.Kalman().filter(model, y)
    np.testing.assert_allclose(result.mean, expected.mean)
    assert result.loglik == pytest.approx(expected.loglik + np.log(0.9))


@pytest.mark.parametrize(
    ("rule", "name"),
    [
        (kl.Huber([1, 2, 3]), "c"),
        (kl.Huber(state_c=[1, 2, 3]), "state_c"),
        (kl.Mixture(outlier_cov=np.eye(3)), "outlier_cov"),
        (kl.Mixture(outlier_cov=[[4]]), "outlier_cov"),
    ],
)
def test_constants_must_fit_the_model(rule, name):
    model, y = one_step(np.eye(2), np.eye(2), np.eye(2)), np.ones((3, 2))
    nonlinear = kl.NonlinearGaussianModel(
        transition=lambda x, t: x,
        observation=lambda x, t: x,
        state_cov=np.eye(2),
        obs_cov=np.eye(2),
        initial_mean=[0, 0],
        initial_cov=np.eye(2),
    )

    class Wrapped(kl.Rule):
        def correct(self, step):
            return rule.correct(step)

    for call in (
        lambda: rule.smooth(model, y),
        lambda: rule.filter_many(model, [y]),
        lambda: rule.online(model),
        lambda: kl.Extended(rule).filter(nonlinear, y),
        lambda: Wrapped().filter(model, y),
    ):
        with pytest.raises(kl.InputError, match=f"^{name} must"):
            call()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: kl.Huber([1, -2]), r"c\[1\] must be above 0"),
        (lambda: kl.Huber([]), "c must be a number or a list"),
        (lambda: kl.Huber(state_c=np.ones((2, 2))), "state_c must be a number or a list"),
        (lambda: kl.Huber(state_c=np.nan), "state_c must be a number"),
        (lambda: kl.Mixture(outlier_cov=[[1, 2], [2, 1]]), "outlier_cov must be a covariance"),
        (lambda: kl.Mixture(outlier_cov=[1, 2]), "outlier_cov must be a scalar or have shape"),
        (lambda: kl.Mixture(0.1, 9, outlier_cov=4), "not both"),
    ],
)
def test_bad_constants(make, message):
    with pytest.raises(kl.InputError, match=message):
        make()


def test_only_rules_that_blame_the_noise_need_some():
    model = one_step(1, 1, 0).replace(state_cov=1)
    for rule in (kl.Huber(np.inf, state_c=1), kl.Mixture(outlier_cov=100)):
        assert rule.filter(model, [30]).flagged.item()
    with pytest.warns(kl.KalmanlibWarning, match="can resist nothing"):
        kl.Huber(1, state_c=1).filter(model, [30])


@pytest.mark.parametrize(
    ("rule", "new_field"),
    [
        (kl.Huber([1, 2], state_c=[3, 4]), "state_c"),
        (kl.Mixture(outlier_cov=np.eye(2)), "outlier_cov"),
    ],
)
def test_rules_are_values(rule, new_field):
    twin = pickle.loads(pickle.dumps(rule))
    assert twin == rule and hash(twin) == hash(rule)
    stored = type(rule)()
    del vars(stored)[new_field]  # as a release without that field stored it
    assert pickle.loads(pickle.dumps(stored)) == type(rule)()
