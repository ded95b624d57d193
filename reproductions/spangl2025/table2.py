"""Table 2: median errors in Example 4.2, a random walk with outliers on one side.

The outliers have mean (25, 30), so they bias the Kalman filter as well as disturb it.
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

MODEL = EXAMPLES["4.2"].model
OUTLIERS = kl.Normal([25, 30], 0.9)
LEVELS = (0.0, 0.05, 0.1, 0.15, 0.2)  # the shares of outliers
STEPS = 50
PATHS = 400
CLIPPING_HEIGHT = 2.4  # b of rLS
TUNINGS = ((2.5, 2.5, 5.0), (2.6, 2.6, 3.6), (3.0, 3.0, 7.0))  # a, b and c of ACM and ACM2


def study() -> kl.Study:
    return printed_study("4.2").replace(
        model=MODEL,
        steps=STEPS,
        paths=PATHS,
        filters=table_filters(CLIPPING_HEIGHT, TUNINGS),
        scenarios=table_scenarios(LEVELS, OUTLIERS),
    )


def reproduce(run: Run) -> None:
    median_table(run, "4.2", study())


if __name__ == "__main__":
    from reproductions._script import main

    main("spangl2025/table2", __file__)
