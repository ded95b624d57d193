"""The particle filter against the exact filters, within its own Monte Carlo error."""

import _thread
import io
import pickle
import sys
import threading
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import kalmanlib as kl

ROBUST = kl.RobustGaussian(2.8)
SCHEMES = ["multinomial", "systematic", "stratified"]
SV = kl.StochasticVolatility()
MSM = kl.BivariateMSM(3, gamma1=0.1)
LINEAR = kl.LinearModel(
    transition=[[0.9, 0.2], [0, 0.5]],
    observation=[[1, -1], [0.5, 1]],
    state_cov=[[1, 1], [1, 1]],
    obs_cov=np.multiply.outer(np.linspace(1, 3, 12), [[1, 0.3], [0.3, 1]]),
    initial_mean=[1, -1],
    initial_cov=1,
    state_offset=0.5,
    obs_offset=[2, 0],
)
CHAIN = kl.FiniteStateModel(
    transition=[[0.8, 0.2, 0], [0, 0.5, 0.5], [0.3, 0, 0.7]], obs_mean=[-2, 0, 3]
)


def gappy(model, contamination=None):
    y = model.simulate(12, 5, contamination).observations
    y[3], y[6, 0] = np.nan, np.nan
    return y


def assert_converges(particle_filter, model, y, exact, runs=24):
    """Means over independent runs lie within five of their standard errors, which are small."""
    results = [particle_filter.filter(model, y, rng=seed) for seed in range(runs)]
    for name in ("mean", "cov", "loglik"):
        values = np.array([getattr(result, name) for result in results])
        error = values.std(axis=0, ddof=1) / np.sqrt(runs)
        assert error.max() < 0.03
        assert (np.abs(values.mean(axis=0) - getattr(exact, name)) < 5 * error + 1e-4).all(), name


@pytest.mark.parametrize("scheme", SCHEMES)
def test_converges_to_the_kalman_filter(scheme):
    y = gappy(LINEAR)
    assert_converges(
        kl.ParticleFilter(9001, resampling=scheme), LINEAR, y, kl.Kalman().filter(LINEAR, y)
    )


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("density", [kl.Gaussian(), ROBUST, kl.StudentT(4.9)])
def test_converges_to_the_grid_filter(scheme, density):
    y = gappy(SV, kl.ScaledOutliers(0.2, 4))
    exact = kl.GridFilter(density).filter(SV, y)
    assert_converges(kl.ParticleFilter(20_001, density, scheme), SV, y, exact)


def test_a_moving_center_converges_to_the_grid_filter():
    model = kl.LinearModel(
        transition=0.9, observation=1, state_cov=1, obs_cov=1, initial_mean=3, initial_cov=2
    )
    y = gappy(model, kl.ScaledOutliers(0.3, 10))
    exact = kl.GridFilter(ROBUST, points=800).filter(model, y)
    assert_converges(kl.ParticleFilter(10_000, ROBUST), model, y, exact)


@pytest.mark.parametrize("counts", [False, True])
@pytest.mark.parametrize("model", [MSM, CHAIN, kl.MSM(2, gamma1=0.2)])
def test_converges_to_the_finite_state_filter(model, counts):
    y = gappy(model, kl.ScaledOutliers(0.2, 4))
    exact = kl.FiniteStateFilter(ROBUST).filter(model, y)
    assert_converges(kl.ParticleFilter(5000, ROBUST, counts=counts), model, y, exact)


def test_counts_have_the_distribution_of_individual_particles():
    model, y, rng = kl.MSM(2, gamma1=0.1), [0.1, 3, 0.2, 2.5], np.random.default_rng(0)
    samples = []
    for counts in (False, True):
        results = [kl.ParticleFilter(6, counts=counts).filter(model, y, rng) for _ in range(1500)]
        samples.append(np.round([[r.loglik, r.ess[-1], r.mean[-1, 0]] for r in results], 9).T)
    for individual, counted in zip(*samples, strict=True):
        assert stats.ks_2samp(individual, counted).pvalue > 1e-3


def test_the_fused_volatility_step_equals_the_general_one():
    """With one block, the same seed gives both the same draws."""
    y = gappy(SV, kl.ScaledOutliers(0.2, 9))
    general = kl.CustomDensity(lambda y, mean, cov: ROBUST.logpdf(y, mean, cov))
    fused, plain = (kl.ParticleFilter(501, d).filter(SV, y, rng=3) for d in (ROBUST, general))
    assert_allclose(fused.to_frame(), plain.to_frame(), rtol=1e-9, atol=1e-12)


def test_probe_weight_underflow():
    model = kl.NonlinearModel(
        initial=lambda count, rng: np.arange(count),
        transition=lambda x, t, rng: x,
        obs_mean=lambda x, t: x,
    )
    stream = kl.ParticleFilter(3).online(model, rng=0)
    estimate = stream.update(100)
    assert estimate.ess == pytest.approx(1)
    assert estimate.loglik == pytest.approx(-4804.0176, abs=5e-5)
    assert_allclose(stream.probabilities, [0, 0, 1], atol=1e-40)


@pytest.mark.parametrize("model", [SV, LINEAR, MSM])
def test_probe_huge_outlier(model):
    y = np.outer([0, 1e200, 0], np.ones(model.obs_dim))
    for density in (ROBUST, kl.StudentT(4)):
        result = kl.ParticleFilter(500, density).filter(model, y, rng=0)
        assert np.isfinite(result.to_frame()).all(axis=None)
        assert result.ess.min() > 20
    with pytest.raises(kl.InputError, match="row 1"):
        kl.ParticleFilter(500).filter(model, y, rng=0)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("model", [SV, LINEAR])
