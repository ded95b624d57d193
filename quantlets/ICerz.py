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

    It solves Ruckdeschel's (16) and (18). FI is n x n. A0 is the first A: 0 means FI^-1, and a
    scalar (for n = 1, a negative one) that multiple of it. b0 is the first b; if it is not
    positive, 1.6 standard deviations. fact0 bounds the factor by which b moves in one round.
    Returns `A`, `b`, `V` and `ctrl`.

    Ours: V is the covariance of psi. The integrals are quadratures, so N has no effect. A and b
    move together for at most itmax^2 rounds, in a form of (20) that cannot diverge, so expl has no
    effect either. eps is the tolerance if it is below 1e-7, and aus >= 1 logs the result. A
    failure gives ctrl = 1, a warning and NaN.

    Examples
    --------
    >>> A, b, V, ctrl = ICerz(1 / 0.95 - 1, 1, 0, -1, 100, 0.01, 15, 2, 1.2, 0)
    >>> (b / A).round(3)
    array([[1.345]])
    """
    information = square("FI", FI)
    search = _control.nested_limits(b0, N, eps, itmax, expl, fact0)
    return _curves.generate("ICerz", e, information, 0 * information, A0, search, aus)
