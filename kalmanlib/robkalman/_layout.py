"""R's lists, letters and array layouts (time last), translated for kalmanlib."""

import re
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._errors import InputError
from kalmanlib._input.checks import (
    Array,
    as_covariance,
    as_finite,
    as_floats,
    as_observations,
    as_vector,
    is_pandas,
)
from kalmanlib._linear.model import LinearModel, trusted_model


class RList(dict[str, Any]):
    """A named list: ``res.Xrf`` and ``res["Xrf"]``. As an attribute, a dot is written ``_``."""

    def __missing__(self, name: str) -> Any:
        dotted = name.replace("_", ".") if isinstance(name, str) else name
        if dotted not in self:
            raise KeyError(name)
        return self[dotted]

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(f"no component {name!r}; there are {', '.join(self)}") from None

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value


def _matrices(name: str, value: ArrayLike, rows: int, cols: int, timed: bool = True) -> Array:
    """(rows, cols), or (T, rows, cols) from a last axis of time. A scalar scales the identity."""
    given = as_finite(name, value)
    if given.size == 1:
        return given.item() * np.eye(cols)
    array = given.reshape(1, 1, -1) if given.ndim == 1 else np.atleast_3d(given)
    if array.shape[:-1] != (rows, cols) or not array.size or (array.shape[2] > 1 and not timed):
        size = f"{rows} x {cols}"
        varying = f", or {size} x T with time last" if timed else ""
        vector = "; a plain vector is a 1 x 1 matrix over time" if timed and given.ndim == 1 else ""
        raise InputError(f"{name} must be {size}{varying}, got shape {given.shape}{vector}")
    return np.moveaxis(array, -1, 0) if array.shape[2] > 1 else array[:, :, 0]


def covariances(name: str, value: ArrayLike, dim: int, timed: bool = True) -> Array:
    """A checked covariance, or a stack with time first from one with time last."""
    stack = _matrices(name, value, dim, dim, timed)
    try:
        return as_covariance(name, stack, dim, stacked=True)
    except InputError as error:
        place = r"[\1] must" if np.ndim(value) == 1 else r"[:, :, \1] must"
        raise InputError(re.sub(r"\[(\d+)\] must", place, str(error))) from None


def model_from(
    a: Any, S: Any, F: Any, Q: Any, Z: Any, V: Any, /, timed_Z: bool = False, **names: str
) -> LinearModel:
    """The `LinearModel` of R's matrices. `names` maps a letter to what the caller calls it.

    A plain vector Z is a row if there are several states. With one, it is a column, or with
    `timed_Z` a 1 x 1 matrix over time.
    """
    name = {letter: names.get(letter, letter) for letter in "aSFQZV"}
    a, S, F, Q, Z, V = map(as_finite, name.values(), (a, S, F, Q, Z, V))
    p = next((part.shape[1] for part in (F, Z, Q, S) if part.ndim > 1 and part.size > 1), a.size)
    for letter, part in zip(name.values(), (a, S, F, Q, Z, V), strict=True):
        if not part.size:
            raise InputError(f"{letter} must not be empty, got shape {part.shape}")
    if Z.ndim == 1 and Z.size > 1:
        Z = Z.reshape((1, -1) if p > 1 else (1, 1, -1) if timed_Z else (-1, 1))
    q = len(Z) if Z.size > 1 else p
    F, Z = _matrices("F", F, p, p), _matrices("Z", Z, q, p)
    Q, V = covariances(name["Q"], Q, p), covariances(name["V"], V, q)
    times = {
        name[k]: len(part) for k, part in zip("FQZV", (F, Q, Z, V), strict=True) if part.ndim > 2
    }
    if len(set(times.values())) > 1:
        found = ", ".join(f"{letter} has {count}" for letter, count in times.items())
        raise InputError(f"with time last, the matrices must cover the same times: {found}")
    return trusted_model(
        {
            "initial_mean": as_vector(name["a"], a.squeeze(), p),
            "initial_cov": covariances(name["S"], S, p, timed=False),
            "transition": F,
            "state_cov": Q,
            "observation": Z,
            "obs_cov": V,
            "state_offset": np.zeros(p),
            "obs_offset": np.zeros(q),
        }
    )


