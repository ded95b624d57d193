"""The vectorised arithmetic, random numbers and resampling against NumPy and exact laws."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import kalmanlib as kl
from kalmanlib._nonlinear.filters.finite_state_kernels import binomial
from kalmanlib._nonlinear.filters.resampling import SCHEMES, draw_by_strata
from kalmanlib._runtime import vector_math


def test_exp_and_log_are_accurate():
    x = np.r_[np.linspace(-707, 708, 4001), np.linspace(-1, 1, 2000)]
    assert_allclose([vector_math.exp(v) for v in x], np.exp(x), rtol=5e-16)
    assert_allclose([vector_math.log(v) for v in np.exp(x)], np.log(np.exp(x)), rtol=5e-16)
    assert vector_math.exp(-np.inf) == 0
    assert np.isnan(vector_math.exp(np.nan))
    assert vector_math.largest(np.array([-np.inf, -3.0, -2.0, -7.0])) == -2


def test_normal_numbers_are_normal_and_independent():
    z = np.empty(1_000_001)
    vector_math.fill_normal(2024, 0, z[: len(z) // 2], z[len(z) // 2 :])
    assert stats.kstest(z, "norm").pvalue > 1e-3
    assert stats.binomtest(int((np.abs(z) > 4).sum()), len(z), 2 * stats.norm.sf(4)).pvalue > 1e-3
    for lag in (1, len(z) // 2):
        cells = np.histogram2d(*stats.norm.cdf([z[:500_000], z[lag:][:500_000]]), bins=10)[0]
        assert stats.chisquare(cells.ravel()).pvalue > 1e-3


@pytest.mark.parametrize(
    ("trials", "chance"), [(3, 0.5), (10**5, 3e-6), (90, 0.1), (21, 0.5), (200, 0.9), (10**8, 0.3)]
)
def test_binomial_draws_follow_the_binomial_law(trials, chance):
    draws = [binomial(trials, chance, 99, i << 20) for i in range(60_000)]
    law = stats.binom(trials, chance)
    cuts = np.unique(law.ppf(np.r_[0.001, np.linspace(0.02, 0.98, 30), 0.999]))
    cuts = cuts[cuts < trials]
    seen = np.bincount(np.searchsorted(cuts, draws), minlength=len(cuts) + 1)
    assert stats.chisquare(seen, np.diff(np.r_[0, law.cdf(cuts), 1]) * len(draws)).pvalue > 1e-3


def test_probe_resampling_edge():
    out = np.empty(10, np.uint32)
    draw_by_strata(0, 1, np.full(10, 0.1), np.ones(1), 1 - 2.0**-53, 0, out)
    assert out.max() == 9
    assert (np.abs(out.astype(int) - np.arange(10)) <= 1).all()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_probe_resampling_bias(scheme):
    rng, weights = np.random.default_rng(0), np.array([0.4, 0.3, 0.2, 0.1])
    draws = [kl.resample(weights, scheme=scheme, rng=rng) for _ in range(4000)]
    counts = np.array([np.bincount(draw, minlength=4) for draw in draws])
    assert_allclose(counts.mean(axis=0), [1.6, 1.2, 0.8, 0.4], atol=4 / np.sqrt(4000))
    variances = {
        "multinomial": 4 * weights * (1 - weights),
        "systematic": [0.24, 0.16, 0.16, 0.24],
        "stratified": [0.24, 0.4, 0.4, 0.24],
    }
    assert_allclose(counts.var(axis=0), variances[scheme], rtol=0.12)


def test_multinomial_counts_across_blocks():
    weights = np.random.default_rng(0).uniform(0.1, 1, 7000) * np.repeat([1, 5, 0.3, 2], 1750)
    counts = np.bincount(kl.resample(weights, 10**6, rng=1), minlength=7000)
    assert 1e-3 < stats.chisquare(counts, weights / weights.sum() * 10**6).pvalue < 1 - 1e-3


@settings(derandomize=True, deadline=None, max_examples=120)
@given(st.sampled_from(SCHEMES), st.integers(1, 9000), st.integers(1, 9000), st.integers(0, 2**32))
def test_resampling_never_picks_a_weightless_particle(scheme, count, size, seed):
    rng = np.random.default_rng(seed)
    weights = rng.random(count) ** rng.choice([1, 300]) * (rng.random(count) < rng.random() ** 4)
    weights[rng.integers(count) :][:5000] = 0
    weights[rng.integers(count)] = 0.5
    counts = np.bincount(kl.resample(weights, size, scheme=scheme, rng=rng), minlength=count)
    assert len(counts) == count
    assert not counts[weights == 0].any()
    limit = {"systematic": 1, "stratified": 2, "multinomial": 4 * np.sqrt(size)}[scheme]
    assert np.abs(counts - size * weights / weights.sum()).max() < limit + 1e-9


@pytest.mark.parametrize("weights", [[], [0, 0], [1, -1], [1, np.nan], [[1, 1]]])
def test_bad_weights(weights):
    with pytest.raises(kl.InputError, match="weights"):
        kl.resample(weights)
