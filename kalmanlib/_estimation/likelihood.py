"""The two objectives of `fit`.

The robust one lets each innovation be, with probability p, an outlier with a wide Cauchy density
that says nothing about the state. The filter collapses the two cases by their moments. With p = 0
this is the Gaussian likelihood, and p is estimated, so the fit is consistent on clean data. Far
out, the Cauchy density pulls on the variances with a bounded force.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from kalmanlib._checks import Array
from kalmanlib._linear.engine import runner, steps
from kalmanlib._linear.engine.algebra import scale
from kalmanlib._linear.engine.measures import distance
from kalmanlib._linear.engine.primitives import exp, log
from kalmanlib._linear.engine.record import allocate
from kalmanlib._linear.engine.state import initial_states
from kalmanlib._linear.engine.system import System
from kalmanlib._linear.engine.tuning import Classical, tuning
from kalmanlib._linear.engine.workspace import Step
from kalmanlib._linear.model import LinearModel, trusted_model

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
        # Whole rows vectorise, and this order of the factors keeps the result symmetric.
        shift, doubt = update.shift, weight * (1 - weight)
        for i in range(len(shift)):
            row, predicted, moved = update.cov[i], step.predicted_cov[i], shift[i]
            for j in range(len(shift)):
                within = weight * row[j] + (1 - weight) * predicted[j]
                row[j] = within + doubt * (moved * shift[j])
        scale(update.shift, weight)
        return weight, weight < 0.5


class Likelihood:
    """Evaluates one series under many models of the same shape, without setting up again."""

    def __init__(self, model: LinearModel, y: Array, robust: bool, calls: int = 1) -> None:
        self._arrays = {
            key: np.array(value, order="C") for key, value in model.__getstate__().items()
        }
        self._states = initial_states(model)
        self._constants = np.array([_log_constants(k) for k in range(model.obs_dim + 1)])
        self._log_priors = self._constants.copy()
        self.tuning = NormalOrOutlier(self._log_priors) if robust else Classical()
        record = allocate(model.state_dim, model.obs_dim, 1, len(y), "means")
        system = System._make(
            self._arrays[key].reshape(part.shape) for key, part in model._system._asdict().items()
        )
        self._job = runner.bind(self.tuning, system, y, self._states, record, calls=calls)

    def __call__(self, changes: Mapping[str, Array], outlier_share: float = 0.0) -> float:
        """The log-likelihood after replacing some of the model's arrays."""
        for key, value in changes.items():
            self._arrays[key][...] = value
        if outlier_share:
            shares = math.log1p(-outlier_share), math.log(outlier_share)
            np.add(self._constants, shares, out=self._log_priors)
        state = self._states
        state.counters[0] = 0
        state.mean[0], state.cov[0] = self._arrays["initial_mean"], self._arrays["initial_cov"]
        self._job.run()
        counters = state.counters[0]
        impossible = counters["overflowed"] or int(counters["met"]) & steps.CONTRADICTED
        return -math.inf if impossible else float(counters["loglik"])

    @property
    def model(self) -> LinearModel:
        """The model of the last evaluation."""
        return trusted_model(self._arrays)


def _log_constants(dim: int) -> tuple[float, float]:
    cauchy = math.lgamma((dim + 1) / 2) - (dim + 1) / 2 * math.log(math.pi)
    return -dim / 2 * math.log(2 * math.pi), cauchy - dim * math.log(_OUTLIER_SCALE)
