"""The filter, as a tuning for the engine: it carries the hypotheses and reports their moments."""

import math
from typing import Any, NamedTuple

from kalmanlib._checks import Array
from kalmanlib._linear.engine.lowering import inline
from kalmanlib._linear.engine.measures import log_density
from kalmanlib._linear.engine.primitives import assign
from kalmanlib._linear.engine.tuning import tuning
from kalmanlib._linear.engine.workspace import Step
from kalmanlib._linear.switching import layout
from kalmanlib._linear.switching.branching import observe
from kalmanlib._linear.switching.hypotheses import (
    collapse,
    parts,
)
from kalmanlib._linear.switching.layout import (
    Memory,
    lay_out_memory,
    lay_out_scratch,
    traced,
)
from kalmanlib._linear.switching.prediction import (
    find_directions,
    measure_noise,
    predict_hypotheses,
)


@tuning(own_density=True, effort=15)
class Hypotheses(NamedTuple):
    """The constants of `Switching`."""

    rates: Array  # of an outlier, of one after another, and of a jump
    states: Array  # those that can jump; empty for all
    room: int  # for hypotheses
    ages: tuple[int, ...]  # 0 to the lag; as a tuple, its length is known to the compiler
    tolerance: float = 0.02  # an outlier's branch joins the regular one if that loses less
    traces: bool = False  # keep what the smoother needs
    corrects: bool = True  # or else only predict, for a `correct` in Python

    def scratch_size(self, n: int, m: int) -> int:
        return layout.scratch_size(self, n, m)

    def predict(self, step: Step) -> None:
        m, n = step.observation.shape
        memory = lay_out_memory(self, step.memory, n, m)
        if self.corrects and memory.prepared[0]:
            return
        scratch = lay_out_scratch(self, step.spare, n, m)
        predict_hypotheses(self, step, memory, scratch)
        measure_noise(step, memory, scratch)
        find_directions(self, step, memory)
        memory.prepared[0] = not self.corrects
        _summarise(self, memory, n, m)
        for sensor in range(m + 1 if self.traces else 0):
            trace = traced(self, memory, sensor, n, m)
            assign(trace.parents, memory.bank)
            trace.child[0] = math.nan  # no branching, unless `correct` says otherwise

    def correct(self, step: Step, index: int, fresh: bool) -> tuple[float, bool]:
        m, n = step.observation.shape
        memory = lay_out_memory(self, step.memory, n, m)
        scratch = lay_out_scratch(self, step.spare, n, m)
        step.log_density[0] = 0.0
        if not self.corrects:
            return 1.0, False
        if self.rates[0] == self.rates[2] == 0:
            step.log_density[0], memory.bank[0, 0] = log_density(step.update), 0.0
            return 1.0, False
        seen, wild = 0, 0.0
        for sensor in range(m):
            if self.traces:
                assign(traced(self, memory, sensor, n, m).parents, memory.bank)
            if not math.isnan(step.innovation[sensor]) and memory.noise[sensor] > 0:
                step.log_density[0] += observe(self, step, memory, scratch, sensor)
                seen += 1
                for k in range(self.room):
                    wild += memory.bank[k, 0] * parts(memory.bank[k], n).marks[sensor]
                if self.traces:
                    assign(traced(self, memory, sensor, n, m).branches, scratch.trace.branches)
                    assign(traced(self, memory, sensor, n, m).child, scratch.trace.child)
        if self.traces:
            assign(traced(self, memory, m, n, m).parents, memory.bank)
        memory.unseen[0] = memory.prepared[0] = 0.0
        _summarise(self, memory, n, m)

        collapse(memory.bank, scratch.row, scratch.spare)
        mean, cov, _ = parts(scratch.row, n)
        assign(step.update.shift, mean)
        assign(step.update.cov, cov)
        for k in range(self.room):
            for i in range(n):
                memory.bank[k, 1 + i] -= mean[i]
        return max(1 - wild / max(seen, 1), 0.0), memory.probabilities[0] > 0.5


@inline
def _summarise(tuning: Any, memory: Memory, n: int, m: int) -> None:
    """Average the marks of this row and of the oldest over the hypotheses."""
    for place in range(4):
        total, mark = 0.0, m + place % 2 + place // 2 * 2 * (len(tuning.ages) - 1)
        for k in range(tuning.room):
            total += memory.bank[k, 0] * parts(memory.bank[k], n).marks[mark]
        memory.probabilities[place] = min(total, 1.0)
