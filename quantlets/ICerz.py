"""An influence curve with simultaneous clipping."""

from numpy.typing import ArrayLike

from quantlets import _control, _curves
from quantlets._arguments import square
from quantlets._results import Curve


def ICerz(
    e: float,
    FI: ArrayLike,
    A0: ArrayLike,
    b0: float,
    N: int,
    eps: float,
    itmax: int,
    expl: float,
    fact0: float,
    aus: int,
) -> Curve:
    """The curve psi = A L min(1, b / norm(A L)) for scores L ~ N(0, FI) that loses the share e.

    It solves Ruckdeschel's (16) and (18).

    Ours: V is the covariance of psi. The integrals are quadratures. A and b move together, in a
    form of (20) that cannot diverge. A failure gives ctrl = 1, a warning and NaN.

    Parameters
    ----------
    e : float
        The relative loss of efficiency, such as 0.05.
    FI : n x n
        The covariance of the scores, which is their Fisher information.
    A0 : n x n or scalar
        The first A: 0 means FI^-1, and a scalar (for n = 1, a negative one) that multiple of it.
    b0 : float
        The first b; if it is not positive, 1.6 standard deviations.
    N, expl : int and float
        XploRe's number of points and its bound on divergence. They have no effect here.
    eps, itmax : float and int
        The tolerance, if it is below 1e-7, and the root of the greatest number of rounds.
    fact0 : float
        It bounds the factor by which b moves in one round.
    aus : int
        From 1 on, the logger ``quantlets`` gets the result.

    Returns
    -------
    A, b : n x n and float
        The multiplier and the clipping height.
    V : n x n
        The covariance of psi.
    ctrl : int
        It is 1 on failure, and otherwise 0.

    Examples
    --------
    >>> A, b, V, ctrl = ICerz(1 / 0.95 - 1, 1, 0, -1, 100, 0.01, 15, 2, 1.2, 0)
    >>> (b / A).round(3)
    array([[1.345]])
    """
    information = square("FI", FI)
    search = _control.nested_limits(b0, N, eps, itmax, expl, fact0)
    return _curves.generate("ICerz", e, information, 0 * information, A0, search, aus)
