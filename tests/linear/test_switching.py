"""`Switching` against an exact grid filter and against enumerating every history; and `WoLF`."""

import itertools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import kalmanlib as kl
from kalmanlib._linear.switching import smoother
from tests.jumps import LEVEL, SETTINGS, bayes, simulate
from tests.linear.test_properties import rescaled
from tests.models import joint_gaussian, random_case, unit_model

TREND = unit_model(
    transition=[[1, 1], [0, 1]], observation=[[1, 0]], state_cov=np.diag([0.2, 0.05]), initial_cov=1
)


@pytest.fixture(autouse=True)
def compiled(monkeypatch):
    """These tests are long enough to earn it, and need not wait until they have."""
    monkeypatch.setenv("KALMANLIB_COMPILE", "always")


@pytest.mark.parametrize("rates", SETTINGS.values(), ids=SETTINGS)
def test_it_is_near_the_bayes_limit(rates):
    errors = np.zeros((2, 2))
    for seed in range(15):
        x, y, _, _ = simulate(200, *rates, seed)
        result = kl.Switching(*rates).smooth(LEVEL, y)
        ours = result.filtered.mean[:, 0], result.mean[:, 0]
        errors += np.abs(np.array([ours, bayes(y, *rates)]) - x).mean(axis=2)
    assert (errors[0] / errors[1] < [1.05, 1.08]).all()


def test_the_probabilities_are_calibrated():
    """In each band of stated probability, the events are that frequent, to within 0.05 + 3 sd.

    The mean may be off by 15%, which for the 1,600 jumps is over four standard errors.
    """
    series = [simulate(500, 0.1, 0.02, seed) for seed in range(160)]
    results = [kl.Switching(0.1, 0.02).smooth(LEVEL, y) for _, y, _, _ in series]
    for name, column in (("outlier_probability", 2), ("jump_probability", 3)):
        happened = np.concatenate([truth[column] for truth in series])
        for parts in (results, [result.filtered for result in results]):
            stated = np.concatenate([getattr(part, name) for part in parts])
            assert stated.mean() == pytest.approx(happened.mean(), rel=0.15)
            bands = np.digitize(stated, [0.05, 0.3, 0.7, 0.95])
            for band in (bands == number for number in np.unique(bands)):
                p = stated[band].mean()
                assert abs(happened[band].mean() - p) < 0.05 + 3 * (p * (1 - p) / band.sum()) ** 0.5


def every_history(y, rate, burst, jump_rate):
    """For `TREND`: the smoothed means, the probabilities of outliers, and the likelihood."""
    T, noise = len(y), 1 + 2 * 0.2 + 0.05
    lags = np.subtract.outer(np.arange(T), np.arange(-1, T))
    # How the prior and each step's noise reach the states: (time, state, source, its state).
    paths = (lags >= 0)[:, None, :, None] * np.eye(2)[:, None]
    paths[:, 0, :, 1] = np.maximum(lags, 0)
    flat = paths.reshape(2 * T, -1)
    state_cov = (flat * np.array([1, 1, *[0.2, 0.05] * T])) @ flat.T
    # A change of slope is dated at the row that it first moves, a step after it happened.
    moves = np.stack([0 * paths[..., 1:, 0], paths[..., 1:, 0], paths[..., 1:, :].sum(axis=-1)])
    seen = moves[:, :, 0].copy()
    seen[0] = np.eye(T)
    # At these sizes, the heavy tails are as flat as the widest normal.
    shares = np.full((3, 3), 0.32) + np.outer([1, 2, 2], [0, 0, 0.04 * (2 / np.pi) ** 0.5])
    events = np.array(list(itertools.product(range(-1, 9), repeat=T)))
    kind, size = np.maximum(events, 0) // 3, events % 3
    variance = np.where(events < 0, 0, noise * np.array([9, 100, 1e4])[size])
    wild = (events >= 0) & (kind == 0)
    before = np.column_stack([np.full(len(events), rate), wild[:, :-1]])
    p = before * burst + (1 - before) * rate * (1 - burst) / (1 - rate)
    jump = jump_rate * (1 + before)
    prior = np.where(wild, p, (1 - p) * np.where(events < 0, 1 - jump, jump / 2))
    prior *= np.where(events < 0, 1, shares[kind, size])
    u = seen[kind, :, np.arange(T)]
    cov = state_cov[::2, ::2] + np.eye(T) + np.einsum("ht,hti,htj->hij", variance, u, u)
    solved = np.linalg.solve(cov, np.broadcast_to(y, (len(cov), T))[..., None])[..., 0]
    logs = np.log(prior).sum(axis=1) - (np.linalg.slogdet(2 * np.pi * cov)[1] + solved @ y) / 2
    weights = special.softmax(logs)
    sizes = weights[:, None] * variance * np.einsum("hti,hi->ht", u, solved)
    mean = (state_cov[:, ::2] @ (weights @ solved)).reshape(T, 2)
    mean += sum(moves[k] @ (sizes * (kind == k)).sum(axis=0) for k in (1, 2))
    return mean, weights @ wild, special.logsumexp(logs)


