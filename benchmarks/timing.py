"""Time competing methods side by side, and the models that the benchmarks share."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import kalmanlib as kl

# A warm figure is that of machine code, however short the job.
os.environ.setdefault("KALMANLIB_COMPILE", "always")
COMMAND = [sys.executable, "-m", "kalmanlib"]


def launch(*arguments: object, **environment: str) -> None:
    """Run a command as a user would."""
    environment = {"KALMANLIB_COMPILE": "auto"} | environment
    subprocess.run(
        list(map(str, arguments)), check=True, capture_output=True, env=os.environ | environment
    )


def best_times(jobs: dict[str, Callable[[], Any]], rounds: int = 7) -> dict[str, float]:
    """The best time of each job after a warm-up. They take turns, so that noise hits all alike."""
    best = dict.fromkeys(jobs, np.inf)
    for turn in range(rounds + 1):
        for name, job in jobs.items():
            start = time.perf_counter()
            job()
            if turn:
                best[name] = min(best[name], time.perf_counter() - start)
    return best


def compare(title: str, jobs: dict[str, Callable[[], Any]], steps: int, rounds: int = 7) -> None:
    """Print each job's time per step, and how many times as fast as the first job it is."""
    times = best_times(jobs, rounds)
    peer = next(iter(times.values()))
    print(title)
    for name, seconds in times.items():
        print(f"  {name:32} {seconds / steps * 1e9:12,.0f} ns {peer / seconds:7.1f}x")


def statsmodels_filter(model: kl.LinearModel, y: np.ndarray) -> Callable[[], Any]:
    """statsmodels' classical filter with its default settings, set up beforehand."""
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    return _set_up(KalmanFilter, model, y).filter


def statsmodels_smoother(model: kl.LinearModel, y: np.ndarray) -> Callable[[], Any]:
    """The same for its smoother, which by default also smooths the disturbances."""
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    return _set_up(KalmanSmoother, model, y).smooth


def _set_up(kind: type, model: kl.LinearModel, y: np.ndarray) -> Any:
    peer = kind(
        model.obs_dim,
        model.state_dim,
        design=model.observation,
        obs_cov=model.obs_cov,
        transition=model.transition,
        selection=np.eye(model.state_dim),
        state_cov=model.state_cov,
    )
    peer.bind(y.copy())
    first_cov = model.transition @ model.initial_cov @ model.transition.T + model.state_cov
    peer.initialize_known(model.transition @ model.initial_mean, first_cov)
    return peer


LEVEL = kl.LinearModel(
    transition=1, observation=1, state_cov=0.25, obs_cov=1, initial_mean=0, initial_cov=1
)
# Spangl (2025), Examples 4.1 and 4.3.
TWO_STATES = kl.LinearModel(
    transition=[[0.5, 0.3], [0.6, 0.5]],
    state_cov=[[3, 2], [2, 3]],
    observation=[[1, -1], [0, 1]],
    obs_cov=[[2, -0.2], [-0.2, 0.5]],
    initial_mean=0,
    initial_cov=0,
)
SIX_STATES = kl.LinearModel(
    transition=np.kron(np.eye(2), [[1, 1, 0.5], [0, 1, 1], [0, 0, 1]]),
    state_cov=0.04 * np.kron(np.eye(2), np.outer([0.5, 1, 1], [0.5, 1, 1])),
    observation=np.kron(np.eye(2), [[1, 0, 0]]),
    obs_cov=9,
    initial_mean=0,
    initial_cov=0,
)
OUTLIERS = kl.AdditiveOutliers(0.1, kl.Normal(0, 100))
