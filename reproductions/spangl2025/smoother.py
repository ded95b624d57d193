"""Appendix A: the smoother (A.4).

Its covariance has a minus sign before J where a plus belongs. Both are compared with the
conditional covariance in the joint normal distribution of a short random walk.
"""

import numpy as np

import kalmanlib as kl
from reproductions._run import Run

STATE_VAR = 1
OBS_VAR = 1


def reproduce(run: Run) -> None:
    run.assume(
        f"We take two steps of a random walk from 0, with state variance {STATE_VAR:g} and "
        f"observation variance {OBS_VAR:g}."
    )
    walk = kl.LinearModel(
        transition=1,
        observation=1,
        state_cov=STATE_VAR,
        obs_cov=OBS_VAR,
        initial_mean=0,
        initial_cov=0,
    )
    prior = STATE_VAR * np.array([[1, 1], [1, 2]])
    exact = np.linalg.inv(np.linalg.inv(prior) + np.eye(2) / OBS_VAR)[0, 0]
    result = kl.Kalman().smooth(walk, [0, 0])
    ours = result.cov[0, 0, 0]
    run.agrees("The library's smoothed variance is the conditional one", exact, ours, within=1e-12)
    P, predicted = result.filtered.cov.ravel(), result.filtered.predicted_cov.ravel()
    change = (P[0] / predicted[1]) ** 2 * (P[1] - predicted[1])
    run.agrees("So is (A.4) with a plus sign", exact, P[0] + change, within=1e-12)
    why = "It may be an error of our scan."
    run.discrepancy("(A.4) as printed", P[0] - change, exact, beyond=1e-6, why=why, basis="formula")
    run.finding(
        f"The smoother (A.4) has a wrong sign: it raises a variance of {P[0]:.1f} to "
        f"{P[0] - change:.1f}, where the truth is {exact:.1f}. It may be an error of our scan."
    )


if __name__ == "__main__":
    from reproductions._script import main

    main("spangl2025/smoother", __file__)
