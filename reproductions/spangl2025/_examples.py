"""The three models of section 4, the filters that are compared on them, and their errors."""

from typing import NamedTuple

import numpy as np

import kalmanlib as kl
from kalmanlib._errors import silenced
from kalmanlib._input.checks import Array
from reproductions import _dense as dense
from reproductions._draws import check_chance, check_moments
from reproductions._run import Run
from reproductions.spangl2025._equations import corrections

LEVELS = (0.0, 0.05, 0.1, 0.15, 0.2)
TUNINGS = ((2.5, 2.5, 5.0), (2.6, 2.6, 3.6), (3.0, 3.0, 7.0))
KALMAN, RLS, ACM, ACM2 = 0, 1, 2, 5  # rows of a table; ACM and ACM2 with the first tuning
_BATCH = 100  # paths in one task
_REDONE = 4  # paths that are also filtered in dense NumPy


class Example(NamedTuple):
    model: kl.LinearModel
    outliers: kl.Normal
    steps: int
    b: float

    def filters(self) -> dict[str, kl.Rule]:
        """The rows of a table, in its order."""
        rows = {"cKF": kl.Kalman(), f"rLS({self.b})": kl.RLS(b=self.b)}
        for name, rule in (("ACM", kl.ACM), ("ACM2", kl.ACM2)):
            rows |= {f"{name}{tuning}": rule(*tuning) for tuning in TUNINGS}
        return rows

    def simulate(self, rng: np.random.Generator, level: float, paths: int) -> kl.Simulation:
        """With the paths on the first axis."""
        contamination = kl.AdditiveOutliers(level, self.outliers)
        draws = [self.model.simulate(self.steps, rng, contamination) for _ in range(paths)]
        return kl.Simulation(*map(np.stack, zip(*draws, strict=True)))


_KICK = np.array([0.5, 1, 1])
EXAMPLES = {
    "4.1": Example(
        kl.LinearModel(
            transition=[[0.5, 0.3], [0.6, 0.5]],
            observation=[[1, -1], [0, 1]],
            state_cov=[[3, 2], [2, 3]],
            obs_cov=[[2, -0.2], [-0.2, 0.5]],
            initial_mean=0,
            initial_cov=0,
        ),
        kl.Normal(0, 100),
        steps=100,
        b=3.7,
    ),
    "4.2": Example(
        kl.LinearModel(
            transition=[[1, 1], [0, 0]],
            observation=[[0.3, 1], [-0.3, 1]],
            state_cov=[[0, 0], [0, 9]],
            obs_cov=9,
            initial_mean=[20, 0],
            initial_cov=0,
        ),
        kl.Normal([25, 30], 0.9),
        steps=50,
        b=2.4,
    ),
    "4.3": Example(
        kl.LinearModel(
            transition=np.kron(np.eye(2), [[1, 1, 0.5], [0, 1, 1], [0, 0, 1]]),
            observation=np.kron(np.eye(2), [1, 0, 0]),
            state_cov=np.kron(np.eye(2), np.outer(_KICK, _KICK)) * 0.2**2,
            obs_cov=9,
            initial_mean=0,
            initial_cov=0,
        ),
        kl.Normal(0, 100),
        steps=35,
        b=3.7,
    ),
}


def batch_errors(rng: np.random.Generator, example: str, paths: int) -> Array:
    """Each path's median over t = 0..steps of the error's norm: (paths, filters, levels)."""
    model, filters = EXAMPLES[example].model, EXAMPLES[example].filters().values()
    errors = np.empty((paths, len(filters), len(LEVELS)))
    for column, level in enumerate(LEVELS):
        states, ys, _ = EXAMPLES[example].simulate(rng, level, paths)
        for row, rule in enumerate(filters):
            # A path on which a filter loses the state counts, as it did in the paper.
            with silenced(kl.RejectionWarning):
                means = rule.filter_many(model, ys, means_only=True, threads=1).mean
            norms = np.linalg.norm(means - states, axis=2)
            # The state at time 0 is known, so its error is 0.
            errors[:, row, column] = np.median(np.pad(norms, [(0, 0), (1, 0)]), axis=1)
    return errors


TIME_ZERO = (
    "The median over time includes t = 0, where the error is 0. The paper does not say so, but "
    "without it our medians typically lie 1 to 2 per cent above the printed ones."
)


def simulate_errors(run: Run, example: str) -> Array:
    """The paper's experiment: (paths, filters, levels). Its filters share each level's paths."""
    steps = EXAMPLES[example].steps
    run.assume(TIME_ZERO)
    if example != "4.3":
        run.assume(f"Example {example}'s series length is not given; {steps} fits its table.")
    paths = run.size(f"paths per level in Example {example}", quick=400, standard=400, paper=400)
    batches = run.replicates(batch_errors, paths // _BATCH, example=example, paths=_BATCH)
    _check_filters(run, example, batches[0, :_REDONE, :, -1])
    _check_paths(run, example)
    return np.concatenate(batches)


def _check_paths(run: Run, example: str) -> None:
    model, law, steps, _ = EXAMPLES[example]
    x, y, struck = EXAMPLES[example].simulate(run.rng("laws"), 0.2, 30_000 // steps)
    moves = np.concatenate(x[:, 1:] - x[:, :-1] @ model.transition.T)
    noise, name = y - x @ model.observation.T, f"Example {example}'s simulated"
    check_moments(run, f"{name} state noise has the printed law", moves, 0, model.state_cov)
    check_moments(run, f"{name} observation noise has it", noise[~struck], 0, model.obs_cov)
    check_moments(run, f"{name} outliers replace that noise", noise[struck], law.mean, law.cov)
    check_chance(run, f"{name} share of outliers, at 20%", struck.ravel(), 0.2)


def _check_filters(run: Run, example: str, errors: Array) -> None:
    """Redo the first paths at 20% from the paper's equations."""
    rng, model = run.replicate_rng(batch_errors), EXAMPLES[example].model
    states, ys, _ = [EXAMPLES[example].simulate(rng, level, _BATCH) for level in LEVELS][-1]
    expected = [
        [
            np.median([0, *np.linalg.norm(dense.recursion(model, y, correct)[0] - x, axis=1)])
            for correct in corrections(example)
        ]
        for x, y in zip(states[:_REDONE], ys[:_REDONE], strict=True)
    ]
    name = f"Example {example}: the errors of {_REDONE} paths are those of the paper's equations"
    run.agrees(f"{name}, for all eight filters", expected, errors, within=1e-7)
