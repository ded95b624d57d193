"""Table 2: recursive estimates of an AR(1) coefficient, and the consistency theorem.

The two printed paths are lost, so they are placed in the spread of many new ones. The robust
estimate is the steadier at an outlier, and it converges where the theorem applies. Two things
that the paper's paths hide: its classical Cauchy path is a very rare one, and under Cauchy
outliers, which the theorem excludes, the robust estimate stalls far from 0.5 on some of the
paths, while the classical one converges.
"""

import math

import numpy as np
import pandas as pd

import kalmanlib as kl
from kalmanlib._input.checks import Array
from reproductions._run import Run
from reproductions._style import BLUE, RED
from reproductions.cipra1991._autoregression import (
    both_estimates,
    check_general_forms,
    check_innovations,
    dense_estimates,
    simulate,
)

COEFFICIENT = 0.5
C = 1.645  # Huber's constant
CAUCHY_RATE = 0.1
CAUCHY_SCALE = 3
UNIFORM_RATE = 0.05
UNIFORM_LIMIT = 25
STEPS = 900
PATHS = {"quick": 1000, "standard": 10_000, "paper": 10_000}

QUICK_CORE_SECONDS = 6
PAPER_CORE_SECONDS = 70
_METHODS = ("classical", "robust")
_NOISES = {
    "normal": None,
    "cauchy": kl.InnovationOutliers(CAUCHY_RATE, kl.Cauchy(0, CAUCHY_SCALE)),
    "uniform": kl.InnovationOutliers(UNIFORM_RATE, kl.Uniform(-UNIFORM_LIMIT, UNIFORM_LIMIT)),
}
_LAWS = {
    "cauchy": f"{1 - CAUCHY_RATE:g} N(0, 1) + {CAUCHY_RATE:g} C(0, {CAUCHY_SCALE:g})",
    "uniform": f"{1 - UNIFORM_RATE:g} N(0, 1) + {UNIFORM_RATE:g} "
    f"R($-${UNIFORM_LIMIT:g}, {UNIFORM_LIMIT:g})",
}
_BATCH = 100  # paths in one task
_LONG_TIMES = [100, 1000, 10_000]
_LONG_BATCH = 50


def _path(rng: np.random.Generator, noise: str, steps: int) -> Array:
    return simulate(rng, COEFFICIENT, _NOISES[noise], steps)


def estimates(rng: np.random.Generator, noise: str, times: list[int], paths: int) -> Array:
    """Both estimates on new paths at these times: (paths, 2, times)."""
    steps = max(times)
    return np.array([both_estimates(_path(rng, noise, steps), C)[:, times] for _ in range(paths)])


def reproduce(run: Run) -> None:
    run.assume(
        f"The draws are lost. Each new path starts at y = 0 and has the coefficient "
        f"{COEFFICIENT:g}. We take c = {C:g}."
    )
    if not run.is_modified:
        check_general_forms(run, _path)
        check_innovations(run, _path)
    printed = kl.load_dataset("cipra1991_table2").loc[:STEPS]
    count = run.size("paths", **PATHS)
    cases = [{"noise": noise} for noise in _LAWS]
    batches = run.replicates(
        estimates, math.ceil(count / _BATCH), cases, times=np.arange(STEPS + 1), paths=_BATCH
    )
    paths = batches.reshape(len(_LAWS), -1, len(_METHODS), STEPS + 1)[:, :count]
    columns = dict(zip(printed, paths.swapaxes(1, 2).reshape(4, count, -1), strict=True))
    ranks = _tabulate(run, printed, columns)
    _draw(run, printed, columns)
    if run.is_modified:
        return

    for noise, found in zip(_LAWS, paths, strict=True):
        rng = run.replicate_rng(estimates)
        expected = [dense_estimates(_path(rng, noise, STEPS)) for _ in range(5)]
        name = f"Five of the {noise} paths are (1.4) and (3.25) with c = 1.645"
        run.agrees(name, expected, found[:5], within=1e-8)
    _check_ranks(run, ranks)
    jumps = np.median(np.abs(np.diff(paths[..., 50:])).max(axis=-1), axis=1)
    run.claim(
        "Outliers move the robust estimate less: median largest step after t = 50, over classical",
        jumps[:, 1] / jumps[:, 0],
        below=0.5,
    )
    low, high = np.percentile(columns["cauchy_classical"][:, -1], [5, 95])
    run.finding(
        "Table 2's Cauchy path is a rare one: its classical estimate ends at 0.666, and 90% of "
        f"ours at {low:.2f} to {high:.2f}. Under this noise, which the theorem excludes, the "
        f"robust one is still off by more than 0.1 at t = 10,000 on "
        f"{_consistency(run):.0f}% of paths."
    )


