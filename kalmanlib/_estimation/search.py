"""Maximise a log-likelihood within bounds, and say honestly whether that worked."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from kalmanlib._checks import Array

_STEP = 1e-6
# A gain in log-likelihood below this means nothing statistically.
_NEGLIGIBLE = 1e-3
_RESTARTS = 8


class Optimum(NamedTuple):
    """The best point that was found."""

    parameters: Array
    loglik: float
    converged: bool


def maximise(
    loglik: Callable[[Array], float],
    start: Array,
    bounds: list[tuple[float, float]],
    probes: dict[int, list[float]],
    rows: int,
    max_iterations: int,
) -> Optimum:
    """L-BFGS-B, restarted while a restart or a probe of one parameter still gains something."""
    upper = [high for _, high in bounds]
    best, value = start, loglik(start)
    # Per row and from the start, so that the tolerances depend on neither length nor units.
    origin = value

    def cost(point: Array) -> tuple[float, Array]:
        here, gradient = loglik(point), np.zeros(len(point))
        if not np.isfinite(here):
            return 10.0 + (value - origin) / rows, gradient
        for i in range(len(point)):
            for step in (-_STEP,) if point[i] + _STEP > upper[i] else (_STEP, -_STEP):
                moved = point.copy()
                moved[i] += step
                if np.isfinite(there := loglik(moved)):
                    gradient[i] = (here - there) / (step * rows)
                    break
        return (origin - here) / rows, gradient

    options = {"ftol": 1e-10, "gtol": 2e-6, "maxls": 25}
    for _ in range(_RESTARTS):
        options["maxiter"] = max_iterations
        found = minimize(cost, best, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        reached = loglik(found.x)
        gain = reached - value
        if gain > 0:
            best, value = found.x, reached
        max_iterations -= found.nit
        if max_iterations <= 0:
            break
        tried = [(loglik(point), point) for point in _varied(best, probes)]
        better = max(tried, key=lambda pair: pair[0], default=(value, best))
        flat = np.abs(np.clip(best - found.jac, *np.transpose(bounds)) - best).max() < 1e-4
        if better[0] > value + _NEGLIGIBLE:
            value, best = better
        elif flat or (gain < _NEGLIGIBLE and np.abs(found.jac).max() < 0.1):
            # A probe may still put a variance at exactly 0.
            if better[0] > value:
                value, best = better
            return Optimum(best, value, True)
    return Optimum(best, value, False)


def _varied(point: Array, probes: dict[int, list[float]]) -> Iterator[Array]:
    for position, values in probes.items():
        # Well inside its range a parameter is not on a plateau.
        for value in values if point[position] < max(values) else ():
            yield np.concatenate([point[:position], [value], point[position + 1 :]])
