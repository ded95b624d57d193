"""The paper's densities and filters in dense NumPy, with its printed constants.

The items compare their filter calls with these. Nothing here uses the library.
"""

import functools
import itertools
from collections.abc import Callable

import numpy as np
from scipy import stats

from kalmanlib._input.checks import Array

_NODES = 1000


def log_normal(y: Array, mean: Array, cov: Array) -> Array:
    """For K states: means (K, p) and covariances (K, p, p)."""
    square = np.einsum("ki,kij,kj->k", y - mean, np.linalg.inv(cov), y - mean)
    return -(square + np.linalg.slogdet(2 * np.pi * cov)[1]) / 2


def log_robust(y: Array, mean: Array, cov: Array, center: Array, c: float) -> Array:
    """(3.2) for K Gaussians, by the midpoint rule."""
    s = (np.arange(_NODES) + 0.5) / _NODES
    ray = y - mean
    slope = -np.linalg.solve(cov, ray[..., None])[..., 0]  # the score at mean + s ray is s slope
    offset = (mean - center).T
    distance = np.sqrt(sum((offset[i, :, None] + ray[:, i, None] * s) ** 2 for i in range(len(y))))
    size = s * np.linalg.norm(slope, axis=1)[:, None]
    kept = c / np.maximum(size * distance, c)  # (3.1)
    return log_normal(mean, mean, cov) + np.sum(ray * slope, axis=1) * np.mean(s * kept, axis=1)


def centred(y: Array, variance: Array, c: float = np.inf) -> Array:
    """(3.12), with a row for each scalar y and a column for each variance."""
    square = np.reshape(y, (-1, 1)) ** 2 / variance
    height = np.exp(-np.minimum(square, c) / 2) / np.sqrt(2 * np.pi * variance)
    return height * np.maximum(square / c, 1) ** (-c / 2)


def student(y: Array, variance: Array, nu: float) -> Array:
    """(3.13), laid out like `centred`."""
    return stats.t.pdf(np.reshape(y, (-1, 1)), nu, scale=np.sqrt(variance * (nu + 1) / nu))


def bayes(
    transition: Array, start: Array, steps: int, density: Callable[[int, Array], Array]
) -> tuple[Array, Array, float]:
    """(3.15) to (3.17): predictions, filtered probabilities and the log-likelihood.

    `density` takes a row's number and its predicted probabilities.
    """
    predicted, filtered, loglik = [], [start], 0.0
    for t in range(steps):
        predicted.append(filtered[-1] @ transition)
        joint = density(t, predicted[-1]) * predicted[-1]
        filtered.append(joint / joint.sum())
        loglik += np.log(joint.sum())
    return np.array(predicted), np.array(filtered[1:]), loglik


def multifractal(components: int) -> tuple[Array, Array]:
    """The states, first component fastest, and the matrix (4.1)."""
    states = np.array(list(itertools.product([0.5, 1.5], repeat=components)))[:, ::-1]
    gamma = 1 - (1 - 0.0005) ** (2 ** np.arange(components))
    return states, np.where(states[:, None] == states, 1 - gamma / 2, gamma / 2).prod(axis=2)


def multifractal_filter(y: Array, components: int, robust: bool) -> tuple[Array, Array, float]:
    """Section 4.1.1 for one column of y, and 4.1.2 for two."""
    x, transition = multifractal(components)
    start = np.full(len(x), 1 / len(x))
    if y.shape[1] == 1:
        table = centred(y, x.prod(axis=1), 5.1413 if robust else np.inf)
        return bayes(transition, start, len(y), lambda t, _: table[t])
    # The density depends on the state only through the sum of its components.
    _, first, classes = np.unique(x.sum(axis=1), return_index=True, return_inverse=True)
    mean = np.outer((x[first] - 1).sum(axis=1), [0, 1])
    cov = np.multiply.outer(x[first].prod(axis=1), [[1, 0.5], [0.5, 1]])

    def density(t: int, predicted: Array) -> Array:
        center = predicted @ mean[classes]
        logs = (
            log_robust(y[t], mean, cov, center, 7.2646) if robust else log_normal(y[t], mean, cov)
        )
        return np.exp(logs)[classes]

    return bayes(transition, start, len(y), density)


VOLATILITY_DENSITIES: dict[str, Callable[[Array, Array], Array]] = {
    "standard": centred,
    "Student t": functools.partial(student, nu=4.9),
    "robustified Gaussian": functools.partial(centred, c=2.8),
}


def volatility_filter(
    y: Array, name: str, a: float = -0.005, b: float = 0.99, sigma: float = 0.1
) -> tuple[Array, Array, Array, float]:
    """(4.14) on a grid: its variances, the predictions, the densities and the log-likelihood."""
    level, spread = a / (1 - b), sigma / np.sqrt(1 - b**2)
    top = level + 9 * spread + min(30 * sigma, 3)  # outliers pull the standard filter up
    x = np.arange(level - 9 * spread, top, min(sigma, 0.3) / 1.5)
    transition = np.exp(-(((x - a - b * x[:, None]) / sigma) ** 2) / 2)
    transition /= transition.sum(axis=1, keepdims=True)
    transition[transition < 1e-100] = 0  # subnormal products are slow
    start = stats.norm.pdf(x, level, spread)
    table = VOLATILITY_DENSITIES[name](y, np.exp(x))
    predicted, _, loglik = bayes(transition, start / start.sum(), len(y), lambda t, _: table[t])
    return np.exp(x), predicted, table, loglik
