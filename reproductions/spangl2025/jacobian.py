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

POINT = np.array([-3.33, 3.73])


def richardson_jacobian(function: Callable[[Array], Array], point: Array) -> Array:
    steps = 1e-4 * np.abs(point) / 2.0 ** np.arange(4)[:, None]
    estimates = np.array(
        [(function(point + np.diag(h)) - function(point - np.diag(h))).T / (2 * h) for h in steps]
    )
    for order in range(1, len(steps)):
        estimates = (4**order * estimates[1:] - estimates[:-1]) / (4**order - 1)
    return estimates[0]


def reproduce(run: Run) -> None:
    run.assume(
        "The method of differentiation is not given. Richardson extrapolation of central "
        "differences fits: four steps, the first 1e-4 of each coordinate, halved each time."
    )
    psi = kl.HampelPsi(2.5, 2.5, 5.0)
    printed = kl.load_dataset("spangl2025_jacobian")
    ours = pd.DataFrame(richardson_jacobian(psi.vector, POINT), printed.index, printed.columns)
    run.table("The numerical Jacobian at (-3.33, 3.73).", ours, printed, formats=".6e")
    run.exact("The numerical Jacobian", printed, ours, decimals=11, basis="inferred")
    run.exact("The point's norm", 5.00018, np.linalg.norm(POINT), decimals=5)
    run.agrees("The library's analytic Jacobian is zero there", 0, psi.jacobian(POINT), within=0)
    run.finding(
        f"The Jacobian of section 2.4, with entries up to {ours.abs().max(axis=None):.1e}, is an "
        "artefact of numerical differentiation. The analytic one is 0, and fills Table 3's gap."
    )
    inside = 0.75 * POINT
    run.agrees(
        "Away from the corners the two Jacobians agree",
        richardson_jacobian(psi.vector, inside),
        psi.jacobian(inside),
        within=1e-8,
    )
