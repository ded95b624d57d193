"""The bootstrap particle filter of section 3.6.2: resample, propagate, weight."""

import copy
import math
from typing import Any, Self

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array
from kalmanlib._nonlinear.blocks import BLOCK, ParticleBlocks, descendants
from kalmanlib._nonlinear.densities.base import Density, LogDensityWriter
from kalmanlib._nonlinear.densities.kernels import volatility_log_density
from kalmanlib._nonlinear.filters.degeneracy import (
    MIN_ANCESTORS,
    DegeneracyTest,
    ImpoverishmentTest,
    PredictionTest,
    WeightCollapseTest,
    sample_of,
)
from kalmanlib._nonlinear.filters.recursion import (
    BayesRecursion,
    Outputs,
    mixture_moments,
    observed,
    refuse_row,
    volatility_form,
)
from kalmanlib._nonlinear.filters.resampling import Indices, draw_ancestors
from kalmanlib._nonlinear.filters.weights import combine_blocks, empty_sums, weigh_blocks
from kalmanlib._nonlinear.models.finite import FiniteModel
from kalmanlib._nonlinear.models.general import Model
from kalmanlib._runtime.threads import as_threads
from kalmanlib._runtime.vector_math import elementwise, fill_normal, new_key, resumed_generator

# NumPy densities see this many blocks at once: their temporaries then stay in the cache.
_BLOCKS_PER_CALL = 8
# Particles times observations between two looks at Ctrl-C and the progress bar: some 20 ms.
_PARTICLE_STEPS_AT_ONCE = 2 * 10**6
# Python's own time for one step is about that of this many particles.
_OVERHEAD_IN_PARTICLES = 2000
# A result keeps at most this many particles for forecasts, so that it stays small.
_FORECAST_PARTICLES = 10**5
# In place of the log weights of particles that all weigh the same, so that they cost no time.
_EQUAL_WEIGHTS = np.empty(0)


