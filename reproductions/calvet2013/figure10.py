"""Figure 10: maximum likelihood estimates of the stochastic volatility parameters.

On clean data the three filters' errors are of one size, though the robust estimates are biased
towards a lower volatility. Under contamination, their errors in b and sigma are far smaller.
"""

import numpy as np
import pandas as pd

import kalmanlib as kl
from kalmanlib._input.checks import Array
from reproductions._run import Run
from reproductions._style import BLACK
from reproductions.calvet2013 import _equations as equations
from reproductions.calvet2013._common import boxplots, particle_filter, scenario_names, twin_paths
from reproductions.calvet2013._volatility import COLOURS, FILTERS, SYMBOLS, densities

TRUTH = {"a": -0.005, "b": 0.99, "sigma": 0.1}  # the parameters of (4.14)
OUTLIER_RATE = 0.05
ETA = 4  # the outliers' factor in (4.2)
STEPS = 1000
NU = 4.9  # Student's degrees of freedom
C = 2.8  # the robustified Gaussian's tuning constant
PARTICLES = 10**6  # at the paper scale; the others use the grid filter
REPLICATES = {"quick": 4, "standard": 200, "paper": 200}

QUICK_CORE_SECONDS = 16
STANDARD_CORE_SECONDS = 500
# 1200 fits of about 180 trials, each of 10^9 particle steps.
PAPER_CORE_SECONDS = 1200 * 180 * 20
SNAPSHOT_TOLERANCE = 1e-3
_MODEL = kl.StochasticVolatility(**TRUTH)
_OUTLIERS = kl.ScaledOutliers(OUTLIER_RATE, ETA)
_SCENARIOS = scenario_names(OUTLIER_RATE)
# Outside every confidence region, so that a search that never moved would show.
_FAR = {"a": -0.1, "b": 0.9, "sigma": 0.05}
# The median error of four fits exceeds these about once in 10,000 runs.
_LIMITS = (0.04, 0.045, 0.075)
_LABELS = ("standard", "Student $t$", "rob. Gaussian")


def estimate(
    rng: np.random.Generator, setting: int, name: str, particles: int, start: dict = TRUTH
) -> Array:
    """a, b and sigma, from the grid if `particles` is 0; and the grid's log-likelihood there."""
    y = twin_paths(_MODEL, rng, _OUTLIERS, STEPS)[setting].observations
    grid = kl.GridFilter(densities(NU, C)[name], progress=False)
    method = particle_filter(particles, densities(NU, C)[name]) if particles else grid
    fit = kl.maximize_likelihood(method, kl.StochasticVolatility, y, start, rng=rng, tolerance=0.01)
    return np.array([*fit.parameters.values(), grid.loglik(fit.model, y)])


def reproduce(run: Run) -> None:
    run.assume("The paper names no optimiser. Nelder and Mead's method starts from the truth.")
    count = run.size("replicates", **REPLICATES)
    cases = [{"setting": setting, "name": name} for setting in range(2) for name in FILTERS]
    particles = PARTICLES if run.scale == "paper" else 0
    fits = run.replicates(estimate, count, cases, particles=particles)
    if not particles:
        run.assume("The likelihood is the grid filter's, the limit of infinitely many particles.")
    estimates = fits[..., :3].reshape(2, 3, count, 3)
    source = (
        f"{particles:,} particles" if particles else "the grid filter, not the paper's particles"
    )
    _draw(run, estimates, source)
    if run.is_modified:
        return

    _check_first_fits(run, cases, fits[:, 0], slack=1 if particles else 0.05)
    if not particles:
        _cross_check(run, cases, fits)
    _clean_data(run, estimates[0])
    dirty = np.median(np.abs(estimates[1] - list(TRUTH.values())), axis=1)
    run.claim(
        "under contamination the robust errors in b and sigma are a fraction of the standard ones",
        dirty[1:, 1:] / dirty[0, 1:],
        below=0.5,
    )
    run.claim("and they still find a: median absolute error", dirty[1:, 0], below=0.06)


def _check_first_fits(run: Run, cases: list[dict], fits: Array, slack: float) -> None:
    paths, found, gains = twin_paths(_MODEL, run.replicate_rng(estimate), _OUTLIERS, STEPS), [], []
    for case, (a, b, sigma, _) in zip(cases, fits, strict=True):
        y, gap = paths[case["setting"]].observations, 1 - b
        nearby = [(a + s * gap, b, sigma) for s in (-0.2, 0.2)]
        nearby += [(a * s, 1 - gap * s, sigma) for s in (0.7, 1.3) if gap * s < 2]
        nearby += [(a, b, sigma * s) for s in (0.8, 1.2)]
        here, *others = (
            equations.volatility_filter(y, case["name"], *point)[3]
            for point in [(a, b, sigma), *nearby]
        )
        found.append(here)
        gains.append(max(others) - here)
    name = "the first replicate's likelihoods are (3.17), with the printed c and nu"
    run.agrees(name, found, fits[:, 3], within=0.01)
    run.claim("its estimates maximise them: largest gain at six neighbours", gains, below=slack)


