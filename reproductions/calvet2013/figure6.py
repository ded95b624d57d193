"""Figure 6: accuracy of Kalman and particle filters on a contaminated linear model.

Each filter's divergence from the Kalman filter that knows the outliers' dates. The text quotes
the maxima of one lost path; they are compared with the maxima of new paths.
"""

import numpy as np
import pandas as pd

import kalmanlib as kl
from reproductions._run import Run
from reproductions.calvet2013._common import SETTINGS, STEPS, among_paths
from reproductions.calvet2013._linear import COLOURS, FILTERS, PARTICLES, divergences, summaries

PAPER_CORE_SECONDS = 90
SNAPSHOT_TOLERANCE = 1e-4


def reproduce(run: Run) -> None:
    run.assume("The paper's path is lost: one new path is drawn, and the checks use others.")
    curves, t = divergences(run.rng(), 4, STEPS, PARTICLES), np.arange(1, STEPS + 1)
    caption = "Divergence from the exact filter under 5% contamination, with 10,000 particles."
    _, axes = run.figure(caption, 2, 2, height=3.8, sharex=True, sharey=True)
    for panel, name, colour, curve in zip(axes.flat, FILTERS, COLOURS, curves, strict=True):
        panel.plot(t, curve, color=colour, linewidth=0.6)
        panel.set(title=name, xlabel="$t$", ylabel="$KL_t$")
        panel.label_outer()
    run.data({"t": t, **dict(zip(FILTERS, curves, strict=True))})

    cases = [{"eta": 0}, {"eta": 4}]
    many = run.size("paths for Kalman filters", quick=30, standard=200, paper=200)
    few = run.size("paths for particle filters", quick=5, standard=40, paper=40)
    kalman = run.replicates(summaries, many, cases, steps=STEPS, particles=0)[:, :, 1]
    every = run.replicates(summaries, few, cases, steps=STEPS, particles=PARTICLES)[:, :, 1]
    particle = every[..., 2:]

    printed = kl.load_dataset("calvet2013_figure6")
    ours = pd.DataFrame(index=printed.index)
    for i, setting in enumerate(SETTINGS):
        quantiles = [np.quantile(part[i], [0.5, 0.1, 0.9], axis=0) for part in (kalman, particle)]
        labels = [setting, *(f"{('clean', '5%')[i]}: {end} decile" for end in ("first", "last"))]
        ours[labels] = np.hstack(quantiles).T
    caption = "The largest divergence on a path: its median over paths, and its spread."
    run.table(caption, ours, printed, name="maxima")

    clean, dirty = printed.to_numpy().T
    run.exact("KF is exact without contamination", clean[0], kalman[0, :, 0].max(), decimals=10)
    for name, quoted, maxima in (
        ("RobKF, clean", clean[1], kalman[0, :, 1]),
        ("PF and RobPF, clean", clean[2:], particle[0]),
        ("KF and RobKF, contaminated", dirty[:2], kalman[1]),
        ("PF and RobPF, contaminated", dirty[2:], particle[1]),
    ):
        among_paths(run, f"root of the largest divergence: {name}", quoted**0.5, maxima**0.5)
    run.claim(
        "robust filters have much lower peaks: median ratio to the standard filter, KF and PF",
        [np.median(part[1, :, 1] / part[1, :, 0]) for part in (kalman, particle)],
        below=0.6,
    )
