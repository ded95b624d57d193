"""Figure 9: the effective sample size of standard and robust particle filters.

Outliers collapse the standard filter's weights, while the robustified Gaussian keeps most
particles alive. The text quotes the minima of one lost path; they are compared with new paths.
"""

import numpy as np
import pandas as pd

import kalmanlib as kl
from kalmanlib._input.checks import Array
from reproductions._draws import check_moments
from reproductions._run import Run
from reproductions._style import BLACK, GREY
from reproductions.calvet2013 import _equations as equations
from reproductions.calvet2013._common import (
    among_paths,
    long_clean_path,
    particle_filter,
    scenario_names,
    twin_paths,
)
from reproductions.calvet2013._volatility import COLOURS, FILTERS, densities

TRUTH = {"a": -0.005, "b": 0.99, "sigma": 0.1}  # the parameters of (4.14)
OUTLIER_RATE = 0.05
ETA = 4  # the outliers' factor in (4.2)
STEPS = 1000
NU = 4.9  # Student's degrees of freedom
C = 2.8  # the robustified Gaussian's tuning constant
PARTICLES = {"quick": 10_000, "standard": 10**6, "paper": 10**6}
PATHS = {"quick": 30, "standard": 300, "paper": 300}  # behind the table of minima

QUICK_CORE_SECONDS = 5
PAPER_CORE_SECONDS = 110
SNAPSHOT_TOLERANCE = 1e-4
_MODEL = kl.StochasticVolatility(**TRUTH)
_OUTLIERS = kl.ScaledOutliers(OUTLIER_RATE, ETA)
_SCENARIOS = scenario_names(OUTLIER_RATE)


def particle_shares(rng: np.random.Generator, y: Array, name: str, particles: int) -> Array:
    return particle_filter(particles, densities(NU, C)[name]).filter(_MODEL, y, rng).ess / particles


def limiting_shares(y: Array, name: str) -> Array:
    """ESS / N for infinite N: the mean weight before the update over the mean weight after it."""
    result = kl.GridFilter(densities(NU, C)[name]).filter(_MODEL, y)
    weights = np.exp(densities(NU, C)[name].logpdf(y, cov=np.exp(result.states[:, 0])))
    return np.exp(result.loglik_terms) / (result.probabilities * weights).sum(axis=1)


def dense_shares(y: Array, name: str) -> Array:
    """(4.16) over N, from the paper's equations."""
    _, predicted, weights, _ = equations.volatility_filter(y, name)
    return np.sum(predicted * weights, axis=1) ** 2 / np.sum(predicted * weights**2, axis=1)


def smallest_shares(rng: np.random.Generator) -> Array:
    paths = twin_paths(_MODEL, rng, _OUTLIERS, STEPS)
    shares = [[limiting_shares(p.observations, name).min() for p in paths] for name in FILTERS]
    return np.maximum(shares, 1 / PARTICLES["paper"])


def _check_paths(run: Run) -> None:
    x, y = long_clean_path(run, _MODEL, _OUTLIERS, 10**6)
    noise = np.c_[(x[1:] + 0.005 - 0.99 * x[:-1]) / 0.1, (y / np.exp(x / 2))[1:]]
    check_moments(run, "the simulated noise of (4.14) is standard", noise, 0, 1)


def _check_first_step(run: Run) -> None:
    """Nothing is resampled yet, so each particle's own move can be seen."""
    stream = particle_filter(PARTICLES["paper"], kl.Gaussian()).online(_MODEL, run.rng("start"))
    start = stream.states
    stream.update(1.0)
    spread = 0.1 / np.sqrt(1 - 0.99**2)
    noise = np.c_[(start + 0.5) / spread, (stream.states + 0.005 - 0.99 * start) / 0.1]
    check_moments(run, "particles start from the stationary law, and move by (4.14)", noise, 0, 1)


