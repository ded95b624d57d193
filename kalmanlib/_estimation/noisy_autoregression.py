"""The family "ar": a stationary autoregression around a mean, plus noise."""

import numpy as np

from kalmanlib._estimation import scales
from kalmanlib._estimation.blocks import AutoregressionBlock, NoiseBlock
from kalmanlib._estimation.data import Data
from kalmanlib._estimation.families import MAX_VARIANCE, BlockFamily
from kalmanlib._estimation.objectives import Objective
from kalmanlib._estimation.regressors import regression_with_mean
from kalmanlib._estimation.structure import Structure
from kalmanlib._estimation.transform import Positive, Transform, Values
from kalmanlib._input.checks import Array

# These are shares of the series' variance: below which a variance hardly shows, and those of the
# noise at the starts and at the probes.
_LEAST_SHARE = 1e-6
_STARTING_NOISE, _PROBED_NOISE = (0.0, 0.1, 0.5), (0.0, 1e-5, 1e-3, 0.01, 0.1)
# The coordinates of the first two partial autocorrelations at the starts.
_STARTING_FIRST, _STARTING_SECOND = (-1.0, 0.3, 1.0, 2.0), (-0.8, 0.0, 0.5)


class NoisyAutoregression(BlockFamily):
    """The variances are those of the noise and of the autoregression itself, not its innovations.

    Their sum is then that of the series, whatever the partial autocorrelations.
    """

    further_starts = 3

    def __init__(self, data: Data, objective: Objective, order: int) -> None:
        self.regressors = regression_with_mean(data, objective.robust)
        rest = (data.rows[:, 0] - self.regressors.design @ self.regressors.first)[data.seen]
        size = scales.scale_despite_ties(rest, data.rows, objective.robust)
        self.scale, self.is_exact = size or scales.nominal_scale(data.rows), not size
        self.structure = Structure([NoiseBlock(), AutoregressionBlock([0.0] * order)])
        self._set_model()

        variance = Positive(_LEAST_SHARE * self.scale**2, MAX_VARIANCE * self.scale**2)
        self.transform = Transform([variance, variance], partials=order)
        self.probes = {0: np.log1p(np.divide(_PROBED_NOISE, _LEAST_SHARE)).tolist()}
        self.candidates = [
            np.append(
                np.log1p(np.divide([noise, 1 - noise], _LEAST_SHARE)),
                [first, second, *[0.0] * order][:order],
            )
            for noise in _STARTING_NOISE
            for first in _STARTING_FIRST
            for second in (_STARTING_SECOND if order > 1 else (0.0,))
        ]

    def _block(self, values: Values) -> tuple[AutoregressionBlock, Array]:
        """The autoregression, and the variances of the noise and of its innovations."""
        block = AutoregressionBlock(values.partials.tolist())
        return block, values.variances * (1.0, block.innovation_share)

    def changes(self, values: Values, moved: Array) -> dict[str, Array]:
        block, variances = self._block(values)
        self.structure.update(block)
        return self._changes(variances, moved)

    def describe(self, values: Values, mean: float) -> dict[str, float]:
        block, variances = self._block(values)
        named = dict(zip(self.structure.variance_names, variances.tolist(), strict=True))
        lags = {f"ar_{lag}": value for lag, value in enumerate(block.coefficients, 1)}
        return named | {"mean": mean} | lags
