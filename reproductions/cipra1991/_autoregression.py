"""The AR(1) experiment of Example 2."""

import numpy as np

import kalmanlib as kl
from kalmanlib._checks import Array

COEFFICIENT, C = 0.5, 1.645
NOISES = {
    "normal": None,
    "cauchy": kl.InnovationOutliers(0.1, kl.Cauchy(0, 3)),
    "uniform": kl.InnovationOutliers(0.05, kl.Uniform(-25, 25)),
}
_PROCESS = kl.LinearModel(
    transition=COEFFICIENT, observation=1, state_cov=1, obs_cov=0, initial_mean=0, initial_cov=0
)


def estimates(rng: np.random.Generator, noise: str, times: list[int], paths: int) -> Array:
    """The classical estimates and those of (3.25) at these times: (paths, 2, times)."""
    found = np.empty((paths, 2, len(times)))
    for path in found:
        y = np.r_[0, _PROCESS.simulate(max(times), rng, NOISES[noise]).states[:, 0]]
        path[0] = kl.recursive_ar(y, c=np.inf).mean[times, 0]
        path[1] = kl.recursive_ar(y, c=C, covariance="updated").mean[times, 0]
    return found
