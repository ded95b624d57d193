"""The steps against dense NumPy, written from the equations."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import sqrtm

import kalmanlib as kl
from kalmanlib import robkalman as rk

SEEDS, DIMS = st.integers(0, 10**6), st.integers(1, 3)


def arguments(seed, p, q, runs=1, singular=False):
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(p, 1 if singular else p + 2)), rng.normal(size=(q, q + 2))
    y, x1, Z = 5 * rng.normal(size=(q, runs)), rng.normal(size=(p, runs)), rng.normal(size=(q, p))
    return y, x1, A @ A.T, Z, B @ B.T * (not singular)


def classical(y, x1, S1, Z, V):
    Delta = Z @ S1 @ Z.T + V
    return y - Z @ x1, Delta, S1 @ Z.T @ np.linalg.pinv(Delta, 1e-12)


def manhattan(x):
    return np.abs(x).sum()


@pytest.mark.parametrize("io", [False, True])
@pytest.mark.parametrize("norm", [rk.Euclideannorm, manhattan])
@given(SEEDS, DIMS, DIMS, st.sampled_from([1, 20]), st.booleans(), st.booleans())
def test_rls(io, norm, seed, p, q, runs, singular, gap):
    y, x1, S1, Z, V = arguments(seed, p, q, runs, singular)
    seen = slice(int(gap and q > 1), None)
    dy, _, K = classical(y[seen], x1, S1, Z[seen], V[seen, seen])
    d = dy - Z[seen] @ K @ dy if io else K @ dy
    sizes = np.linalg.norm(d, 1 if norm is manhattan else 2, axis=0)
    clipped = d * 2 / np.maximum(sizes, 2)
    y[: seen.start] = np.nan
    step = rk.rLS_IO_corrstep if io else rk.rLScorrstep
    result = step(y, x1, S1, Z, V, i=5, b=[9, 2], norm=norm)
    shift = np.linalg.pinv(Z[seen]) @ (dy - clipped) if io else clipped
    assert_allclose(result.x0, x1 + shift, 1e-8, 1e-8)
    assert_allclose(result.S0, S1 - K @ Z[seen] @ S1, 1e-8, 1e-8)
    assert_array_equal(result.Ind, sizes > 2)
    assert_array_equal(step(y, x1, S1, Z, V, b=2, norm=norm, quirks=True).Ind, sizes > 1)


def lopsided(t, a, b, c, flag="psi"):
    value = np.clip(t, -a, b)
    return {"psi": value, "weights": value / t if t else 1, "deriv": float(value == t)}[flag]


def shifted(t, a, b, c, flag="psi"):
    return {"psi": np.tanh(t) + 0.1, "weights": 0.5, "deriv": 1 / np.cosh(t) ** 2}[flag]


@pytest.mark.parametrize("flag", ["weights", "deriv"])
@pytest.mark.parametrize("psi", [rk.psiHampel, lopsided, shifted])
@settings(max_examples=15)
@given(SEEDS, DIMS, st.booleans(), st.booleans())
def test_scalar_acm(flag, psi, seed, p, quirks, on_target):
    y, x1, S1, Z, V = arguments(seed, p, 1)
    y = x1[:1] if on_target else y
    _, Delta, K = classical(y, x1, S1, Z, V)
    K, r = S1 @ Z.T @ V if quirks else K, (y.item() - x1[0, 0]) / 1.7
    S0 = S1 - psi(r, 1, 2, 6, flag) * K @ Z @ S1
    result = rk.ACMcorrstep(y, x1, S1, Z, V, 1, 1.7, psi, 1, 2, 6, flag, quirks=quirks)
    expected = {
        "x0": x1 + K * 1.7 * psi(r, 1, 2, 6),
        "K": K,
        "S0": S0,
        "Delta": Z @ S0 @ Z.T + V if quirks else Delta,
        "DeltaY": [[r]],
        "Ind": [abs(psi(r, 1, 2, 6) - r) > 1e-8],
        "rob0": 1.7,
    }
    assert result.keys() == expected.keys()
    for name, value in expected.items():
        assert_allclose(result[name], value, 1e-10, 1e-10, err_msg=name)


def radial(s, a, b, c):
    return s / np.sqrt(1 + s @ s / a)


def radial_jacobian(s, a):
    return (np.eye(len(s)) - np.outer(s, s) / (a + s @ s)) / np.sqrt(1 + s @ s / a)


@pytest.mark.parametrize("flag", ["weights", "deriv"])
@pytest.mark.parametrize(
    ("psi", "jacobian"),
    [
        (radial, radial_jacobian),
        (lambda s, a, b, c: np.tanh(s), lambda s, a: np.diag(1 - np.tanh(s) ** 2)),
        (rk.mvpsiHampel, lambda s, a: rk.jacobian_Hampel(s, a, 3, 6)),
    ],
)
@settings(max_examples=15)
@given(SEEDS, DIMS, DIMS, st.booleans(), st.booleans())
def test_vector_acm(flag, psi, jacobian, seed, p, q, singular, gap):
    y, x1, S1, Z, V = arguments(seed, p, q, singular=singular)
    seen = slice(int(gap and q > 1), None)
    dy, Delta, _ = classical(y[seen], x1, S1, Z[seen], V[seen, seen])
    root = Delta / np.trace(Delta) ** 1.5 if singular else np.linalg.inv(sqrtm(Delta))  # rank 1
    s, spread = root @ dy[:, 0], S1 @ Z[seen].T @ root
    value, r = psi(s, 2, 3, 6), np.linalg.norm(s)
    J = jacobian(s, 2) if flag == "deriv" else np.linalg.norm(value) / r * np.eye(len(s))
    y[: seen.start] = np.nan
    result = rk.mACMcorrstep(y, x1, S1, Z, V, psi=psi, apsi=2, bpsi=3, cpsi=6, flag=flag)
    assert_allclose(result.x0[:, 0], x1[:, 0] + spread @ value, 1e-8, 1e-8)
    assert_allclose(result.S0, S1 - spread @ J @ spread.T, 1e-7, 1e-7)
    assert_allclose(result.DeltaY[seen, 0], s, 1e-8)
    assert result.Ind.tolist() == [r > 2]


@pytest.mark.parametrize(
    ("step", "q", "options"),
    [
        (rk.rLScorrstep, 2, {"b": 1, "norm": manhattan}),
        (rk.rLS_IO_corrstep, 2, {"b": 1, "norm": manhattan}),
        (rk.ACMcorrstep, 1, {"rob1": 1, "psi": lopsided}),
        (rk.mACMcorrstep, 2, {"psi": radial}),
        (rk.mACM2corrstep, 2, {}),
    ],
)
def test_the_rules_make_the_correction(step, q, options, monkeypatch):
    monkeypatch.setattr(kl.Rule, "correct", lambda *_: kl.Correction([7, 8], np.eye(2), 1, True))
    y, x1, *rest = arguments(0, 2, q)
    assert_allclose(step(y, x1, *rest, **options).x0 - x1, [[7], [8]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rk.rLScorrstep(1, 0, 1, 1, 1, b=1, norm=2), "norm must be a function"),
        (lambda: rk.rLScorrstep(1, 0, 1, 1, 1, b=1, norm=lambda x: np.nan), r"norm\(x\)"),
        (lambda: rk.rLScorrstep([1, 2], [0, 0, 0], 1, 1, 1, b=1), "y has 2 runs, but x1 has 3"),
        (lambda: rk.rLScorrstep([1, 2], [0, np.nan], 1, 1, 1, b=1), "x1 must be finite"),
        (lambda: rk.cKcorrstep(1, 0, 1, 1, [1, 2]), "do not vary with time"),
        (lambda: rk.mACMcorrstep([1, 2], 0, 1, 1, 1), "CovRunDep"),
        (lambda: rk.mACMcorrstep(1, 0, 1, 1, 1, psi=lambda *_: [1, 2]), "psi must return 1"),
        (lambda: rk.ACMcorrstep(1, 0, 1, 1, 1, 1, 1, lambda *_: np.nan), r"psi\(r\)"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(kl.InputError, match=message):
        call()


@pytest.mark.parametrize("widened", [False, True])
@pytest.mark.parametrize("y", [0.3, 1.0, 2.5])
def test_the_derivative_of_a_psi_in_single_precision(y, widened):
    def psi(s, *_):
        value = np.tanh(np.float32(s))
        return value.astype(float) if widened else value

    # S1 = V = 1, so Delta = 2, and S0 = 1 - psi'(s) / 2.
    slope = 1 - np.tanh(y / np.sqrt(2)) ** 2
    assert_allclose(rk.mACMcorrstep(y, 0, 1, 1, 1, psi=psi).S0, [[1 - slope / 2]], atol=1e-4)
