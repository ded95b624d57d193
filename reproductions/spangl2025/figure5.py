"""Figure 5: boxplots of the median absolute errors in the three examples.

The same paths as in Tables 1 to 3. The ACM-type filters beat rLS at every level of contamination.
The text says that in general the Kalman filter's error grows most with the contamination. It does
in Examples 4.1 and 4.2, but in Example 4.3 rLS's grows more.
"""

from typing import Any

import numpy as np

import kalmanlib as kl
from kalmanlib._input.checks import Array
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

QUICK_CORE_SECONDS = PAPER_CORE_SECONDS = 8
FILTERS = {"cKF": KALMAN, "rLS": RLS, "ACM": ACM, "ACM2": ACM2}
FILLS = ((GREY, ""), (ORANGE, "//////"), (BLUE, "...."), (GREEN, "xxxxx"))
TOP = 12  # of panel (c)


def reproduce(run: Run) -> None:
    figure, axes = run.figure(
        "Median absolute errors of 400 paths for each level of contamination. rLS has b = 3.7, 2.4 "
        "and 3.7; ACM and ACM2 have a = b = 2.5 and c = 5. The paper omits ACM in (c). Panels (b) "
        "and (c) have logarithmic axes; the numbers at the top of (c) count the paths beyond it.",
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
                for name, row in FILTERS.items()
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
        _check_growth(run, example, growth)
    ticks = [2, 3, 5, 10, 20]
    for panel in axes[1:]:
        panel.set_yscale("log")
        limits = panel.get_ylim()
        panel.set_yticks(ticks, map(str, ticks))
        panel.set_ylim(limits)
        panel.minorticks_off()
    _cut_off(axes[-1], errors)
    axes[-1].set_xticks(range(len(LEVELS)), [f"{level:.0%}" for level in LEVELS])
    axes[-1].set_xlabel(r"contamination $\gamma$")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)


def _check_growth(run: Run, example: str, growth: Array) -> None:
    """Whose error grows most? `growth` is by filter, from 0% to 20%."""
    ratio = growth[RLS] / growth[KALMAN]
    if example != "4.3":
        run.claim(f"Example {example}: rLS's grow less than Kalman's too: ratio", ratio, below=1)
        return
    name = "Example 4.3: rLS's errors grow more than the Kalman filter's: ratio"
    run.claim(name, ratio, above=1, against_paper=True)
    table = kl.load_dataset("spangl2025_table3")
    printed = (table["20%"] / table["0%"]).to_numpy()
    run.finding(
        "The Kalman filter's error is said to grow most with outliers. In Example 4.3 rLS's grows "
        f"more: by {growth[RLS]:.2f} against {growth[KALMAN]:.2f} in geometric mean, and by "
        f"{printed[RLS]:.2f} against {printed[KALMAN]:.2f} in Table 3."
    )


def _positions(place: int) -> Array:
    return np.arange(len(LEVELS)) + 0.19 * (place - 1.5)


def _cut_off(panel: Any, errors: Array) -> None:
    """A few lost paths would flatten all the boxes."""
    panel.set_ylim(0.93 * errors.min(), TOP)
    for place, row in enumerate(FILTERS.values()):
        for x, count in zip(_positions(place), np.sum(errors[:, row] > TOP, axis=0), strict=True):
            if count:
                panel.text(x, TOP, f"+{count}", ha="center", va="bottom", fontsize=7)
    panel.set_title(panel.get_title(), pad=13)


def _boxes(panel: Any, errors: Array) -> None:
    for place, (name, row) in enumerate(FILTERS.items()):
        colour, hatch = FILLS[place]
        panel.boxplot(
            errors[:, row],
            positions=_positions(place),
            widths=0.15,
            patch_artist=True,
            manage_ticks=False,
            label=name,
            boxprops={"facecolor": (colour, 0.45), "hatch": hatch, "linewidth": 0.6},
            medianprops={"color": "black", "linewidth": 1.4},
            whiskerprops={"linewidth": 0.6},
            capprops={"linewidth": 0.6},
            flierprops={"markersize": 2, "markeredgewidth": 0.4},
        )
