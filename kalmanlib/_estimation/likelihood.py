"""The objectives of `fit`.

The robust one lets each innovation be, with probability p, an outlier with a wide Cauchy density
that says nothing about the state. The filter collapses the two cases by their moments. With p = 0
this is the Gaussian likelihood, and p is estimated, so the fit is consistent on clean data. Far
out, the Cauchy density pulls on the variances with a bounded force.
"""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine import runner, steps
from kalmanlib._linear.engine.measures import distance
from kalmanlib._linear.engine.primitives import exp, log, scale
from kalmanlib._linear.engine.record import allocate
from kalmanlib._linear.engine.state import System, initial_states
from kalmanlib._linear.engine.tuning import Classical, tuning
from kalmanlib._linear.engine.workspace import Step
from kalmanlib._linear.model import LinearModel, trusted_model
from kalmanlib._linear.rule import Rule
from kalmanlib._linear.rules.acm import ACM2
from kalmanlib._linear.rules.kalman import Kalman

MAX_OUTLIER_SHARE = 0.3
# The scale of the Cauchy density, in standard deviations of the innovation.
_OUTLIER_SCALE = 10.0


@tuning(own_density=True)
class NormalOrOutlier(NamedTuple):
    """Row k: log P(ordinary) and log P(outlier), each with its constant in k dimensions."""

    log_priors: Array

    def correct(self, step: Step, index: int, fresh: bool) -> tuple[float, bool]:
        """Weight the classical correction by the probability that the observation is ordinary."""
        update = step.update
        count, log_deviation = 0, 0.0
        for variance in update.variances:
            if variance > 0:
                count += 1
                log_deviation += 0.5 * log(variance)
        r = distance(update)
        far = r / _OUTLIER_SCALE
        tail = 0.5 * log(1 + far * far) if far < 1e100 else log(far)
        ordinary = self.log_priors[count, 0] - 0.5 * r * r
        outlier = self.log_priors[count, 1] - (count + 1) * tail
        odds = exp(-abs(ordinary - outlier))
        weight = (1 if ordinary > outlier else odds) / (1 + odds)
        step.log_density[0] = max(ordinary, outlier) + log(1 + odds) - log_deviation
        # Whole rows vectorise, and these factors keep the result symmetric and finite.
        shift, doubt = update.shift, np.sqrt(weight * (1 - weight))
        for i in range(len(shift)):
            row, predicted, moved = update.cov[i], step.predicted_cov[i], doubt * shift[i]
            for j in range(len(shift)):
                within = weight * row[j] + (1 - weight) * predicted[j]
                row[j] = within + moved * (doubt * shift[j])
        scale(update.shift, weight)
        return weight, weight < 0.5


class Objective:
    """A likelihood to maximise: this one is Gaussian. A subclass may add parameters of its own."""

    robust = False
    """Must the first guesses and the prior withstand outliers?"""
    shifts = False
    """Must they withstand jumps too?"""
    roughness = 1.0
    """How much coarser than usual the search must look, since the likelihood is not smooth."""

    def is_brief(self, parameters: int) -> bool:
        """Should the search get by with one climb?"""
        return False

    def bounds(self, count: int) -> list[tuple[float, float]]:
        """The ranges of its own parameters, for a series of `count` values."""
        return []

    def starts(self) -> list[list[float]]:
        """Values of its own parameters to start from."""
        return [[]]

    def tuning(self, model: LinearModel) -> Any:
        """A new tuning for the engine, whose arrays `tune` will fill."""
        return Classical()

    def memory_size(self, n: int, m: int) -> int:
        """The size of the tuning's `step.memory`."""
        return 0

    def tune(self, tuning: Any, own: Array, arrays: Mapping[str, Array]) -> None:
        """Set the tuning, in place, to its own parameters and the model's arrays."""

    def outlier_share(self, own: Array) -> float | None:
        """The probability of an outlier."""
        return None

    def rule(self, own: Array) -> Rule:
        """The filter that goes with a model that was fitted in this way."""
        return Kalman()


class Robust(Objective):
    """Its parameter is the log of the probability of an outlier."""

    robust = True

    def is_brief(self, parameters: int) -> bool:
        # For a local level, so that a first run need not compile.
        return parameters <= 3

    def bounds(self, count: int) -> list[tuple[float, float]]:
        # The floor keeps one wild value from costing everything, and vanishes as T grows.
        return [(math.log(0.1 / count), math.log(MAX_OUTLIER_SHARE))]

    def starts(self) -> list[list[float]]:
        return [[math.log(0.05)]]

    def tuning(self, model: LinearModel) -> NormalOrOutlier:
        return NormalOrOutlier(_log_constants(model.obs_dim).copy())

    def tune(self, tuning: Any, own: Array, arrays: Mapping[str, Array]) -> None:
        shares = math.log1p(-math.exp(own[0])), own[0]
        np.add(_log_constants(len(tuning.log_priors) - 1), shares, out=tuning.log_priors)

    def outlier_share(self, own: Array) -> float:
        return math.exp(own[0])

    def rule(self, own: Array) -> Rule:
        return ACM2()


@functools.cache
def _log_constants(obs_dim: int) -> Array:
    def pair(dim: int) -> tuple[float, float]:
        cauchy = math.lgamma((dim + 1) / 2) - (dim + 1) / 2 * math.log(math.pi)
        return -dim / 2 * math.log(2 * math.pi), cauchy - dim * math.log(_OUTLIER_SCALE)

    return np.array([pair(dim) for dim in range(obs_dim + 1)])


class Likelihood:
    """Evaluates one series under many models of the same shape, without setting up again.

    Its `y` may be changed in place between evaluations, of which about `calls` are to come.
    """

    def __init__(self, model: LinearModel, y: Array, objective: Objective, calls: int = 1) -> None:
        self._hold(model, y)
        n, m = model.state_dim, model.obs_dim
        self._objective, self.tuning = objective, objective.tuning(model)
        self._states = initial_states(model, 1, objective.memory_size(n, m))
        self._diffuse = self._states.diffuse.copy()
        record = allocate(n, m, 1, len(y), "densities")
        self._terms = record.log_density[0]
        self.flagged = record.flagged[0]
        """The rows that the last evaluation took for outliers."""
        system = System._make(
            self._arrays[key].reshape(part.shape) for key, part in model._system._asdict().items()
        )
        self._job = runner.bind(self.tuning, system, self.y, self._states, record, calls=calls)

    def _hold(self, model: LinearModel, y: Array) -> None:
        self.y = y.copy()
        self._arrays = {
            key: np.array(value, order="C") for key, value in model.__getstate__().items()
        }

    def __call__(self, changes: Mapping[str, Array], own: Array) -> Array:
        """Each row's term after replacing some of the model's arrays; 0 at a gap."""
        for key, value in changes.items():
            self._arrays[key][...] = value
        self._objective.tune(self.tuning, own, self._arrays)
        state = self._states
        state.counters[0], state.memory[0], state.diffuse[...] = 0, 0, self._diffuse
        state.mean[0], state.cov[0] = self._arrays["initial_mean"], self._arrays["initial_cov"]
        self._job.run()
        counters = state.counters[0]
        if counters["overflowed"] or int(counters["status"]) & steps.CONTRADICTED:
            return np.full(len(self._terms), -math.inf)
        return self._terms.copy()

    @property
    def model(self) -> LinearModel:
        """The model of the last evaluation."""
        return trusted_model(self._arrays)
