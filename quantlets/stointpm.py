"""The full integral on the sphere."""

from numpy.typing import ArrayLike

from kalmanlib._input.checks import Seed
from quantlets import _directions
from quantlets._results import Integrals


def stointpm(aIh: ArrayLike, b: float, N: int, *, rng: Seed = None) -> Integrals:
    """E[YY' r(Y)] and E[YY' s(Y)] of Ruckdeschel's (22) and (23), over N random directions.

    Parameters
    ----------
    aIh : n x n
        A FI^(1/2), which need not be diagonal.
    b : float
        The clipping height.
    N : int
        The number of directions.
    rng : int or numpy.random.Generator, optional
        Ours: draw from this, and leave the stream of `randomize` alone.

    Returns
    -------
    r, s : n x n
        The two integrals.

    Examples
    --------
    >>> stointpm([[1, 1, 0], [0, 1, 0], [0, 0, 2]], 1.5, 1000, rng=0).s.shape
    (3, 3)
    """
    return _directions.monte_carlo(aIh, b, N, rng, full=True)
