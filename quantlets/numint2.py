"""The reduced integral on the circle."""

from numpy.typing import ArrayLike

from quantlets import _directions
from quantlets._results import Integrals


def numint2(aIh: ArrayLike, b: float, N: int) -> Integrals:
    """E[Y_i^2 r(Y)] and E[Y_i^2 s(Y)] for Y uniform on the circle, by Romberg's rule.

    r and s are Ruckdeschel's (24) and (25), and aIh is A FI^(1/2). In the eigenbasis of FI it is
    diagonal, and these two entries are all that (22) and (23) need.

    Ours: aIh is 2 x 2 or its diagonal; `r` and `s` have shape (2,); N is rounded up to a power
    of two intervals.

    Examples
    --------
    >>> numint2([1, 2], 100, 300).r.round(4)  # nothing is clipped
    array([1., 1.])
    """
    return _directions.romberg(aIh, b, N, full=False)
