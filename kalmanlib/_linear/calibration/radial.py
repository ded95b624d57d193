"""Clipped moments of the length u of a standard normal vector: Ruckdeschel (2000), section 5.3."""

import math
from typing import Any

import numpy as np
from scipy import special

from kalmanlib._errors import CalibrationError

# Stands for an infinite clipping point, so that its square times a tail of 0 is still 0.
_HUGE = 1e150
# Newton's method starts between this clipping point and this far above the typical length.
_MIN_START, _START_MARGIN = 0.05, 3
# Its steps in log c are limited, the more so upwards, where the loss vanishes quickly.
_MAX_STEP_DOWN, _MAX_STEP_UP = 2, 0.5
# A computed loss is at least the first, for its logarithm, and is exact to about the second.
_MIN_LOSS, _LOSS_ROUNDING = 1e-17, 1e-15


def _moment(power: Any, dim: Any) -> Any:
    """E[u^power]."""
    return 2 ** (power / 2) * special.poch(dim / 2, power / 2)


def _half_square(t: Any) -> Any:
    """t^2 / 2 for t > 0, which is the argument of the incomplete gamma function."""
    return np.clip(t, 0, _HUGE) ** 2 / 2


def moment_below(power: Any, t: Any, dim: Any) -> Any:
    """E[u^power; u <= t]."""
    return _moment(power, dim) * special.gammainc((dim + power) / 2, _half_square(t))


def moment_above(power: Any, t: Any, dim: Any) -> Any:
    """E[u^power; u > t]."""
    return _moment(power, dim) * special.gammaincc((dim + power) / 2, _half_square(t))


def clipped_product(c: Any, dim: Any) -> Any:
    """r(c) = E[u min(u, c)]: (24)."""
    return moment_below(2, c, dim) + np.minimum(c, _HUGE) * moment_above(1, c, dim)


def clipped_square(c: Any, dim: Any) -> Any:
    """s(c) = E[min(u, c)^2]: (25)."""
    return moment_below(2, c, dim) + np.minimum(c, _HUGE) ** 2 * moment_above(0, c, dim)


def normal_moment_below(power: Any, t: Any) -> Any:
    """E[x^power; x <= t] for a standard normal x."""
    tail = moment_above(power, np.abs(t), 1) / 2
    return np.where(power % 2 == 1, -tail, np.where(t > 0, _moment(power, 1) - tail, tail))


def newton(
    loss: float, dim: int, share: float, start: float, tolerance: float, iterations: int
) -> tuple[float, float]:
    """Solve (16) and (18) for standard normal scores, of whose variance `share` is clipped.

    With c the clipping point of u, (18) gives A = 1 / (1 - share + share r(c) / dim). Newton's
    method then solves (16) for log c. Returns A and c.
    """
    if loss == 0 or share == 0:
        return 1.0, math.inf
    free = 1 - share
    weight = share / dim
    largest_loss = share / free if free else dim / _moment(1, dim) ** 2 - 1
    if loss >= largest_loss:
        raise CalibrationError(
            f"a loss of {loss:g} is out of reach: "
            f"the reachable range is 0 <= e < {largest_loss:.6g}"
        )
    c = min(max(start, _MIN_START), math.sqrt(dim) + _START_MARGIN)
    for _ in range(iterations):
        first = free + weight * clipped_product(c, dim)
        second = free + weight * clipped_square(c, dim)
        attained = max(second / first**2 - 1, _MIN_LOSS)
        slope = c * moment_above(0, c, dim) - second / first * moment_above(1, c, dim)
        slope *= 2 * weight * c / first**2 / attained
        step = min(max(math.log(loss / attained) / slope, -_MAX_STEP_DOWN), _MAX_STEP_UP)
        c *= math.exp(step)
        if abs(step) < tolerance or abs(attained - loss) < _LOSS_ROUNDING:
            return float(1 / (free + weight * clipped_product(c, dim))), c
    raise CalibrationError(f"Newton's method did not converge in {iterations} iterations")
