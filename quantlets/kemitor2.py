"""Simulate states and observations from given errors."""

from typing import Any

from numpy.typing import ArrayLike

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, as_finite
from kalmanlib._statespace.matrices import multiply_rows
from kalmanlib._statespace.simulation import propagate
from quantlets._arguments import model_from, rows, series
from quantlets._results import Path, Sample


def kemitor2(
    T: int,
    x0: ArrayLike,
    H: ArrayLike,
    F: ArrayLike,
    ErrY: ArrayLike | Sample,
    ErrX: ArrayLike | Sample,
) -> Path:
    """Run x[t] = F x[t-1] + ErrX[t] and y[t] = H x[t] + ErrY[t]: Ruckdeschel (2000), section 1.

    Ours: row 1 is time 1, so X[1] = F x0 + ErrX[1]. An error may be the whole result of
    `epscontnorm`, as in the paper's Examples 2 and 3.

    Parameters
    ----------
    T : int
        The number of times.
    x0 : (n,)
        The state at time 0.
    H, F : m x n and n x n
        The observation matrix and the transition.
    ErrY, ErrX : T x m and T x n
        The observation noise and the state noise.

    Returns
    -------
    X, Y : T x n and T x m
        The states and the observations.

    Examples
    --------
    >>> kemitor2(3, 10, 1, 1, [0, 0, 5], [1, 1, 1]).Y.ravel()
    array([11., 12., 18.])
    """
    model = model_from(x0, 0, H, F, 0, 0, initial_mean="x0")
    steps = rows("T", T)
    shocks = _errors("ErrX", ErrX, steps, model.state_dim)
    noise = _errors("ErrY", ErrY, steps, model.obs_dim)
    states = propagate(model.transition[None], model.initial_mean, shocks)
    return Path(states, multiply_rows(model.observation[None], states) + noise)


def _errors(name: str, value: Any, steps: int, dim: int) -> Array:
    errors = series(name, as_finite(name, value.X if isinstance(value, Sample) else value), dim)
    if len(errors) != steps:
        raise InputError(f"{name} must have T = {steps} rows, got {len(errors)}")
    return errors
