"""The likelihood of `Switching`, as an objective for `fit`."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from kalmanlib._estimation.likelihood import MAX_OUTLIER_SHARE, Objective
from kalmanlib._input.checks import Array
from kalmanlib._linear.model import LinearModel
from kalmanlib._linear.rules.switching import Switching

_MAX_JUMP_RATE, _MAX_BURST_RATE = 0.1, 0.05
# A small shift takes many rows to show, and its hypothesis needs a place until then.
_HYPOTHESES = 4


class Jumps(Objective):
    """Its parameters are the log rates of outliers, of jumps in these states, and of bursts."""

    robust = shifts = True
    # Merging hypotheses leaves small steps in the likelihood.
    roughness = 30.0

    def __init__(self, states: tuple[int, ...] | None) -> None:
        self._rule = Switching(jump_states=states, hypotheses=_HYPOTHESES)

    def is_brief(self, parameters: int) -> bool:
        # A level has two rival readings, as a drift and as a staircase. More states cost more.
        return parameters > 5

    def bounds(self, count: int) -> list[tuple[float, float]]:
        # What a series has not shown yet may still come.
        least = 0.5 / max(count, 50)
        ranges = (least, MAX_OUTLIER_SHARE), (least, _MAX_JUMP_RATE), (least / 10, _MAX_BURST_RATE)
        return [(math.log(low), math.log(high)) for low, high in ranges]

    def starts(self) -> list[list[float]]:
        return [[math.log(0.03), math.log(0.01), math.log(0.002)]]

    def tuning(self, model: LinearModel) -> Any:
        return self._rule._tuning(None)

    def memory_size(self, n: int, m: int) -> int:
        return self._rule._memory_size(n, m)

    def tune(self, tuning: Any, own: Array, arrays: Mapping[str, Array]) -> None:
        rates = tuning.rates
        rates["outlier"], rates["jump"], rates["burst"] = map(math.exp, own)

    def outlier_share(self, own: Array) -> float:
        return math.exp(own[0])

    def rule(self, own: Array) -> Switching:
        outliers, jumps, bursts = map(math.exp, own)
        return replace(self._rule, outlier_rate=outliers, jump_rate=jumps, burst_rate=bursts)
