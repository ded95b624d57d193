"""Checks that simulated data follow a paper's laws, from independent draws on the first axis."""

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._input.checks import Array
from reproductions._comparisons import z_limit
from reproductions._run import Run

_ROUNDING = 1e-9  # all that a variable without variance may be off by


def check_mean(run: Run, name: str, draws: Array, expected: ArrayLike) -> None:
    error = draws.std(axis=0) / np.sqrt(len(draws))
    run.agrees(name, expected, draws.mean(axis=0), within=z_limit(error.size) * error + _ROUNDING)


def check_moments(run: Run, name: str, draws: Array, mean: ArrayLike, cov: ArrayLike) -> None:
    """The mean and covariance of (N, p) draws. A scalar `cov` is that multiple of the identity."""
    centred, dim = draws - np.asarray(mean), draws.shape[1]
    i, j = np.triu_indices(dim)
    expected = np.r_[np.zeros(dim), np.dot(cov, np.eye(dim))[i, j]]
    check_mean(run, name, np.c_[centred, centred[:, i] * centred[:, j]], expected)


def check_chance(run: Run, name: str, happened: ArrayLike, chance: ArrayLike) -> None:
    events, expected = np.asarray(happened), np.asarray(chance)
    error = np.sqrt(expected * (1 - expected) / len(events))
    run.agrees(name, expected, events.mean(axis=0), within=z_limit(error.size) * error)
