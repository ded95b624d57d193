"""A grid for streams and forecasts, which cannot start again when it turns out too small.

They repeat only the last step, on a grid that contains the old points. Those keep their
probabilities and the new points get none, so the change itself loses nothing.
"""

import copy
from typing import Any, Self

import numpy as np

from kalmanlib._errors import warn
from kalmanlib._input.checks import Array
from kalmanlib._nonlinear.densities.standard import Density
from kalmanlib._nonlinear.filters.grid import MAX_POINTS, VIA_EDGE_PROBABILITY, GridRun, Mesh
from kalmanlib._nonlinear.filters.runs import Run, Steps
from kalmanlib._nonlinear.models.gaussian import LinearAdapter
from kalmanlib._nonlinear.models.general import Model

# Points beyond the last one with this probability are dropped when the grid moves.
_NEGLIGIBLE = 1e-100
# An edge with more probability than this is moved out. A linear model's state may wander, and a
# surprise can revive the far tail; stochastic volatility stays within its stationary range.
_LINEAR_EDGE, _STATIONARY_EDGE = 1e-50, 1e-10


class _Step(GridRun):
    """Judges each step on its own, and watches the tails that earlier grids cut off."""

    edge = 0.0
    via_edge: Array
    """The part of each probability whose paths have touched an end of the known tail."""

    def _inspect(self, predicted: Array, filtered: Array, support: Array) -> None:
        self.too_narrow = self.too_coarse = self._too_far = False
        self._confined &= self.t == 0
        super()._inspect(predicted, filtered, support)
        self.edge = max(filtered[0, [0, -1]].max(), predicted[0, [0, -1]].max())
        if self.t == 0 and not self._model.first_is_special:
            self.edge = max(self.edge, self._probabilities[[0, -1]].max())
        self.via_edge = self._via_edge(self.via_edge, predicted[0], filtered[0])
        if self.via_edge.sum() > VIA_EDGE_PROBABILITY:
            self._too_far, self.via_edge = True, np.zeros(self.grid.points)


class MovingGrid(Run):
    """Takes one row at a time. A step that fails leaves the distribution as it was."""

    method = GridRun.method
    stride = 1

    def __init__(
        self, model: Model, density: Density, grid: Mesh, t: int = 0, start: Array | None = None
    ) -> None:
        self._model, self.density, self.t = model, density, t
        self._run = _Step(model, density, grid, t, start)
        self._run.via_edge = np.zeros(grid.points)
        self._edge = _LINEAR_EDGE if isinstance(model, LinearAdapter) else _STATIONARY_EDGE
        self._doubt: str | None = None

    def advance(self, y: Array, details: bool) -> Steps:
        run, stretch, split = copy.copy(self._run), 1, 1
        while True:
            steps, grid = run.advance(y, details), run.grid
            coarse = run.too_coarse and grid.may_refine
            if grid.may_widen and (run.too_narrow or (run.edge > self._edge and not coarse)):
                stretch *= 2
            elif coarse:
                split *= 2
            else:
                break
            if (moved := self._moved(stretch, split)) is None:
                break
            run = moved
        # Once for each stretch of steps with the same doubt.
        if (doubt := run.doubt()) and doubt != self._doubt:
            warn(f"at t = {run.t}, {doubt}")
        self._run, self.t, self._doubt = run, run.t, doubt
        return steps

    def _moved(self, stretch: int, split: int) -> _Step | None:
        """The present distribution, on a grid `stretch` times as wide and `split` times as fine."""
        old, probabilities = self._run.grid, self._run.distribution()[1]
        first, last = 0, old.points - 1
        if old.may_widen and self.t:
            first, last = np.flatnonzero(probabilities > _NEGLIGIBLE)[[0, -1]].tolist()
        reach = (stretch - 1) * max(last - first, 16) // 2
        points = (last - first + 2 * reach) * split + 1
        if points > MAX_POINTS:
            return None
        spacing = (old.high - old.low) / (old.points - 1)
        low = old.low + (first - reach) * spacing
        high = old.high + (last + reach - (old.points - 1)) * spacing
        kept, places = slice(first, last + 1), (reach + np.arange(last + 1 - first)) * split
        start, via_edge = np.zeros((2, points))
        start[places], via_edge[places] = probabilities[kept], self._run.via_edge[kept]
        grid = old._replace(low=low, high=high, points=points)
        moved = _Step(self._model, self.density, grid, self.t, start if self.t else None)
        moved.via_edge = via_edge
        return moved

    def distribution(self) -> tuple[Array, Array]:
        model = self._model
        if self.t == 0 and isinstance(model, LinearAdapter) and model._starts_at_a_point():
            return model._model.initial_mean[None].copy(), np.ones(1)
        return self._run.distribution()

    def observation_moments(self) -> tuple[Array, Array]:
        return self._run.observation_moments()

    def saved(self) -> dict[str, Any]:
        return self._run.saved() | {"via_edge": self._run.via_edge.copy()}

    @classmethod
    def resumed(cls, model: Model, density: Density, saved: dict[str, Any]) -> Self:
        start = np.array(saved["probabilities"])
        moving = cls(model, density, Mesh(**saved["grid"]), saved["time"], start)
        # A forecast may start from a whole series, which has none.
        moving._run.via_edge[:] = saved.get("via_edge", 0.0)
        return moving
