"""Calibrate the rIC filter."""

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._checks import as_count
from kalmanlib._errors import CalibrationError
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

    The matrices are those of `kfilter2`. typ 0 clips the whole score, 1 its observation part,
    and 2 its prediction part. The arguments from A0 on are those of `ICerz`. Returns `A`
    (T x n x n), `b` (T,) and `ctrl`.

    Ours: a singular covariance is handled on its range, and calibration stops once the
    covariance has settled to 1e-10. Failures are reported as by `calibrLS`.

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
        schedule.reach.enforce(loss, covariances)
    except CalibrationError as cause:
        ctrl = _control.failed("calibrIC", cause)
        return Constants(np.full((steps, n, n), np.nan), np.full(steps, np.nan), ctrl)
    _control.log(aus, "calibrIC", A=schedule.A[:steps], b=schedule.b[:steps])
    ctrl = int(schedule.reach.missed.any())
    return Constants(continued(schedule.A, 0, steps), continued(schedule.b, 0, steps), ctrl)
