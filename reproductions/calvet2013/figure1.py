"""Figure 1: accuracy of the standard and robust filters of a multifractal volatility model.

Six components; 5% of the observations are multiplied by 4. The divergence (1.3) from the exact
filter jumps at outliers for the standard filter, and far less with c = 5.1413.
"""

import kalmanlib as kl
from reproductions._run import Run
from reproductions.calvet2013._multifractal import accuracy_figure, accuracy_study

COMPONENTS = 6
OUTLIER_RATE = 0.05
ETA = 4  # the outliers' factor in (4.2)
ALPHA = 0.01  # the robust filter's efficiency cost
STEPS = 1000
PATHS = {"quick": 12, "standard": 200, "paper": 200}

QUICK_CORE_SECONDS = 2
PAPER_CORE_SECONDS = 10


def study(paths: int = PATHS["paper"]) -> kl.Study:
    return accuracy_study(
        kl.MSM(COMPONENTS), kl.ScaledOutliers(OUTLIER_RATE, ETA), ALPHA, STEPS, paths
    )


def reproduce(run: Run) -> None:
    caption = (
        f"Observations (outliers dotted, η = {ETA:g}) and each filter's divergence from the exact "
        f"filter, for {COMPONENTS} components and an efficiency cost of {ALPHA:g}."
    )
    accuracy_figure(run, study(run.size("paths", **PATHS)), caption)


if __name__ == "__main__":
    from reproductions._script import main

    main("calvet2013/figure1", __file__)
