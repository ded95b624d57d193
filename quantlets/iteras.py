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

    Ours: S1 is the clipped part.

    Parameters
    ----------
    A0 : n x n or scalar
        The first A, as for `ICerz`.
    S1, S2 : n x n
        The covariances of the part that is clipped, and of the part that is not.
    b : float
        The clipping height.
    N, eps, itmax, expl : scalars
        As for `itera`.

    Returns
    -------
    named tuple
        `A`, `V` and `ctrl`, as from `itera`.

    Examples
    --------
    >>> iteras(0, 1 / 9, 1 / 9, 1.967944, 100, 0.01, 15, 2).A.round(3)
    array([[5.147]])
    """
    return _curves.iterate("iteras", A0, *_curves.parts(S1, S2), b, N, eps, itmax, expl)
