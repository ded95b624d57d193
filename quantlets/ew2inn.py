"""The clipped square of a normal vector's length."""

from typing import Any

from numpy.typing import ArrayLike

from kalmanlib._input.checks import as_number
from kalmanlib._linear.calibration import radial
from quantlets._arguments import elementwise


def ew2inn(c: ArrayLike, n: ArrayLike) -> Any:
    """The moment s(c) = E[min(u, c)^2], Ruckdeschel's (25), where u^2 is chi-squared(n).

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
    >>> float(ew2inn(1.345, 1).round(4))
    0.7102
    """
    points, orders = elementwise("c", c, n)
    as_number("c", points.min(initial=0), at_least=0)
    return radial.clipped_square(points, orders)
