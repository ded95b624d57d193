"""Figure 1: draws from a contaminated bivariate normal.

Example 1: of 500 draws, nine in ten come from the ideal distribution, and the others from a flat
cloud at (3, 3).
"""

import quantlets as xp
from reproductions._draws import check_chance, check_moments
from reproductions._run import Run
from reproductions._style import GREEN, RED

DRAWS = 500
EPS = 0.1  # the contaminated share
IDEAL = ([0, 0], [[2.0, 1.0], [1.0, 1.0]])  # mean and covariance
CONTAMINATING = ([3, 3], [[3.0, 0.0], [0.0, 0.2]])

_MANY = 200_000


def reproduce(run: Run) -> None:
    run.assume("XploRe's random numbers are lost, so these are new draws.")
    rng = run.rng()
    X, Ind = xp.epscontnorm(DRAWS, EPS, *IDEAL, *CONTAMINATING, 0, rng=rng)
    _, panel = run.figure(
        f"{DRAWS:,} draws, each contaminated with probability {EPS:g}. Ideal observations are "
        "green squares, contaminated ones red triangles.",
        width=4.6,
        height=3.5,
    )
    panel.plot(*X[Ind == 0].T, "s", color=GREEN, mfc="none", mew=0.6, ms=3, label="ideal")
    panel.plot(*X[Ind == 1].T, "^", color=RED, label="contaminated")
    panel.set(xlabel="$x_1$", ylabel="$x_2$")
    panel.legend(loc="lower right")
    run.data({"x1": X[:, 0], "x2": X[:, 1], "contaminated": Ind})
    if run.is_modified:
        return

    X, Ind = xp.epscontnorm(_MANY, EPS, *IDEAL, *CONTAMINATING, 0, rng=rng)
    check_chance(run, f"The contaminated share of {_MANY:,} draws", Ind, EPS)
    for flag, (name, law) in enumerate([("ideal", IDEAL), ("other", CONTAMINATING)]):
        check_moments(run, f"The mean and covariance of the {name} draws", X[Ind == flag], *law)


if __name__ == "__main__":
    from reproductions._script import main

    main("ruckdeschel2000/figure1", __file__)
