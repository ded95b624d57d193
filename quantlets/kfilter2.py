"""The classical Kalman filter, in state space."""

from numpy.typing import ArrayLike

import kalmanlib as kl
from quantlets._arguments import model_from, run
from quantlets._results import Filtered


def kfilter2(
    y: ArrayLike,
    mu: ArrayLike,
    Sig: ArrayLike,
    H: ArrayLike,
    F: ArrayLike,
    Q: ArrayLike,
    R: ArrayLike,
) -> Filtered:
    """The Kalman filter x[t|t] for y = H x + v, x = F x + w: Ruckdeschel (2000), section 2.

    y is T x m, mu has n entries, H is m x n, and Sig and F are n x n. **Q** (m x m) is the
    covariance of the observation noise v, and **R** (n x n) that of the state noise w. Returns
    `filtX` (T x n), the gains `KG` (T x n x m) and `PreviousPs` (T x n x n), which holds P[t|t].

    Ours: mu and Sig describe time 0, NaN in y is missing, and a scalar matrix is that multiple
    of the identity.

    Examples
    --------
    >>> kfilter2([1, 2], 0, 0, 1, 1, 1, 1).filtX.ravel()
    array([0.5, 1.4])
    """
    record = run(kl.Kalman(), y, model_from(mu, Sig, H, F, Q, R))
    return Filtered(record.mean, record.gain, record.cov)
