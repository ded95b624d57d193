import inspect
import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import kalmanlib as kl
import quantlets as xp
from tests.models import RUCKDESCHEL, joint_gaussian, random_case, unit_model


def letters(model):
    names = ("initial_mean", "initial_cov", "observation", "transition", "obs_cov", "state_cov")
    return [getattr(model, name) for name in names]


def test_signatures_are_xplores():
    for call in (
        "kemitor T mu H F ErrY ErrX",
        "kemitor2 T x0 H F ErrY ErrX",
        "epscontnorm T eps mid Cid mcont Ccont DirNorm rng",
        "kem y mu Sig H F Q R LoopLimit",
        "rlsfil y mu Sig H F Q R b",
        "rICfil y mu Sig H F Q R cliptyp As bs",
        "calibrLS T Sig H F Q R e N eps itmax aus",
        "calibrIC T Sig H F Q R typ A0 b0 e N eps itmax expl fact0 aus",
        "ICerzsep e S1 S2 A0 b0 N eps itmax expl fact0 aus",
        "iteras A0 S1 S2 b N eps itmax expl",
    ):
        name, *arguments = call.split()
        assert list(inspect.signature(getattr(xp, name)).parameters) == arguments


def test_q_is_the_observation_noise():
    model, y = random_case(0, gaps=0.2)
    model = model.replace(state_offset=0, obs_offset=0)
    (smoothed, _, _), (filtered, cov, _) = joint_gaussian(model, y), joint_gaussian(model, y, 5)
    result = xp.kfilter2(y, *letters(model))
    assert_allclose(result.filtX[4], filtered[4])
    assert_allclose(result.PreviousPs[4], cov[4])
    assert_allclose(xp.kfilter(y, *letters(model))[4], model.observation @ filtered[4])
    assert_allclose(xp.ksmoother(y, *letters(model)), smoothed @ model.observation.T)
    complete = ~np.isnan(y).any(axis=1)
    gains = result.PreviousPs @ model.observation.T @ np.linalg.inv(model.obs_cov)
    assert_allclose(result.KG[complete], gains[complete])


def test_scalars_lists_and_columns():
    F, R = [[0.5, -0.3], [1, 0]], [[1, 0], [0, 0]]
    expected = xp.kfilter2([1, 2], [0, 0], 0, [[1, 0]], F, 4, R).filtX
    for y, mu, H, Q in (
        ([[1], [2]], [[0], [0]], [1, 0], [[4]]),
        (np.array([1, 2]), 0, [[1, 0]], [4]),
    ):
        assert_array_equal(xp.kfilter2(y, mu, [[0]], H, F, Q, R).filtX, expected)
    assert xp.rlsfil([9, 9, 9], 0, 0, 1, 1, 1, 1, [[1], [2]]).filtX.ravel().tolist() == [1, 3, 5]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: xp.kfilter2([1], 0, 0, 1, 1, -1, 1), "^Q must"),
        (lambda: xp.kfilter2([[1, 2]], 0, 0, 1, 1, 1, [[1, 2], [2, 1]]), "^R must"),
        (lambda: xp.kfilter2([1], [0, 0], 0, [[1], [0]], np.eye(2), 1, 1), "^H must"),
        (lambda: xp.kfilter2([1, np.inf], 0, 0, 1, 1, 1, 1), "row 1"),
        (lambda: xp.rICfil([1], 0, 0, 1, 1, 1, 1, 3, 1, 1), "^cliptyp"),
        (lambda: xp.rICfil([1], 0, 0, 1, 1, 1, 1, 0, np.eye(2), 1), "^As"),
        (lambda: xp.rICfil([1], 0, 0, 1, 1, 1, 1, 0, 1, -1), "^bs"),
        (lambda: xp.kemitor2(3, 0, 1, 1, [0, 0], [0, 0, 0]), "^ErrY must have T = 3"),
        (lambda: xp.epscontnorm(3, 2, 0, 1, 0, 1, 0), "^eps"),
        (lambda: xp.rlsbnorm(0.1, -1, 1, 1, 9, 0.1, 9), "^Sigt"),
        (lambda: xp.normal(10**6, 10**6), "^sizes"),
    ],
)
def test_errors_use_xplores_names(call, message):
    with pytest.raises(kl.InputError, match=message):
        call()


def test_probes():
    assert_allclose(xp.kfilter([1, np.nan, 3], 0, 0, 1, 1, 1, 1).ravel(), [1 / 2, 1 / 2, 16 / 7])
    assert_allclose([part.item() for part in xp.kfilter2(5, 0, 1e17, 1, 1, 1, 1)], [5, 1, 1])
    assert_allclose(xp.kfilter2([[3, 3]], 0, 0, [1, 1], 1, 0, 1).filtX, [[3]])
    assert_allclose(xp.rlsfil([0, 1e200], 0, 0, 1, 1, 1, 1, 1).filtX.ravel(), [0, 1])
    tiny = xp.kfilter([1e-8, 2e-8], 0, 0, 1, 1, 1e-16, 1e-16)
    assert_allclose(tiny.ravel(), [0.5e-8, 1.4e-8])