@pytest.mark.parametrize(
    "y",
    [
        [0.5, -1, 0.3, 1, 0.2],
        [0.5, -1, 14, 1, 0.2],
        [0.5, -1, 15, 16, 14],
        [0.5, -1, 10, 20, 31],
        [0.5, -1, 0.3, 1, 12],
        [0.3, 4.5, 0, 5, 6],
    ],
    ids=["calm", "outlier", "step", "ramp", "undecided", "ambiguous"],
)
def test_it_agrees_with_enumerating_every_history(y):
    """Merging is an approximation: these bounds are a tenth of a deviation or of a probability."""
    mean, wild, loglik = every_history(np.array(y, dtype=float), 0.1, 0.25, 0.05)
    result = kl.Switching(0.1, 0.05, hypotheses=10).smooth(TREND, y)
    assert result.loglik == pytest.approx(loglik, abs=0.1)
    assert_allclose(result.outlier_probability, wild, atol=0.1)
    deviations = np.sqrt(np.einsum("tii->ti", result.cov))
    assert_allclose((result.mean - mean) / deviations, 0, atol=0.1)


@pytest.mark.parametrize("singular", [False, True])
@pytest.mark.parametrize("rate", [0, 1e-14])
def test_without_outliers_and_jumps_it_is_the_kalman_filter(rate, singular):
    case = random_case(3, T=25, varying=True, gaps=0.3, singular=singular)
    result = kl.Switching(rate, rate, burst=0).smooth(*case)
    for ours, exact in zip(
        (result.mean, result.cov, result.loglik), joint_gaussian(*case), strict=True
    ):
        assert_allclose(ours, exact, 1e-7, 1e-7)
    assert_allclose([result.jump_probability, result.filtered.outlier_probability], 0, atol=1e-9)


def test_sensors_that_fix_each_other_are_doubted(monkeypatch):
    monkeypatch.setenv("KALMANLIB_COMPILE", "never")
    twins = unit_model(observation=[[1], [1]], obs_cov=0)
    with pytest.warns(kl.KalmanlibWarning, match="give obs_cov a little noise"):
        kl.Switching().filter(twins, [[1, 1], [2, 2]])


@pytest.mark.parametrize("size", [1e3, 1e9, 1e60, 1e200, -1e300])
@pytest.mark.parametrize("row", [0, 10, 19])
def test_an_absurd_value_is_a_gap(size, row):
    y = LEVEL.simulate(20, 0).observations
    wild, gap = y.copy(), y.copy()
    wild[row], gap[row] = size, np.nan
    result = kl.Switching().smooth(LEVEL, wild)
    assert np.flatnonzero(result.flagged).tolist() == [row] and np.isfinite(result.loglik)
    # In the last row, a thousand deviations are still a jump with a probability below 1%.
    allowed = 10 if (row, size) == (19, 1e3) else 0.1
    assert_allclose(result.mean, kl.Switching().smooth(LEVEL, gap).mean, atol=allowed)


@pytest.mark.parametrize("size", [10, -1e3, 1e7])
def test_a_jump_of_any_size_is_followed(size):
    x, y, _ = TREND.simulate(40, 1)
    step = size * (np.arange(40) >= 20)
    result = kl.Switching().smooth(TREND, y[:, 0] + step)
    assert result.jump_probability[20] > 0.5
    assert_allclose(result.mean[:, 0], x[:, 0] + step, atol=3)
    assert_allclose(result.filtered.mean[24:, 0], (x[:, 0] + step)[24:], atol=3)


@pytest.mark.parametrize("rate", [1e-4, 1e-8, 1e-12])
def test_a_jump_is_followed_however_rare(rate):
    y = LEVEL.simulate(60, 0).observations[:, 0] + 50 * (np.arange(60) >= 20)
    result = kl.Switching(jump_rate=rate, burst_rate=0).smooth(LEVEL, y)
    assert result.jump_probability.argmax() == 20 and not result.flagged.any()


def test_it_does_not_depend_on_units():
    model, y = random_case(2, T=60, gaps=0.1, outliers=0.15)
    state, observed = np.array([1e-70, 1, 1e80]), np.array([1e60, 1e-90])
    plain = kl.Switching().smooth(model, y)
    scaled = kl.Switching().smooth(rescaled(model, state, observed), y * observed)
    assert_allclose(scaled.mean / state, plain.mean, 1e-6, 1e-6)
    assert_allclose(scaled.jump_probability, plain.jump_probability, atol=1e-6)


