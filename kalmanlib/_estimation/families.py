"""What a family of models offers to a search, and the base of those that are sums of blocks."""

from typing import Any

import numpy as np

from kalmanlib._estimation.data import Data
from kalmanlib._estimation.differenced import BandedCovariance, Differences
from kalmanlib._estimation.regressors import Regressors
from kalmanlib._estimation.search import Bounds
from kalmanlib._estimation.start import VAGUE, Start
from kalmanlib._estimation.structure import Structure
from kalmanlib._estimation.transform import Transform, Values
from kalmanlib._input.checks import Array
from kalmanlib._linear.continuous import ContinuousModel
from kalmanlib._linear.model import LinearModel, trusted_model

# A trace of noise, in units of the scale squared, keeps the likelihood finite when every
# variance is at 0.
_NOISE_TRACE = 1e-14
# The largest variance, in the same units.
MAX_VARIANCE = 2e5


class Family:
    """A map from `Values` to the arrays of a `LinearModel`, made for one series.

    The model describes y less the effect of the regressors. In the methods, `moved` is how far
    their coefficients are from the first guess.
    """

    model: LinearModel
    """A member of the family, which has the arrays that do not depend on the parameters."""
    transform: Transform
    regressors: Regressors
    candidates: list[Array]
    """Points to start from."""
    probes: dict[int, list[float]]
    """Other values to try for single coordinates, in case a search stopped on a plateau."""
    further_starts = 0
    """From how many candidates to search, besides the best one and those that the probes pick."""
    roughness = 1.0
    """How much coarser than usual a search may be."""
    scale = 1.0
    """Roughly the size of an innovation."""
    vague_rows: Array = np.empty(0, dtype=int)
    """The rows that a vague prior cannot predict, which the likelihood leaves out."""
    ignored_rows: Array = np.empty(0, dtype=int)
    """Outliers that a vague prior would believe, which the likelihood takes for gaps."""
    is_exact = False
    """Does the series follow the model without any noise?"""
    may_round = False
    """Does a user's function, which may round them, turn the parameters into the model?"""

    @property
    def bounds(self) -> Bounds:
        """Of the coordinates."""
        return self.transform.bounds

    @property
    def diffuse(self) -> tuple[int, ...]:
        """The states that have no stationary distribution."""
        return self.model.diffuse

    def changes(self, values: Values, moved: Array) -> dict[str, Array]:
        """The arrays of `model` that depend on the parameters."""
        raise NotImplementedError

    def describe(self, values: Values, mean: float) -> dict[str, float]:
        """The parameters by their public names. `mean` is that of `regressors`, or 0."""
        raise NotImplementedError

    def member(self, values: Values, moved: Array) -> LinearModel:
        """The model with these parameters."""
        arrays = {key: np.array(value) for key, value in self.model.__getstate__().items()}
        for key, value in self.changes(values, moved).items():
            arrays[key][...] = value
        return trusted_model(arrays)

    def for_any_times(
        self, model: LinearModel, values: Values, earlier: float
    ) -> LinearModel | ContinuousModel:
        """A member with its prior moved back over leading gaps of this duration."""
        return model

    def with_refined_start(self, values: Values) -> "Family | None":
        """The family again, if robust estimates let it find a better start."""
        return None

    def differences(self, data: Data) -> Differences | None:
        """Those whose Gaussian likelihood is much quicker than the filter's, if there are any."""
        return None

    def banded_covariance(self, values: Values, differences: Differences) -> BandedCovariance:
        """The covariance of the `differences`."""
        raise NotImplementedError


class BlockFamily(Family):
    """The models are sums of blocks. A subclass sets `structure`, and `start` if that has need."""

    structure: Structure
    start: Start | None = None

    @property
    def diffuse(self) -> tuple[int, ...]:
        return tuple(self.structure.diffuse)

    def _set_model(self, is_vague: bool = False) -> None:
        """Set `model`, from `structure` and `start`. The diffuse states come first."""
        arrays = self.structure.arrays(np.ones(len(self.structure.variance_names)))
        arrays["obs_cov"], arrays["initial_cov"][:] = np.ones((1, 1)), 0
        if self.start is not None:
            count = len(self.start.mean)
            arrays["initial_mean"][:count] = self.start.mean
            if not self.is_exact:
                shape = VAGUE * np.eye(count) if is_vague else self.start.shape
                arrays["initial_cov"][:count, :count] = self.scale**2 * shape
        self.model = trusted_model(arrays)

    def _with_trace(self, variances: Array) -> Array:
        """The first variance is that of the noise, or in ARIMA of the innovations."""
        variances = variances.copy()
        variances[0] += _NOISE_TRACE * self.scale**2
        return variances

    def _changes(self, variances: Array, moved: Array) -> dict[str, Array]:
        """`changes`, for the blocks that `structure` has now."""
        structure, variances = self.structure, self._with_trace(variances)
        changed: dict[str, Any] = {
            "obs_cov": structure.obs_variance(variances),
            "state_cov": structure.state_cov(variances),
        }
        if len(structure.diffuse) < structure.state_dim:
            changed["transition"] = structure.transition
            changed["initial_cov"] = self.model.initial_cov + structure.stationary_cov(variances)
        if self.start is not None and len(moved):
            changed["initial_mean"] = mean = self.model.initial_mean.copy()
            mean[: len(self.start.mean)] -= self.start.carried @ moved
        return changed

    def for_any_times(
        self, model: LinearModel, values: Values, earlier: float
    ) -> LinearModel | ContinuousModel:
        count = len(self.diffuse)
        if not earlier or not count:
            return model
        back = np.eye(model.state_dim)
        back[:count, :count] = steps_back(model.transition[:count, :count], earlier)
        return model.replace(**moved_prior(model, back))


def steps_back(transition: Array, steps: float) -> Array:
    """The matrix that undoes so many steps."""
    return np.linalg.matrix_power(np.linalg.inv(transition), int(steps))


def moved_prior(model: LinearModel, matrix: Array) -> dict[str, Any]:
    """The prior of `matrix` times the model's initial state."""
    cov = matrix @ model.initial_cov @ matrix.T
    return {"initial_mean": matrix @ model.initial_mean, "initial_cov": (cov + cov.T) / 2}
