"""Checks of the simulators and of the outliers of section 1.1.

A right library fails a random one for at most one seed in 10,000.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

import kalmanlib as kl
import quantlets as xp
from kalmanlib._input.checks import Array
from reproductions import _generic as generic
from reproductions._draws import check_chance, check_moments
from reproductions._generic import SCALES, VARYING, Case
from reproductions._run import Run

_DRAWS = 5000


def path(case: Case, state_noise: Array, obs_noise: Array) -> tuple[Array, Array]:
    """The states and the observations, from x0 and given errors."""
    x, states, observations = case.x0, [], []
    for t, (w, v) in enumerate(zip(state_noise, obs_noise, strict=True)):
        F, H, _, _, c, d = case.at(t)
        x = F @ x + c + w
        states.append(x)
        observations.append(H @ x + d + v)
    return np.array(states), np.array(observations)


def given_errors(run: Run) -> None:
    rng, case = np.random.default_rng(0), generic.case(3, 2, 7, c=[0, 0, 0], d=[0, 0])
    w, v = rng.normal(size=(7, 3)), rng.normal(size=(7, 2))
    X, Y = path(case, w, v)
    for size in (1, *SCALES):
        given = 7, size * case.x0, case.H, case.F, size * v, size * w
        run.equation(
            f"kemitor2 and kemitor run the model from F x0, in units of {size:g}",
            [X, Y, Y],
            [part / size for part in (*xp.kemitor2(*given), xp.kemitor(*given))],
        )


def kinds_of_outliers(run: Run) -> None:
    """Without noise, a path shows just where each kind of outlier enters."""
    case = replace(VARYING, P0=0 * VARYING.P0, Q=0 * VARYING.Q, R=0 * VARYING.R)
    w, v = np.zeros((10, 3)), np.zeros((10, 2))
    w[2], v[4] = [1.3, -0.4, 2.2], [-3.1, 0.6]
    X, Y = path(case, w, v)
    Y[6], Y[8] = [5.5, -0.2], 2.7 * Y[8]
    outliers = [
        kl.InnovationOutliers(1, kl.PointMass(w[2]), times=[3]),
        kl.AdditiveOutliers(1, kl.PointMass(v[4]), times=[5]),
        kl.SubstitutiveOutliers(1, kl.PointMass(Y[6]), times=[7]),
        kl.ScaledOutliers(1, 2.7, times=[9]),
    ]
    run.equation(
        "simulate runs the model, with each kind of outlier in its place",
        [X, Y, np.isin(np.arange(10), [2, 4, 6, 8])],
        case.model().simulate(10, rng=0, contamination=outliers),
    )


def simulated_noise(run: Run) -> None:
    X, Y, _ = VARYING.model().simulate(2, rng=0, paths=_DRAWS)
    F, _, Q, _, c, _ = VARYING.at(0)
    name = "simulate draws x[1] from the prior's prediction"
    check_moments(run, name, X[:, 0], F @ VARYING.x0 + c, F @ VARYING.P0 @ F.T + Q)
    F, H, Q, R, c, d = VARYING.at(1)
    noise = np.c_[X[:, 1] - X[:, 0] @ F.T, Y[:, 1] - X[:, 1] @ H.T]
    name = "Its errors at t = 2 are independent, with Q and R"
    check_moments(run, name, noise, np.r_[c, d], linalg.block_diag(Q, R))
    usual = VARYING.model().simulate(10, rng=0).observations
    found = [
        VARYING.scaled(size).model().simulate(10, rng=0).observations / size for size in SCALES
    ]
    run.equation(
        "A seed gives the same path in units from 1e-8 to 1e8", [usual] * len(found), found
    )


def contaminated_normal(run: Run) -> None:
    rng = np.random.default_rng(0)
    (ideal, other), (ideal_cov, other_cov) = rng.normal(size=(2, 2)), generic.covariance(rng, 2, 2)
    laws = {0: (other, other_cov), -1: (other, 0), 1: (0 * other, np.outer(other, other))}
    for kind, law in laws.items():
        X, Ind = xp.epscontnorm(_DRAWS, 0.23, ideal, ideal_cov, other, other_cov, kind, rng=rng)
        name = f"epscontnorm is (1) with DirNorm {kind}"
        check_chance(run, f"{name}: the share", Ind, 0.23)
        check_moments(run, f"{name}: the ideal draws", X[Ind == 0], ideal, ideal_cov)
        check_moments(run, f"{name}: the others", X[Ind == 1], *law)


GROUPS = (given_errors, kinds_of_outliers, simulated_noise, contaminated_normal)
