"""XploRe's letters and layouts, translated for kalmanlib."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._errors import InputError
from kalmanlib._input.checks import (
    Array,
    as_count,
    as_covariance,
    as_finite,
    as_floats,
    as_observations,
)
from kalmanlib._linear.engine.record import Record
from kalmanlib._linear.model import LinearModel, spelled_model
from kalmanlib._linear.rule import Rule

MAX_ROWS = 10**8
# XploRe's Q is the observation noise and its R the state noise: the reverse of most books.
_LETTERS = {
    "initial_mean": "mu",
    "initial_cov": "Sig",
    "observation": "H",
    "transition": "F",
    "obs_cov": "Q",
    "state_cov": "R",
}


def rows(name: str, value: Any, at_least: int = 1) -> int:
    """A number of rows or draws."""
    return as_count(name, value, at_least=at_least, at_most=MAX_ROWS)


def matrix(name: str, value: ArrayLike) -> Array:
    """To XploRe a scalar and a 1 x 1 matrix are the same."""
    array = as_finite(name, value)
    return array.reshape(()) if array.size == 1 else array


def column(name: str, value: ArrayLike) -> Array:
    """A vector from a column, a row or a list; a scalar stays one."""
    return matrix(name, value).squeeze()


def square(name: str, value: ArrayLike, dim: int | None = None) -> Array:
    """A covariance matrix; without `dim`, a scalar is 1 x 1."""
    array = matrix(name, value)
    return as_covariance(name, array, dim or (len(array) if array.ndim else 1))


def refuse_layers(name: str, value: Array) -> None:
    """Only the `gkal` quantlets take a model that varies with time."""
    if value.ndim > 2:
        raise InputError(f"{name} must be a matrix, got shape {value.shape}")


def model_from(mu: Any, Sig: Any, H: Any, F: Any, Q: Any, R: Any, **names: str) -> LinearModel:
    """The time-invariant model. `names` overrides the letter that an error uses."""
    letters = _LETTERS | names
    given = zip(_LETTERS, (mu, Sig, H, F, Q, R), strict=True)
    values = {key: matrix(letters[key], value) for key, value in given}
    values["initial_mean"] = values["initial_mean"].squeeze()
    for key, value in values.items():
        refuse_layers(letters[key], value)
    if values["observation"].ndim == 1:
        # H is m x n, so a flat list is a row if there are several states, else a column.
        several = any(values[key].ndim for key in _LETTERS if key not in ("observation", "obs_cov"))
        values["observation"] = values["observation"].reshape((1, -1) if several else (-1, 1))
    return spelled_model(letters, **values)


def series(name: str, value: ArrayLike, dim: int) -> Array:
    """A T x dim array, from a column or a list if dim is 1."""
    return as_observations(name, np.atleast_1d(as_floats(name, value)), dim)


def run(rule: Rule, y: ArrayLike, model: LinearModel) -> Record:
    """Filter one series, keeping the gains."""
    record, _ = rule._run(model, series("y", y, model.obs_dim)[None], "gains")
    return Record._make(part[0] for part in record)


def elementwise(name: str, value: ArrayLike, n: ArrayLike, least_n: int = 1) -> tuple[Array, Array]:
    """The two arguments of a moment function, expanded against each other."""
    points, orders = as_floats(name, value), as_finite("n", n)
    if np.isnan(points).any():
        raise InputError(f"{name} must not be NaN")
    for order in np.unique(orders):
        as_count("n", order, at_least=least_n)
    try:
        points, orders = np.broadcast_arrays(points, orders)
    except ValueError:
        raise InputError(f"{name} and n do not fit: {points.shape} and {orders.shape}") from None
    return points, orders
