"""The two-normal mixture filter of Pena and Guttman (1989), collapsed by moments."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from kalmanlib._input.checks import check_field
from kalmanlib._linear.covariances import Covariances
from kalmanlib._linear.engine import steps
from kalmanlib._linear.engine.measures import add_density, kept_share, log_density
from kalmanlib._linear.engine.primitives import assign, exp, log
from kalmanlib._linear.engine.tuning import tuning
from kalmanlib._linear.engine.workspace import Step, lay_out_update
from kalmanlib._linear.rule import Rule


@tuning(own_density=True)
class _TwoNormals(NamedTuple):
    log_ordinary: float  # the prior probabilities
    log_outlier: float
    variance_ratio: float

    def correct(self, step: Step, index: int, fresh: bool) -> tuple[float, bool]:
        m, n = step.observation.shape
        narrow = step.update
        if self.log_outlier == -math.inf:
            step.log_density[0] = log_density(narrow)
            return 1.0, False
        wide, _ = lay_out_update(step.spare, 0, m, n)
        for k in range(m):
            wide.noise[k] = narrow.noise[k] * self.variance_ratio
            if narrow.variances[k] == 0:  # known in advance, whatever the noise of the others
                wide.noise[k] = math.inf
        steps.condition_with_noise(step, wide)
        # A joint density is exp(exponent) / sqrt(determinant), which spares two logarithms.
        of_narrow, narrow_determinant = add_density(narrow, self.log_ordinary, 1.0)
        of_wide, wide_determinant = add_density(wide, self.log_outlier, 1.0)
        # Far enough out both exponents overflow, and the wide one wins.
        lead = of_narrow - of_wide if of_narrow > -math.inf else -math.inf
        lesser = exp(-abs(lead))
        ordinary = (1.0 if lead > 0 else lesser) / np.sqrt(narrow_determinant)
        outlier = (lesser if lead > 0 else 1.0) / np.sqrt(wide_determinant)
        total = ordinary + outlier
        ordinary, outlier = ordinary / total, outlier / total
        step.log_density[0] = max(of_narrow, of_wide) + log(total)

        spread = wide.cross
        for i in range(n):
            spread[i] = np.sqrt(ordinary * outlier) * (narrow.shift[i] - wide.shift[i])
            wide.shift[i] = ordinary * narrow.shift[i] + outlier * wide.shift[i]
        for i in range(n):
            for j in range(n):
                within = ordinary * narrow.cov[i, j] + outlier * wide.cov[i, j]
                narrow.cov[i, j] = within + spread[i] * spread[j]
        weight = kept_share(step, wide.shift)
        assign(narrow.shift, wide.shift)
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
    _needs_obs_noise: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_field(self, "probability", at_least=0, below=1)
        check_field(self, "variance_ratio", at_least=1, infinite=True)

    def _tuning(self, covariances: Covariances | None) -> _TwoNormals:
        # An infinitely wide component has no density anywhere.
        probability = self.probability if self.variance_ratio < math.inf else 0
        log_outlier = math.log(probability) if probability else -math.inf
        return _TwoNormals(math.log1p(-probability), log_outlier, float(self.variance_ratio))
