"""A linear model in continuous time, observed at any times.

The state follows dx = A x dt + dW with Cov dW = Q dt. Over a step of length h that is, exactly,

    transition = exp(A h),    state_cov = the integral of exp(A s) Q exp(A s)' for s from 0 to h.
"""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, as_finite, as_index, set_fields
from kalmanlib._linear.model import LinearModel, spelled_model, with_arrays
from kalmanlib._statespace.interface import overridden_fields
from kalmanlib._statespace.matrices import transposed

# What a `ContinuousModel` calls these arrays of a `LinearModel`.
_SPELLING = {"transition": "drift", "state_cov": "diffusion"}
# The attributes that its discrete model takes over as they are.
_SHARED = ("observation", "obs_cov", "obs_offset", "initial_mean", "initial_cov", "diffuse")
# The Taylor series are summed for steps with |A| h up to this,
_MAX_SCALED_STEP = 0.25
# where this many terms reach double precision.
_TAYLOR_TERMS = 16


@dataclass(frozen=True, eq=False, kw_only=True, init=False)
class ContinuousModel:
    """The model dx = drift x dt + dW, with Cov dW = diffusion dt. Immutable.

    At each time that is given to `at`, y = observation x + obs_offset + v, with Cov v = obs_cov.
    Shapes, scalars and a diffuse start are as in `LinearModel`. Nothing varies with time.
    A subclass's property or constant with the name of a parameter replaces that argument.

    Parameters
    ----------
    drift : (n, n)
        The state's expected rate of change, as a linear function of the state.
    diffusion : (n, n)
        The covariance that the state's noise gains in one unit of time.
    observation, obs_cov, obs_offset : (m, n), (m, m) and (m,)
        The observation matrix, the covariance of the measurement error, and a known part of y.
    initial_mean, initial_cov : (n,) and (n, n)
        The prior, by default at the first time that is given to `at`.
    diffuse : sequence of int
        The states, counting from 0, whose initial variance is infinite.

    Examples
    --------
    >>> walk = ContinuousModel(drift=0, diffusion=2, observation=1, obs_cov=1,
    ...                        initial_mean=0, initial_cov=10)
    >>> walk.at([1, 2, 12]).state_cov.ravel()
    array([ 0.,  2., 20.])
    """

    drift: Array
    diffusion: Array
    observation: Array
    obs_cov: Array
    initial_mean: Array
    initial_cov: Array
    obs_offset: Array
    diffuse: tuple[int, ...]

    def __init__(
        self,
        *,
        drift: ArrayLike,
        diffusion: ArrayLike,
        observation: ArrayLike,
        obs_cov: ArrayLike,
        initial_mean: ArrayLike | None = None,
        initial_cov: ArrayLike,
        obs_offset: ArrayLike = 0.0,
        diffuse: Sequence[int] = (),
    ) -> None:
        given = {
            "drift": drift,
            "diffusion": diffusion,
            "observation": observation,
            "obs_cov": obs_cov,
            "initial_mean": initial_mean,
            "initial_cov": initial_cov,
            "obs_offset": obs_offset,
            "diffuse": diffuse,
        }
        set_fields(self, **given)  # A subclass's properties may read the other arguments.
        checked = _as_linear_model(**given | overridden_fields(self, ContinuousModel))
        if checked.horizon is not None:
            raise InputError(
                "the arrays of a ContinuousModel must not vary with time; "
                "use .at(times).replace(...) for those that do"
            )
        set_fields(self, _checked=checked, drift=checked.transition, diffusion=checked.state_cov)
        set_fields(self, **{name: getattr(checked, name) for name in _SHARED})

    def at(self, times: ArrayLike, *, start: Any = None) -> LinearModel:
        """The exact `LinearModel` for observations at these times.

        Parameters
        ----------
        times : (T,)
            Numbers, or dates or durations, which count in days. They may repeat, but not decrease.
            To forecast, include the future times.
        start : optional
            The time that the prior describes; by default the first of `times`.

        Returns
        -------
        LinearModel
            It varies with time, and has one row for each of `times`.
        """
        checked = vars(self)["_checked"]
        steps = np.diff(elapsed("times", times, start), prepend=0)
        transition, state_cov = discretise(checked.transition, checked.state_cov, steps)
        finite = np.isfinite(transition + state_cov).all(axis=(1, 2))
        if not finite.all():
            raise InputError(f"the state overflows on the way to times[{finite.argmin()}]")
        return with_arrays(checked, {"transition": transition, "state_cov": state_cov})


