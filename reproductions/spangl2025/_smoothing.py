"""Checks of the smoother (A.4)."""

import functools
from dataclasses import replace
from typing import Any
from unittest import mock

import numpy as np
from scipy import linalg

import kalmanlib as kl
from kalmanlib._input.checks import Array
from kalmanlib._linear.smoothing import information
from kalmanlib._linear.smoothing.rts import backward_pass
from reproductions import _generic as generic
from reproductions._generic import CASES, SCALES, SMALL, VARYING, Case, Step
from reproductions._run import Run
from reproductions.spangl2025._filters import EXACT, LARGE

STILL = generic.case(3, 2, 6, Q=np.zeros((3, 3)), P0=np.diag([0, 1.3, 0.6]))
# An ARMA(1, 1) process: its prediction covariance soon becomes singular but for rounding.
_ARMA: Any = {"F": [[0.6, 1.1], [0, 0]], "H": [[1.2, 0]], "Q": [[1.69, 0.39], [0.39, 0.09]]}
ARMA = generic.case(2, 1, 20, R=[[0]], **_ARMA)
_MOVING_AVERAGE = np.array([1, 0.5, -0.3])
ARMA22 = generic.case(
    3,
    1,
    30,
    F=[[0.6, 1, 0], [-0.25, 0, 1], [0, 0, 0]],
    H=[[1, 0, 0]],
    Q=np.outer(_MOVING_AVERAGE, _MOVING_AVERAGE),
    R=[[0]],
)


class OwnRule(kl.Rule):
    """Its covariance has no Bryson-Frazier form."""

    def correct(self, step: kl.CorrectionStep) -> kl.Correction:
        return kl.Correction(step.classical_mean, 0.9 * step.classical_cov)


@functools.cache
def joint_conditional(case: Case, start_variance: float = 0) -> tuple[Array, Array]:
    """All the states given all of y, from their joint normal distribution.

    `start_variance` is added to those of P0 in a way that loses no digits, and may be infinite.
    """
    n, rows = len(case.x0), len(case.y)
    _, Hs, Qs, Rs, _, ds = zip(*map(case.at, range(rows)), strict=True)
    x, effect, means, effects = case.x0, np.eye(n, n * (rows + 1)), [], []
    for t in range(rows):
        F, *_, c, _ = case.at(t)
        x, effect = F @ x + c, F @ effect + np.eye(n, n * (rows + 1), k=n * (t + 1))
        means.append(x)
        effects.append(effect)
    mean, seen = np.concatenate(means), ~np.isnan(case.y.ravel())
    cov = np.vstack(effects) @ linalg.block_diag(case.P0, *Qs) @ np.vstack(effects).T
    H, R = linalg.block_diag(*Hs)[seen], linalg.block_diag(*Rs)[seen][:, seen]
    joint = Step(0, mean, cov, H, R, (case.y - np.array(ds)).ravel()[seen] - H @ mean)
    mean, cov = mean + joint.K @ joint.e, joint.C
    if start_variance:  # the start is estimated by generalised least squares
        start = np.vstack(effects)[:, :n]
        left, weighted = start - joint.K @ H @ start, np.linalg.solve(joint.S, H @ start).T
        spread = left @ np.linalg.inv(weighted @ H @ start + np.eye(n) / start_variance)
        mean, cov = mean + spread @ weighted @ joint.e, cov + spread @ left.T
    return mean, cov.reshape(rows, n, rows, n)


def conditional(case: Case, start_variance: float = 0) -> tuple[Array, Array]:
    """Each state's mean and covariance, given all of y."""
    mean, cov = joint_conditional(case, start_variance)
    return mean, np.einsum("titj->tij", cov)


def backward(case: Case, result: kl.FilterResult) -> list[Array]:
    """(A.4), with a plus before J, from time 0 on. Also P F', which is J times the prediction's."""
    means, covs, crosses = [case.x0, *result.mean], [case.P0, *result.cov], []
    for t in range(len(case.y) - 1, -1, -1):
        x, P = result.predicted_mean[t], result.predicted_cov[t]
        crosses.append(covs[t] @ case.at(t)[0].T)
        J = crosses[-1] @ np.linalg.pinv(P, rcond=1e-14)
        means[t] = means[t] + J @ (means[t + 1] - x)
        covs[t] = covs[t] + J @ (covs[t + 1] - P) @ J.T
    return [np.array(part) for part in (means, covs, crosses[::-1])]


