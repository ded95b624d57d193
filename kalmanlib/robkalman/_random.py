"""R's default random stream: the Mersenne Twister, with normals by inversion."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import linalg, special

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, as_count, as_covariance, as_finite, as_number, as_vector

MAX_DRAWS = 10**9
# R fills the twister's state from a linear congruential generator. It discards 50 values, and one
# more goes to the position in the state, which is then reset.
_SEED_MULTIPLIER, _DISCARDED_WORDS, _STATE_WORDS = 69069, 50 + 1, 624
# One uniform is too coarse for the tails, so R takes this many values from it, and refines them.
_COARSE_VALUES = 2**27


class UniformSource(Protocol):
    """A source of uniforms, from which every draw is made."""

    def seed(self, seed: int) -> None: ...

    def state(self) -> Any: ...

    def uniforms(self, count: int) -> Array: ...


class _Twister:
    """The stream that R has by default."""

    def __init__(self) -> None:
        self._bits = np.random.MT19937()

    def seed(self, seed: int) -> None:
        word = seed
        words = []
        for _ in range(_DISCARDED_WORDS + _STATE_WORDS):
            word = (_SEED_MULTIPLIER * word + 1) % 2**32
            words.append(word)
        key = np.array(words[_DISCARDED_WORDS:], dtype=np.uint32)
        self._bits.state = {"bit_generator": "MT19937", "state": {"key": key, "pos": _STATE_WORDS}}

    def state(self) -> Any:
        return self._bits.state

    def uniforms(self, count: int) -> Array:
        return np.maximum(self._bits.random_raw(count) * 2.0**-32, 0.5 / (2**32 - 1))


_stream: UniformSource = _Twister()


def use_stream(stream: UniformSource) -> None:
    """Draw from this stream from now on. Within R, it is R's own generator."""
    global _stream
    _stream = stream


def set_seed(seed: int) -> None:
    """Seed the stream as R's ``set.seed`` does.

    Parameters
    ----------
    seed : int
        The number that the R script passes.

    Examples
    --------
    >>> set_seed(1)
    >>> rnorm(2).round(7)
    array([-0.6264538,  0.1836433])
    """
    _stream.seed(as_count("seed", seed, at_least=1 - 2**31, at_most=2**31 - 1))


def get_state() -> Any:
    """The state of the stream: in NumPy's form, or within R its ``.Random.seed``."""
    return _stream.state()


def uniforms(count: int) -> Array:
    """The next uniforms, strictly inside (0, 1)."""
    return _stream.uniforms(as_count("the number of draws", count, at_least=0, at_most=MAX_DRAWS))


def to_normals(pairs: Array) -> Array:
    """One normal from each two neighbouring uniforms along the last axis, by inversion."""
    coarse, fine = pairs[..., ::2], pairs[..., 1::2]
    return special.ndtri((np.floor(_COARSE_VALUES * coarse) + fine) / _COARSE_VALUES)


def to_bernoulli(u: Array, prob: Any) -> NDArray[np.bool_]:
    """Bernoulli draws from uniforms. As in R, small uniforms give the likelier outcome."""
    return np.where(prob <= 0.5, u >= 1 - prob, u < prob)


def eigen_root(cov: Array) -> Array:
    """The root that MASS uses: eigenvectors in descending order, from the same LAPACK routine."""
    values, vectors = linalg.eigh(cov, driver="evr", lower=True, check_finite=False)
    return (vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1]


def _recycled(n: int, **parameters: ArrayLike) -> list[Array]:
    count = as_count("n", n, at_least=0, at_most=MAX_DRAWS)
    return [np.resize(as_finite(name, value), count) for name, value in parameters.items()]


def runif(n: int, min: ArrayLike = 0.0, max: ArrayLike = 1.0) -> Array:
    """Uniform draws, as from R's ``runif``.

    Parameters
    ----------
    n : int
        The number of draws.
    min, max : float or vector
        The limits, recycled as in R.

    Returns
    -------
    vector
        The n draws.
    """
    low, high = _recycled(n, min=min, max=max)
    as_number("max - min", (high - low).min(initial=0), at_least=0)
    drawn = high > low
    low[drawn] += (high - low)[drawn] * uniforms(int(drawn.sum()))
    return low


def rnorm(n: int, mean: ArrayLike = 0.0, sd: ArrayLike = 1.0) -> Array:
    """Normal draws, as from R's ``rnorm``.

    Parameters
    ----------
    n : int
        The number of draws.
    mean, sd : float or vector
        The mean and the standard deviation, recycled as in R.

    Returns
    -------
    vector
        The n draws.
    """
    values, spread = _recycled(n, mean=mean, sd=sd)
    as_number("sd", spread.min(initial=0), at_least=0)
    drawn = spread > 0
    values[drawn] += spread[drawn] * to_normals(uniforms(2 * int(drawn.sum())))
    return values


def rbinom(n: int, size: int, prob: ArrayLike) -> NDArray[np.int_]:
    """R's ``rbinom``, for size 1 only.

    Parameters
    ----------
    n : int
        The number of draws.
    size : int
        The number of trials, which must be 1.
    prob : float or vector
        The probability of a 1, recycled as in R.

    Returns
    -------
    vector of int
        The n draws.
    """
    if as_count("size", size, at_least=0) != 1:
        raise InputError(f"size must be 1, got {size}: R's stream is reproduced for size 1 only")
    (chance,) = _recycled(n, prob=prob)
    for extreme in (chance.min(initial=0), chance.max(initial=0)):
        as_number("prob", extreme, at_least=0, at_most=1)
    outcomes = chance == 1
    drawn = (chance > 0) & (chance < 1)
    outcomes[drawn] = to_bernoulli(uniforms(int(drawn.sum())), chance[drawn])
    return outcomes.astype(int)


def mvrnorm(n: int = 1, mu: ArrayLike = 0.0, Sigma: ArrayLike = 1.0) -> Array:
    """Multivariate normal draws, as from MASS's ``mvrnorm``.

    From p = 3 on, the signs of the eigenvectors can depend on the LAPACK build, in R as well.

    Parameters
    ----------
    n : int
        The number of draws.
    mu, Sigma : vector and p x p
        The mean and the covariance.

    Returns
    -------
    n x p
        A vector for n = 1.
    """
    centre = as_finite("mu", mu).squeeze()
    count = as_count("n", n)
    dim = len(np.atleast_1d(Sigma)) if np.size(Sigma) > 1 else centre.size
    cov = as_covariance("Sigma", as_finite("Sigma", Sigma).squeeze(), dim)
    draws = normal_rows(count, as_vector("mu", centre, dim), cov)
    return draws[0] if count == 1 else draws


def normal_rows(count: int, mean: Array | float, cov: Array) -> Array:
    """`mvrnorm` on checked arguments, always count x p."""
    return mean + (eigen_root(cov) @ rnorm(count * len(cov)).reshape(len(cov), count)).T
