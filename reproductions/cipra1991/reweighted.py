"""Section 2: the reweighted filter (2.11), (2.12), and the normal equations (2.8).

The paper prints no numbers for these. The formulas are written out here, and compared with the
library on two correlated sensors with outliers. A second model shows what the standardisation (2.2)
does to one bad reading among correlated ones.
"""

import numpy as np
from scipy import linalg, optimize

import kalmanlib as kl
from kalmanlib._errors import silenced
from kalmanlib._input.checks import Array
from reproductions import _dense as dense
from reproductions._run import Run

C = 1.645  # Huber's constant
MODEL = kl.LinearModel(
    transition=[[0.9, 0.2], [0, 0.7]],
    observation=[[1, 0], [1, 1]],
    state_cov=[[1, 0.3], [0.3, 0.5]],
    obs_cov=[[4, 1], [1, 2]],
    initial_mean=0,
    initial_cov=1,
)
OUTLIERS = kl.AdditiveOutliers(0.1, kl.Normal(0, 100))
STEPS = 100
# Of the second model, which has three sensors.
CORRELATION = 0.8
BAD_READING = 15.0


def reweighted(P: Array, H: Array, R: Array, innovation: Array) -> tuple[Array, Array]:
    """(2.11) and (2.12), in which the state's weights are 1."""
    root = linalg.sqrtm(R)
    z = np.linalg.solve(root, innovation)
    weights = C / np.maximum(np.abs(z), C)  # (2.10)
    return dense.classical(P, H, root @ np.diag(1 / weights) @ root, innovation)


def m_estimate(P: Array, H: Array, R: Array, innovation: Array) -> tuple[Array, Array]:
    """(2.8) for one state, by bracketing its root; and (1.5)."""
    b, s = np.linalg.solve(linalg.sqrtm(R), np.c_[H, innovation]).T
    shift = optimize.brentq(lambda x: b @ np.clip(s - b * x, -C, C) - x / P.item(), -99, 99)
    return np.array([shift]), dense.classical(P, H, R, innovation)[1]


def _correlated_sensors(run: Run) -> None:
    model = kl.LinearModel(
        transition=1,
        observation=np.ones((3, 1)),
        state_cov=0.05,
        obs_cov=CORRELATION + (1 - CORRELATION) * np.eye(3),
        initial_mean=0,
        initial_cov=1,
    )
    y, ends = np.outer(np.arange(60) >= 10, [BAD_READING, 0, 0]), []
    for name, rule, correct in (
        ("kl.Huber solves (2.8)", kl.Huber(C), m_estimate),
        ("kl.Reweighted is (2.11)", kl.Reweighted(kl.HuberPsi(C)), reweighted),
    ):
        means, _ = dense.recursion(model, y, correct)
        found = rule.filter(model, y).mean
        title = f"Three sensors with correlation {CORRELATION:g}: {name}"
        run.agrees(title, means, found, within=1e-9)
        ends.append(means[-1, 0])
    name = f"After 50 readings of ({BAD_READING:g}, 0, 0), both formulas lie below them all"
    run.claim(name, ends, below=-5)
    run.finding(
        "With correlated sensors the method can leave the range of the readings: at correlation "
        f"0.8, readings of (15, 0, 0) lead (2.8) to {ends[0]:.1f} and (2.11) to {ends[1]:.1f}."
    )


def reproduce(run: Run) -> None:
    run.assume("The state's weights in (2.10) are 0/0 at the prediction. We take their limit, 1.")
    y = MODEL.simulate(STEPS, run.rng(), OUTLIERS).observations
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
    with silenced(kl.KalmanlibWarning):
        _correlated_sensors(run)


if __name__ == "__main__":
    from reproductions._script import main

    main("cipra1991/reweighted", __file__)
