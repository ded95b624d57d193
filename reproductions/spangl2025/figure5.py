"""Figure 5: boxplots of the median absolute errors in the three examples.

The same paths as in Tables 1 to 3. The ACM-type filters beat rLS at every level of contamination,
and the Kalman filter suffers most from outliers.
"""

from typing import Any

import numpy as np

from kalmanlib._checks import Array
from reproductions._run import Run
from reproductions._style import BLUE, GREEN, GREY, ORANGE
from reproductions.spangl2025._examples import (
    ACM,
    ACM2,
    EXAMPLES,
    KALMAN,
    LEVELS,
    RLS,
    simulate_errors,
)

FILTERS = {"cKF": (KALMAN, GREY), "rLS": (RLS, ORANGE), "ACM": (ACM, BLUE), "ACM2": (ACM2, GREEN)}


def reproduce(run: Run) -> None:
    figure, axes = run.figure(
        "Median absolute errors of 400 paths for each level of contamination. rLS has b = 3.7, 2.4 "
        "and 3.7; ACM and ACM2 have a = b = 2.5 and c = 5. The paper omits ACM in (c). Panels (b) "
        "and (c) have logarithmic axes.",
        3,
        height=7.2,
        sharex=True,
    )
    for panel, letter, example in zip(axes, "abc", EXAMPLES, strict=True):
        errors = simulate_errors(run, example)
        _boxes(panel, errors)
        panel.set(title=f"({letter}) Example {example}", ylabel="MAE")
        run.data(
            {
                f"{name} {level:.0%}": errors[:, row, column]
                for column, level in enumerate(LEVELS)
                for name, (row, _) in FILTERS.items()
            },
            name=f"panel-{letter}",
        )
        typical = np.exp(np.log(errors).mean(axis=0))
        run.claim(
            f"({letter}) ACM and ACM2 beat rLS at every level: ratio of geometric mean errors",
            typical[[ACM, ACM2]] / typical[RLS],
            below=1,
        )
        growth = typical[:, -1] / typical[:, 0]
        run.claim(f"({letter}) Errors grow from 0% to 20%: factor", growth, above=1)
        run.claim(
            f"({letter}) They grow less for ACM and ACM2 than for the Kalman filter: ratio",
            growth[[ACM, ACM2]] / growth[KALMAN],
            below=0.98,
        )
    ticks = [2, 3, 5, 10, 20, 50, 100, 200]
    for panel in axes[1:]:
        panel.set_yscale("log")
        limits = panel.get_ylim()
        panel.set_yticks(ticks, map(str, ticks))
        panel.set_ylim(limits)
        panel.minorticks_off()
    axes[-1].set_xticks(range(len(LEVELS)), [f"{level:.0%}" for level in LEVELS])
    axes[-1].set_xlabel(r"contamination $\gamma$")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)


def _boxes(panel: Any, errors: Array) -> None:
    for place, (name, (row, colour)) in enumerate(FILTERS.items()):
        panel.boxplot(
            errors[:, row],
            positions=np.arange(len(LEVELS)) + 0.19 * (place - 1.5),
            widths=0.15,
            patch_artist=True,
            manage_ticks=False,
            label=name,
            boxprops={"facecolor": (colour, 0.65), "linewidth": 0.6},
            medianprops={"color": "black"},
            whiskerprops={"linewidth": 0.6},
            capprops={"linewidth": 0.6},
            flierprops={"markersize": 2, "markeredgewidth": 0.4},
        )
