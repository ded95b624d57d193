"""Every rule and the smoother against statsmodels' classical ones, on random dense models.

Each call returns means and covariances, and includes any calibration. RIC remembers that of a
model that it has just seen, so it is timed both ways.
"""

import itertools
import warnings
from functools import partial

import numpy as np
from timing import compare, statsmodels_filter, statsmodels_smoother

import kalmanlib as kl

# States, observed variables, steps, and a factor on the sensors' variances.
SIZES = ((2, 2, 100_000, 1), (6, 2, 100_000, 1), (50, 20, 5_000, 1), (50, 20, 5_000, 1e-6))
RULES = {
    "Kalman": kl.Kalman(),
    "ACM": kl.ACM(6, 6, 9),
    "ACM2": kl.ACM2(6, 6, 9),
    "Huber": kl.Huber(),
    "Reweighted": kl.Reweighted(),
    "Mixture": kl.Mixture(),
    "WoLF": kl.WoLF(10),
    "VariationalT": kl.VariationalT(),
    "RLS": kl.RLS(),
    "RLSIO": kl.RLSIO(),
}
CALLS = itertools.count(1)


def random_case(
    n: int, m: int, steps: int, seed: int, obs_scale: float = 1
) -> tuple[kl.LinearModel, np.ndarray]:
    """A stable model with correlated noises, and a series in which 2% of the cells are outliers."""
    rng = np.random.default_rng(seed)

    def covariance(size: int) -> np.ndarray:
        root = rng.normal(size=(size, size))
        return root @ root.T / size + 0.1 * np.eye(size)

    transition = rng.normal(size=(n, n))
    model = kl.LinearModel(
        transition=0.9 * transition / np.abs(np.linalg.eigvals(transition)).max(),
        observation=rng.normal(size=(m, n)),
        state_cov=covariance(n),
        obs_cov=obs_scale * covariance(m),
        initial_mean=0,
        initial_cov=1,
    )
    y = model.simulate(steps, rng).observations
    return model, y + (rng.random(y.shape) < 0.02) * rng.normal(0, 10 * y.std(axis=0), y.shape)


def ric(model: kl.LinearModel, y: np.ndarray, anew: bool) -> None:
    # With 50 states, no clipping loses as much as the default allows.
    efficiency = 0.95 if model.state_dim < 50 else 0.99
    kl.RIC(efficiency + anew * 1e-12 * next(CALLS)).filter(model, y)


if __name__ == "__main__":
    warnings.simplefilter("ignore", kl.KalmanlibWarning)
    for n, m, steps, obs_scale in SIZES:
        for seed in range(3):
            model, y = random_case(n, m, steps, seed, obs_scale)
            title = f"{n} states, {m} observed, obs_cov x {obs_scale}, {steps:,} steps, seed {seed}"
            jobs = {"statsmodels": statsmodels_filter(model, y)}
            jobs |= {name: partial(rule.filter, model, y) for name, rule in RULES.items()}
            if n == 50:
                del jobs["VariationalT"]  # its iterations would take longer than all the rest
            jobs["RIC"] = partial(ric, model, y, False)
            jobs["RIC, calibrating anew"] = partial(ric, model, y, True)
            compare(title, jobs, steps, rounds=5)
            jobs = {"statsmodels": statsmodels_smoother(model, y)}
            jobs["Kalman"] = partial(kl.Kalman().smooth, model, y)
            compare("the same, smoothed", jobs, steps, rounds=2)
