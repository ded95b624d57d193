"""What the nonlinear filters need from a model, and models made of the user's own functions.

Inside the filters, N particles are the columns of an (n, N) array.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._input.checks import (
    Array,
    Seed,
    as_count,
    as_covariance,
    as_finite,
    as_floats,
    as_generator,
)
from kalmanlib._linear.model import MAX_STEPS
from kalmanlib._runtime.vector_math import private_generator
from kalmanlib._statespace.matrices import covariance_root
from kalmanlib._statespace.noise import multiply_paths, standard_noise
from kalmanlib._statespace.outliers import Contaminations, InnovationOutliers
from kalmanlib._statespace.simulation import Contaminator, Simulation

# One covariance matrix of this size takes 800 MB.
MAX_OBS_DIM = 10**4


class Extent(NamedTuple):
    """The range of a scalar state, and the narrowest standard deviation a grid must resolve."""

    low: float
    high: float
    resolution: float


class Model:
    """A Markov state, and the mean and covariance of the observation given that state."""

    @property
    def obs_dim(self) -> int:
        """The number of observed variables."""
        return 1

    def simulate(
        self,
        T: int,
        rng: Seed = None,
        contamination: Contaminations = None,
        *,
        paths: int | None = None,
    ) -> Simulation:
        """Draw `states` (T, n) and Gaussian `observations` (T, p) for t = 1..T.

        Parameters
        ----------
        T : int
            The number of times.
        rng : int or numpy.random.Generator, optional
            A seed gives the same clean path with and without contamination.
        contamination : optional
            The paper's are ``ScaledOutliers(0.05, 4)``, its (4.2), and ``AdditiveOutliers(0.05,
            Normal(cov=16), on_top=True)``, its (4.5).
        paths : int, optional
            Draw this many independent paths, on a leading axis. With one seed, a higher
            probability of outliers then adds some and changes nothing else.

        Returns
        -------
        Simulation
            The states, the observations, and which times were contaminated.
        """
        steps, generator = as_count("T", T, at_most=MAX_STEPS), as_generator(rng)
        contaminator = Contaminator(contamination, steps, paths, generator)
        standard = standard_noise(generator, contaminator.count, steps, self.obs_dim)
        states, mean, root = self._paths(steps, private_generator(generator), contaminator)
        noise = multiply_paths(np.array(root, ndmin=4, copy=None), standard)
        observations = contaminator.obs_noise(noise)
        observations += mean
        return contaminator.simulation(states, observations)

    def _paths(
        self, steps: int, rng: np.random.Generator, contaminator: Contaminator
    ) -> tuple[Array, Array, Array]:
        """The states (B, T, n) of the contaminator's B paths, and the law of their observations.

        That is a mean and a root of a covariance, which broadcast to (B, T, p) and (B, T, p, p).
        """
        self._refuse_innovation_outliers(contaminator)
        particles = self._start(contaminator.count, rng)
        rows = []
        for t in range(1, steps + 1):
            particles = self._move(particles, t, rng)
            rows.append((self._states(particles).T.copy(), *self._moments(particles, t)))
        states, mean, cov = (
            np.stack(np.broadcast_arrays(*part), axis=1) for part in zip(*rows, strict=True)
        )
        return states, mean, roots_along_paths(cov)

    def _refuse_innovation_outliers(self, contaminator: Contaminator) -> None:
        if any(isinstance(kind, InnovationOutliers) for kind in contaminator.kinds):
            raise InputError(
                f"contamination cannot be InnovationOutliers: a {type(self).__name__} has no "
                "additive state noise"
            )

    def _start(self, count: int, rng: np.random.Generator) -> Array:
        """Particles for time 0."""
        raise NotImplementedError

    def _move(self, particles: Array, t: int, rng: np.random.Generator, threads: int = 1) -> Array:
        """Particles for time t from those for t - 1, which may be overwritten."""
        raise NotImplementedError

    def _moments(self, particles: Array, t: int, threads: int = 1) -> tuple[Array, Array]:
        """The observation's mean (N or 1, p) and covariance (N or 1, p, p)."""
        raise NotImplementedError

    def _nearest(self, mean: Array, y: Array) -> Array:
        """The means of `_moments`, with any angles on the turn that is nearest to y."""
        return mean

    def _states(self, particles: Array) -> Array:
        """The states (n, N) of the particles, which for a finite model are only indices."""
        return particles

    def _require_steps(self, name: str, steps: int) -> None:
        """Refuse times that the model does not describe."""

    def _varies(self) -> bool:
        """Whether the model may depend on time."""
        return False

    def _extent(self, steps: int) -> Extent | None:
        """The range for a grid over `steps` times, or None. Refuses a model that has no grid."""
        raise InputError(f"model must have a continuous scalar state, got {type(self).__name__}")

    def _start_logpdf(self, grid: Array) -> Array:
        """The log density at time 0, up to a constant."""
        raise NotImplementedError

    def _move_logpdf(self, new: Array, old: Array, t: int) -> Array:
        """The log density of the transition to time t, up to a constant."""
        raise NotImplementedError


