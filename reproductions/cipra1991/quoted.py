"""Example 2: the estimates quoted at the outliers of t = 89 and t = 479.

The draws are lost, but little of them matters around so large an outlier. Starting from the last
row of Table 2 before it, three unknowns must explain four printed numbers: the classical and the
robust estimate at the outlier, and at the next row. This shows that they are consistent with the
two recursions. It cannot confirm their last digit. At t = 479 the fit needs a second large
outlier just before the quoted one.
"""

import numpy as np
import pandas as pd
from scipy import optimize

import kalmanlib as kl
from kalmanlib._input.checks import Array
from reproductions._run import Run
from reproductions.cipra1991._autoregression import both_estimates, dense_estimates

COEFFICIENT = 0.5
C = 1.645  # Huber's constant
LARGEST_INNOVATION = 3  # after the outlier


def _path(unknowns: Array, outlier: float, steps: int) -> tuple[Array, float]:
    """y from just before the outlier to `steps` after it, and P before those."""
    log_information, before, noise = unknowns
    after = (COEFFICIENT * outlier + noise) * COEFFICIENT ** np.arange(steps)
    return np.r_[before, outlier, after], np.exp(-log_information)


def _explain(start: Array, printed: Array, outlier: float, steps: int) -> Array:
    """The unknowns that fit best, by the paper's equations and without the library."""

    def misfit(unknowns: Array) -> Array:
        return np.ravel(
            dense_estimates(*_path(unknowns, outlier, steps), start)[:, [1, -1]] - printed
        )

    bounds = ([0, -np.inf, -LARGEST_INNOVATION], [20, np.inf, LARGEST_INNOVATION])
    fits = [
        optimize.least_squares(misfit, (np.log(size * outlier**2), -abs(outlier), 0), bounds=bounds)
        for size in (0.5, 5)
    ]
    return min(fits, key=lambda fit: fit.cost).x


def reproduce(run: Run) -> None:
    run.assume(
        "Fitted: P and y just before the outlier, and the next innovation, within "
        f"±{LARGEST_INNOVATION:g}. Later innovations are taken as 0, and the estimates as "
        "unchanged since the table's previous row."
    )
    table, rows, lost = kl.load_dataset("cipra1991_table2"), [], {}
    for noise, (t, outlier, *quoted) in kl.load_dataset("cipra1991_quoted").iterrows():
        both = table[[f"{noise}_classical", f"{noise}_robust"]]
        start, following = both[both.index < t].to_numpy()[-1], both.index[both.index > t][0]
        printed, steps = np.c_[quoted, both.loc[following]], int(following - t)
        unknowns = _explain(start, printed, outlier, steps)
        y, P = _path(unknowns, outlier, steps)
        ours = both_estimates(y, C, P, start)
        name = f"t = {t:.0f}: "
        expected = dense_estimates(y, P, start)
        run.agrees(name + "the estimators are (1.4) and (3.25)", expected, ours, within=1e-9)
        gaps = np.abs(ours[:, [1, -1]] - printed)
        run.claim(name + "the four estimates follow: distance", gaps, below=0.005)
        rows += [(int(t), *ours[:, 1], *printed[:, 0]), (following, *ours[:, -1], *printed[:, 1])]
        lost[int(t)] = 1 / P, *unknowns[1:]
    values, labels = pd.DataFrame(rows).set_index(0).rename_axis("t"), ["Classical", "Robust"]
    ours, printed = (values[pair].set_axis(labels, axis=1) for pair in ([1, 2], [3, 4]))
    run.table("The estimates at each outlier and at the next row.", ours, printed, formats=".3f")
    fitted = pd.DataFrame(lost, ["1 / P before", "y before", "next innovation"]).T.rename_axis("t")
    run.table("The fitted values. Not in the paper.", fitted, name="fitted", formats=".1f")


if __name__ == "__main__":
    from reproductions._script import main

    main("cipra1991/quoted", __file__)
