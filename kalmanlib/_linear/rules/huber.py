"""The exact M-estimate of Cipra and Romera (1991): their (2.7), with Huber's loss.

Given which standardised residuals are clipped, the normal equations (2.8) are linear: condition
on the others, then let each clipped one pull with the constant force c. An active-set search on
these forces ends after finitely many steps. For one observation the result is (3.6).
"""

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, as_floats, as_number, set_fields
from kalmanlib._linear.covariances import Covariances
from kalmanlib._linear.engine import steps
from kalmanlib._linear.engine.measures import kept_share
from kalmanlib._linear.engine.primitives import assign, dot, multiply, vector
from kalmanlib._linear.engine.spectral import standardised, standardised_state
from kalmanlib._linear.engine.tuning import tuning
from kalmanlib._linear.engine.workspace import SequentialUpdate, Step
from kalmanlib._linear.rule import Rule
from kalmanlib._runtime.inlining import inline

# Keeps a residual that sits on the corner from going in and out of the active set.
_SLACK = 1e-10
# The other rows cannot replace one whose leverage is this close to 1.
_FULL_LEVERAGE_MARGIN = 1e-10
# The search changes each row once or twice. This limit only keeps rounding from making it cycle.
_MAX_CHANGES_PER_ROW = 50


@inline
def _corner(corners: Array, k: int) -> float:
    """That of row k. A single one serves all rows."""
    return corners[min(k, len(corners) - 1)]


@inline
def _change_active_set(noise: Array, force: Array, residual: Array, corners: Array) -> bool:
    """One step of the active-set method on the dual problem. Returns False at the solution.

    The dual is a quadratic programme in the forces psi(residual), each within its corner. The
    forces move towards the residuals until one meets its corner, and that row is clipped. If none
    does, a clipped row whose residual is back inside is released. A clipped row has infinite noise;
    so has a missing one, whose force is 0.
    """
    blocking, step_length = -1, 1.0
    for k in range(len(force)):
        c = _corner(corners, k)
        if noise[k] == 1 and abs(residual[k]) > c * (1 + _SLACK):
            share = (math.copysign(c, residual[k]) - force[k]) / (residual[k] - force[k])
            if share < step_length:
                blocking, step_length = k, share
    for k in range(len(force)):
        if noise[k] == 1:
            force[k] += step_length * (residual[k] - force[k])
    if blocking >= 0:
        noise[blocking] = math.inf
        force[blocking] = math.copysign(_corner(corners, blocking), residual[blocking])
        return True
    for k in range(len(force)):
        if noise[k] == math.inf and force[k] != 0 and residual[k] / force[k] < 1 - _SLACK:
            noise[k] = 1.0
            return True
    return False


@inline
def _pull_by_sensors(update: SequentialUpdate, force: Array, residual: Array, pull: Array) -> None:
    """Move the estimate by the forces of the clipped sensors, and give all sensors' residuals."""
    for i in range(len(pull)):
        pull[i] = 0.0
        for k in range(len(force)):
            if update.noise[k] == math.inf:
                pull[i] += update.rows[k, i] * force[k]
    for i in range(len(pull)):
        update.shift[i] += dot(update.cov[i], pull)
    for k in range(len(force)):
        residual[k] = update.values[k] - dot(update.rows[k], update.shift)


@tuning(keeps_cov=True)
class _MEstimate(NamedTuple):
    """Least squares for the state's rows, so that each trial is a Kalman correction."""

    corners: Array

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
        for _ in range(_MAX_CHANGES_PER_ROW * m):
            if not _change_active_set(update.noise, force, residual, self.corners):
                break
            clipped = True
            steps.condition_again(step, update)
            _pull_by_sensors(update, force, residual, pull)
        if not clipped:
            return 1.0, False
        weight = kept_share(step, update.shift)
        assign(step.update.shift, update.shift)
        return weight, True


@inline
def _clip_state_row(update: SequentialUpdate, i: int, force: float) -> None:
    """Replace the prior's row for the standardised state i by a constant force.

    That is the formula for deleting a case from a regression. The row observes state i as 0, so its
    leverage is that state's variance, and it has pulled with the residual -shift[i].
    """
    cov, column = update.cov, update.cross
    assign(column, cov[i])
    remaining = 1 - column[i]
    move = (update.shift[i] + force) / remaining
    for j in range(len(column)):
        update.shift[j] += column[j] * move
        for k in range(len(column)):
            cov[j, k] += column[j] * column[k] / remaining


@inline
def _solve_all_rows(
    update: SequentialUpdate, prior_cov: Array, noise: Array, force: Array, residual: Array
) -> None:
    """The standardised state and the residuals of the m sensors' and then the n states' rows.

    A row with a leverage of 1 has no residual but the force that balances the others. It is given
    just that, since rounding might otherwise get it clipped and leave the state undetermined.
    """
    n = len(update.shift)
    m = len(noise) - n
    for k in range(m):
        update.noise[k] = noise[k]
    steps.condition(update, prior_cov)
    for i in range(n):
        if noise[m + i] == math.inf:
            _clip_state_row(update, i, force[m + i])
    sensor_force, _ = vector(force, 0, m)
    _pull_by_sensors(update, sensor_force, residual, update.scratch)
    for k in range(m + n):
        if k < m:
            multiply(update.cov, update.rows[k], update.cross)
            leverage = dot(update.rows[k], update.cross)
        else:
            leverage = update.cov[k - m, k - m]
            residual[k] = -update.shift[k - m]
        if noise[k] == 1 and leverage > 1 - _FULL_LEVERAGE_MARGIN:
            residual[k] = force[k]


