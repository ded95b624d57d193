"""The prior of the states that have no stationary distribution, such as a level or a season.

It is centred on a regression of the first observations on the path of those states. For the
Gaussian likelihood it is vague, and the observations that reveal the states do not count: that is
the diffuse likelihood. For a robust one it is so narrow that an outlier among them still shows.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kalmanlib._estimation.least_squares import Regression
from kalmanlib._estimation.objectives import Objective
from kalmanlib._estimation.scales import ROUNDING
from kalmanlib._input.checks import Array

# A vague variance, in units of the scale squared. The likelihood is then within about 1e-5 of the
# diffuse one, and the engine needs neither the compilation nor the slower steps of its exact start.
VAGUE = 1e6
# The regression takes this many observations for each state, and at least the second number.
_ROWS_PER_STATE, _LEAST_ROWS = 5, 9
# The information, in observations, that is assumed of a state which those do not show.
_LEAST_INFORMATION = 1e-3
# In units of the scale. The regression shrinks the noise, so this is about 3 standard errors.
_OUTLYING_NOISE = 1.7
# If shifts are possible, the regression is on changes over up to this many rows, of this many
# times the observations. The level is then the median of so many.
_SHIFT_SPAN, _SHIFT_LEVEL_ROWS = 3, 7
# An observation whose loading on the unknown states is smaller reveals nothing new.
_LEAST_LOADING = 1e-8
# The states are revealed within this many observations for each of them, or never.
_REVEALING_ROWS_PER_STATE = 100

Path = Callable[[Array], Array]


class Start(NamedTuple):
    """What the first observations say of the diffuse states at time 0."""

    mean: Array
    shape: Array
    """Their covariance over the squared scale."""
    carried: Array
    """How `mean` falls as the regressors' coefficients rise."""
    outliers: Array
    """Those among the first observations, as the regression sees them."""
    is_exact: bool
    """Does the whole series follow the path of these states, without any noise?"""

    def in_units(self, units: Array) -> "Start":
        """For states that are these multiples of those of the path."""
        shape, carried = self.shape * np.outer(units, units), self.carried * units[:, None]
        return self._replace(mean=self.mean * units, shape=shape, carried=carried)


def first_rows(states: int) -> int:
    """How many observations the regression takes for so many states."""
    return max(_LEAST_ROWS, _ROWS_PER_STATE * states)


def find_start(
    y: Array,
    exog: Array,
    times: Array,
    path: Path,
    first: Regression,
    constant: Array,
    scale: float,
    objective: Objective,
) -> Start:
    """Regress the first observed values on the `path` of the states.

    `first` is that regression, and `constant` the states whose path is 1 at all times. For a robust
    objective, the shape is scaled so that the prior predicts no first row with a variance above 2.
    """
    count, n = first.design.shape
    is_plain = first.walk_variances is None and first.process_cov is None
    level, state, noise = np.median(y[:count]), np.zeros(n), np.zeros(count)
    if objective.shifts:
        level, state = _despite_shifts(y, path(times[: _SHIFT_SPAN * count]), scale)
    elif n > 1 or not is_plain:
        state, noise = first.solve_with_noise((y[:count] - level) / scale, objective.robust)
        state *= scale
    state += level * constant

    def follows(rows: slice) -> bool:
        errors = np.abs(y[rows] - path(times[rows]) @ state)
        return bool(errors.max() <= ROUNDING * np.abs(y[rows]).max())

    if objective.robust:
        shape = np.linalg.inv(first.information() + _LEAST_INFORMATION * np.eye(n))
        shape = (shape + shape.T) / 2
        # Once a process disturbs the path, the filter has learnt more than the prior knows.
        early = first.design if is_plain else first.design[:1]
        shape *= 2 / ((early @ shape) * early).sum(axis=1).max()
    else:
        shape = VAGUE * np.eye(n)
    is_exact = follows(slice(count)) and follows(slice(None))
    outliers = np.flatnonzero(np.abs(noise) > _OUTLYING_NOISE)
    return Start(state, shape, first.least_squares(exog[:count]), outliers, is_exact)


def _despite_shifts(y: Array, path: Array, scale: float) -> tuple[float, Array]:
    """The level at time 0, which is the first state, and the others, from the first changes.

    A shift spoils one change, where it would pull a regression on the rows themselves apart.
    """
    y, state = y[: len(path)], np.zeros(path.shape[1])
    if len(state) > 1:
        both = np.column_stack([y / scale, path[:, 1:]])
        steps = np.concatenate([both[k:] - both[:-k] for k in range(1, _SHIFT_SPAN + 1)])
        state[1:] = scale * Regression(steps[:, 1:]).solve(steps[:, 0], robust=True)
    return float(np.median((y - path @ state)[:_SHIFT_LEVEL_ROWS])), state


def revealing_rows(path: Path, times: Array, states: int) -> Array:
    """The observations that each show a new part of the states, by Gram and Schmidt's process."""
    if np.array_equal(times[:states], np.arange(1, states + 1)):
        return np.arange(states)
    rest, found = path(times[: _REVEALING_ROWS_PER_STATE * states]), []
    rest = rest / np.abs(rest).max(axis=1, keepdims=True)
    while (is_new := np.abs(rest).max(axis=1) > _LEAST_LOADING).any():
        found.append(is_new.argmax())
        direction = rest[found[-1]] / np.linalg.norm(rest[found[-1]])
        rest -= np.outer(rest @ direction, direction)
    return np.array(found, dtype=int)
