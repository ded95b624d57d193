"""The steps of the ACM filters: the rules `ACM` and `ACM2`, with any psi."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, as_choice, as_finite, as_number
from kalmanlib._linear.covariances import Covariances
from kalmanlib._linear.psi import check_corners
from kalmanlib._linear.psi_shapes import PythonShape, evaluate_psi
from kalmanlib._linear.rule import Rule
from kalmanlib._linear.rules.acm import ACM, ACM2
from kalmanlib._statespace.matrices import moore_penrose, symmetric_root
from kalmanlib.robkalman import _quirks
from kalmanlib.robkalman._correction import CorrectionInput
from kalmanlib.robkalman._helpers import EuclideanNorm, known_psi, mvpsiHampel, psiHampel
from kalmanlib.robkalman._layout import RList, square, state_cov
from kalmanlib.robkalman._steps import cKinitstep, cKpredstep, getDelta

# These filters start, and the vector ones also predict, as the classical one does.
ACMinitstep = mACMinitstep = cKinitstep
mACMpredstep = cKpredstep

# The scalar step flags a standardised residual that psi changes by more than this.
FLAG_TOLERANCE = 1e-8
# A user's psi is radial if it keeps the direction of its argument to within rounding, and its
# Jacobian has the radial form to within the error of central differences.
_DIRECTION_TOLERANCE, _JACOBIAN_TOLERANCE = 1e-12, 1e-8
# The relative step of those differences: near the cube root of the function's precision.
_DIFFERENCE_STEPS = {np.float16: 1e-1, np.float32: 5e-3, np.float64: 1e-6}


@dataclass(frozen=True)
class _WithPsi(Rule):
    """`ACM` for one step, with psi(r) / r and psi'(r) given. If they are equal, it is `ACM2`.

    They are worked out beforehand because R's psi sees more than the rule's r: a sign, a
    direction, or a scale of its own.
    """

    weight: float
    slope: float
    flag_beyond: float = np.inf

    def _tuning(self, covariances: Covariances | None) -> Any:
        shape = PythonShape(lambda r: (self.weight, self.slope, r > self.flag_beyond))
        return ACM()._tuning(covariances)._replace(psi=shape)


def acm_rule(psi: Any, apsi: float, bpsi: float, cpsi: float, flag: str) -> ACM | ACM2 | None:
    """kalmanlib's rule for R's arguments, which it checks; None for a user's own psi."""
    check_corners(apsi=apsi, bpsi=bpsi, cpsi=cpsi)
    kind = ACM if as_choice("flag", flag, ("weights", "deriv")) == "deriv" else ACM2
    known = known_psi("psi", psi, apsi, bpsi, cpsi)
    return None if known is None else kind(psi=known)


def _one_run(y: Any, x1: Any, S1: Any, Z: Any, V: Any) -> CorrectionInput:
    step = CorrectionInput(y, x1, S1, Z, V)
    if step.dy.shape[1] > 1:
        raise InputError("an ACM covariance depends on the run: use CovRunDep=True")
    return step


def ACMpredstep(
    x0: Any,
    S0: Any,
    F: Any,
    Q: Any,
    i: int | None = None,
    rob0: Any = None,
    s0: float = 0,
    *,
    quirks: bool = False,
    **_: Any,
) -> RList:
    """Predict as `cKpredstep` does, and find the scale of the next observation.

    Parameters
    ----------
    x0, S0, F, Q : array_like
        As in `cKpredstep`.
    i, rob0 : optional
        The time, and what the last correction returned as rob0. Neither changes the result.
    s0 : float
        The standard deviation of the nominal observation noise.
    quirks : bool
        Return R's numbers where robKalman 2.0 departs from its manual.
    **_
        Ignored, so that `recursiveFilter` can pass every step the same keywords.

    Returns
    -------
    RList
        As from `cKpredstep`, with the scale rob1 = sqrt(S1[1, 1] + s0^2).
    """
    predicted, noise = cKpredstep(x0, S0, F, Q, quirks=quirks), as_number("s0", s0, at_least=0)
    variance = predicted.S1[0, 0] + (_quirks.acm_variance(noise) if quirks else noise**2)
    if variance < 0:
        raise InputError(f"the prediction variance is negative at i = {i}")
    return RList(predicted, rob1=float(np.sqrt(variance)))


