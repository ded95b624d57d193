"""The filter (3.15), its robust form (3.16), and their smoother, on a finite set of states."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array
from kalmanlib._nonlinear.densities.base import Density
from kalmanlib._nonlinear.filters import finite_state_kernels as kernels
from kalmanlib._nonlinear.filters.degeneracy import WeightCollapseTest
from kalmanlib._nonlinear.filters.recursion import (
    BayesRecursion,
    Outputs,
    log_weights,
    mixture_moments,
    refuse_row,
)
from kalmanlib._nonlinear.models.finite import FiniteModel
from kalmanlib._nonlinear.models.transitions import Integers, predict
from kalmanlib._runtime.vector_math import new_keys, resumed_generator

# States times observations in one batch, whose tables then stay in the second-level cache.
_NUMBERS_AT_ONCE = 2**16


class _ForwardPass(NamedTuple):
    """The arrays of `forward`, whose first axis is time."""

    keys: Integers
    """The random stream from which the counts of particles are drawn."""
    predicted: Array
    filtered: Array
    loglik_terms: Array
    mode_prior: Array
    """As `kernels.correct` returns it."""
    ess: Array


class FiniteStateRecursion(BayesRecursion):
    """The forward algorithm of a hidden Markov model.

    With a positive number of `particles`, it is the bootstrap filter that keeps only their counts.
    """

    method = "chain"
    states: Array

    def __init__(
        self,
        model: FiniteModel,
        density: Density,
        particles: int = 0,
        rng: np.random.Generator | None = None,
    ) -> None:
        self._model = model
        self.density = density
        self._particles = particles
        self._rng = rng
        self._probabilities = np.array(model.initial, float)
        self.states = model.states
        if self._probabilities.shape != (len(self.states),):
            raise InputError(
                f"model's initial must have one entry for each of {len(self.states)} states"
            )
        self.batch_size = 1 if model._varies() else max(1, _NUMBERS_AT_ONCE // len(self.states))
        self._collapse_test = WeightCollapseTest(particles)
        self._class_count = int(model._classes.max()) + 1

    def advance(self, y: Array, details: bool) -> Outputs:
        forward, log_densities = self._forward(y)
        terms = forward.loglik_terms
        if not np.isfinite(terms).all():
            row = int(np.isfinite(terms).argmin())
            refuse_row(self.t + row, y[row])
        terms[np.isnan(y).all(axis=1)] = 0.0
        self._inspect(forward.predicted, forward.filtered, forward.mode_prior)
        self._probabilities = forward.filtered[-1].copy()
        if self._particles:
            for t, ess in enumerate(forward.ess.tolist(), self.t + 1):
                self._collapse_test.update(t, ess)
        self.t += len(y)
        outputs = {"loglik_terms": terms, "probabilities": forward.filtered}
        if details:
            outputs["mean"], outputs["cov"] = self._state_moments(forward.filtered)
        if self._particles:
            outputs["ess"] = forward.ess
        elif details:
            with np.errstate(divide="ignore"):
                log_ratios = (log_densities - terms[:, None])[:, self._model._classes]
                outputs["log_probabilities"] = np.log(forward.predicted) + log_ratios
        return outputs

    def _forward(self, y: Array) -> tuple[_ForwardPass, Array]:
        """Filter the rows of `y`. Also returns their log densities, a column for each class."""
        shape = len(y), len(self.states)
        forward = _ForwardPass(
            keys=np.zeros(len(y), np.int64),
            predicted=np.empty(shape),
            filtered=np.empty(shape),
            loglik_terms=np.zeros(len(y)),
            mode_prior=np.zeros(len(y)),
            ess=np.zeros(len(y)),
        )
        if self._rng is not None:
            forward.keys[:] = new_keys(self._rng, len(y))
        mean, cov = self._model._class_moments(self.t + 1)
        transition = tuple(self._model._transition(self.t + 1))
        if self.density._uses_center and (mean != mean[0]).any():
            return forward, self._forward_with_centers(transition, y, mean, cov, forward)
        table = self._log_densities(y, mean, cov)
        classes = self._model._classes
        kernels.forward(transition, self._probabilities, table, classes, self._particles, *forward)
        return forward, table

    def distribution(self) -> tuple[Array, Array]:
        return self.states.copy(), self._probabilities.copy()

    def observation_moments(self) -> tuple[Array, Array]:
        weights = np.bincount(self._model._classes, self._probabilities)
        return mixture_moments(weights, *self._model._class_moments(self.t))

    def warn_of_degeneracy(self) -> None:
        self._collapse_test.warn_once()

    def forecast_origin(self) -> dict[str, Any]:
        # Counts of particles need not be drawn where nothing is observed.
        return self.saved() | {"count": 0, "rng": None}

    def saved(self) -> dict[str, Any]:
        return super().saved() | {
            "count": self._particles,
            "rng": None if self._rng is None else self._rng.bit_generator.state,
            "probabilities": self._probabilities.copy(),
            "collapse_test": self._collapse_test.saved(),
        }

    @classmethod
    def resumed(cls, model: Any, density: Density, saved: dict[str, Any]) -> Self:
        rng = None if saved["rng"] is None else resumed_generator(saved["rng"])
        recursion = cls(model, density, saved["count"], rng)
        recursion.t = saved["time"]
        recursion._probabilities[:] = saved["probabilities"]
        recursion._collapse_test.restore(saved.get("collapse_test", {}))
        return recursion

    def smooth(self, filtered: Outputs, count: Callable[[int], Any]) -> Outputs:
        """Smooth by the backward pass over `filtered`; `count` is told the times done."""
        forward = filtered["probabilities"]
        outputs = {name: part.copy() for name, part in filtered.items()}
        smoothed = outputs["probabilities"]
        for stop in range(len(forward) - 1, 0, -self.batch_size):
            rows = slice(max(stop - self.batch_size, 0), stop)
            # Row i is time i + 1. A batch is one time if the transitions differ.
            transition = tuple(self._model._transition(stop + 1))
            log_ratios = np.empty_like(forward[rows])
            kernels.backward(transition, forward[rows], smoothed[rows.start :], log_ratios)
            outputs["log_probabilities"][rows] += log_ratios
            outputs["mean"][rows], outputs["cov"][rows] = self._state_moments(smoothed[rows])
            count(len(log_ratios))
        self._inspect(smoothed, smoothed, np.ones(1))
        return outputs

    def _log_densities(self, y: Array, mean: Array, cov: Array) -> Array:
        """Log densities (time, class), for a center that does not depend on the past."""
        table = np.empty((len(y), self._class_count))
        complete = ~np.isnan(y).any(axis=1)
        if complete.any():
            table[complete] = self.density._evaluate(y[complete, None], mean, cov, mean[0])
        for row in np.flatnonzero(~complete):
            table[row] = log_weights(self.density, y[row], mean, cov, mean[0])
        return table

    def _forward_with_centers(
        self, transition: tuple[Any, ...], y: Array, mean: Array, cov: Array, out: _ForwardPass
    ) -> Array:
        """`kernels.forward` for log densities that need each prediction's center; returns them."""
        classes = self._model._classes
        state_means = mean[classes]
        previous = self._probabilities
        scratch = np.empty(len(previous))
        table = np.empty((len(y), self._class_count))
        for t, (predicted, filtered) in enumerate(zip(out.predicted, out.filtered, strict=True)):
            predict(*transition, previous, scratch, predicted)
            if self._particles:
                kernels.draw_shares(self._particles, out.keys[t], scratch, predicted)
            table[t] = log_weights(self.density, y[t], mean, cov, center=predicted @ state_means)
            out.loglik_terms[t], out.mode_prior[t] = kernels.correct(
                predicted, table[t], classes, scratch, filtered
            )
            if not np.isfinite(out.loglik_terms[t]):
                break
            if self._particles:
                out.ess[t] = self._particles * kernels.effective_share(predicted, filtered)
            previous = filtered
        return table

    def _state_moments(self, filtered: Array) -> tuple[Array, Array]:
        """The mean and covariance of the state under each row of probabilities."""
        mean = filtered @ self.states
        scaled = (self.states - mean[:, None]) * np.sqrt(filtered)[..., None]
        return mean, np.swapaxes(scaled, 1, 2) @ scaled

    def _inspect(self, predicted: Array, filtered: Array, mode_prior: Array) -> None:
        """Where a grid checks its accuracy after each batch. A finite model is exact."""
