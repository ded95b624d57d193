"""Checks of the draws of section 3.6.2, and of swarms that fill several blocks.

A right library fails a random one for at most three seeds in 10,000.
"""

import numpy as np
from scipy import special, stats

import kalmanlib as kl
from kalmanlib._input.checks import Array
from kalmanlib._nonlinear.blocks import BLOCK
from reproductions._comparisons import FALSE_ALARM, z_limit
from reproductions._run import Run
from reproductions.calvet2013._filters import PRIOR, SIGMA, A, B, moments

_SEVERAL_BLOCKS = 2 * BLOCK + 37


def _band(draws: int) -> float:
    """How far an empirical distribution function strays: the Dvoretzky-Kiefer-Wolfowitz bound."""
    return float(np.sqrt(np.log(2 / FALSE_ALARM) / (2 * draws)))


def resampled_counts(run: Run) -> None:
    rng, size = np.random.default_rng(0), 100_003
    weights = rng.dirichlet(np.arange(1, _SEVERAL_BLOCKS + 1) / BLOCK)
    for scheme, limit in ("multinomial", size * _band(size)), ("systematic", 1), ("stratified", 1):
        drawn = kl.resample(weights, size, scheme=scheme, rng=0)
        counts = np.bincount(drawn, minlength=len(weights))
        name = f"Resampling, {scheme}: cumulative counts follow the weights"
        run.agrees(name, size * weights.cumsum(), counts.cumsum(), within=limit)


def resampling_laws(run: Run) -> None:
    """Two draws from three particles tell the schemes apart."""
    rng, repeats = np.random.default_rng(0), 2000
    # The edges 0.2 and 0.7 of the weights lie 0.4 into the first stratum, and into the second.
    laws: dict[str, Array] = {
        "multinomial": np.triu(np.outer(PRIOR, PRIOR) * (2 - np.eye(3))),
        "stratified": np.outer([0.4, 0.6, 0], [0, 0.4, 0.6]),
        "systematic": np.array([[0, 0.4, 0], [0, 0, 0.6], [0, 0, 0]]),
    }
    for scheme, law in laws.items():
        pairs = np.sort([kl.resample(PRIOR, 2, scheme=scheme, rng=rng) for _ in range(repeats)])
        shares = np.bincount(pairs @ [3, 1], minlength=9) / repeats
        error = z_limit(9) * np.sqrt(law * (1 - law) / repeats).ravel()
        name = f"Resampling, {scheme}: the law of two draws"
        run.agrees(name, law.ravel(), shares, within=error)


def particles_as_counts(run: Run) -> None:
    """With the rows of the transition alike, each step's counts are a fresh draw."""
    steps = 20_000
    model = kl.FiniteStateModel(
        transition=[PRIOR] * 3, obs_mean=[0, 1, 2], obs_cov=[1, 1, 1], states=np.eye(3)
    )
    for particles in (13, 170):  # the library draws small and large counts in different ways
        method = kl.ParticleFilter(particles, counts=True, threads=1)
        shares = method.filter(model, np.zeros(steps), rng=0).mean / stats.norm.pdf([0, 1, 2])
        counts = np.rint(particles * shares / shares.sum(axis=1, keepdims=True))
        levels = np.arange(particles)[:, None]
        run.agrees(
            f"ParticleFilter by counts: each state's number of {particles} particles is binomial",
            stats.binom.cdf(levels, particles, PRIOR),
            [(counts <= level).mean(axis=0) for level in levels],
            within=_band(steps),
        )


def several_blocks(run: Run) -> None:
    """Each block is summarised by itself, and the summaries are then combined."""
    method = kl.ParticleFilter(_SEVERAL_BLOCKS, threads=1)
    stream = method.online(kl.StochasticVolatility(A, B, SIGMA), rng=0)
    expected, found, loglik = [], [], 0.0
    for y in (0.7, -6.3, 2.4):
        estimate, x = stream.update(y), stream.states
        terms = stats.norm.logpdf(y, scale=np.exp(x[:, 0] / 2))
        weights = special.softmax(terms)
        loglik += special.logsumexp(terms) - np.log(len(x))
        expected.append([weights, *moments(weights, x), 1 / (weights @ weights), loglik])
        found.append([stream.probabilities, *estimate])
    name = "ParticleFilter with thousands of particles: weights, moments, (4.16) and likelihood"
    run.equation(name, expected, found)


CHECKS = (resampled_counts, resampling_laws, particles_as_counts, several_blocks)
