"""Models with finitely many states: any Markov chain, and the multifractal models (section 4.1)."""

import functools
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, as_count, as_finite, check_field, read_only, set_fields
from kalmanlib._nonlinear.models.general import MAX_OBS_DIM, Model, as_moments
from kalmanlib._nonlinear.models.transitions import (
    Integers,
    Transition,
    flip_transition,
    matrix_transition,
)
from kalmanlib._statespace.interface import overrides
from kalmanlib._statespace.matrices import covariance_root
from kalmanlib._statespace.simulation import Contaminator

# The table of 2^20 states takes 170 MB, and a full transition matrix of 2^13 states 540 MB.
MAX_COMPONENTS = 20
_MAX_DENSE_COMPONENTS = 13
# Probabilities may miss a sum of 1 by this much, as those rounded to single precision do.
_SUM_TOLERANCE = 1e-7
# A smaller relative singular value is rounding error: the chain has several closed classes.
_RANK_TOLERANCE = 1e-12


class FiniteModel(Model):
    """A chain on d states. A particle is the index of its state.

    States with the same observation density form a class, and the density is evaluated once per
    class: an MSM with 1024 states has 11 classes.
    """

    states: Array
    initial: Array
    transition: Array

    def __getstate__(self) -> dict[str, Any]:
        """Without the tables that are computed on demand, which can take hundreds of megabytes."""
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), functools.cached_property)
        }

    @functools.cached_property
    def _classes(self) -> Integers:
        return np.arange(len(self.initial), dtype=np.int64)

    @functools.cached_property
    def _matrix(self) -> Transition:
        # The kernels trust its size, and a subclass may have supplied it.
        size = len(self.initial)
        _as_probabilities("transition", self.transition, (size, size))
        return matrix_transition(np.asarray(self.transition, float))

    @functools.cached_property
    def _stacked_cdfs(self) -> Array:
        """Each row's distribution function plus its index, so that one search serves all rows."""
        sums = self._matrix.matrix.cumsum(axis=1)
        return (sums / sums[:, -1:] + np.arange(len(sums))[:, None]).ravel()

    def _transition(self, t: int) -> Transition:
        return self._matrix

    def _class_moments(self, t: int) -> tuple[Array, Array]:
        """The observation's mean (classes or 1, p) and covariance (classes or 1, p, p)."""
        raise NotImplementedError

    def _successors(self, indices: Any, uniforms: Any) -> Any:
        """The next state of each of `indices`, by inverting its row's distribution function."""
        positions = self._stacked_cdfs.searchsorted(indices + uniforms, "right")
        found = positions - indices * len(self.initial)
        _, stops = self._matrix.spans.T
        return np.minimum(found, stops[indices] - 1)

    def _move(self, particles: Array, t: int, rng: np.random.Generator, threads: int = 1) -> Array:
        successors = self._successors(particles.astype(np.intp), rng.random(particles.shape))
        return successors.astype(float)

    def _index_paths(self, count: int, steps: int, rng: np.random.Generator) -> Integers:
        """The index of the state along `count` paths: (count, steps)."""
        indices = np.empty((count, steps), np.int64)
        current = self._start(count, rng)[0].astype(np.int64)
        for t, uniforms in enumerate(rng.random((steps, count))):
            indices[:, t] = current = self._successors(current, uniforms)
        return indices

    def _start(self, count: int, rng: np.random.Generator) -> Array:
        return rng.choice(len(self.initial), (1, count), p=self.initial).astype(float)

    def _moments(self, particles: Array, t: int, threads: int = 1) -> tuple[Array, Array]:
        classes = self._classes[particles[0].astype(np.intp)]
        mean, cov = (part if len(part) == 1 else part[classes] for part in self._class_moments(t))
        return mean, cov

    def _states(self, particles: Array) -> Array:
        return self.states.T.take(particles[0].astype(np.intp), axis=1)

    def _paths(
        self, steps: int, rng: np.random.Generator, contaminator: Contaminator
    ) -> tuple[Array, Array, Array]:
        if self._varies():
            return super()._paths(steps, rng, contaminator)
        self._refuse_innovation_outliers(contaminator)
        indices = self._index_paths(contaminator.count, steps, rng)
        classes = self._classes.take(indices)
        class_mean, class_cov = self._class_moments(1)
        mean, root = (
            part if len(part) == 1 else part.take(classes, axis=0)
            for part in (class_mean, covariance_root(class_cov))
        )
        return self.states.take(indices, axis=0), mean, root


