"""A local level with outliers and jumps, and the exact filter and smoother for it, on a grid."""

import numpy as np
from scipy import stats

import kalmanlib as kl

LEVEL = kl.LinearModel(
    transition=1, observation=1, state_cov=0.25, obs_cov=1, initial_mean=0, initial_cov=0
)
# The rates of outliers and of jumps.
SETTINGS = {"clean": (0, 0), "outliers": (0.1, 0), "jumps": (0, 0.02), "both": (0.1, 0.02)}
_SPACING, _REACH = 0.25, 200


def simulate(length, outlier_rate, jump_rate, seed):
    """The states, the observations, and which rows were outliers and jumps."""
    rng = np.random.default_rng(seed)
    wild, jumped = rng.random(length) < outlier_rate, rng.random(length) < jump_rate
    x = np.cumsum(rng.normal(0, np.where(jumped, 10, 0.5)))
    return x, x + rng.normal(0, np.where(wild, 10, 1)), wild, jumped


def _mixture(z, rate, deviation):
    return (1 - rate) * stats.norm.pdf(z, 0, deviation) + rate * stats.norm.pdf(z, 0, 10)


def bayes(y, outlier_rate, jump_rate):
    """The posterior means given the past and given everything, with the true mixture known."""
    grid = np.arange(min(y.min(), 0) - 30, max(y.max(), 0) + 30, _SPACING)
    step = _mixture(np.arange(-_REACH, _REACH + 1) * _SPACING, jump_rate, 0.5)
    likelihood = _mixture(y[:, None] - grid, outlier_rate, 1)

    def moved(density):
        return np.convolve(density / density.sum(), step)[_REACH:-_REACH]

    filtered, density = np.empty_like(likelihood), _mixture(grid, jump_rate, 0.5)
    for t in range(len(y)):
        filtered[t] = density * likelihood[t]
        density = moved(filtered[t])
    smoothed, future = np.empty_like(filtered), 1.0
    for t in reversed(range(len(y))):
        smoothed[t] = filtered[t] * future
        future = moved(future * likelihood[t])
    return [posterior @ grid / posterior.sum(axis=1) for posterior in (filtered, smoothed)]


KINDS = ("noise", "level", "trend", "season", "trend and season")


def clean_series(kind, seed):
    """A Gaussian series of random length and variances, and roughly its innovations' sd."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    length = int(rng.choice([60, 120, 250]))
    level = 0 if kind == "noise" else rng.choice([0, 0.05, 0.2, 0.5, 2])
    y = np.cumsum(rng.normal(0, level, length)) + rng.normal(size=length)
    if "trend" in kind:
        y += np.cumsum(
            rng.normal(0, 0.3) + np.cumsum(rng.normal(0, rng.choice([0, 0.01, 0.05]), length))
        )
    if "season" in kind:
        y += np.resize(rng.normal(0, rng.choice([1.5, 5]), rng.choice([4, 7, 12])), length)
    return y, (1 + level + level**2) ** 0.5


def stepped_series(seed=0):
    """Levels of unequal length, with lone outliers and bursts. Returns y, shifts and outliers."""
    shifts, outliers = [90, 170, 200, 310, 325, 420], [40, 130, 131, 132, 250, 370, 371, 460]
    y = np.repeat([20.0, 26, 31, 23, 29, 22, 18], np.diff([0, *shifts, 500]))
    y[outliers] += [9, -10, -14, -8, 8, -12, -9, 10]
    return y + np.random.default_rng(seed).normal(size=500), shifts, outliers
