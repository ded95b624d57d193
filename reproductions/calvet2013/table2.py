"""Table 2: selecting the number of multifractal components by likelihood.

The data have 3 components. Under contamination the standard likelihoods, exact or from 100,000
particles, choose 9 or 10; the robust ones still choose 3.
"""

import itertools

import numpy as np
import pandas as pd
from scipy import stats

import kalmanlib as kl
from kalmanlib._checks import Array
from reproductions._run import Run
from reproductions.calvet2013._common import SCALED, particle_filter, twin_paths

PAPER_CORE_SECONDS = 400
MODEL, CANDIDATES = kl.MSM(3), range(1, 11)
PAPER_SAMPLES, PARTICLES = 100, 10**5


def selections(rng: np.random.Generator, steps: int, particles: int) -> Array:
    """The choice by setting and density; from the exact likelihood if `particles` is 0."""
    paths, chosen = twin_paths(MODEL, rng, SCALED, steps), []
    for path, density in itertools.product(paths, (kl.Gaussian(), kl.RobustGaussian(alpha=0.01))):
        exact = kl.FiniteStateFilter(density, progress=False)
        method = particle_filter(particles, density, counts=True) if particles else exact
        selection = kl.select_components(method, MODEL, path.observations, CANDIDATES, rng=rng)
        chosen.append(selection.components)
    return np.reshape(chosen, (2, 2))


def fisher_errors(printed: Array, ours: Array, samples: Array) -> Array:
    """Errors, in per cent, that give the z-scores of Fisher's exact test.

    The usual standard error is of no use for proportions at 0 or 1.
    """
    errors = []
    for theirs, hits, count in zip(printed, ours, samples, strict=True):
        test = stats.fisher_exact([[theirs, PAPER_SAMPLES - theirs], [hits, count - hits]])
        gap = abs(theirs / PAPER_SAMPLES - hits / count) * 100
        errors.append(max(gap, 1e-9) / max(stats.norm.isf(test.pvalue / 2), 1e-9))
    return np.array(errors)


def reproduce(run: Run) -> None:
    run.assume(
        "The paper gives no length for these samples. We use 10,000 observations: with the 1,000 "
        "of its other experiments, the robust filter often chooses wrongly."
    )
    run.assume(
        "The other parameters keep their true values. Particles are held as counts per state."
    )
    samples = run.size("samples", quick=8, standard=100, paper=PAPER_SAMPLES)
    fewer = run.size("samples for particle filters", quick=2, standard=100, paper=PAPER_SAMPLES)
    exact = run.replicates(selections, samples, steps=10_000, particles=0)
    simulated = run.replicates(selections, fewer, steps=10_000, particles=PARTICLES)
    rows = [part[:, i, j] for i in range(2) for part in (exact, simulated) for j in range(2)]

    printed, sizes = kl.load_dataset("calvet2013_table2"), np.array([len(row) for row in rows])
    counts = pd.DataFrame({str(k): [(row == k).sum() for row in rows] for k in CANDIDATES})
    ours = counts.div(sizes, axis=0).mul(100).set_index(printed.index)
    ours["% correct"] = ours["3"]
    caption = "Selections of each number of components, per 100 samples; the truth is 3."
    run.table(caption, ours, printed, formats=".0f")
    for k in ("3", "10"):
        errors = fisher_errors(printed[k].to_numpy(), counts[k].to_numpy(), sizes)
        name = f"per cent of samples that select {k} components (Fisher's exact test)"
        run.statistical(name, printed[k], ours[k], error=errors)
    run.claim(
        "the particle filters choose as the exact ones do: mean distance in components",
        np.abs(simulated - exact[:fewer]).mean(),
        below=0.5,
    )
