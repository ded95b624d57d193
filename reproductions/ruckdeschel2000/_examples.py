"""The three models of section 3.3 and their filters, through the quantlets as the listings have it.

The letters are XploRe's: Q is the covariance of the observation noise, R that of the state noise.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

import quantlets as xp
from kalmanlib._input.checks import Array

EPS, ITMAX, EXPL, FACT, AUS = 0.01, 15, 2, 1.2, 4
SIMULTANEOUS, AO_ONLY = 0, 1


class Example(NamedTuple):
    T: int
    e: float
    mu: Array
    Sig: Array
    H: Array
    F: Array
    Q: Array
    R: Array

    @property
    def system(self) -> tuple[Array, Array, Array, Array, Array, Array]:
        """The arguments mu, Sig, H, F, Q, R of a filter."""
        return self[2:]

    def kalman(self, y: Array) -> Any:
        return xp.kfilter2(y, *self.system)

    def simulate(
        self, rng: np.random.Generator, radius: float = 0, mcont: Any = None, Qcont: Any = None
    ) -> tuple[Array, Array, Array]:
        """States, observations and outlier flags, with a share `radius` of additive outliers."""
        m, n = self.H.shape
        if not radius:
            mcont, Qcont = np.zeros(m), self.Q
        ErrX = xp.epscontnorm(self.T, 0, np.zeros(n), self.R, np.zeros(n), self.R, 0, rng=rng)
        ErrY = xp.epscontnorm(self.T, radius, np.zeros(m), self.Q, mcont, Qcont, 0, rng=rng)
        sim = xp.kemitor2(self.T, self.mu, self.H, self.F, ErrY.X, ErrX.X)
        return sim.X, sim.Y, ErrY.Ind.astype(float)


def _example(T: int, e: float, mu: list[float], *matrices: Any) -> Example:
    H, F, Q, R = (np.atleast_2d(matrix).astype(float) for matrix in matrices)
    return Example(T, e, np.array(mu, dtype=float), np.zeros_like(F), H, F, Q, R)


RANDOM_WALK = _example(100, 0.05, [10], 1, 1, 9, 9)
TWO_SENSORS = _example(
    50, 0.1, [20, 0], [[0.3, 1], [-0.3, 1]], [[1, 1], [0, 0]], np.diag([9, 9]), np.diag([0, 9])
)
AUTOREGRESSION = _example(100, 0.05, [0, 0], [1, 0], [[0.5, -0.3], [1, 0]], 4, np.diag([1, 0]))


@dataclass(frozen=True)
class Robust:
    """A calibrated filter: rLS if `typ` is None, else rIC with that kind of clipping."""

    example: Example
    calibration: Any
    typ: int | None = None

    @property
    def name(self) -> str:
        return "rLS" if self.typ is None else "rIC"

    def __call__(self, y: Array) -> Any:
        if self.typ is None:
            return xp.rlsfil(y, *self.example.system, self.calibration.b)
        return xp.rICfil(y, *self.example.system, self.typ, self.calibration.A, self.calibration.b)


def rls(example: Example, N: int) -> Robust:
    T, e, _, Sig, H, F, Q, R = example
    return Robust(example, xp.calibrLS(T, Sig, H, F, Q, R, e, N, EPS, ITMAX, AUS))


def ric(example: Example, N: int, typ: int) -> Robust:
    T, e, _, Sig, H, F, Q, R = example
    A0, b0 = 0, -1
    calibration = xp.calibrIC(T, Sig, H, F, Q, R, typ, A0, b0, e, N, EPS, ITMAX, EXPL, FACT, AUS)
    return Robust(example, calibration, typ)
