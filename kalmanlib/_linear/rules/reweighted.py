"""The reweighted filter of Cipra and Romera (1991)."""

import math
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

from kalmanlib._linear.covariances import Covariances
from kalmanlib._linear.engine import steps
from kalmanlib._linear.engine.measures import kept_share
from kalmanlib._linear.engine.primitives import assign
from kalmanlib._linear.engine.spectral import standardised
from kalmanlib._linear.engine.tuning import tuning
from kalmanlib._linear.engine.workspace import Step
from kalmanlib._linear.psi import HuberPsi, Psi, as_psi
from kalmanlib._linear.psi_shapes import AnyShape, evaluate_psi
from kalmanlib._linear.rule import Rule


@tuning()
class _InflatedNoise(NamedTuple):
    psi: AnyShape

    def correct(self, step: Step, index: int, fresh: bool) -> tuple[float, bool]:
        update, _ = standardised(step, fresh)
        changed = flagged = False
        for k in range(len(step.y)):
            if update.noise[k] == 1:
                weight, _, is_large = evaluate_psi(self.psi, abs(update.values[k]))
                update.noise[k] = 1 / weight if weight != 0 else math.inf
                changed |= weight != 1
                flagged |= is_large
        if not changed:
            return 1.0, False
        steps.condition_again(step, update)
        weight = kept_share(step, update.shift)
        assign(step.update.shift, update.shift)
        assign(step.update.cov, update.cov)
        return weight, flagged


@dataclass(frozen=True)
class Reweighted(Rule):
    """Cipra and Romera's (2.11) and (2.12): each noise variance is divided by its weight.

    The weights (2.10) are psi(z) / z for z = obs_cov^(-1/2) times the innovation. They ignore
    the uncertainty of the prediction, so a redescending psi needs a good prior. The state
    weights are 1, their limit at the prediction. Like `Huber`, it fails on correlated sensors, and
    warns when it does.

    Parameters
    ----------
    psi : Psi or str
        The psi function or its name; by default ``HuberPsi(1.645)``.
    """

    psi: Psi | str = field(default_factory=lambda: HuberPsi(1.645))
    _blends_sensors: ClassVar[bool] = True
    _needs_obs_noise: ClassVar[bool] = True

    def __post_init__(self) -> None:
        as_psi("psi", self.psi)

    def _tuning(self, covariances: Covariances | None) -> _InflatedNoise:
        return _InflatedNoise(as_psi("psi", self.psi)._shape())
