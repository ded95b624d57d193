"""Find the highest of a log-likelihood's maxima within bounds, and say whether that worked.

A local search takes Newton steps. The curvature is the outer product of the rows' scores (Berndt,
Hall, Hall and Hausman), which comes free with the gradient, corrected by the BFGS formula for
the last few steps. It therefore needs few evaluations, which pays for several starts.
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
# A search stops at this gain.
_TOLERANCE = 1e-5
# Differences are taken over this share of a standard error, well clear of a vague prior's rounding.
_STEP = 0.003
# The longest Newton step of a parameter with bounds; they are logarithms, or the like.
_REACH = 3.0
# The BFGS corrections come from so many steps.
_MEMORY = 2
# A local search is given up if this many times its latest gain, plus the margin, would not reach
# the best maximum so far.
_FUTURE_GAINS, _GAIN_MARGIN = 5, 0.5
# The range of a finite difference's step.
_SHORTEST_STEP, _LONGEST_STEP = 1e-8, 0.01
# Added to the curvature. A regressor that marks one row has no score at its optimum, yet it has
# curvature, and so has the width of a single outlier. Such coordinates get the second number.
_RIDGE, _SINGLE_ROW_RIDGE = 1e-9, 0.05
# If no step gains anything, the search has converged provided that the slope along the step is
# below the first number, or below so many tolerances.
_STALLED_GAIN, _STALLED_TOLERANCES = 10 * NEGLIGIBLE, 300
# A line search keeps this share of a failed step or more, and ends at this share of a tolerance.
_LEAST_BACKTRACK = 0.1
# A step that gains this share of what its slope promised grows by the factor, until it passes the
# limit or twice the reach.
_NEARLY_LINEAR, _LENGTHENING, _LONGEST_MULTIPLE = 0.8, 3, 100
# A point leads to a known maximum if it is within two standard errors, and at most this higher.
_KNOWN_SQUARED_DISTANCE, _KNOWN_EXCESS = 4, 1.0
# Powell's damping keeps at least this share of the curvature along a step.
_POWELL_SHARE = 0.2
_PROBE_ROUNDS = 8


class Optimum(NamedTuple):
    """The best point that was found."""

    parameters: Array
    loglik: float
    converged: bool


class _Evaluation(NamedTuple):
    point: Array
    terms: Array
    loglik: float


class _Iterate(NamedTuple):
    point: Array
    gradient: Array


class Search:
    """Local searches on one likelihood, which share what they find.

    `terms` gives each row's log density at a point. `roughness` is above 1 for a likelihood with
    small jumps: it lengthens the finite differences, and its square widens the tolerance. No
    difference is shorter than `least_steps`. The last `rare` coordinates may rest on a single row,
    and so may any without an upper bound, which belong to regressors.
    """

    def __init__(
        self,
        terms: Terms,
        bounds: Bounds,
        max_iterations: int,
        roughness: float = 1,
        least_steps: Array | float = 0.0,
        rare: int = 0,
    ) -> None:
        self._roughness, self._tolerance = roughness, _TOLERANCE * roughness**2
        self._terms, self._max_iterations = terms, max_iterations
        self._least_steps = least_steps
        self._low, self._high = np.transpose(bounds)
        bounded = np.isfinite(self._high)
        self._reach = np.where(bounded, _REACH, math.inf)
        ridge = np.where(bounded, _RIDGE, _SINGLE_ROW_RIDGE)
        ridge[len(ridge) - rare :] = _SINGLE_ROW_RIDGE
        self._ridge = np.diag(ridge)
        self._maxima: list[tuple[Optimum, Array]] = []

    @property
    def best(self) -> Optimum:
        """The highest end of a local search."""
        return max((maximum for maximum, _ in self._maxima), key=lambda maximum: maximum.loglik)

    def ascend(self, point: Array, held: int = 0) -> None:
        """Go uphill to a maximum, or until the way leads to a known one or cannot beat the best.

        So many of the last coordinates are `held` as long as the point is below the best so far,
        which an earlier search must have set.
        """
        point = np.clip(point, self._low, self._high)
        rows = self._terms(point)
        value, gain, converged = float(rows.sum()), 0.0, False
        secants: list[tuple[Array, Array]] = []
        previous: _Iterate | None = None
        curvature = len(rows) * np.eye(len(point))
        for _ in range(self._max_iterations):
            if held and value > self.best.loglik:
                held, previous = 0, None
            scores, gradient = self._scores(point, rows, curvature, held)
            if previous is not None:
                secant = point - previous.point, previous.gradient - gradient
                secants = [*secants, secant][-_MEMORY:]
            curvature = _corrected(scores @ scores.T + self._ridge, secants)
            step = self._newton(point, gradient, curvature)
            slope = float(gradient @ step)
            if self._is_known(point + step, value + slope):
                return
            upper_bound = value + _FUTURE_GAINS * max(slope, gain) + _GAIN_MARGIN
            if self._maxima and secants and upper_bound < self.best.loglik:
                return
            found = self._line_search(point, step, value, slope)
            if found is None:
                converged = slope < max(_STALLED_GAIN, _STALLED_TOLERANCES * self._tolerance)
                if converged or not secants:
                    break
                previous, secants = None, []  # try again without the BFGS corrections
                continue
            previous, gain = _Iterate(point, gradient), found.loglik - value
            point, rows, value = found
            if converged := max(slope, gain) < self._tolerance:
                break
        self._maxima.append((Optimum(point, value, converged), curvature))

    def restart(self, point: Array) -> None:
        """Like `ascend`, but go all the way, however near a known maximum seems."""
        known, self._maxima = self._maxima, []
        self.ascend(point)
        self._maxima = [*known, *self._maxima]

    def probe(self, probes: dict[int, list[float]]) -> None:
        """Search again while another value of a single parameter is better than the best point."""
        for _ in range(_PROBE_ROUNDS):
            best = self.best
            tried = [(self._terms(at).sum(), at) for at in _varied(best.parameters, probes)]
            value, point = max(tried, key=lambda pair: pair[0], default=(-math.inf, None))
            if point is None or not value > best.loglik + NEGLIGIBLE * self._roughness:
                return
            self.restart(point)

    def _scores(
        self, point: Array, rows: Array, curvature: Array, held: int
    ) -> tuple[Array, Array]:
        """Each row's score by forward differences, and the gradient; 0 where `held`."""
        steps = _STEP / np.sqrt(np.abs(curvature.diagonal()))
        steps = np.minimum(np.maximum(steps, _SHORTEST_STEP), _LONGEST_STEP)
        steps = np.maximum(self._roughness * steps, self._least_steps)
        steps[point + steps > self._high] *= -1
        moved = (point + np.diag(steps))[: len(point) - held]
        scores = np.array([*map(self._terms, moved), *[rows] * held])
        scores = np.where(np.isfinite(scores), scores - rows, 0) / steps[:, None]
        # A forward difference falls short by half the step times the curvature.
        second_derivatives = np.minimum((scores * scores).sum(axis=1), curvature.diagonal())
        return scores, scores.sum(axis=1) + steps / 2 * second_derivatives

    def _newton(self, point: Array, gradient: Array, curvature: Array) -> Array:
        """Go towards the top of the quadratic, holding each parameter that meets a limit."""
        low = np.maximum(self._low - point, -self._reach)
        high = np.minimum(self._high - point, self._reach)
        free = np.where(gradient > 0, high, -low) > 0
        step = np.zeros(len(point))
        while len(moving := free.nonzero()[0]):
            rest = (gradient - curvature @ step)[moving]
            onward = _solved(curvature[moving[:, None], moving], rest)
            distance = np.where(onward > 0, high[moving], low[moving]) - step[moving]
            room = np.divide(distance, onward, out=np.ones(len(onward)), where=onward != 0)
            first = room.argmin()
            step[moving] += min(room[first], 1) * onward
            if not room[first] < 1:
                break
            held = moving[first]
            step[held], free[held] = (high if onward[first] > 0 else low)[held], False
        return step

    def _line_search(
        self, point: Array, step: Array, value: float, slope: float
    ) -> _Evaluation | None:
        """A point above `value` along `step`, in whose direction the derivative is `slope`."""

        def at(length: float) -> _Evaluation:
            there = np.minimum(np.maximum(point + length * step, self._low), self._high)
            rows = self._terms(there)
            return _Evaluation(there, rows, float(rows.sum()))

        length = 1.0
        while not (found := at(length)).loglik > value:
            # The top of the parabola through what is known, within reason.
            drop = (value - found.loglik) / (slope * length) if slope > 0 else math.inf
            length *= max(0.5 / (1 + drop), _LEAST_BACKTRACK) if drop >= 0 else _LEAST_BACKTRACK
            if not slope * length > _LEAST_BACKTRACK * self._tolerance:
                return None
        # Far from the top, or with heavy tails, the scores overstate the curvature.
        while (
            1 <= length < _LONGEST_MULTIPLE
            and found.loglik - value > _NEARLY_LINEAR * slope * length
        ):
            length *= _LENGTHENING
            if (length * np.abs(step) > 2 * self._reach).any():
                break
            if not (further := at(length)).loglik > found.loglik:
                break
            found = further
        return found

    def _is_known(self, point: Array, value: float) -> bool:
        """Is this point in the basin of a maximum that an earlier search reached?"""
        for maximum, curvature in self._maxima:
            offset = point - maximum.parameters
            near = (
                np.abs(offset / self._reach).max() < 1
                and offset @ curvature @ offset < _KNOWN_SQUARED_DISTANCE
            )
            if near and maximum.converged and value < maximum.loglik + _KNOWN_EXCESS:
                return True
        return False