def _tabulate(run: Run, printed: pd.DataFrame, columns: dict[str, Array]) -> pd.DataFrame:
    """Returns the percentiles of the printed estimates."""
    ours = {name: paths[:, printed.index] for name, paths in columns.items()}
    medians = pd.DataFrame({name: np.median(ours[name], axis=0) for name in ours}, printed.index)
    ranks = pd.DataFrame(
        {name: 100 * np.mean(ours[name] < printed[name].to_numpy(), axis=0) for name in ours},
        printed.index,
    )

    def spaced(name: str) -> str:
        return name.replace("_", ", ").capitalize()

    run.table(
        "The median of our paths. The paper has a single path.",
        medians.rename(columns=spaced),
        printed.rename(columns=spaced),
        formats=".3f",
    )
    run.table(
        "The percentile of each printed estimate among our paths.",
        ranks.rename(columns=spaced),
        name="percentiles",
    )
    return ranks


def _check_ranks(run: Run, ranks: pd.DataFrame) -> None:
    ordinary = np.r_[ranks.loc[:450, "cauchy_classical"], np.ravel(ranks.iloc[:, 1:])]
    run.claim(
        "The printed estimates lie within our spread, except the classical Cauchy path from "
        "t = 500: percentiles",
        ordinary,
        above=0.25,
        below=99.75,
    )
    run.claim(
        "After its outlier at t = 479, the classical Cauchy path is exceptional: percentiles",
        ranks.loc[500:, "cauchy_classical"],
        above=99,
    )


def _draw(run: Run, printed: pd.DataFrame, columns: dict[str, Array]) -> None:
    figure, axes = run.figure(
        "The printed paths within the spread of ours. This figure is not in the paper.",
        2,
        2,
        name="spread",
        height=4.4,
        sharex=True,
        sharey=True,
    )
    t = np.arange(10, STEPS + 1)
    for panel, (name, paths) in zip(axes.flat, columns.items(), strict=True):
        noise, method = name.split("_")
        low, lower, median, upper, high = np.percentile(paths[:, t], [5, 25, 50, 75, 95], axis=0)
        panel.fill_between(t, low, high, color=BLUE, alpha=0.15, lw=0, label="central 90%")
        panel.fill_between(t, lower, upper, color=BLUE, alpha=0.35, lw=0, label="central 50%")
        panel.plot(t, median, color=BLUE, label="median")
        panel.plot(printed[name], "o", color=RED, markersize=2.5, label="printed")
        panel.set(title=f"{method}, {_LAWS[noise]}", xlabel="$t$")
        panel.set(ylabel=r"estimate of $\vartheta$", ylim=(COEFFICIENT - 0.8, COEFFICIENT + 0.35))
        panel.label_outer()
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)


def _consistency(run: Run) -> float:
    """Returns the percentage of Cauchy paths on which the robust estimate stalls."""
    count = run.size("long paths", quick=200, standard=2000, paper=2000)
    cases = [{"noise": noise} for noise in _NOISES]
    batches = run.replicates(
        estimates, count // _LONG_BATCH, cases, times=_LONG_TIMES, paths=_LONG_BATCH
    )
    gaps = np.abs(batches.reshape(len(_NOISES), count, len(_METHODS), -1) - COEFFICIENT)
    names = [f"{noise.capitalize()}, {method}" for noise in _NOISES for method in _METHODS]
    index = pd.Index(_LONG_TIMES, name="t")
    errors = pd.DataFrame(np.median(gaps, axis=1).reshape(len(names), -1).T, index, names)
    astray = pd.DataFrame(100 * np.mean(gaps > 0.1, axis=1).reshape(len(names), -1).T, index, names)
    run.table(
        "Consistency: the median absolute error on long paths. Not in the paper.",
        errors,
        name="consistency",
        formats=".4f",
    )
    run.table(
        "The percentage of long paths that are off by more than 0.1. Not in the paper.",
        astray,
        name="astray",
        formats=".1f",
    )
    covered = ["Normal, robust", "Uniform, robust"]
    run.claim(
        "The theorem: median robust error at t = 10,000 over that at 100 (0.1 at the root-t rate)",
        errors.loc[10_000, covered] / errors.loc[100, covered],
        below=0.2,
    )
    run.claim(
        "Under Cauchy outliers the robust estimate can stall: per cent off at t = 10,000",
        astray.loc[10_000, "Cauchy, robust"],
        above=3,
    )
    run.claim(
        "The classical estimate does not: per cent off",
        astray.loc[10_000, "Cauchy, classical"],
        below=2,
    )
    return astray.loc[10_000, "Cauchy, robust"]


if __name__ == "__main__":
    from reproductions._script import main

    main("cipra1991/table2", __file__)
