"""The reduced integral on the sphere."""

from numpy.typing import ArrayLike

from kalmanlib._input.checks import Seed
from quantlets import _directions
from quantlets._results import Integrals


def stointp(aIh: ArrayLike, b: float, N: int, *, rng: Seed = None) -> Integrals:
    """E[Y_i^2 r(Y)] and E[Y_i^2 s(Y)] as means over N random directions Y in n dimensions.

    This is `numint2` by simulation.

    Parameters
    ----------
    aIh : n x n
        A FI^(1/2). Ours: its diagonal is enough.
    b : float
        The clipping height.
    N : int
        The number of directions.
    rng : int or numpy.random.Generator, optional
        Ours: draw from this, and leave the stream of `randomize` alone.

    Returns
    -------
    r, s : (n,)
        The two integrals.

    Examples
    --------
    >>> stointp([1, 1, 1], 100, 100_000, rng=0).r.round(1)
    array([1., 1., 1.])
    """
    return _directions.monte_carlo(aIh, b, N, rng, full=False)
