"""Figure 6: accuracy of Kalman and particle filters on a contaminated linear model.

Each filter's divergence from the Kalman filter that knows the outliers' dates. The text quotes
the maxima of one lost path; they are compared with the maxima of new paths. A maximum varies so
much between paths that no number of new ones makes this a sharp test.
"""

import numpy as np
import pandas as pd

import kalmanlib as kl
from reproductions._run import Run
from reproductions.calvet2013._common import SETTINGS, STEPS, among_paths
from reproductions.calvet2013._linear import (
    COLOURS,
    FILTERS,
    PARTICLES,
    Experiment,
    check_paths,
    summaries,
)

QUICK_CORE_SECONDS = 6
PAPER_CORE_SECONDS = 140
SNAPSHOT_TOLERANCE = 1e-4


def reproduce(run: Run) -> None:
    run.assume("The paper's path is lost: one new path is drawn, and the checks use others.")
    shown = Experiment(run.rng(), 4, STEPS, PARTICLES)
    shown.check(run)
    check_paths(run)
    curves, t = shown.divergences(), np.arange(1, STEPS + 1)
    caption = "Divergence from the exact filter under 5% contamination, with 10,000 particles."
    _, axes = run.figure(caption, 2, 2, height=3.8, sharex=True, sharey=True)
    for panel, name, colour, curve in zip(axes.flat, FILTERS, COLOURS, curves, strict=True):
        panel.plot(t, curve, color=colour, linewidth=0.6)
        panel.set(title=name, xlabel="$t$", ylabel="$KL_t$")
        panel.label_outer()
    run.data({"t": t, **dict(zip(FILTERS, curves, strict=True))})

    many = run.size("paths for Kalman filters", quick=40, standard=200, paper=200)
    few = run.size("paths for particle filters", quick=0, standard=40, paper=40)
    cases = [{"eta": 0}, {"eta": 4}]
    maxima = [run.replicates(summaries, many, cases, steps=STEPS, particles=0)[:, :, 1]]
    if few:
        every = run.replicates(summaries, few, cases, steps=STEPS, particles=PARTICLES)
        maxima.append(every[:, :, 1, 2:])
    else:
        run.assume("The particle filters' maxima are not compared: a few paths would tell nothing.")

    printed = kl.load_dataset("calvet2013_figure6")
    ours = pd.DataFrame(index=printed.index)
    for i, setting in enumerate(SETTINGS):
        samples = dict(zip(FILTERS, [row for pair in maxima for row in pair[i].T], strict=False))
        labels = [setting, *(f"{('clean', '5%')[i]}: {end} decile" for end in ("first", "last"))]
        quantiles = {name: np.quantile(values, [0.5, 0.1, 0.9]) for name, values in samples.items()}
        ours[labels] = pd.DataFrame(quantiles, labels).T
        for name, values in samples.items():
            title, quoted = (
                f"the largest divergence of {name}, {setting}",
                printed.loc[name, setting],
            )
            if (i, name) == (0, "KF"):
                run.exact(title, quoted, values.max(), decimals=10)
            elif (i, name) == (0, "RobKF"):  # 0 on a path where it never clips
                among_paths(run, title, quoted, values, np.sqrt, lambda r: np.maximum(r, 0) ** 2)
            else:
                among_paths(run, title, quoted, values, np.log, np.exp)
    caption = "The largest divergence on a path: its median over paths, and its spread."
    run.table(caption, ours, printed, name="maxima")
    run.claim(
        "robust filters have much lower peaks: median ratio to the standard filter",
        [np.median(pair[1, :, 1] / pair[1, :, 0]) for pair in maxima],
        below=0.6,
    )
