"""Figure 7: average divergences of Kalman and particle filters over many samples.

Outliers have standard deviation 0, 2 or 4. Robust filters lose little on clean data and gain much
under contamination, and the robust particle filter keeps up with the robust Kalman filter.
"""

import numpy as np

from kalmanlib._input.checks import Array
from reproductions._run import Run
from reproductions.calvet2013._common import STEPS, boxplots
from reproductions.calvet2013._linear import (
    COLOURS,
    FILTERS,
    PARTICLES,
    Experiment,
    check_paths,
    summaries,
)

QUICK_CORE_SECONDS = 6
PAPER_CORE_SECONDS = 350
SNAPSHOT_TOLERANCE = 1e-4
ETAS = (0, 2, 4)


def reproduce(run: Run) -> None:
    samples = run.size("samples", quick=6, standard=100, paper=100)
    steps = run.size("observations", quick=500, standard=STEPS, paper=STEPS)
    particles = run.size("particles", quick=1000, standard=PARTICLES, paper=PARTICLES)
    Experiment(run.replicate_rng(summaries), 4, steps, particles).check(run)
    check_paths(run)
    cases = [{"eta": eta} for eta in ETAS]
    averages = run.replicates(summaries, samples, cases, steps=steps, particles=particles)[:, :, 0]

    caption = (
        "Divergence from the exact filter, averaged over time, under 5% contamination. Each panel "
        "has its own scale. Without outliers KF is the exact filter."
    )
    _, axes = run.figure(caption, 1, 3, height=2.8)
    columns: dict[str, Array] = {}
    for panel, eta, values in zip(axes, ETAS, averages, strict=True):
        boxplots(panel, values, FILTERS, COLOURS)
        panel.set(title=rf"$\eta = {eta}$", ylim=np.array([-0.03, 1.06]) * values.max())
        panel.tick_params("x", labelsize=7.5)
        columns |= {f"{name}, eta {eta}": v for name, v in zip(FILTERS, values.T, strict=True)}
    axes[0].set_ylabel(r"$KL^{\mathrm{eff},a}$")
    run.data(columns)

    clean, _, dirty = np.median(averages, axis=1)
    run.agrees("KF is exact without contamination", 0, averages[0, :, 0], within=1e-10)
    run.claim(
        "robust filters lose little on clean data: median divergence relative to KF's at eta = 4",
        clean[[1, 3]] / dirty[0],
        below=0.2,
    )
    run.claim(
        "they gain much at eta = 4: median ratio to the standard filter, KF and PF",
        np.median(averages[2, :, 1::2] / averages[2, :, ::2], axis=0),
        below=0.75,
    )
    run.claim("RobPF is about as accurate as RobKF", dirty[3] / dirty[1], above=0.5, below=1.5)
