import logging

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, linalg, stats

import kalmanlib as kl
import quantlets as xp
from tests.models import RUCKDESCHEL, random_cov

TIGHT, LOOSE = (10_000, 1e-10, 100), (300, 0.01, 15)
both_settings = pytest.mark.parametrize("settings", [TIGHT, LOOSE])
# (b, A) at t = 1 and in the limit, computed independently by quadrature.
CURVES = {
    (1, 0): [(3.502218, [5.429712]), (3.893717, [6.711493])],
    (1, 1): [(1.967944, [5.146819]), (2.625837, [6.445028])],
    (2, 0): [(2.564119, [0, 0, 4.287164]), (4.925598, [16.687775, 0, 3.550425])],
    (2, 1): [(1.744219, [0, 0, 3.880399]), (1.534891, [12.150001, 0, 4.766345])],
    (3, 0): [(1.476665, [0.965282, 0, 0]), (1.877339, [1.155618, 0.416643, 1.115782])],
    (3, 1): [(0.337318, [0.877587, 0, 0]), (0.327303, [1.084255, 0.337277, 0.926362])],
}


def system(example):
    model, e = RUCKDESCHEL[example]
    return (
        model.initial_cov,
        model.observation,
        model.transition,
        model.obs_cov,
        model.state_cov,
    ), e


@both_settings
@pytest.mark.parametrize(("example", "typ"), list(CURVES))
def test_calibrIC(example, typ, settings):
    matrices, e = system(example)
    A, b, ctrl = xp.calibrIC(100, *matrices, typ, 0, -1, e, *settings, 2, 1.2, 4)
    assert (ctrl, len(A), b.shape) == (0, 100, (100,))
    for t, (height, entries) in zip((0, -1), CURVES[example, typ], strict=True):
        assert_allclose([b[t], *A[t][np.triu_indices(len(A[t]))]], [height, *entries], atol=1e-5)


@both_settings
def test_calibrLS_and_its_single_steps(settings):
    matrices, e = system(2)
    b, ctrl = xp.calibrLS(50, *matrices, e, *settings, 4)
    assert (ctrl, b.shape) == (0, (50,))
    assert_allclose(b[[0, -1]], [3.587816, 2.503654], atol=1e-5)
    assert_allclose(xp.rlsbnorm(e, np.diag([0, 9]), matrices[1], 9, *settings), [3.587816, 0], 1e-6)
    assert_allclose(xp.rlsbnorm1(0.05, 9, 1, 9, *settings), [3.107139, 0], 1e-6)


@both_settings
def test_ICerz_and_newton(settings):
    A, b, V, ctrl = xp.ICerz(1 / 0.95 - 1, 1, 0, -1, *settings, 2, 1.2, 0)
    assert_allclose([A.item(), b, V.item(), ctrl], [1.217472, 1.637497, 1 / 0.95, 0], atol=1e-5)
    assert_allclose(xp.abinfonewton(1 / 0.95 - 1, 1, 0, -1, *settings[1:]), [A.item(), b, 0], 1e-6)
    assert_allclose(
        xp.absepnewton(0.05, 1 / 9, 1 / 9, 0, -1, *settings[1:]), [5.146819, 1.967944, 0], 1e-6
    )
    expected = np.diag([1.681348, 0.689845, 0.318124])
    A, b, _, _ = xp.ICerz(0.1, np.diag([1, 2, 4]), 0, -1, *settings, 2, 1.2, 0)
    assert_allclose([b, *A.ravel()], [1.573330, *expected.ravel()], atol=1e-5)
    fixed = xp.itera(0, np.diag([1, 2, 4]), 1.573330, *settings, 2)
    assert fixed.ctrl == 0
    assert_allclose(fixed.A, expected, 1e-5 if settings is TIGHT else 1e-3, 1e-9)


