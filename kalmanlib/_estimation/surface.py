"""A family, an objective and a series, as one function of a point: its maximum and curvature."""

import math
from typing import NamedTuple

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._estimation.covariance import Covariance, covariance
from kalmanlib._estimation.data import Data
from kalmanlib._estimation.differenced import DifferencedLikelihood
from kalmanlib._estimation.families import Family
from kalmanlib._estimation.least_squares import solve_normal_equations
from kalmanlib._estimation.likelihood import Likelihood
from kalmanlib._estimation.objectives import Objective
from kalmanlib._estimation.search import Optimum, Search
from kalmanlib._estimation.transform import NO_VALUES, Values
from kalmanlib._input.checks import Array

# A variance whose coordinate is below this is as good as 0.
_NEAR_ZERO = 1.0
# A search evaluates about this many points, times the square of its number of coordinates.
_EVALUATIONS = 20
# The likelihood after a rescaling by more than this factor is computed, not predicted.
_MOST_PREDICTED_FACTOR = 1e4
# Adjusting the variances to other outliers can make up for this much log-likelihood.
_PROMISING_LOSS = 2.0


class Parameters(NamedTuple):
    """All that is estimated, in terms that do not depend on the coordinates of one search."""

    values: Values
    coefficients: Array  # of the family's `regressors`
    objective: Array  # the objective's own


