"""Each rule against its paper's formula, written out directly."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.linalg import inv, norm, pinv
from numpy.testing import assert_allclose
from scipy import integrate, linalg, special, stats

import kalmanlib as kl
from tests.models import over_time, random_case, unit_model

cases = st.builds(
    random_case,
    st.integers(0, 10**6),
    n=st.integers(1, 4),
    m=st.integers(1, 4),
    T=st.just(9),
    varying=st.booleans(),
    gaps=st.sampled_from([0, 0.25]),
    outliers=st.just(0.3),
)

# Enough states and sensors for a step to take all components at once.
LARGE = random_case(5, n=12, m=6, T=9, gaps=0.1, outliers=0.2)


def steps(rule, model, y):
    """Each correction's inputs, on the observed components, with what the rule made of them."""
    result = rule.filter(model, y)
    for t, seen in enumerate(~np.isnan(y)):
        if seen.any():
            H = over_time(model, "observation", len(y))[t][seen]
            R = over_time(model, "obs_cov", len(y))[t][np.ix_(seen, seen)]
            shift = result.mean[t] - result.predicted_mean[t]
            yield result.predicted_cov[t], H, R, result.innovation[t, seen], shift, result.cov[t]


def close(ours, expected, tolerance=1e-8):
    assert_allclose(ours, expected, rtol=tolerance, atol=tolerance)


def clip(x, b):
    return x * min(1, b / max(norm(x), 1e-300))


def hampel(s, a=1.5, b=2.5, c=6):
    return s / norm(s) * np.interp(norm(s), [0, a, b, c], [0, a, a, 0])


@given(cases)
def test_rls(case):
    for P, H, R, dy, shift, cov in steps(kl.RLS(0.8), *case):
        K = P @ H.T @ inv(H @ P @ H.T + R)
        close(shift, clip(K @ dy, 0.8))
        close(cov, P - K @ H @ P)


@given(cases, st.booleans())
def test_rls_for_innovation_outliers(case, as_in_r):
    rule = kl.RLSIO(0.8, inverse="moore-penrose" if as_in_r else "covariance")
    for P, H, R, dy, shift, _ in steps(rule, *case):
        noise = R @ inv(H @ P @ H.T + R) @ dy
        back = pinv(H) if as_in_r else P @ H.T @ pinv(H @ P @ H.T, rcond=1e-12)
        close(shift, back @ (dy - clip(noise, 0.8)), 1e-7)


def test_the_moore_penrose_variant_never_learns_a_hidden_state():
    trend = unit_model(transition=[[1, 1], [0, 1]], observation=[[1, 0]])
    y = 3.0 * np.arange(1, 41)
    assert kl.RLSIO(np.inf, inverse="moore-penrose").filter(trend, y).mean[-1, 1] == 0
    assert kl.RLSIO(np.inf).filter(trend, y).mean[-1, 1] == pytest.approx(3)


@given(cases)
@example(LARGE)
def test_acm(case):
    for P, H, R, dy, shift, cov in steps(kl.ACM(1.5, 2.5, 6), *case):
        S = inv(linalg.sqrtm(H @ P @ H.T + R))
        moves = 1e-6 * np.eye(len(dy))
        jacobian = np.array([hampel(S @ dy + e) - hampel(S @ dy - e) for e in moves]) / 2e-6
        close(shift, P @ H.T @ S @ hampel(S @ dy))
        close(cov, P - P @ H.T @ S @ jacobian @ S @ H @ P, 1e-7)


@given(cases)
@example(LARGE)
def test_acm2(case):
    for P, H, R, dy, shift, cov in steps(kl.ACM2(1.5, 2.5, 6), *case):
        precision = inv(H @ P @ H.T + R)
        r = np.sqrt(dy @ precision @ dy)
        K = P @ H.T @ precision * hampel(r) / r
        close(shift, K @ dy)
        close(cov, P - K @ H @ P)


@pytest.mark.filterwarnings("ignore:.*outside all the readings")
@given(cases, st.sampled_from([0.1, 0.8, 1.645]))
@example(LARGE, 0.8)
def test_huber_solves_the_normal_equations(case, c):
    for P, H, R, dy, shift, cov in steps(kl.Huber(c), *case):
        W = inv(linalg.sqrtm(R))
        close(shift, P @ H.T @ W @ np.clip(W @ (dy - H @ shift), -c, c))
        close(cov, inv(inv(P) + H.T @ inv(R) @ H))


