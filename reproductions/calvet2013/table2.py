"""Table 2: selecting the number of multifractal components by likelihood.

The data have 3 components. Under contamination the standard likelihoods, exact or from 100,000
particles, choose 9 or 10; the robust ones still choose 3.
"""

import itertools
from typing import Any

import numpy as np
import pandas as pd

import kalmanlib as kl
from kalmanlib._input.checks import Array
from reproductions._comparisons import z_limit
from reproductions._run import Run
from reproductions.calvet2013 import _equations as equations
from reproductions.calvet2013._common import particle_filter, twin_paths

COMPONENTS = 3  # of the data
MOST_COMPONENTS = 10  # the candidates count from 1
OUTLIER_RATE = 0.05
ETA = 4  # the outliers' factor in (4.2)
ALPHA = 0.01  # the robust filters' efficiency cost
STEPS = 10_000
PARTICLES = 10**5
SAMPLES = {"quick": 12, "standard": 100, "paper": 100}
# Nearly all of the particle filters' time goes to the largest models.
MOST_FOR_PARTICLES = {"quick": 5, "standard": 10, "paper": 10}

QUICK_CORE_SECONDS = 12
PAPER_CORE_SECONDS = 700
_MODEL = kl.MSM(COMPONENTS)
_OUTLIERS = kl.ScaledOutliers(OUTLIER_RATE, ETA)
_CANDIDATES = range(1, MOST_COMPONENTS + 1)
_PRINTED_SAMPLES = 100
_SHORT_STEPS = 1000  # as in the paper's other experiments


def _method(robust: bool, particles: int) -> Any:
    """The exact filter if `particles` is 0."""
    density = kl.RobustGaussian(alpha=ALPHA) if robust else kl.Gaussian()
    if particles:
        return particle_filter(particles, density, counts=True)
    return kl.FiniteStateFilter(density, progress=False)


def selections(rng: np.random.Generator, steps: int, particles: int, largest: int) -> Array:
    """The choice among 1 to `largest` components, by setting and density."""
    paths, candidates = twin_paths(_MODEL, rng, _OUTLIERS, steps), range(1, largest + 1)
    chosen = [
        kl.select_components(_method(robust, particles), _MODEL, y, candidates, rng=rng).components
        for (_, y, _), robust in itertools.product(paths, (False, True))
    ]
    return np.reshape(chosen, (2, 2))


def short_choice(rng: np.random.Generator) -> int:
    """The robust exact filter's choice on a contaminated sample of 1,000."""
    y = _MODEL.simulate(_SHORT_STEPS, rng, _OUTLIERS).observations
    return kl.select_components(_method(True, 0), _MODEL, y, _CANDIDATES).components


def _check_likelihoods(run: Run) -> None:
    rng, few = run.rng(), (2, 3, 4)
    clean, dirty = (path.observations for path in twin_paths(_MODEL, rng, _OUTLIERS, _SHORT_STEPS))
    # Under contamination the standard filter's particles don't follow its exact likelihood.
    for name, robust, y in (("standard", False, clean), ("robust", True, dirty)):
        expected = [equations.multifractal_filter(y, k, robust)[2] for k in few]
        for kind, particles, limit in (("exact", 0, 0.01), ("particle", PARTICLES, 3)):
            found = kl.select_components(
                _method(robust, particles), _MODEL, y, few, rng=rng
            ).logliks
            title = f"the {name} {kind} log-likelihoods of 2, 3 and 4 components are (3.17)"
            run.agrees(title, expected, list(found.values()), within=limit)


def _check_counts(run: Run) -> None:
    """Where nothing is observed, the counts are a multinomial draw from the prediction."""
    stream = _method(False, PARTICLES).online(kl.MSM(6), run.rng("counts"))
    _, transition = equations.multifractal(6)
    steps, df, pearson = 150, len(transition) - 1, 0.0
    for _ in range(steps):
        predicted = stream.probabilities @ transition
        stream.update(np.nan)
        pearson += 100_000 * np.sum((stream.probabilities - predicted) ** 2 / predicted)
    name = "the counts vary as those of 100,000 particles: Pearson's statistic over its mean"
    run.agrees(name, 1, pearson / (steps * df), within=z_limit() * np.sqrt(2 / (steps * df)))


def reproduce(run: Run) -> None:
    run.assume(
        f"The paper gives no length for these samples. We use {STEPS:,} observations. With the "
        "1,000 of its other experiments, the robust filter often chooses wrongly."
    )
    run.assume(
        "The other parameters keep their true values. Particles are held as counts per state."
    )
    if not run.is_modified:
        _check_likelihoods(run)
        _check_counts(run)
    samples = run.size("samples", **SAMPLES)
    largest = run.size("components tried by particle filters", **MOST_FOR_PARTICLES)
    largest = min(largest, MOST_COMPONENTS)
    exact = run.replicates(selections, samples, steps=STEPS, particles=0, largest=MOST_COMPONENTS)
    simulated = run.replicates(
        selections, samples, steps=STEPS, particles=PARTICLES, largest=largest
    )
    rows = [part[:, i, j] for i in range(2) for part in (exact, simulated) for j in range(2)]

    printed = kl.load_dataset("calvet2013_table2")
    counts = pd.DataFrame({str(k): [(row == k).sum() for row in rows] for k in _CANDIDATES})
    ours = counts.mul(100 / samples).set_index(
        printed.index.str.replace("5%", f"{100 * OUTLIER_RATE:g}%")
    )
    particle_rows = np.tile([False, False, True, True], 2)
    ours.iloc[particle_rows, largest:] = np.nan
    ours["% correct"] = ours.get(str(COMPONENTS), 0)
    caption = (
        f"Selections of each number of components, per 100 samples, for η = {ETA:g} and an "
        f"efficiency cost of {ALPHA:g}; the truth is {COMPONENTS}."
    )
    run.table(caption, ours, printed, formats=".0f")
    if run.is_modified:
        return

    for k in ("3", "10"):
        tried = ours[k].notna().to_numpy()
        run.shares(
            f"per cent of samples that select {k} components (Fisher's exact test)",
            printed[k][tried],
            counts[k][tried],
            out_of=(_PRINTED_SAMPLES, samples),
            basis="inferred",
        )
    run.claim(
        "the particle filters choose as the exact ones do: mean distance in components",
        np.abs(simulated - np.minimum(exact, largest)).mean(),
        below=0.5,
    )

    count = run.size("samples of 1,000", quick=40, standard=400, paper=400)
    right = np.mean(run.replicates(short_choice, count) == 3)
    run.claim("with 1,000 observations the robust filter errs: share correct", right, below=0.99)
    run.finding(
        "Table 2 gives no sample length. It holds with 10,000; with the paper's usual 1,000 the "
        f"robust filter is right in {right:.0%} of contaminated samples, not 100%."
    )


if __name__ == "__main__":
    from reproductions._script import main

    main("calvet2013/table2", __file__)