@pytest.mark.parametrize("correlation", [0, 0.7])
@pytest.mark.parametrize("wild", [[0], [1], [2], [0, 2]])
def test_a_wild_sensor_does_not_cost_the_others(wild, correlation):
    noise = correlation + (1 - correlation) * np.eye(3)
    model = unit_model(observation=np.ones((3, 1)), obs_cov=noise, state_cov=4)
    y = model.simulate(30, 0).observations + 40.0 * (np.arange(30) >= 20)[:, None]
    spoilt, gap = y.copy(), y.copy()
    spoilt[10, wild], gap[10, wild] = [1e200, -90][: len(wild)], np.nan
    result, expected = (kl.Switching().smooth(model, data) for data in (spoilt, gap))
    assert_allclose(result.mean, expected.mean, atol=0.3)
    assert np.flatnonzero(result.flagged).tolist() == [10] and result.jump_probability[20] > 0.9


def test_only_the_named_states_jump():
    y = 30.0 * np.maximum(np.arange(20) - 9, 0)
    free, level = (kl.Switching(jump_states=states).smooth(TREND, y) for states in (None, 0))
    assert free.jump_probability.round().tolist() == [0] * 10 + [1] + [0] * 9
    assert free.mean[12, 1] == pytest.approx(30, abs=1)
    assert np.abs(np.diff(level.mean[:, 1])).max() < 10
    with pytest.raises(kl.InputError, match="jump_states must be below 2"):
        kl.Switching(jump_states=[2]).filter(TREND, y)
    with pytest.raises(kl.InputError, match="each once"):
        kl.Switching(jump_states=[])


def test_a_stream_gives_a_verdict_on_an_earlier_row():
    y = [0, 1, 30, -1, 0, np.nan, 20, 21, 19, 20, 20]
    stream, verdicts = kl.Switching().online(LEVEL), []
    whole = kl.Switching().filter(LEVEL, y)
    for t, value in enumerate(y):
        stream = pickle.loads(pickle.dumps(stream))
        estimate = stream.update(value)
        assert estimate.mean == whole.mean[t]
        assert estimate.jump_probability == whole.jump_probability[t]
        verdicts.append(estimate.verdict)
    assert verdicts[:3] == [None] * 3
    assert [v.time for v in verdicts[3:] if v.outlier_probability > 0.9] == [3]
    assert [v.time for v in verdicts[3:] if v.jump_probability > 0.9] == [7]
    assert kl.ACM2().online(LEVEL).update(1).verdict is None


def test_batches_subclasses_and_stretches_change_nothing(monkeypatch):
    class Heir(kl.Switching):
        def correct(self, step):
            return super().correct(step)

    model, y = random_case(5, T=49, varying=True, gaps=0.25, outliers=0.15)
    whole = kl.Switching().smooth(model, y)
    for rule, mode in ((Heir(), "never"), (kl.Switching(), "always")):
        monkeypatch.setenv("KALMANLIB_COMPILE", mode)
        batch = rule.filter_many(model, [y[:9], y])
        for field in ("mean", "cov", "jump_probability", "outlier_probability", "loglik"):
            assert_allclose(getattr(batch, field)[1], getattr(whole.filtered, field), 1e-8, 1e-8)
    monkeypatch.setattr(smoother, "_HISTORY_SIZE", 1)
    assert_allclose(
        kl.Switching().smooth(model, y).to_frame().astype(float), whole.to_frame().astype(float)
    )
    monkeypatch.setenv("KALMANLIB_COMPILE", "never")
    assert (kl.Switching().smooth(model, y).mean == whole.mean).all()


@pytest.mark.parametrize(("c", "weight"), [(3, "imq"), (2.5, "tmd")])
@pytest.mark.filterwarnings("ignore::kalmanlib.RejectionWarning")
def test_wolf_follows_its_equations(c, weight, monkeypatch):
    monkeypatch.setenv("KALMANLIB_COMPILE", "never")
    model, y = random_case(1, T=40, outliers=0.2)
    F, H, R, x, P = (
        model.transition,
        model.observation,
        model.obs_cov,
        model.initial_mean,
        model.initial_cov,
    )
    result = kl.WoLF(c, weight).filter(model, y)
    for t, row in enumerate(y):
        x, P = F @ x + model.state_offset, F @ P @ F.T + model.state_cov
        e = row - H @ x - model.obs_offset
        w2 = 1 / (1 + e @ e / c**2) if weight == "imq" else e @ np.linalg.solve(R, e) < c**2
        P = np.linalg.inv(np.linalg.inv(P) + w2 * H.T @ np.linalg.solve(R, H))
        x = x + w2 * P @ H.T @ np.linalg.solve(R, e)
        assert_allclose(result.mean[t], x, 1e-9, 1e-9)
        assert_allclose(result.cov[t], P, 1e-9, 1e-9)
    assert 0 < result.flagged.sum() < 40
