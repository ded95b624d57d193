"""Covariances while a diffuse start is still pending.

`engine.diffuse` explains the three parts P + B'B + k A'A.
"""

from typing import NamedTuple

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine.record import Record
from kalmanlib._linear.engine.roots import CANCELLED
from kalmanlib._linear.engine.state import FINITE, INFINITE, KIND
from kalmanlib._statespace.matrices import transposed


class Parts(NamedTuple):
    """P, and the rows of A and B, for one time or with leading axes that end with the time."""

    cov: Array
    start: Array

    def rows(self, kind: float) -> Array:
        """A or B, with zeros for the other rows."""
        return np.where(self.start[..., KIND, None] == kind, self.start[..., :KIND], 0)

    def total(self, sensors: Array | None = None) -> Array:
        """The covariance of the state, or of `sensors` times it. Some entries may be infinite."""
        cov, finite, infinite = self.cov, self.rows(FINITE), self.rows(INFINITE)
        if sensors is not None:
            cov, finite = sensors @ cov @ transposed(sensors), finite @ transposed(sensors)
            infinite = flushed_product(infinite, transposed(sensors))
        largest = np.abs(infinite).max(axis=-2, keepdims=True, initial=0)
        infinite = infinite / np.where(largest > 0, largest, 1)
        signs = flushed_product(transposed(infinite), infinite)
        return np.where(signs == 0, cov + transposed(finite) @ finite, np.copysign(np.inf, signs))


def flushed_product(left: Array, right: Array, base: Array | float = 0.0) -> Array:
    """base + left @ right, with 0 where that cancels."""
    total = base + left @ right
    return np.where(np.abs(total) < CANCELLED * (np.abs(left) @ np.abs(right)), 0, total)


def complete(record: Record) -> tuple[Parts, Parts] | tuple[None, None]:
    """Turn the record's P into whole covariances. Returns the predicted and filtered parts."""
    if not record.start.size:
        return None, None
    pending = np.flatnonzero((record.start[:, :, 0, :, KIND] > 0).any(axis=(0, 2)))
    times = slice(pending.max(initial=0) + 2)  # the smoother looks one time ahead

    def completed(cov: Array, side: int) -> Parts:
        parts = Parts(cov[:, times].copy(), record.start[:, times, side].copy())
        cov[:, times] = parts.total()
        return parts

    return completed(record.predicted_cov, 0), completed(record.cov, 1)