@pytest.mark.filterwarnings("ignore:RIC clipped")
@pytest.mark.parametrize("example", [1, 2, 3])
@pytest.mark.parametrize("typ", [0, 1, 2])
def test_rICfil(example, typ):
    model, e = RUCKDESCHEL[example]
    y = model.simulate(80, 0, kl.AdditiveOutliers(0.1, kl.Normal(20))).observations
    classical = xp.kfilter2(y, *letters(model))
    unclipped = xp.rICfil(y, *letters(model), typ, classical.PreviousPs, np.inf)
    assert_allclose(unclipped.filtX, classical.filtX, 1e-8, 1e-8)
    assert not unclipped.clipInd.any()

    A, b, _ = xp.calibrIC(80, *letters(model)[1:], typ, 0, -1, e, 300, 0.01, 15, 2, 1.2, 0)
    core = kl.RIC(1 / (1 + e), ("both", "ao", "io")[typ]).filter(model, y)
    assert_allclose(xp.rICfil(y, *letters(model), typ, A, b).filtX, core.mean, 1e-5, 1e-5)


@pytest.mark.parametrize(("kind", "values"), [(-1, {(3, 4)}), (1, {(3, 4), (-3, -4)})])
def test_epscontnorm_point_masses(kind, values):
    X, Ind = xp.epscontnorm(2000, 0.2, [0, 0], 1, [3, 4], 0, kind, rng=0)
    assert set(map(tuple, X[Ind == 1])) == values
    assert abs(Ind.mean() - 0.2) < 0.04


def test_epscontnorm_normals_and_kemitor2():
    xp.randomize(0)
    errors = xp.epscontnorm(10**5, 0.5, [0, 0], [[2, 1], [1, 1]], [3, 3], np.diag([3, 0.2]), 0)
    assert_allclose(np.cov(errors.X[errors.Ind == 0].T), [[2, 1], [1, 1]], atol=0.05)
    assert_allclose(np.cov(errors.X[errors.Ind == 1].T), np.diag([3, 0.2]), atol=0.08)
    assert_allclose(errors.X[errors.Ind == 1].mean(axis=0), [3, 3], atol=0.03)
    noise = xp.uniform(10**5)
    X, Y = xp.kemitor2(10**5, [1, 2], [[1, -1]], np.eye(2), noise, errors)
    assert_allclose(X, errors.X.cumsum(axis=0) + np.array([1, 2]), atol=1e-6)
    assert_allclose(Y[:, 0], X[:, 0] - X[:, 1] + noise)


def loglik(y, mu, Sig, H, F, Q, R):
    model = unit_model(
        initial_mean=mu, initial_cov=Sig, observation=H, transition=F, obs_cov=Q, state_cov=R
    )
    return kl.Kalman().filter(model, y).loglik


@pytest.mark.parametrize("seed", range(8))
def test_kem_never_lowers_the_likelihood(seed):
    model, y = random_case(seed, n=1 + seed % 3, T=60, gaps=0.2 * (seed % 2), singular=seed > 3)
    mu, Sig, H, F, Q, R = letters(RUCKDESCHEL[2][0] if seed == 7 else model)
    values = []
    for _ in range(25):
        values.append(loglik(y, mu, Sig, H, F, Q, R))
        mu, F, Q, R = xp.kem(y, mu, Sig, H, F, Q, R, 1)
    assert (np.diff(values) > -1e-8).all() and values[-1] > values[0] + 1


def test_kem_reaches_the_maximum_likelihood():
    y = unit_model(transition=0.8).simulate(300, 0).observations
    y[::7] = np.nan
    direct = optimize.minimize(
        lambda v: -loglik(y, v[0], 0.3, 1, v[1], v[2] ** 2, v[3] ** 2), [0, 0.5, 1, 1]
    ).x
    estimates = [part.item() for part in xp.kem(y, 0, 0.3, 1, 0.5, 2, 2, 600)]
    assert_allclose(estimates, direct ** [1, 1, 2, 2], atol=2e-3)


@pytest.mark.pinned_draws
def test_the_stand_ins_are_what_their_script_makes_and_say_so():
    script = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "make_stand_ins.py"))
    for name, (y, _) in script["stand_ins"]().items():
        with pytest.warns(kl.KalmanlibWarning, match="simulated stand-in"):
            assert_allclose(xp.read(name)[:, 1], y, atol=1e-4)
        assert "Simulated" in kl.load_dataset(name).attrs["origin"]


@pytest.mark.parametrize(("text", "message"), [("1 2\n\n3\n", "line 3"), ("1 2,5\n", "'2,5'")])
def test_read_refuses_what_it_would_misread(tmp_path, text, message):
    (tmp_path / "a.dat").write_text(text)
    with pytest.raises(kl.InputError, match=message):
        xp.read(tmp_path / "a")
