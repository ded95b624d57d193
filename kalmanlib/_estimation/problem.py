"""A family, an objective and a series, as one function of a vector: its maximum and curvature."""

import itertools
import math
from collections.abc import Callable
from operator import or_

import numpy as np

from kalmanlib._errors import InputError, warn
from kalmanlib._estimation.data import Data
from kalmanlib._estimation.families import Family
from kalmanlib._estimation.likelihood import Objective
from kalmanlib._estimation.search import Optimum, Search
from kalmanlib._input.checks import Array

_NEAR_ZERO = 1.0


class Problem:
    """A point holds the family's parameters, the regressors' coordinates, and the objective's."""

    def __init__(self, family: Family, objective: Objective, data: Data) -> None:
        self.family, self.objective, self.data = family, objective, data
        self._rows = data.rows
        self._vague = family.vague_rows[family.vague_rows < len(self._rows)]
        self.count = int(np.count_nonzero(~np.isnan(self._rows))) - len(self._vague)
        self._axes = family.scale * family.regressors.axes
        self._ends = len(family.bounds), len(family.bounds) + len(self._axes)
        free = [(-math.inf, math.inf)] * len(self._axes)
        self.bounds = [*family.bounds, *free, *objective.bounds(self.count)]
        calls = 1 if family.exact else 20 * len(family.bounds) * self._ends[1]
        self.likelihood = family.likelihood(self._rows, objective, calls)

    def split(self, point: Array) -> tuple[Array, Array, Array]:
        """The family's parameters, the change of the coefficients, and the objective's own."""
        first, second = self._ends
        return point[:first], self._axes @ point[first:second], point[second:]

    def terms(self, point: Array) -> Array:
        """Each row's log density. This also sets `likelihood` to the point."""
        parameters, moved, own = self.split(point)
        if len(moved):
            effects = self.data.exog @ (self.family.regressors.first + moved)
            np.subtract(self._rows, effects[:, None], out=self.likelihood.y)
        try:
            changes = self.family.changes(parameters, moved)
        except InputError:
            # A user's function was led outside the valid models.
            return np.full(len(self._rows), -math.inf)
        terms = self.likelihood(changes, own)
        terms[self._vague] = 0
        return terms

    def loglik(self, point: Array) -> float:
        """The sum of the terms."""
        return float(self.terms(point).sum())

    def describe(self, point: Array) -> tuple[dict[str, float], dict[str, float]]:
        """The parameters and the coefficients, by name."""
        parameters, moved, _ = self.split(point)
        coefficients = (self.family.regressors.first + moved).tolist()
        named = dict(zip(self.data.regressors, coefficients, strict=True))
        return self.family.describe(parameters, moved), named

    def starts(self, *, rescale: bool) -> list[tuple[float, Array]]:
        """The candidates with their likelihoods, the best first."""
        rest = [np.r_[np.zeros(len(self._axes)), own] for own in self.objective.starts()]
        points = map(np.concatenate, itertools.product(self.family.candidates, rest))
        rated = [self._rescaled(at) if rescale else (self.loglik(at), at) for at in points]
        possible = [pair for pair in rated if math.isfinite(pair[0])]
        if not possible:
            raise InputError(
                "y has likelihood 0 at the starting values, so the search cannot begin"
            )
        return sorted(possible, key=lambda pair: -pair[0])

    def _rescaled(self, point: Array) -> tuple[float, Array]:
        """Multiply all variances by the best factor c.

        The Gaussian log-likelihood is a - (N log c + S / c) / 2, so two values give S.
        """

        def times(factor: float) -> Array:
            size = self._ends[0]
            return np.concatenate([self.family.rescaled(point[:size], factor), point[size:]])

        value, count = self.loglik(point), self.count
        factor = 2 * math.log(2) + 4 * (self.loglik(times(2)) - value) / count
        if not 0 < factor < math.inf:
            return value, point
        if not self.objective.robust and 1e-4 < factor < 1e4:
            return value + count / 2 * (factor - 1 - math.log(factor)), times(factor)
        scaled = times(factor)
        return max((value, point), (self.loglik(scaled), scaled), key=lambda pair: pair[0])

    def maximise(self, max_iterations: int, start: Array | None = None) -> Optimum:
        """Climb from the most promising candidates, or from `start` alone."""
        search = Search(self.terms, self.bounds, max_iterations, self.objective.roughness)
        if start is None:
            brief = self.objective.is_brief(len(self.bounds))
            first, *others = (point for _, point in self.starts(rescale=not brief))
            search.climb(first)
            if not brief:
                self._climb_rivals(search, others)
        else:
            search.climb(start)
        search.probe(self.family.probes)
        return search.best

    def _climb_rivals(self, search: Search, starts: list[Array]) -> None:
        """Rival maxima differ in which variances are 0, so start on the other side of each."""
        for position in self.family.probes:
            is_zero = search.best.parameters[position] < _NEAR_ZERO
            flipped = (k for k, at in enumerate(starts) if (at[position] == 0) != is_zero)
            if (k := next(flipped, None)) is not None:
                search.climb(starts.pop(k))
        for point in starts[: self.family.further_climbs]:
            search.climb(point)

    def standard_errors(self, point: Array) -> dict[str, float]:
        """Of the parameters and coefficients."""
        low, high = np.transpose(self.bounds)
        room = 0 * point if self.family.exact else np.minimum(point - low, high - point)
        return standard_errors(
            self.loglik,
            lambda at: or_(*self.describe(at)),
            point,
            room,
            may_round=self.family.may_round,
        )


