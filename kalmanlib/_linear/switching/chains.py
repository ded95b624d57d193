"""A branch that begins with one event, and takes in others for as long as they help.

Every stage of it is a candidate. Each event is a scalar Kalman step on its own size z, in the
units in which the innovation e is white: with a = u'u, the estimate u'e / a has the variance 1 / a.
"""

from typing import Any

import numpy as np

from kalmanlib._linear.engine.measures import LOG_TWO_PI
from kalmanlib._linear.engine.primitives import assign, blend, dot, log
from kalmanlib._linear.engine.workspace import Step
from kalmanlib._linear.switching import sizes
from kalmanlib._linear.switching.bank import GOOD, PARKED, STEADY, STUCK, add_spread, put
from kalmanlib._linear.switching.candidates import offer, put_branch
from kalmanlib._linear.switching.events import BURST, EARLIER, JUMP, OUTLIER
from kalmanlib._linear.switching.layout import Memory, Scratch
from kalmanlib._linear.switching.suspects import UNCHECKED
from kalmanlib._runtime.inlining import inline, outlined

# Below this squared innovation, no burst begins and events come singly.
SURPRISING = 9.0
# The odds that a jump, a burst or a bad start takes in one more state or sensor.
TOGETHER = 0.5
_WORTH_JOINING, _DEFIANT = 0.02, 50.0
# A wider prior than this, beside the innovation's variance, would cost the smoother its digits.
_WIDEST = 1e4


@outlined
def follow(
    tuning: Any,
    step: Step,
    memory: Memory,
    scratch: Scratch,
    seed: int,
    weight: float,
    misfit: float,
    count: int,
) -> None:
    """Offer the branches that begin with the event `seed`, given the log of its prior weight."""
    drafts, events, evidence = scratch.candidates, scratch.events, scratch.evidence
    regular, m = len(drafts.weights) - 2, len(step.y)
    draft = regular + 1
    if not _is_possible(scratch, seed):
        return
    put(drafts, draft, drafts, regular)
    if len(tuning.tape):
        put_branch(scratch.branches, draft, scratch.branches, regular)
    assign(evidence.rest, evidence.innovation)
    joins = m > 1 and misfit > SURPRISING
    first, stop = (0, count) if joins else (seed, seed + 1)
    for i in range(first, stop):
        evidence.is_open[i] = i == seed or _may_join(scratch, i, seed)
        if evidence.is_open[i]:
            assign(evidence.remaining[i], evidence.signatures[int(events.twins[i])])
            assign(evidence.effects[i], events.pushes[i])
            blend(evidence.effects[i], 1.0, evidence.leaks[int(events.twins[i])], -1.0)  # p - K u

    event = seed
    for depth in range(m):
        u, g, evidence.is_open[event] = evidence.remaining[event], evidence.effects[event], False
        a = dot(u, u)
        z = dot(u, evidence.rest) / a
        density, ordinary, unsure = sizes.explain(z * z, 1 / a)
        if events.kinds[event] == JUMP:
            drafts.trusts[draft] = max(drafts.trusts[draft] * sizes.trust(z * z, 1 / a), 1e-100)
        blend(drafts.means[draft], 1.0, g, (1 - ordinary) * z)  # + E(z) g
        add_spread(drafts.covs[draft], unsure, g)  # + Var(z) g g'
        # Along u, the event's density replaces the normal one, and e is made white again.
        weight += log(density / np.sqrt(a)) + 0.5 * (LOG_TWO_PI + z * a * z * ordinary)
        blend(evidence.rest, 1.0, u, (np.sqrt(ordinary) - 1) * z)
        drafts.weights[draft] = weight - 0.5 * dot(evidence.rest, evidence.rest)
        _mark(step, memory, scratch, event)
        if len(tuning.tape):
            _note(scratch, event, depth, z, (1 / ordinary - 1) / a, _WIDEST * max(1, 1 / a))
        offer(tuning, scratch, draft)

        event, best, odds = -1, _WORTH_JOINING, 0.0
        for i in range(first, stop if depth + 1 < m else first):
            if evidence.is_open[i]:
                other = evidence.remaining[i]
                overlap = dot(u, other) / a
                blend(evidence.effects[i], 1.0, g, (ordinary - 1) * overlap)
                blend(other, 1.0, u, (np.sqrt(ordinary) - 1) * overlap)
                length, along = dot(other, other), dot(other, evidence.rest)
                if length > 0:
                    prior = events.odds[i] if events.kinds[i] == OUTLIER else TOGETHER
                    gain = prior * sizes.bayes_factor(along / length * along, 1 / length)[0]
                    if gain > best:
                        event, best, odds = i, gain, prior
        if event < 0:
            return
        weight += log(odds)


