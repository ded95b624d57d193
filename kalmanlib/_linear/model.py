"""The linear Gaussian state-space model.

For t = 1, 2, ...::

    x[t] = transition  x[t-1] + state_offset + w[t],    Cov w = state_cov
    y[t] = observation x[t]   + obs_offset   + v[t],    Cov v = obs_cov

and x[0] has mean `initial_mean` and covariance `initial_cov`, except that nothing at all is known
of the `diffuse` states.
"""

import operator
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._errors import InputError
from kalmanlib._input.checks import (
    Array,
    Seed,
    as_count,
    as_covariance,
    as_finite,
    as_generator,
    as_vector,
    read_only,
    set_fields,
)
from kalmanlib._linear.covariances import SteadyState, steady_state
from kalmanlib._linear.engine.state import System
from kalmanlib._statespace.noise import chunks_of, multiply_paths, normal_noise
from kalmanlib._statespace.outliers import Contaminations
from kalmanlib._statespace.simulation import Contaminator, Simulation, propagate

# The longest series that is simulated or calibrated for.
MAX_STEPS = 10**9
KEYWORDS = (*System._fields, "initial_mean", "initial_cov")


class LinearModel:
    """A linear Gaussian state-space model with n states and m observed variables. Immutable.

    The state x moves, and is observed as y, by::

        x[t] = F x[t-1] + c + w[t]
        y[t] = H x[t]   + d + v[t]

    The noises w and v are normal with mean 0, and independent of each other and over time.

    A matrix with three axes, or an offset with two, varies with time: its row t-1 is used to reach
    and to observe time t. A scalar stands for that multiple of the identity, or for a vector filled
    with it. Covariances may be singular.

    Parameters
    ----------
    transition : (n, n) or (T, n, n)
        F, which carries the state from one time to the next.
    observation : (m, n) or (T, m, n)
        H. Row k holds the combination of the states that variable k measures.
    state_cov : (n, n) or (T, n, n)
        The covariance of w: how far the state strays from its prediction in one step.
    obs_cov : (m, m) or (T, m, m)
        The covariance of v, the measurement error when there is no outlier.
    initial_mean : (n,)
        The mean of the state at time 0. It may be left out if all states are diffuse.
    initial_cov : (n, n) or "diffuse"
        Its covariance. The prior describes time 0, so a prediction precedes the first correction.
        "diffuse" says that nothing is known of any state.
    state_offset : (n,) or (T, n)
        The term c: a known input to the state, such as a drift or a control.
    obs_offset : (m,) or (T, m)
        The term d: a known part of the observation, such as a sensor's bias.
    diffuse : sequence of int
        The states, counting from 0, whose initial variance is infinite. Their rows and columns of
        `initial_cov` are set to 0.

    Attributes
    ----------
    state_dim, obs_dim : int
        n and m.
    horizon : int or None
        T if anything varies with time.

    Examples
    --------
    >>> model = LinearModel(transition=1, observation=1, state_cov=1, obs_cov=4,
    ...                     initial_mean=0, initial_cov=10)
    >>> model.simulate(50, rng=0).observations.shape
    (50, 1)
    """

    transition: Array
    observation: Array
    state_cov: Array
    obs_cov: Array
    initial_mean: Array
    initial_cov: Array
    state_offset: Array
    obs_offset: Array
    diffuse: tuple[int, ...]
    state_dim: int
    obs_dim: int
    horizon: int | None
    _system: System

    def __init__(
        self,
        *,
        transition: ArrayLike,
        observation: ArrayLike,
        state_cov: ArrayLike,
        obs_cov: ArrayLike,
        initial_mean: ArrayLike | None = None,
        initial_cov: ArrayLike,
        state_offset: ArrayLike = 0.0,
        obs_offset: ArrayLike = 0.0,
        diffuse: Sequence[int] = (),
    ) -> None:
        all_diffuse = isinstance(initial_cov, str) and initial_cov == "diffuse"
        prior = (0.0 if initial_mean is None else initial_mean, 0.0 if all_diffuse else initial_cov)
        given = (transition, observation, state_cov, obs_cov, state_offset, obs_offset, *prior)
        arrays = _checked(dict(zip(KEYWORDS, given, strict=True)), {})
        n = len(arrays["initial_mean"])
        states = _diffuse_states(diffuse, n)
        if all_diffuse and 0 < len(states) < n:
            raise InputError('initial_cov="diffuse" covers all states: with diffuse=, give numbers')
        states = list(range(n)) if all_diffuse else states
        if initial_mean is None and len(states) < n:
            raise InputError("initial_mean is needed, unless all states are diffuse")
        if states:
            cov = arrays["initial_cov"] = arrays["initial_cov"].copy()
            cov[states], cov[:, states] = 0, 0
        self._adopt(arrays | {"diffuse": np.array(states)})

    def _adopt(self, arrays: Mapping[str, Array]) -> None:
        parts = {key: read_only(np.array(arrays[key])) for key in KEYWORDS}
        varying = {key: parts[key].ndim == _axes(key) + 1 for key in System._fields}
        obs_dim, state_dim = parts["observation"].shape[-2:]
        set_fields(
            self,
            **parts,
            diffuse=tuple(map(int, arrays.get("diffuse", ()))),
            state_dim=state_dim,
            obs_dim=obs_dim,
            horizon=next((len(parts[key]) for key in varying if varying[key]), None),
            _system=System(*(parts[key] if varying[key] else parts[key][None] for key in varying)),
        )

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"a LinearModel is immutable; use model.replace({name}=...)")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError("a LinearModel is immutable")

    def __getstate__(self) -> dict[str, Array]:
        arrays = {key: getattr(self, key) for key in KEYWORDS}
        return arrays | ({"diffuse": np.array(self.diffuse)} if self.diffuse else {})

    def __setstate__(self, state: dict[str, Array]) -> None:
        self._adopt(state)

    def __repr__(self) -> str:
        varying = "" if self.horizon is None else f", varying over {self.horizon} steps"
        diffuse = f", {len(self.diffuse)} diffuse" if self.diffuse else ""
        return (
            f"<LinearModel: state_dim {self.state_dim}, obs_dim {self.obs_dim}{diffuse}{varying}>"
        )

    def replace(self, **changes: Any) -> "LinearModel":
        """A copy with some of the constructor's keywords changed.

        A new `initial_cov` replaces a start in which all states are diffuse.

        Parameters
        ----------
        **changes
            The new values, under the constructor's keywords.

        Returns
        -------
        LinearModel
            The copy.
        """
        kept: dict[str, Any] = self.__getstate__()
        cov = changes.get("initial_cov")
        if isinstance(cov, str) or (cov is not None and len(self.diffuse) == self.state_dim):
            kept.pop("diffuse", None)
        kept.update(changes)
        return LinearModel(**kept)

    def simulate(
        self,
        T: int,
        rng: Seed = None,
        contamination: Contaminations = None,
        *,
        paths: int | None = None,
    ) -> Simulation:
        """Draw states and observations for t = 1..T.

        Parameters
        ----------
        T : int
            The number of times.
        rng : int or numpy.random.Generator, optional
            A seed gives the same clean noise with and without contamination.
        contamination : optional
            `AdditiveOutliers`, `InnovationOutliers`, `SubstitutiveOutliers`, `ScaledOutliers`, or a
            list of them.
        paths : int, optional
            Draw this many independent paths, on a leading axis. With one seed, a higher
            probability of outliers then adds some and changes nothing else.

        Returns
        -------
        Simulation
            The states, the observations, and which times were contaminated.
        """
        steps = as_count("T", T, at_most=MAX_STEPS)
        self._require_steps("T", steps)
        self._require_prior("simulate")
        generator = as_generator(rng)
        system = self._system.window(0, steps)
        contaminator = Contaminator(contamination, steps, paths, generator)
        count = contaminator.count
        start = self.initial_mean + normal_noise(generator, count, 1, self.initial_cov[None])[:, 0]
        state_noise = normal_noise(generator, count, steps, system.state_cov)
        obs_noise = normal_noise(generator, count, steps, system.obs_cov)
        shocks = contaminator.state_noise(state_noise)
        if system.state_offset.any():
            shocks += system.state_offset
        states = propagate(system.transition, start, shocks, overwrite=True)
        observations = contaminator.obs_noise(obs_noise)
        has_obs_offset = system.obs_offset.any()
        for chunk in chunks_of(states):
            signal = multiply_paths(system.observation, states[chunk])
            observations[chunk] += signal + system.obs_offset if has_obs_offset else signal
        return contaminator.simulation(states, observations)

    def steady_state(self) -> SteadyState:
        """The limit of the classical filter's `predicted_cov`, `cov` and `gain`.

        Raises `InputError` if the model varies with time or the covariance has no limit.

        Returns
        -------
        SteadyState
            The three limits.
        """
        return steady_state(self)

    def _require_prior(self, purpose: str) -> None:
        if self.diffuse:
            raise InputError(
                f"{purpose} needs a prior to draw from, but the model has diffuse states: use "
                "model.replace(diffuse=[], initial_cov=...)"
            )

    def _require_steps(self, name: str, steps: int) -> None:
        if self.horizon is not None and steps > self.horizon:
            raise InputError(
                f"{name} reaches time {steps}, but the model's time-varying arrays have only "
                f"{self.horizon} rows"
            )


