"""A scalar state on an even grid, as a finite model.

Sums over an even grid integrate smooth, vanishing functions with an error that falls faster
than any power of the spacing, so one and a half points per standard deviation are enough.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array
from kalmanlib._nonlinear.densities.centred import centred_log_densities
from kalmanlib._nonlinear.densities.standard import Density
from kalmanlib._nonlinear.filters.chain import ChainRun
from kalmanlib._nonlinear.filters.runs import Run
from kalmanlib._nonlinear.models.finite import FiniteModel
from kalmanlib._nonlinear.models.gaussian import LinearAdapter, StochasticVolatility
from kalmanlib._nonlinear.models.general import Extent, Model
from kalmanlib._nonlinear.models.transitions import Transition, matrix_transition, predict

MAX_POINTS = 5000
VIA_EDGE_PROBABILITY = 1e-5
_POINTS_PER_DEVIATION = 1.5
# Moves less likely than exp(-200) are dropped, which leaves a band.
_BAND = 200.0
_TRUSTED_SUPPORT = 1e-70
_EDGE_PROBABILITY, _CONFINED_PROBABILITY = 1e-7, 1e-5
# A normal density puts this much on one point when the spacing is 1.13 standard deviations.
_PEAK_PROBABILITY = 0.45


class Mesh(NamedTuple):
    """Evenly spaced points, and what a filter may change about them."""

    low: float
    high: float
    points: int
    may_widen: bool
    may_refine: bool


def points_needed(extent: Extent) -> int:
    """The size of a grid that covers and resolves `extent`."""
    needed = (extent.high - extent.low) / extent.detail * _POINTS_PER_DEVIATION
    if not needed < MAX_POINTS:
        raise InputError(
            f"model needs a grid of {needed:.3g} points from {extent.low:.3g} to "
            f"{extent.high:.3g}, and the limit is {MAX_POINTS}; give narrower bounds"
        )
    return max(math.ceil(needed) + 1, 32)


class _GridModel(FiniteModel):
    def __init__(self, model: Model, grid: Array, start: Array | None) -> None:
        self._model, self._grid = model, grid
        self.states = grid[:, None]
        self.initial = _normalised(model._start_logpdf(grid)) if start is None else start
        if not self.initial.any():
            raise InputError("bounds must cover the state at time 0, whose density is zero there")
        self._classes = np.arange(len(grid), dtype=np.int64)
        self.first_is_special = isinstance(model, LinearAdapter) and model._starts_at_a_point()
        self._latest: tuple[int, Transition] | None = None
        self.peak = 0.0

    def _varies(self) -> bool:
        return self._model._varies()

    def _transition(self, t: int) -> Transition:
        t = t if self._varies() else min(t, 1 + self.first_is_special)
        if self._latest is None or self._latest[0] != t:
            matrix = _normalised(self._model._move_logpdf(self._grid[None], self.states, t))
            self.peak = max(self.peak, float(np.median(matrix[:, 1:-1].max(axis=1))))
            self._latest = t, matrix_transition(matrix)
        return self._latest[1]

    def _class_moments(self, t: int) -> tuple[Array, Array]:
        return self._model._moments(self._grid[None], t)


def _normalised(logs: Array) -> Array:
    top = logs.max(axis=-1, keepdims=True)
    logs = logs - np.where(top > -np.inf, top, 0)
    values = np.exp(logs, out=np.zeros(logs.shape), where=logs > -_BAND)
    values /= np.maximum(values.sum(axis=-1, keepdims=True), 1)
    return values


class GridRun(ChainRun):
    """A chain that watches whether its grid is wide and fine enough."""

    method = "grid"
    _model: _GridModel

    def __init__(
        self, model: Model, density: Density, grid: Mesh, t: int = 0, start: Array | None = None
    ) -> None:
        """From the model's prior, or from the probabilities `start` at a later time `t`."""
        self.grid, self._grid = grid, np.linspace(grid.low, grid.high, grid.points)
        super().__init__(_GridModel(model, self._grid, start), density)
        self.t = t
        self._centred = isinstance(model, StochasticVolatility) and density._centred_form()
        self._usual_stride = self.stride
        if self._model.first_is_special:
            self.stride = 1
        self.too_narrow = self.too_coarse = self._too_far = False
        spread_start = t == 0 and not self._model.first_is_special
        self._confined = spread_start and self._model.initial[[0, -1]].max() > _CONFINED_PROBABILITY

    def saved(self) -> dict[str, Any]:
        grid, probabilities = self.grid._asdict(), self._probabilities.copy()
        return Run.saved(self) | {"grid": grid, "probabilities": probabilities}

    def _log_densities(self, y: Array, mean: Array, cov: Array) -> Array:
        if not self._centred:
            return super()._log_densities(y, mean, cov)
        table = np.empty((len(y), len(self._grid)))
        centred_log_densities(*self._centred, y[:, 0].copy(), self._grid, table)
        return table

    def _inspect(self, predicted: Array, filtered: Array, support: Array) -> None:
        self.stride = self._usual_stride
        self.too_narrow |= bool(filtered[:, [0, -1]].max() > _EDGE_PROBABILITY)
        self._confined |= bool(predicted[:, [0, -1]].max() > _CONFINED_PROBABILITY)
        self.too_coarse |= bool(max(filtered[:, 1:-1].max(), self._model.peak) > _PEAK_PROBABILITY)
        self._too_far |= bool(support.min() < _TRUSTED_SUPPORT)
        if self.t == 0:
            # A surprising first observation can draw on the part of the prior that was cut off.
            via_edge = self._via_edge(np.zeros(len(self._grid)), predicted[0], filtered[0])
            self.too_narrow |= bool(via_edge.sum() > VIA_EDGE_PROBABILITY)

    def _via_edge(self, earlier: Array, predicted: Array, filtered: Array) -> Array:
        """The part of `filtered` that comes from `earlier` or from the ends of the last tails."""
        before, source = self._probabilities, earlier.copy()
        ends = np.flatnonzero(before)[[0, -1]]
        # An end that holds more than this is no tail, and has a warning of its own.
        ends = ends[before[ends] <= _EDGE_PROBABILITY]
        source[ends] = before[ends]
        moved = np.empty(len(source))
        predict(*self._model._transition(self.t + 1), source, np.empty(0), moved)
        return moved / np.where(predicted > 0, predicted, 1) * filtered

    def doubt(self) -> str | None:
        """A reason to distrust the results so far."""
        if self.too_narrow:
            low, high = self._grid[[0, -1]]
            return f"the state reaches the edge of the grid ({low:.4g}, {high:.4g}); widen bounds"
        if self._too_far:
            return "an outlier pulls the state further than the grid follows; use a robust density"
        if self.too_coarse:
            return f"a grid of {len(self._grid)} points is too coarse for this model; add points"
        if self._confined:
            return (
                "the prior or a prediction reaches the edge of the grid, so loglik is that of a "
                "state confined to it; widen bounds"
            )
        return None
