"""A model of every kind, and the single-path calls whose draws must never change."""

import numpy as np

import kalmanlib as kl

LEVEL = kl.LinearModel(
    transition=1, observation=1, state_cov=0.25, obs_cov=1, initial_mean=0, initial_cov=1
)
PLANE = kl.LinearModel(
    transition=[[0.5, 0.3], [0.6, 0.5]],
    observation=[[1, -1], [0, 1]],
    state_cov=[[3, 2], [2, 3]],
    obs_cov=[[2, -0.2], [-0.2, 0.5]],
    initial_mean=0,
    initial_cov=0,
)
STEPS = 12
_GROWTH = np.linspace(0.5, 1.5, STEPS)[:, None, None]
MODELS = {
    "level": LEVEL,
    "plane": PLANE.replace(initial_cov=[[2, 1], [1, 2]], state_offset=[1, 2], obs_offset=3),
    "varying": PLANE.replace(
        transition=_GROWTH * PLANE.transition,
        observation=_GROWTH * PLANE.observation,
        obs_cov=_GROWTH * PLANE.obs_cov,
    ),
    "nonlinear Gaussian": kl.NonlinearGaussianModel(
        transition=lambda x, t: np.sin(x[::-1]) + 0.1 * t,
        observation=lambda x, t: x * x[0],
        state_cov=PLANE.state_cov,
        obs_cov=_GROWTH * PLANE.obs_cov,
        initial_mean=[1, 2],
        initial_cov=[[2, 1], [1, 2]],
        obs_angles=[1],
    ),
    "volatility": kl.StochasticVolatility(),
    "MSM": kl.MSM(3, gamma1=0.2),
    "bivariate MSM": kl.BivariateMSM(3, gamma1=0.2),
    "chain": kl.FiniteStateModel(
        transition=[[0.8, 0.2], [0.3, 0.7]], obs_mean=[0, 3], obs_cov=[1, 9]
    ),
    "varying chain": kl.FiniteStateModel(
        transition=[[0.8, 0.2], [0.3, 0.7]], obs_mean=lambda t: [0, t], obs_cov=2
    ),
    "nonlinear": kl.NonlinearModel(
        initial=lambda N, rng: rng.normal(size=N),
        transition=lambda x, t, rng: np.sin(x) + rng.normal(size=x.shape),
        obs_mean=lambda x, t: x,
        obs_cov=lambda x, t: 1 + np.abs(x),
    ),
}
WITH_STATE_NOISE = ("level", "plane", "varying", "nonlinear Gaussian", "volatility")


def released_draws(name):
    """Two calls on one generator, so that what the first consumes counts too."""
    outliers = [
        kl.ScaledOutliers(0.2, 4),
        kl.AdditiveOutliers(0.3, kl.Normal(1, 100)),
        kl.AdditiveOutliers(0.2, kl.PointMass(5, True), on_top=True),
        kl.SubstitutiveOutliers(0.2, kl.Uniform(-9, 9)),
    ]
    if name in WITH_STATE_NOISE:
        outliers.append(kl.InnovationOutliers(0.2, kl.Cauchy(0, 0.1)))
    rng = np.random.default_rng(5)
    paths = [MODELS[name].simulate(STEPS, rng, each) for each in (None, outliers)]
    return np.hstack([np.column_stack(path) for path in paths])
