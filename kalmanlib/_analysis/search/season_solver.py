"""Ridge regression on the harmonics of all seasons, with priors estimated from the data."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kalmanlib._analysis.search.whitening import Whitening
from kalmanlib._analysis.terms.seasons import Harmonics, Prior
from kalmanlib._input.checks import Array

# An alternation ends when it lowers the criterion by less than the first number, or by less than
# the second for each observation, or after so many rounds.
_TOLERANCE, _TOLERANCE_EACH, MAX_ROUNDS = 3.0, 0.001, 5
# Conjugate gradients stop when the next step promises less than this, or after so many steps.
_LEAST_PROMISE, _MAX_GRADIENT_STEPS = 0.1, 40


def has_settled(before: float, after: float, count: int) -> bool:
    """Has a round lowered the criterion of `count` observations too little for another?"""
    return before - after < max(_TOLERANCE, _TOLERANCE_EACH * count)


class SeasonEstimate(NamedTuple):
    """The coefficients of one seasonal term."""

    harmonics: Harmonics
    coefficients: Array
    prior: Prior
    information: Array  # of each harmonic, for a common variance of 1
    values: Array  # (T,)


class SeasonSolver:
    """Solves for the seasons of y, given the dynamics and the other regressors.

    `project` takes those regressors out of a whitened series, and `rounding_squares` is what the
    rounding adds to its sum of squares. The coefficients of all seasons lie end to end in one
    complex vector, which starts from the `earlier` estimates.
    """

    def __init__(
        self,
        y: Array,
        harmonics: list[Harmonics],
        whitening: Whitening,
        project: Callable[[Array], Array],
        rounding_squares: float,
        earlier: list[SeasonEstimate],
    ) -> None:
        self._harmonics, self._whitening, self._project = harmonics, whitening, project
        self._rounding_squares = rounding_squares
        self._count = int(np.count_nonzero(whitening.weights))
        ends = np.cumsum([math.prod(each.shape) for each in harmonics]).tolist()
        self._parts = list(map(slice, [0, *ends], ends))
        self._coefficients = np.zeros(ends[-1], dtype=complex)
        self._residual = project(whitening(y))
        start = np.concatenate([_carried_over(each, earlier).ravel() for each in harmonics])
        self._move(start, self._whitened(start))

    def solve(self, information: list[Array]) -> tuple[list[SeasonEstimate], float]:
        """Alternate between the priors and the coefficients, given each season's `information`.

        Returns the seasons, and the sum of their squared coefficients over the prior variances.
        """
        pairs = zip(information, self._harmonics, strict=True)
        of_each = np.concatenate([np.tile(own, harmonics.shape[0]) for own, harmonics in pairs])
        prior_squares, criterion = 0.0, math.inf
        for _ in range(MAX_ROUNDS):
            priors = self._priors(of_each, (self._squares() + prior_squares) / self._count)
            prior_squares = self._minimise(
                of_each, np.concatenate([p.ratios.ravel() for p in priors])
            )
            previous = criterion
            criterion = self._count * math.log(self._squares() + prior_squares)
            criterion += sum(prior.penalty for prior in priors)
            if has_settled(previous, criterion, self._count):
                break
        parts = zip(
            self._harmonics, self._split(self._coefficients), priors, information, strict=True
        )
        seasons = [
            SeasonEstimate(harmonics, coefficients, prior, own, harmonics.values(coefficients))
            for harmonics, coefficients, prior, own in parts
        ]
        return seasons, prior_squares

    def _priors(self, information: Array, variance: float) -> list[Prior]:
        """From the t-value that each coefficient would have without shrinkage, given the others."""
        squared_t = np.abs(self._scores + information * self._coefficients) ** 2
        squared_t /= information * variance
        pairs = zip(self._harmonics, self._split(squared_t), strict=True)
        return [harmonics.prior(own, self._count) for harmonics, own in pairs]

    def _minimise(self, information: Array, ratios: Array) -> float:
        """Conjugate gradients under these priors. Returns the priors' sum of squares."""
        is_free = ratios > 0
        if (dropped := self._coefficients * ~is_free).any():
            self._move(-dropped, self._whitened(-dropped))
        ridge = information / np.where(is_free, ratios, math.inf)
        # The preconditioner: the error variances that orthogonal regressors would have.
        error_variances = is_free / (information + ridge)
        direction, last_promise = np.zeros_like(self._coefficients), 1.0
        for _ in range(_MAX_GRADIENT_STEPS):
            gradient = self._scores - ridge * self._coefficients
            promise = np.vdot(gradient, error_variances * gradient).real
            if promise <= _LEAST_PROMISE * self._squares() / self._count:
                break
            direction = error_variances * gradient + promise / last_promise * direction
            effect, last_promise = self._whitened(direction), promise
            length = promise / (effect @ effect + ridge @ np.abs(direction) ** 2)
            self._move(length * direction, length * effect)
        return float(ridge @ np.abs(self._coefficients) ** 2)

    def _move(self, change: Array, effect: Array) -> None:
        """Add to the coefficients. `effect` is the `_whitened` change."""
        self._coefficients = self._coefficients + change
        self._residual = self._residual - effect
        weighted = self._whitening.transposed(self._residual)
        self._scores = np.concatenate(
            [each.transposed(weighted).ravel() for each in self._harmonics]
        )

    def _squares(self) -> float:
        return float(self._residual @ self._residual) + self._rounding_squares

    def _split(self, vector: Array) -> list[Array]:
        pairs = zip(self._harmonics, self._parts, strict=True)
        return [vector[part].reshape(each.shape) for each, part in pairs]

    def _whitened(self, coefficients: Array) -> Array:
        """The seasons that these coefficients give, whitened and without the other regressors."""
        values = map(Harmonics.values, self._harmonics, self._split(coefficients))
        return self._project(self._whitening(np.sum(list(values), axis=0)))


def _carried_over(harmonics: Harmonics, earlier: list[SeasonEstimate]) -> Array:
    """Starting values: the earlier coefficients of the same harmonics, or else 0."""
    coefficients = np.zeros(harmonics.shape, dtype=complex)
    for season in earlier:
        if season.harmonics is harmonics:
            return season.coefficients
        is_same = season.harmonics.term.period == harmonics.term.period
        if is_same and np.array_equal(season.harmonics.orders, harmonics.orders):
            coefficients[0] = season.coefficients[0]
    return coefficients
