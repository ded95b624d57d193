import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import kalmanlib as kl
from kalmanlib import robkalman as rk
from tests.models import SPANGL_1, random_case

ONES = {"a": 0, "S": 0, "F": 1, "Q": 1, "Z": 1, "V": 1}


def in_r(model):
    parts = (model.transition, model.state_cov, model.observation, model.obs_cov)
    moved = (np.moveaxis(part, 0, -1) if part.ndim == 3 else part for part in parts)
    return model.initial_mean, model.initial_cov, *moved


def wrapped(step):
    """The same step, but not one that the engine recognises."""
    return lambda **arguments: step(**arguments)


def assert_same_lists(left, right):
    for name, value in left.items():
        if isinstance(value, np.ndarray):
            assert_allclose(right[name], value, 1e-10, 1e-10, err_msg=name)
            assert right[name].shape == value.shape
        elif isinstance(value, list):
            assert right[name] == pytest.approx(value), name


@pytest.mark.filterwarnings("ignore:the covariances differ")
@pytest.mark.parametrize(
    "step", [rk.cKcorrstep, rk.rLScorrstep, rk.rLS_IO_corrstep, rk.mACMcorrstep, rk.mACM2corrstep]
)
@settings(max_examples=8)
@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 3), st.booleans(), st.booleans())
def test_the_engine_and_the_steps_agree(step, seed, n, m, varying, quirks):
    model, y = random_case(seed, n, m, varying=varying, gaps=0.15 * (seed % 2), outliers=0.2)
    Y = np.stack([y, y[::-1]]).transpose(2, 0, 1)
    options = {"b": [2, 0.7], "apsi": 1.5, "CovRunDep": True, "quirks": quirks}
    engine = rk.recursiveFilter(Y, *in_r(model), corrSr=step, **options)
    stepwise = rk.recursiveFilter(
        Y, *in_r(model), corrSc=wrapped(rk.cKcorrstep), corrSr=wrapped(step), **options
    )
    assert_same_lists(engine, stepwise)
    assert engine.Sr0.shape == (n, n, 2, 13) and engine.S0.shape == (n, n, 13)


@pytest.mark.parametrize("flag", ["weights", "deriv"])
def test_own_psi_functions(flag):
    y = np.array([0.3, 4.5, np.nan, -1, 30, 0.2])
    own = rk.ACMfilter(y, **ONES, s0=1, psi=lambda *r, **k: rk.psiHampel(*r, **k), flag=flag)
    assert_same_lists(rk.ACMfilter(y, **ONES, s0=1, flag=flag), own)
    vector = rk.mACMfilter(y, **ONES, psi=lambda *given: rk.mvpsiHampel(*given), flag=flag)
    assert_allclose(vector.Sr0, own.Sr0, 1e-8)
    assert own.IndAO.tolist() == [False, True, False, False, True, False]


def test_own_steps_get_the_time_their_memory_and_extra_arguments():
    def predict(x0, S0, F, Q, rob0):
        return {**rk.cKpredstep(x0, S0, F, Q), "rob1": rob0 or 0, "Ind": True}

    def correct(y, S1, i, rob1, gain):
        return {"x0": gain * y, "S0": S1, "rob0": rob1 + i}

    Y = [[[1, 2, 3], [4, 5, 6]]]
    result = rk.recursiveFilter(Y, **ONES, predSr=predict, corrSr=correct, gain=2)
    assert result.Xrf.tolist() == [[[0, 2, 4, 6], [0, 8, 10, 12]]]
    assert (result.rob0L, result.rob1L) == ([None, 1, 3, 6], [0, 1, 3])
    assert result.IndIO.all() and not result.IndAO.any()
    with pytest.raises(kl.InputError, match="x0 from the correction step"):
        rk.recursiveFilter(Y, **ONES, corrSr=lambda S1: {"S0": S1})