@inline
def _is_possible(scratch: Scratch, i: int) -> bool:
    """An absurd value is an outlier, and a sensor has one burst at a time.

    Under an offset that may be a jump, it is the offset that jumps again. So scattered readings
    fit the burst as well as they fit the jump, and the return still decides.
    """
    events, twin = scratch.events, int(scratch.events.twins[i])
    signature, score = scratch.evidence.signatures[twin], scratch.evidence.scores[twin]
    if events.kinds[i] != OUTLIER and score > sizes.ABSURD:
        return False
    # Under a wide prior, such a reading is a suspect instead, unless it defies even that prior.
    if dot(signature, signature) < UNCHECKED and (events.kinds[i] > BURST or score < _DEFIANT):
        return False
    kind, fault = events.kinds[i], fault_under(scratch, i)
    if fault == STEADY:
        return kind == BURST + STEADY or not (
            kind > BURST or (kind == JUMP and events.groups[i] == 0)
        )
    return kind < BURST or fault == GOOD


@inline
def fault_under(scratch: Scratch, i: int) -> float:
    """The worst of the regular draft's faults, among the sensors that event i would show in."""
    faults, worst = scratch.candidates.faults[len(scratch.candidates.weights) - 2], GOOD
    for j in range(len(faults)):
        worst = max(worst, faults[j] if scratch.events.signatures[i, j] != 0 else GOOD)
    return worst


@inline
def _may_join(scratch: Scratch, i: int, seed: int) -> bool:
    """Events of a kind join in the order of their evidence, so that no set is found twice."""
    events, scores = scratch.events, scratch.evidence.scores
    if events.kinds[i] != events.kinds[seed] or events.groups[i] != events.groups[seed]:
        return events.kinds[i] == OUTLIER
    ours, theirs = int(events.twins[seed]), int(events.twins[i])
    later = scores[theirs] < scores[ours] or (scores[theirs] == scores[ours] and theirs > ours)
    return later and _is_possible(scratch, i)


@inline
def _mark(step: Step, memory: Memory, scratch: Scratch, event: int) -> None:
    """Write into the draft what has happened."""
    drafts, events, draft = scratch.candidates, scratch.events, len(scratch.candidates.weights) - 1
    kind, age, n = events.kinds[event], int(events.groups[event]), len(step.mean)
    if kind == JUMP:
        drafts.jumps[draft, 0] = 1.0
    elif age < drafts.outliers.shape[1]:
        drafts.outliers[draft, age] = 1.0
    for j in range(len(step.y) if kind == OUTLIER or kind > BURST else 0):
        if events.signatures[event, j] != 0:
            if kind == OUTLIER:
                drafts.wild[draft, j] = 1.0
            else:
                drafts.faults[draft, j] = kind - BURST
            if kind == BURST + STUCK or kind == BURST + PARKED:
                drafts.means[draft, n + j] = memory.expected[j] + step.innovation[j]
                drafts.covs[draft, n + j, n + j] = memory.noise[j]


@inline
def _note(scratch: Scratch, event: int, depth: int, z: float, variance: float, most: float) -> None:
    """For the smoother, the event is normal noise of the variance that gives the same mean."""
    branches, push = scratch.branches, scratch.events.pushes[event]
    draft = len(scratch.candidates.weights) - 1
    if variance > most:
        blend(branches.shifts[draft], 1.0, push, z)
    for i in range(len(push)):
        branches.roots[draft, depth * len(push) + i] = np.sqrt(min(variance, most)) * push[i]
    if scratch.events.kinds[event] == EARLIER:
        branches.blames[draft] = scratch.events.groups[event]
