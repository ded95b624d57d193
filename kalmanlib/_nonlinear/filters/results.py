"""What the particle, finite-state and grid filters return."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from kalmanlib._checks import Array
from kalmanlib._frames import numbered_frame
from kalmanlib._matrices import deviations

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class _Moments:
    mean: Array
    """(T, n): the mean of the state given the observations so far, for t = 1..T."""
    cov: Array
    """(T, n, n)."""
    loglik_terms: Array
    """(T,): the log density of each observation given the past; 0 at a gap."""
    index: Any
    """The index of a pandas input, or None."""

    @property
    def loglik(self) -> float:
        """The log-likelihood. With `RobustGaussian` it is (3.17), which is not normalised."""
        return float(self.loglik_terms.sum())

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: mean of shape {self.mean.shape}, loglik {self.loglik:.6g}>"

    def to_frame(self) -> "pd.DataFrame":
        """A table of ``state_1..n``, ``sd_1..n`` and ``loglik``, with the input's index or t."""
        blocks = {"state": self.mean, "sd": deviations(self.cov)}
        return numbered_frame(blocks, self.index, loglik=self.loglik_terms)


@dataclass(frozen=True, eq=False, repr=False)
class ParticleResult(_Moments):
    """The particles' weighted moments, taken before they are resampled."""

    ess: Array
    """(T,): the effective sample size (4.16)."""

    def to_frame(self) -> "pd.DataFrame":
        """A table of ``state_1..n``, ``sd_1..n``, ``loglik`` and ``ess``."""
        return super().to_frame().assign(ess=self.ess)


@dataclass(frozen=True, eq=False, repr=False)
class FiniteStateResult(_Moments):
    """The filtering distribution on d states or grid points."""

    probabilities: Array
    """(T, d)."""
    log_probabilities: Array
    """(T, d): still finite where an outlier makes a probability underflow to 0."""
    states: Array
    """(d, n): the states, or the grid."""