@pytest.mark.parametrize("step", [rk.rLScorrstep, rk.rLS_IO_corrstep])
@pytest.mark.parametrize("quirks", [False, True])
def test_own_norm(step, quirks):
    options = ONES | {"F": np.eye(2), "b": 1, "norm": lambda x: np.abs(x).max(), "quirks": quirks}
    Y = [[4, 2.3, np.nan], [8, 2.8, 9]]
    result = rk.recursiveFilter(Y, **options, corrSr=step)
    assert_allclose(result.Xrf[:, 1], [0.5, 1] if step is rk.rLScorrstep else [3.5, 7])
    assert_same_lists(result, rk.recursiveFilter(Y, **options, corrSr=wrapped(step)))


def test_layout_options():
    Y = SPANGL_1.simulate(7, 0).observations.T
    result = rk.rLSFilter(
        Y, *in_r(SPANGL_1), 1, dropRuns=False, saveOpt=False, dimsCheck=[2, 2, 1, 7]
    )
    assert result.Xrf.shape == result["Xf"].shape == (2, 1, 8)
    assert result.KG is result.Deltar is result.IndAO is None
    assert rk.KalmanFilter(Y, *in_r(SPANGL_1)).Xrf is None
    with pytest.raises(kl.InputError, match="dimsCheck"):
        rk.KalmanFilter(Y, *in_r(SPANGL_1), dimsCheck=[2, 2, 7, 1])
    with pytest.raises(kl.InputError, match=r"q x runs x T or q x T, with time last and q = 2"):
        rk.KalmanFilter(Y.T, *in_r(SPANGL_1))


def test_run_dependent_covariances_are_never_dropped_silently():
    Y = [[[0, 0], [0, 50]]]
    assert rk.mACM2filter(Y, **ONES).Sr0[0, 0, :, 2].tolist() == pytest.approx([0.6, 1.5])
    with pytest.warns(kl.KalmanlibWarning, match="CovRunDep"):
        rk.recursiveFilter(Y, **ONES, corrSr=rk.mACM2corrstep)


def test_nsim_gives_the_empirical_error_covariances():
    result = rk.rLSFilter(np.zeros((2, 4)), *in_r(SPANGL_1), 1e9, nsim=20_000, seed=1)
    assert_allclose(result.St0s, result.S0[:, :, 1:], atol=0.05)
    assert_allclose(result.St1s, result.S1, atol=0.15)
    clipped = rk.rLSFilter(np.zeros((2, 4)), *in_r(SPANGL_1), 1, nsim=20_000, seed=1)
    assert (np.trace(clipped.St0s) > 2 * np.trace(result.St0s)).all()


def test_the_defaults_follow_the_manual():
    result = rk.rLSFilter([3, 9], **ONES, b=2)
    assert result.Delta.ravel().tolist() == [2, 2.5]
    assert (result.IndAO.tolist(), result.IndIO.tolist()) == ([False, True], [False, False])
    for quirks in (False, True):
        Delta = rk.getDelta(3, 1, 1, quirks=quirks)
        assert Delta == (0.25 if quirks else 4)
        assert rk.getKG(3, 1, Delta, quirks=quirks) == 0.75
    assert (rk.getcorrCov(3, 0.75, 1), rk.getpredCov(3, 2, 1)) == (0.75, 13)


@pytest.mark.parametrize("correct", [rk.cKcorrstep, wrapped(rk.cKcorrstep)])
def test_probes(correct):
    def run(Y, **changes):
        return rk.recursiveFilter(Y, **ONES | changes, corrSc=correct)

    assert_allclose(run([1, np.nan, 3]).Xf, [[0, 1 / 2, 1 / 2, 16 / 7]])
    assert_allclose(run([[2], [np.nan]], Z=[1, 1]).S0, [[[0, 1 / 2]]])
    assert_allclose(run([5], S=1e17).S0[0, 0, 1], 1)
    assert_allclose(run([[3], [3]], Z=[1, 1], V=0).Xf, [[0, 3]])
    assert_allclose(run([[3], [4]], Z=[1, 1], V=0).Xf, [[0, 3.5]])
    units = np.diag([1e-8, 1e8])
    assert_allclose(run([[2e-4], [2e4]], Q=units, V=units).Xf[:, 1], [1e-4, 1e4])
    huge = rk.recursiveFilter([0, 1e200], **ONES, corrSr=wrapped(rk.mACM2corrstep))
    assert huge.Xrf.tolist() == [[0, 0, 0]]


