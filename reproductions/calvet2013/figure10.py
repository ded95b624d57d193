"""Figure 10: maximum likelihood estimates of the stochastic volatility parameters.

On clean data the three filters estimate equally well. Outliers ruin the standard estimates and
hardly move the robust ones.
"""

import numpy as np

import kalmanlib as kl
from kalmanlib._checks import Array
from reproductions._run import Run
from reproductions._style import BLACK
from reproductions.calvet2013._common import SCALED, SETTINGS, boxplots, particle_filter, twin_paths
from reproductions.calvet2013._volatility import (
    COLOURS,
    DENSITIES,
    MODEL,
    PARTICLES,
    SYMBOLS,
    TRUTH,
)

# 1200 fits of about 180 trials, each of 10^9 particle steps.
PAPER_CORE_SECONDS = 1200 * 180 * 11
SNAPSHOT_TOLERANCE = 1e-3
# Outside every confidence region, so that a search that never moved would show.
FAR = {"a": -0.1, "b": 0.9, "sigma": 0.05}
LABELS = ("standard", "Student $t$", "rob. Gaussian")


def estimate(
    rng: np.random.Generator, setting: int, name: str, particles: int, start: dict = TRUTH
) -> Array:
    """a, b and sigma, from the grid if `particles` is 0; and the grid's log-likelihood there."""
    y = twin_paths(MODEL, rng, SCALED)[setting].observations
    grid = kl.GridFilter(DENSITIES[name], progress=False)
    method = particle_filter(particles, DENSITIES[name]) if particles else grid
    fit = kl.maximize_likelihood(method, kl.StochasticVolatility, y, start, rng=rng, tolerance=0.01)
    return np.array([*fit.parameters.values(), grid.loglik(fit.model, y)])


def reproduce(run: Run) -> None:
    run.assume("The paper names no optimiser. Nelder and Mead's method starts from the truth.")
    count = run.size("replicates", quick=5, standard=200, paper=200)
    cases = [{"setting": setting, "name": name} for setting in range(2) for name in DENSITIES]
    particles = PARTICLES if run.scale == "paper" else 0
    fits = run.replicates(estimate, count, cases, particles=particles)
    if not particles:
        run.assume("The likelihood is the grid filter's, the limit of infinitely many particles.")
        _cross_check(run, cases, fits)
    estimates = fits[..., :3].reshape(2, 3, count, 3)

    caption = "Maximum likelihood estimates from 1,000 observations. Dotted lines are the truth."
    _, axes = run.figure(caption, 3, 2, height=6.0, sharex=True)
    columns = {}
    for i, setting in enumerate(SETTINGS):
        axes[0, i].set_title(setting.capitalize())
        for j, (parameter, truth) in enumerate(TRUTH.items()):
            boxplots(axes[j, i], estimates[i, ..., j].T, [""] * 3, COLOURS)
            axes[j, i].axhline(truth, color=BLACK, linestyle=":", linewidth=0.7)
            axes[j, i].set_xticks([1, 2, 3], LABELS)
            axes[j, 0].set_ylabel(SYMBOLS[j])
            for name, values in zip(DENSITIES, estimates[i, ..., j], strict=True):
                columns[f"{parameter}, {name}, {setting}"] = values
    run.data(columns)

    clean, dirty = np.median(np.abs(estimates - list(TRUTH.values())), axis=2)
    run.claim("on clean data all three find b: median absolute error", clean[:, 1], below=0.025)
    run.claim("on clean data all three find sigma: median absolute error", clean[:, 2], below=0.05)
    run.claim(
        "under contamination the robust errors in b and sigma are a fraction of the standard ones",
        dirty[1:, 1:] / dirty[0, 1:],
        below=0.4,
    )


def _cross_check(run: Run, cases: list[dict], fits: Array) -> None:
    """Refit the first replicates with particles, and see how much likelihood they give away."""
    run.assume("The refits with particles start from a = -0.1, b = 0.9 and sigma = 0.05.")
    count = run.size("replicates refitted with particles", quick=1, standard=1, paper=200)
    particles = run.size("particles in those refits", quick=2000, standard=10**4, paper=PARTICLES)
    # The quick scale has time for one case: the robustified Gaussian under contamination.
    chosen = [5] if run.scale == "quick" else list(range(len(cases)))
    refits = run.replicates(
        estimate, count, [cases[i] for i in chosen], particles=particles, start=FAR
    )
    shortfall = fits[chosen, :count, 3] - refits[..., 3]
    # Half the 99% point of a chi-square with three degrees of freedom.
    name = "particle estimates lie in the grid's 99% confidence region: loss of log-likelihood"
    run.claim(name, shortfall, above=-0.5, below=5.67)
