"""Table 1: median errors in Example 4.1, a stationary model with wide, centred outliers.

The Kalman filter, rLS, and ACM and ACM2 with three tunings each, on 400 new paths for each level
of contamination.
"""

import kalmanlib as kl
from reproductions._run import Run
from reproductions.spangl2025._examples import (
    EXAMPLES,
    printed_study,
    table_filters,
    table_scenarios,
)
from reproductions.spangl2025._medians import median_table

MODEL = EXAMPLES["4.1"].model
OUTLIERS = kl.Normal(0, 100)
LEVELS = (0.0, 0.05, 0.1, 0.15, 0.2)  # the shares of outliers
STEPS = 100
PATHS = 400
CLIPPING_HEIGHT = 3.7  # b of rLS
TUNINGS = ((2.5, 2.5, 5.0), (2.6, 2.6, 3.6), (3.0, 3.0, 7.0))  # a, b and c of ACM and ACM2


def study() -> kl.Study:
    return printed_study("4.1").replace(
        model=MODEL,
        steps=STEPS,
        paths=PATHS,
        filters=table_filters(CLIPPING_HEIGHT, TUNINGS),
        scenarios=table_scenarios(LEVELS, OUTLIERS),
    )


def reproduce(run: Run) -> None:
    median_table(run, "4.1", study())
    run.finding(
        "Tables 1 and 2 give no series length. We inferred 100 and 50. We also inferred that, in "
        "all three tables, the median error counts time 0."
    )


if __name__ == "__main__":
    from reproductions._script import main

    main("spangl2025/table1", __file__)
