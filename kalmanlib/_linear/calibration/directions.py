"""The integrals over directions Y in Ruckdeschel's (22) and (23), as section 5.4 computes them."""

import math

import numpy as np
from scipy.integrate import romb

from kalmanlib._input.checks import Array
from kalmanlib._linear.calibration.radial import clipped_product, clipped_square

# Directions are drawn this many at a time, to bound the memory.
_CHUNK = 100_000


def _radial(directions: Array, matrix: Array, height: float) -> Array:
    """r(Y) and s(Y) of (24) and (25), stacked."""
    lengths = np.linalg.norm(directions @ matrix.T, axis=1)
    c = np.divide(height, lengths, out=np.full_like(lengths, np.inf), where=lengths > 0)
    return np.array([clipped_product(c, len(matrix)), clipped_square(c, len(matrix))])


def _subscripts(full: bool) -> str:
    """For `einsum`: the outer products YY' weighted by r and s, or their diagonals alone."""
    return "ck,ki,kj->cij" if full else "ck,ki,ki->ci"


def on_circle(matrix: Array, height: float, points: int, *, full: bool) -> Array:
    """E[YY' r(Y)] and E[YY' s(Y)], or their diagonals, by Romberg's rule on half the circle."""
    intervals = 2 ** math.ceil(math.log2(points))
    angles = np.linspace(0, math.pi, intervals + 1)
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    values = np.einsum(
        f"{_subscripts(full)}k", _radial(directions, matrix, height), *[directions] * 2
    )
    return romb(values, 1 / intervals)


def on_sphere(
    matrix: Array, height: float, draws: int, rng: np.random.Generator, *, full: bool
) -> Array:
    """E[YY' r(Y)] and E[YY' s(Y)], or their diagonals, as the mean over random directions."""
    total = 0
    for start in range(0, draws, _CHUNK):
        directions = rng.standard_normal((min(_CHUNK, draws - start), len(matrix)))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        total += np.einsum(
            _subscripts(full), _radial(directions, matrix, height), *[directions] * 2
        )
    return np.asarray(total) / draws
