"""One clipping height for rLS, for a scalar state."""

from numpy.typing import ArrayLike

from quantlets._arguments import model_from
from quantlets._heights import one_height
from quantlets._results import Height


def rlsbnorm1(
    e: float, Sigt: ArrayLike, H: ArrayLike, Q: ArrayLike, N: int, eps: float, itmax: int
) -> Height:
    """Solve E(norm(K dy) - b)+^2 = e P[t|t], Ruckdeschel's (8), for one step of a scalar state.

    H is m x 1 and Q is the m x m observation noise. Returns the number `b`, and `ctrl`.

    Ours: Sigt is the prediction variance, and larger states work too, as in `rlsbnorm`. N, eps and
    itmax are as for `calibrLS`.

    Examples
    --------
    >>> round(rlsbnorm1(0.05, 9, 1, 9, 100, 0.01, 15).b, 4)
    3.1071
    """
    model = model_from(0, Sigt, H, 1, Q, 0, initial_cov="Sigt")
    return one_height("rlsbnorm1", e, model, N, eps, itmax)
