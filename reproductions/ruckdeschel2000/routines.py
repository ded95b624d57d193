"""Section 5.5: the table of auxiliary routines.

The table prints a definition for each routine and no numbers. Each quantlet is compared with a
direct quadrature of its definition.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import integrate, stats

import quantlets as xp
from kalmanlib._input.checks import Array
from reproductions._comparisons import z_limit
from reproductions._run import Run

B = 1.5  # the clipping height
DIRECTIONS = 100_000  # that the stochastic integrals draw
CASES = [(t, n) for t in (0.3, 1.345, 4.0) for n in (1, 2, 3, 6)]  # arguments and dimensions

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(60)
_FAR = 14.0  # no mass that counts lies beyond


def radial_mean(function: Callable[[Array, Array], Array], corners: ArrayLike, n: int) -> Array:
    """E function(u, corner) for u^2 chi-squared, by Gauss's rule on each side of each corner."""
    corner = np.minimum(corners, _FAR)[..., None]
    total = np.zeros(np.shape(corners))
    for low, high in ((0, corner), (corner, _FAR)):
        u = low + (high - low) * (_NODES + 1) / 2
        total += (function(u, corner) * stats.chi.pdf(u, n) * (high - low) / 2) @ _WEIGHTS
    return total


def r(u: Array, c: Array) -> Array:
    return u * np.minimum(u, c)


def s(u: Array, c: Array) -> Array:
    return np.minimum(u, c) ** 2


def direction_means(aIh: Array) -> Array:
    """E[YY' r(Y)] and E[YY' s(Y)], on a product grid over the circle or the sphere."""
    n = len(aIh)
    heights, weights = (np.zeros(1), np.ones(1)) if n == 2 else (_NODES, _WEIGHTS)
    angle, z = (a.ravel() for a in np.meshgrid(np.arange(96) * 2 * np.pi / 96, heights))
    Y = np.array([np.cos(angle) * np.sqrt(1 - z**2), np.sin(angle) * np.sqrt(1 - z**2), z])[:n]
    shares = np.repeat(weights / weights.sum(), 96) / 96
    corners = B / np.linalg.norm(aIh @ Y, axis=0)
    return np.array([(Y * shares * radial_mean(f, corners, n)) @ Y.T for f in (r, s)])


def reproduce(run: Run) -> None:
    run.assume(
        "The reduced integrals are taken to be the diagonals of the full ones, and V to be the "
        f"covariance of ψ. The arguments are ours, with b = {B:g}."
    )
    rows = {}

    def compare(
        name: str, meaning: str, reference: ArrayLike, ours: ArrayLike, limit: float
    ) -> None:
        simulated = name.startswith("stoint")
        run.agrees(f"{name}: {meaning}", reference, ours, within=limit, formula=not simulated)
        rows[name] = (meaning, np.ravel(reference)[0], np.ravel(ours)[0])

    clipped, free = np.array([[4, 1.2], [1.2, 2]]), np.array([[1, -0.3], [-0.3, 0.5]])
    settings = B, 300, 1e-10, 500, 2
    for name, rest, (A, V, ctrl) in (
        ("itera", 0 * free, xp.itera(0, clipped, *settings)),
        ("iteras", free, xp.iteras(0, clipped, free, *settings)),
    ):
        root = np.linalg.cholesky(clipped)
        first, second = root @ direction_means(A @ root) @ root.T + rest
        reference = np.r_[np.linalg.inv(first).ravel(), np.ravel(A @ second @ A.T), 0]
        compare(name, "the fixed point of (20)", reference, np.r_[A.ravel(), V.ravel(), ctrl], 1e-8)

    diagonal, full = np.diag([1.0, 2, 0.7]), np.array([[1, 0.5, 0], [-0.2, 2, 0.3], [0.4, 0, 0.7]])
    rng = run.rng()
    for n, reduced, whole in ((2, xp.numint2, xp.numint2m), (3, xp.stointp, xp.stointpm)):
        # Every term is at most n in size, which bounds the simulation's standard error.
        limit = 1e-8 if n == 2 else z_limit(2 * n * n) * n / 2 / np.sqrt(DIRECTIONS)
        N, options = (300, {}) if n == 2 else (DIRECTIONS, {"rng": rng})
        aIh = diagonal[:n, :n]
        reference = np.diagonal(direction_means(aIh), axis1=1, axis2=2)
        meaning = f"(22) and (23) for n = {n}"
        compare(
            reduced.__name__, f"{meaning}, reduced", reference, reduced(aIh, B, N, **options), limit
        )
        aIh = full[:n, :n]
        compare(whole.__name__, meaning, direction_means(aIh), whole(aIh, B, N, **options), limit)

    for routine, meaning, function in (
        (xp.ewinn, "r(c) of (24)", r),
        (xp.ew2inn, "s(c) of (25)", s),
        (xp.betnormF, "P(u ≤ t)", lambda u, t: u <= t),
        (xp.betnormE, "E[u; u ≤ t]", lambda u, t: u * (u <= t)),
        (xp.betnormV, "E[u^2; u ≤ t]", lambda u, t: u**2 * (u <= t)),
    ):
        expected = [radial_mean(function, t, n) for t, n in CASES]
        compare(routine.__name__, meaning, expected, [routine(t, n) for t, n in CASES], 1e-10)
    moments = [
        integrate.quad(lambda x, n: x**n * stats.norm.pdf(x), -_FAR, t, (n,))[0] for t, n in CASES
    ]
    compare("nmomnorm", "E[x^n; x ≤ t]", moments, [xp.nmomnorm(t, n) for t, n in CASES], 1e-10)

    table = pd.DataFrame(rows, index=["definition", "quadrature", "result"]).T.infer_objects()
    run.table(
        "The first of the values that are compared for each routine.",
        table.rename_axis("quantlet"),
        formats=".8f",
    )


if __name__ == "__main__":
    from reproductions._script import main

    main("ruckdeschel2000/routines", __file__)