def _solved(curvature: Array, gradient: Array) -> Array:
    """The Newton step. The jumps of a rough likelihood can make the curvature singular."""
    try:
        return np.linalg.solve(curvature, gradient)
    except np.linalg.LinAlgError:
        return np.linalg.lstsq(curvature, gradient)[0]


def _corrected(curvature: Array, secants: list[tuple[Array, Array]]) -> Array:
    """BFGS updates for pairs of a step and the gradient's fall, damped as Powell proposed."""
    for step, fall in secants:
        expected = curvature @ step
        assumed, met = step @ expected, step @ fall
        if assumed > 0:
            if met < _POWELL_SHARE * assumed:
                share = (1 - _POWELL_SHARE) * assumed / (assumed - met)
                fall, met = share * fall + (1 - share) * expected, _POWELL_SHARE * assumed
            curvature = curvature + fall[:, None] * (fall / met)
            curvature -= expected[:, None] * (expected / assumed)
    return curvature


def _varied(point: Array, probes: dict[int, list[float]]) -> Iterator[Array]:
    for position, values in probes.items():
        if point[position] >= max(values):
            continue  # the plateaus are where a variance or a rate is near 0
        for value in values:
            if value != point[position]:
                yield np.concatenate([point[:position], [value], point[position + 1 :]])