@given(st.integers(1, 8), st.floats(0.01, 0.9), st.floats(0, 5), st.floats(-1, 20))
def test_newton_and_the_general_search_agree_from_any_start(p, share, A0, b0):
    e = share * (p / stats.chi.mean(p) ** 2 - 1)
    A, b, ctrl = xp.abinfnewton(e, p, A0, b0, 0.01, 15)
    general = xp.ICerz(e, np.eye(p), max(A0, 0.01), b0, *LOOSE, 2, 1.2, 0)
    assert_allclose([general.A[0, 0], general.b, general.ctrl], [A, b, 0], 1e-4)
    assert ctrl == 0


@pytest.mark.parametrize("dim", [1, 2, 3, 6])
@pytest.mark.parametrize("typ", [0, 1, 2])
def test_the_curve_meets_its_conditions_in_simulation(dim, typ):
    rng, count, e = np.random.default_rng(dim), 200_000, 0.06
    P, Q, H = random_cov(rng, dim), random_cov(rng, dim), rng.normal(size=(dim, dim))
    S1, S2 = np.linalg.inv(P), H.T @ np.linalg.inv(Q) @ H
    A, b, ctrl = xp.calibrIC(1, 0, H, 0, Q, P, typ, 0, -1, e, *LOOSE, 2, 1.2, 0)
    first, second = (rng.multivariate_normal(np.zeros(dim), S, count) for S in (S1, S2))
    score = first + second
    part = (score, second, first)[typ]
    factor = np.minimum(1, b[0] / np.linalg.norm(part @ A[0], axis=1, keepdims=True))
    psi = (score - part + factor * part) @ A[0]
    # The classical curve, whose moments are known, takes out most of the noise.
    classical = score @ np.linalg.inv(S1 + S2)
    products = (psi - classical)[:, :, None] * score[:, None, :]
    assert (np.abs(products.mean(axis=0)) < 4.5 * stats.sem(products)).all()
    excess = (psi**2 - classical**2).sum(axis=1) / np.trace(np.linalg.inv(S1 + S2))
    assert abs(excess.mean() - e) < 4 * stats.sem(excess) < e / 4
    assert ctrl == 0
    if typ:
        parts = (S2, S1) if typ == 1 else (S1, S2)
        curve = xp.ICerzsep(e, *parts, 0, -1, *LOOSE, 2, 1.2, 0)
        assert_allclose(curve.A, A[0], 1e-5, 1e-7)
        assert_allclose(xp.iteras(0, *parts, curve.b, 1, 1e-8, 500, 2).V, curve.V, 1e-4, 1e-6)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: xp.calibrLS(9, 0, 1, 1, 9, 9, 2, *LOOSE, 0), "below 1.618"),
        (lambda: xp.calibrLS(9, 0, 1, 1, 9, 9, 0.05, 9, 0.01, 1, 0), "did not converge"),
        (lambda: xp.rlsbnorm1(1, 9, 1, 9, *LOOSE), "below 1"),
        (lambda: xp.calibrIC(9, 0, 1, 1, 9, 9, 0, 0, -1, 0.6, *LOOSE, 2, 1.2, 0), "below 0.5708"),
        (lambda: xp.ICerz(0.58, 1, 0, -1, *LOOSE, 2, 1.2, 0), "below 0.5708"),
        (lambda: xp.ICerz(0.1, 1, 0, -1, 9, 0.01, 1, 2, 1.2, 0), "did not converge"),
        (lambda: xp.ICerzsep(0.6, 1, 2, 0, -1, *LOOSE, 2, 1.2, 0), "below 0.5"),
        (lambda: xp.ICerzsep(0.1, 0, 2, 0, -1, *LOOSE, 2, 1.2, 0), "S1 is zero"),
        (lambda: xp.abinfonewton(0.58, 1, 0, -1, 0.01, 15), "0.570796"),
        (lambda: xp.absepnewton(0.5, 1, 2, 0, -1, 0.01, 15), "e < 0.5"),
        (lambda: xp.itera(0, 1, 1.0, *LOOSE, 2), "diverges"),
        (lambda: xp.itera(0, 1, 1.26, 9, 0.01, 3, 2), "no convergence"),
    ],
)
def test_a_failure_sets_ctrl_and_warns_with_its_cause(call, cause):
    with pytest.warns(kl.ConvergenceWarning, match=cause):
        assert call().ctrl == 1


