"""Models whose state is a Gaussian autoregression: stochastic volatility and `LinearModel`."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, check_field
from kalmanlib._linear.model import LinearModel, System
from kalmanlib._nonlinear.blocks import affine, standard_normal
from kalmanlib._nonlinear.models.general import Extent, Model, roots_along_paths
from kalmanlib._statespace.matrices import covariance_root
from kalmanlib._statespace.simulation import Contaminator, propagate

# Half the width of an automatic grid, in standard deviations of the unobserved state.
_GRID_HALF_WIDTH = 7.0
# exp overflows at 709; this leaves room for a grid to widen.
_MAX_LOG_VARIANCE = 600
# As a function of the log variance, an observation's density has features about this wide.
_LOG_VARIANCE_RESOLUTION = 0.3


@dataclass(frozen=True)
class StochasticVolatility(Model):
    """The model (4.14): y[t] = exp(x[t] / 2) e[t] and x[t] = a + b x[t-1] + sigma u[t].

    The noises e and u are standard normal, and x[0] has the stationary distribution. The defaults
    are the paper's.

    Parameters
    ----------
    a : float
        The intercept of the log variance x.
    b : float
        Its persistence, strictly between -1 and 1.
    sigma : float
        The standard deviation of its noise.

    Examples
    --------
    >>> round(StochasticVolatility(a=-0.005, b=0.99, sigma=0.1).stationary_mean, 6)
    -0.5
    """

    a: float = -0.005
    b: float = 0.99
    sigma: float = 0.1
    _bounds: ClassVar = {"b": (-1, 1), "sigma": (0, None)}

    def __post_init__(self) -> None:
        check_field(self, "a")
        check_field(self, "b", above=-1, below=1)
        check_field(self, "sigma", above=0)
        if abs(self.stationary_mean) + _GRID_HALF_WIDTH * self.stationary_std > _MAX_LOG_VARIANCE:
            raise InputError(f"a, b and sigma give variances exp(x) that overflow: {self}")

    @property
    def stationary_mean(self) -> float:
        """The mean of the log variance x."""
        return self.a / (1 - self.b)

    @property
    def stationary_std(self) -> float:
        """The standard deviation of the log variance x."""
        return self.sigma / math.sqrt(1 - self.b**2)

    def _paths(
        self, steps: int, rng: np.random.Generator, contaminator: Contaminator
    ) -> tuple[Array, Array, Array]:
        start = rng.normal(self.stationary_mean, self.stationary_std, (contaminator.count, 1))
        noise = rng.normal(0, self.sigma, (contaminator.count, steps, 1))
        shocks = self.a + contaminator.state_noise(noise)
        states = propagate(np.full((1, 1, 1), self.b), start, shocks)
        return states, np.zeros(1), roots_along_paths(np.exp(states)[..., None])

    def _start(self, count: int, rng: np.random.Generator) -> Array:
        return self.stationary_mean + self.stationary_std * standard_normal(rng, 1, count)

    def _move(self, particles: Array, t: int, rng: np.random.Generator, threads: int = 1) -> Array:
        noise = standard_normal(rng, 1, particles.size, threads)
        return self.a + self.b * particles + self.sigma * noise

    def _moments(self, particles: Array, t: int, threads: int = 1) -> tuple[Array, Array]:
        return np.zeros((1, 1)), np.exp(particles).reshape(-1, 1, 1)

    def _extent(self, steps: int) -> Extent:
        half_width = _GRID_HALF_WIDTH * self.stationary_std
        resolution = min(self.sigma, _LOG_VARIANCE_RESOLUTION)
        return Extent(
            self.stationary_mean - half_width, self.stationary_mean + half_width, resolution
        )

    def _start_logpdf(self, grid: Array) -> Array:
        return -0.5 * ((grid - self.stationary_mean) / self.stationary_std) ** 2

    def _move_logpdf(self, new: Array, old: Array, t: int) -> Array:
        return -0.5 * ((new - (self.a + self.b * old)) / self.sigma) ** 2


class LinearAdapter(Model):
    """Lets the nonlinear filters run a `LinearModel`."""

    def __init__(self, model: LinearModel) -> None:
        model._require_prior("a particle or grid filter")
        self._model = model
        self._noise_roots = covariance_root(model._system.state_cov)

    @property
    def obs_dim(self) -> int:
        return self._model.obs_dim

    def _at(self, t: int) -> System:
        """The model's matrices and offsets at time t."""
        return System(*(part[min(t, len(part)) - 1] for part in self._model._system))

    def _start(self, count: int, rng: np.random.Generator) -> Array:
        noise = standard_normal(rng, self._model.state_dim, count)
        return self._model.initial_mean[:, None] + covariance_root(self._model.initial_cov) @ noise

    def _move(self, particles: Array, t: int, rng: np.random.Generator, threads: int = 1) -> Array:
        system = self._at(t)
        root = self._noise_roots[min(t, len(self._noise_roots)) - 1]
        noise = standard_normal(rng, len(root), particles.shape[1], threads)
        moved = affine(system.state_offset[:, None], system.transition, particles, threads)
        return affine(moved, root, noise, threads)

    def _moments(self, particles: Array, t: int, threads: int = 1) -> tuple[Array, Array]:
        system = self._at(t)
        mean = affine(system.obs_offset[:, None], system.observation, particles, threads)
        return mean.T, system.obs_cov[None]

    def _require_steps(self, name: str, steps: int) -> None:
        self._model._require_steps(name, steps)

    def _varies(self) -> bool:
        return self._model.horizon is not None

    def _extent(self, steps: int) -> Extent:
        model = self._model
        if model.state_dim != 1 or model.state_cov.min() <= 0:
            raise InputError("model must have one state and a positive state_cov for a grid")
        mean, variance = model.initial_mean.item(), model.initial_cov.item()
        marginals = [(mean, math.sqrt(variance))]
        resolution = math.sqrt(min(model.state_cov.min(), variance or math.inf))
        for t in range(1, steps + 1):
            system = self._at(t)
            slope, noise = system.transition.item(), system.state_cov.item()
            mean = slope * mean + system.state_offset.item()
            variance = slope * slope * variance + noise
            marginals.append((mean, math.sqrt(variance)))
            resolution = min(resolution, math.sqrt(noise) / max(abs(slope), 1))
        low = min(mean - _GRID_HALF_WIDTH * sd for mean, sd in marginals)
        high = max(mean + _GRID_HALF_WIDTH * sd for mean, sd in marginals)
        return Extent(low, high, resolution)

    def _start_logpdf(self, grid: Array) -> Array:
        variance = self._model.initial_cov.item()
        if variance == 0:
            return np.zeros(len(grid))
        return -0.5 * (grid - self._model.initial_mean) ** 2 / variance

    def _move_logpdf(self, new: Array, old: Array, t: int) -> Array:
        if t == 1 and self._starts_at_a_point():
            # That point need not lie on the grid: every row moves from it instead.
            old = np.full_like(old, self._model.initial_mean.item())
        system = self._at(t)
        return (
            -0.5 * (new - (system.transition * old + system.state_offset)) ** 2 / system.state_cov
        )

    def _starts_at_a_point(self) -> bool:
        return not self._model.initial_cov.any()


def as_model(model: object) -> Model:
    """Check a `model` argument."""
    if isinstance(model, LinearModel):
        return LinearAdapter(model)
    if not isinstance(model, Model):
        raise InputError(
            "model must be a LinearModel, NonlinearModel, NonlinearGaussianModel, "
            f"StochasticVolatility, FiniteStateModel, MSM or BivariateMSM, "
            f"got {type(model).__name__}"
        )
    return model


def public_model(model: Model) -> Model | LinearModel:
    """The object that `as_model` was given."""
    return model._model if isinstance(model, LinearAdapter) else model
