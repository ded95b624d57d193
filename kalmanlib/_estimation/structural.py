"""The families of a level or a trend, with any seasons, on even or uneven times."""

import itertools
import math

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._estimation import start
from kalmanlib._estimation.data import Data
from kalmanlib._estimation.differenced import MAX_ROWS, DifferencedLikelihood, Differences
from kalmanlib._estimation.families import NOISE_TRACE, Family, Variances
from kalmanlib._estimation.likelihood import Likelihood, Objective
from kalmanlib._estimation.regressors import regressors
from kalmanlib._estimation.structure import Season, Structure
from kalmanlib._input.checks import Array
from kalmanlib._linear.continuous import ContinuousModel, discretise, elapsed
from kalmanlib._linear.model import LinearModel, trusted_model

_VAGUE = 1e6
# While the start is sought, the level may wander by this share of the noise variance in a step.
_WANDER = 0.1


def usual_step(data: Data) -> float | None:
    """The median distance between distinct observed times; None if the rows are even steps."""
    if data.times is None:
        return None
    steps = np.diff(elapsed("times", data.times)[data.seen])
    if np.count_nonzero(steps) < 4:
        raise InputError("times must have at least 5 distinct values at which y is observed")
    return float(np.median(steps[steps > 0]))


class Structural(Family):
    """The parameters are the variances of the noise, the level, the slope and each season."""

    def __init__(
        self, data: Data, trend: bool, seasons: list[Season], objective: Objective
    ) -> None:
        robust = objective.robust
        self._structure = structure = Structure(trend, seasons, data.times is not None)
        y, seen, self._step = data.rows[:, 0], data.seen, usual_step(data) or 1.0
        times = elapsed("times", data.times) if structure.uneven else np.arange(1.0, len(y) + 1)
        longest = seasons[-1].period if seasons else 0
        if (span := np.ptp(times[seen]) + self._step) < longest:
            raise InputError(f"y must cover its period of {longest:g}, but spans only {span:g}")
        lag = 0 if structure.uneven else round(longest)
        # The slope is scaled to a usual step, so that nothing depends on the unit of time.
        self._units = np.ones(structure.states)
        self._units[1 : 1 + trend] = 1 / self._step

        if data.regressors:
            self.regressors = regressors(data, times, self._path(times[seen]), trend, lag, robust)
            y = y - data.exog @ self.regressors.first
        # Across a gap of even steps a change counts as one step, which errs on the wide side.
        clock = times if structure.uneven else np.cumsum(seen)
        differences = start.changes(y[:, None], clock, trend, lag)
        sizes = (start.typical_size(each[:, 0], data.rows, robust) for each in differences)
        self.scale = next(filter(None, sizes), 0.0) or start.nominal_scale(data.rows)
        mean = self._find_start(y[seen], data.exog[seen], times[seen], objective)
        if self.exact:
            self.scale = start.nominal_scale(data.rows)
        elif not robust:
            self.vague_rows = np.flatnonzero(seen)[self._revealing(times[seen])]

        self._times = times
        transition, self._noise = structure.equations(times)
        shape = self.start_shape if robust else _VAGUE * np.diag(self._units**2)
        self.model = trusted_model(
            {
                "transition": transition,
                "observation": structure.observation,
                "state_cov": self._noise[0],
                "obs_cov": np.ones((1, 1)),
                "state_offset": np.zeros(structure.states),
                "obs_offset": np.zeros(1),
                "initial_mean": mean,
                "initial_cov": shape * (0 if self.exact else self.scale**2),
            }
        )
        self._plan_search(span / self._step)
        if objective.shifts and not self.exact:
            # Otherwise ties draw the noise to 0, and every change is a jump.
            least = math.log1p(
                start.rounding_variance(data.rows[seen, 0]) / self.variances.least[0]
            )
            self.bounds[0] = (min(least, self.bounds[0][1] - 1), self.bounds[0][1])

    def _path(self, times: Array) -> Array:
        return self._structure.path(times) * self._units

    def _find_start(self, y: Array, exog: Array, times: Array, objective: Objective) -> Array:
        """The state at time 0, by regressing the first rows on its path.

        This also sets the shape of its uncertainty, scaled so that no first row is predicted
        with a variance above 2, and how it moves with the regressors' coefficients.
        """
        structure, n = self._structure, self._structure.states
        count, wander = max(9, 5 * n), None
        if structure.uneven or (structure.seasons and not structure.dummies):
            # A long season takes so many rows that the level cannot be held still.
            reach = 2 * max((season.period for season in structure.seasons), default=0)
            count = max(count, int(np.searchsorted(times, times[0] + reach)))
            wander = _WANDER * np.diff(times[:count], prepend=0) / self._step
        first = start.Regression(self._path(times[:count]), wander)
        level, state = np.median(y[:count]), np.zeros(n)
        if objective.shifts:
            level, state = start.despite_shifts(y, self._path(times[: 3 * count]), self.scale)
        elif n > 1 or wander is not None:
            state = self.scale * first.solve((y[:count] - level) / self.scale, objective.robust)
        state[0] += level

        def follows(rows: slice) -> bool:
            errors = np.abs(y[rows] - self._path(times[rows]) @ state)
            return bool(errors.max() <= start.ROUNDING * np.abs(y[rows]).max())

        self.exact = follows(slice(count)) and follows(slice(None))
        shape = np.linalg.inv(first.information() + 1e-3 * np.eye(n))
        early = first.design if wander is None else first.design[:1]
        leverage = ((early @ shape) * early).sum(axis=1).max()
        self.start_shape = (shape + shape.T) / leverage * np.outer(self._units, self._units)
        self._carried = self._units[:, None] * first.least_squares(exog[:count])
        return state * self._units

    def _revealing(self, times: Array) -> Array:
        """The first rows that each show a new part of the state: without gaps, the first n."""
        n = self._structure.states
        if not self._structure.seasons:
            return np.unique(times[: 100 * n], return_index=True)[1][:n]
        if not self._structure.dummies or times[n - 1] == n:
            return np.arange(n)
        rest, found = self._path(times[: 50 * n]), []
        while (new := np.abs(rest).max(axis=1) > 1e-8).any():
            found.append(new.argmax())
            direction = rest[found[-1]] / np.linalg.norm(rest[found[-1]])
            rest -= np.outer(rest @ direction, direction)
        return np.array(found)

    def _plan_search(self, length: float) -> None:
        """Set the variances' ranges, and starts with each of them large, small or 0."""
        structure, step = self._structure, self._step
        # For each variance: its unit, the size below which it hardly shows, and a small and a
        # large value.
        rows = [(1.0, 1e-4, 0.02, 0.4), (1 / step, min(1e-4, length**-2), 0.01, 0.4)]
        rows += [(step**-3, min(1e-6, length**-4), 1e-4, 0.05)] * structure.trend
        for season in structure.seasons:
            waves = len(season.angles)
            least = min(1e-4, ((1 if waves else 10 * season.period) / length) ** 2)
            share = 0.1 / waves if waves else 1
            rows.append((share / step, least, 0.005, 0.15))
        units, least, small, large = np.transpose(rows)
        self.variances = Variances(self.scale**2 * units * least, 2e5 / least)
        self.bounds = self.variances.bounds
        corners = np.array(list(itertools.product((1, 0), repeat=min(len(rows), 4)))[:-1])
        corners = corners[:, np.minimum(np.arange(len(rows)), 3)]
        inner = [np.r_[large[:k], small[k:]] for k in range(1, len(rows))]
        self.candidates = list(np.log1p(np.vstack([inner, corners * large]) / least))
        levels = np.log1p(np.array([0 * small, 0.01 * small, small, large]) / least)
        self.probes = dict(enumerate(levels.T.tolist()))

    def rescaled(self, parameters: Array, factor: float) -> Array:
        return self.variances.rescaled(parameters, factor)

    def likelihood(self, y: Array, objective: Objective, calls: int) -> Likelihood:
        structure, is_gaussian = self._structure, type(objective) is Objective
        if is_gaussian and structure.dummies and len(y) <= MAX_ROWS and not self.exact:
            differences = Differences(~np.isnan(y[:, 0]), structure.trend, structure.dummies + 1)
            if differences.are_narrow:
                return DifferencedLikelihood(self.model, y, differences)
        return super().likelihood(y, objective, calls)

    def changes(self, parameters: Array, moved: Array) -> dict[str, Array]:
        variances = self.variances(parameters)
        state_cov = variances[1:] @ self._noise.reshape(len(self._noise), -1)
        changed = {
            "obs_cov": variances[0] + NOISE_TRACE * self.scale**2,
            "state_cov": state_cov.reshape(self._noise.shape[1:]),
        }
        if len(moved):
            changed["initial_mean"] = self.model.initial_mean - self._carried @ moved
        return changed

    def describe(self, parameters: Array, moved: Array) -> dict[str, float]:
        names = ["obs_variance", *self._structure.names]
        return dict(zip(names, self.variances(parameters).tolist(), strict=True))

    def for_any_times(
        self, model: LinearModel, parameters: Array, earlier: float
    ) -> LinearModel | ContinuousModel:
        """The fitted model, with its prior moved back over leading gaps of this duration."""
        structure = self._structure
        if not structure.uneven and not earlier:
            return model
        back = self._back(earlier)
        cov = back @ model.initial_cov @ back.T
        prior = {"initial_mean": back @ model.initial_mean, "initial_cov": (cov + cov.T) / 2}
        if not structure.uneven:
            return model.replace(**prior)
        return ContinuousModel(
            drift=structure.drift(),
            diffusion=np.tensordot(self.variances(parameters)[1:], structure.noise, 1),
            observation=model.observation,
            obs_cov=model.obs_cov,
            **prior,
        )

    def _back(self, duration: float) -> Array:
        """The matrix that takes the state back in time."""
        structure = self._structure
        if structure.uneven:
            return discretise(-structure.drift(), structure.noise[0], np.array([duration]))[0][0]
        return np.linalg.matrix_power(np.linalg.inv(structure.transition()), int(duration))
