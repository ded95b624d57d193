"""The `gkal` quantlets, against statsmodels."""

import inspect

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg

import quantlets as xp

TIME = 12
SYSTEM = ("ca", "Ta", "Ra", "da", "Za", "Ha")


def random_case(seed, K, N, state_rank=None, times=TIME):
    rng = np.random.default_rng(seed)

    def covariances(size, rank):
        roots = rng.normal(size=(size, rank, times))
        return np.einsum("irt,jrt->ijt", roots, roots)

    Y = rng.normal(size=(N, times))
    Y[rng.random(Y.shape) < 0.3], Y[:, 4:5] = np.nan, np.nan
    return {
        "Y": Y,
        "mu": rng.normal(size=(K, 1)),
        "Sig": covariances(K, K)[:, :, 0],
        "ca": rng.normal(size=(K, 1, times)),
        "Ta": 0.6 * rng.normal(size=(K, K, times)),
        "Ra": covariances(K, K if state_rank is None else state_rank),
        "da": rng.normal(size=(N, 1, times)),
        "Za": rng.normal(size=(N, K, times)),
        "Ha": covariances(N, N + 1),
    }


def ours(Y, mu, Sig, **system):
    filtered, loglike = xp.gkalfilter(Y, mu, Sig, **system)
    smoothed = xp.gkalsmoother(Y, system["Ta"], system["Ra"], filtered, system["ca"])
    return filtered, loglike, smoothed, *xp.gkalresiduals(Y, **system, gkalfilOut=filtered)


def peer(Y, mu, Sig, ca, Ta, Ra, da, Za, Ha):
    """Its prior is at its first time and its transitions lead onward, so time 0 is a gap."""
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    model = KalmanSmoother(len(Y), len(mu), tolerance=0)
    model.bind(np.ascontiguousarray(np.vstack([np.full(len(Y), np.nan), Y.T])))
    for name, stack in {"state_intercept": ca[:, 0], "transition": Ta, "state_cov": Ra}.items():
        model[name] = np.concatenate([stack, stack[..., :1]], axis=-1)
    for name, stack in {"obs_intercept": da[:, 0], "design": Za, "obs_cov": Ha}.items():
        model[name] = np.concatenate([stack[..., :1], stack], axis=-1)
    model["selection"] = np.eye(len(mu))
    model.initialize_known(mu[:, 0], Sig)
    result = model.smooth()
    gaps = np.where(np.isnan(Y), np.nan, 0)
    return (
        np.hstack([result.filtered_state[:, None], result.filtered_state_cov]),
        result.llf,
        np.hstack([result.smoothed_state[:, None], result.smoothed_state_cov]),
        result.forecasts_error[:, 1:] + gaps,
        result.standardized_forecasts_error[:, 1:] + gaps,
    )


def assert_same(found, expected, tolerance=1e-9):
    for one, other in zip(found, expected, strict=True):
        assert np.shape(one) == np.shape(other)
        assert_allclose(one, other, rtol=tolerance, atol=tolerance)


def test_signatures_are_xplores():
    for call in (
        "gkalarray Y M IM XM",
        "gkalfilter Y mu Sig ca Ta Ra da Za Ha",
        "gkalsmoother Y Ta Ra gkalfilOut ca",
        "gkalresiduals Y ca Ta Ra da Za Ha gkalfilOut",
    ):
        name, *arguments = call.split()
        assert list(inspect.signature(getattr(xp, name)).parameters) == arguments


@pytest.mark.parametrize(
    ("K", "N", "state_rank", "times"),
    [(1, 1, 1, 12), (1, 3, 1, 12), (3, 1, 1, 12), (3, 3, 3, 3), (2, 4, 0, 12), (2, 2, 2, 1)],
)
def test_gaps_and_offsets_against_statsmodels(K, N, state_rank, times):
    for seed in range(3):
        case = random_case(seed, K, N, state_rank, times)
        kept = {name: value.copy() for name, value in case.items()}
        assert_same(ours(**case), peer(**case), 1e-7)
        assert_same(case.values(), kept.values(), 0)


def test_what_belongs_to_a_missing_reading_may_be_nan():
    case = random_case(0, 2, 3)
    gaps = np.where(np.isnan(case["Y"]), np.nan, 0)[:, None]
    padded = case | {name: case[name] + gaps for name in ("da", "Za", "Ha")}
    assert_same(ours(**padded), peer(**case))


