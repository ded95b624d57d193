"""Tables 1 to 3: median errors with their standard errors, against the printed ones."""

import numpy as np
import pandas as pd
from scipy import stats

import kalmanlib as kl
from kalmanlib._input.checks import Array
from reproductions._run import Run
from reproductions.spangl2025._examples import ACM, EXAMPLES, KALMAN, LEVELS, RLS, simulate_errors

COLUMNS = [f"{level:.0%}" for level in LEVELS]


def median_error(sample: Array) -> float:
    """The standard error of a median as the paper has it, with R's default kernel density."""
    spread = min(sample.std(ddof=1), stats.iqr(sample) / 1.34)
    bandwidth = 0.9 * spread * len(sample) ** -0.2
    density = stats.norm.pdf(np.median(sample), sample, bandwidth).mean()
    return 1 / (2 * np.sqrt(len(sample)) * density)


def median_table(run: Run, example: str, dataset: str) -> pd.DataFrame:
    """Tabulate and check one example. Returns our medians."""
    errors = simulate_errors(run, example)
    rows = pd.Index(list(EXAMPLES[example].filters()), name="filter")
    medians = pd.DataFrame(np.median(errors, axis=0), rows, COLUMNS)
    spreads = pd.DataFrame(np.apply_along_axis(median_error, 0, errors), rows, COLUMNS)
    table = kl.load_dataset(dataset)
    printed = table[COLUMNS]
    printed_spreads = table.drop(columns=COLUMNS).set_axis(COLUMNS, axis=1)

    ours = spreads.loc[table.index]
    # Printed standard errors have one digit or none, so ours fill in what rounding took.
    theirs = np.clip(ours, printed_spreads - 0.005, printed_spreads + 0.005)
    z = run.statistical(
        "Median errors",
        printed,
        medians.loc[table.index],
        error=np.hypot(ours, theirs),
        decimals=2,
        basis="inferred",
    )
    run.claim(
        "The printed standard errors are of our size: geometric mean of the ratios",
        stats.gmean(theirs / ours, axis=None),
        above=0.8,
        below=1.25,
    )
    run.claim(
        "rLS pays for its clipping on clean data: mean error over the Kalman filter's",
        errors[:, RLS, 0].mean() / errors[:, KALMAN, 0].mean(),
        above=1.01,
    )
    heaviest = errors[..., -1]
    run.claim(
        "At 20% every ACM-type filter is best: median ratio of its error to Kalman's and rLS's",
        np.median(heaviest[:, ACM:, None] / heaviest[:, None, :ACM], axis=0),
        below=0.99,
    )
    _check_clipping_height(run, example)

    labels = {row: row if row in table.index else f"{row}, ours only" for row in rows}
    run.table(
        f"Example {example}: the median over paths of the median absolute error, by contamination.",
        medians.rename(labels),
        printed,
    )
    run.table("Standard errors of the medians.", spreads.rename(labels), printed_spreads, name="se")
    run.table(
        "z-scores of ours minus printed, beyond rounding. The filters of a column share their "
        "paths, so their z-scores move together.",
        pd.DataFrame(z, table.index, COLUMNS),
        name="z",
        formats=".1f",
    )
    return medians


def _check_clipping_height(run: Run, example: str) -> None:
    model, _, _, b = EXAMPLES[example]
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
