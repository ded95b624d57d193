"""The step functions of robKalman. States and observations have one column per run.

They exist to be called and combined by users, with any norm or psi. The classical correction
inside them is the engine's; with unchanged steps, `recursiveFilter` bypasses them altogether.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._checks import Array, as_choice, as_count, as_finite, as_number, as_observations
from kalmanlib._errors import InputError
from kalmanlib._linear.engine import runner
from kalmanlib._linear.engine.state import initial_states
from kalmanlib._linear.engine.steps import SINGULAR
from kalmanlib._linear.engine.tuning import Classical
from kalmanlib._linear.psi import check_corners
from kalmanlib._linear.rules.rls import as_heights
from kalmanlib._matrices import computed_covariance, moore_penrose, range_projector, symmetric_root
from kalmanlib.robkalman import _quirks
from kalmanlib.robkalman._helpers import (
    EuclideanNorm,
    Huberize,
    known_psi,
    lengths,
    mvpsiHampel,
    psiHampel,
)
from kalmanlib.robkalman._layout import RList, columns, design, model_from, square

FLAGS = ("weights", "deriv")


def _state_cov(name: str, S: ArrayLike, Z: ArrayLike) -> Array:
    return square(name, S, np.shape(Z)[1] if np.ndim(Z) == 2 else None)


def getDelta(S1: ArrayLike, Z: ArrayLike, V: ArrayLike, *, quirks: bool = False) -> Array:
    """The innovation covariance Z S1 Z' + V."""
    cov = _state_cov("S1", S1, Z)
    matrix = design(Z, len(cov))
    delta = matrix @ cov @ matrix.T + square("V", V, len(matrix))
    return _quirks.delta(delta) if quirks else delta


def getKG(S1: ArrayLike, Z: ArrayLike, Delta: ArrayLike, *, quirks: bool = False) -> Array:
    """The Kalman gain S1 Z' Delta^+."""
    cov = _state_cov("S1", S1, Z)
    matrix = design(Z, len(cov))
    delta = square("Delta", Delta, len(matrix))
    return _quirks.gain(cov, matrix, delta) if quirks else cov @ matrix.T @ moore_penrose(delta)


def getcorrCov(S1: ArrayLike, K: ArrayLike, Z: ArrayLike) -> Array:
    """The filter covariance S1 - K Z S1. Unlike `cKcorrstep`, it cancels under a vague prior."""
    cov = _state_cov("S1", S1, Z)
    return cov - columns("K", K, len(cov)) @ design(Z, len(cov)) @ cov


def getpredCov(S0: ArrayLike, F: ArrayLike, Q: ArrayLike) -> Array:
    """The prediction covariance F S0 F' + Q."""
    p = max(len(square(name, value)) for name, value in (("S0", S0), ("F", F), ("Q", Q)))
    transition = square("F", F, p)
    return transition @ square("S0", S0, p) @ transition.T + square("Q", Q, p)


def cKinitstep(a: ArrayLike, S: ArrayLike, **_: Any) -> RList:
    """x0 = a and S0 = S."""
    mean = np.array(a, dtype=float, ndmin=1)
    return RList(x0=mean, S0=square("S", S, len(mean)).copy())


def cKpredstep(
    x0: ArrayLike, S0: ArrayLike, F: ArrayLike, Q: ArrayLike, *, quirks: bool = False, **_: Any
) -> RList:
    """x1 = F x0, S1 = F S0 F' + Q, and Ind."""
    S1 = getpredCov(S0, F, Q)
    x1 = square("F", F, len(S1)) @ columns("x0", x0, len(S1))
    return RList(x1=x1, S1=S1, Ind=quirks and _quirks.CLASSICAL_IND)


