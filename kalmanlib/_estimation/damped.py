"""The family of a trend whose slope fades: each step keeps the share exp(-rate) of it."""

import math

import numpy as np

from kalmanlib._errors import warn
from kalmanlib._estimation.data import Data
from kalmanlib._estimation.families import Family, Variances
from kalmanlib._estimation.likelihood import Likelihood, Objective
from kalmanlib._estimation.structural import Structural
from kalmanlib._estimation.structure import Season
from kalmanlib._input.checks import Array
from kalmanlib._linear.continuous import ContinuousModel
from kalmanlib._linear.model import LinearModel

# A slope that fades faster can hardly be told from the level's own changes.
_LEAST_DAMPING = 0.5
# Traced back over leading gaps, a slope grows; this is the log of the most that is allowed.
_MOST_GROWTH = math.log(20)


class Damped(Structural):
    """After the variances comes the rate in a usual step, on their kind of scale.

    A robust fit's narrow prior lies on a straight line through the first rows, which a damped
    trend need not follow. Two more parameters therefore move its level and its slope.
    """

    def __init__(
        self, data: Data, trend: bool, seasons: list[Season], objective: Objective
    ) -> None:
        super().__init__(data, trend, seasons, objective)
        self._count, free = len(self.bounds), 2 * objective.robust
        least = np.array([0.1 * self._step / np.ptp(self._times)])
        self._rates = Variances(least, -math.log(_LEAST_DAMPING) / least)
        self.bounds = [*self.bounds, *self._rates.bounds, *[(-math.inf, math.inf)] * free]
        levels = np.log1p(np.array([0, 0.01, 0.04, 0.15, 0.5]) / least).tolist()
        self.candidates = [
            np.r_[at, levels[k], [0] * free] for at in self.candidates for k in (0, 3)
        ]
        self.probes[self._count] = levels
        self.further_climbs = 2

    def _fading(self, parameters: Array) -> float:
        """The rate in a unit of time."""
        return self._rates(parameters[[self._count]]).item() / self._step

    def rescaled(self, parameters: Array, factor: float) -> Array:
        return np.r_[super().rescaled(parameters[: self._count], factor), parameters[self._count :]]

    def likelihood(self, y: Array, objective: Objective, calls: int) -> Likelihood:
        return Family.likelihood(self, y, objective, calls)

    def changes(self, parameters: Array, moved: Array) -> dict[str, Array]:
        self._structure.fading = self._fading(parameters)
        transition, self._noise = self._structure.equations(self._times)
        changed = super().changes(parameters[: self._count], moved) | {"transition": transition}
        if len(start := parameters[self._count + 1 :]):
            changed["initial_mean"] = mean = self.model.initial_mean - self._carried @ moved
            mean[:2] += self.scale * self._units[:2] * start
        return changed

    def describe(self, parameters: Array, moved: Array) -> dict[str, float]:
        damping = math.exp(-self._fading(parameters) * self._step)
        return super().describe(parameters[: self._count], moved) | {"damping": damping}

    def for_any_times(
        self, model: LinearModel, parameters: Array, earlier: float
    ) -> LinearModel | ContinuousModel:
        self._structure.fading = self._fading(parameters)
        return super().for_any_times(model, parameters[: self._count], earlier)

    def _back(self, duration: float) -> Array:
        structure, fading = self._structure, self._structure.fading
        if fading * duration <= _MOST_GROWTH:
            return super()._back(duration)
        warn(
            "y begins with so many missing values that the damped slope fades before the first "
            "observed one; drop them, or the filter may start badly"
        )
        structure.fading = 0
        back = super()._back(duration)
        structure.fading, back[:2, 1] = fading, 0
        return back
