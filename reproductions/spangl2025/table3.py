"""Table 3: median errors in Example 4.3, a vehicle with six states.

The paper omits ACM, whose numerical Jacobian made its covariances asymmetric. The analytic
Jacobian has no such trouble, so the three ACM rows here are ours.
"""

from reproductions._run import Run
from reproductions.spangl2025._examples import ACM, ACM2
from reproductions.spangl2025._medians import median_table


def reproduce(run: Run) -> None:
    medians = median_table(run, "4.3", "spangl2025_table3").to_numpy()
    run.claim(
        "Our ACM rows are close to the ACM2 rows, as in the other examples: ratio of the medians",
        medians[ACM:ACM2] / medians[ACM2:],
        above=0.9,
        below=1.1,
    )
