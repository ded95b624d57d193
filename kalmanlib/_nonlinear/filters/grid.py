"""A scalar state on an even grid, as a finite model.

Sums over an even grid integrate smooth, vanishing functions with an error that falls faster
than any power of the spacing, so one and a half points per standard deviation are enough.

A whole series is filtered again if its grid turns out too narrow or too coarse. Streams and
forecasts cannot start again. They repeat only the last step, on a grid that contains the old
points. Those keep their probabilities and the new points get none, so the change loses nothing.
"""

import copy
import math
from typing import Any, NamedTuple, Self

import numpy as np

from kalmanlib._errors import InputError, warn
from kalmanlib._input.checks import Array
from kalmanlib._nonlinear.densities.base import Density
from kalmanlib._nonlinear.densities.kernels import volatility_log_densities
from kalmanlib._nonlinear.filters.finite_state import FiniteStateRecursion
from kalmanlib._nonlinear.filters.recursion import BayesRecursion, Outputs, volatility_form
from kalmanlib._nonlinear.models.finite import FiniteModel
from kalmanlib._nonlinear.models.gaussian import LinearAdapter
from kalmanlib._nonlinear.models.general import Extent, Model
from kalmanlib._nonlinear.models.transitions import Transition, matrix_transition, predict

# The transition matrix of the largest grid takes 200 MB.
MAX_POINTS = 5000
_MIN_POINTS = 32
_POINTS_PER_SD = 1.5
# Transitions with a log density this far below their row's largest are dropped, leaving a band.
_LOG_BAND = 200.0
# A predicted probability below this may be wrong because of those dropped transitions.
_MIN_RELIABLE_PREDICTION = 1e-70
# The grid is too narrow if an end point has more filtered probability: that of 5 sd and beyond.
_EDGE_PROBABILITY = 1e-7
# A prior or a prediction that is cut off matters only once it changes loglik's fifth decimal.
_CONFINED_PROBABILITY = 1e-5
# Likewise for the filtered probability that descends from the end of a tail that was cut off.
_TRUNCATION_PROBABILITY = 1e-5
# A normal density puts this much on one point when the spacing is 1.13 standard deviations.
_PEAK_PROBABILITY = 0.45
# Its squared probabilities then have this sum, also if its mode falls between two points.
_CONCENTRATION = 0.32
# An adaptive grid drops the points beyond the last one with this probability when it moves.
_NEGLIGIBLE_PROBABILITY = 1e-100
# It widens when an end point has more probability than this. A linear model's state may wander,
# and a surprise can revive the far tail; stochastic volatility stays in its stationary range.
_LINEAR_EDGE, _STATIONARY_EDGE = 1e-50, 1e-10


class GridLayout(NamedTuple):
    """Evenly spaced points, and what a filter may change about them."""

    low: float
    high: float
    points: int
    may_widen: bool
    may_refine: bool


def points_needed(extent: Extent) -> int:
    """The size of a grid that covers and resolves `extent`."""
    needed = (extent.high - extent.low) / extent.resolution * _POINTS_PER_SD
    if not needed < MAX_POINTS:
        raise InputError(
            f"model needs a grid of {needed:.3g} points from {extent.low:.3g} to "
            f"{extent.high:.3g}, and the limit is {MAX_POINTS}; give narrower bounds"
        )
    return max(math.ceil(needed) + 1, _MIN_POINTS)


class _GridModel(FiniteModel):
    """The Markov chain on `grid` whose probabilities are proportional to the model's densities."""

    def __init__(self, model: Model, grid: Array, start: Array | None) -> None:
        self._model = model
        self._grid = grid
        self.states = grid[:, None]
        self.initial = _normalised(model._start_logpdf(grid)) if start is None else start
        if not self.initial.any():
            raise InputError("bounds must cover the state at time 0, whose density is zero there")
        self._classes = np.arange(len(grid), dtype=np.int64)
        self.has_point_prior = isinstance(model, LinearAdapter) and model._starts_at_a_point()
        self._cached_time = 0
        self._cached_transition: Transition
        self.peak = 0.0
        """The largest transition probability of a typical row. It is large on a coarse grid."""

    def _varies(self) -> bool:
        return self._model._varies()

    def _transition(self, t: int) -> Transition:
        if not self._varies():
            # One matrix serves all times, except the first if the prior is a point.
            t = min(t, 2) if self.has_point_prior else 1
        if t != self._cached_time:
            matrix = _normalised(self._model._move_logpdf(self._grid[None], self.states, t))
            self.peak = max(self.peak, float(np.median(matrix[:, 1:-1].max(axis=1))))
            self._cached_transition = matrix_transition(matrix)
            self._cached_time = t
        return self._cached_transition

    def _class_moments(self, t: int) -> tuple[Array, Array]:
        return self._model._moments(self._grid[None], t)


