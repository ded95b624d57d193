"""The reduced integral on the sphere."""

from numpy.typing import ArrayLike

from kalmanlib._checks import Seed
from quantlets import _directions
from quantlets._results import Integrals


def stointp(aIh: ArrayLike, b: float, N: int, *, rng: Seed = None) -> Integrals:
    """E[Y_i^2 r(Y)] and E[Y_i^2 s(Y)] as means over N random directions Y in n dimensions.

    This is `numint2` by simulation. Ours: aIh is n x n or its diagonal; `r` and `s` have shape
    (n,); `rng` bypasses the stream of `randomize`.

    Examples
    --------
    >>> stointp([1, 1, 1], 100, 100_000, rng=0).r.round(1)
    array([1., 1., 1.])
    """
    return _directions.monte_carlo(aIh, b, N, rng, full=False)
