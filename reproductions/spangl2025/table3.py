"""Table 3: median errors in Example 4.3, a vehicle with six states.

The paper omits ACM, whose numerical Jacobian made its covariances asymmetric. The analytic
Jacobian has no such trouble, so the three ACM rows here are ours.
"""

import kalmanlib as kl
from reproductions._run import Run
from reproductions.spangl2025._examples import (
    ACM,
    ACM2,
    EXAMPLES,
    printed_study,
    table_filters,
    table_scenarios,
)
from reproductions.spangl2025._medians import median_table

MODEL = EXAMPLES["4.3"].model
OUTLIERS = kl.Normal(0, 100)
LEVELS = (0.0, 0.05, 0.1, 0.15, 0.2)  # the shares of outliers
STEPS = 35
PATHS = 400
CLIPPING_HEIGHT = 3.7  # b of rLS
TUNINGS = ((2.5, 2.5, 5.0), (2.6, 2.6, 3.6), (3.0, 3.0, 7.0))  # a, b and c of ACM and ACM2


def study() -> kl.Study:
    return printed_study("4.3").replace(
        model=MODEL,
        steps=STEPS,
        paths=PATHS,
        filters=table_filters(CLIPPING_HEIGHT, TUNINGS),
        scenarios=table_scenarios(LEVELS, OUTLIERS),
    )


def reproduce(run: Run) -> None:
    medians = median_table(run, "4.3", study())
    if run.is_modified:
        return
    run.claim(
        "Our ACM rows are close to the ACM2 rows: ratio of the medians",
        medians[ACM:ACM2] / medians[ACM2:],
        above=0.9,
        below=1.1,
    )


if __name__ == "__main__":
    from reproductions._script import main

    main("spangl2025/table3", __file__)
