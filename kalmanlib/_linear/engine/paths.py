"""Run the state and observation equations forward on given noise."""

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, read_only
from kalmanlib._runtime.jit import tiered


def propagate(transition: Array, start: Array, shocks: Array) -> Array:
    """x[t] = transition[t-1] x[t-1] + shocks[t-1] from x[0] = start, for t = 1..T."""
    states = np.array(shocks, order="C")
    accumulate = _accumulate.choose(5e-7 * (len(start) ** 2 + 1) * len(states))
    accumulate(read_only(transition), read_only(start), states)
    finite = np.isfinite(states).all(axis=1)
    if not finite.all():
        raise InputError(f"the state overflows at time {finite.argmin() + 1}: the model explodes")
    return states


def emit(matrices: Array, vectors: Array) -> Array:
    """Multiply each row of `vectors` by its matrix; a single matrix serves every row."""
    if len(matrices) == 1:
        return vectors @ matrices[0].T
    return np.einsum("tij,...tj->...ti", matrices, vectors)


@tiered(compile_time=0.5)
def _accumulate(transition: Array, start: Array, states: Array) -> None:
    for t in range(len(states)):
        matrix = transition[min(t, len(transition) - 1)]
        for i in range(len(start)):
            for j in range(len(start)):
                states[t, i] += matrix[i, j] * (states[t - 1, j] if t else start[j])
