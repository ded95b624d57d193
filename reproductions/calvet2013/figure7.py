"""Figure 7: average divergences of Kalman and particle filters over many samples.

Outliers have standard deviation 0, 2 or 4. Robust filters lose little on clean data and gain much
under contamination, and the robust particle filter keeps up with the robust Kalman filter.
"""

import numpy as np

import kalmanlib as kl
from kalmanlib._input.checks import Array
from reproductions._run import Run
from reproductions.calvet2013._common import added, boxplots
from reproductions.calvet2013._linear import (
    AUTOREGRESSION,
    COLOURS,
    FILTERS,
    FirstPath,
    average_divergence,
    four_filters,
)

MODEL = AUTOREGRESSION
OUTLIER_RATE = 0.05
ETAS = (0, 2, 4)  # the outliers' standard deviations
KAPPA = 3.0856  # RobKF's clipping height
C = 7.2646  # RobPF's tuning constant
PATHS = {"quick": 6, "standard": 100, "paper": 100}
STEPS = {"quick": 500, "standard": 1000, "paper": 1000}
PARTICLES = {"quick": 1000, "standard": 10_000, "paper": 10_000}

QUICK_CORE_SECONDS = 6
PAPER_CORE_SECONDS = 350
SNAPSHOT_TOLERANCE = 1e-4


def study(
    paths: int = PATHS["paper"], steps: int = STEPS["paper"], particles: int = PARTICLES["paper"]
) -> kl.Study:
    return kl.Study(
        model=MODEL,
        steps=steps,
        paths=paths,
        filters=four_filters(KAPPA, C, particles),
        scenarios={f"eta = {eta:g}": added(OUTLIER_RATE, eta) for eta in ETAS},
        loss=average_divergence,
        statistic="median",
    )


def reproduce(run: Run) -> None:
    scaled = study(
        run.size("samples", **PATHS),
        run.size("observations", **STEPS),
        run.size("particles", **PARTICLES),
    )
    first = FirstPath(scaled, run.seed)
    if not run.is_modified:
        first.check(run)
    averages = run.study(scaled).errors.swapaxes(1, 2)  # by scenario, path and filter

    caption = (
        f"Divergence from the exact filter, averaged over time, under {100 * OUTLIER_RATE:g}% "
        f"contamination, for κ = {KAPPA:g} and c = {C:g}. Each panel has its own scale. Without "
        "outliers KF is the exact filter."
    )
    _, axes = run.figure(caption, 1, len(ETAS), height=2.8, squeeze=False)
    columns: dict[str, Array] = {}
    for panel, eta, values in zip(axes.flat, ETAS, averages, strict=True):
        boxplots(panel, values, FILTERS, COLOURS)
        panel.set(title=rf"$\eta = {eta}$", ylim=np.array([-0.03, 1.06]) * values.max())
        panel.tick_params("x", labelsize=7.5)
        columns |= {f"{name}, eta {eta}": v for name, v in zip(FILTERS, values.T, strict=True)}
    axes[0, 0].set_ylabel(r"$KL^{\mathrm{eff},a}$")
    run.data(columns)
    if run.is_modified:
        return

    name = "the study's first averages are of those divergences"
    run.agrees(name, first.divergences().mean(axis=1), averages[-1, 0], within=1e-8)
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


if __name__ == "__main__":
    from reproductions._script import main

    main("calvet2013/figure7", __file__)
