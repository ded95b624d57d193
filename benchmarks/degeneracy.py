"""How often `DegeneracyWarning` is right: particle filters against the exact Kalman filter.

    python benchmarks/degeneracy.py [seeds]

A run's error is its largest distance from the exact mean, in exact standard deviations, as a root
mean square over 20 consecutive times. The second table counts warnings on data with outliers.
"""

import itertools
import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd

import kalmanlib as kl

STEPS, WINDOW = 150, 20
PARTICLES = (100, 1000, 10_000)
ERROR_CLASSES = (0, 0.25, 0.5, 1, 3, np.inf)


def linear(transition: Any, observation: Any, state_cov: Any, initial_cov: Any) -> kl.LinearModel:
    return kl.LinearModel(
        transition=transition,
        observation=observation,
        state_cov=state_cov,
        obs_cov=1,
        initial_mean=0,
        initial_cov=initial_cov,
    )


TREND, FIRST, VAGUE = [[1, 1], [0, 1]], [[1, 0]], np.diag([100, 25])
ROTATION = [[np.cos(0.5), np.sin(0.5)], [-np.sin(0.5), np.cos(0.5)]]
LITTLE_NOISE = {
    "steady drift": linear(TREND, FIRST, np.diag([1e-3, 1e-5]), VAGUE),
    "drift": linear(TREND, FIRST, np.diag([1e-2, 1e-3]), VAGUE),
    "straight line": linear(TREND, FIRST, 0, 1),
    "constant": linear(1, 1, 0, 100),
    "four constants": linear(np.eye(4), np.eye(4), 0, 4),
    "AR(1) and a constant": linear(np.diag([0.8, 1]), [[1, 1]], np.diag([1, 0]), np.diag([3, 25])),
    "cycle": linear(ROTATION, FIRST, 1e-6, 25),
    "slow level": linear(1, 1, 1e-3, 10),
}
AMPLE_NOISE = {
    "level": linear(1, 1, 0.1, 100),
    "velocity": linear(TREND, FIRST, np.array([[1 / 3, 1 / 2], [1 / 2, 1]]) / 10, np.diag([10, 1])),
    "smooth trend": linear(TREND, FIRST, np.diag([0, 0.1]), VAGUE),
    "AR(2)": linear([[1.2, -0.4], [1, 0]], FIRST, np.diag([1, 0]), 3),
    "section 4.2": linear(0.9 * np.eye(2), np.array([[1, -1], [1, 1]]) / np.sqrt(2), 1, 1 / 0.19),
}
ADDED, SCALED = kl.AdditiveOutliers(0.05, kl.Normal(cov=100)), kl.ScaledOutliers(0.05, 4)
CONTAMINATED = {name: (AMPLE_NOISE[name], ADDED) for name in ("level", "AR(2)", "section 4.2")} | {
    "volatility": (kl.StochasticVolatility(), SCALED),
    "multifractal": (kl.MSM(3), SCALED),
}


def run(method: kl.ParticleFilter, model: Any, y: Any, seed: int) -> tuple[Any, bool]:
    """The result, and whether it came with a warning."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = method.filter(model, y, rng=seed)
    return result, any(each.category is kl.DegeneracyWarning for each in caught)


def clean_runs(seeds: int) -> pd.DataFrame:
    rows = []
    for (name, model), seed in itertools.product(
        (LITTLE_NOISE | AMPLE_NOISE).items(), range(seeds)
    ):
        y = model.simulate(STEPS, rng=seeds + seed).observations
        exact = kl.Kalman().filter(model, y)
        for particles in PARTICLES:
            result, warned = run(kl.ParticleFilter(particles), model, y, seed)
            squares = (result.mean - exact.mean) ** 2 / np.diagonal(exact.cov, axis1=1, axis2=2)
            error = np.sqrt(pd.DataFrame(squares).rolling(WINDOW).mean().max(axis=None))
            rows.append({"model": name, "particles": particles, "error": error, "warned": warned})
    return pd.DataFrame(rows)


def contaminated_runs(seeds: int) -> pd.DataFrame:
    rows = []
    for (name, (model, outliers)), seed in itertools.product(CONTAMINATED.items(), range(seeds)):
        y = model.simulate(STEPS, seeds + seed, outliers).observations
        for particles, density in itertools.product(
            PARTICLES, (kl.Gaussian(), kl.RobustGaussian(alpha=0.05))
        ):
            _, warned = run(kl.ParticleFilter(particles, density), model, y, seed)
            rows.append({"model": name, "particles": particles, "warned": warned})
    return pd.DataFrame(rows)


def main() -> None:
    seeds = int(sys.argv[1]) if len(sys.argv) > 1 else 20
    counts = {"runs": "size", "warned": "sum"}
    clean = clean_runs(seeds)
    classes = pd.cut(clean["error"], ERROR_CLASSES)
    print(clean.groupby(classes, observed=False)["warned"].agg(**counts))
    print(contaminated_runs(seeds).groupby("particles")["warned"].agg(**counts))


if __name__ == "__main__":
    main()