def test_huber_keeps_an_exact_sensor_and_clips_the_other():
    model = unit_model(transition=np.eye(2), observation=[[1, 1], [0, 1]], obs_cov=np.diag([0, 1]))
    # Given x1 + x2 = 4, x2 has mean 2 and variance 1/2, and the outlier pulls with force c.
    with pytest.warns(kl.KalmanlibWarning, match="can resist nothing in the sensor in column 0"):
        close(kl.Huber(1).filter(model, [[4, 100]]).mean, [[1.5, 2.5]])


@given(cases, st.sampled_from([kl.HuberPsi(1), kl.TukeyPsi(6), kl.HampelPsi(1, 2, 5)]))
@example(LARGE, kl.TukeyPsi(6))
@pytest.mark.filterwarnings(
    "ignore:.*outside all the readings", "ignore::kalmanlib.RejectionWarning"
)
def test_reweighted(case, psi):
    for P, H, R, dy, shift, cov in steps(kl.Reweighted(psi), *case):
        W = inv(linalg.sqrtm(R))
        precision = W @ np.diag(psi(W @ dy) / (W @ dy)) @ W
        close(cov, inv(inv(P) + H.T @ precision @ H))
        close(shift, cov @ H.T @ precision @ dy)


@given(cases, st.sampled_from(["imq", "tmd"]))
@example(LARGE, "imq")
@example(LARGE, "tmd")
@pytest.mark.filterwarnings("ignore::kalmanlib.RejectionWarning")
def test_wolf(case, weight):
    for P, H, R, dy, shift, cov in steps(kl.WoLF(9, weight), *case):
        kept = 1 / (1 + dy @ dy / 81) if weight == "imq" else dy @ inv(R) @ dy < 81
        close(cov, inv(inv(P) + kept * H.T @ inv(R) @ H))
        close(shift, kept * cov @ H.T @ inv(R) @ dy)


@given(cases)
@example(LARGE)
def test_mixture(case):
    rule, loglik = kl.Mixture(0.1, 4), 0
    for P, H, R, dy, shift, cov in steps(rule, *case):
        spreads = [H @ P @ H.T + ratio * R for ratio in (1, 4)]
        joint = np.log([0.9, 0.1]) + [stats.multivariate_normal.logpdf(dy, cov=S) for S in spreads]
        shares, gains = special.softmax(joint), P @ H.T @ inv(spreads)
        apart = gains @ dy - shift
        close(shift, shares @ (gains @ dy))
        close(cov, P - np.tensordot(shares, gains, 1) @ H @ P + shares * apart.T @ apart)
        loglik += special.logsumexp(joint)
    close(rule.loglik(*case), loglik)


@pytest.mark.parametrize("unit", [1e-150, 1e-60, 1e60, 1e150])
def test_mixture_weighs_alike_where_determinants_leave_the_range(unit):
    model, y = LARGE
    covs = {
        name: unit**2 * getattr(model, name) for name in ("state_cov", "obs_cov", "initial_cov")
    }
    means = {
        name: unit * getattr(model, name) for name in ("state_offset", "obs_offset", "initial_mean")
    }
    expected = kl.Mixture().filter(model, y)
    result = kl.Mixture().filter(model.replace(**covs, **means), unit * y)
    close(result.mean / unit, expected.mean)
    close(result.weight, expected.weight)
    close(result.loglik, expected.loglik - np.isfinite(y).sum() * np.log(unit))


@pytest.mark.parametrize("y", [0.5, 4.0, 9.0])
def test_mixture_has_the_exact_posterior_moments(y):
    x = np.linspace(-20, 30, 20001)
    joint = stats.norm.pdf(x) * (0.9 * stats.norm.pdf(y, x) + 0.1 * stats.norm.pdf(y, x, 4))
    mass, first, second = (integrate.trapezoid(joint * x**k, x) for k in range(3))
    result = kl.Mixture(0.1, 16).filter(unit_model(), [y])
    close(result.mean.item(), first / mass)
    close(result.cov.item(), second / mass - (first / mass) ** 2)
    close(result.loglik, np.log(mass))


