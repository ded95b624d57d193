"""The exact M-estimate of Cipra and Romera (1991), with Huber's psi on the observations.

Given which standardised residuals are clipped, the normal equations (2.8) are linear: condition
on the others, then let each clipped one pull with the constant force c. An active-set search on
these forces ends after finitely many steps. For one observation the result is (3.6).
"""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from kalmanlib._input.checks import Array, check_field
from kalmanlib._linear.covariances import Covariances
from kalmanlib._linear.engine import steps
from kalmanlib._linear.engine.measures import kept_share
from kalmanlib._linear.engine.primitives import assign, dot, vector
from kalmanlib._linear.engine.spectral import standardised
from kalmanlib._linear.engine.tuning import tuning
from kalmanlib._linear.engine.workspace import SequentialUpdate, Step
from kalmanlib._linear.rule import Rule
from kalmanlib._runtime.inlining import inline

# Keeps a residual that sits on the corner from going in and out of the active set.
_SLACK = 1e-10


@inline
def _solve(
    step: Step, update: SequentialUpdate, force: Array, residual: Array, pull: Array
) -> None:
    """The estimate and its residuals, when the rows with infinite noise are the clipped ones."""
    steps.condition_again(step, update)
    for i in range(len(pull)):
        pull[i] = 0.0
        for k in range(len(force)):
            if update.noise[k] == math.inf:
                pull[i] += update.rows[k, i] * force[k]
    for i in range(len(pull)):
        update.shift[i] += dot(update.cov[i], pull)
    for k in range(len(force)):
        residual[k] = update.values[k] - dot(update.rows[k], update.shift)


@inline
def _change_active_set(noise: Array, force: Array, residual: Array, c: float) -> bool:
    """Clip or release one row. Returns False at the solution."""
    blocking, reach = -1, 1.0
    for k in range(len(force)):
        if noise[k] == 1 and abs(residual[k]) > c * (1 + _SLACK):
            share = (math.copysign(c, residual[k]) - force[k]) / (residual[k] - force[k])
            if share < reach:
                blocking, reach = k, share
    for k in range(len(force)):
        if noise[k] == 1:
            force[k] += reach * (residual[k] - force[k])
    if blocking >= 0:
        noise[blocking], force[blocking] = math.inf, math.copysign(c, residual[blocking])
        return True
    for k in range(len(force)):
        if noise[k] == math.inf and force[k] != 0 and residual[k] / force[k] < 1 - _SLACK:
            noise[k] = 1.0
            return True
    return False


@tuning(keeps_cov=True)
class _MEstimate(NamedTuple):
    c: float

    def correct(self, step: Step, index: int, fresh: bool) -> tuple[float, bool]:
        m, n = step.observation.shape
        update, at = standardised(step, fresh)
        force, at = vector(step.spare, at, m)
        residual, at = vector(step.spare, at, m)
        pull, at = vector(step.spare, at, n)
        clipped = False
        for k in range(m):
            force[k] = 0.0
            residual[k] = update.values[k] - dot(update.rows[k], step.update.shift)
        for _ in range(50 * m):
            if not _change_active_set(update.noise, force, residual, self.c):
                break
            clipped = True
            _solve(step, update, force, residual, pull)
        if not clipped:
            return 1.0, False
        weight = kept_share(step, update.shift)
        assign(step.update.shift, update.shift)
        return weight, True


@dataclass(frozen=True)
class Huber(Rule):
    """Cipra and Romera's filter (3.6), and for vector observations the solution of their (2.8).

    Each component of obs_cov^(-1/2) (y - H x) is clipped on its own, so one bad sensor doesn't
    cost the others, if their noise is independent. If it is correlated, one bad reading can drive
    the estimate outside them all, which gives a warning. The covariances are the classical ones,
    as the paper recommends.

    Parameters
    ----------
    c : float
        The corner of Huber's psi, in standard deviations of the observation noise.
    """

    c: float = 1.645
    _blends_sensors: ClassVar[bool] = True
    _needs_obs_noise: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_field(self, "c", above=0, infinite=True)

    def _tuning(self, covariances: Covariances | None) -> _MEstimate:
        return _MEstimate(float(self.c))
