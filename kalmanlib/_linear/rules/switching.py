"""A Gaussian-sum filter for outliers and jumps, after Harrison and Stevens (1976)."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from kalmanlib._errors import InputError, warn
from kalmanlib._input.checks import Array, as_count, as_floats, check_field, set_fields
from kalmanlib._linear.covariances import Covariances
from kalmanlib._linear.engine import square_root
from kalmanlib._linear.engine.state import States
from kalmanlib._linear.model import LinearModel
from kalmanlib._linear.results import EventProbabilities, FilterResult, SmoothResult
from kalmanlib._linear.rule import Rule
from kalmanlib._linear.switching import constants
from kalmanlib._linear.switching.forward import RATES, GaussianSum
from kalmanlib._linear.switching.smoother import gaussian_sum_lag_one_cov, smooth_gaussian_sum

# Beyond these, a step would take too much time or memory.
_MAX_HYPOTHESES = 100
_MAX_LAG = 50
_MAX_SCRATCH_SIZE = 10**8


@dataclass(frozen=True)
class Switching(Rule):
    """A Gaussian-sum filter: each row is regular, an outlier, or the first after a jump.

    It carries a mixture of a few normal components, or hypotheses on which rows were which, and
    reports its mean and covariance. It cannot tell an outlier from a jump until the next row, so
    prefer `smooth` if you have the whole series. Results have `outlier_probability`,
    `jump_probability` and `sensor_outlier_probability`. The order of the sensors does not matter.
    A row is flagged when it is more likely an outlier than not, `weight` is the probability
    that it is none (averaged over the sensors), and `loglik` is that of the mixture.

    Parameters
    ----------
    outlier_rate : float
        The share of outliers among each sensor's observations. Their size need not be known.
    jump_rate : float
        The probability of a jump at each step. With all rates 0, this is the Kalman filter.
    jump_states : int or sequence of int, optional
        The states that can jump, counting from 0; by default all that affect the observations.
        A jump is dated at the first row that it changes.
    burst : float
        The probability that an outlier is followed by an unrelated one, if above `outlier_rate`.
    burst_rate : float, optional
        The prior odds that a sensor begins a burst of outliers that agree with each other:
        it gets an offset, or sticks. By default `outlier_rate` / 10, and at most 0.005. A burst
        that a jump would explain as well is reported as that jump until it ends.
    hypotheses : int
        How many components the filter carries. It may carry as many again that are far from the
        others, and as many with a burst. The smoother takes four times as many, or twice as many
        with more than 8 states.
    lag : int
        A stream's `verdict` is on the row this many steps back.

    Examples
    --------
    >>> import kalmanlib as kl
    >>> model = kl.LinearModel(transition=1, observation=1, state_cov=0.01, obs_cov=1,
    ...                        initial_mean=0, initial_cov=1)
    >>> result = kl.Switching().smooth(model, [0, 1, 30, -1, 0, 20, 21, 19, 20, 20])
    >>> int(result.outlier_probability.argmax()), int(result.jump_probability.argmax())
    (2, 5)
    """

    outlier_rate: float = 0.05
    jump_rate: float = 0.01
    jump_states: int | Sequence[int] | None = field(default=None, kw_only=True)
    burst: float = field(default=0.25, kw_only=True)
    burst_rate: float | None = field(default=None, kw_only=True)
    hypotheses: int = field(default=3, kw_only=True)
    lag: int = field(default=3, kw_only=True)

    def __post_init__(self) -> None:
        for name in ("outlier_rate", "jump_rate"):
            check_field(self, name, at_least=0, at_most=0.5)
        check_field(self, "burst", at_least=0, below=1)
        if self.burst_rate is not None:
            check_field(self, "burst_rate", at_least=0, at_most=0.5)
        set_fields(
            self,
            hypotheses=as_count("hypotheses", self.hypotheses, at_most=_MAX_HYPOTHESES),
            lag=as_count("lag", self.lag, at_least=0, at_most=_MAX_LAG),
        )
        if self.jump_states is not None:
            listed = as_floats("jump_states", self.jump_states).ravel()
            states = {as_count("jump_states", state, at_least=0) for state in listed}
            if not 0 < len(states) == len(listed):
                raise InputError(
                    f"jump_states must list one or more states, each once, got {self.jump_states}"
                )
            set_fields(self, jump_states=tuple(sorted(states)))

    def _smoothed(self, filtered: FilterResult) -> SmoothResult:
        """The states, and each row's probabilities, given the whole series."""
        if self._has_own_smoother:
            return smooth_gaussian_sum(self._tuning(None), filtered)
        return super()._smoothed(filtered)

    def _lag_one_cov(self, smoothed: SmoothResult) -> Array:
        if self._has_own_smoother:
            return gaussian_sum_lag_one_cov(self._tuning(None), smoothed.filtered)
        return super()._lag_one_cov(smoothed)

    @property
    def _has_own_smoother(self) -> bool:
        """Without events, or with a subclass's `correct`, the classical backward pass serves."""
        return self._compiled and any(self._tuning(None).rates.item())

    def _tuning(self, covariances: Covariances | None) -> GaussianSum:
        rates = np.zeros(1, RATES)[0]
        rates["outlier"] = self.outlier_rate
        rates["repeat"] = self.burst if self.outlier_rate > 0 else 0
        rates["jump"] = self.jump_rate
        if self.burst_rate is None:
            usual = self.outlier_rate / constants.OUTLIERS_PER_BURST
            rates["burst"] = min(usual, constants.MAX_DEFAULT_BURST_RATE)
        else:
            rates["burst"] = self.burst_rate
        shares = max(self.hypotheses, constants.MIN_TOLERANCE_SHARES)
        return GaussianSum(
            rates=rates,
            jump_states=np.array(self.jump_states or (), dtype=float),
            capacity=self.hypotheses,
            lag=self.lag,
            merge_tolerance=constants.TOTAL_MERGE_TOLERANCE / shares,
            history=np.zeros(0),
        )

    def _probability_count(self, m: int) -> int:
        return EventProbabilities.size(m)

    def _initial_states(self, model: LinearModel, count: int = 1) -> States:
        if square_root.is_needed(model._system):
            warn(
                "this model can fix an observation exactly before it is made, and Switching's "
                "loglik and probabilities are then unreliable: give obs_cov a little noise"
            )
        return super()._initial_states(model, count)

    def _memory_size(self, n: int, m: int) -> int:
        tuning = self._tuning(None)
        if (tuning.jump_states >= n).any():
            raise InputError(
                f"jump_states must be below {n}, the number of states, got {self.jump_states}"
            )
        if (needed := tuning.scratch_size(n, m)) > _MAX_SCRATCH_SIZE:
            raise InputError(
                f"with {n} states, Switching would work on {needed:.0e} numbers at every step: "
                "name a few jump_states"
            )
        return tuning.memory_size(n, m)

    def _before_python(self) -> GaussianSum:
        return self._tuning(None)._replace(corrects=False)
