"""Calibrate the rIC filter."""

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._errors import CalibrationError
from kalmanlib._input.checks import as_count
from kalmanlib._linear.calibration.ric import calibrate_curves
from kalmanlib._linear.covariances import CovariancePath, continued
from kalmanlib._linear.rules.ric import CLIPS
from quantlets import _control
from quantlets._arguments import model_from, rows
from quantlets._results import Constants


def calibrIC(
    T: int,
    Sig: ArrayLike,
    H: ArrayLike,
    F: ArrayLike,
    Q: ArrayLike,
    R: ArrayLike,
    typ: int,
    A0: ArrayLike,
    b0: float,
    e: float,
    N: int,
    eps: float,
    itmax: int,
    expl: float,
    fact0: float,
    aus: int,
) -> Constants:
    """Solve Ruckdeschel's (16) and (18) for the A and b at which rIC loses the share e.

    Ours: a singular covariance is handled on its range, and calibration stops once the covariance
    has settled to 1e-10. Failures are reported as by `calibrLS`.

    Parameters
    ----------
    T : int
        The number of times.
    Sig, H, F, Q, R : array_like
        The model, as in `kfilter2`: Q is the observation noise, and R the state noise.
    typ : {0, 1, 2}
        Clip the whole score, its observation part, or its prediction part.
    A0, b0, N, eps, itmax, expl, fact0, aus : scalars
        As for `ICerz`. A0 may be n x n.
    e : float
        The relative loss of efficiency, such as 0.05.

    Returns
    -------
    A, b : T x n x n and (T,)
        The multiplier and the clipping height at each time, for `rICfil`.
    ctrl : int
        It is 1 on failure, and otherwise 0.

    Examples
    --------
    >>> A, b, ctrl = calibrIC(100, 0, 1, 1, 9, 9, 0, 0, -1, 0.05, 100, 0.01, 15, 2, 1.2, 0)
    >>> A[-1].round(4), b[-1:].round(4), ctrl
    (array([[6.7115]]), array([3.8937]), 0)
    """
    model, steps, loss = model_from(0, Sig, H, F, Q, R), rows("T", T), _control.loss(e)
    clip, n = CLIPS[as_count("typ", typ, at_least=0, at_most=2)], model.state_dim
    start, search = _control.start(A0, n), _control.nested_limits(b0, N, eps, itmax, expl, fact0)
    covariances = CovariancePath(model).take(steps)
    try:
        schedule = calibrate_curves(covariances, loss, clip, start=start, **search)
        schedule.attainability.enforce(loss, covariances)
    except CalibrationError as cause:
        ctrl = _control.failed("calibrIC", cause)
        return Constants(np.full((steps, n, n), np.nan), np.full(steps, np.nan), ctrl)
    _control.log(aus, "calibrIC", A=schedule.A[:steps], b=schedule.b[:steps])
    ctrl = int(schedule.attainability.is_unattainable.any())
    return Constants(continued(schedule.A, 0, steps), continued(schedule.b, 0, steps), ctrl)