def spelled_model(spelling: Mapping[str, str], **values: Any) -> LinearModel:
    """Build a model whose errors use the caller's names: `spelling` maps ours to theirs."""
    return trusted_model(_checked({"state_offset": 0.0, "obs_offset": 0.0} | values, spelling))


def with_arrays(model: LinearModel, changes: dict[str, Array]) -> LinearModel:
    """Like `model.replace`, for arrays that need no checks."""
    return trusted_model(model.__getstate__() | changes)


def trusted_model(arrays: Mapping[str, Array]) -> LinearModel:
    """Build a model from float arrays that are known to be valid and of full shape."""
    model = LinearModel.__new__(LinearModel)
    model._adopt(arrays)
    return model


def require_linear(model: object) -> None:
    """Refuse anything but a `LinearModel`."""
    if not isinstance(model, LinearModel):
        hint = "; use its .model" if hasattr(model, "model") else ""
        raise InputError(f"model must be a LinearModel, got {type(model).__name__}{hint}")


def _diffuse_states(given: Any, n: int) -> list[int]:
    try:
        states = sorted(map(operator.index, given))
        valid = not any(isinstance(state, bool | np.bool_) for state in given)
    except TypeError:
        states, valid = [], False
    if not valid or len(set(states) & set(range(n))) < len(states):
        raise InputError(f"diffuse must list different states from 0 to {n - 1}, got {given!r}")
    return states


