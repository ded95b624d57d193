"""The approximate conditional-mean filters of Spangl (2025), sections 2.3 and 2.4.

With r the Mahalanobis norm of the innovation, w = psi(r) / r and d the classical correction,
both move the mean by w d. ACM2's covariance is (1 - w) P[t|t-1] + w P_classical. The Jacobian in
ACM's (8) is w I + (psi'(r) - w) u u', which adds (w - psi'(r)) d d' / r^2 to that.
"""

from dataclasses import dataclass
from typing import NamedTuple

from kalmanlib._errors import InputError
from kalmanlib._linear.covariances import Covariances
from kalmanlib._linear.engine.measures import distance
from kalmanlib._linear.engine.primitives import blend, scale
from kalmanlib._linear.engine.tuning import tuning
from kalmanlib._linear.engine.workspace import Step
from kalmanlib._linear.psi import HampelPsi, Psi, as_psi
from kalmanlib._linear.psi_shapes import AnyShape, evaluate_psi
from kalmanlib._linear.rule import Rule


@tuning()
class _Redescending(NamedTuple):
    psi: AnyShape
    jacobian: bool

    def correct(self, step: Step, index: int, fresh: bool) -> tuple[float, bool]:
        shift, cov = step.update.shift, step.update.cov
        r = distance(step.update)
        weight, slope, flagged = evaluate_psi(self.psi, r)
        if weight != 1 or slope != 1:
            for i in range(len(shift)):
                blend(cov[i], weight, step.predicted_cov[i], 1 - weight)
            if self.jacobian and weight != slope and r > 0:
                direction = step.update.scratch
                for i in range(len(shift)):
                    direction[i] = shift[i] / r
                for i in range(len(shift)):
                    for j in range(len(shift)):
                        cov[i, j] += (weight - slope) * (direction[i] * direction[j])
            scale(shift, weight)
        return weight, flagged


@dataclass(frozen=True)
class _ConditionalMean(Rule):
    a: float = 2.5
    b: float = 2.5
    c: float = 5.0
    psi: Psi | str | None = None

    def __post_init__(self) -> None:
        if self.psi is not None and HampelPsi(self.a, self.b, self.c) != HampelPsi():
            raise InputError("give either a, b and c, or psi")
        self._psi()

    def _psi(self) -> Psi:
        return as_psi("psi", self.psi or HampelPsi(self.a, self.b, self.c))


class ACM(_ConditionalMean):
    """Spangl's ACM filter (8), with the analytic Jacobian of psi.

    Parameters
    ----------
    a, b, c : float
        The corners of Hampel's psi on the Mahalanobis norm of the innovation: kept whole up to
        a, rejected beyond c. That norm grows like sqrt(m), so raise them for large m.
    psi : Psi or str, optional
        Another psi function in place of Hampel's.
    """

    def _tuning(self, covariances: Covariances | None) -> _Redescending:
        return _Redescending(self._psi()._shape(), True)


class ACM2(_ConditionalMean):
    """Spangl's ACM2 filter (section 2.4): the weight psi(r) / r replaces the Jacobian.

    Its covariance is continuous in the data.

    Parameters
    ----------
    a, b, c : float
        The corners of Hampel's psi on the Mahalanobis norm of the innovation: kept whole up to a,
        rejected beyond c. That norm grows like sqrt(m), so raise them for large m.
    psi : Psi or str, optional
        Another psi function in place of Hampel's.
    """

    def _tuning(self, covariances: Covariances | None) -> _Redescending:
        return _Redescending(self._psi()._shape(), False)
