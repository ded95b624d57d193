"""Figure 3: rLS on a random walk with three outliers.

Section 3.3.1. Calibrated to a loss of 5%, rLS follows the Kalman filter except at large jumps.
"""

from reproductions._run import Run
from reproductions.ruckdeschel2000._examples import RANDOM_WALK, rls
from reproductions.ruckdeschel2000._figures import three_outliers


def reproduce(run: Run) -> None:
    three_outliers(run, rls(RANDOM_WALK, N=100))
