"""An oracle in rational arithmetic: the textbook filter, with a variance of 1e60 for infinity."""

import math
from fractions import Fraction

import numpy as np

import kalmanlib as kl
from tests.models import over_time

HUGE = 10**60
exact = np.vectorize(Fraction, otypes=[object])


def exact_moments(model, y):
    """Filtered and smoothed (means, covariances), and the likelihood without its infinite terms.

    It conditions the joint normal of all states and noises on one scalar at a time. The diffuse
    part is that of time 0, so its likelihood differs from ours by a constant.
    """
    (T, m), n = y.shape, model.state_dim
    names = ("transition", "observation", "state_cov", "obs_cov", "state_offset", "obs_offset")
    F, H, Q, R, c, d = (exact(over_time(model, name, T)) for name in names)
    mean, cov = exact(model.initial_mean), exact(model.initial_cov)
    for i in model.diffuse:
        cov[i, i] += HUGE
    filtered, loglik = [], 0.0

    def appended(mean, cov, matrix, offset, noise):
        cross = matrix @ cov[-n:]
        corner = cross[:, -n:] @ matrix.T + noise
        return np.append(mean, matrix @ mean[-n:] + offset), np.block(
            [[cov, cross.T], [cross, corner]]
        )

    for t in range(T):
        mean, cov = appended(mean, cov, F[t], c[t], Q[t])
        mean, cov = appended(mean, cov, H[t], d[t], R[t])
        for k in range(-m, 0):
            if (variance := cov[k, k]) and not np.isnan(y[t, k]):
                residual, gain = Fraction(y[t, k]) - mean[k], cov[k] / variance
                size = variance / HUGE if variance > HUGE**0.5 else variance
                loglik -= (math.log(2 * math.pi * size) + residual**2 / variance) / 2
                mean, cov = mean + gain * residual, cov - np.outer(gain, cov[k])
        mean, cov = mean[:-m], cov[:-m, :-m]
        filtered.append((mean[-n:], cov[-n:, -n:]))
    blocks = [slice(n * t, n * t + n) for t in range(1, T + 1)]
    return _floats(filtered), _floats([(mean[at], cov[at, at]) for at in blocks]), loglik


def _floats(moments):
    mean, cov = (np.array(stack).astype(float) for stack in zip(*moments, strict=True))
    return mean, np.where(np.abs(cov) > HUGE**0.5, np.copysign(np.inf, cov), cov)


def small_case(seed, T=5, diffuse=False, exact_sensors=False):
    """A model of small dyadic numbers with many zeros, and data that it can produce exactly."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 5), rng.integers(1, 4)
    lead = (T,) if rng.random() < 0.3 else ()

    def draw(*shape, zeros=0.3):
        return rng.integers(-7, 8, shape) / 4 * (rng.random(shape) > zeros)

    F, H = draw(*lead, n, n), draw(*lead, m, n)
    state = draw(n, rng.integers(0, 2 if exact_sensors else n + 1), zeros=0.5)
    noise = draw(m, rng.integers(0, m)) if exact_sensors else np.c_[draw(m, m), np.eye(m)]
    prior = draw(n, n)
    model = kl.LinearModel(
        transition=F,
        observation=H,
        state_cov=state @ state.T,
        obs_cov=noise @ noise.T,
        initial_mean=0,
        initial_cov=prior @ prior.T,
        diffuse=rng.permutation(n)[: rng.integers(1, n + 1)] if diffuse else (),
    )
    x, y = prior @ draw(n), np.empty((T, m))
    for t in range(T):
        x = (F[t] if lead else F) @ x + state @ draw(state.shape[1])
        y[t] = (H[t] if lead else H) @ x + noise @ draw(noise.shape[1])
    y[rng.random(y.shape) < 0.25] = np.nan
    return model, y
