"""Simulate observations from given errors."""

from numpy.typing import ArrayLike

from kalmanlib._input.checks import Array
from quantlets._arguments import model_from
from quantlets._results import Sample
from quantlets.kemitor2 import kemitor2


def kemitor(
    T: int,
    mu: ArrayLike,
    H: ArrayLike,
    F: ArrayLike,
    ErrY: ArrayLike | Sample,
    ErrX: ArrayLike | Sample,
) -> Array:
    """The observations y[t] = H x[t] + ErrY[t] (T x m), for x[t] = F x[t-1] + ErrX[t].

    From XploRe's library ``times``.

    Parameters
    ----------
    T, mu, H, F, ErrY, ErrX : array_like
        As for `kemitor2`, with mu as the state at time 0.

    Returns
    -------
    T x m
        The observations.

    Examples
    --------
    >>> kemitor(2, 10, 2, 1, [0, 0], [1, 1]).ravel()
    array([22., 24.])
    """
    model = model_from(mu, 0, H, F, 0, 0)
    return kemitor2(T, model.initial_mean, model.observation, model.transition, ErrY, ErrX).Y