def observed_model(Y: ArrayLike, a: Any, S: Any, F: Any, Q: Any, Z: Any, V: Any) -> LinearModel:
    """The model of a filter's arguments. With one row of Y, a plain vector Z may vary with time."""
    readings = as_floats("Y", Y)
    return model_from(a, S, F, Q, Z, V, timed_Z=readings.ndim < 2 or len(readings) == 1)


def constant_model(user: str, /, *matrices: Any, **names: str) -> LinearModel:
    """The model of S, F, Q, Z and V, for a function that knows no time."""
    model = model_from(0, *matrices, **names)  # type: ignore[arg-type]
    if model.horizon is not None:
        raise InputError(
            f"{user} needs matrices that do not vary with time; a plain vector, or a third axis "
            "with time last, makes one vary"
        )
    return model


def require_times(name: str, steps: int, horizon: int | None, what: str = "a matrix") -> None:
    """Refuse a matrix that varies over fewer times than the argument `name` reaches."""
    if horizon is not None and horizon < steps:
        raise InputError(
            f"{name} reaches time {steps}, but with time last {what} has only {horizon}"
        )


def refuse_infinite(name: str, array: Array) -> Array:
    """Refuse observations that are infinite or empty; NaN is allowed."""
    if not array.size:
        raise InputError(f"{name} must not be empty, got shape {array.shape}")
    if np.isinf(array).any():
        where = np.argwhere(np.isinf(array))[0].tolist()
        raise InputError(f"{name}{where} is infinite; use NaN for a missing value")
    return array


def observations(Y: ArrayLike, q: int) -> Array:
    """(runs, T, q) from R's q x runs x T, q x T, or a vector."""
    array = refuse_infinite("Y", np.atleast_1d(as_floats("Y", Y)))
    if array.ndim > 3 or (len(array) if array.ndim > 1 else 1) != q:
        vector = ", or a vector of length T" if q == 1 else ""
        raise InputError(
            f"Y must be q x runs x T or q x T{vector}, with time last and q = {q} rows as in Z; "
            f"got shape {array.shape}"
        )
    return array.reshape(q, -1, array.shape[-1]).transpose(1, 2, 0)


def series(name: str, value: ArrayLike) -> Array:
    """One series as a vector, which may come with axes of length 1."""
    array = refuse_infinite(name, as_floats(name, value))
    if array.squeeze().ndim > 1:
        raise InputError(f"{name} must be one series, with time last; got shape {array.shape}")
    # A dated series is passed as it is, so that dates out of order are noticed.
    dated = is_pandas(value) and len(array) == array.size
    return as_observations(name, value if dated else array.ravel(), 1)[:, 0]


def columns(name: str, value: ArrayLike, rows: int) -> Array:
    """A rows x runs matrix; a vector is one run, unless there is only one row."""
    array = as_floats(name, value)
    if array.ndim < 2 and (rows == 1 or array.size == rows):
        return array.reshape(rows, -1)
    if array.ndim != 2 or len(array) != rows:
        raise InputError(f"{name} must have {rows} rows and a column per run, got {array.shape}")
    return array


def square(name: str, value: ArrayLike, dim: int | None = None) -> Array:
    """A square matrix; a scalar is that multiple of the identity."""
    array = as_finite(name, value)
    if array.size == 1:
        return array.item() * np.eye(dim or 1)
    if array.ndim != 2 or array.shape != (dim or len(array),) * 2:
        size = f"{dim} x {dim}" if dim else "square"
        raise InputError(f"{name} must be a {size} matrix, got shape {array.shape}")
    return array


def state_cov(S1: ArrayLike, Z: ArrayLike) -> Array:
    """S1 as a p x p matrix, where Z may tell p."""
    return square("S1", S1, np.shape(Z)[1] if np.ndim(Z) == 2 else None)


def design(Z: ArrayLike, p: int) -> Array:
    """Z as a q x p matrix."""
    array = as_finite("Z", Z)
    if array.ndim < 2:
        return square("Z", array, p) if array.size == 1 else columns("Z", array, p).T
    if array.ndim > 2 or array.shape[1] != p:
        raise InputError(f"Z must be q x {p}, got shape {array.shape}")
    return array
