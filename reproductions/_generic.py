"""Linear models and data at which no term of an equation vanishes, for the `equations` items.

The papers' examples have zero offsets, unit variances and equal constants, and these hide whole
kinds of mistakes. The cases here are the same for every seed, so each run takes the same branches.
The recursion shares no code with the library.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

import kalmanlib as kl
from kalmanlib._errors import silenced
from kalmanlib._input.checks import Array
from reproductions._run import Run
from reproductions._tasks import compiling

Group = Callable[[Run], None]
"""Some checks. An `equations` item lists its own as `GROUPS`, which scripts/mutate.py runs too."""

# Of the observation noise, in turn: every branch of every psi function is taken.
_SIZES = (0.8, 6.0, 0.3, 2.5, 1.0, 14.0, 1.7, 4.0, 0.5, 3.2)
SCALES = (1e-8, 1e-4, 1e4, 1e8)
"""Other units for the data. A threshold that is misplaced shows only far from 1."""


def run_groups(run: Run, groups: Iterable[Group]) -> None:
    """The series are short, so compiling would not pay. Their outliers cause warnings."""
    with compiling("never"), silenced(kl.KalmanlibWarning), np.errstate(all="ignore"):
        for group in groups:
            group(run)


@dataclass(frozen=True, eq=False)
class Case:
    """x[t] = F x[t-1] + c + N(0, Q) and y[t] = H x[t] + d + N(0, R). F to d may vary with time."""

    F: Array
    H: Array
    Q: Array
    R: Array
    c: Array
    d: Array
    x0: Array
    P0: Array
    y: Array

    def at(self, t: int) -> list[Array]:
        """F, H, Q, R, c and d for row t."""
        matrices = [M[t] if M.ndim == 3 else M for M in (self.F, self.H, self.Q, self.R)]
        return matrices + [v[t] if v.ndim == 2 else v for v in (self.c, self.d)]

    def scaled(self, size: float) -> "Case":
        """The same in other units."""
        covs = {name: size**2 * getattr(self, name) for name in ("P0", "Q", "R")}
        vectors = {name: size * getattr(self, name) for name in ("x0", "c", "d", "y")}
        return replace(self, **covs, **vectors)

    def model(self, **changes: Any) -> kl.LinearModel:
        given: Any = {"transition": self.F, "observation": self.H, "state_cov": self.Q}
        given |= {"obs_cov": self.R, "state_offset": self.c, "obs_offset": self.d}
        given |= {"initial_mean": self.x0, "initial_cov": self.P0}
        return kl.LinearModel(**given | changes)


def covariance(rng: np.random.Generator, *shape: int) -> Array:
    """Correlated, with unequal variances. The last number is the dimension."""
    root = rng.normal(size=(*shape, shape[-1] + 1)) / np.sqrt(shape[-1])
    return root @ np.swapaxes(root, -1, -2) + 0.3 * np.eye(shape[-1])


def case(n: int, m: int, rows: int, *, varying: bool = False, **fixed: Any) -> Case:
    """n states and m sensors. One row is missing, and for vectors parts of others."""
    rng, time = np.random.default_rng([n, m, rows]), (rows,) if varying else ()
    drawn = Case(
        F=rng.normal(size=(*time, n, n)) * 0.5 / np.sqrt(n),
        H=rng.normal(size=(*time, m, n)) * 0.4 + 1.3 * np.eye(m, n),
        Q=1.5 * covariance(rng, *time, n),
        R=covariance(rng, *time, m),
        c=rng.normal(size=(*time, n)),
        d=rng.normal(size=(*time, m)),
        x0=rng.normal(size=n),
        P0=covariance(rng, n),
        y=rng.uniform(0.5, 2, (rows, m)) * np.resize(_SIZES, rows)[:, None],
    )
    drawn.y[:] *= rng.choice([-1, 1], (rows, m))
    drawn = replace(drawn, **{name: np.array(value, float) for name, value in fixed.items()})
    x = drawn.x0
    for t in range(rows):
        F, H, _, _, c, d = drawn.at(t)
        x = F @ x + c
        drawn.y[t] += H @ x + d
    drawn.y[-4] = np.nan
    if m > 1:
        drawn.y[-5, 0] = drawn.y[-2, -1] = np.nan
    return drawn


VARYING = case(3, 2, 10, varying=True)
SETTLING = case(2, 3, 26)  # long enough for the library to reuse a settled gain
SCALAR = case(1, 1, 12)
SINGULAR = case(2, 2, 8, P0=np.zeros((2, 2)), Q=[[0.64, -0.96], [-0.96, 1.44]])
SMALL = VARYING.scaled(0.07)
CASES = (VARYING, SETTLING, SCALAR, SINGULAR, SMALL)


class Step(NamedTuple):
    """The prediction for row t, with the observed part of H, R and the innovation e."""

    t: int
    x: Array
    P: Array
    H: Array
    R: Array
    e: Array

    @property
    def S(self) -> Array:
        return self.H @ self.P @ self.H.T + self.R

    @property
    def K(self) -> Array:
        return self.P @ self.H.T @ np.linalg.inv(self.S)

    @property
    def C(self) -> Array:
        return self.P - self.K @ self.H @ self.P

    def log_density(self) -> float:
        # A sum of squares overflows to inf. Terms of both signs give inf or NaN, by processor.
        square = np.sum(np.linalg.solve(np.linalg.cholesky(self.S), self.e) ** 2)
        return -(square + np.linalg.slogdet(2 * np.pi * self.S)[1]) / 2

    def kept(self, shift: Array) -> float:
        """The manual's `weight` for a rule that can turn the correction."""
        deviations = np.sqrt(np.diag(self.P))
        ours, classical = (np.hypot.reduce(abs(v) / deviations) for v in (shift, self.K @ self.e))
        return min(ours / classical, 1)


