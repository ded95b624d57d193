"""Call a user's function of one state at several states, from Python or from machine code."""

import functools
import math
from collections.abc import Callable
from typing import Any, NoReturn

import numba
import numpy as np
from numba.core.errors import NumbaError
from numba.extending import is_jitted, overload

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, as_finite, as_floats
from kalmanlib._nonlinear.blocks import BLOCK, ParticleBlocks
from kalmanlib._runtime.numba_internals import usable

_FLOAT = np.dtype(float)
_FILL_SIGNATURE = "boolean(float64[:, ::1], int64, float64[:, ::1])"


class StateFunction:
    """``function(x, t)``, whose results have `shape`, or that shape without its leading ones."""

    def __init__(self, name: str, function: Callable[..., Any], shape: tuple[int, ...]) -> None:
        if not callable(function):
            raise InputError(
                f"{name} must be a function of the state and the time, like "
                f"lambda x, t: ..., got {type(function).__name__}"
            )
        self.name = name
        self._function = function
        self.jitted = is_jitted(function)
        self._shape = shape
        # A scalar will do for the shape (1,), and a vector for (1, n).
        self._shapes = tuple(shape[i:] for i in range(len(shape) + 1) if math.prod(shape[:i]) == 1)

    def at_time(self, t: int) -> Callable[[Array], Any]:
        """The user's function of the state alone, without any checks."""
        return lambda x: self._function(x, t)

    def fill(self, states: Array, t: int, out: Array) -> bool:
        """Put the results in the rows of `out`, flattened. They may not be finite."""
        function, shapes = self._function, self._shapes
        copies = states.copy()  # The function may overwrite its argument.
        for i in range(len(states)):
            value = function(copies[i], t)
            if type(value) is not np.ndarray and _are_floats(value):
                value = np.array(value)
            if not (type(value) is np.ndarray and value.dtype is _FLOAT and value.shape in shapes):
                value = self._checked_result(value, t)
            out[i] = value if value.ndim < 2 else value.ravel()
        return True

    @property
    def compiled_fill(self) -> Any:
        """`fill` as machine code, which returns False for a wrong shape; None if there is none."""
        return _compiled_fill(self._function, self._shapes) if self.jitted else None

    def at(self, states: Array, t: int) -> Array:
        """The checked results, a row for each state."""
        out = np.empty((len(states), math.prod(self._shape)))
        if not (self.fill(np.array(states, order="C"), t, out) and np.isfinite(out).all()):
            self.raise_error(states, t)
        return out

    def at_particles(self, particles: Array, t: int, threads: int) -> Array:
        """`at` for particles in columns; a Numba function runs as machine code, in threads."""
        count = particles.shape[1]
        compiled = self.compiled_fill
        out = np.empty((count, math.prod(self._shape)))
        failed = []

        def fill_blocks(first: int, last: int) -> None:
            part = slice(first * BLOCK, last * BLOCK)
            states = np.require(particles.T[part], requirements=["C", "W"])
            if not ((compiled or self.fill)(states, t, out[part]) and np.isfinite(out[part]).all()):
                failed.append(first)

        ParticleBlocks(threads if compiled else 1, count).share(fill_blocks)
        if failed:
            self.raise_error(particles.T, t)
        return np.ascontiguousarray(out.T)

    def raise_error(self, states: Array, t: int) -> NoReturn:
        """Say what is wrong with the results for these states."""
        if not np.isfinite(states).all():
            raise InputError(f"the state overflows at time {t}: the model explodes")
        for x in states:
            name = f"the result of {self.name} at time {t}, for the state {x},"
            as_finite(name, self._checked_result(self._function(x.copy(), t), t))
        raise InputError(f"the result of {self.name} at time {t} is not finite, or overflows")

    def _checked_result(self, value: Any, t: int) -> Array:
        """A result as an array of floats, or an error if it has the wrong type or shape."""
        name = f"the result of {self.name} at time {t}"
        array = as_floats(name, value)
        if array.shape not in self._shapes:
            raise InputError(f"{name} must have shape {self._shape}, got {array.shape}")
        return array


def _are_floats(value: object) -> bool:
    """Is it a plain list of numbers, which needs no further checks?"""
    return isinstance(value, list | tuple) and set(map(type, value)) <= {float, np.float64}


def _entries(value: Any) -> tuple[Any, tuple[int, ...]]:
    """A result's numbers and its shape, in machine code alone."""
    raise NotImplementedError


@overload(_entries, strict=False)
def _entries_by_type(value: Any) -> Any:
    """`_entries` for each type of result. Making an array would take ten times as long."""
    real = (numba.types.Float, numba.types.Integer)
    if isinstance(value, real):
        return lambda value: ((value,), ())
    flat = isinstance(value, numba.types.UniTuple) or getattr(value, "ndim", 0) == 1
    if flat and isinstance(value.dtype, real):
        return lambda value: (value, (len(value),))

    def of_array(value: Any) -> Any:
        array = np.asarray(value)
        return array.ravel(), array.shape

    return of_array


@functools.lru_cache(64)
def _compiled_fill(function: Any, shapes: tuple[tuple[int, ...], ...]) -> Any:
    """`fill` for a Numba function. A disk cache would miss changes to it, so there is none."""
    # Numba cannot loop over shapes of different lengths. There are at most three.
    full, shorter, shortest = shapes[0], shapes[min(1, len(shapes) - 1)], shapes[-1]

    def fill(states: Array, t: int, out: Array) -> bool:
        x = np.empty(states.shape[1])
        for i in range(len(states)):
            for j in range(len(x)):
                x[j] = states[i, j]
            numbers, shape = _entries(function(x, t))
            if shape != full and shape != shorter and shape != shortest:
                return False
            for k in range(len(numbers)):
                out[i, k] = numbers[k]
        return True

    try:
        return numba.njit(_FILL_SIGNATURE, **usable(nogil=True, no_cfunc_wrapper=True))(fill)
    except NumbaError:
        # Python can still call it, and says more clearly if something is wrong.
        return None
