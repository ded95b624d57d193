"""Roots and ranges of covariance matrices that may be singular or badly scaled."""

import copy
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, as_covariance, as_finite

# Eigenvalues of a correlation matrix below this are rounding noise.
RANK_TOLERANCE = 1e-13
# A variance that has decayed below this is about to lose its digits to underflow, and counts as 0.
TINY_VARIANCE = 1e-280
# A user's covariance may be this far from a valid one, as a share of two standard deviations.
_FORGIVEN_ERROR = 1e-7
# Factorisations of up to this many numbers are cached.
_REMEMBERED_SIZE = 1024

Factors = TypeVar("Factors")


def remembering(factorise: Callable[[Array], Factors]) -> Callable[[Array], Factors]:
    """Recall the results for recent small matrices, which recur at every step or path."""

    @functools.lru_cache(maxsize=32)
    def recall(shape: tuple[int, ...], data: bytes) -> Factors:
        return factorise(np.frombuffer(data).reshape(shape))

    @functools.wraps(factorise)
    def remembered(matrices: Array) -> Factors:
        if matrices.size > _REMEMBERED_SIZE:
            return factorise(matrices)
        return copy.deepcopy(recall(matrices.shape, np.asarray(matrices, float).tobytes()))

    return remembered


def transposed(matrices: Array) -> Array:
    """Transpose a matrix or each matrix of a stack."""
    return np.swapaxes(matrices, -1, -2)


def multiply_rows(matrices: Array, vectors: Array) -> Array:
    """Multiply each row of `vectors` by its matrix of a stack; a single one serves every row."""
    if len(matrices) == 1:
        return vectors @ matrices[0].T
    return np.einsum("tij,...tj->...ti", matrices, vectors)


def deviations(cov: Array) -> Array:
    """The standard deviations of a stack of covariances."""
    return np.sqrt(np.maximum(np.diagonal(cov, axis1=-2, axis2=-1), 0))


@remembering
def covariance_root(cov: Array) -> Array:
    """A matrix L with L L' = cov, for one covariance or a stack.

    It is built on the symmetric root of the correlation matrix, which is unique, so that draws
    follow a change of units and don't depend on the LAPACK build.
    """
    scales, values, vectors = _correlation_spectrum(cov)
    return scales[..., None] * (vectors * np.sqrt(values)[..., None, :]) @ transposed(vectors)


def range_root(cov: Array) -> Array:
    """A matrix L of full column rank with L L' = cov."""
    root, rank = range_roots(cov)
    return root[:, len(cov) - rank :]


def range_roots(covs: Array) -> tuple[Array, NDArray[np.intp]]:
    """Roots L of a stack with L L' = cov, and their ranks; only the last `rank` columns count."""
    scales, values, vectors = _correlation_spectrum(covs)
    roots = scales[..., None] * vectors * np.sqrt(values)[..., None, :]
    return roots, np.count_nonzero(values, axis=-1)


def generalised_inverse(cov: Array) -> Array:
    """A generalised inverse of a covariance (or a stack) whose rank does not depend on units."""
    scales, values, vectors = _correlation_spectrum(cov)
    scaled = vectors * _reciprocal(scales)[..., None]
    return (scaled * _reciprocal(values)[..., None, :]) @ transposed(scaled)


def conditioning(cov: Array) -> float:
    """The smallest eigenvalue, other than 0, of the correlation matrices of a stack."""
    values = _correlation_spectrum(cov)[1]
    return float(values[values > 0].min(initial=1))


def range_projector(cov: Array) -> Array:
    """The orthogonal projector on the range of a covariance (or a stack)."""
    roots, ranks = range_roots(cov)
    dim = cov.shape[-1]
    if (ranks == dim).all():
        return np.broadcast_to(np.eye(dim), cov.shape)
    in_range = np.arange(dim) < ranks[..., None]
    basis = np.where(in_range[..., None, :], np.linalg.qr(roots[..., ::-1]).Q, 0.0)
    return basis @ transposed(basis)


def moore_penrose(cov: Array) -> Array:
    """The Moore-Penrose inverse of a covariance (or a stack), with a rank that ignores units."""
    projector = range_projector(cov)
    return projector @ generalised_inverse(cov) @ projector


def symmetric_root(cov: Array) -> Array:
    """The symmetric square root of a covariance (or a stack)."""
    left, values, _ = np.linalg.svd(range_roots(cov)[0])
    return left * values[..., None, :] @ transposed(left)


def computed_covariance(name: str, value: Any, reference: Array) -> Array:
    """Check a user's covariance, forgiving rounding on the scale of the `reference` variances."""
    try:
        return as_covariance(name, value, len(reference))
    except InputError:
        given = as_finite(name, value)
        if given.shape != (len(reference), len(reference)):
            raise
        root = covariance_root((given + given.T) / 2)
        repaired = root @ root.T
        tolerance = _FORGIVEN_ERROR * np.sqrt(np.outer(reference, reference))
        if (np.abs(repaired - given) <= tolerance).all():
            return as_covariance(name, repaired, len(reference))
        raise


def _reciprocal(values: Array) -> Array:
    return np.divide(1.0, values, out=np.zeros_like(values), where=values > 0)


def _correlation_spectrum(cov: Array) -> tuple[Array, Array, Array]:
    """The standard deviations, and the eigenvalues and eigenvectors of the correlation matrix."""
    variances = np.diagonal(cov, axis1=-2, axis2=-1)
    scales = np.sqrt(np.where(variances > TINY_VARIANCE, variances, 0))
    inverse = _reciprocal(scales)
    values, vectors = np.linalg.eigh(cov * inverse[..., :, None] * inverse[..., None, :])
    return scales, np.where(values > RANK_TOLERANCE, values, 0.0), vectors
