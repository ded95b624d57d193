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

    Ours: mu and Sig describe time 0, NaN in y is missing, and a scalar matrix is that multiple of
    the identity.

    Parameters
    ----------
    y : T x m
        The observations.
    mu, Sig : (n,) and n x n
        The mean and covariance of the initial state.
    H, F : m x n and n x n
        The observation matrix and the transition.
    Q : m x m
        The covariance of the **observation** noise v.
    R : n x n
        The covariance of the **state** noise w.

    Returns
    -------
    filtX : T x n
        The filtered states.
    KG : T x n x m
        The gains.
    PreviousPs : T x n x n
        P[t|t], despite its name.

    Examples
    --------
    >>> kfilter2([1, 2], 0, 0, 1, 1, 1, 1).filtX.ravel()
    array([0.5, 1.4])
    """
    record = run(kl.Kalman(), y, model_from(mu, Sig, H, F, Q, R))
    return Filtered(record.mean, record.gain, record.cov)
