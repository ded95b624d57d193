"""The smoother: the filter's branches, walked backwards (as in Kim, 1994).

A smoothed hypothesis hands its weight to the branches that were merged into it, in their
filtered proportions, and its Gaussian through the classical backward step. That is exact if
only equal Gaussians were merged, so for the smoother the filter merges none that are far apart.
"""

from typing import NamedTuple

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine.primitives import (
    blend,
    combine,
    copy,
    matrix,
    squares,
    transpose,
    vector,
)
from kalmanlib._linear.engine.state import System
from kalmanlib._linear.smoothing.backward import step_back
from kalmanlib._linear.switching.bank import (
    GOOD,
    Bank,
    absorb,
    add_spread,
    clear,
    drift,
    lay_out_bank,
    put,
    worst_fault,
)
from kalmanlib._linear.switching.branching import ALL_END
from kalmanlib._linear.switching.layout import Branches
from kalmanlib._linear.switching.tape import Row, lay_out_row
from kalmanlib._runtime.inlining import KERNEL_OPTIONS, Compact, by_address, inline, outlined
from kalmanlib._runtime.jit import tiered

# Below this smoothed weight, a branch is dropped.
_UNLIKELY = 1e-4


class Smoothed(NamedTuple):
    """The results for all rows. The probabilities start at 0."""

    mean: Array
    cov: Array
    outlier: Array
    jump: Array
    wild: Array  # (T, m)
    blamed: Array  # (T,): that a reading which nothing could check at the time was wild


@inline
def lay_out_banks(buffer: Array, count: int, n: int, m: int) -> tuple[tuple[Bank, Bank, Bank], int]:
    """The smoothed hypotheses after a row and before it, and two to work on."""
    later, at = lay_out_bank(buffer, 0, count, n, m, 0)
    earlier, at = lay_out_bank(buffer, at, count, n, m, 0)
    draft, at = lay_out_bank(buffer, at, 2, n, m, 0)
    return (later, earlier, draft), at


@tiered(compile_time=4.0, **KERNEL_OPTIONS, pipeline_class=Compact)
def walk_back(
    tape: Array,
    system: System,
    stop: int,
    banks: Array,
    totals: Array,
    out: Smoothed,
    work: Array,
    order: Array,
) -> None:
    """Smooth the rows on the tape, which end before row `stop`.

    The first of the `banks` holds the smoothed hypotheses after the last row, and is left with
    those before the first.
    """
    m, n = system.observation.shape[1:]
    parts, _ = lay_out_banks(banks, len(totals), n, m)
    later, earlier, draft = by_address(parts[0]), by_address(parts[1]), by_address(parts[2])
    apart, end, t = vector(work, 0, n + m)[0], int(tape[0]), stop
    while end > 1:
        parents, count, end, t = int(tape[end - 3]), int(tape[end - 2]), int(tape[end - 1]), t - 1
        row = by_address(lay_out_row(tape, end, parents, count, n, m)[0])
        branches = row.branches
        _report(later, draft, apart, out.mean[t], out.cov[t])
        clear(totals)
        clear(earlier.weights)
        for c in range(count):
            if branches.children[c] >= 0:
                totals[int(branches.children[c])] += branches.weights[c]
        # Neighbouring branches that move alike wait in the draft, and then step back as one.
        kept, waiting = 0.0, -1
        for c in range(count + 1):
            child = int(branches.children[c]) if c < count else -1
            weight = 0.0
            if child >= 0 and later.weights[child] > 0:
                weight = later.weights[child] * (branches.weights[c] / totals[child])
                _note(out, t, branches, c, weight)
            if c < count and (weight < _UNLIKELY or t == 0):
                continue
            if waiting >= 0 and (c == count or not _moves_alike(branches, c, waiting)):
                parent = int(branches.parents[waiting])
                put(draft, 0, row.parents, parent)
                draft.weights[0] = draft.weights[1]
                _step_back(system, t, row, waiting, draft, work, order)
                _gather(earlier, parent, draft, 0, apart)
                waiting = -1
            if c < count:
                if waiting < 0:
                    draft.weights[1], waiting = 0.0, c
                whole, later.weights[child] = later.weights[child], weight
                _gather(draft, 1, later, child, apart)
                later.weights[child], kept = whole, kept + weight
        for k in range(len(totals)):
            later.weights[k] = 0.0
            if earlier.weights[k] > 0:
                put(later, k, earlier, k)
                later.weights[k] /= kept


