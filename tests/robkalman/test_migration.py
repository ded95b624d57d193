"""R's layouts and defects, and the functions around the filters."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalmanlib as kl
from kalmanlib import robkalman as rk

ONES = {"a": 0, "S": 1, "F": 1, "Q": 1, "Z": 1, "V": 1}
EYE = np.eye(2)
TWO = {"a": [0, 0], "S": EYE, "F": EYE, "Q": EYE, "Z": EYE, "V": EYE}
OVER_TIME = np.array([0.5, 2, 3])
GRID = np.linspace(-8, 8, 100_001)


def normal_mean(values):
    return np.average(values, weights=np.exp(-(GRID**2) / 2))


def seeded(function, *arguments, **keywords):
    rk.set_seed(3)
    return function(*arguments, **keywords)


CALLS = {
    "filter": (lambda **given: rk.rLSFilter([1, 5, 2], **given, b=1).Xrf, ONES),
    "state": (
        rk.simulateState,
        {"a": 0, "S": 1, "F": 1, "Qi": 1, "Qc": 9, "tt": 3, "r": 0.5, "runs": 8},
    ),
    "obs": (rk.simulateObs, {"X": [[[1, 2, 3, 4]]], "Z": 1, "Vi": 1, "Vc": 9, "r": 0.5, "runs": 8}),
}


@pytest.mark.parametrize(
    ("call", "name"),
    [("filter", name) for name in "FQZV"]
    + [("state", name) for name in ("F", "Qi", "Qc")]
    + [("obs", name) for name in ("Z", "Vi", "Vc")],
)
def test_a_vector_is_a_matrix_over_time(call, name):
    function, given = CALLS[call]
    plain = seeded(function, **given | {name: OVER_TIME})
    assert_array_equal(plain, seeded(function, **given | {name: OVER_TIME[None, None]}))
    assert not np.allclose(plain, seeded(function, **given | {name: OVER_TIME[0]}))


def test_a_vector_z_is_still_a_row_or_a_column_where_it_must_be():
    assert rk.KalmanFilter([1, 2], **TWO | {"Z": [1, 3], "V": 1}).KG.shape == (2, 1, 2)
    assert rk.KalmanFilter(np.ones((2, 2)), **ONES | {"Z": [1, 3]}).KG.shape == (1, 2, 2)
    assert rk.simulateObs([1, 2, 3], [1, 3], EYE).shape == (2, 1, 2)
    assert rk.simulateObs([1, 2, 3, 4], [1, 3], 0).shape == (2, 1, 3)


STATE = {"a": [0, 0], "S": EYE, "F": 0.5, "Qi": EYE, "tt": 9, "r": 0.5}
OBS = {"X": np.ones((2, 9)), "Z": 1, "Vi": EYE, "r": 0.5}
LIMIT = {"S": EYE, "F": 0.5, "Z": 1, "Q": EYE, "V": EYE}


@pytest.mark.parametrize(
    ("function", "given", "name"),
    [(rk.simulateState, STATE, name) for name in ("S", "Qi", "Qc")]
    + [(rk.simulateObs, OBS, name) for name in ("Vi", "Vc")]
    + [(rk.limitS, LIMIT, name) for name in "SQV"],
)
def test_a_scalar_covariance(function, given, name):
    def run(value, **options):
        return seeded(function, **given | {name: value}, **options)

    with pytest.warns(kl.KalmanlibWarning, match=f"{name} = 3 .* R fills") as caught:
        assert_array_equal(run(3), run(3 * EYE))
    assert len(caught) == 1
    assert_array_equal(run(3, quirks=True), run(np.full((2, 2), 3)))
    assert_array_equal(run(0), run(0 * EYE))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rk.KalmanFilter(EYE, **TWO | {"F": np.ones((5, 2, 2))}), "x T with time last"),
        (lambda: rk.KalmanFilter(EYE, **TWO | {"V": np.ones((5, 2, 2))}), r"last, got .*5, 2, 2"),
        (lambda: rk.KalmanFilter(EYE, **TWO | {"Q": [1, 2]}), "Q must .* 1 x 1 matrix over time"),
        (lambda: rk.KalmanFilter(EYE, **TWO | {"Z": np.ones((2, 3))}), "Z must be 2 x 2, or"),
        (lambda: rk.KalmanFilter(EYE, **TWO | {"Q": np.dstack([EYE, -EYE])}), r"Q\[:, :, 1\]"),
        (lambda: rk.KalmanFilter([1, 2], **ONES | {"V": [1, -1]}), r"V\[1\] must be a cov"),
        (lambda: rk.KalmanFilter([1, 2], **ONES | {"S": [1, 1]}), "S must be 1 x 1, got"),
        (lambda: rk.KalmanFilter([1, 2], **ONES | {"F": []}), "F must not be empty"),
        (lambda: rk.KalmanFilter([1, 2, 3], **ONES | {"F": [1, 1]}), "time 3, but with time last"),
        (lambda: rk.KalmanFilter(1, **ONES | {"F": [1, 1], "V": [1] * 3}), "F has 2, V has 3"),
        (lambda: rk.KalmanFilter([[1, 2, 3], [4, 5, np.inf]], **TWO), r"Y\[1, 2\] is infinite"),
        (lambda: rk.simulateState(**STATE | {"Qc": np.ones((9, 2, 2))}), "Qc must .* time last"),
        (lambda: rk.simulateState(**STATE | {"mc": np.ones((9, 2))}), "2 x 9 with time last"),
        (lambda: rk.simulateObs([1, 2, 3, 4], 1, 1, Vc=[1, 2]), "time last Vc has only 2"),
        (lambda: rk.simulateObs([1, 2, 3], EYE, EYE), "Z must have a column for each"),
        (lambda: rk.limitS(1, [1, 2], 1, 1, 1), "do not vary with time"),
        (lambda: rk.rLScalibrateB(1, 1, [1, 2], b=1), "do not vary with time"),
        (lambda: rk.arGM(np.ones((2, 30))), "x must be one series, with time last"),
        (lambda: rk.ACMfilt([1], {"ar": 0.5, "sinnov": 1, "Cx": EYE, "mu": 0}), "gm.Cx must be"),
    ],
)
def test_shape_errors_use_the_layout_of_r(call, message):
    with pytest.raises(kl.InputError, match=message):
        call()


def test_only_the_acm_wrapper_ignores_its_constants():
    Y, constants = [0.3, 4.5, -1], {"apsi": 1, "bpsi": 3, "cpsi": 7}
    options = ONES | {"V": 0.25, "s0": 0.5, "quirks": True}
    steps = {"predSr": rk.ACMpredstep, "corrSr": rk.ACMcorrstep}
    wrapper = rk.ACMfilter(Y, **options, **constants)
    fixed = rk.recursiveFilter(Y, **options, **steps, apsi=2.5, bpsi=2.5, cpsi=5)
    assert_array_equal(wrapper.Xrf, fixed.Xrf)
    assert not np.allclose(wrapper.Xrf, rk.recursiveFilter(Y, **options, **steps, **constants).Xrf)


@pytest.mark.parametrize("quirks", [False, True])
@pytest.mark.parametrize(
    ("psi", "function"), [("Hampel", kl.HampelPsi()), ("Tukey", kl.TukeyPsi(5))]
)
@pytest.mark.parametrize("V", [0.25, 0.4])
def test_the_fields_of_acmfilter(V, psi, function, quirks):
    Y = np.array([[[0.3, 4.5, np.nan, -1], [0, 0.1, np.nan, 30]]])
    result = rk.ACMfilter(Y, **ONES | {"V": V}, s0=0.5, psi=psi, quirks=quirks)
    scales = np.sqrt(result.Sr1[0, 0] + (0.5 if quirks else 0.25))
    r = (Y - result.Xrp)[0] / scales
    assert result.rob0L[0] is None and result.rob0L[1:] == result.rob1L
    assert_allclose(result.rob1L, scales.T)
    assert_allclose(result.DeltaYr, r[None])
    assert_array_equal(result.IndAO, np.abs(function(r) - r) > 1e-8)
    assert_allclose(result.Deltar, (result.Sr0[..., 1:] if quirks else result.Sr1) + V)
    assert (result.IndIO == quirks).all()


def test_arima_sim_is_the_recursion_on_the_stream():
    model, start = {"ar": [0.5, -0.3], "ma": [0.4, 0.2]}, 6
    e = seeded(rk.rnorm, start + 5, 0, 2)
    x = np.zeros(len(e))
    for t in range(2, len(e)):
        x[t] = 0.5 * x[t - 1] - 0.3 * x[t - 2] + e[t] + 0.4 * e[t - 1] + 0.2 * e[t - 2]
    for innov in (None, e[start:], lambda n: rk.rnorm(n, 0, 2)):
        assert_allclose(seeded(rk.arima_sim, model, 5, innov, start, sd=2), x[start:])
    summed = seeded(rk.arima_sim, model | {"order": (2, 1, 2)}, 5, n_start=start, sd=2)
    assert_allclose(summed, [0, *x[start:].cumsum()])
    assert_allclose(seeded(rk.arima_sim, {}, 3, sd=2), e[:3])
    assert_allclose(seeded(rk.arima_sim, {"ma": 0.4}, 3, sd=2), e[1:4] + 0.4 * e[:3])
    assert_allclose(seeded(rk.arima_sim, {"ar": 0}, 3, sd=2), e[1:4])
    with pytest.warns(kl.KalmanlibWarning, match="ignores 'sd'"):
        rk.arima_sim({"sd": 2}, 3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": {"ar": [0.5, 0.5]}}, "must be stationary"),
        ({"model": {"ar": 1 - 1e-10}}, "n_start must be at most"),
        ({"model": {"ar": 0.5, "order": (2, 0, 0)}}, r"must be \(1, d, 0\)"),
        ({"model": [0.5]}, "model must be a dict"),
        ({"n_start": 0}, "n_start must be at least 1"),
        ({"innov": [1, 2]}, "innov must have n = 3"),
        ({"sd": -1}, "sd must be at least 0"),
    ],
)
def test_arima_sim_refuses(changes, message):
    with pytest.raises(kl.InputError, match=message):
        rk.arima_sim(**{"model": {"ar": 0.5}, "n": 3} | changes)


def test_the_centre_of_argm_solves_hubers_equations():
    x = seeded(rk.arima_sim, {"ar": 0.5}, 80) + 9 * (np.arange(80) % 10 == 0)

    def equations(gm, k):
        clipped = np.clip((x - gm.mu) / gm.sx, -k, k)
        return clipped.sum(), clipped @ clipped / normal_mean(np.minimum(GRID**2, k * k))

    assert_allclose(equations(rk.arGM(x, k=1), 1), [0, 79], atol=1e-2)
    assert_allclose(equations(rk.arGM(x, k=1, quirks=True), 1.5), [0, 79], atol=1e-2)
    assert_allclose(equations(rk.arGM(x, initmu=1), 1.5), [0, 79], atol=1e-2)
    centred, scaled = rk.arGM(x, mu=0), rk.arGM(x[None, None], s=2)
    assert (centred.mu, scaled.sx) == (0, 2)
    assert_allclose([equations(scaled, 1.5)[0], equations(centred, 1.5)[1]], [0, 80], atol=1e-2)
    with pytest.raises(kl.InputError, match="far from the start"):
        rk.arGM(x, initmu=1000)


@pytest.mark.parametrize("kind", ["Mallows", "Schweppe"])
def test_the_weights_and_constants_of_argm(kind):
    x = seeded(rk.arima_sim, {"ar": 0.5}, 200)
    gm = rk.arGM(x, 2, type=kind)
    lags = np.c_[x[1:-1], x[:-2]] - gm.mu
    d = np.sqrt((lags @ np.linalg.inv(gm.Cx) * lags).sum(axis=1) / 2)
    t = (x[2:] - gm.mu - lags @ gm.ar) / gm.sinnov[1]
    assert_allclose(gm.v, rk.psiTukey(d, 4) / d)
    assert_array_equal(gm.u, gm.v if kind == "Schweppe" else 1)
    assert_allclose(gm.w, gm.v * rk.psiTukey(t / gm.u, 5) / t, atol=1e-6)
    assert_allclose(gm.BH, normal_mean(np.minimum(GRID**2, 1.5**2)), 1e-6)
    assert_allclose(gm.BB, normal_mean((GRID * (1 - GRID**2 / 25) ** 2) ** 2), 1e-5)


def test_acmfilt_takes_the_innovation_scale_of_its_order():
    gm = {"ar": [0.5], "sinnov": [2, 7], "Cx": 0, "mu": 0}
    assert rk.ACMfilt([1], gm).st.tolist() == [2]


@pytest.mark.parametrize("target", [{"eff": 0.9}, {"r": 0.1}, {"rlow": 0.01, "rup": 0.2}])
@pytest.mark.parametrize(("function", "io"), [(rk.rLSFilter, False), (rk.rLS_IO_Filter, True)])
def test_the_rls_filters_find_b_themselves(function, io, target):
    Y, model = [1, 50, 2], {"a": 0, "S": 9, "F": 0.8, "Q": 2, "Z": 1.5, "V": 3}
    limit = rk.limitS(S=9, F=0.8, Z=1.5, Q=2, V=3)
    b = rk.rLScalibrateB(Z=1.5, S=limit, V=3, IO=io, seed=3, **target).b
    expected = function(Y, **model, b=b)
    assert expected.IndAO.any()
    assert_array_equal(seeded(function, Y, **model, **target).Xrf, expected.Xrf)
    assert_array_equal(function(Y, **model, **target, seed=3).Xrf, expected.Xrf)
    assert_array_equal(function(Y, **model, b=b, r=0.5).Xrf, expected.Xrf)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({}, "give one of b, r, eff and rup"),
        ({"eff": 0.9, "Z": OVER_TIME}, "do not vary with time"),
        ({"eff": 0.9, "norm": max}, "with another norm, give b"),
        ({"r": 1}, "r must be below 1"),
    ],
)
def test_the_rls_filters_refuse_what_they_cannot_calibrate(changes, message):
    with pytest.raises(kl.InputError, match=message):
        rk.rLSFilter([1, 2, 3], **ONES | changes)
