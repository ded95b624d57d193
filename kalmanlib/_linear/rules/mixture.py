"""The two-normal mixture filter of Pena and Guttman (1989), collapsed by moments.

It is also Masreliez's filter for a contaminated normal: (4) of Spangl (2025).
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, as_covariance, as_finite, check_field, set_fields
from kalmanlib._linear.covariances import Covariances
from kalmanlib._linear.engine import steps
from kalmanlib._linear.engine.measures import add_density, kept_share, log_density
from kalmanlib._linear.engine.primitives import assign, exp, log, matrix
from kalmanlib._linear.engine.tuning import tuning
from kalmanlib._linear.engine.workspace import SequentialUpdate, Step, lay_out_update
from kalmanlib._linear.rule import Rule
from kalmanlib._runtime.inlining import inline


@inline
def _collapse(
    step: Step, wide: SequentialUpdate, log_ordinary: float, log_outlier: float
) -> tuple[float, bool]:
    """Merge the classical correction with the `wide` one, given their log prior probabilities."""
    narrow, n = step.update, len(step.mean)
    # A joint density is exp(exponent) / sqrt(determinant), which spares two logarithms.
    of_narrow, narrow_determinant = add_density(narrow, log_ordinary, 1.0)
    of_wide, wide_determinant = add_density(wide, log_outlier, 1.0)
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


@tuning(own_density=True)
class _TwoNormals(NamedTuple):
    """The outliers' covariance is a multiple of R, so that one decorrelation serves both."""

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
        return _collapse(step, wide, self.log_ordinary, self.log_outlier)


@tuning(own_density=True)
class _ContaminatedNormal(NamedTuple):
    """The outliers have a covariance of their own."""

    log_ordinary: float
    log_outlier: float
    outlier_cov: Array  # (m, m), or (1, 1) for that multiple of the identity

    def correct(self, step: Step, index: int, fresh: bool) -> tuple[float, bool]:
        m, n = step.observation.shape
        narrow = step.update
        wide, at = lay_out_update(step.spare, 0, m, n)
        noise_cov, at = matrix(step.spare, at, m, m)
        lower, at = matrix(step.spare, at, m, m)
        # The readings that are missing or known in advance are cut off from the rest, and left out.
        for i in range(m):
            for j in range(m):
                if narrow.variances[i] == 0 or narrow.variances[j] == 0:
                    noise_cov[i, j] = 0.0
                elif len(self.outlier_cov) == m:
                    noise_cov[i, j] = self.outlier_cov[i, j]
                else:
                    noise_cov[i, j] = self.outlier_cov[0, 0] if i == j else 0.0
        steps.decorrelate_noise(step, noise_cov, lower, wide)
        for k in range(m):
            if narrow.variances[k] == 0:
                wide.noise[k] = math.inf
        steps.substitute_forward(lower, wide.noise, step.innovation, wide.values)
        steps.condition_again(step, wide)
        for k in range(m):
            if wide.variances[k] == 0 and narrow.variances[k] > 0:  # outliers have no density
                step.log_density[0] = self.log_ordinary + log_density(narrow)
                return 1.0, False
        return _collapse(step, wide, self.log_ordinary, self.log_outlier)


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
    outlier_cov : (m, m) or float, optional
        That covariance itself, in place of `variance_ratio`. A number is that multiple of the
        identity.
    """

    probability: float = 0.05
    variance_ratio: float = 25.0
    outlier_cov: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        check_field(self, "probability", at_least=0, below=1)
        check_field(self, "variance_ratio", at_least=1, infinite=True)
        if self.outlier_cov is None:
            return
        if self.variance_ratio != Mixture.variance_ratio:
            raise InputError("give variance_ratio or outlier_cov, not both")
        given = as_finite("outlier_cov", self.outlier_cov)
        cov = as_covariance("outlier_cov", given, given.shape[-1] if given.ndim else 1)
        # As tuples, so that the rule can still be compared and hashed.
        set_fields(self, outlier_cov=tuple(map(tuple, cov.tolist())) if given.ndim else cov.item())

    @property
    def _needs_obs_noise(self) -> bool:  # type: ignore[override]
        return self.outlier_cov is None

    def _require_dims(self, n: int, m: int) -> None:
        if isinstance(self.outlier_cov, tuple) and len(self.outlier_cov) != m:
            raise InputError(
                f"outlier_cov must be a scalar or have shape ({m}, {m}) like the model's obs_cov, "
                f"got {np.shape(self.outlier_cov)}"
            )

    def _tuning(self, covariances: Covariances | None) -> _TwoNormals | _ContaminatedNormal:
        # An infinitely wide component has no density anywhere.
        if self.probability == 0 or self.variance_ratio == math.inf:
            return _TwoNormals(0.0, -math.inf, float(self.variance_ratio))
        log_priors = math.log1p(-self.probability), math.log(self.probability)
        if self.outlier_cov is None:
            return _TwoNormals(*log_priors, float(self.variance_ratio))
        return _ContaminatedNormal(*log_priors, np.array(self.outlier_cov, ndmin=2))
