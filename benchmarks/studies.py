"""Simulating many paths against a loop, a study's time against its paths, and Spangl's tables."""

import sys
import tracemalloc
from functools import partial

import numba
import numpy as np
from timing import LEVEL, OUTLIERS, SIX_STATES, TWO_STATES, best_times, launch

import kalmanlib as kl

PATHS, STEPS = 400, 100


def swing(x: np.ndarray, t: int) -> float:
    return 0.5 * x[0] + np.sin(x[0])


def square(x: np.ndarray, t: int) -> float:
    return x[0] * x[0]


NOISE = {"state_cov": 1, "obs_cov": 1, "initial_mean": 0, "initial_cov": 1}
GROWTH = np.linspace(1, 2, STEPS)[:, None, None]
MODELS = {
    "LinearModel, 1 state": LEVEL,
    "LinearModel, 2 states": TWO_STATES,
    "LinearModel, 6 states": SIX_STATES,
    "LinearModel, 2 states, varying": TWO_STATES.replace(obs_cov=GROWTH * TWO_STATES.obs_cov),
    "StochasticVolatility": kl.StochasticVolatility(),
    "MSM": kl.MSM(6),
    "BivariateMSM": kl.BivariateMSM(6),
    "FiniteStateModel": kl.FiniteStateModel(transition=[[0.9, 0.1], [0.3, 0.7]], obs_cov=[1, 9]),
    "NonlinearModel": kl.NonlinearModel(
        initial=lambda N, rng: rng.normal(size=N),
        transition=lambda x, t, rng: np.sin(x) + rng.normal(size=x.shape),
        obs_mean=lambda x, t: x**2,
    ),
    "NonlinearGaussianModel, Numba": kl.NonlinearGaussianModel(
        transition=numba.njit(swing), observation=numba.njit(square), **NOISE
    ),
    "NonlinearGaussianModel, Python": kl.NonlinearGaussianModel(
        transition=swing, observation=square, **NOISE
    ),
}


def simulation() -> None:
    print(f"{PATHS} paths of {STEPS} steps: how many times as fast as a loop `paths=` is")
    print(f"  {'':32} {'clean':>8} {'outliers':>8}")
    for name, model in MODELS.items():
        gains = [speed_up(model, contamination) for contamination in (None, OUTLIERS)]
        print(f"  {name:32}", *(f"{gain:8.1f}" for gain in gains))


def speed_up(model: kl.LinearModel, contamination: kl.AdditiveOutliers | None) -> float:
    rng = np.random.default_rng(0)
    looped = PATHS // 10  # The loop's time is proportional to its length.
    jobs = {
        "loop": lambda: [model.simulate(STEPS, rng, contamination) for _ in range(looped)],
        "at once": lambda: model.simulate(STEPS, rng, contamination, paths=PATHS),
    }
    times = best_times(jobs)
    return times["loop"] / looped * PATHS / times["at once"]


def scaling() -> None:
    print("Four rules in three scenarios; ten times the paths may take twelve times the time")
    study = kl.Study(
        model=TWO_STATES,
        steps=STEPS,
        paths=PATHS,
        filters={"Kalman": kl.Kalman(), "RLS": kl.RLS(), "Huber": kl.Huber(), "ACM2": kl.ACM2()},
        scenarios={f"{p:.0%}": kl.AdditiveOutliers(p, kl.Normal(0, 100)) for p in (0, 0.1, 0.2)},
    )
    studies = {f"{paths:,}": study.replace(paths=paths) for paths in (400, 4_000, 40_000)}
    runs = {name: partial(each.run, 0, progress=False) for name, each in studies.items()}
    times = best_times(runs, rounds=2)
    for name, run in runs.items():
        tracemalloc.start()
        run()
        megabytes = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        print(f"  {name:>8} paths {times[name]:8.3f} s {megabytes:8.1f} MB at the peak")


SPANGL_TABLES = """
import kalmanlib as kl
import reproductions

class Soft(kl.Rule):
    vectorized = True

    def correct(self, step):
        w = 1 / (1 + (step.distance / 4) ** 4)
        mean = step.predicted_mean + w[:, None] * (step.classical_mean - step.predicted_mean)
        cov = step.predicted_cov + w[:, None, None] * (step.classical_cov - step.predicted_cov)
        return kl.Correction(mean, cov, weight=w)

for number in (1, 2, 3):
    study = reproductions.study(f"spangl2025/table{number}")
    print(study.replace(filters=study.filters | {"mine": Soft()}).run(rng=0).to_latex())
"""


def tables() -> None:
    print("Spangl's three tables with a rule added, as a process; it may take 3 times the import")
    programs = {"import statsmodels": "import statsmodels.api", "three tables": SPANGL_TABLES}
    jobs = {name: partial(launch, sys.executable, "-c", code) for name, code in programs.items()}
    times = best_times(jobs, rounds=3)
    for name, seconds in times.items():
        print(f"  {name:20} {seconds:6.2f} s {seconds / times['import statsmodels']:6.2f}")


if __name__ == "__main__":
    parts = {"simulation": simulation, "scaling": scaling, "tables": tables}
    for part in sys.argv[1:] or parts:
        parts[part]()