class NonlinearModel(Model):
    """A state-space model given by vectorised NumPy functions.

    `x` holds one state per particle, with shape (N,) or (N, n) as `initial` returned it. Time `t`
    counts from 1, so functions can look up regressors or past observations.

    Parameters
    ----------
    initial : callable
        ``initial(N, rng)`` draws N states for time 0.
    transition : callable
        ``transition(x, t, rng)`` draws the states at time t from those at t - 1.
    obs_mean : callable or constant
        ``obs_mean(x, t)`` has shape (N, p); or (N,) if p = 1. A constant has shape () or (p,).
    obs_cov : callable or constant
        ``obs_cov(x, t)`` has shape (N, p, p), or (N,) for multiples of the identity. A constant has
        shape () or (p, p).
    obs_dim : int
        The number p of observed variables.
    initial_logpdf, transition_logpdf : callable, optional
        Only for `GridFilter`: ``initial_logpdf(x)`` and ``transition_logpdf(new, old, t)``, up to
        constants. `new` is a row and `old` a column.

    Examples
    --------
    >>> model = NonlinearModel(
    ...     initial=lambda N, rng: rng.normal(size=N),
    ...     transition=lambda x, t, rng: np.sin(x) + rng.normal(size=x.shape),
    ...     obs_mean=lambda x, t: x**3, obs_cov=0.5)
    >>> model.simulate(20, rng=0).states.shape
    (20, 1)
    """

    def __init__(
        self,
        *,
        initial: Callable[..., Any],
        transition: Callable[..., Any],
        obs_mean: Any = 0.0,
        obs_cov: Any = 1.0,
        obs_dim: int = 1,
        initial_logpdf: Callable[..., Any] | None = None,
        transition_logpdf: Callable[..., Any] | None = None,
    ) -> None:
        optional = {"initial_logpdf": initial_logpdf, "transition_logpdf": transition_logpdf}
        self._functions: dict[str, Any] = {"initial": initial, "transition": transition}
        self._functions |= {name: f for name, f in optional.items() if f is not None}
        for name, function in self._functions.items():
            if not callable(function):
                raise InputError(f"{name} must be a function, got {function!r}")
        self._obs_dim = as_count("obs_dim", obs_dim, at_most=MAX_OBS_DIM)
        self._obs_mean, self._obs_cov = obs_mean, obs_cov
        self._flat = True

    @property
    def obs_dim(self) -> int:
        """The number of observed variables."""
        return self._obs_dim

    def _in_user_layout(self, particles: Array) -> Array:
        """The particles with shape (N,) or (N, n), as `initial` returned them."""
        return particles[0] if self._flat else particles.T

    def _start(self, count: int, rng: np.random.Generator) -> Array:
        states = as_finite("the result of initial", self._functions["initial"](count, rng))
        if states.ndim not in (1, 2) or len(states) != count or states.size == 0:
            raise InputError(
                f"initial must return shape ({count},) or ({count}, n), got {states.shape}"
            )
        self._flat = states.ndim == 1
        return np.array(states.reshape(count, -1).T, order="C")

    def _move(self, particles: Array, t: int, rng: np.random.Generator, threads: int = 1) -> Array:
        old = self._in_user_layout(particles)
        name = f"the result of transition at time {t}"
        new = as_finite(name, self._functions["transition"](old, t, rng))
        if new.shape != old.shape:
            raise InputError(f"{name} must have shape {old.shape}, got {new.shape}")
        return np.array(new.reshape(len(new), -1).T, order="C")

    def _moments(self, particles: Array, t: int, threads: int = 1) -> tuple[Array, Array]:
        x = self._in_user_layout(particles).view()
        x.flags.writeable = False
        mean, cov = (f(x, t) if callable(f) else f for f in (self._obs_mean, self._obs_cov))
        return as_moments(mean, cov, len(x), self.obs_dim, f" at time {t}")

    def _varies(self) -> bool:
        return True

    def _extent(self, steps: int) -> None:
        if not {"initial_logpdf", "transition_logpdf"} <= self._functions.keys():
            raise InputError("a grid needs the model's initial_logpdf and transition_logpdf")
        if len(self._start(2, np.random.default_rng(0))) != 1:
            raise InputError("model must have a scalar state, but initial returns vectors")

    def _start_logpdf(self, grid: Array) -> Array:
        return self._log_density("initial_logpdf", grid.shape, grid)

    def _move_logpdf(self, new: Array, old: Array, t: int) -> Array:
        return self._log_density("transition_logpdf", (old.size, new.size), new, old, t)

    def _log_density(self, name: str, shape: tuple[int, ...], *arguments: Any) -> Array:
        values = as_floats(f"the result of {name}", self._functions[name](*arguments))
        # A transition that does not depend on the old state may return a single row.
        one_row = (1, shape[-1]) if len(shape) == 2 else shape
        if values.shape not in (shape, one_row):
            raise InputError(f"{name} must return shape {shape}, got {values.shape}")
        if not (values < np.inf).all():
            raise InputError(f"{name} must not return NaN or +inf")
        return np.broadcast_to(values, shape)


