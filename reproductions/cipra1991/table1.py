"""Table 1: three filters on a random walk with one gross outlier.

The table prints its observations, so every estimate can be recomputed. The paper's own filter
matches in every row, once y is corrected at t = 1 and t = 26. The table has three misprints, and
one comparison column that is miscomputed: it is given as Peña and Guttman's result, so the error
may be theirs.
"""

import numpy as np
import pandas as pd
from scipy import optimize

import kalmanlib as kl
from kalmanlib._input.checks import Array
from reproductions import _dense as dense
from reproductions._comparisons import half_unit
from reproductions._run import Run
from reproductions.cipra1991 import _steady as steady

STATE_VAR = 1.0
OBS_VAR = 4.0
C = 1.645  # Huber's constant
# Of the Peña-Guttman filter.
PROBABILITY = 0.05
VARIANCE_RATIO = 25.0

_WALK = steady.Walk(STATE_VAR, OBS_VAR)
_DECIMALS = np.array([2, 1])  # of a mean and a variance
_LABELS = {"kalman": "Kalman", "mixture": "Peña-Guttman", "huber": "Huber"}


def _mixture(exponent: float) -> steady.Filter:
    return steady.mixture_filter(_WALK, exponent, PROBABILITY, VARIANCE_RATIO)


def _inputs(table: pd.DataFrame, column: str) -> Array:
    return np.r_[table.loc[1, [column, f"{column}_var"]], table.loc[2:, "y"]]


def _compare(run: Run, table: pd.DataFrame, column: str, apply: steady.Filter) -> int:
    """One filter's rows 2 to 31 in the corrected table. Returns how many means match."""
    label, inputs, t = _LABELS[column], _inputs(table, column), table.index[1:]
    means, variances = apply(inputs).T
    room, variance_room = steady.rounding_effect(apply, inputs).T
    printed = table.loc[2:, column].to_numpy()
    early = (t < 26) & ((t != 20) | (column != "kalman"))
    run.exact(
        f"{label}: means to t = 25", printed[early], means[early], decimals=2, slack=room[early]
    )
    run.exact(
        f"{label}: means from t = 26, with our correction of y there",
        printed[t >= 26],
        means[t >= 26],
        decimals=2,
        slack=room[t >= 26],
        basis="inferred",
        equal_to="the table, once y is corrected",
    )
    expected = table.loc[2:, f"{column}_var"]
    run.exact(f"{label}: variances", expected, variances, decimals=1, slack=variance_room)
    return int(np.sum(np.abs(means - printed) <= half_unit(2) + room))


def _mixture_column(run: Run, table: pd.DataFrame, right: steady.Filter) -> None:
    inputs, miscomputed = _inputs(table, "mixture"), _mixture(exponent=1)
    printed, ours = table.loc[2:, ["mixture", "mixture_var"]].to_numpy(), right(inputs)
    run.agrees(
        "Peña-Guttman: the printed column follows if the densities' exponent lacks its 1/2",
        printed,
        miscomputed(inputs),
        within=half_unit(_DECIMALS) + steady.rounding_effect(miscomputed, inputs),
    )

    def misfit(exponent: float, *constants: float) -> Array:
        found = steady.mixture_filter(_WALK, exponent, *constants)(inputs)
        return np.ravel((found - printed) / half_unit(_DECIMALS))

    free = optimize.least_squares(lambda p: misfit(*p), [0.5, 0.1, 10], bounds=(0, [9, 1, 1e4]))
    run.agrees(
        "Peña-Guttman: refitted freely, the exponent's factor, the probability and the ratio",
        [1, PROBABILITY, VARIANCE_RATIO],
        free.x,
        within=[0.01, 0.002, 1],
    )
    normal = optimize.least_squares(lambda p: misfit(0.5, *p), [0.1, 10], bounds=(0, [1, 1e4]))
    name = "Peña-Guttman: the best fit with the 1/2 misses the column: in rounding errors"
    run.claim(name, np.abs(normal.fun).max(), above=10)
    run.discrepancy(
        "Peña-Guttman: means and variances with normal densities",
        printed,
        ours,
        beyond=half_unit(_DECIMALS) + steady.rounding_effect(right, inputs),
        why="One error explains them all. We have not seen Peña and Guttman's paper.",
        basis="inferred",
        slip="the missing 1/2 in Cipra and Romera's comparison column",
    )
    run.finding(
        "Table 1's comparison column, which may be Peña and Guttman's work, has one error: its "
        f"normal densities lack the 1/2 in the exponent. A free refit gives {free.x[0]:.2f} for "
        f"that factor. The means are off by up to {np.abs(printed - ours)[:, 0].max():.2f}."
    )


def _implied_y(printed: pd.DataFrame, filters: dict[str, steady.Filter]) -> float:
    """The y at t = 26 that fits the Kalman and Huber means from there on, by least squares."""
    gaps, slopes = [], []
    for column in ("kalman", "huber"):
        inputs = _inputs(printed, column)
        means = filters[column](inputs)[26 - 2 :, 0]
        inputs[26] += 0.01
        slopes.append((filters[column](inputs)[26 - 2 :, 0] - means) / 0.01)
        gaps.append(printed.loc[26:, column] - means)
    return printed.loc[26, "y"] + np.vdot(slopes, gaps) / np.vdot(slopes, slopes)


