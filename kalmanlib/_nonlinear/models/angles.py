"""Variables on a circle. `turns` holds a full turn for each angle, and 0 for other variables."""

from typing import Any

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, as_count, as_finite, read_only
from kalmanlib._runtime.inlining import inline


def as_turns(name: str, positions: Any, dim: int, full_turn: float) -> Array:
    """The `turns` of `dim` variables, from a user's list of the positions of angles."""
    given = as_finite(name, positions)
    turns = np.zeros(dim)
    if np.asarray(positions).dtype == bool or given.ndim > 1:
        raise InputError(f"{name} must list positions, counting from 0, got {positions!r}")
    for position in given.ravel():
        turns[as_count(name, position, at_least=0, at_most=dim - 1)] = full_turn
    return read_only(turns)


@inline
def whole_turns(value: Any, turn: float) -> Any:
    """The multiple of `turn` that is nearest to `value`; 0 if that is no angle."""
    return turn * np.floor(value / turn + 0.5) if turn else 0.0


def wrapped(values: Array, turns: Array, around: Array | float = 0.0) -> Array:
    """A copy of the rows, with their angles within half a turn of `around`."""
    values = values.copy()
    around = np.broadcast_to(around, turns.shape)
    for k in np.flatnonzero(turns):
        values[..., k] -= whole_turns(values[..., k] - around[k], turns[k])
    return values


def wrapped_around_mean(particles: Array, turns: Array) -> Array:
    """The rows with their angles around the circular mean, so that plain averages make sense."""
    centre = np.zeros(len(turns))
    for k in np.flatnonzero(turns):
        radians_per_unit = 2 * np.pi / turns[k]
        centre[k] = (
            np.angle(np.exp(1j * radians_per_unit * particles[:, k]).sum()) / radians_per_unit
        )
    return wrapped(particles, turns, centre) if turns.any() else particles