def _normalised(logs: Array) -> Array:
    """Probabilities along the last axis, from log densities that are known up to a constant."""
    top = logs.max(axis=-1, keepdims=True)
    logs = logs - np.where(top > -np.inf, top, 0)
    values = np.exp(logs, out=np.zeros(logs.shape), where=logs > -_LOG_BAND)
    values /= np.maximum(values.sum(axis=-1, keepdims=True), 1)
    return values


class GridRecursion(FiniteStateRecursion):
    """The forward algorithm on a fixed grid, which checks that it is wide and fine enough."""

    method = "grid"
    _model: _GridModel

    def __init__(
        self,
        model: Model,
        density: Density,
        grid: GridLayout,
        t: int = 0,
        start: Array | None = None,
    ) -> None:
        """From the model's prior, or from the probabilities `start` at a later time `t`."""
        self.grid = grid
        self._grid = np.linspace(grid.low, grid.high, grid.points)
        super().__init__(_GridModel(model, self._grid, start), density)
        self.t = t
        self._volatility_form = volatility_form(model, density)
        self._usual_batch_size = self.batch_size
        if self._model.has_point_prior:
            self.batch_size = 1
        self.too_narrow = self.too_coarse = self._beyond_reliable_tail = False
        has_prior_density = t == 0 and not self._model.has_point_prior
        self._confined = (
            has_prior_density and self._model.initial[[0, -1]].max() > _CONFINED_PROBABILITY
        )

    def saved(self) -> dict[str, Any]:
        return BayesRecursion.saved(self) | {
            "grid": self.grid._asdict(),
            "probabilities": self._probabilities.copy(),
        }

    def _log_densities(self, y: Array, mean: Array, cov: Array) -> Array:
        if not self._volatility_form:
            return super()._log_densities(y, mean, cov)
        table = np.empty((len(y), len(self._grid)))
        volatility_log_densities(*self._volatility_form, y[:, 0].copy(), self._grid, table)
        return table

    def _inspect(self, predicted: Array, filtered: Array, mode_prior: Array) -> None:
        self.batch_size = self._usual_batch_size
        self.too_narrow |= bool(filtered[:, [0, -1]].max() > _EDGE_PROBABILITY)
        self._confined |= bool(predicted[:, [0, -1]].max() > _CONFINED_PROBABILITY)
        self.too_coarse |= bool(max(filtered[:, 1:-1].max(), self._model.peak) > _PEAK_PROBABILITY)
        self.too_coarse |= bool(np.square(filtered[:, 1:-1]).sum(axis=1).max() > _CONCENTRATION)
        self._beyond_reliable_tail |= bool(mode_prior.min() < _MIN_RELIABLE_PREDICTION)
        if self.t == 0:
            # A surprising first observation can draw on the part of the prior that was cut off.
            from_truncated_tail = self._part_from_truncated_tail(
                np.zeros(len(self._grid)), predicted[0], filtered[0]
            )
            self.too_narrow |= bool(from_truncated_tail.sum() > _TRUNCATION_PROBABILITY)

    def _part_from_truncated_tail(self, earlier: Array, predicted: Array, filtered: Array) -> Array:
        """The part of `filtered` whose paths have touched the end of a truncated tail.

        `earlier` is that part of the previous time's probabilities.
        """
        before = self._probabilities
        source = earlier.copy()
        ends = np.flatnonzero(before)[[0, -1]]
        # An end that holds more than this is no tail, and has a warning of its own.
        ends = ends[before[ends] <= _EDGE_PROBABILITY]
        source[ends] = before[ends]
        moved = np.empty(len(source))
        predict(*self._model._transition(self.t + 1), source, np.empty(0), moved)
        return moved / np.where(predicted > 0, predicted, 1) * filtered

    def problem(self) -> str | None:
        """The warning to give if the grid was inadequate so far, or None."""
        if self.too_narrow:
            low, high = self._grid[[0, -1]]
            return f"the state reaches the edge of the grid ({low:.4g}, {high:.4g}); widen bounds"
        if self._beyond_reliable_tail:
            return "an outlier pulls the state further than the grid follows; use a robust density"
        if self.too_coarse:
            return f"a grid of {len(self._grid)} points is too coarse for this model; add points"
        if self._confined:
            return (
                "the prior or a prediction reaches the edge of the grid, so loglik is that of a "
                "state confined to it; widen bounds"
            )
        return None


