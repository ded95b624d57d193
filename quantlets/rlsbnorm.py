"""One clipping height for rLS, in any dimension."""

from numpy.typing import ArrayLike

from quantlets._arguments import model_from
from quantlets._heights import one_height
from quantlets._results import Height


def rlsbnorm(
    e: float, Sigt: ArrayLike, H: ArrayLike, Q: ArrayLike, N: int, eps: float, itmax: int
) -> Height:
    """Solve E(norm(K dy) - b)+^2 = e tr P[t|t], Ruckdeschel's (8), for one step.

    H is m x n and Q is the m x m observation noise. Returns the number `b`, and `ctrl`.

    Ours: the signature, taken from `rlsbnorm1`, and that Sigt (n x n) is the prediction
    covariance. N, eps and itmax are as for `calibrLS`.

    Examples
    --------
    >>> round(rlsbnorm(0.1, [[0, 0], [0, 9]], [[0.3, 1], [-0.3, 1]], 9, 10000, 0.01, 15).b, 4)
    3.5878
    """
    model = model_from(0, Sigt, H, 1, Q, 0, initial_cov="Sigt")
    return one_height("rlsbnorm", e, model, N, eps, itmax)