@inline
def _note(out: Smoothed, t: int, branches: Branches, c: int, weight: float) -> None:
    """Add the smoothed weight of branch c to the probabilities of its events."""
    out.outlier[t] += weight * branches.outliers[c]
    blend(out.wild[t], 1.0, branches.wild[c], weight)
    # After a wild row, the branch stands for two equal histories: a jump there, or here.
    hidden = branches.hidden[c] if t else 0.0
    out.jump[t] += weight * branches.jumps[c] * (1 - hidden)
    out.jump[max(t - 1, 0)] += weight * branches.jumps[c] * hidden
    if branches.blames[c] > 0:
        out.blamed[max(t - int(branches.blames[c]), 0)] += weight


@inline
def _moves_alike(branches: Branches, c: int, other: int) -> bool:
    """Have they one parent, and one equation for the state? Then one step back serves both."""
    alike = branches.parents[c] == branches.parents[other]
    alike &= branches.endings[c] == branches.endings[other]
    for i in range(branches.roots.shape[1] if alike else 0):
        alike &= branches.roots[c, i] == branches.roots[other, i]
    for i in range(branches.shifts.shape[1] if alike else 0):
        alike &= branches.shifts[c, i] == branches.shifts[other, i]
    return alike


@inline
def _report(bank: Bank, draft: Bank, apart: Array, mean: Array, cov: Array) -> None:
    """The mean given the verdict on a burst, and the mean square of all hypotheses about it.

    A mean between a burst and the two jumps that it may be would suit neither.
    """
    lead = draft.weights[0] = 0.0
    for k in range(len(bank.weights)):
        lead += bank.weights[k] if worst_fault(bank, k) != GOOD else -bank.weights[k]
    for side in range(2):
        for k in range(len(bank.weights)):
            if ((worst_fault(bank, k) != GOOD) != (lead > 0)) == side:
                _gather(draft, 0, bank, k, apart)
        copy(draft.means, 0, mean, 0, 0 if side else len(mean))
    for i in range(len(mean)):
        for j in range(len(mean)):
            spread = (draft.means[0, i] - mean[i]) * (draft.means[0, j] - mean[j])
            cov[i, j] = draft.covs[0, max(i, j), min(i, j)] + spread


@inline
def _gather(target: Bank, i: int, source: Bank, k: int, apart: Array) -> None:
    if source.weights[k] > 0:
        if target.weights[i] > 0:
            absorb(target, i, source, k, apart)
        else:
            put(target, i, source, k)


@outlined
def _step_back(
    system: System,
    t: int,
    row: Row,
    c: int,
    draft: Bank,
    work: Array,
    order: Array,
) -> None:
    """The classical backward step along branch c, from the second of `draft` to the first."""
    m, n = system.observation.shape[1:]
    ending = row.branches.endings[c]
    size = n if worst_fault(draft, 0) == GOOD else n + m
    transition, at = matrix(work, 0, size, size)
    noise, at = matrix(work, at, size, size)
    cov, at = matrix(work, at, size, size)
    later_cov, at = matrix(work, at, size, size)
    predicted_cov, at = matrix(work, at, size, size)
    gain, at = matrix(work, at, size, size)
    predicted, at = vector(work, at, size)
    mean = vector(draft.means[0], 0, size)[0]
    given = system.transition[min(t, len(system.transition) - 1)]
    state_cov = system.state_cov[min(t, len(system.state_cov) - 1)]
    offset = system.state_offset[min(t, len(system.state_offset) - 1)]
    for i in range(size):
        copy(draft.covs[0, i], 0, cov[i], 0, size)
        copy(draft.covs[1, i], 0, later_cov[i], 0, size)
        clear(transition[i])
        clear(noise[i])
        predicted[i] = row.branches.shifts[c, i]
        if i < n:
            copy(given[i], 0, transition[i], 0, n)
            copy(state_cov[i], 0, noise[i], 0, n)
            predicted[i] += offset[i]
        elif ending != ALL_END and ending != i - n:
            transition[i, i] = 1.0
            noise[i, i] = drift(draft.faults[0, i - n]) * row.noise[i - n]
    for j in range(m):
        add_spread(noise, 1.0, vector(row.branches.roots[c], j * (n + m), size)[0])
    for i in range(size):
        for j in range(size):
            predicted[i] += transition[i, j] * mean[j]
        combine(predicted_cov[i], None, 1.0, transition[i], cov)
    transpose(predicted_cov, gain)
    for i in range(size):
        combine(predicted_cov[i], noise[i], 1.0, transition[i], gain)  # F P F' + Q
    room, _ = squares(work, at, 4, size)
    later_mean = draft.means[1]
    step_back(
        transition,
        noise,
        predicted,
        predicted_cov,
        later_mean,
        later_cov,
        mean,
        cov,
        gain,
        room,
        order,
    )
    for i in range(size):
        copy(cov[i], 0, draft.covs[0, i], 0, size)
