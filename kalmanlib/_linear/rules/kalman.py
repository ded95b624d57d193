"""The classical filter."""

from dataclasses import dataclass

from kalmanlib._linear.covariances import Covariances
from kalmanlib._linear.engine.tuning import Classical
from kalmanlib._linear.rule import Rule


@dataclass(frozen=True)
class Kalman(Rule):
    """The classical Kalman filter: Spangl's (A.1) to (A.3). Optimal without outliers.

    Examples
    --------
    >>> import kalmanlib as kl
    >>> model = kl.LinearModel(transition=1, observation=1, state_cov=1, obs_cov=1,
    ...                        initial_mean=0, initial_cov=0)
    >>> kl.Kalman().filter(model, [1, 2]).mean.ravel()
    array([0.5, 1.4])
    """

    def _tuning(self, covariances: Covariances | None) -> Classical:
        return Classical()
