"""The layouts of the `gkal` quantlets, in which time is the last axis.

    a[t] = ca[t] + Ta[t] a[t-1] + noise of covariance Ra[t]
    y[t] = da[t] + Za[t] a[t]   + noise of covariance Ha[t]

Errors count rows and times from 1, as XploRe does.
"""

import re
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, as_floats
from kalmanlib._linear.model import LinearModel, spelled_model
from kalmanlib._statespace.matrices import multiply_rows, transposed

# Each argument's keyword in `LinearModel`, and its rows and columns: K states, N readings.
_PARTS = {
    "Ta": ("transition", "KK"),
    "Ra": ("state_cov", "KK"),
    "Sig": ("initial_cov", "KK"),
    "mu": ("initial_mean", "K1"),
    "ca": ("state_offset", "K1"),
    "Za": ("observation", "NK"),
    "Ha": ("obs_cov", "NN"),
    "da": ("obs_offset", "N1"),
}
_PRIOR = ("mu", "Sig")


def size_of(array: Array) -> str:
    return " x ".join(map(str, array.shape)) or "1 x 1"


def readings(Y: ArrayLike) -> Array:
    """N x TIME; a flat list is one row."""
    table = np.atleast_2d(as_floats("Y", Y))
    if table.ndim > 2 or not table.size:
        raise InputError(f"Y must be N x TIME, with a column for each time, got {size_of(table)}")
    if np.isinf(table).any():
        row, time = np.argwhere(np.isinf(table))[0] + 1
        raise InputError(f"Y is infinite in row {row} at time {time}; use NaN for a missing value")
    return table


def packed(mean: Array, cov: Array) -> Array:
    """K x (K+1) x (TIME+1): each mean, with its covariance beside it."""
    return np.moveaxis(np.concatenate([mean[..., None], cov], axis=2), 0, 2)


def unpacked(gkalfilOut: ArrayLike, Y: Array | None) -> tuple[Array, Array]:
    """Copies of the means and covariances for t = 0..TIME."""
    if isinstance(gkalfilOut, tuple) and hasattr(gkalfilOut, "gkalfilOut"):
        raise InputError("gkalfilOut must be the first of gkalfilter's two outputs, got both")
    stack = as_floats("gkalfilOut", gkalfilOut)
    fits = stack.ndim == 3 and stack.size and stack.shape[1] == len(stack) + 1
    if not fits or (Y is not None and stack.shape[2] != Y.shape[1] + 1):
        layers = "(TIME+1)" if Y is None else Y.shape[1] + 1
        raise InputError(
            f"gkalfilOut must be K x (K+1) x {layers}, with a layer for time 0 and one for each "
            f"column of Y, got {size_of(stack)}"
        )
    moments = _finite("gkalfilOut", np.moveaxis(stack, 2, 0))
    return moments[:, :, 0].copy(), moments[:, :, 1:].copy()


def varying_model(Y: Array | None, states: int | None = None, **given: Any) -> LinearModel:
    """The model of some of the arguments; the others are 0. Y is None if it is not known."""
    stacks = {name: _time_first(name, given[name], Y) for name in _PARTS if name in given}
    sizes = {"1": 1, "K": states or _length("K", stacks)}
    sizes["N"] = len(Y) if Y is not None and given.keys() & {"Za", "Ha", "da"} else 0
    sizes["N"] = sizes["N"] or _length("N", stacks, sizes["K"])
    values = {}
    for name, (keyword, axes) in _PARTS.items():
        rows, columns = (sizes[axis] for axis in axes)
        stack = stacks[name] if name in stacks else np.zeros((1, rows, columns))
        stack = _sized(name, stack, rows, columns)
        if Y is not None and "N" in axes and np.isnan(stack).any():
            stack = _without_missing(stack, np.isnan(Y.T), both_sides=axes == "NN")
        elif "N" in axes and np.isnan(stack).any():
            stack = np.zeros_like(stack)  # only Y can tell whether those entries are needed
        stack = _finite(name, stack)[..., 0] if axes[1] == "1" else _finite(name, stack)
        values[keyword] = stack[0] if len(stack) == 1 else stack
    try:
        return spelled_model({keyword: name for name, (keyword, _) in _PARTS.items()}, **values)
    except InputError as error:
        layer = re.sub(r"^(\w+)\[(\d+)\]", lambda m: f"{m[1]}[,,{int(m[2]) + 1}]", str(error))
        raise InputError(layer) from None


def predictions(model: LinearModel, mean: Array, cov: Array) -> tuple[Array, Array]:
    """a[t|t-1] and its covariance for t = 1..TIME, which gkalfilOut does not keep."""
    system = model._system
    spread = system.transition @ cov[:-1] @ transposed(system.transition) + system.state_cov
    centre = multiply_rows(system.transition, mean[:-1]) + system.state_offset
    return centre, (spread + transposed(spread)) / 2


def _time_first(name: str, value: ArrayLike, Y: Array | None) -> Array:
    array = as_floats(name, value)
    if array.ndim > 3 or not array.size or (name in _PRIOR and array.shape[2:] > (1,)):
        stacked = "" if name in _PRIOR else ", or a stack of them along axis 3"
        raise InputError(f"{name} must be a matrix{stacked}, got {size_of(array)}")
    if name == "mu" and array.ndim == 2 and len(array) == 1:
        array = array.T
    if name == "Za" and array.ndim == 1 and Y is not None and len(Y) == 1:
        array = array[None]
    stack = np.moveaxis(array.reshape(array.shape + (1,) * (3 - array.ndim)), 2, 0)
    if Y is not None and len(stack) not in (1, Y.shape[1]):
        raise InputError(
            f"{name} must have a layer for each of the {Y.shape[1]} column(s) of Y, or one for "
            f"all, got {size_of(array)}; time runs along the columns of Y"
        )
    return stack


def _length(axis: str, stacks: dict[str, Array], default: int = 1) -> int:
    """K or N, from the first argument that is no scalar."""
    for name, stack in stacks.items():
        if axis in (axes := _PARTS[name][1]) and stack[0].size > 1:
            return stack.shape[1 + axes.index(axis)]
    return default


def _sized(name: str, stack: Array, rows: int, columns: int) -> Array:
    """A scalar fills a vector, and is that multiple of the identity for a square matrix."""
    axes = _PARTS[name][1]
    if stack[0].size == 1 and axes[1] == "1":
        return stack.repeat(rows, axis=1)
    if stack[0].size == 1 and rows == columns:
        return np.where(np.eye(rows, dtype=bool), stack, 0)
    if stack.shape[1:] != (rows, columns):
        hint = "; N is the number of rows of Y, whose columns are the times" * ("N" in axes)
        raise InputError(
            f"{name} must be {' x '.join(axes)}, here {rows} x {columns}, "
            f"got {size_of(stack[0])}{hint}"
        )
    return stack


def _without_missing(stack: Array, missing: Array, *, both_sides: bool) -> Array:
    """What belongs to a missing reading is never used, so it may be NaN."""
    unused = missing[:, :, None] | missing[:, None, :] if both_sides else missing[:, :, None]
    return np.where(unused, 0, stack)


def _finite(name: str, stack: Array) -> Array:
    if not np.isfinite(stack).all():
        layer, row, column = place = np.argwhere(~np.isfinite(stack))[0]
        hint = ", unless that reading of Y is missing" * (name in ("Za", "Ha", "da"))
        raise InputError(
            f"{name}[{row + 1},{column + 1},{layer + 1}] is {stack[*place]}, "
            f"but must be finite{hint}"
        )
    return stack