def _clean_data(run: Run, estimates: Array) -> None:
    """Do the three estimate "equally well"? `estimates` is by filter, replicate and parameter."""
    errors = estimates - list(TRUTH.values())
    typical = np.median(np.abs(errors), axis=1)
    for name, values, limit in zip(TRUTH, typical.T, _LIMITS, strict=True):
        run.claim(
            f"on clean data all three find {name}: median absolute error", values, below=limit
        )
    gaps = np.median(np.abs(estimates[1:] - estimates[0]), axis=1)
    run.claim(
        "equally well: median distance of the robust a, b and sigma from the standard ones on the "
        "same path, as a share of those limits",
        gaps / _LIMITS,
        below=1,
    )
    ratios, sizes = typical[1:] / typical[0], ""
    if estimates.shape[1] >= 100:  # with fewer, a ratio of medians is mostly noise
        name = "equally well: robust over standard median absolute errors in a, b and sigma"
        run.claim(name, ratios, above=1 / 2, below=2)
        sizes = f" Their errors are {ratios.min():.1f} to {ratios.max():.1f} times the standard's."
    levels = estimates[..., 0] / (1 - estimates[..., 1])
    shifts = np.median(levels - levels[0], axis=1)
    name = (
        "but they are biased: median shift of the mean log variance a / (1 - b) from the standard"
    )
    run.claim(name, shifts[1:], below=-0.1)
    table = pd.DataFrame(typical, pd.Index(list(FILTERS), name="filter"), list(TRUTH))
    table = table.add_prefix("error in ")
    formats = dict.fromkeys(table, ".4f")
    for name, values in zip(TRUTH, 100 * np.mean(errors < 0, axis=1).T, strict=True):
        table[f"{name} too low, %"], formats[f"{name} too low, %"] = values, ".0f"
    caption = "Clean data: median absolute errors, and estimates below the truth. Not in the paper."
    run.table(caption, table, name="clean", formats=formats)
    run.finding(
        "Figure 10's estimators are said to do equally well on clean data, but the robust ones put "
        f"the variance {-np.expm1(shifts[1]):.0%} (Student) and {-np.expm1(shifts[2]):.0%} "
        f"below the standard estimate.{sizes}"
    )


def _draw(run: Run, estimates: Array, source: str) -> None:
    caption = (
        f"Maximum likelihood estimates from {STEPS:,} observations, by the likelihood of {source}, "
        f"for η = {ETA:g}, \N{GREEK SMALL LETTER NU} = {NU:g} and c = {C:g}. Dotted lines are the "
        "truth."
    )
    _, axes = run.figure(caption, 3, 2, height=6.0, sharex=True)
    columns = {}
    for i, setting in enumerate(_SCENARIOS):
        axes[0, i].set_title(setting.capitalize())
        for j, (parameter, truth) in enumerate(TRUTH.items()):
            boxplots(axes[j, i], estimates[i, ..., j].T, [""] * 3, COLOURS)
            axes[j, i].axhline(truth, color=BLACK, linestyle=":", linewidth=0.7)
            axes[j, i].set_xticks([1, 2, 3], _LABELS)
            axes[j, 0].set_ylabel(SYMBOLS[parameter])
            for name, values in zip(FILTERS, estimates[i, ..., j], strict=True):
                columns[f"{parameter}, {name}, {setting}"] = values
    run.data(columns)


def _cross_check(run: Run, cases: list[dict], fits: Array) -> None:
    """Refit the first replicates with particles, and see how much likelihood they give away."""
    count = run.size("replicates refitted with particles", quick=0, standard=1, paper=200)
    if not count:
        return
    run.assume("The refits with particles start from a = -0.1, b = 0.9 and sigma = 0.05.")
    particles = run.size("particles in those refits", quick=0, standard=3000, paper=PARTICLES)
    chosen = [0, 4, 5]  # each density once
    refits = run.replicates(
        estimate, count, [cases[i] for i in chosen], particles=particles, start=_FAR
    )
    shortfall = fits[chosen, :count, 3] - refits[..., 3]
    # Half the 99% point of a chi-square with three degrees of freedom.
    name = "particle estimates lie in the grid's 99% confidence region: loss of log-likelihood"
    run.claim(name, shortfall, above=-0.5, below=5.67)


if __name__ == "__main__":
    from reproductions._script import main

    main("calvet2013/figure10", __file__)
