"""Table 1: median errors in Example 4.1, a stationary model with wide, centred outliers.

The Kalman filter, rLS, and ACM and ACM2 with three tunings each, on 400 new paths for each level
of contamination.
"""

from reproductions._run import Run
from reproductions.spangl2025._medians import median_table


def reproduce(run: Run) -> None:
    median_table(run, "4.1", "spangl2025_table1")
    run.finding(
        "Tables 1 and 2 give no series length. We inferred 100 and 50, and that the median error "
        "counts time 0; all three tables are compared on those settings."
    )
