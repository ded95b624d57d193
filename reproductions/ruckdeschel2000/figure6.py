"""Figure 6: rIC on a random walk with three outliers.

Section 4.5.1. The data of Figure 3, with simultaneous clipping at a loss of 5%.
"""

import kalmanlib as kl
from reproductions._run import Run
from reproductions.ruckdeschel2000._examples import RANDOM_WALK, Example, comparison, ric
from reproductions.ruckdeschel2000._figures import three_outliers

MODEL = RANDOM_WALK
LOSS = 0.05  # of efficiency, in one step
CLIP = "both"  # which parts of the score: "both", "ao" or "io"
STEPS = 100
PATHS = {"quick": 150, "standard": 4000, "paper": 4000}
# Of the study. The stand-in data that are drawn have outliers of their own.
OUTLIER_TIMES = (50, 60, 90)
OUTLIER_SIZE = 30


def study(paths: int = PATHS["paper"]) -> kl.Study:
    law = kl.PointMass(OUTLIER_SIZE, symmetric=True)
    outliers = kl.AdditiveOutliers(distribution=law, on_top=True, times=OUTLIER_TIMES)
    rule = kl.RIC(efficiency=1 / (1 + LOSS), clip=CLIP)
    return comparison(MODEL, STEPS, paths, rule, outliers)


def reproduce(run: Run) -> None:
    robust = ric(Example.of(MODEL, STEPS, LOSS), N=100, clip=CLIP)
    three_outliers(run, robust, study(run.size("paths of the study", **PATHS)))


if __name__ == "__main__":
    from reproductions._script import main

    main("ruckdeschel2000/figure6", __file__)
