"""Tables 1 to 3: median errors with their standard errors, against the printed ones."""

from typing import TYPE_CHECKING

import numpy as np

import kalmanlib as kl
from kalmanlib._input.checks import Array
from reproductions._run import Run
from reproductions.spangl2025._examples import ACM, EXAMPLES, KALMAN, RLS
from reproductions.spangl2025._experiment import checked_study

if TYPE_CHECKING:
    import pandas as pd


def median_table(run: Run, example: str, study: kl.Study) -> Array:
    """Tabulate and check one example. Returns our medians, by filter and level."""
    import pandas as pd

    result = checked_study(run, example, study)
    rows, columns = pd.Index(result.filters, name="filter"), list(result.scenarios)
    summary = result._summary("median")
    medians = pd.DataFrame(summary.value.T, rows, columns)
    spreads = pd.DataFrame(summary.standard_error.T, rows, columns)
    printed = pd.DataFrame(result.printed.T, rows, columns).dropna(how="all")
    table = kl.load_dataset(EXAMPLES[example].table)
    printed_spreads = table.filter(like=" se").rename(columns=lambda name: name.removesuffix(" se"))

    labels = {row: row if row in printed.index else f"{row}, ours only" for row in rows}
    run.table(
        f"Example {example}: the median over {study.paths} paths of the median absolute error in "
        f"{study.steps} steps, by contamination.",
        medians.rename(labels),
        None if printed.empty else printed,
        still_applies=True,
    )
    run.table("Standard errors of the medians.", spreads.rename(labels), printed_spreads, name="se")
    if not run.is_modified:
        ours = medians.loc[printed.index], spreads.loc[printed.index]
        _check_medians(run, *ours, printed, printed_spreads)
        _check_ranking(run, result.errors)
        _check_clipping_height(run, example)
    return medians.to_numpy()


def _check_medians(
    run: Run,
    medians: "pd.DataFrame",
    spreads: "pd.DataFrame",
    printed: "pd.DataFrame",
    printed_spreads: "pd.DataFrame",
) -> None:
    import pandas as pd

    # Printed standard errors have one digit or none, so ours fill in what rounding took.
    theirs = np.clip(spreads, printed_spreads - 0.005, printed_spreads + 0.005)
    z = run.statistical(
        "Median errors",
        printed,
        medians,
        error=np.hypot(spreads, theirs),
        decimals=2,
        basis="inferred",
    )
    run.claim(
        "The printed standard errors are of our size: geometric mean of the ratios",
        np.exp(np.log(theirs / spreads).mean(axis=None)),
        above=0.8,
        below=1.25,
    )
    run.table(
        "z-scores of ours minus printed, beyond rounding. All our cells share their paths, as do "
        "the paper's in a column, so the z-scores move together.",
        pd.DataFrame(z, printed.index, printed.columns),
        name="z",
        formats=".1f",
    )


def _check_ranking(run: Run, errors: Array) -> None:
    """`errors` is by level, filter and path."""
    clean, *_, heaviest = errors
    run.claim(
        "rLS pays for its clipping on clean data: mean error over the Kalman filter's",
        clean[RLS].mean() / clean[KALMAN].mean(),
        above=1.01,
    )
    run.claim(
        "At 20% every ACM-type filter is best: median ratio of its error to Kalman's and rLS's",
        np.median(heaviest[ACM:, None] / heaviest[None, :ACM], axis=-1),
        below=0.99,
    )


def _check_clipping_height(run: Run, example: str) -> None:
    model, b = EXAMPLES[example].model, EXAMPLES[example].b
    settled = model.replace(initial_cov=model.steady_state().cov)
    heights = [kl.calibrate_rls(settled, efficiency=e).b[-1] for e in (0.9, 1 / 1.1)]
    run.assume(
        f"The loss of efficiency δ = 0.1 is read as an efficiency of 0.9, which gives b = "
        f"{heights[0]:.3f} in the steady state; Ruckdeschel's δ = 0.1 would give {heights[1]:.3f}. "
        f"The printed {b} is used at every step."
    )
    run.exact("The clipping height b of rLS", b, heights[0], decimals=1, basis="inferred")
    if example == "4.2":
        run.claim("Ruckdeschel's δ = 0.1 does not give it: b", heights[1], above=b + 0.05)
        run.finding(
            f"The loss δ = 0.1 means an efficiency of 0.9: the printed b = {b} is {heights[0]:.2f} "
            f"by that reading, and would be {heights[1]:.2f} by Ruckdeschel's."
        )
