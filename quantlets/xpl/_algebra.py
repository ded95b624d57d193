"""The built-in functions of linear algebra."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array
from quantlets.xpl._layers import by_layer
from quantlets.xpl._operators import layers_first, layers_last
from quantlets.xpl._values import Value, check_size, describe, from_python, matrix, numbers

# Relative to the entries at hand: what rounding leaves of a zero.
_ROUNDING = 1e-8


class Singular(NamedTuple):
    u: Array
    l: Array  # noqa: E741
    v: Array


class Eigen(NamedTuple):
    values: Array
    vectors: Array


class Triangular(NamedTuple):
    b: Array
    d: Array


def _finite(x: Value) -> Array:
    data = numbers(x)
    if not data.size or not np.isfinite(data).all():
        raise InputError("the matrix must be finite and not empty")
    return data


def _square(data: Array) -> Array:
    if data.shape[0] != data.shape[1]:
        raise InputError(f"expected a square matrix, got {describe(data)}")
    return layers_first(data)


def _inv(x: Value) -> Array:
    layers = _square(_finite(x))
    try:
        inverse = np.linalg.inv(layers)
    except np.linalg.LinAlgError:
        inverse = np.full_like(layers, np.inf)
    # Rounding hides most singular matrices from the solver. This measure of the condition does
    # not change with the units of the rows and columns.
    condition = np.abs(inverse * np.swapaxes(layers, -1, -2)).sum(axis=-1).max()
    if not condition < 0.1 / np.finfo(float).eps:
        raise InputError("the matrix is singular; ginv gives a generalised inverse")
    return layers_last(inverse)


def _diag(x: Value) -> Array:
    data = matrix(x)
    if 1 not in data.shape:
        raise InputError(f"expected a vector, got {describe(data)}; xdiag extracts a diagonal")
    check_size((data.size, data.size))
    return np.diag(data.ravel())


def _xdiag(x: Value) -> Array:
    return layers_last(np.diagonal(_square(numbers(x)), axis1=-2, axis2=-1)[..., None])


def _kron(x: Value, y: Value) -> Array:
    left, right = matrix(x), matrix(y)
    check_size((left.shape[0] * right.shape[0], left.shape[1] * right.shape[1]))
    return from_python(np.kron(left, right))


def _det(x: Value) -> Array:
    return layers_last(np.asarray(np.linalg.det(_square(numbers(x))))[..., None, None])


def _svd(x: Value) -> Singular:
    left, values, right = np.linalg.svd(_finite(matrix(x)), full_matrices=False)
    return Singular(left, values, right.T)


def _symmetric(x: Value) -> Array:
    data = _square(_finite(matrix(x)))
    if np.abs(data - data.T).max() > _ROUNDING * np.abs(data).max():
        raise InputError("the matrix must be symmetric")
    return data


def _eigsm(x: Value) -> Eigen:
    values, vectors = np.linalg.eigh(_symmetric(x))
    return Eigen(values[::-1], vectors[:, ::-1])


def _chold(x: Value) -> Triangular:
    """x = b' d b. Library routines would reorder the rows, or refuse a singular x."""
    data = _symmetric(x)
    b, d = np.eye(len(data)), np.zeros(len(data))
    deviations = np.sqrt(np.abs(np.diagonal(data)))
    for i in range(len(data)):
        row = data[i, i:] - (d[:i] * b[:i, i]) @ b[:i, i:]
        if abs(row[0]) > len(data) * np.finfo(float).eps * abs(data[i, i]):
            d[i], b[i, i:] = row[0], row / row[0]
        elif (np.abs(row) > _ROUNDING * deviations[i] * deviations[i:]).any():
            raise InputError(f"the matrix has no such factors: pivot {i + 1} is zero")
    return Triangular(b, np.diag(d))


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "inv": _inv,
    "ginv": lambda x: layers_last(np.linalg.pinv(layers_first(_finite(x)))),
    "diag": by_layer(_diag),
    "xdiag": _xdiag,
    "kron": by_layer(_kron, 0, 1),
    "det": _det,
    "svd": by_layer(_svd),
    "eigsm": by_layer(_eigsm),
    "chold": by_layer(_chold),
}