@pytest.mark.parametrize("part", ["both", "ao", "io"])
@pytest.mark.parametrize("varying", [False, True])
def test_ric(part, varying):
    model, y = random_case(3, n=3, m=2, varying=varying, outliers=0.3)
    classical = kl.Kalman().filter(model, y)
    A = 1.1 * classical.cov + 0.02 * np.eye(3)
    result = kl.RIC(clip=part, A=A, b=0.1).filter(model, y)
    for t in range(len(y)):
        H, R = (over_time(model, name, len(y))[t] for name in ("observation", "obs_cov"))
        lag = classical.predicted_mean[t] - result.predicted_mean[t]
        first = A[t] @ inv(result.predicted_cov[t]) @ lag
        second = A[t] @ H.T @ inv(R) @ result.innovation[t]
        psi = {
            "both": clip(first + second, 0.1),
            "ao": first + clip(second, 0.1),
            "io": clip(first, 0.1) + second,
        }
        close(result.mean[t] - result.predicted_mean[t], psi[part])
    assert result.flagged.any()


@pytest.mark.parametrize("psi", [kl.HuberPsi(1.2), kl.HampelPsi(1, 2, 4), kl.TukeyPsi(3)])
def test_psi_functions_are_consistent_with_each_other(psi):
    r = np.linspace(-5, 5, 41) + 0.013
    close(psi.derivative(r), (psi(r + 1e-6) - psi(r - 1e-6)) / 2e-6)
    close(psi(r), (psi.rho(r + 1e-6) - psi.rho(r - 1e-6)) / 2e-6)
    close(psi.weight(r) * r, psi(r))
    assert (psi.weight(0), psi.rho(0)) == (1, 0)
    assert np.isfinite(psi([np.inf, -1e300])).all()
    s = np.array([1.5, -1.7])
    differences = [psi.vector(s + e) - psi.vector(s - e) for e in 1e-6 * np.eye(2)]
    close(psi.jacobian(s), np.array(differences) / 2e-6)


@pytest.mark.parametrize("covariance", ["previous", "updated"])
def test_recursive_ar_follows_cipra_and_romera(covariance):
    y = np.random.default_rng(0).standard_t(2, 60)
    x, P, expected = np.zeros(2), np.eye(2), []
    for t in range(2, 60):
        h = y[[t - 1, t - 2]]
        updated = P - np.outer(P @ h, P @ h) / (h @ P @ h + 4)
        used = updated if covariance == "updated" else P
        x = x + used @ h / 2 * np.clip(2 * (y[t] - h @ x) / (h @ used @ h + 4), -1, 1)
        P = updated
        expected.append(x)
    result = kl.recursive_ar(y, 2, sigma=2, c=1, covariance=covariance)
    close(result.mean[2:], expected)
    close(result.cov[-1], P)


def test_recursive_regression_without_clipping_is_least_squares():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(50, 3)), rng.normal(size=50)
    X[7, 1] = np.nan
    expected = np.linalg.lstsq(np.delete(X, 7, 0), np.delete(y, 7), rcond=None)[0]
    close(kl.recursive_regression(X, y, c=np.inf).mean[-1], expected, 1e-6)


@pytest.mark.parametrize("part", ["both", "ao", "io"])
def test_ric_outlives_a_transient_that_underflows(part):
    level = unit_model(initial_cov=1)
    both = level.replace(
        transition=np.diag([1, 0.5]),
        observation=[[1, 1]],
        state_cov=np.diag([1, 0]),
        initial_mean=0,
        initial_cov=1,
        state_offset=0,
    )
    y, rule = level.simulate(700, 0).observations, kl.RIC(clip=part)
    close(rule.filter(both, y).mean[200:, 0], rule.filter(level, y).mean[200:, 0], 1e-6)


def test_ric_says_when_it_cannot_keep_up():
    model = unit_model(state_cov=30)
    with pytest.warns(kl.KalmanlibWarning, match="may not keep up"):
        kl.RIC().filter(model, model.simulate(500, 0).observations)


def test_a_smoother_that_magnifies_corrections_says_so():
    model = unit_model(transition=0.7, state_cov=0, initial_cov=1)
    with pytest.warns(kl.KalmanlibWarning, match="smoothed states are unreliable"):
        kl.RLSIO(radius=0.1).smooth(model, model.simulate(70, 1).observations)
