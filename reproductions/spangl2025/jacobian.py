"""Section 2.4: the numerical Jacobian that should have been zero.

At (-3.33, 3.73), just beyond c, Hampel's psi is flat. Difference quotients reach back across the
corner and give the small, asymmetric matrix that the paper prints as a warning.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

import kalmanlib as kl
from kalmanlib._input.checks import Array
from reproductions._run import Run

POINT = (-3.33, 3.73)
TUNING = (2.5, 2.5, 5.0)  # a, b and c of Hampel's psi
FIRST_STEP = 1e-4  # as a share of each coordinate
STEPS = 4  # each half the one before


def richardson_jacobian(function: Callable[[Array], Array], point: Array) -> Array:
    steps = FIRST_STEP * np.abs(point) / 2.0 ** np.arange(STEPS)[:, None]
    estimates = np.array(
        [(function(point + np.diag(h)) - function(point - np.diag(h))).T / (2 * h) for h in steps]
    )
    for order in range(1, len(steps)):
        estimates = (4**order * estimates[1:] - estimates[:-1]) / (4**order - 1)
    return estimates[0]


def reproduce(run: Run) -> None:
    run.assume(
        "The method of differentiation is not given. Richardson extrapolation of central "
        f"differences fits. We take {STEPS} steps, the first {FIRST_STEP:g} of each coordinate, "
        "halved each time."
    )
    psi, point = kl.HampelPsi(*TUNING), np.array(POINT, dtype=float)
    printed = kl.load_dataset("spangl2025_jacobian")
    ours = pd.DataFrame(richardson_jacobian(psi.vector, point), printed.index, printed.columns)
    run.table(f"The numerical Jacobian at {POINT}.", ours, printed, formats=".6e")
    if run.is_modified:
        return
    run.exact("The numerical Jacobian", printed, ours, decimals=11, basis="inferred")
    run.exact("The point's norm", 5.00018, np.linalg.norm(point), decimals=5)
    run.agrees("The library's analytic Jacobian is zero there", 0, psi.jacobian(point), within=0)
    run.finding(
        f"The Jacobian of section 2.4, with entries up to {ours.abs().max(axis=None):.1e}, is an "
        "artefact of numerical differentiation. The analytic one is 0 there, and with it we "
        "compute the ACM rows that Table 3 omits."
    )
    inside = 0.75 * point
    run.agrees(
        "Away from the corners the two Jacobians agree",
        richardson_jacobian(psi.vector, inside),
        psi.jacobian(inside),
        within=1e-8,
    )


if __name__ == "__main__":
    from reproductions._script import main

    main("spangl2025/jacobian", __file__)
