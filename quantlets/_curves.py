"""What the quantlets for simultaneous and for separate clipping have in common."""

import math
from typing import Any

import numpy as np

from kalmanlib._errors import CalibrationError, InputError
from kalmanlib._input.checks import Array, as_number
from kalmanlib._linear.calibration import influence, radial
from kalmanlib._linear.calibration.fixed_point import fixed_point
from quantlets import _control
from quantlets._arguments import matrix, square
from quantlets._results import Constants, Curve, Iterate


def parts(S1: Any, S2: Any) -> tuple[Array, Array]:
    """The covariances of the clipped and of the free part of the score."""
    dim = max(len(np.atleast_1d(matrix(name, value))) for name, value in (("S1", S1), ("S2", S2)))
    return square("S1", S1, dim), square("S2", S2, dim)


def _problem(clipped: Array, free: Array, A0: Any) -> tuple[influence.ScoreLaws, Array]:
    if not (clipped + free).any():
        raise InputError("the Fisher information (FI, or S1 + S2) must not be zero")
    scores, inverse = influence.split_scores(clipped, free)
    return scores, influence.standardised_start(_control.start(A0, len(clipped)), inverse[None])


def _restored(scores: influence.ScoreLaws, standardised: Array) -> Array:
    return scores.root[0] @ standardised[0] @ scores.root[0].T


def generate(
    name: str, e: Any, clipped: Array, free: Array, A0: Any, search: dict[str, Any], aus: Any
) -> Curve:
    """The influence curve for a given loss."""
    loss = _control.loss(e)
    scores, start = _problem(clipped, free, A0)
    try:
        curves = influence.solve_curves(scores, loss, multiplier=start, **search)
        if curves.attainability.is_unattainable[0]:
            raise CalibrationError(curves.attainability.describe(loss, 0))
        if loss > 0 and not clipped.any():
            raise CalibrationError("S1 is zero, so clipping it cannot lose anything")
    except CalibrationError as cause:
        return Curve(clipped * np.nan, np.nan, clipped * np.nan, _control.failed(name, cause))
    A, b = _restored(scores, curves.multiplier), curves.height.item()
    _control.log(aus, name, A=A, b=b)
    return Curve(A, b, _restored(scores, curves.cov), 0)


def iterate(
    name: str, A0: Any, clipped: Array, free: Array, b: Any, N: Any, eps: Any, itmax: Any, expl: Any
) -> Iterate:
    """The fixed point for a given height."""
    scores, start = _problem(clipped, free, A0)
    iterations = min(_control.limits(N, eps, itmax)["iterations"], 10_000)
    height, explosion = as_number("b", b, above=0, infinite=True), as_number("expl", expl, above=1)
    end = fixed_point(scores, start, height, as_number("eps", eps), iterations, explosion)
    ctrl = _control.failed(name, end.failure) if end.failure else 0
    return Iterate(_restored(scores, end.multiplier), _restored(scores, end.cov), ctrl)


def newton(
    name: str, e: Any, dim: int, clipped: float, free: float, A0: Any, b0: Any, eps: Any, itmax: Any
) -> Constants:
    """Newton's method, for a score whose covariance is a multiple of the identity."""
    loss, information, deviation = _control.loss(e), clipped + free, math.sqrt(clipped)
    first, height = as_number("A0", A0), as_number("b0", b0)
    first = first if first > 0 else (-first or 1) / information
    c = height / (first * deviation) if height > 0 else 1.6 * math.sqrt(dim)
    try:
        search = _control.limits(0, eps, itmax)
        multiple, c = radial.newton(loss, dim, clipped / information, c, **search)
    except CalibrationError as cause:
        return Constants(math.nan, math.nan, _control.failed(name, cause))
    return Constants(multiple / information, c * deviation * multiple / information, 0)