def _axes(key: str) -> int:
    """How many axes this argument has when it does not vary with time."""
    return 1 if key.endswith(("offset", "mean")) else 2


def _checked(values: Mapping[str, Any], spelling: Mapping[str, str]) -> dict[str, Array]:
    """The model's arrays in their full shapes. Errors name them by `spelling`."""
    name = {key: spelling.get(key, key) for key in KEYWORDS}
    arrays = {key: as_finite(name[key], values[key]) for key in KEYWORDS}
    for key, array in arrays.items():
        if array.size == 0:
            raise InputError(f"{name[key]} must not be empty, got shape {array.shape}")
    sized = ("transition", "observation", "state_cov", "initial_cov", "initial_mean")
    n = next((arrays[key].shape[-1] for key in sized if arrays[key].ndim >= _axes(key)), 1)
    m = arrays["observation"].shape[-2] if arrays["observation"].ndim >= 2 else n

    for key, rows, shown in (("transition", n, str(n)), ("observation", m, "m")):
        array = arrays[key]
        if array.ndim == 0 or (array.shape == (1,) and n == 1):
            arrays[key] = array.item() * np.eye(n)
        elif array.ndim > 3 or array.shape[-2:] != (rows, n):
            raise InputError(
                f"{name[key]} must have shape ({shown}, {n}), with one column per state, or "
                f"({shown}, {n}) for each time; got {array.shape}"
            )
    for key, dim in (("state_cov", n), ("obs_cov", m), ("initial_cov", n)):
        arrays[key] = as_covariance(name[key], arrays[key], dim, stacked=key != "initial_cov")
    for key, dim in (("state_offset", n), ("obs_offset", m), ("initial_mean", n)):
        if key == "initial_mean" or arrays[key].shape[1:] != (dim,):
            arrays[key] = as_vector(name[key], arrays[key], dim)

    lengths = {name[key]: len(arrays[key]) for key in KEYWORDS if arrays[key].ndim > _axes(key)}
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{key} has {length}" for key, length in lengths.items())
        raise InputError(f"time-varying arrays must cover the same number of steps: {found}")
    return arrays
