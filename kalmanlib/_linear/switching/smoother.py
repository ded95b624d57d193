"""Drive the smoother of `Switching`, in memory that does not grow with the hypotheses.

The forward pass is run twice: once to leave a checkpoint every so often, and then again for each
stretch, the last first, keeping the trace that the backward pass reads.
"""

from typing import NamedTuple

import numpy as np

from kalmanlib._checks import Array, read_only
from kalmanlib._errors import warn
from kalmanlib._linear.diffuse_smoother import pending_rows
from kalmanlib._linear.engine import runner
from kalmanlib._linear.engine.diagnostics import report
from kalmanlib._linear.engine.state import initial_states
from kalmanlib._linear.results import FilterResult, SmoothResult
from kalmanlib._linear.smoother import smooth_result
from kalmanlib._linear.switching.backward import walk_back
from kalmanlib._linear.switching.forward import Hypotheses
from kalmanlib._linear.switching.layout import memory_size

_MORE_ROOM, _FEW_STATES = 4, 8
_TRACED_NUMBERS = 4 * 10**6


class _Work(NamedTuple):
    """Scratch space for `walk_back`."""

    row: Array
    jumped: Array
    parents: Array
    totals: Array
    spare: Array
    noise: Array
    identity: Array
    gain: Array
    scratch: Array
    order: Array


def smooth_hypotheses(constants: Hypotheses, filtered: FilterResult) -> SmoothResult:
    """Smooth the series that `filtered` came from."""
    model, y = filtered.model, filtered._y
    system, length, n, m = model._system, y.shape[1], model.state_dim, model.obs_dim
    # Each hypothesis costs a backward step of n^3.
    room = (_MORE_ROOM if n <= _FEW_STATES else _MORE_ROOM // 2) * constants.room
    constants = constants._replace(room=room, tolerance=constants.tolerance / 10, traces=True)
    size = memory_size(constants, n, m)
    stretch = max(_TRACED_NUMBERS // size, int(length**0.5))
    first = pending_rows(filtered)
    starts, checkpoints = range(first, length, stretch), [initial_states(model, 1, size)]
    if first:
        runner.advance(constants, system, y[:, :first], checkpoints[0], "means")
    for start in starts[1:]:
        checkpoints.append(checkpoints[-1].copy())
        runner.advance(constants, system, y[:, start - stretch : start], checkpoints[-1], "means")

    width = 3 + n + n * n
    later, predicted, parents = np.zeros((3, room, width))
    vectors = (np.zeros(count) for count in (room, n, n * n))
    squares = (np.eye(n), np.zeros((n, n)), np.zeros((4, n, n)))
    work = _Work._make([*np.zeros((2, width)), parents, *vectors, *squares, np.zeros(n, np.intp)])
    # While a diffuse start is pending, the filter's verdicts stand.
    mean, cov = filtered.mean.copy(), filtered.cov.copy()
    chances = np.array([filtered.outlier_probability, filtered.jump_probability])
    if (chances[:, :first] > 0.5).any():
        warn(
            f"the diffuse start lasts until t = {first}, and up to there the rows are judged "
            "without hindsight and a jump is smoothed over; a finite initial_cov avoids that"
        )
    walk = walk_back.choose(5e-6 * room * (n + 2) ** 3 * length)
    for start in reversed(starts):
        rows, state = slice(start, min(start + stretch, length)), checkpoints.pop()
        record = runner.advance(
            constants, system, y[:, rows], state, "covariances", remembered=size
        )
        report(state.counters, rejections=False, doubts=False)
        following = system.window(start + 1, rows.stop + 1)
        moves = [read_only(part if len(part) else work.identity[None]) for part in following[:3:2]]
        out = np.empty((rows.stop - start, width))
        walk(constants, m, record.memory[0], *moves, later, predicted, out, work)
        mean[rows] = record.predicted_mean[0] + out[:, 1 : 1 + n]
        cov[rows], chances[:, rows] = out[:, 1 + n : -2].reshape(-1, n, n), out[:, -2:].T
    outlier, jump = np.clip(chances, 0, 1)
    # A jump that shows right after a wild reading is as likely to have come with it.
    hidden = np.minimum(jump[1:], outlier[:-1]) / 2 if m == 1 else 0
    jump[1:] -= hidden
    jump[:-1] = np.minimum(jump[:-1] + hidden, 1)
    return smooth_result(
        filtered,
        mean,
        cov,
        weight=1 - outlier,
        flagged=outlier > 0.5,
        outlier_probability=outlier,
        jump_probability=jump,
    )
