"""The fixed-point iteration for simultaneous clipping."""

from numpy.typing import ArrayLike

from quantlets import _curves
from quantlets._arguments import square
from quantlets._results import Iterate


def itera(
    A0: ArrayLike, FI: ArrayLike, b: float, N: int, eps: float, itmax: int, expl: float
) -> Iterate:
    """Iterate A^-1 <- E[L L' min(1, b / norm(A L))] for scores L ~ N(0, FI): Ruckdeschel's (20).

    FI is n x n, and A0 is as for `ICerz`. Returns the last `A`, the covariance `V` of psi, and
    `ctrl`, which is 1 if the iteration diverged or did not converge in itmax steps.

    Ours: the steps are extrapolated to their limit, since 15 plain ones are often too few.
    The iteration diverges if A has grown more than expl-fold and its steps keep growing. It has
    converged if its estimated distance from the limit is below both eps and 0.1%. The integral is
    a quadrature, so N has no effect.

    Examples
    --------
    >>> itera(0, 1, 1.637497, 100, 0.01, 15, 2).A.round(4)
    array([[1.2175]])
    """
    information = square("FI", FI)
    return _curves.iterate("itera", A0, information, 0 * information, b, N, eps, itmax, expl)
