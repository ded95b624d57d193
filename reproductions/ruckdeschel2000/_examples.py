"""The three models of section 3.3 and their filters, through the quantlets as the listings have it.

The letters are XploRe's: Q is the covariance of the observation noise, R that of the state noise.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

import kalmanlib as kl
import quantlets as xp
from kalmanlib._input.checks import Array, as_choice
from kalmanlib._linear.rules.ric import CLIPS

EPS, ITMAX, EXPL, FACT, AUS = 0.01, 15, 2, 1.2, 4
AO_ONLY = CLIPS.index("ao")


class Example(NamedTuple):
    T: int
    e: float
    mu: Array
    Sig: Array
    H: Array
    F: Array
    Q: Array
    R: Array

    @classmethod
    def of(cls, model: kl.LinearModel, T: int, e: float) -> "Example":
        """A model in XploRe's letters, with T steps and the loss of efficiency e."""
        prior = model.initial_mean, model.initial_cov
        matrices = model.observation, model.transition, model.obs_cov, model.state_cov
        return cls(T, e, *prior, *matrices)

    @property
    def system(self) -> tuple[Array, Array, Array, Array, Array, Array]:
        """The arguments mu, Sig, H, F, Q, R of a filter."""
        return self[2:]

    def kalman(self, y: Array) -> Any:
        return xp.kfilter2(y, *self.system)

    def simulate(
        self, rng: np.random.Generator, radius: float, mcont: Any, Qcont: Any
    ) -> tuple[Array, Array, Array]:
        """States, observations and outlier flags, with a share `radius` of additive outliers."""
        m, n = self.H.shape
        ErrX = xp.epscontnorm(self.T, 0, np.zeros(n), self.R, np.zeros(n), self.R, 0, rng=rng)
        ErrY = xp.epscontnorm(self.T, radius, np.zeros(m), self.Q, mcont, Qcont, 0, rng=rng)
        sim = xp.kemitor2(self.T, self.mu, self.H, self.F, ErrY.X, ErrX.X)
        return sim.X, sim.Y, ErrY.Ind.astype(float)


RANDOM_WALK = kl.LinearModel(
    transition=1, observation=1, state_cov=9, obs_cov=9, initial_mean=10, initial_cov=0
)
TWO_SENSORS = kl.LinearModel(
    transition=[[1, 1], [0, 0]],
    observation=[[0.3, 1], [-0.3, 1]],
    state_cov=np.diag([0, 9]),
    obs_cov=9,
    initial_mean=[20, 0],
    initial_cov=0,
)
AUTOREGRESSION = kl.LinearModel(
    transition=[[0.5, -0.3], [1.0, 0.0]],
    observation=[[1, 0]],
    state_cov=np.diag([1, 0]),
    obs_cov=4,
    initial_mean=0,
    initial_cov=0,
)


def comparison(
    model: kl.LinearModel, steps: int, paths: int, rule: kl.RLS | kl.RIC, outliers: Any = None
) -> kl.Study:
    """The Kalman filter against `rule`, on clean paths and on any with `outliers`."""
    name = "rIC" if isinstance(rule, kl.RIC) else "rLS"
    scenarios = {"clean": None} if outliers is None else {"clean": None, "outliers": outliers}
    filters = {"Kalman": kl.Kalman(), name: rule}
    return kl.Study(model=model, steps=steps, paths=paths, filters=filters, scenarios=scenarios)


@dataclass(frozen=True)
class Robust:
    """A calibrated filter: rLS if `typ` is None, else rIC with that kind of clipping."""

    example: Example
    calibration: Any
    typ: int | None = None

    @property
    def name(self) -> str:
        return "rLS" if self.typ is None else "rIC"

    @property
    def description(self) -> str:
        clipping = "" if self.typ is None else f' with the clipping "{CLIPS[self.typ]}"'
        return f"{self.name}{clipping} at a loss of {100 * self.example.e:g}%"

    def __call__(self, y: Array) -> Any:
        if self.typ is None:
            return xp.rlsfil(y, *self.example.system, self.calibration.b)
        return xp.rICfil(y, *self.example.system, self.typ, self.calibration.A, self.calibration.b)


def rls(example: Example, N: int) -> Robust:
    T, e, _, Sig, H, F, Q, R = example
    return Robust(example, xp.calibrLS(T, Sig, H, F, Q, R, e, N, EPS, ITMAX, AUS))


def ric(example: Example, N: int, clip: str) -> Robust:
    as_choice("the clipping", clip, CLIPS)
    typ = CLIPS.index(clip)
    T, e, _, Sig, H, F, Q, R = example
    A0, b0 = 0, -1
    calibration = xp.calibrIC(T, Sig, H, F, Q, R, typ, A0, b0, e, N, EPS, ITMAX, EXPL, FACT, AUS)
    return Robust(example, calibration, typ)
