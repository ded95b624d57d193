"""What the three rLS calibrations have in common."""

from typing import Any

import numpy as np

from kalmanlib._errors import CalibrationError
from kalmanlib._linear.calibration.rls import ClippingProblem
from kalmanlib._linear.covariances import first_step
from kalmanlib._linear.model import LinearModel
from quantlets import _control
from quantlets._results import Height


def one_height(name: str, e: Any, model: LinearModel, N: Any, eps: Any, itmax: Any) -> Height:
    """b for the first correction of `model`."""
    loss, search = _control.loss(e), _control.limits(N, eps, itmax)
    try:
        problem = ClippingProblem(first_step(model), innovation_outliers=False)
        heights, attainability = problem.heights_for_loss(loss, **search)
        if attainability.is_unattainable[0]:
            raise CalibrationError(attainability.describe(loss, 0))
    except CalibrationError as cause:
        return Height(np.nan, _control.failed(name, cause))
    return Height(float(heights[0]), 0)
