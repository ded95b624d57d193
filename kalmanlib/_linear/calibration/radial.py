"""Clipped moments of the length u of a standard normal vector: Ruckdeschel (2000), section 5.3."""

import math
from typing import Any

import numpy as np
from scipy import special

from kalmanlib._errors import CalibrationError


def _moment(power: Any, dim: Any) -> Any:
    return 2 ** (power / 2) * special.poch(dim / 2, power / 2)


def _half_square(t: Any) -> Any:
    return np.clip(t, 0, 1e150) ** 2 / 2


def moment_below(power: Any, t: Any, dim: Any) -> Any:
    """E[u^power; u <= t]."""
    return _moment(power, dim) * special.gammainc((dim + power) / 2, _half_square(t))


def moment_above(power: Any, t: Any, dim: Any) -> Any:
    """E[u^power; u > t]."""
    return _moment(power, dim) * special.gammaincc((dim + power) / 2, _half_square(t))


def clipped_product(c: Any, dim: Any) -> Any:
    """r(c) = E[u min(u, c)]: (24)."""
    return moment_below(2, c, dim) + np.minimum(c, 1e150) * moment_above(1, c, dim)


def clipped_square(c: Any, dim: Any) -> Any:
    """s(c) = E[min(u, c)^2]: (25)."""
    return moment_below(2, c, dim) + np.minimum(c, 1e150) ** 2 * moment_above(0, c, dim)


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
    free, weight = 1 - share, share / dim
    largest = share / free if free else dim / _moment(1, dim) ** 2 - 1
    if loss >= largest:
        raise CalibrationError(
            f"a loss of {loss:g} is out of reach: the reachable range is 0 <= e < {largest:.6g}"
        )
    c = min(max(start, 0.05), math.sqrt(dim) + 3)
    for _ in range(iterations):
        first = free + weight * clipped_product(c, dim)
        second = free + weight * clipped_square(c, dim)
        reached = max(second / first**2 - 1, 1e-17)
        slope = c * moment_above(0, c, dim) - second / first * moment_above(1, c, dim)
        slope *= 2 * weight * c / first**2 / reached
        step = min(max(math.log(loss / reached) / slope, -2), 0.5)
        c *= math.exp(step)
        if abs(step) < tolerance or abs(reached - loss) < 1e-15:
            return float(1 / (free + weight * clipped_product(c, dim))), c
    raise CalibrationError(f"Newton's method did not converge in {iterations} iterations")
