"""What Figures 3 to 8 claim, in numbers: the filters, their calibration, and their errors."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

import kalmanlib as kl
from kalmanlib._input.checks import Array
from kalmanlib._linear.covariances import continued
from reproductions import _dense as dense
from reproductions._draws import check_mean
from reproductions._run import Run
from reproductions.ruckdeschel2000._examples import AO_ONLY, Example, Robust

_DRAWS = 400_000
# calibrIC stops when the loss is right to 1e-7, and the loss is flat in b.
_CALIBRATION_ACCURACY = 1e-5


def _influence_curve(robust: Robust, y: Array) -> tuple[Array, Array]:
    """rIC's means by (14), and where it clips."""
    _, _, mu, Sig, H, F, Q, R = robust.example
    A, b = robust.calibration.A, robust.calibration.b
    classical, covs = dense.recursion(_letters(robust.example), y, dense.classical)
    classical, covs = np.r_[[mu], classical], np.r_[[Sig], covs]
    means, clips = [mu], []
    for t, row in enumerate(y):
        x = F @ means[-1]
        # The two summands of (10).
        first = np.linalg.pinv(F @ covs[t] @ F.T + R) @ (F @ classical[t] - x)
        second = H.T @ np.linalg.solve(Q, row - H @ x)
        free, bounded = (first, second) if robust.typ == AO_ONLY else (0 * first, first + second)
        means.append(x + A[t] @ free + dense.huberized(A[t] @ bounded, b[t]))  # (12) or (15)
        clips.append(np.linalg.norm(A[t] @ bounded) > b[t])
    return np.array(means[1:]), np.array(clips)


def _letters(example: Example) -> SimpleNamespace:
    _, _, mu, Sig, H, F, Q, R = example
    return SimpleNamespace(
        transition=F, observation=H, state_cov=R, obs_cov=Q, initial_mean=mu, initial_cov=Sig
    )


def checked_filters(run: Run, robust: Robust, y: Array) -> tuple[Any, Any]:
    """The Kalman and the robust filter of `y`, compared with the paper's equations."""
    classical, result = robust.example.kalman(y), robust(y)
    if run.is_modified:
        return classical, result
    model, rows = _letters(robust.example), y.reshape(len(y), -1)
    means, covs = dense.recursion(model, rows, dense.classical)
    found = dense.flat(classical.filtX, classical.PreviousPs)
    run.agrees("kfilter2 is the Kalman filter", dense.flat(means, covs), found, within=1e-8)
    if robust.typ is None:
        b = robust.calibration.b
        means, _ = dense.recursion(model, rows, [dense.clipped(height) for height in b])
        predictions = np.vstack([model.initial_mean, means[:-1]]) @ model.transition.T
        clips = np.linalg.norm(means - predictions, axis=1) > b * (1 - 1e-9)
        name = "rlsfil is (4) to (7)"
    else:
        means, clips = _influence_curve(robust, rows)
        name = f"rICfil is (14) with ({15 if robust.typ == AO_ONLY else 12})"
    found = dense.flat(result.filtX, result.PreviousPs, result.clipInd)
    name += ": the means, covariances and marks that are drawn"
    run.agrees(name, dense.flat(means, covs, clips), found, within=1e-8)
    check_calibration(run, robust)
    return classical, result


def check_calibration(run: Run, robust: Robust) -> None:
    """Simulate one correction step in the steady state, straight from the paper's equations."""
    T, e, _, _, H, F, Q, R = robust.example
    run.agrees("The calibration reports success: ctrl", 0, robust.calibration.ctrl, within=0)
    classical = robust.example.kalman(np.zeros((T, len(H))))
    filtered, gain, b = classical.PreviousPs[-1], classical.KG[-1], robust.calibration.b[-1]
    predicted = F @ filtered @ F.T + R
    rng = run.rng(f"{run.item.id} calibration")
    s, u = (
        rng.multivariate_normal(np.zeros(len(cov)), cov, _DRAWS, method="cholesky")
        for cov in (predicted, Q)
    )

    def clip(vectors: Array) -> Array:
        return vectors * np.minimum(1, b / np.linalg.norm(vectors, axis=1, keepdims=True))

    if robust.typ is None:
        correction = (s @ H.T + u) @ gain.T
        equation, ours, optimal = 8, s - clip(correction), s - correction
    else:
        A = robust.calibration.A[-1]
        first, second = s @ np.linalg.inv(predicted), u @ np.linalg.solve(Q, H)
        score = first + second
        psi = first @ A.T + clip(second @ A.T) if robust.typ == AO_ONLY else clip(score @ A.T)
        equation, ours, optimal = 16, psi, score @ filtered
        products = psi[:, :, None] * score[:, None, :]
        check_mean(run, "ψ is an influence curve, (18), by simulation", products, np.eye(len(F)))
    name = f"b = {b:.4f} costs the loss {e} in one step, ({equation}), by simulation"
    check_mean(run, name, np.sum(ours**2 - optimal**2, axis=1) / np.trace(filtered), e)


def _calibrated_as_in(run: Run, robust: Robust, study: kl.Study) -> Robust:
    """`robust` with the constants of the study's rIC, which solves for them to more digits."""
    rule, listed = study.filters["rIC"], robust.calibration
    own = kl.calibrate_ric(
        study.model, efficiency=rule.efficiency, clip=rule.clip, steps=study.steps
    )
    expected = dense.flat(listed.A, listed.b)
    found = dense.flat(*(continued(each, 0, study.steps) for each in (own.A, own.b)))
    name = "The study's A and b are those of calibrIC"
    run.agrees(name, expected, found, within=_CALIBRATION_ACCURACY * (1 + np.abs(expected)))
    return replace(robust, calibration=own)


def mean_squared_errors(run: Run, robust: Robust, study: kl.Study) -> dict[str, Array]:
    """Run and tabulate the study. By scenario: the Kalman filter's error and the robust one's."""
    result = run.study(study)
    # The quantlets take one path at a time, so the study has the rules behind them.
    if robust.typ is not None:
        robust = _calibrated_as_in(run, robust, study)
    states, y, _ = study.simulate(result.scenarios[-1], result.seed, path=0)
    filtered = np.array([robust.example.kalman(y).filtX, robust(y).filtX])
    expected = np.sum((filtered - states) ** 2, axis=2).mean(axis=1)
    name = "The many paths below are filtered as by the quantlets"
    run.agrees(name, expected, result.errors[-1, :, 0], within=1e-9)

    table = result.to_frame()[["mean", "standard_error"]]
    table = table.set_axis(["mean squared error", "standard error"], axis=1)
    table.index = table.index.map(", ".join).rename("paths, filter")
    caption = f"Errors on {study.paths:,} paths of {study.steps} steps. Not in the paper."
    run.table(caption, table, name="errors", formats=".3f")
    return dict(zip(result.scenarios, result.errors.mean(axis=2), strict=True))
