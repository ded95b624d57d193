"""The two-normal mixture filter of Pena and Guttman (1989), collapsed by moments."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from kalmanlib._checks import check_field
from kalmanlib._linear import steps
from kalmanlib._linear.covariances import Covariances
from kalmanlib._linear.engine import has_own_density
from kalmanlib._linear.primitives import copy
from kalmanlib._linear.rule import Rule
from kalmanlib._linear.workspace import Step, lay_out_sweep


@has_own_density
class _TwoNormals(NamedTuple):
    probability: float
    variance_ratio: float

    def correct(self, step: Step, index: int, fresh: bool) -> tuple[float, bool]:
        m, n = step.observation.shape
        narrow = step.update
        step.loglik[0] = steps.log_density(narrow)
        if self.probability == 0:
            return 1.0, False
        wide, _ = lay_out_sweep(step.spare, 0, m, n)
        copy(narrow.rows, 0, wide.rows, 0, m * n)
        for k in range(m):
            wide.noise[k], wide.values[k] = narrow.noise[k] * self.variance_ratio, narrow.values[k]
        steps.condition(wide, step.predicted_cov)
        log_narrow = math.log1p(-self.probability) + step.loglik[0]
        log_wide = math.log(self.probability) + steps.log_density(wide)
        # Far enough out both densities underflow, and the wide one wins.
        log_odds = log_narrow - log_wide if log_narrow > -math.inf else -math.inf
        ordinary, outlier = 1 / (1 + math.exp(-log_odds)), 1 / (1 + math.exp(log_odds))
        step.loglik[0] = max(log_narrow, log_wide) - math.log(max(ordinary, outlier))

        spread = wide.cross
        for i in range(n):
            spread[i] = math.sqrt(ordinary * outlier) * (narrow.shift[i] - wide.shift[i])
            wide.shift[i] = ordinary * narrow.shift[i] + outlier * wide.shift[i]
        for i in range(n):
            for j in range(i + 1):
                within = ordinary * narrow.cov[i, j] + outlier * wide.cov[i, j]
                narrow.cov[i, j] = narrow.cov[j, i] = within + spread[i] * spread[j]
        weight = steps.kept_share(step, wide.shift)
        copy(wide.shift, 0, narrow.shift, 0, n)
        return weight, outlier > 0.5


@dataclass(frozen=True)
class Mixture(Rule):
    """The posterior under two-normal observation noise, collapsed to its mean and covariance.

    An observation is flagged when it is more likely an outlier than not, and `loglik` uses the
    mixture density. The correction is damped but not bounded.

    Parameters
    ----------
    probability : float
        The prior probability of an outlier; 0 gives the Kalman filter.
    variance_ratio : float
        An outlier's noise covariance, as a multiple of obs_cov.
    """

    probability: float = 0.05
    variance_ratio: float = 25.0

    def __post_init__(self) -> None:
        check_field(self, "probability", at_least=0, below=1)
        check_field(self, "variance_ratio", at_least=1, infinite=True)

    def _tuning(self, covariances: Covariances | None) -> _TwoNormals:
        # An infinitely wide component has no density anywhere.
        probability = self.probability if self.variance_ratio < math.inf else 0
        return _TwoNormals(float(probability), float(self.variance_ratio))
