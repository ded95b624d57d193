"""A system matrix for each time."""

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, as_finite, as_floats
from quantlets._stacks import readings, size_of


def gkalarray(Y: ArrayLike, M: ArrayLike, IM: ArrayLike, XM: ArrayLike) -> Array:
    """Repeat M for each time, and fill in the entries that vary.

    Ours: a flat list is a column for M and IM, and a row for Y and XM.

    Parameters
    ----------
    Y : N x TIME
        Only its number of columns is used.
    M : matrix
        The entries that do not vary.
    IM : matrix of M's size, or 0
        Where it holds k > 0, layer t takes XM[k, t], counting from 1.
    XM : matrix of TIME columns, or 0
        Each row holds the values of one entry that varies.

    Returns
    -------
    ndarray
        M's rows x M's columns x TIME.

    Examples
    --------
    >>> gkalarray([2, 4, 3], [[1, 0]], [[0, 1]], [10, 20, 30])[0]
    array([[ 1.,  1.,  1.],
           [10., 20., 30.]])
    """
    times = readings(Y).shape[1]
    fixed, picks = _matrix("M", as_floats("M", M)), _matrix("IM", as_finite("IM", IM))
    if picks.shape != fixed.shape and (picks.size > 1 or picks.any()):
        raise InputError(f"IM must be 0 or have M's size, {size_of(fixed)}, got {size_of(picks)}")
    stack = fixed[:, :, None].repeat(times, axis=2)
    if (varies := picks > 0).any():
        values, rows = np.atleast_2d(as_floats("XM", XM)), picks[varies]
        if values.shape[1:] != (times,):
            raise InputError(
                f"XM must be a matrix with a column for each of the {times} column(s) of Y, "
                f"got {size_of(values)}"
            )
        if (odd := rows[(rows > len(values)) | (rows % 1 != 0)]).size:
            raise InputError(f"IM holds {odd[0]:g}, but XM has the rows 1 to {len(values)}")
        stack[varies] = values[rows.astype(int) - 1]
    return stack


def _matrix(name: str, array: Array) -> Array:
    if array.ndim > 2 or not array.size:
        raise InputError(f"{name} must be a matrix, got {size_of(array)}")
    return array if array.ndim == 2 else array.reshape(-1, 1)
