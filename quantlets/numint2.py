"""The reduced integral on the circle."""

from numpy.typing import ArrayLike

from quantlets import _directions
from quantlets._results import Integrals


def numint2(aIh: ArrayLike, b: float, N: int) -> Integrals:
    """E[Y_i^2 r(Y)] and E[Y_i^2 s(Y)] for Y uniform on the circle, by Romberg's rule.

    The functions r and s are Ruckdeschel's (24) and (25). In the eigenbasis of FI, aIh is diagonal,
    and these two entries are all that (22) and (23) need.

    Parameters
    ----------
    aIh : 2 x 2
        A FI^(1/2). Ours: its diagonal is enough.
    b : float
        The clipping height.
    N : int
        The number of intervals. Ours: it is rounded up to a power of two.

    Returns
    -------
    r, s : (2,)
        The two integrals.

    Examples
    --------
    >>> numint2([1, 2], 100, 300).r.round(4)  # nothing is clipped
    array([1., 1.])
    """
    return _directions.romberg(aIh, b, N, full=False)
