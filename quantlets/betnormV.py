"""The truncated second moment of a normal vector's length."""

from typing import Any

from numpy.typing import ArrayLike

from kalmanlib._linear.calibration import radial
from quantlets._arguments import elementwise


def betnormV(t: ArrayLike, n: ArrayLike) -> Any:
    """E[u^2; u <= t], where u^2 is chi-squared with n degrees of freedom.

    XploRe's library spelled it ``betrnormV``. Ours: it works elementwise on t and n.

    Parameters
    ----------
    t : array_like
        The upper limit.
    n : array_like of int
        The degrees of freedom.

    Returns
    -------
    float or ndarray
        One value for each pair of arguments.

    Examples
    --------
    >>> float(betnormV(50, 3).round(4))
    3.0
    """
    points, orders = elementwise("t", t, n)
    return radial.moment_below(2, points, orders)
