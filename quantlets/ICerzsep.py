"""An influence curve with separate clipping."""

from numpy.typing import ArrayLike

from quantlets import _control, _curves
from quantlets._results import Curve


def ICerzsep(
    e: float,
    S1: ArrayLike,
    S2: ArrayLike,
    A0: ArrayLike,
    b0: float,
    N: int,
    eps: float,
    itmax: int,
    expl: float,
    fact0: float,
    aus: int,
) -> Curve:
    """The curve psi = A (L2 + L1 min(1, b / norm(A L1))) with loss e: Ruckdeschel's (15).

    L1 ~ N(0, S1) and L2 ~ N(0, S2) are independent. Ours: S1 is the clipped part, as in
    `absepnewton`.

    Parameters
    ----------
    e : float
        The relative loss of efficiency, such as 0.05.
    S1, S2 : n x n
        The covariances of the part that is clipped, and of the part that is not.
    A0, b0, N, eps, itmax, expl, fact0, aus : scalars
        As for `ICerz`, with FI = S1 + S2. A0 may be n x n.

    Returns
    -------
    named tuple
        `A`, `b`, `V` and `ctrl`, as from `ICerz`.

    Examples
    --------
    >>> round(ICerzsep(0.05, 1 / 9, 1 / 9, 0, -1, 100, 0.01, 15, 2, 1.2, 0).b, 4)
    1.9679
    """
    search = _control.nested_limits(b0, N, eps, itmax, expl, fact0)
    return _curves.generate("ICerzsep", e, *_curves.parts(S1, S2), A0, search, aus)