def ACMcorrstep(
    y: Any,
    x1: Any,
    S1: Any,
    Z: Any,
    V: Any,
    i: int | None = None,
    rob1: Any = None,
    psi: Any = psiHampel,
    apsi: float = 2.5,
    bpsi: float = 2.5,
    cpsi: float = 5.0,
    flag: str = "weights",
    *,
    quirks: bool = False,
    **_: Any,
) -> RList:
    """The ACM correction for a scalar observation of the first state.

    With s = rob1 and r = (y - x1[1]) / s, it is x0 = x1 + K s psi(r) and S0 = S1 - w K Z S1.

    Parameters
    ----------
    y, x1, S1, Z, V : array_like
        As in `cKcorrstep`.
    i : int, optional
        The time, counting from 1.
    rob1 : float
        The scale that the prediction step returned as rob1. It is required.
    psi : callable or str
        Hampel's psi, "Huber", "Tukey", "Ident", or your own, which is called like `psiHampel`.
    apsi, bpsi, cpsi : float
        The corners of Hampel's psi. Huber's psi takes apsi, and Tukey's cpsi.
    flag : {"weights", "deriv"}
        Whether w is psi(r) / r or psi'(r).
    quirks : bool
        Return R's numbers where robKalman 2.0 departs from its manual.
    **_
        Ignored, so that `recursiveFilter` can pass every step the same keywords.

    Returns
    -------
    RList
        As from `cKcorrstep`. `DeltaY` is r, `rob0` is s, and `Ind` tells whether psi changed r.
    """
    rule = acm_rule(psi, apsi, bpsi, cpsi, flag)
    cov = state_cov(S1, Z)
    # R's gain can leave S1 indefinite, which the engine would refuse.
    step = _one_run(y, x1, np.eye(len(cov)) if quirks else cov, Z, V)
    if len(step.y) > 1:
        raise InputError("ACMfilter needs scalar observations; mACMfilter takes vectors")
    scale = as_number("rob1", rob1, at_least=0)
    residual = step.y.item() - step.x1[0, 0] if step.seen[0] and scale else 0.0
    r = residual / (scale or 1)
    if rule is None:
        value, at_zero = (as_number("psi(r)", psi(t, apsi, bpsi, cpsi)) for t in (r, 0.0))
        w = as_number("psi(r, flag=flag)", psi(r, apsi, bpsi, cpsi, flag=flag))
    else:
        weight, slope, _flagged = evaluate_psi(rule._psi()._shape(), abs(r))
        value, at_zero = weight * r, 0.0
        w = weight if flag == "weights" else slope
    if quirks or at_zero:
        # The rule cannot take R's wrong gain, nor a psi that is no multiple of r at 0.
        K = _quirks.gain(cov, step.Z, square("V", V)) if quirks else step.K
        shift, S0 = K * scale * value, cov - w * K @ step.Z @ cov
    else:
        K = step.K
        given = _WithPsi(value / r if r else w, w)
        shift, S0, _flags = step.corrected(given, np.array([[residual]]))
    return step.result(
        shift,
        np.array([abs(value - r) > FLAG_TOLERANCE]),
        quirks=False,
        K=K,
        S0=S0,
        Delta=getDelta(S0, Z, V) if quirks else step.Delta,  # R takes the corrected covariance
        DeltaY=np.where(step.seen[:, None], r, np.nan),
        rob0=scale,
    )


def mACMcorrstep(
    y: Any,
    x1: Any,
    S1: Any,
    Z: Any,
    V: Any,
    i: int | None = None,
    rob1: Any = None,
    psi: Any = mvpsiHampel,
    apsi: float = 2.5,
    bpsi: float = 2.5,
    cpsi: float = 5.0,
    flag: str = "deriv",
    *,
    quirks: bool = False,
    **_: Any,
) -> RList:
    """The ACM correction for vectors, Spangl's (8).

    Parameters
    ----------
    y, x1, S1, Z, V : array_like
        As in `cKcorrstep`.
    i, rob1 : optional
        The time, counting from 1, and what the prediction step returned as rob1.
    psi : callable or str
        Hampel's psi, "Huber", "Tukey", "Ident", or a function of your own. That is called like
        `mvpsiHampel`, and differentiated numerically.
    apsi, bpsi, cpsi : float
        The corners of Hampel's psi. Huber's psi takes apsi, and Tukey's cpsi.
    flag : {"deriv", "weights"}
        The second gives ACM2.
    quirks : bool
        Return R's numbers where robKalman 2.0 departs from its manual.
    **_
        Ignored, so that `recursiveFilter` can pass every step the same keywords.

    Returns
    -------
    RList
        As from `cKcorrstep`. `DeltaY` is the standardised innovation.
    """
    step = _one_run(y, x1, S1, Z, V)
    result = _vector_acm(step, psi, (apsi, bpsi, cpsi), flag, quirks)
    return RList(result, DeltaY=standardise(step.Delta, step.DeltaY[:, 0])[:, None])


