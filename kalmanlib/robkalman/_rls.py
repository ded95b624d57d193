"""The rLS correction steps: the rules `RLS` and `RLSIO`, with any norm."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from kalmanlib._errors import InputError
from kalmanlib._input.checks import as_count
from kalmanlib._linear.covariances import Covariances
from kalmanlib._linear.rule import Rule
from kalmanlib._linear.rules.rls import RLS, RLSIO, as_heights
from kalmanlib._statespace.matrices import moore_penrose
from kalmanlib.robkalman import _quirks
from kalmanlib.robkalman._correction import CorrectionInput
from kalmanlib.robkalman._helpers import EuclideanNorm, Huberize, Norm, length, lengths
from kalmanlib.robkalman._layout import RList


@dataclass(frozen=True)
class WithNorm(Rule):
    """`RLS` or `RLSIO` with a user's norm."""

    rule: Rule
    norm: Norm

    def _tuning(self, covariances: Covariances | None) -> Any:
        return self.rule._tuning(covariances)._replace(own_norm=partial(length, self.norm))


def clipping_rule(b: Any, norm: Norm, io: bool) -> Rule:
    """kalmanlib's rule for R's arguments."""
    heights = as_heights("b", b)
    rule = RLSIO(heights, inverse="moore-penrose") if io else RLS(heights)
    return rule if norm is EuclideanNorm else WithNorm(rule, norm)


def _clipped(step: CorrectionInput, b: Any, i: Any, norm: Norm, io: bool, quirks: bool) -> RList:
    """The rLS correction at time i, for additive outliers or with `io` for innovation outliers."""
    heights = as_heights("b", b)
    if i is None and len(heights) > 1:
        raise InputError("b varies with time, so the step needs the time i")
    height = heights[min(as_count("i", i or 1), len(heights)) - 1]
    if io and step.singular:
        # R also clips the part of dy that the model rules out, which the rule is never shown.
        noise = step.dy - step.Z @ step.K @ step.dy
        back = step.Z.T @ moore_penrose(step.Z @ step.Z.T)
        shift = back @ (step.dy - Huberize(noise, height, norm))
        flagged = lengths(norm, noise) > height
    else:
        shift, _, flagged = step.corrected(clipping_rule(height, norm, io), step.dy)
    if quirks:
        flagged = _quirks.clipping_flags(step.DeltaY.T, step.K, step.Z, io, partial(lengths, norm))
    return step.result(shift, flagged, quirks)


def rLScorrstep(
    y: Any,
    x1: Any,
    S1: Any,
    Z: Any,
    V: Any,
    i: int | None = None,
    rob1: Any = None,
    b: Any = None,
    norm: Norm = EuclideanNorm,
    *,
    quirks: bool = False,
    **_: Any,
) -> RList:
    """The rLS correction: x0 = x1 + H_b(K dy).

    Parameters
    ----------
    y, x1, S1, Z, V : array_like
        As in `cKcorrstep`.
    i, rob1 : optional
        The time, counting from 1, and what the prediction step returned as rob1.
    b : float or sequence
        The clipping height. A sequence over the time i is continued with its last value.
    norm : callable
        It is called with one vector, and returns its length.
    quirks : bool
        Return R's numbers where robKalman 2.0 departs from its manual.
    **_
        Ignored, so that `recursiveFilter` can pass every step the same keywords.

    Returns
    -------
    RList
        As from `cKcorrstep`, with `Ind` for each run.
    """
    return _clipped(CorrectionInput(y, x1, S1, Z, V), b, i, norm, io=False, quirks=quirks)


def rLS_IO_corrstep(
    y: Any,
    x1: Any,
    S1: Any,
    Z: Any,
    V: Any,
    i: int | None = None,
    rob1: Any = None,
    b: Any = None,
    norm: Norm = EuclideanNorm,
    *,
    quirks: bool = False,
    **_: Any,
) -> RList:
    """The rLS correction for innovation outliers: x0 = x1 + Z^+ (dy - H_b(dy - Z K dy)).

    Parameters
    ----------
    y, x1, S1, Z, V : array_like
        As in `cKcorrstep`.
    i, rob1 : optional
        The time, counting from 1, and what the prediction step returned as rob1.
    b : float or sequence
        The clipping height. A sequence over the time i is continued with its last value.
    norm : callable
        It is called with one vector, and returns its length.
    quirks : bool
        Return R's numbers where robKalman 2.0 departs from its manual.
    **_
        Ignored, so that `recursiveFilter` can pass every step the same keywords.

    Returns
    -------
    RList
        As from `cKcorrstep`, with `Ind` for each run.
    """
    return _clipped(CorrectionInput(y, x1, S1, Z, V), b, i, norm, io=True, quirks=quirks)
