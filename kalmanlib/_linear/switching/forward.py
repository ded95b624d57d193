"""The filter, as a tuning for the engine: it carries the hypotheses and reports their moments."""

import math
from typing import Any, NamedTuple

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine import large, steps
from kalmanlib._linear.engine.measures import log_density
from kalmanlib._linear.engine.primitives import combine, copy, dot, log, mirror
from kalmanlib._linear.engine.tuning import tuning
from kalmanlib._linear.engine.workspace import Step
from kalmanlib._linear.switching import sizes, suspects, tape
from kalmanlib._linear.switching.bank import GOOD, STEADY, Bank, clear, distrust, drift, worst_fault
from kalmanlib._linear.switching.branching import branch_all
from kalmanlib._linear.switching.candidates import normalise, reduce
from kalmanlib._linear.switching.events import describe, list_events, model_has_changed
from kalmanlib._linear.switching.layout import Memory, lay_out_memory, lay_out_scratch, size_of
from kalmanlib._runtime.inlining import by_address, inline, outlined

# A burst that may be a jump is reported as that jump until it ends.
_UNTIL_IT_ENDS = 1e-12


@tuning(own_density=True, effort=15)
class Hypotheses(NamedTuple):
    """The constants of `Switching`."""

    rates: Array  # of an outlier, of one after another, of a jump, and of a burst
    states: Array  # those that can jump; empty for all
    room: int  # for hypotheses; as much again for rivals, and for those with a burst
    lag: int
    tape: Array  # for the smoother; empty otherwise
    tolerance: float  # hypotheses are merged if that loses less, even if there is room
    corrects: bool = True  # or else only predict, for a `correct` in Python

    def memory_size(self, n: int, m: int) -> int:
        return size_of(lambda buffer: lay_out_memory(self, buffer, n, m))

    def scratch_size(self, n: int, m: int) -> int:
        return size_of(lambda buffer: lay_out_scratch(self, buffer, n, m))

    def predict(self, step: Step) -> None:
        m, n = step.observation.shape
        memory = by_address(lay_out_memory(self, step.memory, n, m)[0])
        if self.corrects and memory.prepared[0]:
            return
        scratch = by_address(lay_out_scratch(self, step.spare, n, m)[0])
        is_plain, seen = memory.carried[0] == 0, False
        if is_plain:
            _start(self, step, memory)
        if len(self.tape):
            tape.write_parents(self.tape, step, memory)
        copy(step.update.cov, 0, scratch.sweep.cov, 0, n * n)  # the engine has yet to predict it
        for k in range(int(memory.carried[0])):
            _predict(step, memory, k)
        copy(scratch.sweep.cov, 0, step.update.cov, 0, n * n)
        for j in range(m):
            memory.expected[j] = step.obs_offset[j] + dot(step.observation[j], step.predicted_mean)
            seen |= not math.isnan(step.innovation[j])
        memory.lag[0], memory.prepared[0] = self.lag, not self.corrects
        memory.unseen[0] += 1
        if suspects.carry(step, memory) | model_has_changed(step, scratch.events):
            scratch.events.is_current[0] = False
        if seen and not self.corrects:
            describe(self, step, memory)
        if not seen or not self.corrects:
            clear(memory.sensor_probabilities)
            _report_rows(memory)
        if not seen and len(self.tape):
            tape.pass_on(memory, scratch, False)
            tape.write_branches(self.tape, memory, scratch, int(memory.carried[0]))
        if is_plain and not seen:  # a diffuse start may yet add to the engine's covariance
            memory.carried[0] = 0

    def absorbed(self, step: Step) -> None:
        m, n = step.observation.shape
        memory = by_address(lay_out_memory(self, step.memory, n, m)[0])
        scratch = by_address(lay_out_scratch(self, step.spare, n, m)[0])
        describe(self, step, memory)
        suspects.absorb_row(step, memory, scratch)
        if len(self.tape):
            tape.pass_on(memory, scratch, True)
            tape.write_branches(self.tape, memory, scratch, int(memory.carried[0]))
        clear(memory.probabilities)
        clear(memory.sensor_probabilities)
        memory.carried[0] = memory.unseen[0] = memory.prepared[0] = 0.0

    def correct(self, step: Step, index: int, fresh: bool) -> tuple[float, bool]:
        m, n = step.observation.shape
        memory = by_address(lay_out_memory(self, step.memory, n, m)[0])
        scratch = by_address(lay_out_scratch(self, step.spare, n, m)[0])
        step.log_density[0], parents = 0.0, int(memory.carried[0])
        if not self.corrects:
            return 1.0, False
        if self.rates[0] == self.rates[2] == self.rates[3] == 0:
            step.log_density[0], memory.carried[0] = log_density(step.update), 0.0
            memory.prepared[0] = 0.0
            return 1.0, False
        if fresh or not scratch.events.is_current[0]:
            if not memory.prepared[0]:
                describe(self, step, memory)
            list_events(self, step, memory, scratch)
        beyond = _clip(step, memory, scratch.values)
        branch_all(self, step, memory, scratch)
        step.log_density[0] = normalise(scratch) + beyond
        reduce(self, memory, scratch)
        if len(self.tape):
            tape.write_branches(self.tape, memory, scratch, parents)
        memory.unseen[0] = memory.prepared[0] = 0.0
        return _report(step, memory, scratch.costs, scratch.apart), memory.probabilities[0] > 0.5


