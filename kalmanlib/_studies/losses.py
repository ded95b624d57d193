"""How far a filter's estimates lie from the true states, as one number for each path."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, as_choice


@dataclass(frozen=True, eq=False, repr=False)
class Trial:
    """One filter on one path of a `Study`: the argument of a loss of your own."""

    mean: Array
    """(T, n): the estimated states."""
    result: Any
    """All that the filter returned, with its `cov` for example."""
    states: Array
    """(T, n): the true states."""
    observations: Array
    """(T, m): what the filter saw."""
    outliers: NDArray[np.bool_]
    """(T,): was this time contaminated?"""
    model: Any
    """The model that the path was drawn from."""
    scenario: Any
    """The name of the scenario."""
    contamination: Any
    """The scenario's contamination, as it was given."""

    @property
    def error(self) -> Array:
        """(T, n): `mean` minus `states`."""
        require_same_states(self.mean, self.states)
        return self.mean - self.states


Loss: TypeAlias = str | Callable[[Trial], float]


def require_same_states(mean: Array, states: Array) -> None:
    """Refuse to subtract estimates of other states, which NumPy might broadcast."""
    if mean.shape != states.shape:
        raise InputError(
            f"the filter estimates {mean.shape[-1]} state(s), but the true model has "
            f"{states.shape[-1]}: give a loss that compares trial.mean with trial.states"
        )


def squared_distances(mean: Array, states: Array) -> Array:
    """|mean[t] - states[t]|^2 along each path: (B, T)."""
    error = mean - states
    return np.einsum("btn,btn->bt", error, error)


def mean_squared_error(squares: Array) -> Array:
    """The mean over t = 1..T of the `squared_distances`."""
    return squares.mean(axis=1)


def median_error(squares: Array) -> Array:
    """The median over t = 1..T of the distances."""
    return np.median(np.sqrt(squares), axis=1)


def median_error_from_time_zero(squares: Array) -> Array:
    """The same over t = 0..T with a known first state, as in Spangl's Tables 1 to 3."""
    return median_error(np.pad(squares, [(0, 0), (1, 0)]))


LOSSES = {"mse": mean_squared_error, "median": median_error, "spangl": median_error_from_time_zero}
_LABELS = {"mse": "mean squared error", "median": "median error", "spangl": "median error"}


def check_loss(loss: Loss) -> None:
    """Refuse what is neither a function nor the name of one of `LOSSES`."""
    if not callable(loss):
        as_choice("loss, unless it is a function,", loss, LOSSES)


def loss_label(loss: Loss) -> str:
    """What an axis calls it."""
    if isinstance(loss, str):
        return _LABELS[loss]
    name = getattr(loss, "__name__", "")
    return name.replace("_", " ").strip() if name.isidentifier() else "loss"
