"""Resampling only when the effective sample size falls below `ess_threshold`."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import kalmanlib as kl
from tests.formats import cases

LINEAR = cases.LINEAR.replace(obs_cov=[[6, -1], [-1, 4]])
Y = np.array([[0.3, -0.2], [1.1, 0.4], [np.nan, 0.9], [3, -2], [np.nan] * 2, [-2, 1], [0.5, 0.1]])


@pytest.mark.parametrize("resampling", ["multinomial", "systematic", "stratified"])
@pytest.mark.parametrize("threshold", [0, 0.5, 0.9])
def test_it_agrees_with_the_kalman_filter(threshold, resampling):
    """Student's t over 30 runs; each case raises a false alarm with probability 1e-4."""

    def numbers(result):
        ahead = result.forecast(2)
        parts = result.mean, result.cov, result.loglik, ahead.obs_mean, ahead.obs_cov
        return np.concatenate([np.ravel(part) for part in parts])

    method = kl.ParticleFilter(10_000, resampling=resampling, ess_threshold=threshold)
    runs = np.array([numbers(method.filter(LINEAR, Y, rng=seed)) for seed in range(30)])
    pvalues = stats.ttest_1samp(runs, numbers(kl.Kalman().filter(LINEAR, Y))).pvalue
    assert pvalues.min() > 1e-4 / len(pvalues)


@pytest.mark.parametrize("model", [cases.SV, cases.OWN], ids=["compiled", "own"])
def test_each_step_carries_the_weights_over_or_resamples(model):
    count, density = 5000, kl.RobustGaussian(c=2.8)
    stream = kl.ParticleFilter(count, density, ess_threshold=0.7).online(model, rng=0)
    resampled = []
    for y in [0.3, 1.1, np.nan, 6, -2, np.nan, 0.1, 4, 0.5]:
        prior, before = stream.probabilities, stream.loglik
        resampled.append(kl.effective_sample_size(prior) < 0.7 * count)
        if resampled[-1]:
            prior = np.full(count, 1 / count)
        stream.update(y)
        x = stream.states[:, 0]
        mean, cov = (0 * x, np.exp(x)) if model is cases.SV else (2 * x, 4)
        logs = np.log(prior)
        if not np.isnan(y):
            logs += density.logpdf(y, mean, cov, center=prior @ mean)
        assert_allclose(stream.probabilities, special.softmax(logs), 1e-9)
        assert stream.loglik - before == pytest.approx(special.logsumexp(logs), abs=1e-10)
    assert any(resampled) and not all(resampled[1:])


def test_extend_loglik_and_saved_streams_give_the_same_numbers():
    method = kl.ParticleFilter(500, cases.ROBUST, ess_threshold=0.5)
    whole = method.filter(LINEAR, Y, rng=3)
    first = pickle.loads(pickle.dumps(method.filter(LINEAR, Y[:2], rng=3)))
    assert_array_equal(first.extend(Y[2:]).mean, whole.mean)
    assert method.loglik(LINEAR, Y, rng=3) == whole.loglik
    stream = method.online(LINEAR, rng=3)
    for row, mean in zip(Y, whole.mean, strict=True):
        stream = pickle.loads(pickle.dumps(stream))
        assert_array_equal(stream.update(row).mean, mean)
    assert_array_equal(stream.forecast(2).mean, whole.forecast(2).mean)


def test_threads_do_not_change_the_result():
    one, two = (
        kl.ParticleFilter(60_001, ess_threshold=0.5, threads=threads).filter(LINEAR, Y, rng=0)
        for threads in (1, 2)
    )
    assert_array_equal(one.mean, two.mean)


@pytest.mark.parametrize("threshold", [-0.1, 500, np.nan, "half"])
def test_a_threshold_that_is_no_share_is_refused(threshold):
    with pytest.raises(kl.InputError, match="ess_threshold"):
        kl.ParticleFilter(1000, ess_threshold=threshold)


def test_counts_take_no_threshold():
    with pytest.raises(kl.InputError, match="ess_threshold"):
        kl.ParticleFilter(1000, counts=True, ess_threshold=0.5)
