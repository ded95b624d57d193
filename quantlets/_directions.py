"""The arguments of the four routines that integrate along the directions."""

from typing import Any

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, Seed, as_count, as_finite, as_number
from kalmanlib._linear.calibration import directions
from quantlets._arguments import rows
from quantlets._results import Integrals
from quantlets.randomize import generator


def _checked(aIh: Any, b: Any) -> tuple[Array, float]:
    given = as_finite("aIh", aIh).squeeze()
    matrix = np.diag(given.ravel()) if given.ndim < 2 else given
    if matrix.ndim != 2 or matrix.size == 0 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"aIh must be a square matrix or its diagonal, got shape {given.shape}")
    return matrix, as_number("b", b, at_least=0, infinite=True)


def romberg(aIh: Any, b: Any, N: Any, *, full: bool) -> Integrals:
    """In two dimensions."""
    matrix, height = _checked(aIh, b)
    if len(matrix) != 2:
        raise InputError(f"aIh must be 2 x 2, got {matrix.shape}; stointp serves other dimensions")
    points = as_count("N", N, at_least=2, at_most=2**20)
    return Integrals(*directions.on_circle(matrix, height, points, full=full))


def monte_carlo(aIh: Any, b: Any, N: Any, rng: Seed, *, full: bool) -> Integrals:
    """In any dimension."""
    matrix, height = _checked(aIh, b)
    return Integrals(*directions.on_sphere(matrix, height, rows("N", N), generator(rng), full=full))
