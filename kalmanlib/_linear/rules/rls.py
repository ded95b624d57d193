"""Robust least squares: Ruckdeschel (2000), section 3, and its variant for innovation outliers."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._errors import InputError, warn
from kalmanlib._input.checks import (
    Array,
    as_choice,
    as_floats,
    as_number,
    check_field,
    read_only,
    set_fields,
)
from kalmanlib._linear.covariances import Covariances
from kalmanlib._linear.engine.primitives import clip_factor, dot, norm, scale, vector
from kalmanlib._linear.engine.spectral import add_preimage
from kalmanlib._linear.engine.tuning import tuning
from kalmanlib._linear.engine.workspace import Step
from kalmanlib._linear.rule import Rule
from kalmanlib._runtime.inlining import compiled_as, inline

# Unlike an efficiency, a radius is within reach for every model.
_DEFAULT_RADIUS = 0.05


def as_heights(name: str, value: ArrayLike) -> Array:
    """Check one clipping height or a sequence over time."""
    heights = as_floats(name, value)
    if heights.size == 0 or heights.squeeze().ndim > 1:
        raise InputError(f"{name} must be a number or a sequence over time, got {heights.shape}")
    as_number(name, heights.min(), above=0, infinite=True)
    return read_only(heights.flatten())


def warn_if_unclipped(rule: str, heights: Array, covariances: Covariances) -> None:
    """Warn if calibration ends with an infinite height, although observations move the state."""
    if heights[-1] == math.inf and covariances.gain[-1].any():
        warn(
            f"{rule} can resist nothing here: without observation noise (obs_cov), its calibrated "
            "clipping height is infinite, so an outlier is taken for a move of the state. Give "
            "obs_cov its true size, or use ACM2 or RLS(radius=...)"
        )


@compiled_as(lambda own_norm, values: norm(values))
def length(own_norm: Callable[[Array], float] | None, values: Array) -> float:
    """The norm of `values`, by default the Euclidean one. Only Python can call another."""
    return norm(values) if own_norm is None else own_norm(values.copy())


@inline
def _kept(constants: Any, index: int, z: Array) -> float:
    """The w in H_b(z) = w z = z min(1, b / |z|): Ruckdeschel's (4)."""
    b = constants.heights[min(index, len(constants.heights) - 1)]
    return clip_factor(length(constants.own_norm, z), b)


@tuning(keeps_cov=True)
class _ClippedCorrection(NamedTuple):
    heights: Array
    own_norm: Callable[[Array], float] | None = None

    def correct(self, step: Step, index: int, fresh: bool) -> tuple[float, bool]:
        shift = step.update.shift  # K dy
        weight = _kept(self, index, shift)
        if weight < 1:
            scale(shift, weight)  # H_b(K dy): (7)
        return weight, weight < 1


@tuning(keeps_cov=True)
class _ClippedResidual(NamedTuple):
    heights: Array
    moore_penrose: bool
    own_norm: Callable[[Array], float] | None = None

    def correct(self, step: Step, index: int, fresh: bool) -> tuple[float, bool]:
        dy, shift = step.innovation, step.update.shift  # shift = K dy
        d, at = vector(step.spare, 0, len(dy))
        inverse_known, at = vector(step.spare, at, 1)
        if fresh:
            inverse_known[0] = 0.0
        for k in range(len(dy)):  # d = dy - H K dy, the estimated observation noise
            d[k] = 0.0 if math.isnan(dy[k]) else dy[k] - dot(step.observation[k], shift)
        weight = _kept(self, index, d)  # H_b(d) = weight d
        if weight == 1 and not self.moore_penrose:
            return 1.0, False

        # The correction is H^- (dy - H_b(d)) = H^- (H K dy + (1 - weight) d).
        # The default inverse has H^- H K = K, so there the first term is in place already.
        scale(d, 1 - weight)
        if self.moore_penrose:
            for k in range(len(dy)):
                d[k] += dot(step.observation[k], shift)
            scale(shift, 0.0)
        add_preimage(step, d, self.moore_penrose, inverse_known, at)  # shift += H^- d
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
            set_fields(self, b=heights[0] if len(heights) == 1 else tuple(heights))
        elif self.radius is not None:
            check_field(self, "radius", at_least=0, below=1)
        elif self.efficiency is None:
            set_fields(self, radius=_DEFAULT_RADIUS)
        else:
            check_field(self, "efficiency", above=0, at_most=1)

    @property
    def _calibrated(self) -> bool:
        return self.b is None

    def _heights(self, covariances: Covariances | None) -> Array:
        if covariances is None:
            return read_only(np.array(self.b, ndmin=1))
        from kalmanlib._linear.calibration.rls import ClippingProblem

        problem = ClippingProblem(covariances, self._innovation_outliers)
        heights = problem.heights(efficiency=self.efficiency, radius=self.radius)
        if self.efficiency != 1 and self.radius != 0:
            warn_if_unclipped(type(self).__name__, heights, covariances)
        return read_only(heights)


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

    It clips the estimated observation noise d = dy - H K dy to length b, and puts all the rest down
    to the state: the correction is H^- (dy - H_b(d)). `weight` is the share of d that was kept.

    Parameters
    ----------
    b, efficiency, radius : float, optional
        At most one of them, as for `RLS`. Here b is in the units of y.
    inverse : {"covariance", "moore-penrose"}
        H^- is P H' (H P H')^+ by default, so that an infinite b gives the Kalman filter. robKalman
        takes H^+, which never corrects a state that is not observed directly. Calibration assumes
        the default.
    """

    inverse: str = field(default="covariance", kw_only=True)
    _innovation_outliers: ClassVar[bool] = True
    _corrects_beyond_gain: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        as_choice("inverse", self.inverse, ("covariance", "moore-penrose"))

    def _tuning(self, covariances: Covariances | None) -> _ClippedResidual:
        return _ClippedResidual(self._heights(covariances), self.inverse == "moore-penrose")