class ParticleRecursion(BayesRecursion):
    """Weighted particles. A step that fails or is interrupted leaves them as they were.

    `_weights` are relative to the largest one of their block, and `_masses` are the blocks'
    probabilities, or None while all particles weigh the same.
    """

    method = "particles"

    def __init__(
        self,
        model: Model,
        density: Density,
        particles: Array,
        scheme: str,
        threads: int,
        rng: np.random.Generator,
        ess_threshold: float | None = None,
    ) -> None:
        self._model = model
        self.density = density
        self.particles = particles
        self._scheme = scheme
        self._ess_threshold = ess_threshold
        self._rng = rng
        count = particles.shape[1]
        self._blocks = ParticleBlocks(threads, count)
        self.batch_size = max(1, _PARTICLE_STEPS_AT_ONCE // max(count, _OVERHEAD_IN_PARTICLES))
        self._weights = np.ones(count)
        self._masses: Array | None = None
        self._ess = float(count)
        self._dim = len(model._states(particles[:, :1]))
        # A step writes into these, and swaps them in once it has succeeded.
        self._ancestors = np.empty(count, np.uint32)
        self._sums = empty_sums(self._blocks.count, self._dim)
        self._next_weights = np.empty(count)
        self._volatility_form = volatility_form(model, density)
        self._next_particles = np.empty_like(particles) if self._volatility_form else None
        self._collapse_test = WeightCollapseTest(count)
        self._impoverishment_test = ImpoverishmentTest(particles)
        self._prediction_test = PredictionTest(model.obs_dim)

    def advance(self, y: Array, details: bool) -> Outputs:
        mean, cov = np.empty((len(y), self._dim)), np.empty((len(y), self._dim, self._dim))
        terms, ess = np.empty(len(y)), np.empty(len(y))
        for row, is_missing in enumerate(map(bool, np.isnan(y).sum(axis=1) == y.shape[1])):
            terms[row], ess[row] = self._step(y[row], is_missing, mean[row], cov[row])
        if not np.isfinite(cov).all():
            raise InputError(f"model's states overflow by time {self.t}")
        return {"loglik_terms": terms, "mean": mean, "cov": cov, "ess": ess}

    def distribution(self) -> tuple[Array, Array]:
        return self._model._states(self.particles).T.copy(), self._normalised_weights()

    def observation_moments(self) -> tuple[Array, Array]:
        moments = self._model._moments(self.particles, self.t)
        return mixture_moments(self._normalised_weights(), *moments)

    def warn_of_degeneracy(self) -> None:
        for test in self._tests().values():
            test.warn_once()

    def forecast_origin(self) -> dict[str, Any]:
        if len(self._weights) <= _FORECAST_PARTICLES:
            return self._saved_particles()
        rng = copy.deepcopy(self._rng)
        kept = np.empty(_FORECAST_PARTICLES, np.uint32)
        if self._masses is None:
            kept[:] = np.linspace(0, len(self._weights) - 1, len(kept))
        else:
            draw_ancestors("systematic", self._weights, self._masses, rng, self._blocks, kept)
        particles = self.particles.take(kept, axis=1)
        thinned = ParticleRecursion(self._model, self.density, particles, self._scheme, 1, rng)
        return thinned._saved_particles() | {"time": self.t}

    def saved(self) -> dict[str, Any]:
        return self._saved_particles() | {key: test.saved() for key, test in self._tests().items()}

    def _tests(self) -> dict[str, DegeneracyTest]:
        """The tests for degeneracy, under their keys in a checkpoint."""
        return {
            "collapse_test": self._collapse_test,
            "impoverishment_test": self._impoverishment_test,
            "prediction_test": self._prediction_test,
        }

    def _saved_particles(self) -> dict[str, Any]:
        """A checkpoint without the tests, which start afresh when it is resumed."""
        return super().saved() | {
            "resampling": self._scheme,
            "ess_threshold": self._ess_threshold,
            "weights_ess": self._ess,
            "rng": self._rng.bit_generator.state,
            "particles": self.particles.copy(),
            "weights": self._weights.copy(),
            "block_masses": None if self._masses is None else self._masses.copy(),
        }

    @classmethod
    def resumed(cls, model: Model, density: Density, saved: dict[str, Any]) -> Self:
        particles, rng = np.array(saved["particles"]), resumed_generator(saved["rng"])
        recursion = cls(model, density, particles, saved["resampling"], as_threads(None), rng)
        recursion.t = saved["time"]
        # Checkpoints without a threshold resample at every step, and need no ESS.
        recursion._ess_threshold = saved.get("ess_threshold")
        recursion._ess = saved.get("weights_ess", recursion._ess)
        recursion._weights[:] = saved["weights"]
        if saved["block_masses"] is not None:
            recursion._masses = np.array(saved["block_masses"])
        for key, test in recursion._tests().items():
            test.restore(saved.get(key, {}))
        return recursion

    def _normalised_weights(self) -> Array:
        """The particles' weights, scaled to sum to 1."""
        count = len(self._weights)
        if self._masses is None:
            return self._weights / count
        # A block's total is at least 1, unless all its weights are 0.
        totals = np.add.reduceat(self._weights, np.arange(0, count, BLOCK))
        scales = self._masses / np.maximum(totals, 1)
        return self._weights * scales.repeat(BLOCK)[:count]

    def _step(self, y: Array, is_missing: bool, mean: Array, cov: Array) -> tuple[float, float]:
        """Resample, propagate and weight for one observation, and fill in `mean` and `cov`.

        Returns the log density of y given the past, and the effective sample size.
        """
        log_prior_weights = self._resample()
        if self._volatility_form:
            moved = self._propagate_and_weight_volatility(y, log_prior_weights)
            obs_moments = None
        else:
            threads = self._blocks.threads
            parents = descendants(self.particles, self._ancestors, threads)
            moved = self._model._move(parents, self.t + 1, self._rng, threads)
            obs_moments = self._weight(moved, y, is_missing, log_prior_weights)
        masses = np.empty(self._blocks.count)
        log_total, ess = combine_blocks(*self._sums, masses, mean, cov)
        if not math.isfinite(log_total):
            refuse_row(self.t, y)

        if self._volatility_form:
            self._next_particles = self.particles
        self.particles = moved
        self._weights, self._next_weights = self._next_weights, self._weights
        weights_are_equal = is_missing and len(log_prior_weights) == 0
        self._masses = None if weights_are_equal else masses
        self._ess = ess
        self.t += 1
        loglik_term = 0.0 if is_missing else log_total - math.log(len(self._weights))
        self._update_tests(y, is_missing, obs_moments, ess)
        return loglik_term, ess

    def _update_tests(
        self, y: Array, is_missing: bool, obs_moments: tuple[Array, Array] | None, ess: float
    ) -> None:
        """Show the tests the step just taken. The compiled step leaves no `obs_moments`."""
        self._collapse_test.update(self.t, ess)
        # Copies are no loss where the states are finitely many.
        is_finite = isinstance(self._model, FiniteModel)
        if not is_finite:
            self._impoverishment_test.update(self.t, self.particles, self._ancestors, self._blocks)
        has_collapsed = ess < MIN_ANCESTORS and not is_finite
        is_due = self._prediction_test.is_due(self.t)
        if is_missing or not self.density._has_scale or not (has_collapsed or is_due):
            return
        if obs_moments is None:
            sample = self.particles[:, sample_of(len(self._weights))]
            obs_moments = self._model._moments(sample, self.t)
        if has_collapsed:
            self._impoverishment_test.note_collapse(self.particles, y, *obs_moments)
        if is_due:
            self._prediction_test.update(self.t, y, *obs_moments)

    def _resample(self) -> Array:
        """Choose each new particle's ancestor, and return the log weights that they start with.

        Those weights have mean 1, so the mean of the new weights is the likelihood of y[t].
        """
        count = len(self._weights)
        is_due = self._ess_threshold is None or self._ess < self._ess_threshold * count
        if self._masses is not None and is_due:
            draw_ancestors(
                self._scheme, self._weights, self._masses, self._rng, self._blocks, self._ancestors
            )
            return _EQUAL_WEIGHTS
        self._ancestors[:] = np.arange(count, dtype=np.uint32)
        if self._masses is None:
            return _EQUAL_WEIGHTS
        with np.errstate(divide="ignore"):
            return np.log(count * self._normalised_weights())

    def _weight(
        self, particles: Array, y: Array, is_missing: bool, log_prior_weights: Array
    ) -> tuple[Array, Array]:
        """Fill `_next_weights` with prior weight times density of y, and `_sums` with summaries.

        Returns the mean and covariance of y given each particle.
        """
        mean, cov = self._model._moments(particles, self.t + 1, self._blocks.threads)
        mean_columns = np.ascontiguousarray(self._model._nearest(mean, y).T)
        center = _center(mean_columns, log_prior_weights) if self.density._uses_center else y
        states = self._model._states(particles)
        weights = self._next_weights
        write_log_density: LogDensityWriter = _write_zeros
        if not is_missing:
            arguments = observed(y, mean_columns.T, cov, center)
            write_log_density = self.density._particle_log_density(*arguments)

        def weight_range(first: int, last: int) -> None:
            # Calls start at fixed blocks, whichever thread they fall to.
            aligned = math.ceil(first / _BLOCKS_PER_CALL) * _BLOCKS_PER_CALL
            for start in range(aligned, last, _BLOCKS_PER_CALL):
                stop = min(start + _BLOCKS_PER_CALL, self._blocks.count)
                part = slice(start * BLOCK, stop * BLOCK)
                write_log_density(part.start, weights[part])
                if len(log_prior_weights) > 0:
                    weights[part] += log_prior_weights[part]
                weigh_blocks(start, stop, states, weights, *self._sums)

        self._blocks.share(weight_range)
        return mean_columns.T, cov

    def _propagate_and_weight_volatility(self, y: Array, log_prior_weights: Array) -> Array:
        """The compiled step of `StochasticVolatility`. Returns the propagated particles."""
        model: Any = self._model
        moved: Any = self._next_particles
        law = (model.a, model.b, model.sigma, new_key(self._rng), self._volatility_form, y.item())
        arrays = (self.particles, self._ancestors, moved, self._next_weights, *self._sums)
        self._blocks.share(_volatility_step, *law, log_prior_weights, *arrays)
        return moved


def _center(obs_means: Array, log_prior_weights: Array) -> Array:
    """The predicted mean of the observation, mu_t, from its means (p, N or 1) in the particles."""
    if len(log_prior_weights) == 0 or obs_means.shape[1] == 1:
        return obs_means.mean(axis=1)
    return np.average(obs_means, axis=1, weights=np.exp(log_prior_weights))


def _write_zeros(start: int, out: Array) -> None:
    """The log density of a missing observation."""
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
    log_prior_weights: Array,
    old: Array,
    ancestors: Indices,
    new: Array,
    weights: Array,
    weight_sums: Array,
    means: Array,
    covs: Array,
) -> None:
    """Propagate and weight the particles of (4.14), each block while it is in the cache."""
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
            volatility_log_density(family, shape, constant, y, states, weights[low:high])
        if len(log_prior_weights) > 0:
            for i in range(low, low + len(states)):
                weights[i] += log_prior_weights[i]
        weigh_blocks(block, block + 1, new, weights, weight_sums, means, covs)
