"""Random numbers, uniform on [0, 1)."""

from kalmanlib._input.checks import Array, Seed
from quantlets.randomize import generator, shape_of


def uniform(*sizes: int, rng: Seed = None) -> Array:
    """An array of the given sizes, uniform on [0, 1).

    Parameters
    ----------
    *sizes : int
        The length of each axis. Ours: one size gives shape (T,).
    rng : int or numpy.random.Generator, optional
        Ours: draw from this, and leave the stream of `randomize` alone.

    Returns
    -------
    ndarray
        The draws.

    Examples
    --------
    >>> uniform(100, 2, rng=0).shape
    (100, 2)
    """
    return generator(rng).random(shape_of(sizes))
