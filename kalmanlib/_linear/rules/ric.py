"""The rIC filter of Ruckdeschel (2000), section 4: one step along a bounded influence curve."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._errors import InputError, warn
from kalmanlib._input.checks import Array, as_choice, as_finite, check_field, read_only, set_fields
from kalmanlib._linear.covariances import Covariances, continued
from kalmanlib._linear.engine import steps
from kalmanlib._linear.engine.primitives import clip_factor, multiply, norm, vector
from kalmanlib._linear.engine.record import Record
from kalmanlib._linear.engine.state import States
from kalmanlib._linear.engine.tuning import tuning
from kalmanlib._linear.engine.workspace import Step
from kalmanlib._linear.rule import Rule
from kalmanlib._linear.rules.rls import as_heights, warn_if_unclipped

if TYPE_CHECKING:
    from kalmanlib._linear.calibration.ric import Schedule

CLIPS = ("both", "ao", "io")
NORMS = ("euclidean", "information", "self")


@tuning(keeps_cov=True)
class _InfluenceCurve(NamedTuple):
    multipliers: Array
    measured: Array
    heights: Array
    clips_observation: bool
    clips_prediction: bool

    def predict(self, step: Step) -> None:
        steps.predict_difference(step, step.memory)

    def correct(self, step: Step, index: int, fresh: bool) -> tuple[float, bool]:
        m, n = step.observation.shape
        shift, now = step.update.shift, min(index, len(self.heights) - 1)
        lag = step.memory  # the classical filter's prediction minus this one's
        seen_lag, at = vector(step.spare, 0, m)
        scratch, at = vector(step.spare, at, m)
        absorbed, at = vector(step.spare, at, n)
        clipped, at = vector(step.spare, at, n)
        free, at = vector(step.spare, at, n)
        multiply(step.observation, lag, seen_lag)
        steps.apply_gain(step, seen_lag, scratch, absorbed)
        for i in range(n):
            # P times the two summands of (10). Their sum leads to the classical filter.
            predicted, observed = lag[i] - absorbed[i], shift[i]
            lag[i] = predicted + observed
            if self.clips_observation and self.clips_prediction:
                clipped[i], free[i] = lag[i], 0.0
            elif self.clips_observation:
                clipped[i], free[i] = observed, predicted
            else:
                clipped[i], free[i] = predicted, observed
        multiply(self.measured[now], clipped, absorbed)
        weight = clip_factor(norm(absorbed), self.heights[now])
        for i in range(n):
            free[i] += weight * clipped[i]
        multiply(self.multipliers[now], free, shift)
        for i in range(n):
            lag[i] -= shift[i]
        return weight, weight < 1


@dataclass(frozen=True, eq=False)
class RIC(Rule):
    """The rIC filter, Ruckdeschel's (14). Its covariances are the classical ones.

    The classical filter runs alongside and enters the score (10), so an outlier's effect is
    spread over the following steps, at most b in each with ``clip="both"``. With ``clip="ao"`` it
    returns one step later through the unclipped part, without bound. `weight` is the clipping
    factor.

    Parameters
    ----------
    efficiency : float, default 0.95
        Calibrate A and b at every step to this efficiency, by (16) and (18).
    clip : {"both", "ao", "io"}
        Clip the whole score (12), only the observation's part (15), or only the prediction's.
    norm : {"euclidean", "information", "self"}
        The norm of the clipping and of the loss (section 4.6). With the last two, the filter does
        not depend on the coordinates of the state. "self" measures the loss as "information" does.
    A, b : (n, n) or (T, n, n), and float or sequence
        Your own constants in place of an efficiency. Sequences continue with their last value.
    """

    efficiency: float | None = None
    clip: str = "both"
    norm: str = field(default="euclidean", kw_only=True)
    A: ArrayLike | None = field(default=None, kw_only=True, repr=False)
    b: ArrayLike | None = field(default=None, kw_only=True, repr=False)
    _corrects_beyond_gain: ClassVar[bool] = True

    def __post_init__(self) -> None:
        as_choice("clip", self.clip, CLIPS)
        as_choice("norm", self.norm, NORMS)
        if self.A is None and self.b is None:
            if self.efficiency is None:
                set_fields(self, efficiency=0.95)
            check_field(self, "efficiency", above=0, at_most=1)
        elif self.A is None or self.b is None:
            raise InputError("give A and b together")
        elif self.efficiency is not None or self.norm != "euclidean":
            raise InputError("A and b take the place of efficiency, and need norm='euclidean'")
        else:
            set_fields(self, A=read_only(np.array(as_finite("A", self.A), ndmin=1)))
            set_fields(self, b=as_heights("b", self.b))

    @property
    def _calibrated(self) -> bool:
        return True

    def _memory_size(self, n: int, m: int) -> int:
        return n

    def _run(self, *arguments: Any, **options: Any) -> tuple[Record, States]:
        record, states = super()._run(*arguments, **options)
        lengths, flagged = options.get("lengths"), record.flagged
        share = flagged.mean(
            where=lengths is None or np.arange(flagged.shape[1]) < lengths[:, None]
        )
        if self.efficiency is not None and record.flagged.shape[1] >= 50 and share > 2 / 3:
            warn(
                f"RIC clipped {share:.0%} of its corrections and may not keep up with the state; "
                "where the state moves by more than the observation noise, prefer RLS"
            )
        return record, states

    def _schedule(self, covariances: Covariances) -> "Schedule":
        from kalmanlib._linear.calibration.ric import remembered_curves

        loss = 1 / (self.efficiency or math.nan) - 1
        schedule = remembered_curves(covariances, loss, self.clip, self.norm)
        schedule.attainability.enforce(loss, covariances)
        if loss > 0:
            warn_if_unclipped(type(self).__name__, schedule.b, covariances)
        return schedule

    def _tuning(self, covariances: Covariances | None) -> _InfluenceCurve:
        assert covariances is not None
        if self.A is None:
            schedule = self._schedule(covariances)
            arrays = (schedule.multiplier, schedule.measured, schedule.b)
        else:
            from kalmanlib._linear.calibration.ric import multipliers

            given = as_multipliers("A", self.A, covariances.cov.shape[-1])
            heights, start = np.asarray(self.b), covariances.start
            count = max(len(covariances.cov), len(given) - start, len(heights) - start)
            whole = multipliers(
                continued(given, start, count), continued(covariances.cov, 0, count)
            )
            arrays = (whole, whole, continued(heights, start, count))
        clips = (self.clip != "io", self.clip != "ao")
        return _InfluenceCurve._make([*map(read_only, arrays), *clips])


def as_multipliers(name: str, value: ArrayLike, n: int) -> Array:
    """Check A for n states and give it a time axis. Numbers are multiples of the identity."""
    given = as_finite(name, value)
    if given.size and (given.size == 1 or (n == 1 and given.squeeze().ndim == 1)):
        return given.reshape(-1, 1, 1) * np.eye(n)
    if given.size == 0 or given.ndim > 3 or given.shape[-2:] != (n, n):
        raise InputError(f"{name} must have shape ({n}, {n}) or (T, {n}, {n}), got {given.shape}")
    return given.reshape(-1, n, n)
