"""The exact diffuse start, against statsmodels and against rational arithmetic."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg

import kalmanlib as kl
from tests.linear.rational import exact_moments, small_case
from tests.linear.test_engine import Delegating, RunningMean, every_rule
from tests.models import over_time, random_case, unit_model


def structural(period, harmonics, **changes):
    angles = 2 * np.pi * np.arange(1, harmonics + 1) / period
    turns = [[[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in angles]
    arrays = {
        "transition": linalg.block_diag([[1, 1], [0, 1]], *turns),
        "observation": [[1, 0] * (harmonics + 1)],
        "state_cov": np.diag([0.1, 0.01] + [0.02] * 2 * harmonics),
        "obs_cov": 1,
        "initial_cov": "diffuse",
    }
    return kl.LinearModel(**arrays | changes)


def drawn(model, T, gaps=()):
    y = model.replace(diffuse=[], initial_cov=100).simulate(T, 0).observations
    y[list(gaps)] = np.nan
    return y


def late_regressor():
    rows = np.ones((120, 1, 2))
    rows[:100, 0, 1] = 0
    model = unit_model(observation=rows, state_cov=np.diag([0.1, 0]), initial_cov="diffuse")
    return model, drawn(model, 120)


def statsmodels_smoother(model, y):
    from statsmodels.tsa.statespace.initialization import Initialization
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    (T, m), n, F = y.shape, model.state_dim, model._system.transition[0]
    peer = KalmanSmoother(m, n)
    peer.bind(y.copy())
    for theirs, ours, lead in (
        ("design", "observation", 0),
        ("obs_cov", "obs_cov", 0),
        ("obs_intercept", "obs_offset", 0),
        ("transition", "transition", 1),
        ("state_cov", "state_cov", 1),
        ("state_intercept", "state_offset", 1),
    ):
        peer[theirs] = np.moveaxis(np.roll(over_time(model, ours, T), -lead, axis=0), 0, -1).copy()
    peer["selection"] = np.eye(n)
    mean = F @ model.initial_mean + model._system.state_offset[0]
    cov = F @ model.initial_cov @ F.T + model._system.state_cov[0]
    start, r = Initialization(n), len(model.diffuse)
    start.set((0, r), "diffuse")
    if r < n:
        start.set((r, n), "known", constant=mean[r:], stationary_cov=cov[r:, r:])
    peer.initialize(start)
    return peer.smooth()


def peer_cases():
    yield (model := structural(12, 5)), drawn(model, 40, [0, 1, 5, 13])
    yield late_regressor()
    # With a transition that varies, statsmodels 0.15 smooths the diffuse rows wrongly.
    model, y = random_case(1, varying=True)
    model, y[0], y[1, 0] = model.replace(transition=random_case(1)[0].transition), np.nan, np.nan
    yield model.replace(initial_cov="diffuse"), y
    damped = [[1, 1, 0], [0, 0.8, 0], [0, 0, 0.5]]
    yield model.replace(transition=damped, diffuse=[0, 1]), y


@pytest.mark.filterwarnings("ignore:The univariate filtering")
@pytest.mark.parametrize("number", range(4))
def test_it_agrees_with_statsmodels(number):
    model, y = list(peer_cases())[number]
    ours, theirs = kl.Kalman().smooth(model, y), statsmodels_smoother(model, y)
    assert_allclose(kl.Kalman().loglik_terms(model, y), theirs.llf_obs, 1e-8, 1e-10)
    assert_allclose(ours.loglik, theirs.llf, 1e-10)
    assert_allclose(ours.mean, theirs.smoothed_state.T, 1e-8, 1e-8)
    assert_allclose(ours.cov, theirs.smoothed_state_cov.T, 1e-8, 1e-8)
    known = np.isfinite(ours.filtered.cov).all(axis=(1, 2))
    assert known.argmax() == theirs.nobs_diffuse - 1
    assert_allclose(ours.filtered.mean[known], theirs.filtered_state.T[known], 1e-8, 1e-8)
    assert_allclose(ours.filtered.cov[known], theirs.filtered_state_cov.T[known], 1e-8, 1e-8)


def in_units(model, units):
    return model.replace(
        transition=model.transition * units[:, None] / units,
        observation=model.observation / units,
        state_cov=model.state_cov * np.outer(units, units),
        initial_cov=model.initial_cov * np.outer(units, units),
        diffuse=model.diffuse,
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("diffuse", "exact_sensors"), [(1, 0), (0, 1), (1, 1)])
@pytest.mark.parametrize("seed", range(20))
def test_small_singular_models_in_any_units(seed, diffuse, exact_sensors):
    model, y = small_case(seed, diffuse=diffuse, exact_sensors=exact_sensors)
    *expected, loglik = exact_moments(model, y)
    if (y == 0).all(axis=1).any():  # beside an exact 0, no rounding error is small
        warnings.filterwarnings("ignore", ".*impossible under the model")
    n = model.state_dim
    for units in (np.ones(n), 10 ** np.random.default_rng(seed).uniform(-6, 6, n)):
        result = kl.Kalman().smooth(scaled := in_units(model, units), y)
        for ours, (mean, cov) in zip((result.filtered, result), expected, strict=True):
            known = np.isfinite(np.einsum("tii->ti", cov))
            pairs = known[:, :, None] & known[:, None] | np.eye(n, dtype=bool)
            assert_allclose((ours.mean / units)[known], mean[known], 1e-8, 1e-8)
            assert_allclose((ours.cov / np.outer(units, units))[pairs], cov[pairs], 1e-8, 1e-8)
        if not diffuse or (np.isfinite(expected[1][1]).all() and (units == 1).all()):
            sizes = linalg.svdvals(scaled._system.transition[0][:, list(model.diffuse)])
            assert_allclose(result.loglik, loglik + np.log(sizes[sizes > 1e-9]).sum(), 1e-9, 1e-9)


@pytest.mark.filterwarnings("ignore:.* can resist nothing")
@pytest.mark.parametrize("rule", [kl.Mixture(), kl.Reweighted(), kl.ACM(50, 50, 99)])
def test_no_rule_counts_an_observation_that_was_known_in_advance(rule):
    redundant = 0
    for seed in range(20, 50):
        model, y = small_case(seed, exact_sensors=True)
        known = kl.Kalman().loglik_terms(model, y) == 0
        assert_allclose(rule.loglik_terms(model, y)[known], 0, atol=1e-12)
        assert_allclose(rule.online(model).update(y[0]).loglik, rule.loglik(model, y[:1]))
        redundant += (known & ~np.isnan(y).all(axis=1)).sum()
    assert redundant > 20


def test_a_long_season_that_the_first_rows_barely_resolve():
    """Against generalised least squares, which needs no recursion."""
    model, T = structural(365.25, 3, state_cov=0), 500
    y = drawn(model, T)[:, 0]
    powers = np.array([np.linalg.matrix_power(model.transition, t) for t in range(T)])
    design = powers[:, 0] + powers[:, 2] + powers[:, 4] + powers[:, 6]
    q, r = np.linalg.qr(design)
    first, root = np.linalg.solve(r, q.T @ y), np.linalg.inv(r)
    squares = ((y - design @ first) ** 2).sum()
    loglik = -(T * np.log(2 * np.pi) + squares) / 2 - np.log(np.abs(np.diag(r))).sum()
    result = kl.Kalman().smooth(model, y)
    # The first rows make the diffuse recursion lose about seven of its sixteen digits.
    assert_allclose(result.loglik, loglik, 1e-8)
    assert_allclose(result.mean, powers @ first, 1e-7, 1e-7)
    assert_allclose(result.cov[0], root @ root.T, 1e-6, 1e-8)


def test_a_state_that_is_never_seen_stays_infinite_and_spoils_nothing(tmp_path):
    """The second state of the harmonic at frequency pi, where sin(pi) rounds to 1e-16."""
    model = structural(4, 2)
    seen = {key: getattr(model, key)[:5, :5] for key in ("transition", "observation", "state_cov")}
    y = drawn(model, 15)
    result, expected = (kl.Kalman().smooth(m, y) for m in (model, structural(4, 2, **seen)))
    assert np.isposinf(result.cov[:, 5, 5]).all()
    assert_allclose(result.cov[:, :5, :5], expected.cov, 1e-8, 1e-10)
    assert_allclose(result.loglik, expected.loglik)
    assert_allclose(result.forecast(3).obs_cov, expected.forecast(3).obs_cov)
    assert len(result.plot(tmp_path / "plot.png", forecast=2).axes[0].collections[0].get_paths())
    with pytest.raises(kl.InputError, match="no steady state"):
        unit_model(observation=[[1, 0]], state_cov=np.diag([1, 0]), diffuse=[1]).steady_state()


def test_what_is_unknown_is_infinite():
    model = structural(1, 0)
    stream = kl.Kalman().online(model)
    assert_array_equal(stream.cov, np.diag([np.inf, np.inf]))
    assert_allclose(stream.update(5).cov, np.diag([1, np.inf]))
    assert_array_equal(np.ravel(stream.forecast(1).interval()), [-np.inf, np.inf])
    assert kl.Kalman().filter(model, [5, 7]).to_frame()["sd_2"].iloc[0] == np.inf
    assert_allclose(model.steady_state().cov, model.replace(initial_cov=1).steady_state().cov)


@pytest.mark.filterwarnings("error")
@every_rule
def test_every_rule_absorbs_classically_and_then_acts(kind, tuning):
    model, rule = structural(1, 0), kind(**tuning)
    y = np.array([np.nan, 1e6, np.nan, 1e6 + 2, 1e6 + 3, 1e6 + 4, 1e6 + 60, 1e6 + 6])
    result = rule.smooth(model, y)
    assert_allclose(result.filtered.mean[:6], kl.Kalman().filter(model, y).mean[:6], 1e-6)
    assert result.flagged.tolist()[:7] == [False] * 6 + [kind is not kl.Kalman]
    assert np.isfinite(result.cov).all()
    stream, batch = rule.online(model), Delegating(rule).filter_many(model, [y[1:3], y])
    for t, row in enumerate(y):
        stream = pickle.loads(pickle.dumps(stream))
        assert_allclose(stream.update(row).cov, result.filtered.cov[t])
    assert_allclose(batch.cov[1], result.filtered.cov)
    assert_allclose([batch.mean[1, -1], stream.mean], [result.mean[-1]] * 2)
    assert_allclose([batch.loglik[1], stream.loglik], result.loglik)


@pytest.mark.filterwarnings("error")
def test_switching_takes_over_the_whole_covariance():
    model = structural(1, 0)
    y = drawn(model, 14, [0, 3])
    y[6] += 40
    y[10:] += 60
    result = kl.Switching().smooth(model, y)
    assert (result.outlier_probability.argmax(), result.jump_probability.argmax()) == (6, 10)
    timid, classical = (
        rule.smooth(model, y[:6]) for rule in (kl.Switching(1e-12, 1e-12), kl.Kalman())
    )
    for field in ("mean", "cov", "loglik"):
        assert_allclose(getattr(timid, field), getattr(classical, field), 1e-4)


def test_a_rule_works_while_a_regressor_waits_and_forgets_when_it_comes():
    model, y = late_regressor()
    rule = Delegating(kl.ACM2())
    y[50] += 30
    assert rule.filter(model, y).weight[50] == 0
    assert {step.time for step in rule.steps} == set(range(2, 121)) - {101}
    assert all(np.isfinite(step.predicted_cov).all() for step in rule.steps)
    stream = RunningMean().online(model)
    counts = [stream.update(row).__getstate__()["memory"][-1] for row in y[:103]]
    assert counts[99:] == [99, 0, 1, 2]


def test_both_paths_give_the_same_bits(monkeypatch):
    """A season with one noisy sensor, and an exact one of a slope that has no noise."""
    sensors = {"observation": [[1, 0, 1, 0], [0, 1, 0, 0]], "obs_cov": np.diag([1, 0])}
    model = structural(12, 1, state_cov=np.diag([0.1, 0, 0.02, 0.02]), **sensors)
    y = drawn(model, 30, [0, 2])
    y[:5, 1] = np.nan
    y[20, 0] += 4
    results = []
    for mode in ("never", "always"):
        monkeypatch.setenv("KALMANLIB_COMPILE", mode)
        results.append(kl.ACM2().filter(model, y))
    for field in ("mean", "cov", "predicted_cov", "loglik"):
        assert_array_equal(*(getattr(result, field) for result in results))


def test_the_model_keeps_and_checks_its_diffuse_states():
    some = unit_model(transition=np.eye(2), initial_cov=[[2, 1], [1, 2]], diffuse=[1])
    assert_array_equal(some.initial_cov, [[2, 0], [0, 0]])
    assert pickle.loads(pickle.dumps(some)).replace(initial_cov=5).diffuse == (1,)
    assert some.replace(initial_cov="diffuse").replace(obs_cov=2).diffuse == (0, 1)
    assert structural(1, 0).replace(initial_cov=5).diffuse == ()
    for wrong in ([2], [-1], [0, 0], [0.5], [True, False], 1, "all"):
        with pytest.raises(kl.InputError, match="diffuse must list different states from 0 to 1"):
            some.replace(diffuse=wrong)
    with pytest.raises(kl.InputError, match="initial_mean is needed"):
        structural(1, 0, initial_cov=1)
    with pytest.raises(kl.InputError, match="simulate needs a prior"):
        some.simulate(5)
    with pytest.raises(kl.InputError, match="particle or grid filter needs a prior"):
        kl.ParticleFilter(10).filter(some, np.zeros((3, 2)))
