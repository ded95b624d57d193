"""Models that several test modules share, and the brute-force oracle."""

import numpy as np
from scipy import linalg, stats

import kalmanlib as kl

ONES = {
    "transition": 1,
    "observation": 1,
    "state_cov": 1,
    "obs_cov": 1,
    "initial_mean": 0,
    "initial_cov": 0,
}


def unit_model(**changes):
    return kl.LinearModel(**ONES | changes)


# Ruckdeschel (2000), sections 3.3.1 to 3.3.3, with the loss that each is calibrated to.
RUCKDESCHEL = {
    1: (unit_model(state_cov=9, obs_cov=9, initial_mean=10), 0.05),
    2: (
        unit_model(
            transition=[[1, 1], [0, 0]],
            observation=[[0.3, 1], [-0.3, 1]],
            state_cov=np.diag([0, 9]),
            obs_cov=9,
            initial_mean=[20, 0],
        ),
        0.1,
    ),
    3: (
        unit_model(
            transition=[[0.5, -0.3], [1, 0]],
            observation=[[1, 0]],
            state_cov=np.diag([1, 0]),
            obs_cov=4,
        ),
        0.05,
    ),
}
# Spangl (2025), Examples 4.1 and 4.3.
SPANGL_1 = unit_model(
    transition=[[0.5, 0.3], [0.6, 0.5]],
    state_cov=[[3, 2], [2, 3]],
    observation=[[1, -1], [0, 1]],
    obs_cov=[[2, -0.2], [-0.2, 0.5]],
)
SPANGL_3 = unit_model(
    transition=np.kron(np.eye(2), [[1, 1, 0.5], [0, 1, 1], [0, 0, 1]]),
    state_cov=0.04 * np.kron(np.eye(2), np.outer([0.5, 1, 1], [0.5, 1, 1])),
    observation=np.kron(np.eye(2), [[1, 0, 0]]),
    obs_cov=9,
)


def random_cov(rng, dim, rank=None, lead=()):
    root = rng.normal(size=(*lead, dim, dim + 2 if rank is None else rank))
    return root @ np.swapaxes(root, -1, -2) / dim


def random_case(seed, n=3, m=2, T=12, varying=False, gaps=0.0, singular=False, outliers=0.0):
    rng = np.random.default_rng(seed)
    lead = (T,) if varying else ()
    transition = rng.normal(size=(*lead, n, n))
    model = kl.LinearModel(
        transition=0.95 * transition / np.linalg.norm(transition, 2, axis=(-2, -1), keepdims=True),
        observation=rng.normal(size=(*lead, m, n)),
        state_cov=random_cov(rng, n, 1 if singular else None, lead),
        obs_cov=random_cov(rng, m, None, lead),
        initial_mean=rng.normal(size=n),
        initial_cov=random_cov(rng, n, 0 if singular else None),
        state_offset=rng.normal(size=(*lead, n)),
        obs_offset=rng.normal(size=(*lead, m)),
    )
    y = model.simulate(T, rng, kl.AdditiveOutliers(outliers, kl.Normal(0, 100))).observations
    y[rng.random(y.shape) < gaps] = np.nan
    return model, y


def over_time(model, name, T):
    value = getattr(model, name)
    axes = 1 if name.endswith("offset") else 2
    return np.broadcast_to(value, (T, *value.shape[-axes:]))


def joint_gaussian(model, y, upto=None):
    """Means, covariances and likelihood by conditioning the joint normal of the whole path."""
    T, n = len(y), model.state_dim
    F, H, Q, R, c, d = (
        over_time(model, name, T)
        for name in (
            "transition",
            "observation",
            "state_cov",
            "obs_cov",
            "state_offset",
            "obs_offset",
        )
    )
    rows = [np.eye(n, n * (T + 1))]
    for t in range(T):
        rows.append(F[t] @ rows[-1] + np.eye(n, n * (T + 1), n * (t + 1)))
    paths = np.vstack(rows[1:])
    mean = paths @ np.concatenate([model.initial_mean, *c])
    cov = paths @ linalg.block_diag(model.initial_cov, *Q) @ paths.T
    seen = (~np.isnan(y) & (np.arange(T) < (T if upto is None else upto))[:, None]).ravel()
    loglik = 0.0
    if seen.any():
        design = linalg.block_diag(*H)[seen]
        residual = (y - d).ravel()[seen] - design @ mean
        spread = design @ cov @ design.T + linalg.block_diag(*R)[np.ix_(seen, seen)]
        gain = np.linalg.solve(spread, design @ cov).T
        mean, cov = mean + gain @ residual, cov - gain @ design @ cov
        loglik = stats.multivariate_normal(cov=spread).logpdf(residual)
    blocks = [cov[t * n : (t + 1) * n, t * n : (t + 1) * n] for t in range(T)]
    return mean.reshape(T, n), np.array(blocks), loglik
