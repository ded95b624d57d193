"""Checks of the whole of (2.7): a corner for each sensor and for each state."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

import kalmanlib as kl
from kalmanlib._input.checks import Array
from reproductions import _generic as generic
from reproductions._generic import SCALAR, SINGULAR, VARYING, Case, Corrected, Step
from reproductions._run import Run


def _whitener(cov: Array) -> tuple[Array, Array]:
    """The symmetric root of the Moore-Penrose inverse, and the null space as rows."""
    values, vectors = np.linalg.eigh(cov)
    kept = values > 1e-12 * values.max()
    return vectors[:, kept] / np.sqrt(values[kept]) @ vectors[:, kept].T, vectors[:, ~kept].T


def m_estimate(case: Case, c: Any, state_c: Any) -> generic.Correct:
    """(2.8) is linear once we know which residuals are clipped. Take the choice of least (2.7)."""

    def correct(step: Step) -> Corrected:
        seen, n = ~np.isnan(case.y[step.t]), len(step.x)
        corners = np.r_[state_c * np.ones(n), (c * np.ones(len(seen)))[seen]]
        (a, known), (whitener, exact) = _whitener(step.P), _whitener(step.R)
        design, response = np.vstack([a, whitener @ step.H]), np.r_[np.zeros(n), whitener @ step.e]
        # The shift is start + basis z, which meets the constraints of a singular P or R.
        rows, values = np.vstack([known, exact @ step.H]), np.r_[0 * known[:, 0], exact @ step.e]
        start, basis = np.linalg.pinv(rows) @ values, np.linalg.svd(rows)[2][len(rows) :].T
        design, response = design @ basis, response - design @ start
        choices = ([0, 1, -1] if np.isfinite(corner) else [0] for corner in corners)
        signs = np.array(list(itertools.product(*choices)))
        psi = np.where(signs == 0, response, np.copysign(corners, signs))
        normal = design.T @ np.where(signs[..., None] == 0, design, 0)
        z = (np.linalg.pinv(normal, hermitian=True) @ (psi @ design)[..., None])[..., 0]
        residuals = response - z @ design.T
        best = special.huber(corners, residuals).sum(axis=1).argmin()
        shift, is_clipped = start + basis @ z[best], abs(residuals[best]) > corners
        return Corrected(shift, step.C, step.kept(shift), is_clipped.any())

    return correct


_GAINS = np.random.default_rng(0).standard_t(2, (25, 4, 2))
# The library's search must release rows that it has clipped.
MANY_SENSORS = generic.case(2, 4, 25, H=_GAINS, F=0.3 * np.eye(2), Q=0.4 * np.eye(2))
EXACT_SENSOR = generic.case(3, 2, 8, R=[[0.36, 0.48], [0.48, 0.64]])
# With F = 0, P stays the same, and the library keeps its root.
MEMORYLESS = generic.case(2, 2, 9, F=np.zeros((2, 2)))


def full_m_estimate(run: Run) -> None:
    for name, case, c, state_c in (
        ("a c for each sensor", VARYING, (0.7, 2.1), np.inf),
        ("both corners for each row", VARYING, (2.6, 0.9), (0.5, np.inf, 1.2)),
        ("innovation outliers alone", VARYING, np.inf, 0.8),
        ("one state", SCALAR, 1.3, 0.6),
        ("a singular P", SINGULAR, 1.9, (0.5, 0.8)),
        ("a singular R", EXACT_SENSOR, 1.9, 0.7),
        ("a constant P", MEMORYLESS, 1.4, 0.9),
        ("most rows clipped", MANY_SENSORS, (0.3, 0.5, 0.4, 0.6), 0.45),
    ):
        rule, correct = kl.Huber(c, state_c=state_c), m_estimate(case, c, state_c)
        generic.check_filter(run, f"Huber minimises (2.7) with {name}", rule, correct, [case])


def full_m_estimate_in_other_units(run: Run) -> None:
    c, state_c = (2.6, 0.9), (0.5, np.inf, 1.2)
    rule, correct = kl.Huber(c, state_c=state_c), m_estimate(VARYING, c, state_c)
    generic.check_scales(run, "Huber with state_c", lambda _: rule, correct)


def huge_innovations(run: Run) -> None:
    """Far out, a state that follows its sensor moves one for one, whatever rounding does."""
    case = generic.case(2, 2, 5, x0=[0, 0], c=[0, 0], d=[0, 0])
    rule, direction = kl.Huber(9, state_c=0.4), np.array([1.0, -0.6])
    sizes = 10.0 ** np.arange(14, 200, 9)
    found = [rule.filter(case.model(), [size * direction]).mean / size for size in sizes]
    expected = [np.linalg.solve(case.H, direction)] * len(sizes)
    run.equation("Huber with state_c follows a jump of up to 1e200", expected, found)
    weak = replace(SCALAR, R=1e6 * SCALAR.R, y=1e7 * SCALAR.y[:1])
    fields = generic.recursion(weak, m_estimate(weak, np.inf, 0.8))[1]
    result = kl.Huber(np.inf, state_c=0.8).filter(weak.model(), weak.y)
    run.equation("So it does with a weak sensor", fields["mean"], result.mean, within=1e-8)


GROUPS = (full_m_estimate, full_m_estimate_in_other_units, huge_innovations)
