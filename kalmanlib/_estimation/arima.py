"""The family of seasonal ARIMA models, with the signs and the mean of R's `arima`."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._estimation import polynomials, scales
from kalmanlib._estimation.blocks import ArimaBlock
from kalmanlib._estimation.data import Data
from kalmanlib._estimation.differenced import BandedCovariance, Differences, arma_covariance
from kalmanlib._estimation.families import MAX_VARIANCE, BlockFamily
from kalmanlib._estimation.least_squares import Regression
from kalmanlib._estimation.objectives import Objective
from kalmanlib._estimation.regressors import (
    changes,
    first_regression,
    no_regressors,
    regression_with_mean,
)
from kalmanlib._estimation.start import find_start, first_rows, revealing_rows
from kalmanlib._estimation.structure import MAX_STATES, Structure
from kalmanlib._estimation.transform import Positive, Transform, Values
from kalmanlib._input.checks import Array, as_count

MAX_LAGS = 30
# More differences would lose the digits of the filter's covariances.
MAX_DIFFERENCES = 3
# The innovations hardly show below this share of the variance of the differences.
_LEAST_SHARE = 1e-10
# A start sets the first partial autocorrelation of each polynomial to 0, or to plus or minus this.
_STARTING_PARTIAL = 0.7
# A model with both kinds of polynomial often has several maxima, where their roots nearly cancel.
_FURTHER_STARTS_IF_MIXED, _FURTHER_STARTS = 5, 1
# Users compare these estimates with R's, digit by digit.
_GAUSSIAN_ROUGHNESS = 0.1
# The scale comes from the model's own differences if the gaps leave this many.
_LEAST_DIFFERENCES = 5


class Orders(NamedTuple):
    """Those of ARIMA(p, d, q)(P, D, Q) with a seasonal period."""

    ar: int
    differences: int
    ma: int
    seasonal_ar: int = 0
    seasonal_differences: int = 0
    seasonal_ma: int = 0
    period: int = 1

    @property
    def coefficient_counts(self) -> dict[str, int]:
        """By the names of the four polynomials, in R's order."""
        return {name: getattr(self, name) for name in ("ar", "ma", "seasonal_ar", "seasonal_ma")}

    @property
    def lost_rows(self) -> int:
        """The degree of the differencing."""
        return self.differences + self.period * self.seasonal_differences

    @property
    def least_values(self) -> int:
        """Enough to difference, to reach the longest seasonal lag, and to estimate."""
        reach = self.period * max(self.seasonal_ar, self.seasonal_ma)
        return self.lost_rows + max(reach + 1, 2 * sum(self.coefficient_counts.values()) + 5)


def as_orders(order: Any, seasonal_order: Any) -> Orders:
    """Check `fit`'s arguments."""
    if order is None:
        raise InputError("order is needed when the family is arima: (p, d, q), such as (0, 1, 1)")
    orders = Orders(*_whole_numbers("order", order, "pdq"))
    if seasonal_order is not None:
        ar, differences, ma, period = _whole_numbers("seasonal_order", seasonal_order, "PDQs")
        if ar or differences or ma:
            period = as_count("seasonal_order's period s", period, at_least=2)
            orders = Orders(orders.ar, orders.differences, orders.ma, ar, differences, ma, period)
    for name, letter, count in [
        ("order", "p", orders.ar),
        ("order", "q", orders.ma),
        ("seasonal_order", "P", orders.seasonal_ar),
        ("seasonal_order", "Q", orders.seasonal_ma),
    ]:
        as_count(f"{name}'s {letter}", count, at_least=0, at_most=MAX_LAGS)
    if (count := orders.differences + orders.seasonal_differences) > MAX_DIFFERENCES:
        raise InputError(
            f"order and seasonal_order may have {MAX_DIFFERENCES} differences in all, got {count}"
        )
    states = max(
        orders.lost_rows + orders.ar + orders.period * orders.seasonal_ar,
        orders.ma + orders.period * orders.seasonal_ma + 1,
    )
    if states > MAX_STATES:
        raise InputError(
            f"seasonal_order asks for {states} states, but the limit is {MAX_STATES}. For a long "
            "season, use a level or a trend with a period"
        )
    return orders


def _whole_numbers(name: str, given: Any, letters: str) -> list[int]:
    is_sequence = isinstance(given, tuple | list) or np.ndim(given) == 1
    if not is_sequence or len(given) != len(letters):
        raise InputError(
            f"{name} must be {len(letters)} whole numbers ({', '.join(letters)}) when the family "
            f"is arima, got {given!r}"
        )
    pairs = zip(letters, given, strict=True)
    return [as_count(f"{name}'s {letter}", value, at_least=0) for letter, value in pairs]


def _revealing(block: ArimaBlock, times: Array) -> Array:
    """The observations that reveal the diffuse states, which must all be revealed."""
    rows = revealing_rows(block.path, times, block.diffuse)
    if len(rows) < block.diffuse:
        raise InputError("y has too many gaps to difference: part of the season is never observed")
    return rows


