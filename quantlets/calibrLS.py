"""Calibrate the rLS filter."""

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._errors import CalibrationError
from kalmanlib._linear.calibration.rls import ClippingProblem
from kalmanlib._linear.covariances import CovariancePath, continued
from quantlets import _control
from quantlets._arguments import model_from, rows
from quantlets._results import Height


def calibrLS(
    T: int,
    Sig: ArrayLike,
    H: ArrayLike,
    F: ArrayLike,
    Q: ArrayLike,
    R: ArrayLike,
    e: float,
    N: int,
    eps: float,
    itmax: int,
    aus: int,
) -> Height:
    """Solve Ruckdeschel's (8) for the heights b at which rLS loses the share e in efficiency.

    Ours: the expectation is a quadrature in any dimension, so the result is repeatable. Calibration
    stops once the covariance has settled to 1e-10. A failure gives ctrl = 1, a warning and NaN; if
    e is out of reach only in the first steps, b is still usable.

    Parameters
    ----------
    T : int
        The number of times.
    Sig, H, F, Q, R : array_like
        The model, as in `kfilter2`: Q is the observation noise, and R the state noise.
    e : float
        The relative loss of efficiency, such as 0.05.
    N : int
        XploRe's simulation size. It has no effect here.
    eps, itmax : float and int
        The tolerance of Newton's method, if it is below 1e-7, and its most steps.
    aus : int
        From 1 on, the logger ``quantlets`` gets the last b; from 2 on, every one.

    Returns
    -------
    b : (T,)
        The clipping height at each time, for `rlsfil`.
    ctrl : int
        It is 1 on failure, and otherwise 0.

    Examples
    --------
    >>> b, ctrl = calibrLS(100, 0, 1, 1, 9, 9, 0.05, 100, 0.01, 15, 0)
    >>> b[[0, -1]].round(4), ctrl
    (array([3.1071, 4.9478]), 0)
    """
    steps, loss, search = rows("T", T), _control.loss(e), _control.limits(N, eps, itmax)
    covariances = CovariancePath(model_from(0, Sig, H, F, Q, R)).take(steps)
    try:
        problem = ClippingProblem(covariances, innovation_outliers=False)
        heights, attainability = problem.heights_for_loss(loss, **search)
        attainability.enforce(loss, covariances)
    except CalibrationError as cause:
        return Height(np.full(steps, np.nan), _control.failed("calibrLS", cause))
    _control.log(aus, "calibrLS", b=heights[:steps])
    return Height(continued(heights, 0, steps), int(attainability.is_unattainable.any()))
