"""The weighted observation likelihood filter of Duran-Martin and others (2024)."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from kalmanlib._input.checks import as_choice, check_field
from kalmanlib._linear.covariances import Covariances
from kalmanlib._linear.engine import steps
from kalmanlib._linear.engine.measures import kept_share
from kalmanlib._linear.engine.primitives import assign, norm
from kalmanlib._linear.engine.tuning import tuning
from kalmanlib._linear.engine.workspace import Step, lay_out_update
from kalmanlib._linear.rule import Rule

WEIGHTS = ("imq", "tmd")


@tuning()
class _WeightedLikelihood(NamedTuple):
    c: float
    threshold: bool

    def correct(self, step: Step, index: int, fresh: bool) -> tuple[float, bool]:
        m, n = step.observation.shape
        classical, (update, _) = step.update, lay_out_update(step.spare, 0, m, n)
        for k in range(m):  # e, or R^(-1/2) e
            update.values[k] = 0.0
            if not self.threshold and not math.isnan(step.innovation[k]):
                update.values[k] = step.innovation[k]
            elif self.threshold and 0 < classical.noise[k] < math.inf:
                update.values[k] = classical.values[k] / np.sqrt(classical.noise[k])
        ratio = norm(update.values) / self.c
        inflation = (1.0 if ratio < 1 else math.inf) if self.threshold else 1 + ratio * ratio
        has_noise = False
        for k in range(m):  # R / w^2
            update.noise[k] = classical.noise[k] * inflation if classical.noise[k] else 0.0
            has_noise |= 0 < classical.noise[k] < math.inf
        if inflation == 1 or not has_noise:
            return 1.0, False
        steps.condition_with_noise(step, update)
        weight = kept_share(step, update.shift)
        assign(classical.shift, update.shift)
        assign(classical.cov, update.cov)
        return weight, ratio >= 1


@dataclass(frozen=True)
class WoLF(Rule):
    """The Kalman correction with the noise covariance R / w^2, where w falls with the innovation e.

    It is a common baseline. An observation is flagged when the size of e reaches c.

    Parameters
    ----------
    c : float
        For "imq" in the units of y, and for "tmd" in standard deviations of the noise.
    weight : {"imq", "tmd"}
        The inverse multi-quadratic ``w^2 = 1 / (1 + e'e / c^2)``, or the threshold: w = 1 if
        ``sqrt(e' R^-1 e) < c``, and 0 otherwise.
    """

    c: float
    weight: str = "imq"
    _needs_obs_noise: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_field(self, "c", above=0, infinite=True)
        as_choice("weight", self.weight, WEIGHTS)

    def _tuning(self, covariances: Covariances | None) -> _WeightedLikelihood:
        return _WeightedLikelihood(self.c, self.weight == "tmd")
