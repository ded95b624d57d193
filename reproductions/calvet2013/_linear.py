"""Section 4.2: Kalman and particle filters, standard and robust, on a linear Gaussian model."""

from typing import Any

import numpy as np

import kalmanlib as kl
from kalmanlib._checks import Array
from reproductions._style import BLUE, GREEN, ORANGE, RED
from reproductions.calvet2013._common import added, particle_filter, seed_from

MODEL = kl.LinearModel(
    transition=0.9 * np.eye(2),
    observation=np.array([[1, -1], [1, 1]]) / np.sqrt(2),
    state_cov=1,
    obs_cov=1,
    initial_mean=0,
    initial_cov=1 / (1 - 0.9**2),
)
FILTERS, COLOURS = ("KF", "RobKF", "PF", "RobPF"), (RED, GREEN, ORANGE, BLUE)
PARTICLES, KAPPA, C = 10**4, 3.0856, 7.2646


def divergences(rng: np.random.Generator, eta: float, steps: int, particles: int) -> Array:
    """(1.3) by filter and time. Without `particles`, only for the two Kalman filters."""
    _, y, outliers = MODEL.simulate(steps, rng, added(eta))
    informed = MODEL.replace(obs_cov=np.multiply.outer(1 + eta**2 * outliers, np.eye(2)))
    exact, seed = kl.Kalman().filter(informed, y), seed_from(rng)
    densities = (kl.Gaussian(), kl.RobustGaussian(C)) if particles else ()
    results: tuple[Any, ...] = (
        *(rule.filter(MODEL, y) for rule in (kl.Kalman(), kl.RLS(b=KAPPA))),
        *(particle_filter(particles, density).filter(MODEL, y, seed) for density in densities),
    )
    return np.array(
        [kl.gaussian_kl_divergence(r.mean, r.cov, exact.mean, exact.cov) for r in results]
    )


def summaries(rng: np.random.Generator, eta: float, steps: int, particles: int) -> Array:
    """Each filter's mean and largest divergence."""
    curves = divergences(rng, eta, steps, particles)
    return np.array([curves.mean(axis=1), curves.max(axis=1)])
