"""The stochastic part of the model: a level, perhaps a slope, an autoregression, and noise."""

import math
from typing import NamedTuple

import numpy as np

from kalmanlib._estimation.blocks import AutoregressionBlock, Block, NoiseBlock, TrendBlock
from kalmanlib._estimation.structure import Structure
from kalmanlib._input.checks import Array

# The variance of an unknown start, shift or turn, over the sum of the variances of one step.
VAGUE = 1e6


class Dynamics(NamedTuple):
    """The variances of the disturbances in one usual step, and the autoregression's shape."""

    noise: float
    level: float
    slope: float | None = None
    """None if the level has no slope."""
    autoregression: float = 0.0
    partials: tuple[float, ...] = ()
    """The partial autocorrelations, as many as the autoregression's order."""

    @property
    def trend_states(self) -> int:
        """1 for a level, and 2 with a slope. They are the first states."""
        return 1 if self.slope is None else 2

    @property
    def variances(self) -> Array:
        """Those that the model has, in the order of its blocks."""
        slope = [] if self.slope is None else [self.slope]
        autoregression = [self.autoregression] if self.partials else []
        return np.array([self.noise, self.level, *slope, *autoregression], dtype=float)

    @property
    def lags(self) -> list[float]:
        """The coefficients of the autoregression."""
        return AutoregressionBlock(self.partials).coefficients

    @property
    def parameters(self) -> dict[str, float]:
        """The variances and the coefficients, by their names in `Analysis.fit`."""
        named = {"obs_variance": self.noise, "level_variance": self.level}
        if self.slope is not None:
            named["slope_variance"] = self.slope
        if self.partials:
            named["ar_variance"] = self.autoregression
        return named | {f"ar_{k + 1}": lag for k, lag in enumerate(self.lags)}

    @property
    def cycle(self) -> float | None:
        """The period in rows at which the autoregression swings, if a swing is plain to see."""
        if len(self.partials) < 2 or self.partials[1] >= 0:
            return None
        first, second = self.lags
        modulus = math.sqrt(-second)  # that of its roots, if they are complex
        angle = math.acos(np.clip(first / (2 * modulus), -1, 1))
        # It must turn at least twice as fast as it decays.
        return 2 * math.pi / angle if -2 * math.log(modulus) < angle < math.pi else None

    def times(self, factor: float) -> "Dynamics":
        """With all variances multiplied by `factor`."""
        slope = None if self.slope is None else factor * self.slope
        variances = factor * self.noise, factor * self.level, slope, factor * self.autoregression
        return Dynamics(*variances, self.partials)

    def as_shares(self) -> "Dynamics":
        """With variances that add up to 1."""
        return self.times(1 / (self.noise + self.level + (self.slope or 0) + self.autoregression))

    def per_unit_of_time(self, usual_step: float) -> "Dynamics":
        """With the level's and the slope's variances for one unit of time, not one usual step."""
        slope = None if self.slope is None else self.slope / usual_step**3
        return self._replace(level=self.level / usual_step, slope=slope)

    def with_blocks(self, trend: bool, order: int) -> "Dynamics":
        """Without the blocks that are not wanted. New variances and partials are 0."""
        return Dynamics(
            noise=self.noise,
            level=self.level,
            slope=(self.slope or 0.0) if trend else None,
            autoregression=self.autoregression if order else 0.0,
            partials=(*self.partials, 0.0, 0.0)[:order],
        )

    def structure(self, waits: Array | None) -> Structure:
        """The sum of its blocks, on even steps or with these `waits` before each row."""
        blocks: list[Block] = [NoiseBlock(), TrendBlock(self.slope is not None)]
        if self.partials:
            blocks.append(AutoregressionBlock(self.partials))
        return Structure(blocks, waits)

    def arrays(self, waits: Array | None, scale: Array | None) -> dict[str, Array]:
        """Those of a `LinearModel` whose level and slope start at exactly 0."""
        structure = self.structure(waits)
        arrays = structure.arrays(self.variances)
        if scale is not None:
            arrays["observation"], factors = scaled(structure, scale)
            arrays["state_cov"] = arrays["state_cov"] * factors
            arrays["obs_cov"] = arrays["obs_cov"] * scale[:, None, None] ** 2
        return arrays

    def spectrum(self, angles: Array) -> Array:
        """2 pi times the spectral density, at frequencies in radians per usual step."""
        integration = 0.25 / np.sin(angles / 2) ** 2
        density = self.noise + (self.level + (self.slope or 0) * integration) * integration
        if self.partials:
            polynomial = np.polyval([*np.negative(self.lags[::-1]), 1], np.exp(1j * angles))
            density = density + self.autoregression / np.abs(polynomial) ** 2
        return density


def scaled(structure: Structure, scale: Array) -> tuple[Array, Array]:
    """(T, 1, n) each: the observation matrices under this scale, and factors for the state noise.

    The scale multiplies the disturbances of the level and the slope. It multiplies the
    autoregression itself, which can therefore vanish from one row to the next.
    """
    is_trend, scale = np.arange(structure.state_dim) < len(structure.diffuse), scale[:, None, None]
    return structure.observation * np.where(is_trend, 1.0, scale), np.where(is_trend, scale**2, 1.0)
