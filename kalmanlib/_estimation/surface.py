"""A family, an objective and a series, as one function of a vector: its maximum and curvature."""

import itertools
import math
from operator import or_

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._estimation.covariance import Covariance, covariance
from kalmanlib._estimation.data import Data
from kalmanlib._estimation.families import Family
from kalmanlib._estimation.likelihood import Objective
from kalmanlib._estimation.search import Optimum, Search
from kalmanlib._input.checks import Array

_NEAR_ZERO = 1.0


class Surface:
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

    def covariance(self, point: Array) -> Covariance:
        """Of the parameters and coefficients."""
        low, high = np.transpose(self.bounds)
        room = 0 * point if self.family.exact else np.minimum(point - low, high - point)
        return covariance(
            self.loglik,
            lambda at: or_(*self.describe(at)),
            point,
            room,
            may_round=self.family.may_round,
        )
