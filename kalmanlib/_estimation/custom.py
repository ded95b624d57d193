"""The family that a user's function defines."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._estimation.families import Family
from kalmanlib._estimation.search import NEGLIGIBLE, Bounds, Optimum, Terms
from kalmanlib._input.checks import Array, as_finite
from kalmanlib._linear.model import LinearModel

_STEP, _RESTARTS = 1e-6, 8
# Moves of a parameter, of which double precision notices the first and any function the last.
_TRIAL_MOVES = 1e-9 * 4.0 ** np.arange(15)


class Custom(Family):
    """The user's own function. The search runs in units of its starting values."""

    may_round = True

    def __init__(
        self, build: Callable[[Array], LinearModel], start: Any, bounds: Sequence[Any] | None
    ) -> None:
        if start is None:
            raise InputError("start is needed when family is a function: its first parameters")
        first = np.atleast_1d(as_finite("start", start))
        if first.ndim != 1 or not len(first):
            raise InputError(f"start must be a sequence of numbers, got shape {first.shape}")
        self._build, self._limits = build, _limits(bounds, first)
        self.model = build(first.copy())
        if not isinstance(self.model, LinearModel):
            raise InputError(f"family must return a LinearModel, got {type(self.model).__name__}")
        self.probes = {}
        self._units = np.where(first == 0, 1e3, 0)
        self.restart(first)

    def restart(self, *starts: Array) -> None:
        """Start from the best of these values, in units of the first."""
        # A parameter that has reached 0 keeps a unit in which it can move again.
        self._units = np.maximum(np.abs(starts[0]), 1e-3 * self._units)
        self.bounds = [(low, high) for low, high in (self._limits / self._units[:, None]).tolist()]
        self.candidates = [start / self._units for start in starts]

    def values(self, parameters: Array) -> Array:
        """The parameters in the user's units."""
        return np.clip(parameters * self._units, *self._limits.T)

    def changes(self, parameters: Array, moved: Array) -> dict[str, Array]:
        return self._build(self.values(parameters)).__getstate__()

    def describe(self, parameters: Array, moved: Array) -> dict[str, float]:
        return {f"parameter_{i}": float(v) for i, v in enumerate(self.values(parameters), 1)}


def _limits(bounds: Sequence[Any] | None, start: Array) -> Array:
    try:
        limits = np.array([(None, None)] * len(start) if bounds is None else bounds, dtype=float)
        limits = np.where(np.isnan(limits), [-np.inf, np.inf], limits)
        valid = limits.shape == (len(start), 2)
    except (TypeError, ValueError):
        valid = False
    if not valid or not ((limits[:, 0] <= start) & (start <= limits[:, 1])).all():
        raise InputError(f"bounds must be one (low, high) around each of start, got {bounds!r}")
    return limits


def _resolution(terms: Terms, point: Array, axis: Array) -> float:
    """About the shortest move along `axis` that changes the likelihood, if the function rounds.

    It is 0 if the function notices the shortest trial move, or none.
    """
    here = terms(point)
    for move in _TRIAL_MOVES:
        moved = (terms(point + sign * move * axis) for sign in (1, -1))
        if not any(np.array_equal(there, here) for there in moved):
            return 0.0 if move == _TRIAL_MOVES[0] else float(move)
    return 0.0


def search_cautiously(
    terms: Terms, start: Array, bounds: Bounds, rows: int, max_iterations: int
) -> Optimum:
    """L-BFGS-B, restarted while that gains something. It assumes nothing of the parameters."""
    from scipy.optimize import minimize

    def loglik(point: Array) -> float:
        return float(terms(point).sum())

    upper = [high for _, high in bounds]
    best, value = start, loglik(start)
    # Per row and from the start, so that the tolerances depend on neither length nor units.
    origin = value
    axes = np.eye(len(start))
    # Where the function rounds, as in float32, the gradient needs a wide central difference. The
    # root of the resolution keeps rounding and curvature both small.
    wide_steps = np.sqrt([_resolution(terms, start, axis) for axis in axes])

    def cost(point: Array) -> tuple[float, Array]:
        here, gradient = loglik(point), np.zeros(len(point))
        if not np.isfinite(here):
            return 10.0 + (value - origin) / rows, gradient
        for i in range(len(point)):
            if wide_steps[i] > 0:
                move = wide_steps[i] * axes[i]
                below, above = np.clip([point - move, point + move], *np.transpose(bounds))
                if np.isfinite(fall := loglik(below) - loglik(above)) and above[i] > below[i]:
                    gradient[i] = fall / ((above[i] - below[i]) * rows)
                    continue
            size = max(_STEP, wide_steps[i])
            for step in (-size,) if point[i] + size > upper[i] else (size, -size):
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
        flat = np.abs(np.clip(best - found.jac, *np.transpose(bounds)) - best).max() < 1e-4
        if flat or (gain < NEGLIGIBLE and np.abs(found.jac).max() < 0.1):
            return Optimum(best, value, True)
    return Optimum(best, value, False)