@inline
def _start(tuning: Any, step: Step, memory: Memory) -> None:
    """One hypothesis, which is the engine's own Gaussian."""
    bank, n = memory.bank, len(step.mean)
    memory.carried[0] = bank.weights[0] = bank.trusts[0] = 1.0
    cov = bank.covs[0]
    for i in range(len(cov)):
        clear(cov[i])
        copy(step.update.cov, i * n, cov[i], 0, n if i < n else 0)
    for part in (bank.means[0], bank.outliers[0], bank.jumps[0]):
        clear(part)
    for j in range(len(step.y)):
        bank.faults[0, j], bank.wild[0, j] = GOOD, tuning.rates[0]


@outlined
def _predict(step: Step, memory: Memory, k: int) -> None:
    """The engine's own prediction for x, while b stays."""
    bank, (m, n) = memory.bank, step.observation.shape
    cov = bank.covs[k]
    steps.predict_difference(step, bank.means[k])  # F x
    for i in range(n):
        copy(cov[i], 0, step.update.cov[i], 0, n)
    if n > 2 and step.pattern[0, n]:
        large.predict_cov_sparse(step)
    else:
        steps.predict_cov(step)  # F P F' + Q
    for i in range(n):
        copy(step.predicted_cov[i], 0, cov[i], 0, n)
    for j in range(m):
        if bank.faults[k, j] != GOOD:
            steps.predict_difference(step, cov[n + j])  # F Cov(x, b)
            for i in range(n):
                cov[i, n + j] = cov[n + j, i]
            cov[n + j, n + j] += drift(bank.faults[k, j]) * memory.noise[j]
    bank.lengths[k] = bank.lengths[k] + 1 if worst_fault(bank, k) != GOOD else 0
    for age in range(bank.jumps.shape[1] - 1, -1, -1):
        bank.outliers[k, age] = bank.outliers[k, age - 1] if age else 0.0
        bank.jumps[k, age] = bank.jumps[k, age - 1] if age else 0.0


@outlined
def _clip(step: Step, memory: Memory, clipped: Array) -> float:
    """Bring absurd innovations within reach. Returns what their tails take off the log density."""
    beyond = 0.0
    for j in range(len(clipped)):
        e = clipped[j] = step.innovation[j]
        if memory.noise[j] > 0 and e / memory.noise[j] * e > sizes.ABSURD:
            combine(step.update.cross, None, 1.0, step.observation[j], step.predicted_cov)
            variance = memory.noise[j] + dot(step.observation[j], step.update.cross)
            limit = max(sizes.FAR * np.sqrt(memory.noise[j]), 1e4 * np.sqrt(variance))
            limit = min(limit, abs(e))
            clipped[j], beyond = math.copysign(limit, e), beyond - 2 * (log(abs(e)) - log(limit))
    if beyond != 0:
        steps.decorrelate(step, clipped, step.update.values)
    return beyond


@inline
def believed(bank: Bank, k: int) -> float:
    """The weight with which a hypothesis enters the results, before normalising."""
    waits = worst_fault(bank, k) >= STEADY
    return bank.weights[k] * bank.trusts[k] * (_UNTIL_IT_ENDS if waits else 1.0)


@inline
def _report_rows(memory: Memory) -> float:
    """The probabilities of this row and of the oldest. Returns the sum of the believed weights."""
    bank, total = memory.bank, 0.0
    clear(memory.probabilities)
    for k in range(int(memory.carried[0])):
        weight = believed(bank, k)
        total += weight
        memory.probabilities[0] += weight * bank.outliers[k, 0]
        memory.probabilities[1] += weight * bank.jumps[k, 0]
        memory.probabilities[2] += weight * bank.outliers[k, -1]
        memory.probabilities[3] += weight * bank.jumps[k, -1]
    for i in range(4):
        memory.probabilities[i] = min(memory.probabilities[i] / total, 1.0)
    return total


@outlined
def _report(step: Step, memory: Memory, weights: Array, apart: Array) -> float:
    """Hand the engine the mixture's moments. Returns the share of the sensors that are good."""
    bank, count, (m, n) = memory.bank, int(memory.carried[0]), step.observation.shape
    mean, cov, total, kept = step.update.shift, step.update.cov, _report_rows(memory), 0.0
    clear(mean)
    for k in range(count):
        weights[k], kept = believed(bank, k) / total, kept + bank.weights[k]
        for i in range(n):
            mean[i] += weights[k] * bank.means[k, i]  # sum of w m
    for k in range(count):
        own = bank.covs[k]
        bank.weights[k] /= kept
        for i in range(n):
            apart[i] = bank.means[k, i] = bank.means[k, i] - mean[i]
            for j in range(i + 1):  # sum of w (P + (m - mean)(m - mean)')
                term = weights[k] * (own[i, j] + apart[i] * apart[j])
                cov[i, j] = cov[i, j] + term if k else term
    mirror(cov)
    seen, wild = 0, 0.0
    for j in range(m):
        chance = 0.0
        for k in range(count if memory.noise[j] > 0 else 0):
            chance += weights[k] * distrust(bank, k, j)
        memory.sensor_probabilities[j] = min(chance, 1.0)
        seen, wild = seen + (memory.noise[j] > 0), wild + chance
    return max(1 - wild / max(seen, 1), 0.0)
