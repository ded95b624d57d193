"""A seasonal component as a regression on harmonics, outside the state of the filter.

Its value is the real part of sum_jm c[m, j] w_m(t) exp(2 pi i j t / period). The first weight
function w_0 is 1. The others are cosines over the span of the series, through which the amplitudes
drift. The coefficients c have normal priors. In each octave of harmonics j, the prior variances are
one multiple of the errors' variances, and those of the drift another. Fourier transforms apply the
sum, so a long period costs little time.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from kalmanlib._analysis.terms.criterion import PENALTIES, SeasonTerm
from kalmanlib._analysis.terms.dynamics import Dynamics
from kalmanlib._estimation.interventions import Clock
from kalmanlib._input.checks import Array

_MAX_HARMONICS = 2047  # eleven octaves
# A period that is no whole number of steps is tabulated at this many phases for each harmonic, so
# that linear interpolation errs by at most 2% of the shortest wave.
# The second number is the least size of a table.
_PHASES_PER_HARMONIC, _MIN_CELLS = 16, 1024
# From this many periods on, a few more before the series do no harm, and speed up the transform.
_MANY_PERIODS = 500
# The values that are tried for the variance of a period's drift, over the error variance of an
# amplitude that is estimated from one period.
_DRIFT_RATIOS = np.logspace(-5, 3, 17)


class Season(NamedTuple):
    """An estimated seasonal component: a table of its values, for any time."""

    term: SeasonTerm
    table: Array
    """(periods, phases): a row for each period, or one for all. Between cells it is linear."""
    last_time: float
    """The middle of the period of the last row. Later times keep that row."""
    variance: float = 0.0
    """The variance of the error of a value, on average over the series."""
    drift_variance: float = 0.0
    """The variance of the change of a value from one period to the next."""

    def at(self, times: Array) -> Array:
        """Its values, which are 0 outside the term's stretch of time."""
        cells, weights = _interpolation(self.term, self.table.shape, self.last_time, times)
        return (self.table.take(cells) * weights).sum(axis=0)

    def variance_at(self, times: Array) -> Array:
        """The variance of the error of `at`, which grows once the last period has ended."""
        periods_ahead = np.maximum((times - self.last_time) / self.term.period - 0.5, 0)
        return _applies(self.term, times) * (self.variance + self.drift_variance * periods_ahead)


def _applies(term: SeasonTerm, times: Array) -> Array:
    return (times >= term.start) & (times < term.stop)


def _interpolation(
    term: SeasonTerm, shape: tuple[int, ...], last_time: float, times: Array
) -> tuple[Array, Array]:
    """(k, T): the flat indices of the table's cells that make up each value, and their weights."""
    periods, phases = shape
    position = times * (phases / term.period) % phases
    below = position.astype(int)
    cells, weights = below[None] % phases, _applies(term, times)[None] * 1.0
    if (share := position - below).any():
        cells, weights = np.stack([below, below + 1]) % phases, weights * [1 - share, share]
    if periods > 1:
        position = np.clip(periods - 1 - (last_time - times) / term.period, 0, periods - 1)
        below = np.minimum(position.astype(int), periods - 2)
        share = position - below
        cells = np.vstack([cells + below * phases, cells + (below + 1) * phases])
        weights = np.vstack([weights * (1 - share), weights * share])
    return cells, weights


def harmonic_orders(terms: Sequence[SeasonTerm], clock: Clock) -> list[Array]:
    """The harmonics j of each term: all that the step resolves, and that no shorter period has.

    Two frequencies are the same if they part by less than half a cycle over the whole series.
    """
    span, taken, orders = np.ptp(clock.times), np.array([-math.inf, math.inf]), {}
    for period in sorted({term.period for term in terms}):
        own = np.arange(1, min(max(int(period / clock.usual_step / 2), 1), _MAX_HARMONICS) + 1)
        above = np.searchsorted(taken, own / period)
        distances = np.minimum(taken[above] - own / period, own / period - taken[above - 1])
        orders[period] = own[distances * span > 0.5]
        taken = np.union1d(taken, orders[period] / period)
    return [orders[term.period] for term in terms]


class Prior(NamedTuple):
    """The prior variances of a season's coefficients, and what they cost."""

    ratios: Array
    """(modes, harmonics): each variance over that of the coefficient's least-squares estimate."""
    penalty: float
    """The sum of log(1 + ratio) over the real coefficients, plus the penalties of the octaves."""
    gain: float
    """By how much these coefficients would lower the criterion, if they were orthogonal."""


