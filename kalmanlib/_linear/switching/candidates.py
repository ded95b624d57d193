"""Collect the branches of a row, and make few hypotheses of them.

Near copies go first: merged by their moments, in the order of the information that is lost, as
in Runnalls (2007). A rival that is far from all others is kept down to a tiny weight, since a later
row may prove it right.
"""

import math
from typing import Any

from kalmanlib._linear.engine.primitives import copy, exp, log
from kalmanlib._linear.switching.bank import GOOD, Bank, absorb, put, worst_fault
from kalmanlib._linear.switching.layout import Branches, Memory, Scratch
from kalmanlib._runtime.inlining import inline, outlined

# Hypotheses further apart than this squared distance are rivals, which are never merged. They get
# twice the room, and count for more than their weight, since a later row may prove them right.
_RIVALS, _COMEBACK = 100.0, 1e4
# The backward pass cannot tell merged hypotheses apart, so for it they must be this close.
_NEAR = 9.0
# Equal branches are common, and rounding must not decide their order.
_TIE = 1e-7


@inline
def put_branch(target: Branches, i: int, source: Branches, k: int) -> None:
    """Copy how branch k came about."""
    target.parents[i], target.endings[i] = source.parents[k], source.endings[k]
    target.hidden[i], target.blames[i] = source.hidden[k], source.blames[k]
    size, area = source.shifts.shape[1], source.roots.shape[1]
    copy(source.shifts, k * size, target.shifts, i * size, size)
    copy(source.roots, k * area, target.roots, i * area, area)


@outlined
def offer(tuning: Any, scratch: Scratch, draft: int) -> None:
    """Make a draft a candidate, if need be in place of the lightest one."""
    weights, tally = scratch.candidates.weights, scratch.tally
    tally[1], place = max(tally[1], weights[draft]), int(tally[0])
    if not weights[draft] > tally[1] + scratch.negligible[0]:
        return
    if place < len(weights) - 2:
        tally[0] += 1
    else:
        place = draft
        for c in range(len(weights) - 2):
            if weights[c] + _TIE < weights[place]:
                place = c
        if place == draft:
            return
    put(scratch.candidates, place, scratch.candidates, draft)
    if len(tuning.tape):
        put_branch(scratch.branches, place, scratch.branches, draft)


@inline
def normalise(scratch: Scratch) -> float:
    """Turn the logs into weights that sum to 1. Returns the log density of the row."""
    weights, count, total = scratch.candidates.weights, int(scratch.tally[0]), 0.0
    for c in range(count):
        excess = weights[c] - scratch.tally[1]
        weights[c] = 1.0 if excess == 0 else exp(excess) if excess > scratch.negligible[0] else 0.0
        total += weights[c]
    for c in range(count):
        weights[c] /= total
    return scratch.tally[1] + log(total)


@outlined
def _nearest(bank: Bank, count: int, source: Bank, k: int, skip: int) -> tuple[int, float, float]:
    """The hypothesis with the same faults that k loses least by joining: it, that, the distance."""
    nearest, least, distance, q = -1, math.inf, math.inf, source.weights[k]
    for i in range(count):
        same, p = i != skip, bank.weights[i]
        for j in range(bank.faults.shape[1]):
            same &= bank.faults[i, j] == source.faults[k, j]
        if not same:
            continue
        ours, theirs, loss, apart = bank.covs[i], source.covs[k], 0.0, 0.0
        for j in range(len(ours)):
            a, b, gap = ours[j, j], theirs[j, j], bank.means[i, j] - source.means[k, j]
            if a + b > 0:
                unlike = gap * gap + (a - b) * ((a - b) / (a + b))
                loss += p * q * unlike / (p * a + q * b)
                apart = max(apart, gap / (a + b) * gap)
            elif gap != 0:
                loss, apart = loss + q * 1e100, 1e100
        if loss * (1 + _TIE) < least:
            nearest, least, distance = i, loss, apart
    return nearest, least, distance


@outlined
def reduce(tuning: Any, memory: Memory, scratch: Scratch) -> None:
    """Take the candidates into the bank, the heaviest first, and note where each went."""
    bank, drafts, costs = memory.bank, scratch.candidates, scratch.costs
    children, total, count, spare = scratch.branches.children, int(scratch.tally[0]), 0, len(costs)
    for c in range(total):
        children[c] = -2 if drafts.weights[c] > 0 else -1
    for _ in range(total):
        c, heaviest = -1, 0.0
        for other in range(total):
            if children[other] == -2 and drafts.weights[other] > heaviest * (1 + _TIE):
                c, heaviest = other, drafts.weights[other]
        if c < 0:
            break
        nearest, cost, distance = _nearest(bank, count, drafts, c, -1)
        place, peers, ails, room = -1, 0, worst_fault(drafts, c) != GOOD, tuning.room
        if count and distance > _RIVALS:
            cost = heaviest * max(_COMEBACK, tuning.tolerance * exp(-scratch.negligible[0]))
            room = room if ails else 2 * room
        for i in range(count if cost > tuning.tolerance else 0):
            if (worst_fault(bank, i) != GOOD) == ails:
                peers += 1
                if costs[i] * (1 + _TIE) < (cost if place < 0 else costs[place]):
                    place = i
        leaving = c
        if cost > tuning.tolerance and peers < room:
            put(bank, count, drafts, c)
            children[c], costs[count], count = count, cost, count + 1
            continue
        if place >= 0:  # one that is cheaper to lose makes way
            leaving = spare = len(drafts.weights) - 1
            put(drafts, spare, bank, place)
            put(bank, place, drafts, c)
            costs[place] = cost
            nearest, _, distance = _nearest(bank, count, drafts, spare, -1)
        if distance > (_NEAR if len(tuning.tape) else _RIVALS):
            nearest = -1
        if nearest >= 0:
            absorb(bank, nearest, drafts, leaving, scratch.apart)
        for other in range(total if place >= 0 else 0):
            if children[other] == place:
                children[other] = nearest
        children[c] = place if place >= 0 else nearest
    memory.carried[0] = count
