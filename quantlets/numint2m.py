"""The full integral on the circle."""

from numpy.typing import ArrayLike

from quantlets import _directions
from quantlets._results import Integrals


def numint2m(aIh: ArrayLike, b: float, N: int) -> Integrals:
    """E[YY' r(Y)] and E[YY' s(Y)] of Ruckdeschel's (22) and (23), by Romberg's rule on the circle.

    Parameters
    ----------
    aIh : 2 x 2
        A FI^(1/2), which need not be diagonal.
    b : float
        The clipping height.
    N : int
        As for `numint2`.

    Returns
    -------
    r, s : 2 x 2
        The two integrals.

    Examples
    --------
    >>> numint2m([[1, 0.5], [0, 2]], 1.5, 300).r.shape
    (2, 2)
    """
    return _directions.romberg(aIh, b, N, full=True)