@tuning(keeps_cov=True, effort=3)
class _FullMEstimate(NamedTuple):
    """Huber's loss for the state's rows too. The search runs on the standardised state."""

    sensor_corners: Array
    state_corners: Array

    def correct(self, step: Step, index: int, fresh: bool) -> tuple[float, bool]:
        m, n = step.observation.shape
        update, root, prior_cov, at = standardised_state(step, fresh)
        corners, at = vector(step.spare, at, m + n)
        noise, at = vector(step.spare, at, m + n)
        force, at = vector(step.spare, at, m + n)
        residual, at = vector(step.spare, at, m + n)
        shift, at = vector(step.spare, at, n)
        for k in range(m + n):
            force[k] = 0.0
            if k < m:
                corners[k] = _corner(self.sensor_corners, k)
                noise[k] = update.noise[k]
            else:
                corners[k] = _corner(self.state_corners, k - m)
                noise[k] = 1.0
        clipped = False
        for _ in range(_MAX_CHANGES_PER_ROW * (m + n)):
            _solve_all_rows(update, prior_cov, noise, force, residual)
            if not _change_active_set(noise, force, residual, corners):
                break
            clipped = True
        if not clipped:
            return 1.0, False
        multiply(root, update.shift, shift)
        weight = kept_share(step, shift)
        assign(step.update.shift, shift)
        return weight, True


@dataclass(frozen=True)
class Huber(Rule):
    """Cipra and Romera's M-estimate (2.7). For one observation and by default, it is their (3.6).

    Each component of obs_cov^(-1/2) (y - H x) is clipped on its own, so one bad sensor doesn't
    cost the others, if their noise is independent. If it is correlated, one bad reading can drive
    the estimate outside them all, which gives a warning. The covariances are the classical ones,
    as the paper recommends. A row is flagged if any residual is clipped.

    Parameters
    ----------
    c : float or (m,)
        The corner of Huber's psi, in standard deviations of the observation noise; or one for each
        sensor. An infinite one never clips. The root of obs_cov is the symmetric one, so with
        correlated noise each corner belongs to a linear combination of the sensors.
    state_c : float or (n,)
        The corner for the correction of the state, in standard deviations of the prediction; or one
        for each state, combined likewise. A finite one lets the estimate follow an innovation
        outlier. If the clipped state and observation terms balance exactly, the minimum is not
        unique, and one of them is returned.

    Examples
    --------
    >>> import kalmanlib as kl
    >>> model = kl.LinearModel(transition=1, observation=1, state_cov=1, obs_cov=1,
    ...                        initial_mean=0, initial_cov=0)
    >>> Huber(c=2).filter(model, [50]).mean
    array([[2.]])
    >>> Huber(c=2, state_c=1).filter(model, [50]).mean
    array([[49.]])
    """

    c: Any = 1.645
    state_c: Any = field(default=math.inf, kw_only=True)
    _blends_sensors: ClassVar[bool] = True

    def __post_init__(self) -> None:
        set_fields(self, c=_as_corners("c", self.c), state_c=_as_corners("state_c", self.state_c))

    @property
    def _clips_states(self) -> bool:
        return bool(np.isfinite(self.state_c).any())

    @property
    def _corrects_beyond_gain(self) -> bool:  # type: ignore[override]
        return self._clips_states

    @property
    def _needs_obs_noise(self) -> bool:  # type: ignore[override]
        return not self._clips_states or bool(np.isfinite(self.c).any())

    def _require_dims(self, n: int, m: int) -> None:
        for name, count, kind in (("c", m, "observed variable"), ("state_c", n, "state")):
            corners = getattr(self, name)
            if isinstance(corners, tuple) and len(corners) != count:
                raise InputError(
                    f"{name} must be one number, or one for each {kind} of the model, which has "
                    f"{count}; got {len(corners)}"
                )

    def _tuning(self, covariances: Covariances | None) -> _MEstimate | _FullMEstimate:
        corners = np.array(self.c, dtype=float, ndmin=1)
        if self._clips_states:
            return _FullMEstimate(corners, np.array(self.state_c, dtype=float, ndmin=1))
        return _MEstimate(corners)


def _as_corners(name: str, value: Any) -> float | tuple[float, ...]:
    """One positive number, or several as a tuple, with which a rule can still be hashed."""
    given = as_floats(name, value)
    if given.size == 1:
        return as_number(name, given, above=0, infinite=True)
    if given.ndim != 1 or given.size == 0:
        raise InputError(f"{name} must be a number or a list of numbers, got shape {given.shape}")
    return tuple(
        as_number(f"{name}[{k}]", corner, above=0, infinite=True) for k, corner in enumerate(given)
    )
