"""Figure 8: the efficiency cost of robust filters on clean stochastic volatility data.

At the same bound c in condition (2.3), the robustified Gaussian costs less than Student's t with
c - 1 degrees of freedom. The text quotes the constants at which the cost is 5% and 1%.
"""

import numpy as np
import pandas as pd
from scipy import special
from scipy.interpolate import CubicSpline

import kalmanlib as kl
from kalmanlib._input.checks import Array
from reproductions._run import Run
from reproductions._style import BLACK, BLUE, GREEN, GREY
from reproductions.calvet2013 import _equations as equations
from reproductions.calvet2013._common import seed_from

TRUTH = {"a": -0.005, "b": 0.99, "sigma": 0.1}  # the parameters of (4.14)
STEPS = 1000
CONSTANTS = (1.5, 2, 2.8, 3.5, 4.2, 5.9, 8, 10.5, 13.7, 16)
LARGEST_GAUSSIAN_C = 8  # beyond it, the robustified Gaussian's cost is too small to draw
DATES = {"quick": 25, "standard": 1000, "paper": 1000}  # at which the cost is computed

QUICK_CORE_SECONDS = 6
PAPER_CORE_SECONDS = 45
SNAPSHOT_TOLERANCE = 1e-4
_MODEL = kl.StochasticVolatility(**TRUTH)
_EVERY_C = np.array(CONSTANTS, dtype=float)
_HAS_GAUSSIAN = _EVERY_C <= LARGEST_GAUSSIAN_C


def costs(rng: np.random.Generator, every: int) -> Array:
    """(4.15) on one path: robustified Gaussians, then Student's t."""
    y, seed = _MODEL.simulate(STEPS, rng).observations, seed_from(rng)
    densities = (*map(kl.RobustGaussian, _EVERY_C[_HAS_GAUSSIAN]), *map(kl.StudentT, _EVERY_C - 1))
    return kl.average_efficiency_cost(densities, _MODEL, y, every=every, rng=seed, progress=False)


def dense_costs(y: Array, every: int) -> Array:
    """(3.5) at the quoted constants, with a grid for the state and quadrature for y."""
    variance, predicted, _, _ = equations.volatility_filter(y, "standard")
    u = (np.arange(1500) + 0.5) / 100
    nodes, widths = 0.01 * np.sinh(u), 2e-4 * np.cosh(u)
    tables = [equations.centred(nodes, variance, c) for c in (np.inf, 2.8, 4.2)]
    tables += [equations.student(nodes, variance, nu) for nu in (4.9, 12.7)]
    model, *robust = (predicted[::-every] @ (table / (widths @ table)).T for table in tables)
    return np.mean(special.rel_entr(model, robust) @ widths, axis=1)


def reproduce(run: Run) -> None:
    run.assume("The 200 draws of y for each of the 200 particles are replaced by quadrature.")
    every = max(STEPS // run.size("dates on the path that is drawn", **DATES), 1)
    (drawn,) = run.replicates(costs, 1, every=every)
    _draw(run, drawn)
    if not run.is_modified:
        _check_costs(run, drawn, every)


def _draw(run: Run, drawn: Array) -> None:
    caption = (
        f"The average efficiency cost (4.15) on a path of {STEPS:,} observations. Dots mark the "
        "constants quoted in the text."
    )
    _, axes = run.figure(caption, height=3.0, width=4.8)
    styles = (("robustified Gaussian", BLUE, "-"), (r"Student $t$, $\nu = c - 1$", GREEN, "--"))
    lines = list(
        zip(
            (_EVERY_C[_HAS_GAUSSIAN], _EVERY_C), np.split(drawn, [_HAS_GAUSSIAN.sum()]), strict=True
        )
    )
    for (c, cost), (label, colour, dashes) in zip(lines, styles, strict=True):
        fine = np.linspace(c[0], c[-1], 200)
        smooth = np.exp(CubicSpline(np.log(c), np.log(cost))(np.log(fine)))
        axes.plot(fine, smooth, dashes, color=colour, label=label)
    bound = -np.log([kl.normalizing_constant(c) for c in fine])
    axes.plot(fine, bound, ":", color=BLACK, label=r"upper bound $-\log B$")
    printed = kl.load_dataset("calvet2013_figure8")
    for level, (c, nu) in printed.iterrows():
        axes.axhline(level, color=GREY, linewidth=0.4, zorder=0)
        axes.plot([c, nu + 1], [level, level], "o", color=BLACK)
    axes.set(xlabel="$c$", ylabel=r"$\widehat{KL}^{\,\mathrm{eff},a}$", ylim=(0, 0.3))
    axes.legend()
    for (c, cost), name in zip(lines, ("gaussian", "student"), strict=True):
        run.data({"c": c, "cost": cost}, name)


def _check_costs(run: Run, drawn: Array, every: int) -> None:
    quoted = np.r_[np.isin(_EVERY_C[_HAS_GAUSSIAN], (2.8, 4.2)), np.isin(_EVERY_C, (5.9, 13.7))]
    y = _MODEL.simulate(STEPS, run.replicate_rng(costs)).observations
    expected = dense_costs(y, every)
    name = (
        "the drawn path's costs at the quoted constants are (3.5), up to the noise of 200 particles"
    )
    run.agrees(name, expected, drawn[quoted], within=0.08 * expected)

    paths = run.size("paths for the error", quick=10, standard=20, paper=20)
    fewer = run.size("dates on each of those", quick=8, standard=25, paper=25)
    values = run.replicates(costs, paths, every=STEPS // fewer)
    gaussian, student = np.split(values, [_HAS_GAUSSIAN.sum()], axis=1)
    run.claim(
        "the robustified Gaussian always costs less: ratio to Student's t",
        gaussian / student[:, _HAS_GAUSSIAN],
        above=0,
        below=1,
    )
    bounds = -np.log([kl.normalizing_constant(c) for c in _EVERY_C[_HAS_GAUSSIAN]])
    run.claim("Proposition 5 bounds its cost: ratio to -log B", gaussian / bounds, below=1)

    looseness = (bounds / gaussian.mean(axis=0))[quoted[: len(bounds)]]
    run.claim("but not closely: -log B over the cost at c = 2.8 and 4.2", looseness, above=1.3)
    run.finding(
        "The bound -log B is called a very accurate approximation of the efficiency cost; at the "
        f"quoted constants it is {looseness[0]:.1f} and {looseness[1]:.1f} times the cost."
    )

    curves = ((_EVERY_C[_HAS_GAUSSIAN], gaussian), (_EVERY_C, student))
    printed = kl.load_dataset("calvet2013_figure8")
    levels = -np.log(printed.index.to_numpy())
    solved = np.array(
        [[CubicSpline(-np.log(path), c)(levels) for path in cost] for c, cost in curves]
    ).transpose(1, 2, 0) - [0, 1]
    ours = pd.DataFrame(solved.mean(axis=0), printed.index, printed.columns)
    run.table("The constants that reach a given cost.", ours, printed, name="constants")
    error = solved.std(axis=0, ddof=1) * np.sqrt(1 + 1 / paths)
    run.statistical("constants for 5% and 1%", printed, ours, error=error, decimals=1, df=paths - 1)


if __name__ == "__main__":
    from reproductions._script import main

    main("calvet2013/figure8", __file__)
