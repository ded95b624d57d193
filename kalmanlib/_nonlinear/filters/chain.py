"""Run (3.15) and (3.16) on a finite model or a grid."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._nonlinear.densities.standard import Density
from kalmanlib._nonlinear.filters import chain_kernels
from kalmanlib._nonlinear.filters.runs import Run, Steps, log_weights, mixture_moments, refuse_row
from kalmanlib._nonlinear.models.finite import FiniteModel
from kalmanlib._nonlinear.models.transitions import Integers, predict
from kalmanlib._nonlinear.vector_math import new_keys, resumed_generator

_NUMBERS_AT_ONCE = 2**16


class _Rows(NamedTuple):
    """The last arguments of `run_chain`, each with a row per time."""

    keys: Integers
    predicted: Array
    filtered: Array
    scalars: Array


class ChainRun(Run):
    """Exact, or with `particles` the count form of the bootstrap filter."""

    method = "chain"
    states: Array

    def __init__(
        self,
        model: FiniteModel,
        density: Density,
        particles: int = 0,
        rng: np.random.Generator | None = None,
    ) -> None:
        self._model, self.density, self._particles, self._rng = model, density, particles, rng
        self._probabilities = np.array(model.initial)
        self.states = model.states
        self.stride = 1 if model._varies() else max(1, _NUMBERS_AT_ONCE // len(self.states))
        self._class_count = int(model._classes.max()) + 1

    def advance(self, y: Array, details: bool) -> Steps:
        classes, shape = self._model._classes, (len(y), len(self.states))
        keys, scalars = np.zeros(len(y), np.int64), np.zeros((len(y), 3))
        rows = _Rows(keys, np.empty(shape), np.empty(shape), scalars)
        if self._rng is not None:
            rows.keys[:] = new_keys(self._rng, len(y))
        mean, cov = self._model._class_moments(self.t + 1)
        transition = tuple(self._model._transition(self.t + 1))
        if self.density._uses_center and (mean != mean[0]).any():
            table = self._step_by_step(transition, y, mean, cov, rows)
        else:
            table = self._log_densities(y, mean, cov)
            start = self._probabilities
            chain_kernels.run_chain(transition, start, table, classes, self._particles, *rows)
        terms, support, ess = rows.scalars.T
        if not np.isfinite(terms).all():
            row = int(np.isfinite(terms).argmin())
            refuse_row(self.t + row, y[row])
        terms[np.isnan(y).all(axis=1)] = 0.0
        self._inspect(rows.predicted, rows.filtered, support)
        self._probabilities, self.t = rows.filtered[-1].copy(), self.t + len(y)
        steps = {"loglik_terms": terms, "probabilities": rows.filtered}
        if details:
            steps["mean"], steps["cov"] = self._state_moments(rows.filtered)
        if self._particles:
            steps["ess"] = ess
        elif details:
            with np.errstate(divide="ignore"):
                gains = (table - terms[:, None])[:, classes]
                steps["log_probabilities"] = np.log(rows.predicted) + gains
        return steps

    def distribution(self) -> tuple[Array, Array]:
        return self.states.copy(), self._probabilities.copy()

    def observation_moments(self) -> tuple[Array, Array]:
        weights = np.bincount(self._model._classes, self._probabilities)
        return mixture_moments(weights, *self._model._class_moments(self.t))

    def forecast_origin(self) -> dict[str, Any]:
        # Counts of particles need not be drawn where nothing is observed.
        return self.saved() | {"count": 0, "rng": None}

    def saved(self) -> dict[str, Any]:
        return super().saved() | {
            "count": self._particles,
            "rng": self._rng and self._rng.bit_generator.state,
            "probabilities": self._probabilities.copy(),
        }

    @classmethod
    def resumed(cls, model: Any, density: Density, saved: dict[str, Any]) -> Self:
        run = cls(model, density, saved["count"], saved["rng"] and resumed_generator(saved["rng"]))
        run.t, run._probabilities[:] = saved["time"], saved["probabilities"]
        return run

    def smooth(self, filtered: Steps, count: Callable[[int], Any]) -> Steps:
        """The backward pass over all that this run has `filtered`; `count` hears of progress."""
        forward = filtered["probabilities"]
        steps = {name: part.copy() for name, part in filtered.items()}
        smoothed = steps["probabilities"]
        for stop in range(len(forward) - 1, 0, -self.stride):
            rows = slice(max(stop - self.stride, 0), stop)
            # Row i is time i + 1. The stride is 1 if the transitions differ.
            transition = tuple(self._model._transition(stop + 1))
            gains = np.empty_like(forward[rows])
            chain_kernels.run_backward(transition, forward[rows], smoothed[rows.start :], gains)
            steps["log_probabilities"][rows] += gains
            steps["mean"][rows], steps["cov"][rows] = self._state_moments(smoothed[rows])
            count(len(gains))
        self._inspect(smoothed, smoothed, np.ones(1))
        return steps

    def _log_densities(self, y: Array, mean: Array, cov: Array) -> Array:
        """A row per time and a column per class, when the center does not depend on the past."""
        table = np.empty((len(y), self._class_count))
        complete = ~np.isnan(y).any(axis=1)
        if complete.any():
            table[complete] = self.density._evaluate(y[complete, None], mean, cov, mean[0])
        for row in np.flatnonzero(~complete):
            table[row] = log_weights(self.density, y[row], mean, cov, mean[0])
        return table

    def _step_by_step(
        self, transition: tuple[Any, ...], y: Array, mean: Array, cov: Array, rows: _Rows
    ) -> Array:
        """Filter when each row's log densities need the prediction's center; return them."""
        classes, previous = self._model._classes, self._probabilities
        state_means, scratch = mean[classes], np.empty(len(previous))
        table = np.empty((len(y), self._class_count))
        for t, (key, predicted, filtered, scalars) in enumerate(zip(*rows, strict=True)):
            predict(*transition, previous, scratch, predicted)
            if self._particles:
                chain_kernels.draw_shares(self._particles, key, scratch, predicted)
            table[t] = log_weights(self.density, y[t], mean, cov, predicted @ state_means)
            scalars[:2] = chain_kernels.correct(predicted, table[t], classes, scratch, filtered)
            if not np.isfinite(scalars[0]):
                break
            if self._particles:
                scalars[2] = self._particles * chain_kernels.effective_share(predicted, filtered)
            previous = filtered
        return table

    def _state_moments(self, filtered: Array) -> tuple[Array, Array]:
        mean = filtered @ self.states
        deviations = (self.states - mean[:, None]) * np.sqrt(filtered)[..., None]
        return mean, np.swapaxes(deviations, 1, 2) @ deviations

    def _inspect(self, predicted: Array, filtered: Array, support: Array) -> None:
        """Look for signs that the states approximate a model badly."""
