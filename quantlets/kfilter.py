"""The classical Kalman filter, in observation space."""

from numpy.typing import ArrayLike

import kalmanlib as kl
from kalmanlib._input.checks import Array
from quantlets._arguments import model_from, series


def kfilter(
    y: ArrayLike,
    mu: ArrayLike,
    Sig: ArrayLike,
    H: ArrayLike,
    F: ArrayLike,
    Q: ArrayLike,
    R: ArrayLike,
) -> Array:
    """The Kalman filter of the observations, H x[t|t] (T x m).

    From XploRe's library ``times``. That the result is in observation space is deduced from
    XploRe's examples.

    Parameters
    ----------
    y, mu, Sig, H, F, Q, R : array_like
        The observations and the model, as in `kfilter2`: Q is the observation noise, and R the
        state noise.

    Returns
    -------
    T x m
        The estimates of the observations without their noise.

    Examples
    --------
    >>> kfilter([1, 2], 0, 0, 1, 1, 1, 1).ravel()
    array([0.5, 1.4])
    """
    model = model_from(mu, Sig, H, F, Q, R)
    return kl.Kalman().filter(model, series("y", y, model.obs_dim)).mean @ model.observation.T