def _as_linear_model(
    *, drift: Any, diffusion: Any, initial_mean: Any, initial_cov: Any, diffuse: Any, **others: Any
) -> LinearModel:
    """Check the arguments, as a model that holds the drift and diffusion in place of F and Q."""
    # The first model names the arguments as they are spelled here. The second adds the start.
    checked = spelled_model(
        _SPELLING,
        transition=drift,
        state_cov=diffusion,
        initial_mean=0.0 if initial_mean is None else initial_mean,
        initial_cov=0.0 if isinstance(initial_cov, str) else initial_cov,
        **others,
    )
    return checked.replace(initial_mean=initial_mean, initial_cov=initial_cov, diffuse=diffuse)


def elapsed(name: str, times: Any, start: Any = None) -> Array:
    """The time since `start`, by default the first of `times`. Dates count in days."""
    if np.ndim(times) != 1 or not len(times):
        raise InputError(f"{name} must be a sequence of times, got shape {np.shape(times)}")
    if "pandas" not in sys.modules and np.asarray(times).dtype.kind in "iuf":
        since = _since(name, np.asarray(times), start)
    else:
        since = _since(name, as_times(name, times), start)
    backward = np.diff(since, prepend=0) < 0
    if backward[0]:
        raise InputError(f"start must not be after the first of {name}, got {start}")
    if backward.any():
        raise InputError(f"{name} must not decrease, but does at index {backward.argmax()}")
    return since


def as_times(name: str, times: Any) -> Any:
    """A pandas index of numbers, dates or durations."""
    from kalmanlib._input.calendar import canonical

    if np.ndim(times) != 1:
        raise InputError(f"{name} must be a sequence of times, got shape {np.shape(times)}")
    index = canonical(as_index(times), unix=False)
    if len(index) and index.dtype.kind not in "iufmM":
        raise InputError(
            f"{name} must hold numbers, dates or durations, got {index[0]!r}; "
            "pandas.to_datetime reads dates from text"
        )
    return index


def _since(name: str, times: Any, start: Any) -> Array:
    """The differences from `start` or from the first time, as finite floats."""
    is_calendar_time = times.dtype.kind in "mM"
    if is_calendar_time and times.hasnans:
        raise InputError(f"{name} has no time at index {times.isna().argmax()}")
    if not is_calendar_time:
        as_finite(name, times)
        # Whole numbers are subtracted as they are: nanoseconds since 1970 do not fit a float.
        times = np.asarray(times, dtype=float if times.dtype.kind == "f" else np.int64)
    try:
        since = times - (times[0] if start is None else as_times("start", [start])[0])
        if since.dtype.kind == "M":  # a date minus a duration
            raise TypeError
    except TypeError:
        raise InputError(f"start must be a time of the same kind as {name}, got {start}") from None
    return as_finite("start", since / np.timedelta64(1, "D") if since.dtype.kind == "m" else since)


def discretise(drift: Array, diffusion: Array, steps: Array) -> tuple[Array, Array]:
    """The transition and the state covariance for each step.

    By scaling and squaring: both are summed as Taylor series for the step h / 2^k, and then doubled
    k times by F(2h) = F(h)^2 and Q(2h) = Q(h) + F(h) Q(h) F(h)'. Unlike Van Loan's method, this
    never forms exp(-A h), which overflows when a stable state has a long gap.
    """
    lengths, length_of_step = np.unique(steps, return_inverse=True)
    drift_norm = np.abs(drift).sum(axis=1).max()
    if drift_norm == 0:
        # Any rate will do that keeps the powers of the steps from overflowing.
        drift_norm = 1 / lengths.max() if lengths.max() > 0 else 1.0
    doublings = np.ceil(np.log2(np.maximum(lengths * drift_norm / _MAX_SCALED_STEP, 1))).astype(int)

    # The coefficients of (|A| h)^k in F(h), and in Q(h) / h.
    unit_drift = drift / drift_norm
    transition_terms = [np.eye(len(drift))]
    cov_terms = [diffusion]
    for k in range(1, _TAYLOR_TERMS):
        transition_terms.append(unit_drift @ transition_terms[-1] / k)
        cov_terms.append((unit_drift @ cov_terms[-1] + cov_terms[-1] @ unit_drift.T) / (k + 1))
    short_lengths = np.ldexp(lengths, -doublings)
    powers = np.vander(short_lengths * drift_norm, _TAYLOR_TERMS, increasing=True)
    transition = np.tensordot(powers, transition_terms, 1)
    cov = np.tensordot(powers * short_lengths[:, None], cov_terms, 1)

    with np.errstate(over="ignore", invalid="ignore"):
        for done in range(doublings.max()):
            # The lengths are sorted, so those that need another doubling come last.
            longer = slice(np.searchsorted(doublings, done, side="right"), None)
            half = transition[longer]
            cov[longer] += half @ cov[longer] @ transposed(half)
            transition[longer] = half @ half
        return transition[length_of_step], (cov / 2 + transposed(cov) / 2)[length_of_step]
