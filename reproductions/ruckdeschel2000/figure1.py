"""Figure 1: 500 draws from a contaminated bivariate normal.

Example 1: nine in ten come from the ideal distribution, the others from a flat cloud at (3, 3).
"""

import numpy as np

import quantlets as xp
from reproductions._comparisons import z_limit
from reproductions._run import Run
from reproductions._style import GREEN, RED

EPS, MANY = 0.1, 200_000
IDEAL = np.array([0, 0]), np.array([[2, 1], [1, 1]])
CONTAMINATING = np.array([3, 3]), np.array([[3, 0], [0, 0.2]])


def reproduce(run: Run) -> None:
    run.assume("XploRe's random numbers are lost, so these are new draws.")
    rng = run.rng()
    X, Ind = xp.epscontnorm(500, EPS, *IDEAL, *CONTAMINATING, 0, rng=rng)
    _, panel = run.figure(
        "Ideal observations are green squares, contaminated ones red triangles.",
        width=4.6,
        height=3.5,
    )
    panel.plot(*X[Ind == 0].T, "s", color=GREEN, mfc="none", mew=0.6, ms=3, label="ideal")
    panel.plot(*X[Ind == 1].T, "^", color=RED, label="contaminated")
    panel.set(xlabel="$x_1$", ylabel="$x_2$")
    panel.legend(loc="lower right")
    run.data({"x1": X[:, 0], "x2": X[:, 1], "contaminated": Ind})

    X, Ind = xp.epscontnorm(MANY, EPS, *IDEAL, *CONTAMINATING, 0, rng=rng)
    error = np.sqrt(EPS * (1 - EPS) / MANY)
    run.agrees(
        f"The contaminated share of {MANY:,} draws", EPS, Ind.mean(), within=z_limit() * error
    )
    for flag, (name, (mean, cov)) in enumerate([("ideal", IDEAL), ("other", CONTAMINATING)]):
        a, b = (X[Ind == flag] - mean).T
        moments = np.array([a, b, a * a, a * b, b * b])
        run.agrees(
            f"The mean and covariance of the {name} draws",
            [0, 0, *cov[np.triu_indices(2)]],
            moments.mean(axis=1),
            within=z_limit(len(moments)) * moments.std(axis=1) / np.sqrt(len(a)),
        )
