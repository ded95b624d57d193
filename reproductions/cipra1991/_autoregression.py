"""The AR(1) experiment of Example 2."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

import kalmanlib as kl
from kalmanlib._input.checks import Array
from reproductions._draws import check_chance
from reproductions._run import Run

Sampler = Callable[[np.random.Generator, str, int], Array]
"""Draws a path with the named noise and a number of steps."""


def both_estimates(y: Array, c: float, P: float = 1.0, start: ArrayLike = (0, 0)) -> Array:
    """The classical estimates and those of (3.25), each from its own `start`: (2, times)."""
    first, second = np.asarray(start)
    regression = kl.LinearModel(
        transition=1,
        observation=y[:-1, None, None],
        state_cov=0,
        obs_cov=1,
        initial_mean=first,
        initial_cov=P,
    )  # (3.17) and (3.18)
    classical = np.r_[first, kl.Kalman().filter(regression, y[1:], means_only=True).mean[:, 0]]
    robust = kl.recursive_ar(y, c=c, initial_mean=second, initial_cov=P, covariance="updated")
    return np.array([classical, robust.mean[:, 0]])


def dense_estimates(y: Array, P: float = 1.0, start: ArrayLike = (0, 0)) -> Array:
    """The same from the paper's equations, without the library."""
    rows = [tuple(np.asarray(start))]
    for previous, now in itertools.pairwise(y):
        classical, robust = rows[-1]
        classical += P * previous * (now - previous * classical) / (P * previous**2 + 1)  # (1.4)
        P /= P * previous**2 + 1  # (3.26)
        residual = (now - previous * robust) / (P * previous**2 + 1)
        rows.append(
            (classical, robust + P * previous * min(max(residual, -1.645), 1.645))
        )  # (3.25)
    return np.transpose(rows)


def simulate(rng: np.random.Generator, coefficient: float, outliers: Any, steps: int) -> Array:
    """y[0] = 0 and the `steps` values after it."""
    process = kl.LinearModel(
        transition=coefficient, observation=1, state_cov=1, obs_cov=0, initial_mean=0, initial_cov=0
    )
    return np.r_[0, process.simulate(steps, rng, outliers).states[:, 0]]


def check_innovations(run: Run, path: Sampler) -> None:
    """The simulated innovations against the printed distribution functions."""
    at = np.array([-20, -5, -1, 0, 1, 5, 20])
    for noise, printed in {
        "cauchy": 0.9 * stats.norm.cdf(at) + 0.1 * stats.cauchy.cdf(at, scale=3),
        "uniform": 0.95 * stats.norm.cdf(at) + 0.05 * (at + 25) / 50,
    }.items():
        y = path(run.rng("laws"), noise, 400_000)
        name = f"The {noise} paths' innovations have the printed law: shares below seven points"
        check_chance(run, name, (y[1:] - 0.5 * y[:-1])[:, None] < at, printed)


def check_general_forms(run: Run, path: Sampler) -> None:
    """What Example 2 leaves out: a second lag, a sigma other than 1, and the previous P."""
    y, sigma = 2 * path(run.rng("forms"), "uniform", 200), 2.0
    for covariance, order, equations in (
        ("previous", 2, "(3.20) and (3.21) for an AR(2)"),
        ("updated", 1, "(3.25) and (3.26)"),
    ):
        rows, P = [np.zeros(order)] * order, np.eye(order)
        for t in range(order, len(y)):
            h, before = y[t - order : t][::-1], P
            P = P - np.outer(P @ h, h @ P) / (h @ P @ h + sigma**2)
            used = P if covariance == "updated" else before
            residual = sigma * (y[t] - h @ rows[-1]) / (h @ used @ h + sigma**2)
            rows.append(rows[-1] + used @ h / sigma * np.clip(residual, -1.645, 1.645))
        ours = kl.recursive_ar(y, order, sigma=sigma, covariance=covariance).mean
        run.agrees(f"With sigma = 2, kl.recursive_ar is {equations}", rows, ours, within=1e-8)