class Corrected(NamedTuple):
    shift: Array
    cov: Array
    weight: float = 1.0
    flagged: bool = False
    log_density: float | None = None
    """If it is not the normal one."""


Correct = Callable[[Step], Corrected]


def kalman(step: Step) -> Corrected:
    return Corrected(step.K @ step.e, step.C)


def recursion(case: Case, correct: Correct) -> tuple[list[Step], dict[str, Array]]:
    """Each row's step, and the fields of a `FilterResult`."""
    x, P, steps, rows = case.x0, case.P0, [], []
    for t, y in enumerate(case.y):
        (F, H, Q, R, c, d), seen = case.at(t), ~np.isnan(y)
        x, P = F @ x + c, F @ P @ F.T + Q
        step = Step(t, x, P, H[seen], R[seen][:, seen], (y - H @ x - d)[seen])
        new = correct(step) if seen.any() else Corrected(0 * x, P)
        x, P = x + new.shift, (new.cov + new.cov.T) / 2
        term = step.log_density() if new.log_density is None else new.log_density
        steps.append(step)
        rows.append((step.x, step.P, x, P, new.weight, new.flagged, term))
    names = ("predicted_mean", "predicted_cov", "mean", "cov", "weight", "flagged", "loglik")
    fields = {name: np.array([row[i] for row in rows]) for i, name in enumerate(names)}
    return steps, fields | {"loglik": fields["loglik"].sum()}


@functools.cache
def classical_steps(case: Case, gaps: bool = True) -> list[Step]:
    """Calibrations are those of a series without gaps."""
    return recursion(case if gaps else replace(case, y=np.nan_to_num(case.y)), kalman)[0]


def check_filter(
    run: Run, name: str, rule: kl.Rule, correct: Correct, cases: Sequence[Case] = CASES
) -> None:
    """Every field of the rule's results, against the recursion with this correction."""
    expected = [recursion(case, correct)[1] for case in cases]
    results = [rule.filter(case.model(), case.y) for case in cases]
    found = [[getattr(result, key) for key in expected[0]] for result in results]
    run.equation(name, [list(fields.values()) for fields in expected], found)


def check_scales(
    run: Run,
    name: str,
    rule_in_units: Callable[[float], kl.Rule],
    correct: Correct,
    case: Case = VARYING,
) -> None:
    """The same at each of `SCALES`. Results are scaled back, or small ones would always agree."""
    fields, found = recursion(case, correct)[1], []
    for size in SCALES:
        scaled = case.scaled(size)
        result = rule_in_units(size).filter(scaled.model(), scaled.y)
        loglik = result.loglik + np.count_nonzero(~np.isnan(case.y)) * np.log(size)
        found.append([result.mean / size, result.cov / size**2, result.weight, loglik])
    expected = [fields[key] for key in ("mean", "cov", "weight", "loglik")]
    run.equation(f"{name}: so it is in units from 1e-8 to 1e8", [expected] * len(SCALES), found)


def check_verbs(run: Run, name: str, rule: kl.Rule, correct: Correct) -> None:
    """The same for a batch, a stream and the likelihood's terms."""
    model, other = VARYING.model(), replace(VARYING, y=1.3 * VARYING.y)
    first, second = (recursion(case, correct)[1] for case in (VARYING, other))
    batch, stream = rule.filter_many(model, [VARYING.y, other.y], threads=1), rule.online(model)
    streamed = [stream.update(y).mean.copy() for y in VARYING.y]
    run.equation(
        f"{name}: so are filter_many, online and loglik_terms",
        [first["mean"], second["mean"], first["mean"], first["loglik"]],
        [batch.mean, streamed, rule.loglik_terms(model, VARYING.y).sum()],
    )
