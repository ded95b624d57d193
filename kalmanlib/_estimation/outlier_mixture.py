"""The filter behind the robust likelihood: each innovation is ordinary, or an outlier.

An ordinary innovation is normal with the covariance S. With probability p it is an outlier, which
is normal with the covariance c^2 S or, more rarely, a gross error with a wider Cauchy density.
After each observation, the filter keeps the mean and covariance of the three cases together.
docs/methods/fitting.md has the equations.
"""

import math
from typing import NamedTuple

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine.measures import LOG_TWO_PI, distance
from kalmanlib._linear.engine.primitives import exp, log, scale
from kalmanlib._linear.engine.tuning import tuning
from kalmanlib._linear.engine.workspace import Step
from kalmanlib._runtime.inlining import inline

# This share of the outliers are gross errors, whose scale is this multiple of c. However far out
# one lies, it then pulls on the estimates with a bounded force.
GROSS_SHARE, GROSS_SCALE = 0.25, 3.0
# Beyond this, 1 + x^2 is x^2, and may overflow.
_FAR = 1e100

SETTINGS = np.dtype(
    [
        ("log_ordinary", float),  # the logarithms of the three cases' probabilities
        ("log_outlier", float),
        ("log_gross", float),
        ("width", float),  # c
        ("log_width", float),
    ]
)


@tuning(own_density=True)
class NormalOrOutlier(NamedTuple):
    """`set` changes p and c in place."""

    settings: Array  # (1,) of SETTINGS
    log_cauchy_constants: Array  # entry k is that of the gross errors in k dimensions, for c = 1
    is_vague: Array  # for the first rows: is the prediction too vague to show an outlier?

    @classmethod
    def new(cls, obs_dim: int, vague_rows: Array) -> "NormalOrOutlier":
        """A tuning for up to so many observed variables."""
        constants = [
            math.lgamma((k + 1) / 2) - (k + 1) / 2 * math.log(math.pi) - k * math.log(GROSS_SCALE)
            for k in range(obs_dim + 1)
        ]
        return cls(np.zeros(1, SETTINGS), np.array(constants), np.bincount(vague_rows) > 0)

    def set(self, log_share: float, log_width: float) -> None:
        """From the logarithms of p and c."""
        self.settings[0] = (
            math.log1p(-math.exp(log_share)),
            log_share + math.log1p(-GROSS_SHARE),
            log_share + math.log(GROSS_SHARE),
            math.exp(log_width),
            log_width,
        )

    def correct(self, step: Step, index: int, fresh: bool) -> tuple[float, bool]:
        """Mix the classical correction, the share 1 / c^2 of it, and none."""
        if index < len(self.is_vague) and self.is_vague[index]:
            return 1.0, False
        update, settings = step.update, self.settings[0]
        count, log_deviation = 0, 0.0
        for variance in update.variances:
            if variance > 0:
                count += 1
                log_deviation += 0.5 * log(variance)
        r, inverse_width = distance(update), 1 / settings["width"]
        wide = r * inverse_width
        far = wide / GROSS_SCALE
        log_tail = 0.5 * log(1 + far * far) if far < _FAR else log(far)

        # The joint log densities of the whitened innovation and each case, then their posteriors.
        log_normal, log_widening = -0.5 * count * LOG_TWO_PI, count * settings["log_width"]
        ordinary = settings["log_ordinary"] + log_normal - 0.5 * r * r
        outlier = settings["log_outlier"] + log_normal - log_widening - 0.5 * wide * wide
        gross = settings["log_gross"] + self.log_cauchy_constants[count] - log_widening
        gross -= (count + 1) * log_tail
        top = max(ordinary, outlier, gross)
        ordinary, outlier, gross = _exp(ordinary - top), _exp(outlier - top), _exp(gross - top)
        total = ordinary + outlier + gross
        step.log_density[0] = top + log(total) - log_deviation
        ordinary, outlier, gross = ordinary / total, outlier / total, gross / total

        # The mean and the standard deviation, over the cases, of the share of the correction.
        outlier_share = inverse_width * inverse_width
        weight = ordinary + outlier * outlier_share
        spread = np.sqrt(
            ordinary * (1 - weight) ** 2
            + outlier * (outlier_share - weight) ** 2
            + gross * weight**2
        )
        # Whole rows vectorise, and these factors keep the result symmetric and finite.
        shift = update.shift
        for i in range(len(shift)):
            row, predicted, moved = update.cov[i], step.predicted_cov[i], spread * shift[i]
            for j in range(len(shift)):
                within = weight * row[j] + (1 - weight) * predicted[j]
                row[j] = within + moved * (spread * shift[j])
        scale(shift, weight)
        return weight, ordinary < 0.5


@inline
def _exp(x: float) -> float:
    """One of the three exponents is 0, and the test is quicker than the function."""
    return 1.0 if x == 0 else exp(x)