class FiniteStateModel(FiniteModel):
    """A hidden Markov model with d states (section 3.6.1).

    Parameters
    ----------
    transition : (d, d)
        Entry (i, j) is the probability of moving from state i to state j.
    obs_mean : (d, p), (d,) if p = 1, (p,) or scalar
        The observation's mean in each state.
    obs_cov : (d, p, p), (d,) for multiples of the identity, (p, p) or scalar
        Its covariance. Either may be a function of the time t = 1, 2, ... that returns such an
        array, as in a switching regression.
    obs_dim : int, optional
        The number p of observed variables. By default the last axis of an `obs_mean` or `obs_cov`
        with two or more axes, else 1.
    initial : (d,), optional
        Probabilities at time 0; by default the stationary ones.
    states : (d,) or (d, n), optional
        The values that results and simulations report; by default 0, ..., d - 1.

    Examples
    --------
    >>> FiniteStateModel(transition=[[0.9, 0.1], [0.3, 0.7]], obs_cov=[1, 9]).initial.round(2)
    array([0.75, 0.25])
    """

    def __init__(
        self,
        *,
        transition: ArrayLike,
        obs_mean: Any = 0.0,
        obs_cov: Any = 1.0,
        obs_dim: int | None = None,
        initial: ArrayLike | None = None,
        states: ArrayLike | None = None,
    ) -> None:
        size = len(np.atleast_1d(as_finite("transition", transition)))
        self.transition = _as_probabilities("transition", transition, (size, size))
        start = _stationary(self.transition) if initial is None else initial
        self.initial = _as_probabilities("initial", start, (size,))
        values = as_finite("states", np.arange(size) if states is None else states)
        if values.ndim not in (1, 2) or len(values) != size or values.size == 0:
            raise InputError(f"states must have shape ({size},) or ({size}, n), got {values.shape}")
        self.states = read_only(values.reshape(size, -1).copy())
        self._given = {"obs_mean": obs_mean, "obs_cov": obs_cov}
        first = [as_finite(name, f(1) if callable(f) else f) for name, f in self._given.items()]
        first_mean, first_cov = first
        if obs_dim is None:
            obs_dim = next((part.shape[-1] for part in first if part.ndim >= 2), 1)
        self._obs_dim = as_count("obs_dim", obs_dim, at_most=MAX_OBS_DIM)
        self._first_moments = as_moments(first_mean, first_cov, size, self._obs_dim)

    def __setattr__(self, name: str, value: object) -> None:
        # The kernels trust these arrays' sizes.
        if name in vars(self):
            raise AttributeError(
                f"a FiniteStateModel is immutable; make a new one to change {name}"
            )
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        return f"<FiniteStateModel: {len(self.initial)} states, obs_dim {self.obs_dim}>"

    @property
    def obs_dim(self) -> int:
        """The number of observed variables."""
        return self._obs_dim

    def _varies(self) -> bool:
        return any(map(callable, self._given.values()))

    def _class_moments(self, t: int) -> tuple[Array, Array]:
        if not self._varies():
            return self._first_moments
        mean, cov = (f(t) if callable(f) else f for f in self._given.values())
        return as_moments(mean, cov, len(self.initial), self.obs_dim, f" at time {t}")


@dataclass(frozen=True)
class _Multifractal(FiniteModel):
    """Component l of state i is m0 if bit l of i is set, else 2 - m0.

    Shortcuts that rely on this give way to a subclass's `states`, `initial` or `transition`.
    """

    components: int
    m0: float = 1.5
    gamma1: float = 0.0005
    b: float = 2.0
    _bounds: ClassVar = {"m0": (1, 2), "gamma1": (0, 1), "b": (1, None), "rho": (-1, 1)} | {
        name: (0, None) for name in ("sigma", "sigma1", "sigma2")
    }

    def __post_init__(self) -> None:
        set_fields(self, components=as_count("components", self.components, at_most=MAX_COMPONENTS))
        check_field(self, "m0", above=0, below=2)
        check_field(self, "gamma1", above=0, below=1)
        check_field(self, "b", at_least=1, at_most=1e15)

    @functools.cached_property
    def states(self) -> Array:  # type: ignore[override]
        """(2^components, components): the value of each component in each state."""
        bits = np.arange(2**self.components)[:, None] >> np.arange(self.components) & 1
        return read_only(np.where(bits, self.m0, 2 - self.m0))

    @functools.cached_property
    def initial(self) -> Array:  # type: ignore[override]
        """The stationary distribution, which is uniform."""
        return read_only(np.full(2**self.components, 0.5**self.components))

    @property
    def transition(self) -> Array:  # type: ignore[override]
        """The matrix (4.1). The filters never form it."""
        as_count("components, for a full matrix,", self.components, at_most=_MAX_DENSE_COMPONENTS)
        factors = [
            np.array([[1 - flip, flip], [flip, 1 - flip]])
            for flip in self._flip_probabilities[::-1]
        ]
        return functools.reduce(np.kron, factors)

    @functools.cached_property
    def _flip_probabilities(self) -> Array:
        """The probability that each component changes: half that of its being redrawn."""
        return -np.expm1(self.b ** np.arange(self.components) * np.log1p(-self.gamma1)) / 2

    @functools.cached_property
    def _classes(self) -> Integers:
        if overrides(self, _Multifractal, "states"):
            return np.arange(len(self.states), dtype=np.int64)
        return np.bitwise_count(np.arange(2**self.components)).astype(np.int64)

    def _class_products(self) -> Array:
        """The product of the components in class k, where k of them are m0."""
        if overrides(self, _Multifractal, "states"):
            return self.states.prod(axis=1)[:, None, None]
        high = np.arange(self.components + 1)[:, None, None]
        return self.m0**high * (2 - self.m0) ** (self.components - high)

    def _transition(self, t: int) -> Transition:
        if overrides(self, _Multifractal, "transition"):
            return self._matrix
        return flip_transition(self._flip_probabilities)

    def _flipped_bits(self, count: int, rng: np.random.Generator) -> Integers:
        """For each of `count` draws, an integer whose set bits are the components that change."""
        masks = np.zeros(count, np.int64)
        for bit, flip in enumerate(self._flip_probabilities):
            masks[rng.random(count) < flip] += 1 << bit
        return masks

    def _move(self, particles: Array, t: int, rng: np.random.Generator, threads: int = 1) -> Array:
        if overrides(self, _Multifractal, "transition"):
            return super()._move(particles, t, rng, threads)
        return (particles.astype(np.int64) ^ self._flipped_bits(particles.size, rng)).astype(float)

    def _index_paths(self, count: int, steps: int, rng: np.random.Generator) -> Integers:
        if overrides(self, _Multifractal, "transition"):
            return super()._index_paths(count, steps, rng)
        if overrides(self, _Multifractal, "initial"):
            start = self._start(count, rng).T.astype(np.int64)
        else:
            start = rng.integers(2**self.components, size=(count, 1))
        flipped = self._flipped_bits(count * steps, rng).reshape(count, steps)
        return start ^ np.bitwise_xor.accumulate(flipped, axis=1)