class Harmonics:
    """The regressors of one term at the rows of a series, as a linear map of their coefficients.

    The coefficients are complex, with the shape (modes, harmonics). Mode m belongs to w_m.
    """

    def __init__(self, term: SeasonTerm, orders: Array, clock: Clock, is_seen: Array) -> None:
        self.term, self.orders = term, orders
        self._inside = _applies(term, clock.times)
        observed = clock.times[self._inside & is_seen]
        self._last_time = float(observed[-1] + (clock.usual_step - term.period) / 2)
        self._periods = math.ceil(np.ptp(observed) / term.period) if term.drifts else 1
        if self._periods > _MANY_PERIODS:
            self._periods = fft.next_fast_len(self._periods, real=True)
        # Mode m has m / 2 cycles in the series. A drift may take four periods or more for a cycle.
        self.shape = max(self._periods // 2, 1), len(orders)
        self._steps = term.period / clock.usual_step
        if (
            self._steps.is_integer()
            and self._steps > 1
            and not (clock.times % clock.usual_step).any()
        ):
            self._phases = int(self._steps)
        else:
            wanted = _PHASES_PER_HARMONIC * int(orders.max(initial=1))
            self._phases = fft.next_fast_len(max(wanted, _MIN_CELLS // self._periods), real=True)
        self._cells, self._weights = _interpolation(
            term, (self._periods, self._phases), self._last_time, clock.times
        )
        # A mere change of sign has no sine.
        self._real_counts = np.where(2 * orders == self._phases, 1, 2)
        self._octaves = np.unique(np.log2(orders).astype(int), return_inverse=True)[1]
        self._in_octave = np.equal.outer(self._octaves, np.unique(self._octaves)) * 1.0

    def table(self, coefficients: Array) -> Array:
        """(periods, phases): the values that these coefficients give."""
        if self._periods > 1:
            coefficients = fft.idct(coefficients, n=self._periods, axis=0, norm="ortho")
        spectrum = np.zeros((self._periods, self._phases // 2 + 1), dtype=complex)
        spectrum[:, self.orders] = coefficients * (math.sqrt(self._periods) / self._real_counts)
        return fft.irfft(spectrum, self._phases, norm="forward")

    def values(self, coefficients: Array) -> Array:
        """(T,): the season at each row."""
        return (self.table(coefficients).take(self._cells) * self._weights).sum(axis=0)

    def transposed(self, series: Array) -> Array:
        """The inner product of a series with each regressor: the transpose of `values`."""
        size = self._periods * self._phases
        table = np.bincount(self._cells.ravel(), (self._weights * series).ravel(), size)
        products = fft.rfft(table.reshape(self._periods, -1))[:, self.orders]
        if self._periods > 1:
            products = fft.dct(products, axis=0, norm="ortho")[: self.shape[0]]
        return products * math.sqrt(self._periods)

    def information(self, dynamics: Dynamics, precisions: Array) -> Array:
        """The Fisher information of a coefficient of each harmonic, as if all were orthogonal.

        `precisions` has 1 over the squared scale for each row, and 0 for one that is left out.
        """
        angles = np.minimum(2 * math.pi * self.orders / self._steps, math.pi)
        total = precisions[self._inside].sum() or 1.0
        return total / (self._real_counts * dynamics.spectrum(angles))

    def prior(self, squared_t: Array, count: int) -> Prior:
        """The variances that minimise the criterion, given each coefficient's squared t-value.

        For a real coefficient with the ratio r, the criterion falls by t^2 r / (1 + r) and rises by
        log(1 + r). An octave that does not pay for itself gets the ratio 0. The entries of
        `squared_t` are sums over the cosine and the sine.
        """
        sums, sizes = squared_t @ self._in_octave, self._real_counts @ self._in_octave
        ratios = np.zeros(sums.shape)
        mean_square = np.maximum(sums[0] / sizes, 1)
        gains = sizes * (mean_square - 1 - np.log(mean_square)) - PENALTIES["octave"](count)
        ratios[0] = np.where(gains > 0, mean_square - 1, 0)
        gain = gains.clip(0).sum()
        if len(sums) > 1:
            # The cosines diagonalise a random walk, and these are its variances along them.
            modes = np.arange(1, len(sums))
            tried = np.outer(_DRIFT_RATIOS, 0.25 / np.sin(modes * math.pi / 2 / self._periods) ** 2)
            gains = (tried / (1 + tried)) @ sums[1:] - np.outer(np.log1p(tried).sum(axis=1), sizes)
            gains -= PENALTIES["drifting octave"](count)
            ratios[1:] = np.where(gains.max(axis=0) > 0, tried[gains.argmax(axis=0)].T, 0)
            gain += gains.max(axis=0).clip(0).sum()
        penalty = (sums * ratios / (1 + ratios)).sum() - gain
        return Prior(ratios[:, self._octaves], float(penalty), float(gain))

    def season(self, coefficients: Array, ratios: Array, error_variances: Array) -> Season:
        """The estimate as a table. `error_variances` are those of least squares, by harmonic."""
        variance = (ratios / (1 + ratios)).sum(axis=0) @ error_variances
        drift = 0.0
        if len(ratios) > 1:
            drift_ratios = ratios[1] * 4 * math.sin(math.pi / 2 / self._periods) ** 2
            drift = self._periods * drift_ratios @ error_variances
        table = self.table(coefficients)
        return Season(self.term, table, self._last_time, float(variance), float(drift))

    def effective_size(self, ratios: Array) -> float:
        """The number of free coefficients that the shrunk ones amount to."""
        return float((ratios / (1 + ratios)).sum(axis=0) @ self._real_counts)
