"""Checks, and the verdict that follows from them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from kalmanlib._checks import Array

FALSE_ALARM = 1e-4
"""The chance that one statistical check fails although the paper and the library are right."""

MEANINGS = {
    "exact": "equal to the printed digits, or to a printed formula",
    "statistical": "within a stated Monte Carlo error",
    "qualitative": "the draws, the data or the image are lost; the paper's claims hold in numbers",
    "discrepant": "a number of the paper does not hold",
    "failed": "a check of ours broke",
}


@dataclass(frozen=True)
class Check:
    """One comparison. `expected` is what was printed, or an independent calculation."""

    name: str
    kind: str
    passed: bool
    detail: str
    ours: Array
    expected: Array | None = None
    z: Array | None = None


def verdict(checks: Sequence[Check]) -> str:
    """Printed numbers decide, the worst agreement first; without any, an item is qualitative."""
    if not checks or not all(check.passed for check in checks):
        return "failed"
    kinds = {check.kind for check in checks}
    return next((k for k in ("discrepant", "statistical", "exact") if k in kinds), "qualitative")


def z_limit(comparisons: int = 1, df: float = np.inf) -> float:
    """The |z| that none of so many comparisons exceeds but with chance `FALSE_ALARM` (Bonferroni).

    `df` is the degrees of freedom of the standard errors, where they come from few replicates.
    """
    tail = FALSE_ALARM / (2 * comparisons)
    return float(-special.ndtri(tail) if np.isinf(df) else -special.stdtrit(df, tail))


def half_unit(decimals: ArrayLike) -> Array:
    """The largest error of rounding to so many decimals."""
    return 0.5 * 10.0 ** -np.asarray(decimals, dtype=float) * (1 + 1e-9)


class Checks:
    """Collects an item's checks. Every one compares numbers, and NaN never passes."""

    def __init__(self) -> None:
        self.checks: list[Check] = []

    def exact(
        self,
        name: str,
        printed: ArrayLike,
        ours: ArrayLike,
        *,
        decimals: ArrayLike,
        slack: ArrayLike = 0.0,
    ) -> None:
        """Ours round to the printed values. `slack` is the effect of the paper's rounded inputs."""
        expected, found = _pair(printed, ours)
        gap = np.abs(found - expected)
        equal = gap <= half_unit(decimals)
        holds = gap <= half_unit(decimals) + np.asarray(slack)
        detail = f"{_count(equal)} equal to the printed digits"
        if near := np.sum(holds & ~equal):
            detail += f", {near} more within the rounding of the printed inputs"
        self._add(name, "exact", holds, f"{detail}; {_largest(expected, found)}", found, expected)

    def statistical(
        self,
        name: str,
        printed: ArrayLike,
        ours: ArrayLike,
        *,
        error: ArrayLike,
        decimals: ArrayLike | None = None,
        df: float = np.inf,
    ) -> Array:
        """Ours are within Monte Carlo error of the printed values. Returns the z-scores.

        `error` is the standard error of the difference: the paper's and ours together. With
        `decimals`, the part of the difference that rounding can explain is left out.
        """
        expected, found = _pair(printed, ours)
        gap = np.abs(found - expected) - (0 if decimals is None else half_unit(decimals))
        with np.errstate(divide="ignore", invalid="ignore"):
            z = np.where(gap <= 0, 0, np.sign(found - expected) * gap / np.asarray(error))
        limit = z_limit(z.size, df)
        holds = (np.abs(z) <= limit) & np.isfinite(error)
        detail = f"{_count(holds)} within |z| ≤ {limit:.2f}; largest |z| {np.abs(z).max():.2f}"
        if z.size == 1:
            detail += f"; {_largest(expected, found)}"
        self._add(name, "statistical", holds, detail, found, expected, z)
        return z

    def claim(
        self, name: str, values: ArrayLike, *, above: float = -np.inf, below: float = np.inf
    ) -> None:
        """A statement of the paper, put in numbers: all `values` lie strictly within the bounds."""
        found = np.asarray(values, dtype=float)
        limits = {"above": above, "below": below}
        bounds = [f"{word} {limit:.4g}" for word, limit in limits.items() if np.isfinite(limit)]
        if not bounds or not found.size:
            raise ValueError(f"the claim {name!r} cannot fail: it needs values and a bound")
        span = f"{found.min():.4g}" + (f" to {found.max():.4g}" if found.size > 1 else "")
        detail = f"{span}; must be {' and '.join(bounds)}"
        self._add(name, "qualitative", (found > above) & (found < below), detail, found)

    def agrees(
        self,
        name: str,
        reference: ArrayLike,
        ours: ArrayLike,
        *,
        within: ArrayLike,
        formula: bool = False,
    ) -> None:
        """Ours are `within` an absolute distance of a reference. This can only fail an item.

        With `formula`, the reference evaluates a printed formula, and agreement counts as exact.
        """
        expected, found = _pair(reference, ours)
        gap = np.abs(found - expected)
        holds = gap <= np.asarray(within)
        detail = (
            f"{_count(holds)} within {'' if np.ndim(within) == 0 else 'limits of up to '}"
            f"{np.max(within):.3g}; largest difference {gap.max():.2g}"
        )
        self._add(name, "exact" if formula else "supporting", holds, detail, found, expected)

    def discrepancy(
        self, name: str, printed: ArrayLike, ours: ArrayLike, *, beyond: ArrayLike, why: str
    ) -> None:
        """A printed value is further from ours than `beyond`, its rounding or Monte Carlo error.

        A broken filter would differ too, so pin ours down with another check.
        """
        expected, found = _pair(printed, ours)
        holds = np.isfinite(found).all() & (np.abs(found - expected) > np.asarray(beyond)).any()
        detail = f"{_largest(expected, found)}. {why}"
        if not holds:
            detail = f"the known discrepancy did not appear: {detail}"
        self._add(name, "discrepant", holds, detail, found, expected)

    def _add(self, name: str, kind: str, holds: ArrayLike, detail: str, *values: Array) -> None:
        self.checks.append(Check(name, kind, bool(np.all(holds)), detail, *values))


def _pair(expected: ArrayLike, ours: ArrayLike) -> tuple[Array, Array]:
    first, second = np.asarray(expected, dtype=float), np.asarray(ours, dtype=float)
    if not second.size or (first.ndim and first.shape != second.shape):
        raise ValueError(f"cannot compare shape {first.shape} with shape {second.shape}")
    return np.broadcast_to(first, second.shape), second


def _count(holds: NDArray[np.bool_]) -> str:
    return f"{np.sum(holds)} of {np.size(holds)}"


def _largest(printed: Array, ours: Array) -> str:
    worst = np.argmax(np.abs(ours - printed))
    pair = f"printed {printed.flat[worst]:.7g}, ours {ours.flat[worst]:.7g}"
    return pair if ours.size == 1 else f"furthest apart: {pair}"
