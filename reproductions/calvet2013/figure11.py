"""Figure 11: cuts through the particle filters' log-likelihoods under contamination.

One parameter varies at a time, with common random numbers. The standard filter's curves are
rugged, because a few particles carry each outlier; the robust filters' are smooth.
"""

import numpy as np

import kalmanlib as kl
from kalmanlib._checks import Array
from reproductions._run import Run
from reproductions._style import BLACK, GREY
from reproductions.calvet2013._common import SCALED, STEPS, particle_filter, seed_from
from reproductions.calvet2013._volatility import (
    COLOURS,
    DENSITIES,
    MODEL,
    PARTICLES,
    SYMBOLS,
    TRUTH,
)

PAPER_CORE_SECONDS = (9 * 25 + 18 * 20) * 11
SNAPSHOT_TOLERANCE = 1e-4
RANGES = {"a": (-0.02, 0.01), "b": (0.975, 0.999), "sigma": (0.05, 0.2)}
NEIGHBOURS = [{"a": a} for a in (-0.007, -0.005, -0.003)] + [
    {"b": b} for b in (0.986, 0.988, 0.992)
]


def loglik(rng: np.random.Generator, y: Array, name: str, point: dict, particles: int) -> Array:
    """From particles, and from the grid."""
    model, density = kl.StochasticVolatility(**TRUTH | point), DENSITIES[name]
    simulated = particle_filter(particles, density).loglik(model, y, rng)
    return np.array([simulated, kl.GridFilter(density).loglik(model, y)])


def roughness(rng: np.random.Generator, particles: int) -> Array:
    """Each filter's standard deviation about its limit, near the true a and b of a new path."""
    y, seed = MODEL.simulate(STEPS, rng, SCALED).observations, seed_from(rng)
    values = [
        [loglik(np.random.default_rng(seed), y, name, point, particles) for point in NEIGHBOURS]
        for name in DENSITIES
    ]
    return np.diff(values)[..., 0].std(axis=1)


def reproduce(run: Run) -> None:
    run.assume("The paper's path and ranges are unknown; we draw a path and cut around the truth.")
    particles = run.size("particles", quick=3000, standard=10**5, paper=PARTICLES)
    points = run.size("points per cut", quick=9, standard=13, paper=25)
    y = MODEL.simulate(STEPS, run.rng(), SCALED).observations
    cuts = {parameter: np.linspace(*ends, points) for parameter, ends in RANGES.items()}
    cases = [
        {"name": name, "point": {parameter: value}}
        for name in DENSITIES
        for parameter, values in cuts.items()
        for value in values
    ]
    values = run.replicates(loglik, 1, cases, y=y, particles=particles).reshape(3, 3, points, 2)

    caption = (
        "Log-likelihood from particles (points) and its limit from the grid filter (grey). Dotted "
        "lines mark the true values."
    )
    _, axes = run.figure(caption, 3, 3, height=5.4, sharex="col")
    columns = dict(cuts)
    for row, name, colour, curves in zip(axes, DENSITIES, COLOURS, values, strict=True):
        row[0].set_ylabel(name)
        for panel, (parameter, cut), curve in zip(row, cuts.items(), curves, strict=True):
            panel.plot(cut, curve[:, 1], color=GREY, linewidth=2.2, alpha=0.45)
            panel.plot(cut, curve[:, 0], ".-", color=colour, linewidth=0.8)
            panel.axvline(TRUTH[parameter], color=BLACK, linestyle=":", linewidth=0.7)
            panel.ticklabel_format(useOffset=False)
            columns[f"{name}, {parameter}"] = curve[:, 0]
            columns[f"{name}, {parameter}, grid"] = curve[:, 1]
    for panel, symbol in zip(axes[-1], SYMBOLS, strict=True):
        panel.set_xlabel(symbol)
    run.data(columns)

    typical = np.median(np.abs(values[1:, ..., 0] - values[1:, ..., 1]), axis=(1, 2))
    name = "the robust cuts follow the grid filter's: median distance"
    run.agrees(name, 0, typical, within=60 / np.sqrt(particles))

    paths = run.size("paths for the roughness", quick=6, standard=20, paper=20)
    particles = run.size("particles for the roughness", quick=3000, standard=10**4, paper=PARTICLES)
    noise = run.replicates(roughness, paths, particles=particles)
    # The advantage grows with the particles, and varies by a factor of two between paths.
    run.claim(
        "the robust cuts in a and b are smoother: the spread of their simulation error relative "
        "to the standard filter's, geometric mean over paths",
        np.exp(np.log(noise[:, 1:] / noise[:, :1]).mean(axis=0)),
        below=0.9,
    )
