"""Run the filter onto a tape, and walk back over it, in memory that does not grow with the series.

When the tape is full, it is wiped, and its stretch is filtered again when its turn comes.
"""

from typing import NamedTuple

import numpy as np

from kalmanlib._input.checks import Array, read_only
from kalmanlib._linear.engine import runner
from kalmanlib._linear.engine.diagnostics import report
from kalmanlib._linear.engine.state import States, System, initial_states
from kalmanlib._linear.model import LinearModel
from kalmanlib._linear.switching.backward import Smoothed, lay_out_banks, walk_back
from kalmanlib._linear.switching.bank import put
from kalmanlib._linear.switching.forward import Hypotheses, believed
from kalmanlib._linear.switching.layout import lay_out_memory, most_candidates, size_of
from kalmanlib._linear.switching.tape import lay_out_row

_MORE_ROOM, _FEW_STATES = 4, 8
_TAPE = 2**25


class _Stretch(NamedTuple):
    """Rows that fit on the tape, and the filter before them."""

    start: int
    stop: int
    states: States


def both_passes(tuning: Hypotheses, model: LinearModel, y: Array) -> Smoothed:
    """Smooth (T, m) observations. During a diffuse start, only the probabilities hold."""
    (length, m), n = y.shape, model.state_dim
    # Each hypothesis costs a backward step of n^3.
    room = (_MORE_ROOM if n <= _FEW_STATES else _MORE_ROOM // 2) * tuning.room
    tuning = tuning._replace(room=room, lag=0)
    longest = size_of(lambda tape: lay_out_row(tape, 0, 3 * room, most_candidates(tuning), n, m))
    tape = np.empty(1 + min(length * longest, max(_TAPE, 8 * longest)))
    tuning = tuning._replace(tape=tape)

    def advance(start: int, stop: int, states: States) -> None:
        runner.advance(tuning, model._system, y[None, start:stop], states, "means", part_of=length)
        report(states.counters, rejections=False, status=False)

    states, stretches, stop = initial_states(model, 1, tuning.memory_size(n, m)), [], 0
    while stop < length:
        start, before, tape[0] = stop, states.copy(), 1
        while stop < length and (stop == start or tape[0] < 0.8 * len(tape)):
            rows = min((len(tape) - int(tape[0])) // longest, length - stop)
            advance(stop, stop + rows, states)
            stop += rows
        stretches.append(_Stretch(start, stop, before))

    banks = _last_hypotheses(tuning, states, n, m)
    shapes = [(n,), (n, n), (), (), (m,), ()]
    out = Smoothed._make(np.zeros((length, *shape)) for shape in shapes)
    system = System._make(map(read_only, model._system))
    work = np.zeros(11 * (n + m) ** 2), np.zeros(n + m, np.intp)
    walk = walk_back.choose(1e-5 * (n + m + 2) ** 3 * length)
    for stretch in reversed(stretches):
        if stretch.stop < length:
            tape[0] = 1
            advance(*stretch)
        walk(tape, system, stretch.stop, banks, np.zeros(3 * room), out, *work)
    return out


def _last_hypotheses(tuning: Hypotheses, states: States, n: int, m: int) -> Array:
    """The banks of `walk_back`: at the last row, smoothing is filtering."""
    memory, _ = lay_out_memory(tuning, states.memory[0], n, m)
    banks = np.zeros(size_of(lambda buffer: lay_out_banks(buffer, 3 * tuning.room, n, m)))
    (last, _, _), _ = lay_out_banks(banks, 3 * tuning.room, n, m)
    last.weights[0], last.covs[0, :n, :n] = 1, states.cov[0]
    for k in range(int(memory.carried[0])):
        put(last, k, memory.bank, k)
        last.weights[k] = believed(memory.bank, k)
    last.weights[:] /= last.weights.sum()
    last.means[:, :n] += states.mean[0]
    return banks