class _StepwiseGridRecursion(GridRecursion):
    """A fixed grid that is checked anew at each step, also for tails that earlier grids cut off."""

    edge = 0.0
    """The largest probability of an end point in the last step."""
    from_truncated_tail: Array
    """The part of each probability whose paths have touched an end of the known tail."""

    def _inspect(self, predicted: Array, filtered: Array, mode_prior: Array) -> None:
        self.too_narrow = self.too_coarse = self._beyond_reliable_tail = False
        self._confined &= self.t == 0
        super()._inspect(predicted, filtered, mode_prior)
        self.edge = max(filtered[0, [0, -1]].max(), predicted[0, [0, -1]].max())
        if self.t == 0 and not self._model.has_point_prior:
            self.edge = max(self.edge, self._probabilities[[0, -1]].max())
        self.from_truncated_tail = self._part_from_truncated_tail(
            self.from_truncated_tail, predicted[0], filtered[0]
        )
        if self.from_truncated_tail.sum() > _TRUNCATION_PROBABILITY:
            self._beyond_reliable_tail = True
            self.from_truncated_tail = np.zeros(self.grid.points)


class AdaptiveGridRecursion(BayesRecursion):
    """A grid that moves, widens and refines as it goes. A step that fails changes nothing."""

    method = GridRecursion.method
    batch_size = 1

    def __init__(
        self,
        model: Model,
        density: Density,
        grid: GridLayout,
        t: int = 0,
        start: Array | None = None,
    ) -> None:
        self._model = model
        self.density = density
        self.t = t
        self._current = _StepwiseGridRecursion(model, density, grid, t, start)
        self._current.from_truncated_tail = np.zeros(grid.points)
        self._max_edge_probability = (
            _LINEAR_EDGE if isinstance(model, LinearAdapter) else _STATIONARY_EDGE
        )
        self._last_problem: str | None = None

    def advance(self, y: Array, details: bool) -> Outputs:
        attempt = copy.copy(self._current)
        widening = refinement = 1
        while True:
            outputs = attempt.advance(y, details)
            grid = attempt.grid
            coarse = attempt.too_coarse and grid.may_refine
            if grid.may_widen and (
                attempt.too_narrow or (attempt.edge > self._max_edge_probability and not coarse)
            ):
                widening *= 2
            elif coarse:
                refinement *= 2
            else:
                break
            if (moved := self._regridded(widening, refinement)) is None:
                break
            attempt = moved
        # Consecutive steps with the same problem warn once.
        if (problem := attempt.problem()) and problem != self._last_problem:
            warn(f"at t = {attempt.t}, {problem}")
        self._current = attempt
        self.t = attempt.t
        self._last_problem = problem
        return outputs

    def _regridded(self, widening: int, refinement: int) -> _StepwiseGridRecursion | None:
        """The present distribution on a wider or finer grid; None if that is too large."""
        old = self._current.grid
        _, probabilities = self._current.distribution()
        first, last = 0, old.points - 1
        if old.may_widen and self.t:
            first, last = np.flatnonzero(probabilities > _NEGLIGIBLE_PROBABILITY)[[0, -1]].tolist()
        margin = (widening - 1) * max(last - first, _MIN_POINTS // 2) // 2
        points = (last - first + 2 * margin) * refinement + 1
        if points > MAX_POINTS:
            return None
        spacing = (old.high - old.low) / (old.points - 1)
        low = old.low + (first - margin) * spacing
        high = old.high + (last + margin - (old.points - 1)) * spacing
        kept = slice(first, last + 1)
        places = (margin + np.arange(last + 1 - first)) * refinement
        start, from_truncated_tail = np.zeros((2, points))
        start[places], from_truncated_tail[places] = (
            probabilities[kept],
            self._current.from_truncated_tail[kept],
        )
        grid = old._replace(low=low, high=high, points=points)
        moved = _StepwiseGridRecursion(
            self._model, self.density, grid, self.t, start if self.t else None
        )
        moved.from_truncated_tail = from_truncated_tail
        return moved

    def distribution(self) -> tuple[Array, Array]:
        model = self._model
        if self.t == 0 and isinstance(model, LinearAdapter) and model._starts_at_a_point():
            return model._model.initial_mean[None].copy(), np.ones(1)
        return self._current.distribution()

    def observation_moments(self) -> tuple[Array, Array]:
        return self._current.observation_moments()

    def saved(self) -> dict[str, Any]:
        return self._current.saved() | {"via_edge": self._current.from_truncated_tail.copy()}

    @classmethod
    def resumed(cls, model: Model, density: Density, saved: dict[str, Any]) -> Self:
        start = np.array(saved["probabilities"])
        moving = cls(model, density, GridLayout(**saved["grid"]), saved["time"], start)
        # A forecast may start from a whole series, which has none.
        moving._current.from_truncated_tail[:] = saved.get("via_edge", 0.0)
        return moving
