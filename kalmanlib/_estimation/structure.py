"""Add up blocks: their states stand side by side, and their contributions to y are summed."""

from collections.abc import Sequence

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._estimation.blocks import Block, NoiseBlock
from kalmanlib._input.checks import Array

MAX_STATES = 200
# On uneven times, each variance has a matrix for every row. This bounds the numbers in one.
MAX_UNEVEN_NUMBERS = 2 * 10**7


class Structure:
    """The matrices of a sum of blocks, for any variances. Those are in the order of the blocks.

    `waits` has the time before each of some uneven rows. The matrices then have an axis of time.
    """

    def __init__(self, blocks: Sequence[Block], waits: Array | None = None) -> None:
        self.blocks, self._waits = list(blocks), waits
        self.variance_names = [name for block in blocks for name in block.variance_names]
        self._states = _consecutive([block.size for block in blocks])
        self._variances = _consecutive([len(block.variance_names) for block in blocks])
        self.state_dim = n = self._states[-1].stop
        self.diffuse = [
            states.start + k
            for block, states in zip(blocks, self._states, strict=True)
            for k in range(block.diffuse)
        ]
        """The states that have no stationary distribution."""
        self._has_noise = isinstance(blocks[0], NoiseBlock)

        loadings = [block.loading() for block in blocks]
        rows = max((loading.shape[:-1] for loading in loadings), key=len)
        self.observation = np.zeros((*rows, 1, n))
        times, count = () if waits is None else waits.shape, len(self.variance_names)
        self.transition = np.zeros((*times, n, n))
        self.noise = np.zeros((count, *times, n, n))
        """The state covariance for each variance at 1."""
        self.stationary = np.zeros((count, n, n))
        """Likewise the stationary covariance, with 0 for the diffuse states."""
        for position, (block, loading) in enumerate(zip(blocks, loadings, strict=True)):
            self.observation[..., 0, self._states[position]] = loading
            self._write(position, block)

    def _write(self, position: int, block: Block) -> None:
        states, variances = self._states[position], self._variances[position]
        transition, noise = block.dynamics(self._waits)
        self.transition[..., states, states] = transition
        self.noise[variances, ..., states, states] = noise
        if block.diffuse < block.size:
            stationary = slice(states.start + block.diffuse, states.stop)
            self.stationary[variances, stationary, stationary] = block.stationary_cov()
        self.blocks[position] = block

    def _position(self, kind: type[Block]) -> int:
        return [type(block) for block in self.blocks].index(kind)

    def states_of(self, kind: type[Block]) -> slice:
        """The states of the first block of this kind."""
        return self._states[self._position(kind)]

    def update(self, block: Block) -> None:
        """Replace the first block of the same kind and size, in place."""
        self._write(self._position(type(block)), block)

    def state_cov(self, variances: Array) -> Array:
        """The covariance of the states' noise."""
        return _weighted_sum(variances, self.noise)

    def stationary_cov(self, variances: Array) -> Array:
        """The covariance of the stationary states, with 0 for the diffuse ones."""
        return _weighted_sum(variances, self.stationary)

    def obs_variance(self, variances: Array) -> float:
        """That of the `NoiseBlock`, which comes first if there is one."""
        return variances[0] if self._has_noise else 0.0

    def arrays(self, variances: Array) -> dict[str, Array]:
        """Those of a `LinearModel` without offsets, whose diffuse states start at exactly 0."""
        return {
            "transition": self.transition,
            "observation": self.observation,
            "state_cov": self.state_cov(variances),
            "obs_cov": np.full((1, 1), self.obs_variance(variances)),
            "state_offset": np.zeros(self.state_dim),
            "obs_offset": np.zeros(1),
            "initial_mean": np.zeros(self.state_dim),
            "initial_cov": self.stationary_cov(variances),
        }

    def path(self, times: Array) -> Array:
        """How the diffuse states of time 0 show at these times, if no noise disturbs them."""
        return np.hstack([block.path(times) for block in self.blocks])

    def drift(self) -> Array:
        """The matrix of a `ContinuousModel`."""
        drift = np.zeros((self.state_dim, self.state_dim))
        for block, states in zip(self.blocks, self._states, strict=True):
            if block.size:
                drift[states, states] = block.drift()
        return drift


def require_size(blocks: Sequence[Block], uneven_rows: int = 0) -> None:
    """Refuse a model with too many states. Only `harmonics` can ask for that many."""
    n = sum(block.size for block in blocks)
    if n > MAX_STATES:
        raise InputError(f"harmonics asks for {n} states, but the limit is {MAX_STATES}")
    if uneven_rows * n**2 > MAX_UNEVEN_NUMBERS:
        raise InputError(
            f"y may have at most {MAX_UNEVEN_NUMBERS // n**2:,} rows for {n} states on uneven "
            f"times, got {uneven_rows:,}"
        )


def _consecutive(sizes: list[int]) -> list[slice]:
    slices, start = [], 0
    for size in sizes:
        slices.append(slice(start, start + size))
        start += size
    return slices


def _weighted_sum(weights: Array, matrices: Array) -> Array:
    return (weights @ matrices.reshape(len(matrices), -1)).reshape(matrices.shape[1:])