def _check_shares(run: Run, cases: list[dict], shares: Array, particles: int) -> None:
    limits = np.array([dense_shares(**case) for case in cases])
    grid = [limiting_shares(**case) for case in cases]
    run.agrees(
        "the grid filters' ESS is (4.16), with the printed c and nu", limits, grid, within=1e-4
    )
    # The standard filter's particles lose that limit for a while after each collapse.
    allowed = np.array([0.6, 0.25, 0.25, 10, 0.25, 0.25]) / np.sqrt(particles)
    gaps = np.abs(shares - limits).mean(axis=1)
    run.agrees("so is that of the particles that are drawn: mean distance", 0, gaps, within=allowed)


def reproduce(run: Run) -> None:
    run.assume(
        "The paper's path is lost. One new path is drawn; the minima of others come from the grid "
        "filter, the limit of infinitely many particles, but no lower than one in "
        f"{PARTICLES['paper']:,}."
    )
    particles = run.size("particles", **PARTICLES)
    paths, t = twin_paths(_MODEL, run.rng(), _OUTLIERS, STEPS), np.arange(1, STEPS + 1)
    cases = [{"y": path.observations, "name": name} for path in paths for name in FILTERS]
    if not run.is_modified:
        _check_paths(run)
        _check_first_step(run)
    shares = run.replicates(particle_shares, 1, cases, particles=particles)[:, 0]
    if not run.is_modified:
        _check_shares(run, cases, shares, particles)

    caption = (
        f"Observations (outliers dotted, η = {ETA:g}) and the effective share of particles, "
        f"ESS / N, for \N{GREEK SMALL LETTER NU} = {NU:g} and c = {C:g}."
    )
    _, axes = run.figure(caption, 4, 2, height=5.6, sharex=True, sharey="row")
    columns = {"t": t}
    for column, setting, path, curves in zip(
        axes.T, _SCENARIOS, paths, np.split(shares, 2), strict=True
    ):
        y = columns[f"y, {setting}"] = path.observations[:, 0]
        column[0].plot(t, y, color=GREY, linewidth=0.5)
        column[0].plot(t[path.outliers], y[path.outliers], ".", color=BLACK, markersize=3)
        column[0].set(title=setting.capitalize(), ylabel="$y_t$")
        for panel, name, colour, curve in zip(column[1:], FILTERS, COLOURS, curves, strict=True):
            panel.plot(t, curve, color=colour, linewidth=0.5)
            panel.set(xlabel="$t$", ylabel=f"{name}\n$ESS_t / N$", ylim=(0, 1.02))
            columns[f"{name}, {setting}"] = curve
    for panel in axes.flat:
        panel.label_outer()
    run.data(columns)

    minima = run.replicates(smallest_shares, run.size("paths", **PATHS))
    printed = kl.load_dataset("calvet2013_figure9")
    ours = pd.DataFrame(index=printed.index)
    for i, short in enumerate(("clean", f"{100 * OUTLIER_RATE:g}%")):
        labels = [_SCENARIOS[i], f"{short}: first decile", f"{short}: last decile"]
        ours[labels] = 100 * np.quantile(minima[..., i], [0.5, 0.1, 0.9], axis=0).T
    caption = "The smallest ESS / N on a path, in per cent: its median over paths, and its spread."
    run.table(caption, ours, printed, name="minima")
    if run.is_modified:
        return
    for i, setting in enumerate(_SCENARIOS):
        for j, name in enumerate(FILTERS):
            among_paths(
                run,
                f"the smallest ESS / N in per cent: {name}, {setting}",
                printed.loc[name, setting],
                100 * minima[:, j, i],
                lambda share: np.log(-np.log(share / 100)),
                lambda normal: 100 * np.exp(-np.exp(normal)),
            )
    standard, student, gaussian = np.median(minima[..., 1], axis=0)
    run.claim("outliers collapse the standard filter: median minimum", standard, below=0.01)
    run.claim("the robustified Gaussian keeps more than Student's t", gaussian - student, above=0)


if __name__ == "__main__":
    from reproductions._script import main

    main("calvet2013/figure9", __file__)
