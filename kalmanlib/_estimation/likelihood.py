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
from kalmanlib._linear import engine, runner, steps
from kalmanlib._linear.covariances import Classical
from kalmanlib._linear.model import LinearModel, System, trusted_model
from kalmanlib._linear.workspace import Step

# The scale of the Cauchy density, in standard deviations of the innovation.
_OUTLIER_SCALE = 10.0


@engine.has_own_density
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
                log_deviation += 0.5 * math.log(variance)
        r = steps.distance(update)
        far = r / _OUTLIER_SCALE
        tail = 0.5 * math.log(1 + far * far) if far < 1e100 else math.log(far)
        ordinary = self.log_priors[count, 0] - 0.5 * r * r
        outlier = self.log_priors[count, 1] - (count + 1) * tail
        odds = math.exp(-abs(ordinary - outlier))
        weight = (1 if ordinary > outlier else odds) / (1 + odds)
        step.loglik[0] = max(ordinary, outlier) + math.log(1 + odds) - log_deviation
        for i in range(len(update.shift)):
            for j in range(i + 1):
                spread = weight * (1 - weight) * update.shift[i] * update.shift[j]
                within = weight * update.cov[i, j] + (1 - weight) * step.predicted_cov[i, j]
                update.cov[i, j] = update.cov[j, i] = within + spread
        steps.scale(update.shift, weight)
        return weight, weight < 0.5


class Likelihood:
    """Evaluates one series under many models of the same shape, without setting up again."""

    def __init__(self, model: LinearModel, y: Array, robust: bool) -> None:
        self._arrays = {
            key: np.array(value, order="C") for key, value in model.__getstate__().items()
        }
        self._states = runner.initial_states(model)
        self._prior = runner.moments(self._states[0], model.state_dim)
        self._constants = np.array([_log_constants(k) for k in range(model.obs_dim + 1)])
        self._log_priors = self._constants.copy()
        self.tuning = NormalOrOutlier(self._log_priors) if robust else Classical()
        record = runner.allocate(model, 1, len(y), "means")
        run, arguments = runner.bind(self.tuning, 0, model, y, self._states, record, len(y))
        system = System(*(_flat_view(self._arrays[key]) for key in System._fields))
        self._arguments = tuple(system if isinstance(a, System) else a for a in arguments)
        self._run = runner.entry_point(run, self._arguments)

    def __call__(self, changes: Mapping[str, Array], outlier_share: float = 0.0) -> float:
        """The log-likelihood after replacing some of the model's arrays."""
        for key, value in changes.items():
            self._arrays[key][...] = value
        if outlier_share:
            shares = math.log1p(-outlier_share), math.log(outlier_share)
            np.add(self._constants, shares, out=self._log_priors)
        self._states[:] = 0
        self._prior[0][:] = self._arrays["initial_mean"]
        self._prior[1][:] = self._arrays["initial_cov"]
        self._run(*self._arguments)
        state = self._states[0]
        impossible = state[engine.OVERFLOWED] or int(state[engine.MET]) & steps.CONTRADICTED
        return -math.inf if impossible else float(state[engine.LOGLIK])

    @property
    def model(self) -> LinearModel:
        """The model of the last evaluation."""
        return trusted_model(self._arrays)


def _flat_view(array: Array) -> Array:
    view = array.reshape(-1)
    view.flags.writeable = False
    return view


def _log_constants(dim: int) -> tuple[float, float]:
    cauchy = math.lgamma((dim + 1) / 2) - (dim + 1) / 2 * math.log(math.pi)
    return -dim / 2 * math.log(2 * math.pi), cauchy - dim * math.log(_OUTLIER_SCALE)