def reproduce(run: Run) -> None:
    run.assume("No prior is given: from t = 2, each filter starts from its printed first row.")
    run.assume(
        "The Peña-Guttman filter's parameters are not given. We take an outlier probability of "
        f"{PROBABILITY:g} and a variance ratio of {VARIANCE_RATIO:g}, and collapse the mixture by "
        "its moments."
    )
    printed = kl.load_dataset("cipra1991_table1")
    corrected = printed.copy()
    for t, row in kl.load_dataset("cipra1991_corrections").iterrows():
        corrected.loc[t, row["column"]] = row["corrected"]

    mixture = kl.Mixture(probability=PROBABILITY, variance_ratio=VARIANCE_RATIO)
    rules = {"kalman": kl.Kalman(), "mixture": mixture, "huber": kl.Huber(c=C)}
    filters = {column: steady.library_filter(_WALK, rule) for column, rule in rules.items()}
    ours = corrected.copy()
    for column, apply in (filters | {"mixture": _mixture(exponent=1)}).items():
        ours.loc[2:, [column, f"{column}_var"]] = apply(_inputs(corrected, column))
    first = [
        apply(np.r_[_diffuse_prior(printed), corrected.loc[1, "y"]])[0]
        for apply in filters.values()
    ]
    ours.loc[1, "kalman":] = np.ravel(first)
    if not run.is_modified:
        _check_filters(run, corrected, filters)
        _check_table(run, printed, corrected, ours, filters)

    ours.loc[2:, ["kl.Mixture", "kl.Mixture P"]] = filters["mixture"](_inputs(corrected, "mixture"))
    labels = _LABELS | {f"{column}_var": f"{label} P" for column, label in _LABELS.items()}
    ours = ours.rename(columns=labels)
    run.table(
        f"Filtered means and their variances P, with Huber's c = {C:g}. Peña-Guttman is computed "
        "as the paper's column was, without the 1/2; kl.Mixture, which is not in the paper, has "
        "the normal densities.",
        ours,
        printed.drop(columns="x").rename(columns=labels),
        formats={column: ".1f" if column.endswith(" P") else ".2f" for column in ours},
    )


def _diffuse_prior(printed: pd.DataFrame) -> Array:
    """The mean and variance that fit the first row."""
    return np.array([printed.loc[1, "x"], 1e4])


def _check_filters(run: Run, corrected: pd.DataFrame, filters: dict[str, steady.Filter]) -> None:
    for column, name, by_hand in (
        ("kalman", "kl.Kalman is (1.4) to (1.7)", steady.dense_filter(_WALK, dense.classical)),
        ("mixture", "kl.Mixture is the collapse of two normals", _mixture(exponent=0.5)),
        ("huber", "kl.Huber is (3.15) and (3.16)", steady.dense_filter(_WALK, steady.huber)),
    ):
        inputs = _inputs(corrected, column)
        run.agrees(name, by_hand(inputs), filters[column](inputs), within=1e-9)


def _check_table(
    run: Run,
    printed: pd.DataFrame,
    corrected: pd.DataFrame,
    ours: pd.DataFrame,
    filters: dict[str, steady.Filter],
) -> None:
    _compare(run, corrected, "kalman", filters["kalman"])
    matches = _compare(run, corrected, "huber", filters["huber"])
    prior_mean, prior_var = _diffuse_prior(printed)
    run.exact(
        "First row, from our correction y = 9.66 and a prior N(10, 10000)",
        printed.loc[1, "kalman":],
        ours.loc[1, "kalman":],
        decimals=np.tile(_DECIMALS, 3),
        basis="inferred",
        equal_to="the table, once y is corrected",
    )
    run.discrepancy(
        "y at t = 1, against the y that gives the printed Kalman estimate",
        printed.loc[1, "y"],
        prior_mean
        + (printed.loc[1, "kalman"] - prior_mean) / (1 - ours.loc[1, "kalman_var"] / prior_var),
        beyond=0.01,
        why="A variance of 4.0 means a diffuse prior, under which the estimate is y itself.",
    )
    mean, implied = ours.loc[20, "kalman"], _implied_y(printed, filters)
    why = "The text has 16.76 too, but the later rows follow from 16.57."
    run.discrepancy("Kalman mean at t = 20", printed.loc[20, "kalman"], mean, beyond=0.01, why=why)
    why = "The means from there on need 0.45. It may be an error of our scan."
    run.discrepancy("y at t = 26", printed.loc[26, "y"], implied, beyond=0.02, why=why)
    run.finding(
        f"Table 1 has three misprints: 8.65 for {ours.loc[1, 'kalman']:.2f}, 16.76 for {mean:.2f} "
        f"and 0.42 for {implied:.2f}. The first and the last may be errors of our scan. With the "
        f"last corrected, the paper's own filter matches in {matches} of 30 rows."
    )
    variances = printed[["kalman_var", "huber_var"]].stack().value_counts()
    run.finding(
        f"Of the numbers that hold in Table 1, {variances.max()} are the same steady-state "
        f"variance, {variances.idxmax()}."
    )
    _mixture_column(run, corrected, filters["mixture"])


if __name__ == "__main__":
    from reproductions._script import main

    main("cipra1991/table1", __file__)
