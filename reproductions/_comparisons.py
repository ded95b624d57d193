"""The checks that an item can make."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from kalmanlib._input.checks import Array
from reproductions._verdicts import Check

FALSE_ALARM = 1e-4
"""The chance that one statistical check fails although the paper and the library are right."""

WEAK = 0.5
"""A check is too weak if it could miss a difference of this share of the printed value."""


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
    """Collects an item's checks. Every one compares numbers, and NaN never passes.

    Printed numbers are counted, so compare each only once. `basis` is "inferred" where the
    comparison rests on a setting that the paper does not state.
    """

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
        basis: str = "stated",
        equal_to: str = "the printed digits",
    ) -> None:
        """Ours round to the printed values. `slack` is the effect of the paper's rounded inputs."""
        expected, found = _pair(printed, ours)
        gap = np.abs(found - expected)
        equal = gap <= half_unit(decimals)
        holds = gap <= half_unit(decimals) + np.asarray(slack)
        detail = f"{_count(equal)} equal to {equal_to}"
        if near := np.sum(holds & ~equal):
            detail += f", {near} more within the rounding of the printed inputs"
        detail += f"; {_largest(expected, found)}"
        counts = _counts(equal=equal, within_error=holds & ~equal, failed=~holds)
        self._add(name, "exact", holds, detail, found, expected, basis=basis, counts=counts)

    def statistical(
        self,
        name: str,
        printed: ArrayLike,
        ours: ArrayLike,
        *,
        error: ArrayLike,
        decimals: ArrayLike | None = None,
        df: float = np.inf,
        back: Callable[[Array], Array] = np.asarray,
        basis: str = "stated",
    ) -> Array:
        """Ours are within Monte Carlo error of the printed values. Returns the z-scores.

        `error` is the standard error of the difference: the paper's and ours together. With
        `decimals`, the part of the difference that rounding can explain is left out. If the values
        were transformed to make them more nearly normal, `back` restores the paper's units.
        """
        expected, found = _pair(printed, ours)
        rounding = 0 if decimals is None else half_unit(decimals)
        gap = np.abs(found - expected) - rounding
        limit = z_limit(found.size, df)
        reach = limit * np.asarray(error) + rounding
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            z = np.where(gap <= 0, 0, np.sign(found - expected) * gap / np.asarray(error))
            ends = np.array([back(found - reach), back(found + reach)])
            expected, found = back(expected), back(found)
            detectable = np.abs(ends - found).max(axis=0)
        z = np.where(np.isfinite(error), z, np.nan)
        note = f"; accepts {ends.min():.3g} to {ends.max():.3g}" if z.size == 1 else ""
        self._add_random(name, expected, found, z, limit, detectable, np.abs(expected), basis, note)
        return z

    def shares(
        self,
        name: str,
        printed: ArrayLike,
        ours: ArrayLike,
        *,
        out_of: tuple[int, int],
        basis: str = "stated",
    ) -> None:
        """Counts `out_of` the paper's and our samples agree, by Fisher's exact test.

        The usual standard error is of no use at 0 or 100%. Differences are in percentage points.
        """
        from scipy import stats

        theirs, hits = _pair(printed, ours)
        paper, samples = out_of

        def score(count: Array) -> Array:
            law = stats.hypergeom(paper + samples, theirs + count, samples)
            tail = np.minimum(law.cdf(count), law.sf(count - 1))
            return np.sign(count / samples - theirs / paper) * np.maximum(-special.ndtri(tail), 0)

        limit, expected = z_limit(hits.size), 100 * theirs / paper
        possible = np.arange(samples + 1.0).reshape(-1, *[1] * hits.ndim)
        accepted = np.abs(score(possible)) <= limit
        missed = np.max(np.abs(100 * possible / samples - expected) * accepted, axis=0)
        found, detectable = 100 * hits / samples, missed + 100 / samples
        self._add_random(name, expected, found, score(hits), limit, detectable, 100, basis)

    def claim(
        self,
        name: str,
        values: ArrayLike,
        *,
        above: float = -np.inf,
        below: float = np.inf,
        against_paper: bool = False,
    ) -> None:
        """A statement, put in numbers: all `values` lie strictly within the bounds.

        With `against_paper`, it is one that contradicts the paper.
        """
        found = np.asarray(values, dtype=float)
        limits = {"above": above, "below": below}
        bounds = [f"{word} {limit:.4g}" for word, limit in limits.items() if np.isfinite(limit)]
        if not bounds or not found.size:
            raise ValueError(f"the claim {name!r} cannot fail: it needs values and a bound")
        span = f"{found.min():.4g}" + (f" to {found.max():.4g}" if found.size > 1 else "")
        detail = f"{span}; must be {' and '.join(bounds)}"
        kind = "discrepant" if against_paper else "qualitative"
        self._add(name, kind, (found > above) & (found < below), detail, found)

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

        With `formula`, a printed formula is what is tested, and agreement counts as exact.
        """
        expected, found = _pair(reference, ours)
        gap = np.abs(found - expected)
        holds = gap <= np.asarray(within)
        detail = (
            f"{_count(holds)} within {'' if np.ndim(within) == 0 else 'limits of up to '}"
            f"{np.max(within):.3g}; largest difference {gap.max():.2g}"
        )
        if formula:
            counts = {"equal" if holds.all() else "failed": 1}
            self._add(name, "exact", holds, detail, found, expected, basis="formula", counts=counts)
        else:
            self._add(name, "supporting", holds, detail, found, expected)

    def equation(self, name: str, reference: Any, ours: Any, *, within: float = 1e-9) -> None:
        """The library computes a paper's equation. This tests us, so it is not counted.

        Both sides are arrays, or nested lists of them. `within` is a share of 1 + |reference|.
        """
        expected, found = _pair(_numbers(reference), _numbers(ours))
        with np.errstate(invalid="ignore"):
            gap = np.where(found == expected, 0, np.abs(found - expected) / (1 + np.abs(expected)))
        detail = f"{_count(gap <= within)} within {within:.3g}; largest difference {gap.max():.2g}"
        self._add(name, "exact", gap <= within, detail, found, expected)

    def discrepancy(
        self,
        name: str,
        printed: ArrayLike,
        ours: ArrayLike,
        *,
        beyond: ArrayLike,
        why: str,
        basis: str = "stated",
        slip: str | None = None,
    ) -> None:
        """A printed value is further from ours than `beyond`, its rounding or Monte Carlo error.

        A broken filter would differ too, so pin ours down with another check. If one `slip` causes
        all the differences, name it, and the counts set them apart.
        """
        expected, found = _pair(printed, ours)
        differ = np.abs(found - expected) > np.asarray(beyond)
        holds = np.isfinite(found).all() & differ.any()
        detail = f"{_largest(expected, found)}. {why}"
        if not holds:
            detail = f"the known discrepancy did not appear: {detail}"
        if basis == "formula":
            differ = differ.any()
        elif differ.size > 1:
            detail = f"{_count(differ)} differ; {detail}"
        counts = _counts(differ=differ, within_error=~differ) if holds else {"failed": differ.size}
        counted = {"basis": basis, "counts": counts, "slip": slip}
        self._add(name, "discrepant", holds, detail, found, expected, **counted)

    def _add_random(
        self,
        name: str,
        expected: Array,
        found: Array,
        z: Array,
        limit: float,
        detectable: Array,
        scale: Array | float,
        basis: str,
        note: str = "",
    ) -> None:
        holds, sharp = np.abs(z) <= limit, detectable <= WEAK * scale
        detail = f"{_count(holds)} within |z| ≤ {limit:.2f}; largest |z| {np.abs(z).max():.2f}"
        if z.size == 1:
            detail += f"; {_largest(expected, found)}"
        sizes = dict.fromkeys(f"{size:.3g}" for size in (detectable.min(), detectable.max()))
        detail += f"{note}. Smallest difference that it would detect: {' to '.join(sizes)}"
        if not sharp.all():
            detail += ", which is too large to confirm a printed value"
        counts = _counts(within_error=holds & sharp, too_weak=holds & ~sharp, failed=~holds)
        kind = "statistical" if sharp.all() else "qualitative"
        self._add(name, kind, holds, detail, found, expected, z, detectable, basis, counts)

    def _add(
        self, name: str, kind: str, holds: ArrayLike, detail: str, *values: Any, **counted: Any
    ) -> None:
        self.checks.append(Check(name, kind, bool(np.all(holds)), detail, *values, **counted))


def _pair(expected: ArrayLike, ours: ArrayLike) -> tuple[Array, Array]:
    first, second = np.asarray(expected, dtype=float), np.asarray(ours, dtype=float)
    if not second.size or (first.ndim and first.shape != second.shape):
        raise ValueError(f"cannot compare shape {first.shape} with shape {second.shape}")
    return np.broadcast_to(first, second.shape), second


def _numbers(nested: Any) -> Array:
    if isinstance(nested, list | tuple):
        return np.concatenate([_numbers(part) for part in nested])
    return np.ravel(nested)


def _count(holds: NDArray[np.bool_]) -> str:
    return f"{np.sum(holds)} of {np.size(holds)}"


def _counts(**outcomes: NDArray[np.bool_]) -> dict[str, int]:
    return {name: int(np.sum(which)) for name, which in outcomes.items() if np.any(which)}


def _largest(printed: Array, ours: Array) -> str:
    worst = np.argmax(np.abs(ours - printed))
    pair = f"printed {printed.flat[worst]:.7g}, ours {ours.flat[worst]:.7g}"
    return pair if ours.size == 1 else f"furthest apart: {pair}"