class Surface:
    """A point has the coordinates of the family, of the regressors, and of the objective.

    The Gaussian likelihood of differences needs none for the regressors: it concentrates them out.
    """

    def __init__(self, family: Family, objective: Objective, data: Data) -> None:
        self.family, self.objective, self.data = family, objective, data
        rows, regressors = data.rows.copy(), family.regressors
        rows[family.ignored_rows[family.ignored_rows < len(rows)]] = math.nan
        self._vague = family.vague_rows[family.vague_rows < len(rows)]
        self.count = int(np.count_nonzero(~np.isnan(rows))) - len(self._vague)
        self._axes, design = family.scale * regressors.axes, regressors.design[: len(rows)]
        self._rest, self._design = rows, design @ self._axes
        if len(self._axes):
            self._rest = rows - (design @ regressors.first)[:, None]

        self._differences = (
            None if objective.robust or family.is_exact else family.differences(data)
        )
        searched = len(self._axes) if self._differences is None else 0
        self._family_part = slice(len(family.bounds))
        self._regressor_part = slice(len(family.bounds), len(family.bounds) + searched)
        self._objective_part = slice(self._regressor_part.stop, None)
        free = [(-math.inf, math.inf)] * searched
        self.bounds = [*family.bounds, *free, *objective.bounds(self.count)]
        if self._differences is None:
            size = len(family.bounds) * self._regressor_part.stop
            calls = 1 if family.is_exact else _EVALUATIONS * size
            self.filter = Likelihood(family.model, rows, objective, calls, self._vague)
        else:
            self._profile = DifferencedLikelihood(self._differences, self._rest, self._design)

    def terms(self, point: Array) -> Array:
        """Each row's log density."""
        family = self.family
        values = family.transform.values(point[self._family_part])
        if self._differences is not None:
            return self._profile(family.banded_covariance(values, self._differences))
        moved = NO_VALUES
        if len(coordinates := point[self._regressor_part]):
            moved = self._axes @ coordinates
            np.subtract(self._rest, (self._design @ coordinates)[:, None], out=self.filter.y)
        try:
            changes = family.changes(values, moved)
        except InputError:
            # A user's function was led outside the valid models.
            return np.full(len(self._rest), -math.inf)
        return self.filter(changes, point[self._objective_part])

    def loglik(self, point: Array) -> float:
        """The sum of the terms."""
        return float(self.terms(point).sum())

    def parameters(self, point: Array) -> Parameters:
        """Those at a point."""
        coordinates = point[self._regressor_part]
        if self._differences is not None and len(self._axes):
            self.terms(point)
            coordinates = self._profile.coefficients
        return Parameters(
            self.family.transform.values(point[self._family_part]),
            self.family.regressors.first + self._axes @ coordinates,
            point[self._objective_part],
        )

    def point(self, parameters: Parameters) -> Array:
        """The inverse of `parameters`."""
        coordinates = NO_VALUES
        if self._differences is None:
            moved = parameters.coefficients - self.family.regressors.first
            coordinates = np.linalg.solve(self._axes, moved)
        own = self.family.transform.point(parameters.values)
        return np.concatenate([own, coordinates, parameters.objective])

    def describe(self, parameters: Parameters) -> tuple[dict[str, float], dict[str, float]]:
        """The family's parameters and the regressors' coefficients, by name."""
        coefficients = parameters.coefficients.tolist()
        mean = coefficients.pop() if self.family.regressors.has_mean else 0.0
        named = dict(zip(self.data.regressors, coefficients, strict=True))
        return self.family.describe(parameters.values, mean), named

    def without_noise(self) -> Optimum:
        """The optimum of a series that follows its model exactly."""
        point = np.zeros(len(self.bounds))
        point[self._objective_part] = [low for low, _ in self.bounds[self._objective_part]]
        return Optimum(point, self.loglik(point), True)

    def _starts(self) -> list[Array]:
        """A point for each of the family's candidates."""
        regressors = np.zeros(self._regressor_part.stop - self._regressor_part.start)
        objective = self.objective.start()
        return [np.concatenate([own, regressors, objective]) for own in self.family.candidates]

    def ranked(self, points: list[Array], *, rescale: bool = False) -> list[Array]:
        """The possible ones of these points, from the most likely one down."""
        rated = [self._rescaled(at) if rescale else (self.loglik(at), at) for at in points]
        possible = [(loglik, point) for loglik, point in rated if math.isfinite(loglik)]
        if not possible:
            raise InputError(
                "y has likelihood 0 at the starting values, so the search cannot begin"
            )
        return [point for _, point in sorted(possible, key=lambda pair: -pair[0])]

    def _rescaled(self, point: Array) -> tuple[float, Array]:
        """Multiply all variances by the best factor c.

        For N values, the Gaussian log-likelihood is a - (N log c + S / c) / 2. Its values at c = 1
        and c = 2 give S, and the best c is S / N. Returns the log-likelihood there, and the point.
        """
        value, count, rescaled = self.loglik(point), self.count, self.family.transform.rescaled
        factor = 2 * math.log(2) + 4 * (self.loglik(rescaled(point, 2)) - value) / count
        if not 0 < factor < math.inf:
            return value, point
        scaled = rescaled(point, factor)
        if not self.objective.robust and max(factor, 1 / factor) < _MOST_PREDICTED_FACTOR:
            return value + count / 2 * (factor - 1 - math.log(factor)), scaled
        return max((value, point), (self.loglik(scaled), scaled), key=lambda pair: pair[0])

    def maximise(
        self, max_iterations: int, start: Array | None = None, least_steps: Array | float = 0.0
    ) -> Optimum:
        """Search from the most promising candidates, or from `start` alone."""
        family, roughness = self.family, self.objective.roughness * self.family.roughness
        rare = self.objective.rare
        search = Search(self.terms, self.bounds, max_iterations, roughness, least_steps, rare)
        if start is not None:
            search.ascend(start)
        else:
            self._search_from_candidates(search)
        self._search_from_alternatives(search)
        search.probe(family.probes)
        return search.best

    def _search_from_alternatives(self, search: Search) -> None:
        """Search once more, if other parameters of the objective are nearly as good."""
        best, part = search.best, self._objective_part
        others = self.objective.alternatives(best.parameters[part], self.count)
        points = [np.append(best.parameters[: part.start], own) for own in others]
        logliks = [self.loglik(point) for point in points]
        if points and max(logliks) > best.loglik - _PROMISING_LOSS:
            search.restart(points[np.argmax(logliks)])

    def _search_from_candidates(self, search: Search) -> None:
        family, starts = self.family, self._starts()
        brief = self.objective.brief_starts(starts, self._regressor_part.stop)
        if brief and family.probes:  # the probes make up for the starts that are left out
            search.ascend(self.ranked(brief)[0])
            return
        best, *others = self.ranked(starts, rescale=True)
        search.ascend(best)

        def ascend(point: Array) -> None:
            # The outliers are much the same under every maximum.
            if held := self.objective.nuisance:
                point[self._objective_part] = search.best.parameters[self._objective_part]
            search.ascend(point, held)

        # Local maxima differ in which variances are 0, so start on the other side of each.
        for position in family.probes:
            is_zero = search.best.parameters[position] < _NEAR_ZERO
            flipped = (k for k, at in enumerate(others) if (at[position] == 0) != is_zero)
            if (k := next(flipped, None)) is not None:
                ascend(others.pop(k))
        for point in others[: family.further_starts]:
            ascend(point)

    def covariance(self, point: Array) -> Covariance:
        """Of the parameters and then the coefficients."""

        def named(parameters: Parameters) -> dict[str, float]:
            own, coefficients = self.describe(parameters)
            return own | coefficients

        low, high = np.transpose(self.bounds)
        room = (
            np.zeros(len(point)) if self.family.is_exact else np.minimum(point - low, high - point)
        )
        conditional = []
        if self._differences is not None and len(self._axes):
            # For known parameters, the coefficients still have the errors of least squares.
            best, information = self.parameters(point), self._profile.information
            root = np.linalg.cholesky(solve_normal_equations(information, np.eye(len(information))))
            for error in (self._axes @ root).T:
                conditional.append(named(best._replace(coefficients=best.coefficients + error)))
        return covariance(
            self.loglik,
            lambda at: named(self.parameters(at)),
            point,
            room,
            may_round=self.family.may_round,
            independent_errors=conditional,
        )
