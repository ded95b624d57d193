"""The likelihood of `Switching`, as an objective for `fit`."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from kalmanlib._checks import Array
from kalmanlib._estimation.likelihood import MAX_OUTLIER_SHARE, Objective
from kalmanlib._linear.model import LinearModel
from kalmanlib._linear.rules.switching import Switching

_MAX_JUMP_RATE = 0.1
# A small shift takes many rows to show, and its hypothesis needs a place until then.
_HYPOTHESES = 4


class Jumps(Objective):
    """Its parameters are the logs of the rates of outliers and of jumps in these states."""

    robust = shifts = True
    # Merging hypotheses leaves small steps in the likelihood.
    roughness = 30.0

    def __init__(self, states: tuple[int, ...] | None) -> None:
        self._rule = Switching(jump_states=states, hypotheses=_HYPOTHESES)

    def is_brief(self, parameters: int) -> bool:
        # A level has two rival readings, as a drift and as a staircase. More states cost more.
        return parameters > 4

    def bounds(self, count: int) -> list[tuple[float, float]]:
        # What a series has not shown yet may still come.
        least = math.log(0.5 / max(count, 50))
        return [(least, math.log(MAX_OUTLIER_SHARE)), (least, math.log(_MAX_JUMP_RATE))]

    def starts(self) -> list[list[float]]:
        return [[math.log(0.03), math.log(0.01)]]

    def tuning(self, model: LinearModel) -> Any:
        return self._rule._tuning(None)

    def memory_size(self, n: int, m: int) -> int:
        return self._rule._memory_size(n, m)

    def tune(self, tuning: Any, own: Array, arrays: Mapping[str, Array]) -> None:
        tuning.rates[0], tuning.rates[2] = math.exp(own[0]), math.exp(own[1])

    def outlier_share(self, own: Array) -> float:
        return math.exp(own[0])

    def rule(self, own: Array) -> Switching:
        return replace(self._rule, outlier_rate=math.exp(own[0]), jump_rate=math.exp(own[1]))
