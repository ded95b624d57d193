"""Multinomial, systematic and stratified resampling.

Particles come in blocks of a fixed size. The offspring are first shared out among the blocks;
each block then finds its own, in the processor's cache and independently of the others.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, Seed, as_choice, as_count, as_finite, as_generator
from kalmanlib._nonlinear.blocks import BLOCK, ParticleBlocks
from kalmanlib._runtime.jit import kernel
from kalmanlib._runtime.vector_math import inlined, new_key, private_generator, uniform

SCHEMES = ("multinomial", "systematic", "stratified")
# About 4 GB for a scalar state. Indices must also fit into 31 bits.
MAX_PARTICLES = 10**8
Indices = NDArray[np.uint32]

# In place of the systematic offset: every stratum draws its own.
_STRATIFIED = -1.0


def resample(
    weights: ArrayLike, size: int | None = None, *, scheme: str = "multinomial", rng: Seed = None
) -> NDArray[np.intp]:
    """Draw indices in proportion to `weights`.

    Parameters
    ----------
    weights : (N,)
        They need not sum to 1.
    size : int, optional
        The number of draws; by default N.
    scheme : {"multinomial", "systematic", "stratified"}
        The first draws independently; the others spread the draws evenly.
    rng : int or numpy.random.Generator, optional
        The source of random numbers, or a seed.

    Returns
    -------
    (size,) of int
        The indices. They are not in random order.

    Examples
    --------
    >>> resample([3, 0, 1], 4, scheme="systematic", rng=0).tolist()
    [0, 0, 0, 2]
    """
    shares = as_weights("weights", weights)
    if shares.ndim != 1:
        raise InputError(f"weights must have one axis, got shape {shares.shape}")
    as_choice("scheme", scheme, SCHEMES)
    count = as_count("size", len(shares) if size is None else size, at_most=MAX_PARTICLES)
    ancestors = np.empty(count, np.uint32)
    masses = np.add.reduceat(shares, np.arange(0, len(shares), BLOCK))
    masses /= masses.sum()
    generator = private_generator(as_generator(rng))
    draw_ancestors(scheme, shares, masses, generator, ParticleBlocks(1, len(shares)), ancestors)
    return ancestors.astype(np.intp)


def as_weights(name: str, value: ArrayLike) -> Array:
    """Check non-negative weights and scale them to sum to 1 along the last axis."""
    weights = as_finite(name, value)
    if weights.ndim == 0 or weights.size == 0:
        raise InputError(f"{name} must hold at least one weight, got shape {weights.shape}")
    top = weights.max(axis=-1, keepdims=True)
    if (weights < 0).any() or (top == 0).any():
        raise InputError(f"{name} must be non-negative and not all zero")
    weights = weights / top
    return weights / weights.sum(axis=-1, keepdims=True)


def draw_ancestors(
    scheme: str,
    weights: Array,
    masses: Array,
    rng: np.random.Generator,
    blocks: ParticleBlocks,
    ancestors: Indices,
) -> None:
    """Resample: fill `ancestors` with the index of each new particle's parent.

    `masses` are the blocks' probabilities, and `weights` are relative within each block.
    """
    key = new_key(rng)
    if scheme == "multinomial":
        # NumPy gives what rounding leaves over to the last block, so that must have mass.
        with_mass = masses.nonzero()[0]
        starts = np.zeros(len(masses) + 1, np.int64)
        starts[with_mass + 1] = rng.multinomial(len(ancestors), masses[with_mass])
        blocks.share(_draw_independently, weights, starts.cumsum(), key, ancestors)
    else:
        offset = rng.random() if scheme == "systematic" else _STRATIFIED
        blocks.share(draw_by_strata, weights, masses, offset, key, ancestors)


@inlined
def _points_below(position: float, offset: float, key: int) -> Any:
    """How many of the points j + offset[j], j = 0, 1, ..., lie below `position`."""
    whole = np.int32(position)  # unlike 64 bits, this conversion vectorises
    point = uniform(key, whole) if offset == _STRATIFIED else offset
    return whole + 1 if point < position - whole else whole


@kernel
def _accumulate(weights: Array, scratch: Array) -> Array:
    """Cumulative sums, up to the last weight that is positive."""
    count = len(weights)
    while count > 1 and weights[count - 1] == 0:
        count -= 1
    total = 0.0
    for i in range(count):
        total += weights[i]
        scratch[i] = total
    return scratch[:count]


@kernel
def _repeat_indices(ends: Indices, first: int, out: Indices) -> None:
    """Write first + i into out[ends[i-1]:ends[i]] without a branch that depends on the data."""
    out[:] = first
    for i in range(len(ends) - 1):
        if ends[i] < len(out):
            out[ends[i]] = first + i + 1
    current = out[0]
    for j in range(len(out)):
        current = max(current, out[j])
        out[j] = current


@kernel
def draw_by_strata(
    first: int, last: int, weights: Array, masses: Array, offset: float, key: int, out: Indices
) -> None:
    """One point in each of len(out) equal strata: the offspring of blocks first..last-1."""
    scratch, ends = np.empty(BLOCK), np.empty(BLOCK, np.uint32)
    edges = _accumulate(masses, np.empty(len(masses)))
    strata_per_mass = len(out) / edges[-1]
    for block in range(first, min(last, len(edges))):
        low = edges[block - 1] * strata_per_mass if block > 0 else 0.0
        high = edges[block] * strata_per_mass
        start = _points_below(low, offset, key)
        stop = len(out) if block == len(edges) - 1 else _points_below(high, offset, key)
        if min(stop, len(out)) > start:
            sums = _accumulate(weights[block * BLOCK : (block + 1) * BLOCK], scratch)
            scale = (high - low) / sums[-1]
            for i in range(len(sums)):
                ends[i] = _points_below(low + scale * sums[i], offset, key) - start
            _repeat_indices(ends[: len(sums)], block * BLOCK, out[start:stop])


@kernel
def _draw_independently(
    first: int, last: int, weights: Array, starts: NDArray[np.int64], key: int, out: Indices
) -> None:
    """Multinomial draws: invert each block's distribution function by indexed search.

    `guide` is the table of its quantiles; block b fills out[starts[b]:starts[b+1]].
    """
    scratch, points = np.empty(BLOCK), np.empty(BLOCK)
    ends, guide = np.empty(BLOCK, np.uint32), np.empty(2 * BLOCK, np.uint32)
    for block in range(first, last):
        if starts[block + 1] == starts[block]:
            continue
        sums = _accumulate(weights[block * BLOCK : (block + 1) * BLOCK], scratch)
        cells = 2 * len(sums)
        total = sums[-1]
        for i in range(len(sums)):
            sums[i] = sums[i] / total * cells
            ends[i] = np.ceil(sums[i])
        sums[-1] = np.inf
        _repeat_indices(ends[: len(sums)], 0, guide[:cells])
        for start in range(starts[block], starts[block + 1], BLOCK):
            drawn = out[start : min(start + BLOCK, starts[block + 1])]
            for j in range(len(drawn)):
                points[j] = uniform(key, start + j) * cells
            for j in range(len(drawn)):
                point = points[j]
                index = np.uint64(guide[np.uint32(point)])
                # The first step compiles without a branch, and a second is rare.
                index = index + np.uint64(1) if sums[index] <= point else index
                while sums[index] <= point:
                    index += np.uint64(1)
                drawn[j] = np.uint64(block * BLOCK) + index
