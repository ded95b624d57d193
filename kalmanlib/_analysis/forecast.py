"""A forecast from a series whose last rows may be outliers, or the start of a shift."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kalmanlib._checks import Array
from kalmanlib._linear.forecast import Forecast


@dataclass(frozen=True, eq=False)
class _Either(Forecast):
    """Its moments are those of the two readings' mixture, and its interval spans both."""

    _unshifted: Any = field(default=None, repr=False)
    _factor: float = field(default=1.0, repr=False)
    _offset: float = field(default=0.0, repr=False)

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        lower, upper = self._unshifted.interval(level)
        shifted = [self._factor * limit + self._offset for limit in (lower, upper)]
        return np.minimum(lower, shifted[0]), np.maximum(upper, shifted[1])

    def to_frame(self, level: float = 0.95) -> Any:
        return super().to_frame(level).set_axis(self._unshifted.to_frame().index)


def forecast_either(ahead: Forecast, shift: float, probability: float, log: bool) -> Forecast:
    """Mix `ahead` with the same forecast after a shift of the level, on the model's scale."""
    factor, offset = (float(np.exp(shift)), 0.0) if log else (1.0, shift)
    doubt = probability * (1 - probability)
    mean, cov = ahead.mean.copy(), ahead.cov.copy()
    mean[:, 0] += probability * shift
    cov[:, 0, 0] += doubt * shift * shift
    moved = (factor - 1) * ahead.obs_mean + offset
    within = (1 + probability * (factor * factor - 1)) * ahead.obs_cov
    observed = ahead.obs_mean + probability * moved, within + doubt * moved[..., None] ** 2
    return _Either(mean, cov, *observed, ahead._past, ahead, factor, offset)