def smoother(run: Run) -> None:
    for name, cases in (("", CASES), (" in other models", (LARGE, EXACT, STILL))):
        results = [kl.Kalman().smooth(case.model(), case.y) for case in cases]
        run.equation(
            f"The smoother gives the conditional moments{name}",
            [conditional(case) for case in cases],
            [[result.mean, result.cov] for result in results],
        )
    result = kl.Kalman().smooth(VARYING.model(initial_cov="diffuse"), VARYING.y)
    name = "The smoother gives the conditional moments after a diffuse start"
    whole = backward_pass(result.filtered)
    found = [result.mean, result.cov, whole.mean[1:], whole.cov[1:]]
    run.equation(name, [conditional(VARYING, np.inf)] * 2, found)


def backward_gains(run: Run) -> None:
    """The gains and time 0, which the EM algorithm uses."""
    for name, case in (("regular", VARYING), ("small", SMALL), ("singular", STILL)):
        result = kl.ACM(1.2, 2.1, 4.4).filter(case.model(), case.y)
        mean, cov, J = backward_pass(result, gains=True)
        name = f"After ACM it is (A.4) with a plus sign, back to time 0: {name} covariances"
        run.equation(name, backward(case, result), [mean, cov, J @ result.predicted_cov])


def smoother_once_settled(run: Run) -> None:
    """The library reuses a gain while the covariance stays the same, but not if F changes."""
    long = generic.case(2, 3, 70)
    long.y[35] = np.nan
    turning = replace(long, F=np.resize([1, 1, -1], 70)[:, None, None] * long.F)
    for name, case, unit in (
        ("a constant model", long, 1),
        ("small units", long, 1e-8),
        ("unequal units", long, np.array([1e6, 1e-6])),
        ("an F that changes its sign", turning, 1),
        ("that F and a Q for each time", replace(turning, Q=np.array([long.Q] * 70)), 1),
    ):
        units = unit * np.ones(2)
        squares, ratios = np.outer(units, units), np.outer(units, 1 / units)
        changed = {"F": case.F * ratios, "H": case.H / units, "c": case.c * units}
        changed |= {"x0": case.x0 * units, "P0": case.P0 * squares, "Q": case.Q * squares}
        result = kl.Kalman().filter(replace(case, **changed).model(), case.y)
        mean, cov, J = backward_pass(result, gains=True)
        run.equation(
            f"The smoother is (A.4) over a long series, with {name}",
            backward(case, kl.Kalman().filter(case.model(), case.y)),
            [mean / units, cov / squares, J @ result.predicted_cov / squares],
        )


def smoother_far_from_zero(run: Run) -> None:
    """There the library takes Bryson and Frazier's form, as it does for a nearly singular P."""
    far = generic.case(3, 2, 10, varying=True, c=[3e6, -1e6, 2e6])
    rules = kl.Kalman(), kl.ACM(), kl.ACM2(), kl.Huber(), kl.Reweighted(), kl.RIC(A=0.4, b=1)
    for rule in (*rules, OwnRule()):
        result = rule.filter(far.model(), far.y)
        with mock.patch.object(information, "_NUMBERS_AT_ONCE", 25):  # as if the series were long
            mean, cov, _ = backward_pass(result)
        means, covs, _ = backward(far, result)
        name = f"After {type(rule).__name__} it is (A.4) for states in the millions: the errors"
        run.equation(name, [0 * mean, covs], [mean - means, cov], within=1e-6)


def smoother_without_noise(run: Run) -> None:
    result = kl.Kalman().smooth(ARMA.model(), ARMA.y)
    name = "The smoother gives the conditional moments of an ARMA process"
    run.equation(name, conditional(ARMA), [result.mean, result.cov], within=1e-11)


def smoother_in_other_units(run: Run) -> None:
    for name, case in (("a regular model", VARYING), ("an ARMA(2, 2)", ARMA22), ("Q = 0", STILL)):
        found = []
        for size in SCALES:
            scaled = case.scaled(size)
            result = kl.Kalman().smooth(scaled.model(), scaled.y)
            found.append([result.mean / size, result.cov / size**2])
        name = f"The smoother gives the conditional moments in units from 1e-8 to 1e8: {name}"
        run.equation(name, [conditional(case)] * len(SCALES), found)


