"""What the filter leaves for the smoother: the hypotheses before each row, and their branches.

The tape is a flat array whose first number is where the next row goes. A row ends with its two
counts, so that it can be read from the end.
"""

from typing import NamedTuple

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine.primitives import assign, vector
from kalmanlib._linear.engine.workspace import Step
from kalmanlib._linear.switching.bank import Bank, clear, distrust, lay_out_bank, put
from kalmanlib._linear.switching.branching import ALL_GO_ON
from kalmanlib._linear.switching.candidates import put_branch
from kalmanlib._linear.switching.layout import Branches, Memory, Scratch, lay_out_branches
from kalmanlib._runtime.inlining import by_address, inline, outlined


class Row(NamedTuple):
    """One row of the tape."""

    parents: Bank  # filtered at the time before; their means are x itself
    noise: Array  # (m,): for the drift of the offsets
    branches: Branches
    counts: Array  # (3,): of parents and of branches, and where this row begins


@inline
def lay_out_row(tape: Array, at: int, parents: int, count: int, n: int, m: int) -> tuple[Row, int]:
    """A row with `count` branches."""
    bank, at = lay_out_bank(tape, at, parents, n, m, 0)
    noise, at = vector(tape, at, m)
    branches, at = lay_out_branches(tape, at, count, n, m)
    counts, at = vector(tape, at, 3)
    return Row(bank, noise, branches, counts), at


@outlined
def write_parents(tape: Array, step: Step, memory: Memory) -> None:
    """Begin a row."""
    (m, n), count = step.observation.shape, int(memory.carried[0])
    row = by_address(lay_out_row(tape, int(tape[0]), count, 0, n, m)[0])
    assign(row.noise, memory.noise)
    for k in range(count):
        put(row.parents, k, memory.bank, k)
        for i in range(n):
            row.parents.means[k, i] += step.mean[i]


@outlined
def write_branches(tape: Array, memory: Memory, scratch: Scratch, parents: int) -> None:
    """End a row with the candidates, before they are merged."""
    drafts, count = scratch.candidates, int(scratch.tally[0])
    m, start = len(memory.noise), tape[0]
    parts, tape[0] = lay_out_row(tape, int(start), parents, count, len(scratch.apart) - m, m)
    row = by_address(parts)
    row.counts[0], row.counts[1], row.counts[2] = parents, count, start
    for c in range(count):
        put_branch(row.branches, c, scratch.branches, c)
        row.branches.children[c] = scratch.branches.children[c]
        row.branches.weights[c] = drafts.weights[c]
        row.branches.outliers[c], row.branches.jumps[c] = drafts.outliers[c, 0], drafts.jumps[c, 0]
        for j in range(m):
            row.branches.wild[c, j] = distrust(drafts, c, j) if memory.noise[j] > 0 else 0.0


@outlined
def pass_on(memory: Memory, scratch: Scratch, into_one: bool) -> None:
    """The branches of a row that judges nothing: each hypothesis goes on, or all become one."""
    scratch.tally[0] = memory.carried[0]
    for k in range(int(memory.carried[0])):
        put_branch(scratch.branches, k, scratch.branches, len(scratch.candidates.weights) - 2)
        scratch.branches.parents[k], scratch.branches.endings[k] = k, ALL_GO_ON
        scratch.branches.children[k] = 0 if into_one else k
        scratch.candidates.weights[k] = memory.bank.weights[k]
        scratch.candidates.outliers[k, 0] = scratch.candidates.jumps[k, 0] = 0.0
        clear(scratch.candidates.wild[k])