def test_threads_do_not_change_the_result(model, scheme):
    y = gappy(model)[:5]
    one, two, three = (
        kl.ParticleFilter(77_777, ROBUST, scheme, threads=n).filter(model, y, rng=1).to_frame()
        for n in (1, 2, 3)
    )
    assert one.equals(two)
    assert one.equals(three)


@pytest.mark.parametrize(
    ("model", "counts"), [(SV, False), (LINEAR, False), (MSM, True), (kl.MSM(2), True)]
)
def test_a_pickled_stream_equals_the_whole_series(model, counts):
    y, particle_filter = gappy(model), kl.ParticleFilter(50_000, ROBUST, counts=counts, threads=2)
    whole, stream = particle_filter.filter(model, y, rng=2), particle_filter.online(model, rng=2)
    for t, row in enumerate(y):
        stream = pickle.loads(pickle.dumps(stream))
        assert_allclose(stream.update(row).mean, whole.mean[t], rtol=1e-13)
    assert (stream.time, stream.ess) == (12, whole.ess[-1])
    assert stream.loglik == pytest.approx(particle_filter.loglik(model, y, rng=2))
    assert_allclose(stream.probabilities @ stream.states, stream.mean)


def test_a_failed_update_leaves_the_stream_usable():
    for stream in (kl.ParticleFilter(99).online(SV, 0), kl.FiniteStateFilter().online(CHAIN)):
        stream.update(1)
        before = stream.states, stream.probabilities
        for bad in (1e200, np.inf, [1, 2]):
            with pytest.raises(kl.InputError, match="y "):
                stream.update(bad)
        assert_array_equal(stream.states, before[0])
        assert_array_equal(stream.probabilities, before[1])
        assert np.isfinite(stream.update(1).loglik)


def test_a_model_of_ones_own_with_vectors_and_counts():
    """Poisson counts whose rate is one of two fixed values: the posterior is known."""
    model = kl.NonlinearModel(
        initial=lambda count, rng: np.c_[np.repeat([2.0, 5.0], count // 2), np.zeros(count)],
        transition=lambda x, t, rng: np.c_[x[:, 0], np.full(len(x), t)],
        obs_mean=lambda x, t: x[:, 0],
    )
    poisson = kl.CustomDensity(lambda y, mean, cov: stats.poisson.logpmf(y, mean))
    result = kl.ParticleFilter(10_000, poisson, "systematic").filter(model, [3, 4], rng=0)
    odds = stats.poisson.pmf([[3], [4]], [2, 5]).prod(axis=0)
    assert_allclose(result.mean[-1], [np.average([2, 5], weights=odds), 2], atol=0.05)


def test_memory_does_not_grow_with_the_series():
    particle_filter = kl.ParticleFilter(20_000)
    particle_filter.filter(SV, [0.0, 1.0], rng=0)
    tracemalloc.start()
    particle_filter.filter(SV, np.ones(500), rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 8 * 20_000


def test_a_long_run_shows_progress_and_stops_on_ctrl_c(monkeypatch):
    shown = threading.Event()

    class Terminal(io.StringIO):
        def isatty(self):
            return True

        def write(self, text):
            if "step/s" in text and " 0/" not in text and not shown.is_set():
                shown.set()
                threading.Timer(0.05, _thread.interrupt_main).start()
            return super().write(text)

    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr("kalmanlib._output.progress._DELAY", 0)
    with pytest.raises(KeyboardInterrupt):
        kl.ParticleFilter(10**5, threads=2).filter(SV, np.ones(30_000), rng=0)
    assert shown.is_set()


def own(**changes):
    functions = {"initial": lambda count, rng: np.zeros(count), "transition": lambda x, t, rng: x}
    return kl.ParticleFilter(5).filter(kl.NonlinearModel(**functions | changes), [1.0], rng=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kl.ParticleFilter(0), "particles"),
        (lambda: kl.ParticleFilter(1e12), "particles must be at most"),
        (lambda: kl.ParticleFilter(9, resampling="residual"), "resampling"),
        (lambda: kl.ParticleFilter(9, resampling="systematic", counts=True), "counts"),
        (lambda: kl.ParticleFilter(9, counts=True).filter(SV, [1]), "counts"),
        (lambda: kl.ParticleFilter(9, threads=0), "threads"),
        (lambda: kl.ParticleFilter(9).filter("sv", [1]), "model must be"),
        (lambda: kl.ParticleFilter(9).filter(SV, [1], rng="a"), "rng"),
        (lambda: kl.ParticleFilter(9).filter(LINEAR, np.ones((13, 2))), "only 12 rows"),
        (lambda: own(initial=lambda count, rng: 0.0), "initial must return"),
        (lambda: own(transition=lambda x, t, rng: x[:, None]), "transition at time 1"),
        (lambda: own(transition=lambda x, t, rng: x * np.nan), "must be finite"),
        (lambda: own(obs_mean=lambda x, t: x[:2]), "obs_mean at time 1"),
        (lambda: own(obs_cov=lambda x, t: x - 1), "obs_cov at time 1"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(kl.InputError, match=message):
        call()