class _Classical:
    """The classical correction of each column, with Moore-Penrose's gain if Delta is singular."""

    def __init__(self, y: Any, x1: Any, S1: Any, Z: Any, V: Any) -> None:
        if np.ndim(S1) == 2:
            S1 = computed_covariance("S1", S1, np.full(len(S1), np.abs(as_finite("S1", S1)).max()))
        model = model_from(0, S1, 1, 0, Z, V, initial_cov="S1")
        self.x1, self.S1 = columns("x1", x1, model.state_dim), model.initial_cov
        rows = as_observations("y", columns("y", y, model.obs_dim).T, model.obs_dim)
        self.seen = ~np.isnan(rows[0])
        if (np.isnan(rows) == self.seen).any():
            raise InputError("the runs of y have different gaps: use CovRunDep=True")
        state = initial_states(model)
        record = runner.advance(Classical(), model._system, 0 * rows[None, :1], state, "gains")
        self.Z = model.observation * self.seen[:, None]
        self.S0, self.K, self.Delta = (
            part[0, 0] for part in (record.cov, record.gain, record.innovation_cov)
        )
        self.seen_delta = self.Delta * np.outer(self.seen, self.seen)
        if state.counters["met"][0] & SINGULAR:
            self.K = self.K @ range_projector(self.seen_delta)
        self.DeltaY = rows.T - model.observation @ self.x1
        self.dy = np.where(self.seen[:, None], self.DeltaY, 0)

    def result(self, shift: Array, Ind: Any, quirks: bool, **changes: Any) -> RList:
        delta = _quirks.delta(self.Delta) if quirks else self.Delta
        values = {"K": self.K, "S0": self.S0, "Delta": delta, "DeltaY": self.DeltaY}
        return RList(x0=self.x1 + shift, **values | changes, Ind=Ind)

    def one_run(self) -> None:
        if self.dy.shape[1] > 1:
            raise InputError("an ACM covariance depends on the run: use CovRunDep=True")


def cKcorrstep(
    y: Any, x1: Any, S1: Any, Z: Any, V: Any, *, quirks: bool = False, **_: Any
) -> RList:
    """The classical correction: x0, K, S0, Delta, DeltaY and Ind.

    Examples
    --------
    >>> cKcorrstep(y=4, x1=0, S1=1, Z=1, V=1).x0
    array([[2.]])
    """
    step = _Classical(y, x1, S1, Z, V)
    return step.result(step.K @ step.dy, quirks and _quirks.CLASSICAL_IND, quirks)


def _clip(x: Array, b: Any, i: Any, norm: Callable[..., Any], quirks: bool) -> tuple[Array, Any]:
    heights = as_heights("b", b)
    if i is None and len(heights) > 1:
        raise InputError("b varies with time, so the step needs the time i")
    height = heights[min(as_count("i", i or 1), len(heights)) - 1]
    flagged = lengths(x, norm) > (_quirks.FLAG_HEIGHT if quirks else height)
    return Huberize(x, height, norm), flagged


def rLScorrstep(
    y: Any,
    x1: Any,
    S1: Any,
    Z: Any,
    V: Any,
    i: int | None = None,
    rob1: Any = None,
    b: Any = None,
    norm: Callable[..., Any] = EuclideanNorm,
    *,
    quirks: bool = False,
    **_: Any,
) -> RList:
    """x0 = x1 + H_b(K dy). b may be a sequence over the time i, continued with its last value."""
    step = _Classical(y, x1, S1, Z, V)
    return step.result(*_clip(step.K @ step.dy, b, i, norm, quirks), quirks)


