"""Nonlinear models for the tests. Saved streams name these functions, so they must stay."""

import math

import numpy as np

import kalmanlib as kl
from tests.models import over_time

MOTION = np.eye(4) + np.eye(4, k=2)


def move(x, t):
    return np.array([x[0] + x[2], x[1] + x[3], x[2], x[3]])


def move_jacobian(x, t):
    return MOTION


def radar(x, t):
    return np.array([math.hypot(x[0], x[1]), math.atan2(x[1], x[0])])


def radar_jacobian(x, t):
    r = math.hypot(x[0], x[1])
    return np.array([[x[0] / r, x[1] / r, 0.0, 0.0], [-x[1] / r**2, x[0] / r**2, 0.0, 0.0]])


# The manual's example. The target passes behind the radar, where the bearing jumps by a turn.
RADAR = kl.NonlinearGaussianModel(
    transition=move,
    observation=radar,
    state_cov=0.1 * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2)),
    obs_cov=np.diag([10.0, 0.01]) ** 2,
    initial_mean=[-1000, 500, 0, -10],
    initial_cov=np.diag([20.0, 20, 2, 2]) ** 2,
    obs_angles=[1],
)
JACOBIANS = {"transition_jacobian": move_jacobian, "observation_jacobian": radar_jacobian}
ECHOES = kl.AdditiveOutliers(0.1, kl.Uniform([50, -0.2], [400, 0.2]), on_top=True)


def scalar_model(**changes):
    same = {"transition": lambda x, t: x, "observation": lambda x, t: x}
    ones = {"state_cov": 1, "obs_cov": 1, "initial_mean": 1, "initial_cov": 1}
    return kl.NonlinearGaussianModel(**same | ones | changes)


def as_functions(linear, jacobians=False):
    """A linear model that does not say so."""
    names = ("transition", "state_offset", "observation", "obs_offset")
    F, c, H, d = (over_time(linear, name, linear.horizon or 10_000) for name in names)
    return kl.NonlinearGaussianModel(
        transition=lambda x, t: F[t - 1] @ x + c[t - 1],
        observation=lambda x, t: H[t - 1] @ x + d[t - 1],
        transition_jacobian=(lambda x, t: F[t - 1]) if jacobians else None,
        observation_jacobian=(lambda x, t: H[t - 1]) if jacobians else None,
        state_cov=linear.state_cov,
        obs_cov=linear.obs_cov,
        initial_mean=linear.initial_mean,
        initial_cov=linear.initial_cov,
    )
