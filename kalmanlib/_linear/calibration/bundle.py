"""rLS heights from a simulated bundle of paths: Ruckdeschel (2000), section 3.4.

Earlier clipping makes the prediction error larger than the classical one, and not normal. The
bundle carries that along. The classical error is independent of the data, so the mean squared
error of rLS is tr P[t|t] plus the mean square of its lag behind the classical filter.
"""

import numpy as np
from scipy.optimize import brentq

from kalmanlib._input.checks import Array
from kalmanlib._linear.calibration.reach import FALLBACK_HEIGHT, Reach
from kalmanlib._linear.covariances import Covariances
from kalmanlib._linear.model import LinearModel
from kalmanlib._statespace.matrices import covariance_root


def bundle_heights(
    model: LinearModel,
    covariances: Covariances,
    loss: float,
    steps: int,
    paths: int,
    rng: np.random.Generator,
) -> tuple[Array, Reach]:
    """b for t = 1..steps, such that the whole loss at each time is `loss`."""
    lag = np.zeros((paths, model.state_dim))
    heights, largest = np.empty((2, steps))
    for t in range(steps):
        now = min(t, len(covariances.cov) - 1)
        gain = covariances.gain[now]
        lag = lag @ model._system.window(t, t + 1).transition[0].T
        noise = rng.standard_normal((paths, model.obs_dim))
        innovation = noise @ covariance_root(covariances.innovation_cov[now]).T
        correction = (innovation + lag @ covariances.observation[now].T) @ gain.T
        lag += innovation @ gain.T
        classical_error = np.trace(covariances.cov[now])
        heights[t], most = _height(lag, correction, loss * classical_error)
        largest[t] = most / classical_error if classical_error > 0 else np.inf
        lag -= _clipped(correction, heights[t])
    return heights, Reach(np.isfinite(heights) & (largest <= loss), largest)


def _clipped(vectors: Array, height: float) -> Array:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors * np.divide(height, lengths, out=np.ones_like(lengths), where=lengths > height)


def _height(lag: Array, correction: Array, target: float) -> tuple[float, float]:
    def error(height: float) -> float:
        return float(((lag - _clipped(correction, height)) ** 2).sum(axis=1).mean())

    lengths = np.linalg.norm(correction, axis=1)
    most = error(0.0)
    if lengths.max() == 0 or error(np.inf) >= target:
        return np.inf, most
    if most <= target:
        return FALLBACK_HEIGHT * float(np.sqrt(np.mean(lengths**2))), most
    top = lengths.max()
    return brentq(lambda b: error(b) - target, 0, top, xtol=1e-9 * top), most