def test_helpers():
    X = np.array([[4.0, 1], [1, 2]])
    roots = rk.rootMatrix(X)
    assert roots.X_det == roots["X.det"] == pytest.approx(7)
    assert_allclose(roots.X_sqrt @ roots.X_sqrt, X)
    assert_allclose(roots.X_sqrt_inv @ roots.X_sqrt_inv, np.linalg.inv(X))
    singular = np.outer([1, 2, 3], [1, 2, 3])
    assert_allclose(rk.invMatrix(singular).X_inv, np.linalg.pinv(singular))
    assert_allclose(rk.psiHuber([-3, 1], 2, rho=True), [4, 0.5])
    assert_allclose(rk.psiTukey([1, 9], 2, rho=True), [2 / 3 * (1 - 0.75**3), 2 / 3])
    assert_allclose(rk.psiHampel([1, 3, 6, 9], flag="deriv"), [1, 0, -0.5, 0])
    assert_allclose(rk.mvpsiHampel([[3, 0], [4, 1]]), [[0.9, 0], [1.2, 1]])
    assert_allclose(rk.jacobian_Hampel([3, 0]), np.diag([0, 2 / 3]))


def test_simulation_draws_step_by_step_as_r_does():
    Q = np.dstack([k * np.array([[2, 1], [1, 3]]) for k in (1, 2, 3)])
    mc = np.array([[1, 2, 3], [4, 5, 6]])
    rk.set_seed(7)
    X = rk.simulateState([1, 0], np.eye(2), 0.5, Q, mc, 0.1 * np.eye(2), runs=4, tt=3, r=0.6)
    rk.set_seed(7)
    x = rk.mvrnorm(4, [1, 0], np.eye(2))
    for t in range(3):
        struck = rk.rbinom(4, 1, 0.6)[:, None]
        ideal, other = rk.mvrnorm(4, 0, Q[:, :, t]), rk.mvrnorm(4, mc[:, t], 0.1)
        x = 0.5 * x + np.where(struck, other, ideal)
        assert_allclose(X[:, :, t + 1], x.T)


def test_degenerate_draws_leave_the_stream_alone():
    rk.set_seed(1)
    expected = rk.runif(1)
    rk.set_seed(1)
    assert (*rk.rbinom(2, 1, [0, 1]), *rk.rnorm(1, 5, 0), *rk.runif(1, 2, 2)) == (0, 1, 5, 2)
    assert_array_equal(rk.runif(1), expected)
    with pytest.raises(kl.InputError, match="size 1 only"):
        rk.rbinom(2, 5, 0.5)


def test_calibration_failures_are_explained():
    with pytest.raises(kl.CalibrationError, match=r"reachable range is 0\.3\d* to"):
        rk.rLScalibrateB(1, 1.618, 1, eff=0.2, seed=1)
    with pytest.warns(kl.ConvergenceWarning, match="itmax"):
        assert rk.limitS(0, 1, 0, 1, 1, itmax=100) == 100


def test_own_steps_may_use_the_textbook_covariance():
    def correct(y, x1, S1, Z, V):
        result = rk.cKcorrstep(y, x1, S1, Z, V)
        return result | {"S0": rk.getcorrCov(S1, result.K, Z)}

    model = ([0, 0], np.eye(2), [[0.5, 0.3], [1, 0]], np.diag([6, 0]), [[1, 0]], 0)
    result = rk.recursiveFilter(np.arange(10), *model, corrSr=correct)
    assert_allclose(result.Xrf, result.Xf, atol=1e-12)
