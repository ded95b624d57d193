"""Figure 6: rIC on a random walk with three outliers.

Section 4.5.1. The data of Figure 3, with simultaneous clipping at a loss of 5%.
"""

from reproductions._run import Run
from reproductions.ruckdeschel2000._examples import RANDOM_WALK, SIMULTANEOUS, ric
from reproductions.ruckdeschel2000._figures import three_outliers


def reproduce(run: Run) -> None:
    three_outliers(run, ric(RANDOM_WALK, N=100, typ=SIMULTANEOUS))
