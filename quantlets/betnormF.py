"""The distribution of a normal vector's length."""

from typing import Any

from numpy.typing import ArrayLike

from kalmanlib._linear.calibration import radial
from quantlets._arguments import elementwise


def betnormF(t: ArrayLike, n: ArrayLike) -> Any:
    """P(u <= t), where u^2 is chi-squared with n degrees of freedom.

    XploRe's library spelled it ``betrnormF``. Ours: it works elementwise on t and n.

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
    >>> float(betnormF(1.96, 1).round(4))
    0.95
    """
    points, orders = elementwise("t", t, n)
    return radial.moment_below(0, points, orders)