def mACM2corrstep(
    y: Any,
    x1: Any,
    S1: Any,
    Z: Any,
    V: Any,
    i: int | None = None,
    rob1: Any = None,
    psi: Any = mvpsiHampel,
    apsi: float = 2.5,
    bpsi: float = 2.5,
    cpsi: float = 5.0,
    *,
    quirks: bool = False,
    **_: Any,
) -> RList:
    """The ACM2 correction of Spangl's section 2.4.

    Parameters
    ----------
    y, x1, S1, Z, V : array_like
        As in `cKcorrstep`.
    i, rob1 : optional
        The time, counting from 1, and what the prediction step returned as rob1.
    psi : callable or str
        Hampel's psi, "Huber", "Tukey", "Ident", or a function of your own. That is called like
        `mvpsiHampel`, and differentiated numerically.
    apsi, bpsi, cpsi : float
        The corners of Hampel's psi. Huber's psi takes apsi, and Tukey's cpsi.
    quirks : bool
        Return R's numbers where robKalman 2.0 departs from its manual.
    **_
        Ignored, so that `recursiveFilter` can pass every step the same keywords.

    Returns
    -------
    RList
        As from `cKcorrstep`. `DeltaY` is the raw innovation.
    """
    return _vector_acm(_one_run(y, x1, S1, Z, V), psi, (apsi, bpsi, cpsi), "weights", quirks)


def _vector_acm(
    step: CorrectionInput, psi: Any, corners: tuple[float, float, float], flag: str, quirks: bool
) -> RList:
    if rule := acm_rule(psi, *corners, flag):
        shift, S0, flagged = step.corrected(rule, step.dy)
    else:
        apsi, _, _ = corners
        shift, S0, flagged = _with_own_psi(step, lambda s: psi(s, *corners), flag, apsi)
    return step.result(shift, flagged, quirks, S0=S0)


def _with_own_psi(
    step: CorrectionInput, psi: Callable[[Array], Any], flag: str, apsi: float
) -> tuple[Array, Array, Array]:
    """Spangl's (8) with a user's psi of the standardised innovation s: x0 - x1, S0 and the flag."""
    s = standardise(step.seen_delta, step.dy[:, 0])
    value = as_finite("psi(s)", psi(s.copy())).ravel()
    r = EuclideanNorm(s)
    identity = np.eye(len(s))
    if len(value) != len(s):
        raise InputError(
            f"psi must return {len(s)} values, as many as it is given, got {len(value)}"
        )
    weight, unit = (EuclideanNorm(value) / r, s / r) if r else (1.0, s)
    jacobian = _numerical_jacobian(psi, s) if flag == "deriv" else weight * identity
    slope = float(unit @ jacobian @ unit)
    radial = weight * identity + (slope - weight) * np.outer(unit, unit)
    keeps_direction = EuclideanNorm(value - weight * s) <= _DIRECTION_TOLERANCE * r
    if keeps_direction and np.allclose(jacobian, radial, rtol=0, atol=_JACOBIAN_TOLERANCE):
        return step.corrected(_WithPsi(weight, slope, apsi), step.dy)

    # The rule only changes the length of s. A psi that also turns it needs (8) in full.
    spread = step.K @ symmetric_root(step.seen_delta)
    added = spread @ (identity - jacobian) @ spread.T
    return spread @ value[:, None], step.S0 + (added + added.T) / 2, np.array([r > apsi])


def standardise(delta: Array, innovation: Array) -> Array:
    """Delta^(-1/2) dy on the observed components, for one step or a stack."""
    seen = ~np.isnan(innovation)
    root = symmetric_root(
        moore_penrose(np.where(seen[..., :, None] & seen[..., None, :], delta, 0))
    )
    return np.where(seen, (root @ np.where(seen, innovation, 0)[..., None])[..., 0], np.nan)


def _numerical_jacobian(function: Callable[[Array], Any], at: Array) -> Array:
    """The Jacobian of a function of a vector, by central differences."""
    scale = max(1, EuclideanNorm(at))
    step = _DIFFERENCE_STEPS[_precision(function, at, scale)] * scale
    moves = step * np.eye(len(at))
    changes = [_values(function, at + move) - _values(function, at - move) for move in moves]
    return np.transpose(changes) / (2 * step)


def _values(function: Callable[[Array], Any], at: Array) -> Array:
    return np.asarray(function(at), dtype=float).ravel()


def _precision(function: Callable[[Array], Any], at: Array, scale: float) -> Any:
    """The narrowest floating type that holds a function's values near a point.

    The type of its result would not tell, since it may have been widened on the way out. Constant
    values tell nothing, so they count as doubles.
    """
    # Irrational offsets, so that exact arithmetic gives no short numbers.
    offsets = _DIFFERENCE_STEPS[np.float32] * scale * np.array([-np.sqrt(2), np.sqrt(3), np.pi])
    values = np.array([_values(function, at + offset) for offset in offsets])
    if (values == values[0]).all():
        return np.float64
    with np.errstate(over="ignore"):
        return next(
            kind
            for kind in _DIFFERENCE_STEPS
            if np.array_equal(values.astype(kind), values, equal_nan=True)
        )
