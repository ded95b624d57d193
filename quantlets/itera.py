"""The fixed-point iteration for simultaneous clipping."""

from numpy.typing import ArrayLike

from quantlets import _curves
from quantlets._arguments import square
from quantlets._results import Iterate


def itera(
    A0: ArrayLike, FI: ArrayLike, b: float, N: int, eps: float, itmax: int, expl: float
) -> Iterate:
    """Iterate A^-1 <- E[L L' min(1, b / norm(A L))] for scores L ~ N(0, FI): Ruckdeschel's (20).

    Ours: the steps are extrapolated to their limit, since 15 plain ones are often too few.

    Parameters
    ----------
    A0 : n x n or scalar
        The first A, as for `ICerz`.
    FI : n x n
        The covariance of the scores, which is their Fisher information.
    b : float
        The clipping height.
    N : int
        XploRe's number of points. It has no effect here, since the integral is a quadrature.
    eps, itmax : float and int
        It has converged if, within itmax steps, its estimated distance from the limit is below both
        eps and 0.1%.
    expl : float
        It diverges if A has grown more than expl-fold and its steps keep growing.

    Returns
    -------
    A, V : n x n
        The last A, and the covariance of psi.
    ctrl : int
        It is 1 if the iteration diverged or did not converge, and otherwise 0.

    Examples
    --------
    >>> itera(0, 1, 1.637497, 100, 0.01, 15, 2).A.round(4)
    array([[1.2175]])
    """
    information = square("FI", FI)
    return _curves.iterate("itera", A0, information, 0 * information, b, N, eps, itmax, expl)
