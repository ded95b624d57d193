"""The bias of `fit_em` on clean and on contaminated series.

Usage: python benchmarks/em_bias.py [PATHS]

The series is an AR(1) with the coefficient 0.8 plus noise, both variances are 1, and there are
1,000 observations. Each fit starts from the coefficient 0.5 and variances of 2.
"""

import sys
import warnings

import numpy as np

import kalmanlib as kl

TRUTH = kl.LinearModel(
    transition=0.8, observation=1, state_cov=1, obs_cov=1, initial_mean=0, initial_cov=1
)
START = TRUTH.replace(transition=0.5, state_cov=2, obs_cov=2)
FREE = ("transition", "state_cov", "obs_cov")
SCENARIOS = {
    "none": None,
    "5% from N(0, 100)": kl.AdditiveOutliers(0.05, kl.Normal(0, 100)),
    "10% from N(0, 100)": kl.AdditiveOutliers(0.1, kl.Normal(0, 100)),
    "10% from N(30, 1)": kl.AdditiveOutliers(0.1, kl.Normal(30, 1)),
}
RULES = {"Kalman()": kl.Kalman(), "ACM2()": kl.ACM2()}


def main() -> None:
    paths = int(sys.argv[1]) if sys.argv[1:] else 20
    warnings.simplefilter("ignore", kl.KalmanlibWarning)
    truth = np.ravel([getattr(TRUTH, name) for name in FREE])
    print("outliers | rule | bias of F, Q, R | their standard errors | share that converged")
    for scenario, outliers in SCENARIOS.items():
        series = TRUTH.simulate(1000, rng=0, contamination=outliers, paths=paths).observations
        for name, rule in RULES.items():
            fits = [kl.fit_em(START, y, rule=rule, free=FREE, tolerance=1e-3) for y in series]
            errors = np.array([list(fit.parameters.values()) for fit in fits]) - truth
            bias, error = errors.mean(axis=0), errors.std(axis=0, ddof=1) / np.sqrt(paths)
            cells = [scenario, name, *(f"{value:.3f}" for value in (*bias, *error))]
            print(*cells, np.mean([fit.converged for fit in fits]), sep=" | ", flush=True)


if __name__ == "__main__":
    main()
