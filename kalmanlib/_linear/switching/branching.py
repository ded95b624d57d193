"""Each hypothesis branches: into the classical correction, and into events that explain it better.

An event of size z adds z p to (x, b) and z u to the innovation e. With the classical gain K, its
branch is the classical result moved and widened along g = p - K u. All sensors are taken at once,
so their order cannot matter.
"""

import math
from typing import Any

import numpy as np

from kalmanlib._linear.engine import steps
from kalmanlib._linear.engine.measures import LOG_TWO_PI
from kalmanlib._linear.engine.primitives import assign, blend, copy, dot, exp, log
from kalmanlib._linear.engine.workspace import Step
from kalmanlib._linear.switching import sizes, suspects
from kalmanlib._linear.switching.bank import GOOD, PARKED, STEADY, STUCK, clear, put, worst_fault
from kalmanlib._linear.switching.candidates import offer
from kalmanlib._linear.switching.chains import SURPRISING, fault_under, follow
from kalmanlib._linear.switching.events import BURST, JUMP, OUTLIER
from kalmanlib._linear.switching.layout import Memory, Scratch
from kalmanlib._runtime.inlining import inline, outlined

# An ending is one of these, or the sensor whose burst ends while the others go on.
ALL_GO_ON, ALL_END = -2, -1
# The chance that a burst goes on. For one that may be a jump, all lengths up to USUAL_LENGTH are
# equally likely, and each further row halves the chance.
GO_ON, USUAL_LENGTH = 0.9, 11
# An outlier is never quite ruled out, so that some branch always has a weight.
_LEAST_RATE, _RARE = 1e-60, 0.005
_SMALL_BURST = 25.0**2


@inline
def branch_all(tuning: Any, step: Step, memory: Memory, scratch: Scratch) -> None:
    """Fill `scratch.candidates`."""
    bank, m = memory.bank, len(step.y)
    scratch.tally[0], scratch.tally[1], rarest = 0, -math.inf, _RARE
    for i in range(len(tuning.rates)):
        rarest = tuning.rates[i] if 0 < tuning.rates[i] < rarest else rarest
    scratch.negligible[0] = log(rarest) - 5  # a rare event must live to be confirmed
    for parent in range(int(memory.carried[0])):
        ailing = apart = 0
        for j in range(m):
            ailing += bank.faults[parent, j] != GOOD
            apart += GOOD < bank.faults[parent, j] < STEADY
        go_on = GO_ON if ailing else 1.0
        if ailing > apart:
            go_on = 1 - 1 / max(USUAL_LENGTH + 2 - bank.lengths[parent], 2.0)
        some_go_on = go_on
        for _ in range(apart - 1):
            go_on *= GO_ON
        for ending in range(ALL_GO_ON, m if apart > 1 else 0 if ailing else ALL_END):
            if ending == ALL_GO_ON:
                chance = go_on
            elif ending == ALL_END:
                chance = 1 - some_go_on
            elif GOOD < bank.faults[parent, ending] < STEADY:
                chance = (some_go_on - go_on) / apart
            else:
                continue
            _branch(tuning, step, memory, scratch, parent, ending, chance)