def rLS_IO_corrstep(
    y: Any,
    x1: Any,
    S1: Any,
    Z: Any,
    V: Any,
    i: int | None = None,
    rob1: Any = None,
    b: Any = None,
    norm: Callable[..., Any] = EuclideanNorm,
    *,
    quirks: bool = False,
    **_: Any,
) -> RList:
    """x0 = x1 + Z^+ (dy - H_b(dy - Z K dy))."""
    step = _Classical(y, x1, S1, Z, V)
    noise, flagged = _clip(step.dy - step.Z @ step.K @ step.dy, b, i, norm, quirks)
    shift = step.Z.T @ moore_penrose(step.Z @ step.Z.T) @ (step.dy - noise)
    return step.result(shift, flagged, quirks)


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
    """As `cKpredstep`, with the scale rob1 = sqrt(S1[1, 1] + s0^2) of the next observation."""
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
    """With s = rob1 and r = (y - x1[1]) / s: x0 = x1 + K s psi(r) and S0 = S1 - w K Z S1.

    w is psi(r) / r for flag "weights" and psi'(r) for "deriv". A psi of your own is called like
    `psiHampel`. Of the constants, Huber's psi takes apsi and Tukey's cpsi.
    """
    check_corners(apsi=apsi, bpsi=bpsi, cpsi=cpsi)
    as_choice("flag", flag, FLAGS)
    constants = _quirks.ACM_CONSTANTS if quirks else (apsi, bpsi, cpsi)
    cov = _state_cov("S1", S1, Z)
    # R's gain can leave S1 indefinite, which the engine would refuse.
    step = _Classical(y, x1, np.eye(len(cov)) if quirks else cov, Z, V)
    step.one_run()
    if len(step.seen) > 1:
        raise InputError("ACMfilter needs scalar observations; mACMfilter takes vectors")
    if quirks:
        step.Delta, step.K = getDelta(cov, Z, V), _quirks.gain(cov, step.Z, square("V", V))
        step.S0 = getcorrCov(cov, step.K, step.Z)
    scale = as_number("rob1", rob1, at_least=0)
    residual = np.asarray(y, dtype=float).item() - step.x1[0, 0] if step.seen[0] else 0.0
    r = residual / scale if scale else 0.0
    known = known_psi("psi", psi, *constants)
    if known is None:
        value, w = psi(r, *constants), psi(r, *constants, flag=flag)
    else:
        value, w = known(r), known.weight(r) if flag == "weights" else known.derivative(r)
    flagged = np.array([abs(r) > (constants[0] if known is None else known._shape.a)])
    return step.result(step.K * scale * value, flagged, quirks, S0=(1 - w) * cov + w * step.S0)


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
    """Spangl's (8); with flag "weights", his ACM2. DeltaY is standardised.

    A psi of your own is called like `mvpsiHampel`, and differentiated numerically.
    """
    step = _Classical(y, x1, S1, Z, V)
    return _vector_acm(step, psi, apsi, bpsi, cpsi, flag, quirks)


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
    """Spangl's ACM2 (section 2.4). DeltaY is the raw innovation."""
    step = _Classical(y, x1, S1, Z, V)
    return RList(_vector_acm(step, psi, apsi, bpsi, cpsi, "weights", quirks), DeltaY=step.DeltaY)


def _vector_acm(
    step: _Classical, psi: Any, apsi: float, bpsi: float, cpsi: float, flag: str, quirks: bool
) -> RList:
    check_corners(apsi=apsi, bpsi=bpsi, cpsi=cpsi)
    step.one_run()
    s = standardise(step.Delta, step.DeltaY[:, 0])
    seen_s, known = np.nan_to_num(s), known_psi("psi", psi, apsi, bpsi, cpsi)

    def own(vector: Array) -> Array:
        return np.ravel(psi(vector, apsi, bpsi, cpsi))

    r, value = EuclideanNorm(seen_s), own(seen_s) if known is None else known.vector(seen_s)
    spread = step.K @ symmetric_root(step.seen_delta)
    if as_choice("flag", flag, FLAGS) == "weights":
        weight = EuclideanNorm(value) / r if r else 1.0
        S0 = (1 - weight) * step.S1 + weight * step.S0
    else:
        jacobian = _differences(own, seen_s) if known is None else known.jacobian(seen_s)
        added = spread @ (np.eye(len(s)) - jacobian) @ spread.T
        S0 = step.S0 + (added + added.T) / 2
    shift = step.K @ step.dy if (value == seen_s).all() else spread @ value[:, None]
    flagged = np.array([r > (apsi if known is None else known._shape.a)])
    return step.result(shift, flagged, quirks, S0=S0, DeltaY=s[:, None])


def standardise(delta: Array, innovation: Array) -> Array:
    """Delta^(-1/2) dy on the observed components, for one step or a stack."""
    seen = ~np.isnan(innovation)
    root = symmetric_root(moore_penrose(delta * (seen[..., :, None] & seen[..., None, :])))
    return np.where(seen, (root @ np.where(seen, innovation, 0)[..., None])[..., 0], np.nan)


def _differences(function: Callable[[Array], Array], at: Array) -> Array:
    step = 1e-6 * max(1, EuclideanNorm(at))
    moves = step * np.eye(len(at))
    return np.array([function(at + move) - function(at - move) for move in moves]).T / (2 * step)


# These filters start, and the vector ones also predict, as the classical one does.
ACMinitstep = mACMinitstep = cKinitstep
mACMpredstep = cKpredstep
