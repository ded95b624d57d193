"""Table 2: median errors in Example 4.2, a random walk with outliers on one side.

The outliers have mean (25, 30), so they bias the Kalman filter as well as disturb it.
"""

from reproductions._run import Run
from reproductions.spangl2025._medians import median_table


def reproduce(run: Run) -> None:
    median_table(run, "4.2", "spangl2025_table2")