@outlined
def _branch(
    tuning: Any, step: Step, memory: Memory, scratch: Scratch, parent: int, ending: int, p: float
) -> None:
    drafts, events, evidence = scratch.candidates, scratch.events, scratch.evidence
    regular, m = len(drafts.weights) - 2, len(step.y)
    put(drafts, regular, memory.bank, parent)
    scratch.branches.parents[regular], scratch.branches.endings[regular] = parent, ending
    calm, jump = _priors(tuning, memory, scratch, ending)
    # The log of the weight without its exponent: prior / sqrt(det 2 pi S).
    base = log(drafts.weights[regular] * p * calm) + _correct(step, memory, scratch)
    misfit = dot(evidence.innovation, evidence.innovation)
    drafts.weights[regular] = base - 0.5 * misfit
    scratch.tally[1] = max(scratch.tally[1], drafts.weights[regular])

    share, slight = exp(drafts.weights[regular] - scratch.tally[1]), scratch.whitened
    # A light hypothesis begins no burst, and has no events in a row that does not surprise it.
    is_heavy = memory.bank.weights[parent] * p > tuning.tolerance
    may_burst = misfit > SURPRISING and (is_heavy or worst_fault(drafts, regular) == STEADY)
    count = int(events.counts[1 if may_burst and tuning.rates[3] > 0 else 0])
    is_hopeless = base < scratch.tally[1] + scratch.negligible[0]
    if is_hopeless or (misfit < SURPRISING and share < tuning.tolerance):
        count = 0
    for i in range(count):
        if events.twins[i] == i:
            _whiten(step, scratch, i)
    if parent == 0 and ending == ALL_GO_ON and count:
        suspects.check(memory, scratch)

    # Events that would hardly change the regular branch only add to its weight and its marks.
    clear(slight)
    total, slight_jump, known = 1.0, 0.0, -1
    a = factor = size = most = 0.0
    for i in range(count):
        kind, twin = events.kinds[i], int(events.twins[i])
        odds = events.odds[i] * (jump if kind == JUMP else tuning.rates[3] if kind > BURST else 1)
        if twin != known:
            a, known = dot(evidence.signatures[twin], evidence.signatures[twin]), twin
            if a > 0:
                factor, size, most = sizes.bayes_factor(evidence.scores[twin], 1 / a)
        if not (a > 0 and odds > 0) or (kind > BURST and evidence.scores[twin] < SURPRISING):
            continue
        if kind <= JUMP and misfit < SURPRISING:
            harm = share * odds * factor * size * _reach(scratch, i, len(step.mean))
            if harm < tuning.tolerance:
                total += odds * factor
                if kind == OUTLIER:
                    slight[i] = odds * factor
                else:
                    slight_jump += odds * factor
                continue
        if kind == BURST + STEADY and fault_under(scratch, i) == STEADY:
            odds = events.odds[i] * jump
        elif kind >= BURST + STEADY:
            # Two small jumps often cancel by chance, so a burst that may be a jump is seldom small.
            odds *= size / (size + _SMALL_BURST)
        if base + log(odds * most) > scratch.tally[1] + scratch.negligible[0]:
            follow(tuning, step, memory, scratch, i, base + log(odds), misfit, count)
    for j in range(m):
        if slight[j] > 0:
            drafts.wild[regular, j] += (1 - drafts.wild[regular, j]) * slight[j] / total
            drafts.outliers[regular, 0] = min(drafts.outliers[regular, 0] + slight[j] / total, 1.0)
    drafts.jumps[regular, 0] = slight_jump / total
    drafts.weights[regular] += log(total)
    drafts.trusts[regular] = 1.0
    offer(tuning, scratch, regular)


@inline
def _priors(tuning: Any, memory: Memory, scratch: Scratch, ending: int) -> tuple[float, float]:
    """End bursts in the regular draft, and set the odds of outliers.

    Returns the chance of no event, and the odds of a jump.
    """
    drafts, regular, m = scratch.candidates, len(scratch.candidates.weights) - 2, len(memory.noise)
    cov, n = drafts.covs[regular], drafts.means.shape[1] - m
    rate, again = tuning.rates[0], max(tuning.rates[0], tuning.rates[1])
    calm = masked = 1.0
    drafts.lengths[regular] = 0 if ending == ALL_END else drafts.lengths[regular]
    for j in range(m):
        was_wild = drafts.wild[regular, j]
        if ending in (ALL_END, j):
            drafts.faults[regular, j] = GOOD
            drafts.means[regular, n + j] = 0.0
            for i in range(n + m):
                cov[i, n + j] = cov[n + j, i] = 0.0
        scratch.events.odds[j] = 0.0
        if memory.noise[j] > 0:
            # A two-state chain whose long-run share of outliers is `rate`.
            wild = was_wild * again + (1 - was_wild) * rate * (1 - again) / (1 - rate)
            scratch.events.odds[j] = max(wild, _LEAST_RATE) / (1 - wild)
            calm, masked = calm * (1 - wild), masked * was_wild
            drafts.wild[regular, j] = 0.0
            if drafts.faults[regular, j] != GOOD:
                drafts.outliers[regular, 0] = 1.0
    # A jump may have come at any step of a gap, or with a row whose readings were all wild.
    rate, unseen = tuning.rates[2], memory.unseen[0]
    jump = min((rate if unseen == 1 else 1 - exp(unseen * log(1 - rate))) * (1 + masked), 0.9)
    scratch.branches.hidden[regular] = masked / (1 + masked)
    bursts = 1 + tuning.rates[3] * scratch.events.counts[2]
    return calm * (1 - jump) / bursts, jump / (1 - jump)


