"""The bootstrap particle filter of section 3.6.2: resample, move, weigh."""

import copy
import math
from typing import Any, Self

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array
from kalmanlib._nonlinear.clouds import descendants
from kalmanlib._nonlinear.densities.centred import centred_log_density
from kalmanlib._nonlinear.densities.standard import Density
from kalmanlib._nonlinear.filters.resampling import Indices, draw_ancestors
from kalmanlib._nonlinear.filters.runs import Run, Steps, mixture_moments, observed, refuse_row
from kalmanlib._nonlinear.filters.weights import combine_blocks, empty_sums, weigh_blocks
from kalmanlib._nonlinear.models.gaussian import StochasticVolatility
from kalmanlib._nonlinear.models.general import Model
from kalmanlib._nonlinear.vector_math import elementwise, fill_normal, new_key, resumed_generator
from kalmanlib._nonlinear.workers import BLOCK, Workers
from kalmanlib._runtime.threads import as_threads

# NumPy densities see this many blocks at once: its temporaries then stay in the cache.
_SLAB = 8
_PARTICLE_STEPS_AT_ONCE = 2 * 10**6
_FORECAST_PARTICLES = 10**5


class Swarm(Run):
    """Weighted particles. A step that fails or is interrupted leaves them as they were."""

    method = "particles"

    def __init__(
        self,
        model: Model,
        density: Density,
        particles: Array,
        scheme: str,
        threads: int,
        rng: np.random.Generator,
    ) -> None:
        self._model, self.density, self._scheme, self._rng = model, density, scheme, rng
        self.particles, count = particles, particles.shape[1]
        self._workers = Workers(threads, count)
        self.stride = max(1, _PARTICLE_STEPS_AT_ONCE // max(count, 2000))
        self._weights, self._spare_weights = np.ones(count), np.empty(count)
        self._masses: Array | None = None  # None while all weights are equal
        self._ancestors = np.empty(count, np.uint32)
        self._dim = len(model._states(self.particles[:, :1]))
        self._sums = empty_sums(self._workers.blocks, self._dim)
        self._centred = isinstance(model, StochasticVolatility) and density._centred_form()
        self._spare_particles = np.empty_like(self.particles) if self._centred else None

    def advance(self, y: Array, details: bool) -> Steps:
        mean, cov = np.empty((len(y), self._dim)), np.empty((len(y), self._dim, self._dim))
        terms, ess = np.empty(len(y)), np.empty(len(y))
        for row, gap in enumerate(map(bool, np.isnan(y).sum(axis=1) == y.shape[1])):
            terms[row], ess[row] = self._step(y[row], gap, mean[row], cov[row])
        if not np.isfinite(cov).all():
            raise InputError(f"model's states overflow by time {self.t}")
        return {"loglik_terms": terms, "mean": mean, "cov": cov, "ess": ess}

    def distribution(self) -> tuple[Array, Array]:
        weights = self._weights / len(self._weights)
        if self._masses is not None:
            totals = np.add.reduceat(self._weights, np.arange(0, len(weights), BLOCK))
            scales = self._masses / np.maximum(totals, 1)
            weights = self._weights * scales.repeat(BLOCK)[: len(weights)]
        return self._model._states(self.particles).T.copy(), weights

    def observation_moments(self) -> tuple[Array, Array]:
        weights = self.distribution()[1]
        return mixture_moments(weights, *self._model._moments(self.particles, self.t))

    def forecast_origin(self) -> dict[str, Any]:
        if len(self._weights) <= _FORECAST_PARTICLES:
            return self.saved()
        rng = copy.deepcopy(self._rng)
        kept = np.empty(_FORECAST_PARTICLES, np.uint32)
        if self._masses is None:
            kept[:] = np.linspace(0, len(self._weights) - 1, len(kept))
        else:
            draw_ancestors("systematic", self._weights, self._masses, rng, self._workers, kept)
        particles = self.particles.take(kept, axis=1)
        thinned = Swarm(self._model, self.density, particles, self._scheme, 1, rng)
        return thinned.saved() | {"time": self.t}

    def saved(self) -> dict[str, Any]:
        return super().saved() | {
            "resampling": self._scheme,
            "rng": self._rng.bit_generator.state,
            "particles": self.particles.copy(),
            "weights": self._weights.copy(),
            "block_masses": None if self._masses is None else self._masses.copy(),
        }

    @classmethod
    def resumed(cls, model: Model, density: Density, saved: dict[str, Any]) -> Self:
        particles, rng = np.array(saved["particles"]), resumed_generator(saved["rng"])
        swarm = cls(model, density, particles, saved["resampling"], as_threads(None), rng)
        swarm.t, swarm._weights[:] = saved["time"], saved["weights"]
        if saved["block_masses"] is not None:
            swarm._masses = np.array(saved["block_masses"])
        return swarm

    def _step(self, y: Array, gap: bool, mean: Array, cov: Array) -> tuple[float, float]:
        model, rng, workers, weights = self._model, self._rng, self._workers, self._spare_weights
        if self._masses is None:
            self._ancestors[:] = np.arange(len(weights), dtype=np.uint32)
        else:
            draw_ancestors(self._scheme, self._weights, self._masses, rng, workers, self._ancestors)
        if isinstance(model, StochasticVolatility) and self._spare_particles is not None:
            moved = self._spare_particles
            law = (model.a, model.b, model.sigma, new_key(rng), self._centred, float(y[0]))
            arrays = (self.particles, self._ancestors, moved, weights, *self._sums)
            workers.share(_volatility_step, *law, *arrays)
        else:
            moved = descendants(self.particles, self._ancestors, workers.threads)
            moved = model._move(moved, self.t + 1, rng, workers.threads)
            self._weigh(moved, y, gap, weights)
        masses = np.empty(workers.blocks)
        log_total, ess = combine_blocks(*self._sums, masses, mean, cov)
        if not math.isfinite(log_total):
            refuse_row(self.t, y)
        if moved is self._spare_particles:
            self._spare_particles = self.particles
        self.particles, self._weights, self._spare_weights = moved, weights, self._weights
        self._masses, self.t = None if gap else masses, self.t + 1
        return 0.0 if gap else log_total - math.log(len(weights)), ess

    def _weigh(self, particles: Array, y: Array, gap: bool, weights: Array) -> None:
        mean, cov = self._model._moments(particles, self.t + 1, self._workers.threads)
        columns = np.ascontiguousarray(self._model._nearest(mean, y).T)
        center = columns.mean(axis=1) if self.density._uses_center else y
        states = self._model._states(particles)
        fill = _no_weight if gap else self.density._weigher(*observed(y, columns.T, cov, center))

        def weigh_slabs(first: int, last: int) -> None:
            # Slabs start at fixed places, whichever thread they fall to.
            for start in range(first + -first % _SLAB, last, _SLAB):
                stop = min(start + _SLAB, self._workers.blocks)
                fill(start * BLOCK, weights[start * BLOCK : stop * BLOCK])
                weigh_blocks(start, stop, states, weights, *self._sums)

        self._workers.share(weigh_slabs)


def _no_weight(start: int, out: Array) -> None:
    out[:] = 0.0


@elementwise
def _volatility_step(
    first: int,
    last: int,
    a: float,
    b: float,
    sigma: float,
    key: int,
    density: tuple[int, float, float],
    y: float,
    old: Array,
    ancestors: Indices,
    new: Array,
    weights: Array,
    scalars: Array,
    means: Array,
    covs: Array,
) -> None:
    """Move and weigh the particles of (4.14), each block while it is in the first-level cache."""
    family, shape, constant = density
    for block in range(first, last):
        low, high = block * BLOCK, (block + 1) * BLOCK
        states, parents = new[0][low:high], ancestors[low:high]
        fill_normal(key, low, states[: len(states) // 2], states[len(states) // 2 :])
        for i in range(len(states)):
            states[i] = a + b * old[0, parents[i]] + sigma * states[i]
        if math.isnan(y):
            weights[low:high] = 0.0
        else:
            centred_log_density(family, shape, constant, y, states, weights[low:high])
        weigh_blocks(block, block + 1, new, weights, scalars, means, covs)