def roots_along_paths(cov: Array) -> Array:
    """Roots of the covariances (B, T, p, p)."""
    if cov.shape[-1] == 1 and len(cov) > 1:
        # Far quicker. It rounds differently, so a single path keeps the general routine.
        return np.sqrt(cov)
    return covariance_root(cov)


def as_moments(mean: Any, cov: Any, count: int, dim: int, when: str = "") -> tuple[Array, Array]:
    """Check `obs_mean` and `obs_cov`; give them shapes (count or 1, p) and (count or 1, p, p)."""
    mean, cov = as_finite(f"obs_mean{when}", mean), as_finite(f"obs_cov{when}", cov)
    if mean.ndim == 0:
        mean = np.full(dim, mean)
    is_one_scalar_each = dim == 1 and mean.shape == (count,)
    if mean.shape not in ((dim,), (count, dim)) and not is_one_scalar_each:
        raise InputError(
            f"obs_mean{when} must have shape ({count}, {dim}) or ({dim},), for {dim} observed "
            f"variable(s); got {mean.shape}"
        )
    if cov.shape in ((), (count,)) or (dim == 1 and cov.shape == (count, 1)):
        if cov.min() < 0:
            raise InputError(f"obs_cov{when} must not be negative, got {cov.min()}")
        cov = cov.reshape(-1, 1, 1) * np.eye(dim) if dim > 1 else cov.copy()
    elif cov.shape in ((dim, dim), (count, dim, dim)):
        cov = as_covariance(f"obs_cov{when}", cov, dim, stacked=True)
    else:
        raise InputError(
            f"obs_cov{when} must be a scalar or have shape ({count},), ({dim}, {dim}) or "
            f"({count}, {dim}, {dim}), got {cov.shape}"
        )
    return mean.reshape(-1, dim).copy(), cov.reshape(-1, dim, dim)
