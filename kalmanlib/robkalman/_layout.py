"""R's lists, letters and array layouts (time last), translated for kalmanlib."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._checks import Array, as_finite, as_floats, as_observations
from kalmanlib._errors import InputError
from kalmanlib._linear.model import LinearModel, spelled_model

_LETTERS = {
    "initial_mean": "a",
    "initial_cov": "S",
    "transition": "F",
    "state_cov": "Q",
    "observation": "Z",
    "obs_cov": "V",
}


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


def time_first(name: str, value: ArrayLike) -> Array:
    """A matrix that may vary along its last axis."""
    array = as_finite(name, value)
    if array.size == 1:
        return array.reshape(())
    return np.moveaxis(array, -1, 0) if array.ndim == 3 else array


def model_from(a: Any, S: Any, F: Any, Q: Any, Z: Any, V: Any, **names: str) -> LinearModel:
    """The model. `names` overrides the letter that an error uses."""
    letters = _LETTERS | names
    given = zip(_LETTERS, (a, S, F, Q, Z, V), strict=True)
    values = {key: time_first(letters[key], value) for key, value in given}
    values["initial_mean"] = values["initial_mean"].squeeze()
    for key, value in values.items():
        if value.ndim == 3 and len(value) == 1:
            values[key] = value[0]
    if values["observation"].ndim == 1:
        # Z is q x p, so a plain vector is a row if there are several states, else a column.
        several = any(values[key].shape[-1:] > (1,) for key in list(_LETTERS)[:4])
        values["observation"] = values["observation"].reshape((1, -1) if several else (-1, 1))
    return spelled_model(letters, **values)


def observations(Y: ArrayLike, q: int) -> Array:
    """(runs, T, q) from R's q x runs x T, q x T, or a vector."""
    array = np.atleast_1d(as_floats("Y", Y))
    if array.ndim > 3 or (len(array) if array.ndim > 1 else 1) != q:
        vector = ", or a vector of length T" if q == 1 else ""
        raise InputError(
            f"Y must be q x runs x T or q x T{vector}, with time last and q = {q} rows as in Z; "
            f"got shape {array.shape}"
        )
    runs = array.shape[1] if array.ndim == 3 else 1
    ordered = array.reshape(q, runs, array.shape[-1]).transpose(1, 2, 0)
    return as_observations("Y", ordered, q, batch=True)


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


def design(Z: ArrayLike, p: int) -> Array:
    """Z as a q x p matrix."""
    array = as_finite("Z", Z)
    if array.ndim < 2:
        return square("Z", array, p) if array.size == 1 else columns("Z", array, p).T
    if array.ndim > 2 or array.shape[1] != p:
        raise InputError(f"Z must be q x {p}, got shape {array.shape}")
    return array
