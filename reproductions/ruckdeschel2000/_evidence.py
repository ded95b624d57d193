"""What Figures 3 to 8 claim, in numbers: the calibration, and errors over many paths."""

from collections.abc import Callable

import numpy as np

from kalmanlib._checks import Array
from reproductions._run import Run
from reproductions._verdicts import z_limit
from reproductions.ruckdeschel2000._examples import AO_ONLY, Robust

_DRAWS = 400_000

Sampler = Callable[[np.random.Generator], tuple[Array, ...]]
"""Draws a path: its states, its observations, and anything else."""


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

    def require_mean(name: str, target: Array | float, samples: Array) -> None:
        error = samples.std(axis=0) / np.sqrt(_DRAWS)
        run.agrees(name, target, samples.mean(axis=0), within=z_limit(error.size) * error)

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
        require_mean("ψ is an influence curve, (18), by simulation", np.eye(len(F)), products)
    require_mean(
        f"b = {b:.4f} costs the loss {e} in one step, ({equation}), by simulation",
        e,
        np.sum(ours**2 - optimal**2, axis=1) / np.trace(filtered),
    )


def squared_errors(run: Run, robust: Robust, sample: Sampler) -> Array:
    """The mean squared error at each time over many paths: Kalman's, then the robust filter's."""
    count = run.size("paths behind the checks", quick=400, standard=4000, paper=4000)
    rng = run.rng(f"{run.item.id} paths")
    totals = np.zeros((2, robust.example.T))
    for _ in range(count):
        states, y, *_ = sample(rng)
        estimates = np.array([robust.example.kalman(y).filtX, robust(y).filtX])
        totals += np.sum((estimates - states) ** 2, axis=2)
    return totals / count


def check_bounded(run: Run, robust: Robust, y: Array) -> None:
    """No correction on this series is longer than b, and the clipped ones have just that length."""
    example, result = robust.example, robust(y)
    predictions = np.vstack([example.mu, result.filtX[:-1]]) @ example.F.T
    shares = np.linalg.norm(result.filtX - predictions, axis=1) / robust.calibration.b
    run.agrees("The longest correction has length b: their ratio", 1, shares.max(), within=1e-9)
    run.agrees(
        "The marked times are those at the bound", shares > 1 - 1e-9, result.clipInd, within=0
    )