def smoother_where_its_forms_meet(run: Run) -> None:
    """Each of these needs the library's choice between (A.4) and Bryson and Frazier's form."""
    decaying = generic.case(2, 1, 40, F=[[0.5, 0.1], [0, 0.3]], Q=np.zeros((2, 2)))
    shocks = np.array([1, 0.9, 0.2])
    F = [[0.5, 1, 0], [-0.3, 0, 1], [0, 0, 0]]
    short = generic.case(3, 1, 16, F=F, H=ARMA22.H, Q=np.outer(shocks, shocks), R=[[0]])
    for name, case, widening, within in (
        ("an ARMA(2, 2) under a wide prior", ARMA22, 1e5, 1e-7),
        ("a shorter one, whose P keeps its rank", short, 1e6, 1e-7),
        ("states that soon are known to many digits", decaying, 0, 1e-9),
    ):
        _, joint_cov = joint_conditional(case, widening)
        expected = [conditional(case, widening), np.einsum("titj->tij", joint_cov[1:, :, :-1])]
        for size in (1e-4, 1, 1e4):
            scaled = replace(case, P0=case.P0 + widening * np.eye(len(case.x0))).scaled(size)
            result = kl.Kalman().smooth(scaled.model(), scaled.y)
            found = [result.mean / size, result.cov / size**2, result.lag_one_cov[1:] / size**2]
            title = f"The smoother is exact for {name}, in units of {size:g}"
            run.equation(title, expected, found, within=within)
    far = generic.case(3, 2, 10, varying=True, c=[3e6, -1e6, 2e6])
    means, _, _ = backward(far, kl.Huber().filter(far.model(), far.y))
    for size in (1e-8, 1e8):
        errors = kl.Huber().smooth(far.scaled(size).model(), size * far.y).mean / size - means[1:]
        name = f"After Huber it is (A.4) far from 0, in units of {size:g}: the errors"
        run.equation(name, 0 * errors, errors, within=1e-6)


def lag_one_covariances(run: Run) -> None:
    for name, case, diffuse in (
        ("", VARYING, False),
        (" with singular covariances", STILL, False),
        (" of an ARMA(2, 2)", ARMA22, False),
        (" after a diffuse start", VARYING, True),
    ):
        model = case.model(initial_cov="diffuse" if diffuse else case.P0)
        _, cov = joint_conditional(case, np.inf if diffuse else 0)
        run.equation(
            f"The lag-one covariances{name} are the conditional ones",
            np.einsum("titj->tij", cov[1:, :, :-1]),
            kl.Kalman().smooth(model, case.y).lag_one_cov[1:],
        )
    short = replace(VARYING, y=VARYING.y[:2])
    result = kl.Kalman().smooth(short.model(), short.y)
    _, covs, crosses = backward(short, result.filtered)
    expected = covs[1:] @ np.linalg.solve(result.filtered.predicted_cov, crosses.swapaxes(1, 2))
    run.equation("So they are from time 0 on, for two observations", expected, result.lag_one_cov)
    # The library smooths time 1 by (A.4) again, after Bryson and Frazier's form at time 0.
    F, Q = np.reshape([[1, 1e-4], [1e8, 1e-6]], (2, 2, 1, 1))
    known_start = kl.LinearModel(
        transition=F, observation=1, state_cov=Q, obs_cov=1e-6, initial_mean=1e12, initial_cov=0
    )
    lagged = kl.Kalman().smooth(known_start, [np.nan, 1e8]).lag_one_cov
    run.equation("A known start covaries with nothing", [0, 1e-2 / (1 + 2e-6)], lagged)
    # The second state is never observed, and is drawn anew at the third time.
    F = np.array([np.diag([0.9, 0.8 if t != 2 else 0]) for t in range(5)])
    hidden = generic.case(2, 1, 5, F=F, H=[[1.2, 0]], Q=np.diag([0.7, 1.1]))
    lagged = kl.Kalman().smooth(hidden.model(initial_cov="diffuse"), hidden.y).lag_one_cov
    is_unknown = np.array([[False, t < 3] for t in range(6)])
    expected = is_unknown[1:, :, None] | is_unknown[:-1, None, :]
    run.equation("They are NaN just where a variance is infinite", expected, np.isnan(lagged))


GROUPS = (
    smoother_in_other_units,
    smoother_where_its_forms_meet,
    lag_one_covariances,
    smoother,
    backward_gains,
    smoother_once_settled,
    smoother_far_from_zero,
    smoother_without_noise,
)