class Arima(BlockFamily):
    """The parameters are the innovation variance, and partial autocorrelations for each polynomial.

    Any of those between -1 and 1 give a polynomial with all its roots outside the unit circle
    (Barndorff-Nielsen and Schou), so every member is stationary and invertible. `pilot` has earlier
    estimates, under which the start is then found.
    """

    def __init__(
        self, data: Data, objective: Objective, orders: Orders, pilot: Values | None = None
    ) -> None:
        self._data, self._objective, self._orders = data, objective, orders
        robust, seen = objective.robust, data.seen
        periods = [1] * orders.differences + [orders.period] * orders.seasonal_differences
        self._differencing = polynomials.differencing(periods)
        count = sum(orders.coefficient_counts.values())
        block = self._block(np.zeros(count) if pilot is None else pilot.partials)
        self.structure = Structure([block])

        times, lag = np.arange(1.0, len(seen) + 1), max(periods, default=1)
        has_trend = len(periods) > 1
        if not periods:
            self.regressors = regression_with_mean(data, robust)
        elif data.regressors:
            path, seasonal_lag = block.path(times[seen]), lag if lag > 1 else 0
            self.regressors = first_regression(data, times, path, has_trend, seasonal_lag, robust)
        else:
            self.regressors = no_regressors(data)
        y = data.rows[:, 0] - self.regressors.design @ self.regressors.first
        size = self._size_of_differences(y, data, robust)
        self.scale, self.is_exact = size or scales.nominal_scale(data.rows), not size
        variance = Positive(_LEAST_SHARE * self.scale**2, MAX_VARIANCE * self.scale**2)
        self.transform = Transform([variance], partials=count)
        self._plan_search(robust)
        if pilot is not None and pilot.variances[0] > variance.least:
            self.scale = float(np.sqrt(pilot.variances[0]))
        if periods:
            self._find_start(block, y[seen], data, times[seen], objective)
        self._set_model(is_vague=True)

    def _size_of_differences(self, y: Array, data: Data, robust: bool) -> float:
        """Their scale, or that of plain changes if the gaps leave too few."""
        differences = polynomials.apply(self._differencing, y)
        differences = differences[~np.isnan(differences)]
        if len(differences) < _LEAST_DIFFERENCES:
            differences = next(changes(y[:, None], np.arange(len(y)), False, 0))[:, 0]
        return scales.scale_despite_ties(differences, data.rows, robust)

    def _find_start(
        self, block: ArimaBlock, y: Array, data: Data, times: Array, objective: Objective
    ) -> None:
        """The prior is vague for a robust likelihood too, which skips the outliers under it.

        A narrow one would count the first seasons twice, and bias a seasonal moving average.
        """
        early = times[: max(first_rows(block.diffuse), _revealing(block, times)[-1] + 1)]
        first = Regression(block.path(early))
        if objective.robust:
            first = first._replace(process_cov=block.process_cov(early))
        exog, constant = data.exog[data.seen], np.ones(block.diffuse)
        self.start = find_start(y, exog, times, block.path, first, constant, self.scale, objective)
        self.is_exact = self.start.is_exact
        if self.is_exact:
            return
        rows = np.flatnonzero(data.seen)
        outliers = self.start.outliers if objective.robust else np.empty(0, dtype=int)
        self.vague_rows = np.delete(rows, outliers)[_revealing(block, np.delete(times, outliers))]
        self.ignored_rows = rows[outliers][rows[outliers] < self.vague_rows[-1]]

    def _plan_search(self, robust: bool) -> None:
        orders, choices = self._orders, []
        for count in orders.coefficient_counts.values():
            firsts = (0.0, _STARTING_PARTIAL, -_STARTING_PARTIAL) if count else (0.0,)
            choices.append([[first, *[0.0] * count][:count] for first in firsts])
        self.candidates = [
            self.transform.point(Values(np.array([self.scale**2]), partials=np.concatenate(parts)))
            for parts in itertools.product(*choices)
        ]
        self.probes = {}
        is_mixed = (orders.ar and orders.ma) or (orders.seasonal_ar and orders.seasonal_ma)
        self.further_starts = _FURTHER_STARTS_IF_MIXED if is_mixed else _FURTHER_STARTS
        self.roughness = 1.0 if robust else _GAUSSIAN_ROUGHNESS

    def _autoregressive_forms(self, partials: Array) -> dict[str, list[float]]:
        """For each polynomial by name, the c of 1 - c_1 L - c_2 L^2 - ..."""
        rest = iter(partials.tolist())
        return {
            name: polynomials.durbin_levinson(itertools.islice(rest, count))[0]
            for name, count in self._orders.coefficient_counts.items()
        }

    def _block(self, partials: Array) -> ArimaBlock:
        forms = self._autoregressive_forms(partials)

        def product(name: str) -> Array:
            seasonal = polynomials.lag_polynomial(forms[f"seasonal_{name}"], self._orders.period)
            return np.convolve(polynomials.lag_polynomial(forms[name]), seasonal)

        return ArimaBlock(product("ar"), product("ma"), self._differencing)

    def changes(self, values: Values, moved: Array) -> dict[str, Array]:
        self.structure.update(self._block(values.partials))
        return self._changes(values.variances, moved)

    def describe(self, values: Values, mean: float) -> dict[str, float]:
        named = {}
        for name, form in self._autoregressive_forms(values.partials).items():
            for lag, value in enumerate(form, 1):
                # R writes a moving average as 1 + ma_1 L + ...
                named[f"{name}_{lag}"] = 0.0 - value if name.endswith("ma") else value
        if self.regressors.has_mean:
            named["mean"] = mean
        return named | {"innovation_variance": float(values.variances[0])}

    def with_refined_start(self, values: Values) -> "Arima | None":
        if self.start is None:
            return None
        return Arima(self._data, self._objective, self._orders, pilot=values)

    def differences(self, data: Data) -> Differences | None:
        return Differences(data.seen, self._differencing) if data.seen.all() else None

    def banded_covariance(self, values: Values, differences: Differences) -> BandedCovariance:
        block, variance = self._block(values.partials), self._with_trace(values.variances)[0]
        return arma_covariance(block.ar, block.ma, variance, len(differences.rows))
