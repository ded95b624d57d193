"""Find the highest of a log-likelihood's maxima within bounds, and say whether that worked.

Each climb takes Newton steps. The curvature is the outer product of the rows' scores (Berndt,
Hall, Hall and Hausman), which comes free with the gradient, corrected by the BFGS formula for
the last few steps. A climb therefore needs few evaluations, which pays for several climbs.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from kalmanlib._input.checks import Array

Bounds = list[tuple[float, float]]
Terms = Callable[[Array], Array]

# A gain in log-likelihood below this means nothing statistically.
NEGLIGIBLE = 1e-3
_TOLERANCE = 1e-5
# Differences are taken over this share of a standard error, well clear of a vague prior's rounding.
_STEP = 0.003
# The longest step of a parameter with bounds; they are logarithms, or the like.
_REACH = 3.0
_MEMORY = 2
# A climb is given up if this many times its latest gain would not catch up with the best.
_HOPE = 5


class Optimum(NamedTuple):
    """The best point that was found."""

    parameters: Array
    loglik: float
    converged: bool


class Search:
    """Climbs on one likelihood, which share what they find."""

    def __init__(
        self, terms: Terms, bounds: Bounds, max_iterations: int, roughness: float = 1
    ) -> None:
        self._roughness, self._tolerance = roughness, _TOLERANCE * roughness**2
        self._terms, self._max_iterations = terms, max_iterations
        self._low, self._high = np.transpose(bounds)
        bounded = np.isfinite(self._high)
        self._reach = np.where(bounded, _REACH, math.inf)
        # A regressor that marks one row has no score at its optimum, yet it has curvature.
        self._ridge = np.diag(np.where(bounded, 1e-9, 0.05))
        self._summits: list[tuple[Optimum, Array]] = []

    @property
    def best(self) -> Optimum:
        """The highest end of a climb."""
        return max((summit for summit, _ in self._summits), key=lambda summit: summit.loglik)

    def climb(self, point: Array) -> None:
        """Go uphill to a maximum, or until the way leads to a known one or cannot beat the best."""
        point = np.clip(point, self._low, self._high)
        rows = self._terms(point)
        value, gain, converged = float(rows.sum()), 0.0, False
        secants: list[tuple[Array, Array]] = []
        before, curvature = None, len(rows) * np.eye(len(point))
        for _ in range(self._max_iterations):
            scores, gradient = self._scores(point, rows, curvature)
            if before is not None:
                secants = [*secants, (point - before[0], before[1] - gradient)][-_MEMORY:]
            curvature = _corrected(scores @ scores.T + self._ridge, secants)
            step = self._newton(point, gradient, curvature)
            slope = float(gradient @ step)
            if self._is_known(point + step, value + slope):
                return
            hope = value + _HOPE * max(slope, gain) + 0.5
            if self._summits and secants and hope < self.best.loglik:
                return
            found = self._along(point, step, value, slope)
            if found is None:
                converged = slope < max(10 * NEGLIGIBLE, 300 * self._tolerance)
                if converged or not secants:
                    break
                before, secants = None, []
                continue
            before, gain = (point, gradient), found[2] - value
            point, rows, value = found
            if converged := max(slope, gain) < self._tolerance:
                break
        self._summits.append((Optimum(point, value, converged), curvature))

    def probe(self, probes: dict[int, list[float]]) -> None:
        """Climb again while another value of a single parameter is better than the best point."""
        for _ in range(8):
            best = self.best
            tried = [(self._terms(at).sum(), at) for at in _varied(best.parameters, probes)]
            value, point = max(tried, key=lambda pair: pair[0], default=(-math.inf, None))
            if point is None or not value > best.loglik + NEGLIGIBLE * self._roughness:
                return
            self.climb(point)

    def _scores(self, point: Array, rows: Array, curvature: Array) -> tuple[Array, Array]:
        """Each row's score by forward differences, and the gradient."""
        steps = np.clip(_STEP / np.sqrt(np.abs(curvature.diagonal())), 1e-8, 0.01)
        steps *= self._roughness
        steps[point + steps > self._high] *= -1
        scores = np.array([self._terms(moved) for moved in point + np.diag(steps)])
        scores = np.where(np.isfinite(scores), scores - rows, 0) / steps[:, None]
        # A forward difference falls short by half the step times the curvature.
        return scores, scores.sum(axis=1) + steps / 2 * np.minimum(
            (scores * scores).sum(axis=1), curvature.diagonal()
        )

    def _newton(self, point: Array, gradient: Array, curvature: Array) -> Array:
        """Go towards the top of the quadratic, holding each parameter that meets a limit."""
        low = np.maximum(self._low - point, -self._reach)
        high = np.minimum(self._high - point, self._reach)
        free = np.where(gradient > 0, high, -low) > 0
        step = np.zeros(len(point))
        while len(moving := free.nonzero()[0]):
            rest = (gradient - curvature @ step)[moving]
            onward = np.linalg.solve(curvature[moving[:, None], moving], rest)
            room = (np.where(onward > 0, high[moving], low[moving]) - step[moving]) / (
                onward + (onward == 0) * -1e-300
            )
            first = room.argmin()
            step[moving] += min(room[first], 1) * onward
            if not room[first] < 1:
                break
            held = moving[first]
            step[held], free[held] = (high if onward[first] > 0 else low)[held], False
        return step

    def _along(
        self, point: Array, step: Array, value: float, slope: float
    ) -> tuple[Array, Array, float] | None:
        """A higher point in the direction of `step`, with its terms and their sum."""

        def at(length: float) -> tuple[Array, Array, float]:
            there = np.minimum(np.maximum(point + length * step, self._low), self._high)
            rows = self._terms(there)
            return there, rows, float(rows.sum())

        length = 1.0
        while not (found := at(length))[2] > value:
            # The top of the parabola through what is known, within reason.
            drop = (value - found[2]) / (slope * length) if slope > 0 else math.inf
            length *= max(0.5 / (1 + drop), 0.1) if drop >= 0 else 0.1
            if not slope * length > 0.1 * self._tolerance:
                return None
        # Far from the top, or with heavy tails, the scores overstate the curvature.
        while length >= 1 and found[2] - value > 0.8 * slope * length and length < 100:
            length *= 3
            if (length * np.abs(step) > 2 * self._reach).any():
                break
            if not (further := at(length))[2] > found[2]:
                break
            found = further
        return found

    def _is_known(self, point: Array, value: float) -> bool:
        """Is this the slope of a maximum that an earlier climb reached?"""
        for summit, curvature in self._summits:
            offset = point - summit.parameters
            near = np.abs(offset / self._reach).max() < 1 and offset @ curvature @ offset < 4
            if near and summit.converged and value < summit.loglik + 1:
                return True
        return False


def _corrected(curvature: Array, secants: list[tuple[Array, Array]]) -> Array:
    """BFGS updates for pairs of a step and the gradient's fall, damped as Powell proposed."""
    for step, fall in secants:
        expected = curvature @ step
        assumed, met = step @ expected, step @ fall
        if assumed > 0:
            if met < 0.2 * assumed:
                share = 0.8 * assumed / (assumed - met)
                fall, met = share * fall + (1 - share) * expected, 0.2 * assumed
            curvature = curvature + fall[:, None] * (fall / met)
            curvature -= expected[:, None] * (expected / assumed)
    return curvature


def _varied(point: Array, probes: dict[int, list[float]]) -> Iterator[Array]:
    for position, values in probes.items():
        # Well inside its range a parameter is not on a plateau.
        for value in values if point[position] < max(values) else ():
            if value != point[position]:
                yield np.concatenate([point[:position], [value], point[position + 1 :]])
