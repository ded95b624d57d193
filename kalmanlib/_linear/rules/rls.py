"""Robust least squares: Ruckdeschel (2000), section 3, and its variant for innovation outliers."""

import math
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._checks import Array, as_choice, as_floats, as_number, check_field, read_only
from kalmanlib._errors import InputError
from kalmanlib._linear import steps
from kalmanlib._linear.covariances import Covariances
from kalmanlib._linear.engine import keeps_cov
from kalmanlib._linear.primitives import copy, matrix, vector
from kalmanlib._linear.rule import Rule
from kalmanlib._linear.spectral import diagonalise
from kalmanlib._linear.workspace import Step

# Unlike an efficiency, a radius is within reach for every model.
_DEFAULT_RADIUS = 0.05


def as_heights(name: str, value: ArrayLike) -> Array:
    """Check one clipping height or a sequence over time."""
    heights = as_floats(name, value)
    if heights.size == 0 or heights.squeeze().ndim > 1:
        raise InputError(f"{name} must be a number or a sequence over time, got {heights.shape}")
    as_number(name, heights.min(), above=0, infinite=True)
    return read_only(heights.flatten())


@keeps_cov
class _ClippedCorrection(NamedTuple):
    heights: Array

    def correct(self, step: Step, index: int, fresh: bool) -> tuple[float, bool]:
        height = self.heights[min(index, len(self.heights) - 1)]
        weight = steps.clip_factor(steps.norm(step.update.shift), height)
        if weight < 1:
            steps.scale(step.update.shift, weight)
        return weight, weight < 1


@keeps_cov
class _ClippedResidual(NamedTuple):
    heights: Array
    moore_penrose: bool

    def correct(self, step: Step, index: int, fresh: bool) -> tuple[float, bool]:
        m, n = step.observation.shape
        shift = step.update.shift
        residual, at = vector(step.spare, 0, m)
        values, at = vector(step.spare, at, m)
        lifted, at = matrix(step.spare, at, m, n)
        gram, at = matrix(step.spare, at, m, m)
        vectors, at = matrix(step.spare, at, m, m)
        for k in range(m):
            rest = step.innovation[k] - steps.dot(step.observation[k], shift)
            residual[k] = 0.0 if math.isnan(step.innovation[k]) else rest
        height = self.heights[min(index, len(self.heights) - 1)]
        weight = steps.clip_factor(steps.norm(residual), height)
        if weight == 1 and not self.moore_penrose:
            return 1.0, False

        # The inverse of H is W H' (H W H')^+, with W the prediction covariance or the identity.
        if fresh or not self.moore_penrose:
            for k in range(m):
                if self.moore_penrose:
                    copy(step.observation, k * n, lifted, k * n, n)
                else:
                    steps.multiply(step.predicted_cov, step.observation[k], lifted[k])
                for j in range(k + 1):
                    seen = not math.isnan(step.innovation[k] + step.innovation[j])
                    value = steps.dot(step.observation[j], lifted[k]) if seen else 0.0
                    gram[k, j] = gram[j, k] = value
            diagonalise(gram, vectors, values)
        for k in range(m):
            residual[k] *= 1 - weight
            if self.moore_penrose:
                residual[k] += steps.dot(step.observation[k], shift)
        if self.moore_penrose:
            steps.scale(shift, 0.0)
        for j in range(m):
            if values[j] > 0:
                amount = steps.dot(vectors[j], residual) / values[j]
                for k in range(m):
                    for i in range(n):
                        shift[i] += lifted[k, i] * vectors[j, k] * amount
        return weight, weight < 1


@dataclass(frozen=True)
class _Clipping(Rule):
    b: ArrayLike | None = None
    efficiency: float | None = field(default=None, kw_only=True)
    radius: float | None = field(default=None, kw_only=True)
    _innovation_outliers: ClassVar[bool] = False

    def __post_init__(self) -> None:
        given = [name for name in ("b", "efficiency", "radius") if getattr(self, name) is not None]
        if len(given) > 1:
            raise InputError(f"give one of b, efficiency and radius, got {' and '.join(given)}")
        if self.b is not None:
            heights = as_heights("b", self.b).tolist()
            object.__setattr__(self, "b", heights[0] if len(heights) == 1 else tuple(heights))
        elif self.radius is not None:
            check_field(self, "radius", at_least=0, below=1)
        elif self.efficiency is None:
            object.__setattr__(self, "radius", _DEFAULT_RADIUS)
        else:
            check_field(self, "efficiency", above=0, at_most=1)

    @property
    def _calibrated(self) -> bool:
        return self.b is None

    def _heights(self, covariances: Covariances | None) -> Array:
        if covariances is None:
            return read_only(np.array(self.b, ndmin=1))
        from kalmanlib._calibration.rls import ClippingProblem

        problem = ClippingProblem(covariances, self._innovation_outliers)
        return read_only(problem.heights(efficiency=self.efficiency, radius=self.radius))


class RLS(_Clipping):
    """The rLS filter, Ruckdeschel's (7): the classical correction, clipped to length b.

    Its covariances are the classical ones. Give at most one of the three parameters.

    Parameters
    ----------
    b : float or sequence
        In the units of the state. A sequence over time is continued with its last value.
    efficiency : float
        Calibrate b at every step to this efficiency without outliers, by (8).
    radius : float, default 0.05
        Calibrate b to be minimax for this share of outliers.
    """

    def _tuning(self, covariances: Covariances | None) -> _ClippedCorrection:
        return _ClippedCorrection(self._heights(covariances))


@dataclass(frozen=True)
class RLSIO(_Clipping):
    """The rLS filter for innovation outliers: it follows a jump faster than the Kalman filter.

    It clips the estimated observation noise d = dy - H K dy to length b, and puts all the rest
    down to the state: the correction is H^- (dy - H_b(d)). `weight` is the share of d that was
    kept. `b`, `efficiency` and `radius` are as for `RLS`, with b in the units of y.

    Parameters
    ----------
    inverse : {"covariance", "moore-penrose"}
        H^- is P H' (H P H')^+ by default, so that an infinite b gives the Kalman filter.
        robKalman takes H^+, which never corrects a state that is not observed directly.
        Calibration assumes the default.
    """

    inverse: str = field(default="covariance", kw_only=True)
    _innovation_outliers: ClassVar[bool] = True
    _corrects_beyond_gain: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        as_choice("inverse", self.inverse, ("covariance", "moore-penrose"))

    def _tuning(self, covariances: Covariances | None) -> _ClippedResidual:
        return _ClippedResidual(self._heights(covariances), self.inverse == "moore-penrose")
