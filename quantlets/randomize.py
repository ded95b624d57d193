"""The random stream that the simulating quantlets share."""

import math

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Seed, as_count, as_generator
from quantlets._arguments import MAX_ROWS, rows

_stream = [np.random.default_rng()]


def randomize(seed: int) -> None:
    """Seed `normal`, `uniform`, `epscontnorm`, `stointp` and `stointpm`.

    Ours: the generator is NumPy's. XploRe's is unknown, so the same seed gives other draws.

    Parameters
    ----------
    seed : int
        At least 0.

    Examples
    --------
    >>> from quantlets import normal
    >>> randomize(0); first = normal(3)
    >>> randomize(0); bool((normal(3) == first).all())
    True
    """
    _stream[0] = np.random.default_rng(as_count("seed", seed, at_least=0))


def generator(rng: Seed) -> np.random.Generator:
    """The shared stream, unless a quantlet was given its own `rng`."""
    return _stream[0] if rng is None else as_generator(rng)


def shape_of(sizes: tuple[int, ...]) -> tuple[int, ...]:
    """Check the sizes of a random array."""
    shape = tuple(rows(f"size {axis + 1}", size) for axis, size in enumerate(sizes))
    if not 1 <= len(shape) <= 8 or math.prod(shape) > MAX_ROWS:
        raise InputError(
            f"sizes must be 1 to 8 numbers with a product up to {MAX_ROWS}, got {shape}"
        )
    return shape