# A second difference must agree with those over these shares of its step, to this share of itself.
# The shares are no simple fractions, so that rounding does not hit them all alike.
_CHECKED_SHARES, _MAX_DISAGREEMENT = (0.137, 0.293, 0.419), 0.02
# A step is not widened beyond this, or beyond two standard errors, where the fall is 4.
_WIDEST_STEP, _WIDEST_FALL = 2.0, 4.0
# A smaller fall says that the data do not determine the parameter.
_FLAT_FALL = 1e-10


def _widening(fall: Callable[[Array], float], step: Array, max_factor: float) -> float:
    """By how much `step` must grow for its second difference to be clear of rounding."""
    factor = 1.0
    while True:
        whole = fall(factor * step)
        gaps = [abs(fall(share * factor * step) - share**2 * whole) for share in _CHECKED_SHARES]
        is_flat = abs(whole) <= _FLAT_FALL
        if not math.isfinite(whole) or (not is_flat and max(gaps) <= _MAX_DISAGREEMENT * whole):
            return factor
        if whole > _WIDEST_FALL or 2 * factor > max_factor:
            if not is_flat:
                warn(
                    "the standard errors are unreliable, since the likelihood is not smooth at the "
                    "estimate. Does the model's function round its parameters or its results?"
                )
            return factor
        factor *= 2


def standard_errors(
    loglik: Callable[[Array], float],
    describe: Callable[[Array], dict[str, float]],
    point: Array,
    room: Array,
    *,
    may_round: bool = False,
) -> dict[str, float]:
    """From the observed information, by the delta method. Coordinates with no `room` are held.

    The likelihood `may_round` if it goes through a user's function, whose precision is unknown.
    """
    free = np.flatnonzero(room > 1e-6)
    axes = np.eye(len(point))[free] * np.minimum(1e-3, room[free] / 2)[:, None]
    top = loglik(point)

    def fall(step: Array) -> float:
        return 2 * top - loglik(point + step) - loglik(point - step)

    def values(at: Array) -> Array:
        return np.array(list(describe(at).values()))

    # Steps of a fiftieth of a standard error are clear of both rounding and skewness.
    for axis, position in zip(axes, free, strict=True):
        wanted = 0.02 / math.sqrt(max(fall(axis), 1e-8))
        axis *= min(wanted, min(room[position] / 2, 0.1) / axis[position])
        if may_round:
            axis *= _widening(fall, axis, min(room[position] / 2, _WIDEST_STEP) / axis[position])
    information = np.diag([fall(axis) for axis in axes])
    for i, j in itertools.combinations(range(len(axes)), 2):
        mixed = (fall(axes[i] + axes[j]) - information[i, i] - information[j, j]) / 2
        information[i, j] = information[j, i] = mixed
    names = list(describe(point))
    errors = np.full(len(names), math.nan)
    if len(free) and np.isfinite(information).all():
        slopes = np.array([(values(point + a) - values(point - a)) / 2 for a in axes])
        sizes, directions = np.linalg.eigh(information)
        # Along a flat direction the data say nothing, which spoils only what moves along it.
        sizes = np.where(sizes > _FLAT_FALL, sizes, math.nan)
        parts = directions.T @ slopes
        matters = np.abs(parts) > 1e-4 * np.abs(parts).max(axis=0)
        spreads = np.where(matters | np.isfinite(sizes)[:, None], parts / sizes[:, None] ** 0.5, 0)
        errors = np.where(slopes.any(axis=0), np.hypot.reduce(spreads, axis=0), math.nan)
    return dict(zip(names, errors.tolist(), strict=True))