@dataclass(frozen=True)
class MSM(_Multifractal):
    """The Markov-switching multifractal of section 4.1.1; the defaults are the paper's.

    y[t] is normal with mean 0 and variance sigma^2 times the product of the state's components.

    Parameters
    ----------
    components : int
        The paper's k-bar, at most 20. With k components, a step of the filter costs k 2^k.
    m0 : float
        Each component is `m0` or 2 - `m0`.
    gamma1, b : float
        Component l is redrawn with probability 1 - (1 - gamma1)^(b^(l-1)).
    sigma : float
        The unconditional standard deviation of y.

    Examples
    --------
    >>> MSM(3).states.shape
    (8, 3)
    """

    sigma: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_field(self, "sigma", above=0, at_most=1e150)

    def _class_moments(self, t: int) -> tuple[Array, Array]:
        return np.zeros((1, 1)), self.sigma**2 * self._class_products()


@dataclass(frozen=True)
class BivariateMSM(_Multifractal):
    """The bivariate multifractal (4.3), (4.4); the defaults are the paper's.

    The first series has mean 0, and the second the sum of the components' excesses over 1.

    Parameters
    ----------
    components, m0, gamma1, b : int and floats
        The state, as in `MSM`.
    sigma1, sigma2 : float
        The standard deviations of the two series are these times the root of the components'
        product.
    rho : float
        Their correlation given the state.
    """

    sigma1: float = 1.0
    sigma2: float = 1.0
    rho: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        check_field(self, "sigma1", above=0, at_most=1e150)
        check_field(self, "sigma2", above=0, at_most=1e150)
        check_field(self, "rho", above=-1, below=1)

    @property
    def obs_dim(self) -> int:
        """The number of observed variables."""
        return 2

    def _class_moments(self, t: int) -> tuple[Array, Array]:
        if overrides(self, _Multifractal, "states"):
            excess = (self.states - 1).sum(axis=1)
        else:
            excess = (2 * np.arange(self.components + 1) - self.components) * (self.m0 - 1)
        cross = self.rho * self.sigma1 * self.sigma2
        cov = np.array([[self.sigma1**2, cross], [cross, self.sigma2**2]])
        return np.outer(excess, [0.0, 1.0]), self._class_products() * cov


def as_finite_model(model: object, user: str) -> FiniteModel:
    """Check the `model` argument of `user`."""
    if not isinstance(model, FiniteModel):
        raise InputError(f"model must be a FiniteStateModel, MSM or BivariateMSM for {user}")
    return model


def _as_probabilities(name: str, value: ArrayLike, shape: tuple[int, ...]) -> Array:
    array = as_finite(name, value)
    if array.shape != shape or array.size == 0:
        raise InputError(f"{name} must have shape {shape} and not be empty, got {array.shape}")
    sums = array.sum(axis=-1, keepdims=True)
    wrong = (np.abs(sums - 1) > _SUM_TOLERANCE) | (array < 0).any(axis=-1, keepdims=True)
    if wrong.any():
        row = f"row {wrong.argmax()} of " if array.ndim == 2 else ""
        raise InputError(f"{row}{name} must hold non-negative probabilities that sum to 1")
    return read_only(array / sums)


def _stationary(transition: Array) -> Array:
    """The solution p of p A = p whose entries sum to 1."""
    size = len(transition)
    system = np.vstack([transition.T - np.eye(size), np.ones(size)])
    solution, _, rank, _ = np.linalg.lstsq(system, np.r_[np.zeros(size), 1], rcond=_RANK_TOLERANCE)
    if rank < size:
        raise InputError("transition has no unique stationary distribution; give initial")
    return np.maximum(solution, 0)
