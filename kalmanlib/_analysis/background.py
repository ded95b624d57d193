"""A quick Gaussian description of what a series does besides its patterns and events.

It is white noise, plus a wandering level, plus a wandering slope or autoregressive noise. The
cosine transform makes such a series' terms independent (exactly so for a level with noise), so
the likelihood of a thousand candidates is one product of a matrix with the series' power.
Rows count as consecutive here, whatever their times.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from kalmanlib._input.checks import Array

_EDGES = np.r_[np.geomspace(3e-6, math.pi / 8, 60), np.linspace(math.pi / 8, math.pi, 43)[1:]]
_CENTRES = np.sqrt(_EDGES * np.r_[_EDGES[0], _EDGES[:-1]])
# In fewer rows, autoregressive noise cannot be told from a wandering level.
_AR_FROM_ROWS = 50
_MAX_PARTIAL = 0.98


class Background(NamedTuple):
    """Four variances, and the partial autocorrelations of the autoregression."""

    white: float
    level: float = 0.0
    slope: float = 0.0
    ar: float = 0.0
    first: float = 0.0
    second: float = 0.0

    @property
    def coefficients(self) -> tuple[float, ...]:
        """The two of the autoregression."""
        return self.first * (1 - self.second), self.second

    @property
    def order(self) -> int:
        """That of the autoregression."""
        return 1 + bool(self.second) if self.ar else 0

    def spectrum(self, angles: Array) -> Array:
        """The variance at these frequencies, in radians a row."""
        return _spectra(np.array([self]), angles)[0]


def angles_of(count: int) -> Array:
    """The frequencies of `cosines`."""
    return np.arange(1, count) * (math.pi / count)


def cosines(values: Array) -> Array:
    """The orthonormal cosine transform along the first axis, without the constant."""
    return fft.dct(values, norm="ortho", axis=0)[1:]


def from_cosines(terms: Array) -> Array:
    """The series of mean 0 that has these terms."""
    return fft.idct(np.concatenate([[0.0], terms]), norm="ortho")


def best_background(
    terms: Array, floor: float, *, slope: bool = True, memory: int = 2, polish: bool = False
) -> tuple[Background, float]:
    """The best candidate for these `cosines`, and its log-likelihood less its penalty.

    `floor` is the least deviation of the noise, and `memory` the highest order of the
    autoregression. Without `polish`, it is a point of a coarse grid.
    """
    bands, counts, logs = _bands(len(terms) + 1)
    power = np.bincount(bands, terms * terms + floor * floor, len(_EDGES))
    grid, inverses, _, kinds = _grid()
    # A variance pays as in AIC, with a margin for the slope. An autoregression must also pass BIC.
    dear = math.log(len(terms)) / 2
    is_long = len(terms) >= _AR_FROM_ROWS
    allowed = np.array([True, slope, is_long and memory > 0, is_long and memory > 1])
    prices = np.where(allowed, [0, 2, 2 * dear + 1, 3 * dear + 1], math.inf)
    scores, scales = _scores(inverses, logs, power, counts)
    scores -= prices[kinds]
    best = int(scores.argmax())
    point, score, scale = grid[best], scores[best], scales[best]
    for kind in np.flatnonzero(allowed) if polish else ():
        start = np.where(kinds == kind, scores, -math.inf).argmax()
        if scores[start] > scores[best] - 2 - len(terms) / 50:
            found = _polished(grid[start], power, counts)
            if found[1] - prices[kind] >= score:
                point, score, scale = found[0], found[1] - prices[kind], found[2]
    return Background(*(point[:4] * scale).tolist(), *point[4:].tolist()), float(score)


def _spectra(points: Array, angles: Array) -> Array:
    white, level, slope, ar, first, second = points.T[:, :, None]
    walk, lag = 0.25 / np.sin(angles / 2) ** 2, first * (1 - second)
    response = 1 + lag**2 + second**2 - 2 * lag * (1 - second) * np.cos(angles)
    return white + (level + slope * walk) * walk + ar / (response - 2 * second * np.cos(2 * angles))


def _scores(inverses: Array, logs: Array, power: Array, counts: Array) -> tuple[Array, Array]:
    """Each candidate's log-likelihood at its best scale, and that scale.

    `logs` has the sum of each one's log spectrum over the terms.
    """
    scales = inverses @ power / counts.sum()
    return -(counts.sum() * np.log(scales) + logs) / 2, scales


@functools.lru_cache(maxsize=8)
def _bands(count: int) -> tuple[Array, Array, Array]:
    bands = np.searchsorted(_EDGES, angles_of(count))
    counts = np.bincount(bands, minlength=len(_EDGES)).astype(float)
    return bands, counts, _grid()[2] @ counts


@functools.cache
def _grid() -> tuple[Array, Array, Array, Array]:
    """The candidates, their inverse and log spectra, and kinds: level, slope, AR(1), AR(2)."""
    levels = [0, *np.logspace(-8, -4, 5), *np.logspace(-3.5, 1.5, 16), 1e3]
    slopes = [0, *np.logspace(-16, -6, 6), *np.logspace(-5, 1, 10), 1e3]
    points: list[tuple[float, ...]]
    points = [(1, level, slope, 0, 0, 0) for level in levels for slope in slopes]
    shapes = [(first, 0.0) for first in (-0.6, 0.3, 0.5, 0.7, 0.82, 0.9, 0.96)]
    firsts = -0.5, 0, 0.3, 0.5, 0.65, 0.78, 0.87, 0.93, 0.97
    shapes += itertools.product(firsts, (-0.9, -0.75, -0.5))
    for shape, white, level in itertools.product(shapes, (0.01, 0.6, 5), (0, 1e-4, 3e-3, 0.05, 1)):
        points.append((white, level, 0, 1, *shape))
    grid = np.array(points, dtype=float)
    spectra = _spectra(grid, _CENTRES)
    kinds = (grid[:, 2] > 0) + 2 * (grid[:, 3] > 0) + (grid[:, 5] != 0)
    return grid, 1 / spectra, np.log(spectra), kinds


def _polished(point: Array, power: Array, counts: Array) -> tuple[Array, float, float]:
    """Look around a point on ever finer grids. What is 0 there stays 0."""
    free = np.flatnonzero(point[:4])[1:].tolist() + [4] * bool(point[3]) + [5] * bool(point[5])
    moves = np.zeros((3 ** len(free), 6))
    moves[:, free] = list(itertools.product((0, -1, 1), repeat=len(free)))
    used = counts > 0
    for reach in (0.8, 0.5, 0.3, 0.15, 0.07)[: 3 if counts.sum() < 200 else None]:
        partials = np.tanh(np.arctanh(point[4:]) + 0.3 * reach * moves[:, 4:])
        variances = point[:4] * np.exp(reach * moves[:, :4])
        points = np.hstack([variances, partials.clip(-_MAX_PARTIAL, _MAX_PARTIAL)])
        spectra = _spectra(points, _CENTRES[used])
        logs = np.log(spectra) @ counts[used]
        scores, scales = _scores(1 / spectra, logs, power[used], counts[used])
        point = points[best := scores.argmax()]
    return point, scores[best], scales[best]