@outlined
def _correct(step: Step, memory: Memory, scratch: Scratch) -> float:
    """The classical correction of the regular draft. Returns -log(det 2 pi S) / 2."""
    drafts, sweep, evidence = scratch.candidates, scratch.sweep, scratch.evidence
    regular, (m, n) = len(scratch.candidates.weights) - 2, step.observation.shape
    mean, unit, column = drafts.means[regular], scratch.values, scratch.whitened
    # The engine has made the noise white, by L^-1. The rows are those of L^-1 (H, I).
    for k in range(m):
        clear(sweep.rows[k])
        copy(step.update.rows, k * n, sweep.rows[k], 0, n)
    assign(sweep.noise, step.update.noise)
    assign(sweep.values, step.update.values)
    for j in range(m):
        fault = drafts.faults[regular, j]
        if fault != GOOD and memory.noise[j] > 0:
            clear(unit)
            unit[j] = 1.0
            steps.decorrelate(step, unit, column)
            for k in range(m):
                sweep.rows[k, n + j] = column[k]
                if fault in (STUCK, PARKED):  # y = b + v
                    sweep.values[k] += column[k] * memory.expected[j]
                    for i in range(n):
                        sweep.rows[k, i] -= column[k] * step.observation[j, i]
    for k in range(m):
        sweep.values[k] -= dot(sweep.rows[k], mean)
    steps.condition(sweep, drafts.covs[regular])
    blend(mean, 1.0, sweep.shift, 1.0)  # + K e
    assign(drafts.covs[regular], sweep.cov)  # (I - K H) P
    total = 0.0
    for k in range(m):
        evidence.scales[k] = evidence.innovation[k] = 0.0
        if sweep.variances[k] > 0:
            evidence.scales[k] = 1 / np.sqrt(sweep.variances[k])
            evidence.innovation[k] = sweep.residuals[k] * evidence.scales[k]
            total += log(evidence.scales[k]) - 0.5 * LOG_TWO_PI
    return total


@outlined
def _whiten(step: Step, scratch: Scratch, i: int) -> None:
    """Treat the signature of event i as the innovation was treated."""
    evidence, signature = scratch.evidence, scratch.evidence.signatures[i]
    steps.decorrelate(step, scratch.events.signatures[i], scratch.values)
    steps.apply_gains(scratch.sweep, scratch.values, signature, evidence.leaks[i])
    for k in range(len(signature)):
        signature[k] = signature[k] * evidence.scales[k] if evidence.scales[k] > 0 else 0.0
    a, along = dot(signature, signature), dot(signature, evidence.innovation)
    evidence.scores[i] = along / a * along if a > 0 else 0.0


@inline
def _reach(scratch: Scratch, i: int, n: int) -> float:
    """The squared length of g, in the deviations of the regular branch."""
    leak, total = scratch.evidence.leaks[int(scratch.events.twins[i])], 0.0
    for k in range(n):
        g = scratch.events.pushes[i, k] - leak[k]
        if g != 0:
            total += g / scratch.sweep.cov[k, k] * g
    return total
