"""Figure 11: cuts through the particle filters' log-likelihoods under contamination.

One parameter varies at a time, with common random numbers. The standard filter's curves are
rugged, because a few particles carry each outlier; the robust filters' are smooth.
"""

import numpy as np

import kalmanlib as kl
from kalmanlib._errors import silenced
from kalmanlib._input.checks import Array
from reproductions._run import Run
from reproductions._style import BLACK, GREY
from reproductions.calvet2013 import _equations as equations
from reproductions.calvet2013._common import particle_filter, seed_from
from reproductions.calvet2013._volatility import COLOURS, FILTERS, SYMBOLS, densities

TRUTH = {"a": -0.005, "b": 0.99, "sigma": 0.1}  # the parameters of (4.14)
OUTLIER_RATE = 0.05
ETA = 4  # the outliers' factor in (4.2)
STEPS = 1000
NU = 4.9  # Student's degrees of freedom
C = 2.8  # the robustified Gaussian's tuning constant
RANGES = {"a": (-0.02, 0.01), "b": (0.975, 0.999), "sigma": (0.05, 0.2)}
PARTICLES = {"quick": 2000, "standard": 10**5, "paper": 10**6}
POINTS = {"quick": 7, "standard": 13, "paper": 25}  # on each cut

QUICK_CORE_SECONDS = 10
STANDARD_CORE_SECONDS = 320
PAPER_CORE_SECONDS = (9 * 25 + 18 * 20) * 19
SNAPSHOT_TOLERANCE = 1e-4
_MODEL = kl.StochasticVolatility(**TRUTH)
_OUTLIERS = kl.ScaledOutliers(OUTLIER_RATE, ETA)
_NEIGHBOURS = [{"a": a} for a in (-0.007, -0.005, -0.003)] + [
    {"b": b} for b in (0.986, 0.988, 0.992)
]


def loglik(rng: np.random.Generator, y: Array, name: str, point: dict, particles: int) -> Array:
    """From particles, and from the grid."""
    model, density = kl.StochasticVolatility(**TRUTH | point), densities(NU, C)[name]
    with silenced(kl.DegeneracyWarning):  # its effect is what the figure shows
        simulated = particle_filter(particles, density).loglik(model, y, rng)
    return np.array([simulated, kl.GridFilter(density).loglik(model, y)])


def roughness(rng: np.random.Generator, particles: int) -> Array:
    """Each filter's standard deviation about its limit, near the true a and b of a new path."""
    y, seed = _MODEL.simulate(STEPS, rng, _OUTLIERS).observations, seed_from(rng)
    values = [
        [loglik(np.random.default_rng(seed), y, name, point, particles) for point in _NEIGHBOURS]
        for name in FILTERS
    ]
    return np.diff(values)[..., 0].std(axis=1)


def _check_cuts(run: Run, y: Array, cuts: dict[str, Array], values: Array, particles: int) -> None:
    expected = [
        [equations.volatility_filter(y, name, **{key: cut[1]})[3] for key, cut in cuts.items()]
        for name in FILTERS
    ]
    name = "the second point of each grid cut is (3.17), with the printed c and nu"
    run.agrees(name, expected, values[:, :, 1, 1], within=1e-3)
    typical = np.median(np.abs(values[1:, ..., 0] - values[1:, ..., 1]), axis=(1, 2))
    name = "the robust particle filters' cuts follow the grid's: median distance"
    run.agrees(name, 0, typical, within=60 / np.sqrt(particles))
    # Outliers cost the standard filter its accuracy, so it is compared on a clean path.
    clean = _MODEL.simulate(STEPS, run.rng()).observations
    simulated, _ = loglik(run.rng("clean"), clean, "standard", {}, 10**4)
    limit = equations.volatility_filter(clean, "standard")[3]
    run.agrees("so does the standard one's on clean data", limit, simulated, within=1)


def reproduce(run: Run) -> None:
    run.assume("The paper's path and ranges are unknown; we draw a path and cut around the truth.")
    particles = run.size("particles", **PARTICLES)
    points = run.size("points per cut", **POINTS)
    y = _MODEL.simulate(STEPS, run.rng(), _OUTLIERS).observations
    cuts = {parameter: np.linspace(*ends, points) for parameter, ends in RANGES.items()}
    cases = [
        {"name": name, "point": {parameter: value}}
        for name in FILTERS
        for parameter, values in cuts.items()
        for value in values
    ]
    values = run.replicates(loglik, 1, cases, y=y, particles=particles).reshape(3, 3, points, 2)

    caption = (
        f"Log-likelihood from {particles:,} particles (points) and its limit from the grid filter "
        f"(grey), with {100 * OUTLIER_RATE:g}% outliers, η = {ETA:g}, \N{GREEK SMALL LETTER NU} = "
        f"{NU:g} and c = {C:g}. Dotted lines mark the true values."
    )
    _, axes = run.figure(caption, 3, 3, height=6.0)
    columns = dict(cuts)
    for row, name, colour, curves in zip(axes, FILTERS, COLOURS, values, strict=True):
        row[0].set_ylabel(f"log-likelihood\n{name}")
        for panel, (parameter, cut), curve in zip(row, cuts.items(), curves, strict=True):
            panel.plot(cut, curve[:, 1], color=GREY, linewidth=2.2, alpha=0.45)
            panel.plot(cut, curve[:, 0], ".-", color=colour, linewidth=0.8)
            panel.axvline(TRUTH[parameter], color=BLACK, linestyle=":", linewidth=0.7)
            panel.ticklabel_format(useOffset=False)
            columns[f"{name}, {parameter}"] = curve[:, 0]
            columns[f"{name}, {parameter}, grid"] = curve[:, 1]
    for column, parameter in zip(axes.T, cuts, strict=True):
        for panel in column:
            panel.set_xlabel(SYMBOLS[parameter])
    run.data(columns)
    if run.is_modified:
        return

    _check_cuts(run, y, cuts, values, particles)
    paths = run.size("paths for the roughness", quick=4, standard=20, paper=20)
    particles = run.size("particles for the roughness", quick=2000, standard=10**4, paper=10**6)
    noise = run.replicates(roughness, paths, particles=particles)
    # The advantage grows with the particles, and varies by a factor of two between paths.
    run.claim(
        "the robust cuts in a and b are smoother: the spread of their simulation error relative "
        "to the standard filter's, geometric mean over paths",
        np.exp(np.log(noise[:, 1:] / noise[:, :1]).mean(axis=0)),
        below=0.9,
    )


if __name__ == "__main__":
    from reproductions._script import main

    main("calvet2013/figure11", __file__)
