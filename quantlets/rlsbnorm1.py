"""One clipping height for rLS, for a scalar state."""

from numpy.typing import ArrayLike

from quantlets._arguments import model_from
from quantlets._heights import one_height
from quantlets._results import Height


def rlsbnorm1(
    e: float, Sigt: ArrayLike, H: ArrayLike, Q: ArrayLike, N: int, eps: float, itmax: int
) -> Height:
    """Solve E(norm(K dy) - b)+^2 = e P[t|t], Ruckdeschel's (8), for one step of a scalar state.

    Parameters
    ----------
    e : float
        The relative loss of efficiency, such as 0.05.
    Sigt : float
        Ours: the prediction variance. Larger states work too, as in `rlsbnorm`.
    H, Q : m x 1 and m x m
        The observation matrix, and the covariance of the observation noise.
    N, eps, itmax : scalars
        As for `calibrLS`.

    Returns
    -------
    named tuple
        The number `b`, and `ctrl`, which is 1 on failure.

    Examples
    --------
    >>> round(rlsbnorm1(0.05, 9, 1, 9, 100, 0.01, 15).b, 4)
    3.1071
    """
    model = model_from(0, Sigt, H, 1, Q, 0, initial_cov="Sigt")
    return one_height("rlsbnorm1", e, model, N, eps, itmax)
