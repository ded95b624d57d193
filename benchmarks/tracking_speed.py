"""The extended and unscented filters against filterpy's, on range-and-bearing tracking.

Each side calls the same functions, wraps the bearing, and keeps its means and covariances.
"""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np
from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter
from timing import compare

import kalmanlib as kl

STEPS = 5000
MOTION = np.eye(4) + np.eye(4, k=2)


def move(x: np.ndarray, t: int) -> np.ndarray:
    return np.array([x[0] + x[2], x[1] + x[3], x[2], x[3]])


def move_jacobian(x: np.ndarray, t: int) -> np.ndarray:
    return MOTION


def radar(x: np.ndarray, t: int) -> np.ndarray:
    return np.array([math.hypot(x[0], x[1]), math.atan2(x[1], x[0])])


def radar_jacobian(x: np.ndarray, t: int) -> np.ndarray:
    r = math.hypot(x[0], x[1])
    return np.array([[x[0] / r, x[1] / r, 0.0, 0.0], [-x[1] / r**2, x[0] / r**2, 0.0, 0.0]])


FUNCTIONS = {
    "transition": move,
    "observation": radar,
    "transition_jacobian": move_jacobian,
    "observation_jacobian": radar_jacobian,
}
PLAIN = kl.NonlinearGaussianModel(
    **FUNCTIONS,
    state_cov=0.1 * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2)),
    obs_cov=np.diag([10.0, 0.01]) ** 2,
    initial_mean=[-1000, 500, 0, -10],
    initial_cov=np.diag([20.0, 20, 2, 2]) ** 2,
    obs_angles=[1],
)
COMPILED = PLAIN.replace(**{name: numba.njit(f) for name, f in FUNCTIONS.items()})
Y = PLAIN.simulate(STEPS, rng=0).observations


def residual(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    difference = a - b
    difference[1] = (difference[1] + math.pi) % (2 * math.pi) - math.pi
    return difference


def mean_bearing(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    offsets = points - points[0]
    offsets[:, 1] = (offsets[:, 1] + math.pi) % (2 * math.pi) - math.pi
    return points[0] + weights @ offsets


def run_peer(peer: Any, update: Callable[[np.ndarray], None]) -> np.ndarray:
    peer.x, peer.P = PLAIN.initial_mean.copy(), PLAIN.initial_cov.copy()
    peer.Q, peer.R = PLAIN.state_cov, PLAIN.obs_cov
    means, covs = np.empty((STEPS, 4)), np.empty((STEPS, 4, 4))
    for t, row in enumerate(Y):
        peer.predict()
        update(row)
        means[t], covs[t] = peer.x, peer.P
    return means


def peer_extended(model: kl.NonlinearGaussianModel) -> np.ndarray:
    """filterpy's prediction is a matrix product, which spares it two calls a step."""
    peer = ExtendedKalmanFilter(4, 2)
    peer.F, functions = MOTION, (model.observation_jacobian, model.observation)
    return run_peer(peer, lambda row: peer.update(row, *functions, None, 0, 0, residual))


def peer_unscented(model: kl.NonlinearGaussianModel) -> np.ndarray:
    points = MerweScaledSigmaPoints(4, alpha=1, beta=2, kappa=0)
    angles = {"residual_z": residual, "z_mean_fn": mean_bearing}
    peer = UnscentedKalmanFilter(4, 2, 1, model.observation, model.transition, points, **angles)
    return run_peer(peer, partial(peer.update, t=0))


def stream(running: Callable[[], kl.Stream]) -> None:
    update = running().update
    for row in Y:
        update(row)


if __name__ == "__main__":
    for kind, peer in ((kl.Extended, peer_extended), (kl.Unscented, peer_unscented)):
        for functions, model in (("plain", PLAIN), ("Numba", COMPILED)):
            start = time.perf_counter()
            ours = kind().filter(model, Y).mean
            first = time.perf_counter() - start
            gap = np.abs(ours - peer(model)).max()
            numerical = model.replace(transition_jacobian=None, observation_jacobian=None)
            jobs = {
                "filterpy": partial(peer, model),
                "Kalman": partial(kind().filter, model, Y),
                "ACM2": partial(kind(kl.ACM2()).filter, model, Y),
                "ACM2, online": partial(stream, partial(kind(kl.ACM2()).online, model)),
            }
            if kind is kl.Extended:
                jobs["ACM2, without Jacobians"] = partial(kind(kl.ACM2()).filter, numerical, Y)
            title = f"{kind.__name__}, {functions} functions"
            compare(f"{title}: first call {first:.1f} s, means within {gap:.0e}", jobs, STEPS)
    for rule in (kl.RLS(), kl.RIC()):
        job = partial(kl.Extended(rule).filter, PLAIN, Y[:200])
        compare("Extended, with calibration", {type(rule).__name__: job}, 200, rounds=1)
