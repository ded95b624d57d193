"""The memory of `Switching` as earlier stream formats saved it."""

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._linear.switching.forward import Hypotheses
from kalmanlib._linear.switching.layout import lay_out_memory


def from_format_2(tuning: Hypotheses, old: Array, n: int, m: int) -> Array:
    """The same hypotheses, none of which has a burst. What followed them is kept."""
    # Five probabilities and two counters came first, then the units and the jumps' directions.
    start = 7 + m + (len(tuning.states) or n) * (n + 1)
    widths = [1, n, n * n, m, 2 * (tuning.lag + 1)]
    end = start + tuning.room * sum(widths)
    rows = old[start:end].reshape(tuning.room, -1)
    weights, means, covs, wild, ages = np.split(rows[rows[:, 0] > 0], np.cumsum(widths[:-1]), 1)

    new, count = np.zeros(tuning.memory_size(n, m)), len(weights)
    memory, _ = lay_out_memory(tuning, new, n, m)
    memory.probabilities[:], memory.lag[:], memory.unseen[:] = old[:4], old[4], old[5]
    memory.carried[0], bank = count, memory.bank
    memory.sensor_probabilities[:] = weights[:, 0] @ wild * (old[5] == 0)
    bank.weights[:count], bank.means[:count, :n], bank.wild[:count] = weights[:, 0], means, wild
    bank.outliers[:count], bank.jumps[:count] = ages[:, 0::2], ages[:, 1::2]
    bank.trusts[:count] = 1.0
    bank.covs[:count, :n, :n] = covs.reshape(count, n, n)
    return np.append(new, old[end:])


def from_format_3(tuning: Hypotheses, old: Array, n: int, m: int) -> Array:
    """The same hypotheses. They had two thirds of the room, and no `trusts`."""
    new, room = np.zeros(tuning.memory_size(n, m)), 2 * tuning.room
    bank = lay_out_memory(tuning, new, n, m)[0].bank
    at = len(new) - sum(part.size for part in bank)
    new[:at], bank.trusts[:] = old[:at], 1.0
    for part in (bank.weights[:room], *(part[:room] for part in bank[2:])):
        part[...], at = old[at : at + part.size].reshape(part.shape), at + part.size
    return np.append(new, old[at:])
