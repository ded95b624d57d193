"""The fixed-point iteration for separate clipping."""

from numpy.typing import ArrayLike

from quantlets import _curves
from quantlets._results import Iterate


def iteras(
    A0: ArrayLike,
    S1: ArrayLike,
    S2: ArrayLike,
    b: float,
    N: int,
    eps: float,
    itmax: int,
    expl: float,
) -> Iterate:
    """Iterate A^-1 <- S2 + E[L1 L1' min(1, b / norm(A L1))] for L1 ~ N(0, S1): (20) for (15).

    S1 and S2 are n x n. Everything else is as for `itera`. Ours: S1 is the clipped part.

    Examples
    --------
    >>> iteras(0, 1 / 9, 1 / 9, 1.967944, 100, 0.01, 15, 2).A.round(3)
    array([[5.147]])
    """
    return _curves.iterate("iteras", A0, *_curves.parts(S1, S2), b, N, eps, itmax, expl)
