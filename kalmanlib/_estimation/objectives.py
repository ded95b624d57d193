"""What `fit` maximises: the Gaussian likelihood, the robust one, or that of `Switching`."""

import math
from dataclasses import replace
from typing import Any

from kalmanlib._estimation.outlier_mixture import GROSS_SHARE, NormalOrOutlier
from kalmanlib._input.checks import Array
from kalmanlib._linear.engine.tuning import Classical
from kalmanlib._linear.model import LinearModel
from kalmanlib._linear.rule import Rule
from kalmanlib._linear.rules.acm import ACM2
from kalmanlib._linear.rules.kalman import Kalman
from kalmanlib._linear.rules.switching import Switching

MAX_OUTLIER_SHARE = 0.3
# The fewest outliers that are expected in a series. This floor keeps a single outlier from costing
# everything, and vanishes as the series grows.
_LEAST_OUTLIERS = 0.1
_STARTING_SHARE = 0.05
# Narrower outliers could not be told from ordinary noise. The tails reach beyond the widest.
_LEAST_WIDTH, _STARTING_WIDTH, _MOST_WIDTH = 2.5, 5.0, 1e3
_PROBED_WIDTHS = (10.0, 50.0, 300.0)

_MAX_JUMP_RATE, _MAX_BURST_RATE = 0.1, 0.05
# What a series has not shown yet may still come. So the rates of outliers and of jumps are at least
# this many events in the series, which counts as so long or longer. Bursts may be rarer.
_LEAST_EVENTS, _LEAST_LENGTH, _RARER_BURSTS = 0.5, 50, 10
_STARTING_RATES = (0.03, 0.01, 0.002)  # of outliers, jumps and bursts
# A small shift takes many rows to show, and its hypothesis needs a place until then.
_HYPOTHESES = 4


class Objective:
    """A likelihood to maximise: this one is Gaussian. A subclass may add parameters of its own."""

    robust = False
    """Must the first guesses and the prior withstand outliers?"""
    shifts = False
    """Must they withstand jumps too?"""
    roughness = 1.0
    """How much coarser than usual the search must look, since the likelihood is not smooth."""
    nuisance = 0
    """How many of its parameters, from the last one, may be held while maxima are compared."""
    rare = 0
    """How many of them, from the last one, a single outlier may determine."""

    def brief_starts(self, starts: list[Array], parameters: int) -> list[Array]:
        """If one local search will do for a model of so many parameters, where it may begin."""
        return []

    def bounds(self, count: int) -> list[tuple[float, float]]:
        """The ranges of its own parameters, for a series of `count` values."""
        return []

    def start(self) -> list[float]:
        """Values of its own parameters to start from."""
        return []

    def alternatives(self, own: Array, count: int) -> list[list[float]]:
        """Values of its own parameters near which a higher maximum than that at `own` may lie."""
        return []

    def tuning(self, model: LinearModel, vague_rows: Array) -> Any:
        """A new tuning for the engine, whose arrays `tune` will fill."""
        return Classical()

    def memory_size(self, n: int, m: int) -> int:
        """The size of the tuning's `step.memory`."""
        return 0

    def tune(self, tuning: Any, own: Array) -> None:
        """Set the tuning, in place, to its own parameters."""

    def outlier_share(self, own: Array) -> float | None:
        """The probability of an outlier."""
        return None

    def outlier_width(self, own: Array) -> float | None:
        """The scale of an outlying innovation, in standard deviations of an ordinary one."""
        return None

    def rule(self, own: Array) -> Rule:
        """The filter that goes with a model that was fitted in this way."""
        return Kalman()


class Robust(Objective):
    """Its parameters are the logarithms of the outliers' probability and of their width."""

    robust = True
    # The search then stops within about a hundredth of a standard error.
    roughness = 4.0
    nuisance = 1
    rare = 2

    def brief_starts(self, starts: list[Array], parameters: int) -> list[Array]:
        # For a local level, so that a first run need not compile. From a variance of 0, the way
        # to an inner maximum is long.
        return [start for start in starts if start[:parameters].all()] if parameters <= 2 else []

    def bounds(self, count: int) -> list[tuple[float, float]]:
        ranges = (_LEAST_OUTLIERS / count, MAX_OUTLIER_SHARE), (_LEAST_WIDTH, _MOST_WIDTH)
        return [(math.log(low), math.log(high)) for low, high in ranges]

    def start(self) -> list[float]:
        return [math.log(_STARTING_SHARE), math.log(_STARTING_WIDTH)]

    def alternatives(self, own: Array, count: int) -> list[list[float]]:
        # A few far outliers can pass for the gross errors among four times as many narrow ones.
        expected = self.outlier_share(own) * count
        if expected < 1:
            return []
        log_share = math.log(max(GROSS_SHARE * expected, 1) / count)
        wider = (width for width in _PROBED_WIDTHS if width > 2 * self.outlier_width(own))
        return [[log_share, math.log(width)] for width in wider]

    def tuning(self, model: LinearModel, vague_rows: Array) -> NormalOrOutlier:
        return NormalOrOutlier.new(model.obs_dim, vague_rows)

    def tune(self, tuning: Any, own: Array) -> None:
        tuning.set(*own.tolist())

    def outlier_share(self, own: Array) -> float:
        share, _ = own
        return math.exp(share)

    def outlier_width(self, own: Array) -> float:
        _, width = own
        return math.exp(width)

    def rule(self, own: Array) -> Rule:
        return ACM2()


class Jumps(Objective):
    """Its parameters are the log rates of outliers, of jumps in these states, and of bursts."""

    robust = shifts = True
    # Merging hypotheses leaves small steps in the likelihood.
    roughness = 30.0

    def __init__(self, states: tuple[int, ...] | None) -> None:
        self._rule = Switching(jump_states=states, hypotheses=_HYPOTHESES)

    def brief_starts(self, starts: list[Array], parameters: int) -> list[Array]:
        # A level can be read as a drift or as a staircase. More states cost more.
        return starts if parameters > 2 else []

    def bounds(self, count: int) -> list[tuple[float, float]]:
        least = _LEAST_EVENTS / max(count, _LEAST_LENGTH)
        ranges = (
            (least, MAX_OUTLIER_SHARE),
            (least, _MAX_JUMP_RATE),
            (least / _RARER_BURSTS, _MAX_BURST_RATE),
        )
        return [(math.log(low), math.log(high)) for low, high in ranges]

    def start(self) -> list[float]:
        return [math.log(rate) for rate in _STARTING_RATES]

    def tuning(self, model: LinearModel, vague_rows: Array) -> Any:
        return self._rule._tuning(None)

    def memory_size(self, n: int, m: int) -> int:
        return self._rule._memory_size(n, m)

    def tune(self, tuning: Any, own: Array) -> None:
        rates = tuning.rates
        rates["outlier"], rates["jump"], rates["burst"] = map(math.exp, own)

    def outlier_share(self, own: Array) -> float:
        return math.exp(own[0])

    def rule(self, own: Array) -> Switching:
        outliers, jumps, bursts = map(math.exp, own)
        return replace(self._rule, outlier_rate=outliers, jump_rate=jumps, burst_rate=bursts)
