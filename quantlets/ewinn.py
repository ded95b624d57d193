"""A clipped moment of a normal vector's length."""

from typing import Any

from numpy.typing import ArrayLike

from kalmanlib._input.checks import as_number
from kalmanlib._linear.calibration import radial
from quantlets._arguments import elementwise


def ewinn(c: ArrayLike, n: ArrayLike) -> Any:
    """The moment r(c) = E[u min(u, c)], Ruckdeschel's (24), where u^2 is chi-squared(n).

    Ours: it works elementwise on c and n.

    Parameters
    ----------
    c : array_like
        The clipping height.
    n : array_like of int
        The degrees of freedom.

    Returns
    -------
    float or ndarray
        One value for each pair of arguments.

    Examples
    --------
    >>> float(ewinn(1.345, 1).round(4))
    0.8214
    """
    points, orders = elementwise("c", c, n)
    as_number("c", points.min(initial=0), at_least=0)
    return radial.clipped_product(points, orders)
