"""Expectations over a clipped normal vector, by quadrature in the polar form (21).

The library inverts Laplace transforms or uses gamma functions. Nothing here does either.
"""

import functools
import math

import numpy as np

from kalmanlib._input.checks import Array

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)
_FAR = 12.0  # no mass that counts lies beyond


@functools.cache
def _directions(dim: int) -> tuple[Array, Array]:
    """Points and weights on half the circle or sphere, for functions that are even."""
    if dim == 1:
        return np.ones((1, 1)), np.ones(1)
    count = 200 if dim == 2 else 24
    heights, weights = (np.zeros(1), np.ones(1)) if dim == 2 else (_NODES, _WEIGHTS)
    angle, z = (a.ravel() for a in np.meshgrid((np.arange(count) + 0.5) * np.pi / count, heights))
    Y = np.c_[np.cos(angle) * np.sqrt(1 - z**2), np.sin(angle) * np.sqrt(1 - z**2), z]
    return Y[:, :dim], np.repeat(weights / weights.sum(), count) / count


def radial(corners: Array, dim: int) -> Array:
    """E[u^2 w], E[u^2 w^2] and E[1 / w - 1], for w = min(1, corner / u) and u^2 chi-squared."""
    corner = np.minimum(corners, _FAR)[..., None]
    total = np.zeros((3, *np.shape(corners)))
    for low, high in ((0, corner), (corner, _FAR)):
        u = low + (high - low) * (_NODES + 1) / 2
        mass = u ** (dim - 1) * np.exp(-u * u / 2) * (high - low) * _WEIGHTS
        w = np.minimum(1, corner / u)
        total += (np.array([u * u * w, (u * w) ** 2, 1 / w - 1]) * mass).sum(axis=-1)
    return total / (2 ** (dim / 2) * math.gamma(dim / 2))


def clipped(cov: Array, M: Array, b: float) -> tuple[Array, Array, float]:
    """E[vv' w], E[vv' w^2] and E[1 / w - 1], for v ~ N(0, cov) and w = min(1, b / |M v|)."""
    values, vectors = np.linalg.eigh(cov)
    root = (vectors * np.sqrt(abs(values)))[:, values > 1e-12 * values.max()]
    Y, shares = _directions(root.shape[1])
    v = Y @ root.T
    first, second, odds = radial(b / np.linalg.norm(v @ M.T, axis=1), root.shape[1]) * shares
    return (v.T * first) @ v, (v.T * second) @ v, odds.sum()
