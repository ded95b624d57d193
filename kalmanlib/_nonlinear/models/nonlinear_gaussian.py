"""The nonlinear model with additive Gaussian noise.

For t = 1, 2, ...::

    x[t] = transition(x[t-1], t) + w[t],    Cov w = state_cov
    y[t] = observation(x[t], t)  + v[t],    Cov v = obs_cov

and x[0] has mean `initial_mean` and covariance `initial_cov`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, Seed, as_finite, as_floats, check_field, set_fields
from kalmanlib._linear.model import LinearModel
from kalmanlib._nonlinear.blocks import affine, standard_normal
from kalmanlib._nonlinear.models.angles import as_turns, wrapped, wrapped_around_mean
from kalmanlib._nonlinear.models.functions import StateFunction
from kalmanlib._nonlinear.models.general import Model
from kalmanlib._statespace.differences import Rounding, measure_rounding
from kalmanlib._statespace.interface import overridden_fields
from kalmanlib._statespace.matrices import covariance_root, multiply_rows
from kalmanlib._statespace.outliers import Contaminations
from kalmanlib._statespace.simulation import Contaminator, Simulation

_ARRAYS = ("state_cov", "obs_cov", "initial_mean", "initial_cov")
# A function's precision is measured at the first of these times at which it depends on the state.
_PROBED_TIMES = (1, 2)


class Equation(NamedTuple):
    """The state equation or the observation equation."""

    function: StateFunction
    jacobian: StateFunction | None
    noise: Array  # (T or 1, k, k)
    turns: Array  # (k,): a full turn for each output that is an angle, and otherwise 0

    def noise_at(self, t: int) -> Array:
        """The noise covariance at time t, which counts from 1."""
        return self.noise[min(t, len(self.noise)) - 1]


class ModelEquations(NamedTuple):
    """The two equations of a model."""

    state: Equation
    observation: Equation


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class NonlinearGaussianModel(Model):
    """A model for `Extended`, `Unscented` and `ParticleFilter`, with n states and m observed.

    Each function takes one state x of shape (n,) and the time t, which counts from 1. If all of
    them are compiled with ``numba.njit``, so is the whole filter. The model is immutable.
    A subclass's method or constant with the name of a parameter is used in place of that argument.

    Parameters
    ----------
    transition : callable
        ``transition(x, t)`` is the mean (n,) of the state at time t, given that at t - 1.
    observation : callable
        ``observation(x, t)`` is the mean (m,) of the observation at time t.
    state_cov : (n, n) or (T, n, n)
        The covariance of the noise that is added to the transition's result.
    obs_cov : (m, m) or (T, m, m)
        The covariance of the measurement error. As for `LinearModel`, a scalar is that multiple of
        the identity, row t-1 is used at time t, and covariances may be singular.
    initial_mean, initial_cov : (n,) and (n, n)
        The prior, at time 0.
    transition_jacobian, observation_jacobian : callable, optional
        Functions of (x, t) with shapes (n, n) and (m, n). Only `Extended` uses them, and it takes
        central differences where they are left out.
    state_angles, obs_angles : list of int
        The positions of the variables that are angles, counting from 0. The functions must give the
        same result, up to whole turns, for angles that are a turn apart.
    full_turn : float
        2 pi for radians, 360 for degrees.

    Attributes
    ----------
    state_dim, obs_dim : int
        n and m.
    horizon : int or None
        T if the noise varies with time.

    Examples
    --------
    >>> model = NonlinearGaussianModel(
    ...     transition=lambda x, t: np.sin(x), observation=lambda x, t: x**3,
    ...     state_cov=0.1, obs_cov=0.5, initial_mean=1, initial_cov=1)
    >>> model.simulate(20, rng=0).observations.shape
    (20, 1)
    """

    transition: Callable[[Array, int], ArrayLike]
    observation: Callable[[Array, int], ArrayLike]
    state_cov: Any
    obs_cov: Any
    initial_mean: Any
    initial_cov: Any
    transition_jacobian: Callable[[Array, int], ArrayLike] | None = None
    observation_jacobian: Callable[[Array, int], ArrayLike] | None = None
    state_angles: Sequence[int] = ()
    obs_angles: Sequence[int] = ()
    full_turn: float = 2 * math.pi

    if TYPE_CHECKING:
        # It checks and keeps the noise covariances and the prior. Its F and H are placeholders.
        _linear_template: LinearModel = NotImplemented
        _equations: ModelEquations = NotImplemented
        _roundings: dict[str, Rounding] = NotImplemented

    def __post_init__(self) -> None:
        set_fields(self, **overridden_fields(self, NonlinearGaussianModel))
        check_field(self, "full_turn", above=0)
        arrays: dict[str, Any] = {name: as_finite(name, getattr(self, name)) for name in _ARRAYS}
        n, m = self._dimensions(arrays)
        template = LinearModel(transition=np.eye(n), observation=np.zeros((m, n)), **arrays)
        set_fields(
            self, _linear_template=template, **{name: getattr(template, name) for name in _ARRAYS}
        )
        equations = ModelEquations(
            state=self._equation("transition", "state_angles", template._system.state_cov),
            observation=self._equation("observation", "obs_angles", template._system.obs_cov),
        )
        set_fields(self, _equations=equations, _roundings={})

    def _dimensions(self, arrays: dict[str, Array]) -> tuple[int, int]:
        """n and m. Each is at least 1, so that an empty array is refused under its own name."""
        matrices = [arrays[name] for name in ("state_cov", "initial_cov") if arrays[name].ndim > 1]
        n = max(matrices[0].shape[-1] if matrices else arrays["initial_mean"].size, 1)
        m = arrays["obs_cov"].shape[-1] if arrays["obs_cov"].ndim > 1 else self._count_observed(n)
        return n, max(m, 1)

    def _count_observed(self, n: int) -> int:
        """m, from a call of the observation function, since a scalar `obs_cov` does not tell."""
        if not callable(self.observation):
            return 1
        start = np.resize(as_finite("initial_mean", self.initial_mean), n)
        with np.errstate(all="ignore"):
            return as_floats("the result of observation at time 1", self.observation(start, 1)).size

    def _rounding(self, equation: Equation) -> Rounding:
        """The precision of an equation's function. It is measured once, at the prior."""
        function = equation.function
        if function.name not in self._roundings:
            cov = self.initial_cov + self._equations.state.noise_at(1)
            self._roundings[function.name] = measure_rounding(
                map(function.at_time, _PROBED_TIMES[: self.horizon]),
                self.initial_mean,
                sd=np.sqrt(cov.diagonal()),
                noise_sd=np.sqrt(equation.noise_at(1).diagonal()),
            )
        return self._roundings[function.name]

    def _equation(self, name: str, angles: str, noise: Array) -> Equation:
        """The equation whose function and angles are in the fields `name` and `angles`."""
        k = noise.shape[-1]
        jacobian = getattr(self, f"{name}_jacobian")
        if jacobian is not None:
            jacobian = StateFunction(f"{name}_jacobian", jacobian, (k, self.state_dim))
        turns = as_turns(angles, getattr(self, angles), k, self.full_turn)
        set_fields(self, **{angles: tuple(np.flatnonzero(turns).tolist())})
        return Equation(StateFunction(name, getattr(self, name), (k,)), jacobian, noise, turns)

    @property
    def state_dim(self) -> int:
        return self._linear_template.state_dim

    @property
    def obs_dim(self) -> int:
        return self._linear_template.obs_dim

    @property
    def horizon(self) -> int | None:
        return self._linear_template.horizon

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        set_fields(self, **saved)
        self.__post_init__()

    def __repr__(self) -> str:
        return repr(self._linear_template).replace("LinearModel", type(self).__name__)

    def replace(self, **changes: Any) -> "NonlinearGaussianModel":
        """A copy with some of the constructor's keywords changed.

        Parameters
        ----------
        **changes
            The new values, under the constructor's keywords.

        Returns
        -------
        NonlinearGaussianModel
            The copy.
        """
        return replace(self, **changes)

    def simulate(
        self,
        T: int,
        rng: Seed = None,
        contamination: Contaminations = None,
        *,
        paths: int | None = None,
    ) -> Simulation:
        """Draw states and observations for t = 1..T, as `LinearModel.simulate` does.

        Angles come out within half a turn of 0.

        Parameters
        ----------
        T : int
            The number of times.
        rng : int or numpy.random.Generator, optional
            The source of random numbers, or a seed.
        contamination : optional
            The outliers to add, as in `LinearModel.simulate`.
        paths : int, optional
            Draw this many independent paths, on a leading axis. With one seed, a higher
            probability of outliers then adds some and changes nothing else.

        Returns
        -------
        Simulation
            The states, the observations, and which times were contaminated.
        """
        path = super().simulate(T, rng, contamination, paths=paths)
        turns = self._equations.observation.turns
        return path._replace(observations=wrapped(path.observations, turns))

    def _paths(
        self, steps: int, rng: np.random.Generator, contaminator: Contaminator
    ) -> tuple[Array, Array, Array]:
        self._require_steps("T", steps)
        (f, h), system = self._equations, self._linear_template._system.window(0, steps)
        count, n = contaminator.count, self.state_dim

        def evaluate(function: StateFunction, rows: Array, t: int) -> Array:
            # One path does not repay compiling the loop around a Numba function.
            return function.at(rows, t) if count == 1 else function.at_particles(rows.T, t, 1).T

        start_noise = covariance_root(self.initial_cov) @ rng.normal(size=(count, n, 1))
        state = self.initial_mean + start_noise[..., 0]
        noise = multiply_rows(covariance_root(system.state_cov), rng.normal(size=(count, steps, n)))
        states, means = contaminator.state_noise(noise), np.empty((count, steps, self.obs_dim))
        for t in range(1, steps + 1):
            state = wrapped(states[:, t - 1] + evaluate(f.function, state, t), f.turns)
            states[:, t - 1] = state
            means[:, t - 1] = evaluate(h.function, state, t)
        return states, means, covariance_root(system.obs_cov)

    def _start(self, count: int, rng: np.random.Generator) -> Array:
        noise = standard_normal(rng, self.state_dim, count)
        return self.initial_mean[:, None] + covariance_root(self.initial_cov) @ noise

    def _move(self, particles: Array, t: int, rng: np.random.Generator, threads: int = 1) -> Array:
        f = self._equations.state
        noise = standard_normal(rng, len(particles), particles.shape[1], threads)
        moved = f.function.at_particles(particles, t, threads)
        moved = affine(moved, covariance_root(f.noise_at(t)), noise, threads)
        return np.ascontiguousarray(wrapped_around_mean(moved.T, f.turns).T)

    def _moments(self, particles: Array, t: int, threads: int = 1) -> tuple[Array, Array]:
        h = self._equations.observation
        mean = h.function.at_particles(particles, t, threads).T
        return wrapped_around_mean(mean, h.turns), h.noise_at(t)[None]

    def _nearest(self, mean: Array, y: Array) -> Array:
        turns = self._equations.observation.turns
        return wrapped(mean, turns, np.nan_to_num(y)) if turns.any() else mean

    def _require_steps(self, name: str, steps: int) -> None:
        self._linear_template._require_steps(name, steps)

    def _varies(self) -> bool:
        return True

    def _extent(self, steps: int) -> NoReturn:
        raise InputError("model must not be a NonlinearGaussianModel; a grid needs NonlinearModel")