def test_a_loss_out_of_reach_at_the_start_only_sets_ctrl_but_stays_usable():
    with pytest.warns(kl.KalmanlibWarning, match="t = 1"):
        b, ctrl = xp.calibrLS(9, 0, 1, 1, 9, 9, 1.2, *LOOSE, 0)
    assert ctrl == 1 and (b > 0).all()


def test_aus_sets_how_much_is_logged(caplog):
    caplog.set_level(logging.INFO, "quantlets")
    for aus, lines in ((0, 0), (1, 1), (4, 5)):
        caplog.clear()
        xp.calibrLS(5, 0, 1, 1, 9, 9, 0.05, *LOOSE, aus)
        assert len(caplog.records) == lines


def quad(function, low, high):
    return integrate.quad(function, low, high, epsabs=0, epsrel=1e-11)[0]


@pytest.mark.parametrize("n", [1, 2, 3, 6, 25])
@pytest.mark.parametrize("t", [1e-6, 0.3, 2, 9])
def test_clipped_moments(n, t):
    def below(power):
        return quad(lambda u: u**power * stats.chi.pdf(u, n), 0, t)

    mean_above = quad(lambda u: u * stats.chi.pdf(u, n), t, 40)
    ours = [f(t, n) for f in (xp.betnormF, xp.betnormE, xp.betrnormV, xp.ewinn, xp.ew2inn)]
    tails = [t * mean_above, t * t * stats.chi.sf(t, n)]
    assert_allclose(ours, [below(0), below(1), below(2), *(below(2) + np.array(tails))], 1e-9)


@pytest.mark.parametrize("n", [0, 1, 2, 5, 8])
def test_truncated_normal_moments(n):
    t = np.array([-30, -8, -1, 0.5, 2])
    expected = [quad(lambda x: x**n * stats.norm.pdf(x), min(top, 0) - 12, top) for top in t]
    assert_allclose(xp.nmomnorm(t, n), expected, 1e-8)
    assert xp.nmomnorm(np.inf, n) == pytest.approx(stats.norm.moment(n))
    assert xp.ewinn(np.inf, n + 1) == xp.ew2inn(1e200, n + 1) == pytest.approx(n + 1)


def test_integrals_along_the_directions_satisfy_22_and_23():
    for FI, integral, tolerance in (
        (np.array([[2, 0.7], [0.7, 1]]), lambda *given: xp.numint2m(*given, 300), 1e-6),
        (np.diag([1, 2, 4]), lambda *given: xp.stointpm(*given, 200_000, rng=0), 0.01),
    ):
        A, b, V, _ = xp.ICerz(0.1, FI, 0, -1, *TIGHT, 2, 1.2, 0)
        root = linalg.sqrtm(FI)
        r, s = integral(A @ root, b)
        assert_allclose(A @ root @ r @ root, np.eye(len(A)), atol=tolerance)
        assert_allclose(A @ root @ s @ root @ A, V, atol=tolerance)


def test_the_reduced_integrals_are_the_diagonals():
    full = xp.numint2m(np.diag([1, 3]), 2, 300)
    assert_allclose(xp.numint2([[1], [3]], 2, 300), [np.diag(part) for part in full])
    assert_allclose(xp.stointp([1, 3], 2, 200_000, rng=0), [np.diag(p) for p in full], atol=0.005)
    assert (xp.stointp([1, 3], 2, 50, rng=0).r != xp.stointp([1, 3], 2, 50, rng=1).r).all()