@pytest.mark.parametrize(("ar", "ma"), [([0.5, 0], [0.4]), ([0.7, 0, 0, 0], [-0.3, 0.1, 0.05])])
def test_an_arma_model_without_observation_noise(ar, ma):
    """The backward pass without Za would miss these covariances by up to 0.01."""
    K, times = len(ar), 60
    transition, noise = np.eye(K, k=1), np.outer([1, *ma], [1, *ma])
    transition[:, 0] = ar
    Y = np.random.default_rng(0).normal(size=(1, times))
    Y[0, [3, 40, 41]] = np.nan
    matrices = np.zeros(K), transition, noise, 0, np.eye(1, K), 0
    case = {name: xp.gkalarray(Y, M, 0, 0) for name, M in zip(SYSTEM, matrices, strict=True)}
    case |= {"Y": Y, "mu": np.zeros((K, 1))}
    case["Sig"] = linalg.solve_discrete_lyapunov(transition, noise)
    found, expected = ours(**case), peer(**case)
    assert_same(found, expected, 1e-6)
    assert_allclose(found[2][:, 1:], expected[2][:, 1:], atol=1e-10)


def test_a_repeated_exact_reading_adds_nothing():
    case = random_case(1, 3, 1) | {"Ha": np.zeros((1, 1, TIME))}
    twice = case | {name: case[name].repeat(2, axis=0) for name in ("Y", "da", "Za")}
    filtered, _, smoothed, _, standard = ours(**twice)
    expected = peer(**case)
    assert_same([filtered, smoothed, standard[:1]], expected[::2], 1e-7)
    assert_array_equal(standard[1], 0 * case["Y"][0])


def test_units_do_not_matter():
    case, unit = random_case(2, 2, 2), np.array([[1e-9], [1e7]])
    stacked = unit[..., None]
    scaled = case | {
        "mu": unit * case["mu"],
        "Sig": unit * case["Sig"] * unit.T,
        "ca": stacked * case["ca"],
        "Ta": stacked * case["Ta"] / unit,
        "Ra": stacked * case["Ra"] * unit,
        "Za": case["Za"] / unit,
    }
    filtered, loglike, smoothed, *residuals = ours(**scaled)
    back = stacked * np.vstack([1, unit])
    assert_same([filtered / back, loglike, smoothed / back, *residuals], peer(**case))


def test_gkalarray():
    stack = xp.gkalarray(np.ones((5, 2)), [[1, 2], [3, 4]], [[0, 2], [1, 0]], [[5, 6], [7, np.nan]])
    assert_array_equal(np.moveaxis(stack, 2, 0), [[[1, 7], [5, 4]], [[1, np.nan], [6, 4]]])
    for IM, XM, message in (
        ([0, 3], np.ones((2, 4)), "IM holds 3, but XM has the rows 1 to 2"),
        ([0, 0.5], np.ones((2, 4)), "IM holds 0.5"),
        ([0, 1], np.ones((4, 1)), "XM must be a matrix with a column for each of the 4"),
        (1, np.ones(4), "IM must be 0 or have M's size, 2 x 1"),
    ):
        with pytest.raises(ValueError, match=message):
            xp.gkalarray(np.ones(4), [1, 2], IM, XM)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Y": [[1], [2], [3]]}, "Za must be N x K, here 3 x 1.*columns are the times"),
        ({"Y": [1, np.inf, 3]}, "Y is infinite in row 1 at time 2"),
        ({"Ta": np.ones((1, 1, 4))}, "Ta must have a layer for each of the 3"),
        ({"Ra": [[[1, -1, 1]]]}, r"Ra\[,,2\] must be a covariance"),
        ({"Za": [[[1, 1, np.nan]]]}, r"Za\[1,1,3\] is nan.*unless that reading"),
        ({"Ta": np.eye(2), "Sig": np.eye(3)}, "Sig must be K x K, here 2 x 2, got 3 x 3"),
        ({"Sig": np.ones((1, 1, 3))}, "Sig must be a matrix, got 1 x 1 x 3"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        xp.gkalfilter(**{"Y": [1, 2, 3], "mu": 0, "Sig": 1, **dict.fromkeys(SYSTEM, 1)} | change)


def test_another_filters_output_is_refused():
    both = xp.gkalfilter([1, 2], 0, 1, 0, 1, 1, 0, 1, 1)
    with pytest.raises(ValueError, match=r"gkalfilOut must be K x \(K\+1\) x 4"):
        xp.gkalsmoother([1, 2, 3], 1, 1, both.gkalfilOut)
    with pytest.raises(ValueError, match="the first of gkalfilter's two outputs"):
        xp.gkalsmoother([1, 2], 1, 1, both)


def test_gkallag_is_named_as_unknown():
    with pytest.raises(NotImplementedError, match=r"gkallag.*nothing except its name"):
        xp.gkallag(1, 2)
