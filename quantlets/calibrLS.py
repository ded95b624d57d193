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

    The matrices are those of `kfilter2`. Returns `b` of shape (T,), and `ctrl`.

    Ours: the expectation is a quadrature in any dimension, so the simulation size N has no
    effect and the result is repeatable. itmax bounds Newton's steps, and eps is their tolerance
    if it is below 1e-7. Calibration stops once the covariance has settled to 1e-10. From aus = 1
    on, the logger ``quantlets`` gets the last b; from 2 on, every one. A failure gives ctrl = 1, a
    warning and NaN; if e is out of reach only in the first steps, b is still usable.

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
        heights, reach = problem.heights_for_loss(loss, **search)
        reach.enforce(loss, covariances)
    except CalibrationError as cause:
        return Height(np.full(steps, np.nan), _control.failed("calibrLS", cause))
    _control.log(aus, "calibrLS", b=heights[:steps])
    return Height(continued(heights, 0, steps), int(reach.missed.any()))
