"""Section 2: the reweighted filter (2.11), (2.12), and the normal equations (2.8).

The paper prints no numbers for these. The formulas are written out here, and compared with the
library on two correlated sensors with outliers.
"""

import numpy as np
from scipy import linalg

import kalmanlib as kl
from kalmanlib._checks import Array
from reproductions import _dense as dense
from reproductions._run import Run

C = 1.645
MODEL = kl.LinearModel(
    transition=[[0.9, 0.2], [0, 0.7]],
    observation=[[1, 0], [1, 1]],
    state_cov=[[1, 0.3], [0.3, 0.5]],
    obs_cov=[[4, 1], [1, 2]],
    initial_mean=0,
    initial_cov=1,
)


def reweighted(P: Array, H: Array, R: Array, innovation: Array) -> tuple[Array, Array]:
    """(2.11) and (2.12), in which the state's weights are 1."""
    root = linalg.sqrtm(R)
    z = np.linalg.solve(root, innovation)
    weights = np.clip(z, -C, C) / z  # (2.10)
    return dense.classical(P, H, root @ np.diag(1 / weights) @ root, innovation)


def reproduce(run: Run) -> None:
    run.assume("The state's weights in (2.10) are 0/0 at the prediction. We take their limit, 1.")
    y = MODEL.simulate(100, run.rng(), kl.AdditiveOutliers(0.1, kl.Normal(0, 100))).observations
    means, covs = dense.recursion(MODEL, y, reweighted)
    result = kl.Reweighted(kl.HuberPsi(C)).filter(MODEL, y)
    run.agrees("kl.Reweighted's means are (2.11)", means, result.mean, within=1e-9, formula=True)
    run.agrees("Its covariances are (2.12)", covs, result.cov, within=1e-9, formula=True)

    result, whitener = kl.Huber(C).filter(MODEL, y), np.linalg.inv(linalg.sqrtm(MODEL.obs_cov))
    _, covs = dense.recursion(MODEL, y, dense.classical)
    F, H = MODEL.transition, MODEL.observation
    predicted = F @ np.r_[[MODEL.initial_cov], covs[:-1]] @ F.T + MODEL.state_cov
    shifts = result.mean - np.r_[[MODEL.initial_mean], result.mean[:-1]] @ F.T
    run.agrees(
        "kl.Huber's means solve (2.8), with the covariances (1.5)",
        np.clip((y - result.mean @ H.T) @ whitener, -C, C) @ whitener @ H,
        np.linalg.solve(predicted, shifts[..., None])[..., 0],
        within=1e-7,
        formula=True,
    )
