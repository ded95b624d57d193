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
    EXAMPLES,
    KALMAN,
    RLS,
    printed_study,
    table_filters,
    table_scenarios,
)
from reproductions.spangl2025._experiment import checked_study

OUTLIERS = {"4.1": kl.Normal(0, 100), "4.2": kl.Normal([25, 30], 0.9), "4.3": kl.Normal(0, 100)}
LEVELS = (0.0, 0.05, 0.1, 0.15, 0.2)  # the shares of outliers
STEPS = {"4.1": 100, "4.2": 50, "4.3": 35}
PATHS = 400
CLIPPING_HEIGHTS = {"4.1": 3.7, "4.2": 2.4, "4.3": 3.7}  # b of rLS
TUNING = (2.5, 2.5, 5.0)  # a, b and c of ACM and ACM2

QUICK_CORE_SECONDS = PAPER_CORE_SECONDS = 5
_ROWS = {"cKF": KALMAN, "rLS": RLS, "ACM": 2, "ACM2": 3}
_REDESCENDING = [_ROWS["ACM"], _ROWS["ACM2"]]
_FILLS = ((GREY, ""), (ORANGE, "//////"), (BLUE, "...."), (GREEN, "xxxxx"))
_TOP = 12  # of panel (c)


def _study(example: str) -> kl.Study:
    """The study of the example's table, with one tuning."""
    return printed_study(example).replace(
        steps=STEPS[example],
        paths=PATHS,
        filters=table_filters(CLIPPING_HEIGHTS[example], [TUNING]),
        scenarios=table_scenarios(LEVELS, OUTLIERS[example]),
    )


def reproduce(run: Run) -> None:
    a, b, c = TUNING
    heights = ", ".join(f"{height:g}" for height in CLIPPING_HEIGHTS.values())
    figure, axes = run.figure(
        f"Median absolute errors of {PATHS} paths for each level of contamination. rLS has b = "
        f"{heights}; ACM and ACM2 have a = {a:g}, b = {b:g} and c = {c:g}. The paper omits ACM in "
        "(c). Panels (b) and (c) have logarithmic axes; the numbers at the top of (c) count the "
        "paths beyond it.",
        3,
        height=7.2,
        sharex=True,
    )
    for panel, letter, example in zip(axes, "abc", EXAMPLES, strict=True):
        result = checked_study(run, example, _study(example))
        errors = result.errors.T  # by path, filter and level
        _boxes(panel, errors)
        panel.set(title=f"({letter}) Example {example}", ylabel="MAE")
        run.data(
            {
                f"{name} {level}": errors[:, row, column]
                for column, level in enumerate(result.scenarios)
                for name, row in _ROWS.items()
            },
            name=f"panel-{letter}",
        )
        if not run.is_modified:
            _check_claims(run, letter, example, errors)
    ticks = [2, 3, 5, 10, 20]
    for panel in axes[1:]:
        panel.set_yscale("log")
        limits = panel.get_ylim()
        panel.set_yticks(ticks, map(str, ticks))
        panel.set_ylim(limits)
        panel.minorticks_off()
    _cut_off(axes[-1], errors)
    axes[-1].set_xticks(range(len(LEVELS)), result.scenarios)
    axes[-1].set_xlabel(r"contamination $\gamma$")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)


def _check_claims(run: Run, letter: str, example: str, errors: Array) -> None:
    typical = np.exp(np.log(errors).mean(axis=0))
    run.claim(
        f"({letter}) ACM and ACM2 beat rLS at every level: ratio of geometric mean errors",
        typical[_REDESCENDING] / typical[RLS],
        below=1,
    )
    growth = typical[:, -1] / typical[:, 0]
    run.claim(f"({letter}) Errors grow from 0% to 20%: factor", growth, above=1)
    run.claim(
        f"({letter}) They grow less for ACM and ACM2 than for the Kalman filter: ratio",
        growth[_REDESCENDING] / growth[KALMAN],
        below=0.98,
    )
    _check_growth(run, example, growth)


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
    panel.set_ylim(0.93 * errors.min(), _TOP)
    for place, row in enumerate(_ROWS.values()):
        for x, count in zip(_positions(place), np.sum(errors[:, row] > _TOP, axis=0), strict=True):
            if count:
                panel.text(x, _TOP, f"+{count}", ha="center", va="bottom", fontsize=7)
    panel.set_title(panel.get_title(), pad=13)


def _boxes(panel: Any, errors: Array) -> None:
    for place, (name, row) in enumerate(_ROWS.items()):
        colour, hatch = _FILLS[place]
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


if __name__ == "__main__":
    from reproductions._script import main

    main("spangl2025/figure5", __file__)
