"""One clipping height for rLS, in any dimension."""

from numpy.typing import ArrayLike

from quantlets._arguments import model_from
from quantlets._heights import one_height
from quantlets._results import Height


def rlsbnorm(
    e: float, Sigt: ArrayLike, H: ArrayLike, Q: ArrayLike, N: int, eps: float, itmax: int
) -> Height:
    """Solve E(norm(K dy) - b)+^2 = e tr P[t|t], Ruckdeschel's (8), for one step.

    Ours: the signature, taken from `rlsbnorm1`.

    Parameters
    ----------
    e : float
        The relative loss of efficiency, such as 0.05.
    Sigt : n x n
        Ours: the prediction covariance.
    H, Q : m x n and m x m
        The observation matrix, and the covariance of the observation noise.
    N, eps, itmax : scalars
        As for `calibrLS`.

    Returns
    -------
    named tuple
        The number `b`, and `ctrl`, which is 1 on failure.

    Examples
    --------
    >>> round(rlsbnorm(0.1, [[0, 0], [0, 9]], [[0.3, 1], [-0.3, 1]], 9, 10000, 0.01, 15).b, 4)
    3.5878
    """
    model = model_from(0, Sigt, H, 1, Q, 0, initial_cov="Sigt")
    return one_height("rlsbnorm", e, model, N, eps, itmax)
