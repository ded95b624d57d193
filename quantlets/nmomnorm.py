"""Truncated moments of the standard normal distribution."""

from typing import Any

from numpy.typing import ArrayLike

from kalmanlib._input.checks import as_number
from kalmanlib._linear.calibration import radial
from quantlets._arguments import elementwise


def nmomnorm(t: ArrayLike, n: ArrayLike) -> Any:
    """E[x^n; x <= t] for a standard normal x. Ours: it works elementwise on t and n <= 250.

    Parameters
    ----------
    t : array_like
        The upper limit.
    n : array_like of int
        The order of the moment.

    Returns
    -------
    float or ndarray
        One value for each pair of arguments.

    Examples
    --------
    >>> float(nmomnorm(0, 4).round(4))
    1.5
    """
    points, orders = elementwise("t", t, n, least_n=0)
    as_number("n", orders.max(initial=0), at_most=250)
    return radial.normal_moment_below(orders, points)[()]
