"""Table 1: three filters on a random walk with one gross outlier.

The table prints its observations, so every estimate can be recomputed. All three filters
reproduce, apart from three misprints and a missing 1/2 in the Peña-Guttman densities.
"""

import numpy as np
import pandas as pd

import kalmanlib as kl
from reproductions._run import Run
from reproductions.cipra1991 import _steady as steady


def reproduce(run: Run) -> None:
    run.assume("No prior is given: from t = 2, each filter starts from its printed first row.")
    run.assume(
        "The Peña-Guttman filter's parameters are not given. An outlier probability of 0.05 and a "
        "variance ratio of 25 fit, with the mixture collapsed by its moments."
    )
    printed = kl.load_dataset("cipra1991_table1")
    corrected = printed.copy()
    for t, row in kl.load_dataset("cipra1991_corrections").iterrows():
        corrected.loc[t, row["column"]] = row["corrected"]

    def inputs(column: str, table: pd.DataFrame = corrected) -> np.ndarray:
        return np.r_[table.loc[1, [column, f"{column}_var"]], table.loc[2:, "y"]]

    filters = {
        "kalman": ("Kalman", steady.library_filter(kl.Kalman())),
        "mixture": ("Peña-Guttman without the 1/2", steady.mixture_filter(exponent=1)),
        "huber": ("Huber (3.15), (3.16)", steady.library_filter(kl.Huber(c=1.645))),
    }
    ours = corrected.copy()
    for column, (label, apply) in filters.items():
        both = [column, f"{column}_var"]
        ours.loc[2:, both] = apply(inputs(column))
        slack = steady.rounding_effect(apply, inputs(column))
        for name, what, decimals, room in zip(
            both, ("means", "variances"), (2, 1), slack.T, strict=True
        ):
            expected, found = corrected.loc[2:, name], ours.loc[2:, name]
            run.exact(f"{label}: {what}", expected, found, decimals=decimals, slack=room)

    mixture = kl.Mixture(probability=steady.PROBABILITY, variance_ratio=steady.VARIANCE_RATIO)
    right = steady.library_filter(mixture)(inputs("mixture"))
    by_hand = steady.mixture_filter(exponent=0.5)(inputs("mixture"))
    run.agrees("kl.Mixture is the same recursion with the 1/2", by_hand, right, within=1e-9)
    run.discrepancy(
        "Peña-Guttman means with normal densities",
        printed.loc[2:, "mixture"],
        right[:, 0],
        beyond=0.05,
        why="The printed column follows only if the densities' exponent lacks its 1/2.",
    )
    run.discrepancy(
        "Kalman mean at t = 20",
        printed.loc[20, "kalman"],
        ours.loc[20, "kalman"],
        beyond=0.01,
        why="The text has 16.76 too, but the later rows follow from 16.57.",
    )
    run.discrepancy(
        "The three means at t = 26, from the printed y = 0.42",
        printed.loc[26, list(filters)],
        [apply(inputs(column, printed))[26 - 2, 0] for column, (_, apply) in filters.items()],
        beyond=0.01,
        why="All three need y = 0.45. The misprint may be the scan's.",
    )
    diffuse = np.array([printed.loc[1, "x"], 1e4])
    first = [apply(np.r_[diffuse, corrected.loc[1, "y"]])[0] for _, apply in filters.values()]
    ours.loc[1, "kalman":] = np.ravel(first)
    run.exact(
        "First row, from y = 9.66 and a prior N(10, 10000)",
        printed.loc[1, "kalman":],
        ours.loc[1, "kalman":],
        decimals=[2, 1] * 3,
    )
    run.discrepancy(
        "Kalman mean at t = 1, from the printed y = 8.65",
        printed.loc[1, "kalman"],
        filters["kalman"][1](np.r_[diffuse, printed.loc[1, "y"]])[0, 0],
        beyond=0.01,
        why="A variance of 4.0 means a diffuse prior, under which the estimate is y itself.",
    )

    ours.loc[2:, ["kl.Mixture", "kl.Mixture P"]] = right
    labels = {"kalman": "Kalman", "mixture": "Peña-Guttman", "huber": "Huber"}
    labels |= {f"{column}_var": f"{label} P" for column, label in labels.items()}
    ours = ours.rename(columns=labels)
    run.table(
        "Filtered means and their variances P. Peña-Guttman is computed as the paper's column was, "
        "without the 1/2; kl.Mixture, which is not in the paper, has the normal densities.",
        ours,
        printed.drop(columns="x").rename(columns=labels),
        formats={column: ".1f" if column.endswith(" P") else ".2f" for column in ours},
    )
